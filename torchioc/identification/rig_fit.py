"""An observer with a trial gain L, run on a rig's log. K then follows by regression (variable projection).

The closed loop has n poles of the regulator and n of the observer. Any other split of them gives the same
controller with another K and L (Alazard and Apkarian).
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, islice

import numpy as np
import torch

from torchioc.identification.least_squares import ROUNDING
from torchioc.identification.noise.colour import predictable_share
from torchioc.identification.noise.samples import chi_square_limit
from torchioc.identification.observers import differences
from torchioc.numerics.kalman import Array, linear_recursion
from torchioc.numerics.least_squares import minimise_residuals
from torchioc.numerics.linalg import stein
from torchioc.numerics.tolerances import LOG_RESOLUTION, SOLVER_TOLERANCE, TINY

_TRIALS = 60  # of each descent
_MOST_SPLITS = 1000  # all those of six states


@dataclass(frozen=True)
class RigSignals:
    """Outputs and inputs (channels, N) in units of their root mean square, and the plant in those units."""

    F: Array
    G: Array
    C: Array
    y: Array
    u: Array
    ages: Array
    shown: Array  # (N,), whether the input is the policy's, and not a limit or a filler
    delay: int
    compensated: bool

    def head(self, most: int) -> "RigSignals":
        """About `most` samples from the starts of the first runs, long enough to show slow poles."""
        longest = max(np.sort(self.ages)[min(most, len(self.ages)) - 1] + 1, most // 6)
        rows = np.flatnonzero(self.ages < longest)[:most]
        return replace(
            self, y=self.y[:, rows], u=self.u[:, rows], ages=self.ages[rows], shown=self.shown[rows]
        )


@dataclass(frozen=True)
class RigFit:
    """The observer with the gain `L`, run on a log."""

    log: RigSignals
    L: Array
    predictor: bool | None = None  # None allows any direct term from the output, and so nests both forms
    free_start: bool = True  # whether the first estimate of each run is unknown, or else zero

    @cached_property
    def loop(self) -> Array:
        return np.asarray(self.log.F - self.log.F @ self.L @ self.log.C)

    @cached_property
    def stable(self) -> bool:
        return bool(np.isfinite(self.L).all() and np.abs(np.linalg.eigvals(self.loop)).max() < 1)

    @cached_property
    def prior(self) -> Array:
        log = self.log
        return linear_recursion(self.loop, log.F @ self.L @ log.y + log.G @ log.u, log.ages)

    @cached_property
    def innovations(self) -> Array:
        return np.asarray(self.log.y - self.log.C @ self.prior)

    @cached_property
    def states(self) -> Array:
        """What the gain acted on at each sample."""
        log, n = self.log, len(self.L)
        acted = self.prior + self.L @ self.innovations if self.predictor is False else self.prior.copy()
        acted = np.vstack([acted, self.innovations]) if self.predictor is None else acted
        for _ in range(log.delay):
            if log.compensated:
                acted[:n] = log.F @ acted[:n] + log.G @ log.u
            acted = np.roll(acted, 1, axis=1)
        return acted

    def without_start(self, signals: Array, kept: Array) -> Array:
        """The `kept` samples of `signals`, less whatever an unknown first estimate could add to each run."""
        ages, signals, span = self.log.ages, signals[:, kept], np.arange(self.log.ages.max() + 1)
        start = np.cos(np.arange(len(self.L)))[:, None]  # in general position, so it excites every mode
        modes = linear_recursion(self.loop, np.zeros((len(start), len(span))), span, start)
        edges = np.flatnonzero(np.diff(np.cumsum(ages == 0)[kept])) + 1
        for run, own in zip(np.split(signals, edges, 1), np.split(ages[kept], edges), strict=True):
            basis = np.linalg.qr(modes[:, own].T)[0]
            run -= run @ basis @ basis.T
        return signals

    @cached_property
    def rows(self) -> list[Array]:
        """The inputs and the states of the regression u = −Kx̂."""
        both = np.vstack([self.log.u, self.states])
        both = self.without_start(both, self.log.shown) if self.free_start else both[:, self.log.shown]
        return np.split(both / np.sqrt(both.shape[1] * len(self.log.u)), [len(self.log.u)])

    @cached_property
    def K(self) -> Array:
        return -np.linalg.lstsq(self.rows[1].T, self.rows[0].T, None)[0].T

    def residuals(self, K: Array | None = None) -> Array:
        """Their norm is relative to the inputs'."""
        return np.ravel(self.rows[0] + (self.K if K is None else K) @ self.rows[1])

    @cached_property
    def size(self) -> float:
        return float(np.linalg.norm(self.residuals())) if self.stable else np.inf

    def output_errors(self) -> Array:
        return self.without_start(self.innovations, self.log.ages >= 0) / np.sqrt(self.innovations.size)

    @cached_property
    def output_deviance(self) -> float:
        """log det of the innovations' covariance. Where there is no noise, the faster start decides."""
        errors, raw = self.output_errors(), self.innovations / np.sqrt(self.innovations.size)
        return float(np.linalg.slogdet(errors @ errors.T + LOG_RESOLUTION**2 * raw @ raw.T)[1])

    def at(self, entries: Array) -> "RigFit":
        return replace(self, L=entries.reshape(self.L.shape))

    def descended(self, errors: Callable[["RigFit"], Array] = residuals) -> "RigFit":
        """With the L that minimises the `errors`."""
        if not self.stable or np.linalg.norm(first := errors(self)) < 10 * ROUNDING:
            return self

        def left(entries: Array) -> Array:
            return errors(trial) if (trial := self.at(entries)).stable else np.full_like(first, np.nan)

        found = minimise_residuals(
            lambda point: torch.from_numpy(left(point.numpy())),
            lambda point: torch.from_numpy(
                differences(left, point.numpy(), LOG_RESOLUTION / 10, left(point.numpy())).T
            ),
            torch.from_numpy(self.L.flatten()),
            damping=float(first @ first),
            trials=_TRIALS,
            tolerance=1 / len(first) / 10,
        )
        return self.at(found.point.numpy())

    def matches(self, best: "RigFit", unknowns: int) -> bool:
        """Whether an F test finds no difference from `best`, which may have so many more `unknowns`."""
        allowed = best.size * np.sqrt(1 + chi_square_limit(unknowns) / best.rows[0].size)
        return bool(self.size <= max(allowed, SOLVER_TOLERANCE))

    @cached_property
    def white(self) -> bool:
        residuals = self.residuals().reshape(len(self.log.u), -1).T
        ages = self.log.ages[self.log.shown]
        return not predictable_share(residuals / (residuals.std(0) + TINY), ages, residuals[:, :0])

    @cached_property
    def diagonal_gap(self) -> float:
        """The relative residual of GᵀP(F − GK) = RK under the best diagonal cost, to screen the splits."""
        from scipy.optimize import nnls

        K, (m, n) = self.K, self.K.shape
        loop, roots = self.log.F - self.log.G @ K, np.vstack([np.eye(n), K])
        values = stein(torch.from_numpy(loop), torch.from_numpy(roots[:, :, None] * roots[:, None])).numpy()
        columns = self.log.G.T @ values @ loop - np.eye(n + m, m, -n)[..., None] * K
        columns = np.vstack([columns.reshape(n + m, -1).T, np.append(np.zeros(n), np.linalg.norm(K, axis=1))])
        return float(nnls(columns, np.eye(len(columns))[-1])[1]) if np.isfinite(columns).all() else np.inf

    def splits(self) -> Iterator["RigFit"]:
        """Itself, and the same controller under each other split of the poles."""
        (F, G, C), n = (self.log.F, self.log.G, self.log.C), len(self.L)
        direct = -self.K @ self.L * (not self.predictor)
        from_state, from_output = -self.K - direct @ C, F @ self.L + G @ direct
        closed = np.block(
            [[F + G @ direct @ C, G @ from_state], [from_output @ C, self.loop + G @ from_state]]
        )
        poles, vectors = np.linalg.eig(closed)
        yield self
        for chosen in islice(combinations(np.argsort(-np.abs(poles)), n), _MOST_SPLITS):
            own, span = poles[list(chosen)], vectors[:, chosen]
            with suppress(np.linalg.LinAlgError):
                if np.isin(own.conj(), own).all():
                    inverse = (span[:n] @ np.linalg.inv(span[n:])).real
                    split = self.at(np.linalg.solve(F, inverse @ from_output - G @ direct))
                    if split.stable and not np.allclose(split.L, self.L, LOG_RESOLUTION, LOG_RESOLUTION):
                        yield split
