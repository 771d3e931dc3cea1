"""Coloured noise: a test of the innovations for whiteness, and an autoregression that whitens them."""

import numpy as np

from torchioc.identification.noise.samples import Array, Samples, ages, chi_square_limit, earlier

_DECAYS = (0.0, 0.6, 0.9, 0.975, 0.994)  # memories of 1, 2.5, 10, 40 and 170 samples
_SAMPLES_PER_TERM = 20  # fewer leave the test short of its level
# In the log. Over fewer, the faded sums act as random walks, which seem to predict any white noise.
_MEMORIES_PER_CHANNEL = 5
_WIDTHS = (4, 16, 64, 256)  # of the blocks whose sums show a lasting residual
_FEWEST_BLOCKS = 12  # fewer say too little about their own spread
_YOUNG = 2  # samples at the start of a stretch, which have too little past to be predicted from


def _faded_past(values: Array, decay: float, ages: Array) -> Array:
    """Exponential sums over the earlier samples of each stretch, for `values` (N, ...)."""
    from scipy.linalg.lapack import dtbtrs

    linked = ages > 0
    band = np.stack([np.roll(linked, -1) * -decay] * 2, 1).T
    last = earlier(values).reshape(len(ages), -1) * linked[:, None]
    return np.asarray((dtbtrs(band, last, uplo="L", diag="U")[0] if decay else last).reshape(values.shape))


def _past(innovations: Array, decays: tuple[float, ...], ages: Array) -> Array:
    return np.hstack([_faded_past(innovations, decay, ages) for decay in decays]) * (ages >= _YOUNG)[:, None]


def unpredicted(columns: Array, innovations: Array, stretches: Array) -> Array:
    """`columns` (L, N), less their regression on the past of one channel's `innovations` (N,).

    `stretches` (N,) numbers the stretch of each sample. The first samples of each have no past, and drop out.
    """
    age = ages(np.diff(stretches, prepend=-1) == 0)
    past, columns = _past(innovations[:, None], _DECAYS, age), columns * (age >= _YOUNG)
    return np.asarray(
        columns - columns @ past @ np.linalg.pinv(past.T @ past, 1e-12, hermitian=True) @ past.T
    )


def memories(innovations: Array, samples: Samples) -> tuple[float, ...]:
    """The decays of an autoregression that the innovations call for. Empty if they pass for white."""
    d = innovations.shape[1]
    decays = _DECAYS[: len(samples) // (_SAMPLES_PER_TERM * d)]
    longest = min(samples.ages.max(), len(samples) / (_MEMORIES_PER_CHANNEL * d))
    decays = tuple(decay for decay in decays if (1 - decay) * longest > 1)
    if not decays:
        return ()
    innovations = _blurred(innovations)
    past = _past(innovations, decays, samples.ages)
    # Each channel's own past is the likely culprit, and is tested apart so that the others do not dilute it.
    own = sum(score_statistic(past[:, i::d], innovations[:, i : i + 1]) for i in range(d))
    coloured = own > chi_square_limit(d * len(decays))
    coloured |= score_statistic(past, innovations) > chi_square_limit(d * d * len(decays))
    return decays if coloured else ()


def remembers(residuals: Array, samples: Samples) -> bool:
    """Whether past states predict the policy's `residuals` (N, m) beyond what coloured action noise would."""
    rows = samples.shows_policy
    known = np.hstack([_past(residuals, _DECAYS, samples.ages), samples.x])[rows]
    past, left = (
        values[rows] - known @ np.linalg.lstsq(known, values[rows], None)[0]
        for values in (_past(samples.x, _DECAYS[:3], samples.ages), residuals)
    )
    return score_statistic(past, left) > chi_square_limit(past.shape[1] * left.shape[1])


def _blurred(innovations: Array) -> Array:
    """A pattern in innovations that are far smaller than the model expects is harmless, and is drowned."""
    return innovations + 0.2 * np.random.default_rng(1).normal(size=innovations.shape)


def score_statistic(regressors: Array, innovations: Array) -> float:
    """χ² for the hypothesis that `regressors` predict no channel. It holds for unequal variances too."""
    total = 0.0
    for channel in innovations.T:
        scores = regressors * channel[:, None]
        sums = scores.sum(0)
        total += float(sums @ np.linalg.lstsq(scores.T @ scores, sums, rcond=1e-12)[0])
    return total


def decoloured(innovations: Array, slopes: Array, decays: tuple[float, ...], samples: Samples) -> Array:
    """The innovations (N, d) and their `slopes` (N, p, d) as (N, 1 + p, d), less what their past predicts.

    The slopes also lose what a change in the autoregression could mimic, so that its error counts in theirs.
    """
    ages, d = samples.ages, innovations.shape[1]
    old, past = ages >= _YOUNG, _past(_blurred(innovations), decays, ages)
    both = np.concatenate([innovations[:, None], slopes], axis=1)
    groups = [(np.flatnonzero(samples.present[:, part.start] & old), part) for part in samples.parts]
    inverses = [np.linalg.pinv(past[rows].T @ past[rows], 1e-12, hermitian=True) for rows, _ in groups]
    weights = np.hstack(
        [
            inverse @ (past[rows].T @ innovations[rows, part])
            for inverse, (rows, part) in zip(inverses, groups, strict=True)
        ]
    )
    predicted = sum(
        _faded_past(both, decay, ages).reshape(-1, d) @ block
        for decay, block in zip(decays, weights.reshape(-1, d, d), strict=True)
    )
    left = both - np.reshape(predicted, both.shape)
    for inverse, (rows, part) in zip(inverses, groups, strict=True):
        block = left[rows, :, part]
        flat = block.reshape(len(rows), -1)
        block = (flat - past[rows] @ (inverse @ (past[rows].T @ flat))).reshape(block.shape)
        both[rows, :, part] = block @ _whitener(block[:, 0])
    return both


def _whitener(residuals: Array) -> Array:
    """Directions in which the log is exact keep their weight, which is already as high as it may be."""
    variances, axes = np.linalg.eigh(residuals.T @ residuals / max(len(residuals), 1))
    return np.asarray(axes / np.sqrt(variances.clip(min=1e-4)))


def inflation(innovations: Array) -> Array:
    """For each row of `innovations` (C, N), how much more long sums vary than those of white noise would."""
    factors, power = np.ones(len(innovations)), np.square(innovations).mean(1) + 1e-300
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
