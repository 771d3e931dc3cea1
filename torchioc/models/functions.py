"""V, Q, R and the policy that they imply. States are measured from the setpoint."""

from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from torchioc.bases import Basis
from torchioc.models.dynamics import InputDynamics, input_cost
from torchioc.models.tensor_module import TensorModule


class Expansion(TensorModule):
    """Wᵀσ(x), (..., n) -> (...,): a value function or a state cost.

    `basis` is a built σ. `weights` (L,) are trained if they are an `nn.Parameter`, and else fixed.
    """

    def __init__(self, basis: Basis, weights: Tensor) -> None:
        super().__init__()
        self.basis, self.weights = basis, weights

    def forward(self, x: Tensor) -> Tensor:
        return self.basis.combine(x, self.weights)

    def gradient(self, x: Tensor) -> Tensor:
        """∇(Wᵀσ), (..., n)."""
        return self.basis.gradient(x, self.weights)

    def along(self, x: Tensor, direction: Tensor) -> Tensor:
        """∇(Wᵀσ)·direction, (...,)."""
        return (self.gradient(x) * direction).sum(-1)


class CholeskyWeight(TensorModule):
    """R = LLᵀ scaled to trace m, so positive definite by construction. Calling it gives R, (m, m).

    It starts at `start`. With one input there is nothing to learn, and it has no parameter.
    """

    def __init__(self, start: Tensor, diagonal: bool = False) -> None:
        super().__init__()
        self.mask = torch.ones_like(start).tril(-1) * (not diagonal)
        self.entries = nn.Parameter(torch.zeros_like(start)) if len(start) > 1 else None
        self.assign(start)

    @torch.no_grad()
    def assign(self, R: Tensor) -> None:
        """Become the multiple of `R` that has trace m."""
        if self.entries is not None:
            # Each row of L is stored relative to its diagonal entry, whose logarithm is on the diagonal.
            factor = torch.linalg.cholesky(R)
            self.entries.copy_(
                (factor / factor.diagonal()[:, None]).tril(-1) + factor.diagonal().log().diag()
            )

    def forward(self) -> Tensor:
        if self.entries is None:
            return torch.ones_like(self.mask)
        unit = self.entries * self.mask + torch.ones_like(self.mask[0]).diag()
        factor = self.entries.diagonal().exp()[:, None] * unit
        R = factor @ factor.T
        return R * (len(R) / R.trace())


@dataclass(eq=False, repr=False)
class Policy(TensorModule):
    """The input that is greedy for V, at a fixed R."""

    R: Tensor
    V: Expansion
    g: InputDynamics

    def forward(self, x: Tensor) -> Tensor:
        return self.g.greedy(self.R, self.V, x)


@dataclass(eq=False, repr=False)
class LinearPolicy(TensorModule):
    """u = −Kx."""

    K: Tensor

    def forward(self, x: Tensor) -> Tensor:
        return -x @ self.K.T


@dataclass(eq=False, repr=False)
class Cost(TensorModule):
    """The running cost Q(x) + uᵀRu in the user's coordinates. Its negative is a reward.

    Takes x (..., n) and u (..., m), measures them from the setpoint and the steady input, and returns (...,).
    Named `terms` stand in place of Q and R, and take the `context`. With a rate penalty `S`, and the
    `previous` input, the cost includes (u − previous)ᵀS(u − previous).
    """

    Q: Expansion
    R: Tensor
    setpoint: Tensor
    steady_input: Tensor
    S: Tensor | None = field(default_factory=lambda: None)  # a class attribute would hide the buffer
    terms: nn.Module | None = field(default_factory=lambda: None)

    def forward(
        self, x: Tensor, u: Tensor, context: Tensor | None = None, previous: Tensor | None = None
    ) -> Tensor:
        x, u = x.to(self.R.dtype), u.to(self.R.dtype)
        paid = (
            self.Q(x - self.setpoint) + input_cost(self.R, u - self.steady_input)
            if self.terms is None
            else self.terms(x, u, context)
        )
        return paid if self.S is None or previous is None else paid + input_cost(self.S, u - previous)
