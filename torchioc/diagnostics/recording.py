"""Faults of the recording that pass for faults of the plant: a broken channel, and inputs that did not act.

Each search regresses the change of the states over a window on their integrals and those of the inputs.
That is exact for a linear plant, and averages the noise out.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.optimize import least_squares as minimise_squares
from torch import Tensor, nn

from torchioc.data.trajectories import Trajectories
from torchioc.diagnostics.undeclared import input_limits
from torchioc.diagnostics.verdict import Finding, Verdict
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.loop import unresolved_state
from torchioc.numerics.linalg import least_squares, positive, ratio, spread_evenly
from torchioc.numerics.tolerances import SOLVER_TOLERANCE

MOSTLY = 0.25  # of a residual's root mean square: what a cause may leave and still be the cause
_FEWEST_WINDOWS, _MOST_WINDOWS, _LONGEST = 20, 1000, 20  # and the most steps in each
_NEGLIGIBLE = 1e-3  # of the motion: a residual that fails no check
_MOST_CHANNELS = 40  # each takes two regressions on all the others
_TRIED_LIMITS = 12  # for each side of an input, before the best are refined


class LogWindows(NamedTuple):
    """Windows of a log that lie within one run. The states are in units of their spread."""

    x: Tensor  # (W, steps + 1, n)
    u: Tensor  # (W, steps + 2, m), from the sample before the window to its last
    spread: Tensor  # (n,)
    durations: Tensor  # (W, steps)

    @staticmethod
    def of(log: Trajectories) -> "LogWindows":
        steps = min(max(len(log.t) // len(log) // 12, 1), _LONGEST)
        run = torch.repeat_interleave(torch.tensor(log.edges, device=log.t.device).diff())
        starts = spread_evenly((run[steps + 2 :] == run[: -steps - 2]).nonzero(), _MOST_WINDOWS)
        rows = starts + torch.arange(steps + 2, device=starts.device)
        spread = positive(log.x[rows[:, 0]].std(0)) if len(rows) > 1 else 1 + 0 * log.x[0]
        return LogWindows(log.x[rows[:, 1:]] / spread, log.u[rows], spread, log.t[rows[:, 1:]].diff())

    @property
    def changes(self) -> Tensor:
        return self.x[:, -1] - self.x[:, 0]

    def drift_residual(self, inputs: Tensor) -> Tensor:
        """What a linear plant leaves of the `changes`, if these `inputs` (W, steps, m) acted."""
        return affine_residual(torch.cat([self.x[:, :-1].sum(1), inputs.sum(1)], 1), self.changes)

    def model_parts(self, problem: FeedbackProblem, f: nn.Module, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The `changes` less those by the drift `f`, (W, n), and those by each input through g, (W, n, m)."""
        x = (self.x[:, 1:] + self.x[:, :-1]) / 2 * self.spread - problem.setpoint
        weights, g = self.durations[..., None] / self.spread, problem.g(x)
        drift = f(x) - (g @ problem.steady_input)
        return self.changes - (drift * weights).sum(1), (g * inputs[..., None, :] * weights[..., None]).sum(1)


def residual(features: Tensor, targets: Tensor) -> Tensor:
    return targets - features @ least_squares(features, targets, SOLVER_TOLERANCE)


def affine_residual(features: Tensor, targets: Tensor) -> Tensor:
    return residual(features - features.mean(0), targets - targets.mean(0))


def worst_channel(left: Tensor, whole: Tensor) -> tuple[int, bool]:
    """The column with the largest relative residual `left`, and whether it stands out from all others."""
    shares, order = (left.norm(dim=0) / positive(whole.norm(dim=0))).sort(descending=True)
    return int(order[0]), len(shares) > 1 and bool(shares[1] < MOSTLY * shares[0])


def broken_channel(problem: FeedbackProblem) -> Verdict | None:
    """A state that follows from the other signals neither in its value nor in its motion, as the rest do.

    Friction or a disturbance spoils only the second relation, and a reference only the first.
    """
    log, windows = problem.logged, LogWindows.of(problem.logged)
    x, u, n = windows.x, windows.u, log.n_states
    if not 2 < n <= _MOST_CHANNELS or len(x) < 4 * (3 * n + 3 * log.n_inputs):
        return None
    integrals = torch.cat([x[:, :-1].sum(1), u[:, 1:-1].sum(1)], 1)
    found = set()
    for targets, own in ((x[:, :-1].sum(1), False), (windows.changes, True)):
        columns = []
        for j in range(n):
            ends = x[:, [0, -1]][..., torch.arange(n, device=x.device) != j].flatten(1)
            given = integrals if own else torch.cat([integrals[:, :j], integrals[:, j + 1 :]], 1)
            columns.append(
                affine_residual(torch.cat([given, ends, u[:, 1], u[:, -1]], 1), targets[:, j, None])
            )
        left, whole = torch.cat(columns, 1), targets - targets.mean(0)
        worst, alone = worst_channel(left, whole)
        found.add(worst if alone and ratio(left[:, worst], whole[:, worst]) > MOSTLY**2 else None)
    # A mode that is too fast for the log looks like noise too.
    if len(found) > 1 or None in found or unresolved_state(problem) is not None:
        return None
    name = log.state_names[worst]
    others = [j for j in range(n) if j != worst]
    return Verdict(
        "poor_fit",
        f"The channel {name} looks broken. The other signals follow from one another, and {name} does not.",
        f"Check the sensor and the column of {name}. To fit without it, leave it out of the log, and pass "
        f"observed={others}{' and the drift as f' * (problem.f is None)}.",
    )


def inputs_that_did_not_act(problem: FeedbackProblem) -> str:
    """The logged inputs explain the motion far better once they are clipped, or moved by a sample."""
    log, windows = problem.logged, LogWindows.of(problem.logged)
    u = windows.u[:, 1:-1]
    if len(u) < 4 * (log.n_states + 3 * log.n_inputs) or problem.limits is not None:
        return ""
    before = windows.drift_residual(u)
    if ratio(before, windows.changes) < _NEGLIGIBLE:
        return _input_units(problem, windows)

    def left(bounds: Tensor) -> Tensor:
        return windows.drift_residual(u.clamp(*bounds.view(2, -1))).flatten()

    def explains(inputs: Tensor) -> bool:
        return ratio(windows.drift_residual(inputs), before) < MOSTLY and _acts_as_g_says(
            problem, windows, inputs
        )

    extremes = torch.cat([log.u.amin(0), log.u.amax(0)])
    bounds = _best_bounds(left, extremes, u.flatten(0, 1).quantile(0.5, dim=0).repeat(2))
    if explains(u.clamp(*bounds.view(2, -1))):
        # A side stays only if the motion needs it.
        freed = bounds + torch.diag(extremes - bounds)
        needed = torch.stack([left(each).norm() for each in freed]) > 2 * left(bounds).norm()
        low, high = bounds.where(needed, torch.inf).view(2, -1)
        return (
            "The motion is that of a clipped input, so the input was logged before its limiter. "
            f"Pass {input_limits(low, high, log.u, 5)}."
        )
    for shifted, way in ((windows.u[:, 2:], "earlier"), (windows.u[:, :-2], "later")):
        if explains(shifted):
            return " ".join(_misaligned(way))
    return _input_units(problem, windows)


def acausal_inputs(problem: FeedbackProblem) -> list[Finding]:
    """By the given model each input acts before it is logged, as when a row holds the state after its step.

    An input that acts later than it is logged may have a slow actuator, which leaves the design as it is.
    """
    if problem.f is None or problem.feedback.integrated is not None or not problem.windows.record.held:
        return []
    windows = LogWindows.of(problem.logged)
    parts = (windows.model_parts(problem, problem.f, u) for u in (windows.u[:, 1:-1], windows.u[:, 2:]))
    logged, earlier = (forced - effects.sum(-1) for forced, effects in parts)
    notable = len(logged) > _FEWEST_WINDOWS and ratio(logged, windows.changes) > _NEGLIGIBLE
    return [_misaligned("earlier")] if notable and ratio(earlier, logged) < MOSTLY else []


def _misaligned(way: str) -> Finding:
    return Finding(
        f"Each input acts one sample {way} than the log says.",
        "A row must hold a state and the input that is applied from that state on. "
        f"Move the inputs one row {way}.",
    )


def _input_units(problem: FeedbackProblem, windows: LogWindows) -> str:
    """The given model explains the motion once each input is scaled, as a normalised action must be."""
    if problem.f is None or problem.feedback.integrated is not None:
        return ""
    forced, effects = windows.model_parts(problem, problem.f, windows.u[:, 1:-1])
    factors = least_squares(effects.flatten(0, 1), forced.reshape(-1, 1))[:, 0]
    if (factors - 1).abs().max() < MOSTLY or ratio(
        forced - effects @ factors, forced - effects.sum(-1)
    ) > MOSTLY:
        return ""
    return (
        f"The inputs act {', '.join(f'{factor:.3g}' for factor in factors.tolist())} times as strongly as "
        "g says. If the log holds normalised actions or other units, scale the inputs by that."
    )


def _best_bounds(left: Callable[[Tensor], Tensor], extremes: Tensor, centres: Tensor) -> Tensor:
    """The lower, then the upper bounds with the least residual `left`, from a grid and then Gauss-Newton."""
    bounds, m = extremes.clone(), len(extremes) // 2
    shares = torch.logspace(0, -1.5, _TRIED_LIMITS).to(bounds)[:, None]
    for i in range(m):
        trials = bounds.repeat(_TRIED_LIMITS, 1)
        sides = [i, m + i]
        reach = (extremes - centres)[sides]
        trials[:, sides] = centres[sides] + reach.sign() * (shares * reach.abs().max()).minimum(reach.abs())
        bounds = min(trials, key=lambda trial: float(left(trial).norm()))
    scale = positive((extremes - centres).abs()).cpu().numpy()
    found = minimise_squares(
        lambda point: left(bounds.new_tensor(point)).cpu().numpy(),
        bounds.cpu().numpy(),
        x_scale=scale,
        max_nfev=20,
    )
    return bounds.new_tensor(found.x)


def _acts_as_g_says(problem: FeedbackProblem, windows: LogWindows, inputs: Tensor) -> bool:
    """A dead zone, or the next input's answer to the motion, explains it too, but with the other sign."""
    log, regressors = problem.logged, windows.x[:, :-1].sum(1)
    pushes = problem.g(0 * problem.state_scale)[: log.n_states] / windows.spread[:, None]
    effect, changes = (
        affine_residual(regressors, part) for part in (inputs.sum(1) @ pushes.T, windows.changes)
    )
    return bool((effect * changes).sum() > 0)
