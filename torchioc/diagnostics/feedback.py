"""Judging a model against a log of one fixed feedback policy."""

from dataclasses import replace

from torch import nn

from torchioc.diagnostics.evidence import gather, used_segments
from torchioc.diagnostics.excitation import Excitation, excitation
from torchioc.diagnostics.extrapolation import unverifiable
from torchioc.diagnostics.feedback_measurements import (
    LEARNED_FLOOR,
    convergence,
    measure_fixed,
    measure_learned,
)
from torchioc.diagnostics.intervals import with_intervals
from torchioc.diagnostics.judgement import Judgement
from torchioc.diagnostics.logging_faults import repair_notes
from torchioc.diagnostics.notes import notes
from torchioc.diagnostics.readings import discrete_reading, euler_reading
from torchioc.diagnostics.residuals import ResidualNorms, held_out, residuals
from torchioc.diagnostics.suboptimality import suboptimality
from torchioc.diagnostics.verdict import Cause, Measurements, Verdict, decide, failures
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.noise.roughness import NEGLIGIBLE
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.dynamics import ConstantInput
from torchioc.models.functions import Expansion, LinearPolicy, Policy
from torchioc.optimality.analysis import Analysis, analyse, analyse_linear
from torchioc.optimality.quadratic_start import linear_quadratic
from torchioc.optimality.stability import linear_gain
from torchioc.problem import Problem


def judge_feedback(problem: FeedbackProblem, model: BaseCostModel) -> Judgement:
    """First whether any cost in these bases explains the log, then whether `model` is such a cost."""
    (fitted, unseen), seen, policy = problem.split(), excitation(problem), policy_of(problem, model)
    if problem.learnable:
        held = held_out(replace(unseen, floor=max(problem.floor, LEARNED_FLOOR)), model, policy)
        measured = measure_learned(problem, seen, model, held)
        linear = Cause(lambda: _linear_loop_is_not_optimal(problem, seen), ("input", "policy", "hjb"))
        measured = replace(measured, causes=[linear, *measured.causes])
        return _judgement(problem, model, policy, seen, held.raw, measured, None)
    analysis = analyse(fitted)
    best, own = analysis.model(), residuals(unseen, model, policy)
    held = held_out(unseen, best, best.outcome.matched_policy)
    cost = analysis.family.space.cost_vector(model.R, model.Q.weights)
    measured = replace(measure_fixed(problem, seen, analysis, held), stopped=model.outcome.stopped)
    if not any(failures(measured)):
        measured = replace(measured, convergence=convergence(analysis, model, cost, own.hjb - held.raw.hjb))
    cure, remarks = discrete_reading(problem, analysis, bool(measured.admissibility))
    measured = replace(measured, causes=[*measured.causes, Cause(lambda: cure, ("admissibility",))])
    judgement = _judgement(problem, model, policy, seen, own, measured, analysis)
    if judgement.verdict.status == "ok":
        remarks += euler_reading(problem, analysis)
    # No draw of the noise shows these errors. Only a gain that the log obeys exactly is still known.
    unknown = ["R", "Q_matrix", "W_Q"] + ["K"] * (not held.raw.policy < NEGLIGIBLE)
    return with_intervals(
        replace(judgement, notes=remarks + judgement.notes),
        analysis,
        cost,
        policy.K if isinstance(policy, LinearPolicy) else None,
        unbounded=unknown if seen.below_noise.any() or unverifiable(problem) else (),
    )


def policy_of(problem: Problem, model: BaseCostModel) -> nn.Module:
    """The expert's policy as the method matched it, or else that of the model's V; as a gain if linear."""
    policy = model.outcome.matched_policy or Policy(
        model.R, Expansion(model.V.basis, model.V.weights.detach()), model.g
    )
    gain = None if isinstance(policy, LinearPolicy) else linear_gain(problem, policy)
    return policy if gain is None else LinearPolicy(gain)


def _judgement(
    problem: FeedbackProblem,
    model: BaseCostModel,
    policy: nn.Module,
    seen: Excitation,
    held: ResidualNorms,
    measured: Measurements,
    analysis: Analysis | None,
) -> Judgement:
    verdict, x, estimate = decide(measured), problem.demos.x, problem.errors.estimate
    ok = verdict.status == "ok"
    # Suboptimality means something where the policy and the motion are explained, and the loop is stable.
    explained = ok or (
        verdict.status == "not_optimal" and analysis and analysis.reduction.stable(analysis.cost_vector)
    )
    return Judgement(
        verdict=verdict,
        measurements=measured,
        notes=notes(problem, analysis) + (repair_notes(problem) if ok else []),
        residuals={"policy": held.policy, "hjb": held.hjb},
        evidence=gather(problem, policy, held.hjb_terms, seen, model.outcome.history),
        used=used_segments(problem),
        region=(x.amin(0) + problem.setpoint, x.amax(0) + problem.setpoint),
        policy=policy,
        suboptimality=suboptimality(problem, model, policy, analysis, bool(explained)),
        W_g=estimate.weights if estimate else None,
    )


def _linear_loop_is_not_optimal(problem: FeedbackProblem, seen: Excitation) -> Verdict | None:
    """A network is kept admissible, so it cannot match such a loop, and its residual would hide the cause."""
    fitted, unseen = problem.split()
    linear = linear_quadratic(fitted)
    if linear is None or problem.diagonal or not isinstance(problem.g, ConstantInput):
        return None
    analysis = analyse_linear(linear)
    best = analysis.model()
    held = held_out(unseen, best, best.outcome.matched_policy)
    verdict = decide(measure_fixed(problem, seen, analysis, held))
    return verdict if verdict.status == "not_optimal" else None
