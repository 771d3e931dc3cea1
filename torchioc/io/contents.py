"""What a file holds, in the one form that every format is read into."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchioc.errors import DataError

MAX_FILE_BYTES = 4 * 2**30  # most formats are read whole, and this much still fits a laptop's memory

# The units in a file whose header puts its angles in degrees: of those angles, and of the other columns.
HEADER_DEGREES, HEADER_SI = "deg (header)", "SI (header)"

# Remarks on all runs together: sentences with "{samples}" or "{places}" in them, and their counts.
Tally = Counter[str]

_BRACKETED_UNIT = re.compile(r"(.*?\S)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\))")


class LogFile(NamedTuple):
    """What a format's reader is given."""

    path: Path
    sheet: str | int | None
    encoding: str | None
    decimal: str | None
    closing: ExitStack  # closes what must stay open until the selected signals are read
    notes: list[str]  # takes the reader's remarks


@dataclass(eq=False)
class Variable:
    """One column or array as it is stored. Text becomes numbers only once it is selected."""

    name: str
    values: np.ndarray
    unit: str = ""
    clock: "Variable | None" = None  # the time stamps that were stored with it
    aliases: tuple[str, ...] = ()
    per_run: bool = False  # `values` holds one array for each run
    time_first: bool = False  # the format puts time on the first axis, however short that is
    decimal: str | None = None  # the decimal mark of its text, where that is known
    rows: np.ndarray | None = None  # each sample's row in the file, for messages
    listed: bool = True  # False for bookkeeping, and for parts of what is also offered whole

    @property
    def label(self) -> str:
        return split_unit(self.name)[0]


class Pick(NamedTuple):
    variable: Variable
    signal: int | None = None  # one signal of a matrix, or None for all


@dataclass(eq=False)
class Contents:
    """What a format's reader returns."""

    variables: list[Variable]
    is_table: bool = False  # the variables are columns, so that they have numbers
    notes: list[str] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)  # for listings and errors, since they bear on no fit
    # A streamed file lists stand-ins of the right shapes. This reads the signals behind each of some picks.
    fetch: Callable[[list[Pick]], dict[Pick, list[Pick]]] | None = None

    @property
    def listed(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.listed]


def each_run(arrays: list[np.ndarray]) -> np.ndarray:
    """The values of a variable with `per_run`."""
    return np.fromiter(arrays, dtype=object)


def folded(name: str) -> str:
    """`name` without the differences that selectors ignore."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def split_unit(name: str) -> tuple[str, str]:
    """("angle", "rad") from "angle [rad]". An index, as in "x[0]", is no unit."""
    match = _BRACKETED_UNIT.fullmatch(name)
    unit = (match[2] or match[3] or "").strip() if match else ""
    return (match[1], unit) if match and not re.fullmatch(r"[\d, ]*", unit) else (name, "")


def natural_order(name: object) -> str:
    """A sorting key under which run2 comes before run10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(name))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def sentences(tally: Tally) -> list[str]:
    return [
        text.replace("{samples}", counted(count, "sample")).replace("{places}", counted(count, "place"))
        for text, count in tally.items()
        if count
    ]


def brief(error: Exception) -> str:
    """What a parser said, short enough to stand in brackets."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"


def check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise DataError(
            f"It holds {size / 2**30:.1f} GiB of data; the limit is {MAX_FILE_BYTES / 2**30:g} GiB a file. "
            "Save only the signals that you need, or one file for each run."
        )
