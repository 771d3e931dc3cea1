"""The one likely cause of a verdict, and the argument that cures it."""

from collections.abc import Callable

import numpy as np

from torchioc.design import AUTO, Design
from torchioc.diagnostics import advice
from torchioc.diagnostics.advice import Verdict
from torchioc.diagnostics.logging_faults import find_logging_fault
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.policy.identify import identify_policy
from torchioc.identification.policy.notes import Stretch
from torchioc.identification.policy.regression import cubic, evenly, solve
from torchioc.identification.repairs import in_logged_runs

_SAMPLED = 4000  # rows: over twenty for each term of the largest cubic
_MOSTLY = 0.25  # of a misfit's root mean square: what a cause may leave and still be the cause
_AT_REST = 0.02  # of a signal's range
_EPOCH = 1e8  # seconds; `time_range` counts later stamps from the start of each run
_MOST_CURVED_STATES = 8  # a cubic then has 164 terms


def diagnose(problem: FeedbackProblem, verdict: Verdict) -> Verdict:
    """`verdict`, with the advice of the first cause that the log shows."""
    if problem.feedback.rivals:
        return _several_laws(problem)
    if verdict.status in ("ok", "not_converged"):
        return verdict
    if slip := find_logging_fault(problem, verdict.advice == advice.TOO_FAST):
        return slip
    causes: list[Callable[[FeedbackProblem], str]] = [_contradicted_design, _other_setpoint]
    if verdict.reason.startswith(advice.UNEXPLAINED_POLICY):
        causes = [
            _clipping,
            _contradicted_design,
            _unsteady,
            _plan,
            _curved_policy,
            _part_of_the_log,
            _hidden_state,
        ]
    elif verdict.status == "not_optimal":
        causes.append(_other_integrals)
    cure = next(filter(None, (cause(problem) for cause in causes)), "")
    if not cure and verdict.reason.startswith(advice.UNEXPLAINED_MOTION):
        cure = _one_state(problem) + verdict.advice
    return verdict._replace(advice=cure or verdict.advice)


def _several_laws(problem: FeedbackProblem) -> Verdict:
    laws = sorted([problem.feedback.used, *problem.feedback.rivals])
    ranges = (_time_range(problem, max(law, key=lambda stretch: stretch[2] - stretch[1])) for law in laws)
    return Verdict(
        "poor_fit",
        f"{len(laws)} different gains hold in different parts of the log, and no one cost explains them.",
        f"Fit each by itself, by reading the log with {'; or '.join(ranges)}.",
    )


def _time_range(problem: FeedbackProblem, stretch: Stretch) -> str:
    log = problem.logged.mended_from or problem.logged
    ((run, start, stop),) = in_logged_runs([stretch], problem.logged, log)
    origin = float(log.origins[run]) if abs(log.origins[run]) < _EPOCH else 0.0
    digits = max(int(np.ceil(-np.log10(float(log.t[1]) / 2))), 0)  # that tell samples apart
    bounds = ", ".join(f"{origin + time:.{digits}f}" for time in (start, stop))
    return f"time_range=[{bounds}]" + f" (of run {run})" * (len(log) > 1)


def _samples(problem: FeedbackProblem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows of the log, their states with a column of ones, and their answers, in normalised units."""
    rows, demos = evenly(problem.rows.cpu().numpy(), _SAMPLED), problem.demos
    x, u = demos.x[rows] / problem.state_scale, demos.u[rows] / problem.input_scale
    return rows, np.pad(x.cpu().numpy(), ((0, 0), (0, 1)), constant_values=1), u.cpu().numpy()


def _left(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return targets - features @ solve(features, targets)


def _explains(richer: np.ndarray, x: np.ndarray, u: np.ndarray) -> bool:
    enough = len(u) > 4 * richer.shape[1]
    return enough and bool(np.linalg.norm(_left(richer, u)) < _MOSTLY * np.linalg.norm(_left(x, u)))


def _clipping(problem: FeedbackProblem) -> str:
    u = problem.feedback.record.u
    low, high = u.amin(0), u.amax(0)
    # An input that rests at zero is idle or has settled.
    at_low, at_high = (
        ((u == side).sum(0) >= max(0.002 * len(u), 4)) & (side != 0) & (low < high) for side in (low, high)
    )
    if problem.limits is not None or not (at_low | at_high).any():
        return ""
    sides = [
        ", ".join(f"{value:.7g}" for value in side.where(pinned, side + sign * (high - low)).tolist())
        for side, pinned, sign in ((low, at_low, -1), (high, at_high, 1))
    ]
    limits = ", ".join(side if len(low) == 1 else f"[{side}]" for side in sides)
    names = ", ".join(np.array(problem.input_names)[(at_low | at_high).cpu().numpy()])
    return f"{names} rests at its extreme, as if clipped. Pass input_limits=({limits})."


def _contradicted_design(problem: FeedbackProblem) -> str:
    """What the log shows, where the design says otherwise."""
    declared, names = problem.declared, ("delay", "offset", "integral", "stretches")
    if all(getattr(declared, name) == AUTO for name in names):
        return ""
    setpoint = problem.setpoint[: problem.logged.n_states]
    free = Design(period=declared.period)
    law = identify_policy(problem.logged, free, problem.limits, setpoint if setpoint.any() else None)
    found = law.design
    if declared.delay not in (AUTO, found.delay):
        return f"The log shows a delay of {found.delay} samples. Pass design.delay={found.delay}."
    integrated = [getattr(C, "shape", None) for C in (law.integrated, problem.feedback.integrated)]
    if declared.integral != AUTO and integrated[0] != integrated[1]:
        shown = " and ".join(problem.state_names[i] for i in found.integral or ()) or "no state"
        return f"The controller integrates {shown}. Pass design.integral={found.integral}."
    gap = (law.steady(None) - problem.steady_input).abs() / problem.input_scale
    if declared.offset != AUTO and gap.max() > _AT_REST / 2:
        offset = [float(f"{value:.7g}") for value in law.steady(None).tolist()]
        return f"The inputs have an offset. Pass design.offset={offset}."
    if declared.stretches != AUTO and len(law.record.t) < len(problem.logged.t):
        longest = _time_range(problem, max(law.used, key=lambda stretch: stretch[2] - stretch[1]))
        return f'The law holds only in part. Pass design.stretches="auto", or read the log with {longest}.'
    return ""


def _other_setpoint(problem: FeedbackProblem) -> str:
    """An offset that is no trim: the loop comes to rest somewhere else."""
    demos, scale = problem.demos, problem.state_scale
    if (
        problem.feedback.steady_input is None
        or problem.feedback.integrated is not None
        or problem.f is not None
    ):
        return ""
    rows, x, _ = _samples(problem)
    inside = ~np.isin(rows + 1, demos.edges)
    rows, x = rows[inside], x[inside]
    rates = ((demos.x[rows + 1] - demos.x[rows]) / scale / (demos.t[rows + 1] - demos.t[rows])[:, None]).cpu()
    loop = solve(x, rates.numpy())
    rest = -solve(loop[:-1].T, loop[-1:].T)[:, 0]
    if not _AT_REST < np.abs(rest).max() < 2:
        return ""
    state = scale.new_tensor(np.where(np.abs(rest) > _AT_REST / 10, rest, 0)) * scale + problem.setpoint
    shown = [float(f"{value:.5g}") if abs(value) > 1e-9 else 0 for value in state.tolist()]
    return (
        f"The loop does not come to rest at the setpoint. Pass setpoint={shown}, or subtract the reference."
    )


def _unsteady(problem: FeedbackProblem) -> str:
    """What a linear law leaves changes from one sample to the next, as no policy or plan would."""
    demos, (rows, x, u) = problem.demos, _samples(problem)
    after = np.minimum(rows + 1, len(demos.t) - 1)
    moved = ((demos.x[after] - demos.x[rows]) / problem.state_scale).cpu().numpy()
    answered = ((demos.u[after] - demos.u[rows]) / problem.input_scale).cpu().numpy()
    jitter, misfit = np.abs(answered - moved @ solve(x, u)[:-1]).mean(), np.abs(_left(x, u)).mean()
    if jitter < misfit / 2:
        return ""
    return (
        "Much of the input is random, as with a person's hand, or answers a noisy signal that the log lacks. "
        "K and its interval describe the average response. Add runs, or log the signals that were fed back."
    )


def _plan(problem: FeedbackProblem) -> str:
    """With no terminal cost a plan ends with no input, and with a fixed target at no distance."""
    demos, (rows, x, u) = problem.demos, _samples(problem)
    last = np.array(demos.edges[1:]) - 1
    states = float((demos.x[last] / problem.state_scale).abs().amax(1).median())
    inputs = float((problem.feedback.record.u[last] / problem.input_scale).abs().amax(1).median())
    ends = min(states, inputs) < _AT_REST / 2 and max(states, inputs) > max(
        _AT_REST, 10 * min(states, inputs)
    )
    to_go = (demos.t[last[np.searchsorted(last, rows)]] - demos.t[rows]).cpu().numpy()
    clock = np.polynomial.legendre.legvander(2 * to_go / max(to_go.max(), 1e-300) - 1, 5)
    # With no more runs than states, a gain that varies in time fits any log.
    scheduled = (x[:, :-1, None] * clock[:, None]).reshape(len(x), -1)
    if not (ends or (len(demos) > 2 * x.shape[1] and _explains(scheduled, x, u))):
        return ""
    return (
        "The gain changes as the end of each run comes near, as in a plan with an end. Pass "
        f'design.horizon="finite"{", and the drift as f" * (problem.f is None)}.'
    )


def _curved_policy(problem: FeedbackProblem) -> str:
    _, x, u = _samples(problem)
    if x.shape[1] > _MOST_CURVED_STATES + 1 or not _explains(np.c_[cubic(x[:, :-1]), x[:, -1]], x, u):
        return ""
    if problem.value_basis.learnable:
        return "The policy is a smooth function that the network missed. Add runs or widen the MLP."
    return 'The policy is nonlinear. Pass value_basis="mlp" and cost_basis="mlp", or higher degrees.'


def _part_of_the_log(problem: FeedbackProblem) -> str:
    """A single run that a linear law explains far better without its start or its end."""
    rows, x, u = _samples(problem)
    if len(problem.demos) > 1 or len(rows) < 20 * x.shape[1]:
        return ""

    def share(part: slice) -> float:
        return float(
            np.linalg.norm(_left(x[part], u[part])) / (np.linalg.norm(u[part] - u[part].mean(0)) + 1e-300)
        )

    tenth, whole = len(rows) // 10, share(slice(None))
    for dropped in range(1, 6):
        for head in range(dropped + 1):
            part = slice(head * tenth, len(rows) - (dropped - head) * tenth)
            if share(part) < whole * _MOSTLY**2:
                run, begin, _ = problem.feedback.used[0]
                start, stop = (begin + float(problem.demos.t[row]) for row in rows[part][[0, -1]])
                where = _time_range(problem, (run, start, stop))
                return f"A linear law holds on part of the log. Read it with {where}."
    return ""


def _hidden_state(problem: FeedbackProblem) -> str:
    _, x, u = _samples(problem)
    shares = np.linalg.norm(_left(x, u), axis=0) / (np.linalg.norm(u - u.mean(0), axis=0) + 1e-300)
    worst, name = shares.argmax(), problem.input_names[shares.argmax()]
    alone = len(shares) > 1 and np.delete(shares, worst).max() < _MOSTLY * shares[worst]
    return (
        f"{name}{' alone' if alone else ''} depends on more than the states. Add any rate or filtered "
        "signal that the controller feeds back, and subtract any reference or feedforward. If each run is a "
        'plan with an end, pass design.horizon="finite"; if the law is far from linear, value_basis="mlp".'
    )


def _other_integrals(problem: FeedbackProblem) -> str:
    choices = " or ".join(f"design.integral={states}" for states in problem.feedback.other_integrals)
    return f"The log fits other integrators as well. Try {choices}." if choices else ""


def _one_state(problem: FeedbackProblem) -> str:
    """Names the state whose motion no linear drift explains, where the others have one."""
    record, (rows, x, _) = problem.windows.record, _samples(problem)
    inside = ~np.isin(rows + 1, record.edges)
    rows, x = rows[inside], x[inside]
    before, after = record.x[rows], record.x[rows + 1]
    middle, acted = (
        (before + after) / 2,
        record.u[rows] if record.held else (record.u[rows] + record.u[rows + 1]) / 2,
    )
    rates = (after - before) / (record.t[rows + 1] - record.t[rows])[:, None]
    unforced = (rates - problem.g.apply_to(middle, acted)).cpu().numpy()
    shares = np.linalg.norm(_left(middle.cpu().numpy(), unforced), axis=0) / (
        rates.norm(dim=0).cpu().numpy() + 1e-300
    )
    worst = shares.argmax()
    if len(shares) == 1 or np.delete(shares, worst).max() > _MOSTLY * shares[worst]:
        return ""
    return (
        f"The motion of {problem.state_names[worst]} is what no linear drift explains: check its row of g. "
    )
