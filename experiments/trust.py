"""How often the status and the intervals are right, over random plants, noise, units and amounts of data.

python experiments/trust.py status --cases 500
python experiments/trust.py coverage --cases 200
"""

import argparse
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, solve_continuous_are

import torchioc as ioc

Array = np.ndarray

WRONG = 0.05
GOOD = 0.01


class Case(NamedTuple):
    status: str
    error: float  # of the Riccati gain of the recovered cost, relative
    allowed: float  # the half-width of the gain's interval, relative
    description: str

    @property
    def wrongly_ok(self) -> bool:
        return self.status == "ok" and self.error > max(WRONG, self.allowed)


def riccati_gain(A: Array, B: Array, Q: Array, R: Array) -> Array:
    return np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R))


def closed_loop_runs(
    A: Array, B: Array, K: Array, starts: Array, step: float, steps: int
) -> tuple[Array, ...]:
    transition, states = expm((A - B @ K) * step), [np.asarray(starts, float)]
    for _ in range(steps):
        states.append(states[-1] @ transition.T)
    x = np.stack(states, 1)
    return step * np.arange(steps + 1), x, -x @ K.T


def with_noise(values: Array, level: float, kind: str, rng: np.random.Generator) -> Array:
    size = np.abs(values) if kind == "proportional" else values.std((0, 1))
    return values + level * size * rng.normal(size=values.shape)


def random_case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 7))
    m = int(rng.integers(1, min(n, 3) + 1))
    A, B = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, m))
    Q, R = (
        root @ root.T / len(root) + 0.3 * np.eye(len(root))
        for root in map(rng.standard_normal, [(n, n), (m, m)])
    )
    K = riccati_gain(A, B, Q, R)
    poles = np.linalg.eigvals(A - B @ K)
    runs, steps = int(rng.choice([1, 2, n, 2 * n, 4 * n])), int(rng.choice([100, 300, 1000]))
    step = min(rng.uniform(1, 5) / np.abs(poles.real).min() / steps, 0.3 / np.abs(poles).max())
    t, x, u = closed_loop_runs(A, B, K, rng.normal(size=(runs, n)), step, steps)
    level = 0.0 if rng.random() < 0.15 else 10 ** rng.uniform(-4, -1)
    kind = rng.choice(["additive", "proportional"])
    x, u = with_noise(x, level, kind, rng), with_noise(u, level, kind, rng)
    states, inputs, seconds = (
        10 ** rng.uniform(-1.5, 1.5, n),
        10 ** rng.uniform(-1.5, 1.5, m),
        10 ** rng.uniform(-1, 1),
    )
    fit = ioc.fit(
        ioc.Trajectories(t * seconds, x * states, u * inputs), g=B * states[:, None] / inputs / seconds
    )
    weights = fit.Q_matrix.numpy() * np.outer(states, states), fit.R.numpy() * np.outer(inputs, inputs)
    try:
        error = np.linalg.norm(riccati_gain(A, B, *weights) - K) / np.linalg.norm(K)
    except (np.linalg.LinAlgError, ValueError):
        error = np.inf
    low, high = (bound.numpy() * states / inputs[:, None] for bound in fit.intervals["K"])
    description = f"seed {seed}: n={n} m={m}, {runs} runs of {steps}, {kind} noise {level:.1e}. {fit.reason}"
    return Case(fit.status, error, np.linalg.norm(high - low) / 2 / np.linalg.norm(K), description)


def coverage(cases: int, kind: str, first_seed: int = 0) -> dict[str, np.ndarray]:
    """The share of noisy trials in which each interval holds the truth, for a diagonal cost."""
    A, B = np.array([[0, 1, 0], [0, 0, 1], [0.5, -1, 0.2]]), np.array([[0, 0.5], [1, 0], [0, 1.0]])
    Q, R = np.diag([2, 1, 0.5]), np.diag([0.6, 1.4])
    K = riccati_gain(A, B, Q, R)
    t, x, u = closed_loop_runs(A, B, K, np.eye(3) + 0.3, 0.02, 250)
    hits = {"Q_matrix": [], "R": [], "K": []}
    for seed in range(first_seed, first_seed + cases):
        rng = np.random.default_rng(seed)
        demos = ioc.Trajectories(t, with_noise(x, 0.01, kind, rng), with_noise(u, 0.01, kind, rng))
        fit = ioc.fit(demos, g=B, structure="diagonal")
        for name, truth in zip(hits, (Q, R, K), strict=True):
            low, high = (bound.numpy() for bound in fit.intervals[name])
            hits[name].append(((low <= truth) & (truth <= high))[truth != 0])
    return {name: np.mean(values, 0) for name, values in hits.items()}


def report_status(cases: list[Case]) -> None:
    print(dict(Counter(case.status for case in cases)))
    wrong = [case for case in cases if case.wrongly_ok]
    print(f"wrongly ok: {len(wrong)} of {len(cases)}")
    print(f"largest error of an ok: {max(case.error for case in cases if case.status == 'ok'):.2%}")
    for bound in (GOOD, 2 * GOOD, WRONG):
        good = [case for case in cases if case.error <= bound]
        doubted = sum(case.status != "ok" for case in good)
        print(f"error at most {bound:.0%}: {doubted} of {len(good)} fits ({doubted / len(good):.1%}) doubted")
    for case in wrong + [case for case in cases if case.error <= GOOD and case.status != "ok"]:
        print(f"  {case.status}, error {case.error:.2%}, interval {case.allowed:.2%}; {case.description}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=["status", "coverage"])
    parser.add_argument("--cases", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ioc.FitWarning)
    if options.study == "status":
        report_status([random_case(options.first_seed + index) for index in range(options.cases)])
        return
    for kind in ("additive", "proportional"):
        for name, shares in coverage(options.cases, kind, options.first_seed).items():
            print(f"{kind}, {name}: mean {shares.mean():.1%}, each {shares.min():.1%} to {shares.max():.1%}")


if __name__ == "__main__":
    main()
