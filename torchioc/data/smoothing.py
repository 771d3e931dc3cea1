"""Weighted regression splines that take the noise out of a record and leave its motion."""

from collections.abc import Iterator
from itertools import combinations_with_replacement, pairwise

import numpy as np
import torch

from torchioc.data.noise import Noise
from torchioc.data.stencils import Channels
from torchioc.data.trajectories import Trajectories

_DEGREE = 5
_PARTS = 8
_BLOCK_SAMPLES = 1 << 15
_RIDGE = 1e-13  # where every sample has a knot there are more coefficients than samples
_RINGING = 0.5
_SHARING_COST = 1.5

_Knots = tuple[list[int], np.ndarray]  # channels, and the rows at which their pieces meet


class Smoother:
    """A linear map from a record to its smoothed version, for any record on the clock of the first.

    Pieces of a quintic spline are halved until their residuals look like noise, and then once more, which
    leaves the bias far below the variance. Knots therefore crowd at fast transients, kinks and steps, where
    the spline ends up passing through the samples. Clean channels and held inputs are returned as they are,
    and an input that is an exact linear function of the noisy states stays that function.
    """

    def __init__(self, record: Trajectories, noise: Noise) -> None:
        channels, n = Channels(record), record.n_states
        noisy = [
            i
            for i in noise.channels.nonzero()[:, 0].tolist()
            if not (i >= n and record.held) and not channels.is_staircase(i)
        ]
        lawful, gains = channels.linear_laws(noise.additive[n:].cpu().numpy())
        following = np.isin(n + lawful, noisy)
        self._followers, self._gains = (n + lawful[following]).tolist(), gains[:-1, following]
        noisy = [i for i in noisy if i not in self._followers]
        self._record, self._noise = record, noise
        states, inputs = [i for i in noisy if i < n], [i for i in noisy if i >= n]
        blocks = _blocks(channels.edges) if noisy else []
        self._knots = [(edges, self._placed(edges, states, inputs)) for edges in blocks]
        # The factors take more memory than the samples, so only a small record keeps them.
        self._kept = list(self._splines()) if len(blocks) == 1 else None

    def __call__(self, record: Trajectories) -> Trajectories:
        if not self._knots:
            return record
        x, u, n = record.x.clone(), record.u.clone(), record.n_states
        for rows, group, spline in self._kept or self._splines():
            values = torch.cat([x[rows], u[rows]], 1)
            values[:, group] = values.new_tensor(spline(values[:, group].cpu().numpy()))
            values[:, self._followers] += (values[:, :n] - x[rows]) @ x.new_tensor(self._gains)
            x[rows], u[rows] = values[:, :n], values[:, n:]
        return record.with_values(x, u)

    def _block(self, edges: np.ndarray) -> tuple["_Clock", np.ndarray, np.ndarray]:
        """The clock, the values and their standard deviations between the rows `edges`."""
        record, rows, edges = self._record, slice(edges[0], edges[-1]), edges - edges[0]
        values = torch.cat([record.x[rows], record.u[rows]], 1).cpu().numpy()
        std = np.broadcast_to(self._noise.additive.cpu().numpy(), values.shape)
        if self._noise.proportional.any():
            std = self._noise.std(record.x.new_tensor(_local_size(values, edges))).cpu().numpy()
        return _Clock(record.t[rows].cpu().numpy(), edges), values, std

    def _placed(self, edges: np.ndarray, states: list[int], inputs: list[int]) -> list[_Knots]:
        clock, values, std = self._block(edges)

        def refined(group: list[int], cuts: np.ndarray) -> np.ndarray:
            return _refined(clock, cuts, values.take(group, 1), std.take(group, 1)) if group else cuts

        state_cuts = refined(states, clock.edges)
        input_cuts = refined(inputs, state_cuts)
        # Shared knots keep linear relations between channels, but a rough input must not cost the states.
        shared = len(input_cuts) <= _SHARING_COST * len(state_cuts) + _DEGREE * (len(edges) - 1)
        groups = [(states + inputs, input_cuts)] if shared else [(states, state_cuts), (inputs, input_cuts)]
        return [(group, _with_margin(cuts)) for group, cuts in groups if group]

    def _splines(self) -> Iterator[tuple[slice, list[int], "_Spline"]]:
        for edges, knots in self._knots:
            clock, _, std = self._block(edges)
            for group, cuts in knots:
                yield slice(edges[0], edges[-1]), group, _Spline(clock, cuts, std.take(group, 1))


def _blocks(edges: np.ndarray) -> list[np.ndarray]:
    """The edges of runs in groups of bounded size. A very long run counts as several."""
    parts = [np.linspace(a, b, -((a - b) // _BLOCK_SAMPLES) + 1)[:-1] for a, b in pairwise(edges)]
    edges = np.append(np.concatenate(parts).astype(int), edges[-1])
    firsts = np.unique(edges[:-1] // _BLOCK_SAMPLES, return_index=True)[1]
    return [edges[a : b + 1] for a, b in pairwise([*firsts, len(edges) - 1])]


class _Clock:
    """All runs on one time axis, so that one banded solve serves any number of them."""

    def __init__(self, t: np.ndarray, edges: np.ndarray) -> None:
        steps = np.diff(t, append=0.0)
        steps[edges[1:] - 1] = steps[edges[1:] - 2]
        self.times, self.edges = np.concatenate([[0.0], steps.cumsum()]), edges

    def knots(self, cuts: np.ndarray) -> np.ndarray:
        """A knot at each of the rows `cuts`, repeated between runs to leave them independent."""
        return self.times[np.sort(np.concatenate([cuts, np.repeat(self.edges, _DEGREE)]))]


class _Spline:
    """Least squares with weights 1/std² (N, C) on the pieces between the rows `cuts`."""

    def __init__(self, clock: _Clock, cuts: np.ndarray, std: np.ndarray) -> None:
        from scipy.interpolate import BSpline
        from scipy.linalg import cholesky_banded
        from scipy.sparse import csr_array

        self.design = BSpline.design_matrix(clock.times[:-1], clock.knots(cuts), _DEGREE, extrapolate=True)
        # Under additive noise one factor serves every channel.
        self.weights = np.ones((len(std), 1)) if (std == std[0]).all() else (std.max(0) / std) ** 2
        basis = np.ascontiguousarray(self.design.data.reshape(-1, _DEGREE + 1).T)
        first, rows = self.design.indices[(_DEGREE + 1) * cuts[:-1]], np.arange(len(std))
        bands = np.zeros((_DEGREE + 1, self.design.shape[1], self.weights.shape[1]))
        sums = csr_array((basis[0], rows, cuts))
        for i, j in combinations_with_replacement(range(_DEGREE + 1), 2):
            sums.data = basis[i] * basis[j]
            bands[j - i, first + i] += sums @ self.weights
        bands[0] = np.where(bands[0] > 0, (1 + _RIDGE) * bands[0], 1)
        self.factors = [cholesky_banded(band, lower=True) for band in bands.transpose(2, 0, 1)]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        from scipy.linalg import cho_solve_banded

        # Without its offset, a channel far from zero keeps its digits through the normal equations.
        offset = np.einsum("nc,nc->c", self.weights, values) / self.weights.sum(0)
        moments = np.hsplit(self.design.T @ (self.weights * (values - offset)), len(self.factors))
        solved = [cho_solve_banded((f, True), m) for f, m in zip(self.factors, moments, strict=True)]
        return self.design @ np.hstack(solved) + offset


def _refined(clock: _Clock, cuts: np.ndarray, values: np.ndarray, std: np.ndarray) -> np.ndarray:
    # A quantised sensor makes much the same error all along a flat stretch.
    flat = (values[1:] == values[:-1]).any()
    tolerance = std * np.sqrt(np.stack([_flat_lengths(column) for column in values.T], 1)) if flat else std
    rows, placed = np.arange(len(values)), [cuts]
    while True:
        residual = (values - _Spline(clock, cuts, std)(values)) / tolerance
        energy = _sums(residual**2, cuts)
        misfits = _holds_motion(residual, energy, cuts) & (np.diff(cuts) > 1)
        if not misfits.any():
            return np.unique(np.concatenate(placed))
        unfinished = np.logical_or.reduceat(misfits, np.searchsorted(cuts, clock.edges[:-1]))
        # A misfit rings into the pieces around it, so those wait to see whether they still need a knot.
        power = np.pad(misfits * energy.max(1) / np.diff(cuts), 1)
        cuts = _halved(cuts, misfits & (power[1:-1] >= _RINGING * np.maximum(power[:-2], power[2:])))
        placed.append(rows[cuts[:-1]])
        if not unfinished.all():
            kept = np.repeat(unfinished, np.diff(clock.edges))
            moved = np.concatenate([[0], kept.cumsum()])
            clock, cuts = (
                _Clock(clock.times[:-1][kept], np.unique(moved[clock.edges])),
                np.unique(moved[cuts]),
            )
            rows, values, std, tolerance = rows[kept], values[kept], std[kept], tolerance[kept]


def _sums(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Of the rows between each pair of `cuts`. Several times faster than `np.add.reduceat`."""
    from scipy.sparse import csr_array

    return np.asarray(csr_array((np.ones(len(values)), np.arange(len(values)), cuts)) @ values)


def _holds_motion(residual: np.ndarray, energy: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """For each piece, whether any channel's standardised residual is more than white noise."""
    lengths = np.diff(cuts)[:, None]
    bounds = cuts[:-1, None] + lengths * np.arange(_PARTS + 1) // _PARTS
    counts = np.diff(bounds)[..., None]
    sums = _sums(residual, np.append(bounds[:, :-1], cuts[-1])).reshape(len(lengths), _PARTS, -1)
    parts = np.minimum(lengths, _PARTS)
    slow = (sums**2 / np.maximum(counts, 1)).sum(1) > parts + 4 * np.sqrt(2 * parts)
    neighbours = residual * np.roll(residual, -1, axis=0)
    neighbours[cuts[1:] - 1] = 0
    fast = _sums(neighbours, cuts) > 4 * np.sqrt(lengths)
    return np.asarray((slow | fast | (energy > 2 * lengths + 20)).any(1))


def _halved(cuts: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return np.union1d(cuts, ((cuts[:-1] + cuts[1:]) // 2)[chosen])


def _with_margin(cuts: np.ndarray) -> np.ndarray:
    """Twice the knots. That does little for a step, so there every sample nearby gets one."""
    lengths = np.diff(cuts)
    around_steps = cuts[:-1][lengths <= 2, None] + np.arange(-_DEGREE, _DEGREE + 3)
    return np.union1d(_halved(cuts, lengths > 1), around_steps.clip(0, cuts[-1]))


def _flat_lengths(column: np.ndarray) -> np.ndarray:
    """For each sample, the length of the stretch of equal values that it lies in."""
    lengths = np.diff(np.flatnonzero(np.diff(column, prepend=np.nan, append=np.nan)))
    return np.repeat(lengths, lengths)


def _local_size(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """|values| averaged over five samples of the run, so that no zero crossing gets an endless weight."""
    rows, lengths, size = np.arange(len(values)), np.diff(edges), np.abs(values)
    first, last = np.repeat(edges[:-1], lengths), np.repeat(edges[1:] - 1, lengths)
    total = sum(size.take(np.clip(rows + shift, first, last), 0) for shift in range(-2, 3))
    return np.maximum(total / 5, np.maximum(1e-12 * size.max(0), 1e-150))
