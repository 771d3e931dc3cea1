"""What each selector picks, and on which clock, in one file or in several that are joined."""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torchioc.errors import DataError
from torchioc.io.contents import Contents, Pick, Variable, folded
from torchioc.io.selectors import as_list, default_clocks, inventory, resolve

# The arguments whose signals only say which samples belong together.
FLAGS = ("where", "run_id", "run_end")
# Each reference, and the argument that it is subtracted from.
REFERENCES = {"reference": "states", "input_reference": "inputs"}


@dataclass
class Selection:
    """The keywords of `read_trajectories` that choose signals."""

    selectors: dict[str, list[Any]]  # by argument
    conditions: list[Any]  # one for each selector of `where`
    time: Any
    sample_period: float | None
    time_unit: str | None


class Channel(NamedTuple):
    """What one selector picked. A None in a reference picks nothing."""

    role: str  # the argument
    selector: Any
    picks: list[Pick]
    clocks: list[Pick | None]  # None with a sample period, or for a flag that has none


def joined(files: dict[str, Contents]) -> tuple[Contents, dict[Variable, tuple[str, Variable]]]:
    """The files as one, with each file's name before its variables; and where each variable came from."""
    if "" in files:
        return files[""], {variable: ("", variable) for variable in files[""].variables}
    origins = {}
    for name, contents in files.items():
        for variable in contents.variables:
            aliases = tuple(f"{name}.{alias}" for alias in (variable.name, *variable.aliases))
            copy = replace(variable, name=_joined_name(name, contents, variable), aliases=aliases)
            origins[copy] = name, variable
    notes = [note for contents in files.values() for note in contents.notes]
    hints = [hint for contents in files.values() for hint in contents.hints]
    return Contents(list(origins), False, notes, hints), origins


def _joined_name(file: str, contents: Contents, variable: Variable) -> str:
    """A file's only array goes by the file's name, and a column without a name by its number."""
    if contents.is_table and (not variable.name or variable.name.isdecimal()):
        return f"{file}[{contents.variables.index(variable)}]"
    clocks = {v.clock for v in contents.variables}
    arrays = [v for v in contents.listed if v.values.size > 1 and v not in clocks]
    return file if arrays == [variable] else f"{file}.{variable.name}"


def channels(files: dict[str, Contents], selection: Selection) -> list[Channel]:
    whole, origins = joined(files)
    if not selection.selectors["states"]:
        raise DataError(f"No states are selected. Pass states= with their names. {inventory(whole)}")

    def located(selector: Any, argument: str) -> list[tuple[str, Pick]]:
        picks = [] if selector is None and argument in REFERENCES else resolve(whole, selector, argument)
        return [(origins[variable][0], Pick(origins[variable][1], signal)) for variable, signal in picks]

    requests = [
        (role, s, located(s, role)) for role, selectors in selection.selectors.items() for s in selectors
    ]
    used = {file: files[file] for _, _, found in requests for file, _ in found}
    # A time that starts with a file's name is that file's. Any other is looked up in each of the rest.
    named = [s for s in as_list(selection.time) if re.split(r"[.\[]", str(s))[0] in files.keys() - {""}]
    general = [s for s in as_list(selection.time) if s not in named]
    if len(general) > 1:
        raise DataError(f"time={selection.time!r} selects several clocks for one file. Select one.")
    times = {file: _as_clock([pick]) for selector in named for file, pick in located(selector, "time")}
    for file, contents in used.items():
        if general and file not in times and not _names_own_clocks(contents, general[0]):
            times[file] = _as_clock(resolve(contents, general[0], "time"))

    wanted = [item for _, _, found in requests for item in found] + list(times.items())
    read = {
        file: _fetched(files[file], [pick for f, pick in wanted if f == file])
        for file, _ in dict(wanted).items()
    }
    stamps = {file: pick for file, time in times.items() for pick in read[file][time]}
    names = {origin: variable.name for variable, origin in origins.items()}
    result = []
    for role, selector, found in requests:
        channel = Channel(role, selector, [], [])
        for file, listed in found:
            for variable, signal in read[file][listed]:
                name = names[file, listed.variable] + variable.name.removeprefix(listed.variable.name)
                channel.picks.append(Pick(replace(variable, name=name), signal))
                clock = None if selection.sample_period else _clock(files[file], variable, stamps.get(file))
                channel.clocks.append(clock or next(iter(stamps.values()), None))
                if not (channel.clocks[-1] or selection.sample_period or role in FLAGS):
                    raise _no_clock(files[file])
        result.append(channel)
    return result


def _fetched(contents: Contents, picks: list[Pick]) -> dict[Pick, list[Pick]]:
    return contents.fetch(picks) if contents.fetch else {pick: [pick] for pick in picks}


def _names_own_clocks(contents: Contents, time: Any) -> bool:
    """Whether `time` is only what several signals call their own time stamps."""
    clocks = {variable.clock.name for variable in contents.variables if variable.clock}
    named = [v.name for v in contents.variables if folded(v.name).rpartition(".")[2] == folded(str(time))]
    return len(named) > 1 and clocks.issuperset(named)


def _as_clock(picks: list[Pick]) -> Pick:
    """A structure that is named as the time stands for the stamps inside it."""
    variable, signal = picks[0]
    if len(picks) > 1:
        raise DataError(f"time selects {len(picks)} signals. Select one, such as {variable.name}.")
    if signal is None and variable.clock and variable.clock.name.startswith(f"{variable.name}."):
        return Pick(variable.clock)
    return picks[0]


def _clock(contents: Contents, variable: Variable, time: Pick | None) -> Pick | None:
    if own := variable.clock:
        # A time that was chosen on the same clock, or in the same group, replaces the one that was stored.
        beside = time and (time.variable.clock is own or _group(time.variable) == _group(own))
        return time if beside else Pick(own)
    if time:
        return time
    candidates = default_clocks(contents)
    return Pick(candidates[0]) if len(candidates) == 1 else None


def _group(variable: Variable) -> str:
    return variable.name.rpartition(".")[0]


def _no_clock(contents: Contents) -> DataError:
    cause = (
        "Several signals could be the time" if default_clocks(contents) else "No signal is named t or time"
    )
    return DataError(f"{cause}. Pass time= to select it, or sample_period= in seconds. {inventory(contents)}")
