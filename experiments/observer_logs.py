"""Logs of experts that act on an estimate, made with SciPy alone, and the exact likelihood of a person's."""

from typing import NamedTuple

import numpy as np
from noisy_logs import Array, held_step, riccati_gain
from scipy.linalg import solve_discrete_are

PERIOD = 1 / 60
TRACKING = np.zeros((2, 2)), np.array([[0.0], [1.0]])  # x = (target, hand), and the input is the hand's speed


class Person(NamedTuple):
    """The cost is (target − hand)² + effort·u². Noises are standard deviations of the target and the hand."""

    effort: float = 0.2
    sensor: tuple[float, float] = (10.0, 3.0)
    process: tuple[float, float] = (1.0, 0.5)
    delay: int = 0  # samples, across which the person predicts
    motor: float = 0.0  # noise as a share of the input

    @property
    def gain(self) -> float:
        """u = gain·(target − hand)."""
        return riccati_gain(np.zeros((1, 1)), np.eye(1), np.eye(1), self.effort * np.eye(1), PERIOD).item()

    def kalman_gains(self, effort: float = 0.0) -> Array:
        """`effort` is the input's mean square."""
        pushes, noise = (
            np.square(self.process) + np.array([0, effort * (self.motor * PERIOD) ** 2]),
            np.square(self.sensor),
        )
        predicted = (pushes + np.sqrt(pushes**2 + 4 * pushes * noise)) / 2
        return predicted / (predicted + noise)


def tracking_runs(
    person: Person, runs: int, steps: int, seed: int, effort: float = 0.0
) -> tuple[Array, Array]:
    """t and x (runs, steps + 1, 2)."""
    rng, gains, gain = np.random.default_rng(seed), person.kalman_gains(effort), person.gain
    x, belief, inputs = np.zeros((runs, steps + 1, 2)), np.zeros((runs, 2)), [np.zeros(runs)] * person.delay
    for k in range(steps):
        belief += gains * (x[:, k] + person.sensor * rng.normal(size=(runs, 2)) - belief)
        inputs.append(gain * (belief[:, 0] - belief[:, 1] - PERIOD * sum(inputs[k:])))
        belief[:, 1] += PERIOD * inputs[k]
        x[:, k + 1] = x[:, k] + person.process * rng.normal(size=(runs, 2))
        x[:, k + 1, 1] += PERIOD * inputs[k] * (1 + person.motor * rng.normal(size=runs))
    return PERIOD * np.arange(steps + 1), x


def exact_log_likelihood(person: Person, x: Array) -> float:
    """By the time-varying Kalman filter of the state and the belief together, from a known start."""
    L, one, zero = np.diag(person.kalman_gains()), np.eye(2), np.zeros((2, 2))
    push = PERIOD * person.gain * np.array([[0, 0], [1, -1]])
    A = np.block([[one + push @ L, push @ (one - L)], [(one + push) @ L, (one + push) @ (one - L)]])
    noise = np.block(
        [[np.diag(person.process), push @ L * person.sensor], [zero, (one + push) @ L * person.sensor]]
    )
    mean, P, total = np.tile(x[:, 0], 2), np.zeros((4, 4)), 0.0
    for seen in x[:, 1:].swapaxes(0, 1):
        mean, P = mean @ A.T, A @ P @ A.T + noise @ noise.T
        inverse, error = np.linalg.inv(P[:2, :2]), seen - mean[:, :2]
        total -= ((error @ inverse * error).sum() + len(x) * np.linalg.slogdet(2 * np.pi * P[:2, :2])[1]) / 2
        mean, P = mean + error @ inverse @ P[:2], P - P[:, :2] @ inverse @ P[:2]
        P = (P + P.T) / 2
    return total


class Rig(NamedTuple):
    """`dlqr` on the steady Kalman filter, for an unlogged force through B and noisy outputs."""

    A: Array
    B: Array
    Q: Array
    R: Array
    observed: list[int]
    period: float = 0.02
    force: float = 0.3
    sensor: float = 0.002

    @property
    def gains(self) -> tuple[Array, Array]:
        """K, and L in the current form."""
        (F, G), C = held_step(self.A, self.B, self.period), np.eye(len(self.A))[self.observed]
        noise = self.sensor**2 * np.eye(len(C))
        P = solve_discrete_are(F.T, C.T, self.force**2 * G @ G.T, noise)
        return riccati_gain(*self[:4], self.period), P @ C.T @ np.linalg.inv(C @ P @ C.T + noise)


def rig_runs(
    rig: Rig,
    seed: int,
    runs: int = 6,
    steps: int = 500,
    predictor: bool = False,
    limit: float = np.inf,
    dither: float = 0.0,
    first_estimate: float = 0.0,
    noise: float = 1.0,
) -> tuple[Array, Array, Array]:
    """t, the outputs and the inputs. `noise` scales the rig's true noises, and not those of its design."""
    rng, (K, L), (F, G) = np.random.default_rng(seed), rig.gains, held_step(rig.A, rig.B, rig.period)
    x, y, u = 0.1 * rng.normal(size=(runs, len(F))), [], []
    prior = first_estimate * rng.normal(size=x.shape)
    for _ in range(steps):
        y.append(x[:, rig.observed] + noise * rig.sensor * rng.normal(size=(runs, L.shape[1])))
        estimate = prior + (y[-1] - prior[:, rig.observed]) @ L.T
        wanted = dither * rng.normal(size=(runs, len(K))) - (prior if predictor else estimate) @ K.T
        u.append(wanted.clip(-limit, limit))
        prior = estimate @ F.T + u[-1] @ G.T
        x = x @ F.T + (u[-1] + noise * rig.force * rng.normal(size=u[-1].shape)) @ G.T
    return rig.period * np.arange(steps), np.stack(y, 1), np.stack(u, 1)


def random_rig(n: int, m: int, outputs: int, seed: int) -> Rig:
    rng = np.random.default_rng(seed)
    weights = np.diag(rng.uniform(1, 20, n)), np.diag(rng.uniform(0.5, 1.5, m))
    observed = sorted(rng.permutation(n)[:outputs].tolist())
    return Rig(rng.normal(size=(n, n)), rng.normal(size=(n, m)), *weights, observed, 0.05)
