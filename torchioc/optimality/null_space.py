"""The costs c with rows·c = 0, where the rows are known only so well."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.numerics.linalg import eye, positive, singular_directions, whitener
from torchioc.numerics.tolerances import CRITICAL_Z, SOLVER_TOLERANCE
from torchioc.optimality.cost_space import CostSpace


class NullSpace(NamedTuple):
    rows: Tensor
    best: Tensor  # the least-squares c whose normalised R has unit trace
    family: Tensor  # orthonormal costs: that cost, and the free directions
    response: Tensor  # of c to a residual


def permitted_costs(space: CostSpace) -> Tensor:
    """Orthonormal cost vectors, as columns, that span the costs of the problem's structure and σ_Q."""
    inputs, states = eye(space.split, space.identity), space.embedding / positive(space.embedding.norm(dim=0))
    inputs = inputs[:, space.identity > 0] if space.problem.diagonal else inputs
    return torch.block_diag(inputs, states @ whitener(states, SOLVER_TOLERANCE))


def column_effects(rows: Tensor, cutoff: float) -> Tensor:
    """Scales for the weights, by their effect on `rows`. Below `cutoff` of the largest, that is round-off."""
    effect = rows.norm(dim=0)
    return effect.where(effect > cutoff * effect.max(), positive(effect.max()))


def solve_conditions(
    space: CostSpace, columns: Tensor, rows: Tensor, scatter: Callable[[Tensor], float]
) -> NullSpace:
    """`scatter` gives the standard error of ‖rows·c‖. A direction is free unless its rows are significant."""
    # Each weight is measured by its effect on the rows, which differs widely between states.
    effect = column_effects(rows, SOLVER_TOLERANCE)
    trace = space.unit_inputs @ columns / effect
    traceless = singular_directions(trace[None])[1][:, :-1] / effect[:, None]
    s, turn = singular_directions(rows @ traceless)
    directions, free = traceless @ turn, int((s <= SOLVER_TOLERANCE).sum())
    while free < len(s) and s[free] <= CRITICAL_Z * scatter(directions[:, free]):
        free += 1
    fixed = directions[:, free:] / s[free:]
    start, response = trace / effect / trace.square().sum(), -fixed @ (rows @ fixed).T
    best = start + response @ (rows @ start)
    family = columns @ torch.linalg.qr(torch.cat([best[:, None], directions[:, :free]], 1)).Q
    return NullSpace(rows, best, family, response)
