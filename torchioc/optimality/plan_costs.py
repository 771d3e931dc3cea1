"""The costs among which a fit to plans chooses, as vectors c whose length is the size of the cost."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchioc.forward.control_problem import WeightedCost
from torchioc.identification.plans import PlanProblem
from torchioc.models.cost_model import BaseCostModel
from torchioc.numerics.linalg import (
    Randomness,
    pack,
    positive,
    singular_directions,
    symmetric,
    unpack,
    whitener,
)
from torchioc.numerics.tolerances import ROUNDOFF
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.family import Family
from torchioc.optimality.null_space import permitted_costs
from torchioc.optimality.selection import RowConditions, select_cost

PRECISION = 1e-7  # relative; what a planner's tolerance may leave in the rows of a clean log
# Of a matrix's largest eigenvalue; logarithmic coordinates treat a smaller one as this. Q may be singular,
# and such coordinates could then neither turn it nor leave the edge.
_FAINTEST_R, _FAINTEST_Q = ROUNDOFF, 0.03


class Chart(NamedTuple):
    """Local coordinates z about the weights of a cost."""

    jacobian: Tensor  # (P, k): ∂weights/∂z at z = 0
    change: Callable[[Tensor], Tensor]  # of the weights, for any z


class CostFamily(ABC):
    """The costs that the rows, the matching and the intervals work on. All multiples of c are one cost."""

    to_weights: Tensor  # (P, C): from c to the weights of a `WeightedCost`, and then its parameters
    effort: Tensor  # (C,): its product with c is what the inputs are paid, which noise cannot make small
    total: Tensor  # (C,): its product with c is 1 at the scale that is reported
    cross_terms: Tensor  # (·, C): from c to the off-diagonal entries of its matrices

    def around(self, unknowns: Tensor) -> Self:
        """The family in which c, a linear coordinate, is exact at this cost and good near it."""
        return self

    def with_parameters(self) -> Self:
        """The family in which the parameters of named terms move too."""
        return self

    @abstractmethod
    def weighted(self, c: Tensor) -> WeightedCost: ...

    @abstractmethod
    def of_weights(self, weights: Tensor) -> Tensor:
        """The c of length one."""

    @abstractmethod
    def of_model(self, model: BaseCostModel) -> Tensor: ...

    @abstractmethod
    def assign(self, model: BaseCostModel, c: Tensor) -> None: ...

    @abstractmethod
    def reported(self, c: Tensor) -> dict[str, Tensor]:
        """The weights of c (..., C) by the names of `Fit.intervals`, in the user's units. It is linear."""

    @abstractmethod
    def neutral(self, spread: float = 0.0, random: Randomness | None = None) -> Tensor:
        """The cost that weighs all signals alike over their range, up to log-normal factors."""

    @abstractmethod
    def linear_chart(self, weights: Tensor, directions: Tensor) -> Chart:
        """Moves of c along `directions`, which may leave the admissible costs but still pay every input."""

    @abstractmethod
    def logarithmic_chart(self, weights: Tensor) -> Chart:
        """Coordinates in which a weight changes by factors, for a search among the admissible costs."""

    @abstractmethod
    def least_effort(self, c: Tensor) -> float:
        """What the cheapest input is paid."""

    @abstractmethod
    def admissible(self, c: Tensor, slack: float = 0.0) -> bool: ...

    @abstractmethod
    def projected(self, c: Tensor) -> Tensor:
        """An admissible cost near `c`, of length one."""

    @abstractmethod
    def least_norm(self, alike: Tensor) -> Tensor:
        """The simplest cost of fixed `effort` in the span of `alike`, whether admissible or not."""

    @abstractmethod
    def aligned(self, alike: Tensor, error: float, changes: Tensor) -> Tensor:
        """`changes` (C, k) of the simplest cost, less the moves along `alike` that selection would undo."""

    @abstractmethod
    def simplest(self, alike: Tensor, rows: Tensor, error: float = 0.0) -> Tensor:
        """The simplest admissible cost in the span of `alike`, or else the one of least ‖`rows` c‖."""


class PlanCosts(CostSpace, CostFamily):
    """`columns` c is a cost vector, and `to_weights` c holds the packed R and W_Q."""

    def __init__(self, problem: PlanProblem) -> None:
        super().__init__(problem)
        self.columns = permitted_costs(self)
        parts = self.parts(self.columns.T)
        self.to_weights = torch.cat([pack(parts["R"]), parts["W_Q"]], 1).T
        self.effort, self.total = self.unit_inputs @ self.columns, self.trace(self.columns) / self.m
        matrices = self.columns if self.quadratic else self.columns[: self.split]
        self.cross_terms = matrices.index_fill(0, self.diagonal, 0)

    @cached_property
    def samples(self) -> Tensor:
        # A plan's goal may be anywhere, so a Q that vanishes at the origin can have either sign.
        return super().samples[:1] * 0 if self.problem.design.horizon == "finite" else super().samples

    def unpacked(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        return unpack(weights[: self.split]), weights[self.split :]

    def weighted(self, c: Tensor) -> WeightedCost:
        return WeightedCost(self.basis, self.to_weights @ normalize(c, dim=0), quadratic=self.quadratic)

    def of_weights(self, weights: Tensor) -> Tensor:
        return self.normalised(self.cost_vector(*self.unpacked(weights)))

    def of_model(self, model: BaseCostModel) -> Tensor:
        return self.of_weights(torch.cat([pack(model.R), model.Q.weights]).detach())

    def assign(self, model: BaseCostModel, c: Tensor) -> None:
        R, W_Q = self.unpacked(self.to_weights @ c)
        model.assign(R=R, W_Q=W_Q)

    def reported(self, c: Tensor) -> dict[str, Tensor]:
        return self.parts(c @ self.columns.T)

    def normalised(self, vector: Tensor) -> Tensor:
        return normalize(self.columns.T @ vector, dim=0)

    def neutral(self, spread: float = 0.0, random: Randomness | None = None) -> Tensor:
        weights = torch.cat([self.problem.input_scale.pow(-2), self.problem.new_model().Q.weights.detach()])
        if random is not None:
            weights = weights * (spread * random.normal(len(weights))).exp()
        return self.normalised(self.cost_vector(weights[: self.m].diag(), weights[self.m :]))

    def linear_chart(self, weights: Tensor, directions: Tensor) -> Chart:
        """A move is cut so that it shrinks R at most ten times in any direction."""
        jacobian, root = self.to_weights @ directions, torch.linalg.cholesky(self.unpacked(weights)[0])

        def change(z: Tensor) -> Tensor:
            R, W_Q = self.unpacked(jacobian @ z)
            values, axes = torch.linalg.eigh(symmetric(root.inverse() @ R @ root.inverse().T))
            return torch.cat([pack(R + root @ (axes * (-0.9 - values).clamp(min=0)) @ (root @ axes).T), W_Q])

        return Chart(jacobian, change)

    def logarithmic_chart(self, weights: Tensor) -> Chart:
        """A matrix LLᵀ becomes L·exp(Z)·Lᵀ, so R stays definite, and Q nearly so.

        Any other Q changes by shares of its size. On random partial logs, a search in the linear chart took
        1.3 times as long, and once in 24 did not converge.
        """
        r, q = self.cost_vector(*self.unpacked(weights)).tensor_split([self.split])
        roots = [_root(unpack(r), _FAINTEST_R), *([_root(unpack(q), _FAINTEST_Q)] if self.quadratic else [])]
        sizes = [self.split, len(q)]
        blocks = list(self.columns.T.split(sizes, 1))
        blocks[1] = blocks[1] if self.quadratic else blocks[1] / positive(q.norm())
        for i, root in enumerate(roots):
            blocks[i] = pack(root.inverse() @ unpack(blocks[i]) @ root.inverse().T)
        relative = torch.cat(blocks, 1).T
        axes = whitener(relative, 0.0)

        def change(z: Tensor) -> Tensor:
            parts = list((self.columns @ axes @ z).split(sizes))
            for i, (root, Z) in enumerate(zip(roots, (relative @ axes @ z).split(sizes), strict=False)):
                parts[i] = pack(root @ torch.matrix_exp(unpack(Z)) @ root.T - root @ root.T)
            return self.to_weights @ self.columns.T @ torch.cat(parts)

        return Chart(self.to_weights @ axes, change)

    def admissible(self, c: Tensor, slack: float = 0.0) -> bool:
        vector = self.columns @ c
        return self.weakest_input(vector) > 0 and self.negativity(vector) <= slack

    def least_effort(self, c: Tensor) -> float:
        return self.weakest_input(self.columns @ c)

    def projected(self, c: Tensor) -> Tensor:
        return self.normalised(self.clipped(self.columns @ c))

    def least_norm(self, alike: Tensor) -> Tensor:
        family = self.family(alike)
        return self.columns.T @ family.cost_vectors(family.simplest_at_fixed_trace())

    def aligned(self, alike: Tensor, error: float, changes: Tensor) -> Tensor:
        return self.columns.T @ self.family(alike, error).aligned(self.columns @ changes)

    def family(self, directions: Tensor, error: float = 0.0) -> Family:
        return Family(self, self.columns @ directions, max(error, PRECISION))

    def simplest(self, alike: Tensor, rows: Tensor, error: float = 0.0) -> Tensor:
        s, directions = singular_directions(rows)
        excess = (s.square() - s[0] ** 2).sqrt()[:, None] * directions.T / positive(s[-1])
        conditions = RowConditions(self.columns, excess)
        return self.normalised(select_cost(conditions, self.family(alike, error), PRECISION))


def _root(matrix: Tensor, faintest: float) -> Tensor:
    values, axes = torch.linalg.eigh(matrix)
    return axes * values.clamp(min=faintest * positive(values.abs().max())).sqrt()
