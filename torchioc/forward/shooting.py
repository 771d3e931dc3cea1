"""Direct multiple shooting: x_{k+1} = F(x_k, v_k) on a grid of times.

In discrete time, and under a hold, v_k is the input. Otherwise it is the input at the start, middle and end
of the interval, and F and the cost are the classical Runge-Kutta step. Its stationary points follow the
continuous plan to fourth order in the states, and to third in the inputs. The step is written out because
the cost needs its stages.
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import compress, pairwise

import numpy as np
import torch
from torch import Tensor

from torchioc.data.trajectories import Run
from torchioc.errors import DataError
from torchioc.forward.control_problem import ControlProblem, Stages, WeightedCost
from torchioc.forward.derivatives import jacobians, second_order
from torchioc.forward.kkt import KKT, RIGID, NewtonSystem, RiccatiKKT
from torchioc.forward.transcription import Derivatives, Iterate, LocalModel, Transcription
from torchioc.models.limits import Limits
from torchioc.models.terms import Terms
from torchioc.numerics.linalg import TINY, eye
from torchioc.numerics.tolerances import SOLVER_TOLERANCE

_MOST_KINDS = 8  # of steps: an even clock has two or three, and an uneven one gains nothing from sorting
_MOST_STEPS = 200_000  # of one run; each takes about 25 kB with four states
_MOST_ENTRIES = 1 << 28  # of all nodes' Hessians, which take 2 GB, and a Newton step several times that
PUSH = 1e-3  # of an input's scale, in a first guess
_WIDE_BATCH = 256  # runs times variables of a node, from which the recursion beats the banded matrix


def check_size(width: int, steps: Sequence[float], period: float | None = None) -> None:
    """Refuse runs of these numbers of `steps`, with `width` signals, before anything is allocated."""
    if max(steps) > _MOST_STEPS or sum(steps) * width**2 > _MOST_ENTRIES:
        raise DataError(
            f"Planning {sum(steps):,.0f} steps, {max(steps):,.0f} of them in one run, would take gigabytes. "
            + (f"Check that design.period, {period:g} s, is the controller's. " if period else "")
            + "Plan fewer runs at a time, or shorter ones."
        )


class Grid(Transcription):
    """The nodes of several runs: their `clocks`, each interval in `pieces`, then a `tail`."""

    def __init__(
        self, task: ControlProblem, clocks: Sequence[Tensor], pieces: int = 1, tail: Tensor | None = None
    ) -> None:
        self.clocks, self.pieces, self.tail = clocks, pieces, tail
        distinct = {id(clock): clock for clock in clocks}  # thousands of runs may share one
        steps = {key: float(c[-1]) / task.period if task.period else len(c) for key, c in distinct.items()}
        width = len(task.state_scale) + len(task.input_scale)
        check_size(width, [steps[id(clock)] for clock in clocks], task.period)
        layouts = {key: self._nodes(clock, task) for key, clock in distinct.items()}
        nodes, places = zip(*(layouts[id(clock)] for clock in clocks), strict=True)
        super().__init__(task, [len(each) for each in nodes], 3 if task.smooth else 1)
        self.t, counts = torch.cat(nodes), self.first.new_tensor([len(each) for each in places])
        self.samples = torch.cat(places) + self.first.repeat_interleave(counts)
        self.h = (self.t.roll(-1) - self.t).clamp(min=0)
        self.linked = (self.h > 0)[:, None]
        self.input_weights, self.worth, times = self._quadrature()
        self.final = self.worth[self.last]
        self.state_weights = self.input_weights.clone()
        if task.end == "running":
            self.state_weights[self.last, 0] = self.final
        self.context = None if task.context is None else self._stage_contexts(task.context, times)

    def select(self, runs: Tensor) -> "Grid":
        if runs.all():
            return self
        part, nodes = copy.copy(self), runs[self.run]
        rows = nodes.nonzero()[:, 0]
        Transcription.__init__(part, self.task, (self.last + 1 - self.first)[runs].tolist(), self.q)
        part.clocks, part.final = list(compress(self.clocks, runs.tolist())), self.final[runs]
        part.samples = (nodes.cumsum(0) - 1)[self.samples[nodes[self.samples]]]
        for name in ("t", "h", "linked", "input_weights", "state_weights", "worth", "context", "_kinds"):
            if (values := vars(self).get(name)) is not None:
                setattr(part, name, values.index_select(0, rows))
        return part

    def _nodes(self, clock: Tensor, task: ControlProblem) -> tuple[Tensor, Tensor]:
        """One run's nodes, and the places of its samples among them."""
        if task.period is not None:
            places = (clock / task.period).round().long()
            nodes = torch.arange(int(places[-1]) + 1, device=clock.device).to(clock) * task.period
        else:
            pieces = self.pieces if task.smooth else 1
            places = torch.arange(len(clock), device=clock.device) * pieces
            inner = (
                clock[:-1, None]
                + clock.diff()[:, None] * torch.arange(pieces, device=clock.device).to(clock) / pieces
            )
            nodes = torch.cat([inner.flatten(), clock[-1:]])
        return nodes if self.tail is None else torch.cat([nodes, nodes[-1] + self.tail]), places

    def _quadrature(self) -> tuple[Tensor, Tensor, Tensor]:
        """The weights of each node's stages and of a lump sum paid there, and the stages' times.

        A typical step weighs one.
        """
        if self.task.period is not None:
            fade = (-self.task.discount * self.t).exp()
            return fade[:, None] * self.linked, fade, self.t[:, None]
        count, h = self.pieces if self.task.held else 1, self.h[:, None]
        offsets = h.new_tensor([(k + part) / count for k in range(count) for part in (0, 0.5, 0.5, 1)])
        times = self.t[:, None] + h * offsets
        fade = (-self.task.discount * times).exp() / h[self.linked].mean()
        return fade * h * h.new_tensor([1, 2, 2, 1] * count) / (6 * count), fade[:, 0], times

    def _stage_contexts(self, context: Tensor, times: Tensor) -> Tensor:
        """(N, s, k). A sample's context is held, or joined to the next by a line if the input is smooth."""
        nodes = torch.arange(len(self.t), device=self.t.device)
        before = torch.searchsorted(self.samples, nodes, right=True) - 1
        after = (before + 1).clamp(max=len(context) - 1)
        start, stop = (self.t[self.samples[sample], None] for sample in (before, after))
        share = ((times - start) / (stop - start)).where((stop > start) & self.task.smooth, 0)
        return context[before, None].lerp(context[after, None], share[..., None])

    def resting(self, starts: Tensor) -> Iterate:
        """The guess that stays at `starts` (runs, n).

        A small input leaves a start that is a stationary point but no minimum, such as a hanging pendulum.
        """
        x = (starts / self.task.state_scale)[self.run]
        return Iterate(torch.nn.functional.pad(x, (0, self.q * self.m), value=PUSH), torch.zeros_like(x))

    def through(self, runs: Sequence[Run]) -> Iterate:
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

    def runs(self, w: Tensor) -> list[Run]:
        values = self.signals(w)
        return [
            Run(self.t[a:b], values[a:b, : self.n], values[a:b, self.n :]) for a, b in pairwise(self.edges)
        ]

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

    def constraints(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """The excess (N, r) over every limit, which is −∞ where one does not apply, and its gradient."""
        excess, normals, _ = self._limits(w, None)
        return excess.where(normals.any(-1), -math.inf), normals

    def excess(self, w: Tensor) -> Tensor:
        if self.task.limits is None and not self.task.constraints:
            return super().excess(w)
        normals, bounds, applies = self._boxes()
        boxes = (w @ normals.T - bounds).where(applies, -1)
        path = self._path_values(w, slice(None))
        return torch.cat([boxes, path.where(self.linked, -1)], 1)

    def _boxes(self) -> tuple[Tensor, Tensor, Tensor]:
        """The finite sides as normals·w ≤ bounds, and the nodes (N, rows) at which each applies."""
        (low, high), given = self.bounds(), self.task.constraints or Limits()
        n, shift = self.n - self.m * self.task.rate, self.task.origin or (0, 0)
        # A continuous rate makes the input a state.
        inputs = given.inputs if self.task.rate and self.task.period is None else None
        for box, place, offset in zip(
            (given.states, inputs), (slice(n), slice(n, self.n)), shift, strict=True
        ):
            if box is not None:
                low[place], high[place] = ((side - offset) / self.scale[place] for side in box)
        bounds, axes = torch.cat([high, -low]), eye(len(low), low)
        normals = torch.cat([axes, -axes])[bounds.isfinite()]
        on_state = normals[:, : self.n].any(1)
        return normals, bounds[bounds.isfinite()], self.linked.roll(1, 0).where(on_state, self.linked)

    def _path_values(self, w: Tensor, nodes: Tensor | slice) -> Tensor:
        if self.task.constraints is None:
            return w[:, :0]
        state, v = (w * self.scale)[:, : self.n + self.m].split([self.n, self.m], 1)
        context = None if self.context is None else self.context[nodes, 0]
        return self.task.constraints.path_values(*self.task.as_given(*self.task.split(state, v)[:2]), context)

    def _limits(self, w: Tensor, multipliers: Tensor | None) -> tuple[Tensor, Tensor, Tensor | float]:
        if self.task.limits is None and not self.task.constraints:
            return super()._limits(w, multipliers)
        excess, (normals, _, applies) = self.excess(w), self._boxes()
        boxes, normals = len(normals), normals * applies[..., None]
        curvature: Tensor | float = 0.0
        if excess.shape[1] > boxes:
            weights = (torch.zeros_like(excess) if multipliers is None else multipliers)[:, boxes:]
            _, slopes, curvature = (
                part.nan_to_num(0, 0, 0) for part in second_order(self._path_values, w, weights)
            )
            # A limit that the first input cannot change concerns the start alone.
            applies = self.linked.repeat(1, slopes.shape[1])
            applies[self.first] = slopes[self.first, :, self.n :].any(-1)
            excess[:, boxes:] = excess[:, boxes:].where(applies, -1)
            normals = torch.cat([normals, slopes * applies[..., None]], 1)
        return excess, normals, curvature

    def linearise(self, path: Iterate, cost: WeightedCost, multipliers: Tensor | None = None) -> LocalModel:
        local = super().linearise(path, cost, multipliers)
        local.jacobian[self.last] = 0
        # The last node's inputs do nothing.
        local.hessian[self.last, self.n :, self.n :] = eye(self.q * self.m, path.w)
        return local

    def newton_systems(self, jacobian: Tensor, cost: WeightedCost) -> Callable[[Tensor], NewtonSystem]:
        hold = torch.zeros_like(jacobian[:, 0])
        hold[self.first, : self.n] = RIGID
        # A recursion loses as many digits as the spring at the end is stiff.
        recursive = len(self.first) * len(self.scale) >= _WIDE_BATCH and cost.stiffness * SOLVER_TOLERANCE < 1
        system = RiccatiKKT if recursive else KKT
        return lambda hessian: system(hessian + hold.diag_embed(), jacobian, self.edges)

    def _terms(self, w: Tensor, nodes: Tensor | slice, cost: WeightedCost) -> tuple[Tensor, Tensor]:
        advanced, x, u = self.stages(w, nodes)
        return advanced, self._paid(x, u, nodes, cost)

    def _paid(self, x: Tensor, u: Tensor, nodes: Tensor | slice, cost: WeightedCost) -> Tensor:
        context = None if self.context is None else self.context[nodes]
        lump = None if self.task.end == "infinite" else self.worth[nodes] * ~self.linked[nodes, 0]
        return cost.terms(
            self.task, Stages(x, u, self.state_weights[nodes], self.input_weights[nodes], context, lump)
        )

    def _differentiate(self, w: Tensor, costate: Tensor, nodes: Tensor, cost: WeightedCost) -> Derivatives:
        """A discrete step, running terms and terminal terms share no graph, and are faster apart."""
        if self.task.period is None or not isinstance(cost.features, Terms):
            return super()._differentiate(w, costate, nodes, cost)
        z, sizes, scale = w * self.scale, [self.n, self.m], self.task.state_scale
        advanced, jacobian, bending = second_order(
            lambda x, u, _: self.task.motion(x, u), z, costate / scale, sizes
        )
        slopes, hessian = w.new_zeros(len(w), len(cost.weights), w.shape[1]), bending.clone()
        for linked in (True, False):
            if len(rows := (self.linked[nodes, 0] == linked).nonzero()[:, 0]):
                _, slope, curvature = second_order(
                    lambda x, u, k, rows=rows: self._paid(x[:, None], u[:, None], nodes[rows[k]], cost),
                    z.index_select(0, rows),
                    cost.weights.expand(len(rows), -1),
                    sizes,
                )
                slopes.index_copy_(0, rows, slope)
                hessian.index_add_(0, rows, curvature)
        by_w = self.scale[:, None]
        return (
            advanced / scale,
            jacobian * (self.scale / scale[:, None]),
            hessian * (by_w * self.scale),
            slopes.mT * by_w,
            bending * (by_w * self.scale),
        )

    @cached_property
    def _kinds(self) -> Tensor:
        """For each node, the number of its length of step."""
        return (self.h / self.h.max()).round(decimals=10).unique(return_inverse=True)[1]

    def _derivatives(self, path: Iterate, cost: WeightedCost) -> Derivatives:
        """Those of a linear-quadratic problem are worked out once for each length of step."""
        if not (self.task.linear and cost.quadratic and int(self._kinds.max()) < _MOST_KINDS):
            return super()._derivatives(path, cost)
        w, (count, p) = path.w, path.w.shape
        jacobian, hessian = w.new_empty(count, self.n, p), w.new_empty(count, p, p)
        mixed, axes = w.new_empty(count, p, len(cost.weights)), eye(p, w)
        for kind in self._kinds.unique():
            nodes = (self._kinds == kind).nonzero()[:, 0]
            _, J, H, M, _ = self._differentiate(axes, 0 * axes[:, : self.n], nodes[:1].expand(p), cost)
            fade = (self.worth[nodes] / self.worth[nodes[0]].clamp(min=TINY))[:, None, None]
            jacobian[nodes], hessian[nodes] = J[0], fade * H[0]
            mixed[nodes] = fade * torch.tensordot(w[nodes], M, 1)
        return (jacobian @ w[..., None])[..., 0], jacobian, hessian, mixed, hessian[:, :0]


def _at(times: Tensor, t: Tensor, values: Tensor) -> Tensor:
    columns = [np.interp(times.cpu().numpy(), t.cpu().numpy(), column) for column in values.T.cpu().numpy()]
    return torch.from_numpy(np.stack(columns, 1)).to(values)
