"""Costs from the Pontryagin rows of completed logs, and the value function from their costates."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.forward.control_problem import WeightedCost
from torchioc.forward.planning import objective_for
from torchioc.identification.plans import PlanProblem
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.terms import Terms
from torchioc.numerics.linalg import least_squares, pack, singular_directions, spread_evenly
from torchioc.numerics.tolerances import LOG_RESOLUTION, ROUNDOFF
from torchioc.optimality.hjb import non_negative
from torchioc.optimality.plan_costs import PRECISION, CostFamily, PlanCosts
from torchioc.optimality.pontryagin import CostateRows
from torchioc.optimality.replans import Replan
from torchioc.optimality.term_costs import TermCosts
from torchioc.optimality.term_parameters import fit_parameters

_TIED = 10.0  # the errors of round-off, or of a planner, differ by this much between directions
_MOST_VALUE_ROWS = 4000  # of exact costates, far more than any σ_V has terms
_HARMLESS = 0.01  # a relative residual of the rows that moves plans by about half of that
_RIDGE = 1e-3  # keeps the head of a network, whose features are nearly dependent, near its trained weights


class RowSystem(NamedTuple):
    """The rows of plants that share one cost, on the coordinates of `costs`."""

    problems: Sequence[PlanProblem]
    costs: CostFamily
    rows: Tensor
    exact: Tensor | None  # orthonormal columns: the costs that satisfy the rows of a clean log

    @classmethod
    def of(cls, problems: Sequence[PlanProblem]) -> "RowSystem":
        """The terms' own parameters are fitted to the rows first, and then held."""
        each = [CostateRows(problem) for problem in problems]
        costs = cost_family(problems, problems[0].terms and fit_parameters(each))
        terms = costs.weighted(costs.to_weights[0] + 1)
        rows = torch.cat([part.factor(terms) for part in each]) @ costs.to_weights
        return cls(problems, costs, rows, _exact_solutions(rows, costs))

    def with_rate(self) -> "RowSystem | None":
        """The same for a cost that also pays for the change of input, where the design leaves that open."""
        undecided = all(problem.may_pay_rate for problem in self.problems)
        return self.of([problem.with_rate() for problem in self.problems]) if undecided else None


def cost_family(problems: Sequence[PlanProblem], terms: Terms | None) -> CostFamily:
    """The costs of these `terms` with their parameters held, or else of the basis."""
    return TermCosts.of(problems, terms) if terms or problems[0].task.rate else PlanCosts(problems[0])


def _exact_solutions(rows: Tensor, costs: CostFamily) -> Tensor | None:
    """The log's own error shows as the least residual of a cost that pays for every input.

    Directions that fare as well are ties.
    """
    s, directions = singular_directions(rows)
    for error in s[s <= PRECISION * s[-1]].clamp(min=ROUNDOFF * s[-1]).unique():
        alike = directions[:, s <= _TIED * error]
        simplest = costs.least_norm(alike)
        if simplest.isfinite().all() and costs.least_effort(simplest) > PRECISION * simplest.norm():
            return alike
    return None


def exact_system(problems: Sequence[PlanProblem]) -> RowSystem:
    """The rows without a rate penalty, unless it takes one to satisfy them exactly."""
    system = RowSystem.of(problems)
    clean = all(problem.noise < LOG_RESOLUTION and problem.task.period for problem in problems)
    rated = system.with_rate() if clean and system.exact is None else None
    if rated is None or rated.exact is None:
        return system
    c, m = rated.costs.least_norm(rated.exact), problems[0].grid.m
    rate = c[-(m if problems[0].diagonal else m * (m + 1) // 2) :]
    return rated if rate.norm() > _TIED * LOG_RESOLUTION * c.norm() else system


@torch.no_grad()
def solve_rows(problems: Sequence[PlanProblem]) -> list[BaseCostModel]:
    """The simplest admissible cost that best satisfies the rows of all problems, as a model for each."""
    problems, costs, rows, alike = exact_system(problems)
    if alike is None:
        s, directions = singular_directions(rows)
        alike = directions[:, s <= s[0] + PRECISION * s[-1]]
    return models_of(costs.simplest(alike, rows), costs, problems)


@torch.no_grad()
def fit_plan_heads(models: Sequence[BaseCostModel], problems: Sequence[PlanProblem]) -> None:
    """One W_Q by least squares, for float64 `models` that share R and σ_Q, and each one's V if it has one."""
    W_Q, residual = _head(models[0], problems, unpaid_end=False)
    if models[0].Q.basis.learnable and all(problem.task.end == "free" for problem in problems):
        # A network has many equivalents that differ by a terminal cost. One that needs none is the simplest.
        unpaid, its_residual = _head(models[0], problems, unpaid_end=True)
        W_Q = unpaid if its_residual < max(2 * residual, _HARMLESS) else W_Q
    for model, problem in zip(models, problems, strict=True):
        model.assign(W_Q=W_Q)
        fit_value(model, problem)


def _head(model: BaseCostModel, problems: Sequence[PlanProblem], unpaid_end: bool) -> tuple[Tensor, float]:
    R, Q = pack(model.R), model.Q
    terms = WeightedCost(Q.basis, 0 * torch.cat([R, Q.weights]))
    rows = torch.cat([CostateRows(problem, unpaid_end).factor(terms) for problem in problems])
    features, targets = rows[:, len(R) :], -rows[:, : len(R)] @ R
    if Q.basis.learnable:
        ridge = _RIDGE * features.norm(dim=0).diag()
        features, targets = torch.cat([features, ridge]), torch.cat([targets, ridge @ Q.weights])
    signed = not (Q.basis.learnable and Q.basis.squared)
    W_Q = least_squares(features, targets[:, None])[:, 0] if signed else non_negative(features, targets)
    return W_Q, float((features @ W_Q - targets).norm() / targets.norm())


def models_of(c: Tensor, costs: CostFamily, problems: Sequence[PlanProblem]) -> list[BaseCostModel]:
    models = [problem.new_model() for problem in problems]
    for problem, model in zip(problems, models, strict=True):
        costs.assign(model, c)
        fit_value(model, problem)
    return models


def fit_value(model: BaseCostModel, problem: PlanProblem) -> None:
    """Set W_V on an infinite horizon, where the costate of an optimal run is ∇V."""
    if problem.task.end != "infinite":
        return
    cost = objective_for(problem.task, model.Q, model.R)
    if (replan := Replan.of(problem, cost)) is None:
        return
    grid, scale, (w, costate) = replan.grid, problem.state_scale, replan.optimum.path
    if grid.tail is None:  # V is the Riccati solution, also where no run went
        x = problem.random_states(2 * len(model.V.weights) + 50)
        slopes = 2 * x @ torch.tensordot(cost.weights, replan.cost.forms, 1) * scale
    else:
        nodes = spread_evenly(grid.samples[grid.t[grid.samples] > 0], _MOST_VALUE_ROWS)
        x, slopes = w[nodes, : grid.n] * scale, costate[nodes - 1] / grid.worth[nodes, None]
    rows = (model.V.basis.jacobian(x) * scale).mT.flatten(0, 1)
    model.assign(W_V=least_squares(rows, slopes.reshape(-1, 1), PRECISION)[:, 0] / cost.weights[-1])
