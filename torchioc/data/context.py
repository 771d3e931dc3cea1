"""What a cost depends on besides the state and the input, such as a goal or a reference."""

from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchioc.data.arrays import as_finite, as_tensor, depth
from torchioc.errors import DataError

_LAYOUTS = "Give (runs, k), (runs, T', k) with T' ≥ T, or a list with an entry for each run."


class ContextTable(NamedTuple):
    """Each run's context once, and where every sample finds its own. A constant context has one row."""

    values: Tensor  # (M, k)
    rows: Tensor  # (N,), the row of each sample
    last: Tensor  # (N,), the last row of each sample's run

    def of(self, samples: Any, device: torch.device) -> "ContextTable":
        return ContextTable(self.values.to(device), *(i[samples].to(device) for i in (self.rows, self.last)))


def context_table(context: Any, edges: list[int], device: torch.device) -> ContextTable:
    lengths = [stop - start for start, stop in pairwise(edges)]
    entries = context if isinstance(context, list | tuple) else as_tensor(context, "context", device)
    count = len(entries) if depth(entries) else 0
    if len(lengths) == 1 and count != 1 and depth(entries) < 3:
        entries = [entries]
    elif count != len(lengths):
        raise DataError(f"x holds {len(lengths)} runs but context holds {count}. {_LAYOUTS}")
    tables = [_of_run(entries[run], run, length, device) for run, length in enumerate(lengths)]
    for run, table in enumerate(tables):
        if table.shape[1] != tables[0].shape[1]:
            raise DataError(
                f"The context of run {run} has {table.shape[1]} values at a sample, but that of run 0 has "
                f"{tables[0].shape[1]}. Give every run the same signals."
            )
    bounds = torch.tensor([0, *accumulate(map(len, tables))], device=device)
    run_of = torch.repeat_interleave(torch.tensor(lengths, device=device))
    shift, last = bounds - torch.tensor(edges, device=device), bounds[1:][run_of] - 1
    rows = torch.arange(edges[-1], device=device) + shift[run_of]
    return ContextTable(torch.cat(tables), torch.minimum(rows, last), last)


def _of_run(entry: Any, run: int, length: int, device: torch.device) -> Tensor:
    """(1, k) or (T', k). A vector is constant, unless it is long enough to be one signal over time."""
    values = as_finite(entry, f"The context of run {run}", device)
    if values.ndim < 2:
        values = values.reshape(-1, 1) if values.numel() >= length else values.reshape(1, -1)
    if values.ndim > 2 or not values.numel():
        raise DataError(f"The context of run {run} has shape {tuple(values.shape)}. {_LAYOUTS}")
    if 1 < len(values) < length:
        raise DataError(
            f"The context of run {run} is too short: it has {len(values)} rows for {length} samples. Give "
            "one row for each sample, or one for the whole run. Further rows are the look-ahead."
        )
    return values
