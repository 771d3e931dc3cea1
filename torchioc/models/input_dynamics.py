"""g(x), given or estimated. States are measured from the setpoint."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor, nn

from torchioc.bases import Basis
from torchioc.bases.custom import Custom, call


class Value(Protocol):
    def __call__(self, x: Tensor) -> Tensor: ...

    def gradient(self, x: Tensor) -> Tensor: ...


def greedy_input(R: Tensor, g: Tensor, value_gradient: Tensor) -> Tensor:
    """−½R⁻¹gᵀ∇V, for g (n, m) or (..., n, m)."""
    along_g = value_gradient @ g if g.ndim == 2 else (value_gradient[..., None] * g).sum(-2)
    return along_g @ (-0.5 * torch.linalg.inv_ex(R).inverse)


def input_cost(R: Tensor, u: Tensor) -> Tensor:
    return (u @ R * u).sum(-1)


class InputDynamics(nn.Module):
    """g(x), (..., n) -> (..., n, m)."""

    def greedy(self, R: Tensor, V: Value, x: Tensor) -> Tensor:
        """The input that minimises the Hamiltonian."""
        return greedy_input(R, self.compact(x), V.gradient(x))

    def leverage(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """The states y and the matrices G, (n, m) or (..., n, m), with 2Ru + Gᵀ∇V(y) = 0 at an optimal u."""
        return x, self.compact(x)

    def compact(self, x: Tensor) -> Tensor:
        """g(x), or the one (n, m) matrix where it is constant, which saves a factor of n in memory."""
        return self(x)

    def apply_to(self, x: Tensor, u: Tensor) -> Tensor:
        """g(x)u."""
        g = self.compact(x)
        return u @ g.T if g.ndim == 2 else (g * u[..., None, :]).sum(-1)


class ConstantInput(InputDynamics):
    B: Tensor

    def __init__(self, B: Tensor) -> None:
        super().__init__()
        self.register_buffer("B", B.detach().clone())

    def forward(self, x: Tensor) -> Tensor:
        return self.B.expand(*x.shape[:-1], *self.B.shape)

    def compact(self, x: Tensor) -> Tensor:
        return self.B


class KnownInput(InputDynamics):
    """A user's callable, which takes states in the user's coordinates."""

    setpoint: Tensor

    def __init__(self, function: Callable[[Tensor], Tensor], setpoint: Tensor) -> None:
        super().__init__()
        self.function = function
        self.register_buffer("setpoint", setpoint)

    def forward(self, x: Tensor) -> Tensor:
        return call(self.function, x + self.setpoint)


class ExpandedInput(InputDynamics):
    """gᵀ = W_g σ_g(x), with σ_g (L_g, n). Scalar features φ (L,) stand for σ_g = φ ⊗ I, so L_g = L·n."""

    weights: Tensor
    setpoint: Tensor

    def __init__(self, basis: Basis, weights: Tensor, setpoint: Tensor) -> None:
        super().__init__()
        self.basis = basis
        self.register_buffer("weights", weights.detach())
        self.register_buffer("setpoint", setpoint)

    def features(self, x: Tensor) -> Tensor:
        """φ (..., L) or σ_g (..., L_g, n), whichever the basis gives."""
        return self.basis(x + self.setpoint if isinstance(self.basis, Custom) else x)

    def sigma(self, x: Tensor) -> Tensor:
        features = self.features(x)
        if features.ndim > x.ndim:
            return features
        axes = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        return (features[..., None, None] * axes).flatten(-3, -2)

    def forward(self, x: Tensor) -> Tensor:
        features = self.features(x)
        if features.ndim > x.ndim:
            return features.mT @ self.weights.T
        flat = self.weights.T.reshape(features.shape[-1], -1)
        return (features @ flat).unflatten(-1, (x.shape[-1], -1))

    def reweighted(self, weights: Tensor) -> "ExpandedInput":
        return ExpandedInput(self.basis, weights, self.setpoint)


def simplest_form(g: InputDynamics, x: Tensor) -> InputDynamics:
    """`g` as a matrix if it takes one value at all of the states `x`."""
    values = g(x)
    constant = (values - values[0]).abs() <= 1e-13 * values.abs().amax(0)
    return ConstantInput(values[0]) if constant.all() else g
