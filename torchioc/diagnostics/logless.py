"""Judging a cost where no log is at hand: that of a given gain, or of a stream that has passed."""

import torch
from torch import Tensor

from torchioc.diagnostics.advice import Verdict
from torchioc.diagnostics.equivalence import equivalent_costs
from torchioc.diagnostics.evidence import Evidence
from torchioc.diagnostics.intervals import deviations, intervals
from torchioc.diagnostics.judgement import Judgement
from torchioc.diagnostics.suboptimality import loop_suboptimality
from torchioc.identification.least_squares import UNSEEN
from torchioc.models.cost_model import BaseCostModel
from torchioc.optimality.analysis import FIXED_TOLERANCE, MOST_UNCERTAINTY, Analysis
from torchioc.optimality.linear_reduction import LinearReduction

_ROUNDING = 1e-6  # an error of the gain, whose square is what it costs
_FINGERPRINTS = 16  # states by which a saved fit knows a user's callable again


def judge_without_log(analysis: Analysis, model: BaseCostModel, notes: list[str]) -> Judgement:
    """`model` is that of `analysis`."""
    problem, gain = analysis.problem, analysis.reduction.gain
    centres = analysis.family.space.parts(analysis.cost_vector) | ({} if gain is None else {"K": gain})
    x, none = problem.random_states(_FINGERPRINTS) + problem.setpoint, problem.setpoint[:0]
    u = x.new_full((len(x), len(problem.input_scale)), torch.nan)
    moves = deviations(analysis, centres)
    return Judgement(
        verdict=_verdict(analysis),
        notes=notes,
        residuals={"policy": analysis.excess, "hjb": analysis.misfit.motion},
        evidence=Evidence(none.long(), none, x, u, u, none, none, none, none, {}),
        used=[],
        region=(problem.setpoint - problem.state_scale, problem.setpoint + problem.state_scale),
        policy=model.outcome.matched_policy,
        intervals=intervals(centres, moves),
        deviations=moves,
        suboptimality=_suboptimality(analysis, centres, x),
        equivalents=equivalent_costs(analysis.family, analysis.cost_vector),
    )


def _suboptimality(analysis: Analysis, weights: dict[str, Tensor], x: Tensor) -> float | None:
    reduction, problem = analysis.reduction, analysis.problem
    if not isinstance(reduction, LinearReduction):
        return None
    if reduction.stable(analysis.cost_vector) and analysis.excess < _ROUNDING:
        return 0.0
    Q, R = weights["Q_matrix"], weights["R"]
    return loop_suboptimality(reduction.loop, Q, R, problem.discount, x - problem.setpoint)


def _verdict(analysis: Analysis) -> Verdict:
    return _stream_fault(analysis) or _optimality(analysis)


def _stream_fault(analysis: Analysis) -> Verdict | None:
    misfit, coverage = analysis.misfit, analysis.coverage
    if coverage.policy < UNSEEN**0.5 or 0 < coverage.motion < UNSEEN**0.5:
        return Verdict(
            "underdetermined",
            "The remembered samples cover too few directions of the state.",
            "Add runs that start in other directions, or lengthen memory.",
        )
    if misfit.policy > FIXED_TOLERANCE.policy or misfit.motion > FIXED_TOLERANCE.motion:
        return Verdict(
            "poor_fit",
            f"One law and one plant leave {100 * max(misfit):.2g} % of the remembered samples unexplained.",
            "If the expert has just changed, wait, or shorten memory. Pass new_run=True after each reset. "
            "For other causes, record a log and give it to fit, which looks for them.",
        )
    if not coverage.motion:
        return Verdict(
            "underdetermined", "The samples cannot show the fastest motion.", "Sample faster, or pass f."
        )
    return None


def _optimality(analysis: Analysis) -> Verdict:
    if not analysis.reduction.stable(analysis.cost_vector):
        return Verdict("not_optimal", "The policy does not stabilise the plant.", "Check the sign of g.")
    gap, uncertainty = analysis.excess, analysis.uncertainty
    if not analysis.admissible:
        wider = 'structure="full", ' * analysis.problem.diagonal
        sampled = "design.period if the design was discrete, " * (analysis.problem.design.period is None)
        return Verdict(
            "not_optimal",
            "No cost with Q ≥ 0 and R > 0 in this structure makes the policy optimal. The nearest one misses "
            f"it by {100 * gap:.2g} %.",
            f"Try {wider}{sampled}or a discount. A hand-tuned gain is often optimal for no such cost.",
        )
    if gap + 2 * uncertainty > 2 * MOST_UNCERTAINTY:
        return Verdict(
            "underdetermined",
            f"The policy that this cost gives is uncertain by {100 * (gap + uncertainty):.2g} %.",
            "Give K with more digits." if "rounding" in analysis.errors else "Add runs in other directions.",
        )
    return Verdict("ok", "The cost is admissible, and minimising it gives the policy back.")
