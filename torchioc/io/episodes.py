"""Splitting a recording into the runs that `run_id` and `run_end` mark."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchioc.errors import DataError
from torchioc.io.signals import Recording, Signal


def episodes(recording: Recording, sample_period: float | None) -> Iterator[Recording]:
    marks = recording.of("run_id", "run_end")
    if not marks:
        yield recording
        return
    if recording.held and any(np.ptp(mark.values) for mark in recording.of("run_id")):
        raise DataError(f"run_id={marks[0].name!r} needs one value for each sample of every signal.")
    signals = [signal for signal in recording.signals if signal not in marks]
    rows = [_rows_by_run(signal, marks) for signal in signals]
    for run in rows[0]:
        parts = []
        for signal, own in zip(signals, rows, strict=True):
            # A reference or a mode that was logged on a clock of its own may have been set before the run.
            whole = signal.role not in ("states", "inputs") and not _shares_rows(signal, marks[0])
            kept = np.arange(len(signal.t)) if whole else own.get(run, np.arange(0))
            t = sample_period * np.arange(len(kept)) if sample_period else signal.t[kept]
            parts.append(replace(signal, t=t, values=signal.values[kept], ahead=signal.ahead[:0]))
        if all(len(part.t) for part in parts):
            yield replace(recording, signals=parts)


def latest(flag: Signal, t: np.ndarray) -> np.ndarray:
    """The value that `flag` was last given at each of the times `t`; NaN before its first."""
    known = np.isfinite(flag.t) & np.isfinite(flag.values)
    return np.append(flag.values[known], np.nan)[np.searchsorted(flag.t[known], t, side="right") - 1]


def _shares_rows(signal: Signal, mark: Signal) -> bool:
    return signal.shares_clock(mark) or (len(signal.t) == len(mark.t) and any(np.diff(mark.t) <= 0))


def _rows_by_run(signal: Signal, marks: list[Signal]) -> dict[tuple[float, ...], np.ndarray]:
    import pandas as pd

    labels = pd.DataFrame({i: _labels(signal, mark) for i, mark in enumerate(marks)})
    return dict(sorted(labels.groupby(list(labels)).indices.items()))


def _labels(signal: Signal, mark: Signal) -> np.ndarray:
    """The run of each of the signal's samples. The sample that bears an end flag is its run's last."""
    if _shares_rows(signal, mark):
        return mark.values if mark.role == "run_id" else np.cumsum(mark.values) - mark.values
    if (np.diff(mark.t) < 0).any():
        raise DataError(f"{mark.role}={mark.name!r} needs one value for each sample of every signal.")
    return (
        latest(mark, signal.t)
        if mark.role == "run_id"
        else np.searchsorted(mark.t[mark.values == 1], signal.t)
    )
