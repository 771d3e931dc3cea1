"""Where a policy holds. Its residual is level there, and leaves that level at a change point."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from torchioc.identification.policy.criterion import OUTLYING
from torchioc.identification.policy.gaps import FAR, LEAST_SHARE, find_gaps, find_outliers, steps_are_spurious
from torchioc.identification.policy.regression import NEGLIGIBLE, Candidate, PolicyFit
from torchioc.identification.policy.robust import robust_gain
from torchioc.identification.policy.samples import PolicyLog, evenly, opens, spans
from torchioc.numerics.tolerances import LOG_RESOLUTION, TINY

_SIGMAS = 8  # the tolerance. A real rig's residual has heavy tails
_MEDIAN_BEND = ndtri(3 / 4) * 6**0.5  # the median size of a second difference of white Gaussian noise
_ALIKE = 24  # samples, for the level of noise in the largest; twice as many for the next, and so on
_PROPORTIONAL = 0.04  # of the policy's terms: the most noise that grows with the signals
_SINGLE_PRECISION = 30 * LOG_RESOLUTION  # of those: what a controller in float32 and its rebuilt rates leave
_REFITS = 6  # to the rows that obey the policy; bounds the work where that set keeps changing
_CHUNK = 1 << 15  # rows at a time, so that the features of a long log are never copied whole


def fit_candidate(log: PolicyLog, candidate: Candidate, among: np.ndarray | None = None) -> PolicyFit:
    """The gain that holds most precisely, with the segments where it ends cut; else the best for all rows.

    `among` are the rows to explain, if not all.
    """
    whole, piece = _unsegmented(log, candidate, among)
    whole = whole.refitted(whole.kept)
    residual, (slow, white) = whole.residual(slice(None)), whole.residual_parts
    largest = max(residual.max(), -residual.min())
    if largest < LOG_RESOLUTION or (largest < OUTLYING * white and slow < white / 4):
        return whole
    if (robust := robust_gain(whole.features, log.u[whole.delay :] / log.spread, whole.rows, piece)) is None:
        return replace(whole, least_noise=1.0)
    fit, tolerance = _grown(
        replace(whole, gain=robust.gain * log.spread), piece, robust.noise * log.spread, robust.exact
    )
    outlier = find_outliers(fit, piece, tolerance)
    cut = find_gaps(fit, piece, tolerance, outlier)
    if cut is not None and cut.any() and not fit.exact and slow < 2 * FAR * white:
        # A gain can shrink to hide coloured noise, and then misses the transients that the best one fits.
        cut = cut if residual[cut].std() > 1.5 * residual[~cut].std() else None
    if cut is None or (not fit.integrates and steps_are_spurious(fit)):
        fit, cut = replace(fit, group=whole.group), whole.cut
    fit = replace(fit, outlier=outlier & ~cut, cut=cut)
    return fit.refitted(fit.kept)


def _unsegmented(
    log: PolicyLog, candidate: Candidate, among: np.ndarray | None
) -> tuple[PolicyFit, np.ndarray]:
    """A fit of every row, as yet without a gain, and a label for each unbroken piece of those rows.

    The unknown start of an integrator gives every piece a level of its own.
    """
    rows = candidate.rows(log)
    piece = log.run[rows]
    if among is not None:
        chosen = np.isin(rows, among)
        rows, piece = rows[chosen], (piece + np.cumsum(~chosen))[chosen]
    group, none = piece * (candidate.C is not None), np.zeros(len(rows), bool)
    return PolicyFit(
        log, candidate, candidate.regressors(log), rows, np.empty(0), group, 1.0 * none, none, none
    ), piece


def extended(part: PolicyFit, log: PolicyLog) -> PolicyFit | None:
    """The linear policy of an excerpt for all of `log`, unless a row misses it by far more than any there."""

    def worst(fit: PolicyFit) -> float:
        floor, share = _SIGMAS * part.noise * log.spread, _PROPORTIONAL * (not part.exact) * np.abs(fit.gain)
        chunks = (slice(start, start + _CHUNK) for start in range(0, len(fit.rows), _CHUNK))
        return max(
            (
                np.abs(fit.unexplained[at] - part.levels[0])
                / (floor + np.abs(fit.features[fit.rows[at]]) @ share)
            ).max()
            for at in chunks
        )

    whole = replace(_unsegmented(log, part.candidate, None)[0], gain=part.gain, least_noise=part.noise)
    return whole if worst(whole) <= max(2 * worst(part), 1) else None


def _grown(fit: PolicyFit, piece: np.ndarray, least: np.ndarray, exact: bool) -> tuple[PolicyFit, np.ndarray]:
    """The gain refitted to the rows that obey it, and the usual tolerance. `least` is the least noise."""
    squares, noise = fit.features**2, least
    for _ in range(_REFITS):
        size = np.sqrt(squares @ fit.gain**2)[fit.rows]
        local = 0 if exact else _noise_by_size(fit.unexplained, size)
        tolerance = _SIGMAS * np.maximum(np.maximum(noise, local), _SINGLE_PRECISION * size)
        before, fit = fit.holds, _levelled(fit, piece, tolerance)
        if np.array_equal(before, fit.holds) or fit.holds.sum() < fit.shortest:
            break
        fit = fit.refitted(fit.holds)
        noise = np.maximum(least, np.median(_white_noise(fit.unexplained[fit.holds]), axis=0))
    share = max(float((noise / fit.log.spread).max()), 0 if exact else NEGLIGIBLE)
    # Until the gaps are known, only the rows that obey the policy count for its levels.
    return replace(fit, least_noise=share, outlier=~fit.holds), np.median(tolerance, axis=0)


def _white_noise(residual: np.ndarray) -> np.ndarray:
    """(rows, m), from second differences. Its median is the standard deviation, despite steps and spikes."""
    bends = np.abs(np.diff(residual, 2, axis=0)) / _MEDIAN_BEND
    return np.concatenate([bends[:1], bends, bends[-1:]])


def _noise_by_size(residual: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The white noise of the rows in which the policy's terms are about as large."""
    white, noise = _white_noise(residual), np.empty_like(size)
    for i, sizes in enumerate(size.T + TINY):
        parts = np.split(sizes.argsort()[::-1], _ALIKE * 2 ** np.arange(len(sizes).bit_length() - 4))
        groups = [evenly(part, 500) for part in parts[::-1] if len(part)]
        medians = [np.median([sizes[group], white[group, i] / sizes[group]], axis=1) for group in groups]
        share = np.exp(np.interp(np.log(sizes), *np.log(np.add(medians, TINY)).T))
        noise[:, i] = np.minimum(share, _PROPORTIONAL) * sizes
    return noise


def _levelled(fit: PolicyFit, piece: np.ndarray, tolerance: np.ndarray) -> PolicyFit:
    """With a group for each level that the residual keeps between its change points."""
    residual, count, own = fit.unexplained, len(piece), fit.integrates
    excess = (np.abs(residual - np.median(residual[:: 1 + count // 4000], axis=0)) / tolerance).max(1)
    plateaus = _plateaus(fit, piece, tolerance) if own or excess.max() > 1 else []
    if not plateaus:
        return replace(fit, group=0 * piece, excess=excess)
    levels, marks, last_piece = [max(plateaus, key=lambda plateau: plateau[0])[3]], np.full(count, -1), None
    for size, start, stop, level, width in plateaus:
        known = [len(levels) - 1] * int(piece[start] == last_piece) if own else [0, len(levels) - 1]
        same = [mark for mark in known if (np.abs(level - levels[mark]) <= width).all()]
        if not same and (own or size >= 0.9 * (stop - start)):
            same, levels = [len(levels)], [*levels, level]
        marks[start:stop], last_piece = same[0] if same else -1, piece[start]
    # A row between plateaus belongs to the one before or after it, whichever is nearer.
    places = np.arange(count)
    before = np.maximum.accumulate(np.where(marks >= 0, places, 0))
    after = np.minimum.accumulate(np.where(marks >= 0, places, count - 1)[::-1])[::-1]
    groups = [np.where(piece[source] == piece, marks[source], 0).clip(min=0) for source in (before, after)]
    first, second = ((np.abs(residual - np.array(levels)[group]) / tolerance).max(1) for group in groups)
    return replace(fit, group=np.where(first <= second, *groups), excess=np.minimum(first, second))


def _plateaus(
    fit: PolicyFit, piece: np.ndarray, tolerance: np.ndarray
) -> list[tuple[int, int, int, np.ndarray, np.ndarray]]:
    """Between change points: the number of rows at the commonest level, the bounds, the level, its width."""
    changes, found = opens(piece), []
    changes[1:] |= (np.abs(np.diff(fit.unexplained, axis=0)) > 1.5 * tolerance[1:]).any(1)
    bounds = spans(np.ones_like(changes), changes.cumsum())
    for start, stop in bounds[np.diff(bounds)[:, 0] >= fit.shortest]:
        part, width = fit.unexplained[start:stop], np.median(tolerance[start:stop], axis=0)
        level = np.array([_mode(column, side) for column, side in zip(part.T, width, strict=True)])
        near = start + np.flatnonzero((np.abs(part - level) <= tolerance[start:stop]).all(1))
        if len(near) >= fit.shortest and (fit.integrates or fit.moves(near[0], near[-1] + 1, width)):
            found.append((len(near), start, stop, level, width))
    return found


def _mode(values: np.ndarray, width: float) -> float:
    """The middle of the densest interval of that width."""
    ordered = np.sort(values[:: 1 + len(values) // 1000])
    stops = np.searchsorted(ordered, ordered + width, side="right")
    start = (stops - np.arange(len(ordered))).argmax()
    return float(ordered[(start + stops[start]) // 2])


def other_gains(fit: PolicyFit) -> list[PolicyFit]:
    """The gains that hold as precisely where `fit` does not."""
    found, least = [fit], max(LEAST_SHARE * len(fit.rows), 4 * fit.shortest)
    while found[-1].cut.sum() >= least:
        other = fit_candidate(fit.log, fit.candidate, found[-1].rows[found[-1].cut])
        motion = ((fit.features[other.rows[other.kept]] @ other.gain).std(0) / fit.log.spread).max()
        left = max(other.residual_size, NEGLIGIBLE)
        if (
            other.kept.sum() < least
            or left > max(FAR * fit.residual_size, NEGLIGIBLE)
            or motion <= 2 * _SIGMAS * left
        ):
            break
        found.append(other)
    return found[1:]


def segment_rows(fit: PolicyFit) -> np.ndarray:
    """(count, 2): the first and the stop row of the log for each segment in which the policy holds."""
    log, every, against = fit.log, fit.candidate.rows(fit.log), _against_limits(fit)
    if len(every) == len(fit.rows) and not fit.cut.any() and not len(against):
        return log.runs
    every = np.union1d(every, against)
    run = log.run[every]
    starts, stops = spans(np.isin(every, fit.rows[~fit.cut]), run).T
    # A segment that no gap precedes or follows reaches the end of its run.
    at_ends = np.append(opens(run), True)[np.c_[starts, stops]]
    bounds = np.where(at_ends, log.runs[run[starts]], np.c_[every[starts], every[stops - 1] + 1])
    long = at_ends.all(1) | (stops - starts >= fit.shortest)
    return bounds[long] if long.any() else log.runs


def _against_limits(fit: PolicyFit) -> np.ndarray:
    """The states whose answer is at a limit although a precise policy asks for much less."""
    log = fit.log
    if log.sides is None or not fit.white or fit.noise > 0.01:
        return np.zeros(0, int)
    fresh = np.ones_like(log.shows) if log.updates is None else log.updates
    rows = log.answered(fit.delay, np.any(log.sides, axis=1) & fresh)
    applied = log.u[rows + fit.delay] - fit.levels[fit.group_at(rows)]
    surplus = log.sides[rows + fit.delay] * (applied - fit.features[rows] @ fit.gain)
    rows = rows[(surplus > np.abs(applied) / 2).any(1)]
    return rows if len(rows) >= fit.shortest else rows[:0]
