"""Judging a model against a log of one fixed law."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchioc.diagnostics.advice import OK, Verdict
from torchioc.diagnostics.diagnosis import diagnose
from torchioc.diagnostics.equivalence import equivalent_costs
from torchioc.diagnostics.evidence import gather, used_of
from torchioc.diagnostics.excitation import Excitation, excitation
from torchioc.diagnostics.intervals import deviations, intervals
from torchioc.diagnostics.judgement import Judgement
from torchioc.diagnostics.logging_faults import repair_notes
from torchioc.diagnostics.notes import notes
from torchioc.diagnostics.readings import other_reading
from torchioc.diagnostics.status import (
    LEARNED_FLOOR,
    HeldOut,
    drowned,
    held_out,
    judge_fixed,
    judge_learned,
    judge_model,
    left_open,
)
from torchioc.diagnostics.suboptimality import suboptimality
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.noise.roughness import NEGLIGIBLE
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.functions import Expansion, LinearPolicy, Policy
from torchioc.models.input_dynamics import ConstantInput
from torchioc.optimality.analysis import analyse, analyse_linear
from torchioc.optimality.quadratic_start import linear_quadratic
from torchioc.optimality.stability import linear_gain


def judge_feedback(problem: FeedbackProblem, model: BaseCostModel) -> Judgement:
    """First whether any cost in these bases explains the log, then whether `model` is such a cost."""
    (fitted, unseen), seen, policy = problem.split(), excitation(problem), _policy_of(problem, model)
    if problem.learnable:
        held = held_out(replace(unseen, floor=max(problem.floor, LEARNED_FLOOR)), model, policy)
        verdict = judge_learned(problem, seen, model, held)
        if verdict.status == "poor_fit":
            verdict = _linear_loop_is_not_optimal(problem, seen) or verdict
        judgement = _judgement(problem, model, policy, seen, held, verdict, notes(problem, False, False))
        return replace(judgement, suboptimality=suboptimality(problem, model, policy, None, verdict == OK))
    analysis = analyse(fitted)
    best, space = analysis.model(), analysis.family.space
    reference = held_out(unseen, best, best.outcome.matched_policy)
    verdict, member = (
        judge_fixed(problem, seen, analysis, reference),
        space.cost_vector(model.R, model.Q.weights),
    )
    held = held_out(unseen, model, policy)
    if verdict.status == "ok":
        verdict = judge_model(analysis, model, member, held, reference)
    verdict, reading = other_reading(problem, analysis, verdict)
    centres = space.parts(member) | ({"K": policy.K} if isinstance(policy, LinearPolicy) else {})
    remarks = reading + notes(problem, space.quadratic, analysis.linearised)
    explained = verdict.status in ("ok", "not_optimal") and analysis.reduction.stable(analysis.cost_vector)
    moves = deviations(analysis, centres)
    if verdict.status == "underdetermined" and (left_open(problem) or drowned(seen).any()):
        # No draw of the noise shows these errors. Only a gain that the log obeys exactly is still known.
        known = {"K"} if reference.residuals.misfit.policy < NEGLIGIBLE else set()
        moves = {name: rows if name in known else rows.abs() + torch.inf for name, rows in moves.items()}
    return replace(
        _judgement(problem, model, policy, seen, held, verdict, remarks),
        intervals=intervals(centres, moves),
        deviations=moves,
        suboptimality=suboptimality(problem, model, policy, analysis, explained),
        equivalents=equivalent_costs(analysis.family, member),
    )


def _judgement(
    problem: FeedbackProblem,
    model: BaseCostModel,
    policy: nn.Module,
    seen: Excitation,
    held: HeldOut,
    verdict: Verdict,
    remarks: list[str],
) -> Judgement:
    def applied(x: Tensor) -> Tensor:
        u = policy(x - problem.setpoint) + problem.steady_input
        return u if problem.limits is None else u.clamp(*problem.limits)

    x, misfit, estimate = problem.demos.x, held.residuals.misfit, problem.errors.estimate
    return Judgement(
        verdict=diagnose(problem, verdict),
        notes=remarks + (repair_notes(problem) if verdict.status == "ok" else []),
        residuals={"policy": misfit.policy, "hjb": misfit.motion},
        evidence=gather(problem, applied, held.residuals, seen, model.outcome.history),
        used=used_of(problem),
        region=(x.amin(0) + problem.setpoint, x.amax(0) + problem.setpoint),
        policy=policy,
        W_g=estimate.weights if estimate else None,
    )


def _policy_of(problem: FeedbackProblem, model: BaseCostModel) -> nn.Module:
    policy = model.outcome.matched_policy or Policy(
        model.R, Expansion(model.V.basis, model.V.weights.detach()), model.g
    )
    gain = None if isinstance(policy, LinearPolicy) else linear_gain(problem, policy)
    return policy if gain is None else LinearPolicy(gain)


def _linear_loop_is_not_optimal(problem: FeedbackProblem, seen: Excitation) -> Verdict | None:
    """A network is kept admissible, so it cannot match such a loop, and its misfit would hide the cause."""
    linear = linear_quadratic(problem.split()[0])
    if linear is None or problem.diagonal or not isinstance(problem.g, ConstantInput):
        return None
    analysis = analyse_linear(linear)
    best = analysis.model()
    verdict = judge_fixed(
        problem, seen, analysis, held_out(problem.split()[1], best, best.outcome.matched_policy)
    )
    return verdict if verdict.status == "not_optimal" else None
