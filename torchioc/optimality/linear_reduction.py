"""Quadratic costs on a linear plant: two regressions give K and A, and the rest is algebra.

All in normalised units, with F = A − BK − ρ/2:  BᵀP = RK  and  FᵀP + PF + KᵀRK + Q = 0.
"""

import copy
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchioc.bases import Polynomial
from torchioc.identification.drift import LinearDrift, sampled_exactly
from torchioc.linalg import (
    TINY,
    Randomness,
    eye,
    lyapunov,
    pack,
    positive,
    ratio,
    singular_directions,
    triangle,
    unpack,
    upper,
)
from torchioc.nn.input_dynamics import ConstantInput
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.reduction import ROUNDING, Change, Misfit, Regression
from torchioc.problem import Problem

_LARGEST_RELAXATION = 40


def is_linear_quadratic(problem: Problem) -> bool:
    n = len(problem.state_scale)
    counts = [
        len(basis.monomials) if isinstance(basis, Polynomial) and basis.quadratic else 0
        for basis in (problem.value_basis, problem.cost_basis)
    ]
    full = n * (n + 1) // 2
    return isinstance(problem.g, ConstantInput) and counts == [full, n if problem.diagonal else full]


def regress_gain(problem: Problem) -> tuple[Regression, Tensor]:
    """The regression of normalised inputs on normalised states, and its targets."""
    n, scale = len(problem.state_scale), torch.cat([problem.state_scale, problem.input_scale])
    chunks = problem.sample_chunks(len(scale))
    factor = triangle(torch.cat([x, u], 1) / scale * problem.size(x).rsqrt()[:, None] for x, u in chunks)
    return Regression(factor[:, :n]), factor[:, n:]


class LinearReduction:
    def __init__(self, problem: Problem, space: CostSpace) -> None:
        self.problem, self.space = problem, space
        self.regression, inputs = regress_gain(problem)
        self.K = -self.regression.solve(inputs).T
        left = inputs + self.regression.features @ self.K.T
        self.residuals = left.norm(dim=0) + ROUNDING * inputs.norm()
        self.drift = LinearDrift(problem)
        self.A = self.drift.A
        self.B = problem.g.compact(problem.state_scale) * problem.input_scale / problem.state_scale[:, None]
        self.misfit = Misfit(ratio(left, inputs), self.drift.misfit)
        self.coverage = Misfit(self.regression.coverage, self.drift.regression.coverage)
        self.rank = 0  # the dimension of the admitted R, or of the admitted diagonal costs

    def repeated(self, problem: Problem) -> "LinearReduction":
        return LinearReduction(problem, self.space)

    def _with(self, K: Tensor, A: Tensor) -> "LinearReduction":
        other = copy.copy(self)
        other.K, other.A = K, A
        for cached in ("_decays", "_admitted"):
            vars(other).pop(cached, None)
        return other

    def with_gain(self, gain: Tensor) -> "LinearReduction":
        return self._with(gain * self.problem.state_scale / self.problem.input_scale[:, None], self.A)

    def without_quadrature_error(self) -> "LinearReduction | None":
        A = sampled_exactly(replace(self.problem, learner=None), self.A, self.B, self.K)
        return None if A is None else self._with(self.K, A)

    @property
    def gain(self) -> Tensor:
        return self.K * self.problem.input_scale[:, None] / self.problem.state_scale

    def policy(self, x: Tensor) -> Tensor:
        return -x @ self.gain.T

    @property
    def F(self) -> Tensor:
        return self.A - self.B @ self.K - self.problem.discount / 2 * eye(self.space.n, self.A)

    @cached_property
    def _decays(self) -> bool:
        poles = torch.linalg.eigvals(self.F)
        return bool(poles.real.max() < -1e-10 * poles.abs().max())

    def stable(self, member: Tensor) -> bool:
        return self._decays

    def _match(self, RK: Tensor) -> tuple[Tensor, Tensor]:
        """The smallest symmetric P for which BᵀP is nearest to `RK` (..., m, n), and the null space of Bᵀ."""
        U, s, Vh = torch.linalg.svd(self.B)
        rank = int((s > 1e-10 * s[0]).sum())
        s = torch.nn.functional.pad(s[:rank], (0, len(U) - rank))
        half = s[:rank, None] * (Vh[:rank] @ RK @ U) / (s[:rank, None] ** 2 + s**2)
        P = U[:, :rank] @ half @ U.T
        return P + P.mT, U[:, rank:]

    def _state_cost(self, P: Tensor, R: Tensor) -> Tensor:
        return -pack(2 * P @ self.F + self.K.T @ R @ self.K)

    def _evaluate(self, members: Tensor) -> tuple[Tensor, Tensor]:
        """The policy's value P and BᵀP − RK, for members (..., A)."""
        R, Q = unpack(members[..., : self.space.split]), unpack(members[..., self.space.split :])
        P = lyapunov(self.F, Q + self.K.T @ R @ self.K) if self._decays else self._match(R @ self.K)[0]
        return P, self.B.T @ P - R @ self.K

    def _diagonal_costs(self) -> Tensor:
        size = self.space.split + self.space.n * (self.space.n + 1) // 2
        return torch.nn.functional.one_hot(self.space.diagonal, size).to(self.K).T

    @cached_property
    def _admitted(self) -> tuple[Tensor, Tensor]:
        """Directions of R, or of a diagonal cost, by rising relative misfit of the gain."""
        if self.problem.diagonal:
            columns = self._diagonal_costs()
            misfit = self._evaluate(columns.T)[1].flatten(1).T
            # Each state's weight is measured by its effect on the gain, which differs widely between states.
            effect = misfit.norm(dim=0)
            effect = torch.where(effect > 1e-12 * effect.max(), effect, positive(effect.max()))
            s, directions = singular_directions(misfit / effect)
            return s, columns @ (directions / effect[:, None])
        RK = unpack(eye(self.space.split, self.K)) @ self.K
        s, directions = singular_directions((self.B.T @ self._match(RK)[0] - RK).flatten(1).T)
        return s * self.space.m**0.5 / max(float(self.K.norm()), TINY), directions

    def family(self, error: float) -> Tensor:
        s, directions = self._admitted
        self.rank = max(int((s <= min(max(3 * error, 1e-8), 0.03)).sum()), 1)
        directions = directions[:, : self.rank]
        if self.problem.diagonal:
            return self._span(directions)
        R = unpack(directions.T)
        P, null = self._match(R @ self.K)
        i, j, _ = upper(null.shape[1], null)
        a, b, weight = upper(len(null), null)
        moved = self.F.T @ null
        columns = self.K.new_zeros(self.space.split + len(a), len(i) + self.rank)
        hidden = columns[self.space.split :, : len(i)]
        for left, right in ((a, b), (b, a)):
            rows, moved_rows = null[left] * weight[:, None], moved[right]
            hidden.addcmul_(rows[:, i], moved_rows[:, j]).addcmul_(rows[:, j], moved_rows[:, i])
        columns[:, len(i) :] = torch.cat([directions, self._state_cost(P, R).T])
        return torch.linalg.qr(columns).Q

    def _span(self, diagonal_costs: Tensor) -> Tensor:
        basis = torch.zeros_like(diagonal_costs)
        basis[self.space.diagonal] = torch.linalg.qr(diagonal_costs[self.space.diagonal]).Q
        return basis

    def relaxation(self) -> tuple[Tensor, Tensor] | None:
        if not self._decays or (self.space.n > _LARGEST_RELAXATION and not self.problem.diagonal):
            return None
        columns = self._diagonal_costs()
        columns = columns if self.problem.diagonal else eye(len(columns), columns)
        return columns, self._evaluate(columns.T)[1].flatten(1).T / positive(self.K.norm())

    def value(self, member: Tensor) -> Tensor:
        scale, basis = self.problem.state_scale, self.problem.value_basis
        assert isinstance(basis, Polynomial)
        return basis.weights(self._evaluate(member)[0] / (scale * scale[:, None]))

    def _newton_step(self, member: Tensor, members: Tensor) -> Tensor:
        """The change of gain in one step of Kleinman's iteration, relative to the gain."""
        step = torch.linalg.solve(unpack(member[: self.space.split]), self._evaluate(members)[1])
        return step.norm(dim=(-2, -1)) / positive(self.K.norm())

    def gap(self, member: Tensor) -> float:
        return float(self._newton_step(member, member))

    def _follow(self, member: Tensor, P: Tensor, rank: int) -> Tensor:
        """A cost near `member`, whose value is `P`, that makes this policy optimal."""
        directions = self._admitted[1][:, :rank]
        if self.problem.diagonal:
            basis = self._span(directions)
            return basis @ (basis.T @ member)
        r = directions @ (directions.T @ member[: self.space.split])
        P = P + self._match(unpack(r) @ self.K - self.B.T @ P)[0]
        return torch.cat([r, self._state_cost(P, unpack(r))])

    def changes(self, member: Tensor, others: list["LinearReduction"]) -> list[Change]:
        P = self._evaluate(member)[0]
        own = self._follow(member, P, self.rank)

        def change(other: LinearReduction) -> Change:
            # Without a stable loop no cost can be solved for, and the doubt on the loop itself stands in.
            loop = 0.0 if self._decays else ratio(other.F - self.F, self.F)
            moved = max(ratio(other.K - self.K, self.K), loop)
            return Change(other._follow(member, P, self.rank) - own, other.gain - self.gain, moved)

        return [change(other) for other in others]

    def _hidden(self, level: Misfit, count: int) -> list["LinearReduction"]:
        random = Randomness(self.problem.seed, self.K.device)
        policy, motion = (
            min(part / max(whole, TINY), 1.0) for part, whole in zip(level, self.misfit, strict=True)
        )
        return [
            self._with(
                self.K + self.regression.hidden_error(policy * self.residuals, random).T,
                self.A + self.drift.regression.hidden_error(motion * self.drift.residuals, random).T,
            )
            for _ in range(count)
        ]

    def doubts(self, member: Tensor, level: Misfit, count: int) -> list[Change]:
        return self.changes(member, self._hidden(level, count))

    def data_error(self, others: list["LinearReduction"], unexplained: Misfit) -> float:
        # The drift decides which costs are admitted only where they must be diagonal.
        def distance(other: LinearReduction) -> float:
            drift = ratio(other.A - self.A, self.F) * self.problem.diagonal
            return max(ratio(other.K - self.K, self.K), ratio(other.B - self.B, self.B), drift)

        groups = (others, self._hidden(unexplained, 3))
        return sum(distance(other) ** 2 / len(group) for group in groups for other in group) ** 0.5

    def forward_errors(self, member: Tensor, changes: list[Change]) -> Tensor:
        errors = self._newton_step(member, torch.stack([change.cost for change in changes]))
        return torch.maximum(errors, errors.new_tensor([change.policy for change in changes]))
