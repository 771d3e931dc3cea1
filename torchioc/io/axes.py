"""Which axis of a stored array counts the runs, which the samples, and which the signals."""

from dataclasses import replace

import numpy as np

from torchioc.data.trajectories import MAX_STATES
from torchioc.errors import DataError
from torchioc.io.contents import Pick, Variable
from torchioc.numerics.tolerances import TINY

_JUDGED = 1000  # rows along each axis: enough to tell a motion from a collection


def _is_batch(variable: Variable) -> bool:
    return variable.per_run or (variable.values.ndim == 3 and variable.values.shape[1] > 1)


def is_time_major(state: Variable, inputs: list[np.ndarray], clocks: list[Pick], notes: list[str]) -> bool:
    """Whether a batch is (T, runs, signals), as vector environments give it.

    A clock tells by its length. Without one, von Neumann's ratio does: the mean squared step along an axis
    over the variance along it is 2 for independent runs, and near 0 for a motion.
    """
    values = state.values
    if state.per_run or not _is_batch(state) or values.dtype.kind not in "iuf" or len(values) < 3:
        return False
    # MATLAB's (T, signals, runs) has time first too, but there the second axes of states and inputs differ.
    if any(u.shape[1:2] != values.shape[1:2] for u in inputs):
        return False
    stamps = clocks[0].variable.values.squeeze() if clocks else None
    if stamps is not None and stamps.ndim == 1 and len(values) != values.shape[1]:
        return len(stamps) == len(values)
    if stamps is not None and stamps.shape == values.shape[:2] and stamps.dtype.kind in "iuf":
        return bool(np.mean(np.diff(stamps, axis=0) > 0) > np.mean(np.diff(stamps, axis=1) > 0))
    sample = np.nan_to_num(values[:_JUDGED, :_JUDGED].astype(float))
    sample /= sample.std(axis=(0, 1)) + TINY
    down, across = (
        np.mean(np.diff(sample, axis=k) ** 2) / (sample.var(axis=k, ddof=1).mean() + TINY) for k in (0, 1)
    )
    if down < across <= 1 and len(values) > values.shape[1]:
        notes.append(
            f"Read {state.name!r} {values.shape} as (runs, T, signals), though it is smoother along the "
            "first axis. If that is the time, store time stamps beside it."
        )
    return bool(down < 1 < across)


def run_major(pick: Pick, runs: int) -> Pick:
    """`pick` with its first two axes swapped, if the second one counts the `runs`."""
    values = pick.variable.values
    swaps = values.ndim > 1 and values.shape[1] == runs and (values.ndim > 2 or len(values) > runs)
    return pick._replace(variable=replace(pick.variable, values=values.swapaxes(0, 1))) if swaps else pick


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


def context_vectors(pick: Pick, run: tuple[int, int] | None, length: int) -> list[Variable]:
    """As `vectors`, but a context may be constant in a run, or longer than its `length` samples."""
    variable = pick.variable
    values = variable.values
    if run and (_is_batch(variable) or values.shape[:1] == (run[1],)):
        values = np.asarray(values[run[0]])
    is_vector = values.size == max(values.shape, default=1)
    if is_vector and (values.size == 1 or (values.size < length - 1 and variable.rows is None)):
        values = np.broadcast_to(values.ravel(), (length, values.size))
    time_first = len(values) >= length - 1
    return vectors(pick._replace(variable=replace(variable, values=values, time_first=time_first)), None)


def check_width(name: str, width: int) -> None:
    if width > MAX_STATES:
        raise DataError(f"{name!r} has {width} signals; the limit is {MAX_STATES}. Select fewer.")
