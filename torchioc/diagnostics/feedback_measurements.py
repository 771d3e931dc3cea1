"""What is measured on the fit of a feedback policy, each with the argument that would improve it."""

from dataclasses import replace

import torch
from torch import Tensor

from torchioc.diagnostics.causes import causes, motion_advice, several_policies
from torchioc.diagnostics.excitation import MORE_RUNS, Excitation
from torchioc.diagnostics.extrapolation import TOO_FAST, unverifiable
from torchioc.diagnostics.recording import acausal_inputs
from torchioc.diagnostics.residuals import MOST_JUDGED, HeldOut
from torchioc.diagnostics.undeclared import contradictions, receding_advice
from torchioc.diagnostics.verdict import Finding, Measurements, Residual, Uncertainty, failures, percent
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.least_squares import UNSEEN, StageValues
from torchioc.identification.noise.estimate import MOST_COLOUR
from torchioc.models.cost_model import BaseCostModel
from torchioc.optimality.analysis import FIXED_TOLERANCE, GAP_TOLERANCE, MOST_UNCERTAINTY, Analysis
from torchioc.optimality.stability import closed_loop_is_stable
from torchioc.problem import Problem, is_linear_quadratic

# A learned cost has no intervals, and its forward error reaches three times its HJB residual.
LEARNED_TOLERANCE = StageValues(policy=0.02, motion=0.015)
LEARNED_FLOOR = 0.1  # a network is trained, and so judged, with less weight on the smallest states
_LEARNED_COVERAGE = 1e-3  # the least excitation of a direction; a network only guesses along weaker ones
# How far a method may end from the best cost, as an error of the policy. Its intervals grow by as much.
_MOST_LAG = 5e-3
_MOST_NEGATIVITY = 1e-3  # of Q, beside the whole cost
_MOST_INPUT_RESIDUAL = 0.03  # of the inputs' effect, beyond noise: what σ_g may leave unexpressed
_NO_NOISE = StageValues(0.0, 0.0)
_SOURCES = {"noise": "noise", "colour": "coloured noise"}


def measure_fixed(
    problem: FeedbackProblem, seen: Excitation, analysis: Analysis, held: HeldOut
) -> Measurements:
    """Of the best cost in fixed bases, which is that of `analysis`. `held` has its held-out residuals."""
    unexcited = (analysis.coverage.policy < 3 * UNSEEN) & (seen.strengths < 3 * UNSEEN)
    fitted = _residuals(problem, analysis.lack_of_fit, FIXED_TOLERANCE, analysis.explained)
    measured = _measure(problem, seen, unexcited, fitted)
    bases = zip(analysis.coverage, ("value_basis", "cost_basis"), strict=True)
    dependent = [_dependent_terms(problem, seen, name) for coverage, name in bases if coverage < 3 * UNSEEN]
    source = analysis.main_source if analysis.errors else ""
    uncertainty = _uncertainty(problem, seen, source, analysis.uncertainty)
    residuals = list(measured.residuals)
    # More runs cannot mend a cost that misses by far more than it is uncertain.
    if not (dependent or uncertainty.passes or analysis.admissible):
        residuals.append(_residuals(problem, held.lack_of_fit, FIXED_TOLERANCE)[-1])
    short = (
        f" If it is model-predictive with a short horizon, pass {receding_advice(problem, problem.logged)}."
    )
    faults = admissibility(analysis, "a richer cost_basis")
    return replace(
        measured,
        of_best_cost=True,
        method_advice='Use method="convex", which needs no iterations, or give the method more of them.',
        residuals=residuals,
        identifiability=dependent,
        uncertainty=[uncertainty._replace(bias=analysis.excess)],
        admissibility=[
            Finding(reason, advice + short * problem.windows.record.held) for reason, advice in faults
        ],
        validation=_residuals(problem, held.lack_of_fit, _held_out_tolerance(analysis), held.explained),
    )


def convergence(analysis: Analysis, model: BaseCostModel, cost: Tensor, excess_hjb: float) -> list[Residual]:
    """How far `model`, whose cost vector is `cost`, is from the best: in cost, policy, V and sign of Q."""
    lags = (
        analysis.policy_error(cost) - analysis.excess,
        analysis.distance(model) - analysis.distance(analysis.model()),
        excess_hjb / 4,
    )
    negativity = analysis.family.space.negativity
    return [
        *(lag(size, _MOST_LAG + analysis.uncertainty) for size in lags),
        lag(negativity(cost), _MOST_NEGATIVITY + negativity(analysis.cost_vector)),
    ]


def lag(size: float, tolerance: float) -> Residual:
    return Residual("convergence", "The method's cost misses one that explains the data", size, tolerance)


def measure_learned(
    problem: FeedbackProblem, seen: Excitation, model: BaseCostModel, held: HeldOut
) -> Measurements:
    """Of a model with a network in it, for which no best cost is known."""
    residuals = _residuals(problem, held.lack_of_fit, LEARNED_TOLERANCE, held.explained)
    measured = replace(
        _measure(problem, seen, seen.strengths < _LEARNED_COVERAGE, residuals),
        stopped=model.outcome.stopped,
        method_advice="These are settings of the method: method=SGD(...).",
        learned_runs=len(problem.demos),
    )
    if any(failures(measured)):  # the rest presumes a model that explains the log
        return measured
    more = "Record a longer or more strongly excited learner, or pass g."
    # The residuals are small by construction where a network learned the fitted policy and drift.
    by_noise = problem.errors.field_error(replace(problem, floor=max(problem.floor, LEARNED_FLOOR)))
    x = torch.cat([problem.samples(MOST_JUDGED)[0], problem.random_states(MOST_JUDGED)])
    costs = model.Q(x) / problem.size(x)
    dip = float(-costs.min() / costs.abs().max())
    stable = closed_loop_is_stable(problem, model, model.V, held.lack_of_fit.motion)
    return replace(
        measured,
        uncertainty=[
            Uncertainty(problem.errors.g_error, more, what="The estimate of g", z=2.0),
            _uncertainty(problem, seen, "noise", by_noise),
        ],
        admissibility=_inadmissible(problem, stable, dip > GAP_TOLERANCE and dip, "a richer cost_basis"),
    )


def admissibility(analysis: Analysis, also_try: str) -> list[Finding]:
    """Why the policy of `analysis` minimises no cost, if so. `also_try` is a way to allow more costs."""
    stable = analysis.reduction.stable(analysis.cost_vector)
    return _inadmissible(analysis.problem, stable, not analysis.admissible and analysis.excess, also_try)


def _inadmissible(problem: Problem, stable: bool, gap: float, also_try: str) -> list[Finding]:
    unstable = Finding(
        f"The policy does not stabilise the plant{' even after discounting' * bool(problem.discount)}.",
        "Check the signs of g and f, and the setpoint. A controller that lets the state grow is "
        "optimal only at a high enough discount.",
    )
    choices = ['structure="full"' * problem.diagonal, "a discount", also_try]
    no_cost = Finding(
        "The policy is explained, but no cost with Q ≥ 0 and R > 0 in these bases makes it optimal. "
        f"The nearest one found misses it by {percent(gap)}.",
        f"Check the sign and units of g. Then try {', or '.join(filter(None, choices))}. A hand-tuned "
        "controller is often optimal for no cost of this form.",
    )
    return [unstable] if not stable else [no_cost] if gap else []


def _measure(
    problem: FeedbackProblem, seen: Excitation, unexcited: Tensor, residuals: list[Residual]
) -> Measurements:
    """What is measured alike whatever the bases."""
    estimate, noise = problem.errors.estimate, problem.errors.noise
    if estimate is not None:
        what = "σ_g misses the way in which the inputs act on the learner"
        richer = 'Choose a richer input_basis, such as Polynomial(degree=2) or "mlp".'
        tolerance = _MOST_INPUT_RESIDUAL + 3 * estimate.error
        residuals = [Residual("input", what, estimate.lack_of_fit, tolerance, richer), *residuals]
    # A small autocorrelated residual passes for coloured noise. A large one is an error of the model.
    if noise is not None and noise.coloured:
        lasting = noise.lasting if problem.f is None else noise.lasting._replace(motion=0.0)
        most = MOST_COLOUR if is_linear_quadratic(problem) else FIXED_TOLERANCE
        residuals = residuals + _residuals(problem, lasting, most)
    excitation = seen.missing(unexcited) + unverifiable(problem)
    return Measurements(
        claim="The cost is admissible, and explains both the policy and the motion on held-out data.",
        contradictions=acausal_inputs(problem)
        or several_policies(problem)
        or contradictions(problem, problem.logged, problem.feedback),
        excitation=excitation,
        residuals=residuals,
        causes=causes(problem, too_fast=bool(excitation) and excitation[0].advice == TOO_FAST),
    )


def _residuals(
    problem: FeedbackProblem, size: StageValues, tolerance: StageValues, noise: StageValues = _NO_NOISE
) -> list[Residual]:
    """Of the policy, whose advice comes from its causes alone, and of the HJB equation."""
    policy = "The best policy of this value_basis misses the inputs"
    hjb = "With the given f, the HJB equation misses"
    if problem.f is None:
        hjb = "The policy is explained, but the logged motion misses the HJB equation"
    return [
        Residual("policy", policy, size.policy, tolerance.policy, "", noise.policy),
        Residual("hjb", hjb, size.motion, tolerance.motion, motion_advice(problem), noise.motion),
    ]


def _held_out_tolerance(analysis: Analysis) -> StageValues:
    if analysis.exactly_sampled:  # the HJB rows would show the quadrature's error, and not the cost's
        return FIXED_TOLERANCE._replace(motion=torch.inf)
    if analysis.linearised:  # a policy errs by about half of the residual that this leaves on the real plant
        return FIXED_TOLERANCE._replace(motion=2 * MOST_UNCERTAINTY)
    return FIXED_TOLERANCE._replace(motion=FIXED_TOLERANCE.motion + 2 * analysis.excess)


def _dependent_terms(problem: FeedbackProblem, seen: Excitation, basis: str) -> Finding:
    learner = basis == "cost_basis" and problem.errors.estimate is None
    return Finding(
        f"The runs cover too little of the state space to tell the terms of {basis} apart. {seen.weakest}",
        f"{MORE_RUNS}, or choose a {basis} with fewer terms{', or pass a learner in place of g' * learner}.",
    )


def _uncertainty(problem: FeedbackProblem, seen: Excitation, source: str, size: float) -> Uncertainty:
    if source == "sampling":
        why = ", because the samples lie too far apart for the fastest motion."
        return Uncertainty(size, "Sample faster, or pass the drift as f.", why)
    also = " Passing the drift as f helps too." * (problem.f is None)
    if problem.errors.estimate is not None:
        also = " A longer or more strongly excited learner helps too."
    through = _SOURCES.get(source, "what the bases leave unexplained")
    return Uncertainty(size, f"{MORE_RUNS}.{also}", f", through {through}. {seen.weakest}")
