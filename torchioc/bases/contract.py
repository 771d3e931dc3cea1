"""What every basis offers."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

from torchioc.numerics.linalg import eye, uses_torch_func

Role = Literal["value", "cost", "input"]


@dataclass(frozen=True)
class Context:
    """What a basis is told about the problem before it is used."""

    role: Role
    state_scale: Tensor  # (n,), the largest magnitude of each state
    state_names: Sequence[str]
    seed: int = 0


class Basis(nn.Module):
    """Features σ(x), (..., n) -> (..., L), twice differentiable.

    A subclass needs only `forward`. One whose shape depends on the problem also overrides `build`.
    """

    #: Whether every feature is a square, so that non-negative weights give a non-negative function.
    squared = False

    def build(self, context: Context) -> "Basis":
        """A float64 copy for one problem. Fits train the copy, so a user's basis can be used again."""
        return copy.deepcopy(self).to(context.state_scale)

    @property
    def learnable(self) -> bool:
        return any(parameter.requires_grad for parameter in self.parameters())

    def labels(self, state_names: Sequence[str]) -> list[str] | None:
        """A printable name for each feature, where features have names."""
        return None

    def combine(self, x: Tensor, weights: Tensor) -> Tensor:
        """Wᵀσ(x), (...,)."""
        return self(x) @ weights

    @uses_torch_func
    def gradient(self, x: Tensor, weights: Tensor) -> Tensor:
        """∇(Wᵀσ), (..., n), as one vector-Jacobian product.

        `torch.func` is used throughout because it stays right under `no_grad`.
        """
        values, pull_back = torch.func.vjp(self, x)[:2]
        return pull_back(weights.expand_as(values))[0]

    @uses_torch_func
    def along(self, x: Tensor, direction: Tensor) -> Tensor:
        """∇σ(x)·direction, (..., L)."""
        values, pull_back = torch.func.vjp(self, x)[:2]
        push_forward = torch.func.vjp(pull_back, torch.zeros_like(values))[1]
        return push_forward((direction.expand_as(x),))[0]

    def jacobian(self, x: Tensor) -> Tensor:
        """∂σ/∂x, (..., L, n)."""
        return torch.stack([self.along(x, axis) for axis in eye(x.shape[-1], x)], dim=-1)
