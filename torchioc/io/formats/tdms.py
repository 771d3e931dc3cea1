"""LabVIEW's TDMS, through npTDMS. The clock is a group's time channel, or else the waveform's timing."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, BinaryIO

import numpy as np

from torchioc.errors import DataError, import_extra
from torchioc.io.clocks import axis_unit, is_time_name
from torchioc.io.contents import Contents, LogFile, Variable, check_size
from torchioc.io.formats.tree import tree_contents

_UNDATED = 365 * 86400  # seconds from 1904: before that, a start is LabVIEW's relative time
_TIMING = ("wf_start_time", "wf_start_offset", "wf_increment")

# For each sample at which a channel's timing is stated anew: its start (whole seconds from 1904, and the
# fraction), its offset and its step.
_Timings = dict[int, tuple[tuple[int, float], float, float]]


def read_tdms(log: LogFile) -> Contents:
    nptdms = import_extra("nptdms", "labview")
    # Given a stream, npTDMS leaves alone the index file beside it, which may be stale.
    with _logged_warnings() as warned, log.path.open("rb") as stream:
        timings = _stated_timings(stream)
        stream.seek(0)
        file = nptdms.TdmsFile.read(stream)
        if cut_short := file.file_status.incomplete_final_segment:
            log.notes.append("The file is cut short. Read the samples before the cut.")
            warned.clear()  # those so far are about the cut; a scale is applied only below
        starts = [start for own in timings.values() for start, _, _ in own.values() if start[0] > _UNDATED]
        clock = cache(_waveform_clock)
        tree: dict[str, Any] = defaultdict(dict)
        for group in file.groups():
            channels = [channel for channel in group.channels() if len(channel)]
            stamped = any(is_time_name(channel.name) for channel in channels)
            length = min(map(len, channels)) if stamped and cut_short else None
            for channel in channels:
                unit = str(channel.properties.get("unit_string", ""))
                variable = Variable(channel.name, channel[:length], unit, aliases=(channel.path,))
                if not stamped and channel.properties.get("wf_increment"):
                    axis = (str(channel.properties.get(key, "")) for key in ("wf_xunit_string", "wf_xname"))
                    unit, seconds = axis_unit(next(axis), next(axis), log.notes)
                    pieces = _pieces(
                        timings[channel.path], len(channel), min(starts, default=(0, 0.0)), seconds
                    )
                    if len(pieces) > 1:
                        log.notes.append(
                            "The waveforms' start or step changes. Each segment keeps its own timing."
                        )
                    variable.clock = clock(pieces, unit)
                tree[group.name][channel.name] = variable
    if not tree:
        raise DataError("It holds no samples, and may be damaged or cut short. Copy it again.")
    log.notes.extend(f"npTDMS warns: {warning[:160]}." for warning in list(dict.fromkeys(warned))[:3])
    return tree_contents(tree)


def _stated_timings(stream: BinaryIO) -> dict[str, _Timings]:
    """By each channel's path. npTDMS itself keeps only the last value of a property."""
    from nptdms.reader import TdmsReader

    reader = TdmsReader(stream)
    timings: dict[str, _Timings] = defaultdict(dict)
    read_segment = reader._read_segment_metadata

    def recording_timings(*position: Any) -> Any:
        segment, properties = read_segment(*position)
        for path, stated in (properties or {}).items():
            known = reader.object_metadata.get(path)
            start, offset, step = map(((known.properties if known else {}) | dict(stated)).get, _TIMING)
            if step:
                moment = getattr(start, "seconds", 0), getattr(start, "second_fractions", 0) / 2**64
                timings[path][known.num_values if known and timings[path] else 0] = (
                    moment,
                    offset or 0.0,
                    step,
                )
        return segment, properties

    reader._read_segment_metadata = recording_timings
    reader.read_metadata()
    check_size(8 * sum(channel.num_values for channel in reader.object_metadata.values()))
    return timings


def _pieces(timings: _Timings, length: int, origin: tuple[int, float], seconds: float) -> tuple[Any, ...]:
    """The first time, the step and the length of each evenly sampled piece, in units of `seconds`."""
    pieces: list[tuple[float, float, int]] = []
    before = None
    for row, stop in pairwise([*timings, length]):
        (whole, fraction), offset, step = timings[row]
        late = whole - origin[0] + fraction - origin[1] if whole > _UNDATED else whole + fraction
        first = stated = round(late, 6) / seconds + offset
        count = max(min(stop, length) - row, 0)
        if pieces:
            began, pace, samples = pieces[-1]
            # A start that is only repeated, or that jitters, leaves no gap. One that goes back starts anew.
            if stated == before or began < stated < began + pace * (samples + 0.5):
                first = began + pace * samples
                if step == pace:
                    first, _, count = np.add(pieces.pop(), (0, 0, count))
        pieces.append((first, step, int(count)))
        before = stated
    return tuple(piece for piece in pieces if piece[2])


def _waveform_clock(pieces: tuple[Any, ...], unit: str) -> Variable:
    stamps = np.concatenate([first + step * np.arange(count) for first, step, count in pieces])
    return Variable("the waveform's timing", stamps, unit, listed=False)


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
