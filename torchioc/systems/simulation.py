"""Closed-loop runs of a known system."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchioc.data.checks import (
    as_elapsed,
    as_limits,
    as_positive,
    as_starts,
    check_dynamics,
    check_output,
)
from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError, DivergenceError
from torchioc.systems.base import DiscreteSystem, Dynamics, check_system, converted
from torchioc.systems.sampling import held_flow, step_counts, with_neighbour

Policy = Callable[[Tensor], Tensor]

# Below this fraction of a run's largest state, errors are lost in the rounding of f and of the policy.
_NEGLIGIBLE = 1e-7
# A kink in the policy costs some tens of short steps in a row. Far more means that they will not end.
_STALLED_STEPS = 500


@torch.no_grad()
def rollout(
    system: Dynamics,
    policy: Policy,
    starts: Any,
    t: Any,
    *,
    held: bool = False,
    input_limits: tuple[Any, Any] | None = None,
    tolerance: float = 1e-11,
    bound: float | None = None,
) -> Trajectories:
    """x' = f(x) + g(x)·policy(x) from each start, sampled at the times `t` (T,).

    `starts` is (runs, n) or (n,), and `policy` maps (runs, n) to (runs, m). With `held`, the policy is read
    at the samples only and its input is held until the next. A `DiscreteSystem` takes x⁺ = step(x, u), and
    its times are whole periods apart. `input_limits` is `(low, high)`, scalars or m values each; the clipped
    input is the one recorded. The work is done in float64, on the device of `starts`, or else of the
    system or of the policy.

    Steps are adaptive and independent of `t`. `tolerance` bounds each step's error relative to the run's
    current state, so a decaying run stays accurate. `DivergenceError` names a run that passes `bound` (by
    default 10⁶ times the largest start, or 10⁶ if that is more) or that the integrator cannot follow.
    """
    check_loop(system, policy)
    x = as_starts(starts, system.n_states)
    x = x.to(system.R.device) if x.device.type == "cpu" else x
    x = x.to(_device_for(converted(policy, x), x))
    times = as_elapsed(t, x.device)
    limits = None if input_limits is None else as_limits(input_limits, system.n_inputs, x.device)
    states, inputs = simulate(system, policy, x, times, tolerance, held=held, limits=limits, bound=bound)
    if isinstance(system, DiscreteSystem):
        held = held or max(step_counts(times, system.period)) == 1
    if held:
        inputs = inputs[:, :-1]
    return Trajectories(times, states, inputs, system.state_names, system.input_names)


def _device_for(policy: Policy, x: Tensor) -> torch.device:
    """A function that closes over tensors cannot be moved, and shows their device only by failing."""
    try:
        policy(x)
    except RuntimeError as error:
        if x.device.type == "cpu" and (named := re.search(r"same device.*?\b([a-z]+:\d+)", str(error))):
            return torch.device(named[1])
        raise
    return x.device


def check_loop(system: Any, policy: Any) -> None:
    check_system(system, discrete=True)
    if not callable(policy):
        raise DataError(
            "The policy must be a function (runs, n) -> (runs, m). For a gain, pass x ↦ −x @ K.T."
        )


def simulate(
    system: Dynamics,
    policy: Policy,
    starts: Tensor,
    times: Tensor,
    tolerance: float,
    *,
    held: bool = False,
    limits: tuple[Tensor, Tensor] | None = None,
    bound: float | None = None,
) -> tuple[Tensor, Tensor]:
    """x (runs, T, n) and u (runs, T, m) with gradients, in the dtype and on the device of `starts`."""
    system, policy = converted(system, starts), converted(policy, starts)
    # An error estimate cannot be trusted below a few roundings.
    tolerance = max(as_positive(tolerance, "tolerance"), 4 * torch.finfo(starts.dtype).eps)
    bound = state_bound(bound, starts.detach())
    check_output(policy(starts), "The policy", starts, (len(starts), system.n_inputs))

    def limited(x: Tensor) -> Tensor:
        u = policy(x).to(x)
        return u if limits is None else u.clamp(*limits)

    if isinstance(system, DiscreteSystem):

        def periods(x: Tensor, u: Tensor, count: int) -> Tensor:
            for k in range(count):
                x = system.step(x, limited(x) if k and not held else u).to(x)
            return x

        return _stepped(periods, step_counts(times, system.period), limited, starts, times, bound)
    check_dynamics(system, starts)
    if held:
        spans = times.diff().tolist()
        return _stepped(partial(held_flow, system, tolerance=tolerance), spans, limited, starts, times, bound)
    states = _integrated(lambda x: system(x, limited(x)).to(x), starts, times, tolerance, bound)
    return states, torch.stack([limited(run) for run in states])


def state_bound(bound: float | None, starts: Tensor) -> float:
    """Where a run counts as lost: by default far past the transient of any stable loop."""
    return 1e6 * max(1.0, float(starts.abs().max())) if bound is None else as_positive(bound, "bound")


def _check_bounded(x: Tensor, time: float, bound: float) -> None:
    sizes = x.detach().abs().amax(-1)
    if not sizes.max() <= bound:
        run = int(sizes.nan_to_num(torch.inf).argmax())
        cause = f"passed {bound:.3g}" if sizes[run].isfinite() else "was no longer finite"
        raise _diverged(run, time, f"its state {cause}")


def _diverged(run: int, time: float, cause: str) -> DivergenceError:
    return DivergenceError(
        f"Run {run} diverged by t = {time:.4g}: {cause}. Use a policy that stabilises the system from that "
        "start (the sign convention is u = −Kx), or start nearer the origin."
    )


def _stepped(
    advance: Callable[..., Tensor],
    spans: list[Any],
    policy: Policy,
    starts: Tensor,
    times: Tensor,
    bound: float,
) -> tuple[Tensor, Tensor]:
    states, inputs = [starts], [policy(starts)]
    for time, span in zip(times[1:].tolist(), spans, strict=True):
        states.append(advance(states[-1], inputs[-1], span))
        _check_bounded(states[-1], time, bound)
        inputs.append(policy(states[-1]))
    return torch.stack(states, 1), torch.stack(inputs, 1)


def _integrated(field: Policy, starts: Tensor, times: Tensor, tolerance: float, bound: float) -> Tensor:
    from torchdiffeq import odeint

    count, span = len(starts), float(times[-1])
    slope = field(starts)
    if slope.requires_grad and (slope == 0).all(0).any():
        starts = with_neighbour(starts)
    watched = _WatchedField(field, starts.detach(), span, bound)
    # Steps grow tenfold each time, so a first one that is far too short costs little.
    options = {"norm": watched.error_norm, "first_step": 1e-6 * span}
    # With rtol = 0 the norm receives the unscaled error, and can scale it run by run.
    states = odeint(watched, starts, times, rtol=0.0, atol=tolerance, method="dopri5", options=options)
    states = states.transpose(0, 1)[:count]
    _check_bounded(states.abs().amax(1), span, bound)
    return states


class _WatchedField:
    """The vector field for torchdiffeq, with an error norm for each run and a watch for divergence."""

    def __init__(self, field: Policy, starts: Tensor, span: float, bound: float) -> None:
        self.field, self.span, self.bound = field, span, bound
        self.latest = starts
        self.size = self.peak = self.errors = starts.abs().amax(-1)
        self.far = 100 * float(self.size.max())
        self.longest_step, self.stalled = 0.0, 0

    def __call__(self, time: Tensor, x: Tensor) -> Tensor:
        self.latest = x.detach()
        return self.field(x)

    def error_norm(self, error: Tensor) -> Tensor:
        # The last stage of dopri5 is the end of the step, which gives a run that starts at 0 a size.
        size = torch.maximum(self.size, self.latest.abs().amax(-1)) + _NEGLIGIBLE * self.peak
        limits = torch.finfo(size.dtype)
        self.errors = (error.detach().abs().amax(-1) / size.clamp_min(limits.tiny)).nan_to_num(limits.max)
        return self.errors.max()

    def callback_accept_step(self, time: Tensor, x: Tensor, dt: Tensor) -> None:
        self.longest_step = max(self.longest_step, float(dt))

    def callback_step(self, time: Tensor, x: Tensor, dt: Tensor) -> None:
        now, step = float(time), float(dt)
        _check_bounded(x, now, self.bound)
        self.size = x.detach().abs().amax(-1)
        self.peak = torch.maximum(self.peak, self.size)
        # A nonlinear runaway often speeds up as it grows, and would take hours to reach the bound.
        racing = float(self.size.max()) > self.far > 0 and step < 0.03 * self.longest_step
        self.stalled = self.stalled + 1 if racing or step < 1e-7 * self.span else 0
        if self.stalled > _STALLED_STEPS or step < 1e-15 * self.span:
            run = int((self.size if racing else self.errors).argmax())
            cause = (
                f"with a state of size {float(self.size[run]):.3g} the step fell to {step:.1e}, so the run "
                "is escaping, or the closed loop is discontinuous or undefined there"
            )
            raise _diverged(run, now, cause)
