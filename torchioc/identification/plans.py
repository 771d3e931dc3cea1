"""The problem behind a log that shows no feedback law: plans with an end, or runs with signals missing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchioc.bases.structure import build_bases
from torchioc.checks import as_vector
from torchioc.data.trajectories import Trajectories, as_names
from torchioc.errors import DataError
from torchioc.forward.transcription import Grid, Task
from torchioc.identification.completion import LEAST_NOISE, complete, padded, peak
from torchioc.linalg import Randomness, spread_evenly
from torchioc.nn.drifts import MatrixDrift
from torchioc.nn.given import given_plant, period_of
from torchioc.nn.input_dynamics import ConstantInput, InputDynamics
from torchioc.nn.steps import Step
from torchioc.problem import Problem
from torchioc.request import Request

_FOLDS = 5  # one is held out
_ON_TIME = 0.05  # of a period: a clock's jitter, within which a sample counts as an update


@dataclass(frozen=True, eq=False, kw_only=True)
class PlanProblem(Problem):
    """`demos` holds all states and inputs, as the dynamics complete the `log`."""

    log: Trajectories  # as recorded, from the setpoint and the steady input
    observed: list[int]  # the model's state behind each of the log's
    grid: Grid
    w: Tensor  # the completed runs on the grid
    noise: float  # what the dynamics leave of the log, relative to its range
    variants: tuple[
        Callable[[Tensor, Tensor], Tensor], ...
    ] = ()  # where the plant was estimated, draws of it
    W_g: Tensor | None = None
    notes: tuple[str, ...] = ()

    @property
    def task(self) -> Task:
        return self.grid.task

    @property
    def incomplete(self) -> bool:
        return self.log.n_inputs == 0 or len(self.observed) < self.grid.n

    @property
    def noisy(self) -> bool:
        return self.noise > LEAST_NOISE

    @property
    def needs_matching(self) -> bool:
        return self.incomplete or self.noisy or self.task.period is None

    def subset(self, runs: list[int]) -> Self:
        grid = Grid(self.task, [self.grid.clocks[i] for i in runs], self.grid.pieces)
        w = torch.cat([self.w[self.grid.edges[i] : self.grid.edges[i + 1]] for i in runs])
        return replace(self, demos=_chosen(self.demos, runs), log=_chosen(self.log, runs), grid=grid, w=w)

    def split(self) -> tuple[Self, Self]:
        """Runs to fit and runs to judge by. Fixed bases have few weights, and use all runs for both."""
        runs = range(len(self.log))
        if not self.learnable or len(runs) < _FOLDS:
            return self, self
        held = runs[_FOLDS // 2 :: _FOLDS]
        return self.subset([i for i in runs if i not in held]), self.subset(list(held))

    def training_share(self) -> Self:
        return self.split()[0]


def pose_plans(request: Request) -> PlanProblem:
    n, m, design, device = request.n_states, request.n_inputs, request.design, request.demos.x.device
    observed, setpoint = request.observed or list(range(n)), request.setpoint
    setpoint = as_vector(0.0 if setpoint is None else setpoint, "setpoint", n, device)
    _check_request(request)
    log = request.demos if design.period is None else _at_updates(request.demos, design.period)
    u = log.u.clamp(*request.limits) if request.limits and log.n_inputs else log.u
    log = log.with_values(log.x - setpoint[observed], u)
    tried = _tried_states(padded(log, observed, n, m).x, request.seed)

    given = design.offset is not None and not isinstance(design.offset, str)
    offset = as_vector(design.offset if given else 0.0, "design.offset", m, device)
    posed = partial(
        given_plant, x=tried, setpoint=setpoint, m=m, period=design.period, discount=request.discount
    )
    # A plan's goal need not be an equilibrium, so no input is asked to hold it.
    plant = posed(request.g, request.f, steady_input=offset if design.horizon == "finite" else None)
    steady = offset if given else plant.steady_input
    log = log.with_values(log.x, log.u - steady) if log.n_inputs else log

    task = Task(
        motion_of(plant.f, plant.g, plant.step),
        peak(tried),
        peak(log.u) if log.n_inputs else torch.ones_like(steady),
        design.period,
        design.terminal if design.horizon == "finite" else "infinite",
        request.discount,
        request.limits and (request.limits[0] - steady, request.limits[1] - steady),
        log.held and design.period is None,
        isinstance(plant.f, MatrixDrift) and isinstance(plant.g, ConstantInput),
    )
    grid, w, noise = complete(task, log, observed)
    x, u = grid.signals(w)[grid.samples].split([n, m], 1)
    demos = log.with_values(x, u)
    demos.state_names, demos.input_names = _names(request, observed)
    scale, choices = grid.task.state_scale, (request.value_basis, request.cost_basis)
    tried = _tried_states(x, request.seed)
    values, costs = build_bases(*choices, request.diagonal, tried, scale, demos.state_names, request.seed)
    return PlanProblem(
        demos=demos,
        g=plant.g,
        f=plant.f,
        step=plant.step,
        value_basis=values,
        cost_basis=costs,
        diagonal=request.diagonal,
        discount=request.discount,
        design=replace(design, delay=0, offset=offset.tolist() if given else None, integral=None),
        setpoint=setpoint,
        steady_input=steady,
        limits=request.limits,
        state_scale=scale,
        input_scale=grid.task.input_scale,
        seed=request.seed,
        log=log,
        observed=observed,
        grid=grid,
        w=w,
        noise=noise,
    )


def motion_of(f: Any, g: InputDynamics, step: Step | None) -> Callable[[Tensor, Tensor], Tensor]:
    """x⁺ if there is a `step`, and else x'."""
    return step.advance if step else lambda x, u: f(x) + g.apply_to(x, u)


def _check_request(request: Request) -> None:
    design, demos = request.design, request.demos
    what = "A plan with an end" if design.horizon == "finite" else "A log that lacks inputs or states"
    if request.f is None and request.learner is None and not period_of(request.g):
        raise DataError(
            f"{what} is fitted by planning again, which needs the drift as well as g. Pass f, or a whole "
            "model as g, or in place of both a learner to estimate them from."
        )
    for name in ("delay", "integral"):
        value = getattr(design, name)
        if not (
            value is None
            or (isinstance(value, str | int) and (value == "auto" or (name, value) == ("delay", 0)))
        ):
            raise DataError(
                f"{what} shows no feedback law, so design.{name} has no meaning here. Leave it out."
            )
    if design.horizon == "infinite" and demos.held and design.period is None:
        raise DataError(
            "The inputs were held, and without all states the law that was sampled cannot be read. Pass "
            f"Design(period={float(demos.t[1]):g}), with the controller's own period, to fit it as a discrete design."
        )
    if torch.equal(demos.x.amin(0), demos.x.amax(0)):
        raise DataError(
            "The states never change, so there is no motion to explain. Check the choice of signals."
        )


def _at_updates(log: Trajectories, period: float) -> Trajectories:
    """The samples at which a discrete design acts. A faster log shows them by the steps of its inputs."""
    runs = []
    for t, x, u in log:
        first_period = t[t < (1 - _ON_TIME) * period]
        reach = min(_ON_TIME, float(t.diff().min()) / (2 * period))
        phases = (t - first_period[:, None]) / period
        updates = (phases - phases.round()).abs() < reach
        kept = updates[int((updates[:, 1:] * u.diff(dim=0).abs().sum(1)).sum(1).argmax())]
        if kept.sum() < max(len(t) * min(float(t.diff().median()) / period, 1) / 2, 2):
            raise DataError(
                f"The log's step of {float(t.diff().median()):g} s does not fit the period of {period:g} s, or a run "
                "is shorter than that. Check the unit of time, or resample the log at the period."
            )
        runs.append((t[kept], x[kept], u[kept]))
    return _joined(runs, log)


def _chosen(log: Trajectories, runs: list[int]) -> Trajectories:
    every = list(log)
    return _joined([every[i] for i in runs], log)


def _joined(runs: list, like: Trajectories) -> Trajectories:
    t, x, u = map(list, zip(*runs, strict=True))
    return Trajectories(t, x, u, like.state_names, like.input_names, held=like.held, notes=like.notes)


def _tried_states(x: Tensor, seed: int) -> Tensor:
    """Where the user's callables are tried: on the runs, and all over their range."""
    box = 2 * Randomness(seed, x.device).uniform(100, x.shape[1]) - 1
    return torch.cat([spread_evenly(x, 100), box * peak(x)])


def _names(request: Request, observed: list[int]) -> tuple[list[str], list[str]]:
    """The log's names, and for what it lacks the usual ones."""
    log, usual = request.demos, as_names(None, request.n_states, "x", "state_names")
    own = (
        dict(zip(observed, log.state_names, strict=True)) if log.state_names != usual[: len(observed)] else {}
    )
    states = [own.get(i, name + "'" * (name in own.values())) for i, name in enumerate(usual)]
    return states, log.input_names or as_names(None, request.n_inputs, "u", "input_names")
