"""The infinite-horizon problem, as collocation sees it.

Paths are stored times e^(−ρt/2). In those variables the discount becomes a damping of ρ/2, the cost is
undiscounted, and every path of finite cost decays.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.forward.derivatives import gradient, jacobians
from torchioc.forward.radau import Mesh, still_to_come
from torchioc.systems.base import System

# Errors are relative to a signal's current size until it has fallen to this fraction of its largest.
_FLOOR = 1e-3


class Path(NamedTuple):
    start: Tensor  # (runs, n)
    x: Tensor  # (runs, N, s, n)
    u: Tensor  # (runs, N, s, m)
    costate: Tensor  # (runs, N, s, n)

    def select(self, runs: Tensor) -> "Path":
        return Path(*(part[runs] for part in self))

    def assign(self, runs: Tensor, other: "Path") -> None:
        for part, values in zip(self, other, strict=True):
            part[runs] = values


class LocalModel(NamedTuple):
    """Derivatives at every node, each with leading axes (runs, N, s)."""

    A: Tensor  # (n, n)
    B: Tensor  # (n, m)
    cost_gradient: Tensor  # (n,)
    hessian_xx: Tensor  # (n, n), of the Hamiltonian
    hessian_xu: Tensor  # (n, m)


@dataclass(frozen=True)
class Problem:
    system: System
    Q: Callable[[Tensor], Tensor]
    R: Tensor
    discount: float
    terminal: Tensor  # xᵀ·terminal·x stands for the cost beyond the horizon
    duration: float  # the part of the horizon that is asked for

    def fade(self, times: Tensor) -> Tensor:
        return (-self.discount / 2 * times).exp().clamp_min(1e-100)[..., None]

    def cost_and_defect(self, mesh: Mesh, path: Path) -> tuple[Tensor, Tensor]:
        """Each run's cost (runs,), and f + gu − x' at the nodes (runs, N, s, n)."""
        fade = self.fade(mesh.times)
        x, u = (path.x / fade).flatten(0, 2), (path.u / fade).flatten(0, 2)
        velocity = fade * self.system(x, u).view_as(path.x) - self.discount / 2 * path.x
        running = fade[..., 0] ** 2 * self.Q(x).view(path.x.shape[:3]) + (path.u @ self.R * path.u).sum(-1)
        end = path.x[:, -1, -1]
        cost = (mesh.weights * running).sum((1, 2)) + (end @ self.terminal * end).sum(-1)
        return cost, velocity - mesh.slopes(path.start, path.x)

    @torch.enable_grad()
    def local_model(self, mesh: Mesh, path: Path) -> LocalModel:
        fade = self.fade(mesh.times)
        x, u, costate = ((part / fade).flatten(0, 2) for part in (path.x, path.u, path.costate))
        B = self.system.g(x).detach().expand(*x.shape, u.shape[-1])
        velocity = self.system(x.requires_grad_(), u.requires_grad_())
        cost_gradient = gradient(self.Q(x), x, create_graph=True)
        hamiltonian_gradient = cost_gradient + gradient((costate * velocity).sum(-1), x, create_graph=True)
        A = jacobians(velocity, x)[0]
        A.diagonal(dim1=-2, dim2=-1).sub_(self.discount / 2)
        parts = (A, B, cost_gradient.detach(), *jacobians(hamiltonian_gradient, x, u))
        model = LocalModel(*(part.unflatten(0, path.x.shape[:3]) for part in parts))
        return model._replace(cost_gradient=fade * model.cost_gradient)

    def relative(self, mesh: Mesh, error: Tensor, signal: Tensor) -> Tensor:
        """The size of `error` against that of `signal`, both (runs, N, ·, k), on each interval: (runs, N)."""
        size = still_to_come(signal.abs().amax((2, 3)))
        floor = _FLOOR * size[:, :1] * self.fade(mesh.edges[1:].clamp(max=self.duration))[:, 0]
        return error.abs().amax((2, 3)) / (size + floor).clamp_min(1e-300)
