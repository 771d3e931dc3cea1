"""Pontryagin's conditions along each run, as rows that are linear in the weights of the cost.

∇ₓℓ + Aᵀλ_k − λ_{k−1} = 0 and ∇ᵤℓ + Bᵀλ_k = 0 say that the gradient of the cost is normal to every motion
that the dynamics allow. So the rows are that gradient, projected on those motions: the least-squares residual
over the costates λ, found by the trajectory optimiser's banded solve. A start, a free end and an input at its
limit cannot move, and give no row.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchioc.forward.derivatives import jacobians
from torchioc.forward.kkt import KKT, RIGID
from torchioc.forward.planning import objective_for
from torchioc.forward.transcription import Iterate, WeightedCost
from torchioc.identification.plans import PlanProblem
from torchioc.models.cost_model import BaseCostModel
from torchioc.numerics.linalg import least_squares, pack, r_factor, singular_directions, spread_evenly
from torchioc.numerics.tolerances import CRITICAL_Z, ROUNDOFF
from torchioc.optimality.hjb import non_negative
from torchioc.optimality.plan_costs import PRECISION, PlanCosts
from torchioc.optimality.replans import Replan

_TIED = 10.0  # the errors of round-off, or of a planner, differ by this much between directions
_MOST_VALUE_ROWS = 4000  # of exact costates, far more than any σ_V has terms
_HARMLESS = 0.01  # a relative residual of the rows that moves plans by about half of that
_RIDGE = 1e-3  # keeps the head of a network, whose features are nearly dependent, near its trained weights


class CostateRows:
    """The Pontryagin rows of a completed log."""

    def __init__(self, problem: PlanProblem, unpaid_end: bool = False) -> None:
        """`unpaid_end` says that a free end had neither a cost nor a constraint."""
        self.problem, self.grid, w = problem, problem.grid, problem.w
        low, high = self.grid.bounds()
        pinned = torch.minimum(w - low, high - w) < max(CRITICAL_Z * problem.noise, PRECISION)
        pinned[self.grid.first, : self.grid.n] = True
        if problem.task.end != "running" and not unpaid_end:
            pinned[self.grid.last] = True
        self.kkt = KKT((1 + RIGID * pinned.to(w)).diag_embed(), self.grid.dynamics(w)[1], self.grid.edges)

    def factor(self, cost: WeightedCost) -> Tensor:
        """The R factor (P, P) of the rows, with a column for each term of `cost`, whatever its weight."""
        w = self.problem.w
        gradients = self.grid.linearise(Iterate(w, 0 * w[:, : self.grid.n]), cost).mixed
        return r_factor([self.kkt.solve(gradients)[0].flatten(0, 1)])

    def residual(self, model: BaseCostModel) -> Tensor:
        """(N, p), differentiable in the model's Q and R."""
        return self._shares(model).sum(-1)

    def loss(self, model: BaseCostModel) -> Tensor:
        """The squared residual relative to that of Q = 0."""
        shares = self._shares(model)
        return shares.sum(-1).square().sum() / shares[..., 1].square().sum()

    def _shares(self, model: BaseCostModel) -> Tensor:
        """Of Q and of R in the residual, (N, p, 2)."""
        x, u, by_state, by_input = self._stages
        gradients = [
            model.Q.gradient(x).flatten(1)[:, None] @ by_state,
            (2 * u @ model.R).flatten(1)[:, None] @ by_input,
        ]
        return _Projection.apply(torch.cat(gradients, 1).mT, self.kkt)

    @cached_property
    @torch.enable_grad()
    def _stages(self) -> list[Tensor]:
        """The states and inputs at which the cost is paid, and their Jacobians, times what is paid."""
        grid, w = self.grid, self.problem.w.clone().requires_grad_()
        _, x, u = grid.stages(w)
        paid = x * grid.state_weights[..., None], u * grid.input_weights[..., None]
        return [x.detach(), u.detach(), *(jacobians(part.flatten(1), w)[0] for part in paid)]


class _Projection(torch.autograd.Function):
    """The banded solve. It is linear and symmetric, and so its own derivative."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, kkt: KKT) -> Tensor:
        ctx.kkt = kkt
        return kkt.solve(gradient.detach())[0]

    @staticmethod
    def backward(ctx: Any, change: Tensor) -> tuple[Tensor, None]:
        return _Projection.apply(change, ctx.kkt), None


def stacked_rows(problems: Sequence[PlanProblem], costs: PlanCosts) -> Tensor:
    """Rows on the coordinates of `costs`, for plants that share one cost."""
    terms = costs.weighted(costs.to_weights[0])
    return torch.cat([CostateRows(problem).factor(terms) for problem in problems]) @ costs.to_weights


def exact_solutions(rows: Tensor, costs: PlanCosts) -> Tensor | None:
    """Orthonormal columns that span the costs which satisfy the rows of a clean log, if there are such.

    The log's own error shows as the least residual with R ≻ 0. Directions that fare as well are ties.
    """
    s, directions = singular_directions(rows)
    for error in s[s <= PRECISION * s[-1]].clamp(min=ROUNDOFF * s[-1]).unique():
        alike = directions[:, s <= _TIED * error]
        family = costs.family(alike)
        simplest = family.cost_vectors(family.simplest_at_fixed_trace())
        if simplest.isfinite().all() and costs.weakest_input(simplest) > PRECISION * simplest.norm():
            return alike
    return None


@torch.no_grad()
def solve_rows(problems: Sequence[PlanProblem]) -> list[BaseCostModel]:
    """The simplest admissible cost that best satisfies the rows of all problems, as a model for each."""
    costs = PlanCosts(problems[0])
    rows = stacked_rows(problems, costs)
    alike = exact_solutions(rows, costs)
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


def models_of(c: Tensor, costs: PlanCosts, problems: Sequence[PlanProblem]) -> list[BaseCostModel]:
    R, W_Q = costs.unpacked(costs.to_weights @ c)
    models = [problem.new_model() for problem in problems]
    for problem, model in zip(problems, models, strict=True):
        model.assign(R=R, W_Q=W_Q)
        fit_value(model, problem)
    return models


def fit_value(model: BaseCostModel, problem: PlanProblem) -> None:
    """Set W_V on an infinite horizon, where the costate of an optimal run is ∇V."""
    cost = objective_for(problem.task, model.Q, model.R)
    replan = Replan.of(problem, cost) if problem.task.end == "infinite" else None
    if replan is None:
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


def costate_recursion(transitions: Tensor, sources: Tensor, last: Tensor) -> Tensor:
    """λ_k = transitions_k·λ_{k+1} + sources_k from the `last` λ backward, (runs, K + 1, n, columns).

    Unlike the banded solve it stays on the device, in any dtype. It needs transitions that a gain stabilises.
    """
    costates = [last]
    for transition, source in zip(transitions.unbind(1)[::-1], sources.unbind(1)[::-1], strict=True):
        costates.append(torch.baddbmm(source, transition, costates[-1]))
    return torch.stack(costates[::-1], 1)
