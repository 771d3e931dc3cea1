"""The log of a model-predictive controller, whose every sample shows the first input of one plan."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from torchioc.bases import Polynomial
from torchioc.bases.resolve import build_bases
from torchioc.data.trajectories import Trajectories
from torchioc.design import AUTO, declared_offset
from torchioc.errors import DataError
from torchioc.forward.control_problem import ControlProblem
from torchioc.identification.limits import active_sides
from torchioc.identification.motion import check_log
from torchioc.identification.plan_samples import plan_samples
from torchioc.models.given import given_plant, period_of
from torchioc.models.steps import LinearStep
from torchioc.numerics.linalg import Randomness, positive, spread_evenly
from torchioc.problem import Problem, peaks
from torchioc.request import Request

_MOST_SAMPLES = 10_000  # each is a plan: with 15 steps and four states, these take about 1 GB
_RUNAWAY = 3  # times the range of the states at which no input is at a limit
_USUAL_STEPS = 30  # few controllers look further ahead


@dataclass(frozen=True, eq=False, kw_only=True)
class RecedingLog(Problem):
    """`demos` holds the samples at which the controller acted."""

    task: ControlProblem  # without a rate

    @cached_property
    def signals(self) -> Tensor:
        """States, then inputs, over their scales."""
        return torch.cat([self.demos.x / self.state_scale, self.demos.u / self.input_scale], 1)

    @cached_property
    def last(self) -> Tensor:
        """For each sample, the last of its run whose input was logged."""
        edges = torch.tensor(self.demos.edges, device=self.demos.t.device)
        return (edges[1:] - 1 - int(self.demos.held)).repeat_interleave(edges.diff())

    @cached_property
    def rows(self) -> Tensor:
        """The samples to explain. A run's first is none of them, since the input before it is unknown.

        Nor are those, up to half of the run, whose plans may have seen more of the context than was logged.
        Nor are those of a plant that has run away from saturated inputs.
        """
        demos, design, pieces = self.demos, self.design, []
        steps = design.preview * (_USUAL_STEPS if design.horizon == "receding" else design.horizon)
        for run, (start, stop) in enumerate(pairwise(demos.edges)):
            count, context = stop - start - int(demos.held), demos.run_context(run)
            if context is not None and len(context) > 1:
                count = min(count, max(len(context) - steps, count // 2))
            pieces.append(start + torch.arange(count, device=demos.t.device)[1:])
        rows = torch.cat(pieces)
        return rows[(demos.x[rows] / self.state_scale).abs().amax(1) <= _RUNAWAY][:_MOST_SAMPLES]

    def lively_rows(self, count: int) -> Tensor:
        """A choice of `rows` that favours large and changing signals. Rest and saturation show no weight."""
        signals, u = self.signals[self.rows], self.signals[:, len(self.state_scale) :]
        now, before = u[self.rows], u[self.rows - 1]
        # Where the signals are large and the input is free, the plans meet the limits further ahead.
        size = signals.square().sum(1) * (now != before).any(1)
        activity = (now - before).norm(dim=1).sqrt()
        total = (size / positive(size.mean()) + activity / positive(activity.mean()) + 0.5).cumsum(0)
        marks = (torch.arange(count).to(total) + 0.5) * total[-1] / count
        return self.rows if len(self.rows) <= count else self.rows[torch.searchsorted(total, marks).unique()]


def pose_receding(request: Request) -> RecedingLog:
    _check_request(request)
    n, m, design, terms = request.n_states, request.n_inputs, request.design, request.terms
    log = plan_samples(request.demos, design.period)
    log = request.demos if len(log.t) == len(request.demos.t) else log  # which keeps the look-ahead
    setpoint = log.x.new_zeros(n) if request.setpoint is None else request.setpoint
    scale = peaks(_in_control(log, request.limits), setpoint)
    box = 2 * Randomness(request.seed, scale.device).uniform(100, n) - 1
    tried, steady = torch.cat([spread_evenly(log.x, 100) - setpoint, box * scale]), declared_offset(design, m)
    # Named terms see the user's own inputs, and their goal need not be an equilibrium.
    steady = steady.to(scale) if steady is not None else None if terms is None else scale.new_zeros(m)
    plant = given_plant(
        request.g,
        request.f,
        tried,
        setpoint,
        m,
        period=design.period,
        discount=request.discount,
        steady_input=steady,
    )
    steady, limits = plant.steady_input, request.limits
    values, costs = build_bases(
        "polynomial", request.cost_basis, request.diagonal, tried, scale, log.state_names, request.seed
    )
    if plant.step is None or not (isinstance(costs, Polynomial) and costs.quadratic):
        raise DataError(
            "A receding horizon takes a quadratic Q, or named terms. Leave out cost_basis, or write its "
            "features as cost=Terms({...})."
        )
    if terms is not None:
        terms.check(log.x, log.u, log.context)
    log = log.with_values(log.x - setpoint, log.u - steady)
    task = ControlProblem(
        motion=plant.step.advance,
        state_scale=scale,
        input_scale=peaks(log.u, 0 * steady),
        period=design.period,
        discount=request.discount,
        limits=limits and (limits[0] - steady, limits[1] - steady),
        linear=isinstance(plant.step, LinearStep),
        constraints=request.constraints or None,
        origin=(setpoint, steady),
    )
    found = RecedingLog(
        demos=log,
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
        input_scale=task.input_scale,
        seed=request.seed,
        terms=terms,
        constraints=request.constraints,
        task=task,
    )
    if len(found.rows) < n + m:
        raise DataError(
            f"There are too few samples: {len(found.rows)} follow another in their run. Record longer runs."
        )
    return found


def _in_control(log: Trajectories, limits: tuple[Tensor, Tensor] | None) -> Tensor:
    """The states that set the scales. An unstable plant may run far away while an input is saturated."""
    if limits is None:
        return log.x
    free = ~active_sides(log.u, *limits, log.edges).any(1)
    if free.sum() <= log.n_states:
        return log.x
    # The log's own range stands, unless it is many times that of the samples with free inputs.
    reach = (log.x - log.x[free].mean(0)).abs()
    return log.x[(reach <= _RUNAWAY * reach[free].amax(0)).all(1)]


def _check_request(request: Request) -> None:
    design, what = request.design, "A model-predictive controller"
    if request.observed is not None or not request.demos.n_inputs:
        raise DataError(f"{what} is fitted to a log of all its states and inputs. Pass those.")
    if not period_of(request.g) and (request.f is None or request.g is None):
        raise DataError(
            f"{what} plans on a model, so its fit needs the drift as well as g. Pass f, or the controller's "
            "whole model as g."
        )
    for name, absent in (("delay", 0), ("integral", None)):
        if getattr(design, name) not in (AUTO, absent):
            raise DataError(
                f"A receding horizon cannot be fitted with design.{name}. Add that part to the model's "
                "states and to the log, and leave it out of the design."
            )
    if design.terminal == "riccati" and request.terms is not None and request.demos.context is not None:
        raise DataError(
            'design.terminal="riccati" is the cost to go to a fixed setpoint, but these terms follow a '
            'context. Write the last state\'s cost as Terms(terminal={...}), with terminal="none".'
        )
    check_log(request.demos)
