"""The selected signals of each run, as numbers with their time stamps."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from torchioc.errors import DataError
from torchioc.io.axes import context_vectors, count_runs, is_time_major, run_major, vectors
from torchioc.io.cells import as_numbers, cell_text, is_missing, place
from torchioc.io.channels import Channel
from torchioc.io.clocks import in_seconds
from torchioc.io.contents import Pick, Variable, counted, folded
from torchioc.io.options import FLAGS, REFERENCES, SignalChoice

_LARGEST = 1e100  # beyond any measurement, while a third of all random bytes read as more
_TRUTHS = {"true": "1", "yes": "1", "false": "0", "no": "0"}


@dataclass(eq=False)
class Signal:
    name: str
    selector: str  # as the user wrote it
    role: str  # the argument that selected it
    position: int  # among the signals of its role; a reference has that of its state or input
    t: np.ndarray
    values: np.ndarray
    unit: str = ""
    ahead: np.ndarray = field(default_factory=lambda: np.empty(0))  # a context's values after the last stamp

    def shares_clock(self, other: "Signal") -> bool:
        return self.t is other.t or np.array_equal(self.t, other.t, equal_nan=True)


@dataclass
class Recording:
    """One run as it was logged."""

    signals: list[Signal]
    held: bool  # the inputs had one sample less than the clock, and their last value was repeated
    calendar: bool  # the clock tells dates, so that its zero means nothing

    def of(self, *roles: str) -> list[Signal]:
        return [signal for signal in self.signals if signal.role in roles]


def recordings(channels: list[Channel], choice: SignalChoice, notes: list[str]) -> Iterator[Recording]:
    """One recording, or one for each run of a batch."""
    clocks = list(dict.fromkeys(clock for channel in channels for _, clock in channel.picks if clock))
    state = channels[0].picks[0][0].variable
    inputs = [pick.variable.values for c in channels if c.role == "inputs" for pick, _ in c.picks]
    if is_time_major(state, inputs, clocks, notes):
        notes.append(f"Read {state.name!r} {state.values.shape} as (time, environment, signals).")
        swapped = cache(partial(run_major, runs=state.values.shape[1]))
        clocks = list(map(swapped, clocks))
        channels = [c._replace(picks=[(swapped(p), t and swapped(t)) for p, t in c.picks]) for c in channels]
    picks = [pick for channel in channels for pick, _ in channel.picks]
    count = count_runs(picks, clocks)
    episodes = [pick.variable.values for pick in picks if pick.variable.per_run and pick.variable.time_first]
    runs = [(run, count) for run in range(count or 0) if all(len(arrays[run]) > 1 for arrays in episodes)]
    if count and len(runs) < count:
        notes.append(f"Left out {counted(count - len(runs), 'episode')} of fewer than 2 steps.")
    return (_recording(channels, clocks, choice, run, notes) for run in ([None] if count is None else runs))


def _recording(
    channels: list[Channel], clocks: list[Pick], choice: SignalChoice, run: Any, notes: list[str]
) -> Recording:
    if choice.sample_period:
        samples = len(vectors(channels[0].picks[0][0], run)[0].values)
        seconds, calendar = [choice.sample_period * np.arange(samples)], False
    else:
        stamps = [_single(vectors(clock, run), "time") for clock in clocks]
        seconds, calendar = in_seconds(stamps, choice.time_unit, notes)
    signals: list[Signal] = []
    widths: dict[str, list[int]] = defaultdict(list)
    short = set()
    for argument, selector, picks in channels:
        role = argument
        timed = [(pick, seconds[clocks.index(clock) if clock else 0]) for pick, clock in picks]
        split = context_vectors if role == "context" else vectors
        columns = [(t, column) for pick, t in timed for column in split(pick, run, len(t))]
        for position, (t, column) in enumerate(columns, start=sum(widths[argument])):
            if role in FLAGS:
                _single([other for _, other in columns], role)
            if role == "where":
                values = _holds(column, choice.conditions[position])
            elif role in FLAGS:
                role, values = _episode_marks(column, role, signals[0], notes)
            else:
                values = _measured(column, notes)
            values, ahead = np.split(values, [len(t) if role == "context" else len(values)])
            if role == "inputs":
                short.add(len(values) == len(t) - 1)
            if role not in ("states", "reference") and len(values) == len(t) - 1:
                values = np.append(values, values[-1])
            if len(values) != len(t):
                raise DataError(
                    f"{column.name!r} has {len(values)} samples where the clock has {len(t)}. Cut the "
                    "signals to the same samples, or store each with its own time stamps."
                )
            if not np.isfinite(values).any():
                raise DataError(f"{column.name!r} holds no numbers. Select another signal.")
            signals.append(Signal(column.label, str(selector), role, position, t, values, column.unit, ahead))
        widths[argument].append(len(columns))
    if len(short) > 1:
        raise DataError("Some inputs have T samples and others T − 1. Cut them to the same samples.")
    places = {role: _referenced(widths, role, target) for role, target in REFERENCES.items()}
    signals = [replace(s, position=places[s.role][s.position]) if s.role in places else s for s in signals]
    return Recording(signals, True in short, calendar)


def _single(columns: list[Variable], argument: str) -> Variable:
    if len(columns) > 1:
        raise DataError(f"{argument} selects {len(columns)} signals. Select one, such as {columns[0].name}.")
    return columns[0]


def _referenced(widths: dict[str, list[int]], role: str, target: str) -> list[int]:
    """The state or input of each reference signal, from the number of signals of each selector."""
    targets, references = widths[target], widths[role]
    # A None opposite a matrix stands for all its signals.
    paired = len(targets) == len(references) and all(
        r in (0, s) for r, s in zip(references, targets, strict=True)
    )
    spans = targets if paired else [width or 1 for width in references]
    if spans and sum(spans) != sum(targets):
        raise DataError(
            f"{role} has {sum(spans)} entries for {sum(targets)} {target}. Give one for each, "
            "with None (null on the command line) where there is nothing to subtract."
        )
    return np.flatnonzero(np.repeat(np.array(references, dtype=bool), spans)).tolist()


def _measured(column: Variable, notes: list[str]) -> np.ndarray:
    values = as_numbers(column, notes)
    garbage = np.isfinite(values) & (np.abs(values) > _LARGEST)
    if count := garbage.sum():
        notes.append(
            f"The file may be damaged: {column.name!r} has {counted(count, 'value')} over {_LARGEST:g}."
        )
    return np.where(garbage, np.nan, values) if count else values


def _truths(column: Variable) -> np.ndarray:
    """The numbers in a column, with 1 for true and yes, and 0 for false and no."""
    if column.values.dtype.kind in "OUS":
        cells = [_TRUTHS.get(folded(cell_text(cell)), cell) for cell in column.values]
        column = replace(column, values=np.array(cells, dtype=object))
    return as_numbers(column)


def _holds(column: Variable, condition: Any) -> np.ndarray:
    """1 where the condition of `where` holds, 0 where it does not, and NaN for an empty cell."""
    if isinstance(condition, str):
        texts = [folded(cell_text(cell)) for cell in column.values]
        return np.where(list(map(is_missing, texts)), np.nan, np.array(texts) == folded(condition))
    values = _truths(column)
    # A value that was stored in single precision equals the number that it was rounded from.
    low, high = np.array(condition, dtype=np.float32 if column.values.dtype == np.float32 else float)
    return np.where(np.isnan(values), np.nan, (low <= values) & (values <= high))


def _episode_marks(column: Variable, role: str, state: Signal, notes: list[str]) -> tuple[str, np.ndarray]:
    """("run_id", a number for each run) or ("run_end", 1 on each last sample), by what the column holds.

    Either argument may be given a label, or a flag on each episode's last sample or on its first.
    """
    import pandas as pd

    codes, labels = pd.factorize(column.values)
    try:
        # Only the distinct labels are parsed, since a long log has millions of them.
        values = (
            np.append(_truths(replace(column, values=labels)), 0)[codes]
            if role == "run_id"
            else _truths(column)
        )
    except DataError:
        if role == "run_end":
            raise
        values = codes + 2.0  # words and dates can only be labels
    values = np.nan_to_num(values)
    is_binary = np.isin(values, (0, 1)).all()
    # A mask such as not_done is a flag too, with the rarer value as its mark.
    marked = (values == 0) if is_binary and np.mean(values) > 0.5 else (values != 0)
    rows = np.flatnonzero(marked)
    # The labels 0 and 1 come in blocks, or in turns where two runs are interleaved.
    is_flag = is_binary and len(rows) > 0 and (len(rows) == 1 or np.median(np.diff(rows)) > 2)
    if not is_flag and (role == "run_id" or (not is_binary and np.mean(marked) >= 0.5)):
        return "run_id", _run_numbers(column, np.isfinite(state.values))
    name = folded(column.label)
    starts = is_flag and (
        re.search(r"start|first|begin", name)
        or (marked[0] and not re.search(r"done|term|trunc|end|last", name))
    )
    if is_flag and (starts or role == "run_id" or np.mean(values) > 0.5):
        notes.append(f"Took {column.label} for a flag on each run's {'first' if starts else 'last'} sample.")
    ends = np.append(marked[1:], False) if starts else marked if is_flag else values != 0
    return "run_end", ends.astype(float)


def _run_numbers(column: Variable, logged: np.ndarray) -> np.ndarray:
    import pandas as pd

    codes, labels = pd.factorize(column.values)
    texts = np.array([cell_text(label) for label in labels] + [""])
    unlabelled = texts[codes] == ""
    if len(unlabelled) == len(logged) and (unlabelled & logged).any():
        row = place(column, int(np.argmax(unlabelled & logged)))
        raise DataError(f"{column.name!r} is empty {row}. Give every row its run.")
    # Labels that differ only by outer spaces are one run.
    return np.where(unlabelled, np.nan, pd.factorize(texts)[0][codes])
