"""The Newton step within the limits: a primal-dual active set, and an interior point where that cycles.

An active limit is a stiff spring, preloaded with its last multiplier (the proximal method of multipliers). So
limits that depend on each other, or that cannot all be met, still leave one step.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchioc.forward.control_problem import WeightedCost
from torchioc.forward.kkt import NewtonSystem
from torchioc.forward.transcription import LocalModel, Transcription
from torchioc.numerics.linalg import positive
from torchioc.numerics.tolerances import LOG_RESOLUTION, ROUNDOFF, SOLVER_TOLERANCE

_STIFFNESS = 1e10  # beside a cost of order one, which keeps six digits of its curvature
MOST_LOAD = 1e6  # beyond this a limit cannot be met, and its multiplier would grow for ever
_ROUNDS = 4  # of the active set, before the interior point and after it. A good guess needs one or two
_INTERIOR_STEPS = 40  # about a dozen are usual
_TO_BOUNDARY = 0.995


class Direction(NamedTuple):
    w: Tensor  # (N, p), the step
    costate: Tensor  # (N, n), after it
    multipliers: Tensor  # (N, r), after it
    active: Tensor  # (N, r)
    exact: Tensor  # (runs,): whether it is a minimum of the quadratic programme

    def assign(self, runs: Tensor, nodes: Tensor, other: "Direction") -> None:
        for whole, values, rows in zip(self, other, [nodes] * 4 + [runs], strict=True):
            whole[rows] = values


def stiffness(local: LocalModel) -> Tensor:
    """Of each limit's spring, (N, r)."""
    return _STIFFNESS / positive(local.normals.square().sum(-1))


@dataclass(frozen=True)
class ActiveSystem:
    """The Newton system with a spring on each limit, factored when it is first needed."""

    grid: Transcription
    cost: WeightedCost
    local: LocalModel
    active: Tensor  # (N, r): which springs act, or each one's share of its full stiffness

    @cached_property
    def _system(self) -> NewtonSystem:
        hessian, normals = self.local.hessian, self.local.normals
        if self.active.any():
            hessian = hessian.baddbmm(normals.mT, (self.active * stiffness(self.local))[..., None] * normals)
        return self.grid.newton_systems(self.local.jacobian, self.cost)(hessian)

    @property
    def convex(self) -> Tensor:
        return self._system.convex

    def solve(self, gradient: Tensor, defect: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return self._system.solve(gradient, defect)

    def force(self, loads: Tensor) -> Tensor:
        """The gradient (N, p) that these `loads` (N, r) on the active springs add."""
        return ((self.active * loads)[..., None] * self.local.normals).sum(1)

    def step(self, preloads: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The step, the costates, and the load that each spring would then bear at its full stiffness."""
        local, springs = self.local, stiffness(self.local)
        w, costate = self.solve(local.gradient + self.force(preloads + springs * local.excess), local.defect)
        return w, costate, preloads + springs * (local.excess + (local.normals * w[:, None]).sum(-1))

    def with_hessian(self, hessian: Tensor) -> Self:
        return replace(self, local=self.local._replace(hessian=hessian))

    def select(self, runs: Tensor) -> "ActiveSystem":
        if runs.all():
            return self
        nodes = runs[self.grid.run].nonzero()[:, 0]
        local = LocalModel(*(part.index_select(0, nodes) for part in self.local))
        return ActiveSystem(self.grid.select(runs), self.cost.select(runs), local, self.active[nodes])


def constrained_step(system: ActiveSystem, rounds: int = 2 * _ROUNDS) -> tuple[Direction, ActiveSystem]:
    """From the active limits of `system` as a guess. Also gives the system of those that are active."""
    grid, lengths = system.grid, positive(system.local.normals.norm(dim=-1))
    preloads = system.local.multipliers.minimum(MOST_LOAD / lengths)
    w, costate, loads = system.step(preloads)
    # A change of sign that is lost in round-off changes nothing.
    active = loads * lengths > torch.where(system.active, -LOG_RESOLUTION, _STIFFNESS * ROUNDOFF)
    changed = grid.by_run((active != system.active).sum(1)) > 0
    step = Direction(
        w, costate, (loads * system.active).relu(), system.active.clone(), system.convex & ~changed
    )
    changed &= system.convex
    if not (changed.any() and rounds):
        return step, system
    part, nodes = replace(system, active=active).select(changed), changed[grid.run]
    if rounds == _ROUNDS:
        part = replace(part, active=_interior_point(part, preloads[nodes]))
    step.assign(changed, nodes, constrained_step(part, rounds - 1)[0])
    return step, replace(system, active=step.active)


def _interior_point(system: ActiveSystem, preloads: Tensor) -> Tensor:
    """The active limits, by Mehrotra's predictor and corrector on the slacks s and the multipliers z."""
    grid, lengths = system.grid, positive(system.local.normals.norm(dim=-1))
    s = (-system.local.distances).clamp(min=1)
    z, count, unmet = 1 / s, grid.by_run(torch.ones_like(s).sum(1)), torch.ones_like(grid.final)

    def gap(s: Tensor, z: Tensor) -> Tensor:
        return grid.by_run((s * z).sum(1)) / count

    def towards(barrier: ActiveSystem, products: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The changes of s and z that aim at these products, and the share that keeps both positive."""
        loads = barrier.step(preloads + _STIFFNESS * (s + products / z) / lengths)[2]
        dz = barrier.active * loads * lengths - z
        ds = (products - s * (z + dz)) / z
        worst = grid.by_run(torch.maximum(-ds / s, -dz / z).amax(1), "amax")
        return ds, dz, (_TO_BOUNDARY / worst).clamp(max=1)

    for _ in range(_INTERIOR_STEPS):
        barrier, now = replace(system, active=z / (z + _STIFFNESS * s)), gap(s, z)
        going = (now.maximum(unmet) > SOLVER_TOLERANCE) & barrier.convex
        if not going.any():
            break
        ds, dz, share = towards(barrier, 0 * s)
        aim = gap(s + share[grid.run, None] * ds, z + share[grid.run, None] * dz) ** 3 / now**2
        ds, dz, share = towards(barrier, aim[grid.run, None] - ds * dz)
        share = share.where(going, 0).nan_to_num()
        s, z = (value + share[grid.run, None] * change.nan_to_num() for value, change in ((s, ds), (z, dz)))
        unmet = unmet * (1 - share)
    return z > s
