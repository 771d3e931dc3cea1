"""The fields of a ROS topic's messages, as signals with dotted names."""

from array import array
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchioc.data.trajectories import MAX_STATES
from torchioc.errors import DataError
from torchioc.io.axes import check_width
from torchioc.io.contents import Pick, Variable

_SURVEYED = 10  # messages: enough for a rate
# Several nodes may share such a topic, and a slow one's joints or frames show only now and then.
_SURVEYED_IF_NAMED = 1000
_LONGEST_TRANSIT = 10**9 // 2  # ns from a node to the recorder
_NAME_LISTS = ("name", "joint_names", "names", "interface_names")  # name the elements of the arrays near them
_OWN_NAMES = ("child_frame_id", "name")  # name one element of a list


@dataclass
class Series:
    """One number or text from each message that has it."""

    path: str
    index: int | None  # into an array
    values: Any
    messages: array = field(default_factory=lambda: array("q"))

    def variable(self, topic: str, times: np.ndarray) -> Variable:
        """`times` has the nanoseconds of each of the topic's messages."""
        name = self.path if self.index is None else f"{self.path}[{self.index}]"
        if not self.values:
            raise DataError(f"No message has {name}. Check the number, which counts from 0.")
        # Without copies where none is needed: a long bag has millions of messages.
        stamps = times if len(self.messages) == len(times) else times[self.messages]
        # Neighbours may overtake each other on the way. A clock that was reset is left for an error.
        lag = (np.maximum.accumulate(stamps) - stamps).max()
        order = np.argsort(stamps, kind="stable") if 0 < lag < _LONGEST_TRANSIT else slice(None)
        clock = Variable(f"{topic}.stamp", stamps[order], "ns", listed=False)
        return Variable(name, np.asarray(self.values)[order], clock=clock, time_first=True)


class Topic:
    def __init__(self, name: str, count: int) -> None:
        self.name, self.count = name, count
        self.series: list[Series] = []
        self.paths: set[str] = set()  # of the series, and of all that encloses them
        self.received, self.stamps = array("q"), array("q")  # in ns; a message without a stamp has 0
        self.has_names = False

    def survey(self, messages: Iterator[tuple[str, int, Any]], hints: list[str]) -> list[Variable]:
        """Stand-ins for the fields that the first messages show."""
        found: dict[str, Any] = {}
        times = []
        for _, received, message in messages:
            for path, value in self._leaves(message, self.name, [], None):
                if path not in found or np.size(value) > np.size(found[path]):
                    found[path] = value
            times.append((_stamp(message), received))
            if len(times) == (_SURVEYED_IF_NAMED if self.has_names else _SURVEYED):
                break
        if not times:
            raise LookupError("its messages are damaged.")
        steps = np.diff(times, axis=0)
        step = next((int(step) for step in np.median(steps, axis=0) if step > 0), 0) if len(steps) else 0
        clock = Variable(f"{self.name}.stamp", step * np.arange(len(times)), "ns", listed=False)
        variables = []
        for path, value in found.items():
            if np.size(value):
                blank = np.array("") if isinstance(value, str) else np.int8(0)
                stand_in = np.broadcast_to(blank, (self.count, *np.shape(value)))
                variables.append(Variable(path, stand_in, clock=clock, listed=".header." not in path))
            elif not any(other.startswith((f"{path}.", f"{path}[")) for other in found):
                hints.append(f"{path} is empty.")
        return variables

    def subscribe(self, pick: Pick) -> list[Series]:
        """The series that `record` will fill for `pick`."""
        path, stand_in = pick.variable.name, pick.variable.values
        whole_matrix = pick.signal is None and stand_in.ndim > 1
        indices = range(stand_in.shape[1]) if whole_matrix else [pick.signal]
        check_width(path, len(indices))
        added = [Series(path, i, [] if stand_in.dtype.kind == "U" else array("d")) for i in indices]
        self.series += added
        self.paths |= {path, *(path[:i] for i, letter in enumerate(path) if letter in ".[")}
        return added

    def record(self, received: int, message: Any) -> None:
        leaves = dict(self._leaves(message, self.name, [], self.paths))
        for series in self.series:
            value: Any = leaves.get(series.path)
            if series.index is not None:
                value = value[series.index] if np.ndim(value) and series.index < len(value) else None
            if value is not None:
                series.values.append(value)
                series.messages.append(len(self.received))
        self.received.append(received)
        self.stamps.append(_stamp(message))

    def _leaves(
        self, node: Any, path: str, names: list[str], paths: Container[str] | None
    ) -> Iterator[tuple[str, Any]]:
        """The numbers, texts and unnamed arrays in `node`; only those on `paths`, if that is given."""
        if hasattr(node, "nanosec"):
            yield path, node.sec + 1e-9 * node.nanosec
        elif hasattr(node, "__msgtype__"):
            fields = vars(node)
            names = next((fields[key] for key in _NAME_LISTS if _is_names(fields.get(key))), names)
            for key, child in fields.items():
                if (
                    (paths is None or f"{path}.{key}" in paths)
                    and key != "__msgtype__"
                    and not _is_names(child)
                ):
                    yield from self._leaves(child, f"{path}.{key}", names, paths)
        elif not isinstance(node, list | np.ndarray):
            yield path, node
        elif own := (names if len(names) == len(node) else _own_names(node)):
            self.has_names = True
            for i, name in enumerate(own):
                if paths is None or f"{path}.{name}" in paths:
                    yield from self._leaves(node[i], f"{path}.{name}", [], paths)
        elif isinstance(node, np.ndarray):
            yield path, node
        else:
            for i, child in enumerate(node[:MAX_STATES]):
                yield from self._leaves(child, f"{path}[{i}]", names, paths)


def _is_names(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], str)


def _own_names(elements: Any) -> list[str]:
    for key in _OWN_NAMES if isinstance(elements, list) else ():
        names = [getattr(element, key, None) for element in elements]
        if all(name and isinstance(name, str) for name in names):
            return [str(name).strip("/") for name in names]
    return []


def _stamp(message: Any) -> int:
    """The time in the header; for /tf, in that of the first transform."""
    stamped = next(iter(getattr(message, "transforms", ())), message)
    stamp: Any = getattr(getattr(stamped, "header", stamped), "stamp", None)
    return stamp.sec * 10**9 + stamp.nanosec if hasattr(stamp, "nanosec") else 0
