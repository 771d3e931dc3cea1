"""What the two kinds of expert with an observer share: the log on its linear plant, and the problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchioc.bases.resolve import build_bases
from torchioc.data.trajectories import Trajectories
from torchioc.design import AUTO
from torchioc.errors import DataError
from torchioc.identification.noise.samples import ages
from torchioc.identification.plans import model_names
from torchioc.models.dynamics import ConstantInput
from torchioc.models.given import given_plant
from torchioc.models.observer import Observer
from torchioc.models.steps import LinearStep
from torchioc.numerics.kalman import Array
from torchioc.numerics.linalg import Randomness, positive
from torchioc.problem import Problem, is_linear_quadratic, peaks
from torchioc.request import Request

_CLOCK_ERROR = 0.02  # of the mean step: a screen's 59.94 Hz passes for 60
_SAMPLES_PER_UNKNOWN = 10  # fewer leave nothing to test the model by


@dataclass(frozen=True)
class ObserverErrors:
    """How well the log determines an observer, and how well that explains the log. Sizes are relative."""

    gains: Tensor  # (draws, m, n), of K under its error
    intervals: dict[str, tuple[Tensor, Tensor]]
    residual: float  # what the model leaves of the input, apart from white noise
    uncertainty: float  # the standard error of the observer's gain, or of a private observer's input
    undetermined: Sequence[str] = ()  # what the log does not show of the cost or the observer
    correlation: float = 0.0  # the largest between the states' innovations, beyond chance
    converged: bool = True


@dataclass(frozen=True, eq=False, kw_only=True)
class ObserverProblem(Problem):
    """An expert that acts on an estimate. `demos` holds estimated states, or estimated inputs."""

    log: Trajectories  # as the user gave it
    observer: Observer
    errors: ObserverErrors
    notes: list[str]
    weights: Tensor | None = None  # of named terms, which the likelihood gives at once
    log_likelihood: float | None = None
    is_rival: bool = False


@dataclass(frozen=True)
class ObserverLog:
    """A log and its plant in NumPy, measured from the setpoint. Signals are (channels, N)."""

    request: Request
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        request, design = self.request, self.request.design
        extras = {
            "design.offset": design.offset,
            "design.integral": design.integral,
            "design.rate": design.rate,
        }
        for name, value in (extras | {"learner": request.learner is not None}).items():
            if value and value != AUTO:
                raise DataError(f"{name} cannot be combined with design.observer. Leave it out.")
        if self.plant.step is None:
            raise DataError("An observer runs on a model of the plant. Pass f as well as g.")
        n, fewest = request.n_states, _SAMPLES_PER_UNKNOWN * request.n_states * (request.n_inputs + 2)
        if np.count_nonzero(self.ages >= n) < fewest:
            raise DataError(f"An observer of {n} states needs {fewest} samples or more. Record longer runs.")
        if not self.y.std(1).any():
            raise DataError("The logged states never change. Check the choice of signals.")
        if not isinstance(self.plant.step, LinearStep):
            self.notes.append(
                "The expert is taken to be designed on the plant's linearisation at the setpoint."
            )

    @cached_property
    def observed(self) -> list[int]:
        return self.request.observed or list(range(self.request.n_states))

    @cached_property
    def names(self) -> tuple[list[str], list[str]]:
        return model_names(self.request, self.observed)

    @cached_property
    def setpoint(self) -> Tensor:
        given = self.request.setpoint
        return self.request.demos.x.new_zeros(self.request.n_states) if given is None else given

    @cached_property
    def plant(self) -> Any:
        request, setpoint = self.request, self.setpoint
        reach = positive((request.demos.x - setpoint[self.observed]).abs().max())
        tried = reach * (2 * Randomness(request.seed, setpoint.device).uniform(100, len(setpoint)) - 1)
        period, discount = request.design.period, request.discount
        return given_plant(
            request.g, request.f, tried, setpoint, request.n_inputs, period=period, discount=discount
        )

    @cached_property
    def matrices(self) -> tuple[Array, Array, Array]:
        """F, G and C."""
        F, G = (M.detach().cpu().numpy() for M in self.plant.linearised(self.request.n_states))
        return F, G, np.eye(len(F))[self.observed]

    @cached_property
    def y(self) -> Array:
        return (self.request.demos.x - self.setpoint[self.observed]).T.contiguous().cpu().numpy()

    @cached_property
    def ages(self) -> Array:
        """The samples since the start of each one's run, or since the last gap."""
        demos, period = self.request.demos, self.request.design.period or 1.0
        steps = np.diff(demos.t.cpu().numpy(), prepend=0).clip(min=0)
        regular = np.round(steps / period) == 1
        if (
            2 * regular.sum() <= np.count_nonzero(steps)
            or abs(steps[regular].mean() / period - 1) > _CLOCK_ERROR
        ):
            raise DataError(
                f"design.period is {period:g} s, but the log has a sample every "
                f"{np.median(steps[steps > 0]):g} s. An observer needs one sample for each of its steps. "
                "Correct design.period, or keep only the samples at which the controller ran."
            )
        return ages(regular)

    def tensor(self, values: Any) -> Tensor:
        return self.setpoint.new_tensor(np.ascontiguousarray(values))

    def observer(self, L: Array, K: Array, predictor: bool, delay: int, compensated: bool) -> Observer:
        steady, sides = self.plant.steady_input, self.request.limits or (-torch.inf, torch.inf)
        F, G, C = map(self.tensor, self.matrices)
        return Observer(
            gain=self.tensor(L),
            K=self.tensor(K),
            F=F,
            G=G,
            C=C,
            setpoint=self.setpoint,
            steady_input=steady,
            limits=torch.stack([0 * steady + side for side in sides]),
            period=self.request.design.period or 1.0,
            predictor=predictor,
            delay=delay,
            compensated=compensated and delay > 0,
        )

    def problem(self, observer: Observer, errors: ObserverErrors, x: Array, u: Array) -> ObserverProblem:
        """With the states `x` and the inputs `u`, as logged or estimated."""
        request, names = self.request, self.names
        demos = request.demos.with_values(self.tensor(x.T), self.tensor(u.T), names=names)
        scale, choices = peaks(demos.x, 0 * self.setpoint), (request.value_basis, request.cost_basis)
        diagonal = request.diagonal and request.terms is None
        values, costs = build_bases(*choices, diagonal, demos.x[:100], scale, names[0], request.seed)
        found: dict[str, Any] = {"delay": observer.delay, "compensated": observer.compensated}
        problem = ObserverProblem(
            demos=demos,
            **self.plant._asdict(),
            value_basis=values,
            cost_basis=costs,
            diagonal=diagonal,
            discount=request.discount,
            design=replace(request.design, offset=None, integral=None, stretches=None, **found),
            setpoint=self.setpoint,
            limits=request.limits,
            terms=request.terms,
            constraints=request.constraints,
            state_scale=scale,
            input_scale=peaks(demos.u, 0 * self.plant.steady_input),
            seed=request.seed,
            log=request.demos,
            observer=observer,
            errors=errors,
            notes=self.notes,
        )
        if not is_linear_quadratic(replace(problem, g=ConstantInput(observer.G))):
            raise DataError(
                "An expert with an observer has a quadratic cost. Leave out value_basis and cost_basis."
            )
        return problem


def differences(function: Callable[[Array], Array], point: Array, step: float, centre: Array | None) -> Array:
    """The Jacobian, a row for each entry of `point`: forward from the value `centre`, or else central."""
    moves = step * np.eye(len(point))
    if centre is None:
        return np.stack([function(point + move) - function(point - move) for move in moves]) / (2 * step)
    return np.stack([function(point + move) - centre for move in moves]) / step
