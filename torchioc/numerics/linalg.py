"""Dense linear algebra shared by every stage."""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.overrides import TorchFunctionMode

from torchioc.numerics.tolerances import ROUNDOFF, SOLVER_TOLERANCE, TINY

Result = TypeVar("Result")

# 2⁶⁴ time constants outlast any pole that float64 can tell from the edge of stability.
_DOUBLINGS = 64


def r_factor(chunks: Iterable[Tensor]) -> Tensor:
    """The square factor T with TᵀT = the mean of aᵀa over all rows a, in constant memory."""
    factor, count = None, 0
    for rows in chunks:
        if factor is None:
            factor = rows.new_zeros(rows.shape[1], rows.shape[1])
        factor = torch.linalg.qr(torch.cat([factor, rows]), mode="r").R
        count += len(rows)
    if factor is None:
        raise ValueError("There are no rows to reduce.")
    return factor / math.sqrt(max(count, 1))


def least_squares(A: Tensor, B: Tensor, cutoff: float = ROUNDOFF) -> Tensor:
    """argmin ‖AX − B‖ by SVD with scaled columns, ignoring singular values below `cutoff` of the largest."""
    scale = positive(A.norm(dim=0))
    U, s, Vh = torch.linalg.svd(A / scale, full_matrices=False)
    inverse = torch.where(s > cutoff * s[:1], 1 / s, 0)
    return (Vh.T * inverse / scale[:, None]) @ (U.T @ B)


def singular_directions(A: Tensor) -> tuple[Tensor, Tensor]:
    """One singular value for each column of A, smallest first, and the right vectors as columns."""
    missing = A.new_zeros(max(A.shape[1] - len(A), 0), A.shape[1])
    _, s, Vh = torch.linalg.svd(torch.cat([A, missing]), full_matrices=False)
    return s.flip(0), Vh.flip(0).T


def whitener(A: Tensor, cutoff: float) -> Tensor:
    """T such that AT has orthonormal columns, without directions below `cutoff` of the largest."""
    s, V = singular_directions(A)
    kept = s > cutoff * s[-1:]
    return V[:, kept] / s[kept]


def positive(scale: Tensor) -> Tensor:
    """`scale` with zeros replaced by one, to divide by."""
    return torch.where(scale > 0, scale, 1)


def ratio(part: Tensor, whole: Tensor) -> float:
    return float(vector_norm(part.detach())) / max(float(vector_norm(whole.detach())), TINY)


def eye(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def symmetric(M: Tensor) -> Tensor:
    return (M + M.mT) / 2


def upper(size: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Rows and columns of the upper triangle, and the weights that make `pack` keep the Frobenius norm."""
    return _upper(size, like.dtype, like.device)


@lru_cache(maxsize=32)
@torch.inference_mode(False)
def _upper(size: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    i, j = torch.triu_indices(size, size, device=device)
    return i, j, 1 + (math.sqrt(2) - 1) * (i != j).to(dtype)


@lru_cache(maxsize=32)
@torch.inference_mode(False)
def _packing(size: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """Where each packed entry lies in the flat matrix, the converse, and half and all of the weights."""
    i, j, weight = _upper(size, dtype, device)
    places = i.new_zeros(size, size)
    places[i, j] = places[j, i] = torch.arange(len(i), device=device)
    return i * size + j, places.flatten(), weight / 2, weight


def pack(M: Tensor) -> Tensor:
    """The symmetric part of (..., n, n) as a vector (..., n(n + 1)/2) of the same norm."""
    entries, _, half, _ = _packing(M.shape[-1], M.dtype, M.device)
    return (M + M.mT).flatten(-2).index_select(-1, entries) * half


def packed_order(length: int) -> int:
    return (math.isqrt(8 * length + 1) - 1) // 2


def unpack(v: Tensor) -> Tensor:
    size = packed_order(v.shape[-1])
    _, places, _, weight = _packing(size, v.dtype, v.device)
    return (v / weight).index_select(-1, places).view(*v.shape[:-1], size, size)


def clip_eigenvalues(M: Tensor, lowest: float = 0.0) -> Tensor:
    """The nearest symmetric matrix whose eigenvalues are at least `lowest`."""
    values, vectors = torch.linalg.eigh(M)
    return symmetric(M + (vectors * (lowest - values).clamp(min=0)) @ vectors.T)


def smallest_eigenvalue(M: Tensor) -> float:
    return float(torch.linalg.eigvalsh(M)[0])


def lyapunov(F: Tensor, C: Tensor) -> Tensor:
    """P with FᵀP + PF + C = 0, for a stable F and a symmetric C, each (..., n, n).

    The sign iteration takes a whole batch at once, on any device and with gradients; SciPy's solver does not.
    """
    for _ in range(_DOUBLINGS):
        inverse = torch.linalg.inv(F)
        speed = (vector_norm(inverse, 2, (-2, -1), True) / vector_norm(F, 2, (-2, -1), True)).sqrt()
        C = (speed * C).lerp(inverse.mT @ C @ inverse / speed, 0.5)
        previous, F = F, (speed * F).lerp(inverse / speed, 0.5)
        # Convergence is quadratic, so the next change would be lost in rounding.
        if ratio(F - previous, F) < SOLVER_TOLERANCE:
            break
    return symmetric(C / 2)


def stein(F: Tensor, C: Tensor) -> Tensor:
    """P = FᵀPF + C, for an F with poles inside the unit circle and a symmetric C, each (..., n, n).

    Each pass doubles the number of terms in Σ (Fᵀ)ᵏCFᵏ. For an unstable F the sum is not finite.
    """
    for _ in range(_DOUBLINGS):
        C, F = C + F.mT @ C @ F, F @ F
        if not (F.abs() > torch.finfo(F.dtype).eps).any():
            break
    return symmetric(C)


def conjugate_gradients(
    product: Callable[[Tensor], Tensor], right: Tensor, tolerance: float, most: int = 400
) -> tuple[Tensor, bool]:
    """z with product(z) = right for each row (..., d), and whether every relative residual met `tolerance`.

    `product` is symmetric and positive definite. SciPy's version takes neither a batch nor a device.
    """
    z, residual, direction = torch.zeros_like(right), right, right
    size = residual.square().sum(-1, keepdim=True)
    goal = tolerance**2 * size
    for _ in range(most):
        if (size <= goal).all():
            return z, True
        image = product(direction)
        length = size / (direction * image).sum(-1, keepdim=True).clamp_min(TINY)
        z, residual = z.addcmul(length, direction), residual.addcmul(length, image, value=-1)
        previous, size = size, residual.square().sum(-1, keepdim=True)
        direction = residual.addcmul(size / previous.clamp_min(TINY), direction)
    return z, False


def with_gradient(given: object, checked: Tensor) -> Tensor:
    """`checked`, a detached copy of a user's argument, with gradients that flow back to the argument."""
    if isinstance(given, list | tuple) and all(isinstance(row, Tensor) for row in given):
        given = torch.stack(list(given))
    if isinstance(given, Tensor) and given.requires_grad:
        given = given.to(checked)
        return given if given.shape == checked.shape else given.reshape(checked.shape)
    return checked


def uses_torch_func(method: Callable[..., Result]) -> Callable[..., Result]:
    """Older `torch.func` gives zeros in inference mode, and fails on a user's `x.new_tensor`."""
    if torch.__version__ >= "2.13":
        return method

    @wraps(method)
    def call(*arguments: Any) -> Result:
        if torch.compiler.is_compiling():
            return method(*arguments)
        with _PlainTensors():
            if not torch.is_inference_mode_enabled():
                return method(*arguments)
            with torch.inference_mode(False), torch.no_grad():
                return method(*(part.clone() if isinstance(part, Tensor) else part for part in arguments))

    return call


class _PlainTensors(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.new_tensor:
            return torch.tensor(
                *args[1:], **{"dtype": args[0].dtype, "device": args[0].device} | (kwargs or {})
            )
        return func(*args, **kwargs or {})


def spread_evenly(rows: Tensor, most: int) -> Tensor:
    """At most `most` of `rows`, in order. Golden-ratio steps avoid locking onto the length of the runs."""
    if len(rows) <= most:
        return rows
    steps = torch.arange(most, dtype=torch.float64, device=rows.device)
    return rows[
        ((steps + steps * (math.sqrt(5) - 1) / 2 % 1) * (len(rows) / most)).long().clamp(max=len(rows) - 1)
    ]


class Randomness:
    """Seeded draws that are the same on every device and leave torch's global generator alone."""

    def __init__(self, seed: int, device: torch.device | str = "cpu") -> None:
        self.generator = torch.Generator("cpu").manual_seed(seed)
        self.device = device

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float64, device="cpu").to(self.device)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device="cpu").to(self.device)

    def order(self, count: int) -> Tensor:
        return torch.randperm(count, generator=self.generator, device="cpu").to(self.device)
