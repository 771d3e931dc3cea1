"""An optimal control problem as a nonlinear programme, whose variables are states and inputs at nodes.

The nodes of all runs lie end to end, so runs may differ in length. `shooting` and `collocation` say how the
dynamics join the nodes, and `sqp` minimises either.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchioc.forward.control_problem import ControlProblem, WeightedCost
from torchioc.forward.derivatives import second_order
from torchioc.forward.kkt import NewtonSystem
from torchioc.numerics.linalg import eye, positive

Derivatives = tuple[Tensor, ...]  # F, its Jacobian, and `hessian`, `mixed` and `bending` of a `LocalModel`

_CHUNK_NODES = 1 << 14  # differentiated at once, which bounds the memory of the graph


class Iterate(NamedTuple):
    w: Tensor  # (N, p): each node's state and inputs, over their scales
    costate: Tensor  # (N, n)


class LocalModel(NamedTuple):
    """The derivatives of the problem at each node of an iterate."""

    defect: Tensor  # (N, n): how far the dynamics are from holding
    jacobian: Tensor  # (N, n, p)
    gradient: Tensor  # (N, p), of the cost
    hessian: Tensor  # (N, p, p), of the Lagrangian
    mixed: Tensor  # (N, p, P): the gradient of each term of the cost
    excess: Tensor  # (N, r): of each limit, which holds where this is not positive
    normals: Tensor  # (N, r, p): its gradient
    multipliers: Tensor  # (N, r)
    bending: Tensor  # the dynamics' part of `hessian`, where it was found apart, and else (N, 0, p)

    @property
    def distances(self) -> Tensor:
        """The excess in units of w."""
        return self.excess / positive(self.normals.norm(dim=-1))


class Solutions(NamedTuple):
    x: Tensor  # (runs, T, n)
    u: Tensor  # (runs, T, m)
    solved: Tensor  # (runs,)


class Transcription(ABC):
    """Runs of these `lengths` in nodes. Each node has a state and `q` values of the input."""

    final: Tensor  # (runs,): the weight of a cost that is paid at the last node

    def __init__(self, task: ControlProblem, lengths: list[int], q: int) -> None:
        self.task, self.n, self.m, self.q = task, len(task.state_scale), len(task.input_scale), q
        self.scale = torch.cat([task.state_scale, task.input_scale.repeat(q)])
        self.edges = [0, *accumulate(lengths)]
        edges = torch.tensor(self.edges, device=self.scale.device)
        self.first, self.last, self.run = edges[:-1], edges[1:] - 1, torch.repeat_interleave(edges.diff())

    @abstractmethod
    def select(self, runs: Tensor) -> "Transcription":
        """The runs that the mask `runs` marks."""

    @abstractmethod
    def defect(self, w: Tensor, advanced: Tensor) -> Tensor:
        """The residuals (N, n) of the dynamics, given the first result of `_terms`."""

    @abstractmethod
    def newton_systems(self, jacobian: Tensor, cost: WeightedCost) -> Callable[[Tensor], NewtonSystem]:
        """From a Hessian to its Newton system on these linearised dynamics, with the starts held."""

    @abstractmethod
    def _terms(self, w: Tensor, nodes: Tensor | slice, cost: WeightedCost) -> tuple[Tensor, Tensor]:
        """The nonlinear part F (N, n) of the dynamics at these nodes, and the terms (N, P) of the cost."""

    def excess(self, w: Tensor) -> Tensor:
        """Of each limit at each node, (N, r). It is −1 where a limit does not apply."""
        return w[:, :0]

    def _limits(self, w: Tensor, multipliers: Tensor | None) -> tuple[Tensor, Tensor, Tensor | float]:
        """The excess, its gradient, and the Hessian of multipliersᵀexcess."""
        return w[:, :0], w.new_zeros(len(w), 0, w.shape[1]), 0.0

    def terms(self, w: Tensor, cost: WeightedCost) -> Tensor:
        """What each weight multiplies at each node, (N, P), without `forms` and the spring."""
        return self._terms(w, slice(None), cost)[1]

    def violation(self, local: LocalModel) -> Tensor:
        """Each run's greatest excess over a limit, in units of w."""
        return self.by_run(pad(local.distances, (0, 1)).amax(1), "amax")

    def by_run(self, values: Tensor, reduce: str = "sum") -> Tensor:
        """`values` (N,) reduced over the nodes of each run."""
        return values.new_zeros(len(self.first)).scatter_reduce(0, self.run, values, reduce)

    def step_sizes(self, w: Tensor, step: Tensor) -> Tensor:
        """The relative size of each run's step from `w`."""
        return self.by_run(step.abs().amax(1), "amax")

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The least and greatest value of w, each (p,)."""
        low, high = (torch.full_like(self.scale, side) for side in (-math.inf, math.inf))
        if self.task.limits is not None:
            low[self.n :], high[self.n :] = (side.repeat(self.q) for side in self.task.limits)
        return low / self.scale, high / self.scale

    def evaluate(self, w: Tensor, cost: WeightedCost) -> tuple[Tensor, Tensor]:
        """Each run's cost, and the defects."""
        advanced, terms = self._terms(w, slice(None), cost)
        return self.by_run(terms @ cost.weights) + self._terminal(w, cost)[0], self.defect(w, advanced)

    def linearise(self, path: Iterate, cost: WeightedCost, multipliers: Tensor | None = None) -> LocalModel:
        advanced, jacobian, hessian, mixed, bending = self._derivatives(path, cost)
        n, slope = self.n, mixed @ cost.weights
        _, terminal_slope, curvature = self._terminal(path.w, cost)
        slope[self.last, :n] += terminal_slope
        hessian[self.last, :n, :n] += curvature
        if cost.forms is not None:
            terms = torch.einsum("pij,rj->rip", self._normalised(cost.forms), path.w[self.last, :n])
            mixed[self.last, :n] += 2 * self.final[:, None, None] * terms
        excess, normals, bend = self._limits(path.w, multipliers)
        limits = excess, normals, torch.zeros_like(excess) if multipliers is None else multipliers
        return LocalModel(
            self.defect(path.w, advanced), jacobian, slope, hessian.add_(bend), mixed, *limits, bending
        )

    def _derivatives(self, path: Iterate, cost: WeightedCost) -> Derivatives:
        chunks = torch.arange(len(path.w), device=path.w.device).split(_CHUNK_NODES)
        parts = zip(*(self._differentiate(path.w[k], path.costate[k], k, cost) for k in chunks), strict=True)
        return tuple(torch.cat(part).nan_to_num_(0, 0, 0) for part in parts)

    def _differentiate(self, w: Tensor, costate: Tensor, nodes: Tensor, cost: WeightedCost) -> Derivatives:
        values, jacobian, hessian = second_order(
            lambda points, rows: torch.cat(self._terms(points, nodes[rows], cost), 1),
            w,
            torch.cat([costate, cost.weights.expand(len(w), -1)], 1),
        )
        return values[:, : self.n], jacobian[:, : self.n], hessian, jacobian[:, self.n :].mT, hessian[:, :0]

    def _normalised(self, forms: Tensor) -> Tensor:
        return forms * self.task.state_scale * self.task.state_scale[:, None]

    def _terminal(self, w: Tensor, cost: WeightedCost) -> tuple[Tensor, Tensor, Tensor]:
        """The quadratic cost of each last state, with its gradient and Hessian."""
        x = w[self.last, : self.n]
        if cost.forms is not None:
            matrix = self._normalised(torch.tensordot(cost.weights, cost.forms, 1))
            curvature = 2 * self.final[:, None, None] * matrix
        else:
            ends = x[:, :0] if cost.ends is None else cost.ends  # of the first states, or of all
            x, pulled = x - pad(ends, (0, self.n - ends.shape[1])), eye(self.n, x)[: ends.shape[1]]
            curvature = cost.stiffness * (pulled.T @ pulled).expand(len(x), -1, -1)
        slope = (curvature @ x[..., None])[..., 0]
        return (slope * x).sum(1) / 2, slope, curvature
