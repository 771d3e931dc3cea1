"""Optimal control on a grid of times: x_{k+1} = F(x_k, v_k), at a cost that is linear in its weights.

In discrete time, and under a hold, v_k is the input. Otherwise it is the input at the start, middle and end
of the interval, and F and the cost are the classical Runge-Kutta step. Its stationary points follow the
continuous plan to fourth order in the states, and to third in the inputs. The step is written out because
the cost needs its stages.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchioc.forward.derivatives import gradient, jacobians
from torchioc.numerics.linalg import TINY, eye, pack, symmetric

_CHUNK_ROWS = 1 << 15  # differentiated at once, which bounds the memory of the graph
_MOST_KINDS = 8  # of steps: an even clock has two or three, and an uneven one gains nothing from sorting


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


@dataclass(frozen=True)
class WeightedCost:
    """Q(x) + uᵀRu, where `weights` holds the packed R, then the weights of `features`."""

    features: Callable[[Tensor], Tensor]
    weights: Tensor  # (P,), scaled so that the cost of a typical state is of order one
    forms: Tensor | None = None  # (P, n, n): the last state x pays xᵀ(Σ weights·forms)x
    ends: Tensor | None = None  # (runs, n), normalised: a spring of `stiffness` pulls the last state there
    stiffness: float = 0.0
    quadratic: bool = False  # whether each feature is a quadratic form


class Iterate(NamedTuple):
    w: Tensor  # (N, p): each node's state and v, over their scales
    costate: Tensor  # (N, n)


class LocalModel(NamedTuple):
    """The derivatives of the problem at each node of a path."""

    defect: Tensor  # (N, n): F(w_k) − x_{k+1}
    jacobian: Tensor  # (N, n, p)
    gradient: Tensor  # (N, p), of the cost
    hessian: Tensor  # (N, p, p), of the Lagrangian
    mixed: Tensor  # (N, p, P): the gradient of each term of the cost


class Grid:
    """The nodes of several runs, end to end: their `clocks`, each interval in `pieces`, then a `tail`."""

    def __init__(
        self, task: ControlProblem, clocks: Sequence[Tensor], pieces: int = 1, tail: Tensor | None = None
    ) -> None:
        self.task, self.clocks, self.pieces, self.tail = task, clocks, pieces, tail
        self.n, self.m, self.q = len(task.state_scale), len(task.input_scale), 3 if task.smooth else 1
        self.scale = torch.cat([task.state_scale, task.input_scale.repeat(self.q)])
        nodes, places = zip(*map(self._nodes, clocks), strict=True)
        self.edges = [0, *accumulate(map(len, nodes))]
        self.t, bounds = torch.cat(nodes), torch.tensor(self.edges, device=self.scale.device)
        self.samples = torch.cat([place + first for place, first in zip(places, self.edges, strict=False)])
        self.first, self.last, self.run = bounds[:-1], bounds[1:] - 1, torch.repeat_interleave(bounds.diff())
        self.h = (self.t.roll(-1) - self.t).clamp(min=0)
        self.linked = (self.h > 0)[:, None]
        self.input_weights, self.worth = self._quadrature()
        self.final = self.worth[self.last]
        self.state_weights = self.input_weights.clone()
        if task.end == "running":
            self.state_weights[self.last, 0] = self.final

    def _nodes(self, clock: Tensor) -> tuple[Tensor, Tensor]:
        """One run's nodes, and the places of its samples among them."""
        if self.task.period is not None:
            places = (clock / self.task.period).round().long()
            nodes = torch.arange(int(places[-1]) + 1).to(clock) * self.task.period
        else:
            pieces = self.pieces if self.task.smooth else 1
            places = torch.arange(len(clock), device=clock.device) * pieces
            inner = clock[:-1, None] + clock.diff()[:, None] * torch.arange(pieces).to(clock) / pieces
            nodes = torch.cat([inner.flatten(), clock[-1:]])
        return nodes if self.tail is None else torch.cat([nodes, nodes[-1] + self.tail]), places

    def _quadrature(self) -> tuple[Tensor, Tensor]:
        """The weights of each node's stages, and of a lump sum paid there. A typical step weighs one."""
        if self.task.period is not None:
            fade = (-self.task.discount * self.t).exp()
            return fade[:, None] * self.linked, fade
        count, h = self.pieces if self.task.held else 1, self.h[:, None]
        offsets = h.new_tensor([(k + part) / count for k in range(count) for part in (0, 0.5, 0.5, 1)])
        fade = (-self.task.discount * (self.t[:, None] + h * offsets)).exp() / h[self.linked].mean()
        return fade * h * h.new_tensor([1, 2, 2, 1] * count) / (6 * count), fade[:, 0]

    def by_run(self, values: Tensor, reduce: str = "sum") -> Tensor:
        """`values` (N,) reduced over the nodes of each run."""
        return values.new_zeros(len(self.first)).scatter_reduce(0, self.run, values, reduce)

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The least and greatest value of w, each (p,)."""
        low, high = (torch.full_like(self.scale, side) for side in (-math.inf, math.inf))
        if self.task.limits is not None:
            low[self.n :], high[self.n :] = (side.repeat(self.q) for side in self.task.limits)
        return low / self.scale, high / self.scale

    def through(self, runs: Sequence[tuple[Tensor, Tensor, Tensor]]) -> Iterate:
        """The path that joins each run's samples (t, x, u) by straight lines."""
        parts = []
        for (start, stop), (t, x, u) in zip(pairwise(self.edges), runs, strict=True):
            nodes, h = self.t[start:stop], self.h[start:stop]
            parts.append(
                torch.cat([_at(nodes, t, x), *(_at(nodes + h * k / 2, t, u) for k in range(self.q))], 1)
            )
        w = torch.cat(parts) / self.scale
        return Iterate(w, torch.zeros_like(w[:, : self.n]))

    def places(self) -> tuple[Tensor, Tensor]:
        """Where w holds each node's state and input, as an index (N, n + m). The last input ends a step."""
        nodes, slots = torch.meshgrid(
            *(torch.arange(size, device=self.t.device) for size in (len(self.t), self.n + self.m)),
            indexing="ij",
        )
        nodes, slots = nodes.clone(), slots.clone()
        ends = self.last - (len(self.tail) if self.tail is not None and self.task.smooth else 0)
        for last in (self.last, ends):
            nodes[last, self.n :] = last[:, None] - 1
            slots[last, self.n :] = slots[0, self.n :] + (self.q - 1) * self.m
        return nodes, slots

    def signals(self, w: Tensor) -> Tensor:
        """States, then inputs, at every node and in the task's units, (N, n + m)."""
        return (w * self.scale)[self.places()]

    def jumps(self, w: Tensor) -> Tensor:
        """Of a continuous plan's inputs at the nodes, for w (N, p, ...). They show the grid's error."""
        ends = torch.stack([clock[-1] for clock in self.clocks])[self.run]
        inner = (self.t + 1.5 * self.h < ends) & self.linked[:, 0] & self.task.smooth
        return (w[:, -self.m :] - w[:, self.n : self.n + self.m].roll(-1, 0))[inner].flatten(0, 1)

    def runs(self, w: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
        values = self.signals(w)
        return [(self.t[a:b], values[a:b, : self.n], values[a:b, self.n :]) for a, b in pairwise(self.edges)]

    def stages(self, w: Tensor, nodes: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor, Tensor]:
        """F(w), and the states (N, s, n) and inputs (N, s, m) at which the cost is paid on the way."""
        x, *v = (w * self.scale).split([self.n] + [self.m] * self.q, 1)
        if self.task.period is not None:
            return self.task.motion(x, v[0]) / self.task.state_scale, x[:, None], v[0][:, None]
        count = self.pieces if self.task.held else 1
        h, inputs, states = self.h[nodes, None] / count, [v[k * (self.q > 1)] for k in (0, 1, 1, 2)], []
        for _ in range(count):
            slopes: list[Tensor] = []
            for u, part in zip(inputs, (0, 0.5, 0.5, 1), strict=True):
                states.append(x + part * h * slopes[-1] if slopes else x)
                slopes.append(self.task.motion(states[-1], u))
            x = x + h / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
        return x / self.task.state_scale, torch.stack(states, 1), torch.stack(inputs * count, 1)

    def defect(self, w: Tensor, advanced: Tensor) -> Tensor:
        return (advanced - w[:, : self.n].roll(-1, 0)).where(self.linked, 0)

    @torch.enable_grad()
    def dynamics(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """The defects and their Jacobian."""
        variables = w.clone().requires_grad_()
        advanced = self.stages(variables)[0]
        return self.defect(w, advanced.detach()), jacobians(advanced, variables)[0].where(
            self.linked[..., None], 0
        )

    def evaluate(self, w: Tensor, objective: WeightedCost) -> tuple[Tensor, Tensor]:
        """Each run's cost, and the defects."""
        advanced, terms = self._terms(w, slice(None), objective)
        return self.by_run(terms @ objective.weights) + self._terminal(w, objective)[0], self.defect(
            w, advanced
        )

    def linearise(self, path: Iterate, objective: WeightedCost) -> LocalModel:
        (count, p), n = path.w.shape, self.n
        if self.task.linear and objective.quadratic and int(self._kinds.max()) < _MOST_KINDS:
            advanced, jacobian, hessian, mixed = self._constant_derivatives(path.w, objective)
        else:
            chunks = torch.arange(count, device=self.t.device).split(_CHUNK_ROWS // p)
            each = (self._derivatives(path.w[k], path.costate[k], k, objective) for k in chunks)
            parts = zip(*each, strict=True)
            advanced, jacobian, hessian, mixed = (torch.cat(part).nan_to_num(0, 0, 0) for part in parts)
        slope = mixed @ objective.weights
        _, terminal_slope, curvature = self._terminal(path.w, objective)
        slope[self.last, :n] += terminal_slope
        hessian[self.last, :n, :n] += curvature
        hessian[self.last, n:, n:] = eye(p - n, slope)  # the last node's inputs do nothing
        if objective.forms is not None:
            terms = torch.einsum("pij,rj->rip", self._normalised(objective.forms), path.w[self.last, :n])
            mixed[self.last, :n] += 2 * self.final[:, None, None] * terms
        return LocalModel(self.defect(path.w, advanced), jacobian * self.linked[..., None], slope, hessian, mixed)

    def _terms(self, w: Tensor, nodes: Tensor | slice, objective: WeightedCost) -> tuple[Tensor, Tensor]:
        advanced, x, u = self.stages(w, nodes)
        effort = pack((u * self.input_weights[nodes, :, None]).mT @ u)
        return advanced, torch.cat(
            [effort, (objective.features(x) * self.state_weights[nodes, :, None]).sum(1)], 1
        )

    @torch.enable_grad()
    def _derivatives(self, w: Tensor, costate: Tensor, nodes: Tensor, objective: WeightedCost) -> list[Tensor]:
        """Copy i of a node differentiates entry i of the Lagrangian's gradient, so two passes give all."""
        count, p = w.shape
        copies, weights = nodes.repeat_interleave(p), objective.weights.expand(count, -1)
        variables = [part.repeat_interleave(p, 0) for part in (w, costate, weights)]
        w, costate, weights = (variable.requires_grad_() for variable in variables)
        advanced, terms = self._terms(w, copies, objective)
        slope = gradient((terms * weights).sum(1) + (advanced * costate).sum(1), w, create_graph=True)
        own = slope.view(count, p, p).diagonal(dim1=1, dim2=2).sum()
        hessian, jacobian, mixed = (
            part.reshape(count, p, -1) for part in torch.autograd.grad(own, variables, materialize_grads=True)
        )
        return [advanced.detach()[::p], jacobian.mT, symmetric(hessian), mixed]

    @cached_property
    def _kinds(self) -> Tensor:
        """For each node, the number of its length of step."""
        return (self.h / self.h.max()).round(decimals=10).unique(return_inverse=True)[1]

    def _constant_derivatives(self, w: Tensor, objective: WeightedCost) -> list[Tensor]:
        """Those of a linear-quadratic problem, which are worked out once for each length of step."""
        (count, p), axes = w.shape, eye(w.shape[1], w)
        jacobian, hessian = w.new_empty(count, self.n, p), w.new_empty(count, p, p)
        mixed = w.new_empty(count, p, len(objective.weights))
        for kind in self._kinds.unique():
            nodes = (self._kinds == kind).nonzero()[:, 0]
            _, J, H, M = self._derivatives(axes, 0 * axes[:, : self.n], nodes[:1].expand(p), objective)
            fade = (self.worth[nodes] / self.worth[nodes[0]].clamp(min=TINY))[:, None, None]
            jacobian[nodes], hessian[nodes] = J[0], fade * H[0]
            mixed[nodes] = fade * torch.tensordot(w[nodes], M, 1)
        return [(jacobian @ w[..., None])[..., 0], jacobian, hessian, mixed]

    def _normalised(self, forms: Tensor) -> Tensor:
        return forms * self.task.state_scale * self.task.state_scale[:, None]

    def _terminal(self, w: Tensor, objective: WeightedCost) -> tuple[Tensor, Tensor, Tensor]:
        """The quadratic cost of each last state, with its gradient and Hessian."""
        x = w[self.last, : self.n]
        if objective.forms is not None:
            matrix = self._normalised(torch.tensordot(objective.weights, objective.forms, 1))
            curvature = 2 * self.final[:, None, None] * matrix
        else:
            x = x if objective.ends is None else x - objective.ends
            curvature = objective.stiffness * eye(self.n, x).expand(len(x), -1, -1)
        slope = (curvature @ x[..., None])[..., 0]
        return (slope * x).sum(1) / 2, slope, curvature


def _at(times: Tensor, t: Tensor, values: Tensor) -> Tensor:
    columns = [np.interp(times.cpu().numpy(), t.cpu().numpy(), column) for column in values.T.cpu().numpy()]
    return torch.from_numpy(np.stack(columns, 1)).to(values)


Task, Objective, Path = ControlProblem, WeightedCost, Iterate
