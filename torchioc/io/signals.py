"""The selected signals of each run, each with its time stamps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from torchioc.data.trajectories import MAX_STATES
from torchioc.errors import DataError
from torchioc.io.cells import as_numbers, cell_text, place
from torchioc.io.clocks import in_seconds
from torchioc.io.contents import Contents, Variable, folded
from torchioc.io.selectors import Pick, as_list, default_clocks, inventory, resolve

Role = Literal["states", "inputs", "reference"]


@dataclass
class Selection:
    time: Any
    states: Any
    inputs: Any
    reference: Any
    run_id: Any
    sample_period: float | None
    time_unit: str | None


@dataclass
class Signal:
    name: str
    selector: str  # as the user wrote it
    role: Role
    position: int  # among the states or the inputs; a reference has that of its state
    t: np.ndarray
    values: np.ndarray


@dataclass
class Recording:
    """One run as it was logged."""

    signals: list[Signal]
    held: bool  # the inputs had one sample less than the clock, and their last value was repeated
    calendar: bool  # the clock tells dates, so that its zero means nothing


@dataclass
class _Wanted:
    role: Role
    selector: Any
    pick: Pick | None  # None for a state without a reference
    clock: Pick | None


def recordings(contents: Contents, selection: Selection) -> Iterator[Recording]:
    wanted = _wanted(contents, selection)
    picks = [pick for item in wanted for pick in (item.pick, item.clock) if pick]
    count = _count_runs(picks, [item.clock for item in wanted if item.clock])
    if count is not None and selection.run_id is not None:
        raise DataError("Its arrays already hold one run after another. Leave out run_id.")
    for run in [None] if count is None else range(count):
        recording = _recording(wanted, selection, run, count, contents.notes)
        if selection.run_id is None:
            yield recording
        else:
            ids = _columns(resolve(contents, selection.run_id, "run_id"), len(recording.signals[0].t))
            yield from _split_by_id(recording, ids, selection.sample_period)


def _wanted(contents: Contents, selection: Selection) -> list[_Wanted]:
    time = None
    if selection.time is not None and not _names_own_clocks(contents, selection.time):
        time = resolve(contents, selection.time, "time")
        if time.signal is None and _is_structure(time.variable):
            time = Pick(time.variable.clock or time.variable)
    wanted = []
    roles: tuple[Role, ...] = ("states", "inputs", "reference")
    for role in roles:
        chosen = getattr(selection, role)
        selectors = [] if chosen is None else as_list(chosen)
        if not selectors and role != "reference":
            raise DataError(f"No {role} are selected. Pass {role}= with their names. {inventory(contents)}")
        for selector in selectors:
            pick = None if selector is None and role == "reference" else resolve(contents, selector, role)
            clock = _clock(contents, pick.variable, time) if pick and not selection.sample_period else None
            wanted.append(_Wanted(role, selector, pick, clock))
    return wanted


def _names_own_clocks(contents: Contents, time: Any) -> bool:
    """Whether `time` is only what several signals call their own time stamps."""
    clocks = {variable.clock for variable in contents.variables if variable.clock}
    named = [v for v in contents.variables if folded(v.name).rpartition(".")[2] == folded(str(time))]
    return len(named) > 1 and clocks.issuperset(named)


def _is_structure(variable: Variable) -> bool:
    """Whether `variable` stands for a whole group, whose time stamps lie inside it."""
    return variable.clock is not None and variable.clock.name.startswith(f"{variable.name}.")


def _clock(contents: Contents, variable: Variable, time: Pick | None) -> Pick:
    if own := variable.clock:
        # A time that was chosen in the same group replaces the one that was only recognised by its name.
        replaced = time and time.variable.name.rpartition(".")[0] == own.name.rpartition(".")[0]
        return time if time and replaced else Pick(own)
    if time:
        return time
    candidates = default_clocks(contents)
    if len(candidates) != 1:
        cause = "Several signals could be the time" if candidates else "No signal is named t or time"
        raise DataError(
            f"{cause}. Pass time= to select it, or sample_period= in seconds. {inventory(contents)}"
        )
    return Pick(candidates[0])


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


def _of_run(pick: Pick, run: int | None, count: int | None, length: int | None) -> Pick:
    variable, shape = pick.variable, pick.variable.values.shape
    if run is None:
        return pick
    one_each = len(shape) == 2 and shape[0] == count and shape[1] > 1
    if length is not None and not _is_batch(variable):
        one_each = one_each and shape[1] in (length, length - 1)
    if variable.values.ndim == 3 and _is_batch(variable) and length and shape[1] not in (length, length - 1):
        raise DataError(
            f"{variable.name!r} has shape {shape} for {length} time stamps. "
            "Store a batch as (runs, T, signals)."
        )
    if _is_batch(variable) or one_each:
        return Pick(replace(variable, values=variable.values[run], per_run=False), pick.signal)
    return pick


def _columns(pick: Pick, length: int | None) -> list[Variable]:
    """The picked signals as vectors. Time is the axis that has `length` samples, or else the longer one."""
    variable = pick.variable
    values = variable.values
    if values.ndim == 3 and values.shape[1] == 1:
        values = values[:, 0]
    if values.size < 2:
        raise DataError(f"Too few samples: {variable.name!r} has {values.size}. A signal needs at least 2.")
    if values.ndim > 2:
        raise DataError(
            f"{variable.name!r} has shape {values.shape}, which is no signal over time. Select a vector, a "
            "matrix, or a batch (runs, T, signals)."
        )
    values = values.reshape(len(values), -1)
    fits = [axis for size in (length, length and length - 1) for axis in (0, 1) if values.shape[axis] == size]
    if (fits[0] if fits else int(np.argmax(values.shape))) == 1 and (fits or variable.rows is None):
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
    wanted: list[_Wanted], selection: Selection, run: int | None, count: int | None, notes: list[str]
) -> Recording:
    clocks = list(dict.fromkeys(item.clock for item in wanted if item.clock))
    stamps = [_single(_columns(_of_run(clock, run, count, None), None), "time") for clock in clocks]
    seconds, calendar = in_seconds(stamps, selection.time_unit, notes) if stamps else ([], False)
    if selection.sample_period and wanted[0].pick:
        first = wanted[0].pick
        length = first.variable.values.shape[1] if first.variable.values.ndim == 3 and count else None
        samples = len(_columns(_of_run(first, run, count, length), length)[0].values)
        seconds = [selection.sample_period * np.arange(samples)]

    signals = []
    widths: dict[Role, list[int]] = {"states": [], "inputs": [], "reference": []}
    short = set()
    for item in wanted:
        if item.pick is None:
            widths[item.role].append(0)
            continue
        t = seconds[clocks.index(item.clock) if item.clock else 0]
        columns = _columns(_of_run(item.pick, run, count, len(t)), len(t))
        for position, column in enumerate(columns, start=sum(widths[item.role])):
            values = as_numbers(column, notes)
            if item.role == "inputs":
                short.add(len(values) == len(t) - 1)
                values = np.append(values, values[-1]) if len(values) == len(t) - 1 else values
            _check_signal(column, values, len(t))
            signals.append(Signal(column.label, str(item.selector), item.role, position, t, values))
        widths[item.role].append(len(columns))
    if len(short) > 1:
        raise DataError("Some inputs have T samples and others T − 1. Cut them to the same samples.")
    referenced = _referenced_states(widths["states"], widths["reference"])
    for signal in signals:
        if signal.role == "reference":
            signal.position = referenced[signal.position]
    return Recording(signals, True in short, calendar)


def _referenced_states(states: list[int], references: list[int]) -> list[int]:
    """The state of each reference signal, from the number of signals of each selector (0 for None)."""
    spans = [width or 1 for width in references]
    if len(states) == len(references) and all(r in (0, s) for r, s in zip(references, states, strict=True)):
        spans = states  # a None opposite a matrix stands for all its signals
    if spans and sum(spans) != sum(states):
        raise DataError(
            f"reference has {sum(spans)} entries for {sum(states)} states. Give one for each "
            "state, with None (null on the command line) for a state that has no reference."
        )
    return np.flatnonzero(np.repeat(np.array(references, dtype=bool), spans)).tolist()


def _check_signal(column: Variable, values: np.ndarray, length: int) -> None:
    if len(values) != length:
        raise DataError(
            f"{column.name!r} has {len(values)} samples where the clock has {length}. Cut the signals to "
            "the same samples, or store each with its own time stamps."
        )
    if not np.isfinite(values).any():
        raise DataError(f"{column.name!r} holds no numbers. Select another signal.")


def _split_by_id(recording: Recording, columns: list[Variable], period: float | None) -> Iterator[Recording]:
    import pandas as pd

    ids = _single(columns, "run_id")
    if recording.held or any(len(signal.t) != len(ids.values) for signal in recording.signals):
        raise DataError(f"run_id={ids.name!r} needs one value for each sample of every signal.")
    codes, labels = pd.factorize(ids.values)
    texts = np.array([cell_text(label) for label in labels] + [""])
    # Labels that differ only by outer spaces are one run.
    numbers = pd.factorize(texts)[0][codes]
    unlabelled = texts[codes] == ""
    stray = np.flatnonzero(unlabelled & np.isfinite(recording.signals[0].values))
    if len(stray):
        raise DataError(f"{ids.name!r} is empty {place(ids, stray[0])}. Give every row its run.")
    order = np.flatnonzero(~unlabelled)
    order = order[np.argsort(numbers[order], kind="stable")]
    for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
        signals = [
            replace(s, t=period * np.arange(len(rows)) if period else s.t[rows], values=s.values[rows])
            for s in recording.signals
        ]
        yield replace(recording, signals=signals)
