"""Whether a policy really ends where its residual is large. A policy that bends or clips does not."""

import numpy as np

from torchioc.identification.jumps import LONGEST_SPIKE
from torchioc.identification.policy.regression import NEGLIGIBLE, PolicyFit
from torchioc.identification.policy.samples import opens, spans
from torchioc.numerics.tolerances import TINY

FAR = 3  # tolerances: clearly not the policy
LEAST_SHARE = 0.05  # of the log, for a policy
_LOOSE = (
    0.1  # of the spread of the inputs: with more noise a policy is too vague to say what is not part of it
)
_GROWTH = 1.5  # over samples 1 to 3 and 3 to 6 beyond a segment: the least that a kink or a bend shows


def find_outliers(fit: PolicyFit, piece: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Marks the rows that stand alone against a precise policy."""
    outlier, joined, excess = np.zeros(len(piece), bool), _joined(piece), fit.excess
    gaps = spans(~fit.holds & (fit.noise <= _LOOSE), piece)
    for start, stop in gaps[np.diff(gaps)[:, 0] <= LONGEST_SPIKE]:
        around = excess[[row for row, edge in ((start - 1, start), (stop, stop)) if joined[edge]]]
        fading = not joined[start] and stop - start > 1 and excess[start] > _GROWTH * excess[start + 1]
        if len(around) and excess[start:stop].min() > 2 * FAR * around.min() and not fading:
            outlier[start:stop] = stop - start == 1 or not _clipped(fit, start, stop, tolerance)
    return outlier


def find_gaps(
    fit: PolicyFit, piece: np.ndarray, tolerance: np.ndarray, outlier: np.ndarray
) -> np.ndarray | None:
    """Marks the rows to cut. None says that the policy bends rather than ends, at most of the gaps.

    A curved policy is only an approximation, so it counts as ended only where the input rests.
    """
    slow, white = fit.residual_parts
    if fit.noise > _LOOSE and slow > white:
        return None
    off, joined, curved = ~fit.holds & ~outlier, _joined(piece), fit.candidate.curved
    islands = spans(~off, piece)
    longest = np.diff(islands).max(initial=0)
    for start, stop in islands if off.any() else ():
        least = max(fit.shortest, LEAST_SHARE * longest * (joined[start] and joined[stop]))
        by_chance = stop - start < least or not fit.moves(start, stop, tolerance)
        off[start:stop] = by_chance and (joined[start] or joined[stop])
    cut, doubtful, whole_runs, votes = np.zeros_like(off), np.zeros_like(off), np.zeros_like(off), []
    for start, stop in spans(off, piece):
        gap = fit.excess[start:stop][~fit.holds[start:stop]]
        doubtful[start:stop] = len(gap) >= fit.shortest
        if not len(gap) or np.median(gap) < FAR:
            continue
        cut[start:stop], whole_runs[start:stop] = True, not (joined[start] or joined[stop])
        if not whole_runs[start]:
            # Where the policy sets in says most, since a knock can throw the state anywhere.
            outwards = gap[::-1] if joined[stop] else gap
            abrupt = _abrupt(outwards, fit.exact) and (fit.exact or len(gap) > LONGEST_SPIKE)
            ends = (abrupt and not curved) or _switched_off(fit, start, stop, tolerance)
            votes.append(ends and not _clipped(fit, start, stop, tolerance))
    if whole_runs.any() and not votes:  # a smooth run by itself nearly fits some gain
        clean = slow <= max(FAR * white, NEGLIGIBLE)
        votes.append(clean and not curved and _fails_at_usual_states(fit, whole_runs, cut))
    cut |= doubtful & cut.any()
    enough = (fit.holds & ~cut).sum() >= max(LEAST_SHARE * len(cut), fit.shortest, 0.8 * (~cut).sum())
    return cut if enough and 2 * sum(votes) >= len(votes) else None


def steps_are_spurious(fit: PolicyFit) -> bool:
    """Whether the level flickers, or goes with the sign of a signal, as with friction compensation.

    A level for each run is spurious too while the policy still misses: it takes up part of any slow noise.
    """
    if not fit.group.any():
        return False
    rows, group = fit.rows[fit.holds], fit.group[fit.holds]
    steps = np.flatnonzero((np.diff(group) != 0) & (np.diff(fit.log.run[rows]) == 0))
    if not len(steps):
        return fit.steps and not fit.white
    if len(steps) > 1 and np.median(np.diff(steps)) < fit.shortest:
        return True
    positive = np.c_[fit.log.x[rows], fit.features[rows] @ fit.gain] > 0
    levels = fit.levels[group] @ (1 / fit.log.spread)
    agreement = np.abs(2 * (positive == (levels > (levels.min() + levels.max()) / 2)[:, None]).mean(0) - 1)
    # A setpoint's step also turns the sign of a state, but later.
    flips = positive[(steps - 2).clip(min=0)] != positive[(steps + 3).clip(max=len(rows) - 1)]
    return bool(((flips.mean(0) > 0.6) & (agreement > 0.7)).any())


def _joined(piece: np.ndarray) -> np.ndarray:
    """Whether each row, and the place after the last, follows a row of its own piece."""
    return np.append(~opens(piece), False)


def _abrupt(outwards: np.ndarray, exact: bool) -> bool:
    """Whether the residual jumps. Beyond a kink or a bend of the policy, it grows sample by sample.

    Where a limit was anticipated only briefly, an exact policy's residual rises steadily and soon falls.
    """
    first, second, third, sixth = outwards[np.minimum([0, 1, 2, 5], len(outwards) - 1)]
    steady = exact and _GROWTH * first < second < third
    growing = third > _GROWTH * first and (steady or len(outwards) < 6 or sixth > _GROWTH * third)
    return bool(outwards[:3].max() >= FAR and not growing)


def _switched_off(fit: PolicyFit, start: int, stop: int, tolerance: np.ndarray) -> bool:
    """Whether the input rests while the policy asks for a large one. In a dead band it asks for little."""
    asked = np.ptp(fit.features[fit.rows[start:stop]] @ fit.gain, axis=0)
    return not fit.moves(start, stop, tolerance / 2) and bool((asked > fit.log.spread).any())


def _clipped(fit: PolicyFit, start: int, stop: int, tolerance: np.ndarray) -> bool:
    """Whether an input rests at its extreme while the policy asks for more."""
    missed = start + np.flatnonzero(~fit.holds[start:stop])
    u, (low, high) = fit.log.u[fit.rows[missed] + fit.delay], fit.log.extremes
    at_high, at_low = u >= high - tolerance, u <= low + tolerance
    beyond = np.where(fit.residual(missed) < 0, at_high, at_low)[
        [0, -1]
    ]  # further in, the policy may be a poor guess
    return bool((at_high | at_low).any(1).mean() > 0.9 and beyond.any())


def _fails_at_usual_states(fit: PolicyFit, failing: np.ndarray, cut: np.ndarray) -> bool:
    """Runs that merely start further out obey a curved policy's tangent once they come closer."""
    x = fit.log.x[fit.rows]
    size = np.linalg.norm(x / (x.std(0) + TINY), axis=1)
    low, high = np.quantile(size[fit.holds & ~cut], [0.6, 0.95]) if (fit.holds & ~cut).any() else (0, 0)
    usual = fit.holds[failing & (size >= low) & (size <= high)]
    return 4 * usual.sum() <= len(usual)
