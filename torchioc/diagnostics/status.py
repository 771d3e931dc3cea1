"""From the measurements on a fit to its status."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.diagnostics import advice
from torchioc.diagnostics.advice import OK, Verdict
from torchioc.diagnostics.excitation import Excitation
from torchioc.diagnostics.extrapolation import extrapolation
from torchioc.diagnostics.residuals import (
    MOST_JUDGED,
    Residuals,
    explained_by_noise,
    lasting_misfit,
    residuals,
)
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.least_squares import UNSEEN, Misfit
from torchioc.identification.loop import unresolved_state
from torchioc.identification.noise.estimate import MOST_COLOUR
from torchioc.models.cost_model import BaseCostModel
from torchioc.optimality.analysis import (
    FIXED_TOLERANCE,
    GAP_TOLERANCE,
    MOST_UNCERTAINTY,
    NOISE_MARGIN,
    Analysis,
)
from torchioc.optimality.stability import closed_loop_is_stable
from torchioc.problem import is_linear_quadratic

# A learned cost has no intervals, and its forward error reaches three times its HJB residual.
LEARNED_TOLERANCE = Misfit(policy=0.02, motion=0.015)
LEARNED_FLOOR = 0.1  # a network is trained, and so judged, with less weight on the smallest states
# How far a method may end from the best cost, as an error of the policy. Its intervals grow by as much.
_MOST_LAG = 5e-3
_MOST_NEGATIVITY = 1e-3  # of Q, beside the whole cost
_MOST_NOISE_SHARE = 0.85  # noise then has three quarters of the power in a direction
_MOST_STANDARD_ERROR = 0.02  # of the gain: at this limit, 1 fit in 80 errs by over 5 %
_MOST_INPUT_MISFIT = 0.03  # of the inputs' effect, beyond noise: what σ_g may leave unexpressed
_FEWEST_LEARNED_RUNS = 10  # so that two are held out
_LEARNED_COVERAGE = 1e-3  # the least excitation of a direction; a network only guesses along weaker ones


class HeldOut(NamedTuple):
    residuals: Residuals
    misfit: Misfit  # without white noise, and with what a fitted drift misses
    explained: Misfit


def held_out(held: FeedbackProblem, model: BaseCostModel, policy: Callable[[Tensor], Tensor]) -> HeldOut:
    errors, sample = held.errors, held.thinned(MOST_JUDGED)
    own = residuals(sample, model, policy)
    misfit = own.misfit._replace(motion=math.hypot(own.misfit.motion, errors.misfit(held).motion))
    if errors.noise is not None and errors.noise.best.policy is not None:
        # Fixed bases are judged against the fitted policy, which a network may well surpass.
        misfit = misfit._replace(policy=lasting_misfit(held, policy) if held.learnable else 0.0)
    return HeldOut(own, misfit, Misfit(0.0, explained_by_noise(sample, model)))


def judge_fixed(problem: FeedbackProblem, seen: Excitation, analysis: Analysis, held: HeldOut) -> Verdict:
    """The first fault found. Each test means something only once those before it have passed."""
    return (
        _missing_directions(problem, seen, analysis)
        or left_open(problem)
        or _poor_fit(problem, analysis.misfit, analysis.explained, FIXED_TOLERANCE)
        or _more_than_noise(problem)
        or _uncertain(problem, seen, analysis, held)
        or _not_optimal(problem, seen, analysis)
        or _poor_fit(problem, held.misfit, held.explained, _held_out_tolerance(analysis))
        or OK
    )


def judge_model(
    analysis: Analysis, model: BaseCostModel, member: Tensor, held: HeldOut, best: HeldOut
) -> Verdict:
    """Where the cost of `analysis` explains the data, whether `model`, of cost `member`, does too."""
    if model.outcome.stopped:
        return advice.stopped(model.outcome.stopped)
    lags = (
        analysis.policy_error(member) - analysis.excess,
        analysis.distance(model) - analysis.distance(analysis.model()),
        (held.residuals.misfit.motion - best.residuals.misfit.motion) / 4,
    )
    negativity = analysis.family.space.negativity(member)
    if all(
        lag <= _MOST_LAG + analysis.uncertainty for lag in lags
    ) and negativity <= _MOST_NEGATIVITY + analysis.family.space.negativity(analysis.cost_vector):
        return OK
    return advice.lagging(max(*lags, negativity))


def drowned(seen: Excitation) -> Tensor:
    """The directions in which the states move by little more than their noise."""
    return seen.noise_share > _MOST_NOISE_SHARE


def _missing_directions(problem: FeedbackProblem, seen: Excitation, analysis: Analysis) -> Verdict | None:
    missing = drowned(seen) | ((analysis.coverage.policy < 3 * UNSEEN) & (seen.strengths < 3 * UNSEEN))
    return advice.unexcited(problem, seen, missing) if missing.any() else None


def left_open(problem: FeedbackProblem) -> Verdict | None:
    """What no residual would show: a g that is guessed, and modes too fast for the log."""
    beyond = extrapolation(problem)
    if beyond is not None and beyond.error > MOST_UNCERTAINTY:
        return advice.extrapolated(beyond.where)
    state = unresolved_state(problem) if problem.f is None else None
    return None if state is None else advice.too_fast(problem.state_names[state])


def _more_than_noise(problem: FeedbackProblem) -> Verdict | None:
    """A lasting residual passes for coloured noise while it is small. A large one is a misfit."""
    noise = problem.errors.noise
    if noise is None or not noise.coloured:
        return None
    lasting = noise.lasting if problem.f is None else noise.lasting._replace(motion=0.0)
    return _poor_fit(
        problem, lasting, Misfit(0.0, 0.0), MOST_COLOUR if is_linear_quadratic(problem) else FIXED_TOLERANCE
    )


def _uncertain(
    problem: FeedbackProblem, seen: Excitation, analysis: Analysis, held: HeldOut
) -> Verdict | None:
    for coverage, basis in zip(analysis.coverage, ("value_basis", "cost_basis"), strict=True):
        if coverage < 3 * UNSEEN:
            return advice.unexcited_terms(problem, seen, basis)
    by_noise = math.hypot(*(analysis.uncertainties.get(source, 0.0) for source in ("noise", "colour")))
    if analysis.uncertainty <= MOST_UNCERTAINTY and by_noise <= _MOST_STANDARD_ERROR:
        return None
    # More runs cannot mend a cost that misses by far more than it is uncertain.
    if not analysis.admissible and held.misfit.motion > FIXED_TOLERANCE.motion:
        return advice.poor_motion(problem, held.misfit.motion)
    return advice.uncertain(problem, seen, analysis.main_source, analysis.uncertainty)


def _not_optimal(problem: FeedbackProblem, seen: Excitation, analysis: Analysis) -> Verdict | None:
    gap, uncertainty = analysis.excess, analysis.uncertainty
    if not analysis.reduction.stable(analysis.cost_vector):
        return advice.unstable(problem)
    if not analysis.admissible:
        return advice.inadmissible(problem, gap)
    if gap + NOISE_MARGIN * uncertainty > 2 * MOST_UNCERTAINTY:  # the 99 % bound on its own gain's error
        return advice.uncertain(problem, seen, analysis.main_source, gap + uncertainty)
    return None


def _held_out_tolerance(analysis: Analysis) -> Misfit:
    if analysis.exactly_sampled:  # the HJB rows would show the quadrature's error, and not the cost's
        return FIXED_TOLERANCE._replace(motion=torch.inf)
    if analysis.linearised:  # a policy errs by about half of the residual that this leaves on the real plant
        return FIXED_TOLERANCE._replace(motion=2 * MOST_UNCERTAINTY)
    return FIXED_TOLERANCE._replace(motion=FIXED_TOLERANCE.motion + 2 * analysis.excess)


def judge_learned(problem: FeedbackProblem, seen: Excitation, model: BaseCostModel, held: HeldOut) -> Verdict:
    misfit = held.misfit
    if model.outcome.stopped:
        return Verdict(
            "not_converged", model.outcome.stopped, "These are settings of the method: method=SGD(...)."
        )
    missing = drowned(seen) | (seen.strengths < _LEARNED_COVERAGE)
    if missing.any():
        return advice.unexcited(problem, seen, missing)
    if len(problem.demos) < _FEWEST_LEARNED_RUNS:
        return advice.too_few_runs(len(problem.demos), _FEWEST_LEARNED_RUNS)
    poor = (
        left_open(problem)
        or _poor_fit(problem, misfit, held.explained, LEARNED_TOLERANCE)
        or _more_than_noise(problem)
    )
    if poor:
        return poor
    if problem.errors.g_error > MOST_UNCERTAINTY:
        return advice.uncertain_input(problem.errors.g_error)
    # The residuals are small by construction where a network learned the fitted fields.
    by_noise = problem.errors.field_error(replace(problem, floor=max(problem.floor, LEARNED_FLOOR)))
    if by_noise > _MOST_STANDARD_ERROR:
        return advice.uncertain(problem, seen, "noise", by_noise)
    if not closed_loop_is_stable(problem, model, model.V, misfit.motion):
        return advice.unstable(problem)
    x = torch.cat([problem.samples(MOST_JUDGED)[0], problem.random_states(MOST_JUDGED)])
    costs = model.Q(x) / problem.size(x)
    dip = float(-costs.min() / costs.abs().max())
    return advice.inadmissible(problem, dip) if dip > GAP_TOLERANCE else OK


def _poor_fit(
    problem: FeedbackProblem, misfit: Misfit, explained: Misfit, tolerance: Misfit
) -> Verdict | None:
    if (
        problem.errors.estimate is not None
        and problem.errors.estimate.misfit > _MOST_INPUT_MISFIT + 3 * problem.errors.g_error
    ):
        return advice.poor_input(problem.errors.estimate.misfit)
    if not misfit.policy <= tolerance.policy + NOISE_MARGIN * explained.policy:
        return advice.poor_policy(problem, misfit.policy)
    if not misfit.motion <= tolerance.motion + NOISE_MARGIN * explained.motion:
        return advice.poor_motion(problem, misfit.motion)
    return None
