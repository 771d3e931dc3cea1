"""Delimited text. The first lines settle the dialect, and pandas parses the rest."""

import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from torchioc.errors import DataError
from torchioc.io.cells import cell_text, decimal_mark, is_number, is_value
from torchioc.io.contents import Contents, counted
from torchioc.io.formats.layout import SAMPLE_ROWS, find_layout, table_contents, without_empty_rows

_SPACES = " "
# A spreadsheet error such as #N/A or #DIV/0! starts a row of data, not a comment.
_COMMENT = re.compile(rb"^(#(?!N/A|[A-Z/0]+[!?])|%|//).*", re.MULTILINE)
_TRAILING_UNIT = re.compile(r"(?<=\d) [^\d\s]+$")
_WORD = re.compile(r'"([^"]*)"|([^ \t]+(?: [\[(][^\])]*[\])](?![^ \t]))?)')


def read_delimited(text: bytes, decimal: str | None, notes: list[str]) -> Contents:
    text = _unwrapped(text.rstrip())
    head = list(islice(io.BytesIO(text), SAMPLE_ROWS))
    lines = [line.decode().rstrip("\n") for line in head]
    delimiter = max(["\t", ";", "|", ",", _SPACES], key=lambda mark: _coverage(lines, mark))
    grid = [_cells(line, delimiter) for line in lines]
    layout = find_layout(grid, notes)
    sample = [row for row, line in zip(grid, head, strict=True) if not _COMMENT.match(line)]
    data = [row for row in grid[layout.start :] if any(row)]
    if delimiter == _SPACES and len(layout.names) > max(map(len, data)):
        layout.names, layout.units = [], []
        notes.append("The header has more words than there are columns, so the columns have no names.")
    if head[0].startswith(b"%time,field"):
        layout.units = ["ns"]  # as `rostopic echo -p` writes it
    texts = [cell_text(cell) for row in data for cell in row[:100]]
    decimal = decimal or decimal_mark(texts)
    if not decimal and (dotted := next((text for text in texts if "." in text and is_number(text)), None)):
        notes.append(f"Took '.' for the decimal mark, as in {dotted}; decimal= changes that.")

    body, comments = _COMMENT.subn(b"", text[sum(map(len, head[: layout.start])) :])
    for line, row in zip(head[: layout.start], grid, strict=False):
        if row and row in (layout.names, layout.units) and b"\n" + line in body:
            body = body.replace(b"\n" + line, b"\n\n")
            notes.append("Skipped the header where it is repeated among the rows.")
    if comments:
        notes.append(f"Skipped {counted(comments, 'comment line')}.")
    widths = sorted(map(len, sample[-len(data) :])) or [1]
    width = max(len(layout.names), widths[len(widths) // 2])
    frame = without_empty_rows(_parsed(body, delimiter, decimal, width, layout.start), notes)
    # Nothing tells which cell a short row has lost, so none of its cells can be trusted. Only where
    # delimiters mark the empty cells may a row leave off columns that are seldom filled.
    needed = min(layout.numeric if delimiter == _SPACES else layout.filled, width)
    if needed and frame[needed - 1].isna().any():
        short = [i for i, row in enumerate(_rows(body, delimiter)) if any(row) and len(row) < needed]
        if short:
            frame = frame.mask(frame.index.to_series().isin(short), axis=0)
            notes.append(
                f"Ignored {counted(len(short), 'row')} with too few cells, "
                f"the first being row {layout.start + short[0] + 1}."
            )
    return table_contents(frame, layout, decimal)


def _unwrapped(text: bytes) -> bytes:
    """The rows without what a spreadsheet puts around them when it took each for a single cell."""
    lines = [line.rstrip() for line in islice(io.BytesIO(text), SAMPLE_ROWS) if line.strip()]
    if lines and all(line.endswith(b";") and b";" not in line.rstrip(b";") for line in lines[-3:]):
        text = re.sub(rb";+$", b"", text, flags=re.MULTILINE)
    if lines and all(re.fullmatch(rb'"([^"]|"")*";*', line) for line in lines):
        text = re.sub(rb'^"|"$', b"", text, flags=re.MULTILINE).replace(b'""', b'"')
    return text


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == _SPACES:
        return ([quoted or bare for quoted, bare in _WORD.findall(line.rstrip("\n"))] for line in lines)
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return ([cell.strip() for cell in row] for row in rows)


def _rows(body: bytes, delimiter: str) -> Iterator[list[str]]:
    return _split((line.decode() for line in io.BytesIO(body)), delimiter)


def _coverage(lines: list[str], delimiter: str) -> float:
    """How much of the text is numbers when it is split at `delimiter`."""
    rows = [next(_split([line[:1000]], delimiter)) for line in lines]
    cells = (_TRAILING_UNIT.sub("", cell_text(cell)) for row in rows if row[1:] for cell in row)
    covered = sum(len(cell) + 1 for cell in cells if is_value(cell))
    # Spaces also occur inside cells, so they have to win clearly.
    return 0.8 * covered + 0.5 if delimiter == _SPACES else covered


def _cells(line: str, delimiter: str) -> list[str]:
    if not _COMMENT.match(line.encode()):
        return next(_split([line], delimiter))
    # numpy.savetxt writes its header as given, whatever the delimiter of the numbers is.
    line = line.lstrip("#%/ ")
    mark = next((mark for mark in (delimiter, ",") if mark != _SPACES and mark in line), _SPACES)
    cells = [cell.rstrip(",") for cell in next(_split([line], mark))]
    return [] if any(map(is_value, cells)) else cells


def _parsed(body: bytes, delimiter: str, decimal: str | None, width: int, start: int) -> Any:
    import pandas as pd

    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            return pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if delimiter == _SPACES else delimiter,
                decimal="," if decimal == "," != delimiter else ".",
                names=range(width),
                index_col=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                float_precision="round_trip",  # not the default in every supported pandas
                low_memory=False,
                # Between commas the parser cannot take decimal commas, and would read 1.234 as it stands.
                dtype=object if decimal == "," == delimiter else None,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        for i, row in enumerate(_rows(body, delimiter)):
            if len(row) > width:
                raise DataError(
                    f"Row {start + i + 1} has {len(row)} cells where the table has {width}. Correct or "
                    "remove that row; a cell that holds the delimiter needs quotes."
                ) from error
        raise
