"""The test of a recovered cost: whether minimising it gives the expert's behaviour back."""

from dataclasses import dataclass
from math import ceil, inf, log1p
from statistics import median
from typing import Any

import torch
from torch import Tensor

from torchioc.data.arrays import as_tensor
from torchioc.data.checks import as_elapsed, as_positive, as_starts, check_output
from torchioc.data.trajectories import Run, Trajectories
from torchioc.design import AUTO, Design
from torchioc.diagnostics.trial import Trial, terms_of
from torchioc.errors import DataError
from torchioc.forward.demonstration import demonstrate
from torchioc.forward.endless import local_regulator, local_weight
from torchioc.forward.transcription import Solutions
from torchioc.models.limits import Limits
from torchioc.numerics.linalg import eye, least_squares, spread_evenly
from torchioc.numerics.tolerances import LOG_RESOLUTION
from torchioc.request import checked_design
from torchioc.systems.base import Dynamics, System, check_system
from torchioc.systems.sampling import zero_order_hold
from torchioc.systems.simulation import Policy, rollout

_STARTS = 8  # each is a forward solve, so just enough for a median and a worst case
_SEED = 982_451_653  # far from the small seeds that make training data, so that the starts are new
_SAMPLES = 400  # spread geometrically, they integrate a transient to a part in a thousand
_MOST_STEPS = 2000  # of a discrete run; a nonlinear one then takes some seconds


@dataclass(frozen=True)
class Verification:
    """Relative L2 distances from the expert's runs. A failed solve counts as an infinite one."""

    forward_error: float  # of the input, median over the starts
    worst_error: float  # of the input, at the worst start
    state_distance: float  # of the state, median over the starts
    failed_solves: int


@torch.inference_mode(False)
@torch.no_grad()
def verify(
    fit: Any,
    system: Dynamics,
    starts: Any = None,
    *,
    expert: Trajectories | Policy | None = None,
    t: Any = None,
    tolerance: float = 1e-6,
) -> Verification:
    """‖û − u‖ / ‖u‖ over time, between the optimal input û under the recovered cost and the expert's u.

    The problem is posed as `fit.design` says. With a period, or on a `DiscreteSystem`, it is the discrete
    one. Integrators are added to the system's states, and an offset does not act on the plant. A plan ends
    at the last time, where the expert's run did unless the cost says how it ends. A model-predictive
    controller runs in closed loop. The fit's limits hold. A regulator's input limits hold only against a log
    that reaches them, so with another expert compare from starts at which it does not saturate.

    Args:
        fit: A `Fit`. Or any object with `Q(x)` and `R`, which may have `Q_matrix`, `S`, `limits`, `design`,
            `discount`, `setpoint` and `steady_input`.
            Sizes are measured from the last two.
        system: A `System` or a `DiscreteSystem`.
        starts: (runs, n). By default eight new draws about the setpoint.
        expert: A policy (runs, n) -> (runs, m), or `Trajectories`, which bring their own starts and times and
            are taken to have the fit's delay. By default the expert minimises the system's true cost,
            undiscounted and about the origin. A context or a rate penalty needs `Trajectories`.
        t: (T,). By default five of the expert's slowest time constants.
        tolerance: That of `optimal_trajectories`.

    Raises:
        DataError: The arguments do not belong together, or the plant cannot be stabilised.
    """
    check_system(system, discrete=True)
    R = eye(len(fit.steady_input), fit.steady_input) if terms_of(fit) else as_tensor(fit.R, "The fit's R")
    tolerance = as_positive(tolerance, "tolerance")
    if R.numel() != system.n_inputs**2:
        raise DataError(
            f"The fit's R has shape {tuple(R.shape)}, but the system has {system.n_inputs} inputs."
        )
    R, design = R.reshape(system.n_inputs, -1), checked_design(getattr(fit, "design", None), system)
    limits = _limits(fit, design, expert, system, R)
    contexts: list[Tensor] = []
    if isinstance(expert, Trajectories):
        if starts is not None or t is not None:
            raise DataError(
                "Expert trajectories bring their own starts and times. Leave out `starts` and `t`."
            )
        if (expert.n_states, expert.n_inputs) != (system.n_states, system.n_inputs):
            raise DataError(
                f"The expert has {expert.n_states} states and {expert.n_inputs} inputs, but the system has "
                f"{system.n_states} and {system.n_inputs}. Pass the system that the expert ran on."
            )
        trial = Trial(fit, R, system, design, spread_evenly(expert.x, _SAMPLES), limits)
        delay, held = 0 if design.delay == AUTO else design.delay, expert.held
        if _follows_context(fit) and expert.context is None:
            raise DataError("This cost depends on a context. Give the expert's Trajectories theirs.")
        runs, kept = zip(*(_logged_run(trial, run, delay) for run in expert), strict=True)
        if _follows_context(fit):
            # Rows past a run's end are its look-ahead, and a constant context has one row.
            given = [as_tensor(expert.run_context(i), "context", R.device) for i in range(len(runs))]
            contexts = [c if len(c) == 1 else c[rows] for c, rows in zip(given, kept, strict=True)]
    else:
        starts = None if starts is None else as_starts(starts, system.n_states).to(R)
        trial, delay, held = Trial(fit, R, system, design, starts, limits), 0, False
        runs = _simulated_runs(trial, system, expert, starts, t, tolerance)
    if delay and not trial.is_lqr:
        raise DataError(
            "A delayed log can be followed only with a quadratic cost on a linear system. Pass the expert as "
            "a policy, which is compared without its delay."
        )
    clocks: dict[bytes, list[int]] = {}
    for i, run in enumerate(runs):
        clocks.setdefault(run.t.cpu().numpy().tobytes(), []).append(i)
    distances = []
    for group in clocks.values():
        context = _stacked([contexts[i] for i in group], len(runs[group[0]].t)) if contexts else None
        distances += _distances(trial, [runs[i] for i in group], context, tolerance, delay, held)
    inputs, states = zip(*distances, strict=True)
    if min(states) == inf and design.horizon == "infinite":
        trial.check_stabilisable()
    return Verification(median(inputs), max(inputs), median(states), states.count(inf))


def _follows_context(fit: Any) -> bool:
    used = terms_of(fit) or getattr(getattr(fit, "limits", None), "path", None)
    return bool(used) and getattr(getattr(fit, "evidence", None), "context", None) is not None


def _limits(fit: Any, design: Design, expert: Any, system: Dynamics, like: Tensor) -> Limits:
    limits = getattr(fit, "limits", None)
    limits = (limits if isinstance(limits, Limits) else Limits()).sized(
        system.n_states, system.n_inputs, like.device
    )
    if design.horizon != "infinite" or limits.states or limits.path or not limits.inputs:
        return limits
    if not isinstance(expert, Trajectories) or design.delay not in (AUTO, 0) or expert.n_inputs != len(like):
        return Limits()
    (low, high), u = limits.inputs, expert.u.to(like)
    return limits if torch.minimum(u - low, high - u).min() < LOG_RESOLUTION * u.abs().max() else Limits()


def _stacked(contexts: list[Tensor], samples: int) -> Tensor:
    """(runs, rows, k), with each run's last row held."""
    rows = torch.arange(max(samples, *map(len, contexts)), device=contexts[0].device)
    return torch.stack([context[rows.clamp(max=len(context) - 1)] for context in contexts])


def _logged_run(trial: Trial, run: Run, delay: int) -> tuple[Run, slice]:
    """In the trial's coordinates and with the integrators, and which samples are the controller's own."""
    (t, x, u), kept = (part.to(trial.R) for part in run), slice(None)
    x, u = x - trial.setpoint[: x.shape[1]], u - trial.steady_input
    if trial.period is not None and not delay:
        every = max(round(trial.period / float(t.diff().median())), 1)
        first = (int((u[1:] != u[:-1]).any(1).int().argmax()) + 1) % every
        kept = slice(first, None, every)
        x, u = x[kept], u[kept]
        t = trial.period * torch.arange(len(x), dtype=t.dtype, device=t.device)
    if trial.C is not None:
        rates = (x[:-1] if trial.period else (x[1:] + x[:-1]) / 2) @ trial.C.T
        x = torch.cat([x, torch.nn.functional.pad((t.diff()[:, None] * rates).cumsum(0), (0, 0, 1, 0))], 1)
        # The log does not hold the integrators' first values, so they are those that explain its inputs.
        K, k = getattr(trial.cost, "K", None), len(trial.C)
        K = trial.gain() if K is None else K
        left = u[delay:-1] + x[: len(x) - delay - 1] @ K.T
        x[:, -k:] -= least_squares(K[:, -k:], left.mean(0)[:, None])[:, 0]
    return Run(t, x, u), kept


def _simulated_runs(
    trial: Trial, system: Dynamics, policy: Policy | None, starts: Tensor | None, t: Any, tolerance: float
) -> list[Run]:
    centre, n = trial.setpoint, system.n_states
    if (
        trial.S is not None
        or _follows_context(trial.cost)
        or (policy is None and (trial.terms or trial.design.receding))
    ):
        raise DataError(
            "This expert cannot be simulated from the system alone. Pass its Trajectories as `expert`."
        )
    if t is None and trial.design.horizon == "finite":
        raise DataError("A plan depends on when it ends. Give the times `t`, or the expert's Trajectories.")
    if starts is None:
        starts = system.sample_starts(_STARTS, _SEED).to(centre) + centre[:n]
    if policy is not None:
        check_output(policy(centre[None]), "The expert", centre[None], (1, system.n_inputs))
        steady = policy(centre[None]) if trial.trimmed else trial.steady_input

        def feedback(x: Tensor) -> Tensor:
            return policy(x + centre) - steady

        # By differences, since a policy need not be differentiable.
        nudge = 1e-4 * eye(len(centre), centre)
        t = _times(trial, (feedback(-nudge) - feedback(nudge)).T.to(centre) / 2e-4) if t is None else t
        starts = torch.nn.functional.pad(starts - centre[:n], (0, len(centre) - n))
        return list(rollout(trial.system, feedback, starts, t))
    if trial.C is not None:
        raise DataError(
            "The fit has integrators, and the system's own cost has none. Pass the expert's Trajectories, or "
            "its policy on the states followed by the integrators."
        )
    design = Design(trial.period, trial.design.horizon, trial.design.terminal)
    truth = Trial(system, system.R.to(centre), system, design, starts, trial.limits)
    if t is None:
        truth.check_stabilisable()
        t = _times(truth, local_regulator(truth.task, local_weight(system.Q, truth.setpoint), truth.R)[0])
    t = as_elapsed(t, centre.device)
    if isinstance(system, System) and design == Design() and not trial.limits:
        runs = list(demonstrate(system, starts, t, tolerance=tolerance))
    else:
        x, u, solved = truth.optimal(starts, t, tolerance)
        if not solved.all():
            raise DataError(
                "The system's own cost could not be minimised. Give nearer `starts`, or an `expert`."
            )
        runs = [Run(t, *signals) for signals in zip(x, u, strict=True)]
    return [Run(run.t, run.x - centre, run.u - trial.plant.steady_input) for run in runs]


def _times(trial: Trial, K: Tensor) -> Tensor:
    """Five of the slowest time constants, in steps, or in samples that spread out from the fastest."""
    A, B = trial.task.at_origin
    rates = trial.rates(A - B @ K)
    fastest, slowest = float(rates.abs().max()), float(-rates.real.max())
    if slowest <= 0:
        trial.check_stabilisable()
        raise DataError("The expert's closed loop does not decay near the setpoint. Give the times `t`.")
    if trial.period is not None:
        steps = min(ceil(5 / (slowest * trial.period)) + 1, _MOST_STEPS)
        return trial.period * torch.arange(steps + 1, dtype=A.dtype, device=A.device)
    span = log1p(min(5 * fastest / slowest, 1e4))
    return torch.linspace(0, span, _SAMPLES, dtype=A.dtype, device=A.device).expm1() / fastest


def _distances(
    trial: Trial, runs: list[Run], context: Tensor | None, tolerance: float, delay: int, held: bool
) -> list[tuple[float, float]]:
    """Each run's distance in the input and in the state, for runs that share their times."""
    previous = torch.stack([run.u[0, : 0 if trial.S is None else None] for run in runs])
    if trial.S is not None and trial.period:  # the input before the first sample is not in the log
        runs = [Run(run.t[1:] - run.t[1], run.x[1:], run.u[1:]) for run in runs]
        context = None if context is None else context[:, 1:]
    t, starts = runs[0].t, torch.cat([torch.stack([run.x[0] for run in runs]), previous], 1)
    try:
        found = (
            _delayed(trial, runs, delay)
            if delay
            else trial.optimal(starts, t, tolerance, runs, held, context)
        )
    except DataError:
        # A cost that poses no problem at all, such as one with an indefinite R.
        return [(inf, inf)] * len(runs)
    # The last row of a held input never acted.
    inputs = slice(-1 if (held or trial.period) and len(t) > 2 else None)
    return [
        (_relative(u[inputs], run.u[inputs], t[inputs]), _relative(x, run.x, t)) if solved else (inf, inf)
        for run, x, u, solved in zip(runs, *found, strict=True)
    ]


def _delayed(trial: Trial, runs: list[Run], delay: int) -> Solutions:
    """The optimal gain in the expert's place, just as late, simulated as a departure from the log."""
    t, K, (g, f, step, _) = runs[0].t, trial.gain(), trial.plant
    period = float(t.diff().median())
    at_steps = step is not None and period > 0.99 * step.period
    A, B = trial.task.at_origin if at_steps else zero_order_hold(f.A, g.B, period)  # type: ignore[union-attr, arg-type]
    logged_x, logged_u = (torch.stack([run[k] for run in runs]) for k in (1, 2))
    x, u = logged_x.clone(), logged_u.clone()
    for k in range(delay, len(t) - 1):
        waiting = (logged_u[:, k] == logged_u[:, k - 1]).all(1, keepdim=True)
        u[:, k] = torch.where(waiting, u[:, k - 1], -x[:, k - delay] @ K.T)
        x[:, k + 1] += (x[:, k] - logged_x[:, k]) @ A.T + (u[:, k] - logged_u[:, k]) @ B.T
    return Solutions(x, u, x.isfinite().all((1, 2)))


def _relative(signal: Tensor, reference: Tensor, t: Tensor) -> float:
    error, size = (torch.trapezoid(part.square().sum(-1), t) for part in (signal - reference, reference))
    return float((error / size).sqrt()) if error > 0 else 0.0
