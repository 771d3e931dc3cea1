"""Weighted regression splines that take the noise out of a record and leave its motion."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
import torch

from torchioc.data.trajectories import Trajectories
from torchioc.identification.modes import Samples, fit_modes
from torchioc.identification.noise import Noise
from torchioc.identification.projection import Projection, piece_sums
from torchioc.identification.stencils import Channels

_DEGREE = 5
_PARTS = 8
_BLOCK_SAMPLES = 1 << 15
_RINGING = 0.5
_SHARING_COST = 1.5

_Knots = tuple[list[int], np.ndarray]  # channels, and the rows at which their pieces meet
_Part = tuple[slice, list[int], Callable[[np.ndarray], np.ndarray]]  # rows, channels, and what smooths them


class Smoother:
    """A linear map from a record to its smoothed version, for any record on the clock of the first.

    Pieces of a quintic spline are halved until their residuals look like noise, and then once more, which
    leaves the bias far below the variance. Knots therefore crowd at fast transients, kinks and steps, where
    the spline ends up passing through the samples. Clean channels and held inputs are returned as they are,
    and an input that is an exact linear function of the noisy states stays that function. Where the
    modes of a linear closed loop explain a small record as well as the spline does, they take its place.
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
        self._kept: list[_Part] = []
        if len(blocks) == 1:
            self._kept = self._leanest(blocks[0], states + inputs)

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

    def _leanest(self, edges: np.ndarray, noisy: list[int]) -> list[_Part]:
        """The modes of a linear closed loop if they explain the record, and else the splines."""
        splines, (_, values, std) = list(self._splines()), self._block(edges)
        smooth, size = values.copy(), 0
        for _, group, spline in splines:
            smooth[:, group], size = spline(values[:, group]), size + spline.design.shape[1] * len(group)
        values = values.take(noisy, 1)
        samples = Samples(self._record.t.cpu().numpy(), edges, values, _tolerance(values, std.take(noisy, 1)))
        misfit = float((((samples.values - smooth[:, noisy]) / samples.std) ** 2).sum())
        modes = (
            None
            if self._record.held
            else fit_modes(samples, smooth[:, : self._record.n_states], misfit, size)
        )
        return [*splines] if modes is None else [(slice(None), noisy, modes)]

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


class _Spline(Projection):
    def __init__(self, clock: _Clock, cuts: np.ndarray, std: np.ndarray) -> None:
        from scipy.interpolate import BSpline

        design = BSpline.design_matrix(clock.times[:-1], clock.knots(cuts), _DEGREE, extrapolate=True)
        first = design.indices[(_DEGREE + 1) * cuts[:-1]]
        super().__init__(design.data.reshape(-1, _DEGREE + 1), cuts, first, std)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        # Without its offset, a channel far from zero keeps its digits through the normal equations.
        offset = np.einsum("nc,nc->c", self.weights, values) / self.weights.sum(0)
        return super().__call__(values - offset) + offset


def _refined(clock: _Clock, cuts: np.ndarray, values: np.ndarray, std: np.ndarray) -> np.ndarray:
    tolerance = _tolerance(values, std)
    rows, placed = np.arange(len(values)), [cuts]
    while True:
        residual = (values - _Spline(clock, cuts, std)(values)) / tolerance
        energy = piece_sums(residual**2, cuts)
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


def _holds_motion(residual: np.ndarray, energy: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """For each piece, whether any channel's standardised residual is more than white noise."""
    lengths = np.diff(cuts)[:, None]
    bounds = cuts[:-1, None] + lengths * np.arange(_PARTS + 1) // _PARTS
    counts = np.diff(bounds)[..., None]
    sums = piece_sums(residual, np.append(bounds[:, :-1], cuts[-1])).reshape(len(lengths), _PARTS, -1)
    parts = np.minimum(lengths, _PARTS)
    slow = (sums**2 / np.maximum(counts, 1)).sum(1) > parts + 4 * np.sqrt(2 * parts)
    neighbours = residual * np.roll(residual, -1, axis=0)
    neighbours[cuts[1:] - 1] = 0
    fast = piece_sums(neighbours, cuts) > 4 * np.sqrt(lengths)
    return np.asarray((slow | fast | (energy > 2 * lengths + 20)).any(1))


def _halved(cuts: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return np.union1d(cuts, ((cuts[:-1] + cuts[1:]) // 2)[chosen])


def _with_margin(cuts: np.ndarray) -> np.ndarray:
    """Twice the knots. That does little for a step, so there every sample nearby gets one."""
    lengths = np.diff(cuts)
    around_steps = cuts[:-1][lengths <= 2, None] + np.arange(-_DEGREE, _DEGREE + 3)
    return np.union1d(_halved(cuts, lengths > 1), around_steps.clip(0, cuts[-1]))


def _tolerance(values: np.ndarray, std: np.ndarray) -> np.ndarray:
    """`std`, widened where a quantised sensor makes much the same error all along a flat stretch."""
    if not (values[1:] == values[:-1]).any():
        return std
    return std * np.sqrt(np.stack([_flat_lengths(column) for column in values.T], 1))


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
