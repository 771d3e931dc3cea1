"""The user's f and g, checked and measured from the setpoint."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchioc.arrays import as_finite
from torchioc.bases.custom import call, probe, working_copy
from torchioc.errors import DataError
from torchioc.linalg import least_squares
from torchioc.nn.input_dynamics import ConstantInput, InputDynamics, KnownInput, simplest_form
from torchioc.systems.base import System

Drift = Callable[[Tensor], Tensor]


def unpack_models(g: Any, f: Any, learner: Any) -> tuple[Any, Any]:
    """g and f, where a whole model (a StateSpace or a System) stands for both unless the other is given."""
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
    if not all(hasattr(model, name) for name in "ABCD"):
        return None, None
    if getattr(model, "dt", None):
        raise DataError("The StateSpace is in discrete time. Pass the plant's continuous-time model.")
    return model.A, model.B


def known_input(g: Any, x: Tensor, setpoint: Tensor, m: int) -> InputDynamics:
    """`x` holds states, measured from the setpoint, at which a callable is tried."""
    n = len(setpoint)
    if callable(g):
        g = working_copy(g, x)
        values = probe(g, x + setpoint, "g", "(..., n, m)")
        shape, dynamics = values.shape[1:], KnownInput(g, setpoint)
    else:
        values = as_finite(g, "g", x.device)
        values = (
            values.reshape(n, m) if values.ndim < 2 and 1 in (n, m) and values.numel() == n * m else values
        )
        shape = values.shape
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
    return simplest_form(dynamics, x) if callable(g) else ConstantInput(values)


def known_drift(f: Any, x: Tensor, setpoint: Tensor) -> Drift:
    """f as a function of the state measured from the setpoint."""
    n = len(setpoint)
    if callable(f):
        f = working_copy(f, x)
        shape = probe(f, x + setpoint, "f", "(..., n)").shape[1:]
        if shape != (n,):
            raise DataError(
                f"f returns {shape[0]} values for each state. It must map (..., {n}) to (..., {n})."
            )
        return lambda states: call(f, states + setpoint)
    A = as_finite(f, "f", x.device)
    if A.shape != (n, n) and (n, A.numel()) != (1, 1):
        raise DataError(
            f"f has shape {tuple(A.shape)}, but the data have {n} states. Give it shape ({n}, {n})."
        )
    return lambda states: (states + setpoint) @ A.reshape(n, n).T


def balancing_input(f: Drift, g: InputDynamics, x: Tensor, scale: Tensor, g_error: float) -> Tensor:
    """The steady input, which holds the plant at the setpoint."""
    origin = torch.zeros_like(x[:1])
    drift, push = f(origin)[0] / scale, g(origin)[0] / scale[:, None]
    typical = float((f(x) / scale - drift).norm(dim=1).max())
    if drift.norm() <= 1e-12 * typical:
        return torch.zeros_like(push[0])
    steady = -least_squares(push, drift[:, None])[:, 0]
    if (drift + push @ steady).norm() > 1e-4 * typical + (1e-9 + 5 * g_error) * drift.norm():
        raise DataError(
            "No input holds the plant at the setpoint: f + gu is not zero there. Correct setpoint or f, "
            "which takes states in the log's own coordinates. If f is a linearisation about the setpoint, "
            "subtract the setpoint from the states instead."
        )
    return steady


def steadied(f: Drift, g: InputDynamics, steady_input: Tensor) -> Drift:
    """The drift under the steady input."""
    if not steady_input.any():
        return f
    return lambda x: f(x) + g.apply_to(x, steady_input.expand(*x.shape[:-1], -1))
