"""The model-predictive controller that a fit describes."""

from typing import Any

import torch
from torch import Tensor

from torchioc.errors import DataError
from torchioc.forward.control_problem import ControlProblem, WeightedCost
from torchioc.forward.receding import RecedingHorizon
from torchioc.forward.scaling import normalised
from torchioc.models.steps import LinearStep
from torchioc.numerics.linalg import pack
from torchioc.problem import peaks


@torch.inference_mode(False)
def first_input(fit: Any, x: Tensor, context: Tensor | None, previous: Tensor) -> Tensor:
    """The input (..., m) at x (..., n), in the user's coordinates. Gradients reach x and `previous`.

    `context` is the present one (..., k), or that of each step ahead (..., steps, k), whose last row is held.
    Where no plan keeps to the limits on the state, the one that breaks them least is taken.
    """
    solution, design, steady = fit._solution, fit.design, fit.steady_input
    cost, limits = solution.cost, fit.limits
    task = ControlProblem(
        motion=solution.g.advance,
        state_scale=solution.state_scale,
        input_scale=peaks(fit.evidence.u, steady),
        period=design.period,
        discount=fit.discount,
        limits=limits.inputs and (limits.inputs[0] - steady, limits.inputs[1] - steady),
        linear=isinstance(solution.g, LinearStep),
        constraints=limits or None,
        origin=(fit.setpoint, steady),
    )
    starts, weights = x - fit.setpoint, [cost.terms.vector] if cost.terms else [pack(cost.R), cost.Q.weights]
    if cost.S is not None:
        task, starts = task.with_rate(), torch.cat([starts, previous - steady], -1)
        weights.append(pack(cost.S))
    if design.terminal == "free":
        weights.append(pack(solution.V.basis.matrix(solution.V.weights)))
    starts, features = starts.reshape(-1, len(task.state_scale)), cost.terms or cost.Q.basis
    if not starts.isfinite().all():
        raise DataError("x or previous holds NaN or infinity. A plan needs a finite start.")
    with torch.no_grad():
        ahead = _ahead(context, fit.evidence.context, x.shape[:-1], design.horizon, design.preview)
        horizon = RecedingHorizon(task, features, design.horizon, design.terminal, len(starts), ahead)
        guess = horizon.grid.resting(starts)
        scaled = normalised(horizon.grid, WeightedCost(features, torch.cat(weights)), guess).weights
        optimum = horizon.solve(scaled, guess)
    if not optimum.solved.all():
        raise DataError(
            f"No optimal plan was found from state {int((~optimum.solved).int().argmax())}. Stay nearer to "
            "the logged runs."
        )
    u = horizon.inputs(optimum)
    if starts.requires_grad:
        moves = (starts - starts.detach()) / task.state_scale
        u = u + (horizon.slopes(optimum, scaled[:, None])[1] @ moves[..., None])[..., 0]
    return (u * task.input_scale + steady).view(*x.shape[:-1], len(steady))


def _ahead(
    context: Tensor | None, logged: Tensor | None, batch: torch.Size, steps: int, preview: bool
) -> Tensor | None:
    """What each stage sees, (count, steps + 1, k)."""
    if logged is None:
        return None
    k = logged.shape[1]
    if context is None:
        raise DataError(f"This controller follows a context. Pass it as context, with {k} values.")
    given = context.shape
    context = context[..., None] if k == 1 and given[-1:] != (1,) else context
    # One row for each state, or one for all, is the present context. Any other rows are the steps ahead.
    context = context[..., None, :] if context.shape[:-1] in ((), batch) else context
    if context.shape[-1] != k or context.shape[:-2] not in ((), batch) or not context.isfinite().all():
        raise DataError(
            f"context has shape {tuple(given)}. Give finite values: the present ones as (..., {k}), or "
            f"those of the steps ahead as (..., {steps + 1}, {k}), with the leading axes of x."
        )
    rows = (torch.arange(steps + 1, device=context.device) * preview).clamp(max=context.shape[-2] - 1)
    return context[..., rows, :].expand(*batch, -1, -1).reshape(-1, steps + 1, k)
