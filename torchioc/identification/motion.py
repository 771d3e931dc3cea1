"""From a log and its policy to the problem: the plant, the noise, and the rows of the motion."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchioc.bases import Context
from torchioc.bases.resolve import build_bases, build_basis
from torchioc.data.trajectories import Trajectories
from torchioc.data.windows import plan_windows
from torchioc.errors import DataError
from torchioc.identification.drift import LinearDrift, residual_floor, with_bridges
from torchioc.identification.feedback import FeedbackProblem, IdentificationErrors
from torchioc.identification.learner.input_regression import InputEstimate, estimate_input_dynamics
from torchioc.identification.learner.probing import learner_log
from torchioc.identification.noise.estimate import read_noise
from torchioc.identification.noise.roughness import NEGLIGIBLE, acts_as_held, is_noisy
from torchioc.identification.noise.samples import SampledLog
from torchioc.identification.policy.identify import IdentifiedPolicy
from torchioc.identification.rate import RateProblem, follows_state_alone, identify_rate
from torchioc.models.dynamics import ConstantInput
from torchioc.models.given import given_plant
from torchioc.models.plant import PlantModel, with_integrators
from torchioc.numerics.kalman import Array
from torchioc.numerics.linalg import Randomness, spread_evenly
from torchioc.problem import is_linear_quadratic, peaks
from torchioc.request import Request

_FEWEST_WINDOWS = 8  # fewer leave next to nothing to hold out
_GAP = 8  # typical steps, as for the windows


def check_log(demos: Trajectories) -> None:
    _check_amount(len(demos.t) - len(demos), demos.n_states, "")
    for kind, values in (("states", demos.x), ("inputs", demos.u)):
        if torch.equal(values.amin(0), values.amax(0)):
            raise DataError(
                f"The {kind} never change, so there is no control to explain. Check the choice of signals, "
                "and log the controller while it corrects an error."
            )


def identify_motion(request: Request, policy: IdentifiedPolicy) -> FeedbackProblem | RateProblem:
    logged, limits, seed = policy.record, request.limits, request.seed
    _check_amount(len(policy.rows), logged.n_states, " within the input_limits" if limits else "")
    centre = logged.x.new_zeros(logged.n_states)
    if request.setpoint is not None:
        centre[: request.n_states] = request.setpoint
    scale = peaks(logged.x, centre)
    box = (2 * Randomness(seed, scale.device).uniform(100, len(scale)) - 1) * scale
    tried = torch.cat([spread_evenly(logged.x, 100) - centre, box, 0 * box[:1]])
    bases = request.value_basis, request.cost_basis
    values, costs = build_bases(*bases, request.diagonal, tried, scale, logged.state_names, seed)
    plant, estimate = _plant(request, policy, tried, centre, scale)

    clipped = logged if limits is None else logged.with_values(logged.x, logged.u.clamp(*limits))
    record = _centred(clipped, centre, plant.steady_input)
    windows = plan_windows(record, kinks=policy.kinks)
    if len(windows) < _FEWEST_WINDOWS:
        raise DataError(
            f"There are too few samples: they make {len(windows)} windows of the {_FEWEST_WINDOWS} needed. "
            "Record longer or more runs, or sample faster."
        )
    answers = record.u if policy.answers is logged.u else policy.answers - plant.steady_input
    problem = FeedbackProblem(
        demos=record.with_values(record.x, answers),
        g=plant.g,
        f=plant.f,
        drift=plant.f,
        step=plant.step,
        value_basis=values,
        cost_basis=costs,
        diagonal=request.diagonal,
        discount=request.discount,
        design=policy.design,
        setpoint=centre,
        steady_input=plant.steady_input,
        limits=limits,
        state_scale=scale,
        input_scale=peaks(record.u, 0 * plant.steady_input),
        seed=seed,
        logged=request.demos,
        declared=request.design,
        feedback=policy,
        errors=IdentificationErrors(record.x, None, estimate),
        rows=policy.rows,
        windows=windows,
        learner=estimate.windows if estimate else None,
    )
    if policy.design.rate is True and not follows_state_alone(problem, policy):
        return replace(identify_rate(problem, policy, record.u), logged=request.demos)
    log = _log(problem)
    problem = with_bridges(_with_noise(problem, log) if is_noisy(log) else problem)
    if policy.design.period is not None and problem.step is None:
        problem = _with_step(problem, log)
    return problem if problem.errors.noise else replace(problem, floor=residual_floor(problem))


def _log(problem: FeedbackProblem) -> SampledLog:
    record, policy, g = problem.windows.record, problem.feedback, problem.g
    own = record.n_states - (0 if policy.integrated is None else len(policy.integrated))
    t, x, u, answers = (
        values.detach().cpu().numpy() for values in (record.t, record.x, record.u, problem.demos.u)
    )
    steps, shows = np.diff(t, prepend=t[0]), np.zeros(len(t), bool)
    steps[record.edges[:-1]], shows[policy.rows.cpu().numpy()] = 0, True
    steps[steps > _GAP * np.median(steps[steps > 0][:100_000])] = 0
    if policy.kinks is not None:
        steps[1:][policy.kinks.cpu().numpy()[:-1]] = 0
    states, inputs = problem.state_scale, problem.input_scale
    matrix = (g.B * inputs / states[:, None])[:own].T.cpu().numpy() if isinstance(g, ConstantInput) else None

    def effect(x: Array, u: Array) -> Array:
        if matrix is not None:
            return np.asarray(u @ matrix)
        return (
            (g.apply_to(states.new_tensor(x) * states, states.new_tensor(u) * inputs) / states).cpu().numpy()
        )

    scale, delayed = torch.cat([states, inputs]).cpu().numpy(), bool(policy.design.delay)
    return SampledLog(x[:, :own], x[:, own:], u, answers, steps, shows, record.held, delayed, scale, effect)


def _with_noise(problem: FeedbackProblem, log: SampledLog) -> FeedbackProblem:
    """The motion loses its sensor noise, and so do the policy's states unless the controller saw it."""
    record, demos = problem.windows.record, problem.demos
    if not record.held and acts_as_held(log):
        record, log = record.with_values(record.x, record.u, held=True), replace(log, held=True)
        problem = replace(problem, windows=plan_windows(record, kinks=problem.feedback.kinks))
    noise, sensor = read_noise(problem, log, problem.feedback.integrated)
    if sensor is not None:
        own, found = log.x.shape[1], torch.from_numpy(sensor).to(record.x.device)
        x = torch.sub(record.x[:, :own], found[:, :own], out=found[:, :own])
        x = x if own == record.n_states else torch.cat([x, record.x[:, own:]], 1)
        u, answers = record.u, demos.u
        if found.shape[1] > own:
            u, answers = u - found[:, own:], answers if log.delayed else answers - found[:, own:]
        record, demos = record.with_values(x, u), demos if noise.seen else demos.with_values(x, answers)
    return replace(
        problem,
        demos=demos,
        drift=problem.f or noise.best.drift,
        windows=replace(problem.windows, record=record),
        floor=noise.floor,
        errors=replace(problem.errors, noise=noise),
    )


def _with_step(problem: FeedbackProblem, log: SampledLog) -> FeedbackProblem:
    """A discrete design needs a drift to step by, even where the log is clean."""
    if problem.drift is not None:
        return problem.with_drift(problem.drift)
    linear = LinearDrift(problem)
    if is_linear_quadratic(problem) or linear.lack_of_fit <= NEGLIGIBLE:
        return replace(problem.with_drift(linear.model), drift=None)
    noise = read_noise(problem, log, problem.feedback.integrated)[0]
    problem = replace(problem, floor=noise.floor, errors=replace(problem.errors, noise=noise))
    return problem.with_drift(noise.best.drift or linear.model)


def _plant(
    request: Request, policy: IdentifiedPolicy, tried: Tensor, centre: Tensor, scale: Tensor
) -> tuple[PlantModel, InputEstimate | None]:
    n, m, g, estimate = request.n_states, request.n_inputs, request.g, None
    if g is None:
        expert = policy.record.with_values(policy.record.x[:, :n], policy.record.u)
        context = Context("input", scale[:n], request.demos.state_names, request.seed)
        basis = build_basis(request.input_basis, context)
        steady = policy.steady(None)
        probed = _centred(learner_log(request, expert, centre[:n], steady), centre[:n], steady)
        estimate = estimate_input_dynamics(probed, basis, centre[:n], scale[:n], request.seed)
        g = estimate.g
    period, discount, error = policy.design.period, request.discount, estimate.error if estimate else 0.0
    plant = given_plant(
        g, request.f, tried[:, :n], centre[:n], m, period=period, discount=discount, g_error=error
    )
    balanced = plant.f is not None and request.g is not None
    plant = plant._replace(steady_input=policy.steady(plant.steady_input if balanced else None))
    if policy.integrated is not None:
        plant = with_integrators(plant, policy.integrated, tried[:, :n], discount)
    return plant, estimate


def _check_amount(samples: int, n: int, where: str) -> None:
    if samples < 2 * n + _FEWEST_WINDOWS:
        raise DataError(
            f"There are too few samples{where}: {samples}, where {n} states need at least "
            f"{2 * n + _FEWEST_WINDOWS}. Record longer or more runs."
        )


def _centred(record: Trajectories, setpoint: Tensor, steady_input: Tensor) -> Trajectories:
    x = record.x - setpoint if setpoint.any() else record.x
    return record.with_values(x, record.u - steady_input if steady_input.any() else record.u)
