"""From paths, globs, DataFrames and dicts of these to the files of each run."""

import glob
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from torchioc.errors import DataError
from torchioc.io.contents import Contents, natural_order
from torchioc.io.formats.ros_storage import storage_files

if TYPE_CHECKING:
    from pandas import DataFrame

Source: TypeAlias = "str | os.PathLike[str] | DataFrame"
Sources: TypeAlias = "Source | Mapping[str, Sources] | Iterable[Sources]"
# The files that are read together, by their names. A file that is joined to no other has the name "".
Joined: TypeAlias = "dict[str, Path | DataFrame]"


def list_sources(sources: Any) -> list[Joined]:
    import pandas as pd

    if isinstance(sources, pd.DataFrame):
        return [{"": sources}]
    if isinstance(sources, str | os.PathLike):
        return [{"": path} for path in paths(sources)]
    is_array = getattr(getattr(sources, "dtype", None), "kind", "O") in "biufc"
    if (
        not isinstance(sources, Iterable)
        or isinstance(sources, bytes)
        or is_array
        or hasattr(sources, "read")
    ):
        raise DataError(
            f"Cannot read from {type(sources).__name__}. Pass a path, a glob, a DataFrame, or a list or "
            "dict of them; arrays go straight into Trajectories."
        )
    if isinstance(sources, Mapping):
        found = _joined(sources)
    else:
        found = [files for item in sources for files in list_sources(item)]
    if not found:
        raise DataError("The list of files is empty. Pass at least one path.")
    return found


def _joined(sources: Mapping[Any, Any]) -> list[Joined]:
    found = {str(name).strip(): list_sources(source) for name, source in sources.items()}
    if "" in found or any("" not in files for runs in found.values() for files in runs):
        raise DataError("A dict of files takes a name and a path for each, as in {'theta': 'theta.mat'}.")
    if len(set(map(len, found.values()))) > 1:
        counts = ", ".join(f"{len(runs)} for {name}" for name, runs in found.items())
        raise DataError(f"The joined files differ in number: {counts}. Give each name one file for each run.")
    runs = zip(*found.values(), strict=True)
    return [{name: files[""] for name, files in zip(found, run, strict=True)} for run in runs]


def paths(location: str | os.PathLike[str]) -> list[Path]:
    pattern = os.path.expanduser(location)
    if log := _log_at(Path(pattern)):
        return [log]
    if os.path.isdir(pattern):
        example = os.path.join(pattern, "*.csv")
        raise DataError(f"{pattern} is a folder. Name a file in it, or several with a glob such as {example}")
    # Brackets in a name are more often literal than a set of letters, so that reading comes first.
    for form in (pattern.replace("[", "[[]"), pattern):
        matches = sorted(glob.glob(form, recursive=True), key=natural_order)
        if logs := [log for name in matches if (log := _log_at(Path(name)))]:
            # A recursive glob finds both a bag's folder and the files in it.
            return [log for log in dict.fromkeys(logs) if log.parent not in logs]
    raise DataError(f"No file matches {pattern!r}. Check the path; the working folder is {os.getcwd()}.")


def _log_at(path: Path) -> Path | None:
    """The file itself, the folder of a ROS 2 bag, or the file of a Minari data set."""
    folder = path.parent if path.name == "metadata.yaml" else path
    if os.path.isdir(folder) and storage_files(folder):
        return folder
    return next(filter(os.path.isfile, [path, path / "main_data.hdf5", path / "data/main_data.hdf5"]), None)


def title(files: Joined, position: int = 0) -> str:
    names = [str(file) if isinstance(file, Path) else f"DataFrame {position}" for file in files.values()]
    return " + ".join(names)


@contextmanager
def blaming(name: object, files: Iterable[Contents] = ()) -> Iterator[None]:
    """Start the message of any DataError with `name`, and end it with the notes that may explain it."""
    try:
        yield
    except DataError as error:
        notes = dict.fromkeys(note for file in files for note in file.notes if note not in str(error))
        raise DataError(" ".join([f"{name}: {error}", *notes])) from error.__cause__
