"""Whether a law really ends where its residual is large. A policy that bends or clips does not."""

import numpy as np

from torchioc.identification.policy.explanation import Explanation, spans
from torchioc.identification.policy.outliers import LONGEST_GLITCH
from torchioc.identification.policy.regression import EXACT

FAR = 3  # tolerances: clearly not the law
LEAST_SHARE = 0.05  # of the log, for a law
_LOOSE = 0.1  # of the spread of the inputs: with more noise a law is too vague to say what is not part of it
_GROWTH = 1.5  # over samples 1 to 3 and 3 to 6 beyond a stretch: the least that a kink or a bend shows


def find_glitches(
    law: Explanation, piece: np.ndarray, excess: np.ndarray, tolerance: np.ndarray
) -> np.ndarray:
    """Marks the rows that stand alone against a sharp law. `excess` is each row's miss in tolerances."""
    bad, joined = np.zeros(len(piece), bool), _joined(piece)
    if law.noise > _LOOSE:
        return bad
    gaps = spans(~law.holds, piece)
    for start, stop in gaps[np.diff(gaps)[:, 0] <= LONGEST_GLITCH]:
        around = excess[[row for row, edge in ((start - 1, start), (stop, stop)) if joined[edge]]]
        fading = not joined[start] and stop - start > 1 and excess[start] > _GROWTH * excess[start + 1]
        if len(around) and excess[start:stop].min() > 2 * FAR * around.min() and not fading:
            bad[start:stop] = stop - start == 1 or not _clipped(law, start, stop, tolerance)
    return bad


def find_gaps(
    law: Explanation,
    piece: np.ndarray,
    excess: np.ndarray,
    tolerance: np.ndarray,
    bad: np.ndarray,
    curved: bool,
) -> np.ndarray | None:
    """Marks the rows to cut. None says that the law bends rather than ends, at most of the gaps.

    A `curved` law is only an approximation, so it counts as ended only where the input rests.
    """
    off, joined = ~law.holds & ~bad, _joined(piece)
    islands = spans(~off, piece)
    longest = np.diff(islands).max(initial=0)
    for start, stop in islands if off.any() else ():
        least = max(law.shortest, LEAST_SHARE * longest * (joined[start] and joined[stop]))
        by_chance = stop - start < least or not law.moves(start, stop, tolerance)
        off[start:stop] = by_chance and (joined[start] or joined[stop])
    cut, doubtful, whole_runs, votes = np.zeros_like(off), np.zeros_like(off), np.zeros_like(off), []
    for start, stop in spans(off, piece):
        gap = excess[start:stop][~law.holds[start:stop]]
        doubtful[start:stop] = len(gap) >= law.shortest
        if not len(gap) or np.median(gap) < FAR:
            continue
        cut[start:stop], whole_runs[start:stop] = True, not (joined[start] or joined[stop])
        if not whole_runs[start]:
            # Where the law sets in says most, since a knock can throw the state anywhere.
            abrupt = _abrupt(gap[::-1] if joined[stop] else gap) and (law.exact or len(gap) > LONGEST_GLITCH)
            ends = (abrupt and not curved) or _switched_off(law, start, stop, tolerance)
            votes.append(ends and not _clipped(law, start, stop, tolerance))
    if law.noise > _LOOSE and law.misfit[0] > law.misfit[1]:
        return None
    if whole_runs.any() and not votes:  # a smooth run by itself nearly fits some gain
        clean = law.misfit[0] <= max(FAR * law.misfit[1], 100 * EXACT)
        votes.append(clean and not curved and _fails_at_usual_states(law, whole_runs, cut))
    cut |= doubtful & cut.any()
    enough = (law.holds & ~cut).sum() >= max(LEAST_SHARE * len(cut), law.shortest, 0.8 * (~cut).sum())
    return cut if enough and 2 * sum(votes) >= len(votes) else None


def steps_are_spurious(law: Explanation) -> bool:
    """Whether the level flickers, or goes with the sign of a signal, as with friction compensation.

    A level for each run is spurious too while the law still misses, since it takes up part of any slow noise.
    """
    if not law.group.any():
        return False
    rows, group = law.rows[law.holds], law.group[law.holds]
    steps = np.flatnonzero((np.diff(group) != 0) & (np.diff(law.log.run[rows]) == 0))
    if not len(steps):
        return law.steps and not law.sharp
    if len(steps) > 1 and np.median(np.diff(steps)) < law.shortest:
        return True
    positive = np.c_[law.log.x[rows], law.features[rows] @ law.gain] > 0
    levels = law.levels[group] @ (1 / law.log.spread)
    agreement = np.abs(2 * (positive == (levels > (levels.min() + levels.max()) / 2)[:, None]).mean(0) - 1)
    # A setpoint's step also turns the sign of a state, but later.
    flips = positive[(steps - 2).clip(min=0)] != positive[(steps + 3).clip(max=len(rows) - 1)]
    return bool(((flips.mean(0) > 0.6) & (agreement > 0.7)).any())


def _joined(piece: np.ndarray) -> np.ndarray:
    """Whether each row, and the place after the last, follows a row of its own piece."""
    return np.concatenate([[False], np.diff(piece) == 0, [False]])


def _abrupt(outwards: np.ndarray) -> bool:
    """Whether the residual jumps. Beyond a kink or a bend of the policy, it grows sample by sample."""
    first, third, sixth = outwards[np.minimum([0, 2, 5], len(outwards) - 1)]
    growing = third > _GROWTH * first and (len(outwards) < 6 or sixth > _GROWTH * third)
    return bool(outwards[:3].max() >= FAR and not growing)


def _switched_off(law: Explanation, start: int, stop: int, tolerance: np.ndarray) -> bool:
    """Whether the input rests while the law asks for a large one. In a dead band it asks for little."""
    asked = np.ptp(law.features[law.rows[start:stop]] @ law.gain, axis=0)
    return not law.moves(start, stop, tolerance / 2) and bool((asked > law.log.spread).any())


def _clipped(law: Explanation, start: int, stop: int, tolerance: np.ndarray) -> bool:
    """Whether an input rests at its extreme while the law asks for more."""
    missed = start + np.flatnonzero(~law.holds[start:stop])
    u, (low, high) = law.log.u[law.rows[missed] + law.delay], law.log.extremes
    surplus = law.unexplained[missed] - law.levels[law.group[missed]]
    at_high, at_low = u >= high - tolerance, u <= low + tolerance
    beyond = np.where(surplus < 0, at_high, at_low)[[0, -1]]  # further in, the law may be a poor guess
    return bool((at_high | at_low).any(1).mean() > 0.9 and beyond.any())


def _fails_at_usual_states(law: Explanation, failing: np.ndarray, cut: np.ndarray) -> bool:
    """Runs that merely start further out obey a curved policy's tangent once they come closer."""
    x = law.log.x[law.rows]
    size = np.linalg.norm(x / (x.std(0) + 1e-300), axis=1)
    low, high = np.quantile(size[law.holds & ~cut], [0.6, 0.95]) if (law.holds & ~cut).any() else (0, 0)
    usual = law.holds[failing & (size >= low) & (size <= high)]
    return 4 * usual.sum() <= len(usual)
