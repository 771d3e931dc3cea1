"""Private observers: simulated people, Bonnen et al.'s (2015) people, and the `lqg` package beside torchioc.

    python experiments/people.py coverage [--seeds 100]
    python experiments/people.py exact [--seeds 3]
    python experiments/people.py real FILE.npz ... [--lqg PYTHON]

`coverage` counts how often each 95 % interval holds the truth, on 60 runs of 1,000 steps. `exact` maximises
the exact likelihood with SciPy. `real` fits files with t and x = (target, hand). `lqg` is under the AGPL, so
it runs in an environment of its own, whose interpreter is PYTHON. Times are CPU seconds.
"""

import argparse
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
from noisy_logs import Array
from observer_logs import PERIOD, TRACKING, Person, exact_log_likelihood, tracking_runs
from scipy.optimize import minimize

import torchioc as ioc

NAMES = [
    "effort",
    "target's sensor noise",
    "hand's sensor noise",
    "target's process noise",
    "hand's process noise",
]
COST = ioc.nn.Terms(
    {"error": lambda x, u, c: (x[..., 0] - x[..., 1]) ** 2, "effort": lambda x, u, c: u[..., 0] ** 2}
)
LQG = """
import sys, time, jax, numpy
from lqg.infer import max_likelihood
x, start = jax.numpy.array(numpy.load(sys.argv[1])["x"]), time.process_time()
found = max_likelihood(jax.random.PRNGKey(0), x)
found = found[0] if isinstance(found, tuple) else found
print(float(found["sigma_target"]), time.process_time() - start)
"""


def fitted(t: Array, x: Array, delay: int | str = "auto", signal_noise: bool = False) -> ioc.Fit:
    design = ioc.Design(period=PERIOD, observer="private", delay=delay, signal_noise=signal_noise)
    with warnings.catch_warnings(action="ignore", category=ioc.FitWarning):
        return ioc.fit(ioc.Trajectories(t, x), f=TRACKING[0], g=TRACKING[1], cost=COST, design=design)


def values(person: Person) -> Array:
    return np.array([person.effort, *person.sensor, *person.process])


def as_person(entries: Array) -> Person:
    return Person(entries[0], tuple(entries[1:3]), tuple(entries[3:]))


def estimates(fit: ioc.Fit) -> Array:
    weights, observer = fit.weights, fit.observer
    return np.hstack([weights["effort"] / weights["error"], observer.sensor_noise, observer.process_noise])


def covered(fit: ioc.Fit, person: Person) -> Array:
    low, high = (
        np.hstack([fit.intervals[name][side] for name in ("weights", "sensor_noise", "process_noise")])[1:]
        for side in (0, 1)
    )
    truth = values(person._replace(effort=person.effort / (1 + person.effort)))
    return (low <= truth) & (truth <= high)


def exact_maximum(x: Array, start: Person) -> Array:
    def deviance(logarithms: Array) -> float:
        return -exact_log_likelihood(as_person(np.exp(logarithms)), x) / x.size

    return np.exp(minimize(deviance, np.log(values(start)), method="BFGS", options={"gtol": 1e-7}).x)


def coverage(seeds: int) -> None:
    person = Person()
    fits = [fitted(*tracking_runs(person, 60, 1000, seed)) for seed in range(seeds)]
    errors = np.median([np.abs(estimates(fit) / values(person) - 1) for fit in fits], 0)
    print("| Parameter | Median error | Covered |\n| --- | --- | --- |")
    for name, error, count in zip(NAMES, errors, sum(covered(fit, person) for fit in fits), strict=True):
        print(f"| {name} | {100 * error:.2g} % | {count} of {seeds} |")
    print(f"\n{sum(fit.ok for fit in fits)} ok; {sum(fit.design.delay > 0 for fit in fits)} with a delay.")


def exact(seeds: int) -> None:
    print(f"| Seed | Status | {' | '.join(NAMES)} |\n{'| --- ' * 7}|")
    for seed in range(seeds):
        t, x = tracking_runs(Person(), 60, 1000, seed)
        fit = fitted(t, x)
        pairs = zip(estimates(fit), exact_maximum(x, Person()), strict=True)
        print(f"| {seed} | {fit.status} | {' | '.join(f'{a:.4g} ({b:.4g})' for a, b in pairs)} |", flush=True)


def real(paths: list[Path], python: str | None) -> None:
    print(f"| File | Target's sensor noise | Status | Seconds | `lqg` | Seconds |\n{'| --- ' * 6}|")
    fitted(*tracking_runs(Person(), 2, 200, 0), delay=0)  # imports are not timed, for either package
    for path in paths:
        log, start, rival = np.load(path), time.process_time(), ["", ""]
        fit = fitted(log["t"], log["x"], delay=0)
        seconds = time.process_time() - start
        if python:
            output = subprocess.run(
                [python, "-c", LQG, path], capture_output=True, text=True, check=True
            ).stdout
            rival = [f"{float(value):.3g}" for value in output.split()[-2:]]
        cells = [path.stem, f"{estimates(fit)[1]:.3g}", fit.status, f"{seconds:.2g}", *rival]
        print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=["coverage", "exact", "real"])
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--lqg", metavar="PYTHON")
    options = parser.parse_args()
    if options.study == "coverage":
        coverage(options.seeds or 100)
    elif options.study == "exact":
        exact(options.seeds or 3)
    else:
        real(options.files, options.lqg)


if __name__ == "__main__":
    main()
