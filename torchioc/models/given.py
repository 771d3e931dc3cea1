"""The user's model of the plant, checked and measured from the setpoint."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchioc.bases.custom import probe, working_copy
from torchioc.data.arrays import as_finite
from torchioc.errors import DataError
from torchioc.models.drifts import KnownDrift, MatrixDrift
from torchioc.models.input_dynamics import ConstantInput, InputDynamics, KnownInput, simplest_form
from torchioc.models.steps import HeldStep, KnownStep, LinearStep, Step
from torchioc.numerics.linalg import eye, least_squares, uses_torch_func
from torchioc.systems import DiscreteSystem, System
from torchioc.systems.base import converted
from torchioc.systems.sampling import zero_order_hold

_ROUNDING = 1e-12  # a relative miss below this, at a hundred states, makes a callable a matrix
_OFF_BALANCE = 1e-4  # of the typical drift: a setpoint typed to four digits still counts as an equilibrium
_BALANCING_STEPS = 20  # one is exact where the plant is affine in u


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
        assert f is not None
        return f.A if isinstance(f, MatrixDrift) else torch.func.jacrev(f)(origin), self.g(origin)


def period_of(*models: Any) -> float | None:
    """The step of whichever of `models` is discrete."""
    for model in models:
        period = model.period if isinstance(model, DiscreteSystem | Step) else _state_space_period(model)
        if period:
            return float(period)
    return None


def _state_space_period(model: Any) -> float | None:
    period = getattr(model, "dt", None) if _is_state_space(model) else None
    if period is True:
        raise DataError(
            "The StateSpace is discrete, but its dt is not a number. Give it the period in seconds."
        )
    return period


def _is_state_space(model: Any) -> bool:
    return all(hasattr(model, name) for name in "ABCD")


def split_models(g: Any, f: Any, learner: Any = None) -> tuple[Any, Any]:
    """g and f, where a whole model stands for both unless the other is given. A discrete one stays whole."""
    if period_of(g, f):
        if (g is not None and f is not None and g is not f) or learner is not None:
            raise DataError("A discrete model holds all of the dynamics. Pass it as g, without f or learner.")
        return f if g is None else g, None
    (own_drift, own_input), (other_drift, other_input) = _parts(g), _parts(f)
    if own_input is not None:
        g = own_input
    elif g is None and learner is None:
        g = other_input
    f = other_drift if other_drift is not None else own_drift if f is None else f
    if g is None and learner is None:
        raise DataError(
            "The input dynamics are missing, and a controller's own log cannot show them. Pass g, the matrix "
            "B or a function g(x); or pass learner, a plant to run or a log in which the inputs were excited."
        )
    if g is not None and learner is not None:
        raise DataError("Both g and learner are given. A learner serves to estimate g, so drop one of them.")
    return g, f


def _parts(model: Any) -> tuple[Any, Any]:
    if isinstance(model, System):
        return model.f, model.g
    return (model.A, model.B) if _is_state_space(model) else (None, None)


def sizes_of(g: Any, f: Any, n: int | None, m: int | None) -> tuple[int, int]:
    """The numbers of states and inputs, from the model where the log does not give them."""
    for model in (g, f):
        if isinstance(model, System | DiscreteSystem):
            return model.n_states, model.n_inputs
        if _is_state_space(model):
            return len(model.B), model.B.shape[1]
    for name, model in (("g", g), ("f", f)):
        if model is not None and not callable(model):
            matrix = torch.atleast_1d(as_finite(model, name))
            n, m = n or len(matrix), m or (matrix.numel() // len(matrix) if name == "g" else None)
    if n and not m and callable(g):
        m = probe(g, torch.zeros(2, n, dtype=torch.float64), "g", "(..., n, m)").shape[-1]
    if not (n and m):
        raise DataError(
            "A log without its inputs or some of its states needs a whole model. Pass f and g, one of them "
            "as a matrix, or a System as g."
        )
    return n, m


def given_plant(
    g: Any,
    f: Any,
    x: Tensor,
    setpoint: Tensor,
    m: int,
    *,
    period: float | None = None,
    discount: float = 0.0,
    steady_input: Tensor | None = None,
    g_error: float = 0.0,
) -> PlantModel:
    """`x` holds states, measured from the setpoint, at which callables are tried.

    Without a `steady_input`, the one that holds the plant at the setpoint is worked out.
    """
    g, f = split_models(g, f)
    if isinstance(g, Step):
        return _difference_quotients(g, x, x.new_zeros(m))
    if own_period := period_of(g):
        step = partial(
            KnownStep, _known_step(g, x, setpoint, m), setpoint, period=own_period, discount=discount
        )
        if steady_input is None:
            steady_input = _balancing_input(lambda x, u: step(0 * u[0]).advance(x, u) - x, x, m, 0.0)
        return _difference_quotients(_simplest_step(step(steady_input), x, discount), x, steady_input)
    inputs = g if isinstance(g, InputDynamics) else _known_input(g, x, setpoint, m)
    if f is None:
        return PlantModel(inputs, None, None, x.new_zeros(m) if steady_input is None else steady_input)
    drift = partial(KnownDrift, _known_drift(f, x + setpoint), inputs, setpoint)
    if steady_input is None:
        free = drift(x.new_zeros(m))
        steady_input = _balancing_input(lambda x, u: free(x) + inputs.apply_to(x, u), x, m, g_error)
    steadied = _simplest_drift(drift(steady_input), x)
    return PlantModel(inputs, steadied, sampled(steadied, inputs, m, period, discount), steady_input)


def sampled(f: nn.Module, g: InputDynamics, m: int, period: float | None, discount: float) -> Step | None:
    """The plant under a zero-order hold, where there is a period."""
    if period is None:
        return None
    if isinstance(f, MatrixDrift) and isinstance(g, ConstantInput):
        return LinearStep(*zero_order_hold(f.A, g.B, period), period, discount)
    return HeldStep(f, g, m, period, discount)


def with_integrators(plant: PlantModel, C: Tensor, x: Tensor, discount: float) -> PlantModel:
    """The plant's linearisation, on which such a controller is designed, followed by z' = Cx."""
    k, n = C.shape

    def joined(A: Tensor, rows: Tensor, own: float) -> Tensor:
        return torch.cat([nn.functional.pad(A, (0, k)), torch.cat([rows, own * eye(k, A)], 1)])

    def padded(B: Tensor) -> Tensor:
        return nn.functional.pad(B, (0, 0, 0, k))

    f, step = plant.f, plant.step
    if f is not None:
        f = MatrixDrift(joined(plant._replace(step=None).linearised(n)[0], C, 0))
    if step is not None:
        A, B = plant.linearised(n)
        step = LinearStep(joined(A, step.period * C, 1), padded(B), step.period, discount)
    return PlantModel(ConstantInput(padded(plant.g(0 * x[0]))), f, step, plant.steady_input)


def _known_input(g: Any, x: Tensor, setpoint: Tensor, m: int) -> InputDynamics:
    n = len(setpoint)
    if callable(g):
        g = _own_copy(g, x)
        values = probe(g, x + setpoint, "g", "(..., n, m)") if not _is_one_matrix(g, x, m) else g(x).to(x)
    else:
        values = as_finite(g, "g", x.device)
        if values.ndim < 2 and 1 in (n, m) and values.numel() == n * m:
            values = values.reshape(n, m)
    shape = values.shape[1:] if callable(g) and values.ndim == 3 else values.shape
    if shape != (n, m):
        raise DataError(
            f"g has shape {tuple(shape)}, but the data have {n} states and {m} inputs. Give g the shape "
            f"({n}, {m}): a row for each state and a column for each input."
        )
    idle = values.reshape(-1, m).abs().amax(0) == 0
    if idle.any():
        raise DataError(
            f"Column {int(idle.int().argmax())} of g is zero, so that input does nothing. Correct g, or "
            "leave the input out."
        )
    return simplest_form(KnownInput(g, setpoint), x) if values.ndim == 3 else ConstantInput(values)


def _own_copy(function: Any, like: Tensor) -> Any:
    """A module is copied. A method of one is bound to a copy only where the precision or device differs."""
    return working_copy(function, like) if isinstance(function, nn.Module) else converted(function, like)


def _is_one_matrix(g: Any, x: Tensor, m: int) -> bool:
    """A System may leave the batch axes out of a constant g."""
    return isinstance(getattr(g, "__self__", None), System) and g(x).shape == (x.shape[1], m)


def _known_drift(f: Any, x: Tensor) -> Callable[[Tensor], Tensor]:
    n = x.shape[1]
    if callable(f):
        f = _own_copy(f, x)
        shape = probe(f, x, "f", "(..., n)").shape[1:]
        if shape != (n,):
            raise DataError(
                f"f returns {shape[0]} values for each state. It must map (..., {n}) to (..., {n})."
            )
        return f
    A = as_finite(f, "f", x.device)
    if A.shape != (n, n) and (n, A.numel()) != (1, 1):
        raise DataError(
            f"f has shape {tuple(A.shape)}, but the data have {n} states. Give it shape ({n}, {n})."
        )
    return MatrixDrift(A.reshape(n, n))


def _known_step(model: Any, x: Tensor, setpoint: Tensor, m: int) -> Callable[[Tensor, Tensor], Tensor]:
    n = len(setpoint)
    shape = (model.n_states, model.n_inputs) if isinstance(model, DiscreteSystem) else model.B.shape
    if tuple(shape) != (n, m):
        raise DataError(
            f"The discrete model has {shape[0]} states and {shape[1]} inputs, but the data have {n} and {m}. "
            "Give the model whose states were logged, in the same order."
        )
    if not isinstance(model, DiscreteSystem):
        A, B = (as_finite(matrix, "The discrete model", x.device) for matrix in (model.A, model.B))
        return LinearStep(A, B, 1.0, 0.0).advance
    step = working_copy(model, x).step  # type: ignore[attr-defined]
    probe(lambda states: step(states, x.new_zeros(len(states), m)), x + setpoint, "step", "(..., n)")
    return step


def _slopes(function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor | None:
    """M, if `function` is z ↦ Mz at all `points`."""
    sizes = points.abs().amax(0)
    M = (function(sizes.diag()) / sizes[:, None]).T
    values = function(points)
    return M if ((values - points @ M.T).abs() <= _ROUNDING * (M.abs() @ sizes)).all() else None


def _simplest_drift(f: KnownDrift, x: Tensor) -> nn.Module:
    A = _slopes(f, x)
    return f if A is None else MatrixDrift(A)


def _simplest_step(step: KnownStep, x: Tensor, discount: float) -> Step:
    n, m = x.shape[1], step.n_inputs
    # Inputs of the size that moves the state across its range within a step.
    reach = 1 / (step(x[:1])[0] / x.abs().amax(0)[:, None]).norm(dim=0).clamp(min=_ROUNDING)
    u = reach * torch.arange(len(x) * m, dtype=x.dtype, device=x.device).sin().view(-1, m)
    M = _slopes(lambda z: step.advance(z[:, :n], z[:, n:]), torch.cat([x, u], 1))
    return step if M is None else LinearStep(M[:, :n], M[:, n:], step.period, discount)


def _difference_quotients(step: Step, x: Tensor, steady_input: Tensor) -> PlantModel:
    if isinstance(step, LinearStep):
        A = (step.A - eye(len(step.A), x)) / step.period
        return PlantModel(ConstantInput(step.B / step.period), MatrixDrift(A), step, steady_input)
    origin = torch.zeros_like(x[0])
    g = simplest_form(KnownInput(partial(_input_quotient, step), origin), x)
    f = KnownDrift(partial(_drift_quotient, step), g, origin, 0 * steady_input)
    return PlantModel(g, f, step, steady_input)


def _input_quotient(step: Step, x: Tensor) -> Tensor:
    return step(x) / step.period


def _drift_quotient(step: Step, x: Tensor) -> Tensor:
    return (step.advance(x, x.new_zeros(len(x), step.n_inputs)) - x) / step.period


@uses_torch_func
def _balancing_input(
    velocity: Callable[[Tensor, Tensor], Tensor], x: Tensor, m: int, g_error: float
) -> Tensor:
    """The steady input, which holds the plant at the setpoint."""
    scale, origin, u = x.abs().amax(0), torch.zeros_like(x[:1]), x.new_zeros(m)

    def imbalance(u: Tensor) -> Tensor:
        return velocity(origin, u[None])[0] / scale

    first = imbalance(u)
    typical = float((velocity(x, u.expand(len(x), -1)) / scale - first).norm(dim=1).max())
    if first.norm() <= _ROUNDING * typical:
        return u
    for _ in range(_BALANCING_STEPS):
        move = least_squares(torch.func.jacrev(imbalance)(u), imbalance(u)[:, None])[:, 0]
        u = u - move
        if not move.norm() > _ROUNDING * u.norm():
            break
    if not imbalance(u).norm() <= _OFF_BALANCE * typical + (1e-9 + 5 * g_error) * first.norm():
        raise DataError(
            "No input holds the plant at the setpoint: f + gu is not zero there. Correct setpoint or f, "
            "which takes states in the log's own coordinates. If f is a linearisation about the setpoint, "
            "subtract the setpoint from the states instead."
        )
    return u
