"""Where a law holds. Its residual is level there, and leaves that level at once where the law ends."""

from dataclasses import replace

import numpy as np

from torchioc.identification.policy.explanation import Explanation, spans
from torchioc.identification.policy.gaps import FAR, LEAST_SHARE, find_gaps, find_glitches, steps_are_spurious
from torchioc.identification.policy.regression import EXACT, Log, WindowFit, evenly, fit_windows

_SIGMAS = 8  # the tolerance. A real rig's residual has heavy tails
_NORMAL = 6  # standard deviations, which one Gaussian sample in 500 million exceeds
_MEDIAN_BEND = 0.6745 * 6**0.5  # the median size of a second difference of white Gaussian noise
_ALIKE = 24  # samples, for the level of noise in the largest; twice as many for the next, and so on
_PROPORTIONAL = 0.04  # of the law's terms: the most noise that grows with the signals
_SINGLE_PRECISION = 3e-5  # of the law's terms: what a controller in float32 and its rebuilt rates leave
_REFITS = 6  # of the law to the rows that obey it; bounds the work where that set keeps changing
_CHUNK = 1 << 15  # rows at a time, so that the features of a long log are never copied whole


def explain(
    log: Log, features: np.ndarray, delay: int, own_levels: bool = False, among: np.ndarray | None = None
) -> Explanation:
    """The sharpest law, with the stretches where it ends abruptly cut; else the best one for all rows.

    `own_levels` gives every run a level, as the unknown start of an integrator does. `among` are the rows
    to explain, if not all.
    """
    rows = log.answered(delay)
    piece = log.run[rows]
    if among is not None:
        chosen = np.isin(rows, among)
        rows, piece = rows[chosen], (piece + np.cumsum(~chosen))[chosen]
    nothing, one_level = np.zeros(len(rows), bool), piece if own_levels else np.zeros(len(rows), int)
    whole = Explanation(log, features, delay, rows, np.empty(0), one_level, ~nothing, nothing, nothing, 1.0)
    whole = whole.refitted(~nothing)
    scatter = (whole.unexplained - whole.levels[one_level if own_levels else 0]) / log.spread
    largest, (slow, white) = max(scatter.max(), -scatter.min()), whole.misfit
    if largest < EXACT or (largest < _NORMAL * white and slow < white / 4):
        return whole.with_noise(EXACT if largest < EXACT else max(white, EXACT))
    windows = fit_windows(log, features, rows, piece, delay)
    if windows is None:
        return whole
    law, excess, tolerance = _grown(replace(whole, gain=windows.gain), windows, piece, own_levels)
    bad = find_glitches(law, piece, excess, tolerance)
    cut = find_gaps(law, piece, excess, tolerance, bad, not own_levels and features.shape[1] > log.x.shape[1])
    if cut is not None and cut.any() and not law.exact and slow < 2 * FAR * white:
        # A gain can shrink to hide coloured noise, and then misses the transients that the best one fits.
        cut = cut if scatter[cut].std() > 1.5 * scatter[~cut].std() else None
    if cut is None or (not own_levels and steps_are_spurious(law)):
        law, cut = replace(law, group=one_level), nothing
    law = replace(law, bad=bad & ~cut, cut=cut)
    return law.refitted(law.kept)


def extended(part: Explanation, log: Log) -> Explanation | None:
    """The plain law of an excerpt for all of `log`, unless some row misses it by far more than any there."""

    def worst(law: Explanation) -> float:
        floor, misses = _SIGMAS * part.noise * log.spread, []
        for start in range(0, len(law.rows), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            size = np.abs(law.features[law.rows[chunk]]) @ np.abs(law.gain)
            miss = np.abs(law.unexplained[chunk] - part.levels[0])
            misses.append((miss / (floor + _PROPORTIONAL * size * (not part.exact))).max())
        return float(max(misses))

    rows = log.answered(part.delay)
    nothing, group = np.zeros(len(rows), bool), np.zeros(len(rows), int)
    whole = Explanation(
        log, log.x, part.delay, rows, part.gain, group, ~nothing, nothing, nothing, part.noise
    )
    return whole if worst(whole) <= max(2 * worst(part), 1) else None


def _grown(
    law: Explanation, windows: WindowFit, piece: np.ndarray, own_levels: bool
) -> tuple[Explanation, np.ndarray, np.ndarray]:
    """The law refitted to the rows that obey it, each row's miss in tolerances, and the usual tolerance."""
    squares, noise = law.features**2, windows.noise
    for _ in range(_REFITS):
        size = np.sqrt(squares @ law.gain**2)[law.rows]
        local = 0 if windows.exact else _noise_by_size(law.unexplained, size)
        tolerance = _SIGMAS * np.maximum(np.maximum(noise, local), _SINGLE_PRECISION * size)
        group, excess = _levelled(law, piece, tolerance, own_levels)
        settled = np.array_equal(excess <= 1, law.holds)
        law = replace(law, group=group, holds=excess <= 1)
        if settled or law.holds.sum() < law.shortest:
            break
        law = law.refitted(law.holds)
        noise = np.maximum(windows.noise, np.median(_white_noise(law.unexplained[law.holds]), axis=0))
    share = max(float((noise / law.log.spread).max()), 0 if windows.exact else 100 * EXACT)
    # Until the gaps are known, only the rows that obey the law count for its levels.
    return replace(law, noise=share, bad=~law.holds), excess, np.median(tolerance, axis=0)


def _white_noise(residual: np.ndarray) -> np.ndarray:
    """(rows, m), from second differences. Its median is the standard deviation, despite steps and spikes."""
    return (
        np.abs(np.diff(residual, 2, axis=0))[np.arange(-1, len(residual) - 1).clip(0, len(residual) - 3)]
        / _MEDIAN_BEND
    )


def _noise_by_size(residual: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The white noise of the rows in which the law's terms are about as large."""
    white, noise = _white_noise(residual), np.empty_like(size)
    for i, sizes in enumerate(size.T + 1e-300):
        order = sizes.argsort()[::-1]
        groups = [evenly(part, 500) for part in np.split(order, _ALIKE * 2 ** np.arange(24)) if len(part)]
        centres = [np.log(np.median(sizes[group])) for group in groups[::-1]]
        shares = [np.median(white[group, i] / sizes[group]) for group in groups[::-1]]
        share = np.exp(np.interp(np.log(sizes), centres, np.log(np.add(shares, 1e-300))))
        noise[:, i] = np.minimum(share, _PROPORTIONAL) * sizes
    return noise


def _levelled(
    law: Explanation, piece: np.ndarray, tolerance: np.ndarray, own_levels: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group, and its distance from that group's level in tolerances."""
    residual, count = law.unexplained, len(piece)
    levels, group = [np.median(residual[:: 1 + count // 4000], axis=0)], np.zeros(count, int)
    excess = (np.abs(residual - levels[0]) / tolerance).max(1)
    if excess.max() <= 1 and not own_levels:
        return group, excess
    leaps = (np.abs(np.diff(residual, axis=0)) > 1.5 * tolerance[1:]).any(1) | (np.diff(piece) != 0)
    bounds, plateaus = np.concatenate([[0], np.flatnonzero(leaps) + 1, [count]]), []
    for start, stop in np.stack([bounds[:-1], bounds[1:]], 1)[np.diff(bounds) >= law.shortest]:
        part, width = residual[start:stop], np.median(tolerance[start:stop], axis=0)
        level = np.array([_mode(column, side) for column, side in zip(part.T, width, strict=True)])
        near = (np.abs(part - level) <= tolerance[start:stop]).all(1)
        first, last = start + near.argmax(), stop - near[::-1].argmax()
        if near.sum() >= law.shortest and (own_levels or law.moves(first, last, width)):
            plateaus.append((near.sum(), start, stop, level, width))
    if not plateaus:
        return group, excess
    levels, marks = [max(plateaus, key=lambda plateau: plateau[0])[3]], np.full(count, -1)
    last_piece = None
    for size, start, stop, level, width in plateaus:
        known = [len(levels) - 1] * int(piece[start] == last_piece) if own_levels else [0, len(levels) - 1]
        same = [mark for mark in known if (np.abs(level - levels[mark]) <= width).all()]
        if not same and (own_levels or size >= 0.9 * (stop - start)):
            same, levels = [len(levels)], [*levels, level]
        marks[start:stop], last_piece = same[0] if same else -1, piece[start]
    # A row between plateaus belongs to the one before or after it, whichever is nearer.
    places, excess = np.arange(count), np.full(count, np.inf)
    before = np.maximum.accumulate(np.where(marks >= 0, places, 0))
    after = np.minimum.accumulate(np.where(marks >= 0, places, count - 1)[::-1])[::-1]
    for source in (before, after):
        other = np.where(piece[source] == piece, marks[source], 0).clip(min=0)
        distance = (np.abs(residual - np.array(levels)[other]) / tolerance).max(1)
        group, excess = np.where(distance < excess, other, group), np.minimum(distance, excess)
    return group, excess


def _mode(values: np.ndarray, width: float) -> float:
    """The middle of the densest interval of that width."""
    ordered = np.sort(values[:: 1 + len(values) // 1000])
    stops = np.searchsorted(ordered, ordered + width, side="right")
    start = (stops - np.arange(len(ordered))).argmax()
    return float(ordered[(start + stops[start]) // 2])


def other_laws(law: Explanation) -> list[Explanation]:
    """The gains that hold as sharply where `law` does not."""
    found, rest = [], law.rows[law.cut]
    while len(rest) >= max(LEAST_SHARE * len(law.rows), 4 * law.shortest):
        other = explain(law.log, law.features, law.delay, law.features.shape[1] > law.log.x.shape[1], rest)
        rows = other.rows[other.kept]
        spread = (law.features[rows] @ other.gain).std(0) / law.log.spread
        left = np.hypot(*other.misfit)
        if not (
            len(rows) >= max(LEAST_SHARE * len(law.rows), 4 * law.shortest)
            and left <= max(FAR * np.hypot(*law.misfit), 100 * EXACT)
            and spread.max() > 2 * _SIGMAS * max(left, 100 * EXACT)
        ):
            break
        found.append(other)
        rest = other.rows[other.cut]
    return found


def stretch_rows(law: Explanation) -> np.ndarray:
    """(count, 2): the first and the stop row of the log for each stretch."""
    log, every = law.log, law.log.answered(law.delay)
    against = _against_limits(law)
    if len(every) == len(law.rows) and not law.cut.any() and not len(against):
        return log.runs
    every = np.union1d(every, against)
    run = log.run[every]
    starts, stops = spans(np.isin(every, law.rows[~law.cut]), run).T
    # A stretch that no gap precedes or follows reaches the end of its run.
    opens, closes = np.diff(run, prepend=-1)[starts] != 0, np.diff(run, append=-1)[stops - 1] != 0
    first = np.where(opens, log.edges[run[starts]], every[starts])
    stop = np.where(closes, log.edges[run[starts] + 1], every[stops - 1] + 1)
    long = (opens & closes) | (stops - starts >= law.shortest)
    return np.stack([first, stop], 1)[long] if long.any() else log.runs


def _against_limits(law: Explanation) -> np.ndarray:
    """The states whose answer is at a limit although a sharp law asks for much less."""
    log, delay = law.log, law.delay
    if log.sides is None or not law.sharp or law.noise > 0.01:
        return np.zeros(0, int)
    rows = np.flatnonzero(log.sides[delay:].any(1) & (log.run[delay:] == log.run[: len(log.t) - delay]))
    rows = rows if log.updates is None else rows[log.updates[rows + delay]]
    level = law.levels[law.group_at(rows)]
    asked = law.features[rows] @ law.gain + level
    surplus = log.sides[rows + delay] * (log.u[rows + delay] - asked)
    rows = rows[(surplus > np.abs(log.u[rows + delay] - level) / 2).any(1)]
    return rows if len(rows) >= law.shortest else rows[:0]
