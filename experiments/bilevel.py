"""Costs from plans: torchioc against the bilevel method, which solves the forward problem at each step.

The baseline descends on the distance between logged and replanned runs, with gradients by the implicit
function theorem, as in Pontryagin Differentiable Programming (Jin, Wang, Yang and Mou, 2020). It is given
every advantage: torchioc's own planner, warm starts, the exact first states, logarithmic weights within
about 30 % of the truth, and a step length that adapts. L-BFGS is shown beside that gradient descent.
"""

import argparse
import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

import torchioc as ioc
from torchioc.forward.control_problem import ControlProblem, WeightedCost
from torchioc.forward.planning import plan
from torchioc.forward.shooting import Grid
from torchioc.forward.sqp import minimise
from torchioc.numerics.linalg import Randomness
from torchioc.systems import DiscreteSystem

PERIOD, STEPS = 0.1, 30
EFFORT, WEIGHTS = 0.1, torch.tensor([1.0, 6.0, 1.0, 1.0], dtype=torch.float64)
ACCURACIES = (1e-2, 1e-4, 1e-6)


def step(x: Tensor, u: Tensor) -> Tensor:
    """A cart with a pole that hangs at 0, by Euler's rule."""
    _, angle, speed, rate = x.unbind(-1)
    s, c, force = angle.sin(), angle.cos(), u[..., 0]
    push, turn = 2 * force + s * (rate**2 + 10 * c), -2 * force * c - rate**2 * s * c - 20 * s
    return x + PERIOD * torch.stack([speed, rate, push / (1 + s * s), turn / (1 + s * s)], -1)


def features(x: Tensor) -> Tensor:
    return (x - x.new_tensor([0, math.pi, 0, 0])).square()


TASK = ControlProblem(step, torch.ones_like(WEIGHTS), WEIGHTS.new_ones(1), PERIOD, "running")


def swing_ups() -> ioc.Trajectories:
    starts, t = WEIGHTS.new_zeros(5, 4), PERIOD * torch.arange(STEPS + 1).double()
    starts[:, 1] = torch.linspace(-0.5, 0.5, 5)
    x, u, _ = plan(TASK, lambda x: features(x) @ WEIGHTS, WEIGHTS.new_full((1, 1), EFFORT), starts, t)
    return ioc.Trajectories(t, x, u[:, :-1])


def weight_error(weights: Tensor) -> float:
    return float((weights / WEIGHTS - 1).abs().max())


class Bilevel:
    """The outer loss of the logarithms of Q's weights, and its gradient. It records each call's error."""

    def __init__(self, demos: ioc.Trajectories, seconds: float) -> None:
        self.grid = Grid(TASK, [run.t for run in demos])
        self.path = self.logged = self.grid.through(list(demos))
        self.record: list[tuple[float, float]] = []
        self.began, self.seconds = time.process_time(), seconds

    def __call__(self, logarithms: np.ndarray) -> tuple[float, np.ndarray]:
        weights = torch.from_numpy(logarithms).exp()
        objective = WeightedCost(features, torch.cat([weights.new_tensor([EFFORT]), weights]))
        optimum = minimise(self.grid, objective, self.path)
        self.path, miss = optimum.path, optimum.path.w - self.logged.w
        miss[self.grid.last, self.grid.n :] = 0  # the last input does nothing
        slope = torch.einsum("kp,kpj->j", optimum.response(miss).w, optimum.local.mixed)[1:] * weights
        self.record.append((time.process_time() - self.began, weight_error(weights)))
        if self.record[-1][0] > self.seconds or self.record[-1][1] < min(ACCURACIES):
            raise StopIteration
        return float(miss.square().sum()) / 2, slope.numpy()


def gradient_descent(loss: Bilevel, z: np.ndarray) -> None:
    value, slope = loss(z)
    rate = 0.1 / np.linalg.norm(slope)
    while True:
        tried = loss(z - rate * slope)
        if tried[0] < value:
            z, (value, slope), rate = z - rate * slope, tried, 1.2 * rate
        else:
            rate /= 2


def quasi_newton(loss: Bilevel, z: np.ndarray) -> None:
    minimize(loss, z, jac=True, method="L-BFGS-B", options={"ftol": 0, "gtol": 0})


def rows(demos: ioc.Trajectories, seconds: float) -> Iterator[list[str]]:
    design, system = ioc.Design(horizon="finite", terminal="running"), DiscreteSystem(step, 4, 1, PERIOD)
    times = []
    for _ in range(4):  # the first pays for torch's own late imports
        began = time.process_time()
        fit = ioc.fit(demos, g=system, cost_basis=features, design=design)
        times.append(time.process_time() - began)
    ours = float(np.median(times[1:]))
    error = weight_error(fit.W_Q * EFFORT)
    yield [
        "torchioc, with its verdict",
        *(f"{ours:.3f} s" if error < a else "never" for a in ACCURACIES),
        f"{error:.0e}",
    ]
    start = (WEIGHTS.log() + 0.3 * Randomness(0).normal(4)).numpy()
    methods: dict[str, Callable[[Bilevel, np.ndarray], None]] = {
        "bilevel, gradient descent": gradient_descent,
        "bilevel, L-BFGS": quasi_newton,
    }
    for name, method in methods.items():
        loss = Bilevel(demos, seconds)
        with suppress(StopIteration):
            method(loss, start)
        cells = []
        for accuracy in ACCURACIES:
            taken = next((elapsed for elapsed, error in loss.record if error < accuracy), None)
            spent = taken or loss.record[-1][0]
            cells.append(f"{'' if taken else 'over '}{spent:.2f} s ({spent / ours:.0f} times)")
        yield [name, *cells, f"{min(error for _, error in loss.record):.0e}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30.0, help="of CPU time for each baseline")
    seconds = parser.parse_args().seconds
    header = ["method", *(f"weights to {accuracy:.0e}" for accuracy in ACCURACIES), "least error"]
    for row in (header, ["---"] * len(header), *rows(swing_ups(), seconds)):
        print("| " + " | ".join(row) + " |")


if __name__ == "__main__":
    main()
