"""The problem behind a call of `fit`, and copies of it under fresh noise."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchioc.bases import Context
from torchioc.bases import structure as features
from torchioc.bases.resolve import build_basis
from torchioc.checks import as_limits, as_positive, as_vector
from torchioc.data.trajectories import Trajectories
from torchioc.data.windows import plan_windows
from torchioc.errors import DataError, check_choice
from torchioc.identification.drift import with_bridges
from torchioc.identification.learner.input_regression import InputEstimate, estimate_input_dynamics
from torchioc.identification.learner.probing import Probing, record_learner
from torchioc.identification.noise import Noise, estimate_noise
from torchioc.identification.offset import Offset
from torchioc.identification.prepared_log import Expert, Limits
from torchioc.identification.weighting import floor_of_misfit, floor_of_noise
from torchioc.linalg import Randomness, positive, ratio, spread_evenly
from torchioc.optimality.linear_reduction import is_linear_quadratic, regress_gain
from torchioc.optimality.policy_rows import PolicyRows
from torchioc.problem import Problem
from torchioc.systems import given as dynamics

_FEWEST_WINDOWS = 8


@dataclass(frozen=True)
class Stage:
    problem: Problem
    expert: Expert
    setpoint: Tensor
    steady_input: Tensor
    offset: Offset | None  # where the steady input was read from the log
    estimate: InputEstimate | None  # of g, from a learner
    learner_noise: Noise | None
    smoothed_policy: bool  # False where the inputs were computed from the logged states, noise and all

    @property
    def g_error(self) -> float:
        return 0.0 if self.estimate is None else self.estimate.error

    @property
    def noisy(self) -> bool:
        """Whether the expert's noise reaches the fit."""
        return self.expert.noise.present and (self.smoothed_policy or self.problem.f is None)

    def replicate(self, problem: Problem, index: int) -> Problem:
        """`problem`, which is this one or a part of it, as another draw of every error might have made it."""
        seed = 1000 * problem.seed + index + 17
        if self.noisy:
            record = _centred(self.expert.replicate(seed), self.setpoint, self.steady_input)
            if self.offset is not None and self.smoothed_policy:
                record = record.with_values(record.x, record.u - self.offset(record.x, record.u))
            problem = replace(problem, demos=record) if self.smoothed_policy else problem
            if problem.f is None:
                problem = replace(problem, windows=replace(problem.windows, record=record))
        if self.estimate is not None:
            problem = replace(problem, g=self.estimate.variants[index % len(self.estimate.variants)])
        if problem.learner is not None and self.learner_noise is not None and self.learner_noise.present:
            record = self.learner_noise.added_to(problem.learner.record, seed + 500)
            problem = replace(problem, learner=replace(problem.learner, record=record))
        return problem


@torch.no_grad()
def stage(
    demos: Trajectories,
    g: Any = None,
    learner: Any = None,
    f: Any = None,
    value_basis: Any = "polynomial",
    cost_basis: Any = "polynomial",
    input_basis: Any = "polynomial",
    structure: str = "full",
    setpoint: Any = None,
    input_limits: Any = None,
    discount: float = 0.0,
    seed: int = 0,
    device: torch.device | str | None = None,
) -> Stage:
    """Takes the arguments of `fit`."""
    demos = _on_device(demos, device)
    n, m, device = demos.n_states, demos.n_inputs, demos.x.device
    check_choice("structure", structure, ("full", "diagonal"))
    discount = as_positive(discount, "discount", zero_allowed=True)
    if not isinstance(seed, Integral) or not 0 <= seed < 2**40:
        raise DataError(f"seed is {seed!r}. Give a whole number from 0 to 2**40.")
    seed = int(seed)
    g, f = dynamics.unpack_models(g, f, learner)
    centre = as_vector(0.0 if setpoint is None else setpoint, "setpoint", n, device)
    limits = None if input_limits is None else as_limits(input_limits, m, device)
    _check_amount(len(demos.t) - len(demos), n, "")

    for kind, values in (("states", demos.x), ("inputs", demos.u)):
        if torch.equal(values.amin(0), values.amax(0)):
            raise DataError(
                f"The {kind} never change, so there is no control to explain. Check the choice of signals, "
                "and log the controller while it corrects an error."
            )

    expert = Expert(demos, limits)
    _check_amount(len(expert.rows), n, " within the input_limits" if limits else "")
    scale = _peak(expert.smooth.x, centre)
    box = (2 * Randomness(seed, device).uniform(min(2 * n * n, 2000) + 50, n) - 1) * scale
    tried = torch.cat([spread_evenly(expert.smooth.x, 100) - centre, box[:100], 0 * box[:1]])
    contexts = {role: Context(role, scale, demos.state_names, seed) for role in ("value", "cost", "input")}
    values = features.built(value_basis, contexts["value"], tried)
    costs = features.built(cost_basis, contexts["cost"], tried)
    if structure == "diagonal":
        costs = features.without_cross_terms(costs, contexts["cost"], box)
    drift = None if f is None else dynamics.known_drift(f, tried, centre)

    offset, steady, estimate, learner_noise = None, demos.u.new_zeros(m), None, None
    if setpoint is not None and (drift is None or g is None):
        states = expert.smooth.x - centre
        offset = Offset(states, expert.smooth.u, expert.rows, scale)
        steady = offset(states, expert.smooth.u)
    if g is None:
        basis = build_basis(input_basis, contexts["input"])
        probed = _learner_record(learner, expert.smooth, centre, steady, limits, seed)
        estimate = estimate_input_dynamics(probed, basis, centre, scale, seed)
        inputs, learner_noise = estimate.g, _learner_noise(probed, estimate)
    else:
        inputs = dynamics.known_input(g, tried, centre, m)
    if drift is not None:
        balancing = dynamics.balancing_input(drift, inputs, tried, scale, estimate.error if estimate else 0.0)
        steady = steady if estimate else balancing
        drift = dynamics.steadied(drift, inputs, steady)

    record = _centred(expert.smooth, centre, steady)
    windows = plan_windows(record, kinks=expert.kinks)
    if len(windows) < _FEWEST_WINDOWS:
        raise DataError(
            f"There are too few samples: they make {len(windows)} windows of the {_FEWEST_WINDOWS} needed. "
            "Record longer or more runs, or sample faster."
        )
    input_scale = _peak(expert.smooth.u, steady)
    problem = Problem(
        demos=record,
        rows=expert.rows,
        windows=windows.under_noise(scale) if expert.noise.present else windows,
        learner=estimate and estimate.windows,
        g=inputs,
        f=drift,
        value_basis=values,
        cost_basis=costs,
        diagonal=structure == "diagonal",
        discount=discount,
        state_scale=scale,
        input_scale=input_scale,
        floor=floor_of_noise(expert.noise, torch.cat([centre, steady]), torch.cat([scale, input_scale])),
        seed=seed,
    )
    problem = with_bridges(problem)
    source = _policy_source(problem, [_centred(other, centre, steady) for other in expert.unsmoothed])
    problem = replace(problem, demos=source)
    problem = replace(problem, floor=floor_of_misfit(problem))
    return Stage(problem, expert, centre, steady, offset, estimate, learner_noise, source is record)


def _on_device(demos: Any, device: torch.device | str | None) -> Trajectories:
    if not isinstance(demos, Trajectories):
        raise DataError(
            f"demos is a {type(demos).__name__}. Pass Trajectories(t, x, u), or read_trajectories(path, ...)."
        )
    try:
        return demos if device is None else demos.with_values(demos.x.to(device), demos.u.to(device))
    except (RuntimeError, AssertionError, TypeError) as error:
        raise DataError(
            f"device={device!r} cannot hold float64 data here ({str(error).splitlines()[0]}). Use another "
            'device, such as "cpu".'
        ) from error


def _check_amount(samples: int, n: int, where: str) -> None:
    if samples < 2 * n + _FEWEST_WINDOWS:
        raise DataError(
            f"There are too few samples{where}: {samples}, where {n} states need at least "
            f"{2 * n + _FEWEST_WINDOWS}. Record longer or more runs."
        )


def _peak(values: Tensor, centre: Tensor) -> Tensor:
    peak = torch.maximum(values.amax(0) - centre, centre - values.amin(0))
    # A channel that holds only the rounding errors of the others must not pass for an excited one.
    largest = positive(peak.max())
    return torch.where(peak > 1e-13 * torch.maximum(largest, centre.abs()), peak, largest)


def _centred(record: Trajectories, setpoint: Tensor, steady_input: Tensor) -> Trajectories:
    x = record.x - setpoint if setpoint.any() else record.x
    return record.with_values(x, record.u - steady_input if steady_input.any() else record.u)


def _learner_record(
    learner: Any, demos: Trajectories, setpoint: Tensor, steady: Tensor, limits: Limits | None, seed: int
) -> Trajectories:
    if not isinstance(learner, Trajectories):
        probing = learner if isinstance(learner, Probing) else Probing(learner)
        learner = record_learner(probing, demos, setpoint, steady, limits, seed)
    if (learner.n_states, learner.n_inputs) != (demos.n_states, demos.n_inputs):
        raise DataError(
            f"The learner has {learner.n_states} states and {learner.n_inputs} inputs, but the expert has "
            f"{demos.n_states} and {demos.n_inputs}. Log the same signals, in the same order, for both."
        )
    x, u = learner.x.to(setpoint.device), learner.u.to(setpoint.device)
    return _centred(learner.with_values(x, u if limits is None else u.clamp(*limits)), setpoint, steady)


def _learner_noise(learner: Trajectories, estimate: InputEstimate) -> Noise | None:
    """Probing looks like noise, so only that of the states counts, and only if it shows in g."""
    if estimate.error < 1e-5:
        return None
    noise = estimate_noise(learner)
    is_state = torch.arange(len(noise.additive), device=learner.x.device) < learner.n_states
    return Noise(noise.additive * is_state, noise.proportional * is_state)


def _policy_source(problem: Problem, unsmoothed: list[Trajectories]) -> Trajectories:
    """The record in which the inputs are most nearly a function of the states."""

    def misfit(record: Trajectories) -> float:
        sample = replace(problem, demos=record).thinned(4000)
        if problem.learnable or is_linear_quadratic(problem):
            regression, inputs = regress_gain(sample)
            return ratio(inputs - regression.features @ regression.solve(inputs), inputs)
        return PolicyRows(sample, 0.0).misfit

    if not unsmoothed:
        return problem.demos
    least, best = min((misfit(record), i) for i, record in enumerate(unsmoothed))
    return unsmoothed[best] if least < max(0.5 * misfit(problem.demos), 1e-6) else problem.demos
