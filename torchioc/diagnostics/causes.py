"""Searches of a feedback log for the cause of a failed check. Each gives the argument that cures it."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchioc.design import AUTO, Design
from torchioc.diagnostics.logging_faults import find_logging_fault
from torchioc.diagnostics.recording import (
    MOSTLY,
    broken_channel,
    inputs_that_did_not_act,
    residual,
    worst_channel,
)
from torchioc.diagnostics.undeclared import receding_advice, undeclared
from torchioc.diagnostics.verdict import Cause, Finding
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.policy.identify import identify_policy
from torchioc.identification.repairs import in_logged_runs
from torchioc.numerics.linalg import least_squares, ratio, spread_evenly
from torchioc.numerics.tolerances import SOLVER_TOLERANCE

_SAMPLED = 4000  # rows: over twenty for each term of the largest cubic
_AT_REST = 0.02  # of a signal's range
_EPOCH = 10**8  # seconds; `time_range` counts later stamps from the start of each run
_MOST_CURVED_STATES = 8  # a cubic then has 165 terms


def causes(problem: FeedbackProblem, too_fast: bool) -> list[Cause]:
    """Each search with the checks that it can explain. `too_fast` says that the log misses a mode."""
    policy, log = ("policy",), problem.logged
    of_the_recording = (
        (partial(find_logging_fault, too_fast=too_fast), None),
        (_idle_channel, ("excitation",)),
        (broken_channel, None),
        (inputs_that_did_not_act, ("hjb", "uncertainty", "admissibility")),
    )
    of_the_expert = (
        (_contradicted_design, None),
        (_random_input, policy),
        (_finite_horizon, policy),
        (_nonlinear_policy, ("policy", "uncertainty")),
        (_part_of_the_log, policy),
        (_hidden_state, policy),
        (_other_setpoint, None),
        (_one_state, ("hjb",)),
    )
    first, last = (
        [Cause(partial(search, problem), explains) for search, explains in table]
        for table in (of_the_recording, of_the_expert)
    )
    return [*first, *undeclared(problem, log), *last]


def several_policies(problem: FeedbackProblem) -> list[Finding]:
    if not problem.feedback.rivals:
        return []
    parts = sorted([problem.feedback.used, *problem.feedback.rivals])
    ranges = "; or ".join(_time_range(problem, segments) for segments in parts)
    reason = (
        f"{len(parts)} different gains hold in different parts of the log, and no one cost explains them."
    )
    return [Finding(reason, f"Fit each by itself, by reading the log with {ranges}.")]


def motion_advice(problem: FeedbackProblem) -> str:
    """For an HJB residual whose cause the log does not show."""
    richer = 'choose a richer value_basis and cost_basis, such as Polynomial(degree=4) or "mlp"'
    if problem.value_basis.learnable and problem.cost_basis.learnable:
        richer = "add runs, or widen the MLPs"
    if problem.f is not None:
        return f"Check f and g, or {richer}."
    return (
        "With friction, filters or disturbances in the log, supply f, the drift that the controller was "
        f"designed for. If the motion is clean, {richer}."
    )


def _idle_channel(problem: FeedbackProblem) -> str:
    """A channel that holds only noise may belong to a state that never moves, so the status stands."""
    return " ".join(broken[1:]) if (broken := broken_channel(problem)) else ""


def _time_range(problem: FeedbackProblem, segments: Sequence[tuple[int, float, float]]) -> str:
    """The argument that reads the longest of `segments`."""
    log, longest = problem.logged.mended_from or problem.logged, max(segments, key=lambda s: s[2] - s[1])
    ((run, start, stop),) = in_logged_runs([longest], problem.logged, log)
    origin = float(log.origins[run]) if abs(log.origins[run]) < _EPOCH else 0.0
    digits = max(math.ceil(-math.log10(float(log.t[1]) / 2)), 0)  # that tell samples apart
    bounds = ", ".join(f"{origin + time:.{digits}f}" for time in (start, stop))
    return f"time_range=[{bounds}]" + f" (of run {run})" * (len(log) > 1)


def _samples(problem: FeedbackProblem) -> tuple[Tensor, Tensor, Tensor]:
    """Rows that have a successor in their run, their states with a column of ones, and their inputs.

    States and inputs are normalised.
    """
    rows, demos = spread_evenly(problem.rows, _SAMPLED), problem.demos
    rows = rows[~torch.isin(rows + 1, rows.new_tensor(demos.edges))]
    x = torch.nn.functional.pad(demos.x[rows] / problem.state_scale, (0, 1), value=1)
    return rows, x, demos.u[rows] / problem.input_scale


def _solve(features: Tensor, targets: Tensor) -> Tensor:
    return least_squares(features, targets, SOLVER_TOLERANCE)


def _explains(richer: Tensor, x: Tensor, u: Tensor) -> bool:
    """Whether the `richer` regressors explain most of what an affine policy leaves."""
    return len(u) > 4 * richer.shape[1] and ratio(residual(richer, u), residual(x, u)) < MOSTLY


def _contradicted_design(problem: FeedbackProblem) -> str:
    """What the log shows, where the design says otherwise."""
    declared, setpoint = problem.declared, problem.setpoint[: problem.logged.n_states]
    if all(getattr(declared, name) == AUTO for name in ("delay", "offset", "integral", "stretches")):
        return ""
    free = Design(period=declared.period)
    found = identify_policy(problem.logged, free, problem.limits, setpoint if setpoint.any() else None)
    delay, integral = found.design.delay, found.design.integral
    if declared.delay not in (AUTO, delay):
        return f"The log shows a delay of {delay} samples. Pass design.delay={delay}."
    integrated = [getattr(C, "shape", None) for C in (found.integrated, problem.feedback.integrated)]
    if declared.integral != AUTO and integrated[0] != integrated[1]:
        shown = " and ".join(problem.state_names[i] for i in integral or ()) or "no state"
        return f"The controller integrates {shown}. Pass design.integral={integral}."
    gap = (found.steady(None) - problem.steady_input).abs() / problem.input_scale
    if declared.offset != AUTO and gap.max() > _AT_REST / 2:
        offset = [float(f"{value:.7g}") for value in found.steady(None).tolist()]
        return f"The inputs have an offset. Pass design.offset={offset}."
    if declared.stretches != AUTO and len(found.record.t) < len(problem.logged.t):
        longest = _time_range(problem, found.used)
        return f'The policy holds only in part. Pass design.stretches="auto", or read the log with {longest}.'
    return ""


def _other_setpoint(problem: FeedbackProblem) -> str:
    """An offset that is no trim: the loop comes to rest somewhere else."""
    found, demos, scale = problem.feedback, problem.demos, problem.state_scale
    if found.steady_input is None or found.integrated is not None or problem.f is not None:
        return ""
    rows, x, _ = _samples(problem)
    loop = _solve(
        x, (demos.x[rows + 1] - demos.x[rows]) / scale / (demos.t[rows + 1] - demos.t[rows])[:, None]
    )
    rest = -_solve(loop[:-1].T, loop[-1:].T)[:, 0]
    if not _AT_REST < rest.abs().max() < 2:
        return ""
    state = rest * (rest.abs() > _AT_REST / 10) * scale + problem.setpoint
    shown = [float(f"{value:.5g}") if abs(value) > SOLVER_TOLERANCE else 0 for value in state.tolist()]
    return (
        f"The loop does not come to rest at the setpoint. Pass setpoint={shown}, or subtract the reference."
    )


def _random_input(problem: FeedbackProblem) -> str:
    """The residual of a linear policy changes from one sample to the next, as no policy or plan would."""
    demos, (rows, x, u) = problem.demos, _samples(problem)
    moved = (demos.x[rows + 1] - demos.x[rows]) / problem.state_scale
    jitter = (demos.u[rows + 1] - demos.u[rows]) / problem.input_scale - moved @ _solve(x, u)[:-1]
    if jitter.abs().mean() < residual(x, u).abs().mean() / 2:
        return ""
    return (
        "Much of the input is random, as with a person's hand, or answers a noisy signal that the log lacks. "
        "K and its interval describe the average response. Add runs, or log the signals that were fed back. "
        'For a person, leave the inputs out and pass design.observer="private".'
    )


def _finite_horizon(problem: FeedbackProblem) -> str:
    """With no terminal cost a plan ends with no input, and with a fixed target at no distance."""
    demos, (rows, x, u) = problem.demos, _samples(problem)
    last = rows.new_tensor(demos.edges[1:]) - 1
    finals = demos.x[last] / problem.state_scale, problem.feedback.record.u[last] / problem.input_scale
    small, large = sorted(float(values.abs().amax(1).cpu().median()) for values in finals)
    ends = small < _AT_REST / 2 and large > max(_AT_REST, 10 * small)
    to_go = demos.t[last[torch.searchsorted(last, rows)]] - demos.t[rows]
    clock = torch.linalg.vander(2 * to_go / to_go.max() - 1, N=6)
    # With no more runs than states, a gain that varies in time fits any log.
    scheduled = (x[:, :-1, None] * clock[:, None]).flatten(1)
    if not (ends or (len(demos) > 2 * x.shape[1] and _explains(scheduled, x, u))):
        return ""
    return (
        "The gain changes as the end of each run comes near, as in a plan with an end. Pass "
        f'design.horizon="finite"{", and the drift as f" * (problem.f is None)}.'
    )


def _nonlinear_policy(problem: FeedbackProblem) -> str:
    _, x, u = _samples(problem)
    if x.shape[1] > _MOST_CURVED_STATES + 1:
        return ""
    cubic = torch.combinations(torch.arange(x.shape[1], device=x.device), 3, with_replacement=True)
    if not _explains(x[:, cubic].prod(-1), x, u):
        return ""
    if problem.value_basis.learnable:
        return "The policy is a smooth function that the network missed. Add runs or widen the MLP."
    richer = 'value_basis="mlp" and cost_basis="mlp", or higher degrees'
    if problem.limits is not None and problem.windows.record.held:
        receding = receding_advice(problem, problem.logged)
        return (
            f"The policy is nonlinear. If it plans around its limits, pass {receding}. If not, pass {richer}."
        )
    return f"The policy is nonlinear. Pass {richer}."


def _part_of_the_log(problem: FeedbackProblem) -> str:
    """A single run that a linear policy explains far better without its start or its end."""
    rows, x, u = _samples(problem)
    if len(problem.demos) > 1 or len(rows) < 20 * x.shape[1]:
        return ""

    def share(part: slice) -> float:
        return ratio(residual(x[part], u[part]), u[part] - u[part].mean(0))

    tenth, whole, (run, begin, _) = len(rows) // 10, share(slice(None)), problem.feedback.used[0]
    for head, tail in ((head, cut - head) for cut in range(1, 6) for head in range(cut + 1)):
        if share(part := slice(head * tenth, len(rows) - tail * tenth)) < whole * MOSTLY**2:
            start, stop = (begin + problem.demos.t[rows[part][[0, -1]]]).tolist()
            where = _time_range(problem, [(run, start, stop)])
            return f"A linear policy holds on part of the log. Read it with {where}."
    return ""


def _hidden_state(problem: FeedbackProblem) -> str:
    _, x, u = _samples(problem)
    worst, alone = worst_channel(residual(x, u), u - u.mean(0))
    return (
        f"{problem.input_names[worst]}{' alone' * alone} depends on more than the states. Add any rate or "
        "filtered signal that the controller feeds back. Subtract any reference or feedforward, or give the "
        "reference as the log's context, with cost=Terms(...). If the controller is model-predictive, pass "
        f"{receding_advice(problem, problem.logged)}. If each run is a plan with an end, pass "
        'design.horizon="finite". If it acts on an estimate of the state, pass design.observer="logged". If '
        'the policy is far from linear, pass value_basis="mlp".'
    )


def _one_state(problem: FeedbackProblem) -> str:
    """Names the state whose motion no linear drift explains, where the others have one."""
    record, rows = problem.windows.record, _samples(problem)[0]
    rows = rows[~torch.isin(rows + 1, rows.new_tensor(record.edges))]
    middle = (record.x[rows] + record.x[rows + 1]) / 2
    acted = record.u[rows] if record.held else (record.u[rows] + record.u[rows + 1]) / 2
    rates = (record.x[rows + 1] - record.x[rows]) / (record.t[rows + 1] - record.t[rows])[:, None]
    worst, alone = worst_channel(residual(middle, rates - problem.g.apply_to(middle, acted)), rates)
    blame = (
        f"The motion of {problem.state_names[worst]} is what no linear drift explains: check its row of g."
    )
    return f"{blame} {motion_advice(problem)}" if alone and problem.f is None else ""
