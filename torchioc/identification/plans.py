"""The problem behind a log that shows no feedback policy: plans with an end, or runs with signals missing."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchioc.bases.resolve import build_bases
from torchioc.data.trajectories import Run, Trajectories, as_names
from torchioc.design import AUTO, declared_offset
from torchioc.errors import DataError
from torchioc.forward.control_problem import ControlProblem
from torchioc.forward.shooting import Grid
from torchioc.identification.completion import LEAST_NOISE, Completion, complete, padded, peak
from torchioc.identification.learned_plant import LearnedPlant, learn_plant
from torchioc.identification.limits import check_limits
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
_MOST_MATCHED = (
    24  # parameters of named terms. With more they are a network, which is judged on held-out runs
)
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
        return self.log.n_inputs == 0 or len(self.observed) < len(self.state_scale)

    @property
    def has_network(self) -> bool:
        """Whether the cost has too many parameters for intervals, and is judged on held-out runs."""
        own = self.terms.own_parameters().values() if self.terms else []
        return self.cost_basis.learnable or sum(part.numel() for part in own) > _MOST_MATCHED

    @property
    def may_pay_rate(self) -> bool:
        """Whether the estimate is to decide on a rate penalty. Its end must not need a value function."""
        task = self.task
        return self.design.rate == AUTO and not (self.has_network or task.held or task.end == "infinite")

    @property
    def as_logged(self) -> Trajectories:
        """`log` in the user's coordinates."""
        log = self.log
        return log.with_values(
            log.x + self.setpoint[self.observed], log.u + self.steady_input[: log.n_inputs]
        )

    @property
    def origin(self) -> Tensor:
        """The setpoint and the steady input, from which the log is measured."""
        return torch.cat([self.setpoint, self.steady_input])

    @property
    def needs_matching(self) -> bool:
        # In continuous time the inputs between the samples are missing too.
        return (
            self.terms is not None or self.incomplete or self.noise > LEAST_NOISE or self.task.period is None
        )

    def subset(self, runs: list[int]) -> Self:
        demos, log = (each.segments([each.edges[i : i + 2] for i in runs]) for each in (self.demos, self.log))
        grid = Grid(
            replace(self.task, context=log.context), [self.grid.clocks[i] for i in runs], self.grid.pieces
        )
        w = torch.cat([self.w[self.grid.edges[i] : self.grid.edges[i + 1]] for i in runs])
        return replace(self, demos=demos, log=log, grid=grid, w=w)

    def with_rate(self) -> Self:
        """The same log, for a cost that also pays for the change of input. The grid's state then holds it."""
        task, runs = self.task.with_rate(), self.grid.runs(self.w)
        if task.period is None:
            runs = [
                Run(t, torch.cat([x, u], 1), torch.gradient(u, spacing=(t,), dim=0)[0]) for t, x, u in runs
            ]
            task = replace(task, input_scale=peak(torch.cat([run.u for run in runs])))
        else:  # the input before a run is unknown, and is fitted like the rest of its start
            runs = [Run(t, torch.cat([x, torch.cat([u[:1], u[:-1]])], 1), u) for t, x, u in runs]
        grid = Grid(task, self.grid.clocks, self.grid.pieces)
        return replace(self, grid=grid, w=grid.through(runs).w, design=replace(self.design, rate=True))

    def split(self) -> tuple[Self, Self]:
        """Runs to fit and runs to judge by. Fixed bases have few weights, and use all runs for both."""
        runs = range(len(self.log))
        if not self.has_network or len(runs) < _FOLDS:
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
    log = log.with_values(log.x, log.u - steady if log.n_inputs else log.u)
    task = _task(plant, log, peak(tried), design.period, _end(request), request.discount, limits)
    task = replace(task, constraints=request.constraints or None, origin=(setpoint, steady), soft=True)
    log, (grid, w, noise) = _completed_within_limits(task, log, observed)
    demos = log.with_values(
        *grid.signals(w)[grid.samples].split([n, m], 1), names=model_names(request, observed)
    )
    scale, choices = grid.task.state_scale, (request.value_basis, request.cost_basis)
    tried = _tried_states(demos.x, request.seed)
    values, costs = build_bases(*choices, request.diagonal, tried, scale, demos.state_names, request.seed)
    problem = PlanProblem(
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
        terms=request.terms,
        constraints=request.constraints,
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
    if request.terms:
        request.terms.check(demos.x + setpoint, demos.u + steady, log.context, grid.run[grid.samples])
    return problem.with_rate() if design.rate is True else problem


def _end(request: Request) -> str:
    """By Bellman's principle a part of an optimal run is optimal between its ends, whatever the horizon."""
    design = request.design
    if design.horizon == "infinite":
        # Otherwise a smooth value function of the state ends each run, and gives the policy.
        extras = request.terms, request.constraints.states, request.constraints.path, design.rate is True
        return "free" if any(extras) else "infinite"
    return (
        "none" if design.terminal == "free" and request.terms and request.terms.terminal else design.terminal
    )


def _completed_within_limits(
    task: ControlProblem, log: Trajectories, observed: list[int]
) -> tuple[Trajectories, Completion]:
    """Inputs beyond their limits were logged before the limiter, unless the motion shows that they acted."""
    if not (task.limits and task.origin and log.n_inputs):
        return log, complete(task, log, observed)
    clipped = log.with_values(log.x, log.u.clamp(*task.limits))
    found, steady = complete(task, clipped, observed), task.origin[1]
    try:
        low, high = (side + steady for side in task.limits)
        check_limits(log.u + steady, low, high, log.edges, log.input_names, "input_limits")
    except DataError:
        if complete(replace(task, limits=None), log, observed).noise < found.noise:
            raise
    return clipped, found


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
        context=log.context,
        held=log.held and period is None,
        linear=isinstance(plant.f, MatrixDrift) and isinstance(plant.g, ConstantInput),
    )


def motion_of(f: Any, g: InputDynamics, step: Step | None) -> Motion:
    """x⁺ if there is a `step`, and else x'."""
    return step.advance if step else lambda x, u: f(x) + g.apply_to(x, u)


def _check_request(request: Request) -> None:
    design, demos = request.design, request.demos
    what = "A plan with an end" if design.horizon == "finite" else "A log that lacks inputs or states"
    if design.horizon != "finite" and request.observed is None and demos.n_inputs:
        what = "A cost of named terms" if request.terms else "A log with limits on its state"
    if request.terms and request.terms.terminal and design.horizon == "infinite":
        raise DataError(
            f"The terminal term {next(iter(request.terms.terminal))!r} is never paid on an infinite horizon. "
            'Pass design=Design(horizon="finite"), or leave it out.'
        )
    if design.rate is True and (request.cost_basis == "mlp" or (demos.held and design.period is None)):
        raise DataError(
            "A rate penalty in a plan needs a fixed cost_basis, and for held inputs design.period. Pass "
            "those, or leave out design.rate."
        )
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
            "The inputs were held, and a continuous plan cannot give those of a sampled policy back. Pass "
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
    anywhere = design.horizon == "finite" or request.terms is not None
    steady = (setpoint.new_zeros(m) if offset is None else offset) if anywhere else None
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


def model_names(request: Request, observed: list[int]) -> tuple[list[str], list[str]]:
    """The log's names, and for what it lacks the usual ones."""
    log, usual = request.demos, as_names(None, request.n_states, "x", "state_names")
    named = log.state_names != usual[: len(observed)]
    own = dict(zip(observed, log.state_names, strict=True)) if named else {}
    states = [own.get(i, name + "'" * (name in own.values())) for i, name in enumerate(usual)]
    return states, log.input_names or as_names(None, request.n_inputs, "u", "input_names")
