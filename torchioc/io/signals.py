"""The selected signals of each run, each with its time stamps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from torchioc.data.trajectories import MAX_STATES
from torchioc.errors import DataError
from torchioc.io.cells import as_numbers
from torchioc.io.channels import FLAGS, REFERENCES, Channel, Selection
from torchioc.io.clocks import in_seconds
from torchioc.io.contents import Pick, Variable, counted
from torchioc.io.flags import flag_values

_LARGEST = 1e100  # beyond any measurement, while a third of all random bytes read as more


@dataclass(eq=False)
class Signal:
    name: str
    selector: str  # as the user wrote it
    role: str  # the argument that selected it
    position: int  # among the signals of its role; a reference has that of its state or input
    t: np.ndarray
    values: np.ndarray


@dataclass
class Recording:
    """One run as it was logged."""

    signals: list[Signal]
    held: bool  # the inputs had one sample less than the clock, and their last value was repeated
    calendar: bool  # the clock tells dates, so that its zero means nothing

    def of(self, *roles: str) -> list[Signal]:
        return [signal for signal in self.signals if signal.role in roles]


def recordings(channels: list[Channel], selection: Selection, notes: list[str]) -> Iterator[Recording]:
    picks = [pick for channel in channels for pick in channel.picks]
    clocks = list(dict.fromkeys(clock for channel in channels for clock in channel.clocks if clock))
    count = _count_runs(picks + clocks, clocks)
    if count is None:
        yield _recording(channels, clocks, selection, None, notes)
        return
    if selection.selectors["run_id"]:
        raise DataError("Its arrays already hold one run after another. Leave out run_id.")
    episodes = [pick.variable.values for pick in picks if pick.variable.per_run and pick.variable.time_first]
    runs = [run for run in range(count) if all(len(arrays[run]) > 1 for arrays in episodes)]
    if len(runs) < count:
        notes.append(f"Left out {counted(count - len(runs), 'episode')} of fewer than 2 steps.")
    for run in runs:
        yield _recording(channels, clocks, selection, (run, count), notes)


def _is_batch(variable: Variable) -> bool:
    return variable.per_run or (variable.values.ndim == 3 and variable.values.shape[1] > 1)


def _count_runs(picks: list[Pick], clocks: list[Pick]) -> int | None:
    """The number of runs in a batch, or None if the arrays are no batch."""
    batches = [pick.variable for pick in picks if _is_batch(pick.variable)]
    if not batches:
        matrices = [c.variable.values for c in clocks if c.signal is None and c.variable.values.ndim == 2]
        stamps = [t for t in matrices if 1 < len(t) < t.shape[1] and (t[:, 1] > t[:, 0]).all()]
        return len(stamps[0]) if stamps else None
    if len({len(variable.values) for variable in batches}) > 1:
        shapes = ", ".join(dict.fromkeys(f"{v.name} {v.values.shape}" for v in batches))
        raise DataError(
            f"The arrays differ in their number of runs: {shapes}. A batch is (runs, T, signals)."
        )
    return len(batches[0].values)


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


def _columns(pick: Pick, run: tuple[int, int] | None, length: int | None) -> list[Variable]:
    """The picked signals as vectors. Time is the axis that has `length` samples, or else the longer one."""
    variable = _of_run(pick.variable, *run, length) if run else pick.variable
    values = np.atleast_1d(variable.values)
    if values.ndim == 3 and values.shape[1] == 1:
        values = values[:, 0]
    if values.size < (1 if variable.time_first or not variable.listed else 2):
        raise DataError(f"Too few samples: {variable.name!r} has {values.size}. A signal needs at least 2.")
    if values.ndim > 2:
        raise DataError(
            f"{variable.name!r} has shape {values.shape}, which is no signal over time. Select a vector, a "
            "matrix, or a batch (runs, T, signals)."
        )
    values = values.reshape(len(values), -1)
    fits = [axis for size in (length, length and length - 1) for axis in (0, 1) if values.shape[axis] == size]
    longer = 0 if variable.rows is not None else int(np.argmax(values.shape))
    if not variable.time_first and (fits[0] if fits else longer) == 1:
        values = values.T
    width = values.shape[1]
    if pick.signal is None and width > MAX_STATES:
        raise DataError(f"{variable.name!r} has {width} signals; the limit is {MAX_STATES}. Select fewer.")
    if pick.signal is not None and pick.signal >= width:
        raise DataError(
            f"{variable.name!r} has no signal {pick.signal}: its shape is {variable.values.shape}, so its "
            f"signals are 0 to {width - 1}."
        )
    return [
        replace(variable, name=variable.name if width == 1 else f"{variable.label}[{j}]", values=values[:, j])
        for j in (range(width) if pick.signal is None else [pick.signal])
    ]


def _single(columns: list[Variable], argument: str) -> Variable:
    if len(columns) > 1:
        raise DataError(f"{argument} selects {len(columns)} signals. Select one, such as {columns[0].name}.")
    return columns[0]


def _recording(
    channels: list[Channel],
    clocks: list[Pick],
    selection: Selection,
    run: tuple[int, int] | None,
    notes: list[str],
) -> Recording:
    if selection.sample_period:
        samples = len(_columns(channels[0].picks[0], run, None)[0].values)
        seconds, calendar = [selection.sample_period * np.arange(samples)], False
    else:
        stamps = [_single(_columns(clock, run, None), "time") for clock in clocks]
        seconds, calendar = in_seconds(stamps, selection.time_unit, notes)
    signals: list[Signal] = []
    widths: dict[str, list[int]] = {role: [] for role in selection.selectors}
    short = set()
    for role, selector, picks, own_clocks in channels:
        times = [seconds[clocks.index(clock) if clock else 0] for clock in own_clocks]
        columns = [
            (t, column)
            for pick, t in zip(picks, times, strict=True)
            for column in _columns(pick, run, len(t))
        ]
        for position, (t, column) in enumerate(columns, start=sum(widths[role])):
            if role in FLAGS:
                _single([column for _, column in columns], role)
                condition = selection.conditions[position] if role == "where" else None
                values = flag_values(column, role, condition, logged=np.isfinite(signals[0].values))
            else:
                values = _without_garbage(as_numbers(column, notes), column.name, notes)
            if role == "inputs":
                short.add(len(values) == len(t) - 1)
            if role not in ("states", "reference") and len(values) == len(t) - 1:
                values = np.append(values, values[-1])
            _check_signal(column, values, len(t))
            signals.append(Signal(column.label, str(selector), role, position, t, values))
        widths[role].append(len(columns))
    if len(short) > 1:
        raise DataError("Some inputs have T samples and others T − 1. Cut them to the same samples.")
    recording = Recording(signals, True in short, calendar)
    for role, target in REFERENCES.items():
        for signal, position in zip(recording.of(role), _referenced(widths, role, target), strict=True):
            signal.position = position
    return recording


def _referenced(widths: dict[str, list[int]], role: str, target: str) -> list[int]:
    """The state or input of each reference signal, from the number of signals of each selector."""
    targets, references = widths[target], widths[role]
    spans = [width or 1 for width in references]
    if len(targets) == len(references) and all(r in (0, s) for r, s in zip(references, targets, strict=True)):
        spans = targets  # a None opposite a matrix stands for all its signals
    if spans and sum(spans) != sum(targets):
        raise DataError(
            f"{role} has {sum(spans)} entries for {sum(targets)} {target}. Give one for each, "
            "with None (null on the command line) where there is nothing to subtract."
        )
    return np.flatnonzero(np.repeat(np.array(references, dtype=bool), spans)).tolist()


def _without_garbage(values: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    garbage = np.isfinite(values) & (np.abs(values) > _LARGEST)
    if not garbage.any():
        return values
    notes.append(
        f"The file may be damaged: {name!r} has {counted(garbage.sum(), 'value')} over {_LARGEST:g}."
    )
    return np.where(garbage, np.nan, values)


def _check_signal(column: Variable, values: np.ndarray, length: int) -> None:
    if len(values) != length:
        raise DataError(
            f"{column.name!r} has {len(values)} samples where the clock has {length}. Cut the signals to "
            "the same samples, or store each with its own time stamps."
        )
    if not np.isfinite(values).any():
        raise DataError(f"{column.name!r} holds no numbers. Select another signal.")
