"""Stretches of a log as the noise models read them: normalised, end to end, in NumPy for LAPACK's sake."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from torchioc.numerics.linalg import spread_evenly

Array = np.ndarray

LEVEL = 1e-3  # of every test on the noise: a fit makes about ten, and a false alarm should be rare
RESOLUTION = 1e-9  # no equation counts as more exact than this, in normalised units
_STRETCHES = 4  # at least, in a selection, so that no single transient decides it


@dataclass(frozen=True)
class Samples:
    x: Array  # (N, n), the plant's states
    integrals: Array  # (N, p), the controller's
    u: Array  # (N, m), as they acted
    answers: Array  # (N, m), the input that answered each state
    steps: Array  # (N,), the time since the sample before, or 0 where a stretch starts
    shows_policy: Array  # (N,)
    held: bool
    delayed: bool

    def __len__(self) -> int:
        return len(self.x)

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
        counts = [self.x.shape[1], self.u.shape[1]]
        return np.repeat(np.column_stack([self.steps > 0, self.shows_policy]), counts, axis=1)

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

    def thinned(self, most: int) -> "Samples":
        rows = some_stretches(self.steps, most)
        if len(rows) == len(self):
            return self
        names = ("x", "integrals", "u", "answers", "shows_policy")
        steps = self.steps[rows] * (np.diff(rows, prepend=-2) == 1)
        return replace(self, steps=steps, **{name: getattr(self, name)[rows] for name in names})


@dataclass(frozen=True)
class Log:
    """A whole log, which is only ever copied in pieces. `scale` is that of the states, then the inputs."""

    whole: Samples  # in the user's units, from the setpoint
    scale: Array
    effect: Callable[[Array, Array], Array]  # g(x)u, in normalised units

    def __len__(self) -> int:
        return len(self.whole)

    def at(self, rows: Array | slice) -> Samples:
        whole, (n, m) = self.whole, (self.whole.x.shape[1], self.whole.u.shape[1])
        steps = whole.steps[rows].copy()
        steps[0 if isinstance(rows, slice) else np.diff(rows, prepend=-2) != 1] = 0
        return replace(
            whole,
            x=whole.x[rows] / self.scale[:n],
            integrals=whole.integrals[rows] / self.scale[n:-m],
            u=whole.u[rows] / self.scale[-m:],
            answers=whole.answers[rows] / self.scale[-m:],
            steps=steps,
            shows_policy=whole.shows_policy[rows],
        )

    def some(self, most: int) -> Samples:
        return self.at(some_stretches(self.whole.steps, most))


def ages(steps: Array) -> Array:
    """How many samples precede each one in its stretch."""
    rows = np.arange(len(steps))
    return rows - np.maximum.accumulate(np.where(steps > 0, 0, rows))


def some_stretches(steps: Array, most: int) -> Array:
    """About `most` rows, in long stretches from all over the log."""
    if len(steps) <= most:
        return np.arange(len(steps))
    stretch = np.cumsum(ages(steps) % (most // _STRETCHES) == 0) - 1
    count = int(stretch[-1]) + 1
    chosen = np.zeros(count, bool)
    chosen[spread_evenly(torch.arange(count, device="cpu"), -(-count * most // len(steps))).numpy()] = True
    return np.flatnonzero(chosen[stretch])


def earlier(values: Array) -> Array:
    """For each row, the one before it."""
    return np.concatenate([np.zeros_like(values[:1]), values[:-1]])


def chi_square_limit(degrees: int) -> float:
    from scipy.special import chdtri

    return float(chdtri(degrees, LEVEL))
