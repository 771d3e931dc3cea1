"""Judging a cost where no log is at hand: that of a given gain, or of a stream that has passed."""

import torch
from torch import Tensor

from torchioc.diagnostics.evidence import Evidence
from torchioc.diagnostics.feedback_measurements import admissibility
from torchioc.diagnostics.intervals import with_intervals
from torchioc.diagnostics.judgement import Judgement
from torchioc.diagnostics.suboptimality import loop_suboptimality
from torchioc.diagnostics.verdict import Finding, Measurements, Residual, Uncertainty, decide
from torchioc.identification.least_squares import UNSEEN
from torchioc.models.cost_model import BaseCostModel
from torchioc.numerics.tolerances import LOG_RESOLUTION
from torchioc.optimality.analysis import FIXED_TOLERANCE, Analysis
from torchioc.optimality.linear_reduction import LinearReduction

_FINGERPRINTS = 16  # states by which a saved fit knows a user's callable again
_FEW_DIRECTIONS = Finding(
    "The remembered samples cover too few directions of the state.",
    "Add runs that start in other directions, or lengthen memory.",
)
_TOO_FAST = Finding("The samples cannot show the fastest motion.", "Sample faster, or pass f.")


def judge_without_log(analysis: Analysis, model: BaseCostModel, notes: list[str]) -> Judgement:
    """`model` is that of `analysis`."""
    problem = analysis.problem
    x, none = problem.random_states(_FINGERPRINTS) + problem.setpoint, problem.setpoint[:0]
    u = x.new_full((len(x), len(problem.input_scale)), torch.nan)
    judgement = Judgement(
        verdict=decide(_measure(analysis)),
        notes=notes,
        residuals={"policy": analysis.excess, "hjb": analysis.lack_of_fit.motion},
        evidence=Evidence(none.long(), none, x, u, u, none, none, none, none, {}),
        used=[],
        region=(problem.setpoint - problem.state_scale, problem.setpoint + problem.state_scale),
        policy=model.outcome.matched_policy,
        suboptimality=_suboptimality(analysis, x - problem.setpoint),
    )
    return with_intervals(judgement, analysis, analysis.cost_vector, analysis.reduction.gain)


def _measure(analysis: Analysis) -> Measurements:
    coverage, continuous = analysis.coverage, analysis.problem.design.period is None
    what = "One policy and one plant miss the remembered samples"
    changed = (
        "If the expert has just changed, wait, or shorten memory. Pass new_run=True after each reset. "
        "For other causes, record a log and give it to fit, which looks for them."
    )
    more = "Give K with more digits." if "rounding" in analysis.errors else "Add runs in other directions."
    faults = admissibility(analysis, "design.period if the design was discrete" * continuous)
    return Measurements(
        claim="The cost is admissible, and minimising it gives the policy back.",
        excitation=[_FEW_DIRECTIONS] * (coverage.policy < UNSEEN**0.5 or 0 < coverage.motion < UNSEEN**0.5),
        residuals=[
            Residual(name, what, size, tolerance, changed)
            for name, size, tolerance in zip(
                ("policy", "hjb"), analysis.lack_of_fit, FIXED_TOLERANCE, strict=True
            )
        ],
        identifiability=[_TOO_FAST] * (not coverage.motion),
        # The errors of a cost that does not give the policy back say nothing about the data.
        uncertainty=[] if faults else [Uncertainty(analysis.uncertainty, more, bias=analysis.excess, z=2.0)],
        admissibility=faults,
    )


def _suboptimality(analysis: Analysis, states: Tensor) -> float | None:
    reduction, cost = analysis.reduction, analysis.cost_vector
    if not isinstance(reduction, LinearReduction):
        return None
    if reduction.stable(cost) and analysis.excess < LOG_RESOLUTION:  # it is the square of the gain's error
        return 0.0
    weights = analysis.family.space.parts(cost)
    return loop_suboptimality(
        reduction.loop, weights["Q_matrix"], weights["R"], analysis.problem.discount, states
    )
