"""Model-predictive controllers that were built with cvxpy, recovered from their logs.

    python experiments/mpc.py [weights] [speed] [noise] [descent]

`weights` hands a controller's weights back as cvxpy takes them, and runs the rebuilt controller beside the
original. `speed` and `noise` are on a slider that follows a reference. `descent` fits the same slider by Adam
through cvxpylayers, which must be installed, for 100 times as long as torchioc takes. Times are CPU seconds.
"""

import sys
import time
import warnings
from statistics import median

import cvxpy as cp
import numpy as np
import torch
from scipy.signal import cont2discrete

import torchioc as ioc

PERIOD, STEPS, SAMPLES = 0.1, 15, 100
A, B = np.array([[0, 1.0], [0, 0]]), np.array([[0], [1.0]])
F, G = cont2discrete((A, B, np.eye(2), 0 * B), PERIOD)[:2]
WEIGHTS = {"track": 10.0, "speed": 1.0, "effort": 0.5, "rate": 2.0}
FORCE, SPEED = 1.0, 0.75
TERMS = {
    "track": lambda x, u, c: (x[:, 0] - c[:, 0]) ** 2,
    "speed": lambda x, u, c: x[:, 1] ** 2,
    "effort": lambda x, u, c: u[:, 0] ** 2,
}


class Controller:
    """The slider's quadratic programme. Its weights enter by their square roots, as cvxpylayers needs."""

    def __init__(self, weights: dict[str, float], steps: int = STEPS) -> None:
        self.roots = cp.Parameter(4, value=np.sqrt(list(weights.values())))
        self.start, self.previous, self.goals = cp.Parameter(2), cp.Parameter(1), cp.Parameter(steps)
        x, self.u, misses, changes = cp.Variable((steps + 1, 2)), *(cp.Variable(steps) for _ in range(3))
        constraints = [
            x[0] == self.start,
            x[1:] == x[:-1] @ F.T + self.u[:, None] @ G.T,
            misses == x[1:, 0] - self.goals,
            changes == self.u - cp.hstack([self.previous, self.u[:-1]]),
            cp.abs(self.u) <= FORCE,
            cp.abs(x[1:, 1]) <= SPEED,
        ]
        parts = (misses, x[1:, 1], self.u, changes)
        cost = sum(cp.sum_squares(self.roots[i] * part) for i, part in enumerate(parts))
        self.problem = cp.Problem(cp.Minimize(cost), constraints)

    def __call__(self, x: np.ndarray, previous: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        self.start.value, self.previous.value, self.goals.value = x, previous, ahead[1 : self.goals.size + 1]
        self.problem.solve(solver=cp.OSQP)
        return self.u.value[:1]


def record(controller: Controller, runs: int = 8, seed: int = 0) -> ioc.Trajectories:
    rng, k = np.random.default_rng(seed), np.arange(SAMPLES + 30)
    goals = np.repeat(rng.uniform(-1, 1, (runs, 5)), 26, 1) + 0.3 * np.sin(
        0.15 * k + rng.uniform(0, 6, (runs, 1))
    )
    x, u = np.zeros((runs, SAMPLES + 1, 2)), np.zeros((runs, SAMPLES, 1))
    x[:, 0] = rng.uniform(-0.5, 0.5, (runs, 2))
    for run, step in np.ndindex(runs, SAMPLES):
        u[run, step] = controller(x[run, step], u[run, step - 1], goals[run, step:])
        x[run, step + 1] = F @ x[run, step] + G @ u[run, step]
    return ioc.Trajectories(PERIOD * np.arange(SAMPLES + 1), x, u, context=goals[..., None])


def fitted(
    demos: ioc.Trajectories, horizon: int | str = STEPS, terminal: str = "running"
) -> tuple[ioc.Fit, float]:
    limits = ioc.Limits(inputs=(-FORCE, FORCE), states=([-np.inf, -SPEED], [np.inf, SPEED]))
    design, start = ioc.Design(period=PERIOD, horizon=horizon, terminal=terminal), time.process_time()
    fit = ioc.fit(demos, f=A, g=B, cost=ioc.nn.Terms(TERMS), limits=limits, design=design)
    return fit, time.process_time() - start


def in_cvxpy_terms(fit: ioc.Fit) -> dict[str, float]:
    """A cost is known up to its scale, so one weight is kept at the value that its designer gave it."""
    found = fit.weights | {"rate": 0.0 if fit.S is None else float(fit.S)}
    return {name: weight * WEIGHTS["effort"] / found["effort"] for name, weight in found.items()}


def error(found: np.ndarray) -> float:
    """Of the worst weight, where all sum to one."""
    truth = np.array(list(WEIGHTS.values()))
    return float(np.abs(found / found.sum() / (truth / truth.sum()) - 1).max())


def fit_error(fit: ioc.Fit) -> float:
    return error(np.array(list(in_cvxpy_terms(fit).values())))


def weights(demos: ioc.Trajectories) -> None:
    fit = fitted(demos, "receding")[0]
    print(f"{fit.status}: {fit.design.horizon} steps, with the weights {in_cvxpy_terms(fit)}")
    controllers = Controller(in_cvxpy_terms(fit), fit.design.horizon), Controller(WEIGHTS)
    rebuilt, original = (record(controller, runs=2, seed=1).u for controller in controllers)
    print(f"On new runs, the rebuilt controller differs by at most {(rebuilt - original).abs().max():.1e}.")


def speed(demos: ioc.Trajectories) -> None:
    print("| Samples | Declared | Status | Horizon | Worst weight's error | Seconds |")
    cases = [(demos, STEPS, "running"), (demos, "receding", "running"), (demos, "receding", "free")]
    for log, horizon, terminal in [*cases, (record(Controller(WEIGHTS), 80), STEPS, "running")]:
        fit, seconds = fitted(log, horizon, terminal)
        cells = (SAMPLES * len(log), f"{horizon}, {terminal}", fit.status, fit.design.horizon)
        print("|", " | ".join(map(str, cells)), f"| {fit_error(fit):.0e} | {seconds:.1f} |")


def noise(demos: ioc.Trajectories, seeds: int = 10) -> None:
    x, u = (torch.stack([run[part] for run in demos]).numpy() for part in (1, 2))
    truth, rows = np.array(list(WEIGHTS.values())) / sum(WEIGHTS.values()), []
    context = [demos.run_context(run) for run in range(len(demos))]
    for rng in map(np.random.default_rng, range(seeds)):
        noisy = (part + 0.01 * part.std((0, 1)) * rng.normal(size=part.shape) for part in (x, u[:, :-1]))
        fit, seconds = fitted(ioc.Trajectories(demos.t[: SAMPLES + 1], *noisy, context=context))
        low, high = (np.r_[fit.intervals["weights"][i], fit.intervals["S"][i][0]] for i in (0, 1))
        rows.append((fit.ok, fit_error(fit), np.mean((low <= truth) & (truth <= high)), seconds))
    ok, errors, covered, seconds = zip(*rows, strict=True)
    print(
        f"1 % noise: {sum(ok)} of {seeds} ok; error {median(errors):.2%} (median), {max(errors):.2%} at "
        f"worst; {np.mean(covered):.0%} of the intervals hold the truth; {median(seconds):.1f} s."
    )


def descent(demos: ioc.Trajectories, batch: int = 16) -> None:
    from cvxpylayers.torch import CvxpyLayer

    (fit, seconds), mpc = fitted(demos), Controller(WEIGHTS)
    layer = CvxpyLayer(mpc.problem, [mpc.roots, mpc.start, mpc.previous, mpc.goals], [mpc.u])
    rows = torch.cat([torch.arange(start + 1, start + SAMPLES) for start in demos.edges[:-1]])
    logarithms, goals = torch.zeros(4, dtype=torch.float64, requires_grad=True), demos.context_ahead(STEPS)
    optimiser, random = torch.optim.Adam([logarithms]), torch.Generator().manual_seed(0)
    start, count = time.process_time(), 0
    while (share := (time.process_time() - start) / (100 * seconds)) < 1:
        optimiser.param_groups[0]["lr"] = 0.2 * 0.01**share
        k = rows[torch.randint(len(rows), (batch,), generator=random)]
        given = (logarithms / 2).exp(), demos.x[k], demos.u[k - 1], goals[k, 1:, 0]
        (plans,) = layer(*given, solver_args={"eps": 1e-7})
        optimiser.zero_grad()
        (plans[:, :1] - demos.u[k]).square().mean().backward()
        optimiser.step()
        count += 1
    print(
        f"torchioc: {fit_error(fit):.0e} in {seconds:.1f} s. Adam through cvxpylayers: "
        f"{error(logarithms.detach().exp().numpy()):.0e} after {count} steps and {100 * seconds:.0f} s."
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ioc.FitWarning)
    slider = record(Controller(WEIGHTS))
    fitted(slider)  # pays for the imports
    for name in sys.argv[1:] or ["weights", "speed", "noise"]:
        {"weights": weights, "speed": speed, "noise": noise, "descent": descent}[name](slider)
