"""How often the status and the intervals are right, over random plants and every kind of trouble together.

`--outside` adds experts that are no plain regulator: rate penalties, filters, slew limits, MPC and observers.

python experiments/trust.py status --cases 1000 --outside 280 [--first-seed 0] [--jobs 2]
python experiments/trust.py coverage --cases 200
"""

import argparse
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from noisy_logs import Array, Loop, Trouble, coloured, held_log, riccati_gain
from outcomes import Outcome
from outside_cases import judged_outside
from scipy.linalg import block_diag, expm

import torchioc as ioc

GOOD = 0.02
NOISES = ("force", "action", "sensor")


class Case(NamedTuple):
    """A log, what `fit` is told about it, and the truth."""

    log: tuple[Array, Array, Array]
    loop: Loop
    Q: Array
    R: Array
    period: float | None
    diagonal: bool
    given_f: bool
    troubles: list[str]


def closed_loop_runs(loop: Loop, starts: Array, step: float, steps: int) -> tuple[Array, Array, Array]:
    transition, states = expm((loop.A - loop.B @ loop.K) * step), [np.asarray(starts, float)]
    for _ in range(steps):
        states.append(states[-1] @ transition.T)
    x = np.stack(states, 1)
    return step * np.arange(steps + 1), x, -x @ loop.K.T


def with_noise(values: Array, level: float, kind: str, rng: np.random.Generator, colour: float = 0) -> Array:
    size = np.abs(values) if kind == "proportional" else values.std((0, 1))
    return values + level * size * coloured(rng, values.shape, colour)


def with_fast_mode(
    A: Array, B: Array, kind: str, step: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The first input acts through a lag that dies within a step, or a resonance that the log aliases."""
    speed = rng.uniform(3.5, 25) / step
    if kind == "stiff":
        mode, entry = np.array([[-speed]]), np.array([speed])
    else:
        damping = 10 ** rng.uniform(-2, -0.2)
        mode, entry = speed * np.array([[0, 1], [-1, -2 * damping]]), np.array([0, speed])
    n, A = len(A), block_diag(A, mode)
    B = np.pad(B, ((0, len(mode)), (0, 0)))
    A[:n, n], B[:n, 0], B[n:, 0] = B[:n, 0], 0, entry
    return A, B


def random_weight(size: int, diagonal: bool, rng: np.random.Generator) -> Array:
    root = rng.normal(size=(size, size))
    weight = root @ root.T / size + 0.3 * np.eye(size)
    return np.diag(weight.diagonal()) if diagonal else weight


def random_case(rng: np.random.Generator) -> Case:
    n = int(rng.integers(2, 7))
    m = int(rng.integers(1, min(n, 3) + 1))
    A, B = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, m))
    poles = np.linalg.eigvals(A - B @ riccati_gain(A, B, np.eye(n), np.eye(m)))
    runs, steps = int(rng.choice([1, 2, n, 2 * n, 4 * n])), int(rng.choice([100, 300, 1000]))
    step = min(rng.uniform(1, 5) / np.abs(poles.real).min() / steps, 0.2 / np.abs(poles).max())
    held, diagonal = rng.random() < 0.7, rng.random() < 0.4
    troubles = [name for name in NOISES if rng.random() < (0.5 if held else 0.85 * (name == "sensor"))]
    colours = {name: rng.uniform(0.5, 0.98) for name in troubles if rng.random() < 0.25}
    troubles += [f"coloured {name}" for name in colours]
    fast = rng.choice(["", "stiff", "aliased"], p=[0.86, 0.07, 0.07])
    if fast:
        A, B = with_fast_mode(A, B, fast, step, rng)
    period = step if held and (fast or rng.random() < 0.3) else None
    delay = int(rng.integers(1, 4)) if held and not fast and rng.random() < 0.25 else 0
    troubles += [name for name, present in ((fast, fast), ("discrete", period), ("delay", delay)) if present]
    Q, R = random_weight(len(A), diagonal, rng), random_weight(m, diagonal, rng)
    loop, starts = Loop(A, B, riccati_gain(A, B, Q, R, period)), rng.normal(size=(runs, len(A)))
    levels = {name: 10 ** rng.uniform(-4, -1) * (name in troubles) for name in NOISES}
    if held:
        _, x, u = held_log(loop, Trouble(delay=delay), starts, step, steps, rng)
        # A force or an unsteady hand may well be as large as the input.
        sizes = {"force": 10 * u.std(), "action": 10 * u.std(), "sensor": x.std((0, 1))}
        settings: dict[str, Any] = {name: levels[name] * sizes[name] for name in NOISES}
        settings |= {f"{name}_colour": colour for name, colour in colours.items()}
        trouble = replace(Trouble(**settings), seen=rng.random() < 0.6, delay=delay)
        log = held_log(loop, trouble, starts, step, steps, rng)
        if not np.abs(x[:, -1]).max() < 3 * np.abs(starts).max():  # the delay undid the design
            return random_case(rng)
    else:
        t, *signals = closed_loop_runs(loop, starts, step, steps)
        kind, colour = rng.choice(["additive", "proportional"]), colours.get("sensor", 0)
        log = t, *(with_noise(values, levels["sensor"], kind, rng, colour) for values in signals)
    return Case(log, loop, Q, R, period, diagonal, rng.random() < 0.2, troubles)


def judged(seed: int) -> Outcome:
    """The fit of a random case, in random units."""
    rng = np.random.default_rng(seed)
    case = random_case(rng)
    (t, x, u), (A, B, K) = case.log, case.loop
    states, inputs = (10 ** rng.uniform(-1.5, 1.5, count) for count in B.shape)
    seconds = 10 ** rng.uniform(-1, 1)
    with warnings.catch_warnings(action="ignore", category=ioc.FitWarning):
        fit = ioc.fit(
            ioc.Trajectories(t * seconds, x * states, u * inputs),
            g=B * states[:, None] / inputs / seconds,
            f=A * states[:, None] / states / seconds if case.given_f else None,
            structure="diagonal" if case.diagonal else "full",
            design=ioc.Design(period=case.period and case.period * seconds),
        )
    shape = f"n={len(A)} m={B.shape[1]}, {len(x)} runs of {len(t)}{', given f' * case.given_f}"
    description = f"seed {seed}: {shape}; {', '.join(case.troubles) or 'clean'}. {fit.reason}"
    # The regulator has no integrator or rate penalty, so a cost with one is not even of its states.
    readings = [each for each in (fit, *fit.alternatives) if each.design.integral is None and each.S is None]
    if not readings:
        return Outcome(fit.status, np.inf, 0.0, {}, case.troubles, description, invented=True)
    fit = readings[0]
    units = {
        "Q_matrix": np.outer(states, states),
        "R": np.outer(inputs, inputs),
        "K": states / inputs[:, None],
    }
    try:
        weights = fit.Q_matrix.numpy() * units["Q_matrix"], fit.R.numpy() * units["R"]
        error = np.linalg.norm(riccati_gain(A, B, *weights, case.period) - K) / np.linalg.norm(K)
    except (np.linalg.LinAlgError, ValueError):
        error = np.inf
    bounds = {name: [side.numpy() * units[name] for side in fit.intervals[name]] for name in units}
    scale = len(case.R) / np.trace(case.R / units["R"])
    # Only a diagonal cost with few enough weights is the one cost with its policy.
    unique = case.diagonal and fit.free_directions == 0
    truths = {"K": K} | ({"Q_matrix": scale * case.Q, "R": scale * case.R} if unique else {})
    covered = {}
    for name, truth in truths.items():
        low, high = bounds[name]
        movable = (high - low > 1e-6 * np.abs(truth).max()) & (truth != 0)
        covered[name] = ((low <= truth) & (truth <= high))[movable]
    allowed = np.linalg.norm(bounds["K"][1] - bounds["K"][0]) / 2 / np.linalg.norm(K)
    return Outcome(fit.status, error, allowed, covered, case.troubles, description)


def coverage(cases: int, kind: str, first_seed: int = 0) -> dict[str, np.ndarray]:
    """The share of noisy trials in which each interval holds the truth, for a diagonal cost."""
    A, B = np.array([[0, 1, 0], [0, 0, 1], [0.5, -1, 0.2]]), np.array([[0, 0.5], [1, 0], [0, 1.0]])
    Q, R = np.diag([2, 1, 0.5]), np.diag([0.6, 1.4])
    K = riccati_gain(A, B, Q, R)
    t, x, u = closed_loop_runs(Loop(A, B, K), np.eye(3) + 0.3, 0.02, 250)
    hits = {"Q_matrix": [], "R": [], "K": []}
    for seed in range(first_seed, first_seed + cases):
        rng = np.random.default_rng(seed)
        demos = ioc.Trajectories(t, with_noise(x, 0.01, kind, rng), with_noise(u, 0.01, kind, rng))
        fit = ioc.fit(demos, g=B, structure="diagonal")
        for name, truth in zip(hits, (Q, R, K), strict=True):
            low, high = (bound.numpy() for bound in fit.intervals[name])
            hits[name].append(((low <= truth) & (truth <= high))[truth != 0])
    return {name: np.mean(values, 0) for name, values in hits.items()}


def table_row(name: str, outcomes: list[Outcome]) -> str:
    sure = [outcome for outcome in outcomes if outcome.status == "ok"]
    good = [outcome for outcome in outcomes if outcome.error <= GOOD]
    cells = [name, len(outcomes), len(sure), sum(outcome.wrongly_ok for outcome in sure)]
    cells.append(sum(outcome.invented for outcome in outcomes))
    cells.append(f"{max((outcome.error for outcome in sure), default=0):.1%}")
    cells.append(f"{sum(outcome.status != 'ok' for outcome in good)} of {len(good)}")
    for among, entries in product((outcomes, sure), (["K"], ["Q_matrix", "R", "S"])):
        hits = np.concatenate([[], *(o.covered.get(entry, []) for o in among for entry in entries)])
        cells.append(f"{hits.mean():.1%}" if len(hits) else "")
    return f"| {' | '.join(map(str, cells))} |"


def report_status(outcomes: list[Outcome]) -> None:
    print(dict(Counter(outcome.status for outcome in outcomes)))
    print(
        f"| Trouble | Cases | `ok` | Wrongly `ok` | Invented part | Largest error of an `ok` "
        f"| Doubted within {GOOD:.0%} | K covered | Q and R covered | K, where `ok` | Q and R, where `ok` |"
    )
    print("| --- " * 11 + "|")
    print(table_row("all", outcomes))
    for name in sorted({name for outcome in outcomes for name in outcome.troubles}):
        print(table_row(name, [outcome for outcome in outcomes if name in outcome.troubles]))
    for o in outcomes:
        if o.wrongly_ok or o.invented or (o.error <= GOOD and o.status != "ok"):
            print(f"  {o.status}, error {o.error:.2%}, interval {o.allowed:.2%}; {o.description}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=["status", "coverage"])
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--outside", type=int, default=280, help="further cases, from outside the model")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1, help="processes, of one thread each")
    options = parser.parse_args()
    if options.study == "status":
        with ProcessPoolExecutor(options.jobs, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            first = options.first_seed
            inside = pool.map(judged, range(first, first + options.cases))
            report_status([*inside, *pool.map(judged_outside, range(first, first + options.outside))])
        return
    warnings.simplefilter("ignore", ioc.FitWarning)
    for kind in ("additive", "proportional"):
        for name, shares in coverage(options.cases, kind, options.first_seed).items():
            print(f"{kind}, {name}: mean {shares.mean():.1%}, each {shares.min():.1%} to {shares.max():.1%}")


if __name__ == "__main__":
    main()
