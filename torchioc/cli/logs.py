"""Runs from files, and the listing of a file whose columns are not chosen yet."""

import shlex
from typing import Any

from torchioc.cli.arguments import typed
from torchioc.cli.sections import Section, call
from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError
from torchioc.io.reading import describe_file, read_trajectories


def read_log(name: str, section: Section) -> Trajectories:
    keywords = {key: value for key, value in section.items() if key not in ("source", "path", "search")}
    return call(read_trajectories, name, _path(name, section), keywords)


def lacks_columns(section: Section) -> bool:
    return section["source"] == "file" and section["states"] is None and section["inputs"] is None


def listing(name: str, config: Section, arguments: list[str]) -> str:
    """What the file holds, and the command `arguments` completed with a guess at the columns."""
    section = config[name]
    keywords = {key: section[key] for key in ("search", "sheet", "encoding", "decimal")}
    found = describe_file(_path(name, section), **keywords)
    chosen = {key for key, value in section.items() if value is not None and value is not False}
    if chosen & {"time", "sample_period"}:
        chosen |= {"time", "sample_period"}
    guesses = {key: value for key, value in found.suggestion.items() if key not in chosen}
    words = [*map(shlex.quote, arguments), *(typed(f"{name}.{key}", value) for key, value in guesses.items())]
    lines = [
        str(found).replace(" search= ", f" {name}.search= "),
        "",
        "A command to start from, with the columns guessed from their names:",
        "",
    ]
    lines += [f"  torchioc {' '.join(words)}", ""]
    if "sample_period" in guesses:
        lines += [f"No time was found: put the real step, in seconds, in {name}.sample_period."]
    if config["dynamics"]["g"] is None and config["learner"]["source"] == "none":
        lines += [
            "Add how the inputs move the states, as in dynamics.g=[[0],[1]] or dynamics.g=model.mat:B,",
            "or a log with excited inputs, as in learner.path=excited.csv.",
        ]
    return "\n".join(lines).rstrip()


def _path(name: str, section: Section) -> Any:
    if section["path"] is None:
        raise DataError(f"{name}=file needs a file. Add {name}.path=log.csv, a glob, or a list of files.")
    return section["path"]
