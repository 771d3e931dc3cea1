"""Logged runs, validated once and stored end to end."""

import copy
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchioc.data.arrays import as_seconds, as_tensor, depth
from torchioc.data.context import ContextTable, context_table
from torchioc.errors import DataError

MAX_STATES = 500  # well above the 200 of a quadratic fit; a wider table is likely a wrong selection
_CHUNK = 1 << 16  # rows at a time, so that the check makes no mask as large as the log


class Run(NamedTuple):
    t: Tensor  # (T,), from 0
    x: Tensor  # (T, n)
    u: Tensor  # (T, m); held inputs repeat their last value


# All runs end to end, their edges, and whether runs came with T − 1 inputs (both, if they differ).
_Joined = tuple[Run, list[int], set[bool]]


class Trajectories:
    """States and inputs of one or more runs.

    One run has `t` (T,), `x` (T, n) and `u` (T, m) or (T,). A batch has `x` (B, T, n), with one `t` or
    one each. Lists hold runs of unequal length. T − 1 inputs, or `held=True`, mean that each input was
    held until the next sample. `notes` are remarks on the data that a fit repeats in its summary.

    `t` is in seconds, or else durations (`timedelta64`) or date-times.

    `context` is what the terms of a cost see besides x and u, such as a goal: (runs, k) if it is constant
    in each run, or (runs, T', k) with T' ≥ T. Rows beyond T are what a controller saw ahead at the run's
    end. Runs of unequal length take a list of (k,) or (T', k). The attribute `context` has a row for each
    sample, as `x` has.

    A log without inputs leaves `u` out. Its `u` is then (T, 0), and `n_inputs` is 0.

    Iterating gives each run's `(t, x, u)`. The attributes `t`, `x` and `u` hold all runs end to end in
    float64, run i at `edges[i]:edges[i + 1]`, with each run's time starting at 0; `origins` holds the
    stamps at which they started. The float64 arrays of one run or a batch are shared, not copied.
    """

    mended_from: "Trajectories | None" = None  # set in the copies that `mended` makes
    _contexts: ContextTable | None = None

    @torch.inference_mode(False)
    def __init__(
        self,
        t: Any,
        x: Any,
        u: Any = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        *,
        held: bool = False,
        notes: Sequence[str] = (),
        context: Any = None,
    ) -> None:
        several = depth(x) == 3 or (depth(x) == 2 and _is_clock_each(t, x))
        join = _one_run if not several else _listed_runs if isinstance(x, list | tuple) else _batch
        (stamps, self.x, self.u), self.edges, short = join(t, x, u)
        if len(short) > 1 and not held:
            raise DataError(
                "Some runs have T inputs and others T − 1, which means held inputs. Use one layout for "
                "all runs, or pass held=True."
            )
        self.held = bool(held) or True in short
        for name, values in (("t", stamps[:, None]), ("x", self.x), ("u", self.u)):
            _check_finite(values, name, self.edges)
        self.t, self.origins = _elapsed(stamps, self.edges), stamps[self.edges[:-1]]
        self.state_names = as_names(state_names, self.n_states, "x", "state_names")
        self.input_names = as_names(input_names, self.n_inputs, "u", "input_names")
        self.notes = (notes,) if isinstance(notes, str) else tuple(notes)
        self._contexts = None if context is None else context_table(context, self.edges, self.x.device)

    @property
    def n_states(self) -> int:
        return self.x.shape[1]

    @property
    def n_inputs(self) -> int:
        return self.u.shape[1]

    @property
    def context(self) -> Tensor | None:
        """The context of each sample, (N, k); None if the log has none."""
        return None if self._contexts is None else self._contexts.values[self._contexts.rows]

    def context_ahead(self, steps: int) -> Tensor | None:
        """For each sample, its context and that of the next `steps`: (N, steps + 1, k).

        Beyond the last row that was given for a run, that row is repeated.
        """
        if self._contexts is None:
            return None
        values, rows, last = self._contexts
        return values[
            torch.minimum(rows[:, None] + torch.arange(steps + 1, device=rows.device), last[:, None])
        ]

    def run_context(self, run: int) -> Tensor | None:
        """A run's context from its first sample on, with its look-ahead: (T', k), or (1, k) if constant."""
        if self._contexts is None:
            return None
        values, rows, last = self._contexts
        return values[int(rows[self.edges[run]]) : int(last[self.edges[run]]) + 1]

    def with_values(
        self,
        x: Tensor,
        u: Tensor,
        *,
        held: bool | None = None,
        names: tuple[Sequence[str], Sequence[str]] | None = None,
    ) -> "Trajectories":
        """The same clock and runs around other flat values, which are not validated.

        `held`, and the `names` of the states and of the inputs, stay as they are unless they are given.
        """
        record = copy.copy(self)
        record.t, record.x, record.u = self.t.to(x.device), x, u
        record._contexts = self._contexts and self._contexts.of(slice(None), x.device)
        record.held = self.held if held is None else held
        record.state_names, record.input_names = map(list, names or (self.state_names, self.input_names))
        return record

    def segments(self, bounds: Any) -> "Trajectories":
        """A run for each row (start, stop) of `bounds`, which count the flat samples and lie within runs."""
        starts, stops = torch.as_tensor(bounds).cpu().T
        edges = [0, *(stops - starts).cumsum(0).tolist()]
        first = starts.repeat_interleave(stops - starts)
        rows = torch.arange(edges[-1]) + (starts - torch.tensor(edges[:-1])).repeat_interleave(stops - starts)
        taken = slice(None) if torch.equal(rows, torch.arange(len(self.t))) else rows
        record = self.with_values(self.x[taken], self.u[taken])
        record.t, record.edges = self.t[taken] - self.t[first], edges
        record._contexts = self._contexts and self._contexts.of(taken, self.x.device)
        runs = [bisect_right(self.edges, start) - 1 for start in starts.tolist()]
        record.origins = self.origins[runs] + self.t[starts].to(self.origins)
        return record

    def mended(self, x: Tensor, edges: Sequence[int], notes: Sequence[str]) -> "Trajectories":
        """A copy with corrected states, finer `edges` and more `notes`, whose `mended_from` is this log."""
        record = self.with_values(x, self.u).segments(list(pairwise(map(int, edges))))
        record.notes, record.mended_from = (*self.notes, *notes), self
        return record

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __iter__(self) -> Iterator[Run]:
        return (Run(self.t[a:b], self.x[a:b], self.u[a:b]) for a, b in pairwise(self.edges))

    def __repr__(self) -> str:
        return (
            f"Trajectories(runs={len(self)}, samples={len(self.t)}, states={self.state_names}, "
            f"inputs={self.input_names}, held={self.held})"
        )


def _is_clock_each(t: Any, x: Any) -> bool:
    """Whether `t` has a row for each run, and is not one clock as a row or column, as MATLAB stores it."""
    if depth(t) != 2:
        return False
    if len(t) == 1:
        return len(x) == 1
    return (
        any(depth(row) != 1 or len(row) > 1 for row in t) if isinstance(t, list | tuple) else t.shape[1] > 1
    )


def _one_run(t: Any, x: Any, u: Any, where: str = "") -> _Joined:
    t, x, u = _shaped_run(t, x, u, where)
    return Run(t, x, torch.cat([u, u[-1:]]) if len(u) < len(t) else u), [0, len(t)], {len(u) < len(t)}


def _batch(t: Any, x: Any, u: Any) -> _Joined:
    x = as_tensor(x, "x")
    t, u = as_seconds(t, "t", x.device), _as_inputs(u, "u", x)
    if t.ndim == 1 and x.ndim == 3 and len(x) == len(t) != x.shape[1]:
        raise DataError(
            f"t of each run has {len(t)} samples but x has shape {tuple(x.shape)}, with time first, as a "
            "vector environment gives it. Put the run first, with x.swapaxes(0, 1) and u.swapaxes(0, 1)."
        )
    own_clocks = _has_own_clocks(t, x, u)
    first, (_, length), short = _one_run(t[0] if own_clocks else t, x[0], u[0], " of each run")
    u = torch.cat([u, u[:, -1:]], dim=1) if True in short else u
    t = t.flatten() if own_clocks else first.t.repeat(len(x))
    samples = Run(t, x.reshape(len(t), -1), u.reshape(len(t), first.u.shape[1]))
    return samples, list(range(0, len(t) + 1, length)), short


def _listed_runs(t: Any, x: Any, u: Any) -> _Joined:
    u = [None] * len(x) if u is None else u
    times = t if _has_own_clocks(t, x, u) else [t] * len(x)
    if len(x) == 1:
        return _one_run(times[0], x[0], u[0])
    edges = [0, *accumulate(len(states) if depth(states) else 0 for states in x)]
    short: set[bool] = set()
    # Each run goes straight to its place, so that converted runs are never all in memory beside the result.
    for i, (start, stop) in enumerate(pairwise(edges)):
        run, _, layout = _one_run(times[i], x[i], u[i], f" of run {i}")
        if i == 0:
            joined = Run(*(values.new_empty(edges[-1], *values.shape[1:]) for values in run))
        if (run.x.shape[1], run.u.shape[1]) != (joined.x.shape[1], joined.u.shape[1]):
            raise DataError(
                f"Run {i} has {run.x.shape[1]} states and {run.u.shape[1]} inputs, but run 0 has "
                f"{joined.x.shape[1]} and {joined.u.shape[1]}. Log the same signals in each."
            )
        joined.t[start:stop], joined.x[start:stop], joined.u[start:stop] = run
        short |= layout
    return joined, edges, short


def _has_own_clocks(t: Any, x: Any, u: Any) -> bool:
    """Whether `t` holds a clock for each run. Refuses arguments that differ in their number of runs."""
    if len(x) == 0:
        raise DataError("x holds no runs. Pass at least one.")
    own = depth(t) > 2 or _is_clock_each(t, x)
    for name, values in (("t", t if own else x), ("u", u)):
        count = len(values) if depth(values) else 0
        if count != len(x):
            raise DataError(
                f"x holds {len(x)} runs but {name} holds {count}. Put the run first: x is (runs, T, n), "
                "u is (runs, T, m), and t is (T,) or (runs, T)."
            )
    return own


def _as_inputs(u: Any, name: str, x: Tensor) -> Tensor:
    """`u` beside the states `x`, with no columns if none was logged."""
    return x.new_empty(*x.shape[: max(x.ndim - 1, 1)], 0) if u is None else as_tensor(u, name, x.device)


def _shaped_run(t: Any, x: Any, u: Any, where: str) -> Run:
    x = as_tensor(x, f"x{where}")
    t, u = as_seconds(t, f"t{where}", x.device), _as_inputs(u, f"u{where}", x)
    if t.ndim == 2 and 1 in t.shape:
        t = t.flatten()
    x, u = (values[:, None] if values.ndim == 1 else values for values in (x, u))
    if t.ndim != 1 or x.ndim != 2 or u.ndim != 2 or x.shape[1] == 0:
        raise DataError(
            f"The shapes{where} are t {tuple(t.shape)}, x {tuple(x.shape)} and u {tuple(u.shape)}. "
            "A run needs t (T,), x (T, n) and u (T, m), with at least one state."
        )
    if len(t) < 2:
        raise DataError(f"Too few samples: t{where} has {len(t)}. A run needs at least 2; log for longer.")
    for name, values, allowed in (("x", x, [len(t)]), ("u", u, [len(t), len(t) - 1])):
        if len(values) not in allowed:
            cure = "Transpose it" if values.shape[1] in allowed else "Cut them to the same samples"
            raise DataError(
                f"t{where} has {len(t)} samples but {name} has shape {tuple(values.shape)}. {cure}: "
                f"{name} needs {' or '.join(map(str, allowed))} rows, one for each time."
            )
    if max(x.shape[1], u.shape[1]) > MAX_STATES:
        raise DataError(
            f"There are {x.shape[1]} states and {u.shape[1]} inputs; the limit is {MAX_STATES} of each. "
            "Select the signals that the controller uses."
        )
    return Run(t, x, u)


def _place(sample: int, edges: list[int]) -> str:
    run = bisect_right(edges, sample) - 1
    return f"sample {sample - edges[run]}" + (f" of run {run}" if len(edges) > 2 else "")


def _check_finite(values: Tensor, name: str, edges: list[int]) -> None:
    for start in range(0, len(values), _CHUNK):
        chunk = values[start : start + _CHUNK]
        if not chunk.sum().isfinite() and not chunk.isfinite().all():
            row, column = (~chunk.isfinite()).nonzero()[0].tolist()
            raise DataError(
                f"{name} is not finite (NaN or infinite) at {_place(start + row, edges)}, column {column}. "
                "Drop that sample, or split the run there."
            )


def _elapsed(t: Tensor, edges: list[int]) -> Tensor:
    """Each run's time from its start. An even clock that was only rounded (epoch, float32) is restored."""
    bounds = torch.tensor(edges, device=t.device)
    first, last = bounds[:-1], bounds[1:] - 1
    stalls = t[1:] <= t[:-1]
    stalls[last[:-1]] = False
    if stalls.any():
        k = int(stalls.nonzero()[0])
        raise DataError(
            f"Time must increase, but t goes from {float(t[k])!r} to {float(t[k + 1])!r} at "
            f"{_place(k + 1, edges)}. Sort the samples, drop repeats, or pass separate runs as lists. "
            "Epoch seconds need float64."
        )
    run = torch.repeat_interleave(bounds.diff())

    def anywhere_in_run(mask: Tensor) -> Tensor:
        return torch.zeros_like(first, dtype=torch.bool).index_put_((run,), mask, accumulate=True)

    eps = torch.full_like(t[first], torch.finfo(torch.float32).eps)
    eps[anywhere_in_run(t.float() != t)] = torch.finfo(torch.float64).eps
    step = (t[last] - t[first]) / (last - first)
    rounding = torch.minimum(2 * eps * torch.maximum(t[first].abs(), t[last].abs()), 0.05 * step)
    elapsed = t - t[first][run]
    even = torch.arange(len(t), dtype=t.dtype, device=t.device).sub_(first[run]).mul_(step[run])
    uneven = anywhere_in_run((elapsed - even).abs_() > rounding[run])
    return torch.where(uneven[run], elapsed, even, out=elapsed)


def as_names(names: Sequence[str] | None, count: int, letter: str, argument: str) -> list[str]:
    if names is None:
        return ["u"] if (letter, count) == ("u", 1) else [f"{letter}{i + 1}" for i in range(count)]
    listed = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(listed) != count or len(set(listed)) != count:
        raise DataError(f"{argument} is {listed}. Give {count} different names.")
    return listed
