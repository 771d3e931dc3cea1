"""Pendulums to be balanced upright."""

import torch
from torch import Tensor

from torchioc.data.checks import as_positive
from torchioc.errors import check_choice
from torchioc.systems.base import System
from torchioc.systems.penalties import cosine_penalty, huber_penalty, log_cosh_penalty

GRAVITY = 9.81

_PENDULUM_COSTS = {
    "cosine": lambda angle, rate: 3 * cosine_penalty(angle) + log_cosh_penalty(rate),
    "huber": lambda angle, rate: huber_penalty(2 * angle) + huber_penalty(rate + angle / 2),
    "saturating": lambda angle, rate: 3 * torch.log1p(2 * angle.square()) + rate.square() / 2,
}


class Pendulum(System):
    """θ'' = a·sin θ − b·θ' + u, with θ = 0 upright, a = `gravity` (over the length) and b = `damping`.

    The state is (θ, ω). Starts lie within ±1.2 rad and ±1.5 rad/s: not far beyond, or with stronger gravity,
    the periodic cost makes it cheaper to swing right round. R = 1, and `cost` chooses Q:

    - "cosine": 6(1 − cos θ) + 2 log cosh ω
    - "huber": h(2θ) + h(ω + θ/2), with h(z) = 2(√(1 + z²) − 1)
    - "saturating": 3 log(1 + 2θ²) + ω²/2
    """

    def __init__(self, cost: str = "cosine", gravity: float = 1.0, damping: float = 0.1) -> None:
        super().__init__(2, 1, state_names=["theta", "omega"], input_names=["torque"], start_range=[1.2, 1.5])
        check_choice("cost", cost, _PENDULUM_COSTS)
        self.cost = cost
        self.gravity = as_positive(gravity, "gravity", zero_allowed=True)
        self.damping = as_positive(damping, "damping", zero_allowed=True)

    def f(self, x: Tensor) -> Tensor:
        angle, rate = x.unbind(-1)
        return torch.stack([rate, self.gravity * angle.sin() - self.damping * rate], -1)

    def g(self, x: Tensor) -> Tensor:
        return x.new_tensor([[0.0], [1.0]]).expand(*x.shape, 1)

    def Q(self, x: Tensor) -> Tensor:
        return _PENDULUM_COSTS[self.cost](*x.unbind(-1))


class CartPole(System):
    """(M + m)p'' + ml(θ'' cos θ − θ'² sin θ) = u and lθ'' + p'' cos θ = 9.81 sin θ, with θ = 0 upright.

    A cart of mass M carries a point mass m on a rod of length l. The state is (p, θ, v, ω). The true cost has
    Q = 2 log cosh p + 8(1 − cos θ) + 2 log cosh v + log cosh ω and R = 0.1.
    """

    def __init__(self, cart_mass: float = 1.0, pole_mass: float = 0.3, length: float = 1.0) -> None:
        super().__init__(
            4,
            1,
            state_names=["position", "theta", "velocity", "omega"],
            input_names=["force"],
            R=0.1,
            start_range=[1.0, 0.5, 1.0, 0.5],
        )
        self.cart_mass = as_positive(cart_mass, "cart_mass")
        self.pole_mass = as_positive(pole_mass, "pole_mass")
        self.length = as_positive(length, "length")

    def f(self, x: Tensor) -> Tensor:
        _, angle, velocity, rate = x.unbind(-1)
        sine, cosine = angle.sin(), angle.cos()
        force = self.pole_mass * sine * (self.length * rate.square() - GRAVITY * cosine)
        cart = force / self._moving_mass(sine)
        return torch.stack([velocity, rate, cart, (GRAVITY * sine - cart * cosine) / self.length], -1)

    def g(self, x: Tensor) -> Tensor:
        angle = x[..., 1]
        cart, zero = 1 / self._moving_mass(angle.sin()), torch.zeros_like(angle)
        return torch.stack([zero, zero, cart, -cart * angle.cos() / self.length], -1).unsqueeze(-1)

    def Q(self, x: Tensor) -> Tensor:
        position, angle, velocity, rate = x.unbind(-1)
        cart = log_cosh_penalty(position) + log_cosh_penalty(velocity)
        return cart + 4 * cosine_penalty(angle) + log_cosh_penalty(rate) / 2

    def _moving_mass(self, sine: Tensor) -> Tensor:
        return self.cart_mass + self.pole_mass * sine.square()
