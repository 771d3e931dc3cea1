"""Any fixed bases on any plant: the HJB rows are linear in (R, W_V, W_Q) once the policy is known."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchioc.data.point_rows import Motion
from torchioc.identification.drift import LinearDrift, source_weights
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.least_squares import ROUNDING, Misfit, Regression
from torchioc.identification.loop import LoopRegression
from torchioc.models.functions import Expansion, Policy, input_cost
from torchioc.models.input_dynamics import ConstantInput
from torchioc.numerics.linalg import (
    TINY,
    Randomness,
    least_squares,
    pack,
    r_factor,
    ratio,
    singular_directions,
    unpack,
)
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.hjb import effort_factors, row_weights, value_decrease
from torchioc.optimality.linear_reduction import LinearReduction
from torchioc.optimality.policy_rows import PolicyRows, best_weight, input_weights, scaled_whitener
from torchioc.optimality.reduction import Change
from torchioc.optimality.stability import closed_loop_is_stable, linear_gain

_LEAST_MISFIT = 1e-5  # what a nonlinear plant is assumed to hide, even where no residual shows


def _tolerance(error: float) -> float:
    """The misfit up to which a direction counts as free."""
    return min(max(10 * error, 1e-6), 0.03)


class GeneralReduction:
    """`policy` replaces that of the linear solve. `like` is a reduction of similar data, whose ranks stay."""

    def __init__(
        self,
        problem: FeedbackProblem,
        space: CostSpace,
        g_error: float,
        policy: Callable[[Tensor], Tensor] | None = None,
        like: "GeneralReduction | None" = None,
    ) -> None:
        self.problem, self.space, self.g_error, self.like = problem, space, g_error, like
        self.ranks: dict[str, int] = {}
        self.rows: PolicyRows = PolicyRows(problem, g_error, like.rows if like else None)
        self.policy = policy or self.rows.policy
        self.gain = linear_gain(problem, self.policy)
        cloud = self.rows.random_states
        self._weights = problem.size(cloud).rsqrt()[:, None] / problem.input_scale
        self.inputs = self.policy(cloud) * self._weights
        error = max(
            self.rows.error,
            g_error,
            ratio(self.rows.policy(cloud) * self._weights - self.inputs, self.inputs),
        )
        self.to_value, self.mismatch = self.rows.matching(self.policy(cloud))
        columns = input_weights(space.m, problem.diagonal, cloud)
        s, turn = singular_directions(self.mismatch @ columns)
        self.admitted = columns @ turn[:, : self._rank("policy", s, error, 1)]
        self.to_cost = scaled_whitener(space.sizes)
        width = min(max(self.rows.terms, space.terms, space.m**2), 200)
        factors = [r_factor(self._hjb_rows(source)) for source in problem.value_rows(width)]
        self.sources: list[float] = [1.0] * len(factors) if like is None else like.sources
        for _ in range(2 if like is None and len(factors) > 1 else 0):
            self.sources = source_weights([float(part.norm()) for part in self._solve(factors)])
        left = self._solve(factors)[0]
        self.misfit = Misfit(self.rows.misfit, float(left.norm()) / self.size)
        self.coverage = Misfit(self.rows.regression.coverage, self.head.coverage)

    def repeated(self, problem: FeedbackProblem) -> "GeneralReduction":
        return GeneralReduction(problem, self.space, self.g_error, like=self)

    def _rank(self, name: str, s: Tensor, error: float, least: int) -> int:
        own = max(int((s <= _tolerance(error)).sum()), least)
        self.ranks[name] = own if self.like is None else self.like.ranks[name]
        return self.ranks[name]

    def _hjb_rows(self, source: Iterator[Motion]) -> Iterator[Tensor]:
        """Columns for the admitted R, each with its V; for V's hidden part; for Q; and for R alone."""
        problem = self.problem
        for motion in source:
            left, right = (part / problem.input_scale for part in effort_factors(self.policy, motion))
            efforts = pack(motion.mean(left[..., None] * right[..., None, :])) @ self.admitted
            decreases = value_decrease(problem.value_basis, motion, problem.discount)
            costs = motion.mean(problem.cost_basis(motion.x)) @ self.to_cost
            rows = [
                decreases @ (self.to_value @ self.admitted) - efforts,
                decreases @ self.rows.hidden,
                costs,
                efforts,
            ]
            yield torch.cat(rows, 1) * row_weights(problem, motion)[:, None]

    def _solve(self, factors: list[Tensor]) -> list[Tensor]:
        """Find the family. Returns each source's residual under its best member."""
        count = self.admitted.shape[1]
        stacked = torch.cat([weight * factor for weight, factor in zip(self.sources, factors, strict=True)])
        widths = [count, self.rows.hidden.shape[1], self.to_cost.shape[1], count]
        self.shown, self.hidden, costs, self.efforts = stacked.split(widths, 1)
        self.head = Regression(costs)
        implied = torch.cat([self.shown, self.hidden], 1)
        to_head = self.head.solve(implied)
        left = implied - costs @ to_head
        s, turn = self._hidden_directions(left[:, count:])
        # The best member sets the scale of what counts as no misfit; hidden directions within it are free.
        free = int((s <= 1e-9).sum())
        for final in (False, True):
            pinned = turn[:, free:]
            follow = -pinned @ (left[:, count:] @ pinned / s[free:].square()).T @ left[:, :count]
            tied = torch.cat([torch.ones_like(left[0, :count]).diag(), follow])
            r, score = best_weight(left @ tied, self.admitted)
            self.size = self._size(implied @ (tied @ r), r)
            self.error = score / self.size / self.space.m**0.5
            free = free if final else self._rank("hidden", s, self.error, 0)
        stiffness, directions = singular_directions(left @ tied / self.size)
        rank = self._rank("motion", stiffness, self.error, 1)
        hidden = torch.cat([turn.new_zeros(count, turn.shape[1]), turn])

        def members(solutions: Tensor) -> Tensor:
            q = self.space.embedding @ (self.to_cost @ (to_head @ solutions))
            return torch.cat([self.admitted @ solutions[:count], q])

        self._family = torch.linalg.qr(
            members(torch.cat([hidden[:, :free], tied @ directions[:, :rank]], 1))
        ).Q
        # How far the directions that the motion does fix would give under a unit of residual.
        gives = [hidden[:, free:] / s[free:], tied @ directions[:, rank:] / (self.size * stiffness[rank:])]
        self._give = members(torch.cat(gives, 1))
        best = torch.cat([tied @ r, -to_head @ (tied @ r), 0 * r])
        self.residual = float((stacked @ best).norm()) / self.size
        return [factor @ best for factor in factors]

    def _hidden_directions(self, left: Tensor) -> tuple[Tensor, Tensor]:
        """Hidden parts of V, by the rising share of their rate of change that σ_Q cannot express."""
        axes = scaled_whitener(self.hidden) if self.hidden.shape[1] else self.hidden[:0]
        s, turn = singular_directions(left @ axes)
        return s, axes @ turn

    def _size(self, implied: Tensor, r: Tensor) -> float:
        return max(float(implied.norm() + (self.efforts @ r).norm()), TINY)

    @property
    def data_error(self) -> float:
        return max(self.error, self.rows.error, self.g_error)

    def family(self, error: float) -> Tensor:
        return self._family

    def _unexplained(self, members: Tensor) -> tuple[Tensor, Tensor]:
        """The HJB residual of members (A, k) under the best hidden part of V, and that part."""
        r, q = self.admitted.T @ members[: self.space.split], members[self.space.split :]
        left = self.shown @ r - self.head.features @ least_squares(self.space.embedding @ self.to_cost, q)
        hidden = -least_squares(self.hidden, left, 1e-10)
        return left + self.hidden @ hidden, hidden

    def relaxation(self) -> tuple[Tensor, Tensor]:
        columns = torch.block_diag(self.admitted, self.space.embedding @ self.to_cost)
        return columns, self._unexplained(columns)[0] / self.size

    def value(self, member: Tensor) -> Tensor:
        hidden = self._unexplained(member[:, None])[1][:, 0]
        return self.to_value @ member[: self.space.split] + self.rows.hidden @ hidden

    def _residual(self, member: Tensor) -> tuple[float, float]:
        """The HJB residual of a cost, and the size of the equation's terms."""
        r = self.admitted.T @ member[: self.space.split]
        left, hidden = (part[:, 0] for part in self._unexplained(member[:, None]))
        return float(left.norm()), self._size(self.shown @ r + self.hidden @ hidden, r)

    def gap(self, member: Tensor) -> float:
        r, (left, size) = member[: self.space.split], self._residual(member)
        wrong = torch.linalg.solve(unpack(r), (self.mismatch @ r).view(-1, self.space.m).T)
        return max(left / size, float(wrong.norm()) / self.space.m**0.5, self.space.negativity(member))

    def stable(self, member: Tensor) -> bool:
        V = Expansion(self.problem.value_basis, self.value(member))
        return closed_loop_is_stable(self.problem, self.policy, V, self.error)

    def changes(self, member: Tensor, others: list["GeneralReduction"]) -> list[Change]:
        own = self._family @ (self._family.T @ member)
        return [
            Change(
                other._family @ (other._family.T @ member) - own,
                None if other.gain is None or self.gain is None else other.gain - self.gain,
                ratio(other.inputs - self.inputs, self.inputs),
            )
            for other in others
        ]

    def hidden_errors(self, member: Tensor, level: Misfit, count: int) -> list[Change]:
        """Changes that a misfit of this size could hide."""
        random, rows = Randomness(self.problem.seed, member.device), self.rows
        share = min(level.motion / max(self.misfit.motion, TINY), 1.0)
        left, size = self._residual(member)
        # A few runs of a nonlinear plant can hide misfit from the residual altogether.
        absorbed = min(LinearDrift(self.problem.thinned(2000)).misfit, _LEAST_MISFIT)
        beyond = max(level.motion - self.misfit.motion, 0.0)
        motion = member.new_tensor(
            [(share * min(left / size, 10 * self.residual) + beyond + ROUNDING) * size]
        )
        policy = member.new_tensor([(level.policy + ROUNDING) * rows.size])
        changes = []
        for _ in range(count):
            q = self.space.embedding @ (self.to_cost @ self.head.hidden_error(motion, random)[:, 0])
            draw = random.normal(self._give.shape[1]) / max(self._give.shape[1], 1) ** 0.5
            cost = torch.nn.functional.pad(q, (self.space.split, 0)) + self._give @ draw * (
                motion + absorbed * size
            )
            weights = rows.visible @ rows.regression.hidden_error(policy, random)[:, 0]
            slip = Policy(rows.policy.R, Expansion(self.problem.value_basis, weights), self.problem.actuation)
            gain = None if self.gain is None else linear_gain(self.problem, slip)
            changes.append(Change(cost, gain, ratio(slip(rows.random_states) * self._weights, self.inputs)))
        return changes

    def forward_errors(self, member: Tensor, changes: list[Change]) -> Tensor:
        """The drift is unknown away from the data, so each change is set against the running cost.

        A gain goes as the root of its cost, hence the half. The axes expose states that cost little.
        """
        problem, n = self.problem, self.space.n
        x = torch.cat([0.5 * problem.state_scale.diag(), self.rows.random_states])
        features, u, size = problem.cost_basis(x), self.policy(x), problem.size(x)

        def running_cost(cost: Tensor) -> Tensor:
            parts = self.space.parts(cost)
            return (features @ parts["W_Q"] + input_cost(parts["R"], u)) / size

        efforts = self.space.parts(member)["R"].diagonal() * (u.square() / size[:, None]).mean(0)
        whole = running_cost(member).abs() + 0.1 * efforts.min().clamp(min=TINY)
        shares = torch.stack([running_cost(change.cost) / whole for change in changes])
        errors = torch.maximum(shares[:, :n].abs().amax(1), shares[:, n:].square().mean(1).sqrt()) / 2
        errors = torch.maximum(errors, member.new_tensor([change.policy for change in changes]))
        if self.gain is None or not self.space.quadratic or not isinstance(problem.g, ConstantInput):
            return errors
        # A plant can be far more sensitive than that, which a linear model shows where there is one.
        linear = LinearReduction(self.space, replace(LoopRegression(problem.thinned(2000)).loop, K=self.gain))
        return (
            torch.maximum(errors, linear.forward_errors(member, changes)) if linear.stable(member) else errors
        )
