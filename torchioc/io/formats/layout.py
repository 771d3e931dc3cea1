"""Where the names, the units and the numbers lie in a grid of cells."""

import re
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np

from torchioc.errors import DataError
from torchioc.io.cells import cell_text, is_missing, is_value
from torchioc.io.clocks import is_time_name, known_unit
from torchioc.io.contents import Contents, Variable, counted

SAMPLE_ROWS = 500  # more than any instrument's preamble, and few enough to try every delimiter on
_NUMERIC_TITLE_LINES = 5  # further down, a row of words among numbers is a fault and no header

_UNIT = re.compile(
    r"[\[(].*[\])]|[-%1]|.+/.+|°.?|[mµμunkc]?(s|m|v|a|n|g|w|hz|pa|nm|rad)|"
    r"(sec|second|min|minute|volt|amp|ampere|deg|degree|radian|meter|metre|count|tick|unit)s?|rpm",
    re.IGNORECASE,
)


@dataclass
class TableLayout:
    start: int  # the first row of data
    filled: int  # the number of cells up to the last column that has a number in most rows
    numeric: int  # the number of cells up to the last column of numbers
    names: list[str]
    units: list[str]


def find_layout(grid: list[list[str]], notes: list[str]) -> TableLayout:
    """The layout of a table whose first rows are `grid`."""
    values = [{j for j, cell in enumerate(row) if is_value(cell_text(cell))} for row in grid]
    words = [
        {j for j, cell in enumerate(row) if j not in found and not is_missing(cell_text(cell))}
        for row, found in zip(grid, values, strict=True)
    ]
    most = max(map(len, values), default=0)
    if not most:
        raise DataError(
            f"Its first {SAMPLE_ROWS} lines hold no rows of numbers. Check that it is the log, that the "
            "export is whole, and that commas, semicolons, tabs, bars or spaces part the cells."
        )
    body = [i for i, found in enumerate(values) if 2 * len(found) >= most]
    body = body[len(body) // 2 :]
    share = {j: np.mean([j in values[i] for i in body]) for j in set().union(*(values[i] for i in body))}
    numeric = {j for j in share if share[j] > np.mean([j in words[i] for i in body])}

    def is_heading(i: int) -> bool:
        named = (words[i] | values[i]) & numeric
        return bool(words[i] & numeric) and 2 * len(named) > len(numeric) and len(grid[i]) > max(numeric)

    def has_names_below(i: int, last: int) -> bool:
        below = range(i + 1, min(last + 1, len(grid) // 2))
        return any(numeric <= words[k] and is_heading(k) for k in below)

    above: list[int] = []
    for start, row in enumerate(grid):
        count = len(values[start] & numeric)
        after_names = any(is_heading(i) and not values[i] for i in above[-2:])
        if words[start] & numeric:
            # One stray word in the first row of data does not make it a heading.
            is_data = after_names and 2 * count > len(numeric) and not all(map(_UNIT.fullmatch, row))
            if is_data and not has_names_below(start, start + _NUMERIC_TITLE_LINES):
                break
        elif (count and after_names) or (
            2 * count > len(numeric) and not has_names_below(start, _NUMERIC_TITLE_LINES)
        ):
            break
        if any(cell.strip(" -=_:") for cell in row):
            above.append(start)
    else:
        raise DataError("No table of numbers was found in it. Save one row for each sample.")

    names, units = [], []
    timed = [i for i in above[-4:] if is_heading(i) and _leads_with_time(grid[i], grid[start])]
    if timed and timed[-1] != above[-1] and not any(map(is_time_name, grid[above[-1]])):
        # The rows between the names and the numbers hold units, types or remarks.
        between = [grid[i] for i in above if i > timed[-1]]
        names = grid[timed[-1]]
        units = next((row for row in between if _has_units(row, names)), [])
        above = above[: -1 - len(between)]
        if len(between) > bool(units):
            notes.append(f"Skipped {counted(len(between) - bool(units), 'line')} below the names.")
    elif len(above) > 1 and is_heading(above[-2]) and _are_units(grid[above[-1]], grid[above[-2]]):
        units, names = grid[above.pop()], grid[above.pop()]
    elif above and is_heading(above[-1]):
        heading = above.pop()
        names = grid[heading]
        if 2 * len(values[heading]) >= len(numeric):
            notes.append(f"Took row {heading + 1} for the names of the columns, though it has numbers in it.")
    elif _counts_columns(grid[start:]):
        names, start = grid[start], start + 1
        notes.append("Took the first row, which counts 0, 1, 2 and so on, for the names of the columns.")
    if above:
        notes.append(f"Skipped {counted(len(above), 'line')} above the table.")
    if above and not names:
        notes.append(
            f"The columns have no names, because row {above[-1] + 1} does not hold one name for each: it has "
            f"{counted(len(grid[above[-1]]), 'cell')}, and the first row of numbers has {len(grid[start])}."
        )
    filled = 1 + max((j for j in numeric if share[j] >= 0.5), default=-1)
    return TableLayout(start, filled, 1 + max(numeric), names, units)


def _are_units(row: list[str], row_above: list[str]) -> bool:
    """Whether `row` qualifies the names above it. Otherwise it has the names, under a row of groups."""
    cells, upper = ([cell for cell in cells if cell] for cells in (row, row_above))
    if len(set(upper)) < max(len(upper), len(cells)) or any(map(is_time_name, cells)):
        return False
    return _has_units(row, row_above) or len(set(cells)) < len(cells)


def _has_units(row: list[str], names: list[str]) -> bool:
    cells = [cell for cell in row if cell]
    known = sum(_UNIT.fullmatch(cell) is not None for cell in cells)
    under_time = [cell.strip("[]() ") for cell, name in zip(row, names, strict=False) if is_time_name(name)]
    return 2 * known > len(cells) or any(map(known_unit, under_time))


def _leads_with_time(row: list[str], data: list[str]) -> bool:
    """Whether `row` has a name of its own for each column, time first, as no title or row of groups does."""
    cells = [cell for cell in row if cell]
    is_whole = len(set(cells)) == len(cells) == sum(map(bool, data))
    return is_whole and is_time_name(cells[0]) and not any(map(is_value, cells))


def _counts_columns(rows: list[list[str]]) -> bool:
    """Whether the first row is the header that pandas writes over the columns of a long, unnamed table."""
    first = [cell for cell in rows[0] if cell]
    is_log = len(rows) > max(10, 2 * len(first)) and not all(cell.isdigit() for cell in rows[2])
    return is_log and len(first) > 2 and first == [str(j) for j in range(len(first))]


def without_empty_rows(body: Any, notes: list[str]) -> Any:
    used = body.notna().any(axis=1).to_numpy()
    if inner := int((~np.trim_zeros(used)).sum()):
        notes.append(f"Skipped {counted(inner, 'empty row')}.")
    return body if used.all() else body[used]


def table_contents(body: Any, layout: TableLayout, decimal: str | None) -> Contents:
    """The variables of the DataFrame `body`, whose index counts rows from `layout.start`."""
    rows = body.index.to_numpy() + layout.start + 1
    if layout.names:
        columns = [
            Variable(name, body[j].to_numpy(), unit.strip("[]() "), decimal=decimal, rows=rows)
            for j, name, unit in zip_longest(body.columns, layout.names, layout.units, fillvalue="")
            if j != ""
        ]
        return Contents(columns, True)
    cells = body.loc[:, body.notna().any()[::-1].cummax()[::-1]].to_numpy()
    is_tall = len(cells) >= cells.shape[1]
    if is_tall or any(is_value(label) or is_missing(label) for label in map(cell_text, cells[:, 0])):
        return Contents([Variable("data", cells, decimal=decimal, rows=rows if is_tall else None)])
    # Signals in rows, each after its name.
    return Contents([Variable(cell_text(row[0]), row[1:], decimal=decimal) for row in cells], True)
