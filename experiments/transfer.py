"""One cost from several linear plants, and a tracked one: python experiments/transfer.py [seeds]."""

import sys
import time
import warnings
from statistics import median

import numpy as np
from scipy.linalg import expm

import torchioc as ioc
from torchioc.forward import lqr

STEP, CHUNK = 0.01, 50


def runs(
    A: np.ndarray, B: np.ndarray, cost: tuple, rng: np.random.Generator, noise: float = 0.0, count: int = 8
) -> ioc.Trajectories:
    """Runs of 5 s, with `noise` as a share of each signal's standard deviation."""
    K = lqr(A, B, *cost)[0].numpy()
    flow, states = expm(STEP * (A - B @ K)), [rng.normal(size=(count, len(A)))]
    for _ in range(499):
        states.append(states[-1] @ flow.T)
    x = np.stack(states, 1)
    x, u = (part + noise * part.std((0, 1)) * rng.normal(size=part.shape) for part in (x, -x @ K.T))
    return ioc.Trajectories(STEP * np.arange(500), x, u)


def error(found: object, truth: object) -> float:
    return float(np.linalg.norm(np.asarray(found) - np.asarray(truth)) / np.linalg.norm(np.asarray(truth)))


def scenarios(seeds: int) -> None:
    print("| Plants | Noise | Gain error on an unseen plant | `ok` | Within the spread |")
    for count, noise in [(1, 0.0), (2, 0.0), (3, 0.01)]:
        errors, ok, covered = [], 0, 0
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            cost = tuple(L @ L.T + np.eye(len(L)) for L in (rng.normal(size=(4, 4)), rng.normal(size=(2, 2))))
            (A, B), *seen = [(rng.normal(size=(4, 4)), rng.normal(size=(4, 2))) for _ in range(1 + count)]
            fit = ioc.fit([ioc.Scenario(runs(*plant, cost, rng, noise), g=plant[1]) for plant in seen])
            new = fit.transfer(B, A)
            errors.append(error(new.K, lqr(A, B, *cost)[0]))
            ok, covered = ok + fit.ok, covered + (errors[-1] <= new.spread)
        print(f"| {count} | {noise:.0%} | {median(errors):.1e} ({max(errors):.1e}) | {ok} | {covered} |")


def feed(tracker: ioc.Tracker, demos: ioc.Trajectories) -> list[float]:
    """The seconds of each update."""
    seconds = []
    for t, x, u in demos:
        for i in range(0, len(t), CHUNK):
            started = time.perf_counter()
            tracker.update(t[i : i + CHUNK], x[i : i + CHUNK], u[i : i + CHUNK], new_run=i == 0)
            seconds.append(time.perf_counter() - started)
    return seconds


def tracking() -> None:
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(5, 5)), rng.normal(size=(5, 2))
    before, after = ((np.diag(rng.uniform(0.5, 5, 5)), np.eye(2)) for _ in range(2))
    demos, tracker = runs(A, B, before, rng), ioc.Tracker(B, "diagonal", memory=4)
    feed(tracker, demos)
    batch = ioc.fit(demos, g=B, structure="diagonal")
    print(f"Q beside the batch fit's: {error(tracker.fit().Q_matrix, batch.Q_matrix):.1e}")
    for seconds in range(10, 70, 10):
        feed(tracker, runs(A, B, after, rng, count=2))
        fit = tracker.fit()
        print(f"{seconds} s after a change: Q off by {error(fit.Q_matrix, after[0]):.1e}, {fit.status}")
    times = feed(ioc.Tracker(B, "diagonal"), runs(A, B, before, rng, count=2000))
    first, last = (1e3 * median(part) for part in (times[:200], times[-200:]))
    print(f"An update: {first:.2f} ms, and {last:.2f} ms after a million samples")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ioc.FitWarning)
    scenarios(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
    tracking()
