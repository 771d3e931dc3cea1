"""V, Q, R and the policy that they imply. States are measured from the setpoint."""

import torch
from torch import Tensor, nn

from torchioc.bases import Basis
from torchioc.nn.input_dynamics import InputDynamics


class Expansion(nn.Module):
    """Wᵀσ(x): a value function or a state cost."""

    weights: Tensor

    def __init__(self, basis: Basis, weights: Tensor) -> None:
        super().__init__()
        self.basis = basis
        self.register_buffer("weights", weights.detach())

    def forward(self, x: Tensor) -> Tensor:
        return self.basis.combine(x, self.weights)

    def gradient(self, x: Tensor) -> Tensor:
        return self.basis.gradient(x, self.weights)


class CholeskyWeight(nn.Module):
    """R = LLᵀ scaled to trace m, so positive definite by construction. With one input nothing is learned."""

    mask: Tensor

    def __init__(self, start: Tensor, diagonal: bool = False) -> None:
        super().__init__()
        factor = torch.linalg.cholesky(start)
        self.register_buffer("mask", torch.ones_like(start).tril(-1) * (not diagonal))
        # Each row of L is stored relative to its diagonal entry, whose logarithm is on the diagonal.
        entries = (factor / factor.diagonal()[:, None]).tril(-1) + factor.diagonal().log().diag()
        self.entries = nn.Parameter(entries) if len(start) > 1 else None

    def forward(self) -> Tensor:
        if self.entries is None:
            return torch.ones_like(self.mask)
        unit = self.entries * self.mask + torch.ones_like(self.mask[0]).diag()
        factor = self.entries.diagonal().exp()[:, None] * unit
        R = factor @ factor.T
        return R * (len(R) / R.trace())


def greedy_input(R: Tensor, g: Tensor, value_gradient: Tensor) -> Tensor:
    """u* = −½R⁻¹gᵀ∇V, for g (n, m) or (..., n, m)."""
    pushed = value_gradient @ g if g.ndim == 2 else (value_gradient[..., None] * g).sum(-2)
    return pushed @ (-0.5 * torch.linalg.inv_ex(R).inverse)


def input_cost(R: Tensor, u: Tensor) -> Tensor:
    return (u @ R * u).sum(-1)


class Policy(nn.Module):
    """u*(x) = −½R⁻¹g(x)ᵀ∇V(x)."""

    R: Tensor

    def __init__(self, R: Tensor, V: Expansion, g: InputDynamics) -> None:
        super().__init__()
        self.V, self.g = V, g
        self.register_buffer("R", R.detach())

    def forward(self, x: Tensor) -> Tensor:
        return greedy_input(self.R, self.g.compact(x), self.V.gradient(x))


class LinearPolicy(nn.Module):
    """u = −Kx."""

    K: Tensor

    def __init__(self, K: Tensor) -> None:
        super().__init__()
        self.register_buffer("K", K.detach().contiguous())

    def forward(self, x: Tensor) -> Tensor:
        return -x @ self.K.T
