"""From a log and its law to the problem: the plant, the noise, and the rows of the motion."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchioc.bases import Context
from torchioc.bases.resolve import build_basis
from torchioc.bases.structure import build_bases
from torchioc.data.trajectories import Trajectories
from torchioc.data.windows import plan_windows
from torchioc.errors import DataError
from torchioc.identification.drift import estimated_step, with_bridges
from torchioc.identification.law import Law
from torchioc.identification.learner.input_regression import InputEstimate, estimate_input_dynamics
from torchioc.identification.learner.probing import Probing, record_learner
from torchioc.identification.loop import regress_gain
from torchioc.identification.noise import Noise, estimate_noise, without_outliers
from torchioc.identification.smoothing import Smoother
from torchioc.identification.weighting import floor_of_misfit, floor_of_noise
from torchioc.linalg import Randomness, ratio, spread_evenly
from torchioc.nn.given import Dynamics, given_plant, with_integrators
from torchioc.problem import FeedbackProblem, is_linear_quadratic, peaks
from torchioc.request import Request

_FEWEST_WINDOWS = 8


@dataclass(frozen=True)
class Errors:
    """What is uncertain in a problem, and copies of it under other draws of that."""

    noise: Noise
    smoother: Smoother | None
    smooth: Trajectories  # in the user's coordinates
    notes: list[str]
    estimate: InputEstimate | None = None  # of g, from a learner
    learner_noise: Noise | None = None
    smoothed_policy: bool = True  # False where the inputs were computed from the logged states, noise and all

    @property
    def g_error(self) -> float:
        return 0.0 if self.estimate is None else self.estimate.error

    def reach(self, problem: FeedbackProblem) -> bool:
        """Whether the expert's noise reaches the fit."""
        return self.noise.present and (self.smoothed_policy or problem.f is None)

    def replicate(self, problem: FeedbackProblem, index: int) -> FeedbackProblem:
        """`problem` as another draw of every error might have made it."""
        seed = 1000 * problem.seed + index + 17
        if self.reach(problem) and self.smoother is not None:
            # The draws differ from log to log, in any units, so that their luck does not repeat.
            rough = (problem.law.record.x[:24] > self.smooth.x[:24]).sum(1) % 2
            salt = sum(bit << i for i, bit in enumerate(rough.tolist()))
            drawn = self.smoother(self.noise.added_to(self.smooth, seed + 1009 * salt))
            record = _centred(drawn, problem.setpoint, problem.steady_input, problem.limits)
            problem = (
                replace(problem, demos=_answered(record, problem.law, problem.steady_input))
                if self.smoothed_policy
                else problem
            )
            if problem.f is None:
                problem = replace(problem, windows=replace(problem.windows, record=record))
        if self.estimate is not None:
            problem = replace(problem, g=self.estimate.variants[index % len(self.estimate.variants)])
        if problem.learner is not None and self.learner_noise is not None and self.learner_noise.present:
            record = self.learner_noise.added_to(problem.learner.record, seed + 500)
            problem = replace(problem, learner=replace(problem.learner, record=record))
        return problem


def check_log(demos: Trajectories) -> None:
    _check_amount(len(demos.t) - len(demos), demos.n_states, "")
    for kind, values in (("states", demos.x), ("inputs", demos.u)):
        if torch.equal(values.amin(0), values.amax(0)):
            raise DataError(
                f"The {kind} never change, so there is no control to explain. Check the choice of signals, "
                "and log the controller while it corrects an error."
            )


def identify_motion(request: Request, law: Law) -> FeedbackProblem:
    logged, limits, seed = law.record, request.limits, request.seed
    _check_amount(len(law.rows), logged.n_states, " within the input_limits" if limits else "")
    errors, unsmoothed = _denoised(logged)
    centre = logged.x.new_zeros(logged.n_states)
    if request.setpoint is not None:
        centre[: request.n_states] = request.setpoint
    scale = peaks(errors.smooth.x, centre)
    box = (2 * Randomness(seed, scale.device).uniform(100, len(scale)) - 1) * scale
    tried = torch.cat([spread_evenly(errors.smooth.x, 100) - centre, box, 0 * box[:1]])
    bases = request.value_basis, request.cost_basis
    values, costs = build_bases(*bases, request.diagonal, tried, scale, logged.state_names, seed)
    plant, errors = _plant(request, law, errors, tried, centre, scale)

    record = _centred(errors.smooth, centre, plant.steady_input, limits)
    windows = plan_windows(record, kinks=law.kinks)
    if len(windows) < _FEWEST_WINDOWS:
        raise DataError(
            f"There are too few samples: they make {len(windows)} windows of the {_FEWEST_WINDOWS} needed. "
            "Record longer or more runs, or sample faster."
        )
    input_scale = peaks(record.u, 0 * plant.steady_input)
    problem = FeedbackProblem(
        demos=_answered(record, law, plant.steady_input),
        g=plant.g,
        f=plant.f,
        step=plant.step,
        value_basis=values,
        cost_basis=costs,
        diagonal=request.diagonal,
        discount=request.discount,
        design=law.design,
        setpoint=centre,
        steady_input=plant.steady_input,
        limits=limits,
        state_scale=scale,
        input_scale=input_scale,
        seed=seed,
        floor=floor_of_noise(
            errors.noise, torch.cat([centre, plant.steady_input]), torch.cat([scale, input_scale])
        ),
        logged=request.demos,
        declared=request.design,
        law=law,
        errors=errors,
        rows=law.rows,
        windows=windows.under_noise(scale) if errors.noise.present else windows,
        learner=errors.estimate and errors.estimate.windows,
    )
    problem = with_bridges(problem)
    if law.design.period is not None and problem.step is None:
        problem = replace(problem, step=estimated_step(problem))
    others = [_centred(other, centre, plant.steady_input, limits) for other in unsmoothed]
    source = _policy_source(problem, [_answered(other, law, plant.steady_input) for other in others])
    problem = replace(problem, demos=source, errors=replace(errors, smoothed_policy=source is problem.demos))
    return replace(problem, floor=floor_of_misfit(problem))


def _denoised(logged: Trajectories) -> tuple[Errors, list[Trajectories]]:
    """The smoothed log, and its rougher forms."""
    noise = estimate_noise(logged)
    mended, spikes = without_outliers(logged, noise)
    notes = [f"{spikes:,} isolated spikes were replaced by what their neighbours imply."] * bool(spikes)
    smoother = Smoother(mended, noise) if noise.present else None
    smooth = smoother(mended) if smoother else mended
    rougher = [logged] * (smooth is not logged) + [mended] * (mended is not logged and smooth is not mended)
    return Errors(noise, smoother, smooth, notes), rougher


def _plant(
    request: Request, law: Law, errors: Errors, tried: Tensor, centre: Tensor, scale: Tensor
) -> tuple[Dynamics, Errors]:
    n, m, g = request.n_states, request.n_inputs, request.g
    if g is None:
        expert = errors.smooth.with_values(errors.smooth.x[:, :n], errors.smooth.u)
        steady = law.steady(None)
        basis = build_basis(
            request.input_basis, Context("input", scale[:n], request.demos.state_names, request.seed)
        )
        probed = _learner_record(request, expert, centre[:n], steady)
        estimate = estimate_input_dynamics(probed, basis, centre[:n], scale[:n], request.seed)
        g, errors = (
            estimate.g,
            replace(errors, estimate=estimate, learner_noise=_learner_noise(probed, estimate)),
        )
    period, discount = law.design.period, request.discount
    plant = given_plant(
        g, request.f, tried[:, :n], centre[:n], m, period=period, discount=discount, g_error=errors.g_error
    )
    balanced = plant.f is not None and request.g is not None
    plant = plant._replace(steady_input=law.steady(plant.steady_input if balanced else None))
    return plant if law.integrated is None else with_integrators(
        plant, law.integrated, tried[:, :n], discount
    ), errors


def _check_amount(samples: int, n: int, where: str) -> None:
    if samples < 2 * n + _FEWEST_WINDOWS:
        raise DataError(
            f"There are too few samples{where}: {samples}, where {n} states need at least "
            f"{2 * n + _FEWEST_WINDOWS}. Record longer or more runs."
        )


def _centred(record: Trajectories, setpoint: Tensor, steady_input: Tensor, limits: Any) -> Trajectories:
    x = record.x - setpoint if setpoint.any() else record.x
    u = record.u if limits is None else record.u.clamp(*limits)
    return record.with_values(x, u - steady_input if steady_input.any() else u)


def _answered(record: Trajectories, law: Law, steady_input: Tensor) -> Trajectories:
    """A centred `record` with the input that answered each state, in place of the one that acted there."""
    return record if law.answers is law.record.u else record.with_values(record.x, law.answers - steady_input)


def _learner_record(request: Request, expert: Trajectories, setpoint: Tensor, steady: Tensor) -> Trajectories:
    learner = request.learner
    if not isinstance(learner, Trajectories):
        probing = learner if isinstance(learner, Probing) else Probing(learner)
        learner = record_learner(probing, expert, setpoint, steady, request.limits, request.seed)
    if (learner.n_states, learner.n_inputs) != (expert.n_states, expert.n_inputs):
        raise DataError(
            f"The learner has {learner.n_states} states and {learner.n_inputs} inputs, but the expert has "
            f"{expert.n_states} and {expert.n_inputs}. Log the same signals, in the same order, for both."
        )
    moved = learner.with_values(learner.x.to(setpoint.device), learner.u.to(setpoint.device))
    return _centred(moved, setpoint, steady, request.limits)


def _learner_noise(learner: Trajectories, estimate: InputEstimate) -> Noise | None:
    """Probing looks like noise, so only that of the states counts, and only if it shows in g."""
    if estimate.error < 1e-5:
        return None
    noise = estimate_noise(learner)
    is_state = torch.arange(len(noise.additive), device=learner.x.device) < learner.n_states
    return Noise(noise.additive * is_state, noise.proportional * is_state)


def _policy_source(problem: FeedbackProblem, unsmoothed: list[Trajectories]) -> Trajectories:
    """The record in which the inputs are most nearly a function of the states."""

    def misfit(record: Trajectories) -> float:
        sample = replace(problem, demos=record).thinned(4000)
        if problem.learnable or is_linear_quadratic(problem):
            regression, inputs = regress_gain(sample)
            return ratio(inputs - regression.features @ regression.solve(inputs), inputs)
        from torchioc.optimality.policy_rows import PolicyRows

        return PolicyRows(sample, 0.0).misfit

    if not unsmoothed:
        return problem.demos
    least, best = min((misfit(record), i) for i, record in enumerate(unsmoothed))
    return unsmoothed[best] if least < max(0.5 * misfit(problem.demos), 1e-6) else problem.demos
