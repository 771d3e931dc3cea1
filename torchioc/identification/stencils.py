"""Short stretches of consecutive samples, and differences over them that keep the size of white noise."""

from functools import cached_property

import numpy as np
import torch

from torchioc.data.trajectories import Trajectories
from torchioc.linalg import least_squares, spread_evenly

_MOST_STENCILS = 1500
_NEGLIGIBLE = 3e-6  # of a channel's range: the level of six printed digits, or of a float32 simulation
_STAIRCASE_REPEATS = 0.45  # an input held for two samples repeats in half of its steps


class Channels:
    """The columns of cat([x, u], 1) as NumPy views, with an even sample of stencils over them."""

    def __init__(self, record: Trajectories) -> None:
        self.t, self.x, self.u = (values.cpu().numpy() for values in (record.t, record.x, record.u))
        self.columns = [*self.x.T, *self.u.T]
        self.edges = np.array(record.edges)
        longest = int(np.diff(self.edges).max())
        self.width = min(9, longest - 1 + longest % 2)
        self.rows = self.stencils(self.width)
        self.samples = [column[self.rows] for column in self.columns]
        self.floors = np.array([_floor(samples) for samples in self.samples])
        # A channel that should be zero holds the rounding errors of the others.
        self.floors = np.maximum(self.floors, 1e-15 / _NEGLIGIBLE * self.floors.max())

    def stencils(self, width: int, stride: int = 1) -> np.ndarray:
        """The rows (width, S) of stencils spread over the record, each within one run."""
        counts = np.maximum(np.diff(self.edges) - (width - 1) * stride, 0)
        ends = counts.cumsum()
        coarse = max(int(ends[-1]) // (64 * _MOST_STENCILS), 1)  # spares an index for every sample
        picks = spread_evenly(torch.arange(0, int(ends[-1]), coarse, device="cpu"), _MOST_STENCILS).numpy()
        run = np.searchsorted(ends, picks, side="right")
        return self.edges[run] + picks - (ends - counts)[run] + stride * np.arange(width)[:, None]

    def is_staircase(self, channel: int) -> bool:
        """Whether this is an input that mostly repeats its last value."""
        repeats = np.diff(self.samples[channel], axis=0) == 0
        return channel >= self.x.shape[1] and repeats.sum() > _STAIRCASE_REPEATS * repeats.size

    def is_foreseen(self, channel: int, rows: np.ndarray | None = None) -> bool:
        """Whether each sample, and those at `rows`, follow exactly from the one before by one affine law.

        Noise never does. A linear plant always does, however coarsely it is sampled.
        """
        steps, gains = self._transition
        rows = steps if rows is None else np.concatenate([steps, rows])
        misses = self.columns[channel][rows] - self._before(rows) @ gains[:, channel]
        return len(steps) > 2 * len(gains) and bool(np.abs(misses).max() <= self.floors[channel])

    @cached_property
    def _transition(self) -> tuple[np.ndarray, np.ndarray]:
        steps = self.stencils(2)[1]
        before, after = self._before(steps), self._before(steps + 1)[:, :-1]
        return steps, least_squares(torch.from_numpy(before), torch.from_numpy(after)).numpy()

    def _before(self, rows: np.ndarray) -> np.ndarray:
        return np.column_stack([self.x[rows - 1], self.u[rows - 1], np.ones(len(rows))])

    def linear_laws(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which inputs were computed from the logged states, noise and all, and [x, 1]'s gains (n + 1, ·).

        They follow an affine law far more closely than their own `noise` (m,) would allow.
        """
        rows = self.rows[self.width // 2]
        x, u = np.column_stack([self.x[rows], np.ones(len(rows))]), self.u[rows]
        gains = least_squares(torch.from_numpy(x), torch.from_numpy(u)).numpy()
        tolerance = np.maximum(0.1 * noise, self.floors[self.x.shape[1] :])
        exact = (np.abs(u - x @ gains).max(0) <= tolerance) & (len(rows) > 2 * len(gains))
        return np.flatnonzero(exact), gains[:, exact]


def difference_weights(times: np.ndarray) -> np.ndarray:
    """The highest divided difference on each column of `times`, with unit norm and a positive middle weight.

    Where all the columns are evenly spaced, one column of weights stands for them all.
    """
    nodes = (times - times[0]) / (times[-1] - times[0])
    if np.abs(nodes - nodes[:, :1]).max(initial=0) < 1e-9:
        nodes = nodes[:, :1]
    weights = 1 / np.stack([np.delete(node - nodes, j, 0).prod(0) for j, node in enumerate(nodes)])
    return weights * np.sign(weights[len(nodes) // 2]) / np.linalg.norm(weights, axis=0)


def _floor(samples: np.ndarray) -> float:
    """The size below which roughness is rounding. Medians keep a spike from setting it."""
    levels = np.sort(samples, axis=0)[len(samples) // 2]
    with np.errstate(over="ignore"):
        single = np.array_equal(levels.astype(np.float32), levels)
    precision = float(np.finfo(np.float32).eps) if single else 1e-14
    return max(_NEGLIGIBLE * np.ptp(levels), precision * np.abs(levels).max())
