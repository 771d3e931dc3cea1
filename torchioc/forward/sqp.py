"""The trajectory optimiser: sequential quadratic programming, to a local minimum from each start."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.forward.kkt import NewtonSystem
from torchioc.forward.quadratic_programme import (
    MOST_LOAD,
    ActiveSystem,
    Direction,
    constrained_step,
    stiffness,
)
from torchioc.forward.transcription import Iterate, LocalModel, Transcription, WeightedCost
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
        system, newton = _convexified(grid, cost, path, local, misled)
        step, system = constrained_step(system)
        if (newton & ~step.exact).any():  # Newton's Hessian was not convex once some limits were released
            system, newton = _convexified(grid, cost, path, local, misled | ~step.exact)
            step, system = constrained_step(system)
        newton, size = newton & step.exact, grid.step_sizes(path.w, step.w)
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


def _convexified(
    grid: Transcription, cost: WeightedCost, path: Iterate, local: LocalModel, misled: Tensor
) -> tuple[ActiveSystem, Tensor]:
    """The system of Newton's Hessian where that leads to a minimum, and the runs where it does.

    Elsewhere it is blended with Gauss-Newton's, which leaves out the curvature of the dynamics.
    """
    active = (local.multipliers > 0) | (local.distances > -SOLVER_TOLERANCE)
    system = ActiveSystem(grid, cost, local, active)
    newton = ~misled & system.convex
    if newton.all():
        return system, newton
    nodes, part, misled = ~newton[grid.run], system.select(~newton), misled[~newton]
    exact = safe = part.local.hessian
    if path.costate[nodes].any():
        guess = Iterate(path.w[nodes], 0 * path.costate[nodes])
        safe = part.grid.linearise(guess, part.cost, part.local.multipliers).hessian
    safe, share = _definite(safe), torch.zeros_like(part.grid.final)
    for trial in _BLENDS:
        if (misled | (share > 0)).all():
            break
        convex = ~misled & part.with_hessian(safe.lerp(exact, trial)).convex
        share = share.clamp(min=convex * (_MARGIN * trial))
    hessian = local.hessian.index_put((nodes,), safe.lerp(exact, share[part.grid.run, None, None]))
    return system.with_hessian(hessian), newton


def _definite(hessian: Tensor) -> Tensor:
    """With negative eigenvalues mirrored, which keeps steps short. Cholesky's test spares most nodes."""
    floor = _LEAST_CURVATURE * eye(hessian.shape[1], hessian)
    rows = torch.linalg.cholesky_ex(hessian + floor).info > 0
    values, axes = torch.linalg.eigh(hessian[rows].nan_to_num(0, 0, 0))
    return hessian.index_put((rows,), axes * values.abs()[:, None] @ axes.mT) + floor


def _line_search(
    system: ActiveSystem, w: Tensor, step: Direction, pending: Tensor, reach: Tensor
) -> tuple[Tensor, Tensor]:
    """For each `pending` run the longest share of its step that lowers the merit function, or 0; and the new w.

    The shares are 1, then halves from `reach` at the most. The merit is the cost plus a penalty on violations. A rejected step is bent by a second-order correction,
    which removes those that the curvature of the dynamics and of the limits leaves (the Maratos effect).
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
            nodes = tried[whole.run, None]
            defect = torch.zeros_like(step.costate).masked_scatter(nodes, defect.nan_to_num(0, 0, 0))
            excess = torch.zeros_like(prices).masked_scatter(nodes, excess.nan_to_num(0, 0, 0))
            bend = system.solve(system.force(stiffness(system.local) * excess), defect)[0]
            helps = pending & (whole.step_sizes(w, bend) < whole.step_sizes(w, step.w))
            bend = bend.where(helps[whole.run, None], 0)
    length = length.masked_fill(pending, 0)
    share = length[whole.run, None]
    return length, w + share * (step.w + share * bend).nan_to_num()
