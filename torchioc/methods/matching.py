"""Trajectory matching: the cost whose optimal runs are nearest to the logged ones."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import torch
from scipy.special import chdtri
from torch import Tensor
from torch.nn.functional import pad

from torchioc.data.checks import as_count
from torchioc.errors import DataError
from torchioc.identification.plans import PlanProblem, as_plans
from torchioc.methods.method import Method
from torchioc.models.cost_model import BaseCostModel
from torchioc.numerics.least_squares import ridge_solver
from torchioc.numerics.linalg import Randomness, singular_directions
from torchioc.numerics.tolerances import CRITICAL_Z, LEVEL, LOG_RESOLUTION, TINY
from torchioc.optimality.costate import RowSystem, exact_system, models_of
from torchioc.optimality.plan_costs import PRECISION, CostFamily
from torchioc.optimality.replans import Replan, replanned
from torchioc.optimality.trajectory_match import TrajectoryMatch, descend, fixed_weights, match
from torchioc.problem import Problem

# Of the neutral cost in the first start, since noise takes the rows' answer to the edge of the admissible.
_NEUTRAL_SHARES = (1e-3, 0.03, 0.3)
_DESCENTS, _SEARCH_STEPS = 6, 25  # a descent that finds the truth takes about ten steps
_SPREAD = 1.5  # of the logarithm of a random weight: two decades in all
_CLOSE = 3e-4  # of the signals' range; a coarse grid errs by less, and a false minimum by far more
_WHITE = 2.0  # residuals are noise if at least every second one is independent
_LINEAR = 0.3  # of R: over a smaller change of the cost, its derivatives hold
_OWN_STEPS, _WORSE = 3, 1.2  # to compare two costs by their plans; a smaller ratio of distances is a tie
_RIDGE_ROUNDS = 4  # from none, up to the residual that the ridge itself leaves


@dataclass(frozen=True)
class Matching(Method):
    """Gauss-Newton on the distance between logged and optimal runs, through the forward solve.

    It is the maximum-likelihood fit under sensor noise, and needs neither the inputs nor all of the states.
    Each run's start, and a free end, are fitted too.
    It needs f, and named terms or a fixed `cost_basis`.

    Args:
        iterations: The most steps to take.
    """

    iterations: int = 100

    def __post_init__(self) -> None:
        as_count(self.iterations, "iterations")

    @property
    def name(self) -> str:
        return "matching"

    def solve(self, problem: Problem) -> BaseCostModel:
        return self.solve_jointly([problem])[0]

    @torch.no_grad()
    def solve_jointly(self, problems: Sequence[Problem]) -> list[BaseCostModel]:
        if problems[0].cost_basis.learnable:
            raise DataError('Matching needs a fixed cost_basis. Pass one, or use method="sgd".')
        system = exact_system(list(map(as_plans, problems)))
        plans, costs, rows, exact = system
        if exact is not None and not plans[0].task.smooth:  # the runs come back to the last digit
            c = costs.simplest(exact, rows)
            if exact.shape[1] == 1 or replanned(plans, costs.weighted(c)):
                return models_of(c, costs, plans)
        found = self._matched(system)
        if not (found and _is_noise(found)) and (rated := system.with_rate()):
            other = self._matched(rated, tentative=True)
            if other and _needs_rate(found, other):
                found, (plans, costs, _, _) = other, rated
        if found is None:
            return models_of(costs.neutral(), costs, plans)
        costs = costs.with_parameters().around(found.weights)
        models = models_of(_selected(found, costs), costs, plans)
        for model in [] if found.converged else models:
            model.outcome.stopped = f"Matching had not converged after iterations={self.iterations}."
        return models

    def _matched(self, system: RowSystem, tentative: bool = False) -> TrajectoryMatch | None:
        """A `tentative` design is given up if the search does not come near the runs."""
        guess, costs = _regressed(system.rows, system.costs), system.costs.with_parameters()
        guess = pad(guess, (0, len(costs.effort) - len(guess)))
        start = _search(system.problems, costs, guess, min(self.iterations, _SEARCH_STEPS))
        if start is None or (tentative and not _is_near(start)):
            return None
        return match(start, costs.around(start.weights), self.iterations)


def _is_near(found: TrajectoryMatch) -> bool:
    return found.distance < _CLOSE or found.dependence < _WHITE


def _is_noise(found: TrajectoryMatch) -> bool:
    """Whether the residuals are white, or within what the log resolves and the grid errs by."""
    count = sum(each.residual.numel() for each in found.replans)
    correlation = (found.dependence - 1) / (found.dependence + 1)
    floor = max(LOG_RESOLUTION, *(each.grid_error for each in found.replans))
    return correlation * count**0.5 < CRITICAL_Z or found.distance < floor


def _needs_rate(without: TrajectoryMatch | None, rated: TrajectoryMatch) -> bool:
    """A rate penalty must leave only noise, and be significant by a likelihood-ratio test."""
    if without is None or not _is_noise(rated):
        return _is_noise(rated)
    count = sum(each.residual.numel() for each in rated.replans)
    added = (
        len(rated.weights)
        - len(without.weights)
        + sum(len(each.grid.first) * each.grid.m for each in rated.replans)
    )
    return bool(2 * count * math.log(without.distance / max(rated.distance, TINY)) > chdtri(added, LEVEL))


def _regressed(rows: Tensor, costs: CostFamily) -> Tensor:
    """Ridge regression on the Pontryagin rows at a fixed effort, which noise in the inputs cannot shrink.

    Where the rows say no more than their own residual, it stays near the neutral cost.
    """
    neutral, trace = costs.neutral(), costs.effort
    others = singular_directions(trace[None])[1][:, :-1]
    solve, fitted = ridge_solver(rows @ others), 0 * neutral
    for _ in range(_RIDGE_ROUNDS):
        ridge = float((rows @ fitted).norm() + PRECISION * rows.norm())
        fitted = neutral - others @ solve(rows @ neutral, ridge**2)
    return costs.projected(fitted)


def _search(
    problems: Sequence[PlanProblem], costs: CostFamily, guess: Tensor, steps: int
) -> TrajectoryMatch | None:
    """The best of descents among admissible costs, up to the first that leaves little but noise."""
    # Unobserved states can hide from the completion in the plant's zero dynamics, and mislead the rows.
    hidden, found = any(len(problem.observed) < len(problem.state_scale) for problem in problems), []
    for replans in islice(_starts(problems, costs, guess), _DESCENTS if hidden else 2):
        start = TrajectoryMatch.unweighted(replans)
        found.append(descend(start, lambda now: costs.logarithmic_chart(now.weights), steps, enough=_CLOSE))
        if _is_near(found[-1]):
            break
    return min(found, key=lambda each: each.distance, default=None)


def _starts(problems: Sequence[PlanProblem], costs: CostFamily, guess: Tensor) -> Iterator[list[Replan]]:
    """Plans under the first blend of `guess` that has any, under the neutral cost, then under random ones."""

    def planned(c: Tensor) -> list[Replan]:
        return replanned(problems, costs.weighted(c))

    blends = (guess.lerp(costs.neutral(), share) for share in _NEUTRAL_SHARES)
    yield from islice(filter(None, map(planned, blends)), 1)
    random = Randomness(problems[0].seed, guess.device)
    others = (costs.neutral(_SPREAD * (i > 0), random) for i in range(2 * _DESCENTS))
    yield from filter(None, map(planned, others))


def _selected(found: TrajectoryMatch, costs: CostFamily) -> Tensor:
    """The simplest admissible cost that gives the logged signals as the matched one does, or the nearest."""
    c, simplest = costs.of_weights(found.weights), found.simplest(costs)
    if (simplest - c).norm() < _LINEAR * costs.least_effort(c):
        return simplest

    def distance(c: Tensor) -> float:
        replans = replanned([each.problem for each in found.replans], costs.weighted(c))
        return (
            descend(TrajectoryMatch.unweighted(replans), fixed_weights, _OWN_STEPS).distance
            if replans
            else torch.inf
        )

    # Selection sees only derivatives, which mislead far from the match.
    if (first := distance(simplest)) < _WORSE * found.distance + _CLOSE:
        return simplest
    clipped = costs.projected(c)
    return clipped if _WORSE * distance(clipped) < first else simplest
