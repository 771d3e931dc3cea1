"""The designs that a feedback log cannot tell apart, each posed as a problem of its own.

They differ in their structure (delay, integrators, rate), or in the reading of one and the same gain: as
continuous or discrete, as held or not, and as making up for its delay or not.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

from torchioc.bases import Polynomial
from torchioc.design import AUTO, Design
from torchioc.diagnostics.readings import LinearReadings, is_held, update_period
from torchioc.errors import DataError
from torchioc.identification.drift import LinearDrift
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.motion import check_log, identify_motion
from torchioc.identification.policy.identify import identify_policy
from torchioc.identification.rate import RateProblem
from torchioc.optimality.rate_reduction import analyse_rate
from torchioc.problem import Problem
from torchioc.request import Request

Posed = FeedbackProblem | RateProblem
Reading = Callable[[Request, Posed], Posed | None]

_HELD_NOTE = "The motion shows that the inputs were held between samples, so they were taken as held."
_IF_HELD = "If the inputs were held between samples, pass Trajectories(..., held=True)."


def identify_feedback(request: Request) -> Posed:
    """The likeliest design, with the others as its `rivals`."""
    check_log(request.demos)
    problem = _posed(request, request.design)
    if (readings := _linear_readings(problem)) and readings.shows_hold():
        problem = _noted(_posed(request := _held(request), request.design), _HELD_NOTE)
    if request.design.compensated is True and problem.design.delay:
        if (compensating := _compensating(request, problem)) is None:
            raise DataError(
                "design.compensated=True, but no K was found for which K(F − GK)^delay is the logged gain. "
                "That needs quadratic bases, a constant g, no rate, and a delay of whole periods. Check "
                "design.delay and design.period, or pass design.compensated=False."
            )
        return compensating
    if (policy := problem.feedback) is None:
        return problem
    rivals: list[Callable[[], Problem | None]] = []
    for design in (None, *policy.equal, *policy.unlikely):
        posed = cache(partial(_posed, request, design)) if design else lambda: problem
        # Integrators that fit alike are many, so only a rate's readings are added to those of the first.
        variants = _READINGS if design is None or design.rate > policy.design.rate else ()
        chains = [()] * (design is not None) + list(variants)
        rivals += [partial(_rival, request, posed, chain, design not in policy.unlikely) for chain in chains]
    if isinstance(problem, RateProblem) and request.design.rate == AUTO:
        rivals.append(partial(_without_rate, request, problem))
    return replace(problem, rivals=rivals)


def _without_rate(request: Request, problem: RateProblem) -> Posed | None:
    """A rate that has no admissible cost is not accepted. The fit without it looks for another cause."""
    if (analysis := analyse_rate(problem)).admissible and analysis.reduction.stable(analysis.cost_vector):
        return None
    integral = None if request.design.integral == AUTO else request.design.integral
    design = replace(request.design, rate=False, integral=integral, delay=problem.design.delay)
    return replace(_posed(request, design), may_lead=False)


def _rival(
    request: Request, posed: Callable[[], Posed], chain: tuple[Reading, ...], may_lead: bool
) -> Posed | None:
    problem: Posed | None = posed()
    for reading in chain:
        problem = problem and reading(request, problem)
    return problem and replace(problem, may_lead=may_lead and problem.may_lead, rivals=())


def _posed(request: Request, design: Design) -> Posed:
    quadratic = _is_quadratic(request.value_basis) and _is_quadratic(request.cost_basis)
    # The sums and lags of the other signals would stand in for a state whose channel is dead.
    alive = bool((request.demos.x.amin(0) < request.demos.x.amax(0)).all())
    design = replace(design, rate=False) if design.rate == AUTO and not (quadratic and alive) else design
    design = replace(design, integral=None) if design.integral == AUTO and not alive else design
    return identify_motion(request, identify_policy(request.demos, design, request.limits, request.setpoint))


def _is_quadratic(basis: object) -> bool:
    if isinstance(basis, Polynomial):
        return basis.terms is None and basis.degree in (None, 2)
    return isinstance(basis, str) and basis == "polynomial"


def _held(request: Request) -> Request:
    return replace(request, demos=request.demos.with_values(request.demos.x, request.demos.u, held=True))


def _noted(problem: Posed, note: str) -> Posed:
    policy = problem.feedback
    return (
        problem if policy is None else replace(problem, feedback=replace(policy, notes=[*policy.notes, note]))
    )


def _structure(request: Request, problem: Posed, period: float | None) -> Design:
    """What was found in `problem`, to be declared for another reading."""
    return replace(problem.design, period=period, offset=request.design.offset)


def _linear_readings(problem: Posed) -> LinearReadings | None:
    return LinearReadings.of(problem) if isinstance(problem, FeedbackProblem) else None


def _discrete(request: Request, problem: Posed) -> Posed | None:
    """Held inputs may come from a discrete design."""
    if problem.design.period is not None or not is_held(problem):
        return None
    period = update_period(problem)
    if not isinstance(problem, FeedbackProblem):
        return _posed(request, _structure(request, problem, period))
    if not (readings := LinearReadings.of(problem)) or not (weights := readings.discrete_weights()):
        return None
    if problem.feedback.integrated is not None or not problem.windows.record.held:
        other = _posed(request, _structure(request, problem, period))
    else:  # the policy, the drift and the noise stay as they were identified
        other = replace(problem, design=replace(problem.design, period=period))
        other = replace(other.with_drift(other.drift or LinearDrift(other).model), drift=other.drift)
    return _noted(
        other, f"The inputs are held. This is the reading with design.period={period:.6g}: {weights}."
    )


def _if_held(request: Request, problem: Posed, discrete: bool) -> Posed | None:
    """A log with an input for every state does not say whether they were held between the samples."""
    if not (readings := _linear_readings(problem)) or not readings.hold_matters(discrete):
        return None
    period = update_period(problem) if discrete else None
    other = _posed(_held(request), _structure(request, problem, period))
    return replace(other, may_lead=False, deciding="" if discrete else _IF_HELD)


def _compensating(request: Request, problem: Posed) -> Posed | None:
    """A late controller may act on a prediction of the state, and the cost is then that of another gain."""
    if request.design.compensated is False or not problem.design.delay:
        return None
    readings = _linear_readings(problem)
    return readings.compensated(only_if_other=request.design.compensated == AUTO) if readings else None


_READINGS: tuple[tuple[Reading, ...], ...] = (
    (_discrete,),
    (_compensating,),
    (_discrete, _compensating),
    (partial(_if_held, discrete=False),),
    (partial(_if_held, discrete=True),),
)
