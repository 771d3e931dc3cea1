"""Steps of a log that no motion makes: the resets between episodes, and the wraps of an angle."""

import numpy as np

# Steps on either side that a jump is compared with. A spike of up to three samples returns within them.
_REACH = 8
_CHUNK_VALUES = 1 << 18  # stays in the cache
_LEAST_SHARE = 0.01  # of a state's range: a smaller jump does a fit no harm
_NOISE_MEDIANS = 10  # 6.7 standard deviations, which Gaussian noise passes once in 10¹¹ samples
# Over the roughness nearby. Noise of any local size passes the first once in 10¹⁰ samples. Where it is
# passed, the log is known to have jumps, and the second finds those that noise or fast motion half hide.
_SURE, _LIKELY = 6.0, 2.0
_SAMPLED = 4000  # steps: enough for a median


def find_jumps(
    t: np.ndarray, x: np.ndarray, u: np.ndarray, edges: np.ndarray, spans: np.ndarray
) -> np.ndarray:
    """The samples that follow a jump of the states `x` (T, n), whose ranges are `spans`."""
    least = np.maximum(_LEAST_SHARE * spans, _NOISE_MEDIANS * _usual_bend(x))
    rows, columns = _abrupt_steps(x, least)
    run = np.searchsorted(edges, rows, side="right")
    inside = (rows - _REACH >= edges[run - 1]) & (rows + _REACH + 1 < edges[run])
    rows, columns = rows[inside], columns[inside]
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


def _usual_bend(x: np.ndarray) -> np.ndarray:
    """Each state's median step, less its trend. A quantised state's is no less than its resolution."""
    rows = np.unique(np.linspace(0, len(x) - 3, _SAMPLED).astype(int))
    bends = np.abs(x[rows] - 2 * x[rows + 1] + x[rows + 2]) / np.sqrt(3)
    return np.array([np.median(column[column > 0]) if column.any() else np.inf for column in bends.T])


def _abrupt_steps(x: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the steps that exceed `least`, and differ as much from the step before."""
    found, count = [], max(_CHUNK_VALUES // x.shape[1], 1)
    for start in range(0, len(x) - 2, count):
        steps = np.diff(x[start : start + count + 2], axis=0)
        rows, columns = np.divmod(np.flatnonzero(np.abs(steps[1:]) > least), x.shape[1])
        abrupt = np.abs(steps[rows + 1, columns] - steps[rows, columns]) > least[columns]
        found.append((start + 1 + rows[abrupt], columns[abrupt]))
    rows, columns = map(np.concatenate, zip(*found, strict=True))
    return rows, columns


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
    contrast = excess / (roughness * np.maximum(length, 1 / length) + 1e-9 * excess + np.finfo(float).tiny)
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
