"""Readings of one gain that a log leaves open: continuous or discrete, held or not, compensated or not."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import torch
from scipy.optimize import root
from torch import Tensor

from torchioc.diagnostics.verdict import MOST_POLICY_ERROR
from torchioc.identification.drift import sampled_exactly
from torchioc.identification.feedback import FeedbackProblem, sampled_matrices
from torchioc.identification.loop import LinearLoop, LoopRegression
from torchioc.identification.noise.estimate import FieldDraw
from torchioc.identification.rate import RateProblem
from torchioc.models.dynamics import MatrixDrift
from torchioc.numerics.linalg import ratio
from torchioc.numerics.tolerances import CRITICAL_Z, LOG_RESOLUTION, SOLVER_TOLERANCE
from torchioc.optimality.analysis import GAP_TOLERANCE, MOST_UNCERTAINTY, Analysis, analyse_loop
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.linear_reduction import LinearReduction
from torchioc.optimality.quadratic_start import linear_quadratic
from torchioc.problem import is_linear_quadratic

_NOTABLE = 0.02  # a change of a weight that its designer would notice
_NEGLIGIBLE_WEIGHT = 1e-3  # of the largest, with each signal measured by its range
_MOST_STATES = 30  # beyond this a second selection would double the time of the fit
_MOST_SHOWN = 12  # weights on a line
_SCREENED = 1000  # samples, which show whether another reading is worth a fit


def is_held(problem: FeedbackProblem | RateProblem) -> bool:
    """As the log or its motion shows. A late controller is taken to be digital."""
    by_motion = isinstance(problem, FeedbackProblem) and problem.windows.record.held
    return bool(by_motion or problem.design.delay or (problem.feedback and problem.feedback.record.held))


def update_period(problem: FeedbackProblem | RateProblem) -> float:
    """The time between the inputs that show the policy."""
    gaps = problem.demos.t[problem.feedback.rows if problem.feedback else slice(None)].diff()
    return float(f"{gaps[gaps > 0].cpu().median():.12g}")


@dataclass(frozen=True)
class LinearReadings:
    """The linear loop of a sample of a log, with no analysis of its errors. It screens the other readings."""

    problem: FeedbackProblem

    @staticmethod
    def of(problem: FeedbackProblem) -> "LinearReadings | None":
        applies = is_linear_quadratic(problem) and len(problem.state_scale) <= _MOST_STATES
        return LinearReadings(problem) if applies else None

    def discrete_weights(self) -> str:
        """Those of a discrete design in words, if it has a cost and that differs from the continuous one."""
        other = self._other(self._sampled(self._loop), _NOTABLE)
        return _weights(other) if other else ""

    def shows_hold(self) -> bool:
        """Whether the motion speaks for held inputs, where the log does not say that they were."""
        return self._hold_evidence > 0

    def hold_matters(self, discrete: bool) -> bool:
        """Whether the motion leaves it open, and held inputs would give a clearly different cost."""
        given = self.problem.f is not None
        if self._hold_evidence or not self._may_be_held or (given and not discrete):
            return False
        A, B, K = self._loop.A, self._loop.B, self._loop.K
        # A held input lags by half a step, which a smooth reading blames on the drift.
        held = self._loop if given else LinearLoop(A - self._step / 2 * B @ K @ (A - B @ K), B, K)
        other = self._other(self._sampled(held) if discrete else held, 2 * MOST_POLICY_ERROR)
        if other is None or not self.problem.errors.noisy:
            return other is not None
        # A noisy log takes long to fit again, so there the reported cost must also miss the held gain.
        return other.policy_error(self._own.cost_vector) > MOST_POLICY_ERROR

    def compensated(self, only_if_other: bool) -> FeedbackProblem | None:
        """The problem of the gain K whose product K(F − GK)^delay the log shows."""
        problem, loop, noise = self.problem, self._loop, self.problem.errors.noise
        t = problem.demos.t.diff()
        steps = problem.design.delay * float(t[t > 0].cpu().median()) / self._step
        if abs(steps - round(steps)) > _NOTABLE:  # a prediction goes by whole periods
            return None
        sampled = loop if loop.period else self._sampled(loop)
        K = _uncompensated(sampled.A, sampled.B, loop.K, loop.K, round(steps))
        if K is None or (only_if_other and not self._other(replace(loop, K=K), _NOTABLE)):
            return None

        def mapped(draw: FieldDraw) -> FieldDraw:
            if not isinstance(draw.policy, MatrixDrift):
                return draw._replace(policy=None)
            plant = sampled
            if problem.f is None and isinstance(draw.drift, MatrixDrift):
                plant = self._sampled(LinearLoop(draw.drift.A, problem.g(0 * problem.state_scale), K))
            gain = _uncompensated(plant.A, plant.B, -draw.policy.A, K, round(steps))
            return draw._replace(policy=MatrixDrift(-(K + draw.policy.A + loop.K if gain is None else gain)))

        if noise is not None:
            draws = {source: list(map(mapped, own)) for source, own in noise.draws.items()}
            noise = replace(noise, best=mapped(noise.best), draws=draws)
        x = problem.demos.x
        return replace(
            problem,
            demos=problem.demos.with_values(x, problem.demos.u + x @ (loop.K - K).T),
            design=replace(problem.design, compensated=True),
            errors=replace(problem.errors, noise=noise),
        )

    @cached_property
    def _fitted(self) -> LoopRegression:
        return LoopRegression(self.problem.errors.denoised(self.problem.thinned(_SCREENED), _SCREENED))

    @cached_property
    def _loop(self) -> LinearLoop:
        return (self.problem.drift is None and self._fitted.without_quadrature_error()) or self._fitted.loop

    @cached_property
    def _step(self) -> float:
        return self.problem.design.period or update_period(self.problem)

    @cached_property
    def _own(self) -> Analysis:
        error = max(*self._fitted.lack_of_fit, SOLVER_TOLERANCE)
        return analyse_loop(CostSpace(self.problem), self._loop, {}, error, nearest=False)

    def _sampled(self, loop: LinearLoop) -> LinearLoop:
        C = self.problem.feedback.integrated
        return LinearLoop(*sampled_matrices(loop.A, loop.B, self._step, C), loop.K, self._step)

    def _other(self, loop: LinearLoop, notable: float) -> Analysis | None:
        """The cost of `loop`, if it has one that this problem's own lacks or notably differs from."""
        uncertainty = MOST_UNCERTAINTY * self.problem.errors.noisy
        other = _admissible(self._own, loop, uncertainty)
        return other if other and (not self._own.admissible or _differ(self._own, other, notable)) else None

    @cached_property
    def _may_be_held(self) -> bool:
        """Whether nothing says so yet, and a step is long enough beside the feedback for it to matter."""
        if self.problem.design.period is not None or is_held(self.problem):
            return False
        feedback = torch.linalg.eigvals((self._fitted.K @ self._fitted.B).nan_to_num().cpu())
        return self._step * float(feedback.abs().max()) > _NOTABLE

    @cached_property
    def _hold_evidence(self) -> int:
        """1 for held inputs, −1 against, and 0 where the motion fits both.

        A given drift decides. So do entries of the drift that only one reading makes zero, such as those of
        a state that is the rate of another.
        """
        if not self._may_be_held:
            return 0
        problem, fitted, record = self.problem, self._fitted, self.problem.windows.record
        if problem.f is not None:
            rows, loop = problem.thinned(_SCREENED).windows.starts, self._loop
            x, u, after = record.x[rows], record.u[rows], problem.errors.states[rows + 1]
            sampled, flow = (
                self._sampled(loop),
                torch.linalg.matrix_exp((loop.A - loop.B @ loop.K) * self._step),
            )
            steps = x @ sampled.A.T + u @ sampled.B.T, x @ flow.T
            held, smooth = (
                ratio((after - step) / problem.state_scale, x / problem.state_scale) for step in steps
            )
            return (CRITICAL_Z * held < smooth) - (CRITICAL_Z * smooth < held)
        if problem.errors.noisy:
            return 0
        counts = []
        for held in (True, False):
            windows = replace(
                fitted.problem.windows, record=record.with_values(record.x, record.u, held=held)
            )
            A = sampled_exactly(replace(fitted.problem, windows=windows), fitted.A, fitted.B, fitted.K)
            if A is None:
                return 0
            counts.append(int((A.abs() < LOG_RESOLUTION / 10 * (fitted.B @ fitted.K).abs().max()).sum()))
        return int(np.sign(counts[0] - counts[1]))


def _uncompensated(F: Tensor, G: Tensor, shown: Tensor, start: Tensor, steps: int) -> Tensor | None:
    """K with K(F − GK)^steps = `shown`, by Powell's hybrid method."""
    plant, actuation, target, scale = (M.cpu().numpy() for M in (F, G, shown, start.abs().amax(0)))

    def residual(entries: np.ndarray) -> np.ndarray:
        K = entries.reshape(target.shape) * scale
        return np.ravel((K @ np.linalg.matrix_power(plant - actuation @ K, steps) - target) / scale)

    with np.errstate(all="ignore"):
        found = root(residual, (start.cpu().numpy() / scale).ravel(), tol=SOLVER_TOLERANCE**1.5)
    return (
        F.new_tensor(found.x.reshape(target.shape) * scale)
        if np.abs(found.fun).max() < SOLVER_TOLERANCE
        else None
    )


def discrete_reading(
    problem: FeedbackProblem, analysis: Analysis, inadmissible: bool
) -> tuple[str, list[str]]:
    """The advice, if a discrete design explains held inputs, and a note where its cost differs."""
    if problem.design.period is not None or not is_held(problem):
        return "", []
    period = update_period(problem)
    cure = f"pass design.period={period:.6g} (in Python, design=Design(period={period:.6g}))"
    own = _linear_analysis(problem, analysis)
    if own is None:
        return "", [f"The inputs are held. If the controller was designed in discrete time, {cure}."]
    loop = _loop_of(own)
    sampled = LinearLoop(
        *sampled_matrices(loop.A, loop.B, period, problem.feedback.integrated), loop.K, period
    )
    other = _admissible(own, sampled, analysis.uncertainty)
    if other is None or not (inadmissible or _differ(own, other)):
        return "", []
    return f"A discrete design explains this controller: {cure}.", [
        f"The inputs are held for {period:.4g} s, and the cost above is that of a continuous design. "
        f"{'A' if own is analysis else 'Near the setpoint, a'} discrete design such as dlqr would have "
        f"{_weights(other)}: for that reading, {cure}. At so coarse a step the answer also depends on how "
        "the plant is stepped, so pass the discrete model if that is not by a zero-order hold."
    ]


def euler_reading(problem: FeedbackProblem, analysis: Analysis) -> list[str]:
    """A closed loop's log does not show how g enters a step. Simulators often take it by Euler's rule."""
    from_log = problem.design.period is not None and problem.f is None and problem.errors.estimate is None
    if not from_log or (own := _linear_analysis(problem, analysis)) is None:
        return []
    loop = _loop_of(own)
    B = problem.g(0 * problem.state_scale) * loop.period
    other = _admissible(own, replace(loop, A=loop.A + (B - loop.B) @ loop.K, B=B), analysis.uncertainty)
    if other is not None and not _differ(own, other):
        return []
    euler = "no cost would explain the gain" if other is None else f"the weights would be {_weights(other)}"
    return [
        "At so coarse a step the answer depends on how the plant is stepped, which was taken to be by a "
        f"zero-order hold. By Euler's rule {euler}. If in doubt, pass the discrete model as g."
    ]


def _linear_analysis(problem: FeedbackProblem, analysis: Analysis) -> Analysis | None:
    linear = linear_quadratic(problem) if len(problem.state_scale) <= _MOST_STATES else None
    if linear is None:
        return None
    if isinstance(analysis.reduction, LinearReduction):
        return analysis
    return analyse_loop(CostSpace(linear), LoopRegression(linear).loop, {}, analysis.family.error, False)


def _loop_of(analysis: Analysis) -> LinearLoop:
    return cast(LinearReduction, analysis.reduction).loop


def _admissible(own: Analysis, loop: LinearLoop, uncertainty: float) -> Analysis | None:
    other = analyse_loop(own.family.space, loop, {}, own.family.error, nearest=False)
    fits = other.reduction.stable(other.cost_vector) and other.excess <= GAP_TOLERANCE + 3 * uncertainty
    return other if fits else None


def _differ(own: Analysis, other: Analysis, notable: float = _NOTABLE) -> bool:
    ours, theirs = (each.cost_vector[own.family.space.diagonal] for each in (own, other))
    return bool(
        ((ours - theirs).abs() / theirs.clamp(min=_NEGLIGIBLE_WEIGHT * theirs.max())).max() >= notable
    )


def _weights(analysis: Analysis) -> str:
    parts = analysis.family.space.parts(analysis.cost_vector)
    return f"Q = {_shown(parts['Q_matrix'])} and R = {_shown(parts['R'])}"


def _shown(weight: Tensor) -> str:
    diagonal = torch.where(weight.diagonal() > SOLVER_TOLERANCE * weight.max(), weight.diagonal(), 0)
    listed = ", ".join(f"{value:.5g}" for value in diagonal[:_MOST_SHOWN].tolist())
    crossed = (weight - diagonal.diag()).abs() > _NEGLIGIBLE_WEIGHT * (
        diagonal * diagonal[:, None]
    ).sqrt() + SOLVER_TOLERANCE * weight.max()
    return f"diag({listed}{', …' * (len(weight) > _MOST_SHOWN)}){' with cross terms' * bool(crossed.any())}"
