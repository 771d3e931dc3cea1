"""The drift f and the input dynamics g of x' = f(x) + g(x)u, given or estimated.

States are measured from the setpoint, and inputs from the steady input, whose share is part of f.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torchioc.bases import Basis, Context, Polynomial
from torchioc.bases.custom import Custom, call
from torchioc.models.tensor_module import TensorModule
from torchioc.numerics.linalg import eye


class Value(Protocol):
    def __call__(self, x: Tensor) -> Tensor: ...

    def gradient(self, x: Tensor) -> Tensor: ...


def greedy_input(R: Tensor, g: Tensor, value_gradient: Tensor) -> Tensor:
    """−½R⁻¹gᵀ∇V, for g (n, m) or (..., n, m)."""
    along_g = value_gradient @ g if g.ndim == 2 else (value_gradient[..., None] * g).sum(-2)
    return along_g @ (-0.5 * torch.linalg.inv_ex(R).inverse)


def input_cost(R: Tensor, u: Tensor) -> Tensor:
    return (u @ R * u).sum(-1)


class InputDynamics(TensorModule):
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


@dataclass(eq=False, repr=False)
class ConstantInput(InputDynamics):
    B: Tensor

    def forward(self, x: Tensor) -> Tensor:
        return self.B.expand(*x.shape[:-1], *self.B.shape)

    def compact(self, x: Tensor) -> Tensor:
        return self.B


@dataclass(eq=False, repr=False)
class KnownInput(InputDynamics):
    """A user's callable, which takes states in the user's coordinates."""

    function: Callable[[Tensor], Tensor]
    setpoint: Tensor

    def forward(self, x: Tensor) -> Tensor:
        return call(self.function, x + self.setpoint)


@dataclass(eq=False, repr=False)
class ExpandedInput(InputDynamics):
    """gᵀ = W_g σ_g(x), with σ_g (L_g, n). Scalar features φ (L,) stand for σ_g = φ ⊗ I, so L_g = L·n."""

    basis: Basis
    weights: Tensor
    setpoint: Tensor

    def features(self, x: Tensor) -> Tensor:
        """φ (..., L) or σ_g (..., L_g, n), whichever the basis gives."""
        return self.basis(x + self.setpoint if isinstance(self.basis, Custom) else x)

    def sigma(self, x: Tensor) -> Tensor:
        features = self.features(x)
        if features.ndim > x.ndim:
            return features
        return (features[..., None, None] * eye(x.shape[-1], x)).flatten(-3, -2)

    def forward(self, x: Tensor) -> Tensor:
        features = self.features(x)
        if features.ndim > x.ndim:
            return features.mT @ self.weights.T
        flat = self.weights.T.reshape(features.shape[-1], -1)
        return (features @ flat).unflatten(-1, (x.shape[-1], -1))

    def reweighted(self, weights: Tensor) -> "ExpandedInput":
        return replace(self, weights=weights)


@dataclass(eq=False, repr=False)
class MatrixDrift(TensorModule):
    """Ax."""

    A: Tensor

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.A.T


@dataclass(eq=False, repr=False)
class KnownDrift(TensorModule):
    """A user's callable, which takes states in the user's coordinates, and what the steady input adds."""

    function: Callable[[Tensor], Tensor]
    g: InputDynamics
    setpoint: Tensor
    steady_input: Tensor

    def __post_init__(self) -> None:
        self.steadied = bool(self.steady_input.any())

    def forward(self, x: Tensor) -> Tensor:
        drift = call(self.function, x + self.setpoint)
        return drift + self.g.apply_to(x, self.steady_input) if self.steadied else drift


@dataclass(eq=False, repr=False)
class NetworkDrift(TensorModule):
    """Ax + (tanh(x·inner + bias) − tanh(bias))·outer, as fitted to a log."""

    A: Tensor
    inner: Tensor
    bias: Tensor
    outer: Tensor

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.A.T + (torch.tanh(x @ self.inner + self.bias) - torch.tanh(self.bias)) @ self.outer


@dataclass(eq=False, repr=False)
class PolynomialMap(TensorModule):
    """A drift or a step as fitted to a learner: monomials of (z − centre)/radius, with z = x or (x, u).

    It is all tensors, so a saved fit needs no code for it.
    """

    exponents: Tensor  # (L, d)
    centre: Tensor
    radius: Tensor
    weights: Tensor  # (L, n)

    def __post_init__(self) -> None:
        context = Context("input", self.radius, [str(i) for i in range(len(self.radius))])
        self.monomials = Polynomial(terms=self.exponents.tolist()).build(context)

    def forward(self, *signals: Tensor) -> Tensor:
        return self.monomials((torch.cat(signals, -1) - self.centre) / self.radius) @ self.weights
