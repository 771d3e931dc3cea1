"""x⁺ = step(x, u), the plant as a discrete design sees it. States are measured from the setpoint."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from torchioc.models.dynamics import InputDynamics, NetworkDrift, Value, input_cost
from torchioc.numerics.linalg import eye, symmetric, uses_torch_func
from torchioc.numerics.tolerances import SOLVER_TOLERANCE
from torchioc.systems.sampling import held_flow

# Newton's method needs a handful of each. The bounds only end a search on a V with no minimum.
_NEWTON_STEPS, _HALVINGS = 30, 20
_ONE_STEP = 1e30  # a tolerance at which the integrator accepts its first step


class Step(InputDynamics, ABC):
    """As input dynamics it is ∂x⁺/∂u at the steady input. `fade` = e^(−ρ·period) discounts V(x⁺)."""

    def __init__(self, n_inputs: int, period: float, discount: float) -> None:
        super().__init__()
        self.n_inputs, self.period, self.fade = n_inputs, period, math.exp(-discount * period)

    @abstractmethod
    def advance(self, x: Tensor, u: Tensor) -> Tensor:
        """x⁺, (..., n)."""

    def forward(self, x: Tensor) -> Tensor:
        return self.linearised(x, x.new_zeros(*x.shape[:-1], self.n_inputs))[1].expand(*x.shape, -1)

    @uses_torch_func
    def linearised(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """x⁺, and ∂x⁺/∂u as (n, m) or (..., n, m)."""
        after, pull_back = torch.func.vjp(partial(self.advance, x), u)[:2]
        push_forward = torch.func.vjp(pull_back, torch.zeros_like(after))[1]
        return after, torch.stack(
            [push_forward((axis.expand_as(u),))[0] for axis in eye(self.n_inputs, u)], -1
        )

    def leverage(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        after, slopes = self.linearised(x, u)
        return after, self.fade * slopes

    @uses_torch_func
    def greedy(self, R: Tensor, V: Value, x: Tensor) -> Tensor:
        """The minimiser of uᵀRu + fade·V(x⁺) by Newton's method, whose last step carries the gradients."""

        def price(u: Tensor) -> Tensor:
            return input_cost(R, u) + self.fade * V(self.advance(x, u))

        def slope(u: Tensor) -> Tensor:
            after, pull_back = torch.func.vjp(partial(self.advance, x), u)[:2]
            return 2 * u @ R + self.fade * pull_back(V.gradient(after))[0]

        u, precision = x.new_zeros(*x.shape[:-1], len(R)), torch.finfo(x.dtype).eps ** 0.5
        with torch.no_grad():
            for _ in range(_NEWTON_STEPS):
                slopes, pull_back = torch.func.vjp(slope, u)[:2]
                curvature = torch.stack([pull_back(axis.expand_as(u))[0] for axis in eye(len(R), u)], -1)
                convex = torch.linalg.cholesky_ex(symmetric(curvature)).info == 0
                inverse = torch.linalg.inv_ex(torch.where(convex[..., None, None], curvature, 2 * R)).inverse
                move = (inverse @ slopes[..., None])[..., 0]
                if not (move.norm(dim=-1) > precision * u.norm(dim=-1)).any():
                    break
                u = _descended(price, u, move, precision)
        return u - (inverse @ slope(u)[..., None])[..., 0]


def _descended(price: Callable[[Tensor], Tensor], u: Tensor, move: Tensor, precision: float) -> Tensor:
    """A backtracking line search from `u` against `move`, for each sample on its own."""
    before = price(u)
    for _ in range(_HALVINGS):
        worse = ~(price(u - move) <= before + precision * before.abs())
        if not worse.any():
            break
        move = torch.where(worse[..., None], move / 2, move)
    return u - move


class LinearStep(Step):
    """Ax + Bu."""

    def __init__(self, A: Tensor, B: Tensor, period: float, discount: float) -> None:
        super().__init__(B.shape[1], period, discount)
        self.A, self.B = A, B

    def advance(self, x: Tensor, u: Tensor) -> Tensor:
        return x @ self.A.T + u @ self.B.T

    def linearised(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        return self.advance(x, u), self.B


class KnownStep(Step):
    """A user's callable, which takes states and inputs in the user's coordinates."""

    def __init__(
        self,
        function: Callable[[Tensor, Tensor], Tensor],
        setpoint: Tensor,
        steady_input: Tensor,
        period: float,
        discount: float,
    ) -> None:
        super().__init__(len(steady_input), period, discount)
        self.function, self.setpoint, self.steady_input = function, setpoint, steady_input

    def advance(self, x: Tensor, u: Tensor) -> Tensor:
        states, inputs = (x + self.setpoint).reshape(-1, x.shape[-1]), (u + self.steady_input)
        return self.function(states, inputs.reshape(len(states), -1)).view_as(x) - self.setpoint


class HeldStep(Step):
    """x' = f(x) + g(x)u over one period, with u held."""

    def __init__(self, f: nn.Module, g: InputDynamics, n_inputs: int, period: float, discount: float) -> None:
        super().__init__(n_inputs, period, discount)
        self.f, self.g = f, g

    def advance(self, x: Tensor, u: Tensor) -> Tensor:
        # A fitted drift says nothing finer than its samples did, and may be stiff away from them.
        tolerance = _ONE_STEP if isinstance(self.f, NetworkDrift) else SOLVER_TOLERANCE / 10
        return held_flow(lambda x, u: self.f(x) + self.g.apply_to(x, u), x, u, self.period, tolerance)
