"""New motions from a recovered cost."""

from typing import Any

import torch
from torch import Tensor

from torchioc.data.arrays import as_finite
from torchioc.data.trajectories import Run, Trajectories
from torchioc.errors import DataError
from torchioc.forward.planning import plan
from torchioc.forward.transcription import ControlProblem, Solutions
from torchioc.identification.completion import peak
from torchioc.identification.plans import motion_of
from torchioc.models.steps import Step
from torchioc.systems.sampling import step_counts

_GUESSES = 2  # logged runs from which the search for each plan also starts, beside a straight line


@torch.inference_mode(False)
@torch.no_grad()
def new_plans(fit: Any, start: Any, t: Any, end: Any = None) -> Trajectories:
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
    starts, times = _states(start, "start", fit.setpoint), _times(t, fit.setpoint, fit.design.period)
    ends = None if end is None else _states(end, "end", fit.setpoint)
    if ends is not None:
        if 1 not in (len(starts), len(ends)) and len(starts) != len(ends):
            raise DataError(
                f"There are {len(starts)} starts and {len(ends)} ends. Give one end, or one each."
            )
        starts, ends = torch.broadcast_tensors(starts, ends)
    x, u, solved = _solved(fit, step, starts, times, ends)
    if not solved.all():
        raise DataError(
            f"No optimal plan was found from start {int((~solved).nonzero()[0])}. "
            + "The end may be out of reach in that time. " * (ends is not None)
            + "Start nearer to the logged runs, or change t."
        )
    names = fit.state_names, fit.input_names
    return Trajectories(times, x + fit.setpoint, u + fit.steady_input, *names, held=step is not None)


def _solved(fit: Any, step: Step | None, starts: Tensor, t: Tensor, ends: Tensor | None) -> Solutions:
    """x, u and which runs were solved. All is measured from the fit's setpoint."""
    solution = fit._solution
    motion, period = motion_of(solution.f, solution.g, step), fit.design.period
    limits = tuple(solution.limits - fit.steady_input) if solution.limits.isfinite().any() else None
    evidence = fit.evidence
    x, u = evidence.x - fit.setpoint, evidence.u - fit.steady_input
    logged = [
        Run(evidence.t[rows], x[rows], u[rows]) for rows in evidence.run == evidence.run.unique()[:, None]
    ]
    scale = peak(torch.cat([x, starts]))
    finite = fit.design.horizon == "finite" or ends is not None
    task = ControlProblem(
        motion, scale, peak(u), period, fit.design.terminal if finite else "infinite", fit.discount, limits
    )
    nearest = torch.cdist(starts / scale, torch.stack([run.x[0] for run in logged]) / scale).argsort(1)
    guesses = [[logged[i] for i in rank] for rank in nearest.T[:_GUESSES].tolist()]
    return plan(task, solution.cost.Q, fit.R, starts, t, ends, guesses)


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
        step_counts(times, period)
    return times - times[0]
