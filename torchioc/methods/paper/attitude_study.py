"""The paper's quadrotor with the paper's expert."""

import torch
from torch import Tensor

from torchioc.bases import Polynomial
from torchioc.forward import linearize, lqr
from torchioc.systems import QuadrotorAttitude
from torchioc.systems.paper_examples import ATTITUDE_STATES

#: The paper's σ_V: the six squares, and each angle times its rate.
NINE_TERMS = Polynomial(
    terms=[f"{name}^2" for name in ATTITUDE_STATES]
    + [f"{angle}*{angle}_rate" for angle in ATTITUDE_STATES[:3]]
)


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
