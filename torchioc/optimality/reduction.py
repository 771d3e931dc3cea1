"""What cost selection and diagnosis ask of the data, once these are reduced to a few small matrices."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchioc.linalg import Randomness, singular_directions
from torchioc.optimality.cost_space import CostSpace
from torchioc.problem import Problem

ROUNDING = 1e-13
UNSEEN = 1e-9  # directions that the data excite less than this are left out of a regression


class Misfit(NamedTuple):
    """Relative residuals of the two stages."""

    policy: float
    motion: float


class Change(NamedTuple):
    """One draw of the error of a fit."""

    cost: Tensor  # of the member
    gain: Tensor | None  # of K
    policy: float  # of the policy, relative to it


class Reduction(Protocol):
    problem: Problem
    space: CostSpace
    misfit: Misfit  # with no regard to admissibility
    coverage: Misfit  # how well the data excite the least excited direction of each stage, at most 1

    @property
    def policy(self) -> Callable[[Tensor], Tensor]:
        """The expert's, whether or not a cost explains it."""

    @property
    def gain(self) -> Tensor | None:
        """K, where that policy is linear."""

    def repeated(self, problem: Problem) -> Self:
        """The same reduction of slightly different data."""

    def data_error(self, others: list[Self], unexplained: Misfit) -> float:
        """The relative error that decides what counts as equal, given replicates and other misfit."""

    def family(self, error: float) -> Tensor:
        """Orthonormal columns that span the costs with this policy, whose relative error is `error`."""

    def relaxation(self) -> tuple[Tensor, Tensor] | None:
        """Columns that span more costs, and the map from their coordinates to the misfit."""

    def value(self, member: Tensor) -> Tensor:
        """W_V for a cost."""

    def gap(self, member: Tensor) -> float:
        """How far a cost is from making the policy optimal, as a relative error."""

    def stable(self, member: Tensor) -> bool: ...

    def changes(self, member: Tensor, others: list[Self]) -> list[Change]:
        """How `member` and the policy move with the data. Call `family` first."""

    def doubts(self, member: Tensor, level: Misfit, count: int) -> list[Change]:
        """The changes that a misfit of this size could hide."""

    def forward_errors(self, member: Tensor, changes: list[Change]) -> Tensor:
        """The relative error that each change brings to the policy that minimises the cost."""


class Regression:
    """Least squares on features that are orthonormal over the data's range: `excitation` ≈ 1 is ideal."""

    def __init__(self, features: Tensor) -> None:
        self.features = features
        self.excitation, self.directions = singular_directions(features)
        self.coverage = float(self.excitation[0] / self.excitation[-1].clamp(min=1e-300))

    def solve(self, targets: Tensor) -> Tensor:
        seen = self.excitation > UNSEEN * self.excitation[-1]
        directions = self.directions[:, seen]
        Q, T = torch.linalg.qr(self.features @ directions)
        return directions @ torch.linalg.solve_triangular(T, Q.T @ targets, upper=True)

    def hidden_error(self, residuals: Tensor, random: Randomness) -> Tensor:
        """A draw of the coefficients' error, if as much misfit hides in the features as each target shows.

        Smooth misfit along a few runs is absorbed by weak directions, so the residual understates it there.
        """
        s = torch.maximum(self.excitation, 1e-16 * self.excitation[-1]).clamp(min=1e-100)
        response = (s[-1] / (30 * s)).clamp(1, 30) / s / len(s) ** 0.5
        return self.directions @ (response[:, None] * random.normal(len(s), len(residuals)) * residuals)
