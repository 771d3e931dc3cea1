"""Held inputs may come from a continuous design or from a discrete one, and the log cannot tell which."""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from torchioc.identification.feedback import FeedbackProblem, sampled_matrices
from torchioc.identification.loop import LinearLoop, LoopRegression
from torchioc.numerics.tolerances import SOLVER_TOLERANCE
from torchioc.optimality.analysis import GAP_TOLERANCE, Analysis, analyse_loop
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.linear_reduction import LinearReduction
from torchioc.optimality.quadratic_start import linear_quadratic

_NOTABLE = 0.02  # a change of a weight that its designer would notice
_NEGLIGIBLE_WEIGHT = 1e-3  # of the largest, with each signal measured by its range
_MOST_STATES = 30  # beyond this a second selection would double the time of the fit
_MOST_SHOWN = 12  # weights on a line


def discrete_reading(
    problem: FeedbackProblem, analysis: Analysis, inadmissible: bool
) -> tuple[str, list[str]]:
    """The advice, if a discrete design explains held inputs, and a note where its cost differs."""
    held = problem.windows.record.held or problem.feedback.record.held or problem.design.delay
    if problem.design.period is not None or not held:
        return "", []
    gaps = problem.demos.t[problem.rows].diff()
    period = float(gaps[gaps > 0].cpu().median())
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


def _differ(own: Analysis, other: Analysis) -> bool:
    ours, theirs = (each.cost_vector[own.family.space.diagonal] for each in (own, other))
    return bool(
        ((ours - theirs).abs() / theirs.clamp(min=_NEGLIGIBLE_WEIGHT * theirs.max())).max() >= _NOTABLE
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
