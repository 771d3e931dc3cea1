"""Trajectory matching: the cost whose optimal runs are nearest to the logged ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchioc.checks import as_count
from torchioc.errors import DataError
from torchioc.forward.transcription import Objective
from torchioc.identification.plans import PlanProblem
from torchioc.linalg import singular_directions
from torchioc.methods.method import Method
from torchioc.nn import CostModel
from torchioc.optimality.costate import PRECISION, models_of, stacked_rows
from torchioc.optimality.levenberg import Match, match
from torchioc.optimality.plan_costs import PlanCosts
from torchioc.optimality.replans import Replan
from torchioc.problem import Problem

_NEUTRAL_SHARES = (
    1e-3,
    0.03,
    1.0,
)  # of the neutral cost in a start: noise takes the rows' answer to the cone's edge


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
        c, replans = _start(plans, costs)
        found = match(replans, costs.to_weights, self.iterations) if replans else None
        models = models_of(_selected(found, costs) if found else c, costs, plans)
        for model in models if found and not found.settled else []:
            model.outcome.stopped = f"Matching had not settled after iterations={self.iterations}."
        return models


def _start(problems: list[PlanProblem], costs: PlanCosts) -> tuple[Tensor, list[Replan]]:
    """Of the costate rows' answer and its blends with the neutral cost, the one that replans best."""
    s, directions = singular_directions(stacked_rows(problems, costs))
    neutral = costs.neutral()
    # Among the directions that the rows tell apart no better than their misfit, stay near the neutral cost.
    near = directions @ (
        directions.T @ neutral / (s.square() + (PRECISION * s[-1]) ** 2 + 1e-300).square().clamp(min=1e-300)
    )
    algebraic = costs.normalised(costs.clipped(costs.columns @ near / near.norm()))
    best: tuple[float, Tensor, list[Replan]] = torch.inf, neutral, []
    for share in (0.0, *_NEUTRAL_SHARES):
        c = torch.nn.functional.normalize(algebraic.lerp(neutral, share), dim=0)
        objective = Objective(costs.basis, costs.to_weights @ c)
        replans = [replan for problem in problems if (replan := Replan.of(problem, objective))]
        if len(replans) == len(problems):
            left = Match(replans, [torch.ones_like(each.residual) for each in replans], False).rows(
                costs.to_weights[:, :0]
            )
            if float(left.norm()) < best[0]:
                best = float(left.norm()), c, replans
            if float(left.square().mean().sqrt()) < max(3 * problems[0].noise, 1e-3):
                break
    return best[1:]


def _selected(found: Match, costs: PlanCosts) -> Tensor:
    """The plainest admissible cost that plans as the matched one does, or the nearest to that."""
    c = costs.normalised(costs.member(*costs.unpacked(found.replans[0].objective.weights)))
    slopes = found.rows(costs.to_weights)[:, :-1]
    return costs.plainest(slopes - (slopes @ c)[:, None] * c, found.precision)
