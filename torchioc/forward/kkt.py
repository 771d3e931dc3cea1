"""The Karush-Kuhn-Tucker system of a quadratic cost along linear dynamics.

Node k has the variables w_k = (x_k, inputs) and the multiplier λ_k of J_k w_k + c_k = x_{k+1}. Runs lie end
to end, between `edges`. `hessian` is (N, p, p), and `jacobian` (N, n, p) is zero at each run's last node.
Springs in the Hessian stand in for constraints, so that the system keeps its shape and cannot be singular.
"""

from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchioc.numerics.linalg import eye, symmetric
from torchioc.numerics.tolerances import SOLVER_TOLERANCE

RIGID = 1e20  # a spring that holds a variable to the last digit
# Stiff enough to confine a cost of order one to the dynamics, with eight digits left for its curvature.
_CONFINEMENT = 1 / SOLVER_TOLERANCE


class NewtonSystem(Protocol):
    @property
    def convex(self) -> Tensor:
        """For each run, whether the cost curves upward along every motion that the dynamics allow."""

    def solve(self, gradient: Tensor, defect: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The stationary w (N, p, ...) and λ (N, n, ...), for the cost's `gradient` and the dynamics' c."""


class RiccatiKKT:
    """By a Riccati recursion, all runs at once and on their own device. Each start has a rigid spring."""

    def __init__(self, hessian: Tensor, jacobian: Tensor, edges: list[int]) -> None:
        bounds, n = torch.tensor(edges, device=hessian.device), jacobian.shape[1]
        # A short run repeats its last node, which leads nowhere.
        steps = torch.arange(int(bounds.diff().max()), device=hessian.device)[:, None]
        self.nodes, run = (
            (bounds[:-1] + steps).minimum(bounds[1:] - 1),
            torch.repeat_interleave(bounds.diff()),
        )
        self.last = bounds[1:] - 1
        self.places = torch.arange(edges[-1], device=hessian.device) - bounds[run], run
        self.jacobian, value, stages = self._by_step(jacobian), hessian.new_zeros(len(edges) - 1, n, n), []
        failures = []
        for H, J in zip(self._by_step(hessian).unbind()[::-1], self.jacobian.unbind()[::-1], strict=True):
            total = torch.baddbmm(H, J.mT, value @ J)
            root, failure = torch.linalg.cholesky_ex(total[:, n:, n:])
            gain = torch.cholesky_solve(total[:, n:, :n], root)
            stages.append((value, root, gain))
            failures.append(failure)
            value = symmetric(torch.baddbmm(total[:, :n, :n], total[:, :n, n:], gain, alpha=-1))
        self.stages, self.hold = stages[::-1], value.diagonal(dim1=1, dim2=2)[..., None]
        self.convex = (torch.stack(failures) == 0).all(0)

    def _by_step(self, values: Tensor) -> Tensor:
        return values.index_select(0, self.nodes.flatten()).unflatten(0, self.nodes.shape)

    @cached_property
    def _policy(self) -> tuple[Tensor, ...]:
        """At each step: the next cost to go, the inputs' Cholesky factor, w from x, and the closed loop."""
        value, root, gain = (torch.stack(part) for part in zip(*self.stages, strict=True))
        feedback = torch.cat([eye(value.shape[-1], gain).expand_as(value), -gain], 2)
        return value, root, feedback, self.jacobian @ feedback

    def solve(self, gradient: Tensor, defect: Tensor | None = None) -> tuple[Tensor, Tensor]:
        n, (value, root, feedback, F) = self.jacobian.shape[2], self._policy
        g = self._by_step(gradient.reshape(*gradient.shape[:2], -1))
        c = (
            torch.zeros_like(g[:, :, :n])
            if defect is None
            else self._by_step(defect.reshape(len(defect), n, -1))
        )
        pull = value @ c
        slopes = _affine_recursion(F.mT.flip(0), (feedback.mT @ g + F.mT @ pull).flip(0), 0 * c[0]).flip(0)
        B = self.jacobian[..., n:]
        feedforward = -torch.cholesky_solve(g[:, :, n:] + B.mT @ (pull + slopes[1:]), root)
        x = _affine_recursion(F, B @ feedforward + c, -slopes[0] / self.hold)
        w = feedback @ x[:-1]
        w[:, :, n:] += feedforward
        costate = (value @ x[1:] + slopes[1:])[self.places].index_fill(0, self.last, 0)
        return w[self.places].view(gradient.shape), costate.view(len(gradient), n, *gradient.shape[2:])


def _affine_recursion(matrices: Tensor, offsets: Tensor, start: Tensor) -> Tensor:
    """z_0 = `start` and z_{k+1} = matrices_k z_k + offsets_k, stacked."""
    states = [start]
    for matrix, offset in zip(matrices, offsets, strict=True):
        states.append(torch.baddbmm(offset, matrix, states[-1]))
    return torch.stack(states)


class KKT:
    """As one banded matrix, by LAPACK on the CPU.

    This stays beside the recursion for few long runs: one of 1,000 steps with four states takes 5 ms against
    79. Its pivoting also keeps the digits that a recursion loses to a rigid end or a free start.
    """

    def __init__(self, hessian: Tensor, jacobian: Tensor, edges: list[int]) -> None:
        self.H, self.J, self.edges = hessian.cpu().numpy(), jacobian.cpu().numpy(), edges
        self.device, self.reach = hessian.device, sum(jacobian.shape[1:]) - 1
        self.linked = ~np.isin(np.arange(1, edges[-1] + 1), edges)  # which nodes have a successor

    @cached_property
    def convex(self) -> Tensor:
        from scipy.linalg.lapack import dpbtrf

        H, J, (count, n, p) = self.H, self.J, self.J.shape
        band, (i, j), (a, b) = np.zeros((count, p, p + n)), np.tril_indices(p), np.indices((n, p))
        band[:, j, i - j] = (H + _CONFINEMENT * J.transpose(0, 2, 1) @ J)[:, i, j]
        band[:, b, p + a - b] = -_CONFINEMENT * J
        band[np.roll(self.linked, 1), :n, 0] += _CONFINEMENT
        runs = (band[start:stop].reshape(-1, p + n).T for start, stop in pairwise(self.edges))
        return torch.tensor([dpbtrf(run, lower=1)[1] == 0 for run in runs], device=self.device)

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        from scipy.linalg.lapack import dgbtrf

        H, J, (count, n, p), linked = self.H, self.J, self.J.shape, self.linked
        size, middle = p + n, 2 * self.reach
        band, (i, j) = np.zeros((count, size, 3 * size - 2)), np.indices((size, size))
        band[:, j, middle + i - j] = np.block(
            [[H, J.transpose(0, 2, 1)], [J, ~linked[:, None, None] * np.eye(n)]]
        )
        band[linked, p:, middle + n] = band[np.roll(linked, 1), :n, middle - n] = -1
        return dgbtrf(band.reshape(count * size, -1).T, self.reach, self.reach, overwrite_ab=1)[:2]

    def solve(self, gradient: Tensor, defect: Tensor | None = None) -> tuple[Tensor, Tensor]:
        from scipy.linalg.lapack import dgbtrs

        (lu, pivots), (_, n, p) = self._factors, self.J.shape
        right = -torch.cat([gradient, torch.zeros_like(gradient[:, :n]) if defect is None else defect], 1)
        solved = dgbtrs(lu, self.reach, self.reach, right.reshape(len(pivots), -1).cpu().numpy(), pivots)[0]
        both = torch.from_numpy(solved).to(right).reshape(right.shape)
        return both[:, :p], both[:, p:]
