"""Checks on users' arguments."""

from math import inf
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from torchioc.data.arrays import as_finite, as_seconds, as_tensor
from torchioc.errors import DataError
from torchioc.numerics.linalg import symmetric


def as_count(value: Any, name: str) -> int:
    if not isinstance(value, Integral) or value < 1:
        raise DataError(f"{name} is {value!r}. Give a whole number of at least 1.")
    return int(value)


def as_seed(seed: Any) -> int:
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**40:
        raise DataError(f"seed is {seed!r}. Give a whole number from 0 to 2**40.")
    return int(seed)


def as_positive(value: Any, name: str, zero_allowed: bool = False) -> float:
    is_number = isinstance(value, Real) or (isinstance(value, Tensor) and value.numel() == 1)
    if not is_number or not 0 <= float(value) < inf or (value == 0 and not zero_allowed):
        wanted = "zero or a positive number" if zero_allowed else "a positive number"
        raise DataError(f"{name} is {value!r}. Give {wanted}.")
    return float(value)


def as_vector(values: Any, name: str, size: int, device: torch.device | None = None) -> Tensor:
    """`size` values; a single number stands for all of them."""
    vector = as_finite(values, name, device)
    if vector.shape not in ((), (size,)):
        raise DataError(f"{name} has shape {tuple(vector.shape)}. Give a vector of length {size}.")
    return vector.expand(size).clone()


def as_weight(values: Any, name: str, size: int, definite: bool = False) -> Tensor:
    """The symmetric part of a (size, size) matrix, which is all that a quadratic form sees."""
    matrix = as_finite(values, name)
    if matrix.shape != (size, size) and (size, matrix.numel()) != (1, 1):
        raise DataError(f"{name} has shape {tuple(matrix.shape)}. Give a ({size}, {size}) matrix.")
    matrix = symmetric(matrix.reshape(size, size))
    if definite and torch.linalg.cholesky_ex(matrix).info:
        raise DataError(f"{name} is not positive definite. Give every input a positive weight.")
    return matrix


def as_linear_model(A: Any, B: Any) -> tuple[Tensor, Tensor]:
    A = as_finite(A, "A")
    B = as_finite(B, "B", A.device)
    B = B[:, None] if B.ndim == 1 else B
    if B.ndim != 2 or A.shape != (len(B), len(B)) or B.numel() == 0:
        raise DataError(f"A has shape {tuple(A.shape)} and B {tuple(B.shape)}. Give A (n, n) and B (n, m).")
    return A, B


def as_starts(starts: Any, n_states: int | None = None) -> Tensor:
    states = as_finite(starts, "starts")
    if states.ndim not in (1, 2) or states.numel() == 0 or n_states not in (None, states.shape[-1]):
        n = n_states or "n"
        raise DataError(f"starts has shape {tuple(states.shape)}. Give one state ({n},) or (runs, {n}).")
    return states.reshape(-1, states.shape[-1])


def as_limits(limits: Any, n_inputs: int, device: torch.device) -> tuple[Tensor, Tensor]:
    sides = [as_tensor(side, "input_limits", device) for side in limits] if hasattr(limits, "__len__") else []
    shaped = len(sides) == 2 and all(side.shape in ((), (n_inputs,)) for side in sides)
    if not shaped or not (sides[0] < sides[1]).all():
        raise DataError(
            "input_limits must be (low, high) with low < high: scalars or one value for each input. The "
            f"policy gives {n_inputs}."
        )
    return sides[0], sides[1]


def as_elapsed(t: Any, device: torch.device) -> Tensor:
    """Sample times, counted from the first."""
    times = as_finite(as_seconds(t, "t"), "t", device)
    if times.ndim != 1 or len(times) < 2 or (times.diff() <= 0).any():
        raise DataError("t must be a vector of at least two increasing times, such as linspace(0, 5, 501).")
    return times - times[0]


def check_output(output: Any, name: str, x: Tensor, shape: tuple[int, ...]) -> None:
    """A wrong shape would otherwise broadcast into a wrong answer."""
    if not isinstance(output, Tensor) or output.shape != shape:
        found = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else type(output).__name__
        raise DataError(
            f"{name} returned {found} for states of shape {tuple(x.shape)}. It must return a tensor of "
            f"shape {shape}."
        )


def check_dynamics(system: Any, x: Tensor) -> None:
    check_output(system.f(x), "f", x, tuple(x.shape))
    inputs = system.g(x)
    # A constant g may leave out the batch axes.
    if getattr(inputs, "shape", None) != (system.n_states, system.n_inputs):
        check_output(inputs, "g", x, (*x.shape, system.n_inputs))
