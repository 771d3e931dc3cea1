"""What each selector picks, and on which clock, in one file or in several that are joined."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from torchioc.errors import DataError
from torchioc.io.contents import Contents, Pick, Variable, folded
from torchioc.io.options import FLAGS, REFERENCES, SignalChoice
from torchioc.io.selectors import as_list, default_clocks, inventory, resolve


class Channel(NamedTuple):
    """What one selector picked. A None in a reference picks nothing."""

    role: str  # the argument
    selector: Any
    picks: list[
        tuple[Pick, Pick | None]
    ]  # each with its clock: None with a sample period, or for a bare flag


def joined(files: dict[str, Contents]) -> tuple[Contents, dict[Variable, tuple[Contents, Variable]]]:
    """The files as one, with each file's key before its variables; and where each variable came from."""
    origins = {
        _under_key(key, file, variable) if key else variable: (file, variable)
        for key, file in files.items()
        for variable in file.variables
    }
    notes = [note for file in files.values() for note in file.notes]
    hints = [hint for file in files.values() for hint in file.hints]
    return files.get("") or Contents(list(origins), False, notes, hints), origins


def _under_key(key: str, file: Contents, variable: Variable) -> Variable:
    """A file's only array goes by the file's key, and a column without a name by its number."""
    clocks = {v.clock for v in file.variables}
    is_alone = [v for v in file.listed if v.values.size > 1 and v not in clocks] == [variable]
    name = key if is_alone else f"{key}.{variable.name}"
    if file.is_table and (not variable.name or variable.name.isdecimal()):
        name = f"{key}[{file.variables.index(variable)}]"
    return replace(
        variable, name=name, aliases=tuple(f"{key}.{a}" for a in (variable.name, *variable.aliases))
    )


def channels(files: dict[str, Contents], choice: SignalChoice) -> list[Channel]:
    whole, origins = joined(files)
    if not choice.selectors["states"]:
        raise DataError(f"No states are selected. Pass states= with their names. {inventory(whole)}")

    def located(selector: Any, argument: str) -> list[tuple[Contents, Pick, str]]:
        """Each pick in the terms of its own file, and its name among the joined files."""
        picks = [] if selector is None and argument in REFERENCES else resolve(whole, selector, argument)
        return [(origins[v][0], Pick(origins[v][1], signal), v.name) for v, signal in picks]

    requests = [
        (role, s, located(s, role)) for role, selectors in choice.selectors.items() for s in selectors
    ]
    wanted = [(file, pick) for _, _, found in requests for file, pick, _ in found]
    # A time that starts with a file's key is that file's. Any other is looked up in each of the rest.
    named = [s for s in as_list(choice.time) if re.split(r"[.\[]", str(s))[0] in files.keys() - {""}]
    general = [s for s in as_list(choice.time) if s not in named]
    if len(general) > 1:
        raise DataError(f"time={choice.time!r} selects several clocks for one file. Select one.")
    times = {file: _as_clock([pick]) for selector in named for file, pick, _ in located(selector, "time")}
    for file in dict(wanted):
        if general and file not in times and not _names_own_clocks(file, general[0]):
            times[file] = _as_clock(resolve(file, general[0], "time"))

    read = _fetched([*wanted, *times.items()])
    stamps = {file: pick for file, time in times.items() for pick in read[time]}

    def timed(role: str, file: Contents, listed: Pick, name: str) -> Iterable[tuple[Pick, Pick | None]]:
        for variable, signal in read[listed]:
            clock = _clock(file, variable, stamps.get(file)) or next(iter(stamps.values()), None)
            if not (clock or choice.sample_period or role in (*FLAGS, "context")):
                raise _no_clock(file)
            renamed = replace(variable, name=name + variable.name.removeprefix(listed.variable.name))
            yield Pick(renamed, signal), None if choice.sample_period else clock

    return [Channel(role, s, [p for one in found for p in timed(role, *one)]) for role, s, found in requests]


def _fetched(wanted: list[tuple[Contents, Pick]]) -> dict[Pick, list[Pick]]:
    """The signals behind each pick. A streamed file is read once, for all of its picks."""
    read = {pick: [pick] for _, pick in wanted}
    for file in dict(wanted):
        read |= file.fetch([pick for owner, pick in wanted if owner is file]) if file.fetch else {}
    return read


def _names_own_clocks(file: Contents, time: Any) -> bool:
    """Whether `time` is only what several signals call their own time stamps."""
    clocks = {variable.clock.name for variable in file.variables if variable.clock}
    named = [v.name for v in file.variables if folded(v.name).rpartition(".")[2] == folded(str(time))]
    return len(named) > 1 and clocks.issuperset(named)


def _as_clock(picks: list[Pick]) -> Pick:
    """A structure that is named as the time stands for the stamps inside it."""
    variable, signal = picks[0]
    if len(picks) > 1:
        raise DataError(f"time selects {len(picks)} signals. Select one, such as {variable.name}.")
    own = variable.clock
    return Pick(own) if signal is None and own and own.name.startswith(f"{variable.name}.") else picks[0]


def _clock(file: Contents, variable: Variable, time: Pick | None) -> Pick | None:
    if own := variable.clock:
        # A time that was chosen on the same clock, or in the same group, replaces the one that was stored.
        group = own.name.rpartition(".")[0]
        beside = time and (time.variable.clock is own or time.variable.name.rpartition(".")[0] == group)
        return time if beside else Pick(own)
    candidates = [time] if time else list(map(Pick, default_clocks(file)))
    return candidates[0] if len(candidates) == 1 else None


def _no_clock(file: Contents) -> DataError:
    cause = "Several signals could be the time" if default_clocks(file) else "No signal is named t or time"
    return DataError(f"{cause}. Pass time= to select it, or sample_period= in seconds. {inventory(file)}")
