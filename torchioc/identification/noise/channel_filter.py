"""A Kalman filter for each channel alone, at a cost that grows only in proportion to their number.

A step's residual is r_k = s_k − s_{k−1} + w_k, with the sensor noise s and a white rest w. Its covariance
is tridiagonal, and one factorisation serves all channels end to end. Arrays are (channels, samples).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchioc.identification.noise.samples import RESOLUTION, Array, chi_square_limit

SENSOR, WHITE = slice(0, 2), slice(2, 4)  # of the four variances: each kind is additive, then proportional
_FORGOTTEN = 1e-3  # a share of the last innovation that is not worth carrying over
_SETTLED = 0.3  # a gain in log-likelihood, for each channel, that is well within one standard error


@dataclass(frozen=True)
class Residuals:
    values: Array  # (C, N), zero where absent
    present: Array  # (N,)
    patterns: tuple[Array, ...]  # (C or 1, N): how each of the four variances goes from sample to sample

    @cached_property
    def first_variances(self) -> Array:
        """(4, C), each of which would about explain a typical residual."""
        rows = np.flatnonzero(self.present)[:: len(self.present) // 500 + 1]
        squares = np.square(self.values[:, rows]) + RESOLUTION**2
        shapes = [np.where(pattern[:, rows] > 0, pattern[:, rows], np.inf) for pattern in self.patterns]
        return np.median([squares / shape for shape in shapes], axis=2)


class ChannelFilter:
    def __init__(self, residuals: Residuals, variances: Array) -> None:
        from scipy.linalg.lapack import dpttrf, dpttrs

        self.residuals, self.variances, present = residuals, variances, residuals.present
        parts = [
            variance[:, None] * shape for variance, shape in zip(variances, residuals.patterns, strict=True)
        ]
        self.sensor, self.white = parts[0] + parts[1], parts[2] + parts[3]
        own = self.sensor + np.roll(self.sensor, 1, axis=1) + self.white
        self._own = np.where(present, (1 + 1e-12) * own + RESOLUTION**2, 1).ravel()
        self._shared = (self.sensor * -np.append(present[1:] & present[:-1], 0.0)).ravel()[:-1]
        pivots, links, _ = dpttrf(self._own, self._shared)
        shape = residuals.values.shape
        self.pivots, self._links = pivots.reshape(shape), np.append(links, 0).reshape(shape)
        self.multipliers = dpttrs(pivots, links, residuals.values.ravel())[0].reshape(shape)

    @cached_property
    def log_likelihood(self) -> Array:
        """Of each channel."""
        return np.asarray(-(np.log(self.pivots) + self.multipliers * self.residuals.values).sum(1) / 2)

    @cached_property
    def surprises(self) -> Array:
        """Each sample less its prediction from the earlier ones."""
        return np.asarray(
            self.pivots * (self.multipliers + self._links * np.roll(self.multipliers, -1, axis=1))
        )

    @property
    def filtered_noise(self) -> Array:
        """The sensor noise that the log implies up to each sample."""
        return np.asarray(self.sensor * self.surprises / self.pivots)

    @property
    def smoothed_noise(self) -> Array:
        """The sensor noise that the whole log implies."""
        return np.asarray(self.sensor * (self.multipliers - np.roll(self.multipliers, -1, axis=1)))

    def whitened(self, channel: int, columns: Array) -> Array:
        """The innovations of `columns` (L, N), as if they were residuals of that channel."""
        from scipy.linalg.lapack import dtbtrs

        if self._links[channel].min() < -_FORGOTTEN:
            band = np.stack([self._links[channel]] * 2, 1).T
            columns = dtbtrs(band, columns.T, uplo="L", diag="U")[0].T
        return np.asarray(columns / np.sqrt(self.pivots[channel]))

    def improved(self) -> Array:
        """Each variance times the ratio of what the residuals ask of it to what it leads one to expect."""
        from scipy.linalg.lapack import dpttrf

        backward = dpttrf(self._own[::-1], self._shared[::-1])[0][::-1]
        precision = self.residuals.present / (self.pivots + (backward - self._own).reshape(self.pivots.shape))
        following = np.roll(precision, -1, axis=1)
        on_sensor = (
            np.square(self.multipliers - np.roll(self.multipliers, -1, axis=1)),
            precision + following * (1 + 2 * self._links),
        )
        pairs = [on_sensor] * 2 + [(np.square(self.multipliers), precision)] * 2
        asked, expected = np.array(
            [
                [(part * shape).sum(1) for part in pair]
                for pair, shape in zip(pairs, self.residuals.patterns, strict=True)
            ]
        ).swapaxes(0, 1)
        shares = self.variances * expected / self.residuals.present.sum()
        return np.asarray(self.variances * step_factors(asked / expected.clip(min=1e-300), shares))

    def shows(self, kind: slice) -> Array:
        """For each channel, whether a likelihood-ratio test rejects the model without a kind of noise."""
        variances = self.variances.copy()
        variances[kind] = 0
        # The other kind starts afresh, or one that had died out could not take its place.
        other = WHITE if kind == SENSOR else SENSOR
        variances[other] += self.residuals.first_variances[other] / 100
        rival = likeliest_channels(self.residuals, variances, 6)
        return np.asarray(2 * (self.log_likelihood - rival.log_likelihood) > chi_square_limit(2))


def likeliest_channels(residuals: Residuals, start: Array | None, steps: int) -> ChannelFilter:
    best = ChannelFilter(residuals, residuals.first_variances if start is None else start)
    for _ in range(steps):
        before, best = best, ChannelFilter(residuals, best.improved())
        if not (np.abs(best.log_likelihood - before.log_likelihood) > _SETTLED).any():
            break
    return best


def step_factors(ratios: Array, shares: Array | float) -> Array:
    """The step of Fellner and Schall towards the likeliest variances, at which all `ratios` are 1.

    A source with a small share of the innovations needs nearly twice the step of one that has them all.
    """
    return np.asarray(ratios.clip(1e-4, 1e4) ** (1.8 - 0.8 * np.minimum(shares, 1)))
