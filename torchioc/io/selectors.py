"""Finding what a selector names."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from numbers import Integral
from typing import Any, TypeAlias

from torchioc.errors import DataError
from torchioc.io.clocks import is_time_name
from torchioc.io.contents import Contents, Pick, Variable, folded, split_unit

Selector: TypeAlias = str | int

_LISTED_NAMES = 60  # a few lines of an error


def as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    if getattr(value, "ndim", None) == 0:
        return [value.item()]
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | Mapping) else [value]


def resolve(contents: Contents, selector: Any, argument: str) -> list[Pick]:
    """One variable or one of its signals, or else the members of a group."""
    if isinstance(selector, Integral) and not isinstance(selector, bool):
        return [_numbered(contents, int(selector), argument)]
    if not isinstance(selector, str) or not selector.strip():
        raise DataError(f"{argument} holds {selector!r}. A selector is a name or a 0-based column number.")
    if variable := _named(contents, selector, argument):
        return [Pick(variable)]
    indexed = re.fullmatch(r"(.+)\[\s*(\d+)\s*\]", selector.strip())
    if indexed and (variable := _named(contents, indexed[1], argument)):
        return [Pick(variable, int(indexed[2]))]
    if selector.strip().isdecimal():
        return [_numbered(contents, int(selector), argument)]
    if members := [Pick(v) for v in _members(contents, selector, argument) if _is_signal(v)]:
        return members
    if indexed and (member := _members(contents, indexed[1], argument)[int(indexed[2]) :][:1]):
        return [Pick(member[0])]
    raise DataError(f"{argument}={selector!r} is not in it. {inventory(contents, selector)}")


def inventory(contents: Contents, wanted: str = "") -> str:
    """The names that exist, and anything in the reading that may explain why one is missing."""
    names = [variable.name for variable in contents.listed if variable.name]
    listing = f"It holds: {', '.join(names) or 'no arrays'}."
    if len(names) > _LISTED_NAMES:
        nearest = get_close_matches(wanted, names, n=8, cutoff=0) if wanted else names[:_LISTED_NAMES]
        listing = f"It holds {len(names)} signals, such as {', '.join(nearest)}. describe_file lists them."
    if not contents.is_table and len(names) == 1:
        listing += f" Select a signal by its 0-based number, or as {names[0]}[0]."
    hints = [hint for hint in contents.hints if _path(hint.split()[0]) in _path(wanted)]
    return " ".join([listing, *(hints or contents.hints[:3]), *dict.fromkeys(contents.notes)])


def default_clocks(contents: Contents) -> list[Variable]:
    """The variables that are unmistakably time, leaving out those that belong to one signal or group."""
    arrays = [v for v in contents.variables if contents.is_table or v.per_run or v.values.size > 1]
    named = [variable for variable in arrays if is_time_name(variable.name)]
    # Beside another candidate, a capital T is a temperature or a torque.
    named = [variable for variable in named if variable.label != "T"] or named
    return named or [variable for variable in arrays if variable.values.dtype.kind in "Mm"]


def _path(name: str) -> str:
    """`name` with a dot before each of its parts, so that the end of a path can be matched."""
    return "." + folded(name).strip("/").replace("/", ".")


def _named(contents: Contents, name: str, argument: str) -> Variable | None:
    name, path = name.strip(), _path(name)
    # From the strictest reading down, so that x and X, or x [m] and x [mm], can each be selected.
    readings: list[Callable[[str], bool]] = [
        lambda stored: stored == name,
        lambda stored: split_unit(stored)[0] == name,
        lambda stored: _path(stored) == path,
        lambda stored: _path(split_unit(stored)[0]) in (path, _path(name.lstrip("%#"))),  # a commented header
    ]
    if not name.isdecimal():
        readings += [
            lambda stored: stored.endswith(f".{name}"),
            lambda stored: _path(stored).endswith(path),
            lambda stored: _path(split_unit(stored)[0]).endswith(path),
        ]
    for matches in readings:
        found = [v for v in contents.variables if any(map(matches, (v.name, *v.aliases)))]
        found = [v for v in found if v.listed] or found
        if len(found) == 1:
            return found[0]
        if found and contents.is_table:
            columns = [f"column {contents.variables.index(variable)}" for variable in found]
            raise _ambiguous(argument, name, columns, "its column number")
        if found:
            raise _ambiguous(argument, name, [variable.name for variable in found], "its full name")
    return None


def _members(contents: Contents, name: str, argument: str) -> list[Variable]:
    """The variables under `name`: x, y and z of `twist.linear`, or the columns q[0] to q[3] of `q`."""
    inside = re.compile(rf"(.*?{re.escape(_path(name))})(\.|\[\d)")
    for variables in (contents.listed, contents.variables):
        groups = defaultdict(list)
        for variable in variables:
            if match := inside.match(_path(variable.name)):
                groups[match[1]].append(variable)
        if len(groups) > 1 and _path(name) not in groups:
            raise _ambiguous(argument, name, [group[1:] for group in groups], "its full name")
        if groups:
            return groups.get(_path(name)) or next(iter(groups.values()))
    return []


def _is_signal(member: Variable) -> bool:
    is_array = member.values.size > 1 or member.per_run or member.clock is not None
    return (
        is_array and member.values.dtype.kind not in "US" and not is_time_name(member.name.rpartition(".")[2])
    )


def _ambiguous(argument: str, name: str, options: list[str], cure: str) -> DataError:
    return DataError(f"{argument}={name!r} fits {' and '.join(options[:10])}. Select one by {cure}.")


def _numbered(contents: Contents, number: int, argument: str) -> Pick:
    if contents.is_table:
        count = len(contents.variables)
        if not 0 <= number < count:
            raise DataError(
                f"{argument} asks for column {number}, but the columns are 0 to {count - 1}. "
                f"{inventory(contents)}"
            )
        return Pick(contents.variables[number])
    matrices = [v for v in contents.listed if sum(size > 1 for size in v.values.shape) > 1]
    if len(matrices) != 1 or number < 0:
        raise DataError(
            f"{argument}={number} is a column number, which needs a table or a single matrix and counts from "
            f"0. Select by name, or as name[i]. {inventory(contents)}"
        )
    return Pick(matrices[0], number)
