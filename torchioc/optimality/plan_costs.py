"""The costs among which a fit to plans chooses, as vectors c whose length is the size of the cost."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchioc.identification.plans import PlanProblem
from torchioc.linalg import Randomness, eye, pack, positive, singular_directions, unpack, whitener
from torchioc.nn import CostModel
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.family import Family
from torchioc.optimality.selection import select_cost

PRECISION = 1e-7  # relative; what a planner's tolerance may leave in the rows of a clean log
_REDUNDANT = 1e-10  # a combination of features that is this small beside the others is zero


class PlanCosts(CostSpace):
    """`columns` c is a member of the space, and `to_weights` c holds the packed R and W_Q."""

    def __init__(self, problem: PlanProblem) -> None:
        super().__init__(problem)
        self.finite = problem.design.horizon == "finite"
        units = eye(self.split + self.terms, self.identity)
        if problem.diagonal:
            units = torch.cat([units[: self.split][self.identity > 0], units[self.split :]])
        members = torch.stack([self.member(*self.unpacked(unit)) for unit in units], 1)
        sizes = members.norm(dim=0)
        kept = sizes > 0  # a constant feature is none
        mixing = whitener(members[:, kept] / sizes[kept], _REDUNDANT) / sizes[kept, None]
        self.columns, self.to_weights = members[:, kept] @ mixing, units[kept].T @ mixing

    @cached_property
    def samples(self) -> Tensor:
        # A plan's goal may be anywhere, so a Q that vanishes at the origin can have either sign.
        return super().samples[:1] * 0 if self.finite else super().samples

    @property
    def cross_terms(self) -> Tensor:
        """From c to the off-diagonal entries of R and of a quadratic Q."""
        matrices = self.columns if self.quadratic else self.columns[: self.split]
        return matrices.index_fill(0, self.diagonal, 0)

    def unpacked(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        return unpack(weights[: self.split]), weights[self.split :]

    def of(self, model: CostModel) -> Tensor:
        return self.of_weights(torch.cat([pack(model.R), model.Q.weights]).detach())

    def of_weights(self, weights: Tensor) -> Tensor:
        return self.normalised(self.member(*self.unpacked(weights)))

    def normalised(self, member: Tensor) -> Tensor:
        return normalize(self.columns.T @ member, dim=0)

    def neutral(self, spread: float = 0.0, random: Randomness | None = None) -> Tensor:
        """The cost that weighs all signals alike over their range, or by log-normal factors of this `spread`."""
        weights = torch.cat([self.problem.input_scale.pow(-2), self.problem.new_model().Q.weights.detach()])
        if random is not None:
            weights = weights * (spread * random.normal(len(weights))).exp()
        return self.normalised(self.member(weights[: self.m].diag(), weights[self.m :]))

    def admissible(self, c: Tensor, slack: float = 0.0) -> bool:
        member = self.columns @ c
        return self.weakest_input(member) > 0 and self.negativity(member) <= slack

    def family(self, directions: Tensor, error: float = 0.0) -> Family:
        return Family(self, self.columns @ directions, max(error, PRECISION))

    def plainest(self, alike: Tensor, rows: Tensor, error: float = 0.0) -> Tensor:
        """The plainest admissible cost in the span of `alike`, or else the one of least ‖`rows` c‖."""
        s, directions = singular_directions(rows)
        excess = (s.square() - s[0] ** 2).sqrt()[:, None] * directions.T / positive(s[-1])
        return self.normalised(select_cost(_Rows(self, excess), self.family(alike, error), PRECISION))


@dataclass(frozen=True)
class _Rows:
    space: PlanCosts
    rows: Tensor

    def gap(self, member: Tensor) -> float:
        return float((self.rows @ self.space.normalised(member)).norm())

    def relaxation(self) -> tuple[Tensor, Tensor]:
        return self.space.columns, self.rows
