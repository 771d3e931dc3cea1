"""The costs among which a fit to plans chooses, as vectors c whose length is the size of the cost."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchioc.identification.plans import PlanProblem
from torchioc.linalg import eye, pack, singular_directions, unpack, whitener
from torchioc.nn import CostModel
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.family import Family
from torchioc.optimality.selection import select_cost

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
        kept = sizes > 0
        mixing = whitener(members[:, kept] / sizes[kept], _REDUNDANT) / sizes[kept, None]
        self.columns, self.to_weights = members[:, kept] @ mixing, units[kept].T @ mixing

    @cached_property
    def samples(self) -> Tensor:
        # A plan's goal may be anywhere, so a Q that vanishes at the origin can have either sign.
        return super().samples[:1] * 0 if self.finite else super().samples

    def unpacked(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        return unpack(weights[: self.split]), weights[self.split :]

    def of(self, model: CostModel) -> Tensor:
        return self.normalised(self.member(model.R.detach(), model.Q.weights.detach()))

    def normalised(self, member: Tensor) -> Tensor:
        return torch.nn.functional.normalize(self.columns.T @ member, dim=0)

    def neutral(self) -> Tensor:
        """The cost that weighs all signals alike over their range."""
        start = self.problem.new_model().Q.weights.detach()
        return self.normalised(self.member(self.problem.input_scale.pow(-2).diag(), start))

    def admissible(self, c: Tensor, slack: float = 0.0) -> bool:
        member = self.columns @ c
        return self.weakest_input(member) > 0 and self.negativity(member) <= slack

    def family(self, rows: Tensor, precision: float) -> Family:
        """The costs that `rows` c = 0 cannot tell from its best solution, at this relative `precision`."""
        s, directions = singular_directions(rows)
        alike = (s <= precision * s[-1]) | (s == s[0])
        return Family(self, self.columns @ directions[:, alike], precision)

    def plainest(self, rows: Tensor, precision: float) -> Tensor:
        """The plainest admissible solution of `rows` c = 0, or else the admissible cost of least residual."""
        s, directions = singular_directions(rows)
        excess = (s.square() - s[0] ** 2).sqrt()[:, None] * directions.T / s[-1].clamp(min=1e-300)
        return self.normalised(select_cost(_Rows(self, excess), self.family(rows, precision), precision))


@dataclass(frozen=True)
class _Rows:
    """What selection asks of the data."""

    space: PlanCosts
    rows: Tensor

    @property
    def problem(self):
        return self.space.problem

    def gap(self, member: Tensor) -> float:
        return float((self.rows @ self.space.normalised(member)).norm())

    def relaxation(self) -> tuple[Tensor, Tensor]:
        return self.space.columns, self.rows


def packed_weights(model: CostModel) -> Tensor:
    return torch.cat([pack(model.R), model.Q.weights])
