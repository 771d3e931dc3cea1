"""f(x), given or estimated, under the steady input. States are measured from the setpoint."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchioc.bases.custom import call
from torchioc.models.input_dynamics import InputDynamics


class MatrixDrift(nn.Module):
    """Ax."""

    A: Tensor

    def __init__(self, A: Tensor) -> None:
        super().__init__()
        self.register_buffer("A", A.detach().clone())

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.A.T


class KnownDrift(nn.Module):
    """A user's callable, which takes states in the user's coordinates, and what the steady input adds."""

    setpoint: Tensor
    steady_input: Tensor

    def __init__(
        self, function: Callable[[Tensor], Tensor], g: InputDynamics, setpoint: Tensor, steady_input: Tensor
    ) -> None:
        super().__init__()
        self.function, self.g, self.steadied = function, g, bool(steady_input.any())
        self.register_buffer("setpoint", setpoint)
        self.register_buffer("steady_input", steady_input)

    def forward(self, x: Tensor) -> Tensor:
        drift = call(self.function, x + self.setpoint)
        if not self.steadied:
            return drift
        return drift + self.g.apply_to(x, self.steady_input.expand(*x.shape[:-1], -1))


class NetworkDrift(nn.Module):
    """Ax + (tanh(x·inner + bias) − tanh(bias))·outer, as fitted to a log."""

    A: Tensor
    inner: Tensor
    bias: Tensor
    outer: Tensor

    def __init__(self, A: Tensor, inner: Tensor, bias: Tensor, outer: Tensor) -> None:
        super().__init__()
        for name, values in {"A": A, "inner": inner, "bias": bias, "outer": outer}.items():
            self.register_buffer(name, values.detach())

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.A.T + (torch.tanh(x @ self.inner + self.bias) - torch.tanh(self.bias)) @ self.outer
