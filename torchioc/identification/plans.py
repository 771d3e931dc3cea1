"""The problem behind a log that shows no feedback policy: plans with an end, or runs with signals missing."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchioc.bases.resolve import build_bases
from torchioc.data.trajectories import Trajectories, as_names
from torchioc.design import AUTO, declared_offset
from torchioc.errors import DataError
from torchioc.forward.shooting import Grid
from torchioc.forward.transcription import ControlProblem
from torchioc.identification.completion import LEAST_NOISE, complete, padded, peak
from torchioc.identification.learned_plant import LearnedPlant, learn_plant
from torchioc.identification.plan_samples import plan_samples
from torchioc.models.dynamics import ConstantInput, InputDynamics, MatrixDrift
from torchioc.models.given import given_plant, period_of
from torchioc.models.plant import PlantModel
from torchioc.models.steps import Step
from torchioc.numerics.linalg import Randomness, spread_evenly
from torchioc.problem import Problem
from torchioc.request import Request

Motion = Callable[[Tensor, Tensor], Tensor]

_FOLDS = 5  # one is held out
_TRIED = 100  # states, at which a user's callable would show a fault


@dataclass(frozen=True, eq=False, kw_only=True)
class PlanProblem(Problem):
    """`demos` holds all states and inputs, as the dynamics complete the `log`."""

    log: Trajectories  # as recorded, from the setpoint and the steady input
    observed: list[int]  # the model's state behind each of the log's
    grid: Grid
    w: Tensor  # the completed runs on the grid
    noise: float  # what the dynamics leave of the log, relative to its range
    variants: tuple[Motion, ...] = ()  # where the plant was estimated, draws of it
    W_g: Tensor | None = None

    @property
    def task(self) -> ControlProblem:
        return self.grid.task

    @property
    def incomplete(self) -> bool:
        return self.log.n_inputs == 0 or len(self.observed) < self.grid.n

    @property
    def origin(self) -> Tensor:
        """The setpoint and the steady input, from which the log is measured."""
        return torch.cat([self.setpoint, self.steady_input])

    @property
    def needs_matching(self) -> bool:
        # In continuous time the inputs between the samples are missing too.
        return self.incomplete or self.noise > LEAST_NOISE or self.task.period is None

    def subset(self, runs: list[int]) -> Self:
        grid = Grid(self.task, [self.grid.clocks[i] for i in runs], self.grid.pieces)
        w = torch.cat([self.w[self.grid.edges[i] : self.grid.edges[i + 1]] for i in runs])
        demos, log = (each.segments([each.edges[i : i + 2] for i in runs]) for each in (self.demos, self.log))
        return replace(self, demos=demos, log=log, grid=grid, w=w)

    def split(self) -> tuple[Self, Self]:
        """Runs to fit and runs to judge by. Fixed bases have few weights, and use all runs for both."""
        runs = range(len(self.log))
        if not self.cost_basis.learnable or len(runs) < _FOLDS:
            return self, self
        if "split" not in self.memo:
            held = runs[_FOLDS // 2 :: _FOLDS]
            self.memo["split"] = self.subset([i for i in runs if i not in held]), self.subset(list(held))
        return self.memo["split"]

    def training_share(self) -> Self:
        return self.split()[0]


def pose_plans(request: Request) -> PlanProblem:
    _check_request(request)
    n, m, design, limits = request.n_states, request.n_inputs, request.design, request.limits
    observed = request.observed or list(range(n))
    setpoint = request.demos.x.new_zeros(n) if request.setpoint is None else request.setpoint
    log = plan_samples(request.demos, design.period)
    log = log.with_values(log.x - setpoint[observed], log.u)
    tried = _tried_states(padded(log, observed, n, m).x, request.seed)
    plant, variants, W_g = _plant(request, setpoint, tried)
    steady = plant.steady_input
    if log.n_inputs:
        log = log.with_values(log.x, (log.u if limits is None else torch.clamp(log.u, *limits)) - steady)
    end = design.terminal if design.horizon == "finite" else "infinite"
    task = _task(plant, log, peak(tried), design.period, end, request.discount, limits)
    grid, w, noise = complete(task, log, observed)
    demos = log.with_values(*grid.signals(w)[grid.samples].split([n, m], 1), names=_names(request, observed))
    scale, choices = grid.task.state_scale, (request.value_basis, request.cost_basis)
    tried = _tried_states(demos.x, request.seed)
    values, costs = build_bases(*choices, request.diagonal, tried, scale, demos.state_names, request.seed)
    return PlanProblem(
        demos=demos,
        **plant._asdict(),
        value_basis=values,
        cost_basis=costs,
        diagonal=request.diagonal,
        discount=request.discount,
        design=replace(
            design, delay=0, offset=None if design.offset == AUTO else design.offset, integral=None
        ),
        setpoint=setpoint,
        limits=limits,
        state_scale=scale,
        input_scale=grid.task.input_scale,
        seed=request.seed,
        log=log,
        observed=observed,
        grid=grid,
        w=w,
        noise=noise,
        variants=tuple(motion_of(other.f, other.g, other.step) for other in variants),
        W_g=W_g,
    )


def as_plans(problem: Problem) -> PlanProblem:
    """The log of a feedback policy, as runs on an infinite horizon."""
    if isinstance(problem, PlanProblem):
        return problem
    design, log = problem.design, problem.demos
    if problem.f is None or design.delay or design.integral or (log.held and design.period is None):
        raise DataError(
            "Matching plans the runs again, so it needs f, a controller with no delay or integrator, and for "
            'held inputs design.period. Pass those, or use method="auto".'
        )
    log, observed = plan_samples(log, design.period), list(range(log.n_states))
    plant = PlantModel(problem.g, problem.f, problem.step, problem.steady_input)
    task = _task(plant, log, problem.state_scale, design.period, "infinite", problem.discount, problem.limits)
    grid, w, noise = complete(task, log, observed)
    shared = {field.name: getattr(problem, field.name) for field in fields(Problem) if field.init}
    shared |= {"state_scale": grid.task.state_scale, "input_scale": grid.task.input_scale}
    return PlanProblem(**shared, log=log, observed=observed, grid=grid, w=w, noise=noise)


def _task(
    plant: PlantModel,
    log: Trajectories,
    scale: Tensor,
    period: float | None,
    end: str,
    discount: float,
    limits: Any,
) -> ControlProblem:
    steady = plant.steady_input
    return ControlProblem(
        motion=motion_of(plant.f, plant.g, plant.step),
        state_scale=scale,
        input_scale=peak(log.u) if log.n_inputs else torch.ones_like(steady),
        period=period,
        end=end,
        discount=discount,
        limits=limits and (limits[0] - steady, limits[1] - steady),
        held=log.held and period is None,
        linear=isinstance(plant.f, MatrixDrift) and isinstance(plant.g, ConstantInput),
    )


def motion_of(f: Any, g: InputDynamics, step: Step | None) -> Motion:
    """x⁺ if there is a `step`, and else x'."""
    return step.advance if step else lambda x, u: f(x) + g.apply_to(x, u)


def _check_request(request: Request) -> None:
    design, demos = request.design, request.demos
    what = "A plan with an end" if design.horizon == "finite" else "A log that lacks inputs or states"
    whole = period_of(request.g) or (request.f is not None and request.g is not None)
    if not whole and request.learner is None:
        raise DataError(
            f"{what} is fitted by planning again, which needs the drift as well as g. Pass f, or a whole "
            "model as g, or a learner to estimate it from."
        )
    if whole and request.learner is not None:
        raise DataError("The whole model is given, so a learner has nothing to estimate. Drop one of them.")
    for name, absent in (("delay", 0), ("integral", None)):
        if getattr(design, name) not in (AUTO, absent):
            raise DataError(
                f"{what} shows no feedback policy, so design.{name} has no meaning. Leave it out."
            )
    if design.horizon == "finite" and request.value_basis == "mlp" and request.cost_basis != "mlp":
        raise DataError("A plan with an end has no V to learn. Leave value_basis out.")
    if design.horizon == "infinite" and demos.held and demos.n_inputs and design.period is None:
        raise DataError(
            "The inputs were held, and without all states the sampled policy cannot be identified. Pass "
            f"Design(period={float(demos.t[1]):g}), with the controller's own period, for a discrete design."
        )
    if len(demos.t) - len(demos) < 2:
        raise DataError("There are too few samples: one step shows nothing of a cost. Record longer runs.")
    if torch.equal(demos.x.amin(0), demos.x.amax(0)):
        raise DataError("The states never change, so there is no motion to explain. Check the signals.")


def _plant(request: Request, setpoint: Tensor, tried: Tensor) -> LearnedPlant:
    design, m = request.design, request.n_inputs
    pose = partial(
        given_plant, x=tried, setpoint=setpoint, m=m, period=design.period, discount=request.discount
    )
    offset = declared_offset(design, m)
    offset = None if offset is None else offset.to(setpoint)
    # A plan's goal need not be an equilibrium, so no input is asked to hold it.
    steady = (setpoint.new_zeros(m) if offset is None else offset) if design.horizon == "finite" else None
    if request.learner is None:
        found = LearnedPlant(pose(request.g, request.f, steady_input=steady), [])
    else:
        found = learn_plant(request, setpoint, steady, pose)
    # On an infinite horizon, an offset is what the log adds to the input that holds the setpoint.
    return found if offset is None else found._replace(plant=found.plant._replace(steady_input=offset))


def _tried_states(x: Tensor, seed: int) -> Tensor:
    """Where the user's callables are tried: on the runs, and all over their range."""
    box = 2 * Randomness(seed, x.device).uniform(_TRIED, x.shape[1]) - 1
    return torch.cat([spread_evenly(x, _TRIED), box * peak(x)])


def _names(request: Request, observed: list[int]) -> tuple[list[str], list[str]]:
    """The log's names, and for what it lacks the usual ones."""
    log, usual = request.demos, as_names(None, request.n_states, "x", "state_names")
    named = log.state_names != usual[: len(observed)]
    own = dict(zip(observed, log.state_names, strict=True)) if named else {}
    states = [own.get(i, name + "'" * (name in own.values())) for i, name in enumerate(usual)]
    return states, log.input_names or as_names(None, request.n_inputs, "u", "input_names")
