"""What a file holds, in the one form that every format is read into."""

import re
import unicodedata
from dataclasses import dataclass, field

import numpy as np

from torchioc.errors import DataError

MAX_FILE_BYTES = 4 * 2**30

_BRACKETED_UNIT = re.compile(r"(.*?\S)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\))")


@dataclass(eq=False)
class Variable:
    """One column or array as it is stored. Text becomes numbers only once it is selected."""

    name: str
    values: np.ndarray
    unit: str = ""
    clock: "Variable | None" = None  # the time stamps that were stored with it
    aliases: tuple[str, ...] = ()
    per_run: bool = False  # `values` holds one array for each run
    decimal: str | None = None  # the decimal mark of its text, where that is known
    rows: np.ndarray | None = None  # each sample's row in the file, for messages
    listed: bool = True  # False for the parts of a variable that is also offered whole

    @property
    def label(self) -> str:
        return split_unit(self.name)[0]


@dataclass
class Contents:
    variables: list[Variable]
    is_table: bool = False  # the variables are columns, so that they have numbers
    notes: list[str] = field(default_factory=list)


def folded(name: str) -> str:
    """`name` without the differences that selectors ignore."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def split_unit(name: str) -> tuple[str, str]:
    """("angle", "rad") from "angle [rad]". An index, as in "x[0]", is no unit."""
    match = _BRACKETED_UNIT.fullmatch(name)
    unit = (match[2] or match[3] or "").strip() if match else ""
    return (match[1], unit) if match and not re.fullmatch(r"[\d, ]*", unit) else (name, "")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise DataError(
            f"It holds {size / 2**30:.1f} GiB of data; the limit is {MAX_FILE_BYTES / 2**30:g} GiB a file. "
            "Save only the signals that you need, or one file for each run."
        )
