"""Model-predictive control: the first inputs of many short plans at once, and their derivatives."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchioc.forward.control_problem import ControlProblem, WeightedCost
from torchioc.forward.kkt import RIGID
from torchioc.forward.riccati import solve_riccati
from torchioc.forward.shooting import Grid
from torchioc.forward.sqp import Optimum, minimise
from torchioc.forward.transcription import Iterate
from torchioc.models.terms import Terms
from torchioc.numerics.linalg import eye, stein, symmetric, unpack
from torchioc.numerics.tolerances import LOG_RESOLUTION, ROUNDOFF

_ITERATIONS = 50  # a plan that needs more has no clear minimum, and would hold up all others
_NEAR = 100 * LOG_RESOLUTION  # of a range: the step of the central differences that give the curvatures


class RecedingHorizon:
    """`count` plans of `steps` steps. States and inputs are over the task's scales.

    The weights are those of a `WeightedCost` with these `features`. Under a "free" `terminal` they end with
    the packed matrix of the last state's cost.

    Args:
        task: With any rate applied, so that a start ends with the previous input.
        context: (count, steps + 1, k), what each stage of each plan sees.
    """

    def __init__(
        self,
        task: ControlProblem,
        features: Callable[..., Tensor],
        steps: int,
        terminal: str,
        count: int,
        context: Tensor | None = None,
    ) -> None:
        self.features, self.terminal = features, terminal
        end = "running" if terminal == "running" else "none"
        task = replace(task, end=end, soft=True, context=None if context is None else context.flatten(0, 1))
        clock = (task.period or 1.0) * torch.arange(steps + 1).to(task.state_scale)
        self.grid = Grid(task, [clock] * count)

    def solve(self, weights: Tensor, guess: Iterate, multipliers: Tensor | None = None) -> Optimum:
        """`guess` holds the starts."""
        cost = WeightedCost(self.features, weights, quadratic=not isinstance(self.features, Terms))
        cost = replace(cost, forms=self._forms(cost))
        # The error that is left is about the square of the last step.
        return minimise(self.grid, cost, guess, _ITERATIONS, False, 10 * LOG_RESOLUTION, multipliers)

    def inputs(self, optimum: Optimum) -> Tensor:
        """The first of each plan, (count, m)."""
        return optimum.path.w[self.grid.first, self.grid.n :]

    def slopes(self, optimum: Optimum, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Of those inputs, through the active limits: along `directions` (P, k), and by the starts."""
        grid, by_weights = self.grid, optimum.local.mixed @ directions
        by_start = by_weights.new_zeros(*by_weights.shape[:2], grid.n)
        by_start[grid.first, : grid.n] = -RIGID * eye(grid.n, by_start)
        moves = optimum.response(torch.cat([by_weights, by_start], 2)).w[grid.first, grid.n :]
        return moves.nan_to_num(0, 0, 0).split([directions.shape[1], grid.n], 2)

    def _forms(self, cost: WeightedCost) -> Tensor | None:
        task, count = self.grid.task, len(cost.weights)
        if self.terminal == "riccati":
            return self._cost_to_go(cost) / (task.state_scale * task.state_scale[:, None])
        if self.terminal != "free":
            return None
        extra = self.grid.m * task.rate
        n = self.grid.n - extra
        return pad(
            unpack(eye(n * (n + 1) // 2, cost.weights)), (0, extra, 0, extra, count - n * (n + 1) // 2, 0)
        )

    @cached_property
    def _probe(self) -> tuple[Grid, Iterate]:
        """Single steps from either side of the origin, along each state and input."""
        axes = _NEAR * eye(len(self.grid.scale), self.grid.scale)
        task = replace(self.grid.task, limits=None, constraints=None, context=None)
        grid = Grid(task, [self.grid.clocks[0][:2]] * 2 * len(axes))
        w = torch.cat([axes, -axes])[grid.run]
        return grid, Iterate(w, 0 * w[:, : grid.n])

    def _cost_to_go(self, cost: WeightedCost) -> Tensor:
        """What each term costs for ever under the LQR gain. That is stationary, so they are ∂P/∂weights."""
        (grid, path), task, n = self._probe, self.grid.task, self.grid.n
        local = grid.linearise(path, cost)
        ahead, behind = local.mixed[grid.first].chunk(2)
        terms = symmetric((ahead - behind).permute(2, 0, 1)) / (4 * _NEAR)
        motion = local.jacobian[grid.first].mean(0) * math.exp(-task.discount * (task.period or 0.0) / 2)
        stage = torch.tensordot(cost.weights, terms, 1)
        # Measured from the input that is cheapest in each state, the cost has no cross term.
        cheapest = torch.cat([eye(n, stage), -torch.linalg.solve(stage[n:, n:], stage[n:, :n])])
        Q = symmetric(cheapest.T @ stage @ cheapest) + ROUNDOFF * stage.norm() * eye(n, stage)
        K = solve_riccati(motion @ cheapest, motion[:, n:], Q, stage[n:, n:], period=task.period)[0]
        loop = cheapest - pad(K, (0, 0, n, 0))
        return stein(motion @ loop, loop.T @ terms @ loop)
