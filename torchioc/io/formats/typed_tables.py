"""Tables with typed cells: DataFrames, Parquet and Excel."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchioc.errors import DataError, import_extra
from torchioc.io.cells import cell_text, decimal_mark
from torchioc.io.contents import Contents, Variable, check_size, folded, split_unit
from torchioc.io.formats.layout import SAMPLE_ROWS, find_layout, table_contents, without_empty_rows
from torchioc.io.formats.tree import stacked

if TYPE_CHECKING:
    from pandas import DataFrame, Series


def read_frame(frame: "DataFrame", decimal: str | None) -> Contents:
    notes: list[str] = []
    index = frame.index.to_frame(index=False)
    # The index goes last, so that column numbers mean what they mean to `iloc`.
    levels = [(name or "index", index.iloc[:, j]) for j, name in enumerate(frame.index.names)]
    if frame.index.names == [None] and frame.index.dtype.kind in "iu":
        levels = []
        frame = without_empty_rows(frame, notes)
    levels = [(name, column) for name, column in levels if name not in frame.columns]
    variables = []
    for key, column in [*frame.items(), *levels]:
        name = ".".join(str(part) for part in key if part != "") if isinstance(key, tuple) else str(key)
        variables.append(
            Variable(name.strip(), _values(column), split_unit(name.strip())[1], decimal=decimal)
        )
    return Contents(variables, True, notes)


def _values(column: "Series") -> np.ndarray:
    if getattr(column.dtype, "tz", None) is not None:
        column = column.dt.tz_convert(None)
    if column.dtype.kind in "biuf" and column.hasnans:
        return column.to_numpy(float, na_value=np.nan)
    values = column.to_numpy()
    if values.dtype == object and len(values) and isinstance(values[0], list | tuple | np.ndarray):
        matrix = stacked(list(values))
        return values if matrix is None else matrix
    return values


def read_parquet(path: Path, decimal: str | None) -> Contents:
    parquet = import_extra("pyarrow.parquet", "files")
    with path.open("rb") as stream:
        file = parquet.ParquetFile(stream)
        check_size(8 * file.metadata.num_rows * file.metadata.num_columns)
        return read_frame(file.read().flatten().to_pandas(), decimal)


def read_excel(path: Path, engine: str, sheet: str | int | None, decimal: str | None) -> Contents:
    import pandas as pd

    import_extra(engine, "files")
    with path.open("rb") as stream, pd.ExcelFile(stream, engine=engine) as book:
        names = [str(name) for name in book.sheet_names]
        if sheet is not None:
            return _read_sheet(book, _sheet_named(sheet, names), decimal)
        if len(names) == 1:
            return _read_sheet(book, names[0], decimal)
        # Sheets of notes or settings hold a few numbers too, but not several columns of them.
        sizes = {name: _count_numbers(book.parse(name, header=None, nrows=SAMPLE_ROWS)) for name in names}
        name = next(name for name in names if 2 * sizes[name] >= max(sizes.values()))
        contents = _read_sheet(book, name, decimal)
    contents.notes.append(f"Read the sheet {name!r} of {', '.join(names)}; sheet= selects another.")
    return contents


def _count_numbers(cells: "DataFrame") -> int:
    return sum(isinstance(cell, int | float) and cell == cell for cell in cells.to_numpy(object).flat)


def _sheet_named(sheet: str | int, names: list[str]) -> str:
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    for name in names:
        if folded(name) == folded(str(sheet)):
            return name
    raise DataError(f"It has no sheet {sheet!r}. Choose one of: {', '.join(names)}.")


def _read_sheet(book: Any, name: str, decimal: str | None) -> Contents:
    cells = book.parse(name, header=None, dtype=object)
    head = cells.head(SAMPLE_ROWS).fillna("").to_numpy()
    layout = find_layout([[str(cell).strip().removeprefix("# ") for cell in row] for row in head])
    texts = (cell_text(cell) for cell in head[layout.start :].flat if isinstance(cell, str))
    body = without_empty_rows(cells.iloc[layout.start :].reset_index(drop=True), layout.notes)
    return table_contents(body.infer_objects(), layout, decimal or decimal_mark(texts))
