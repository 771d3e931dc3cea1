"""The test of a recovered cost: whether minimising it gives the expert's behaviour back."""

from dataclasses import dataclass
from math import inf, log1p
from statistics import median
from typing import Any

import torch
from torch import Tensor

from torchioc.arrays import as_tensor
from torchioc.checks import as_positive, as_starts, as_vector, check_output
from torchioc.data.trajectories import Run, Trajectories
from torchioc.errors import DataError
from torchioc.forward.demonstration import demonstrate
from torchioc.forward.derivatives import linearize
from torchioc.forward.regulator import Regulator
from torchioc.forward.riccati import regulated_runs
from torchioc.forward.trajectory_optimisation import Solutions, solve_each
from torchioc.linalg import eye
from torchioc.systems.base import System, check_system
from torchioc.systems.linear import LinearSystem
from torchioc.systems.simulation import Policy, rollout

_STARTS = 8
# Far from the small seeds that make training data, so that the starts are new.
_SEED = 982_451_653
_SAMPLES = 400


@dataclass(frozen=True)
class Verification:
    """Relative L2 distances from the expert's runs. A failed solve counts as an infinite one."""

    forward_error: float  # of the input, median over the starts
    worst_error: float  # of the input, at the worst start
    state_distance: float  # of the state, median over the starts
    failed_solves: int


@torch.no_grad()
def verify(
    fit: Any,
    system: System,
    starts: Any = None,
    *,
    expert: Trajectories | Policy | None = None,
    t: Any = None,
    tolerance: float = 1e-6,
) -> Verification:
    """‖û − u‖ / ‖u‖ over time, between the optimal input û under the recovered cost and the expert's u.

    `fit` has `Q(x)` and `R`, and may have `discount`, `setpoint` and `steady_input`; sizes are then measured
    from the last two. On a `LinearSystem`, a fit with a `Q_matrix` is solved by the Riccati equation.
    `expert` is a policy (runs, n) -> (runs, m), or `Trajectories`, which bring their own starts and times. By
    default the expert minimises the system's true cost, undiscounted and about the origin. Inputs are never
    limited here, so compare from starts at which the expert does not saturate.

    `starts` (runs, n) defaults to eight new draws about the setpoint, and `t` (T,) to five of the expert's
    slowest time constants. `tolerance` is that of `optimal_trajectories`.
    """
    check_system(system)
    R = as_tensor(fit.R, "The fit's R")
    if R.numel() != system.n_inputs**2:
        raise DataError(
            f"The fit's R has shape {tuple(R.shape)}, but the system has {system.n_inputs} inputs."
        )
    _check_cost(fit, R.new_zeros(2, system.n_states))
    centred = _Centred(system, fit, R.device)
    tolerance = as_positive(tolerance, "tolerance")
    if not isinstance(expert, Trajectories):
        expert = _expert_runs(centred, expert, starts, t, tolerance)
    elif starts is not None or t is not None:
        raise DataError("Expert trajectories bring their own starts and times. Leave out `starts` and `t`.")
    elif (expert.n_states, expert.n_inputs) != (system.n_states, system.n_inputs):
        raise DataError(
            f"The expert has {expert.n_states} states and {expert.n_inputs} inputs, but the system has "
            f"{system.n_states} and {system.n_inputs}. Pass the system that the expert ran on."
        )
    distances = [
        distance
        for runs in _by_clock(expert, centred)
        for distance in _distances(fit, centred, runs, tolerance)
    ]
    inputs, states = zip(*distances, strict=True)
    return Verification(median(inputs), max(inputs), median(states), states.count(inf))


def _check_cost(fit: Any, x: Tensor) -> None:
    try:
        cost = fit.Q(x)
    except (RuntimeError, IndexError, ValueError) as error:
        raise DataError(
            f"The fit's Q failed on {x.shape[1]} states ({error}). Pass the system that the fit was made for."
        ) from error
    check_output(cost, "The fit's Q", x, (len(x),))


class _Centred(System):
    """A system in a fit's coordinates, x − setpoint and u − steady_input."""

    def __init__(self, system: System, fit: Any, device: torch.device) -> None:
        super().__init__(system.n_states, system.n_inputs)
        self.system = system
        self.setpoint = _offset(fit, "setpoint", system.n_states, device)
        self.steady_input = _offset(fit, "steady_input", system.n_inputs, device)
        self.discount = as_positive(getattr(fit, "discount", None) or 0.0, "discount", zero_allowed=True)

    def f(self, x: Tensor) -> Tensor:
        return self.system(x + self.setpoint, self.steady_input)

    def g(self, x: Tensor) -> Tensor:
        return self.system.g(x + self.setpoint)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.system(x + self.setpoint, u + self.steady_input)


def _offset(fit: Any, name: str, size: int, device: torch.device) -> Tensor:
    value = getattr(fit, name, None)
    return as_vector(0.0 if value is None else value, f"The fit's {name}", size, device)


def _expert_runs(
    centred: _Centred, policy: Policy | None, starts: Any, t: Any, tolerance: float
) -> Trajectories:
    system, setpoint = centred.system, centred.setpoint
    if starts is None:
        starts = system.sample_starts(_STARTS, _SEED).to(setpoint) + setpoint
    starts = as_starts(starts, system.n_states).to(setpoint)
    if policy is not None:
        return rollout(system, policy, starts, _times(_closed_loop(centred, policy)) if t is None else t)
    if t is None:
        t = _times(Regulator(system, system.Q, system.R.to(starts), 0.0, starts).closed_loop)
    return demonstrate(system, starts, t, tolerance=tolerance)


def _closed_loop(centred: _Centred, policy: Policy) -> Tensor:
    """The expert's discounted loop at the setpoint, by differences: a policy need not be differentiable."""
    A, B = linearize(centred, torch.zeros_like(centred.setpoint))
    identity = eye(len(A), A)
    nudge = 1e-4 * identity
    ahead = policy(centred.setpoint + nudge)
    check_output(ahead, "The expert", nudge, tuple(B.T.shape))
    gain = (ahead - policy(centred.setpoint - nudge)).T.to(A) / 2e-4
    return A + B @ gain - centred.discount / 2 * identity


def _times(closed_loop: Tensor) -> Tensor:
    """Samples that spread out from the fastest time constant to five of the slowest."""
    poles = torch.linalg.eigvals(closed_loop.cpu().nan_to_num())
    fastest, slowest = float(poles.abs().max()), float(-poles.real.max())
    if slowest <= 0:
        raise DataError("The expert's closed loop does not decay near the setpoint. Give the times `t`.")
    span = log1p(min(5 * fastest / slowest, 1e4))
    return torch.linspace(0, span, _SAMPLES, dtype=torch.float64, device=closed_loop.device).expm1() / fastest


def _by_clock(expert: Trajectories, centred: _Centred) -> list[list[Run]]:
    """The runs in the fit's coordinates, grouped by their sample times so that each group is one solve."""
    groups: dict[bytes, list[Run]] = {}
    for run in expert:
        t, x, u = (part.to(centred.setpoint) for part in run)
        centred_run = Run(t, x - centred.setpoint, u - centred.steady_input)
        groups.setdefault(t.cpu().numpy().tobytes(), []).append(centred_run)
    return list(groups.values())


def _distances(fit: Any, centred: _Centred, runs: list[Run], tolerance: float) -> list[tuple[float, float]]:
    """Each run's distance in the input and in the state."""
    t, starts = runs[0].t, torch.stack([run.x[0] for run in runs])
    try:
        found = _solve(fit, centred, starts, t, tolerance)
    except DataError:
        # A cost that poses no problem at all, such as one with an indefinite R.
        return [(inf, inf)] * len(runs)
    return [
        (_relative(u, run.u, t), _relative(x, run.x, t)) if solved else (inf, inf)
        for run, x, u, solved in zip(runs, *found, strict=True)
    ]


def _solve(fit: Any, centred: _Centred, starts: Tensor, t: Tensor, tolerance: float) -> Solutions:
    system, weight = centred.system, getattr(fit, "Q_matrix", None)
    if weight is not None and type(system) is LinearSystem and _is_at_rest(system, centred):
        x, u = regulated_runs(system.A, system.B, weight, fit.R, starts, t, centred.discount)
        return Solutions(x, u, x.isfinite().all((1, 2)))
    return solve_each(
        centred, lambda x: fit.Q(x + centred.setpoint), fit.R, starts, t, centred.discount, tolerance
    )


def _is_at_rest(system: LinearSystem, centred: _Centred) -> bool:
    """Whether the steady input holds the system at the setpoint, up to rounding."""
    terms = torch.cat([system.A, system.B], 1).to(centred.setpoint)
    terms = terms * torch.cat([centred.setpoint, centred.steady_input])
    return bool((terms.sum(1).abs() <= 1e-12 * terms.abs().sum(1).max()).all())


def _relative(signal: Tensor, reference: Tensor, t: Tensor) -> float:
    error, size = (torch.trapezoid(part.square().sum(-1), t) for part in (signal - reference, reference))
    return float((error / size).sqrt()) if error > 0 else 0.0
