"""Black boxes that take inputs and return states, and the recording of their runs."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

from torchioc.data.arrays import as_tensor
from torchioc.data.checks import as_count, as_limits, as_positive, as_starts, check_dynamics
from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError, DivergenceError
from torchioc.systems.base import DiscreteSystem, Dynamics, check_system, converted
from torchioc.systems.linear import LinearSystem
from torchioc.systems.sampling import held_flow, step_counts, zero_order_hold
from torchioc.systems.simulation import state_bound

CPU = torch.device("cpu")


@runtime_checkable
class Plant(Protocol):
    """x_{k+1} = step(u_k), with each input held for `dt` seconds. Tensors are float64, on the CPU.

    A plant may also have `state_names` and `input_names`, which its recordings then carry, and
    `input_limits`, `(low, high)`, to which `run_plant` clips each input before applying and recording it.
    """

    dt: float

    def reset(self, state: Tensor) -> Tensor:
        """Go to `state` (n,), or as near to it as possible, and return the state reached."""

    def step(self, u: Tensor) -> Tensor:
        """Hold `u` (m,) for `dt`, and return the next state (n,)."""


def as_signal(values: Any, name: str, size: int | None = None) -> Tensor:
    """One state or input as a vector of its own, since a plant may reuse its buffers."""
    vector = as_tensor(values, name, CPU).flatten().clone()
    if size is not None and len(vector) != size:
        raise DataError(f"{name} has {len(vector)} values, but the plant needs {size}. Give one for each.")
    return vector


class EpisodeOver(DataError):
    """The plant has reset itself, so the run ends with the state before this step."""


class SimulatedPlant:
    """A system as a `Plant`, with its dynamics hidden: each input is held for `dt`, to about 1e-10.

    For a `DiscreteSystem`, `dt` is a whole number of periods, by default one.
    """

    def __init__(self, system: Dynamics, dt: float | None = None) -> None:
        check_system(system, discrete=True)
        self.dt = as_positive(getattr(system, "period", None) if dt is None else dt, "dt")
        self.state_names, self.input_names = list(system.state_names), list(system.input_names)
        self._state = torch.zeros(system.n_states, dtype=torch.float64, device=CPU)
        self._transition = torch.inference_mode()(_held(converted(system, self._state), self.dt))

    def reset(self, state: Tensor) -> Tensor:
        self._state = as_signal(state, "The state", len(self.state_names))
        return self._state.clone()

    def step(self, u: Tensor) -> Tensor:
        state = self._transition(self._state, as_signal(u, "The input", len(self.input_names)))
        if not state.isfinite().all():
            raise DivergenceError("The simulated state is no longer finite.")
        self._state = state
        return state.clone()


def _held(system: Dynamics, dt: float) -> Callable[[Tensor, Tensor], Tensor]:
    if isinstance(system, DiscreteSystem):
        (count,) = step_counts(system.R.new_tensor([0, dt]), system.period)
        return lambda x, u: reduce(system.step, [u] * count, x)
    # A subclass may add nonlinear terms, so only the class itself gets the exact solution.
    if type(system) is LinearSystem:
        A, B = zero_order_hold(system.A, system.B, dt)
        return lambda x, u: A @ x + B @ u
    check_dynamics(system, system.R.new_zeros(1, system.n_states))
    return partial(held_flow, system, period=dt, tolerance=1e-10)


@torch.no_grad()
def run_plant(
    plant: Plant,
    controller: Callable[[Tensor, int, int], Tensor],
    starts: Any,
    steps: int,
    *,
    bound: float | None = None,
) -> Trajectories:
    """u_k = controller(x_k, k, run) for `steps` steps from each start, recorded with held inputs.

    `starts` is (runs, n) or (n,), and the controller maps one state (n,) to one input (m,). Each run has
    `steps` + 1 states, the first being the one that the plant reached, or fewer if an environment resets
    itself. The plant is not stepped again once an input or a state is not finite or a state passes `bound`
    (by default 10⁶ times the largest start, or 10⁶ if that is more): `DivergenceError` names the run.
    """
    if not isinstance(plant, Plant):
        raise DataError(
            f"{type(plant).__name__} is not a plant: it needs dt, reset(state) and step(u). Wrap a System in "
            "SimulatedPlant, and an environment in GymnasiumPlant."
        )
    dt, steps = as_positive(plant.dt, "The plant's dt"), as_count(steps, "steps")
    starts = as_starts(starts).to(CPU)
    limit = state_bound(bound, starts)
    runs = [_record(plant, controller, start, steps, run, limit) for run, start in enumerate(starts)]
    x, u = zip(*runs, strict=True)
    t = [dt * torch.arange(len(states), dtype=torch.float64, device=CPU) for states in x]
    return Trajectories(t, x, u, getattr(plant, "state_names", None), getattr(plant, "input_names", None))


def _record(
    plant: Plant,
    controller: Callable[[Tensor, int, int], Tensor],
    start: Tensor,
    steps: int,
    run: int,
    bound: float,
) -> tuple[Tensor, Tensor]:
    states: list[Tensor] = []
    inputs: list[Tensor] = []
    given = getattr(plant, "input_limits", None)
    limits = None
    try:
        states.append(_checked_state(plant.reset(start.clone()), len(start), bound))
        for k in range(steps):
            u = as_signal(controller(states[-1].clone(), k, run), "The controller's input")
            if not u.isfinite().all():
                raise DivergenceError("The controller's input is not finite.")
            if given is not None:
                limits = limits or as_limits(given, len(u), CPU)
                u = u.clamp(*limits)
            inputs.append(u)
            states.append(_checked_state(plant.step(u.clone()), len(start), bound))
    except EpisodeOver:
        inputs.pop()
        if not inputs:
            raise
    except DivergenceError as error:
        raise DivergenceError(
            f"Run {run} diverged at t = {len(inputs) * plant.dt:.4g} (step {len(inputs)}). {error} Use a "
            "controller that stabilises the plant at this time step, smaller inputs, or a nearer start."
        ) from error
    return torch.stack(states), torch.stack(inputs)


def _checked_state(values: Any, n_states: int, bound: float) -> Tensor:
    state = as_signal(values, "The plant's state")
    if len(state) != n_states:
        raise DataError(
            f"The plant returned {len(state)} states, but a start has {n_states}. Make them agree."
        )
    size = float(state.abs().max())
    if not size <= bound:
        raise DivergenceError(f"The state reached {size:.3g}, where the bound is {bound:.3g}.")
    return state
