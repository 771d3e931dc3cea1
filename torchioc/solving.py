"""Runs a method on a staged problem, and judges what it finds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch

from torchioc.bases import Context, Polynomial
from torchioc.diagnostics import advice
from torchioc.diagnostics.advice import Verdict
from torchioc.diagnostics.excitation import Excitation
from torchioc.diagnostics.status import FIXED_TOLERANCE, HeldOut, held_out, judge_fixed, judge_learned
from torchioc.errors import DataError
from torchioc.identification.local_drift import linearised
from torchioc.linalg import symmetric
from torchioc.nn.functions import Expansion, LinearPolicy, Policy
from torchioc.nn.input_dynamics import ConstantInput
from torchioc.optimality.analysis import (
    Analysis,
    analyse_general,
    analyse_linear,
    analyse_linearised,
    general_terms,
    rough_linear_estimate,
)
from torchioc.optimality.general_reduction import GeneralReduction
from torchioc.optimality.linear_reduction import is_linear_quadratic
from torchioc.optimality.stability import linear_gain
from torchioc.posing import Stage
from torchioc.problem import Estimate, Problem

Method = Callable[[Problem], Estimate]

_EXACT = 1e-6
_MOST_SECOND_OPINION_TERMS = 700
_MOST_STARTED_STATES = 100
_MOST_LAG = 1e-3  # of a matched policy behind the best match
_MOST_PAPER_GAP = 1e-2
LEARNED_FLOOR = 0.1  # a network is trained, and so judged, with less weight on the smallest states


@dataclass(frozen=True)
class Outcome:
    estimate: Estimate  # at trace R = m
    policy: Policy | LinearPolicy  # the expert's, whether or not the cost explains it
    verdict: Verdict
    held: HeldOut
    analysis: Analysis | None  # for fixed bases


def solve_convex(stage: Stage, seen: Excitation) -> Outcome:
    """The surest `ok` among the ways to read the motion, or else the verdict of the way that suits it."""
    sure, doubted = [], []
    for analysis in _analyses(stage, stage.problem.split()[0]):
        outcome = _judged(stage, seen, analysis)
        if outcome.verdict.status == "ok":
            left = outcome.held.residuals.misfit.motion * analysis.linearised
            sure.append((max(analysis.uncertainty, (left - FIXED_TOLERANCE.policy) / 2), outcome))
            if analysis.uncertainty < _EXACT:
                break
        elif not analysis.linearised:
            doubted.append((max(analysis.reduction.misfit.motion, FIXED_TOLERANCE.motion), outcome))
    return min(sure or doubted, key=lambda scored: scored[0])[1]


def _analyses(stage: Stage, problem: Problem) -> Iterator[Analysis]:
    """By algebra where the plant is linear; else by the HJB rows, which a nonlinear drift can obey too."""
    general = True
    if is_linear_quadratic(problem):
        linear = analyse_linear(stage, problem)
        yield linear
        misfit, explained = linear.reduction.misfit, linear.explained
        if misfit.motion <= _EXACT + 2 * explained.motion or misfit.policy > 3 * (
            FIXED_TOLERANCE.policy + explained.policy
        ):
            return
        general = general_terms(problem) <= _MOST_SECOND_OPINION_TERMS
    if general:
        yield analyse_general(stage, problem)
    models = linearised(problem)
    if models:
        yield analyse_linearised(stage, models)


def solve_by_matching(stage: Stage, seen: Excitation, match: Method) -> Outcome:
    """Fixed bases: `match` finds the policy, and the cost is selected for it."""
    best = solve_convex(stage, seen)
    assert best.analysis is not None
    reduction, problem = best.analysis.reduction, stage.problem.split()[0]
    if isinstance(reduction, GeneralReduction) and reduction.rows.diagonal:
        problem = replace(problem, diagonal=True)
    found = match(problem)
    if not _is_finite(found):
        return _unfinished(best, found, advice.stopped(found.stopped or "The optimiser diverged."))
    if best.verdict.status != "ok":
        return _unfinished(best, found, best.verdict)
    own = _judged(stage, seen, best.analysis.with_policy(found.policy, stage.g_error))
    own = replace(own, estimate=replace(own.estimate, history=found.history))
    lag = best.analysis.distance(found.policy)
    if found.stopped:
        return replace(own, verdict=advice.stopped(found.stopped))
    if lag > _MOST_LAG + best.analysis.uncertainty or own.verdict.status != "ok":
        return replace(own, verdict=advice.lagging(lag))
    return own


def solve_as_published(stage: Stage, seen: Excitation, method: Method) -> Outcome:
    """The cost of `method` is kept as it comes, and measured against the convex analysis."""
    best = solve_convex(stage, seen)
    assert best.analysis is not None
    fitted, held = stage.problem.split()
    found = method(fitted)
    if not _is_finite(found):
        return _unfinished(best, found, advice.stopped(found.stopped or "The updates diverged."))
    estimate = _rescaled(found)
    space = best.analysis.family.space
    analysis = replace(best.analysis, member=space.member(estimate.R, estimate.Q.weights))
    distance = max(analysis.excess, analysis.distance(estimate.policy))
    verdict = best.verdict
    if verdict.status == "ok" and found.stopped:
        verdict = advice.stopped(found.stopped)
    elif verdict.status == "ok" and not (
        distance <= _MOST_PAPER_GAP + best.analysis.excess and space.negativity(analysis.member) <= _MOST_LAG
    ):
        verdict = advice.lagging(max(distance, space.negativity(analysis.member)))
    policy = _simplest(fitted, estimate.policy)
    return Outcome(estimate, policy, verdict, held_out(stage, held, estimate, policy), analysis)


def solve_learned(stage: Stage, seen: Excitation, train: Method) -> Outcome:
    problem = stage.problem
    estimate = train(problem)
    if not _is_finite(estimate):
        start = quadratic_start(stage)
        if start is None:
            raise DataError(f"Training left no finite estimate. {estimate.stopped}")
        estimate = replace(
            start, stopped=estimate.stopped or "The optimiser diverged.", history=estimate.history
        )
    estimate = _rescaled(estimate)
    policy = _simplest(problem, estimate.policy)
    judged = replace(problem, floor=max(problem.floor, LEARNED_FLOOR)).split()[1]
    held = held_out(stage, judged, estimate, policy)
    verdict = judge_learned(stage, seen, estimate, held)
    if verdict.status == "poor_fit":
        verdict = _linear_loop_is_not_optimal(stage, seen) or verdict
    return Outcome(estimate, policy, verdict, held, None)


def quadratic_start(stage: Stage) -> Estimate | None:
    """The best quadratic cost for a linear model of the motion, from which a network starts."""
    problem = _linear_quadratic(stage.problem)
    return None if problem is None else replace(rough_linear_estimate(problem), g=stage.problem.g)


def _linear_quadratic(problem: Problem) -> Problem | None:
    """A sample of `problem` with quadratic bases and g as at the setpoint, where solving that is cheap."""
    scale, names = problem.state_scale, problem.demos.state_names
    if len(scale) > _MOST_STARTED_STATES:
        return None
    basis = Polynomial().build(Context("value", scale, names))
    squares = Polynomial(terms=(2 * torch.eye(len(scale), dtype=torch.long, device="cpu")).tolist())
    costs = squares.build(Context("cost", scale, names)) if problem.diagonal else basis
    g = ConstantInput(problem.g(torch.zeros_like(scale)))
    return replace(problem.split()[0].thinned(20_000), value_basis=basis, cost_basis=costs, g=g, learner=None)


def _linear_loop_is_not_optimal(stage: Stage, seen: Excitation) -> Verdict | None:
    """A network is kept admissible, so it cannot match such a loop, and its misfit would hide the cause."""
    problem = _linear_quadratic(stage.problem)
    if problem is None or problem.diagonal or not isinstance(stage.problem.g, ConstantInput):
        return None
    verdict = _judged(stage, seen, analyse_linear(stage, problem)).verdict
    return verdict if verdict.status == "not_optimal" else None


def _judged(stage: Stage, seen: Excitation, analysis: Analysis) -> Outcome:
    estimate, reduction = analysis.estimate, analysis.reduction
    policy = reduction.policy if reduction.gain is None else LinearPolicy(reduction.gain)
    assert isinstance(policy, Policy | LinearPolicy)
    held = held_out(stage, stage.problem.split()[1], estimate, policy)
    return Outcome(estimate, policy, judge_fixed(stage, seen, analysis, held), held, analysis)


def _unfinished(best: Outcome, found: Estimate, verdict: Verdict) -> Outcome:
    """The convex estimate stands in where another method has nothing better to show."""
    verdict = verdict if best.verdict.status == "ok" else best.verdict
    return replace(best, estimate=replace(best.estimate, history=found.history), verdict=verdict)


def _is_finite(estimate: Estimate) -> bool:
    tensors = [estimate.R, *estimate.V.state_dict().values(), *estimate.Q.state_dict().values()]
    return (
        all(tensor.isfinite().all() for tensor in tensors) and not torch.linalg.cholesky_ex(estimate.R).info
    )


def _rescaled(estimate: Estimate) -> Estimate:
    factor = len(estimate.R) / estimate.R.trace()
    V, Q = (Expansion(part.basis, factor * part.weights) for part in (estimate.V, estimate.Q))
    return replace(estimate, R=symmetric(factor * estimate.R.detach()), V=V, Q=Q)


def _simplest(problem: Problem, policy: Policy) -> Policy | LinearPolicy:
    gain = linear_gain(problem, policy)
    return policy if gain is None else LinearPolicy(gain)
