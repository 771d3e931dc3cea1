"""LabVIEW's text format LVM: a file header, then segments of a header and a table each."""

import io
import re
from array import array
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from torchioc.errors import DataError
from torchioc.io.cells import is_missing, is_value
from torchioc.io.clocks import axis_unit, is_time_name
from torchioc.io.contents import Contents, Variable, each_run

_X = "X_Value"


@dataclass
class _LvmSegment:
    header: dict[str, list[str]]  # each line's cells, which stand above their columns
    names: list[str]
    cells: array = field(default_factory=lambda: array("d"))

    def stated(self, key: str, column: int) -> str:
        return "".join(self.header.get(key, [])[column : column + 1]).strip()

    def number(self, key: str, column: int) -> float:
        return _number(self.stated(key, column))


class _LvmColumn(NamedTuple):
    """One column of one segment."""

    x: np.ndarray
    values: np.ndarray
    began: float  # seconds on the wall clock, or NaN
    unit: str
    x_unit: str
    seconds: float  # in that unit


def is_lvm(text: bytes) -> bool:
    """With rows but no X_Value it is a table that someone has edited, and reads as delimited text."""
    if not re.search(rb"(?m)^\s*LabVIEW Measurement", text[:1000]):
        return False
    return bool(re.search(rb"\nX_Value[\t,]", text)) or not re.search(rb"\n[\t,]?-?\d", text)


def read_lvm(text: bytes, notes: list[str]) -> Contents:
    columns = defaultdict(list)
    segments = _segments(_without_cut_row(text, notes))
    for segment in segments:
        for j, part in enumerate(_columns(segment, notes)):
            columns[segment.names[j], segment.names[:j].count(segment.names[j])].append(part)
    if not segments:
        raise DataError("It holds no samples, and may be cut short. Copy it again.")
    rows, stated = len(segments[-1].cells) // len(segments[-1].names), segments[-1].number("Samples", 1)
    if rows < stated:
        notes.append(f"The file may be cut short: its last segment has {rows} of {stated:.0f} samples.")
    variables = [_variable(name, parts) for (name, _), parts in columns.items()]
    if any(is_time_name(variable.name) for variable in variables):
        # A program that logs its own time leaves X counting samples.
        variables = [replace(variable, clock=None) for variable in variables]
    return Contents(variables, True)


def _without_cut_row(text: bytes, notes: list[str]) -> bytes:
    """LabVIEW writes a fixed number of decimals, so a last row that has lost some can be told."""
    above, _, last = text.rpartition(b"\n")
    if not last or _layout(above.rpartition(b"\n")[2]) == _layout(last):
        return text
    notes.append("Dropped the last row, which is cut short.")
    return above


def _layout(row: bytes) -> bytes:
    """The separators of a row, and a 0 for each decimal."""
    return re.sub(rb"\d", b"0", re.sub(rb"\d+(?=[.,])|[-+]", b"", row.rstrip()))


def _segments(text: bytes) -> list[_LvmSegment]:
    separator = "," if b"\nX_Value," in text else "\t"
    header: dict[str, list[str]] = {}
    segments: list[_LvmSegment] = []
    special = False
    for row, line in enumerate(io.BytesIO(text), start=1):
        cells = line.decode().rstrip().split(separator)
        key = cells[0].strip()
        if special or key == "***Start_Special***":
            special = key != "***End_Special***"
        elif key == _X:
            names = [cell.strip() for cell in cells if cell.strip()]
            segments.append(_LvmSegment(dict(header), names[:-1] if names[-1] == "Comment" else names))
        elif key and not (segments and (is_value(key) or is_missing(key))):
            header[key] = cells
            if key == "***End_of_Header***" and segments:
                # Writers may leave out the names after the first segment.
                segments.append(_LvmSegment(dict(header), segments[-1].names))
        elif segments and any(cells):
            segment = segments[-1]
            cells += [""] * (len(segment.names) - len(cells))
            try:
                segment.cells.extend([_number(cell) for cell in cells[: len(segment.names)]])
            except ValueError as error:
                raise DataError(f"Row {row} is damaged ({str(error)[:80]}). Correct or remove it.") from None
    return [segment for segment in segments if segment.cells]


def _number(cell: str) -> float:
    return float(cell.replace(",", ".").strip() or "nan")


def _columns(segment: _LvmSegment, notes: list[str]) -> Iterator[_LvmColumn]:
    table = np.array(segment.cells).reshape(-1, len(segment.names))
    rows = np.arange(len(table))
    for j, name in enumerate(segment.names):
        if name == _X:
            lead, stamps = j + 1, table[:, j]
        channel = lead if name == _X else j
        step = segment.number("Delta_X", channel)
        block, own = segment.number("Samples", lead), segment.number("Samples", channel)
        # A slower channel fills only the first rows of each block that was written.
        offset = rows % int(block) if 0 < own < block else np.zeros_like(rows)
        used = offset < own if 0 < own < block else np.ones(len(rows), dtype=bool)
        if np.isnan(stamps).all():
            x = np.nan_to_num(segment.number("X0", channel)) + step * np.arange(used.sum())
        else:
            x = (stamps[rows - offset] + np.nan_to_num(step) * offset)[used]
        values = x if name == _X else table[used, j]
        end = len(np.trim_zeros(np.isfinite(x), "b")) or len(x)
        x_unit, seconds = axis_unit(
            segment.stated("X_Unit_Label", channel), segment.stated("X_Dimension", channel), notes
        )
        unit = x_unit if name == _X else segment.stated("Y_Unit_Label", j)
        yield _LvmColumn(x[:end], values[:end], _began(segment, channel), unit, x_unit, seconds)


def _began(segment: _LvmSegment, column: int) -> float:
    try:
        hours, minutes, seconds = map(_number, segment.stated("Time", column).split(":"))
        day = datetime.strptime(segment.stated("Date", column), "%Y/%m/%d").toordinal()
    except ValueError:
        return np.nan
    # Days count from this century, since a float has too few digits for more.
    return 86400.0 * (day - datetime(2000, 1, 1).toordinal()) + 3600 * hours + 60 * minutes + seconds


def _variable(name: str, parts: list[_LvmColumn]) -> Variable:
    """Segments join where X or else the wall clock goes on. Where neither does, a new run starts."""
    runs: list[list[_LvmColumn]] = []
    for part in parts:
        if runs and part.x[0] <= runs[-1][-1].x[-1]:
            first = runs[-1][0]
            later = part.x - part.x[0] + first.x[0] + round(part.began - first.began, 6) / part.seconds
            part = part._replace(x=later) if later[0] > runs[-1][-1].x[-1] else part
        if not runs or part.x[0] <= runs[-1][-1].x[-1]:
            runs.append([])
        runs[-1].append(part)
    x = [np.concatenate([part.x for part in run]) for run in runs]
    values = x if name == _X else [np.concatenate([part.values for part in run]) for run in runs]
    several = len(runs) > 1
    clock = Variable(_X, each_run(x) if several else x[0], parts[0].x_unit, per_run=several, listed=False)
    return Variable(name, each_run(values) if several else values[0], parts[0].unit, clock, per_run=several)
