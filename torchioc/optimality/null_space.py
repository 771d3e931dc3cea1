"""The costs c with rows·c = 0, where the rows are known only so well."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.numerics.linalg import eye, positive, singular_directions, whitener
from torchioc.optimality.cost_space import CostSpace

EXACT = 1e-8  # a relative misfit that rounding explains
_SIGNIFICANT = 3.0  # standard errors by which a direction must show in the rows, or else it is free


class Solved(NamedTuple):
    rows: Tensor
    best: Tensor  # the least-squares c whose normalised R has unit trace
    family: Tensor  # orthonormal members: that cost, and the free directions
    response: Tensor  # of c to a residual


def permitted_costs(space: CostSpace) -> Tensor:
    """Orthonormal members that span the costs of the problem's structure and σ_Q. c are their weights."""
    inputs, states = eye(space.split, space.identity), space.embedding / positive(space.embedding.norm(dim=0))
    return torch.block_diag(
        inputs[:, space.identity > 0] if space.problem.diagonal else inputs, states @ whitener(states, EXACT)
    )


def solve_conditions(
    space: CostSpace, columns: Tensor, rows: Tensor, scatter: Callable[[Tensor], float]
) -> Solved:
    """`scatter` gives the standard error of ‖rows·c‖."""
    # Each weight is measured by its effect on the rows, which differs widely between states.
    effect = rows.norm(dim=0)
    effect = torch.where(effect > EXACT * effect.max(), effect, positive(effect.max()))
    trace = space.unit_inputs @ columns / effect
    traceless = singular_directions(trace[None])[1][:, :-1] / effect[:, None]
    s, turn = singular_directions(rows @ traceless)
    directions, free = traceless @ turn, int((s <= EXACT).sum())
    while free < len(s) and s[free] <= _SIGNIFICANT * scatter(directions[:, free]):
        free += 1
    fixed = directions[:, free:] / s[free:]
    start, response = trace / effect / trace.square().sum(), -fixed @ (rows @ fixed).T
    best = start + response @ (rows @ start)
    family = columns @ torch.linalg.qr(torch.cat([best[:, None], directions[:, :free]], 1)).Q
    return Solved(rows, best, family, response)
