"""Change points of the logged signals that no motion makes: spikes, resets between episodes, and wraps."""

import numpy as np

from torchioc.identification.policy.samples import evenly
from torchioc.numerics.tolerances import SOLVER_TOLERANCE, TINY

Entries = tuple[np.ndarray, np.ndarray]  # rows and columns

LONGEST_SPIKE = 3  # samples in a row
# Steps on either side that a jump is compared with. A spike returns within them.
_REACH = 8
_CHUNK_VALUES = 1 << 17  # stays in the cache
_LEAST_SHARE = 0.01  # of a state's range: a smaller jump does a fit no harm
_NOISE_MEDIANS = 10  # 6.7 standard deviations, which Gaussian noise passes once in 10¹¹ samples
# Over the roughness nearby. Noise of any local size passes the first once in 10¹⁰ samples. Where it is
# passed, the log is known to have jumps, and the second finds those that noise or fast motion half hide.
_SURE, _LIKELY = 6.0, 2.0
_SAMPLED = 2000  # steps: enough for a quantile
_LEAP = 8  # times the channel's usual step, which Gaussian noise never reaches
_USUAL = 0.9  # the quantile of the steps that counts as usual, so that 5 % of the samples may be spikes
_PROMPT = 5  # samples, within which a controller answers
_CONTRAST = 4  # of both leaps of a spike over the steps around them


def find_jumps(
    t: np.ndarray, x: np.ndarray, u: np.ndarray, edges: np.ndarray, spans: np.ndarray
) -> np.ndarray:
    """The samples that follow a jump of the states `x` (T, n), whose ranges are `spans`."""
    least = np.maximum(_LEAST_SHARE * spans, _NOISE_MEDIANS * _usual_difference(x, 2, 0.5) / 3**0.5)
    rows, columns = _within_runs(_steps_over(x, least), edges, _REACH, _REACH + 1)
    abrupt = np.abs(np.diff(x[rows + np.c_[-1:2], columns], 2, axis=0)[0]) > least[columns]
    rows, columns = rows[abrupt], columns[abrupt]
    contrast = np.zeros(len(rows))
    for part in np.array_split(np.arange(len(rows)), 1 + len(rows) * _REACH // _CHUNK_VALUES):
        window = rows[part, None] + np.arange(-_REACH, _REACH + 2)
        contrast[part] = _contrast(t[window], x[window, columns[part, None]])
    contrast[_follows_input_step(u, rows)] = 0
    for column in np.unique(columns[contrast > _LIKELY]):
        own = (columns == column) & (contrast > _LIKELY)
        contrast[own] *= not _motion_goes_on(x, rows[own], spans)
    jumps = np.unique(rows[contrast > _LIKELY]) + 1 if (contrast > _SURE).any() else rows[:0]
    return jumps[np.diff(jumps, prepend=-_REACH) > _REACH]  # a fast mode jumps again after a reset


def has_wraps(values: np.ndarray, edges: np.ndarray, turn: float) -> bool:
    """Whether some step of `values` (T,) is a whole turn, but for the motion that its neighbours show."""
    steps = np.diff(values)
    rows = np.flatnonzero(np.abs(steps) > turn / 2)
    steps -= turn * np.round(steps / turn)
    steps[edges[1:-1] - 1] = 0
    rows = rows[~np.isin(rows + 1, edges)][:_SAMPLED]
    offsets = np.array([-3, -2, -1, 1, 2, 3])
    nearby = np.abs(np.pad(steps, 3)[rows[:, None] + 3 + offsets]).max(axis=1)
    return bool(((np.abs(steps[rows]) <= 2 * nearby) & (nearby < turn / 8)).any())


def find_spikes(x: np.ndarray, u: np.ndarray, edges: np.ndarray) -> tuple[Entries, Entries]:
    """Those of the states and of the inputs. The first and last two samples of a run are not judged.

    One within the signal's range that the controller answered is noise, as when an encoder's count flickers.
    """
    (rows, columns, gross), (input_rows, input_columns, input_gross) = _spikes(x, edges), _spikes(u, edges)
    lags = np.arange(_PROMPT + 1)
    own = gross | ~np.isin(rows[:, None] + lags, input_rows).any(1)
    unasked = input_gross | ~np.isin(input_rows[:, None] - lags, rows[~own]).any(1)
    return (rows[own], columns[own]), (input_rows[unasked], input_columns[unasked])


def _spikes(values: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where a signal leaps away and comes straight back, and whether it goes far beyond its range."""
    low, high = np.quantile(evenly(values, _SAMPLED), [_LEAST_SHARE, 1 - _LEAST_SHARE], axis=0)
    span, width, found = high - low, values.shape[1], []
    # Smaller spikes show against the policy.
    least = np.maximum(_LEAP * _usual_difference(values, 1, _USUAL), 2 * _LEAST_SHARE * span)
    rows, columns = _steps_over(values, np.where(span > 0, least, np.inf))
    # Noise may be larger here than elsewhere.
    nearby = (rows + 1 + np.c_[-2 * _REACH : 2 * _REACH]).clip(0, len(values) - 1)
    steps = np.abs(np.diff(values[nearby, columns], axis=0))
    tall = steps[2 * _REACH - 1] > _LEAP * np.median(steps, axis=0)
    for length in range(1, LONGEST_SPIKE + 1):
        first, column = _within_runs((rows[tall] + 1, columns[tall]), edges, 2, length + 1)
        around = values[first + np.c_[-2 : length + 2], column]
        height = np.abs(around[2:-2, None] - around[[1, -2]]).min((0, 1))
        calm = np.abs(np.diff(around[[0, 1, -2, -1]], axis=0)) / np.c_[[1, length + 1, 1]]
        spike = height > np.maximum(_CONTRAST * calm.max(0), least[column] / 2)
        found += [(first[spike] + k) * width + column[spike] for k in range(length)]
    rows, columns = np.divmod(np.unique(np.concatenate(found)), width)
    return rows, columns, np.abs(values[rows, columns] - (low + span / 2)[columns]) > span[columns]


def interpolated(
    t: np.ndarray, values: np.ndarray, edges: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """A copy in which each of those entries lies on the cubic through the nearest good ones of its run."""
    values = values.copy() if len(rows) else values
    for column in np.unique(columns):
        bad = np.unique(rows[columns == column])
        good, run = np.delete(np.arange(len(t)), bad), np.searchsorted(edges, bad, side="right")
        first, stop = np.searchsorted(good, edges[run - 1]), np.searchsorted(good, edges[run])
        start, enough = np.clip(np.searchsorted(good, bad) - 2, first, stop - 4), stop - first >= 4
        nodes, bad = good[start[enough, None] + np.arange(4)], bad[enough]
        times = (t[nodes] - t[bad, None]) / np.ptp(t[nodes], axis=1, keepdims=True)
        cubic = np.linalg.solve(times[..., None] ** np.arange(4), values[nodes, column][..., None])
        values[bad, column] = cubic[:, 0, 0]
    return values


def _usual_difference(values: np.ndarray, order: int, quantile: float) -> np.ndarray:
    """A quantile of each signal's differences. A coarse sensor mostly rests, so only its moves count."""
    rows = evenly(np.arange(len(values) - order), _SAMPLED)
    sizes = np.abs(np.diff(values[rows + np.c_[: order + 1]], order, axis=0)[0])
    moves = (column[column > SOLVER_TOLERANCE * column.max(initial=0)] for column in sizes.T)
    return np.array([np.quantile(column, quantile) if len(column) else 0.0 for column in moves])


def _steps_over(values: np.ndarray, least: np.ndarray) -> Entries:
    """The entries from which a signal steps by more than its `least`."""
    width, count = values.shape[1], max(_CHUNK_VALUES // values.shape[1], 64)
    found = [
        start * width + np.flatnonzero(np.abs(np.diff(values[start : start + count + 1], axis=0)) > least)
        for start in range(0, len(values), count)
    ]
    return np.divmod(np.concatenate(found), width)


def _within_runs(entries: Entries, edges: np.ndarray, before: int, after: int) -> Entries:
    """Those that have so many samples of their run on each side."""
    rows, run = entries[0], np.searchsorted(edges, entries[0], side="right")
    inside = (rows - before >= edges[run - 1]) & (rows + after < edges[run])
    return rows[inside], entries[1][inside]


def _contrast(t: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far each row's middle slope lies outside those next to it, over how much the others vary.

    Where the input steps, the slope goes from one value to another, and so lies between its neighbours.
    """
    steps = np.diff(t)
    slopes = np.diff(values) / steps
    before, middle, after = slopes[:, _REACH - 1 : _REACH + 2].T
    excess = np.abs(middle - np.clip(middle, np.minimum(before, after), np.maximum(before, after)))
    roughness = np.delete(np.abs(np.diff(slopes)), [_REACH - 1, _REACH], axis=1).max(axis=1)
    # A slope may change more during a gap in the log, and noise weighs more on a short step.
    length = steps[:, _REACH] / np.median(steps, axis=1)
    contrast = excess / (roughness * np.maximum(length, 1 / length) + SOLVER_TOLERANCE * excess + TINY)
    # The reading of a slow sensor stands still on both sides.
    return np.where(np.count_nonzero(slopes, axis=1) > _REACH / 2, contrast, 0)


def _motion_goes_on(x: np.ndarray, rows: np.ndarray, spans: np.ndarray) -> bool:
    """Whether some state, far from its usual value, passes smoothly through most of the steps `rows`.

    A reset forgets every state. A filtered rate, which jumps at each count of its encoder, leaves the rest.
    """
    away = np.abs(x[rows] - np.median(x[:: 1 + len(x) // _SAMPLED], axis=0))
    far = away > 2 * _LEAST_SHARE * spans
    # A random start comes this near to the last end once in twenty, and four of them once in a thousand.
    smooth = (far & (np.abs(x[rows + 1] - x[rows]) < away / 10)).sum(axis=0)
    return bool(((smooth >= 4) & (smooth > far.sum(axis=0) / 2)).any())


def _follows_input_step(u: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A very fast state jumps one sample after its input. At a reset, the input does not jump first."""
    earlier, before, *later = (np.abs(u[rows + k] - u[rows + k - 1]) for k in (-1, 0, 1, 2))
    return (before > _SURE * np.max([earlier, *later], axis=0)).any(axis=1)
