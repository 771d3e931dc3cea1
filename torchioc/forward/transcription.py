"""An optimal control problem as a nonlinear programme, whose variables are states and inputs at nodes.

The nodes of all runs lie end to end, so runs may differ in length. `shooting` and `collocation` say how the
dynamics join the nodes, and `sqp` minimises either.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchioc.forward.derivatives import jacobians, second_order
from torchioc.forward.kkt import NewtonSystem
from torchioc.numerics.linalg import eye, pack

Derivatives = tuple[Tensor, Tensor, Tensor, Tensor]  # F, its Jacobian, and `hessian` and `mixed` of a model

_CHUNK_NODES = 1 << 13  # differentiated at once, which bounds the memory of the graph


@dataclass(frozen=True)
class ControlProblem:
    """An optimal control problem, but for its cost."""

    motion: Callable[[Tensor, Tensor], Tensor]  # of x (N, n) and u (N, m): x', or x⁺ if there is a period
    state_scale: Tensor  # (n,), typical magnitudes
    input_scale: Tensor  # (m,)
    period: float | None = None
    end: str = "free"  # "running": the last state pays Q once more. "infinite": there is none
    discount: float = 0.0
    limits: tuple[Tensor, Tensor] | None = None
    held: bool = False  # whether inputs are constant between the samples of a continuous plan
    linear: bool = False  # whether `motion` is Ax + Bu

    @property
    def smooth(self) -> bool:
        return self.period is None and not self.held

    @torch.enable_grad()
    def linearised(self, x: Tensor, u: Tensor) -> list[Tensor]:
        """A (N, n, n) and B (N, n, m) of `motion`."""
        x, u = x.clone().requires_grad_(), u.clone().requires_grad_()
        return jacobians(self.motion(x, u), x, u)

    @cached_property
    def at_origin(self) -> tuple[Tensor, Tensor]:
        """A (n, n) and B (n, m) there."""
        A, B = self.linearised(0 * self.state_scale[None], 0 * self.input_scale[None])
        return A[0], B[0]


@dataclass(frozen=True)
class WeightedCost:
    """Q(x) + uᵀRu, where `weights` holds the packed R, then the weights of `features`."""

    features: Callable[[Tensor], Tensor]
    weights: Tensor  # (P,), scaled so that the cost of a typical state is of order one
    forms: Tensor | None = None  # (P, n, n): the last state x pays xᵀ(Σ weights·forms)x
    ends: Tensor | None = None  # (runs, n), normalised: a spring of `stiffness` pulls the last state there
    stiffness: float = 0.0
    quadratic: bool = False  # whether each feature is a quadratic form

    def terms(self, x: Tensor, u: Tensor, state_weights: Tensor, input_weights: Tensor) -> Tensor:
        """What each weight multiplies, (N, P), summed over the stages of x (N, s, n) and u (N, s, m)."""
        effort = pack((u * input_weights[..., None]).mT @ u)
        return torch.cat([effort, (self.features(x) * state_weights[..., None]).sum(1)], 1)

    def select(self, runs: Tensor) -> Self:
        return self if self.ends is None else replace(self, ends=self.ends[runs])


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

    def linearise(self, path: Iterate, cost: WeightedCost) -> LocalModel:
        advanced, jacobian, hessian, mixed = self._derivatives(path, cost)
        n, slope = self.n, mixed @ cost.weights
        _, terminal_slope, curvature = self._terminal(path.w, cost)
        slope[self.last, :n] += terminal_slope
        hessian[self.last, :n, :n] += curvature
        if cost.forms is not None:
            terms = torch.einsum("pij,rj->rip", self._normalised(cost.forms), path.w[self.last, :n])
            mixed[self.last, :n] += 2 * self.final[:, None, None] * terms
        return LocalModel(self.defect(path.w, advanced), jacobian, slope, hessian, mixed)

    def _derivatives(self, path: Iterate, cost: WeightedCost) -> Derivatives:
        chunks = torch.arange(len(path.w), device=path.w.device).split(_CHUNK_NODES)
        parts = zip(*(self._differentiate(path.w[k], path.costate[k], k, cost) for k in chunks), strict=True)
        advanced, jacobian, hessian, mixed = (torch.cat(part).nan_to_num(0, 0, 0) for part in parts)
        return advanced, jacobian, hessian, mixed

    def _differentiate(self, w: Tensor, costate: Tensor, nodes: Tensor, cost: WeightedCost) -> Derivatives:
        values, jacobian, hessian = second_order(
            lambda points, rows: torch.cat(self._terms(points, nodes[rows], cost), 1),
            w,
            torch.cat([costate, cost.weights.expand(len(w), -1)], 1),
        )
        return values[:, : self.n], jacobian[:, : self.n], hessian, jacobian[:, self.n :].mT

    def _normalised(self, forms: Tensor) -> Tensor:
        return forms * self.task.state_scale * self.task.state_scale[:, None]

    def _terminal(self, w: Tensor, cost: WeightedCost) -> tuple[Tensor, Tensor, Tensor]:
        """The quadratic cost of each last state, with its gradient and Hessian."""
        x = w[self.last, : self.n]
        if cost.forms is not None:
            matrix = self._normalised(torch.tensordot(cost.weights, cost.forms, 1))
            curvature = 2 * self.final[:, None, None] * matrix
        else:
            x = x if cost.ends is None else x - cost.ends
            curvature = cost.stiffness * eye(self.n, x).expand(len(x), -1, -1)
        slope = (curvature @ x[..., None])[..., 0]
        return (slope * x).sum(1) / 2, slope, curvature
