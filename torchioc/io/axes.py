"""Which axis of a stored array counts the runs, which the samples, and which the signals."""

from dataclasses import replace

import numpy as np

from torchioc.data.trajectories import MAX_STATES
from torchioc.errors import DataError
from torchioc.io.contents import Pick, Variable


def _is_batch(variable: Variable) -> bool:
    return variable.per_run or (variable.values.ndim == 3 and variable.values.shape[1] > 1)


def count_runs(picks: list[Pick], clocks: list[Pick]) -> int | None:
    """The number of runs in a batch, or None if the arrays are no batch."""
    batches = [pick.variable for pick in picks + clocks if _is_batch(pick.variable)]
    if len({len(variable.values) for variable in batches}) > 1:
        shapes = ", ".join(dict.fromkeys(f"{v.name} {v.values.shape}" for v in batches))
        raise DataError(
            f"The arrays differ in their number of runs: {shapes}. A batch is (runs, T, signals)."
        )
    matrices = [c.variable.values for c in clocks if c.signal is None and c.variable.values.ndim == 2]
    clock_for_each = (len(t) for t in matrices if 1 < len(t) < t.shape[1] and (t[:, 1] > t[:, 0]).all())
    return len(batches[0].values) if batches else next(clock_for_each, None)


def _of_run(variable: Variable, run: int, count: int, length: int | None) -> Variable:
    shape = variable.values.shape
    fits = length is None or len(shape) < 2 or shape[1] in (length, length - 1)
    if _is_batch(variable) and not fits:
        raise DataError(
            f"{variable.name!r} has shape {shape} for {length} time stamps. "
            "Store a batch as (runs, T, signals)."
        )
    if _is_batch(variable) or (len(shape) == 2 and shape[0] == count and shape[1] > 1 and fits):
        time_first = variable.time_first or len(shape) == 3
        return replace(variable, values=variable.values[run], per_run=False, time_first=time_first)
    return variable


def vectors(pick: Pick, run: tuple[int, int] | None, length: int | None = None) -> list[Variable]:
    """The picked signals, in `run` (its number, and the count of all) if the arrays are a batch.

    Time is the axis that has `length` samples, or else the longer one.
    """
    variable = _of_run(pick.variable, *run, length) if run else pick.variable
    values = np.atleast_1d(variable.values)
    if values.size < (1 if variable.time_first or not variable.listed else 2):
        raise DataError(f"Too few samples: {variable.name!r} has {values.size}. A signal needs at least 2.")
    if values.ndim > 2 and (values.ndim, values.shape[1]) != (3, 1):
        raise DataError(
            f"{variable.name!r} has shape {values.shape}, which is no signal over time. Select a vector, a "
            "matrix, or a batch (runs, T, signals)."
        )
    values = values.reshape(len(values), -1)
    fits = [axis for size in (length, length and length - 1) for axis in (0, 1) if values.shape[axis] == size]
    longer = 0 if variable.rows is not None else int(np.argmax(values.shape))
    columns = values if not variable.time_first and (fits[0] if fits else longer) == 1 else values.T
    width = len(columns)
    if pick.signal is None:
        check_width(variable.name, width)
    elif pick.signal >= width:
        raise DataError(
            f"{variable.name!r} has no signal {pick.signal}: its shape is {variable.values.shape}, so its "
            f"signals are 0 to {width - 1}."
        )
    return [
        replace(variable, name=variable.name if width == 1 else f"{variable.label}[{j}]", values=columns[j])
        for j in (range(width) if pick.signal is None else [pick.signal])
    ]


def check_width(name: str, width: int) -> None:
    if width > MAX_STATES:
        raise DataError(f"{name!r} has {width} signals; the limit is {MAX_STATES}. Select fewer.")
