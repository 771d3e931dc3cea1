"""Where a law holds. Its residual is level there, and leaves that level at once where the law ends."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchioc.identification.bad_samples import LONGEST_GLITCH
from torchioc.identification.law_regression import EXACT, Log, averaged, blocks, fit_windows, solve

_SIGMAS = 8  # the tolerance. A real rig's residual has heavy tails
_NORMAL = 6  # standard deviations, which one Gaussian sample in 500 million exceeds
_MEDIAN_BEND = 0.6745 * 6**0.5  # the median size of a second difference of white Gaussian noise
_SINGLE_PRECISION = 3e-5  # of the law's terms: what a controller in float32 and its rebuilt rates leave
_FAR = 3  # tolerances: clearly not the law
_GROWTH = 1.5  # over samples 1 to 3 and 3 to 6 beyond a stretch: the least that a kink or a bend shows
_REFITS = 6
_LEAST_SHARE = 0.05  # of the log, for a law
_BLOCK = 16  # samples, whose mean keeps a quarter of white noise


@dataclass(frozen=True)
class Explanation:
    """A law, and what it makes of each answered state. Arrays have an entry for each of `rows`."""

    log: Log
    features: np.ndarray  # (N, p)
    delay: int
    rows: np.ndarray
    gain: np.ndarray  # (p, m)
    group: np.ndarray  # rows of one group share a level
    holds: np.ndarray  # within the tolerance of the sharpest law
    bad: np.ndarray  # isolated
    cut: np.ndarray
    noise: float  # where the sharpest law holds, as a share of the inputs' spread

    @cached_property
    def kept(self) -> np.ndarray:
        return ~(self.bad | self.cut)

    @property
    def exact(self) -> bool:
        return self.noise < 100 * EXACT

    @property
    def steps(self) -> bool:
        """Whether there is more than one level."""
        return bool(self.group.any() and np.ptp(self.group[self.kept]))

    def unexplained(self, places: np.ndarray) -> np.ndarray:
        """The input less the feedback, at `places` among the rows."""
        rows = self.rows[places]
        return self.log.u[rows + self.delay] - self.features[rows] @ self.gain

    @cached_property
    def levels(self) -> np.ndarray:
        """(groups, m)."""
        places = np.flatnonzero(self.kept)
        group, count = self.group[places], self.group.max() + 1
        sums = np.stack([np.bincount(group, column, count) for column in self.unexplained(places).T], 1)
        return sums / np.maximum(np.bincount(group, minlength=count), 1)[:, None]

    @cached_property
    def misfit(self) -> tuple[float, float]:
        """The slow and the white part of the residual, as shares of the inputs' spread."""
        kept = np.flatnonzero(self.kept)
        run = self.log.run[self.rows[kept]]
        length = int(np.clip(len(kept) // len(np.unique(run)) // 2, 1, _BLOCK))
        places = kept[blocks(run, length, 2000)]
        residual = (self.unexplained(places) - self.levels[self.group[places]]) / self.log.spread
        white = (np.diff(residual, 2, axis=1) ** 2).mean() / 6 if length > 2 else 0.0
        return max((residual.mean(1) ** 2).mean() - white / length, 0) ** 0.5, white**0.5

    @property
    def sharp(self) -> bool:
        """Whether nothing but white noise is left."""
        slow, white = self.misfit
        return slow <= max(white / 4, 100 * EXACT)

    def refitted(self, chosen: np.ndarray) -> "Explanation":
        table = averaged(self.features, self.log.u, self.rows[chosen], self.group[chosen], self.delay)
        return replace(self, gain=solve(*table))


def explain(
    log: Log, features: np.ndarray, delay: int, own_levels: bool = False, rows: np.ndarray | None = None
) -> Explanation:
    """The sharpest law, with the stretches where it ends abruptly cut; else the best one for all `rows`.

    `own_levels` gives every run a level, as the unknown start of an integrator does.
    """
    piece = (
        log.run if rows is None else log.run + np.cumsum(~np.isin(np.arange(len(log.t)), rows) & log.shows)
    )
    rows = log.answered(delay) if rows is None else rows
    piece, nothing = piece[rows], np.zeros(len(rows), bool)
    one_level = piece if own_levels else np.zeros(len(rows), int)
    whole = Explanation(log, features, delay, rows, np.empty(0), one_level, ~nothing, nothing, nothing, 1.0)
    whole = whole.refitted(~nothing)
    scatter = (_residual(whole) - whole.levels[one_level]) / log.spread
    largest = np.abs(scatter).max()
    if largest < EXACT or (
        largest < _NORMAL * np.hypot(*whole.misfit) and whole.misfit[0] < whole.misfit[1] / 4
    ):
        return replace(whole, noise=EXACT if largest < EXACT else max(whole.misfit[1], EXACT))
    windows = fit_windows(log, features, rows, piece, delay)
    if windows is None:
        return whole
    law = replace(whole, gain=windows.gain, noise=float((windows.noise / log.spread).max()))
    squares, precision = features**2, np.maximum(1.5 * windows.precision, _SINGLE_PRECISION)
    noise = windows.noise
    for _ in range(_REFITS):
        # Some noise grows with the signals.
        tolerance = _SIGMAS * np.maximum(noise, precision * np.sqrt(squares @ law.gain**2)[rows])
        group, excess = _levelled(law, piece, tolerance, own_levels)
        settled = np.array_equal(excess <= 1, law.holds)
        law = replace(law, group=group, holds=excess <= 1)
        if settled or law.holds.sum() < _shortest(law):
            break
        law = law.refitted(law.holds)
        bends = np.diff(
            law.unexplained(np.flatnonzero(law.holds)[blocks(group[law.holds], 3, 1000)]), 2, axis=1
        )
        noise = np.maximum(windows.noise, np.median(np.abs(bends), axis=(0, 1)) / _MEDIAN_BEND)
    bad, cut, believed = _lawless(law, piece, excess, np.median(tolerance, axis=0))
    if believed and cut.any() and not law.exact:  # else the gain may only have shrunk to hide coloured noise
        believed = (
            scatter[cut].std() > 1.5 * scatter[~cut].std() or whole.misfit[0] > 2 * _FAR * whole.misfit[1]
        )
    if not believed or (not own_levels and _steps_follow_the_state(law)):
        law, cut = replace(law, group=one_level), nothing
    law = replace(law, bad=bad & ~cut, cut=cut, noise=float((noise / log.spread).max()))
    return law.refitted(law.kept)


def spans(marked: np.ndarray, piece: np.ndarray) -> np.ndarray:
    """(count, 2): the start and stop of each unbroken series of `marked` rows within one `piece`."""
    joined = marked[1:] & marked[:-1] & (piece[1:] == piece[:-1])
    starts, stops = marked & np.append(True, ~joined), marked & np.append(~joined, True)
    return np.stack([np.flatnonzero(starts), np.flatnonzero(stops) + 1], 1)


def _residual(law: Explanation) -> np.ndarray:
    stop = len(law.features) - law.delay
    return (law.log.u[law.delay :] - law.features[:stop] @ law.gain)[law.rows]


def _shortest(law: Explanation) -> int:
    """So many samples do not obey a law by chance."""
    return 2 * law.features.shape[1] + 8


def _moves(law: Explanation, start: int, stop: int, tolerance: np.ndarray) -> bool:
    """Whether the input varies enough to show a gain. At rest, every gain fits with some level."""
    u = law.log.u[law.rows[start:stop] + law.delay]
    return bool((np.ptp(u, axis=0) > 2 * tolerance).any())


def _levelled(
    law: Explanation, piece: np.ndarray, tolerance: np.ndarray, own_levels: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group, and its distance from that group's level in tolerances."""
    residual, count = _residual(law), len(piece)
    levels, group = [np.median(residual[:: 1 + count // 4000], axis=0)], np.zeros(count, int)
    excess = (np.abs(residual - levels[0]) / tolerance).max(1)
    if excess.max() <= 1 and not own_levels:
        return group, excess
    leaps = (np.abs(np.diff(residual, axis=0)) > 1.5 * tolerance[1:]).any(1) | (np.diff(piece) != 0)
    bounds, plateaus = np.concatenate([[0], np.flatnonzero(leaps) + 1, [count]]), []
    for start, stop in np.stack([bounds[:-1], bounds[1:]], 1)[np.diff(bounds) >= _shortest(law)]:
        part, width = residual[start:stop], np.median(tolerance[start:stop], axis=0)
        level = np.array([_mode(column, side) for column, side in zip(part.T, width, strict=True)])
        near = (np.abs(part - level) <= tolerance[start:stop]).all(1)
        first, last = start + near.argmax(), stop - near[::-1].argmax()
        if near.sum() >= _shortest(law) and (own_levels or _moves(law, first, last, width)):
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


def _lawless(
    law: Explanation, piece: np.ndarray, excess: np.ndarray, tolerance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Isolated bad rows, the rows of long gaps, and whether the law ends at those rather than bends."""
    bad, cut = np.zeros((2, len(piece)), bool)
    off, joined = ~law.holds, np.concatenate([[False], np.diff(piece) == 0, [False]])
    if not off.any():
        return bad, cut, True
    for start, stop in spans(off, piece):
        if stop - start <= LONGEST_GLITCH and not _clipped(law, start, stop):
            around = excess[[row for row, edge in ((start - 1, start), (stop, stop)) if joined[edge]]]
            fading = not joined[start] and stop - start > 1 and excess[start] > _GROWTH * excess[start + 1]
            bad[start:stop] = excess[start:stop].min() > 2 * _FAR * around.min(initial=1) and not fading
    bad &= law.noise < 0.1  # the tails of a loose law are part of it
    off &= ~bad
    for start, stop in spans(~off, piece):
        if (joined[start] or joined[stop]) and (
            stop - start < _shortest(law) or not _moves(law, start, stop, tolerance)
        ):
            off[start:stop] = True
    votes, doubtful = [], np.zeros_like(cut)
    for start, stop in spans(off, piece):
        gap = excess[start:stop][~law.holds[start:stop]]
        doubtful[start:stop] = len(gap) >= _shortest(law)
        if len(gap) and np.median(gap) >= _FAR:
            cut[start:stop] = True
            if joined[start] or joined[stop]:
                outwards = gap[::-1] if joined[stop] else gap
                abrupt = _abrupt(outwards) or _switched_off(law, start, stop, tolerance)
                votes.append(
                    abrupt and (law.exact or stop - start > LONGEST_GLITCH) and not _clipped(law, start, stop)
                )
    cut |= doubtful & cut.any()
    rest = law.holds & ~cut
    enough = rest.sum() >= max(_LEAST_SHARE * len(cut), _shortest(law), 0.8 * (~cut).sum())
    return bad, cut, bool(enough and 2 * sum(votes) >= len(votes))


def _abrupt(outwards: np.ndarray) -> bool:
    """Whether the residual jumps. Beyond a kink or a bend of the policy, it grows sample by sample."""
    first, third, sixth = outwards[np.minimum([0, 2, 5], len(outwards) - 1)]
    growing = third > _GROWTH * first and (len(outwards) < 6 or sixth > _GROWTH * third)
    return bool(outwards[:3].max() >= _FAR and not growing)


def _switched_off(law: Explanation, start: int, stop: int, tolerance: np.ndarray) -> bool:
    """Whether the input rests while the law asks for a large one. In a dead band it asks for little."""
    asked = np.ptp(law.features[law.rows[start:stop]] @ law.gain, axis=0)
    return not _moves(law, start, stop, tolerance / 2) and bool((asked > law.log.spread).any())


def _clipped(law: Explanation, start: int, stop: int) -> bool:
    """Whether an input rests at its extreme while the law asks for more."""
    places, (low, high) = np.arange(start, stop), law.log.extremes
    u = law.log.u[law.rows[places] + law.delay]
    short = law.unexplained(places) - law.levels[law.group[places]]
    return stop - start > 1 and bool(np.where(short < 0, u == high, u == low).any(1).mean() > 0.9)


def _steps_follow_the_state(law: Explanation) -> bool:
    """Whether the level steps when a signal changes sign, as with a dead band or friction compensation."""
    rows, group = law.rows[law.holds], law.group[law.holds]
    steps = np.flatnonzero((np.diff(group) != 0) & (np.diff(law.log.run[rows]) == 0))
    before, after = (
        np.c_[law.log.x[side], law.features[side] @ law.gain] for side in (rows[steps], rows[steps + 1])
    )
    return len(steps) >= 3 and bool(((before * after <= 0) & (before != after)).mean(0).max() > 0.8)


def other_laws(law: Explanation) -> list[Explanation]:
    """The gains that hold as sharply where `law` does not."""
    found, rest = [], law.rows[law.cut]
    while len(rest) >= max(_LEAST_SHARE * len(law.rows), 4 * _shortest(law)):
        other = explain(law.log, law.features, law.delay, law.features.shape[1] > law.log.x.shape[1], rest)
        rows = other.rows[other.kept]
        spread = law.log.u[rows + law.delay].std(0) / law.log.spread
        left = np.hypot(*other.misfit)
        if not (
            len(rows) >= max(_LEAST_SHARE * len(law.rows), 4 * _shortest(law))
            and left <= max(_FAR * np.hypot(*law.misfit), 100 * EXACT)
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
        return np.stack([log.edges[:-1], log.edges[1:]], 1)
    every = np.union1d(every, against)
    run = log.run[every]
    starts, stops = spans(np.isin(every, law.rows[~law.cut]), run).T
    # A stretch that no gap precedes or follows reaches the end of its run.
    opens, closes = np.diff(run, prepend=-1)[starts] != 0, np.diff(run, append=-1)[stops - 1] != 0
    first = np.where(opens, log.edges[run[starts]], every[starts])
    stop = np.where(closes, log.edges[run[starts] + 1], every[stops - 1] + 1)
    return np.stack([first, stop], 1)[(opens & closes) | (stops - starts >= _shortest(law))]


def _against_limits(law: Explanation) -> np.ndarray:
    """The states whose answer is at a limit although a sharp law asks for much less."""
    log, delay = law.log, law.delay
    if log.sides is None or not law.sharp or law.noise > 0.01:
        return np.zeros(0, int)
    rows = np.flatnonzero(log.sides[delay:].any(1) & (log.run[delay:] == log.run[: len(log.t) - delay]))
    rows = rows if log.updates is None else rows[log.updates[rows + delay]]
    kept = np.flatnonzero(law.kept)
    group = law.group[kept[np.searchsorted(law.rows[kept], rows).clip(max=len(kept) - 1)]]
    asked = law.features[rows] @ law.gain + law.levels[group]
    surplus = log.sides[rows + delay] * (log.u[rows + delay] - asked)
    rows = rows[(surplus > np.abs(log.u[rows + delay] - law.levels[group]) / 2).any(1)]
    return rows if len(rows) >= _shortest(law) else rows[:0]
