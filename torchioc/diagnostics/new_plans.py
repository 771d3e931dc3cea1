"""New motions from a recovered cost."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchioc.data.arrays import as_finite
from torchioc.data.context import context_table
from torchioc.data.trajectories import Run, Trajectories
from torchioc.diagnostics.fitted_runs import FittedCost, closed_loop, within
from torchioc.errors import DataError
from torchioc.forward.control_problem import ControlProblem
from torchioc.forward.scaling import rounded_scales
from torchioc.forward.shooting import check_size
from torchioc.forward.transcription import Solutions
from torchioc.identification.completion import peak
from torchioc.identification.plans import motion_of
from torchioc.models.steps import Step
from torchioc.numerics.tolerances import LOG_RESOLUTION
from torchioc.systems.sampling import step_counts

_CLEARLY = 0.1  # of a cost of named terms: what a logged run's basin must save to displace the plan from rest
_GUESSES = 2  # logged runs from which the search for each plan also starts, beside a straight line


@torch.inference_mode(False)
@torch.no_grad()
def new_plans(fit: Any, start: Any, t: Any, end: Any = None, context: Any = None) -> Trajectories:
    """`Fit.plan`."""
    solution = fit._solution
    step = solution.g if isinstance(solution.g, Step) else None
    if fit.scenarios:
        raise DataError("Each plant has its own plans. Use fit.scenarios[i].plan.")
    if step is None and solution.f is None:
        raise DataError(
            "This fit keeps no drift f to plan with. Run its policy on your model instead: "
            "torchioc.systems.rollout(system, fit.policy, starts, t)."
        )
    starts, times = _starts(fit, start), _times(t, fit.setpoint, fit.design.period)
    ends = None if end is None else _states(end, "end", fit.setpoint)
    if ends is not None and fit.design.receding:
        raise DataError("A model-predictive controller has no fixed end. Leave out `end`.")
    if ends is not None:
        if 1 not in (len(starts), len(ends)) and len(starts) != len(ends):
            raise DataError(
                f"There are {len(starts)} starts and {len(ends)} ends. Give one end, or one each."
            )
        starts, ends = (part.expand(max(len(starts), len(ends)), -1) for part in (starts, ends))
    contexts = _contexts(fit, context, len(starts), len(times))
    x, u, solved = _solved(fit, step, starts, times, ends, contexts)
    if not solved.all():
        raise DataError(
            f"No optimal plan was found from start {int((~solved).nonzero()[0])}. "
            + "The end may be out of reach in that time. " * (ends is not None)
            + "It may be that no plan from there keeps to the limits. " * bool(fit.limits)
            + "Start nearer to the logged runs, or change t."
        )
    x, u = x + fit.setpoint, u + fit.steady_input
    return Trajectories(
        times, x, u, fit.state_names, fit.input_names, held=step is not None, context=contexts
    )


def planned_input(fit: Any, x: Tensor, context: Any, previous: Tensor) -> Tensor:
    """The policy of an endless horizon that has no closed form: the first input of each plan, (..., m)."""
    starts = (x if fit.S is None else torch.cat([x, previous], -1)).detach().reshape(x.shape[:-1].numel(), -1)
    if context is not None:
        context = as_finite(context, "context", x.device)
        context = context.flatten(0, -2) if context.ndim > 1 else context
    step = fit.design.period or float(fit.evidence.t.diff().abs().median())
    return new_plans(fit, starts, [0, step], context=context).u[::2].view(*x.shape[:-1], -1)


def _solved(
    fit: Any, step: Step | None, starts: Tensor, t: Tensor, ends: Tensor | None, contexts: Tensor | None
) -> Solutions:
    """x, u and which runs were solved. All is measured from the fit's setpoint."""
    solution, evidence, design, n = fit._solution, fit.evidence, fit.design, len(fit.setpoint)
    x, u = evidence.x - fit.setpoint, evidence.u - fit.steady_input
    scale, finite = peak(torch.cat([x, starts[:, :n]])), design.horizon == "finite" or ends is not None
    motion, end = motion_of(solution.f, solution.g, step), design.terminal if finite else "infinite"
    task = within(
        ControlProblem(motion, scale, peak(u), design.period, end, fit.discount),
        fit.limits,
        fit.setpoint,
        fit.steady_input,
    )
    if design.receding:
        if (
            contexts is not None
            and max(step_counts(t, design.period)) > 1
            and (contexts != contexts[:, :1]).any()
        ):
            raise DataError(
                f"A context that changes needs a row for each step. Space t by {design.period:g} s."
            )
        return closed_loop(fit, task, starts, t, contexts)
    runs = evidence.run == evidence.run.unique()[:, None]
    logged, first = [Run(evidence.t[rows], x[rows], u[rows]) for rows in runs], runs.int().argmax(1)
    distances = torch.cdist(starts[:, :n] / scale, x[first] / scale)
    if contexts is not None:
        task, size = replace(task, context=contexts[:, : len(t)].flatten(0, 1)), peak(evidence.context)
        distances = distances.hypot(torch.cdist(contexts[:, 0] / size, evidence.context[first] / size))
    guesses = [[logged[i] for i in rank] for rank in distances.argsort(1).T[:_GUESSES].tolist()]
    cost, margin = FittedCost(solution.cost.Q, solution.cost.R, solution.cost.S, solution.cost.terms), 0.0
    if cost.terms:  # as `Planner` would, so that both reach the same one of several minima
        task = replace(task, state_scale=rounded_scales(scale), input_scale=rounded_scales(task.input_scale))
        margin = _CLEARLY
    return cost.runs(task, starts, t, ends, guesses, 10 * LOG_RESOLUTION, margin)


def _starts(fit: Any, start: Any) -> Tensor:
    """With a rate, each ends with the previous input, which is the steady one unless it is given."""
    centre, m = torch.cat([fit.setpoint, fit.steady_input]), len(fit.steady_input) * (fit.S is not None)
    if m and as_finite(start, "start").shape[-1:] == centre.shape:
        return _states(start, "start", centre)
    return torch.nn.functional.pad(_states(start, "start", fit.setpoint), (0, m))


def _contexts(fit: Any, context: Any, runs: int, samples: int) -> Tensor | None:
    """(runs, rows, k), with a row for each sample and any look-ahead."""
    logged = fit.evidence.context
    if logged is None or (context is None and not fit._solution.cost.terms and not fit.limits.path):
        if context is not None:
            raise DataError("This fit was made without a context. Leave it out.")
        return None
    k = logged.shape[1]
    if context is None:
        raise DataError(f"This cost depends on a context. Pass it as context, with {k} values for each run.")
    context = as_finite(context, "context", logged.device)
    if context.ndim < 2 and context.numel() == k:  # one for all runs
        context = context.expand(runs, k)
    values = context_table(context, list(range(0, runs * samples + 1, samples)), logged.device)[0]
    if values.shape[1] != k:
        raise DataError(f"context has {values.shape[1]} values at a sample, but that of the log had {k}.")
    values = values.view(runs, -1, k)
    return values.expand(-1, max(samples, values.shape[1]), -1)


def _states(values: Any, name: str, setpoint: Tensor) -> Tensor:
    states = torch.atleast_2d(as_finite(values, name, setpoint.device))
    if states.ndim != 2 or states.shape[1] != len(setpoint) or not len(states):
        n = len(setpoint)
        raise DataError(
            f"{name} has shape {tuple(states.shape)}. Give all {n} states, as ({n},) or (runs, {n})."
        )
    return states - setpoint


def _times(t: Any, like: Tensor, period: float | None) -> Tensor:
    times = as_finite(t, "t", like.device)
    if times.ndim != 1 or len(times) < 2 or (times.diff() <= 0).any():
        raise DataError("t must hold two or more increasing times, from the start of the plan to its end.")
    if period is not None:
        check_size(len(like), [sum(step_counts(times, period))], period)
    return times - times[0]
