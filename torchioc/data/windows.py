"""Integration windows: means and rates of change of any function of the state, to high order."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchioc.data.trajectories import Trajectories
from torchioc.numerics.linalg import spread_evenly
from torchioc.numerics.tolerances import ROUNDOFF

PANEL_STEPS = 6  # seven samples give a rule of order 8 on an even clock
_LOBATTO = (0.0, 0.5 - math.sqrt(0.05), 0.5 + math.sqrt(0.05), 1.0)  # exact to degree 5 in a held step
_CHUNK_VALUES = 1 << 20  # 8 MiB of features at a time
_FEW_WINDOWS = 300  # that a short record should still give, to outnumber the terms of a usual basis

Velocity = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Windows:
    """W windows of J nodes. For any h, `rate(h)` equals the `mean` of dh/dt over the same window."""

    x: Tensor  # (W, J, n)
    u: Tensor  # (W, J, m)
    weights: Tensor  # (W, J), each row summing to 1
    marks: Tensor  # (W, S + 1, n), the states at the ends of the window's S panels
    slopes: Tensor  # (W, S + 1)

    def mean(self, values: Tensor) -> Tensor:
        """Averages (W, J, ...) over each window."""
        return torch.einsum("wj,wj...->w...", self.weights, values)

    def rate(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        values = function(self.marks)
        return torch.einsum("ws,ws...->w...", self.slopes, values - values[:, :1])


@dataclass(frozen=True)
class WindowPlan:
    """Where the windows of a record lie. Each is `span` panels of `steps` sample steps within one run.

    A span above 1 tapers the window, which averages out the noise at its ends. With held inputs a panel
    is one step, and its inner nodes follow `velocity`, so that no rule crosses the kink at a sample.
    """

    record: Trajectories
    starts: Tensor
    steps: int
    span: int = 1
    velocity: Velocity | None = None

    def __len__(self) -> int:
        return len(self.starts)

    def subset(self, rows: Tensor) -> "WindowPlan":
        return replace(self, starts=self.starts[rows])

    def thinned(self, most: int) -> "WindowPlan":
        """An even selection of windows with about `most` panels in all."""
        return replace(self, starts=spread_evenly(self.starts, max(most // self.span, 200)))

    def chunks(self, width: int) -> Iterator[Windows]:
        """The windows in pieces small enough to evaluate `width` features at every node."""
        nodes = self.span * (len(_LOBATTO) if self.record.held else self.steps + 1)
        size = max(_CHUNK_VALUES // (nodes * width), min(width, 16 * _CHUNK_VALUES // (nodes * width)), 1)
        return (self._windows(starts) for starts in self.starts.split(size))

    def velocities(self) -> tuple[Tensor, Tensor]:
        """One sample of each window, and x' there (just after it, where inputs are held)."""
        tau, x, _, duration = self._panels(self.starts)
        node = 0 if self.record.held else self.steps // 2
        powers = torch.arange(tau.shape[1], device=tau.device)
        slopes = _rule(tau, powers * tau[:, node, None] ** (powers - 1).clamp(min=0))
        return self.starts + node, torch.einsum("wj,wjn->wn", 2 * slopes / duration[:, None], x - x[:, :1])

    def _windows(self, starts: Tensor) -> Windows:
        panels = torch.arange(self.span, device=starts.device)
        first = starts[:, None] + self.steps * panels
        tau, x, u, duration = self._panels(first.flatten())
        taper = torch.sin(math.pi * (panels.to(x.dtype) + 0.5) / self.span) ** 2
        share = taper / (duration.view_as(first) @ taper)[:, None]
        weights = _mean_weights(tau) * (share.flatten() * duration)[:, None]
        marks = self.record.x[torch.cat([first, first[:, -1:] + self.steps], dim=1)]
        slopes = -torch.nn.functional.pad(share, (1, 1)).diff(dim=1)
        x, u = (values.reshape(len(starts), -1, values.shape[-1]) for values in (x, u))
        return Windows(x, u, weights.reshape(len(starts), -1), marks, slopes)

    def _panels(self, first: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Node times on [−1, 1] (one row where all agree), states, inputs and the length of each panel."""
        rows = first[:, None] + torch.arange(self.steps + 1, device=first.device)
        t, x = self.record.t[rows], self.record.x[rows]
        duration = t[:, -1] - t[:, 0]
        if self.record.held:
            nodes = t.new_tensor(_LOBATTO)
            u = self.record.u[first][:, None].expand(-1, len(nodes), -1)
            return 2 * nodes[None] - 1, self._bridge(nodes, x, u, duration), u, duration
        tau = 2 * (t - t[:, :1]) / duration[:, None] - 1
        return (
            tau[:1] if (tau - tau[0]).abs().max() < 10 * ROUNDOFF else tau,
            x,
            self.record.u[rows],
            duration,
        )

    def _bridge(self, nodes: Tensor, ends: Tensor, u: Tensor, duration: Tensor) -> Tensor:
        """The path between two samples by collocation. Both ends stay fixed, so a rough model is enough."""
        chord = ends[:, :1] + nodes[:, None] * (ends[:, 1:] - ends[:, :1])
        if self.velocity is None:
            return chord
        powers = torch.arange(1, len(nodes) + 1, device=nodes.device)
        integrals = _rule(nodes[None], nodes[:, None] ** powers / powers)
        bend = integrals - nodes[:, None] * integrals[-1]
        x = chord
        for _ in range(3):
            x = chord + duration[:, None, None] * (bend @ self.velocity(x, u))
        # A model that runs away between two samples says nothing about the path there.
        return torch.where((x - chord).abs() <= ends.abs().amax((0, 1)), x, chord)


def plan_windows(
    record: Trajectories, span: int = 1, steps: int = PANEL_STEPS, kinks: Tensor | None = None
) -> WindowPlan:
    """Tile each run with windows, leaving out those that hold a gap in time or a step marked in `kinks`."""
    edges = torch.tensor(record.edges, device=record.t.device)
    lengths = edges.diff() - 1
    typical = int(lengths.sort().values[len(lengths) // 2])
    steps = 1 if record.held else min(steps, typical)
    span = max(1, min(span, typical // (2 * steps)))
    reach = span * steps
    # Windows overlap in a short record, which would otherwise give too few of them.
    hop = max(1, min(steps * max(1, span // 4), len(record.t) // _FEW_WINDOWS))
    counts = torch.where(lengths >= reach, (lengths - reach) // hop + 1, 0)
    run = torch.repeat_interleave(counts)
    starts = edges[run] + hop * (torch.arange(len(run), device=run.device) - (counts.cumsum(0) - counts)[run])
    kept = [_regular(record.t, part, reach, kinks) for part in starts.split(max(_CHUNK_VALUES // reach, 1))]
    return WindowPlan(record, starts[torch.cat(kept)], steps, span)


def _regular(t: Tensor, starts: Tensor, reach: int, kinks: Tensor | None) -> Tensor:
    rows = starts[:, None] + torch.arange(reach, device=starts.device)
    gaps = t[rows + 1] - t[rows]
    regular = gaps.amax(1) <= 8 * gaps.median(1).values
    if reach == 1:  # a lone step has only its neighbours to be compared with
        around = (starts[:, None] + torch.arange(-3, 4, device=starts.device)).clamp(0, len(t) - 2)
        regular = gaps[:, 0] <= 8 * (t[around + 1] - t[around]).abs().median(1).values
    return regular if kinks is None else regular & ~kinks[rows].any(1)


def _rule(nodes: Tensor, moments: Tensor) -> Tensor:
    """Weights on `nodes` (W, J) that give `moments` (..., J) for the monomials 1, τ, τ², ..."""
    vandermonde = torch.linalg.vander(nodes).mT
    return torch.linalg.solve(vandermonde, moments[..., None])[..., 0]


def _mean_weights(tau: Tensor) -> Tensor:
    powers = torch.arange(tau.shape[1], dtype=tau.dtype, device=tau.device)
    return _rule(tau, ((powers % 2 == 0) / (powers + 1)).expand_as(tau))
