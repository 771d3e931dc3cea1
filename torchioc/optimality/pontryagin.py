"""Pontryagin's conditions along each run, as rows that are linear in the weights of the cost.

∇ₓℓ + Aᵀλ_k − λ_{k−1} = 0 and ∇ᵤℓ + Bᵀλ_k = 0 say that the gradient of the cost is normal to every motion
that the dynamics allow. So the rows are that gradient, projected on those motions: the least-squares residual
over the costates λ, found by the trajectory optimiser's banded solve. A start, a free end and an active limit
forbid some motions, which projects their multipliers out. Planning again checks the signs of those.
"""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchioc.forward.control_problem import WeightedCost
from torchioc.forward.derivatives import jacobians
from torchioc.forward.kkt import KKT, RIGID
from torchioc.forward.transcription import Iterate
from torchioc.identification.plans import PlanProblem
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.terms import Terms
from torchioc.numerics.linalg import positive, r_factor
from torchioc.numerics.tolerances import CRITICAL_Z, ROUNDOFF

# Of the range. An interior-point method ends short of a limit by its barrier over the multiplier, so that
# farther from one than this it leaves a force of about 1e-6 in the rows.
_AT_LIMIT = 1e-3


class CostateRows:
    """The Pontryagin rows of a completed log."""

    def __init__(self, problem: PlanProblem, unpaid_end: bool = False) -> None:
        """`unpaid_end` says that a free end had neither a cost nor a constraint."""
        self.problem, self.grid, w = problem, problem.grid, problem.w
        grid, held = self.grid, torch.zeros_like(w)
        held[grid.first, : grid.n + grid.m * (grid.task.rate and not grid.task.smooth)] = RIGID
        held[grid.last] = RIGID * (grid.task.end in ("free", "infinite") and not unpaid_end)
        excess, normals = grid.constraints(w)
        lengths = positive(normals.norm(dim=-1))
        active = excess / lengths > -max(CRITICAL_Z * problem.noise, _AT_LIMIT)
        normals = normals * (active / lengths)[..., None]
        metric = (1 + held).diag_embed() + normals.mT @ normals / ROUNDOFF
        self.kkt = KKT(metric, grid.dynamics(w)[1], grid.edges)

    def project(self, gradients: Tensor) -> Tensor:
        """What the multipliers cannot balance of `gradients` (N, p, ...), as rows. It is differentiable."""
        return _Projection.apply(gradients, self.kkt).flatten(0, 1)

    def with_inputs_before(self, cost: WeightedCost) -> Tensor:
        """The completed log, with the input before each run that makes its first input optimal for `cost`."""
        grid, w = self.grid, self.problem.w.clone()
        local, before = grid.linearise(Iterate(w, 0 * w[:, : grid.n]), cost), slice(grid.n - grid.m, grid.n)
        # The spring that holds the first input bears what the other conditions leave of its gradient.
        load = RIGID * self.kkt.solve(local.gradient)[0][grid.first, grid.n :, None]
        change = torch.linalg.pinv(local.hessian[grid.first, grid.n :, before]) @ load
        w[grid.first, before] += change[..., 0].nan_to_num().clamp(-2, 2)
        return w

    def factor(self, cost: WeightedCost) -> Tensor:
        """The R factor (P, P) of the rows, with a column for each term of `cost`, whatever its weight."""
        return r_factor([self.project(term_gradients(self.problem, cost))])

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


def term_gradients(problem: PlanProblem, cost: WeightedCost) -> Tensor:
    """Of what each weight multiplies, at the nodes of the completed log: (N, p, P)."""
    grid, w = problem.grid, problem.w
    if not isinstance(cost.features, Terms):  # a basis may have many more features than a node has variables
        return grid.linearise(Iterate(w, 0 * w[:, : grid.n]), cost).mixed
    with torch.enable_grad():
        w = w.clone().requires_grad_()
        return jacobians(grid.terms(w, cost), w)[0].mT.nan_to_num(0, 0, 0)


class _Projection(torch.autograd.Function):
    """The banded solve. It is linear and symmetric, and so its own derivative."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, kkt: KKT) -> Tensor:
        ctx.kkt = kkt
        return kkt.solve(gradient.detach())[0]

    @staticmethod
    def backward(ctx: Any, change: Tensor) -> tuple[Tensor, None]:
        return _Projection.apply(change, ctx.kkt), None


def costate_recursion(transitions: Tensor, sources: Tensor, last: Tensor) -> Tensor:
    """λ_k = transitions_k·λ_{k+1} + sources_k from the `last` λ backward, (runs, K + 1, n, columns).

    Unlike the banded solve it stays on the device, in any dtype. It needs transitions that a gain stabilises.
    """
    costates = [last]
    for transition, source in zip(transitions.unbind(1)[::-1], sources.unbind(1)[::-1], strict=True):
        costates.append(torch.baddbmm(source, transition, costates[-1]))
    return torch.stack(costates[::-1], 1)
