"""From continuous dynamics to one sampling period under a held input."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from torchioc.errors import DataError

Velocity = Callable[[Tensor, Tensor], Tensor]

# Enough for a mode thousands of times faster than the period. A state that needs more is escaping.
_ATTEMPTS = 2000


def zero_order_hold(A: Tensor, B: Tensor, period: float | Tensor) -> tuple[Tensor, Tensor]:
    """A_d and B_d of x⁺ = A_d x + B_d u, for A (..., n, n) and B (..., n, m). Differentiable."""
    n, m = B.shape[-2:]
    flow = torch.linalg.matrix_exp(period * torch.nn.functional.pad(torch.cat([A, B], -1), (0, 0, 0, m)))
    return flow[..., :n, :n], flow[..., :n, n:]


def step_counts(times: Tensor, period: float) -> list[int]:
    """The whole periods from each of `times` to the next."""
    periods = times.diff() / period
    counts = periods.round()
    # Loose enough for a long clock in float32.
    if counts.min() < 1 or (periods - counts).abs().max() > 0.01:
        raise DataError(
            f"The system steps every {period:g} s, so the times must be whole periods apart. Use "
            f"t = {period:g} * arange(steps + 1)."
        )
    return counts.long().tolist()


def held_flow(velocity: Velocity, x: Tensor, u: Tensor, period: float, tolerance: float = 1e-9) -> Tensor:
    """Where x' = velocity(x, u) takes `x` (..., n) in `period`, under the constant input `u` (..., m).

    `velocity` is called on (N, n) and (N, m). The result has derivatives of any order by autograd, and is NaN
    for a state that cannot be followed. `tolerance` bounds each step's error relative to the distance moved.
    """
    batch = torch.broadcast_shapes(x.shape[:-1], u.shape[:-1])
    x, u = (part.expand(*batch, -1).reshape(-1, part.shape[-1]) for part in (x, u))
    count = len(x)
    if count and torch.is_grad_enabled() and (x.requires_grad or u.requires_grad):
        x, u = with_neighbour(x), with_neighbour(u)
    end = _integrate(lambda states: velocity(states, u), x, period, tolerance) if count else x
    return end[:count].reshape(*batch, x.shape[-1])


def with_neighbour(rows: Tensor) -> Tensor:
    """`rows`, and one more near the first.

    At rest any step is exact, but its derivative is not. A neighbour that moves keeps adaptive steps short.
    """
    first = rows[:1].detach()
    uneven = torch.arange(1, rows.shape[1] + 1, dtype=rows.dtype, device=rows.device).sin()
    return torch.cat([rows, first + 1e-4 * (1 + first.abs()) * uneven])


def _integrate(field: Callable[[Tensor], Tensor], start: Tensor, period: float, tolerance: float) -> Tensor:
    """Adaptive steps that all rows share.

    torchdiffeq takes 1.4 to 2 times as long for a period of one step, and loses the batch if one row escapes.
    """
    rounding = 100 * torch.finfo(start.dtype).eps
    x, slope, remaining, step, attempts = start, field(start), period, period, 0
    lost = ~slope.isfinite().all(1)
    while True:
        end, error = _dormand_prince(field, x, slope, step)
        with torch.no_grad():
            size = torch.maximum(x.abs(), end.abs()).amax(1)
            allowed = tolerance * torch.minimum((end - start).abs().amax(1), size) + rounding * size
            excess = (error / (allowed + torch.finfo(x.dtype).tiny)).nan_to_num(torch.inf, torch.inf)
            excess = excess.masked_fill(lost, 0)
        worst, attempts = float(excess.max()), attempts + 1
        if worst <= 1:
            x, remaining = end, remaining - step
            if remaining <= 0:
                return x.masked_fill(lost[:, None], torch.nan)
            slope = field(x)
        # The usual controller for a method of order eight, with SciPy's safety factor and limits.
        step = min(step * min(max(0.9 * (worst + 1e-30) ** (-1 / 8), 0.2), 10), remaining)
        if attempts > _ATTEMPTS or (worst > 1 and step < rounding * period):
            lost = lost | (excess >= min(worst, 1))
            step, attempts = remaining, 0


def _dormand_prince(
    field: Callable[[Tensor], Tensor], x: Tensor, slope: Tensor, step: float
) -> tuple[Tensor, Tensor]:
    """One step of order eight, and each row's estimated error."""
    stages, weights, estimators = _tableau(x.dtype, x.device)
    slopes = [slope]
    for row in stages:
        slopes.append(field(torch.add(x, torch.stack(slopes, -1) @ row, alpha=step)))
    stacked = torch.stack(slopes, -1)
    fifth, third = (stacked.detach() @ estimators).abs().amax(1).unbind(-1)
    error = step * fifth * (fifth / torch.hypot(fifth, 0.1 * third).clamp_min(torch.finfo(x.dtype).tiny))
    return torch.add(x, stacked @ weights, alpha=step), error


@cache
@torch.inference_mode(False)
def _tableau(dtype: torch.dtype, device: torch.device) -> tuple[list[Tensor], Tensor, Tensor]:
    from scipy.integrate import DOP853

    A, B, *estimators = (
        torch.tensor(part, dtype=dtype, device=device) for part in (DOP853.A, DOP853.B, DOP853.E5, DOP853.E3)
    )
    return [A[k, :k] for k in range(1, len(B))], B, torch.stack(estimators, 1)[: len(B)]
