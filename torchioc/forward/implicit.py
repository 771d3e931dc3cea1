"""Gradients through an optimum, by the implicit function theorem on its optimality conditions."""

from typing import Any

import torch
from torch import Tensor

from torchioc.forward.control_problem import WeightedCost
from torchioc.forward.derivatives import gradient
from torchioc.forward.kkt import RIGID, NewtonSystem
from torchioc.forward.quadratic_programme import ActiveSystem, stiffness
from torchioc.forward.shooting import Grid
from torchioc.forward.transcription import Iterate


def with_gradients(
    grid: Grid, cost: WeightedCost, path: Iterate, system: ActiveSystem, starts: Tensor
) -> Tensor:
    """`path.w`, an optimum, with gradients to `starts` and to whatever `grid` and `cost` were made from.

    The graph is that of one evaluation of the conditions, however many iterations found the optimum.
    """
    w, local = path.w.clone().requires_grad_(), system.local
    (value, defect), excess = grid.evaluate(w, cost), grid.excess(w)
    lagrangian = value.sum() + (path.costate * defect).sum() + (local.multipliers * excess).sum()
    pull = gradient(lagrangian, w, create_graph=True) + system.force(stiffness(local) * excess)
    hold = torch.nn.functional.pad(-RIGID * starts / grid.task.state_scale, (0, w.shape[1] - grid.n))
    return _NewtonStep.apply(pull.index_add(0, grid.first, hold), defect, path.w, system)


class _NewtonStep(torch.autograd.Function):
    """The optimum, with the derivative of a Newton step from there. That linear map is symmetric."""

    @staticmethod
    def forward(ctx: Any, pull: Tensor, defect: Tensor, w: Tensor, system: NewtonSystem) -> Tensor:
        ctx.system = system
        return w.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, change: Tensor) -> tuple[Tensor, Tensor, None, None]:
        by_pull, by_defect = ctx.system.solve(change)
        return by_pull, by_defect, None, None
