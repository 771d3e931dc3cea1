"""Sequential quadratic programming on a grid: a local minimum from each start, and its sensitivities."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.forward.kkt import KKT, is_convex
from torchioc.forward.transcription import Grid, LocalModel, WeightedCost, Iterate

# Springs stand in for constraints, so that the matrix keeps its shape and cannot be singular.
RIGID = 1e20  # holds a variable to the last digit
_LIMIT_STIFFNESS = 1e10  # leaves an excess over the limit whose sign, the multiplier's, is above rounding
_TOLERANCE = 1e-8  # of the last step; convergence is quadratic, so what is left is rounding
_STIFFENING = (1.0, 1e1, 1e2, 1e3, 1e4, 1e6, 1e8, _LIMIT_STIFFNESS)  # from the size of the cost itself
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
    kkt: KKT

    def response(self, gradients: Tensor) -> Iterate:
        """How the path moves, along a last axis, with each of these changes (N, p, k) of the gradient."""
        return Iterate(*self.kkt.solve(gradients))


def minimise(
    grid: Grid, objective: WeightedCost, path: Iterate, iterations: int = 200, near: bool = False
) -> Optimum:
    """From the guess `path`, whose first states stay. One that should be `near` is dropped if it is not."""
    low, high = grid.bounds()
    low, high = low - 1 / _LIMIT_STIFFNESS, high + 1 / _LIMIT_STIFFNESS
    path, length = path._replace(w=path.w.clamp(low, high)), torch.ones_like(grid.final)
    for count in range(iterations):
        local = grid.linearise(path, objective)
        misled = length < _SHORT
        hessian, newton = _convex_hessian(grid, objective, path, local, misled)
        step, costate, kkt = _bounded_step(grid, path.w, local._replace(hessian=hessian))
        size = grid.by_run(step.abs().amax(1), "amax")
        largest = grid.by_run(costate.abs().amax(1), "amax").clamp(min=1)
        change = grid.by_run((costate - path.costate).abs().amax(1), "amax") / largest
        still = torch.maximum(size, change) < _TOLERANCE
        length = _step_length(grid, objective, path.w, step, costate, trusted=still | newton & (size < _NEAR))
        share = length[grid.run, None]
        w = (path.w + share * step.nan_to_num()).clamp(low, high)
        path = Iterate(w, path.costate.lerp(costate.nan_to_num(), share))
        if (still & ~misled | ~newton & (length == 0)).all() or (near and count and not newton.all()):
            break
    return Optimum(path, still & newton, local, kkt)


def _springs(grid: Grid, side: Tensor, limit_stiffness: float = _LIMIT_STIFFNESS) -> Tensor:
    """The curvature (N, p, p) that holds each start, and each input whose `side` of the limits is not 0."""
    stiffness = limit_stiffness * side.abs()
    stiffness[grid.first, : grid.n] = RIGID
    return stiffness.diag_embed()


def _side(grid: Grid, w: Tensor) -> Tensor:
    return (w - w.clamp(*grid.bounds())).sign().nan_to_num()


def _convex_hessian(
    grid: Grid, objective: WeightedCost, path: Iterate, local: LocalModel, misled: Tensor
) -> tuple[Tensor, Tensor]:
    """Newton's Hessian where it leads to a minimum, and the runs where it does.

    Elsewhere it is blended with Gauss-Newton's, which leaves out the curvature of the dynamics.
    """
    springs = _springs(grid, _side(grid, path.w))
    newton = ~misled & is_convex(local.hessian + springs, local.jacobian, grid.edges)
    if newton.all():
        return local.hessian, newton
    values, axes = torch.linalg.eigh(grid.linearise(Iterate(path.w, 0 * path.costate), objective).hessian)
    safe, share = axes * values.clamp(min=_LEAST_CURVATURE)[:, None] @ axes.mT, newton.to(values)
    for trial in _BLENDS:
        convex = ~misled & is_convex(safe.lerp(local.hessian, trial) + springs, local.jacobian, grid.edges)
        share = share.clamp(min=convex * (_MARGIN * trial))
    return safe.lerp(local.hessian, share[grid.run, None, None]), newton


def _bounded_step(grid: Grid, w: Tensor, local: LocalModel) -> tuple[Tensor, Tensor, KKT]:
    """The step within the limits by a primal-dual active set, the new costates, and their system.

    From a poor guess the active set can cycle. Limits that begin soft and stiffen then lead it to the answer.
    """
    (low, high), side = grid.bounds(), _side(grid, w)
    for attempt, stiffness in enumerate((_LIMIT_STIFFNESS, *_STIFFENING)):
        for _ in range(_ACTIVE_SET_ROUNDS):
            stretch = torch.where(side > 0, w - high, torch.where(side < 0, w - low, 0))
            kkt = KKT(local.hessian + _springs(grid, side, stiffness), local.jacobian, grid.edges)
            step, costate = kkt.solve(local.gradient + stiffness * stretch, local.defect)
            before, side = side, _side(grid, w + step + _STICKY * side)
            if torch.equal(before, side):
                if attempt == 0:
                    return step, costate, kkt
                break
    return step, costate, kkt


def _step_length(
    grid: Grid, objective: WeightedCost, w: Tensor, step: Tensor, costate: Tensor, trusted: Tensor
) -> Tensor:
    """For each run the longest of 1, ½, ... that lowers the cost plus a penalty on defects, or else 0."""
    length, pending = torch.ones_like(grid.final), ~trusted
    if not pending.any():
        return length

    def merit(points: Tensor) -> Tensor:
        # Any penalty above the multipliers makes the step a direction of descent.
        cost, defect = grid.evaluate(points, objective)
        return cost + 1.5 * grid.by_run((costate * defect).abs().sum(1))

    before = merit(w)
    for _ in range(_BACKTRACKS):
        pending &= ~(merit(w + length[grid.run, None] * step) < before)
        if not pending.any():
            break
        length[pending] /= 2
    return length.masked_fill(pending, 0)
