"""A user's own callable or module as a basis."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchioc.bases.contract import Basis, Context
from torchioc.errors import DataError


class Custom(Basis):
    """Wraps `function`. Features of V and Q are shifted to vanish at the origin."""

    def __init__(self, function: Callable[[Tensor], Tensor], anchored: bool = True) -> None:
        super().__init__()
        self.function, self.anchored = function, anchored

    def build(self, context: Context) -> "Custom":
        function = self.function
        if isinstance(function, Basis):
            function = function.build(context)
        built = Custom(working_copy(function, context.state_scale), anchored=context.role != "input")
        built.squared = getattr(function, "squared", False)
        return built

    def forward(self, x: Tensor) -> Tensor:
        values = call(self.function, x)
        return values - call(self.function, x.new_zeros(1, x.shape[-1]))[0] if self.anchored else values

    def labels(self, state_names: Any) -> list[str] | None:
        return self.function.labels(state_names) if isinstance(self.function, Basis) else None


def working_copy(function: Callable[[Tensor], Tensor], like: Tensor) -> Callable[[Tensor], Tensor]:
    """A module is copied to the working precision and device, so that the user's own is never changed."""
    return copy.deepcopy(function).to(like) if isinstance(function, nn.Module) else function


def call(function: Callable[[Tensor], Any], x: Tensor) -> Tensor:
    """`function` on a flat batch, which is the one layout that every user's callable handles."""
    values = torch.as_tensor(function(x.reshape(-1, x.shape[-1])), dtype=x.dtype, device=x.device)
    return values.reshape(*x.shape[:-1], *values.shape[1:])


def probe(function: Callable[[Tensor], Any], x: Tensor, name: str, shape: str) -> Tensor:
    """`function(x)` for states (N, n), with any failure explained."""
    try:
        values = torch.as_tensor(function(x), dtype=x.dtype, device=x.device)
    except (RuntimeError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise DataError(
            f"{name} failed on a float64 tensor of states of shape {tuple(x.shape)}: {error}. "
            f"It must use torch operations and map (..., n) to {shape}."
        ) from error
    if values.shape[:1] != x.shape[:1] or values.ndim != shape.count(",") + 1:
        raise DataError(
            f"{name} returned shape {tuple(values.shape)} for states of shape {tuple(x.shape)}. "
            f"It must map (..., n) to {shape}."
        )
    if not values.isfinite().all():
        raise DataError(f"{name} is NaN or infinite within the range of the data. Make it finite there.")
    return values.detach()
