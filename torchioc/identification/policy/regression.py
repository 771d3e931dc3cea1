"""The regression of inputs on a candidate's regressors: u[k + delay] = features[k] @ gain + level."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from torchioc.identification.policy.samples import MOST_ROWS, PolicyLog, blocks, group_means, opens
from torchioc.numerics.tolerances import LOG_RESOLUTION, ROUNDOFF

# Of an input's spread: the residual that rounded states leave once a gain has amplified them.
NEGLIGIBLE = 100 * LOG_RESOLUTION
BLOCK = 16  # samples, whose mean keeps a quarter of white noise


@dataclass(frozen=True, eq=False)
class Candidate:
    """A structure that the controller may have. It decides the regressors."""

    delay: int = 0
    C: np.ndarray | None = None  # (p, n): the controller also feeds back the integrals of Cx
    forward: bool = True  # those are forward sums, and not the trapezoid rule
    rate: bool = False  # it feeds back its previous input, as it does if it pays for changing that
    curved: bool = False  # a cubic stands in for any smooth policy

    def regressors(self, log: PolicyLog) -> np.ndarray:
        """(N, p): the states or their monomials, then any integrals, then any previous input."""
        terms = [cubic(log.x) if self.curved else log.x]
        terms += [] if self.C is None else [self._integrals(log, self.C)]
        terms += [np.roll(log.u, 1 - self.delay, 0)] if self.rate else []
        return np.hstack(terms) if len(terms) > 1 else terms[0]

    def rows(self, log: PolicyLog) -> np.ndarray:
        """The states whose answers it can be asked for. The input before a run's first is unknown."""
        rows = log.answered(self.delay)
        if not self.rate:
            return rows
        return rows[~np.isin(rows, log.edges) & ~np.isin(rows + self.delay - 1, log.spikes)]

    def _integrals(self, log: PolicyLog, C: np.ndarray) -> np.ndarray:
        """From 0 in each run, over the samples that the controller read."""
        read = np.arange(len(log.t)) if log.updates is None else np.flatnonzero(log.updates[self.delay :])
        outputs, sums = log.x[read] @ C.T, np.zeros((len(log.t), len(C)))
        steps = (np.diff(log.t[read]) * (np.diff(log.run[read]) == 0))[:, None]
        sums[read[1:]] = steps * (outputs[:-1] if self.forward else (outputs[:-1] + outputs[1:]) / 2)
        sums = sums.cumsum(0)
        return sums - sums[log.edges[:-1]][log.run]


@dataclass(frozen=True, eq=False)
class PolicyFit:
    """A candidate's gain, and its residual. Arrays have an entry for each of `rows`."""

    log: PolicyLog
    candidate: Candidate
    features: np.ndarray  # (N, p), for every row of the log
    rows: np.ndarray
    gain: np.ndarray  # (p, m)
    group: np.ndarray  # rows of one group share a level
    excess: np.ndarray  # the size of the residual, in tolerances
    outlier: np.ndarray  # isolated rows that the policy misses
    cut: np.ndarray  # rows of the segments in which it does not hold
    least_noise: float = 0.0  # where it holds best, if it holds only in places

    @property
    def delay(self) -> int:
        return self.candidate.delay

    @property
    def integrates(self) -> bool:
        return self.candidate.C is not None

    @cached_property
    def holds(self) -> np.ndarray:
        return self.excess <= 1

    @cached_property
    def kept(self) -> np.ndarray:
        return ~(self.outlier | self.cut)

    @property
    def noise(self) -> float:
        """As a share of the inputs' spread."""
        return self.least_noise or max(self.residual_parts[1], LOG_RESOLUTION)

    @property
    def exact(self) -> bool:
        return self.noise < NEGLIGIBLE

    @property
    def steps(self) -> bool:
        """Whether there is more than one level."""
        return bool(np.ptp(self.group[self.kept]))

    @property
    def shortest(self) -> int:
        """So many samples do not obey a policy by chance."""
        return 2 * self.features.shape[1] + 8

    @cached_property
    def unexplained(self) -> np.ndarray:
        """(rows, m): the input less the feedback."""
        stop = len(self.features) - self.delay
        return (self.log.u[self.delay :] - self.features[:stop] @ self.gain).take(self.rows, axis=0)

    @cached_property
    def levels(self) -> np.ndarray:
        """(groups, m)."""
        return group_means(self.unexplained, self.group, self.kept)

    def residual(self, places: np.ndarray | slice) -> np.ndarray:
        """At those places of `rows`, as a share of the inputs' spread."""
        return (self.unexplained[places] - self.levels.take(self.group[places], axis=0)) / self.log.spread

    @cached_property
    def _residual_blocks(self) -> np.ndarray:
        kept = np.flatnonzero(self.kept)
        run = self.log.run[self.rows[kept]]
        length = int(np.clip(len(kept) // max(opens(run).sum(), 1) // 2, 1, BLOCK))
        return self.residual(kept[blocks(run, length, MOST_ROWS // 4)])

    @cached_property
    def residual_parts(self) -> tuple[float, float]:
        """The root mean square of the slow and of the white part, by batch means and second differences."""
        residual, length = self._residual_blocks, self._residual_blocks.shape[1]
        if not len(residual):
            return 1.0, 0.0
        white = (np.diff(residual, 2, axis=1) ** 2).mean() / 6 if length > 2 else 0.0
        return max((residual.mean(1) ** 2).mean() - white / length, 0) ** 0.5, white**0.5

    @cached_property
    def amplification(self) -> np.ndarray:
        """(m, m): the steady input for a unit of the level. Feedback of the previous input sums it up."""
        identity = np.eye(self.log.u.shape[1])
        return np.linalg.pinv(identity - self.gain[-len(identity) :]) if self.candidate.rate else identity

    @property
    def lasting_error(self) -> float:
        """The slow error of the input if the policy ran on its own previous inputs (its output error)."""
        means = (self._residual_blocks.mean(1) * self.log.spread) @ self.amplification / self.log.spread
        return float(np.sqrt((means**2).mean())) if len(means) else 1.0

    @property
    def residual_size(self) -> float:
        return float(np.hypot(*self.residual_parts))

    @property
    def white(self) -> bool:
        """Whether the slow part of the residual is less than the white part adds to the mean of a block."""
        slow, white = self.residual_parts
        return slow <= max(white / BLOCK**0.5, NEGLIGIBLE)

    def group_at(self, rows: np.ndarray) -> np.ndarray:
        """For any rows of the log: the group of the next kept row in their run, or else of the last."""
        kept, run = self.rows[self.kept], self.log.run
        place = np.searchsorted(kept, rows).clip(max=len(kept) - 1)
        return self.group[self.kept][np.where(run[kept[place]] == run[rows], place, place - 1)]

    def moves(self, start: int, stop: int, tolerance: np.ndarray) -> bool:
        """Whether the input varies enough there to show a gain. At rest, every gain fits with some level."""
        return bool((np.ptp(self.log.u[self.rows[start:stop] + self.delay], axis=0) > 2 * tolerance).any())

    def averaged(self, chosen: np.ndarray, most: int = 4) -> tuple[np.ndarray, np.ndarray]:
        """Regressors and inputs of the `chosen` rows less their group's mean, averaged over a few neighbours.

        The policy holds for the means too, and noise on the states, which would shrink the gain, is weaker.
        """
        rows, group, p = self.rows[chosen], self.group[chosen], self.features.shape[1]
        length = int(np.clip(len(rows) // max(16 * (p + 1), 4 * opens(group).sum()), 1, most))
        places = blocks(group, length, max(MOST_ROWS // 4, 8 * (p + 1)))
        table = np.dstack([self.features[rows[places]], self.log.u[rows[places] + self.delay]]).mean(1)
        table -= group_means(table, group[places[:, 0]], np.ones(len(table)))[group[places[:, 0]]]
        return table[:, :p], table[:, p:]

    def refitted(self, chosen: np.ndarray) -> "PolicyFit":
        return replace(self, gain=solve(*self.averaged(chosen)))


def solve(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Least squares, without the directions that hold only rounding errors."""
    norms = np.linalg.norm(features, axis=0)
    norms[norms == 0] = 1
    return np.linalg.lstsq(features / norms, targets, rcond=100 * ROUNDOFF)[0] / norms[:, None]


def partial_out(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The residual of the regression of `targets` on `features`."""
    return targets - features @ solve(features, targets)


def cubic(x: np.ndarray) -> np.ndarray:
    """The monomials of degree 1 to 3."""
    products = (combinations_with_replacement(x.T, degree) for degree in (1, 2, 3))
    return np.stack([np.prod(factors, 0) for terms in products for factors in terms], 1)
