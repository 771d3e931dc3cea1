"""Coloured noise: a test of the innovations for whiteness, and an autoregression that whitens them."""

import numpy as np

from torchioc.identification.noise.samples import SampledLog, ages, chi_square_limit
from torchioc.numerics.kalman import Array, earlier, solve_banded_lower
from torchioc.numerics.tolerances import ROUNDOFF, TINY

_DECAYS = (0.0, 0.6, 0.9, 0.975, 0.994)  # memories of 1, 2.5, 10, 40 and 170 samples
_SAMPLES_PER_TERM = 20  # fewer leave the test short of its level
# In the log. Over fewer, the faded sums act as random walks, which seem to predict any white noise.
_MEMORIES_PER_CHANNEL = 5
_WIDTHS = (4, 16, 64, 256)  # of the blocks whose sums show a lasting residual
_FEWEST_BLOCKS = 12  # fewer say too little about their own spread
_YOUNG = 2  # samples at the start of a segment, which have too little past to be predicted from


def _faded_past(values: Array, decay: float, ages: Array) -> Array:
    """Exponential sums over the earlier samples of each segment, for `values` (N, ...)."""
    linked = ages > 0
    band = np.column_stack([np.ones(len(ages)), np.roll(linked, -1) * -decay])
    last = earlier(values).reshape(len(ages), -1) * linked[:, None]
    return solve_banded_lower(band, last.T).T.reshape(values.shape)


def _past(innovations: Array, decays: tuple[float, ...], ages: Array) -> Array:
    return np.hstack([_faded_past(innovations, decay, ages) for decay in decays]) * (ages >= _YOUNG)[:, None]


def _regressed(past: Array, values: Array) -> Array:
    """Least-squares weights by the normal equations, which are quick for so few columns."""
    return np.asarray(np.linalg.pinv(past.T @ past, ROUNDOFF, hermitian=True) @ (past.T @ values))


def unpredicted(columns: Array, innovations: Array, segments: Array) -> Array:
    """`columns` (L, N), less their regression on the past of one channel's `innovations` (N,).

    `segments` (N,) numbers the segment of each sample. The first samples of each have no past, and drop out.
    """
    age = ages(np.diff(segments, prepend=-1) == 0)
    past, columns = _past(innovations[:, None], _DECAYS, age), columns * (age >= _YOUNG)
    return np.asarray(columns - (past @ _regressed(past, columns.T)).T)


def memories(innovations: Array, log: SampledLog) -> tuple[float, ...]:
    """The decays of an autoregression that the innovations call for. Empty if they pass for white."""
    d = innovations.shape[1]
    decays = _DECAYS[: len(log) // (_SAMPLES_PER_TERM * d)]
    longest = min(log.ages.max(), len(log) / (_MEMORIES_PER_CHANNEL * d))
    decays = tuple(decay for decay in decays if (1 - decay) * longest > 1)
    if not decays:
        return ()
    innovations = _dithered(innovations)
    past = _past(innovations, decays, log.ages)
    # Each channel's own past is the likely culprit, and is tested apart so that the others do not dilute it.
    own = sum(score_statistic(past[:, i::d], innovations[:, i : i + 1]) for i in range(d))
    coloured = own > chi_square_limit(d * len(decays))
    coloured |= score_statistic(past, innovations) > chi_square_limit(d * d * len(decays))
    return decays if coloured else ()


def remembers(residuals: Array, log: SampledLog) -> bool:
    """Whether past states predict the policy's `residuals` (N, m) beyond what coloured action noise would."""
    rows = log.shows_policy
    known = np.hstack([_past(residuals, _DECAYS, log.ages), log.x])[rows]
    past, left = (
        values[rows] - known @ np.linalg.lstsq(known, values[rows], None)[0]
        for values in (_past(log.x, _DECAYS[:3], log.ages), residuals)
    )
    return score_statistic(past, left) > chi_square_limit(past.shape[1] * left.shape[1])


def predictable_share(innovations: Array, ages: Array, others: Array) -> float:
    """The variance of `innovations` (N, C) that their past and `others` (N, L) predict, beyond chance."""
    regressors = np.hstack([_past(innovations, _DECAYS[:-1], ages), others])
    regressors /= np.linalg.norm(regressors, axis=0) + TINY
    limit = chi_square_limit(regressors.shape[1] * innovations.shape[1])
    return max(score_statistic(regressors, innovations) - limit, 0.0) / len(ages)


def _dithered(innovations: Array) -> Array:
    """Dither hides any pattern in innovations far smaller than the model expects, where it is harmless."""
    return innovations + 0.2 * np.random.default_rng(1).normal(size=innovations.shape)


def score_statistic(regressors: Array, innovations: Array) -> float:
    """The score test's χ² for `regressors` that predict no channel. It holds for unequal variances too."""
    total = 0.0
    for channel in innovations.T:
        scores = regressors * channel[:, None]
        sums = scores.sum(0)
        total += float(sums @ np.linalg.lstsq(scores.T @ scores, sums, rcond=ROUNDOFF)[0])
    return total


def decoloured(innovations: Array, slopes: Array, decays: tuple[float, ...], log: SampledLog) -> Array:
    """The innovations (N, d) and their `slopes` (N, p, d) as (N, 1 + p, d), less what their past predicts.

    The slopes also lose what a change in the autoregression could mimic, so that its error counts in theirs.
    """
    ages, d = log.ages, innovations.shape[1]
    old, past = ages >= _YOUNG, _past(_dithered(innovations), decays, ages)
    both = np.concatenate([innovations[:, None], slopes], axis=1)
    groups = [(np.flatnonzero(log.present[:, part.start] & old), part) for part in log.parts]
    weights = np.hstack([_regressed(past[rows], innovations[rows, part]) for rows, part in groups])
    predicted = sum(
        _faded_past(both, decay, ages).reshape(-1, d) @ block
        for decay, block in zip(decays, weights.reshape(-1, d, d), strict=True)
    )
    left = both - np.reshape(predicted, both.shape)
    for rows, part in groups:
        block = left[rows, :, part]
        block -= (past[rows] @ _regressed(past[rows], block.reshape(len(rows), -1))).reshape(block.shape)
        variances, axes = np.linalg.eigh(block[:, 0].T @ block[:, 0] / max(len(rows), 1))
        # Directions in which the log is exact keep their weight, which is already as high as it may be.
        both[rows, :, part] = block @ (axes / np.sqrt(variances.clip(min=1e-4)))
    return both


def inflation(innovations: Array) -> Array:
    """For each row of `innovations` (C, N), the long-run variance over the variance, by batch means."""
    factors, power = np.ones(len(innovations)), np.square(innovations).mean(1) + TINY
    for width in _WIDTHS:
        count = innovations.shape[1] // width
        if count >= _FEWEST_BLOCKS:
            sums = innovations[:, : count * width].reshape(-1, count, width).sum(2)
            ratios = np.square(sums).mean(1) / width / power
            factors = np.where(ratios > chi_square_limit(count) / count, np.maximum(factors, ratios), factors)
    return factors


def lasting_power(residuals: Array, linked: Array) -> float:
    """The mean square of `residuals` (N, C) that white noise cannot explain, or 0 if a test finds none.

    White noise cancels in the product of neighbouring means. One row is left out between them, because
    neighbouring steps share a sample's sensor noise. `linked` (N,) says which rows follow the one before.
    """
    sums, rows, found = np.cumsum(residuals, 0), np.arange(len(linked)), 0.0
    for width in (1, *_WIDTHS):
        ends = rows[(ages(linked) % (2 * width + 2) == 2 * width + 1)]
        if len(ends) >= _FEWEST_BLOCKS:
            late, early = (sums[last] - sums[last - width] for last in (ends, ends - width - 1))
            products = (late * early).sum(1) / width**2
            if products.sum() > np.sqrt(chi_square_limit(1) * np.square(products - products.mean()).sum()):
                found = max(found, float(products.mean()))
    return found
