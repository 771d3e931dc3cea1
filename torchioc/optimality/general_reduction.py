"""Any fixed bases on any plant: the HJB rows are linear in (R, W_V, W_Q) once the policy is known."""

from dataclasses import replace

import torch
from torch import Tensor

from torchioc.identification.drift import LinearDrift, source_weights
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.least_squares import ROUNDING, LinearRegression, StageValues
from torchioc.identification.loop import LoopRegression
from torchioc.models.dynamics import ConstantInput
from torchioc.models.functions import Expansion
from torchioc.numerics.linalg import Randomness, least_squares, r_factor, ratio, singular_directions, unpack
from torchioc.numerics.tolerances import LOG_RESOLUTION, TINY
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.hjb import Function
from torchioc.optimality.linear_reduction import LinearReduction
from torchioc.optimality.policy_rows import (
    RANK_CUTOFF,
    PolicyRows,
    best_weight,
    input_weights,
    scaled_whitener,
)
from torchioc.optimality.reduction import MOST_FREE_RESIDUAL, Change
from torchioc.optimality.row_source import RowSource, logged_rows
from torchioc.optimality.stability import closed_loop_is_stable, linear_gain

_LEAST_RESIDUAL = 10 * LOG_RESOLUTION  # what a nonlinear plant is assumed to hide, even where none shows


class GeneralReduction:
    """`policy` replaces that of the linear solve. `like` is a reduction of similar data, whose ranks stay."""

    def __init__(
        self,
        source: RowSource,
        space: CostSpace,
        policy: Function | None = None,
        like: "GeneralReduction | None" = None,
    ) -> None:
        self.source, self.problem, self.space, self.like = source, source.problem, space, like
        self.ranks: dict[str, int] = {}
        self.rows: PolicyRows = PolicyRows(source, like.rows if like else None)
        self.policy, x = policy or self.rows.policy, self.rows.random_states
        self.gain, u = linear_gain(self.problem, self.policy), self.policy(x)
        self._weights = self.problem.size(x).rsqrt()[:, None] / self.problem.input_scale
        self.inputs = u * self._weights
        replaced = ratio(self.rows.policy(x) * self._weights - self.inputs, self.inputs)
        self.to_value, self.mismatch = self.rows.matching(u)
        columns = input_weights(space.m, self.problem.diagonal, x)
        s, turn = singular_directions(self.mismatch @ columns)
        rank = self._rank("policy", s, max(self.rows.error, source.g_error, replaced), 1)
        self.admitted, self.to_cost = columns @ turn[:, :rank], scaled_whitener(space.sizes)
        width = min(max(self.rows.terms, space.terms, space.m**2), 200)
        factors = [r_factor(map(self._projected, rows)) for rows in source.value_rows(self.policy, width)]
        self.sources: list[float] = like.sources if like else [1.0] * len(factors)
        for _ in range(2 if like is None and len(factors) > 1 else 0):
            self.sources = source_weights([float(part.norm()) for part in self._solve(factors)])
        self.lack_of_fit = StageValues(
            self.rows.lack_of_fit, float(self._solve(factors)[0].norm()) / self.size
        )
        self.coverage = StageValues(self.rows.regression.coverage, self.head.coverage)

    def repeated(self, problem: FeedbackProblem) -> "GeneralReduction":
        return GeneralReduction(logged_rows(problem), self.space, like=self)

    def _rank(self, name: str, s: Tensor, error: float, least: int) -> int:
        """How many of the residuals `s` an `error` explains. Their directions are free."""
        own = max(int((s <= min(max(10 * error, LOG_RESOLUTION), MOST_FREE_RESIDUAL)).sum()), least)
        self.ranks[name] = self.like.ranks[name] if self.like else own
        return self.ranks[name]

    def _projected(self, rows: Tensor) -> Tensor:
        """Columns for the admitted R, each with its V; for V's hidden part; for Q; and for R alone."""
        efforts, decreases, costs = rows.split([self.space.split, self.rows.terms, self.space.terms], 1)
        efforts = efforts / self.space.input_units @ self.admitted
        shown = decreases @ (self.to_value @ self.admitted) - efforts
        return torch.cat([shown, decreases @ self.rows.hidden, costs @ self.to_cost, efforts], 1)

    def _solve(self, factors: list[Tensor]) -> list[Tensor]:
        """Find the family. Returns each source's residual under its best cost."""
        count = self.admitted.shape[1]
        stacked = torch.cat([weight * factor for weight, factor in zip(self.sources, factors, strict=True)])
        widths = [count, self.rows.hidden.shape[1], self.to_cost.shape[1], count]
        self.shown, self.hidden, features, self.efforts = stacked.split(widths, 1)
        self.head = LinearRegression(features)
        implied = torch.cat([self.shown, self.hidden], 1)
        to_head = self.head.solve(implied)
        left = implied - features @ to_head
        s, turn = self._hidden_directions(left[:, count:])
        # The best cost sets the scale of what counts as no residual; hidden directions within it are free.
        free = int((s <= 10 * RANK_CUTOFF).sum())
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

        def costs_of(solutions: Tensor) -> Tensor:
            q = self.space.embedding @ (self.to_cost @ (to_head @ solutions))
            return torch.cat([self.admitted @ solutions[:count], q])

        self._family = torch.linalg.qr(
            costs_of(torch.cat([hidden[:, :free], tied @ directions[:, :rank]], 1))
        ).Q
        # How far the directions that the motion does fix would give under a unit of residual.
        gives = [hidden[:, free:] / s[free:], tied @ directions[:, rank:] / (self.size * stiffness[rank:])]
        self._give = costs_of(torch.cat(gives, 1))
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
        return max(self.error, self.rows.error, self.source.g_error)

    def family(self, error: float) -> Tensor:
        return self._family

    def _unexplained(self, costs: Tensor) -> tuple[Tensor, Tensor]:
        """The HJB residual of costs (A, k) under the best hidden part of V, and that part."""
        r, q = self.admitted.T @ costs[: self.space.split], costs[self.space.split :]
        left = self.shown @ r - self.head.features @ least_squares(self.space.embedding @ self.to_cost, q)
        hidden = -least_squares(self.hidden, left, RANK_CUTOFF)
        return left + self.hidden @ hidden, hidden

    def relaxation(self) -> tuple[Tensor, Tensor]:
        columns = torch.block_diag(self.admitted, self.space.embedding @ self.to_cost)
        return columns, self._unexplained(columns)[0] / self.size

    def value(self, cost: Tensor) -> Tensor:
        hidden = self._unexplained(cost[:, None])[1][:, 0]
        return self.to_value @ cost[: self.space.split] + self.rows.hidden @ hidden

    def _residual(self, cost: Tensor) -> tuple[float, float]:
        """The HJB residual of a cost, and the size of the equation's terms."""
        r = self.admitted.T @ cost[: self.space.split]
        left, hidden = (part[:, 0] for part in self._unexplained(cost[:, None]))
        return float(left.norm()), self._size(self.shown @ r + self.hidden @ hidden, r)

    def gap(self, cost: Tensor) -> float:
        r, (left, size) = cost[: self.space.split], self._residual(cost)
        wrong = torch.linalg.solve(unpack(r), (self.mismatch @ r).view(-1, self.space.m).T)
        return max(left / size, float(wrong.norm()) / self.space.m**0.5, self.space.negativity(cost))

    def stable(self, cost: Tensor) -> bool:
        V = Expansion(self.problem.value_basis, self.value(cost))
        return closed_loop_is_stable(self.problem, self.policy, V, self.error)

    def changes(self, cost: Tensor, others: list["GeneralReduction"]) -> list[Change]:
        own = self._family @ (self._family.T @ cost)
        return [
            Change(
                other._family @ (other._family.T @ cost) - own,
                None if other.gain is None or self.gain is None else other.gain - self.gain,
                ratio(other.inputs - self.inputs, self.inputs),
            )
            for other in others
        ]

    def hidden_errors(self, cost: Tensor, level: StageValues, count: int) -> list[Change]:
        """Changes that a residual of this size could hide."""
        random, rows = Randomness(self.problem.seed, cost.device), self.rows
        share = min(level.motion / max(self.lack_of_fit.motion, TINY), 1.0)
        left, size = self._residual(cost)
        # A few runs of a nonlinear plant can absorb an error of the model, and leave no residual at all.
        absorbed = _LEAST_RESIDUAL
        if isinstance(self.problem, FeedbackProblem):
            absorbed = min(LinearDrift(self.problem.thinned(2000)).lack_of_fit, absorbed)
        beyond = max(level.motion - self.lack_of_fit.motion, 0.0)
        motion = cost.new_tensor([(share * min(left / size, 10 * self.residual) + beyond + ROUNDING) * size])
        policy = cost.new_tensor([(level.policy + ROUNDING) * rows.size])
        draws = [
            (
                self.head.hidden_error(motion, random),
                random.normal(self._give.shape[1], 1),
                rows.regression.hidden_error(policy, random),
            )
            for _ in range(count)
        ]
        W_Q, pushes, W_V = (torch.cat(part, 1) for part in zip(*draws, strict=True))
        moves = self._give @ pushes * (motion + absorbed * size) / max(len(pushes), 1) ** 0.5
        moves[self.space.split :] += self.space.embedding @ (self.to_cost @ W_Q)
        inputs = rows.response(rows.visible @ W_V)
        gains = [None] * count if self.gain is None else -least_squares(rows.random_states, inputs).mT
        return [
            Change(move, gain, ratio(u * self._weights, self.inputs))
            for move, gain, u in zip(moves.T, gains, inputs, strict=True)
        ]

    def forward_errors(self, cost: Tensor, changes: list[Change]) -> Tensor:
        """The drift is unknown away from the data, so each change is set against the running cost.

        A gain goes as the root of its cost, hence the half. The axes expose states that cost little.
        """
        problem, n = self.problem, self.space.n
        x = torch.cat([0.5 * problem.state_scale.diag(), self.rows.random_states])
        features, u, size = problem.cost_basis(x), self.policy(x), problem.size(x)

        parts = self.space.parts(torch.stack([cost, *(change.cost for change in changes)]))
        running = (parts["W_Q"] @ features.T + (u @ parts["R"] * u).sum(-1)) / size
        efforts = parts["R"][0].diagonal() * (u.square() / size[:, None]).mean(0)
        shares = running[1:] / (running[0].abs() + 0.1 * efforts.min().clamp(min=TINY))
        errors = torch.maximum(shares[:, :n].abs().amax(1), shares[:, n:].square().mean(1).sqrt()) / 2
        errors = torch.maximum(errors, cost.new_tensor([change.policy for change in changes]))
        linear = self.space.quadratic and isinstance(problem.g, ConstantInput)
        if self.gain is None or not linear or not isinstance(problem, FeedbackProblem):
            return errors
        # A plant can be far more sensitive than that, which a linear model shows where there is one.
        loop = LinearReduction(self.space, replace(LoopRegression(problem.thinned(2000)).loop, K=self.gain))
        return torch.maximum(errors, loop.forward_errors(cost, changes)) if loop.stable(cost) else errors
