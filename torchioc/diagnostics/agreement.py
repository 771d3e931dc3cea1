"""Judging one cost on several plants."""

from collections.abc import Sequence
from dataclasses import replace

from torchioc.diagnostics.advice import Verdict
from torchioc.diagnostics.equivalence import equivalent_costs
from torchioc.diagnostics.intervals import deviations, intervals
from torchioc.diagnostics.judgement import Judgement
from torchioc.nn import CostModel
from torchioc.optimality.analysis import analyse
from torchioc.optimality.joint import analyse_jointly
from torchioc.problem import FeedbackProblem, Problem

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
        status, reason, advice = verdicts[worst]
        if status == "poor_fit" and len(verdicts) > 1:
            advice += f" If {titles[worst]} is ok when fitted alone, it disagrees with the others."
        return Verdict(status, f"In {titles[worst]}: {reason}", advice)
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


def with_shared_errors(judgement: Judgement, problems: Sequence[Problem], model: CostModel) -> Judgement:
    """With the intervals and the equivalents of the cost of `model`, from all of `problems` together."""
    feedback = [problem.training_share() for problem in problems if isinstance(problem, FeedbackProblem)]
    if len(feedback) < 2 or problems[0].learnable:
        return judgement
    joint = analyse_jointly([analyse(problem) for problem in feedback])
    space = joint.family.space
    member = space.member(model.R, model.Q.weights)
    return replace(
        judgement,
        intervals=intervals(joint, space.parts(member)),
        deviations=deviations(joint, space.parts(member)),
        equivalents=equivalent_costs(joint.family, member),
    )
