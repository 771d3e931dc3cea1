"""Numbers from cells, however they are spelled."""

import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from torchioc.errors import DataError
from torchioc.io.contents import Variable

_MISSING = re.compile(
    r"|-+|\?|[-+]?(nan(\(ind\))?|inf(inity)?)|na|nat|n/a|<na>|null|none|#n/a|#[a-z/0]+[!?]", re.IGNORECASE
)
_NUMBER = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{groups} '’]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eEdD][-+]?\d+)?"
    )
    for mark, groups in ((".", ","), (",", "."))
}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '’"),
    ",": str.maketrans(",dD", ".ee", ". '’"),
}
_DATE_OR_TIME = re.compile(
    r"(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}[T ]?)?(\d+:\d\d(:\d\d)?(\.\d+|,\d{3})? ?([AP]M|Z|[-+]\d\d:?\d\d)?)?"
)


def cell_text(cell: Any) -> str:
    """The cell as trimmed text, with ASCII digits and its sign in front."""
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    text = text.strip()
    return f"-{text[:-1]}" if text[-1:] == "-" and text[:1].isdigit() else text


def is_missing(text: str) -> bool:
    return _MISSING.fullmatch(text) is not None


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def is_value(text: str) -> bool:
    """Whether `text` is a number, a date or a time of day."""
    return bool(text) and (is_number(text.strip("()")) or _DATE_OR_TIME.fullmatch(text) is not None)


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The mark that most cells call for. A cell such as 1,234 fits both, and has no vote."""
    fitting = ([mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)] for text in texts)
    votes = Counter(marks[0] for marks in fitting if len(marks) == 1)
    return max(votes, key=votes.__getitem__, default=None)


def as_numbers(variable: Variable, notes: list[str] | None = None) -> np.ndarray:
    """The values in float64, with NaN for the empty cells."""
    values = variable.values
    if values.dtype.kind in "biuf":
        return values.astype(float, copy=False)
    if values.dtype.kind not in "OUS":
        kind = "complex numbers" if values.dtype.kind == "c" else "dates or times"
        raise DataError(f"{variable.name!r} holds {kind}. Select a signal of real numbers.")
    cells = [cell if isinstance(cell, numbers.Real) else cell_text(cell) for cell in values.ravel().tolist()]
    mark = variable.decimal or decimal_mark(cell for cell in cells if isinstance(cell, str))
    result = np.empty(len(cells))
    for i, cell in enumerate(cells):
        try:
            result[i] = _parsed(cell, mark) if isinstance(cell, str) else cell
        except (ValueError, OverflowError) as error:
            where = place(variable, i // (values.size // len(values)) if values.ndim else 0)
            raise DataError(f"{variable.name!r} holds {str(cell)[:60]!r} {where}, {error}") from None
    separator = "." if mark == "," else ","
    grouped = next((cell for cell in cells if isinstance(cell, str) and separator in cell), None)
    if grouped and notes is not None:
        notes.append(f"Took {separator!r} for a thousands mark, as in {grouped}; decimal= changes that.")
    return result.reshape(values.shape)


def place(variable: Variable, sample: int) -> str:
    return f"at sample {sample}" if variable.rows is None else f"in row {variable.rows[sample]}"


def _parsed(text: str, mark: str | None) -> float:
    if mark is None and "," in text and is_number(text):
        raise ValueError("where the comma may mark decimals or thousands. Pass decimal=',' or decimal='.'.")
    mark = mark or "."
    if _NUMBER[mark].fullmatch(text):
        return float(text.translate(_TO_PYTHON[mark]))
    if is_missing(text):
        return np.nan
    if is_number(text):
        raise ValueError(f"but the decimal mark is {mark!r}. Use one mark throughout, or set decimal=.")
    raise ValueError("which is not a number. Correct or empty that cell, or select another signal.")
