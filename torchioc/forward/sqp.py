"""The trajectory optimiser: sequential quadratic programming, to a local minimum from each start."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.forward.kkt import NewtonSystem
from torchioc.forward.transcription import Iterate, LocalModel, Transcription, WeightedCost
from torchioc.numerics.tolerances import SOLVER_TOLERANCE

Factor = Callable[[Tensor], NewtonSystem]

_LIMIT_STIFFNESS = 1e10  # leaves an excess over the limit whose sign, the multiplier's, is above rounding
_STIFFENING = [10**power for power in (0, 1, 2, 3, 4, 6, 8, 10)]  # from the size of the cost itself
_ACTIVE_SET_ROUNDS = 6  # a good guess needs two or three
_STICKY = 1e-14  # a multiplier that is lost in rounding keeps its limit active
_BACKTRACKS = 16  # halvings; a shorter step gets nowhere
_NEAR = 0.02  # a step this short is safe, and the merit function would reject it only for its curvature
_SHORT = 0.1  # after a step cut to this share, the costates are too poor for Newton's Hessian
_LEAST_CURVATURE = 1e-6  # keeps Gauss-Newton's Hessian definite
_BLENDS = (0.9, 0.6, 0.3)  # shares of Newton's Hessian that are tried
_MARGIN = 0.9  # of a share that is convex, since one at the very edge gives unbounded steps


class Optimum(NamedTuple):
    path: Iterate
    solved: Tensor  # (runs,): whether the run is at a strict local minimum
    local: LocalModel
    kkt: "NewtonSystem | _FinalSystem"

    def response(self, gradients: Tensor) -> Iterate:
        """How the path moves, along a last axis, with each of these changes (N, p, k) of the gradient.

        This is the implicit function theorem, so `local.mixed` gives the derivatives by the cost's weights.
        """
        return Iterate(*self.kkt.solve(gradients))


def minimise(
    grid: Transcription,
    cost: WeightedCost,
    path: Iterate,
    iterations: int = 200,
    near: bool = False,
    tolerance: float = SOLVER_TOLERANCE,
    length: Tensor | None = None,
) -> Optimum:
    """From the guess `path`, whose first states stay. One that should be `near` is dropped if it is not.

    `tolerance` bounds the last step. Convergence is quadratic, so what is left is about its square. `length`
    is the share of its step that each run took before.
    """
    low, high = grid.bounds()
    low, high = low - 1 / _LIMIT_STIFFNESS, high + 1 / _LIMIT_STIFFNESS
    path = path._replace(w=path.w.clamp(low, high))
    length = torch.ones_like(grid.final) if length is None else length
    for count in range(iterations):
        local, misled = grid.linearise(path, cost), length < _SHORT
        factor = grid.newton_systems(local.jacobian, cost)
        hessian, system, newton = _convexified(grid, cost, path, local, factor, misled)
        step, costate, system = _bounded_step(grid, path.w, local._replace(hessian=hessian), factor, system)
        size = grid.step_sizes(path.w, step)
        largest = grid.by_run(costate.abs().amax(1), "amax").clamp(min=1)
        change = grid.by_run((costate - path.costate).abs().amax(1), "amax") / largest
        still = torch.maximum(size, change) < tolerance
        length, w = _line_search(grid, cost, path.w, step, costate, system, still | newton & (size < _NEAR))
        w, share = w.clamp(low, high), length[grid.run, None]
        path = Iterate(w, path.costate.lerp(costate.nan_to_num(), share))
        going, left = ~(still & ~misled | misled & (length == 0)), iterations - count - 1
        if not (going.any() and left) or (near and count and not newton.all()):
            break
        if 4 * going.sum() <= 3 * len(going):  # finished runs leave the batch
            nodes, solved = going[grid.run], still & newton
            guess = Iterate(*(part[nodes] for part in path))
            rest = minimise(
                grid.select(going), cost.select(going), guess, left, near, tolerance, length[going]
            )
            solved[going] = rest.solved
            for whole, part in zip((*path, *local), (*rest.path, *rest.local), strict=True):
                whole[nodes] = part
            return Optimum(path, solved, local, _FinalSystem(grid, cost, w, local))
    return Optimum(path, still & newton, local, system)


@dataclass
class _FinalSystem:
    """The Newton system of runs that finished at different times, factored when it is first needed."""

    grid: Transcription
    cost: WeightedCost
    w: Tensor
    local: LocalModel

    @cached_property
    def solve(self) -> Callable[..., tuple[Tensor, Tensor]]:
        factor = self.grid.newton_systems(self.local.jacobian, self.cost)
        return factor(self.local.hessian + _springs(_side(self.grid, self.w))).solve


def _side(grid: Transcription, w: Tensor) -> Tensor:
    """1 above the upper limit, −1 below the lower one, and else 0."""
    return (w - w.clamp(*grid.bounds())).sign().nan_to_num()


def _springs(side: Tensor, stiffness: float = _LIMIT_STIFFNESS) -> Tensor:
    """The curvature (N, p, p) that holds each input at the limit that it has passed."""
    return (stiffness * side.abs()).diag_embed()


def _convexified(
    grid: Transcription, cost: WeightedCost, path: Iterate, local: LocalModel, factor: Factor, misled: Tensor
) -> tuple[Tensor, NewtonSystem, Tensor]:
    """Newton's Hessian where it leads to a minimum, its system, and the runs where it does.

    Elsewhere it is blended with Gauss-Newton's, which leaves out the curvature of the dynamics.
    """
    springs = _springs(_side(grid, path.w))
    system = factor(local.hessian + springs)
    newton = ~misled & system.convex
    if newton.all():
        return local.hessian, system, newton
    values, axes = torch.linalg.eigh(grid.linearise(Iterate(path.w, 0 * path.costate), cost).hessian)
    safe, share = axes * values.clamp(min=_LEAST_CURVATURE)[:, None] @ axes.mT, newton.to(values)
    for trial in _BLENDS:
        if (misled | (share > 0)).all():
            break
        convex = ~misled & factor(safe.lerp(local.hessian, trial) + springs).convex
        share = share.clamp(min=convex * (_MARGIN * trial))
    hessian = safe.lerp(local.hessian, share[grid.run, None, None])
    return hessian, factor(hessian + springs), newton


def _bounded_step(
    grid: Transcription, w: Tensor, local: LocalModel, factor: Factor, system: NewtonSystem
) -> tuple[Tensor, Tensor, NewtonSystem]:
    """The step within the limits by a primal-dual active set, the new costates, and their system.

    `system` is that of the limits which are active at `w`. From a poor guess the active set can cycle. Limits
    that begin soft and stiffen then lead it to the answer.
    """
    (low, high), side = grid.bounds(), _side(grid, w)
    for attempt, stiffness in enumerate((_LIMIT_STIFFNESS, *_STIFFENING)):
        for change in range(_ACTIVE_SET_ROUNDS):
            excess = torch.where(side > 0, w - high, torch.where(side < 0, w - low, 0))
            system = factor(local.hessian + _springs(side, stiffness)) if attempt or change else system
            step, costate = system.solve(local.gradient + stiffness * excess, local.defect)
            before, side = side, _side(grid, w + step + _STICKY * side)
            if torch.equal(before, side):
                if attempt == 0:
                    return step, costate, system
                break
    return step, costate, system


def _line_search(
    grid: Transcription,
    cost: WeightedCost,
    w: Tensor,
    step: Tensor,
    costate: Tensor,
    system: NewtonSystem,
    trusted: Tensor,
) -> tuple[Tensor, Tensor]:
    """For each run the longest of 1, ½, ... that lowers the cost plus a penalty on defects, or else 0.

    Also gives the new w. A rejected step is bent by a second-order correction, which removes the defects that
    the curvature of the dynamics leaves (the Maratos effect).
    """
    length, pending, bend = torch.ones_like(grid.final), ~trusted, torch.zeros_like(step)
    if not pending.any():
        return length, w + step.nan_to_num()

    def merit(points: Tensor) -> tuple[Tensor, Tensor]:
        # Any penalty above the multipliers makes the step a direction of descent.
        value, defect = grid.evaluate(points, cost)
        return value + 1.5 * grid.by_run((costate * defect).abs().sum(1)), defect

    before = merit(w)[0]
    for attempt in range(_BACKTRACKS):
        share = length[grid.run, None]
        value, defect = merit(w + share * (step + share * bend))
        pending &= ~(value < before)
        if not pending.any():
            break
        if attempt:
            length[pending] /= 2
        else:
            bend = system.solve(bend, defect.nan_to_num(0, 0, 0))[0]
            bend = bend.where(
                (pending & (grid.step_sizes(w, bend) < grid.step_sizes(w, step)))[grid.run, None], 0
            )
    length = length.masked_fill(pending, 0)
    share = length[grid.run, None]
    return length, w + share * (step + share * bend).nan_to_num()
