"""The user's model of the plant, checked and measured from the setpoint."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchioc.bases.custom import probe, working_copy
from torchioc.data.arrays import as_finite
from torchioc.errors import DataError
from torchioc.models.dynamics import ConstantInput, InputDynamics, KnownDrift, KnownInput, MatrixDrift
from torchioc.models.plant import (
    PlantModel,
    discrete_plant,
    sampled,
    simplest_drift,
    simplest_input,
    simplest_step,
)
from torchioc.models.steps import KnownStep, LinearStep, Step
from torchioc.numerics.linalg import least_squares, uses_torch_func
from torchioc.numerics.tolerances import ROUNDOFF, SOLVER_TOLERANCE
from torchioc.systems import DiscreteSystem, System
from torchioc.systems.base import converted

_OFF_BALANCE = 1e-4  # of the typical drift: a setpoint typed to four digits still counts as an equilibrium
_BALANCING_STEPS = 20  # one is exact where the plant is affine in u


class _WholeModel(NamedTuple):
    """What a System, a DiscreteSystem or a StateSpace holds. A lone f or g holds none of it."""

    f: Any = None
    g: Any = None
    sizes: tuple[int, int] | None = None
    period: float | None = None


def _whole(model: Any) -> _WholeModel:
    if isinstance(model, System):
        return _WholeModel(model.f, model.g, (model.n_states, model.n_inputs))
    if isinstance(model, DiscreteSystem):
        return _WholeModel(sizes=(model.n_states, model.n_inputs), period=model.period)
    if not all(hasattr(model, name) for name in "ABCD"):
        if hasattr(model, "poles") and (hasattr(model, "den") or hasattr(model, "gain")):
            raise DataError(
                "A transfer function has no states, and the cost weighs states. Pass a state-space model "
                "whose states are the logged ones, such as control.ss(A, B, C, D), or f=A and g=B."
            )
        return _WholeModel(period=model.period if isinstance(model, Step) else None)
    if (period := getattr(model, "dt", None)) is True:
        raise DataError(
            "The StateSpace is discrete, but its dt is not a number. Give it the period in seconds."
        )
    return _WholeModel(model.A, model.B, tuple(model.B.shape), period)


def period_of(*models: Any) -> float | None:
    """The step of whichever of `models` is discrete."""
    return next((float(whole.period) for whole in map(_whole, models) if whole.period), None)


def split_models(g: Any, f: Any, learner: Any = None) -> tuple[Any, Any]:
    """g and f, where a whole model stands for both unless the other is given. A discrete one stays whole."""
    if period_of(g, f):
        if (g is not None and f is not None and g is not f) or learner is not None:
            raise DataError("A discrete model holds all of the dynamics. Pass it as g, without f or learner.")
        return f if g is None else g, None
    in_g, in_f = _whole(g), _whole(f)
    g = in_g.g if in_g.sizes else in_f.g if g is None and learner is None else g
    f = in_f.f if in_f.sizes else in_g.f if f is None else f
    if g is None and learner is None:
        raise DataError(
            "The input dynamics are missing, and a controller's own log cannot show them. Pass g, the matrix "
            "B or a function g(x); or pass learner, a plant to run or a log in which the inputs were excited."
        )
    if g is not None and learner is not None:
        raise DataError("Both g and learner are given. A learner serves to estimate g, so drop one of them.")
    return g, f


def sizes_of(g: Any, f: Any, n: int | None, m: int | None) -> tuple[int, int]:
    """The numbers of states and inputs, from the model where the log does not give them."""
    if sizes := _whole(g).sizes or _whole(f).sizes:
        return sizes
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
        return discrete_plant(g, x, x.new_zeros(m))
    if own_period := period_of(g):
        step = partial(
            KnownStep, _known_step(g, x, setpoint, m), setpoint, period=own_period, discount=discount
        )
        if steady_input is None:
            steady_input = _balancing_input(lambda x, u: step(0 * u[0]).advance(x, u) - x, x, m, 0.0)
        return discrete_plant(simplest_step(step(steady_input), x, discount), x, steady_input)
    inputs = g if isinstance(g, InputDynamics) else _known_input(g, x, setpoint, m)
    if f is None:
        return PlantModel(inputs, None, None, x.new_zeros(m) if steady_input is None else steady_input)
    drift = partial(KnownDrift, _known_drift(f, x + setpoint), inputs, setpoint)
    if steady_input is None:
        free = drift(x.new_zeros(m))
        steady_input = _balancing_input(lambda x, u: free(x) + inputs.apply_to(x, u), x, m, g_error)
    steadied = simplest_drift(drift(steady_input), x)
    return PlantModel(inputs, steadied, sampled(steadied, inputs, m, period, discount), steady_input)


def _known_input(g: Any, x: Tensor, setpoint: Tensor, m: int) -> InputDynamics:
    n = len(setpoint)
    if callable(g):
        g = _own_copy(g, x)
        # A System may leave the batch axes out of a constant g.
        constant = isinstance(getattr(g, "__self__", None), System) and g(x).shape == (n, m)
        values = g(x).to(x) if constant else probe(g, x + setpoint, "g", "(..., n, m)")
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
    return simplest_input(KnownInput(g, setpoint), x) if values.ndim == 3 else ConstantInput(values)


def _own_copy(function: Any, like: Tensor) -> Any:
    """A module is copied. A method of one is bound to a copy only where the precision or device differs."""
    return working_copy(function, like) if isinstance(function, nn.Module) else converted(function, like)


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
    n, shape = len(setpoint), sizes_of(model, None, None, None)
    if shape != (n, m):
        raise DataError(
            f"The discrete model has {shape[0]} states and {shape[1]} inputs, but the data have {n} and {m}. "
            "Give the model whose states were logged, in the same order."
        )
    if not isinstance(model, DiscreteSystem):
        A, B = (as_finite(matrix, "The discrete model", x.device) for matrix in (model.A, model.B))
        return LinearStep(A, B, 1.0, 0.0).advance
    system = copy.deepcopy(model).to(x)
    probe(lambda states: system.step(states, x.new_zeros(len(states), m)), x + setpoint, "step", "(..., n)")
    return system.smooth_step(x + setpoint)


@uses_torch_func
def _balancing_input(
    velocity: Callable[[Tensor, Tensor], Tensor], x: Tensor, m: int, g_error: float
) -> Tensor:
    """The steady input, which holds the plant at the setpoint, by Newton's method from zero."""
    scale, origin, u = x.abs().amax(0), torch.zeros_like(x[:1]), x.new_zeros(m)

    def imbalance(u: Tensor) -> Tensor:
        return velocity(origin, u[None])[0] / scale

    first = imbalance(u)
    typical = float((velocity(x, u.expand(len(x), -1)) / scale - first).norm(dim=1).max())
    if first.norm() <= ROUNDOFF * typical:
        return u
    for _ in range(_BALANCING_STEPS):
        move = least_squares(torch.func.jacrev(imbalance)(u), imbalance(u)[:, None])[:, 0]
        u = u - move
        if not move.norm() > ROUNDOFF * u.norm():
            break
    if not imbalance(u).norm() <= _OFF_BALANCE * typical + (SOLVER_TOLERANCE + 5 * g_error) * first.norm():
        raise DataError(
            "No input holds the plant at the setpoint: f + gu is not zero there. Correct setpoint or f, "
            "which takes states in the log's own coordinates. If f is a linearisation about the setpoint, "
            "subtract the setpoint from the states instead."
        )
    return u
