"""A linear loop whose cost has a rate penalty S. It is a regulator of ξ = (x, previous u), with input v.

    discrete     v = u − previous u,  u = −Kξ     cost xᵀQx + uᵀRu + vᵀSv
    continuous   v = u',              v = −Kξ     the same, where ξ = (x, u)

The value P of the policy is linear in (Q, R, S), and so is the gradient of that value in the gain.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchioc.errors import DataError
from torchioc.forward.riccati import with_previous_input
from torchioc.identification.loop import LinearLoop
from torchioc.identification.rate import RateProblem
from torchioc.models.cost_model import BaseCostModel
from torchioc.numerics.linalg import eye, lyapunov, positive, stein
from torchioc.optimality.analysis import Analysis, Changes, simplest_cost
from torchioc.optimality.block_costs import BlockCosts
from torchioc.optimality.null_space import solve_conditions
from torchioc.optimality.reduction import Change

_MOST_STATES = 40  # a full Q then has 820 weights, each with a Lyapunov equation in every draw
# A weight with more effect on the gain than this share of the usual is uncertain, and not free.
_MOST_FREE = 1e-3
_SHRINKAGE = 0.1  # of a covariance from few draws, towards equal errors in all rows


class _Stationarity:
    """The gradient of one loop's value in its gain, in normalised units."""

    def __init__(self, space: BlockCosts, loop: LinearLoop) -> None:
        problem, n, m = space.problem, len(loop.A), space.m
        self.space, self.discrete = space, loop.period is not None
        self.scale = scale = torch.cat([problem.state_scale, problem.input_scale])
        A, B = with_previous_input(loop.A, loop.B, self.discrete)
        previous = pad(eye(m, A), (n, 0))
        # ξ ↦ −u and ξ ↦ −v.
        self.inputs, self.rates = (loop.K, loop.K + previous) if self.discrete else (-previous, loop.K)
        root = math.exp(-problem.discount * (loop.period or 0.0) / 2)
        F = root * (A - B @ self.rates) - (not self.discrete) * problem.discount / 2 * eye(n + m, A)
        self.F, self.B = F * scale / scale[:, None], root * B / scale[:, None]
        poles = torch.linalg.eigvals(self.F)
        self.stable = bool(poles.abs().max() < 1 if self.discrete else poles.real.max() < 0)

    def solve(self, costs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For costs (..., A): P, and the gradient and curvature of the value in the user's inputs."""
        parts, scale, m = self.space.parts(costs), self.scale, self.space.m
        R, S, U, V = parts["R"], parts["S"], self.inputs * scale, self.rates * scale
        running = pad(parts["Q_matrix"], (0, m, 0, m)) * scale * scale[:, None] + U.T @ R @ U + V.T @ S @ V
        P = (stein if self.discrete else lyapunov)(self.F, running) if self.stable else running
        if self.discrete:
            return P, self.B.T @ P @ self.F - R @ U - S @ V, R + S + self.B.T @ P @ self.B
        return P, self.B.T @ P - S @ V, S

    def rows(self) -> Tensor:
        gradients = self.solve(self.space.columns.T)[1] * self.space.problem.input_scale[:, None]
        return gradients.flatten(1).T

    def gain_error(self, changes: Tensor) -> Tensor:
        """Relative to the gain of v, since a slow controller's gain of u is little more than the identity."""
        inputs = self.space.problem.input_scale[:, None]
        return (changes / inputs).norm(dim=(-2, -1)) / positive((self.rates * self.scale / inputs).norm())


class RateReduction:
    """The `Reduction` of a `RateProblem`."""

    def __init__(self, problem: RateProblem) -> None:
        if len(problem.state_scale) > _MOST_STATES and not problem.diagonal:
            raise DataError(
                f"With a rate penalty, a full Q is limited to {_MOST_STATES} states. "
                'Use structure="diagonal".'
            )
        self.problem, self.gain, self.space = problem, problem.loop.K, BlockCosts(problem, rate=True)
        self.own = _Stationarity(self.space, problem.loop)
        rows = self.own.rows()
        self.size = positive(rows.norm(dim=0).max())
        self.rows = rows / self.size
        self.shifts = {
            source: torch.stack([_Stationarity(self.space, loop).rows() - rows for loop in loops]) / self.size
            for source, loops in problem.draws.items()
            if loops
        }
        self.solved = solve_conditions(self.space, self.space.columns, self.rows, self._scatter)
        if "noise" in self.shifts and len(rows) >= rows.shape[1] and self.solved.family.shape[1] == 1:
            self._weigh(self.shifts["noise"] @ self.solved.best)

    def _weigh(self, errors: Tensor) -> None:
        """Generalised least squares, from draws of the rows' `errors`, where these outnumber the weights."""
        spread = (errors.T @ errors / positive(errors.square().mean() * len(errors))).nan_to_num(0, 0, 0)
        root = torch.linalg.cholesky(spread + _SHRINKAGE * eye(len(spread), spread))
        weights = root.inverse() * _SHRINKAGE**0.5
        self.rows, self.shifts = weights @ self.rows, {key: weights @ own for key, own in self.shifts.items()}
        self.solved = solve_conditions(self.space, self.space.columns, self.rows, self._scatter)

    def _scatter(self, c: Tensor) -> float:
        errors = (float((shifts @ c).norm()) / len(shifts) ** 0.5 for shifts in self.shifts.values())
        return min(math.hypot(*errors), _MOST_FREE)

    def policy(self, x: Tensor) -> Tensor:
        return -x @ self.gain.T

    def family(self, error: float) -> Tensor:
        return self.solved.family

    def relaxation(self) -> tuple[Tensor, Tensor]:
        return self.space.columns, self.rows

    def value(self, cost: Tensor) -> Tensor:
        scale = self.own.scale
        return self.problem.wide_basis.weights(self.own.solve(cost)[0] / (scale * scale[:, None]))

    def stable(self, cost: Tensor) -> bool:
        return self.own.stable

    def _newton_step(self, cost: Tensor, costs: Tensor) -> Tensor:
        curvature = self.own.solve(cost)[2]
        step = torch.linalg.solve_ex(curvature, self.own.solve(costs)[1]).result
        return self.own.gain_error(step).nan_to_num(torch.inf)

    def gap(self, cost: Tensor) -> float:
        return float(self._newton_step(cost, cost))

    def forward_errors(self, cost: Tensor, changes: list[Change]) -> Tensor:
        errors = self._newton_step(cost, torch.stack([change.cost for change in changes]))
        return errors.maximum(errors.new_tensor([change.policy for change in changes]))

    def changes(self, cost: Tensor) -> Changes:
        columns, found = self.space.columns, {}
        for source, shifts in self.shifts.items():
            moves = (shifts @ (columns.T @ cost)) @ (columns @ self.solved.response).T
            gains = torch.stack([loop.K for loop in self.problem.draws[source]]) - self.gain
            errors = self.own.gain_error(gains * self.own.scale).tolist()
            found[source] = list(map(Change, moves, gains, errors))
        return found


def analyse_rate(problem: RateProblem) -> Analysis:
    """The costs (Q, R, S) for which the problem's loop is optimal, and the simplest of them."""
    if "analysis" not in problem.memo:
        reduction = RateReduction(problem)
        error = math.hypot(*(float(s.norm()) / len(s) ** 0.5 for s in reduction.shifts.values()))
        problem.memo["analysis"] = Analysis(
            reduction, *simplest_cost(reduction, error), reduction.changes, problem.lack_of_fit
        )
    return problem.memo["analysis"]


def estimate_rates(problems: Sequence[RateProblem]) -> list[BaseCostModel]:
    if len(problems) > 1:
        raise DataError(
            "Scenarios cannot share a rate penalty on an endless horizon. Fit each alone, or pass "
            "Design(rate=False)."
        )
    return [analyse_rate(problems[0]).model()]
