"""Problems written once for torch and for CasADi, so that IPOPT can be the independent expert."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch

from torchioc.models.limits import Limits
from torchioc.models.terms import Terms
from torchioc.systems import DiscreteSystem


@dataclass
class Written:
    """Each function takes the library, then sequences of scalars or of batched columns."""

    n: int
    m: int
    k: int
    period: float
    steps: int
    step: Callable
    running: dict
    terminal: dict
    weights: dict
    inputs: tuple = (-np.inf, np.inf)
    states: tuple = (-np.inf, np.inf)
    path: Callable | None = field(default=None)

    def system(self):
        return DiscreteSystem(_stacked(self.step), self.n, self.m, self.period)

    def cost(self):
        groups = ({name: _batched(f) for name, f in terms.items()} for terms in (self.running, self.terminal))
        return Terms(*groups, self.weights)

    def limits(self):
        return Limits(self.inputs, self.states, self.path and _stacked(self.path))

    def ipopt(self, tolerance=1e-11):
        """A function from starts and contexts to x and u, by multiple shooting from rest."""
        import casadi

        x, u = casadi.SX.sym("x", self.n, self.steps), casadi.SX.sym("u", self.m, self.steps)
        given = casadi.SX.sym("p", self.n + self.k)
        states = [casadi.vertsplit(part) for part in (given[: self.n], *casadi.horzsplit(x))]
        c, total, defects, rows = casadi.vertsplit(given)[self.n :], 0, [], []
        for k, column in enumerate(casadi.horzsplit(u)):
            inputs = casadi.vertsplit(column)
            total += sum(
                self.weights[name] * f(casadi, states[k], inputs, c) for name, f in self.running.items()
            )
            defects.append(casadi.vertcat(*self.step(casadi, states[k], inputs)) - x[:, k])
            rows += self.path(casadi, states[k], inputs, c) if self.path else []
        total += sum(self.weights[name] * f(casadi, states[-1], c) for name, f in self.terminal.items())
        problem = {
            "x": casadi.vec(casadi.vertcat(x, u)),
            "p": given,
            "f": total,
            "g": casadi.vertcat(*defects, *rows),
        }
        options = {"print_level": 0, "sb": "yes", "tol": tolerance, "bound_relax_factor": 0}
        solver = casadi.nlpsol("plan", "ipopt", problem, {"ipopt": options, "print_time": False})
        low, high = (
            np.tile(np.r_[np.broadcast_to(a, self.n), np.broadcast_to(b, self.m)], self.steps)
            for a, b in zip(self.states, self.inputs, strict=True)
        )
        least = np.r_[np.zeros(self.n * self.steps), np.full(len(rows), -np.inf)]

        def solve(starts, contexts):
            plans = []
            for start, context in zip(starts.numpy(), contexts.numpy(), strict=True):
                rest = np.tile(np.r_[start, np.zeros(self.m)], self.steps)
                found = solver(x0=rest, p=np.r_[start, context], lbx=low, ubx=high, lbg=least, ubg=0)
                assert solver.stats()["success"]
                plans.append(np.array(found["x"]).reshape(self.steps, -1))
            both = torch.from_numpy(np.array(plans))
            return torch.cat([starts[:, None], both[..., : self.n]], 1), both[..., self.n :]

        return solve


def _batched(function):
    return lambda *signals: function(torch, *(None if part is None else part.unbind(-1) for part in signals))


def _stacked(function):
    return lambda *signals: torch.stack(_batched(function)(*signals), -1)


def hand(lib, x):
    return (lib.cos(x[0]) + lib.cos(x[0] + x[1])) / 2, (lib.sin(x[0]) + lib.sin(x[0] + x[1])) / 2


def _distance(lib, x, place):
    across, up = hand(lib, x)
    return (across - place[0]) ** 2 + (up - place[1]) ** 2


def _arm_step(lib, x, u):
    cosine, h = lib.cos(x[1]), 0.048 * lib.sin(x[1])
    a, b, d = 0.16 + 0.096 * cosine, 0.045 + 0.048 * cosine, 0.045
    first, second = u[0] + h * x[3] * (2 * x[2] + x[3]) - 0.05 * x[2], u[1] - h * x[2] ** 2 - 0.05 * x[3]
    gain = 0.04 / (a * d - b * b)
    rates = x[2] + gain * (d * first - b * second), x[3] + gain * (a * second - b * first)
    return [x[0] + 0.04 * rates[0], x[1] + 0.04 * rates[1], *rates]


# Two links reach for a goal past an obstacle.
ARM = Written(
    4,
    2,
    2,
    0.04,
    30,
    _arm_step,
    {
        "goal": lambda lib, x, u, c: _distance(lib, x, c),
        "speed": lambda lib, x, u, c: x[2] ** 2 + x[3] ** 2,
        "obstacle": lambda lib, x, u, c: lib.exp(-_distance(lib, x, (0.45, 0.55)) / (2 * 0.15**2)),
        "shoulder": lambda lib, x, u, c: u[0] ** 2,
        "elbow": lambda lib, x, u, c: u[1] ** 2,
    },
    {"miss": _distance, "rest": lambda lib, x, c: x[2] ** 2 + x[3] ** 2},
    {"goal": 20, "speed": 0.2, "obstacle": 8, "shoulder": 1, "elbow": 2, "miss": 300, "rest": 5},
)


def reaches(count, seed=0):
    """The arm's starts at rest, and its goals."""
    draws = np.random.default_rng(seed).uniform([-0.7, 0.8, 0.6, 0.8], [-0.1, 1.6, 1.2, 1.6], (count, 4))
    first, last = torch.from_numpy(draws).chunk(2, 1)
    return torch.cat([first, 0 * first], 1), torch.stack(hand(torch, last.T), 1)


# A mass moves to a target, with limits on its force and its speed.
SLIDER = Written(
    2,
    1,
    1,
    0.1,
    15,
    lambda lib, x, u: [x[0] + 0.1 * x[1] + 0.005 * u[0], x[1] + 0.1 * u[0]],
    {
        "error": lambda lib, x, u, c: (x[0] - c[0]) ** 2,
        "speed": lambda lib, x, u, c: x[1] ** 2,
        "effort": lambda lib, x, u, c: u[0] ** 2,
    },
    {},
    {"error": 10, "speed": 1, "effort": 0.5},
    (-1, 1),
    ([-np.inf, -0.75], [np.inf, 0.75]),
)
