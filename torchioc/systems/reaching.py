"""A two-link arm that reaches for a goal past an obstacle, and the terms of its cost."""

import torch
from torch import Tensor, nn

from torchioc.systems.base import DiscreteSystem

_PERIOD = 0.04
WEIGHTS = {
    "goal": 20.0,
    "speed": 0.2,
    "obstacle": 8.0,
    "shoulder": 1.0,
    "elbow": 2.0,
    "miss": 300.0,
    "stop": 5.0,
}
WIDTH = 0.15


def arm() -> DiscreteSystem:
    """Two links of 0.5 m in a level plane. x holds both angles and then their rates, and u the torques."""
    return DiscreteSystem(_step, 4, 2, _PERIOD)


def _step(x: Tensor, u: Tensor) -> Tensor:
    """The semi-implicit Euler rule."""
    angles, rates = x.chunk(2, -1)
    (first, second), cosine, lever = rates.unbind(-1), angles[..., 1].cos(), 0.048 * angles[..., 1].sin()
    a, b, d = 0.16 + 0.096 * cosine, 0.045 + 0.048 * cosine, 0.045
    upper, lower = (u - 0.05 * rates).unbind(-1)
    upper, lower = upper + lever * second * (2 * first + second), lower - lever * first**2
    accelerations = (
        torch.stack([d * upper - b * lower, a * lower - b * upper], -1) / (a * d - b * b)[..., None]
    )
    rates = rates + _PERIOD * accelerations
    return torch.cat([angles + _PERIOD * rates, rates], -1)


def hand(x: Tensor) -> Tensor:
    """Its place (..., 2), from the angles in the first two entries of x."""
    headings = x[..., :2].cumsum(-1)
    return torch.stack([headings.cos().sum(-1), headings.sin().sum(-1)], -1) / 2


class Goal(nn.Module):
    """The squared distance from the hand to the context. It serves as a running or a terminal term."""

    def forward(self, x: Tensor, u_or_goal: Tensor, goal: Tensor | None = None) -> Tensor:
        return (hand(x) - (u_or_goal if goal is None else goal)).square().sum(-1)


class Speed(nn.Module):
    """The squared rates of the joints, as a running or a terminal term."""

    def forward(self, x: Tensor, u: Tensor | None = None, c: Tensor | None = None) -> Tensor:
        return x[..., 2:].square().sum(-1)


class Effort(nn.Module):
    """The squared torque of one joint."""

    def __init__(self, joint: int) -> None:
        super().__init__()
        self.joint = joint

    def forward(self, x: Tensor, u: Tensor, c: Tensor | None) -> Tensor:
        return u[..., self.joint].square()


class Obstacle(nn.Module):
    """A Gaussian bump about (0.45, 0.55), whose width is a parameter."""

    def __init__(self, width: float = WIDTH) -> None:
        super().__init__()
        self.width = nn.Parameter(torch.tensor(width, dtype=torch.float64))

    def forward(self, x: Tensor, u: Tensor, c: Tensor | None) -> Tensor:
        return (-(hand(x) - x.new_tensor([0.45, 0.55])).square().sum(-1) / (2 * self.width**2)).exp()
