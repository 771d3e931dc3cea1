"""Closed-loop runs of a known system."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchioc.checks import (
    as_elapsed,
    as_limits,
    as_positive,
    as_starts,
    check_dynamics,
    check_output,
)
from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError, DivergenceError
from torchioc.systems.base import System, check_system
from torchioc.systems.sampling import held_flow

Policy = Callable[[Tensor], Tensor]

# Below this fraction of a run's largest state, errors are lost in the rounding of f and of the policy.
_NEGLIGIBLE = 1e-7
_STALLED_STEPS = 500


@torch.no_grad()
def rollout(
    system: System,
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
    at the samples only and its input is held until the next. `input_limits` is `(low, high)`, scalars or m
    values each; the clipped input is the one recorded. The work is done in float64 on the device of `starts`.

    Steps are adaptive and independent of `t`. `tolerance` bounds each step's error relative to the run's
    current state, so a decaying run stays accurate. `DivergenceError` names a run that passes `bound` (by
    default 10⁶ times the largest start, or 10⁶ if that is more) or that the integrator cannot follow.
    """
    check_system(system)
    if not callable(policy):
        raise DataError(
            "The policy must be a function (runs, n) -> (runs, m). For a gain, pass x ↦ −x @ K.T."
        )
    x = as_starts(starts, system.n_states)
    times = as_elapsed(t, x.device)
    tolerance = as_positive(tolerance, "tolerance")
    limit = state_bound(bound, x)
    check_dynamics(system, x)
    check_output(policy(x), "The policy", x, (len(x), system.n_inputs))
    if input_limits is not None:
        policy = _clipped(policy, *as_limits(input_limits, system.n_inputs, x.device))
    if held:
        states, inputs = _held_runs(system, policy, x, times, tolerance, limit)
    else:
        states = _ClosedLoop(system, policy, x, float(times[-1]), limit).solve(times, tolerance)
        _check_bounded(states.abs().amax(1), float(times[-1]), limit)
        inputs = torch.stack([policy(run) for run in states])
    return Trajectories(times, states, inputs, system.state_names, system.input_names)


def state_bound(bound: float | None, starts: Tensor) -> float:
    return 1e6 * max(1.0, float(starts.abs().max())) if bound is None else as_positive(bound, "bound")


def _clipped(policy: Policy, low: Tensor, high: Tensor) -> Policy:
    return lambda x: policy(x).clamp(low, high)


def _check_bounded(x: Tensor, time: float, bound: float) -> None:
    sizes = x.abs().amax(-1)
    if not sizes.max() <= bound:
        run = int(sizes.nan_to_num(torch.inf).argmax())
        cause = f"passed {bound:.3g}" if sizes[run].isfinite() else "was no longer finite"
        raise _diverged(run, time, f"its state {cause}")


def _diverged(run: int, time: float, cause: str) -> DivergenceError:
    return DivergenceError(
        f"Run {run} diverged by t = {time:.4g}: {cause}. Use a policy that stabilises the system from that "
        "start (the sign convention is u = −Kx), or start nearer the origin."
    )


def _held_runs(
    system: System, policy: Policy, x: Tensor, times: Tensor, tolerance: float, bound: float
) -> tuple[Tensor, Tensor]:
    states, inputs = [x], []
    for time, dt in zip(times[1:].tolist(), times.diff().tolist(), strict=True):
        inputs.append(policy(states[-1]))
        states.append(held_flow(system, states[-1], inputs[-1], dt, tolerance))
        _check_bounded(states[-1], time, bound)
    return torch.stack(states, 1), torch.stack(inputs, 1)


class _ClosedLoop:
    """The vector field for torchdiffeq, with an error norm for each run and a watch for divergence."""

    def __init__(self, system: System, policy: Policy, starts: Tensor, span: float, bound: float) -> None:
        self.system, self.policy, self.starts, self.span, self.bound = system, policy, starts, span, bound
        self.latest = starts
        self.size = self.peak = self.errors = starts.abs().amax(-1)
        self.far = 100 * float(self.size.max())
        self.longest_step, self.stalled = 0.0, 0

    def solve(self, times: Tensor, tolerance: float) -> Tensor:
        from torchdiffeq import odeint

        options = {"norm": self.error_norm, "first_step": 1e-6 * self.span}
        # With rtol = 0 the norm receives the plain error, and can scale it run by run.
        states = odeint(self, self.starts, times, rtol=0.0, atol=tolerance, method="dopri5", options=options)
        return states.transpose(0, 1)

    def __call__(self, time: Tensor, x: Tensor) -> Tensor:
        self.latest = x
        return self.system(x, self.policy(x))

    def error_norm(self, error: Tensor) -> Tensor:
        # The last stage of dopri5 is the end of the step, which gives a run that starts at 0 a size.
        size = torch.maximum(self.size, self.latest.abs().amax(-1)) + _NEGLIGIBLE * self.peak
        self.errors = (error.abs().amax(-1) / size.clamp_min(1e-300)).nan_to_num(1e300)
        return self.errors.max()

    def callback_accept_step(self, time: Tensor, x: Tensor, dt: Tensor) -> None:
        self.longest_step = max(self.longest_step, float(dt))

    def callback_step(self, time: Tensor, x: Tensor, dt: Tensor) -> None:
        now, step = float(time), float(dt)
        _check_bounded(x, now, self.bound)
        self.size = x.abs().amax(-1)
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
