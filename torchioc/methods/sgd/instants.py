"""States with their velocities: one gradient of V there gives both a policy row and an HJB row."""

from dataclasses import replace

import torch
from torch import Tensor

from torchioc.data.windows import WindowPlan
from torchioc.methods.sgd.objective import Batch, Rows
from torchioc.nn.input_dynamics import ConstantInput
from torchioc.problem import Problem

_MOST_VALUES = 1 << 24
_MOST_ROWS = 200_000
_PARTS = 12  # one part in this many is kept for validation
_VALIDATION_ROWS = 2048
_BLOCK = 8


@torch.no_grad()
def training_rows(problem: Problem, dtype: torch.dtype) -> tuple[Rows, Batch]:
    """The rows to train on, and a batch from other runs (or other stretches, where runs are few).

    Rows are drawn by the path that they cover, or the slow approach to the origin would outweigh all else.
    """
    constant = isinstance(problem.g, ConstantInput)
    n, m = len(problem.state_scale), len(problem.input_scale)
    most = min(_MOST_ROWS, _MOST_VALUES // (n if constant else n * m))
    parts = [_columns(problem, plan, most) for plan in problem.plans if len(plan)]
    columns = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    shares, aside = columns.pop("share"), columns.pop("aside")
    columns["size"] = problem.size(columns["x"])
    if not constant:
        columns["g"] = torch.cat([problem.g(x) for x in columns["x"].split(4096)])

    def select(kept: Tensor) -> Rows:
        return Rows({name: column[kept] for name, column in columns.items()}, shares[kept], dtype)

    if not (aside & columns["shows_policy"]).any():
        rows = validation = select(torch.ones_like(aside))
    else:
        rows, validation = select(~aside), select(aside)
    return rows, next(validation.batches(problem.seed, 1, _VALIDATION_ROWS))


def _columns(problem: Problem, plan: WindowPlan, most: int) -> Batch:
    record, expert = plan.record, plan is problem.windows
    rows, first = _covered(plan.thinned(most // plan.steps) if len(record.t) > most else plan)
    x, u = record.x[rows], record.u[rows]
    if problem.f is not None:
        velocity = problem.f(x) + problem.g.apply_to(x, u)
    elif record.held:
        velocity = replace(plan, starts=rows).velocities()[1]
    else:
        stencils = first[:, None] + torch.arange(plan.steps + 1, device=rows.device)
        velocity = torch.zeros_like(x)
        for weights, samples in zip(_slopes(record.t[stencils], rows - first).T, stencils.T, strict=True):
            velocity += weights[:, None] * record.x[samples]
    step = rows.minimum(first + plan.steps - 1)
    path = (velocity / problem.state_scale).norm(dim=1) * (record.t[step + 1] - record.t[step])
    share = path * problem.size(x).rsqrt() + 1e-12
    runs = torch.bucketize(rows, torch.tensor(record.edges[1:], device=rows.device), right=True)
    group = runs.unique_consecutive(return_inverse=True)[1]
    if group[-1] < _PARTS - 1:
        group = torch.arange(len(rows), device=rows.device) // _BLOCK
    return {
        "x": x,
        "u": u,
        "velocity": velocity,
        "shows_policy": torch.isin(rows, problem.rows) & expert,
        "share": share / share.sum() * (1 if expert else 0.25),
        "aside": group % _PARTS == _PARTS // 2,
    }


def _covered(plan: WindowPlan) -> tuple[Tensor, Tensor]:
    """The samples within the windows, and the first sample of the most central panel around each."""
    starts, reach = plan.starts.sort().values, plan.span * plan.steps
    opens = torch.cat([torch.ones_like(starts[:1], dtype=torch.bool), starts.diff() > reach])
    low, high = starts[opens], starts[opens.roll(-1)] + reach
    # A held input has no step of its own after the last sample.
    counts = high - low + (not plan.record.held)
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
