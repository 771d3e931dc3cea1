"""Logs of a linear loop with every kind of noise, and the textbook estimators for them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, logm, solve_continuous_are, solve_discrete_are
from scipy.optimize import least_squares
from scipy.signal import lfilter

Array = np.ndarray


class Loop(NamedTuple):
    A: Array
    B: Array
    K: Array


@dataclass(frozen=True)
class Trouble:
    """Standard deviations at each sample. A colour is the correlation of neighbouring samples."""

    force: float = 0.0  # not logged, through B
    action: float = 0.0  # applied and logged
    sensor: float | Array = 0.0
    seen: bool = True  # whether the controller acts on the noisy states
    force_colour: float = 0.0
    action_colour: float = 0.0
    sensor_colour: float = 0.0
    delay: int = 0  # samples


def riccati_gain(A: Array, B: Array, Q: Array, R: Array, period: float | None = None) -> Array:
    if period is None:
        return np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R))
    A, B = held_step(A, B, period)
    P = solve_discrete_are(A, B, Q, R)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def held_step(A: Array, B: Array, step: float) -> tuple[Array, Array]:
    n, m = B.shape
    flow = expm(step * np.block([[A, B], [np.zeros((m, n + m))]]))
    return flow[:n, :n], flow[:n, n:]


def coloured(rng: np.random.Generator, shape: tuple[int, int, int], colour: float) -> Array:
    """Stationary noise of unit variance, (runs, T, channels)."""
    white = rng.normal(size=shape)
    white[:, 1:] *= np.sqrt(1 - colour**2)
    return lfilter([1], [1, -colour], white, axis=1)


def held_log(
    loop: Loop, trouble: Trouble, starts: Array, step: float, steps: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """t (T + 1,), x (runs, T + 1, n) and the held u (runs, T, m)."""
    (n, m), runs = loop.B.shape, len(starts)
    F, G = held_step(loop.A, loop.B, step)
    force = trouble.force * coloured(rng, (runs, steps, m), trouble.force_colour)
    u = trouble.action * coloured(rng, (runs, steps, m), trouble.action_colour)
    sensor = trouble.sensor * coloured(rng, (runs, steps + 1, n), trouble.sensor_colour)
    x = np.empty((runs, steps + 1, n))
    x[:, 0] = starts
    for k in range(steps):
        if (past := k - trouble.delay) >= 0:
            u[:, k] -= (x[:, past] + trouble.seen * sensor[:, past]) @ loop.K.T
        x[:, k + 1] = x[:, k] @ F.T + (u[:, k] + force[:, k]) @ G.T
    return step * np.arange(steps + 1), x + sensor, u


def sampled_least_squares(x: Array, u: Array, B: Array, step: float) -> Loop:
    """K by regression, and A by least squares on the sampled model."""
    before, after, u = (values.reshape(-1, values.shape[-1]) for values in (x[:, :-1], x[:, 1:], u))
    G = step * B
    for _ in range(8):
        A = logm(np.linalg.lstsq(before, after - u @ G.T)[0].T).real / step
        G = held_step(A, B, step)[1]
    return Loop(A, B, -np.linalg.lstsq(before, u)[0].T)


def prediction_errors(x: Array, u: Array, start: Loop, step: float, trouble: Trouble) -> Loop:
    """A by the prediction errors of a Kalman filter that is told the true variances, from `start`."""
    n, B = len(start.A), start.B
    sensor = np.eye(n) * trouble.sensor**2

    def innovations(entries: Array) -> Array:
        F, G = held_step(entries.reshape(n, n), B, step)
        state, P, found = x[:, 0], sensor, []
        for k in range(u.shape[1]):
            state, P = state @ F.T + u[:, k] @ G.T, F @ P @ F.T + trouble.force**2 * G @ G.T
            whitener = np.linalg.inv(np.linalg.cholesky(P + sensor))
            found.append((x[:, k + 1] - state) @ whitener.T)
            gain = P @ whitener.T
            state, P = state + found[-1] @ gain.T, P - gain @ gain.T
        return np.ravel(found)

    A = least_squares(innovations, start.A.ravel(), method="lm", xtol=1e-5, ftol=1e-6).x.reshape(n, n)
    return start._replace(A=A)
