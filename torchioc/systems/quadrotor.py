"""A rigid-body quadrotor about hover."""

import torch
from torch import Tensor

from torchioc.systems.base import System
from torchioc.systems.penalties import cosine_penalty, log_cosh_penalty
from torchioc.systems.pendulums import GRAVITY

_INERTIA_RATIO = 1.8  # I_z / I_x, with I_x = I_y
_R = [
    [1.0, 0.2, -0.1, 0.1],
    [0.2, 0.8, 0.2, -0.1],
    [-0.1, 0.2, 0.7, 0.2],
    [0.1, -0.1, 0.2, 1.5],
]


class Quadrotor(System):
    """v' = (9.81 + u_1)·b(φ, θ, ψ) − 9.81·e_z and ω' = I⁻¹(Iω × ω) + (u_2, u_3, u_4), with b the thrust axis.

    The 12 states are the position, the z-y-x Euler angles, the world velocity and the body rates (p, q, r).
    The inputs are accelerations: the thrust beyond hover over the mass, and each torque over its inertia.
    The true cost has a full R, and Q adds 2 log cosh z for each position and velocity, 4(1 − cos z) for each
    angle and z²/2 for each body rate.
    """

    def __init__(self) -> None:
        super().__init__(
            12,
            4,
            state_names=["x", "y", "z", "roll", "pitch", "yaw", "vx", "vy", "vz", "p", "q", "r"],
            input_names=["thrust", "roll_torque", "pitch_torque", "yaw_torque"],
            R=_R,
            start_range=[1.5] * 3 + [0.4, 0.4, 0.8] + [1.0] * 3 + [0.5] * 3,
        )

    def f(self, x: Tensor) -> Tensor:
        _, angles, velocity, rates = x.split(3, -1)
        roll, pitch, _ = angles.unbind(-1)
        p, q, r = rates.unbind(-1)
        sine, cosine = roll.sin(), roll.cos()
        turn = q * sine + r * cosine
        angle_rates = torch.stack([p + turn * pitch.tan(), q * cosine - r * sine, turn / pitch.cos()], -1)
        acceleration = GRAVITY * (_thrust_axis(angles) - x.new_tensor([0.0, 0.0, 1.0]))
        gyroscopic = (_INERTIA_RATIO - 1) * torch.stack([-q * r, p * r, torch.zeros_like(r)], -1)
        return torch.cat([velocity, angle_rates, acceleration, gyroscopic], -1)

    def g(self, x: Tensor) -> Tensor:
        thrust = torch.nn.functional.pad(_thrust_axis(x[..., 3:6]), (6, 3))
        torques = torch.eye(12, dtype=x.dtype, device=x.device)[:, 9:]
        return torch.cat([thrust.unsqueeze(-1), torques.expand(*x.shape, 3)], -1)

    def Q(self, x: Tensor) -> Tensor:
        position, angles, velocity, rates = x.split(3, -1)
        translation = log_cosh_penalty(position) + log_cosh_penalty(velocity)
        return (translation + 2 * cosine_penalty(angles) + rates.square() / 2).sum(-1)


def _thrust_axis(angles: Tensor) -> Tensor:
    sin_roll, sin_pitch, sin_yaw = angles.sin().unbind(-1)
    cos_roll, cos_pitch, cos_yaw = angles.cos().unbind(-1)
    ahead = cos_roll * sin_pitch
    east, north = ahead * cos_yaw + sin_roll * sin_yaw, ahead * sin_yaw - sin_roll * cos_yaw
    return torch.stack([east, north, cos_roll * cos_pitch], -1)
