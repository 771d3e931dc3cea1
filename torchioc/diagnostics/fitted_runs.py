"""The runs that a fit's cost asks for, whatever its design: the one route of `Fit.plan` and `verify`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchioc.data.trajectories import Run
from torchioc.diagnostics.controller import first_input
from torchioc.forward.control_problem import ControlProblem, WeightedCost
from torchioc.forward.planning import plan, plan_with
from torchioc.forward.transcription import Solutions
from torchioc.models.limits import Limits
from torchioc.models.terms import Terms
from torchioc.numerics.linalg import pack


@dataclass(frozen=True)
class FittedCost:
    """Q and R, or else named terms, with any rate penalty. Q takes states from the setpoint."""

    Q: Callable[[Tensor], Tensor]
    R: Tensor
    S: Tensor | None
    terms: Terms | None

    def runs(
        self,
        task: ControlProblem,
        starts: Tensor,
        t: Tensor,
        ends: Tensor | None,
        guesses: Sequence[Sequence[Run]],
        tolerance: float,
        margin: float = 0.0,
    ) -> Solutions:
        """As `plan_with`. With a rate, each start ends with the previous input."""
        if self.terms is None and self.S is None:
            return plan(task, self.Q, self.R, starts, t, ends, guesses, tolerance)
        features = self.terms or (lambda x: self.Q(x)[..., None])
        weights = [self.terms.vector.detach()] if self.terms else [pack(self.R), self.R.new_ones(1)]
        if self.S is None:
            return plan_with(
                task, WeightedCost(features, torch.cat(weights)), starts, t, ends, guesses, tolerance, margin
            )
        cost = WeightedCost(features, torch.cat([*weights, pack(self.S)]))
        longer = [[_with_input(run, task.period) for run in guess] for guess in guesses]
        state, v, solved = plan_with(task.with_rate(), cost, starts, t, ends, longer, tolerance, margin)
        return Solutions(*task.with_rate().split(state, v)[:2], solved)


def within(task: ControlProblem, limits: Limits, setpoint: Tensor, steady_input: Tensor) -> ControlProblem:
    """`task`, whose signals are measured from these two, with `limits` in the user's coordinates."""
    if limits.states and (extra := len(setpoint) - len(limits.states[0])):  # integrators have no limit
        sides = zip(limits.states, (-torch.inf, torch.inf), strict=True)
        limits = replace(limits, states=[pad(side, (0, extra), value=far) for side, far in sides])
    box = limits.inputs and (limits.inputs[0] - steady_input, limits.inputs[1] - steady_input)
    return replace(task, limits=box, constraints=limits or None, origin=(setpoint, steady_input))


def closed_loop(
    fit: Any, task: ControlProblem, starts: Tensor, t: Tensor, context: Tensor | None
) -> Solutions:
    """The fit's model-predictive controller on the plant of `task`, sampled at the times `t`.

    `context` (runs, rows, k) has a row for each step, and its last row is held.
    """
    n, steps = len(fit.setpoint), (t / fit.design.period).round().long()
    states, inputs = (
        [starts[:, :n]],
        [starts[:, n:] if starts.shape[1] > n else 0 * fit.steady_input.expand(len(starts), -1)],
    )
    for k in range(int(steps[-1]) + 1):
        ahead = None if context is None else context[:, min(k, context.shape[1] - 1) :]
        u = first_input(fit, states[-1] + fit.setpoint, ahead, inputs[-1] + fit.steady_input)
        inputs.append(u - fit.steady_input)
        states.append(task.motion(states[-1], inputs[-1]))
    x, u = torch.stack(states, 1)[:, steps], torch.stack(inputs[1:], 1)[:, steps]
    return Solutions(x, u, x.isfinite().all((1, 2)))


def _with_input(run: Run, period: float | None) -> Run:
    """As a guess for the problem with a rate."""
    t, x, u = run
    return Run(t, torch.cat([x, torch.cat([u[:1], u[:-1]]) if period else u], 1), u if period else 0 * u)
