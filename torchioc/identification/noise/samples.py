"""A log as the noise models read it: segments end to end, in NumPy for LAPACK's sake."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from torchioc.numerics.kalman import Array
from torchioc.numerics.linalg import spread_evenly
from torchioc.numerics.tolerances import LEVEL, ROUNDOFF, TINY

_SEGMENTS = 4  # at least, in a selection, so that no single transient decides it


@dataclass(frozen=True)
class SampledLog:
    """Signals from the setpoint. A whole log is in the user's units, and is only ever copied in pieces."""

    x: Array  # (N, n), the plant's states
    integrals: Array  # (N, p), the controller's
    u: Array  # (N, m), as they acted
    answers: Array  # (N, m), the input that answered each state
    steps: Array  # (N,), the time since the sample before, or 0 where a segment starts
    shows_policy: Array  # (N,)
    held: bool
    delayed: bool
    scale: Array  # (n + p + m,), which normalises the signals
    effect: Callable[[Array, Array], Array]  # g(x)u, in normalised units

    def __len__(self) -> int:
        return len(self.x)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of states and inputs."""
        return self.x.shape[1], self.u.shape[1]

    @cached_property
    def ages(self) -> Array:
        return ages(self.steps)

    @property
    def parts(self) -> tuple[slice, slice]:
        """The equations of motion, and those of the policy."""
        return slice(0, self.x.shape[1]), slice(self.x.shape[1], None)

    @cached_property
    def present(self) -> Array:
        """Which of its n equations of motion and m of the policy each sample has, (N, n + m)."""
        return np.repeat(np.column_stack([self.steps > 0, self.shows_policy]), self.shape, axis=1)

    @cached_property
    def dither(self) -> Array:
        """A standard normal for each equation that is present."""
        return np.asarray(np.random.default_rng(len(self)).normal(size=self.present.shape) * self.present)

    @cached_property
    def clock(self) -> tuple[Array, Array]:
        """The steps that occur, and which of them each sample has. An even clock has one index for all."""
        longest = self.steps.max()
        rounded = np.round(np.where(self.steps > 0, self.steps / longest, 1), 9)
        steps, index = np.unique(rounded, return_inverse=True)
        return longest * steps, index if len(steps) > 1 else index[:1]

    @cached_property
    def sizes(self) -> Array:
        """The square of each signal, averaged over its neighbours so that no zero crossing seems exact."""
        squares = np.square(np.hstack([self.x, self.u]))
        links = (self.steps[1:, None] > 0) / 3
        for _ in range(2):
            flux = links * (squares[1:] - squares[:-1])
            squares[1:] -= flux
            squares[:-1] += flux
        return squares

    @cached_property
    def state_sizes(self) -> Array:
        return np.asarray(self.sizes[:, : self.x.shape[1]].sum(1))

    def at(self, rows: Array) -> "SampledLog":
        """These rows, normalised. A segment starts wherever one is skipped."""
        n, m = self.shape
        return replace(
            self,
            x=self.x[rows] / self.scale[:n],
            integrals=self.integrals[rows] / self.scale[n:-m],
            u=self.u[rows] / self.scale[-m:],
            answers=self.answers[rows] / self.scale[-m:],
            steps=self.steps[rows] * (np.diff(rows, prepend=-2) == 1),
            shows_policy=self.shows_policy[rows],
            scale=np.ones_like(self.scale),
        )

    def thinned(self, most: int) -> "SampledLog":
        """About `most` rows, normalised, in long segments from all over the log."""
        if len(self) <= most:
            return self.at(np.arange(len(self)))
        segment = np.cumsum(ages(self.steps) % (most // _SEGMENTS) == 0) - 1
        count = int(segment[-1]) + 1
        chosen = spread(np.arange(count), -(-count * most // len(self)))
        return self.at(np.flatnonzero(np.isin(segment, chosen)))


def ages(steps: Array) -> Array:
    """How many samples precede each one in its segment."""
    rows = np.arange(len(steps))
    return rows - np.maximum.accumulate(np.where(steps > 0, 0, rows))


def spread(rows: Array, most: int) -> Array:
    return spread_evenly(torch.from_numpy(rows), most).numpy()


def inverse_root(gram: Array) -> Array:
    """T with TTᵀ = gram⁻¹. A direction that the data do not excite gets a huge but finite entry."""
    scale = np.sqrt(gram.diagonal()) + TINY**0.25
    values, axes = np.linalg.eigh(gram / scale / scale[:, None])
    return np.asarray(axes / np.sqrt(values.clip(min=ROUNDOFF / 1000)) / scale[:, None])


def chi_square_limit(degrees: int) -> float:
    """The critical value of a χ² test."""
    from scipy.special import chdtri

    return float(chdtri(degrees, LEVEL))
