"""Judging one cost on several plants."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from torchioc.diagnostics.feedback_measurements import lag
from torchioc.diagnostics.intervals import with_intervals
from torchioc.diagnostics.judgement import Judgement
from torchioc.diagnostics.verdict import Verdict, decide, failures
from torchioc.identification.feedback import FeedbackProblem
from torchioc.models.cost_model import BaseCostModel
from torchioc.optimality.analysis import GAP_TOLERANCE, MOST_UNCERTAINTY, analyse
from torchioc.optimality.joint import JointReduction, analyse_jointly
from torchioc.optimality.reduction import Change

_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth")


def disagreeing(title: str) -> Verdict:
    """For a scenario that has a cost of its own, but not the shared one."""
    return Verdict(
        "not_optimal",
        f"The shared cost does not explain {title}, although a cost of its own does.",
        f"Check the g, f and units of {title}. If its expert had another cost, fit it alone.",
    )


def shared_verdict(judgements: Sequence[Judgement], titles: Sequence[str]) -> Verdict:
    verdicts = [judgement.verdict for judgement in judgements]
    failed = [i for i, verdict in enumerate(verdicts) if verdict.status != "ok"]
    if not failed:
        return Verdict("ok", f"One admissible cost explains all {len(verdicts)} scenarios on held-out data.")
    own_faults = [i for i in failed if verdicts[i] != disagreeing(titles[i])]
    if own_faults:
        worst = max(own_faults, key=lambda i: max(judgements[i].residuals.values()))
        status, reason, cure = verdicts[worst]
        if status == "poor_fit" and len(verdicts) > 1:
            cure += f" If {titles[worst]} is ok when fitted alone, it disagrees with the others."
        return Verdict(status, f"In {titles[worst]}: {reason}", cure)
    if len(failed) == 1:
        place = f", the {_ORDINALS[failed[0]]} in the list," if failed[0] < len(_ORDINALS) else ""
        return verdicts[failed[0]]._replace(
            reason=f"The expert of {titles[failed[0]]}{place} disagrees with the cost that the others share."
        )
    return Verdict(
        "not_optimal",
        f"No cost is shared: {' and '.join(titles[i] for i in failed)} disagree, though each has its own.",
        "Check the g, f and units of each. One more scenario can show which of them is the odd one.",
    )


def pooled(
    judgements: Sequence[Judgement], problems: Sequence[FeedbackProblem], model: BaseCostModel
) -> list[Judgement]:
    """`judgements` of the cost of `model` on each plant alone, revised by what all plants show together."""
    joint = analyse_jointly([analyse(problem.training_share()) for problem in problems])
    reduction = cast(JointReduction, joint.reduction)
    cost = joint.family.space.cost_vector(model.R, model.Q.weights)
    error = float(reduction.forward_errors(cost, [Change(cost - joint.cost_vector, None, 0.0)])[0])
    firm = reduction.stable(cost) and joint.uncertainty + error <= MOST_UNCERTAINTY
    revised = []
    for judgement, (own, own_cost) in zip(judgements, reduction.own(cost), strict=True):
        verdict, measured = judgement.verdict, judgement.measurements
        if firm and measured and any(failures(measured)):
            # One cost cannot follow the noise of every log, and a noisy log can lean on the others.
            gap = lag(own.policy_error(own_cost) - own.excess, GAP_TOLERANCE + 3 * own.uncertainty)
            uncertainty = () if own.errors and own.main_source == "noise" else measured.uncertainty
            verdict = decide(replace(measured, uncertainty=uncertainty, convergence=[gap]))
        revised.append(with_intervals(replace(judgement, verdict=verdict), joint, cost, None))
    return revised
