"""What a log shows and its problem does not declare: limits, a context, or an estimate of the state.

These searches serve every kind of expert. Each `log` is in the user's coordinates.
"""

from functools import partial

import torch
from torch import Tensor

from torchioc.data.trajectories import Trajectories
from torchioc.diagnostics.verdict import MOST_POLICY_ERROR, Cause, Finding, Verdict
from torchioc.identification.limits import active_sides, limit_margin, resting_box
from torchioc.identification.policy.identify import IdentifiedPolicy
from torchioc.numerics.linalg import least_squares, ratio, spread_evenly
from torchioc.numerics.tolerances import LOG_RESOLUTION, SOLVER_TOLERANCE
from torchioc.optimality.analysis import FIXED_TOLERANCE
from torchioc.problem import Problem, is_linear_quadratic

_MOST_SAMPLES = 100_000  # bounds the work on a long log


def undeclared(problem: Problem, log: Trajectories, otherwise: str = "") -> list[Cause]:
    """`otherwise` is the advice to add where a cause is only likely."""

    def state_limit() -> Verdict | None:
        finding = _state_limits(problem, log, resting_states(problem, log))
        return finding and Verdict("poor_fit", *finding)

    unexplained = ("policy", "replanning", "admissibility")
    return [
        Cause(state_limit),
        Cause(partial(_input_limits, problem, log)),
        Cause(partial(_context, problem, log)),
        Cause(partial(_observer, problem, log, otherwise), unexplained),
    ]


def receding_advice(problem: Problem, log: Trajectories) -> str:
    """The arguments with which `log` is fitted as that of a model-predictive controller."""
    return f'design.horizon="receding"{_period(problem, log)}{_drift(problem)}'


def resting_states(problem: Problem, log: Trajectories) -> tuple[Tensor, Tensor]:
    """The bounds that the logged states rest on, unless the problem declares some."""
    if problem.constraints.states is not None:
        return torch.full_like(log.x[0], -torch.inf), torch.full_like(log.x[0], torch.inf)
    low, high = resting_box(*_head(log.x, log), idle_starts=True)
    if problem.design.horizon != "infinite":
        return low, high
    # A plan may touch a limit once. In the many logs of regulators, one round extreme is a coincidence.
    sides = active_sides(log.x, low, high, log.edges)
    return low.where((sides < 0).sum(0) > 1, -torch.inf), high.where((sides > 0).sum(0) > 1, torch.inf)


def _state_limits(problem: Problem, log: Trajectories, box: tuple[Tensor, Tensor]) -> Finding | None:
    if not (where := _rests(log.state_names, box)):
        return None
    inputs = "" if problem.limits else _rests(log.input_names, resting_box(*_head(log.u, log)))
    limits = 'inputs="auto", ' * bool(inputs or problem.limits) + 'states="auto"'
    advice = f"If the expert keeps to that limit, pass limits=Limits({limits}), or its values."
    if problem.limits:
        advice += " Leave out input_limits then."
    if problem.design.horizon == "infinite":
        advice += f" If it is model-predictive, also pass {receding_advice(problem, log)}."
    advice += " If the limit is a sensor's, leave those samples out."
    reason = f"The log rests on limits that were not declared: {'; '.join(filter(None, (where, inputs)))}."
    return Finding(reason, f"{advice} {_context(problem, log)}".strip())


def _input_limits(problem: Problem, log: Trajectories) -> str:
    if problem.limits is not None or not log.n_inputs:
        return ""
    box = resting_box(*_head(log.u, log))
    if not (where := _rests(log.input_names, box)):
        return ""
    advice = f"The input is clipped: {where}. Pass {input_limits(*box, log.u)}."
    return f"{advice} {_context(problem, log)}".strip()


def input_limits(low: Tensor, high: Tensor, u: Tensor, digits: int = 7) -> str:
    """The argument for these bounds. One that is infinite is put well beyond the inputs `u`."""
    least, most = u.amin(0), u.amax(0)
    reach = (most - least).clamp(min=1)
    sides = low.where(low.isfinite(), least - reach), high.where(high.isfinite(), most + reach)
    listed = (", ".join(f"{value:.{digits}g}" for value in side.tolist()) for side in sides)
    return f"input_limits=({', '.join(side if len(low) == 1 else f'[{side}]' for side in listed)})"


def _context(problem: Problem, log: Trajectories) -> str:
    if log.context is None or problem.terms is not None:
        return ""
    advice = "The log has a context, which only named terms see. Pass cost=Terms(...) with terms that use it."
    if problem.design.horizon == "infinite":
        advice += f" If the expert plans ahead at each sample, pass {receding_advice(problem, log)}."
    return advice


def _observer(problem: Problem, log: Trajectories, otherwise: str) -> str:
    """A log that lacks states or inputs was read as that of an expert who knows the whole state."""
    if problem.design.horizon != "infinite" or problem.design.observer is not None:
        return ""
    period = _period(problem, log)
    if not log.n_inputs:
        return f'If the expert is a person or an animal, pass design.observer="private"{period}. {otherwise}'
    if log.n_states < len(problem.state_scale) and not problem.design.integral:
        return (
            "If the controller saw only the logged signals, it acts on an estimate of the state. Pass "
            f'design.observer="logged"{period}. {otherwise}'
        )
    return ""


def contradictions(problem: Problem, log: Trajectories, policy: IdentifiedPolicy) -> list[Finding]:
    """What rules out a feedback `policy`, however well it fits the samples that it was fitted to."""
    searches = (_avoided_limits, _saturated_inputs, _estimated_states)
    return next(filter(None, (search(problem, log, policy) for search in searches)), [])


def _saturated_inputs(problem: Problem, log: Trajectories, policy: IdentifiedPolicy) -> list[Finding]:
    """A limit of the input that a linear policy overruns. A few samples at it can pass for noise."""
    if problem.limits is not None or not is_linear_quadratic(problem) or policy.design.rate is True:
        return []
    rows = spread_evenly(policy.rows, _MOST_SAMPLES)
    x, u = policy.record.x[rows], policy.answers[rows]
    # An extreme that is met twice may be a limit. It is one if the other samples' gain asks for more.
    sides, margin = ((u.amin(0), -torch.inf), (u.amax(0), torch.inf)), SOLVER_TOLERANCE * problem.input_scale
    low, high = (side.where(((u - side).abs() <= margin).sum(0) > 1, none) for side, none in sides)
    free = ((u > low + margin) & (u < high - margin)).all(1)
    if free.all() or 2 * free.sum() < len(free):
        return []
    regressors = torch.cat([x, torch.ones_like(x[:, :1])], 1)
    asked = regressors @ least_squares(regressors[free], u[free])
    overrun = (asked - asked.clamp(low, high)) * ~free[:, None]
    if ratio(overrun / problem.input_scale, u / problem.input_scale) <= MOST_POLICY_ERROR:
        return []
    reason = f"The log rests on a limit that was not declared: {_rests(log.input_names, (low, high))}."
    advice = _input_limits(problem, log) or f"The input is clipped. Pass {input_limits(low, high, log.u)}."
    return [_state_limits(problem, log, resting_states(problem, log)) or Finding(reason, advice)]


def _avoided_limits(problem: Problem, log: Trajectories, policy: IdentifiedPolicy) -> list[Finding]:
    """A limit of the state that the log rests on, where the policy was fitted to the other samples alone.

    At a mechanical stop, by contrast, the policy holds both at the limit and away from it.
    """
    if len(policy.rows) >= len(log.t) - len(log):
        return []
    box = resting_states(problem, log)
    if not (finding := _state_limits(problem, log, box)):
        return []
    margin = limit_margin(log.x, *box, log.edges)
    resting, kept = (
        ((x - box[0]).minimum(box[1] - x) <= margin).any(1).sum()
        for x in (log.x, policy.record.x[policy.rows, : log.n_states])
    )
    return [finding] if 2 * kept < resting else []


def _estimated_states(problem: Problem, log: Trajectories, policy: IdentifiedPolicy) -> list[Finding]:
    """States that the policy feeds back, and that the first input of every run ignores exactly.

    That is an observer which starts from zero. On an undisturbed plant its transient passes for an
    integrator, a rate penalty or a delay, and leaves no residual.
    """
    n, firsts = log.n_states, torch.tensor(log.edges[:-1], device=log.t.device)
    starts, scale = (log.x[firsts] - problem.setpoint[:n]) / problem.state_scale[:n], problem.input_scale
    if len(log) < n or torch.linalg.matrix_rank(starts, rtol=LOG_RESOLUTION**0.5) < n:
        return []
    first, second = ((log.u[firsts + k] - problem.steady_input) / scale for k in (0, 1))
    inputs = first if first.any() else second  # an observer in the predictor form answers a sample later
    slopes = least_squares(starts, inputs)
    ignored = slopes.norm(dim=1) <= LOG_RESOLUTION * slopes.norm()
    if ignored.all() or not ignored.any() or ratio(inputs - starts @ slopes, inputs) > LOG_RESOLUTION:
        return []
    rows = spread_evenly(policy.rows[policy.rows > 0], _MOST_SAMPLES)
    x, u = policy.record.x[rows], policy.answers[rows] / scale
    regressors = torch.cat(
        [x, torch.ones_like(u[:, :1])] + [policy.answers[rows - 1]] * (policy.design.rate is True), 1
    )
    effects = least_squares(regressors, u, SOLVER_TOLERANCE)[:n].norm(dim=1) * x[:, :n].norm(dim=0)
    if not (effects[ignored] > FIXED_TOLERANCE.policy * u.norm()).any():
        return []
    seen = (~ignored).nonzero()[:, 0].tolist()
    names = ", ".join(log.state_names[j] for j in seen)
    advice = (
        f'Keep only those states in the log, and pass observed={seen}, design.observer="logged"'
        f"{_period(problem, log)}{_drift(problem)}."
    )
    return [Finding(f"The first input of each run depends on {names} alone, as with an observer.", advice)]


def _period(problem: Problem, log: Trajectories) -> str:
    return f" and design.period={float(log.t[1]):.6g}" * (problem.design.period is None)


def _drift(problem: Problem) -> str:
    return ", with the drift as f" * (problem.f is None)


def _head(values: Tensor, log: Trajectories) -> tuple[Tensor, list[int]]:
    end = min(len(values), _MOST_SAMPLES)
    return values[:end], [*(edge for edge in log.edges if edge < end), end]


def _rests(names: list[str], box: tuple[Tensor, Tensor]) -> str:
    found = (
        (name, [f"{value:.5g}" for value in sides[sides.isfinite()].tolist()])
        for name, sides in zip(names, torch.stack(box, 1), strict=True)
    )
    return "; ".join(f"{name} rests at {' and '.join(values)}" for name, values in found if values)
