"""Random experts that are no plain regulator, each fitted with the default design.

The recovered cost is judged by designing a controller from it with SciPy, and running that beside the expert.
"""

import warnings
from typing import Any, NamedTuple

import controllers
import numpy as np
from controllers import Array, Controller, Regulator, closed_loop, with_memory
from noisy_logs import riccati_gain
from outcomes import Outcome
from scipy.linalg import block_diag

import torchioc as ioc

KINDS = ("rate", "filter", "slew limit", "MPC", "MPC with input limits", "MPC with state limits", "observer")


class Expert(NamedTuple):
    controller: Controller
    S: Array | None = None
    input_limit: Array | None = None  # as declared to `fit`
    outputs: list[int] | None = None  # the states that are logged, if not all
    state_limit: Array | float = np.inf


def random_plant(rng: np.random.Generator) -> tuple[Regulator, int]:
    """With the number of steps in which its regulator about settles."""
    n = int(rng.integers(2, 6))
    m = int(rng.integers(1, min(n, 3)))
    A, B = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, m))
    Q, R = (np.diag(10 ** rng.uniform(-0.7, 0.7, size)) for size in (n, m))
    poles = np.linalg.eigvals(A - B @ riccati_gain(A, B, Q, R))
    period = rng.uniform(0.05, 0.3) / np.abs(poles).max()
    return Regulator(A, B, Q, R, period), int(np.clip(3 / np.abs(poles.real).min() / period, 60, 250))


def random_expert(kind: str, plant: Regulator, free: tuple[Array, ...], rng: np.random.Generator) -> Expert:
    """Its limits bind in `free`, the runs of the plant's own regulator."""
    (_, x, u), (n, m), horizon = free, plant.B.shape, int(rng.integers(5, 25))
    if kind == "rate":
        S = plant.R * 10 ** rng.uniform(-0.5, 1.5, m)
        return Expert(controllers.rate_penalised(plant, S), S)
    if kind == "filter":
        return Expert(controllers.filtered(plant, rng.uniform(0.2, 0.8)))
    if kind == "slew limit":
        return Expert(controllers.slew_limited(plant, rng.uniform(0.05, 0.3) * np.abs(u).max((0, 1))))
    if kind == "observer":
        outputs = sorted(rng.permutation(n)[: rng.integers(1, n)].tolist())
        L = controllers.kalman_gain(plant, outputs, 1.0, 10 ** rng.uniform(-2.5, -1))
        return Expert(
            controllers.observing(plant, outputs, L), outputs=outputs if rng.random() < 0.3 else None
        )
    inputs, states = rng.uniform(0.3, 0.7) * np.abs(u).max((0, 1)), np.full(n, np.inf)
    if kind == "MPC with state limits":
        peaks, first = np.abs(x).max((0, 1)), np.abs(x[:, 0]).max(0)
        j = np.argmax(peaks / first)
        states[j] = rng.uniform(0.5, 0.8) * peaks[j]
    limited = kind == "MPC with input limits" or (kind != "MPC" and rng.random() < 0.5)
    controller = controllers.predictive(plant, horizon, inputs if limited else np.inf, states)
    return Expert(
        controller, input_limit=inputs if limited and rng.random() < 0.6 else None, state_limit=states
    )


def redesigned(fit: ioc.Fit, plant: Regulator, states: Array, inputs: Array) -> Array:
    """The gain that minimises the cost of `fit`, on (x, previous u) if it has a rate penalty.

    `states` and `inputs` are the units of its log.
    """
    Q, R = fit.Q_matrix.numpy() * np.outer(states, states), fit.R.numpy() * np.outer(inputs, inputs)
    if fit.S is None:
        return riccati_gain(plant.A, plant.B, Q, R, fit.design.period)
    S, (n, m) = fit.S.numpy() * np.outer(inputs, inputs), plant.B.shape
    if fit.design.period is not None:
        return controllers.rate_gain(plant._replace(Q=Q, R=R), S)
    A = np.pad(np.hstack([plant.A, plant.B]), ((0, m), (0, 0)))
    return plant.period * riccati_gain(A, np.eye(n + m)[:, n:], block_diag(Q, R), S)


def judged_outside(seed: int) -> Outcome:
    rng, kind = np.random.default_rng([seed, 1]), KINDS[seed % len(KINDS)]
    while True:
        plant, steps = random_plant(rng)
        (n, m), runs = plant.B.shape, int(rng.choice([4, 8, 12]))
        starts = rng.normal(size=(runs, n))
        expert = random_expert(
            kind, plant, closed_loop(plant, controllers.filtered(plant, 0), starts, steps), rng
        )
        starts = starts.clip(-0.7 * expert.state_limit, 0.7 * expert.state_limit)  # runs start within it
        with np.errstate(all="ignore"):
            _, x, clean = closed_loop(plant, expert.controller, starts, steps)
        feasible = (np.abs(x) <= 1.001 * expert.state_limit).all()
        if feasible and np.abs(x[:, -1]).max() < np.abs(starts).max() / 2:  # and the expert regulates
            break
    noises = {name: 10 ** rng.uniform(-3.5, -1.7) * (rng.random() < 0.3) for name in ("force", "sensor")}
    force, sensor = 10 * noises["force"] * clean.std(), noises["sensor"] * x.std((0, 1))
    t, x, u = closed_loop(plant, expert.controller, starts, steps, force, sensor, seed)
    states, inputs = (10 ** rng.uniform(-1.5, 1.5, count) for count in (n, m))
    limit = np.full(m, np.inf) if expert.input_limit is None else expert.input_limit
    told: dict[str, Any] = {
        "f": plant.A * states[:, None] / states if expert.outputs or rng.random() < 0.6 else None,
        "structure": "diagonal" if rng.random() < 0.6 else "full",
        "design": ioc.Design(period=plant.period if rng.random() < 0.8 or expert.outputs else None),
        "input_limits": None if expert.input_limit is None else (-limit * inputs, limit * inputs),
        "observed": expert.outputs,
    }
    with warnings.catch_warnings(action="ignore", category=ioc.FitWarning):
        demos = ioc.Trajectories(t, (x * states)[..., expert.outputs or slice(None)], u * inputs)
        fit = ioc.fit(demos, g=plant.B * states[:, None] / inputs, **told)

    def error_of(reading: ioc.Fit) -> float:
        """Of the inputs in closed loop. An `ok` may instead have the designer's own cost."""
        try:
            K = redesigned(reading, plant, states, inputs)
        except (np.linalg.LinAlgError, ValueError):
            return np.inf
        gain = np.pad(K, ((0, 0), (0, m))) if reading.S is None else K - np.eye(n + m)[n:]
        again = with_memory(m, lambda k, x, u: np.clip(-gain @ np.concatenate([x, u]), -limit, limit))
        with np.errstate(all="ignore"):
            error = np.linalg.norm(closed_loop(plant, again, starts, steps)[2] - clean) / np.linalg.norm(
                clean
            )
        if reading.ok and reading.S is None and expert.S is None:
            error = min(error, np.linalg.norm(K - plant.K) / np.linalg.norm(plant.K))
        return float(np.nan_to_num(error, nan=np.inf))

    # A filter after the gain is a policy of the previous input, so a rate penalty may well describe it.
    honest = [
        each
        for each in (fit, *fit.alternatives)
        if not (each.design.delay or each.design.integral) and (each.S is None or kind in ("rate", "filter"))
    ]
    best = min(honest, key=error_of, default=None)
    covered, allowed = {}, 0.0
    if best is not None and "K" in best.intervals and best.K is not None:
        allowed = float((best.intervals["K"][1] - best.intervals["K"][0]).norm() / best.K.norm()) / 2
    if best and best.S is not None and kind == "rate" and best.design.period and any(noises.values()):
        covered = _covered(best, plant, expert.S, states, inputs)
    troubles = [kind, *(name for name, level in noises.items() if level)]
    given = [name for name in ("f", "input_limits", "observed") if told[name] is not None]
    given += ["period"] * bool(told["design"].period)
    found = [
        name for name in ("delay", "integral", "rate") if getattr(fit.design, name) not in (0, None, "auto")
    ]
    description = (
        f"outside seed {seed}: n={n} m={m}, {runs} runs of {steps}, {told['structure']}; "
        f"{', '.join(troubles)}; given {given}; found {found}. {fit.reason}"
    )
    error = np.inf if best is None else error_of(best)
    return Outcome(fit.status, error, allowed, covered, troubles[:1], description, invented=best is None)


def _covered(fit: ioc.Fit, plant: Regulator, S: Array, states: Array, inputs: Array) -> dict[str, Array]:
    """Whether each weight's interval holds the truth, if the policy has only this one cost."""
    truths = {"Q_matrix": plant.Q / states**2, "R": plant.R / inputs**2, "S": S / inputs**2}
    scale, covered = len(S) / np.trace(truths["R"] + truths["S"]), {}
    for name, truth in truths.items() if fit.free_directions == 0 else ():
        low, high = (side.numpy().diagonal() for side in fit.intervals[name])
        weights = scale * truth.diagonal()
        covered[name] = ((low <= weights) & (weights <= high))[high - low > 1e-6 * weights.max()]
    return covered
