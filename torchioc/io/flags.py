"""The signals of `where`, `run_id` and `run_end`, which say which samples belong together."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from torchioc.errors import DataError
from torchioc.io.cells import as_numbers, cell_text, is_missing, place
from torchioc.io.contents import Variable, folded

_TRUTHS = {"true": "1", "yes": "1", "false": "0", "no": "0"}


def parsed_where(where: Any) -> dict[Any, Any]:
    """Each selector's condition: a text, or a range (low, high), whose ends may be equal."""
    try:
        conditions = {} if where is None else dict(where)
    except (TypeError, ValueError):
        raise DataError(f"where={where!r} must map signals to values, as in where={{'mode': 3}}.") from None
    return {selector: _condition(selector, condition) for selector, condition in conditions.items()}


def _condition(selector: Any, condition: Any) -> str | tuple[Any, Any]:
    if isinstance(condition, str):
        return condition
    ends = list(condition) if isinstance(condition, list | tuple | np.ndarray) else [condition] * 2
    if condition is not None and len(ends) == 2 and all(isinstance(e, Real | np.bool_ | None) for e in ends):
        low, high = -np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]
        if low <= high:
            return low, high
    raise DataError(
        f"where asks that {selector} be {condition!r}. Give one value, or a range (low, high) in "
        "which None (null on the command line) leaves an end open."
    )


def flag_values(column: Variable, role: str, condition: Any, logged: np.ndarray) -> np.ndarray:
    """A number for each run's name, or else 1 for true and 0 for false. An empty cell gives NaN."""
    if role == "run_id":
        return _run_numbers(column, logged)
    if isinstance(condition, str):
        texts = [folded(cell_text(cell)) for cell in column.values]
        return np.where(list(map(is_missing, texts)), np.nan, np.array(texts) == folded(condition))
    if column.values.dtype.kind in "OUS":
        cells = [_TRUTHS.get(folded(cell_text(cell)), cell) for cell in column.values]
        column = replace(column, values=np.array(cells, dtype=object))
    values = as_numbers(column)
    if role == "run_end":
        return (np.nan_to_num(values) != 0).astype(float)
    # A value that was stored in single precision equals the number that it was rounded from.
    low, high = np.array(condition, dtype=np.float32 if column.values.dtype == np.float32 else float)
    return np.where(np.isnan(values), np.nan, (low <= values) & (values <= high))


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
