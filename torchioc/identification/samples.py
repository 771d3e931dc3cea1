"""Stretches of a log as the noise model reads them: normalised, end to end, in NumPy for LAPACK's sake."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from torchioc.linalg import spread_evenly

Array = np.ndarray

_STRETCHES = 4  # at least, in a selection, so that no single transient decides it


@dataclass(frozen=True)
class Samples:
    x: Array  # (N, n)
    u: Array  # (N, m), as they acted
    answers: Array  # (N, m), the input that answered each state
    steps: Array  # (N,), the time since the sample before, or 0 where a stretch starts
    shows_policy: Array  # (N,)
    held: bool
    delayed: bool
    groups: Array | None = None  # (N,), ascending: the equations of each group hold up to unknown constants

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
    def clock(self) -> tuple[Array, Array]:
        """The steps that occur, and which of them each sample has. An even clock has one index for all."""
        longest = self.steps.max()
        rounded = np.round(np.where(self.steps > 0, self.steps / longest, 1), 9)
        steps, index = np.unique(rounded, return_inverse=True)
        return longest * steps, index if len(steps) > 1 else index[:1]

    @cached_property
    def sizes(self) -> Array:
        """The square of each signal, averaged over its neighbours so that no zero crossing counts as exact."""
        squares = np.square(np.hstack([self.x, self.u]))
        links = (self.steps > 0)[:, None]
        for _ in range(2):
            flux = links * (squares - earlier(squares)) / 3
            squares = squares - flux + np.roll(flux, -1, axis=0)
        return squares

    def thinned(self, most: int) -> "Samples":
        rows = some_stretches(self.steps, most)
        if len(rows) == len(self):
            return self
        steps = self.steps[rows] * (np.diff(rows, prepend=-2) == 1)
        x, u, answers, shows = (values[rows] for values in (self.x, self.u, self.answers, self.shows_policy))
        groups = None if self.groups is None else self.groups[rows]
        return replace(self, x=x, u=u, answers=answers, steps=steps, shows_policy=shows, groups=groups)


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
