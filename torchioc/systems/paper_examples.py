"""The nonlinear examples of Jabbari Asl and Uchibe."""

import numpy as np
import torch
from torch import Tensor

from torchioc.systems.base import System

ATTITUDE_STATES = ("roll", "pitch", "yaw", "roll_rate", "pitch_rate", "yaw_rate")
ATTITUDE_WEIGHTS = np.kron([[3.0, 0.2], [0.2, 1.0]], np.eye(3))


class NonlinearExample(System):
    """x1' = x2 − x1 and x2' = −x1/2 − x2(1 − c²)/2 + cu, where c = cos 2x1 + 2.

    The paper's first example, which starts at (2, 2). With Q = x1² + x2² and R = 1, the value function is
    V = x1²/2 + x2² and the optimal input is u = −c·x2.
    """

    def __init__(self) -> None:
        super().__init__(2, 1, start_range=2.0)

    @staticmethod
    def f(x: Tensor) -> Tensor:
        x1, x2 = x.unbind(-1)
        return torch.stack([x2 - x1, (x2 * (_input_gain(x1).square() - 1) - x1) / 2], -1)

    @staticmethod
    def g(x: Tensor) -> Tensor:
        gain = _input_gain(x[..., 0])
        return torch.stack([torch.zeros_like(gain), gain], -1).unsqueeze(-1)

    @staticmethod
    def Q(x: Tensor) -> Tensor:
        return x.square().sum(-1)

    @staticmethod
    def V(x: Tensor) -> Tensor:
        return x[..., 0].square() / 2 + x[..., 1].square()

    @staticmethod
    def policy(x: Tensor) -> Tensor:
        return -_input_gain(x[..., :1]) * x[..., 1:]

    @staticmethod
    def input_basis(x: Tensor) -> Tensor:
        """σ_g = [1, 0; 0, 1; 0, cos 2x1], (..., 2) -> (..., 3, 2), so that gᵀ = [0, 2, 1] σ_g."""
        cosine = torch.cos(2 * x[..., 0])
        zero, one = torch.zeros_like(cosine), torch.ones_like(cosine)
        return torch.stack([one, zero, zero, one, zero, cosine], -1).unflatten(-1, (3, 2))


def _input_gain(x1: Tensor) -> Tensor:
    return torch.cos(2 * x1) + 2


class QuadrotorAttitude(System):
    """I_x φ'' = (I_z − I_y)θ'ψ' + u_1, and likewise around the other two axes.

    The paper's second example, which starts at (1.5, 1.7, 1.8, 0, 0, 0). The state is roll, pitch, yaw
    and their rates, and the inputs are torques. Each axis costs 3φ² + 0.4φφ' + φ'² + u². The closed loop
    is stiff, with poles near −1.7, −114 and −206.
    """

    B: Tensor
    Q_matrix: Tensor
    coupling: Tensor

    def __init__(self) -> None:
        torques = ["roll_torque", "pitch_torque", "yaw_torque"]
        super().__init__(6, 3, state_names=ATTITUDE_STATES, input_names=torques)
        inertia = np.array([4.856e-3, 4.856e-3, 8.801e-3])
        coupling = (np.roll(inertia, 1) - np.roll(inertia, -1)) / inertia
        self.register_buffer("coupling", torch.from_numpy(coupling))
        self.register_buffer("B", torch.from_numpy(np.eye(6, 3, -3) / inertia))
        self.register_buffer("Q_matrix", torch.from_numpy(ATTITUDE_WEIGHTS.copy()))

    def f(self, x: Tensor) -> Tensor:
        rates = x[..., 3:]
        return torch.cat([rates, self.coupling.to(x) * rates.roll(1, -1) * rates.roll(-1, -1)], -1)

    def g(self, x: Tensor) -> Tensor:
        return self.B.to(x).expand(*x.shape, 3)

    def Q(self, x: Tensor) -> Tensor:
        return (x @ self.Q_matrix.to(x) * x).sum(-1)
