"""The samples at which the controller set its input, and those at which a limit hid it."""

from itertools import pairwise

import numpy as np

from torchioc.identification.law_regression import Log, evenly, solve

# A logged limit may lie a few counts of the converter inside the declared one.
_LIMIT_MARGIN = 1e-4
# Noise on a saturated input leaves it inside the limit this many times in a row once in 256.
_FLICKER = 8
_FEWEST_STEPS = 8  # that show a rhythm
_MOST_CHANGING = 0.6  # a controller at half of the logger's rate, with jitter
_LEAST_REGULAR = 0.7  # a quantised or saturated input repeats too, but for lengths that vary widely
_MOST_EARLY = 0.02  # glitches


def changes(u: np.ndarray) -> np.ndarray:
    """(N,): whether any input differs from its previous sample."""
    changed = np.zeros(len(u), bool)
    for column in u.T:
        changed[1:] |= column[1:] != column[:-1]
    return changed


def find_updates(u: np.ndarray, edges: np.ndarray) -> np.ndarray | None:
    """(N,): where a controller slower than the logger set a new input, or None if it was as fast."""
    changed = changes(u)
    if changed.mean() > _MOST_CHANGING:
        return None
    changed[edges[:-1]] = False
    rows = np.flatnonzero(changed)
    same_run = np.diff(np.searchsorted(edges, rows, side="right")) == 0
    gaps = np.diff(rows)[same_run]
    if len(gaps) < _FEWEST_STEPS:
        return None
    stride = int(np.median(gaps))
    early = gaps < max(stride - 1, 2)
    if (~early & (gaps <= stride + 1)).mean() < _LEAST_REGULAR or early.mean() > _MOST_EARLY:
        return None
    # An update that repeats the last input, or opens a run, shows only by its place in the rhythm.
    if (gaps % stride == 0).all():
        for start, stop in pairwise(edges):
            phase = changed[start:stop].argmax() % stride
            changed[start + phase : stop : stride] = True
    return changed


def looks_held(log: Log) -> bool:
    """A late controller is digital as a rule, so yes, unless ramping inputs explain the steps far better."""
    rows = np.union1d(
        evenly(np.arange(len(log.t) - 1), 2000), (log.edges[:-1][:200, None] + np.arange(8)).ravel()
    )
    rows = rows[rows < len(log.t) - 1]
    rows = rows[log.run[rows] == log.run[rows + 1]]
    change = (log.x[rows + 1] - log.x[rows]) / (log.x[rows].std(0) + 1e-300)
    tables = (np.c_[log.x[rows], u, np.ones(len(rows))] for u in (log.u[rows], log.u[rows] + log.u[rows + 1]))
    held, ramped = (np.linalg.norm(change - table @ solve(table, change)) for table in tables)
    return bool(held < 2 * ramped)


def limit_sides(u: np.ndarray, low: np.ndarray, high: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(N, m): −1 where an input is at its lower limit, 1 at its upper, and 0 between them."""
    sides = np.zeros(u.shape, np.int8)
    for i, column in enumerate(u.T):
        margin = _LIMIT_MARGIN * (min(column.max(), high[i]) - max(column.min(), low[i]))
        for side, beyond in ((-1, column <= low[i] + margin), (1, column >= high[i] - margin)):
            rows = np.flatnonzero(beyond)
            sides[rows, i] = side
            gaps = np.diff(rows)
            same_run = np.diff(np.searchsorted(edges, rows, side="right")) == 0
            flickers = (gaps > 1) & (gaps <= _FLICKER) & same_run
            # An input that is clipped exactly has no noise, and its brief returns are real.
            if len(rows) and np.ptp(column[rows]) > margin:
                for step in range(1, _FLICKER):
                    sides[rows[:-1][flickers & (gaps > step)] + step, i] = side
    return sides
