"""A listing of a file."""

import textwrap
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from torchioc.errors import DataError
from torchioc.io.clocks import in_seconds
from torchioc.io.contents import Contents, Variable, counted, folded
from torchioc.io.selectors import Selector, default_clocks
from torchioc.io.suggestion import is_numeric, suggested

_MOST_LINES = 100  # two screens
_RATE_SAMPLES = 200  # enough for a median step, and quick even where the stamps are text


class Entry(NamedTuple):
    name: str
    shape: tuple[int, ...]
    unit: str
    remark: str  # the rate first, where it is known


@dataclass(frozen=True)
class FileDescription:
    """What a file holds; `str` gives the listing. The selection is a guess from the names.

    `suggestion` holds keywords for `read_trajectories`: `states` and `inputs` always, and `time`,
    `sample_period` (a placeholder), `reference`, `held`, `run_id` and `run_end` where they apply.
    """

    source: str
    entries: list[Entry]
    numbered: bool  # the entries are columns, and can be selected by their position
    notes: list[str]
    suggestion: dict[str, Selector | float | list[Selector] | list[Selector | None]]

    def __str__(self) -> str:
        rows: list[tuple[str, ...]] = [
            (str(i) if self.numbered else "", name, " × ".join(map(str, shape)) or "1", unit, remark)
            for i, (name, shape, unit, remark) in enumerate(self.entries)
        ]
        ending = []
        if len(rows) > _MOST_LINES:
            rows = _by_group(self.entries) or rows
            more = f", with {len(rows) - _MOST_LINES} more lines" if len(rows) > _MOST_LINES else ""
            ending = [
                f"{len(self.entries)} signals in all{more}. search= lists those whose names contain a text."
            ]
        rows = rows[:_MOST_LINES]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(cell.ljust(w) for cell, w in zip(row, widths, strict=True) if w) for row in rows]
        listing = [f"  {line.rstrip()}" for line in lines]
        return "\n".join([f"{self.source} holds:", *listing, *ending, *self.notes])


def _by_group(entries: list[Entry]) -> list[tuple[str, ...]]:
    """A row for each topic or group, with the first of its fields; none if the names have no groups."""
    groups = defaultdict(list)
    for entry in entries:
        groups[entry.name.partition(".")[0]].append(entry)
    rows: list[tuple[str, ...]] = []
    for name, members in groups.items():
        fields = dict.fromkeys([*member.name.split("."), ""][1] for member in members)
        summary = textwrap.shorten(", ".join(fields), 50, placeholder=" …")
        rows.append((name, counted(len(members), "signal"), members[0].remark.partition(",")[0], summary))
    return rows if 1 < len(rows) < len(entries) else []


def describe(contents: Contents, source: str, search: str | None) -> FileDescription:
    rate = cache(_rate)
    times = default_clocks(contents)
    entries = []
    for variable in contents.listed:
        if search is None or folded(str(search)) in folded(variable.name):
            clock = variable.clock or (variable if variable in times else None)
            remark = ", ".join(filter(None, [rate(clock) if clock else "", _remark(variable)]))
            entries.append(Entry(variable.name, variable.values.shape, variable.unit, remark))
    hints = contents.hints[: _MOST_LINES // 10]
    notes = list(dict.fromkeys(contents.notes + hints))
    if search is not None and not entries:
        notes.insert(0, f"No name contains {search!r}.")
    return FileDescription(source, entries, contents.is_table and search is None, notes, suggested(contents))


def _rate(clock: Variable) -> str:
    stamps = np.ravel(clock.values[0] if clock.per_run else clock.values)[:_RATE_SAMPLES]
    try:
        (seconds,), _ = in_seconds([replace(clock, values=stamps)], None, [])
    except DataError:
        return ""  # the file is listed so that the user can mend this
    step = np.median(np.diff(seconds)) if len(seconds) > 1 else 0
    return f"{float(f'{1 / step:.4g}'):g} Hz" if step > 0 else ""


def _remark(variable: Variable) -> str:
    if variable.per_run:
        return f"one array for each run, the first {' × '.join(map(str, variable.values[0].shape))}"
    if variable.values.dtype.kind in "Mm":
        return "dates or times"
    if not is_numeric(variable):
        return "no numbers"
    return f"time in {variable.clock.name}" if variable.clock and variable.clock.listed else ""
