"""Each kind of noise, with torchioc beside the textbook estimator for that kind.

    python experiments/textbook.py [--seeds 6] [--plant cart] [--row TEXT]

The textbook estimator is least squares on the sampled model, or a Kalman filter's prediction errors where
the sensor is noisy. It is told the kind and the level of the noise, and torchioc is not. Both give a diagonal
cost, which is scored by the relative error of its Riccati gain on the true plant.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np
from noisy_logs import Array, Loop, Trouble, held_log, prediction_errors, riccati_gain, sampled_least_squares
from scipy.linalg import solve_continuous_lyapunov

import torchioc as ioc

STEP = 0.01


class Plant(NamedTuple):
    A: Array
    B: Array
    Q: Array
    R: Array

    @property
    def loop(self) -> Loop:
        return Loop(self.A, self.B, riccati_gain(*self))


def random_plant(n: int, seed: int) -> Plant:
    rng = np.random.default_rng(seed)
    weights = np.diag(rng.uniform(2, 20, n)), np.diag(rng.uniform(0.5, 1.5, 2))
    return Plant(rng.normal(size=(n, n)), rng.normal(size=(n, 2)), *weights)


PLANTS = {
    "cart": Plant(
        np.array([[0, 1, 0, 0], [0, -0.1, -1.96, 0], [0, 0, 0, 1], [0, 0.2, 23.5, 0]]),
        np.array([[0.0], [1], [0], [-2]]),
        np.diag([10.0, 1, 50, 2]),
        np.array([[0.5]]),
    ),
    "4 states, 2 inputs": random_plant(4, 0),
    "6 states, 2 inputs": random_plant(6, 1),
}
AT_REST = "force 1, one run of 600 s from rest"
ROWS = {
    "force 0.3": Trouble(force=0.3),
    AT_REST: Trouble(force=1.0),
    "action noise 0.3": Trouble(action=0.3),
    "action noise 0.3, force 0.3": Trouble(force=0.3, action=0.3),
    "sensor noise 0.002": Trouble(sensor=0.002),
    "sensor noise 0.002, force 0.3": Trouble(sensor=0.002, force=0.3),
    "sensor noise 0.002, unseen by the controller": Trouble(sensor=0.002, seen=False),
    "gusts: force 0.1, filtered by 0.97": Trouble(force=0.1, force_colour=0.97),
    "sensor noise 0.002, filtered by 0.9": Trouble(sensor=0.002, sensor_colour=0.9),
}


def noisy_log(plant: Plant, row: str, seed: int) -> tuple[Array, Array, Array]:
    rng, n = np.random.default_rng(seed), len(plant.A)
    starts, steps = (np.zeros((1, n)), 60_000) if row == AT_REST else (0.2 * rng.normal(size=(8, n)), 500)
    return held_log(plant.loop, ROWS[row], starts, STEP, steps, rng)


def diagonal_cost(loop: Loop) -> tuple[Array, Array]:
    """The diagonal Q and R with trace R = m that best satisfy BᵀP = RK, by least squares."""
    (n, m), closed = loop.B.shape, loop.A - loop.B @ loop.K

    def miss(weights: Array) -> Array:
        Q, R = np.diag(weights[:n]), np.diag(weights[n:])
        return (
            loop.B.T @ solve_continuous_lyapunov(closed.T, -Q - loop.K.T @ R @ loop.K) - R @ loop.K
        ).ravel()

    columns = np.stack([miss(axis) for axis in np.eye(n + m)], 1)
    free = np.eye(n + m)[:, :-1] - np.eye(n + m)[:, -1:] * (np.arange(n + m - 1) >= n)
    start = np.append(np.zeros(n), np.ones(m))
    weights = (start - free @ np.linalg.lstsq(columns @ free, columns @ start)[0]).clip(min=1e-9)
    return np.diag(weights[:n]), np.diag(weights[n:])


def gain_error(plant: Plant, Q: Array, R: Array) -> float:
    truth = plant.loop.K
    try:
        return float(np.linalg.norm(riccati_gain(plant.A, plant.B, Q, R) - truth) / np.linalg.norm(truth))
    except (np.linalg.LinAlgError, ValueError):
        return np.inf


def textbook_error(plant: Plant, row: str, x: Array, u: Array) -> float:
    loop, trouble = sampled_least_squares(x, u, plant.B, STEP), ROWS[row]
    if trouble.sensor and not trouble.sensor_colour:
        # From the true plant, so that no poor start can hold the rival back.
        loop = prediction_errors(x, u, loop._replace(A=plant.A), STEP, trouble)
    return gain_error(plant, *diagonal_cost(loop))


def fitted(plant: Plant, log: tuple[Array, Array, Array]) -> tuple[ioc.Fit, float]:
    with warnings.catch_warnings(action="ignore", category=ioc.FitWarning):
        fit = ioc.fit(ioc.Trajectories(*log), g=plant.B, structure="diagonal")
    return fit, gain_error(plant, fit.Q_matrix.numpy(), fit.R.numpy())


def table_row(plant: Plant, row: str, seeds: int) -> str:
    results = []
    for seed in range(seeds):
        log, start = noisy_log(plant, row, seed), time.process_time()
        fit, error = fitted(plant, log)
        results.append((error, fit.ok, time.process_time() - start, textbook_error(plant, row, *log[1:])))
    ours, ok, seconds, theirs = np.array(results).T
    cells = [f"{100 * np.median(errors):.2g} ({100 * errors.max():.2g})" for errors in (ours, theirs)]
    return f"{row} | {' | '.join(cells)} | {ok.sum():.0f} of {seeds} | {np.median(seconds):.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--plant", default="", help="only the plants whose name holds this text")
    parser.add_argument("--row", default="", help="only the rows whose name holds this text")
    options = parser.parse_args()
    print("Gain error in %: the median, and the worst in brackets.\n")
    print("| Plant | Noise | torchioc | Textbook | `ok` | Seconds |\n" + "| --- " * 6 + "|")
    for name, plant in PLANTS.items():
        for row in ROWS:
            if options.plant in name and options.row in row:
                print(f"| {name} | {table_row(plant, row, options.seeds)} |", flush=True)


if __name__ == "__main__":
    main()
