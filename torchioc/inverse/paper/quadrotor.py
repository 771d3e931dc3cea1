"""The paper's quadrotor with the paper's expert."""

import torch
from torch import Tensor

from torchioc.forward import linearize, lqr
from torchioc.systems import QuadrotorAttitude


class RegulatedQuadrotor(QuadrotorAttitude):
    """Demonstrates u = −Kx with the Riccati gain, as the paper's expert does.

    The exact optimum also counters the gyroscopic torques, which no quadratic V expresses.
    """

    K: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("K", lqr(*linearize(self), self.Q_matrix, self.R)[0])

    def policy(self, x: Tensor) -> Tensor:
        return -torch.nn.functional.linear(x, self.K.to(x))
