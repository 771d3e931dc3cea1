"""From paths, globs, DataFrames and dicts of these to the opened files of each run."""

import glob
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from torchioc.errors import DataError, check_choice
from torchioc.io.contents import Contents, LogFile, natural_order, split_unit
from torchioc.io.formats.detection import read_file
from torchioc.io.formats.episode_folders import episode_files
from torchioc.io.formats.ros_storage import storage_files
from torchioc.io.formats.typed_tables import read_frame

# The paths or DataFrames that are read together, by key. One that is joined to no other has the key "".
Joined: TypeAlias = dict[str, Any]


def list_sources(sources: Any) -> list[Joined]:
    import pandas as pd

    if isinstance(sources, pd.DataFrame):
        return [{"": sources}]
    if isinstance(sources, str | os.PathLike):
        return [{"": path} for path in _paths(os.path.expanduser(sources))]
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
    found = (
        _joined(sources) if isinstance(sources, Mapping) else [f for s in sources for f in list_sources(s)]
    )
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


def _paths(pattern: str) -> list[Path]:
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
    """The file itself, the folder of a ROS 2 bag or of a data set, or the HDF5 file of a Minari data set."""
    folder = path.parent if path.name == "metadata.yaml" else path
    if os.path.isdir(folder) and (storage_files(folder) or episode_files(folder)):
        return folder
    return next(filter(os.path.isfile, [path, path / "main_data.hdf5", path / "data/main_data.hdf5"]), None)


def title(sources: Iterable[Any], position: int = 0) -> str:
    return " + ".join(str(one) if isinstance(one, Path) else f"DataFrame {position}" for one in sources)


@contextmanager
def opened(
    source: Joined,
    position: int = 0,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Iterator[dict[str, Contents]]:
    """The contents of each file, by its key. A DataError within the block is told which files it is about.

    Its message then starts with their names, and ends with the notes that may explain it.
    """
    files: dict[str, Contents] = {}
    with ExitStack() as closing:
        try:
            for key, one in source.items():
                blamed, explaining = [one], []
                if decimal is not None:
                    check_choice("decimal", decimal, [".", ","])
                file = LogFile(one, sheet, encoding, decimal, closing, notes=[])
                files[key] = read_file(file) if isinstance(one, Path) else read_frame(one, file.notes)
                files[key].notes = file.notes
                for variable in files[key].variables:
                    variable.unit = variable.unit or split_unit(variable.name)[1]
                    variable.decimal = variable.decimal or decimal
            blamed, explaining = list(source.values()), list(files.values())
            yield files
        except DataError as error:
            notes = dict.fromkeys(note for one in explaining for note in one.notes if note not in str(error))
            raise DataError(" ".join([f"{title(blamed, position)}: {error}", *notes])) from error.__cause__
