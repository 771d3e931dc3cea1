"""A whole plant: its f and g, and its step where the design is discrete."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchioc.models.dynamics import ConstantInput, InputDynamics, KnownDrift, KnownInput, MatrixDrift
from torchioc.models.steps import HeldStep, KnownStep, LinearStep, Step
from torchioc.numerics.linalg import eye, uses_torch_func
from torchioc.numerics.tolerances import ROUNDOFF
from torchioc.systems.sampling import zero_order_hold


class PlantModel(NamedTuple):
    """For a discrete model, `g` and `f` are its difference quotients, and only `step` is exact."""

    g: InputDynamics
    f: nn.Module | None  # the steady input's share included
    step: Step | None  # for a discrete design whose motion is known
    steady_input: Tensor

    @uses_torch_func
    def linearised(self, n: int) -> tuple[Tensor, Tensor]:
        """A and B at the setpoint: of the step where there is one, and else of f and g."""
        f, step, origin = self.f, self.step, self.steady_input.new_zeros(n)
        if isinstance(step, LinearStep):
            return step.A, step.B
        if step is not None:
            return torch.func.jacrev(step.advance, (0, 1))(origin, 0 * self.steady_input)
        if f is None:
            raise ValueError("A plant whose drift is not known has no linearisation.")
        return f.A if isinstance(f, MatrixDrift) else torch.func.jacrev(f)(origin), self.g(origin)


def sampled(f: nn.Module, g: InputDynamics, m: int, period: float | None, discount: float) -> Step | None:
    """The plant under a zero-order hold, where there is a period."""
    if period is None:
        return None
    if isinstance(f, MatrixDrift) and isinstance(g, ConstantInput):
        return LinearStep(*zero_order_hold(f.A, g.B, period), period, discount)
    return HeldStep(f, g, m, period, discount)


def with_integrators(plant: PlantModel, C: Tensor, x: Tensor, discount: float) -> PlantModel:
    """The plant's linearisation, on which such a controller is designed, followed by z' = Cx."""
    (k, n), f, step = C.shape, plant.f, plant.step
    if f is not None:
        f = MatrixDrift(pad(torch.cat([plant._replace(step=None).linearised(n)[0], C]), (0, k)))
    if step is not None:
        A, B = plant.linearised(n)
        A = torch.cat([pad(A, (0, k)), torch.cat([step.period * C, eye(k, A)], 1)])
        step = LinearStep(A, pad(B, (0, 0, 0, k)), step.period, discount)
    return PlantModel(ConstantInput(pad(plant.g(0 * x[0]), (0, 0, 0, k))), f, step, plant.steady_input)


def discrete_plant(step: Step, x: Tensor, steady_input: Tensor) -> PlantModel:
    """The plant of `step`, with its difference quotients as f and g. `x` holds typical states."""
    if isinstance(step, LinearStep):
        A = (step.A - eye(len(step.A), x)) / step.period
        return PlantModel(ConstantInput(step.B / step.period), MatrixDrift(A), step, steady_input)
    g = simplest_input(KnownInput(partial(_input_quotient, step), 0 * x[0]), x)
    f = KnownDrift(partial(_drift_quotient, step), g, 0 * x[0], 0 * steady_input)
    return PlantModel(g, f, step, steady_input)


def _input_quotient(step: Step, x: Tensor) -> Tensor:
    return step(x) / step.period


def _drift_quotient(step: Step, x: Tensor) -> Tensor:
    return (step.advance(x, x.new_zeros(len(x), step.n_inputs)) - x) / step.period


def simplest_input(g: InputDynamics, x: Tensor) -> InputDynamics:
    """`g` as a matrix if it takes one value at all of the states `x`."""
    values = g(x)
    constant = (values - values[0]).abs() <= ROUNDOFF * values.abs().amax(0)
    return ConstantInput(values[0]) if constant.all() else g


def simplest_drift(f: KnownDrift, x: Tensor) -> nn.Module:
    """`f` as a matrix if it is linear at all of the states `x`."""
    A = _exact_matrix(f, x)
    return f if A is None else MatrixDrift(A)


def simplest_step(step: KnownStep, x: Tensor, discount: float) -> Step:
    """`step` as matrices if it is linear at all of the states `x`."""
    n, m = x.shape[1], step.n_inputs
    # Inputs of the size that moves the state across its range within a step.
    reach = 1 / (step(x[:1])[0] / x.abs().amax(0)[:, None]).norm(dim=0).clamp(min=ROUNDOFF)
    u = reach * torch.arange(len(x) * m, dtype=x.dtype, device=x.device).sin().view(-1, m)
    M = _exact_matrix(lambda z: step.advance(z[:, :n], z[:, n:]), torch.cat([x, u], 1))
    return step if M is None else LinearStep(M[:, :n], M[:, n:], step.period, discount)


def _exact_matrix(function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor | None:
    """M, if `function` is z ↦ Mz at all `points`."""
    sizes = points.abs().amax(0)
    M = (function(sizes.diag()) / sizes[:, None]).T
    return M if ((function(points) - points @ M.T).abs() <= ROUNDOFF * (M.abs() @ sizes)).all() else None
