"""The samples at which the controller set its input, and whether it held it between them."""

from functools import reduce
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d

from torchioc.identification.policy.regression import partial_out
from torchioc.identification.policy.samples import PolicyLog, ages, evenly, run_of_rows
from torchioc.numerics.tolerances import CRITICAL_Z, TINY

_FEWEST_STEPS = 8  # that show a rhythm
_MOST_CHANGING = 0.6  # a controller at half of the logger's rate, with jitter
_LEAST_REGULAR = 0.7  # a quantised or saturated input repeats too, but for lengths that vary widely
_MOST_EARLY = 0.02  # glitches
_CLOCK_ERROR = 1e-3  # between a period and a whole number of samples; beyond it the phase drifts within a run
_LONGEST_STRIDE = 25  # samples, where no period is declared
_SEARCHED = 50_000  # samples at the start of a log, which show a rhythm as well as all do
_QUIET = 10  # times the median squared step: a jump counts half there
_TREND = 3  # samples on each side, over which an input's motion shows through its noise
_STEEPER = 1.5  # a squared step beside its neighbours, which smooth motion does not reach


def find_updates(u: np.ndarray, edges: np.ndarray) -> np.ndarray | None:
    """(N,): where a controller slower than the logger set a new input, or None if it was as fast."""
    changed = np.append(False, reduce(np.logical_or, (column[1:] != column[:-1] for column in u.T)))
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


def find_noisy_updates(
    t: np.ndarray, u: np.ndarray, edges: np.ndarray, period: float | None
) -> np.ndarray | None:
    """The same for measured inputs, which never repeat, but jump at one phase of a whole stride."""
    count = min(len(t), _SEARCHED)
    start = _InputSteps(t[:count], u[:count], np.append(edges[edges < count], count))
    if not start.rough:
        return None
    if period is None:
        tested = {stride: start.tested(stride) for stride in range(2, _LONGEST_STRIDE + 1)}
        sums = {key: own.sum() for key, own in tested.items() if own.sum() > CRITICAL_Z * np.linalg.norm(own)}
        stride = max(sums, key=sums.__getitem__, default=1)
    else:  # only the phase is open; a test would miss it where most of the log has settled into noise
        ratio = period / np.median(np.diff(t[:count])[start.age[1:] > 0])
        stride = round(ratio) if abs(round(ratio) / ratio - 1) < _CLOCK_ERROR else 1
    if stride < 2:
        return None
    return (start if count == len(t) else _InputSteps(t, u, edges)).at_phase(stride)


class _InputSteps:
    """By how much the inputs' step to each sample stands out from the steps before and after it."""

    def __init__(self, t: np.ndarray, u: np.ndarray, edges: np.ndarray) -> None:
        self.run = run_of_rows(edges)
        self.age = ages(self.run)
        scaled = u / (u.std(0) + TINY)
        steps = np.square(np.diff(scaled, axis=0, prepend=scaled[:1])).sum(1)
        around = (np.roll(steps, 1) + np.roll(steps, -1)) / 2
        # No single jump decides, and samples that hold only noise count for little.
        self.peaks = (steps - _STEEPER * around) / (steps + around + _QUIET * np.median(steps) + TINY)
        gaps = np.diff(t, prepend=0)
        # On an uneven clock, a longer gap alone makes a step steeper.
        even = gaps**2 < _STEEPER * np.minimum(np.roll(gaps, 1), np.roll(gaps, -1)) ** 2
        self.peaks *= even & (self.age >= 2) & (np.roll(self.age, -1) > 0)
        self.rough = (self.peaks > 0).sum() >= _FEWEST_STEPS
        # Nor may the many samples of a loop that has settled outvote the few in which it moves.
        trend = np.square(gaussian_filter1d(scaled, _TREND, axis=0, order=1) * _TREND).sum(1)
        self.peaks *= trend / (trend + np.median(steps) + TINY)

    def at_phase(self, stride: int, among: np.ndarray | bool = True) -> np.ndarray:
        """Marks the phase of each run at which the samples `among` them jump most."""
        phase, count = self.age % stride, (self.run[-1] + 1) * stride
        sums = np.bincount(self.run * stride + phase, self.peaks * among, count).reshape(-1, stride)
        return np.asarray(phase == sums.argmax(1)[self.run])

    def tested(self, stride: int) -> np.ndarray:
        """The peaks of every second period, at the phase that the other periods chose."""
        choosing = self.age // stride % 2 == 0
        return np.asarray(self.peaks[self.at_phase(stride, choosing) & ~choosing])


def looks_held(log: PolicyLog) -> bool:
    """A late controller is digital as a rule, so yes, unless ramping inputs explain the steps far better."""
    rows = np.union1d(
        evenly(np.arange(len(log.t) - 1), 2000), (log.edges[:-1][:200, None] + np.arange(8)).ravel()
    )
    rows = rows[rows < len(log.t) - 1]
    rows = rows[log.run[rows] == log.run[rows + 1]]
    change = (log.x[rows + 1] - log.x[rows]) / (log.x[rows].std(0) + TINY)
    tables = (np.c_[log.x[rows], u, np.ones(len(rows))] for u in (log.u[rows], log.u[rows] + log.u[rows + 1]))
    held, ramped = (np.linalg.norm(partial_out(table, change)) for table in tables)
    return bool(held < 2 * ramped)
