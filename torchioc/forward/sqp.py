"""The trajectory optimiser: sequential quadratic programming, to a local minimum from each start."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.forward.control_problem import WeightedCost
from torchioc.forward.kkt import NewtonSystem
from torchioc.forward.quadratic_programme import (
    MOST_LOAD,
    ActiveSystem,
    Direction,
    constrained_step,
    stiffness,
)
from torchioc.forward.transcription import Iterate, LocalModel, Transcription
from torchioc.numerics.linalg import eye
from torchioc.numerics.tolerances import LOG_RESOLUTION, ROUNDOFF, SOLVER_TOLERANCE

_BACKTRACKS = 16  # halvings; a shorter step gets nowhere
_MOST_BLOCKED = 12  # steps whose linearised limits cannot be met, after which the real ones cannot either
_NEAR = 0.02  # a step this short is safe, and the merit function would reject it only for its curvature
_REACH = 2.0  # scales. A longer step of a convexified model often lands in the basin of a worse minimum
_SHORT = 0.1  # after a step cut to this share, the costates are too poor for Newton's Hessian
_LEAST_CURVATURE = 1e-6  # keeps Gauss-Newton's Hessian definite
_BLENDS = (0.9, 0.6, 0.3)  # shares of Newton's Hessian that are tried
_MARGIN = 0.9  # of a share that is convex, since one at the very edge gives unbounded steps


class Optimum(NamedTuple):
    path: Iterate
    solved: Tensor  # (runs,): whether the run is at a strict local minimum within its limits
    local: LocalModel
    kkt: NewtonSystem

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
    multipliers: Tensor | None = None,
    history: Tensor | None = None,
) -> Optimum:
    """From the guess `path`, whose first states stay. One that should be `near` is dropped if it is not.

    `tolerance` bounds the last step. Convergence is quadratic, so what is left is about its square.
    `multipliers` are a guess of the limits' own. `history` (3, runs) holds the share of its last step that
    each run took, that step's size, and how many of its steps could not meet the limits.
    """
    low, high = grid.bounds()
    path = path._replace(w=path.w.clamp(low, high))
    length, size, blocked = (
        grid.final.new_tensor([1, 1, 0])[:, None] * torch.ones_like(grid.final)
        if history is None
        else history
    )
    for count in range(iterations):
        local, misled, before = grid.linearise(path, cost, multipliers), length < _SHORT, size
        step, system, newton = _direction(grid, cost, path, local, misled)
        size = grid.step_sizes(path.w, step.w)
        trusted, extent = newton & (size < _NEAR), grid.by_run(path.w.abs().amax(1), "amax")
        reach = ((extent / 4).clamp(min=_REACH) / size).clamp(max=1).nan_to_num()
        cut = reach.where(~newton, 1)[grid.run, None]
        largest = grid.by_run(step.costate.abs().amax(1), "amax").clamp(min=1)
        size = size.maximum(grid.by_run((step.costate - path.costate).abs().amax(1), "amax") / largest)
        # Short Newton steps that no longer shrink are the noise of a plant's finite differences.
        still = (size < tolerance) | newton & (size < LOG_RESOLUTION) & (size > before / 2)
        length, w = _line_search(
            system, path.w, step._replace(w=cut * step.w), ~(still | trusted), reach.where(newton, 1)
        )
        share = cut * length[grid.run, None]
        w = torch.where(w < low + ROUNDOFF, low, torch.where(w > high - ROUNDOFF, high, w))
        path = Iterate(w, path.costate.lerp(step.costate.nan_to_num(), share))
        multipliers = local.multipliers.lerp(step.multipliers.nan_to_num(), share)
        local = local._replace(multipliers=multipliers)
        solved = still & newton & (grid.task.soft | (grid.violation(local) < LOG_RESOLUTION))
        blocked = blocked + (
            grid.by_run((step.multipliers * local.normals.norm(dim=-1) > MOST_LOAD).sum(1)) > 0
        )
        hopeless = misled & (length == 0) | (blocked > _MOST_BLOCKED) | (extent > 1 / ROUNDOFF)
        going, left = ~(still & ~misled | hopeless), iterations - count - 1
        if not (going.any() and left) or (near and count and not newton.all()):
            break
        if 8 * going.sum() <= 7 * len(going):  # finished runs leave the batch
            nodes, history = going[grid.run], torch.stack([length, size, blocked])[:, going]
            guess = Iterate(*(part[nodes] for part in path))
            rest = minimise(
                grid.select(going),
                cost.select(going),
                guess,
                left,
                near,
                tolerance,
                multipliers[nodes],
                history,
            )
            solved[going] = rest.solved
            for whole, part in zip((*path, *local), (*rest.path, *rest.local), strict=True):
                whole[nodes] = part
            return Optimum(path, solved, local, ActiveSystem(grid, cost, local, local.multipliers > 0))
    return Optimum(path, solved, local, system)


def _direction(
    grid: Transcription, cost: WeightedCost, path: Iterate, local: LocalModel, misled: Tensor
) -> tuple[Direction, ActiveSystem, Tensor]:
    """Newton's step where that leads to a minimum and else a convexified one, its system, and which it is."""
    system = ActiveSystem(grid, cost, local, (local.multipliers > 0) | (local.distances > -SOLVER_TOLERANCE))
    convex = ~misled & system.convex
    if not convex.any():
        return *constrained_step(_convexified(system, path, misled)), convex
    step, final = constrained_step(system)
    newton = convex & step.exact
    if newton.all():
        return step, final, newton
    # A Hessian that was convex only until some limits were released is no better for blending.
    nodes, distrusted = ~newton[grid.run], (misled | convex)[~newton]
    part = _convexified(system.select(~newton), Iterate(*(values[nodes] for values in path)), distrusted)
    step.assign(~newton, nodes, constrained_step(part)[0])
    local = local._replace(hessian=local.hessian.index_put((nodes,), part.local.hessian))
    return step, ActiveSystem(grid, cost, local, step.active), newton


def _convexified(system: ActiveSystem, path: Iterate, distrusted: Tensor) -> ActiveSystem:
    """With Gauss-Newton's Hessian, which omits the dynamics' curvature, and a share of Newton's."""
    grid, exact = system.grid, system.local.hessian
    safe, flat = exact, Iterate(path.w, 0 * path.costate)
    if system.local.bending.numel():
        safe = exact - system.local.bending
    elif path.costate.any():
        safe = grid.linearise(flat, system.cost, system.local.multipliers).hessian
    safe, share = _definite(safe), torch.zeros_like(grid.final)
    for trial in _BLENDS if path.costate.any() else ():
        if not (undecided := ~distrusted & (share == 0)).any():
            break
        blend = system.with_hessian(safe.lerp(exact, trial)).select(undecided)
        share[undecided] = blend.convex.to(share) * (_MARGIN * trial)
    return system.with_hessian(safe.lerp(exact, share[grid.run, None, None]))


def _definite(hessian: Tensor) -> Tensor:
    """With negative eigenvalues mirrored, which keeps steps short. Cholesky's test spares most nodes."""
    floor = _LEAST_CURVATURE * eye(hessian.shape[1], hessian)
    rows = torch.linalg.cholesky_ex(hessian + floor).info > 0
    values, axes = torch.linalg.eigh(hessian[rows].nan_to_num(0, 0, 0))
    return hessian.index_put((rows,), axes * values.abs()[:, None] @ axes.mT) + floor


def _line_search(
    system: ActiveSystem, w: Tensor, step: Direction, pending: Tensor, reach: Tensor
) -> tuple[Tensor, Tensor]:
    """For each `pending` run the longest share of its step that lowers the merit, or 0; and the new w.

    The shares are 1, then halves from `reach` at the most. The merit is the cost plus a penalty on
    violations. A rejected step is bent by a second-order correction, which removes those that the curvature
    of the dynamics and of the limits leaves (the Maratos effect).
    """
    whole, length, bend = system.grid, torch.ones_like(system.grid.final), torch.zeros_like(w)
    # Any penalty above the multipliers makes the step a direction of descent. A limit that the step would
    # first break at another node counts as much there.
    prices = step.multipliers.new_ones(len(length), step.multipliers.shape[1])
    prices = prices.scatter_reduce(
        0, whole.run[:, None].expand_as(step.multipliers), step.multipliers, "amax"
    )[whole.run]

    def merit(points: Tensor, runs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        nodes = runs[whole.run]
        grid, points = whole.select(runs), points[nodes]
        (value, defect), excess = grid.evaluate(points, system.cost.select(runs)), grid.excess(points)
        penalty = (step.costate[nodes] * defect).abs().sum(1) + (prices[nodes] * excess.relu()).sum(1)
        return length.masked_scatter(runs, value + 1.5 * grid.by_run(penalty)), defect, excess

    before = merit(w, pending)[0] if pending.any() else length
    for attempt in range(_BACKTRACKS):
        if not pending.any():
            break
        share, tried = length[whole.run, None], pending
        value, defect, excess = merit(w + share * (step.w + share * bend), tried)
        pending = tried & ~(value < before)
        if attempt:
            length = (length / 2).minimum(reach).where(pending, length)
        elif pending.any():
            part, nodes, rows = (
                system.select(pending),
                pending[whole.run],
                pending[whole.run][tried[whole.run]],
            )
            pull = part.force(stiffness(part.local) * excess[rows].nan_to_num(0, 0, 0))
            bend[nodes] = part.solve(pull, defect[rows].nan_to_num(0, 0, 0))[0]
            helps = whole.step_sizes(w, bend) < whole.step_sizes(w, step.w)
            bend = bend.where(helps[whole.run, None], 0)
    length = length.masked_fill(pending, 0)
    share = length[whole.run, None]
    return length, w + share * (step.w + share * bend).nan_to_num()
