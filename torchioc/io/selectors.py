"""Finding what a selector names."""

import re
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

from torchioc.errors import DataError
from torchioc.io.clocks import is_time_name
from torchioc.io.contents import Contents, Variable, folded, split_unit

Selector: TypeAlias = str | int

_LISTED_NAMES = 60


class Pick(NamedTuple):
    variable: Variable
    signal: int | None = None  # one signal of a matrix, or None for all


def as_list(value: Any) -> list[Any]:
    if getattr(value, "ndim", None) == 0:
        return [value.item()]
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | Mapping) else [value]


def resolve(contents: Contents, selector: Any, argument: str) -> Pick:
    if isinstance(selector, Integral) and not isinstance(selector, bool):
        return _numbered(contents, int(selector), argument)
    if not isinstance(selector, str) or not selector.strip():
        raise DataError(f"{argument} holds {selector!r}. A selector is a name or a 0-based column number.")
    if variable := _named(contents, selector, argument):
        return Pick(variable)
    indexed = re.fullmatch(r"(.+)\[\s*(\d+)\s*\]", selector.strip())
    if indexed and (variable := _named(contents, indexed[1], argument)):
        return Pick(variable, int(indexed[2]))
    if selector.strip().isdecimal():
        return _numbered(contents, int(selector), argument)
    raise DataError(f"{argument}={selector!r} is not in it. {inventory(contents)}")


def inventory(contents: Contents) -> str:
    """The names that exist, and anything in the reading that may explain why one is missing."""
    names = [variable.name for variable in contents.variables if variable.listed and variable.name]
    more = f" and {len(names) - _LISTED_NAMES} more" if len(names) > _LISTED_NAMES else ""
    listing = f"It holds: {', '.join(names[:_LISTED_NAMES]) or 'no arrays'}{more}."
    if not contents.is_table and len(names) == 1:
        listing += f" Select a signal by its 0-based number, or as {names[0]}[0]."
    return " ".join([listing, *dict.fromkeys(contents.notes)])


def default_clocks(contents: Contents) -> list[Variable]:
    """The variables that are unmistakably time, leaving out those that belong to one signal or group."""
    arrays = [variable for variable in contents.variables if contents.is_table or variable.values.size > 1]
    named = [variable for variable in arrays if is_time_name(variable.name)]
    # Beside another candidate, a capital T is a temperature or a torque.
    named = [variable for variable in named if variable.label != "T"] or named
    return named or [variable for variable in arrays if variable.values.dtype.kind in "Mm"]


def _named(contents: Contents, name: str, argument: str) -> Variable | None:
    wanted = folded(name)
    path = wanted.strip("/").replace("/", ".")
    # From the strictest reading down, so that x and X, or x [m] and x [mm], can each be selected.
    readings: list[Callable[[str], bool]] = [
        lambda stored: stored == name.strip(),
        lambda stored: split_unit(stored)[0] == name.strip(),
        lambda stored: folded(stored) in (wanted, path),
        lambda stored: folded(split_unit(stored)[0]) == wanted,
        lambda stored: folded(stored).endswith(f".{path}") and not path.isdecimal(),
    ]
    for matches in readings:
        found = [v for v in contents.variables if any(map(matches, (v.name, *v.aliases)))]
        found = [v for v in found if v.listed] or found
        if len(found) == 1:
            return found[0]
        if found:
            options = [
                f"column {contents.variables.index(v)}" if contents.is_table else v.name for v in found
            ]
            cure = "its column number" if contents.is_table else "its full name"
            raise DataError(f"{argument}={name!r} fits {' and '.join(options[:10])}. Select one by {cure}.")
    return None


def _numbered(contents: Contents, number: int, argument: str) -> Pick:
    if contents.is_table:
        count = len(contents.variables)
        if not 0 <= number < count:
            raise DataError(
                f"{argument} asks for column {number}, but the columns are 0 to {count - 1}. "
                f"{inventory(contents)}"
            )
        return Pick(contents.variables[number])
    matrices = [v for v in contents.variables if v.listed and sum(size > 1 for size in v.values.shape) > 1]
    if len(matrices) != 1 or number < 0:
        raise DataError(
            f"{argument}={number} is a column number, which needs a table or a single matrix and counts from "
            f"0. Select by name, or as name[i]. {inventory(contents)}"
        )
    return Pick(matrices[0], number)
