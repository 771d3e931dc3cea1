"""Digital controllers that are more than a gain, written with SciPy alone, and logs of them.

Each is a function of no arguments that starts a run, and gives the function (k, x) -> u for it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are
from scipy.optimize import nnls
from scipy.signal import cont2discrete

Array = np.ndarray
Controller = Callable[[], Callable[[int, Array], Array]]


class Regulator(NamedTuple):
    """A continuous plant, and the weights of a discrete design for it."""

    A: Array
    B: Array
    Q: Array
    R: Array
    period: float

    @property
    def sampled(self) -> tuple[Array, Array]:
        return cont2discrete((self.A, self.B, np.eye(len(self.A)), 0 * self.B), self.period)[:2]

    @property
    def K(self) -> Array:
        return dlqr(*self.sampled, self.Q, self.R)


def dlqr(F: Array, G: Array, Q: Array, R: Array) -> Array:
    P = solve_discrete_are(F, G, Q, R)
    return np.linalg.solve(R + G.T @ P @ G, G.T @ P @ F)


def with_memory(m: int, update: Callable[[int, Array, Array], Array]) -> Controller:
    """`update` maps the step, the state and the previous input to the input."""

    def start() -> Callable[[int, Array], Array]:
        previous = np.zeros(m)

        def act(k: int, x: Array) -> Array:
            previous[:] = update(k, x, previous)
            return previous.copy()

        return act

    return start


def rate_gain(plant: Regulator, S: Array) -> Array:
    """With a cost Δuᵀ S Δu, the regulator has the state (x, previous u) and the input Δu."""
    (F, G), (n, m) = plant.sampled, plant.B.shape
    F, G = np.block([[F, G], [np.zeros((m, n)), np.eye(m)]]), np.vstack([G, np.eye(m)])
    return dlqr(F, G, block_diag(plant.Q, plant.R), S)


def rate_penalised(plant: Regulator, S: Array) -> Controller:
    K = rate_gain(plant, S)
    return with_memory(len(K), lambda k, x, u: u - K @ np.concatenate([x, u]))


def filtered(plant: Regulator, pole: float) -> Controller:
    K = plant.K
    return with_memory(len(K), lambda k, x, u: pole * u - (1 - pole) * K @ x)


def slew_limited(plant: Regulator, most: Array | float) -> Controller:
    K = plant.K
    return with_memory(len(K), lambda k, x, u: u + np.clip(-K @ x - u, -most, most))


def predictive(
    plant: Regulator,
    horizon: int,
    inputs: Array | float = np.inf,
    states: Array | float = np.inf,
    S: Array | float = 0.0,
    reference: Callable[[Array], Array] | None = None,
) -> Controller:
    """MPC whose last state pays Q, within |u| ≤ `inputs` and |x| ≤ `states`.

    `reference` maps steps to the states to follow.
    Where no plan keeps to the state limits, it keeps to those of the inputs alone.
    """
    (F, G), (n, m), ahead = plant.sampled, plant.B.shape, np.eye(horizon)
    powers = [np.linalg.matrix_power(F, k) for k in range(horizon + 1)]
    free = np.vstack(powers[1:])
    forced = sum(np.kron(np.eye(horizon, k=-k), powers[k] @ G) for k in range(horizon))
    S, changes, Q = S * np.eye(m), np.eye(horizon * m) - np.eye(horizon * m, k=-m), np.kron(ahead, plant.Q)
    hessian = forced.T @ Q @ forced + np.kron(ahead, plant.R) + changes.T @ np.kron(ahead, S) @ changes
    root = np.linalg.inv(np.linalg.cholesky(hessian)).T
    rows = np.vstack([np.eye(horizon * m), forced])
    bounds = np.concatenate([np.tile(inputs * np.ones(m), horizon), np.tile(states * np.ones(n), horizon)])

    def update(k: int, x: Array, previous: Array) -> Array:
        goals = 0 if reference is None else reference(k + 1 + np.arange(horizon)).ravel()
        slope = forced.T @ Q @ (free @ x - goals) - np.pad(S @ previous, (0, (horizon - 1) * m))
        best = -root @ (root.T @ slope)
        values = rows @ best + np.pad(free @ x, (horizon * m, 0))
        for kept in (np.isfinite(bounds), np.isfinite(bounds) & (np.arange(len(bounds)) < horizon * m)):
            if (move := _least_distance((rows @ root)[kept], values[kept], bounds[kept])) is not None:
                return (best + root @ move)[:m]
        return np.clip(best[:m], -inputs, inputs)  # the state has run away

    return with_memory(m, update)


def _least_distance(rows: Array, values: Array, bounds: Array) -> Array | None:
    """The shortest z with |values + rows z| ≤ bounds, if there is one, by Lawson and Hanson's reduction."""
    if (np.abs(values) <= bounds).all():
        return np.zeros(rows.shape[1])
    E = np.vstack([np.hstack([rows.T, -rows.T]), np.concatenate([-bounds - values, values - bounds])])
    target = np.eye(len(E))[-1]
    left = E @ nnls(E, target, maxiter=100 * E.shape[1])[0] - target
    return -left[:-1] / left[-1] if -left[-1] > 1e-9 else None


def kalman_gain(plant: Regulator, outputs: list[int], force: float, sensor: Array | float) -> Array:
    (F, G), C = plant.sampled, np.eye(len(plant.A))[outputs]
    V = np.diag(sensor**2 * np.ones(len(outputs)))
    P = solve_discrete_are(F.T, C.T, force**2 * G @ G.T, V)
    return np.linalg.solve(C @ P @ C.T + V, C @ P).T


def observing(plant: Regulator, outputs: list[int], L: Array) -> Controller:
    """LQG: the gain acts on an estimate that starts from zero, and sees only the `outputs`."""
    (F, G), K = plant.sampled, plant.K

    def start() -> Callable[[int, Array], Array]:
        predicted = np.zeros(len(F))

        def act(k: int, x: Array) -> Array:
            estimate = predicted + L @ (x - predicted)[outputs]
            predicted[:] = (F - G @ K) @ estimate
            return -K @ estimate

        return act

    return start


def closed_loop(
    plant: Regulator,
    controller: Controller,
    starts: Array,
    steps: int,
    force: Array | float = 0.0,
    sensor: Array | float = 0.0,
    seed: int = 0,
) -> tuple[Array, Array, Array]:
    """t (T + 1,), x (runs, T + 1, n) as the controller saw it, and the held u (runs, T, m)."""
    (F, G), rng = plant.sampled, np.random.default_rng(seed)
    x = sensor * rng.normal(size=(len(starts), steps + 1, len(F)))
    u = np.zeros((len(starts), steps, G.shape[1]))
    for run, state in enumerate(starts):
        act = controller()
        for k, push in enumerate(force * rng.normal(size=u.shape[1:])):
            x[run, k] += state
            u[run, k] = act(k, x[run, k])
            state = F @ state + G @ (u[run, k] + push)
        x[run, -1] += state
    return plant.period * np.arange(steps + 1), x, u
