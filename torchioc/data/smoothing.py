"""Weighted regression splines that take the noise out of a record and leave its motion."""

import numpy as np
import torch

from torchioc.data.noise import Noise
from torchioc.data.stencils import Channels
from torchioc.data.trajectories import Trajectories

_DEGREE = 5
_BLOCKS = 8
_RIDGE = 1e-13  # where every sample has a knot there are more coefficients than samples
_RINGING = 0.5
_SHARING_COST = 1.5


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
        self._splines: list[tuple[list[int], _Spline]] = []
        if not noisy:
            return
        values = torch.cat([record.x, record.u], 1)
        size = values.new_tensor(_local_size(values.cpu().numpy(), channels.edges))
        data, std = values.cpu().numpy(), noise.std(size).cpu().numpy()
        clock = _Clock(channels.t, channels.edges)

        def refined(group: list[int], cuts: np.ndarray) -> np.ndarray:
            return _refined(clock, cuts, data[:, group], std[:, group]) if group else cuts

        states, inputs = [i for i in noisy if i < n], [i for i in noisy if i >= n]
        state_cuts = refined(states, channels.edges)
        input_cuts = refined(inputs, state_cuts)
        # Shared knots keep linear relations between channels, but a rough input must not cost the states.
        shared = len(input_cuts) <= _SHARING_COST * len(state_cuts) + _DEGREE * len(record)
        groups = [(noisy, input_cuts)] if shared else [(states, state_cuts), (inputs, input_cuts)]
        self._splines = [
            (group, _Spline(clock, _with_margin(cuts), std[:, group])) for group, cuts in groups if group
        ]

    def __call__(self, record: Trajectories) -> Trajectories:
        values = torch.cat([record.x, record.u], 1)
        for group, spline in self._splines:
            values[:, group] = values.new_tensor(spline(values[:, group].cpu().numpy()))
        x = values[:, : record.n_states]
        values[:, self._followers] += (x - record.x) @ x.new_tensor(self._gains)
        return record.with_values(x, values[:, record.n_states :])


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
        self.weights = (std.max(0) / std) ** 2
        basis, columns = (a.reshape(-1, _DEGREE + 1) for a in (self.design.data, self.design.indices))
        bands = np.empty((_DEGREE + 1, self.design.shape[1], std.shape[1]))
        for offset in range(_DEGREE + 1):
            width = _DEGREE + 1 - offset
            products = (basis[:, :width] * basis[:, offset:]).ravel()
            layout = (products, columns[:, :width].ravel(), width * np.arange(len(std) + 1))
            bands[offset] = csr_array(layout, shape=self.design.shape).T @ self.weights
        bands[0] = np.where(bands[0] > 0, (1 + _RIDGE) * bands[0], 1)
        self.factors = [cholesky_banded(band, lower=True) for band in bands.transpose(2, 0, 1)]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        from scipy.linalg import cho_solve_banded

        # Without its offset, a channel far from zero keeps its digits through the normal equations.
        offset = np.einsum("nc,nc->c", self.weights, values) / self.weights.sum(0)
        moments = self.design.T @ (self.weights * (values - offset))
        solved = [cho_solve_banded((f, True), m) for f, m in zip(self.factors, moments.T, strict=True)]
        return self.design @ np.stack(solved, 1) + offset


def _refined(clock: _Clock, cuts: np.ndarray, values: np.ndarray, std: np.ndarray) -> np.ndarray:
    # A quantised sensor makes much the same error all along a flat stretch.
    tolerance = std * np.sqrt(np.stack([_flat_lengths(column) for column in values.T], 1))
    while True:
        residual = (values - _Spline(clock, cuts, std)(values)) / tolerance
        misfits = _holds_motion(residual, cuts) & (np.diff(cuts) > 1)
        if not misfits.any():
            return cuts
        # A misfit rings into the pieces around it, so those wait to see whether they still need a knot.
        energy = np.pad(misfits * np.add.reduceat(residual**2, cuts[:-1]).max(1) / np.diff(cuts), 1)
        cuts = _halved(cuts, misfits & (energy[1:-1] >= _RINGING * np.maximum(energy[:-2], energy[2:])))


def _holds_motion(residual: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """For each piece, whether any channel's standardised residual is more than white noise."""
    lengths = np.diff(cuts)[:, None]
    bounds = cuts[:-1, None] + lengths * np.arange(_BLOCKS + 1) // _BLOCKS
    counts = np.diff(bounds)[..., None]
    sums = np.add.reduceat(residual, bounds[:, :-1].ravel()).reshape(len(lengths), _BLOCKS, -1)
    blocks = np.minimum(lengths, _BLOCKS)
    slow = (sums**2 * (counts > 0) / np.maximum(counts, 1)).sum(1) > blocks + 4 * np.sqrt(2 * blocks)
    neighbours = residual * np.roll(residual, -1, axis=0)
    neighbours[cuts[1:] - 1] = 0
    fast = np.add.reduceat(neighbours, cuts[:-1]) > 4 * np.sqrt(lengths)
    large = np.add.reduceat(residual**2, cuts[:-1]) > 2 * lengths + 20
    return np.asarray((slow | fast | large).any(1))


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
    total = sum(size[np.clip(rows + shift, first, last)] for shift in range(-2, 3))
    return np.maximum(total / 5, 1e-12 * size.max(0))
