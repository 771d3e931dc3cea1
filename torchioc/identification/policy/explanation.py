"""A law, and what it makes of each sample."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchioc.identification.policy.regression import EXACT, Log, averaged, blocks, count_groups, solve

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

    @property
    def complete(self) -> bool:
        """Whether the law is sharp, and hardly a row was kept that it misses."""
        return self.sharp and (self.kept & ~self.holds).sum() <= 0.002 * len(self.rows)

    @property
    def shortest(self) -> int:
        """So many samples do not obey a law by chance."""
        return 2 * self.features.shape[1] + 8

    def group_at(self, rows: np.ndarray) -> np.ndarray:
        """For any rows of the log: the group of the next kept row in their run, or else of the last."""
        kept, run = self.rows[self.kept], self.log.run
        place = np.searchsorted(kept, rows).clip(max=len(kept) - 1)
        return self.group[self.kept][np.where(run[kept[place]] == run[rows], place, place - 1)]

    def moves(self, start: int, stop: int, tolerance: np.ndarray) -> bool:
        """Whether the input varies enough there to show a gain. At rest, every gain fits with some level."""
        return bool((np.ptp(self.log.u[self.rows[start:stop] + self.delay], axis=0) > 2 * tolerance).any())

    @cached_property
    def unexplained(self) -> np.ndarray:
        """(rows, m): the input less the feedback."""
        stop = len(self.features) - self.delay
        return (self.log.u[self.delay :] - self.features[:stop] @ self.gain).take(self.rows, axis=0)

    @cached_property
    def levels(self) -> np.ndarray:
        """(groups, m)."""
        kept = self.kept.astype(float)
        if not self.group.any():
            return (kept @ self.unexplained / max(kept.sum(), 1))[None]
        sums = np.stack([np.bincount(self.group, kept * column) for column in self.unexplained.T], 1)
        return sums / np.maximum(np.bincount(self.group, kept), 1)[:, None]

    @cached_property
    def misfit(self) -> tuple[float, float]:
        """The slow and the white part of the residual, as shares of the inputs' spread."""
        kept = np.flatnonzero(self.kept)
        run = self.log.run[self.rows[kept]]
        length = int(np.clip(len(kept) // count_groups(run) // 2, 1, _BLOCK))
        places = kept[blocks(run, length, 2000)]
        if not len(places):
            return 1.0, 0.0
        residual = (self.unexplained[places] - self.levels[self.group[places]]) / self.log.spread
        white = (np.diff(residual, 2, axis=1) ** 2).mean() / 6 if length > 2 else 0.0
        return max((residual.mean(1) ** 2).mean() - white / length, 0) ** 0.5, white**0.5

    @property
    def sharp(self) -> bool:
        """Whether nothing but white noise is left."""
        slow, white = self.misfit
        return slow <= max(white / 4, 100 * EXACT)

    def with_noise(self, noise: float) -> "Explanation":
        """A copy that keeps what was worked out, none of which depends on the noise."""
        same = replace(self, noise=noise)
        vars(same).update(vars(self) | {"noise": noise})
        return same

    def refitted(self, chosen: np.ndarray) -> "Explanation":
        table = averaged(self.features, self.log.u, self.rows[chosen], self.group[chosen], self.delay)
        return replace(self, gain=solve(*table))


def spans(marked: np.ndarray, piece: np.ndarray) -> np.ndarray:
    """(count, 2): the start and stop of each unbroken series of `marked` rows within one `piece`."""
    joined = marked[1:] & marked[:-1] & (piece[1:] == piece[:-1])
    starts, stops = marked & np.append(True, ~joined), marked & np.append(~joined, True)
    return np.stack([np.flatnonzero(starts), np.flatnonzero(stops) + 1], 1)
