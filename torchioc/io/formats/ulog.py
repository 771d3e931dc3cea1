"""PX4's ULog, through pyulog. Each topic has its own clock, in microseconds."""

import io
import mmap
import re
from collections import defaultdict
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

from torchioc.errors import DataError, import_extra
from torchioc.io.clocks import running_median
from torchioc.io.contents import Contents, LogFile, Variable, counted

_FILE_HEADER = 16  # bytes
_LATEST = 2**52  # microseconds: the year 2112, so that a later stamp is garbage
_MESSAGE_HEADER = 3  # bytes: the size in two, and the type


def read_ulog(file: LogFile) -> Contents:
    pyulog = import_extra("pyulog", "robots")
    # pyulog prints a line for each damaged message.
    with file.path.open("rb") as stream, redirect_stdout(io.StringIO()):
        log = pyulog.ULog(stream)
    if not log.data_list:
        raise DataError("It holds no samples, and may be damaged or cut short. Copy it again.")
    if damaged := log.file_corruption or (not log.has_data_appended and _ends_within_a_message(file.path)):
        file.notes.append("The file is damaged or cut short. Read the messages that could be found.")
    if log.dropouts:
        lost = sum(dropout.duration for dropout in log.dropouts)
        file.notes.append(f"The logger reports {counted(len(log.dropouts), 'dropout')}, of {lost} ms in all.")
    # A topic that was removed and added again comes in several parts.
    topics = defaultdict(list)
    for part in sorted(log.data_list, key=lambda part: (part.name, part.multi_id, part.data["timestamp"][0])):
        topics[part.name, part.multi_id].append(part.data)
    return Contents([variable for key, parts in topics.items() for variable in _fields(*key, parts, damaged)])


def _fields(topic: str, number: int, parts: list[dict[str, np.ndarray]], damaged: bool) -> list[Variable]:
    """Instance 0 of a topic has the topic's name, and instance 1 is `name_1`."""
    data = parts[0] if len(parts) == 1 else {key: np.concatenate([p[key] for p in parts]) for key in parts[0]}
    instance = f"{topic}_{number}"
    name = instance if number else topic
    stamps = data["timestamp"]
    # On an increasing clock, each stamp is the median of its neighbourhood.
    rows = (stamps == running_median(stamps, 5)) & (stamps < _LATEST) if damaged else slice(None)
    clock = Variable(f"{name}.timestamp", stamps[rows], "us", listed=False)
    arrays = defaultdict(list)
    for field, values in data.items():
        if field != "timestamp" and "_padding" not in field:
            arrays[re.sub(r"\[\d+\]$", "", field)].append(values[rows])
    variables = [clock]
    for field, columns in arrays.items():
        values = columns[0] if field in data else np.column_stack(columns)
        unit = "us" if field == "timestamp_sample" else ""
        aliases = (f"{instance}.{field}",)
        variables.append(Variable(f"{name}.{field}", values, unit, clock, aliases, time_first=True))
    return variables


def _ends_within_a_message(path: Path) -> bool:
    """pyulog stops there without a word."""
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        position, size = _FILE_HEADER, len(data)
        while position + _MESSAGE_HEADER <= size:
            position += _MESSAGE_HEADER + data[position] + 256 * data[position + 1]
    return position != size
