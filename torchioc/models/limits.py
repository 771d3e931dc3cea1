"""What an expert keeps to: boxes on the inputs and the states, and any path constraint."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchioc.data.arrays import as_tensor
from torchioc.errors import DataError


@dataclass(frozen=True, eq=False)
class Limits:
    """low ≤ u ≤ high, low ≤ x ≤ high and path(x, u, c) ≤ 0, in your own coordinates.

    In a plan of N steps, the limits on the state hold for x_1 … x_N, and the others for k = 0 … N − 1.

    Args:
        inputs, states: `(low, high)`. Each side is a number or one value for each signal, and may be
            infinite. In `fit`, "auto" reads the box off the log, where the log rests on it.
        path: Maps x (N, n), u (N, m) and the context c (N, k), or None, to (N, rows), in torch operations.

    >>> Limits(inputs=(-1, 1), states=([-float("inf"), -0.75], [float("inf"), 0.75])).inputs[1].item()
    1.0
    """

    inputs: Any = None
    states: Any = None
    path: Callable[..., Tensor] | None = None

    def __post_init__(self) -> None:
        for name in ("inputs", "states"):
            object.__setattr__(self, name, _box(getattr(self, name), name))
        if not (self.path is None or callable(self.path)):
            raise DataError(
                "limits.path must be a function (x, u, c) -> (..., rows), to be kept at or below 0."
            )

    def __bool__(self) -> bool:
        """Whether there is any limit."""
        boxes = [box for box in (self.inputs, self.states) if box is not None]
        finite = (isinstance(box, str) or any(side.isfinite().any() for side in box) for box in boxes)
        return self.path is not None or any(finite)

    def sized(self, n: int, m: int, device: torch.device) -> "Limits":
        """With each side as (m,) or (n,) on `device`. A box that is "auto" or None stays so."""
        boxes: dict[str, Any] = {}
        for name, size in (("inputs", m), ("states", n)):
            if isinstance(box := getattr(self, name), tuple):
                if box[0].shape not in ((), (1,), (size,)):
                    raise DataError(
                        f"limits.{name} has {len(box[0])} values on each side, but there are {size} {name}. "
                        "Give one number, or one for each."
                    )
                boxes[name] = tuple(side.to(device).expand(size).clone() for side in box)
        return replace(self, **boxes)

    def path_values(self, x: Tensor, u: Tensor, c: Tensor | None) -> Tensor:
        """`path` at x (N, n), as (N, rows). Without one there are no rows."""
        try:
            values = x[:, :0] if self.path is None else self.path(x, u, c)
        except (RuntimeError, TypeError, ValueError, IndexError, AttributeError) as error:
            raise DataError(
                f"limits.path failed on x {tuple(x.shape)} and u {tuple(u.shape)}: {error}. "
                "It takes (x, u, c), where c is None without a context."
            ) from error
        if not isinstance(values, Tensor) or values.shape[:1] != x.shape[:1] or values.ndim > 2:
            raise DataError(
                f"limits.path must return a tensor of shape ({len(x)}, rows) for {len(x)} samples."
            )
        return (values[:, None] if values.ndim == 1 else values).to(x)


def _box(box: Any, name: str) -> tuple[Tensor, Tensor] | str | None:
    if box is None or (isinstance(box, str) and box == "auto"):
        return box
    if not isinstance(box, str) and hasattr(box, "__len__") and len(box) == 2:
        pairs = zip(box, (-math.inf, math.inf), strict=True)
        low, high = (as_tensor(none if side is None else side, f"limits.{name}") for side, none in pairs)
        if max(low.ndim, high.ndim) < 2 and len({1, low.numel(), high.numel()}) < 3:
            low, high = torch.broadcast_tensors(low, high.to(low))
            if (low < high).all():
                return low.clone(), high.clone()
    raise DataError(
        f'limits.{name} is {box!r}. Give (low, high) with low < high, as numbers or vectors, or "auto".'
    )
