"""The samples of a log that show its policy: their runs, their ages, and blocks and spans of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchioc.numerics.tolerances import LOG_RESOLUTION

MOST_ROWS = 8000  # that fix a gain far better than any test here needs


@dataclass(frozen=True)
class PolicyLog:
    """The runs of a log end to end, with states measured from the setpoint and inputs within their limits."""

    t: np.ndarray
    x: np.ndarray
    u: np.ndarray
    edges: np.ndarray
    held: bool
    sides: np.ndarray | None  # (N, m): at which limit each input is, where limits are given
    updates: np.ndarray | None  # (N,): where a controller slower than the logger set its input
    shows: np.ndarray  # (N,): the input is a fresh answer, and no limit or spike hides it
    sound: np.ndarray  # (N,): the state is no spike
    spikes: np.ndarray  # the rows in which a value was interpolated

    @cached_property
    def run(self) -> np.ndarray:
        return run_of_rows(self.edges)

    @property
    def runs(self) -> np.ndarray:
        """(count, 2): the first and the stop row of each."""
        return np.stack([self.edges[:-1], self.edges[1:]], 1)

    @cached_property
    def spread(self) -> np.ndarray:
        """The standard deviation of each input, (m,)."""
        spread = evenly(self.u, MOST_ROWS).std(0)
        return np.where(spread > 0, spread, 1.0)

    @cached_property
    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.u.min(0), self.u.max(0)

    @property
    def evenly_sampled(self) -> bool:
        steps = np.diff(self.t)[np.diff(self.run) == 0]
        return bool(np.ptp(steps) <= LOG_RESOLUTION * self.t.max())

    def excerpt(self, most: int) -> "PolicyLog":
        """About `most` samples from all over the log, as whole runs or long pieces of them."""
        length = min(int(np.median(np.diff(self.edges))), most // 16)
        rows = blocks(self.run, length, most // length).ravel()
        return self._part(rows, np.arange(0, len(rows) + 1, length))

    def some_runs(self, most: int) -> "PolicyLog":
        rows = np.flatnonzero(np.isin(self.run, evenly(np.arange(len(self.runs)), most)))
        return self._part(rows, np.append(np.flatnonzero(opens(self.run[rows])), len(rows)))

    def _part(self, rows: np.ndarray, edges: np.ndarray) -> "PolicyLog":
        sides, updates = (None if mask is None else mask[rows] for mask in (self.sides, self.updates))
        signals = self.t[rows], self.x[rows], self.u[rows], edges
        return PolicyLog(*signals, self.held, sides, updates, self.shows[rows], self.sound[rows], rows[:0])

    def answered(self, delay: int, inputs: np.ndarray | None = None) -> np.ndarray:
        """The rows of the states whose answers show the policy, or are among the marked `inputs`."""
        stop, marked = max(len(self.t) - delay, 0), self.shows if inputs is None else inputs
        return np.flatnonzero(marked[delay:] & self.sound[:stop] & (self.run[:stop] == self.run[delay:]))


def run_of_rows(edges: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(edges) - 1), np.diff(edges))


def opens(group: np.ndarray) -> np.ndarray:
    """Marks the first row of each series of equal labels."""
    return np.append(True, group[1:] != group[:-1])[: len(group)]


def ages(group: np.ndarray) -> np.ndarray:
    """How many rows of its series of equal labels precede each row."""
    places = np.arange(len(group))
    return places - np.maximum.accumulate(places * opens(group))


def spans(marked: np.ndarray, group: np.ndarray) -> np.ndarray:
    """(count, 2): the start and stop of each unbroken series of `marked` rows within one `group`."""
    starts = np.flatnonzero(opens(marked) | opens(group))
    return np.stack([starts, np.append(starts[1:], len(marked))], 1)[marked[starts]]


def blocks(group: np.ndarray, length: int, most: int) -> np.ndarray:
    """(count, length): positions of at most `most` blocks of consecutive rows, each within one `group`."""
    starts = np.flatnonzero(opens(group))
    counts = np.diff(starts, append=len(group)) // length
    firsts = np.repeat(starts, counts)
    return evenly(firsts + length * ages(firsts), most)[:, None] + np.arange(length)


def evenly(rows: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of `rows`, in order. Golden-ratio steps avoid locking onto the length of the runs."""
    if len(rows) <= most:
        return rows
    steps = np.arange(most)
    return rows[((steps + steps * (5**0.5 - 1) / 2 % 1) * (len(rows) / most)).astype(int)]


def group_means(values: np.ndarray, group: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """(groups, columns): the mean of the `counted` rows of `values` that have each label."""
    sums = np.stack([np.bincount(group, counted * column) for column in values.T], 1)
    return sums / np.maximum(np.bincount(group, counted), 1)[:, None]
