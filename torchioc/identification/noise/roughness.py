"""Whether a log is noisy at all. A clean log needs no model of noise."""

import numpy as np

from torchioc.identification.noise.samples import SampledLog, spread
from torchioc.numerics.kalman import Array
from torchioc.numerics.tolerances import CRITICAL_Z, LOG_RESOLUTION

NEGLIGIBLE = 3 * LOG_RESOLUTION  # of a signal's range: six printed digits, or a float32 simulation
_WIDTH = 9  # samples, for an eighth difference, which leaves almost nothing of smooth motion
_MOST_STENCILS = 1500  # enough for a median and a 90 % quantile
_HOLD_SAMPLES = 20_000  # bounds the work of a regression with only two unknowns
_SHRINKING = 0.6  # two orders of differences shrink a mode by more than this if a step turns it under π/2


def is_noisy(log: SampledLog) -> bool:
    """High differences of smooth motion shrink with their order, and those of noise of any kind do not.

    Nor do those of a coarsely sampled loop, so one that is exactly linear counts as clean too.
    """
    rows = np.flatnonzero(log.shows_policy)
    linked, time = np.diff(np.cumsum(log.steps == 0)[rows]) == 0, np.cumsum(log.steps)[rows]
    for width in range(_WIDTH, 3, -2):
        breaks = np.cumsum(np.append(0, ~linked))
        firsts = np.flatnonzero(breaks[width - 1 :] == breaks[: max(len(breaks) - width + 1, 0)])
        if len(firsts) >= _WIDTH:
            stencils = spread(firsts, _MOST_STENCILS) + np.arange(width)[:, None]
            return _is_rough(time[stencils], _signals(log, rows[stencils])) and not _is_linear(log)
    return False


def _signals(log: SampledLog, rows: Array) -> Array:
    return np.asarray(np.concatenate([log.x[rows], log.integrals[rows], log.answers[rows]], -1) / log.scale)


def _is_rough(times: Array, values: Array) -> bool:
    # Noise in proportion to a decaying signal shows in the upper quantile. Rare kinks show in neither.
    high, low = (
        np.quantile(np.abs(_difference(times[part], values[part])), [0.5, 0.9], axis=0)
        for part in (slice(None), slice(1, -1))
    )
    return bool(((high > NEGLIGIBLE) & (high > _SHRINKING * low)).any())


def _difference(times: Array, values: Array) -> Array:
    """The highest divided difference on each column of `times`, scaled to keep the size of white noise."""
    nodes = (times - times[0]) / (times[-1] - times[0])
    weights = 1 / np.stack([np.delete(node - nodes, j, 0).prod(0) for j, node in enumerate(nodes)])
    return np.asarray(np.einsum("js,jsc->sc", weights / np.linalg.norm(weights, axis=0), values - values[0]))


def _is_linear(log: SampledLog) -> bool:
    (n, m), scale = log.shape, log.scale
    shown = _signals(log, spread(np.flatnonzero(log.shows_policy), _MOST_STENCILS))
    ends = spread(np.flatnonzero(log.steps), _MOST_STENCILS)
    before = np.hstack([log.x[ends - 1] / scale[:n], log.u[ends - 1] / scale[-m:]])
    return all(
        len(given) > 2 * given.shape[1]
        and np.abs(wanted - given @ np.linalg.lstsq(given, wanted, None)[0]).max() < NEGLIGIBLE
        for given, wanted in ((shown[:, :-m], shown[:, -m:]), (before, log.x[ends] / scale[:n]))
    )


def acts_as_held(log: SampledLog) -> bool:
    """Whether rough inputs were held between samples, though the log does not say so.

    The third difference of the states then follows g·h·Δ²u of the inputs before, and not of those after.
    Noise that only the inputs' sensor has follows neither, and an input that varies freely follows both.
    """
    samples = log.thinned(_HOLD_SAMPLES)
    rows = np.flatnonzero(samples.ages >= 3)
    x, u = (np.stack([values[rows - lag] for lag in (3, 2, 1, 0)]) for values in (samples.x, samples.u))
    effects = (
        np.stack([log.effect(x[2], bend) for bend in np.diff(u, 2, axis=0)], -1)
        * samples.steps[rows, None, None]
    )
    jerks = np.diff(x, 3, axis=0)[0]
    weights = 1 / (jerks.std(0) + NEGLIGIBLE)
    effects, jerks = (effects * weights[:, None]).reshape(-1, 2), (jerks * weights).ravel()
    inverse = np.linalg.pinv(effects.T @ effects)
    shares = inverse @ (effects.T @ jerks)
    error = CRITICAL_Z * np.sqrt(inverse.diagonal() * np.var(jerks - effects @ shares))
    return bool((np.abs(shares - [1, 0]) + error < 0.25).all())
