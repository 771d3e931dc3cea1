"""The logged samples that training draws from."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.data.trajectories import Trajectories
from torchioc.data.windows import WindowPlan
from torchioc.identification.feedback import FeedbackProblem
from torchioc.numerics.linalg import Randomness, spread_evenly

Batch = dict[str, Tensor]

MOST_VALUES = 1 << 24  # in one table: 128 MiB
VALIDATION_ROWS = 2048
_MOST_ROWS = 200_000  # more than the default steps can tell apart
_PARTS = 12  # one part in this many is kept for validation
_BLOCK = 8  # samples in a part, where runs are too few to spare one


class Rows:
    """Named tensors with one row for each sample, drawn with odds in proportion to `odds`."""

    def __init__(self, columns: Batch, odds: Tensor) -> None:
        self.columns, self.ladder = columns, odds.cumsum(0) / odds.sum()

    def draw(self, random: Randomness, count: int, size: int) -> list[Batch]:
        """Each batch takes one row from each of `size` equal slices of the odds, which steadies it."""
        draws = (torch.arange(size, device=self.ladder.device) + random.uniform(count, size)) / size
        chosen = torch.searchsorted(self.ladder, draws).clamp(max=len(self.ladder) - 1)
        return [{name: column.index_select(0, i) for name, column in self.columns.items()} for i in chosen]


class Shares(NamedTuple):
    training: Rows
    validation: Rows


def policy_columns(problem: FeedbackProblem, x: Tensor, u: Tensor) -> Batch:
    """The terms of 2Ru + gᵀ∇V(y) = 0. There is no column for a g that is constant."""
    y, g = problem.actuation.leverage(x, u)
    return {"y": y, "u": u, "size": problem.size(x)} | ({"g": g} if g.ndim > 2 else {})


def policy_samples(problem: FeedbackProblem, dtype: torch.dtype) -> Shares:
    """Fixed bases cannot overfit, so they take all samples alike, and spare none for validation."""
    record, g = problem.demos, problem.actuation.leverage(*problem.samples(2))[1]
    rows = spread_evenly(problem.rows, min(_MOST_ROWS, MOST_VALUES // g[0].numel()))
    x = record.x[rows]
    columns = policy_columns(problem, x, record.u[rows]) | {"x": x, "time": record.t[rows]}
    columns = {name: column.to(dtype) for name, column in columns.items()}
    if problem.learnable:
        return _shares(problem, record, rows, columns)
    return Shares(*[Rows(columns, torch.ones_like(x[:, 0]))] * 2)


def drift_samples(problem: FeedbackProblem, dtype: torch.dtype) -> Shares:
    """x' − g(x)u at every sample, since the first ones of a run are often its largest."""
    plan, record = problem.windows, problem.windows.record
    rows, first = (
        spread_evenly(part, _MOST_ROWS) for part in _covered(plan, record.held or problem.errors.noisy)
    )
    x = record.x[rows]
    if problem.errors.noisy:
        # Centred differences would hold the disturbance that made the state, and be biased by it.
        velocity = (record.x[rows + 1] - x) / (record.t[rows + 1] - record.t[rows])[:, None]
    elif record.held:
        velocity = replace(plan, starts=rows).velocities()[1]
    else:
        stencils = first[:, None] + torch.arange(plan.steps + 1, device=rows.device)
        velocity = torch.zeros_like(x)
        for weights, samples in zip(_slopes(record.t[stencils], rows - first).T, stencils.T, strict=True):
            velocity += weights[:, None] * record.x[samples]
    u = record.u[rows]
    driven = torch.cat(list(map(problem.g.apply_to, x.split(4096), u.split(4096))))
    columns = {"x": x, "drift": velocity - driven, "velocity": velocity, "size": problem.size(x)}
    return _shares(problem, record, rows, {name: column.to(dtype) for name, column in columns.items()})


def _shares(problem: FeedbackProblem, record: Trajectories, rows: Tensor, columns: Batch) -> Shares:
    """Rows are drawn by the path that they cover, or the slow approach to the origin would outweigh all."""
    edges = torch.tensor(record.edges[1:], device=rows.device)
    runs = torch.bucketize(rows, edges, right=True)
    before = rows.minimum(edges[runs] - 2)
    path = ((record.x[before + 1] - record.x[before]) / problem.state_scale).norm(dim=1)
    odds = path * columns["size"].rsqrt() + 1e-12
    group = runs.unique_consecutive(return_inverse=True)[1]
    if group[-1] < _PARTS - 1:
        group = torch.arange(len(rows), device=rows.device) // _BLOCK
    return divided(columns, odds, group)


def divided(columns: Batch, odds: Tensor, group: Tensor) -> Shares:
    aside = group % _PARTS == _PARTS // 2
    parts = (~aside, aside) if aside.any() else (~aside, ~aside)
    return Shares(*(Rows({name: column[i] for name, column in columns.items()}, odds[i]) for i in parts))


def _covered(plan: WindowPlan, by_steps: bool) -> tuple[Tensor, Tensor]:
    """The samples within the windows, and the first sample of the most central panel around each."""
    starts, reach = plan.starts.sort().values, plan.span * plan.steps
    opens = torch.cat([torch.ones_like(starts[:1], dtype=torch.bool), starts.diff() > reach])
    low, high = starts[opens], starts[opens.roll(-1)] + reach
    counts = high - low + (not by_steps)  # the last sample has no step of its own
    stretch = torch.repeat_interleave(counts)
    rows = torch.arange(len(stretch), device=starts.device) + (low - counts.cumsum(0) + counts)[stretch]
    return rows, (rows - plan.steps // 2).clamp(low[stretch], high[stretch] - plan.steps)


def _slopes(times: Tensor, node: Tensor) -> Tensor:
    """Weights (R, J) that differentiate the polynomial through `times` (R, J) at each row's `node`."""
    gaps = times[:, :, None] - times[:, None, :]
    products = torch.where(gaps == 0, 1, gaps / gaps[:, -1:, :1]).prod(-1)
    ahead = times.gather(1, node[:, None]) - times
    weights = torch.where(ahead == 0, 0, products.gather(1, node[:, None]) / products / ahead)
    return weights.scatter(1, node[:, None], -weights.sum(1, keepdim=True))
