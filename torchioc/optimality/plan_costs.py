"""The costs among which a fit to plans chooses, as vectors c whose length is the size of the cost."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchioc.forward.transcription import Objective
from torchioc.identification.plans import PlanProblem
from torchioc.models.cost_model import BaseCostModel
from torchioc.numerics.linalg import Randomness, eye, pack, positive, singular_directions, unpack, whitener
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.family import Family
from torchioc.optimality.selection import select_cost

PRECISION = 1e-7  # relative; what a planner's tolerance may leave in the rows of a clean log
# Of a matrix's largest eigenvalue; logarithmic coordinates treat a smaller one as this. Q may be singular,
# and such coordinates could then neither turn it nor leave the edge.
_FAINTEST_R, _FAINTEST_Q = 1e-12, 0.03
_REDUNDANT = 1e-10  # a combination of features that is this small beside the others is zero


class PlanCosts(CostSpace):
    """`columns` c is a member of the space, and `to_weights` c holds the packed R and W_Q."""

    def __init__(self, problem: PlanProblem) -> None:
        super().__init__(problem)
        self.finite = problem.design.horizon == "finite"
        units = eye(self.split + self.terms, self.identity)
        if problem.diagonal:
            units = torch.cat([units[: self.split][self.identity > 0], units[self.split :]])
        members = torch.stack([self.cost_vector(*self.unpacked(unit)) for unit in units], 1)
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

    def objective(self, c: Tensor) -> Objective:
        return Objective(self.basis, self.to_weights @ normalize(c, dim=0), quadratic=self.quadratic)

    def of(self, model: BaseCostModel) -> Tensor:
        return self.of_weights(torch.cat([pack(model.R), model.Q.weights]).detach())

    def of_weights(self, weights: Tensor) -> Tensor:
        return self.normalised(self.cost_vector(*self.unpacked(weights)))

    def normalised(self, member: Tensor) -> Tensor:
        return normalize(self.columns.T @ member, dim=0)

    def neutral(self, spread: float = 0.0, random: Randomness | None = None) -> Tensor:
        """The cost that weighs all signals alike over their range, up to log-normal factors."""
        weights = torch.cat([self.problem.input_scale.pow(-2), self.problem.new_model().Q.weights.detach()])
        if random is not None:
            weights = weights * (spread * random.normal(len(weights))).exp()
        return self.normalised(self.cost_vector(weights[: self.m].diag(), weights[self.m :]))

    def chart(self, weights: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Logarithmic coordinates z about a cost: ∂weights/∂z, and the change of the weights for any z.

        A matrix LLᵀ becomes L·exp(Z)·Lᵀ, so R stays definite, and Q nearly so.
        Any other Q changes by shares of its size.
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

        return self.to_weights @ axes, change

    def admissible(self, c: Tensor, slack: float = 0.0) -> bool:
        member = self.columns @ c
        return self.weakest_input(member) > 0 and self.negativity(member) <= slack

    def family(self, directions: Tensor, error: float = 0.0) -> Family:
        return Family(self, self.columns @ directions, max(error, PRECISION))

    def simplest(self, alike: Tensor, rows: Tensor, error: float = 0.0) -> Tensor:
        """The simplest admissible cost in the span of `alike`, or else the one of least ‖`rows` c‖."""
        s, directions = singular_directions(rows)
        excess = (s.square() - s[0] ** 2).sqrt()[:, None] * directions.T / positive(s[-1])
        return self.normalised(select_cost(_Rows(self, excess), self.family(alike, error), PRECISION))


def _root(matrix: Tensor, faintest: float) -> Tensor:
    values, axes = torch.linalg.eigh(matrix)
    return axes * values.clamp(min=faintest * positive(values.abs().max())).sqrt()


@dataclass(frozen=True)
class _Rows:
    space: PlanCosts
    rows: Tensor

    def gap(self, member: Tensor) -> float:
        return float((self.rows @ self.space.normalised(member)).norm())

    def relaxation(self) -> tuple[Tensor, Tensor]:
        return self.space.columns, self.rows
