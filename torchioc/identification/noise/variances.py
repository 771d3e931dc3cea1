"""Noise variances by maximum likelihood, under two models for the Kalman filter.

`ChannelNoise` takes each channel alone, so it serves any plant at a cost in proportion to their number.
`LoopNoise` takes a linear closed loop whole. Both use the iteration of Fellner and Schall: each variance is
multiplied by the ratio of what the residuals ask of it to what it leads one to expect, which is 1 at the
maximum.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from torchioc.identification.noise.samples import SampledLog, chi_square_limit
from torchioc.numerics.kalman import LEAST_VARIANCE, Array, KalmanFilter, StateEquations
from torchioc.numerics.tolerances import ROUNDOFF, TINY

SENSOR, WHITE = slice(0, 2), slice(2, 4)  # of a channel's variances: each kind is additive, then proportional
# Of a loop's noise, in the order in which they are dropped if the others can do without them.
KINDS = ("input_sensor", "disturbance", "action", "sensor")
RIDGE = 100 * ROUNDOFF  # keeps a factorisation clear of rounding

_FORGOTTEN = 1e-3  # a share of the last innovation that is not worth carrying over
_PROBES = 4  # for the traces, to which they add a quarter of the variance that the data have
_SETTLED = 0.5  # a gain in log-likelihood that is worth no further step: one standard error
_MOST_RATIO = 10_000  # by which one step changes a variance


@dataclass(frozen=True)
class ChannelResiduals:
    """r_k = s_k − s_{k−1} + w_k in each of C channels, with the sensor noise s and a white rest w."""

    values: Array  # (C, N), zero where absent
    present: Array  # (N,)
    patterns: tuple[Array, ...]  # (C or 1, N): how each of the four variances goes from sample to sample

    @cached_property
    def equations(self) -> StateEquations:
        """The channels end to end, as the runs of a single signal."""
        present, one = np.tile(self.present, len(self.values)), np.ones((1, 1, 1))
        return StateEquations(self.values.reshape(-1, 1), present[:, None], one, -one)

    @cached_property
    def first_variances(self) -> Array:
        """(4, C), each of which would about explain a typical residual."""
        rows = np.flatnonzero(self.present)[:: len(self.present) // 500 + 1]
        squares = np.square(self.values[:, rows]) + LEAST_VARIANCE
        shapes = [np.where(pattern[:, rows] > 0, pattern[:, rows], np.inf) for pattern in self.patterns]
        return np.median([squares / shape for shape in shapes], axis=2)


class ChannelNoise:
    """The filter of each channel under its four `variances`, (4, C). Arrays are (C, N)."""

    def __init__(self, residuals: ChannelResiduals, variances: Array) -> None:
        self.residuals, self.variances = residuals, variances
        parts = [own[:, None] * pattern for own, pattern in zip(variances, residuals.patterns, strict=True)]
        self.sensor, self.white = parts[0] + parts[1], parts[2] + parts[3]
        self.filter = KalmanFilter(
            residuals.equations, self.sensor.reshape(-1, 1), self.white.reshape(-1, 1, 1)
        )
        self.innovations = self.by_channel(self.filter.innovations)
        self.deviations = self.by_channel(self.filter.deviations)
        self.log_likelihood = self.by_channel(self.filter.log_densities).sum(1)

    def by_channel(self, values: Array) -> Array:
        return values.reshape(self.residuals.values.shape)

    @cached_property
    def _links(self) -> Array:
        """Minus the share of each prediction error that the next prediction carries over."""
        return np.asarray(self.by_channel(self.filter.factor[..., 1]) / self.deviations)

    def whitened(self, channel: int, columns: Array) -> Array:
        """The innovations of `columns` (L, N), as if they were residuals of that channel."""
        if self._links[channel].min() > -_FORGOTTEN:
            return np.asarray(columns / self.deviations[channel])
        count = columns.shape[1]
        return self.filter.whitened(columns, rows=slice(channel * count, (channel + 1) * count))

    def improved(self) -> "ChannelNoise":
        """The traces are exact: a backward filter gives the diagonal of the inverse covariance."""
        from scipy.linalg.lapack import dpttrf

        own, shared = self.filter.band[::-1, 0].T
        backward = self.by_channel((dpttrf(own, shared[1:])[0] - own)[::-1])
        precision = self.residuals.present / (np.square(self.deviations) + backward)
        multipliers = self.by_channel(self.filter.multipliers)
        on_sensor = (
            np.square(multipliers - np.roll(multipliers, -1, axis=1)),
            precision + np.roll(precision, -1, axis=1) * (1 + 2 * self._links),
        )
        pairs = [on_sensor] * 2 + [(np.square(multipliers), precision)] * 2
        asked, expected = np.array(
            [
                [np.einsum("...k,...k->...", part, pattern) for part in pair]
                for pair, pattern in zip(pairs, self.residuals.patterns, strict=True)
            ]
        ).swapaxes(0, 1)
        count = self.residuals.present.sum()
        return ChannelNoise(self.residuals, _rescaled(self.variances, asked, expected, count))

    def shows(self, kind: slice) -> Array:
        """For each channel, whether a likelihood-ratio test rejects the model without a kind of noise."""
        # The other kind starts afresh, or one that had died out could not take its place.
        variances = self.variances + self.residuals.first_variances / 100
        variances[kind] = 0
        rival = likeliest(ChannelNoise(self.residuals, variances), 6)
        return np.asarray(2 * (self.log_likelihood - rival.log_likelihood) > chi_square_limit(2))


@dataclass(frozen=True)
class LoopVariances:
    sensor: Array  # (2, n): the additive part, and the part per squared size of the signal
    input_sensor: Array  # (2, m)
    disturbance: Array  # (n, n), per second
    action: Array  # (m, m)

    def without(self, kind: str) -> "LoopVariances":
        """Action noise and the inputs' sensor noise look much alike, so each inherits from the other."""
        if kind == "action":
            sensor = self.input_sensor + np.outer([1, 0], self.action.diagonal())
            return replace(self, input_sensor=sensor, action=0 * self.action)
        action = self.action + np.diag(self.input_sensor[0]) * (kind == "input_sensor")
        return replace(self, **{"action": action, kind: 0 * getattr(self, kind)})

    def count(self, kind: str) -> int:
        """The number of parameters of a kind."""
        values = getattr(self, kind)
        return int(np.count_nonzero(values if kind.endswith("sensor") else np.triu(values)))


class LoopNoise:
    """The filter of a loop's n equations of motion and m of the policy, under white noise of every kind."""

    def __init__(self, log: SampledLog, equations: StateEquations, variances: LoopVariances) -> None:
        self.log, self.variances, (n, m) = log, variances, log.shape
        self.sensors = np.hstack([variances.sensor, variances.input_sensor])
        self.process = np.zeros((len(log), n + m, n + m))
        self.process[:, :n, :n] = log.steps[:, None, None] * variances.disturbance
        self.process[:, n:, n:] = variances.action
        self.filter = KalmanFilter(equations, self.sensors[0] + self.sensors[1] * log.sizes, self.process)
        self.log_likelihood = float(self.filter.log_densities.sum())

    def instruments(self) -> Array:
        """The filtered states, which later innovations do not depend on, from smoothed starts.

        The noise of a first sample is in the later innovations too, so it would bias a fit with every run.
        """
        log, equations, (n, m) = self.log, self.filter.equations, self.log.shape
        if not self.variances.sensor.any():
            return log.x
        starts = np.outer(log.steps == 0, np.arange(n + m) < n)
        noise = self.filter.smoothed_noise * starts
        equations = replace(equations, residuals=equations.residuals - equations.effect(noise))
        noise += KalmanFilter(equations, self.filter.sensor * ~starts, self.process).filtered_noise
        return np.asarray(log.x - noise[:, :n])

    def improved(self) -> "LoopNoise":
        """Itself, if the step loses. Random signs for the innovations give the traces (Hutchinson)."""
        log, old, n = self.log, self.variances, self.log.shape[0]
        signs = 2 * np.random.default_rng(0).integers(2, size=(_PROBES, *log.present.shape)) - 1
        probes = np.concatenate([self.filter.innovations[None], signs * log.present / np.sqrt(_PROBES)])
        multipliers = self.filter.whitened(probes, transposed=True)
        squares = np.square(self.filter.equations.adjoint(multipliers))
        asked, expected = (
            np.stack([part.sum(0), np.einsum("kd,kd->d", part, log.sizes)])
            for part in (squares[0], squares[1:].sum(0))
        )
        sensors = _rescaled(self.sensors, asked, expected, len(log))
        pushes = multipliers[..., :n] * np.sqrt(log.steps)[:, None]
        disturbance = _rescaled_matrix(old.disturbance, pushes, int(np.count_nonzero(log.steps)))
        action = _rescaled_matrix(old.action, multipliers[..., n:], int(log.shows_policy.sum()))
        variances = LoopVariances(sensors[:, :n], sensors[:, n:], disturbance, action)
        trial = LoopNoise(log, self.filter.equations, variances)
        return trial if trial.log_likelihood > self.log_likelihood else self


NoiseModel = TypeVar("NoiseModel", ChannelNoise, LoopNoise)


def likeliest(noise: NoiseModel, steps: int) -> NoiseModel:
    """`noise` after at most `steps` steps towards the likeliest variances."""
    for _ in range(steps):
        before, noise = noise, noise.improved()
        if not np.any(np.abs(noise.log_likelihood - before.log_likelihood) > _SETTLED):
            break
    return noise


def _step_factors(ratios: Array, shares: Array) -> Array:
    """A source with a small share of the innovations needs nearly twice the step of one that has them all."""
    return np.asarray(ratios.clip(1 / _MOST_RATIO, _MOST_RATIO) ** (1 + 0.8 * (1 - shares).clip(min=0)))


def _rescaled(variances: Array, asked: Array, expected: Array, count: int) -> Array:
    return np.asarray(
        variances * _step_factors(asked / expected.clip(min=TINY), variances * expected / count)
    )


def _rescaled_matrix(covariance: Array, multipliers: Array, count: int) -> Array:
    """The same step for a full covariance, from the multipliers of the log and then those of the probes."""
    if not count or not covariance.any():
        return covariance
    probes = multipliers[1:].reshape(-1, len(covariance))
    expected = probes.T @ probes
    root = np.linalg.cholesky(expected + RIDGE * np.diag(expected.diagonal()))
    inverse, scaled = np.linalg.inv(root), root.T @ covariance @ root
    ratios, axes = np.linalg.eigh(inverse @ (multipliers[0].T @ multipliers[0]) @ inverse.T)
    shares = np.einsum("ij,ik,kj->j", axes, scaled, axes) / count
    change = inverse.T @ (axes * np.sqrt(_step_factors(ratios, shares))) @ axes.T @ root.T
    new = change @ covariance @ change.T
    return np.asarray(new + _MOST_RATIO * RIDGE * np.diag(new.diagonal()))
