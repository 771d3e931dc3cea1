"""Radau collocation of an endless horizon in continuous time.

It stays beside shooting because its steps are implicit and of order 15. On the stiff `QuadrotorAttitude` it
reaches 1e-6 in 0.03 s a run, where shooting stops at 4e-4 after 2 s.

Signals are stored times e^(−ρt/2). In those variables the discount is a damping of ρ/2, and every path of
finite cost decays.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor
from torch.nn.functional import pad

from torchioc.forward.control_problem import ControlProblem, Stages, WeightedCost
from torchioc.forward.kkt import RIGID, NewtonSystem, RiccatiKKT
from torchioc.forward.transcription import Transcription
from torchioc.numerics.linalg import eye
from torchioc.numerics.tolerances import TINY

STAGES = 8  # so that an interval may outlast a time constant
# Errors are relative to a signal's current size until it has fallen to this fraction of its largest.
_FLOOR = 1e-3

# On [−1, 1]. The last point is the end of the interval; with its start they carry a state's polynomial.
_POINTS = np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]))
_TO_SERIES = np.linalg.inv(legendre.legvander(_POINTS, STAGES - 1))
_STATE_SERIES = np.linalg.inv(legendre.legvander(np.append(-1.0, _POINTS), STAGES))
# From a state at the start and at the points, to its slopes there times their quadrature weights.
_INCREMENTS = 2 * _TO_SERIES[0][:, None] * legendre.legval(_POINTS, legendre.legder(_STATE_SERIES)).T


class Collocation(Transcription):
    """The nodes are the Radau points of the intervals between the times `mesh`, for each of `starts`.

    `duration` is the part of the horizon that is asked for. The task's scales are one.
    """

    def __init__(self, task: ControlProblem, mesh: Tensor, starts: Tensor, duration: Tensor) -> None:
        self.mesh, self.starts, self.duration, widths = mesh, starts, duration, mesh.diff()[:, None]
        super().__init__(task, [len(widths) * STAGES] * len(starts), 1)
        self.times = (mesh[:-1, None] + widths * mesh.new_tensor((_POINTS + 1) / 2)).flatten()
        self.weights = (widths * mesh.new_tensor(_TO_SERIES[0])).flatten().repeat(len(starts))[:, None]
        self.fades, self.final = self.fade(self.times).repeat(len(starts), 1), torch.ones_like(starts[:, 0])

    def select(self, runs: Tensor) -> "Collocation":
        return Collocation(self.task, self.mesh, self.starts[runs], self.duration)

    def fade(self, times: Tensor) -> Tensor:
        return (-self.task.discount / 2 * times).exp().clamp_min(TINY ** (1 / 3))[..., None]

    def by_interval(self, values: Tensor) -> Tensor:
        """(N, k) as (runs, intervals, stages, k)."""
        return values.reshape(len(self.starts), -1, STAGES, values.shape[1])

    def series(self, values: Tensor) -> Tensor:
        """The Legendre coefficients of `values` (N, k), as (runs, intervals, stages, k)."""
        return values.new_tensor(_TO_SERIES) @ self.by_interval(values)

    def interpolate(self, series: Tensor, times: Tensor) -> Tensor:
        """`series` at `times` (T,), as (runs, T, k). Past the horizon it keeps its last value."""
        times = times.minimum(self.mesh[-1])
        interval = (torch.searchsorted(self.mesh, times) - 1).clamp(min=0)
        local = 2 * (times - self.mesh[interval]) / self.mesh.diff()[interval] - 1
        polynomials = times.new_tensor(legendre.legvander(local.cpu().numpy(), STAGES - 1))
        return torch.einsum("rtsk,ts->rtk", series[:, interval], polynomials)

    def peaks(self, values: Tensor) -> Tensor:
        """The largest state and input in `values` (runs, intervals, ·, n + m), along a last axis."""
        return torch.stack([part.abs().amax((2, 3)) for part in values.split([self.n, self.m], -1)], -1)

    def relative(self, error: Tensor, w: Tensor) -> Tensor:
        """On each interval, the size of `error` (runs, intervals, ·, n + m) against what is still to come."""
        size = self.peaks(self.by_interval(w)).flip(1).cummax(1).values.flip(1)
        floor = _FLOOR * size[:, :1] * self.fade(self.mesh[1:].minimum(self.duration))
        return (self.peaks(error) / (size + floor).clamp_min(TINY)).amax(-1)

    def step_sizes(self, w: Tensor, step: Tensor) -> Tensor:
        return self.relative(self.by_interval(step), w).amax(1)

    def defect(self, w: Tensor, advanced: Tensor) -> Tensor:
        x = self.by_interval(w[:, : self.n])
        before = torch.cat([self.starts[:, None], x[:, :-1, -1]], 1)[:, :, None]
        return advanced - (w.new_tensor(_INCREMENTS) @ torch.cat([before, x], 2)).flatten(0, 2)

    def newton_systems(self, jacobian: Tensor, cost: WeightedCost) -> Callable[[Tensor], NewtonSystem]:
        """Each interval becomes one discrete step, whose variables are its first state and all its inputs."""
        n, m, s = self.n, self.m, STAGES
        A, B = jacobian.unflatten(0, (-1, s)).split([n, m], -1)
        increments = torch.kron(A.new_tensor(_INCREMENTS).contiguous(), eye(n, A))
        dynamics = increments[:, n:].repeat(len(A), 1, 1)
        _blocks(dynamics).sub_(A)
        drive = pad(-increments[:, :n], (0, s * m)).repeat(len(A), 1, 1)
        _blocks(drive[..., n:]).copy_(B)
        lu, pivots, _ = torch.linalg.lu_factor_ex(dynamics)
        states = torch.linalg.lu_solve(lu, pivots, drive).unflatten(1, (s, n))
        inputs = eye(n + s * m, A)[n:].view(s, m, -1).expand(len(A), -1, -1, -1)
        edges = [edge // s for edge in self.edges]
        return partial(_CondensedKKT, lu, pivots, torch.cat([states, inputs], 2), edges)

    def _terms(self, w: Tensor, nodes: Tensor | slice, cost: WeightedCost) -> tuple[Tensor, Tensor]:
        fade, weight = self.fades[nodes], self.weights[nodes]
        (x, u), worth = (w / fade).split([self.n, self.m], 1), weight * fade**2
        advanced = weight * fade * (self.task.motion(x, u) - self.task.discount / 2 * x)
        return advanced, cost.terms(self.task, Stages(x[:, None], u[:, None], worth, worth))


class _CondensedKKT:
    """`response` (intervals, stages, n + m, p) gives the nodes from the variables of their interval."""

    def __init__(
        self, lu: Tensor, pivots: Tensor, response: Tensor, edges: list[int], hessian: Tensor
    ) -> None:
        self.factors, self.response, self.n = (lu, pivots), response.flatten(1, 2), lu.shape[1] // STAGES
        self.hessian = hessian.unflatten(0, (-1, STAGES))
        condensed = self.response.mT @ (self.hessian @ response).flatten(1, 2)
        condensed[:: edges[1], : self.n, : self.n] += RIGID * eye(self.n, lu)
        self.steps = RiccatiKKT(condensed, response[:, -1, : self.n], edges)
        self.convex = self.steps.convex

    def solve(self, gradient: Tensor, defect: Tensor | None = None) -> tuple[Tensor, Tensor]:
        n, slope = self.n, gradient.reshape(*self.hessian.shape[:3], -1)
        w = torch.zeros_like(slope)
        if defect is not None:
            w[:, :, :n] = self._through_dynamics(defect.reshape(w[:, :, :n].shape), adjoint=False)
        step, ends = self.steps.solve(
            self.response.mT @ (slope + self.hessian @ w).flatten(1, 2), w[:, -1, :n]
        )
        w += (self.response @ step).view_as(w)
        force = (slope + self.hessian @ w)[:, :, :n]
        force[:, -1] += ends
        costate = self._through_dynamics(force, adjoint=True)
        return w.view(gradient.shape), costate.reshape(gradient[:, :n].shape)

    def _through_dynamics(self, right: Tensor, adjoint: bool) -> Tensor:
        return torch.linalg.lu_solve(*self.factors, right.flatten(1, 2), adjoint=adjoint).reshape(right.shape)


def _blocks(matrices: Tensor) -> Tensor:
    """A view of the diagonal blocks of (N, s·a, s·b), as (N, s, a, b)."""
    return (
        matrices.unflatten(2, (STAGES, -1)).unflatten(1, (STAGES, -1)).diagonal(dim1=1, dim2=3).movedim(-1, 1)
    )
