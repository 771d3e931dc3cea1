"""The Kalman filter: innovations, likelihood, and filtered and smoothed estimates of a linear Gaussian model.

The signals z are logged as y = z + s, with white sensor noise s. They obey

    now·z_k + before·z_{k−1} = w_k,

with white process noise w. A state-space model x_k = Fx_{k−1} + Gu_{k−1} + w_k has z = (x, u), now = [I, 0]
and before = −[F, G]; a static equation, such as a policy, has no `before`. At the logged signals they
leave the residuals r_k = now·s_k + before·s_{k−1} + w_k, whose covariance is banded. Its Cholesky factor L is
the exact time-varying filter, and L⁻¹r are the innovations. LAPACK then does the recursion over the samples,
and unknown starts, gaps, uneven clocks and varying noise need nothing more.

Where states are hidden, the filter is taken in its steady state: `steady_gain`, then `linear_recursion`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import as_strided

from torchioc.numerics.tolerances import ROUNDOFF, SOLVER_TOLERANCE

Array = np.ndarray

LEAST_VARIANCE = (SOLVER_TOLERANCE / 10) ** 2  # of an equation, for signals of size 1
_DOUBLINGS = 40  # 2⁴⁰ steps outlast any log


@dataclass(frozen=True)
class StateEquations:
    """N samples of d equations in d signals. Only the first n equations read the sample before."""

    residuals: Array  # (N, d), zero where absent
    present: Array  # (N, d). The first n are absent together, as at the start of a run
    now: Array  # (N or 1, d, d)
    before: Array  # (N or 1, n, d)
    ridge: Array | float = ROUNDOFF  # the share of each equation's variance that is added to it
    dither: Array | None = None  # (N, d), standard normals that add this variance to the residuals too

    def effect(self, noise: Array) -> Array:
        """The residuals that the sensor `noise` (N, d) causes."""
        residuals = applied(self.now, noise)
        residuals[:, : self.before.shape[1]] += applied(self.before, earlier(noise))
        return np.asarray(residuals * self.present)

    def adjoint(self, multipliers: Array) -> Array:
        """The transpose of `effect`, on (..., N, d)."""
        pulled, n = applied(self.now.swapaxes(1, 2), multipliers), self.before.shape[1]
        pulled[..., :-1, :] += applied(self.before.swapaxes(1, 2), multipliers[..., :n])[..., 1:, :]
        return pulled

    def covariance(self, sensor: Array, process: Array) -> Array:
        """Of each residual with itself and those after it, (N, d, d + n). Absent ones have none."""
        (count, d), n, present = self.present.shape, self.before.shape[1], self.present
        strips = np.zeros((count, d, 2 * d + n))
        own, following = strips[..., :d], strips[:-1, :, d : d + n]
        np.add(process, _weighted_products(self.now, sensor, self.now), out=own)
        own[:, :n, :n] += _weighted_products(self.before, earlier(sensor), self.before)
        following[:] = _weighted_products(self.now[: count - 1], sensor[:-1], self.before[1 - count :])
        lacking = np.flatnonzero(~present.all(1))
        strips[lacking] *= present[lacking, :, None]
        own[lacking] *= present[lacking, None, :]
        following[~present[1:, 0]] = 0
        first, second, third = strips.strides
        return as_strided(strips, (count, d, d + n), (first, second + third, third)).copy()


class KalmanFilter:
    """The filter under the variances `sensor` (N, d) and the covariances `process` (N, d, d).

    Attributes:
        innovations: (N, d), independent and standard normal if the model is right.
        deviations: (N, d), the standard deviation by which each innovation was divided.
    """

    def __init__(self, equations: StateEquations, sensor: Array, process: Array) -> None:
        self.equations, self.sensor = equations, sensor
        self.band = equations.covariance(sensor, process)
        added = equations.ridge * self.band[..., 0] + LEAST_VARIANCE
        self.band[..., 0] = np.where(equations.present, self.band[..., 0] + added, 1)
        self.factor = _cholesky(self.band.reshape(added.size, -1)).reshape(self.band.shape)
        self.deviations = self.factor[..., 0]
        dither = 0 if equations.dither is None else np.sqrt(added) * equations.dither
        self.innovations = self.whitened(equations.residuals + dither)

    @cached_property
    def log_densities(self) -> Array:
        """(N, d), whose sum is the log-likelihood, less its constant."""
        return np.asarray(-np.log(self.deviations) - np.square(self.innovations) / 2)

    def whitened(self, values: Array, transposed: bool = False, rows: slice = slice(None)) -> Array:
        """L⁻¹ or L⁻ᵀ times each of `values`, (..., N, d). `rows` picks whole runs."""
        return solve_banded_lower(self.factor[rows].reshape(-1, self.band.shape[-1]), values, transposed)

    @cached_property
    def multipliers(self) -> Array:
        """The inverse covariance times the residuals, (N, d)."""
        return self.whitened(self.innovations, transposed=True)

    @property
    def smoothed_noise(self) -> Array:
        """The sensor noise that the whole log implies, (N, d)."""
        return np.asarray(self.sensor * self.equations.adjoint(self.multipliers))

    @property
    def filtered_noise(self) -> Array:
        """The sensor noise implied by the log up to each sample's first n equations, (N, d)."""
        n, multipliers = self.equations.before.shape[1], np.zeros_like(self.innovations)
        for i in reversed(range(n)):
            known = np.einsum("kj,kj->k", self.factor[:, i, 1 : n - i], multipliers[:, i + 1 : n])
            multipliers[:, i] = (self.innovations[:, i] - known) / self.deviations[:, i]
        return np.asarray(self.sensor * applied(self.equations.now.swapaxes(1, 2), multipliers))


def steady_gain(F: Array, C: Array, process: Array, sensor: Array) -> tuple[Array, Array]:
    """The limit of the filter for x⁺ = Fx + w and y = Cx + s, from the covariances of w and s.

    Returns the gain L of x̂ = x̂⁻ + L(y − Cx̂⁻), and the covariance of the error of x̂⁻. By duality, Lᵀ·Fᵀ is the
    regulator for (Fᵀ, Cᵀ). Each pass doubles the steps of the Riccati recursion. Unlike SciPy's solver, that
    finds the gain where a mode that C does not see wanders for ever.
    """
    step, information, predicted = F.T, C.T @ np.linalg.solve(sensor, C), process
    for _ in range(_DOUBLINGS):
        inverse = np.linalg.inv(np.eye(len(F)) + information @ predicted)
        change = step.T @ predicted @ inverse @ step
        information = information + step @ inverse @ information @ step.T
        step, predicted = step @ inverse @ step, predicted + (change + change.T) / 2
        if (np.abs(C @ change) < ROUNDOFF * np.abs(C @ predicted).max(1, keepdims=True)).all():
            break
    return np.linalg.solve(C @ predicted @ C.T + sensor, C @ predicted).T, predicted


def linear_recursion(A: Array, drive: Array, ages: Array, starts: Array | float = 0.0) -> Array:
    """h (d, N) with h_{k+1} = A·h_k + drive_k, by a parallel scan. It is `starts` where `ages` (N,) is 0."""
    states, lag, oldest = np.roll(drive, 1, axis=1), 1, ages.max()
    states[:, ages == 0] = starts
    while lag <= oldest and np.abs(A).max() > ROUNDOFF**2:
        carried = A @ states[:, :-lag]
        carried *= ages[lag:] >= lag
        states[:, lag:] += carried
        A, lag = A @ A, 2 * lag
    return states


def solve_banded_lower(band: Array, values: Array, transposed: bool = False) -> Array:
    """L⁻¹ or L⁻ᵀ on the last axes of `values`. Row i of `band` is column i of L, from the diagonal."""
    from scipy.linalg.lapack import dtbtrs

    rows = values.reshape(-1, len(band))
    if band.shape[1] == 2 and not band[:, 1].any():  # white residuals are their own innovations
        return np.asarray((rows / band[:, 0]).reshape(values.shape))
    return np.asarray(
        dtbtrs(band.T, rows.T, uplo="L", trans="T" if transposed else "N")[0].T.reshape(values.shape)
    )


def _cholesky(band: Array) -> Array:
    from scipy.linalg import cholesky_banded, lapack

    if band.shape[1] > 2:
        return np.asarray(cholesky_banded(band.T, lower=True, check_finite=False).T)
    # LAPACK's tridiagonal routine is several times as fast as its banded one.
    pivots, links, _ = lapack.dpttrf(band[:, 0], band[:-1, 1])
    deviations = np.sqrt(pivots)
    return np.column_stack([deviations, deviations * np.append(links, 0)])


def _weighted_products(left: Array, weights: Array, right: Array) -> Array:
    """left·diag(weights)·rightᵀ for each sample. On an even clock that is a single product."""
    if len(left) == len(right) == 1:
        table = np.einsum("ak,bk->abk", left[0], right[0])
        return applied(table.reshape(1, -1, table.shape[2]), weights).reshape(-1, *table.shape[:2])
    return np.asarray(left * weights[:, None] @ right.swapaxes(1, 2))


def applied(matrices: Array, vectors: Array) -> Array:
    """(N or 1, a, b) times (..., N, b)."""
    if len(matrices) == 1:
        return np.asarray(vectors * matrices[0] if matrices.size == 1 else vectors @ matrices[0].T)
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def earlier(values: Array) -> Array:
    """For each row, the one before it."""
    return np.concatenate([np.zeros_like(values[:1]), values[:-1]])
