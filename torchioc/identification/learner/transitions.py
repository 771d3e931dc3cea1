"""A learner's record as rows of  Δx = ∫ f(x) + g(x)u dt, and weighted sums of neighbouring rows."""

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchioc.data.trajectories import Trajectories
from torchioc.data.windows import Velocity, WindowPlan, plan_windows
from torchioc.identification.search import runge_kutta
from torchioc.numerics.linalg import eye, spread_evenly

_CHUNK_VALUES = 1 << 20  # 8 MiB of features at a time
_BLOCK = 1000  # panels that stay together when a long record is thinned
_SUBSTEPS = 4  # between two nodes; they cut the error of one Runge-Kutta step by 4⁴
_STIFF = 0.5  # pole × step, beyond which one collocation cannot follow a held step
_PIECE = 0.3  # pole × piece, safely below that
_MOST_PIECES = 32  # of one step, which bounds the work on a stiff plant


@dataclass(frozen=True)
class ModulatingFunction:
    """Row w of the result is weights[w]·Σ kernel[s]·rows[index[w, s]]."""

    index: Tensor  # (W, S)
    kernel: Tensor  # (S,)
    weights: Tensor  # (W,)

    def __len__(self) -> int:
        return len(self.index)

    def __call__(self, rows: Tensor) -> Tensor:
        return torch.nn.functional.embedding_bag(
            self.index, rows, mode="sum", per_sample_weights=self.weights[:, None] * self.kernel
        )

    def thinned(self, most: int) -> "ModulatingFunction":
        return ModulatingFunction(
            spread_evenly(self.index, most), self.kernel, spread_evenly(self.weights, most)
        )

    def trusting(self, trust: Tensor) -> "ModulatingFunction":
        """Each row weighed by the least `trust`, (N,), among its panels."""
        return replace(self, weights=trust[self.index].amin(1))

    def middle(self, rows: Tensor) -> Tensor:
        return rows[self.index[:, self.index.shape[1] // 2]]


@dataclass(frozen=True)
class Transitions:
    """N panels of J quadrature nodes each."""

    plan: WindowPlan
    x: Tensor  # (N, J, n)
    u: Tensor  # (N, J, m)
    weights: Tensor  # (N, J), each row summing to the panel's duration
    increments: Tensor  # (N, n)

    def __len__(self) -> int:
        return len(self.x)

    def integrals(self, feature: Velocity) -> Tensor:
        """∫ feature(x, u) dt over each panel, (N, L)."""
        width = feature(self.x[:1], self.u[:1]).numel()
        parts = (values.split(max(_CHUNK_VALUES // width, 1)) for values in (self.x, self.u, self.weights))
        return torch.cat([(w[:, None] @ feature(x, u))[:, 0] for x, u, w in zip(*parts, strict=True)])

    def placed(self, kernel: Tensor, most: int) -> ModulatingFunction:
        """At most `most` placings of `kernel` on panels that follow one another."""
        starts = self.plan.starts
        first = starts[:: max(len(kernel) // 4, 1)]
        wanted = first[:, None] + self.plan.steps * torch.arange(len(kernel), device=starts.device)
        index = torch.searchsorted(starts, wanted).clamp(max=len(starts) - 1)
        index = index[(starts[index] == wanted).all(1)]
        return ModulatingFunction(index, kernel, kernel.new_ones(len(index))).thinned(most)

    def taper(self, span: int, most: int) -> ModulatingFunction:
        """Averages out the noise in the states."""
        panels = torch.arange(span, dtype=self.x.dtype, device=self.x.device)
        return self.placed(torch.sin(math.pi * (panels + 0.5) / span) ** 2, most)

    def contrast(self, most: int) -> ModulatingFunction:
        """Neighbours' differences, in which an error in the drift cancels because it changes slowly."""
        return self.placed(self.x.new_tensor([-1.0, 1.0]), most)

    def restricted(self, combine: ModulatingFunction) -> tuple["Transitions", ModulatingFunction]:
        """Only the panels that `combine` reads."""
        used, index = combine.index.unique(return_inverse=True)
        parts = (values[used] for values in (self.x, self.u, self.weights, self.increments))
        return Transitions(self.plan.subset(used), *parts), replace(combine, index=index)


def plan_panels(record: Trajectories, most: int) -> WindowPlan:
    plan = plan_windows(record)
    if len(plan) <= most:
        return plan
    block = torch.arange(len(plan), device=plan.starts.device) // _BLOCK
    return plan.subset(torch.isin(block, spread_evenly(block.unique(), max(most // _BLOCK, 1))))


def transitions(plan: WindowPlan, velocity: Velocity | None = None, pieces: int = 1) -> Transitions:
    """Under held inputs the path follows `velocity`, with each step cut into `pieces` where it is long."""
    record, starts, ends = plan.record, plan.starts, plan.starts + plan.steps
    fine = replace(plan, velocity=velocity)
    if velocity is not None and pieces > 1:
        finer, rows = refined(record, velocity, pieces)
        parts = rows[starts, None] + torch.arange(pieces, device=starts.device)
        fine = WindowPlan(finer, parts.flatten(), 1, velocity=velocity)
    windows = list(fine.chunks(256))
    x = torch.cat([part.x for part in windows]).reshape(len(plan), -1, record.n_states)
    u = torch.cat([part.u for part in windows]).reshape(len(plan), -1, record.n_inputs)
    weights = torch.cat([part.weights for part in windows]).reshape(len(plan), -1)
    weights = weights * ((record.t[ends] - record.t[starts]) / weights.sum(1))[:, None]
    return Transitions(plan, x, u, weights, record.x[ends] - record.x[starts])


def refined(record: Trajectories, velocity: Velocity, pieces: int) -> tuple[Trajectories, Tensor]:
    """A held record with `pieces` − 1 simulated states inside each step, and the new row of each sample."""
    gaps = record.t.diff(append=record.t[-1:]).clamp(min=0)
    shares = torch.arange(pieces, dtype=gaps.dtype, device=gaps.device) / pieces
    parts = (values.split(4096) for values in (record.x, record.x.roll(-1, 0), record.u, gaps))
    x = torch.cat([_shoot(velocity, shares, *part) for part in zip(*parts, strict=True)])
    kept = (gaps[:, None] > 0) | (shares == 0)
    rows = torch.nn.functional.pad(kept.sum(1).cumsum(0), (1, 0))
    finer = copy.copy(record)
    finer.t, finer.x = (record.t[:, None] + gaps[:, None] * shares)[kept], x[kept]
    finer.u, finer.edges = record.u[:, None].expand(-1, pieces, -1)[kept], rows[record.edges].tolist()
    return finer, rows[:-1]


def _shoot(velocity: Velocity, shares: Tensor, start: Tensor, end: Tensor, u: Tensor, gaps: Tensor) -> Tensor:
    """Runge-Kutta from `start`, sheared so as to arrive at `end`."""
    h, x, path = gaps[:, None] / (_SUBSTEPS * len(shares)), start, []
    for _ in shares:
        path.append(x)
        for _ in range(_SUBSTEPS):
            x = x + runge_kutta(lambda x, _: velocity(x, u), x, h)
    sheared = torch.stack(path, 1) + shares[:, None] * (end - x)[:, None]
    chord = start[:, None] + shares[:, None] * (end - start)[:, None]
    return torch.where((sheared - chord).abs() <= 2 * start.abs().amax(0), sheared, chord)


def inverse_bilinear(chord: Tensor, step: float) -> tuple[Tensor, int]:
    """[A, B] from the linear model `chord` that straight paths give, and the pieces that a step needs.

    Straight paths under held inputs yield the bilinear transform of the plant, which a logarithm undoes.
    """
    from scipy.linalg import logm

    n, size = chord.shape
    half = step / 2 * torch.nn.functional.pad(chord, (0, 0, 0, size - n))
    poles = torch.linalg.eigvals(half[:n, :n].cpu())
    fastest = float(2 * poles.atanh().abs().max())
    if fastest < _STIFF or ((poles.imag == 0) & (poles.real.abs() >= 1)).any():
        return chord, 1
    flow = torch.linalg.solve(eye(size, half) - half, eye(size, half) + half)
    exact = torch.from_numpy(logm(flow.cpu().numpy()).real).to(chord)
    return exact[:n] / step, min(int(fastest / _PIECE) + 1, _MOST_PIECES)
