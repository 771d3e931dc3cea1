"""Tables with typed cells: DataFrames, Parquet and Excel."""

from typing import Any

import numpy as np

from torchioc.errors import DataError, import_extra
from torchioc.io.cells import cell_text, decimal_mark
from torchioc.io.contents import Contents, LogFile, Variable, check_size, folded
from torchioc.io.formats.layout import SAMPLE_ROWS, find_layout, table_contents, without_empty_rows
from torchioc.io.formats.tree import stacked


def read_frame(frame: Any, notes: list[str]) -> Contents:
    """The columns of a DataFrame, and its index unless that only counts the rows."""
    index = frame.index.to_frame(index=False)
    # The index goes last, so that column numbers mean what they mean to `iloc`.
    levels = [(name or "index", index.iloc[:, j]) for j, name in enumerate(frame.index.names)]
    if frame.index.names == [None] and frame.index.dtype.kind in "iu":
        levels = []
        frame = without_empty_rows(frame, notes)
    levels = [(name, column) for name, column in levels if name not in frame.columns]
    return Contents(
        [Variable(_name(key), _values(column)) for key, column in [*frame.items(), *levels]], True
    )


def _name(key: Any) -> str:
    return ".".join(str(part) for part in (key if isinstance(key, tuple) else [key]) if part != "").strip()


def _values(column: Any) -> np.ndarray:
    if getattr(column.dtype, "tz", None) is not None:
        column = column.dt.tz_convert(None)
    if column.dtype.kind in "biuf" and column.hasnans:
        return column.to_numpy(float, na_value=np.nan)
    values = column.to_numpy()
    is_nested = values.dtype == object and len(values) and isinstance(values[0], list | tuple | np.ndarray)
    return matrix if is_nested and (matrix := stacked(list(values))) is not None else values


def read_parquet(file: LogFile) -> Contents:
    with file.path.open("rb") as stream:
        table = import_extra("pyarrow.parquet", "files").ParquetFile(stream)
        check_size(8 * table.metadata.num_rows * table.metadata.num_columns)
        return read_frame(table.read().flatten().to_pandas(), file.notes)


def read_excel(file: LogFile, engine: str) -> Contents:
    import pandas as pd

    import_extra(engine, "files")
    with file.path.open("rb") as stream, pd.ExcelFile(stream, engine=engine) as book:
        names = [str(name) for name in book.sheet_names]
        is_open = file.sheet is None and len(names) > 1
        name = _sheet_of_numbers(book, names) if is_open else _sheet_named(file.sheet or 0, names)
        cells = book.parse(name, header=None, dtype=object)
    head = cells.head(SAMPLE_ROWS).fillna("").to_numpy()
    layout = find_layout([[str(cell).strip().removeprefix("# ") for cell in row] for row in head], file.notes)
    texts = (cell_text(cell) for cell in head[layout.start :].flat if isinstance(cell, str))
    body = without_empty_rows(cells.iloc[layout.start :].reset_index(drop=True), file.notes)
    if is_open:
        file.notes.append(f"Read the sheet {name!r} of {', '.join(names)}; sheet= selects another.")
    return table_contents(body.infer_objects(), layout, file.decimal or decimal_mark(texts))


def _sheet_of_numbers(book: Any, names: list[str]) -> str:
    """Sheets of notes or settings hold a few numbers too, but not several columns of them."""
    heads = [book.parse(name, header=None, nrows=SAMPLE_ROWS).to_numpy(object) for name in names]
    sizes = [sum(isinstance(cell, int | float) and cell == cell for cell in head.flat) for head in heads]
    return next(name for name, size in zip(names, sizes, strict=True) if 2 * size >= max(sizes))


def _sheet_named(sheet: str | int, names: list[str]) -> str:
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    for name in names:
        if folded(name) == folded(str(sheet)):
            return name
    raise DataError(f"It has no sheet {sheet!r}. Choose one of: {', '.join(names)}.")
