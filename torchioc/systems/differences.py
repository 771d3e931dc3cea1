"""Steps that autograd cannot differentiate twice, with derivatives by finite differences."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchioc.errors import DataError
from torchioc.numerics.linalg import uses_torch_func
from torchioc.numerics.tolerances import SOLVER_TOLERANCE

Transition = Callable[[Tensor, Tensor], Tensor]

# Relative steps that balance round-off and truncation: ten digits of a slope, and four of a curvature.
_FIRST, _SECOND = (torch.finfo(torch.float64).eps ** (1 / power) for power in (3, 4))
_MOST_ROWS = 1 << 16  # evaluated at once
_PROBES = 9  # points, whose majority outvotes a kink


class Differenced:
    """`step`, from x (N, n) and u (N, m) to (N, n), with two derivatives that need only its values."""

    def __init__(self, step: Transition) -> None:
        self.step = step

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        return _Derivative.apply(torch.cat([x, u], -1).double(), _Table(self.step, x.shape[-1]), 0).to(x)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # a simulator may not be copied

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        """The step linearised at these very points, so that its slopes have gradients to its parameters."""
        z, table = torch.cat([x, u], -1), _Table(self.step, x.shape[-1])
        return table.values(z.detach()) + (table.slopes(z.detach()) * (z - z.detach())[:, None]).sum(-1)


class _Table:
    """The values (N, n), slopes (N, n, p) and curvatures (N, n, p, p) at one batch of points, cached."""

    def __init__(self, step: Transition, n: int) -> None:
        self.step, self.n = step, n
        self.found: dict[int, Tensor] = {}

    def values(self, z: Tensor) -> Tensor:
        parts = [self.step(*part.tensor_split([self.n], 1)) for part in z.flatten(0, -2).split(_MOST_ROWS)]
        return torch.cat(parts).view(*z.shape[:-1], self.n)

    def slopes(self, z: Tensor) -> Tensor:
        h = _FIRST * z.abs().clamp(min=1)
        above, below = (self.values(z[:, None] + sign * h.diag_embed()) for sign in (1, -1))
        return ((above - below) / (2 * h[..., None])).mT

    def curvatures(self, z: Tensor) -> Tensor:
        h, (i, j) = (
            _SECOND * z.abs().clamp(min=1),
            torch.triu_indices(z.shape[1], z.shape[1], device=z.device),
        )
        moves = h.diag_embed()
        once, twice = self.values(z[:, None] + moves), self.values(z[:, None] + moves[:, i] + moves[:, j])
        upper = (twice - once[:, i] - once[:, j] + self.values(z)[:, None]) / (h[:, i] * h[:, j])[..., None]
        result = z.new_empty(len(z), self.n, z.shape[1], z.shape[1])
        result[:, :, i, j] = result[:, :, j, i] = upper.mT
        return result

    def derivative(self, z: Tensor, order: int) -> Tensor:
        if order > 2:
            raise DataError("A step by finite differences has two derivatives. This needs a third.")
        if order not in self.found:
            # The optimiser repeats its points, and a simulator is slow.
            rows = z.detach().reshape(-1, z.shape[-1])
            keys = np.ascontiguousarray(rows.cpu().numpy()).view(f"V{8 * z.shape[-1]}")[:, 0]
            first, places = (torch.from_numpy(k).to(z.device) for k in np.unique(keys, True, True)[1:])
            distinct = (self.values, self.slopes, self.curvatures)[order](rows[first])
            self.found[order] = distinct[places].view(*z.shape[:-1], *distinct.shape[1:])
        return self.found[order].clone()


class _Derivative(torch.autograd.Function):
    """The table's entry of this order, whose own derivative is the next."""

    @staticmethod
    def forward(z: Tensor, table: _Table, order: int) -> Tensor:
        return table.derivative(z, order)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        z, ctx.table, ctx.order = inputs
        ctx.save_for_backward(z)

    @staticmethod
    def backward(ctx: Any, change: Tensor) -> tuple[Tensor, None, None]:
        (z,) = ctx.saved_tensors
        with suppress(RuntimeError):  # under vmap the values cannot be read
            if ctx.order and not change.any():  # Gauss-Newton needs no curvature
                return torch.zeros_like(z), None, None
        following = _Derivative.apply(z, ctx.table, ctx.order + 1).flatten(z.ndim - 1, -2)
        return (change.flatten(z.ndim - 1)[..., None, :] @ following)[..., 0, :], None, None

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], z: Tensor, table: _Table, order: int) -> tuple[Tensor, int]:
        return _Derivative.apply(z.movedim(axes[0], 0), table, order), 0


def twice_differentiable(step: Transition, x: Tensor, m: int) -> Transition:
    """`step`, or `Differenced(step)` if autograd has no right second derivative near the states `x`."""
    n, x = x.shape[1], x.detach()[torch.arange(_PROBES, device=x.device) % len(x)]
    pattern = torch.arange(1, 1 + _PROBES * (n + m), dtype=x.dtype, device=x.device).sin().view(_PROBES, -1)
    try:
        wrong = _wrong_curvature(step, torch.nn.functional.pad(x, (0, m)) + pattern / 100, pattern, n)
    except RuntimeError:
        wrong = True
    return Differenced(step) if wrong else step


@uses_torch_func
def _wrong_curvature(step: Transition, z: Tensor, direction: Tensor, n: int) -> bool:
    slope = torch.func.grad(lambda z: (step(z[:, :n], z[:, n:]) * direction[:, :n]).sum())
    here, pull_back = torch.func.vjp(slope, z)[:2]
    near, far = ((slope(z + h * direction) - slope(z - h * direction)) / (2 * h) for h in (_FIRST, _SECOND))
    error = (near - far).norm(dim=1) + SOLVER_TOLERANCE * here.norm(dim=1)
    return bool(((pull_back(direction)[0] - near).norm(dim=1) > 10 * error).sum() > _PROBES / 2)


def each_sample(step: Callable[[np.ndarray, np.ndarray], Any], x: Tensor, u: Tensor) -> Tensor:
    """A NumPy `step` of one sample on every row. It never sees a value that is not finite."""
    states, inputs = (part.detach().cpu().numpy() for part in (x, u))
    result = np.full_like(states, np.nan)
    for row in np.flatnonzero(np.isfinite(states).all(1) & np.isfinite(inputs).all(1)):
        following = np.asarray(step(states[row].copy(), inputs[row].copy()))
        if following.size != states.shape[1] or following.dtype not in (np.float64, np.int64):
            raise DataError(
                f"step returned {following.dtype} of shape {following.shape}. It must return the next state "
                f"as {states.shape[1]} numbers in float64, since its derivatives are found by differences."
            )
        result[row] = following.ravel()
    return torch.from_numpy(result).to(x)
