"""Held inputs may come from a continuous design or from a discrete one, and the log cannot tell which."""

import torch
from torch import Tensor

from torchioc.diagnostics.advice import Verdict
from torchioc.identification.drift import sampled_matrices
from torchioc.identification.loop import LinearLoop, LoopRegression
from torchioc.optimality.analysis import GAP_TOLERANCE, Analysis, analyse_loop
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.linear_reduction import LinearReduction
from torchioc.optimality.quadratic_start import linear_quadratic
from torchioc.problem import FeedbackProblem

_NOTABLE = 0.02  # a change of a weight that its designer would notice
_NEGLIGIBLE_WEIGHT = 1e-3  # of the largest, with each signal measured by its range
_MOST_STATES = 30  # beyond this a second selection would double the time of the fit
_MOST_SHOWN = 12  # weights on a line


def other_reading(
    problem: FeedbackProblem, analysis: Analysis, verdict: Verdict
) -> tuple[Verdict, list[str]]:
    """A note with the discrete reading where that differs, and `verdict` with any advice that follows."""
    if problem.design.period is not None or not problem.law.record.held:
        return verdict, []
    gaps = problem.demos.t[problem.rows].diff()
    period = float(gaps[gaps > 0].cpu().median())
    cure = f"pass design.period={period:.6g} (in Python, design=Design(period={period:.6g}))"
    linear = linear_quadratic(problem) if len(problem.state_scale) <= _MOST_STATES else None
    if linear is None:
        return verdict, [f"The inputs are held. If the controller was designed in discrete time, {cure}."]
    own, error = analysis, analysis.family.error
    if not isinstance(own.reduction, LinearReduction):
        own = analyse_loop(CostSpace(linear), LoopRegression(linear).loop, {}, error)
    assert isinstance(own.reduction, LinearReduction)
    loop, space = own.reduction.loop, own.family.space
    sampled = LinearLoop(*sampled_matrices(loop.A, loop.B, period, problem.law.integrated), loop.K, period)
    other = analyse_loop(space, sampled, {}, error)
    if not (
        other.reduction.stable(other.member) and other.excess <= GAP_TOLERANCE + 3 * analysis.uncertainty
    ):
        return verdict, []
    ours, theirs = own.member[space.diagonal], other.member[space.diagonal]
    change = ((ours - theirs).abs() / theirs.clamp(min=_NEGLIGIBLE_WEIGHT * theirs.max())).max()
    if verdict.status == "not_optimal":
        verdict = verdict._replace(advice=f"A discrete design explains this controller: {cure}.")
    elif change < _NOTABLE:
        return verdict, []
    parts, where = space.parts(other.member), "A" if own is analysis else "Near the setpoint, a"
    weights = f"Q = {_shown(parts['Q_matrix'])} and R = {_shown(parts['R'])}"
    return verdict, [
        f"The inputs are held for {period:.4g} s, and the cost above is that of a continuous design. "
        f"{where} discrete design such as dlqr would have {weights}: "
        f"for that reading, {cure}. At so coarse a step the answer also depends on how the plant is stepped, "
        "so pass the discrete model if that is not by a zero-order hold."
    ]


def _shown(weight: Tensor) -> str:
    diagonal = torch.where(weight.diagonal() > 1e-9 * weight.max(), weight.diagonal(), 0)
    listed = ", ".join(f"{value:.5g}" for value in diagonal[:_MOST_SHOWN].tolist())
    crossed = (weight - diagonal.diag()).abs() > _NEGLIGIBLE_WEIGHT * (
        diagonal * diagonal[:, None]
    ).sqrt() + 1e-9 * weight.max()
    return f"diag({listed}{', …' * (len(weight) > _MOST_SHOWN)}){' with cross terms' * bool(crossed.any())}"
