"""Logged runs, validated once and stored end to end."""

import copy
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchioc.arrays import as_tensor
from torchioc.errors import DataError

MAX_STATES = 500
_CHUNK = 1 << 16


class Run(NamedTuple):
    t: Tensor  # (T,), from 0
    x: Tensor  # (T, n)
    u: Tensor  # (T, m); held inputs repeat their last value


class Trajectories:
    """States and inputs of one or more runs.

    One run has `t` (T,), `x` (T, n) and `u` (T, m) or (T,). A batch has `x` (B, T, n), with one `t` or
    one each. Lists hold runs of unequal length. T − 1 inputs, or `held=True`, mean that each input was
    held until the next sample. `notes` are remarks on the data that a fit repeats in its summary.

    Iterating gives each run's `(t, x, u)`. The attributes `t`, `x` and `u` hold all runs end to end in
    float64, run i at `edges[i]:edges[i + 1]`, with each run's time starting at 0.
    """

    @torch.inference_mode(False)
    def __init__(
        self,
        t: Any,
        x: Any,
        u: Any,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        *,
        held: bool = False,
        notes: Sequence[str] = (),
    ) -> None:
        batch = None
        if _depth(x) == 3 or (_depth(t) == 2 and _depth(x) == 2 and not _is_vector(t)):
            if not isinstance(x, list | tuple):
                x = batch = as_tensor(x, "x").contiguous()
            raw = _split_runs(t, x, u)
        else:
            raw = [(t, x, u)]
        runs = [_checked_run(*run, f" of run {i}" if len(raw) > 1 else "") for i, run in enumerate(raw)]
        if len({(run.x.shape[1], run.u.shape[1]) for run in runs}) > 1:
            raise DataError(
                "The runs differ in their number of states or inputs. Log the same signals in each."
            )
        short = {len(run.u) < len(run.t) for run in runs}
        if len(short) > 1 and not held:
            raise DataError(
                "Some runs have T inputs and others T − 1, which means held inputs. Use one layout for "
                "all runs, or pass held=True."
            )
        self.held = held or True in short
        self.edges = [0, *accumulate(len(run.t) for run in runs)]
        self.t = _joined([run.t for run in runs])
        self.x = _joined([run.x for run in runs]) if batch is None else batch.reshape(len(self.t), -1)
        self.u = _joined([torch.cat([r.u, r.u[-1:]]) if len(r.u) < len(r.t) else r.u for r in runs])
        self.state_names = _names(state_names, self.n_states, "x", "state_names")
        self.input_names = _names(input_names, self.n_inputs, "u", "input_names")
        self.notes = tuple(notes)

    @property
    def n_states(self) -> int:
        return self.x.shape[1]

    @property
    def n_inputs(self) -> int:
        return self.u.shape[1]

    def with_values(self, x: Tensor, u: Tensor) -> "Trajectories":
        """The same clock, runs and names around other flat values, which are not validated."""
        record = copy.copy(self)
        record.t, record.x, record.u = self.t.to(x.device), x, u
        return record

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __iter__(self) -> Iterator[Run]:
        return (Run(self.t[a:b], self.x[a:b], self.u[a:b]) for a, b in pairwise(self.edges))

    def __repr__(self) -> str:
        return (
            f"Trajectories({len(self)} runs, {len(self.t)} samples, states={self.state_names}, "
            f"inputs={self.input_names}, held={self.held})"
        )


def _depth(values: Any) -> int:
    if isinstance(values, list | tuple):
        return 1 + _depth(values[0]) if values else 1
    return getattr(values, "ndim", 0)


def _is_vector(t: Any) -> bool:
    """Whether a two-dimensional `t` is one row or column, as MATLAB stores time."""
    return len(t[0]) == 1 or (len(t) == 1 and not isinstance(t, list | tuple))


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat([part.to(parts[0].device) for part in parts])


def _split_runs(t: Any, x: Any, u: Any) -> list[tuple[Any, Any, Any]]:
    if len(x) == 0:
        raise DataError("x holds no runs. Pass at least one.")
    times = t if _depth(t) >= 2 and (len(t) == len(x) or not _is_vector(t)) else [t] * len(x)
    for name, values in (("t", times), ("u", u)):
        if _depth(values) < 1 or len(values) != len(x):
            count = len(values) if _depth(values) else 0
            raise DataError(
                f"x holds {len(x)} runs but {name} holds {count}. Put the run first: x is (runs, T, n), "
                "u is (runs, T, m), and t is (T,) or (runs, T)."
            )
    return list(zip(times, x, u, strict=True))


def _checked_run(t: Any, x: Any, u: Any, where: str) -> Run:
    x = as_tensor(x, f"x{where}")
    t, u = as_tensor(t, f"t{where}", x.device), as_tensor(u, f"u{where}", x.device)
    if t.ndim == 2 and 1 in t.shape:
        t = t.flatten()
    x, u = (values[:, None] if values.ndim == 1 else values for values in (x, u))
    if t.ndim != 1 or x.ndim != 2 or u.ndim != 2 or 0 in (x.shape[1], u.shape[1]):
        raise DataError(
            f"The shapes{where} are t {tuple(t.shape)}, x {tuple(x.shape)} and u {tuple(u.shape)}. "
            "A run needs t (T,), x (T, n) and u (T, m), with at least one state and one input."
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
    for name, values in (("t", t[:, None]), ("x", x), ("u", u)):
        _check_finite(values, f"{name}{where}")
    return Run(_elapsed(t, where), x, u)


def _check_finite(values: Tensor, name: str) -> None:
    for start in range(0, len(values), _CHUNK):
        chunk = values[start : start + _CHUNK]
        if not chunk.sum().isfinite() and not chunk.isfinite().all():
            row, column = (~chunk.isfinite()).nonzero()[0].tolist()
            raise DataError(
                f"{name} is not finite (NaN or infinite) at sample {start + row}, column {column}. "
                "Drop that sample, or split the run there."
            )


def _elapsed(t: Tensor, where: str) -> Tensor:
    stalls = (t.diff() <= 0).nonzero()
    if len(stalls):
        k = int(stalls[0])
        raise DataError(
            f"Time must increase, but t{where} goes from {float(t[k])!r} to {float(t[k + 1])!r} at sample "
            f"{k + 1}. Sort the samples, drop repeats, or pass separate runs as lists. Epoch seconds need "
            "float64."
        )
    elapsed = t - t[0]
    # An even clock that was only rounded (epoch seconds, float32) is restored.
    precision = torch.float32 if torch.equal(t.float().double(), t) else torch.float64
    rounding = 2 * torch.finfo(precision).eps * float(t[[0, -1]].abs().max())
    step = float(elapsed[-1]) / (len(t) - 1)
    even = step * torch.arange(len(t), dtype=t.dtype, device=t.device)
    return even if (elapsed - even).abs().max() <= min(rounding, 0.05 * step) else elapsed


def _names(names: Sequence[str] | None, count: int, letter: str, argument: str) -> list[str]:
    if names is None:
        return ["u"] if (letter, count) == ("u", 1) else [f"{letter}{i + 1}" for i in range(count)]
    listed = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(listed) != count or len(set(listed)) != count:
        raise DataError(
            f"{argument} is {listed}, but the data need {count} different names. Give one for each."
        )
    return listed
