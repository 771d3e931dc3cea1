"""The likelihood of a log under white noise of all three kinds.

Each sample k has n equations of motion, from the sample before, and m of the policy. Their residuals are

    r_k = now·s_k + before·s_{k−1} + (w_k, a_k),

with the sensor noise s of the states and inputs, the disturbance w and the action noise a. The covariance of
all r is therefore banded, and its Cholesky factor L is the Kalman filter: L⁻¹r are the innovations. Unknown
starts, gaps, uneven clocks and noise that varies from sample to sample need nothing more.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import as_strided

from torchioc.identification.noise.channel_filter import step_factors
from torchioc.identification.noise.samples import RESOLUTION, Array, Samples, earlier

# In the order in which they are dropped if the others can do without them.
KINDS = ("input_sensor", "disturbance", "action", "sensor")

_RIDGE = 1e-10  # keeps the factorisation clear of rounding
# An exact input beside noisy states would make the likelihood a spike, whose curvature understates the error.
# This much added variance prevents that, and costs 1 % of the accuracy under action noise.
_INPUT_RIDGE = 0.02
_PROBES = 4  # for the traces, to which they add a quarter of the variance that the data have
_SETTLED = 0.5  # a gain in log-likelihood that is worth no further step: one standard error


@dataclass(frozen=True)
class Variances:
    sensor: Array  # (2, n): the additive part, and the part per squared size of the signal
    input_sensor: Array  # (2, m)
    disturbance: Array  # (n, n), per second
    action: Array  # (m, m)

    def without(self, kind: str) -> "Variances":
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

    @property
    def sensors(self) -> Array:
        return np.hstack([self.sensor, self.input_sensor])


@dataclass(frozen=True)
class Equations:
    samples: Samples
    residuals: Array  # (N, n + m), zero where a sample lacks the equation
    now: Array  # (N or 1, n + m, n + m)
    before: Array


class Filter:
    def __init__(self, equations: Equations, variances: Variances, exact: Array | None = None) -> None:
        """`exact` (N, n + m) marks signals that have no sensor noise."""
        from scipy.linalg import cholesky_banded

        self.equations, self.variances = equations, variances
        self.sensor = variances.sensors[0] + variances.sensors[1] * equations.samples.sizes
        if exact is not None:
            self.sensor[exact] = 0
        band, samples = self._covariance(), equations.samples
        # Exact equations get a little noise, in the model and in fact, so that rounding shows no pattern.
        ridges = np.repeat([_RIDGE, _INPUT_RIDGE], [samples.x.shape[1], samples.u.shape[1]])
        added = ridges * band[..., 0] + RESOLUTION**2
        band[..., 0] = np.where(samples.present, band[..., 0] + added, 1)
        self.factor = cholesky_banded(
            band.reshape(added.size, -1).T, lower=True, overwrite_ab=True, check_finite=False
        )
        self.innovations = self.whitened(equations.residuals + np.sqrt(added) * samples.dither)
        scales = self.factor[0].reshape(self.innovations.shape)
        self.log_likelihood = -float(np.log(scales).sum() + np.square(self.innovations).sum() / 2)

    def _covariance(self) -> Array:
        """Of each equation with itself and those after it, (N, n + m, 2n + m). Absent ones have none."""
        samples, now, before = self.equations.samples, self.equations.now, self.equations.before
        (count, n), d, present = samples.x.shape, now.shape[1], samples.present
        before = before[:, :n]
        strips = np.zeros((count, d, 2 * d + n))
        own, following = strips[..., :d], strips[:-1, :, d : d + n]
        own[:] = _weighted_products(now, self.sensor, now)
        own[:, :n, :n] += _weighted_products(before, earlier(self.sensor), before)
        own[:, :n, :n] += samples.steps[:, None, None] * self.variances.disturbance
        own[:, n:, n:] += self.variances.action
        following[:] = _weighted_products(now[: count - 1], self.sensor[:-1], before[1 - count :])
        lacking = np.flatnonzero(~present.all(1))
        strips[lacking] *= present[lacking, :, None]
        own[lacking] *= present[lacking, None, :]
        following[samples.steps[1:] == 0] = 0
        first, second, third = strips.strides
        return as_strided(strips, (count, d, d + n), (first, second + third, third)).copy()

    def whitened(self, values: Array, transposed: bool = False) -> Array:
        """L⁻¹ or L⁻ᵀ times each of `values`, (..., N, n + m)."""
        from scipy.linalg.lapack import dtbtrs

        columns = values.reshape(-1, self.factor.shape[1]).T
        solved = dtbtrs(self.factor, columns, uplo="L", trans="T" if transposed else "N")[0]
        return np.asarray(solved.T.reshape(values.shape))

    def _on_sensors(self, multipliers: Array) -> Array:
        pulled = applied(self.equations.now.swapaxes(1, 2), multipliers)
        pulled[..., :-1, :] += applied(self.equations.before.swapaxes(1, 2), multipliers)[..., 1:, :]
        return pulled

    def smoothed_noise(self) -> Array:
        """The sensor noise that the whole log implies, (N, n + m)."""
        return self.sensor * self._on_sensors(self.whitened(self.innovations, transposed=True))

    @cached_property
    def filtered_states(self) -> Array:
        """The states as the log up to each one shows them. Later innovations are independent of these."""
        x = self.equations.samples.x
        n, band = x.shape[1], self.factor.T.reshape(*self.innovations.shape, -1)
        multipliers = np.zeros_like(self.innovations)
        for i in reversed(range(n)):
            known = np.einsum("kj,kj->k", band[:, i, 1 : n - i], multipliers[:, i + 1 : n])
            multipliers[:, i] = (self.innovations[:, i] - known) / band[:, i, 0]
        return np.asarray(x - (self.sensor * applied(self.equations.now.swapaxes(1, 2), multipliers))[:, :n])

    def states_from_smoothed_starts(self) -> Array:
        """The filtered states, if each stretch began at its smoothed state.

        The noise of a first sample is in the later innovations too, so it would bias a fit with every run.
        """
        equations, samples, n = self.equations, self.equations.samples, self.equations.samples.x.shape[1]
        if not self.variances.sensor.any():
            return samples.x
        starts = (samples.steps == 0)[:, None] & (np.arange(self.sensor.shape[1]) < n)
        noise = self.smoothed_noise() * starts
        moved = (applied(equations.now, noise) + applied(equations.before, earlier(noise))) * samples.present
        known = Filter(replace(equations, residuals=equations.residuals - moved), self.variances, starts)
        return np.asarray(known.filtered_states - noise[:, :n])

    def improved(self) -> Variances:
        """Each variance times the ratio of what the residuals ask of it to what it leads one to expect.

        The ratio is 1 at the maximum of the likelihood (Fellner and Schall). Random signs in place of the
        innovations give the expectation.
        """
        samples, old = self.equations.samples, self.variances
        n, linked = samples.x.shape[1], int(np.count_nonzero(samples.steps))
        signs = 2 * np.random.default_rng(0).integers(2, size=(_PROBES, *self.innovations.shape)) - 1
        probes = signs * samples.present / np.sqrt(_PROBES)
        multipliers = self.whitened(np.concatenate([self.innovations[None], probes]), transposed=True)
        squares = np.square(self._on_sensors(multipliers))
        asked, expected = (
            np.stack([part.sum(0), np.einsum("kd,kd->d", part, samples.sizes)])
            for part in (squares[0], squares[1:].sum(0))
        )
        ratios = asked / np.maximum(expected, np.finfo(float).tiny)
        sensors = old.sensors * step_factors(ratios, old.sensors * expected / len(samples))
        return Variances(
            sensors[:, :n],
            sensors[:, n:],
            _rescaled(old.disturbance, multipliers[..., :n] * np.sqrt(samples.steps)[:, None], linked),
            _rescaled(old.action, multipliers[..., n:], int(samples.shows_policy.sum())),
        )


def likeliest(equations: Equations, start: Variances, steps: int) -> Filter:
    best = Filter(equations, start)
    for _ in range(steps):
        trial = Filter(equations, best.improved())
        gain = trial.log_likelihood - best.log_likelihood
        best = trial if gain > 0 else best
        if not gain > _SETTLED:
            break
    return best


def _rescaled(covariance: Array, multipliers: Array, count: int) -> Array:
    """The step of `Filter.improved` for a full covariance matrix."""
    if not count or not covariance.any():
        return covariance
    probes = multipliers[1:].reshape(-1, len(covariance))
    expected = probes.T @ probes
    root = np.linalg.cholesky(expected + _RIDGE * np.diag(expected.diagonal()))
    inverse, scaled = np.linalg.inv(root), root.T @ covariance @ root
    ratios, axes = np.linalg.eigh(inverse @ (multipliers[0].T @ multipliers[0]) @ inverse.T)
    shares = np.einsum("ij,ik,kj->j", axes, scaled, axes) / count
    change = inverse.T @ (axes * np.sqrt(step_factors(ratios, shares))) @ axes.T @ root.T
    new = change @ covariance @ change.T
    return np.asarray(new + 1e4 * _RIDGE * np.diag(new.diagonal()))


def _weighted_products(left: Array, weights: Array, right: Array) -> Array:
    """left·diag(weights)·rightᵀ for each sample. On an even clock that is a single product."""
    if len(left) == len(right) == 1:
        table = left[0].T[:, :, None] * right[0].T[:, None, :]
        return (weights @ table.reshape(len(table), -1)).reshape(-1, *table.shape[1:])
    return np.asarray(left * weights[:, None] @ right.swapaxes(1, 2))


def applied(matrices: Array, vectors: Array) -> Array:
    """(N or 1, a, b) times (..., N, b)."""
    if len(matrices) == 1:
        return np.asarray(vectors @ matrices[0].T)
    return np.asarray((matrices @ vectors[..., None])[..., 0])
