"""LabVIEW's TDMS, through npTDMS. The clock is a group's time channel, or else the waveform's timing."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from torchioc.errors import DataError, import_extra
from torchioc.io.clocks import is_time_name
from torchioc.io.contents import Contents, LogFile, Variable, check_size
from torchioc.io.formats.tree import tree_contents

_UNDATED = np.datetime64("1905")  # a waveform without a start has LabVIEW's zero, the first second of 1904


def read_tdms(log: LogFile) -> Contents:
    nptdms = import_extra("nptdms", "labview")
    # Given a stream, npTDMS leaves alone the index file beside it, which may be stale.
    with _logged_warnings() as warned, log.path.open("rb") as stream:
        declared = nptdms.TdmsFile.read_metadata(stream)
        check_size(8 * sum(len(channel) for group in declared.groups() for channel in group.channels()))
        stream.seek(0)
        file = nptdms.TdmsFile.read(stream)
        groups = {group.name: [c for c in group.channels() if len(c)] for group in file.groups()}
        starts = [start for channels in groups.values() for c in channels if (start := _start(c))]
        cut_short = file.file_status.incomplete_final_segment
        clock = cache(_waveform_clock)
        tree: dict[str, Any] = {}
        for name, channels in groups.items():
            stamped = any(is_time_name(channel.name) for channel in channels)
            length = min(map(len, channels)) if stamped and cut_short else None
            for channel in channels:
                unit = str(channel.properties.get("unit_string", ""))
                variable = Variable(channel.name, channel[:length], unit, aliases=(channel.path,))
                if not stamped and (step := channel.properties.get("wf_increment")):
                    late = (start - min(starts)) / np.timedelta64(1, "s") if (start := _start(channel)) else 0
                    first = late + channel.properties.get("wf_start_offset", 0.0)
                    variable.clock = clock(first, step, len(channel))
                tree.setdefault(name, {})[channel.name] = variable
    if not tree:
        raise DataError("It holds no samples, and may be damaged or cut short. Copy it again.")
    notes = [f"npTDMS warns: {warning[:160]}." for warning in list(dict.fromkeys(warned))[:3]]
    log.notes.extend(["The file is cut short. Read the samples before the cut."] if cut_short else notes)
    return tree_contents(tree)


def _start(channel: Any) -> np.datetime64 | None:
    start = channel.properties.get("wf_start_time")
    return start if isinstance(start, np.datetime64) and start > _UNDATED else None


def _waveform_clock(first: float, step: float, length: int) -> Variable:
    return Variable("the waveform's timing", first + step * np.arange(length), "s", listed=False)


@contextmanager
def _logged_warnings() -> Iterator[list[str]]:
    """npTDMS reports damage and unknown scalings only by printing them."""
    from nptdms.log import log_manager

    messages: list[str] = []

    def divert(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            messages.append(record.getMessage())
        return record.levelno < logging.WARNING

    for logger in log_manager.loggers.values():
        logger.addFilter(divert)
    try:
        yield messages
    finally:
        for logger in log_manager.loggers.values():
            logger.removeFilter(divert)
