"""One time base for ROS topics, from their headers' stamps and the bag's times of receipt.

A header tells when a value was true, so it is preferred. The times of receipt are late and jitter, and in
a simulation they run at another speed; but they are all on one clock, which ties the topics together.
"""

import numpy as np

from torchioc.io.clocks import running_median
from torchioc.io.formats.ros_topics import Topic

_LATENCY_WINDOW = 101  # messages: averages the jitter out, and still follows a simulation's changing speed


def topic_clocks(topics: list[Topic], by_log_time: bool, notes: list[str]) -> dict[str, np.ndarray]:
    """The time of each message of each topic, in nanoseconds."""
    received = {topic.name: np.asarray(topic.received) for topic in topics}
    stamps = {topic.name: own for topic in topics if _is_clock(own := np.asarray(topic.stamps))}
    if by_log_time:
        return received
    if not stamps:
        notes.append(
            "The messages have no usable header stamps, so the bag's times of receipt are the clock."
        )
        return received
    lead = next(iter(stamps))
    clocks: dict[str, np.ndarray] = {}
    for name in dict.fromkeys([lead, *received]):
        times = received[name]
        estimate = times - _latency(times, received[lead], stamps[lead])
        if name not in stamps:
            clocks[name] = estimate
            notes.append(
                f"{name} has no usable header stamps; took its times of receipt, on the clock of {lead}."
            )
            continue
        own = stamps[name]
        # Nodes send zero until they know the time, but a simulation really starts there.
        if (own[1:] == 0).any() or (own[0] == 0 and own[1] > 2 * np.median(np.diff(own))):
            own = np.where(own == 0, times - _latency(times, times, own), own)
        if clocks and _are_apart(own, clocks[lead]) and not _are_apart(times, received[lead]):
            own = own + np.int64(np.median(estimate - own))
            notes.append(
                f"The headers of {name} and {lead} count from different origins; matched them by receipt."
            )
        clocks[name] = own
    return clocks


def _is_clock(stamps: np.ndarray) -> bool:
    """Headers that were never filled in are zero, or keep their first value."""
    return bool(len(stamps) > 1 and np.mean(np.diff(stamps) != 0) > 0.25)


def _are_apart(times: np.ndarray, others: np.ndarray) -> bool:
    return bool(times.min() > others.max() or times.max() < others.min())


def _latency(times: np.ndarray, received: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """How far the time of receipt is ahead of the headers' clock at `times`."""
    received, ahead = received[stamps != 0], (received - stamps)[stamps != 0]
    # Differences keep the digits that epoch nanoseconds lose in a float.
    smooth = running_median(ahead - ahead[0], _LATENCY_WINDOW)
    return ahead[0] + np.interp(times - received[0], received - received[0], smooth).astype(np.int64)
