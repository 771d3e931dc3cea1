"""From the measurements on a fit to its status."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.diagnostics import advice
from torchioc.diagnostics.advice import OK, Verdict
from torchioc.diagnostics.excitation import Excitation
from torchioc.diagnostics.residuals import MOST_JUDGED, Residuals, explained_by_noise, residuals
from torchioc.optimality.analysis import Analysis
from torchioc.optimality.reduction import UNSEEN, Misfit
from torchioc.optimality.stability import closed_loop_is_stable
from torchioc.posing import Stage
from torchioc.problem import Estimate, Problem

FIXED_TOLERANCE = Misfit(policy=0.01, motion=0.02)
# A learned cost has no intervals, and its forward error reaches three times its HJB residual.
LEARNED_TOLERANCE = Misfit(policy=0.02, motion=0.015)
MOST_UNCERTAINTY = 0.025  # root mean square, so that an error of 5 % is rare
GAP_TOLERANCE = 2e-3
_GROSS_MISFIT = Misfit(policy=torch.inf, motion=0.2)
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
    """The first fault found. Each test means something only once those before it have passed."""
    return (
        _missing_directions(stage, seen, analysis)
        or _poor_fit(stage, analysis.reduction.misfit, analysis.explained, FIXED_TOLERANCE)
        or _uncertain(stage, seen, analysis, held)
        or _not_optimal(stage, seen, analysis)
        or _poor_fit(stage, held.residuals.misfit, held.explained, _held_out_tolerance(analysis))
        or OK
    )


def _missing_directions(stage: Stage, seen: Excitation, analysis: Analysis) -> Verdict | None:
    reduction, drowned = analysis.reduction, seen.noise_share > _MOST_NOISE_SHARE
    blind = reduction.coverage.policy < 3 * UNSEEN
    missing = drowned | (blind & (seen.strengths < 3 * UNSEEN))
    if not missing.any():
        return None
    if not blind and not stage.smoothed_policy and reduction.misfit.motion > _GROSS_MISFIT.motion / 2:
        return advice.rough_motion(stage.problem, seen, drowned)
    return advice.unexcited(stage.problem, seen, missing)


def _uncertain(stage: Stage, seen: Excitation, analysis: Analysis, held: HeldOut) -> Verdict | None:
    for coverage, basis in zip(analysis.reduction.coverage, ("value_basis", "cost_basis"), strict=True):
        if coverage < 3 * UNSEEN:
            return advice.unexcited_terms(stage, seen, basis)
    if analysis.uncertainty <= MOST_UNCERTAINTY:
        return None
    # Rows that are weighed for noise play down a rough misfit, which the held-out ones show in full.
    rough = stage.noisy and analysis.main_doubt == "misfit"
    poor = _poor_fit(stage, held.residuals.misfit, held.explained, _GROSS_MISFIT) if rough else None
    return poor or advice.uncertain(stage, seen, analysis.main_doubt, analysis.uncertainty)


def _not_optimal(stage: Stage, seen: Excitation, analysis: Analysis) -> Verdict | None:
    gap, uncertainty = analysis.excess, analysis.uncertainty
    if not analysis.reduction.stable(analysis.member):
        return advice.unstable(stage.problem)
    if not gap <= GAP_TOLERANCE + 3 * uncertainty:
        return advice.inadmissible(stage.problem, gap)
    if gap + uncertainty > 2 * MOST_UNCERTAINTY:
        return advice.uncertain(stage, seen, analysis.main_doubt, gap + uncertainty)
    return None


def _held_out_tolerance(analysis: Analysis) -> Misfit:
    if analysis.exactly_sampled:  # the HJB rows would show the quadrature's error, and not the cost's
        return FIXED_TOLERANCE._replace(motion=torch.inf)
    if analysis.linearised:  # a policy errs by about half of the residual that this leaves on the real plant
        return FIXED_TOLERANCE._replace(motion=2 * MOST_UNCERTAINTY)
    return FIXED_TOLERANCE._replace(motion=FIXED_TOLERANCE.motion + 2 * analysis.excess)


def judge_learned(stage: Stage, seen: Excitation, estimate: Estimate, held: HeldOut) -> Verdict:
    problem, misfit = stage.problem, held.residuals.misfit
    if estimate.stopped:
        return Verdict(
            "not_converged", estimate.stopped, "These are settings of the method: method=SGD(...)."
        )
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
