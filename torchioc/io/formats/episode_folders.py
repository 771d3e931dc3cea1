"""Data sets whose episodes are tables in a folder: LeRobot's, and Minari's in Arrow or Parquet."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from torchioc.errors import import_extra
from torchioc.io.contents import Contents, LogFile, Variable, check_size, each_run, natural_order
from torchioc.io.formats.typed_tables import read_frame

_PER_STEP = ("actions", "rewards", "terminations", "truncations")  # Minari pads these to the observations


def episode_files(folder: Path) -> list[Path]:
    """The tables of the data set in `folder`; none if it is no such data set."""
    is_data_set = (folder / "meta/info.json").is_file() or (folder / "data/metadata.json").is_file()
    files = folder.glob("data/*/*") if is_data_set else []
    return sorted((file for file in files if file.suffix in (".parquet", ".arrow")), key=natural_order)


def read_episode_folder(log: LogFile) -> Contents:
    info = log.path / "meta/info.json"
    fps = json.loads(info.read_bytes())["fps"] if info.is_file() else None
    runs: dict[str, list[np.ndarray]] = defaultdict(list)
    for file in episode_files(log.path):
        columns = {variable.name: variable.values for variable in read_frame(_numbers(file), []).variables}
        cuts: Any = np.flatnonzero(np.diff(columns["episode_index"])) + 1 if fps else []
        for name, values in columns.items():
            runs[name] += np.split(
                values[:-1] if not fps and name.split(".")[0] in _PER_STEP else values, cuts
            )
    if fps:
        # The stored time stamps are this quotient, rounded to single precision.
        runs["timestamp"] = [frames / fps for frames in runs["frame_index"]]
        log.notes.append(
            "A LeRobot action is usually the target of a position servo, not a force, and it is held until "
            "the next frame. Pass held=True, and give f and g of the plant together with its servo."
        )
    return Contents(
        [Variable(name, each_run(run), per_run=True, time_first=True) for name, run in runs.items()]
    )


def _numbers(file: Path) -> Any:
    """The file's columns as a DataFrame, without its images and videos."""
    table = import_extra("pyarrow.dataset", "files").dataset(file, format=file.suffix[1:])
    names = [column.name for column in table.schema if "binary" not in str(column.type)]
    check_size(max(file.stat().st_size, 8 * table.count_rows() * len(names)))
    return table.to_table(columns=names).flatten().to_pandas()
