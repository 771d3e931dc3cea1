"""The gain of a policy that may hold in only part of a log, by iteratively reweighted least squares."""

from typing import NamedTuple

import numpy as np

from torchioc.identification.policy.regression import NEGLIGIBLE
from torchioc.identification.policy.samples import blocks
from torchioc.numerics.tolerances import LOG_RESOLUTION, ROUNDOFF, TINY

# The windows, the starts of each kind, and the steps from each: their product bounds the work.
_MOST_WINDOWS, _STARTS, _REWEIGHTINGS = 128, 8, 10
_WINDOW_VALUES = 1 << 18  # 2 MiB of features, so that many regressors get fewer windows
# White noise on the states shrinks a gain, so this share of it is taken out of the moments (bias-compensated
# least squares). The rest keeps them definite where nothing but noise moves the states.
_COMPENSATED = 0.9


class RobustGain(NamedTuple):
    gain: np.ndarray  # (p, m)
    score: float  # the mean logarithm of the share of a window's variance that is left
    noise: np.ndarray  # (m,): the residual's standard deviation where the policy holds
    exact: bool  # whether the noise is negligible beside the motion, and not merely small where that is


def robust_gain(
    features: np.ndarray, answers: np.ndarray, rows: np.ndarray, piece: np.ndarray
) -> RobustGain | None:
    """The most likely gain if each short window of `rows` within a `piece` has its own level and variance.

    Windows in which another policy or none holds get a large variance, and so no weight. The `answers` have
    unit spread. None says that there are too few windows.
    """
    p, m = features.shape[1], answers.shape[1]
    length = int(np.clip(len(rows) // 32, 2 * p + 6, 2 * p + 24))
    picked = rows[blocks(piece, length, int(np.clip(_WINDOW_VALUES // (length * p), 16, _MOST_WINDOWS)))]
    if len(picked) < 3:
        return None
    x, u = (v - v.mean(1, keepdims=True) for v in (features[picked], answers[picked]))
    scale = np.abs(x).mean((0, 1)) + TINY
    table = np.dstack([x / scale, u])
    bends = np.diff(table, 2, axis=1)
    moments, noise = table.swapaxes(1, 2) @ table / length, bends.swapaxes(1, 2) @ bends / (6 * (length - 2))
    gain, scores, deviation, exact = np.zeros((p, m)), np.zeros(m), np.zeros(m), True
    for i in range(m):
        totals, columns = moments[:, p + i, p + i], np.r_[:p, p + i]
        moving = totals > NEGLIGIBLE**2  # an input that rests says nothing of a gain
        own = np.ix_(moving | (moving.sum() < 3), columns, columns)
        gain[:, i], left, scores[i] = _reweighted(moments[own], noise[own])
        deviation[i] = np.median(left[left <= 16 * np.sort(left)[len(left) // 10]] ** 0.5)
        shares = left / (totals[own[0].ravel()] + LOG_RESOLUTION**2)
        exact &= np.sort(shares)[len(left) // 16] < (10 * NEGLIGIBLE) ** 2
    return RobustGain(gain / scale[:, None], float(scores.mean()), deviation, bool(exact))


def _reweighted(moments: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """One input's gain, each window's variance and the score, from the best of several starts.

    Both arguments are (windows, p + 1, p + 1), with the input last.
    """
    count, p, totals = len(moments), moments.shape[1] - 1, moments[:, -1, -1]
    signal, rounding = (moments - _COMPENSATED * noise).reshape(count, -1), LOG_RESOLUTION**2 * (1 + totals)
    # The starts are all windows, equal parts of the log, and the windows from each of the liveliest on.
    starts, places = min(_STARTS, count // 2) if p <= 16 else 1, np.arange(count)  # each start costs p³
    after = places - totals.argsort()[-2 * starts :: 2, None]
    parts = np.r_[places * starts // count == np.arange(starts)[:, None], (after >= 0) & (after < 2)]
    weights = np.r_[np.ones((1, count)), parts / (totals + rounding)]
    filters = np.tile(np.eye(p + 1)[-1], (len(weights), 1))  # (−gain, 1), which gives the residual
    for step in range(_REWEIGHTINGS):
        normal = (weights @ signal).reshape(-1, p + 1, p + 1)[:, :p]
        # The ridge is on the step alone, so it leaves no bias.
        ridge = (ROUNDOFF / 100 * np.abs(normal[..., :p]).max((1, 2), keepdims=True) + TINY) * np.eye(p)
        try:
            filters[:, :p] -= np.linalg.solve(normal[..., :p] + ridge, normal @ filters[..., None])[..., 0]
        except np.linalg.LinAlgError:  # a pivot can round to zero despite the ridge
            filters[:, :p] -= (np.linalg.pinv(normal[..., :p]) @ normal @ filters[..., None])[..., 0]
        squares = (filters[:, :, None] * filters[:, None]).reshape(len(filters), -1)
        left, floor = squares @ moments.reshape(count, -1).T, rounding
        if (left < rounding).sum(1).max() < max(count // 8, 3):
            # Short of an exact policy, no variance counts as less than the white noise that the best gain
            # passes on. Else a gain of zero would win wherever the loop has settled and sensors are noisy.
            floor = rounding + np.sort(noise.reshape(count, -1) @ squares[0])[count // 4].clip(min=0)
        left = np.maximum(left, floor)
        scores = np.log(np.minimum(left / (totals + floor), 1)).mean(1)
        best = scores.argsort(kind="stable")[: 3 if step >= 2 else None]
        filters, weights = filters[best], 1 / left[best]
    return -filters[0, :p], 1 / weights[0], float(scores.min())
