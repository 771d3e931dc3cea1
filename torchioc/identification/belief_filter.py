"""The likelihood of logged states under an expert whose estimate of them is hidden.

The plant is x⁺ = Fx + Gu + w. The expert sees x + s, keeps the steady Kalman filter for the noises w and s,
and acts on u = −Kx̂. Its error d = x − x̂ obeys d⁺ = (I − L)(Fd + w) − Ls⁺, and stays bounded even where x
wanders. A second steady Kalman filter, ours, estimates d and the inputs that wait out a delay from the log.
Its innovations give the likelihood.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchioc.numerics.kalman import Array, linear_recursion, steady_gain
from torchioc.numerics.tolerances import ROUNDOFF


@dataclass(frozen=True)
class LoggedSteps:
    """Each step of a log, (channels, N)."""

    F: Array
    G: Array
    signals: Array  # the state x, then the move x⁺ − Fx
    ages: Array  # (N,), the steps before it in its run
    burn_in: int  # steps of each run that only feed the filter, since the expert's first estimate is unknown

    @cached_property
    def counted(self) -> Array:
        return np.flatnonzero(self.ages >= self.burn_in)

    @cached_property
    def moves(self) -> Array:
        return self.signals[len(self.F) :].take(self.counted, 1)


@dataclass(frozen=True)
class BeliefFilter:
    """Standard deviations are (n,), or (m,) for those that enter with the input."""

    steps: LoggedSteps
    K: Array
    sensor: Array
    process: Array
    force: Array  # the noise that is added to the input
    motor: Array  # the noise that grows with the input, as a share of it
    effort: Array  # (m,), the mean square of each input, for which the expert's filter is tuned
    delay: int
    compensated: bool

    def _pushes(self, effort: Array) -> Array:
        """The covariance of w, (..., n, n), under inputs with the mean squares `effort` (..., m)."""
        G, variances = self.steps.G, self.force**2 + self.motor**2 * effort
        return np.asarray(np.diag(self.process**2) + (G * variances[..., None, :]) @ G.T)

    @cached_property
    def L(self) -> Array:
        F = self.steps.F
        return steady_gain(F, np.eye(len(F)), self._pushes(self.effort), np.diag(self.sensor**2))[0]

    @cached_property
    def _queue(self) -> Array:
        """The inputs u_k … u_{k+delay} as a map of (d, the waiting inputs, x)."""
        F, G, (m, n) = self.steps.F, self.steps.G, self.K.shape
        waiting = np.eye(m * self.delay, 2 * n + m * self.delay, n)
        ahead = np.hstack([-np.eye(n), np.zeros((n, len(waiting))), np.eye(n)])
        for k in range(self.delay * self.compensated):
            ahead = F @ ahead + G @ waiting[k * m : (k + 1) * m]
        return np.vstack([waiting, -self.K @ ahead])

    @cached_property
    def _filtered(self) -> tuple[Array, Array, Array]:
        """The expected inputs (m, N), the covariance of the true ones about them, and the filter's matrix."""
        steps, L, (m, n) = self.steps, self.L, self.K.shape
        size, kept, inputs = n + m * self.delay, np.eye(n) - L, self._queue[:m]
        # The next hidden state from (d, the waiting inputs, x), and then from the move, which reveals w.
        motion = np.vstack([kept @ (steps.F @ np.eye(n, size + n) - steps.G @ inputs), self._queue[m:]])
        A, effect = motion[:, :size], steps.G @ inputs
        noise = np.eye(size, n) @ L * self.sensor
        gain, covariance = steady_gain(A, effect[:, :size], noise @ noise.T, self._pushes(self.effort))
        drive = np.hstack([motion[:, size:] - A @ gain @ effect[:, size:], np.eye(size, n) @ kept + A @ gain])
        loop = A - A @ gain @ effect[:, :size]
        hidden = linear_recursion(loop, drive @ steps.signals, steps.ages)
        expected = inputs[:, :size] @ hidden + inputs[:, size:] @ steps.signals[:n]
        return expected.take(steps.counted, 1), inputs[:, :size] @ covariance @ inputs[:, :size].T, loop

    @property
    def inputs(self) -> Array:
        return self._filtered[0]

    @property
    def memory(self) -> int:
        """The steps after which a wholly wrong first estimate moves the log-likelihood by less than 1."""
        steps, pole = self.steps, min(np.abs(np.linalg.eigvals(self._filtered[2])).max(), 1 - ROUNDOFF)
        starts = (
            np.square(steps.signals[: len(self.L), steps.ages == 0].T) + self.sensor**2 * self.L.diagonal()
        )
        energy = np.square(self.whitener[0] @ steps.G @ self.K).sum(0) @ starts.sum(0) / (1 - pole**2)
        return self.delay + int(np.log1p(energy) / (-2 * np.log(pole + ROUNDOFF)))

    @cached_property
    def errors(self) -> Array:
        """The innovations, (n, N)."""
        return np.asarray(self.steps.moves - self.steps.G @ self.inputs)

    @cached_property
    def squares(self) -> Array:
        """The expected square of each input, (N, m)."""
        return np.asarray(self.inputs.T**2 + self._filtered[1].diagonal())

    @cached_property
    def covariances(self) -> Array:
        """Of the innovations: (1, n, n), or (N, n, n) under motor noise, whose first two moments are kept."""
        effort = self.squares if self.motor.any() else self.effort[None]
        return np.asarray(self._pushes(effort) + self.steps.G @ self._filtered[1] @ self.steps.G.T)

    @cached_property
    def whitener(self) -> Array:
        return np.linalg.inv(np.linalg.cholesky(self.covariances))

    def whitened(self, errors: Array) -> Array:
        """Of `errors` (..., n, N)."""
        if len(self.whitener) == 1:
            return np.asarray(self.whitener[0] @ errors)
        return np.asarray(np.einsum("kij,...jk->...ik", self.whitener, errors))

    @cached_property
    def log_likelihood(self) -> float:
        """Of the steps after the burn-in."""
        count, scales = self.errors.shape[1], np.log(self.whitener.diagonal(0, 1, 2) / np.sqrt(2 * np.pi))
        return float(count * scales.mean(0).sum() - np.square(self.whitened(self.errors)).sum() / 2)
