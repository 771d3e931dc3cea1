"""The regression of inputs on features of the states, u[k + delay] = features[k] @ gain + level."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

EXACT = 1e-6  # of an input's spread: what a log printed with seven digits resolves
_MOST_ROWS = 8000  # that fix a gain far better than any test here needs
# The robust fit's windows, its starts of each kind, and its steps from each: their product bounds its work.
_MOST_WINDOWS, _SEEDS, _REWEIGHTINGS = 128, 8, 10
_WINDOW_VALUES = 1 << 18  # 2 MiB of features, so that a wide law gets fewer windows
# White noise on the states shrinks a gain, so this share of it is taken out of the moments. The rest keeps
# them definite where nothing but noise moves the states.
_COMPENSATED = 0.9


@dataclass(frozen=True)
class Log:
    """States from the setpoint, and inputs within their limits."""

    t: np.ndarray
    x: np.ndarray
    u: np.ndarray
    edges: np.ndarray
    held: bool
    sides: np.ndarray | None  # (N, m): at which limit each input is, where limits are given
    updates: np.ndarray | None  # (N,): where a controller slower than the logger set its input
    shows: np.ndarray  # (N,): the input is a fresh answer, and no limit or glitch hides it
    sound: np.ndarray  # (N,): the state is no glitch
    spikes: np.ndarray  # the rows in which a value was mended

    @cached_property
    def run(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.edges) - 1), np.diff(self.edges))

    @property
    def runs(self) -> np.ndarray:
        """(count, 2): the first and the stop row of each."""
        return np.stack([self.edges[:-1], self.edges[1:]], 1)

    @cached_property
    def spread(self) -> np.ndarray:
        """Of each input, (m,)."""
        spread = evenly(self.u, _MOST_ROWS).std(0)
        return np.where(spread > 0, spread, 1.0)

    @cached_property
    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.u.min(0), self.u.max(0)

    def excerpt(self, most: int) -> "Log":
        """About `most` samples from all over the log, as whole runs or long pieces of them."""
        length = min(int(np.median(np.diff(self.edges))), most // 16)
        rows = blocks(self.run, length, most // length).ravel()
        sides, updates = (None if mask is None else mask[rows] for mask in (self.sides, self.updates))
        signals = self.t[rows], self.x[rows], self.u[rows], np.arange(0, len(rows) + 1, length)
        return Log(*signals, self.held, sides, updates, self.shows[rows], self.sound[rows], rows[:0])

    def answered(self, delay: int) -> np.ndarray:
        """The rows of the states whose answers show the law."""
        stop = max(len(self.t) - delay, 0)
        same_run = self.run[:stop] == self.run[delay:] if delay else True
        return np.flatnonzero(self.shows[delay:] & self.sound[:stop] & same_run)


def evenly(rows: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of `rows`, in order. Golden-ratio steps avoid locking onto the length of the runs."""
    if len(rows) <= most:
        return rows
    steps = np.arange(most)
    return rows[((steps + steps * (5**0.5 - 1) / 2 % 1) * (len(rows) / most)).astype(int)]


def solve(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Least squares, without the directions that hold only rounding errors."""
    norms = np.linalg.norm(features, axis=0)
    norms[norms == 0] = 1
    return np.linalg.lstsq(features / norms, targets, rcond=1e-10)[0] / norms[:, None]


def cubic(x: np.ndarray) -> np.ndarray:
    """The monomials of degree 1 to 3, as a stand-in for any smooth policy."""
    products = (combinations_with_replacement(x.T, degree) for degree in (1, 2, 3))
    return np.stack([np.prod(factors, 0) for terms in products for factors in terms], 1)


def count_groups(group: np.ndarray) -> int:
    return 1 + int(np.count_nonzero(group[1:] != group[:-1]))


def blocks(group: np.ndarray, length: int, most: int) -> np.ndarray:
    """(count, length): positions of at most `most` blocks of consecutive rows, each within one `group`."""
    bounds = np.concatenate([[0], np.flatnonzero(group[1:] != group[:-1]) + 1, [len(group)]])
    counts = np.diff(bounds) // length
    within = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    return evenly(np.repeat(bounds[:-1], counts) + length * within, most)[:, None] + np.arange(length)


def centred(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """`values` less the mean of their `group`."""
    index = np.unique(group, return_inverse=True)[1]
    sums = np.stack([np.bincount(index, column) for column in values.T], 1)
    return values - (sums / np.bincount(index)[:, None])[index]


def averaged(
    features: np.ndarray, inputs: np.ndarray, rows: np.ndarray, group: np.ndarray, delay: int, most: int = 4
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of the regression with each `group`'s level removed, averaged over a few neighbours.

    The law holds for the means too, and noise on the states, which would shrink the gain, is weaker in them.
    """
    width = features.shape[1] + 1
    length = int(np.clip(min(len(rows) // (16 * width), len(rows) // (4 * count_groups(group))), 1, most))
    places = blocks(group, length, max(_MOST_ROWS // 4, 8 * width))
    means = np.concatenate([features[rows[places]], inputs[rows[places] + delay]], 2).mean(1)
    table = centred(means, group[places[:, 0]])
    return table[:, : width - 1], table[:, width - 1 :]


class WindowFit(NamedTuple):
    gain: np.ndarray  # (p, m)
    score: float  # the mean logarithm of the share of a window's variance that is left
    noise: np.ndarray  # (m,): the residual's standard deviation where the law holds
    exact: bool  # whether the noise is negligible beside the motion, and not merely small where that is


def fit_windows(
    log: Log, features: np.ndarray, rows: np.ndarray, piece: np.ndarray, delay: int
) -> WindowFit | None:
    """The most likely gain if each short window has a level and a variance of its own.

    Windows in which another law or none holds get a large variance, and so no say.
    """
    p = features.shape[1]
    length = int(np.clip(len(rows) // 32, 2 * p + 6, 2 * p + 24))
    picked = rows[blocks(piece, length, int(np.clip(_WINDOW_VALUES // (length * p), 16, _MOST_WINDOWS)))]
    if len(picked) < 3:
        return None
    terms, u = features[picked], log.u[picked + delay] / log.spread
    x, u = terms - terms.mean(1, keepdims=True), u - u.mean(1, keepdims=True)
    scale = np.abs(x).mean((0, 1)) + 1e-300
    x = x / scale
    gram, totals = x.swapaxes(1, 2) @ x / length, (u**2).mean(1)
    bends = np.diff(x, 2, axis=1)
    signal = gram - _COMPENSATED * bends.swapaxes(1, 2) @ bends / (6 * (length - 2))
    gains, scores, noises, exact = [], [], [], True
    for i in range(u.shape[2]):
        # An input that rests says nothing of a gain.
        moving = totals[:, i] > (100 * EXACT) ** 2
        moving = moving if moving.sum() >= 3 else np.ones_like(moving)
        gain, left, score = _reweighted(gram[moving], signal[moving], x[moving], u[moving, :, i])
        deviation = np.sqrt(left)
        gains.append(gain / scale)
        scores.append(score)
        noises.append(np.median(deviation[deviation <= 4 * np.sort(deviation)[len(left) // 10]]))
        exact &= np.sort(left / (totals[moving, i] + EXACT**2))[len(left) // 16] < (1000 * EXACT) ** 2
    gain = np.stack(gains, 1) * log.spread
    return WindowFit(gain, float(np.mean(scores)), np.array(noises) * log.spread, bool(exact))


def _solved(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:  # a pivot can round to zero despite the ridge
        return np.asarray(np.linalg.pinv(matrices) @ sides)


def _reweighted(
    gram: np.ndarray, signal: np.ndarray, x: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """For one input: the gain, each window's variance and the score, from the best of several starts."""
    count, length, p = x.shape
    flat, moments, totals = gram.reshape(count, -1), (u[:, None] @ x)[:, 0] / length, (u**2).mean(1)
    signal_moments = moments - _COMPENSATED * (np.diff(u, 2)[:, None] @ np.diff(x, 2, axis=1))[:, 0] / (
        6 * (length - 2)
    )
    # The starts are all windows, equal parts of the log, and the windows from each of the liveliest on.
    seeds, places = min(_SEEDS, count // 2) if p <= 16 else 1, np.arange(count)  # each start costs p³
    after = places - totals.argsort()[-2 * seeds :: 2, None]
    parts = np.concatenate([places * seeds // count == np.arange(seeds)[:, None], (after >= 0) & (after < 2)])
    rounding = EXACT**2 * (1 + totals)
    weights = np.concatenate([np.ones((1, count)), parts / (totals + rounding)])
    gains, identity = np.zeros((len(weights), p)), np.eye(p)
    for step in range(_REWEIGHTINGS):
        normal = (weights @ signal.reshape(count, -1)).reshape(-1, p, p)
        slope = weights @ signal_moments - (normal @ gains[..., None])[..., 0]
        # The ridge is on the step alone, so it leaves no bias.
        ridge = 1e-14 * np.abs(normal).max((1, 2), keepdims=True) + 1e-300
        gains = gains + _solved(normal + ridge * identity, slope[..., None])[..., 0]
        squares = (gains[:, :, None] * gains[:, None]).reshape(len(gains), -1)
        left, floor = totals - 2 * gains @ moments.T + squares @ flat.T, rounding
        if (left < rounding).sum(1).max() < max(count // 8, 3):
            # Short of an exact law, no variance counts as less than the white noise that the best gain passes
            # on. Else a gain of zero would win wherever the loop has settled and the sensors are noisy.
            floor = rounding + np.sort((np.diff(u - x @ gains[0], 2) ** 2).mean(1) / 6)[count // 4]
        left = np.maximum(left, floor)
        scores = np.log(np.minimum(left / (totals + floor), 1)).mean(1)
        best = scores.argsort(kind="stable")[: 3 if step >= 2 else None]
        gains, left, scores = gains[best], left[best], scores[best]
        weights = 1 / left
    return gains[0], left[0], float(scores[0])
