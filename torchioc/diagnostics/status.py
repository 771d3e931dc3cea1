"""From the measurements on a fit to its status."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.diagnostics import advice
from torchioc.diagnostics.advice import OK, Verdict
from torchioc.diagnostics.analysis import Analysis
from torchioc.diagnostics.excitation import Excitation
from torchioc.diagnostics.residuals import MOST_JUDGED, Residuals, explained_by_noise, residuals
from torchioc.inverse.problem import Estimate, Problem
from torchioc.inverse.reduction import UNSEEN, Misfit
from torchioc.inverse.stability import closed_loop_is_stable
from torchioc.staging.stage import Stage

FIXED_TOLERANCE = Misfit(policy=0.01, motion=0.02)
LEARNED_TOLERANCE = Misfit(policy=0.02, motion=0.04)
MOST_UNCERTAINTY = 0.025  # root mean square, so that an error of 5 % is rare
GAP_TOLERANCE = 2e-3
_NOISE_MARGIN = 2.5
_MOST_NOISE_SHARE = 0.25
_MOST_INPUT_MISFIT = 0.03
_FEWEST_LEARNED_RUNS = 10
_LEARNED_COVERAGE = 1e-3


class HeldOut(NamedTuple):
    residuals: Residuals
    explained: Misfit


def held_out(stage: Stage, held: Problem, estimate: Estimate, policy: Callable[[Tensor], Tensor]) -> HeldOut:
    held = held.thinned(MOST_JUDGED)
    own = residuals(held, estimate, policy)
    return HeldOut(own, explained_by_noise(stage, held, estimate, policy, own))


def judge_fixed(stage: Stage, seen: Excitation, analysis: Analysis, held: HeldOut) -> Verdict:
    reduction, problem = analysis.reduction, stage.problem
    drowned = seen.noise_share > _MOST_NOISE_SHARE
    missing = drowned | (seen.strengths < 3 * UNSEEN)
    lacking = (drowned.any() or reduction.coverage.policy < 3 * UNSEEN) and missing.any()
    policy_is_known = not stage.smoothed_policy and reduction.coverage.policy >= 3 * UNSEEN
    if lacking and policy_is_known and reduction.misfit.motion > 5 * FIXED_TOLERANCE.motion:
        return advice.rough_motion(problem, seen, drowned)
    if lacking:
        return advice.unexcited(problem, seen, missing)
    poor = _poor_fit(stage, reduction.misfit, analysis.explained, FIXED_TOLERANCE)
    if poor:
        return poor
    for coverage, basis in zip(reduction.coverage, ("value_basis", "cost_basis"), strict=True):
        if coverage < 3 * UNSEEN:
            return advice.unexcited_terms(stage, seen, basis)
    uncertainty, gap = analysis.uncertainty, analysis.gap
    source = max(analysis.doubts, key=analysis.doubts.__getitem__)
    if not uncertainty <= MOST_UNCERTAINTY:
        return advice.uncertain(stage, seen, source, uncertainty)
    if not reduction.stable(analysis.member):
        return advice.unstable(problem)
    allowed = GAP_TOLERANCE + 3 * uncertainty + analysis.misfit_in_gap
    if not gap <= allowed:
        return advice.inadmissible(problem, gap)
    if gap + uncertainty > 2 * MOST_UNCERTAINTY + analysis.misfit_in_gap:
        return advice.uncertain(stage, seen, source, gap + uncertainty)
    # A policy errs by about half of the HJB residual that a linearisation leaves on the real plant.
    # Where samples lie too far apart for quadrature, the HJB rows show its error and not the cost's.
    motion = 2 * MOST_UNCERTAINTY if analysis.linearised else FIXED_TOLERANCE.motion + 2 * gap
    motion = torch.inf if analysis.exactly_sampled else motion
    slack = Misfit(FIXED_TOLERANCE.policy, motion)
    return _poor_fit(stage, held.residuals.misfit, held.explained, slack) or OK


def judge_learned(stage: Stage, seen: Excitation, estimate: Estimate, held: HeldOut) -> Verdict:
    problem, misfit = stage.problem, held.residuals.misfit
    if estimate.stopped:
        return Verdict("not_converged", estimate.stopped, "These are settings of the method: method=SGD(...).")
    missing = (seen.noise_share > _MOST_NOISE_SHARE) | (seen.strengths < _LEARNED_COVERAGE)
    if missing.any():
        return advice.unexcited(problem, seen, missing)
    if len(problem.demos) < _FEWEST_LEARNED_RUNS:
        return advice.too_few_runs(len(problem.demos), _FEWEST_LEARNED_RUNS)
    poor = _poor_fit(stage, misfit, held.explained, LEARNED_TOLERANCE)
    if poor:
        return poor
    if stage.g_error > MOST_UNCERTAINTY:
        return advice.uncertain_input(stage.g_error)
    if not closed_loop_is_stable(problem, estimate.policy, estimate.V, misfit.motion):
        return advice.unstable(problem)
    x = torch.cat([problem.samples(MOST_JUDGED)[0], problem.cloud(MOST_JUDGED)])
    costs = estimate.Q(x) / problem.size(x)
    dip = float(-costs.min() / costs.abs().max())
    return advice.inadmissible(problem, dip) if dip > GAP_TOLERANCE else OK


def _poor_fit(stage: Stage, misfit: Misfit, explained: Misfit, tolerance: Misfit) -> Verdict | None:
    if stage.estimate is not None and stage.estimate.misfit > _MOST_INPUT_MISFIT + 3 * stage.g_error:
        return advice.poor_input(stage.estimate.misfit)
    if not misfit.policy <= tolerance.policy + _NOISE_MARGIN * explained.policy:
        return advice.poor_policy(stage, misfit.policy)
    if not misfit.motion <= tolerance.motion + _NOISE_MARGIN * explained.motion:
        return advice.poor_motion(stage, misfit.motion)
    return None
