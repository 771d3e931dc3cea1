"""Trajectory matching: the cost whose optimal runs are nearest to the logged ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchioc.checks import as_count
from torchioc.errors import DataError
from torchioc.forward.transcription import Objective
from torchioc.identification.completion import LEAST_NOISE
from torchioc.identification.plans import PlanProblem
from torchioc.linalg import least_squares, singular_directions
from torchioc.methods.method import Method
from torchioc.nn import CostModel
from torchioc.optimality.costate import exact_solutions, models_of, stacked_rows
from torchioc.optimality.levenberg import Match, match
from torchioc.optimality.plan_costs import PRECISION, PlanCosts
from torchioc.optimality.replans import Replan
from torchioc.problem import Problem

# Of the neutral cost in a start, since noise takes the rows' answer to the edge of the admissible costs.
_NEUTRAL_SHARES = (0.0, 1e-3, 0.03, 1.0)
_NEAR = 1e-3  # of the signals' range: from here, or from three noise levels, Gauss-Newton converges at once


@dataclass(frozen=True)
class Matching(Method):
    """Gauss-Newton on the distance between logged and optimal runs, through the forward solve.

    It is the maximum-likelihood fit under sensor noise, and needs neither the inputs nor all of the states.
    Each run's start, and a free end, are fitted too. It needs f and a fixed `cost_basis`.

    Args:
        iterations: The most steps to take.
    """

    iterations: int = 100

    def __post_init__(self) -> None:
        as_count(self.iterations, "iterations")

    @property
    def name(self) -> str:
        return "matching"

    def solve(self, problem: Problem) -> CostModel:
        return self.solve_jointly([problem])[0]

    @torch.no_grad()
    def solve_jointly(self, problems: Sequence[Problem]) -> list[CostModel]:
        plans = [problem for problem in problems if isinstance(problem, PlanProblem)]
        if len(plans) < len(problems) or problems[0].cost_basis.learnable:
            raise DataError('Matching needs f, g and a fixed cost_basis. Pass those, or use method="auto".')
        costs = PlanCosts(plans[0])
        c, start, left = _start(plans, costs)
        if start is None or left < LEAST_NOISE:
            return models_of(c, costs, plans)
        found = match(start, costs.to_weights, self.iterations)
        models = models_of(_selected(found, costs), costs, plans)
        for model in [] if found.settled else models:
            model.outcome.stopped = f"Matching had not settled after iterations={self.iterations}."
        return models


def _start(problems: list[PlanProblem], costs: PlanCosts) -> tuple[Tensor, list[Replan] | None, float]:
    """The candidate that replans best, its plans if any has some, and their distance from the log."""
    least, best, start = torch.inf, costs.neutral(), None
    for c in _candidates(stacked_rows(problems, costs), costs):
        objective = Objective(costs.basis, costs.to_weights @ c)
        replans = [replan for problem in problems if (replan := Replan.of(problem, objective))]
        if len(replans) < len(problems):
            continue
        trial = Match(replans, [torch.ones_like(each.residual) for each in replans])
        left = float(trial.rows(costs.to_weights[:, :0]).square().mean().sqrt())
        if left < least:
            least, best, start = left, c, replans
        if left < max(3 * problems[0].noise, _NEAR):
            break
    return best, start, least


def _candidates(rows: Tensor, costs: PlanCosts) -> Iterator[Tensor]:
    """Answers of the costate rows, then ever more of the neutral cost."""
    if (alike := exact_solutions(rows, costs)) is not None:
        yield costs.plainest(alike, rows)
    # With the trace of R fixed, the inputs are regressed on the states: their noise cannot shrink R.
    neutral, trace = costs.neutral(), costs.unit_inputs @ costs.columns
    others = singular_directions(trace[None])[1][:, :-1]
    fitted = neutral - others @ least_squares(rows @ others, rows @ neutral[:, None], PRECISION)[:, 0]
    regressed = costs.normalised(costs.clipped(costs.columns @ fitted))
    for share in _NEUTRAL_SHARES:
        c = normalize(regressed.lerp(neutral, share), dim=0)
        if costs.weakest_input(costs.columns @ c) > 0:
            yield c


def _selected(found: Match, costs: PlanCosts) -> Tensor:
    """The plainest admissible cost that gives the logged signals as the matched one does, or the nearest."""
    c = costs.of_weights(found.replans[0].objective.weights)
    shown, hidden = found.shown(costs.to_weights)
    # The matched cost is among the hidden directions, but for their error.
    hidden = hidden + (c - hidden @ (c @ hidden))[:, None] * (c @ hidden)
    slopes = found.rows(costs.to_weights @ shown)[:, :-1] @ shown.T
    return costs.plainest(torch.linalg.qr(hidden).Q, slopes - (slopes @ c)[:, None] * c)
