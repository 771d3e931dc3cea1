"""Optimal plans by IPOPT, which shares nothing with the package's own optimiser.

A plant or a term takes a library `lib`, CasADi or torch, and lists of scalar coordinates, so that one formula
serves the expert and the fit.
"""

import numpy as np
import pytest
import torch

import torchioc as ioc
from torchioc.systems import DiscreteSystem

casadi = pytest.importorskip("casadi")


def ipopt_plans(step, running, terminal, starts, m, steps, contexts=None, limits=None, rate=0.0, before=0.0):
    """x (runs, steps + 1, n) and u (runs, steps, m). `limits(x, u, next x)` lists what must not exceed 0."""
    starts = np.asarray(starts, dtype=float)
    contexts = np.zeros((len(starts), 0)) if contexts is None else np.asarray(contexts)
    contexts = contexts if contexts.ndim == 3 else contexts[:, None].repeat(steps + 1, 1)
    opti = casadi.Opti()
    X, U = opti.variable(starts.shape[1], steps + 1), opti.variable(m, steps)
    first, C = opti.parameter(starts.shape[1]), opti.parameter(max(contexts.shape[2], 1), steps + 1)
    x, u, c = ([casadi.vertsplit(M[:, k]) for k in range(M.shape[1])] for M in (X, U, C))
    opti.subject_to(X[:, 0] == first)
    for k in range(steps):
        opti.subject_to(X[:, k + 1] == casadi.vertcat(*step(casadi, x[k], u[k])))
        for row in limits(x[k], u[k], x[k + 1]) if limits else []:
            opti.subject_to(row <= 0)
    changes = casadi.diff(casadi.horzcat(casadi.DM.ones(m) * before, U), 1, 1)
    paid = sum(running(casadi, x[k], u[k], c[k]) for k in range(steps)) + terminal(casadi, x[-1], c[-1])
    opti.minimize(paid + casadi.sum2(casadi.sum1(casadi.DM(np.ones(m) * rate) * changes**2)))
    opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes", "tol": 1e-11})
    plans = []
    for start, context in zip(starts, contexts, strict=True):
        opti.set_value(first, start)
        opti.set_value(C, context[: steps + 1].T if context.size else 0)
        opti.set_initial(X, np.tile(start[:, None], steps + 1))
        solution = opti.solve()
        plans.append((solution.value(X).T, np.reshape(solution.value(U), (m, steps)).T))
    return tuple(torch.from_numpy(np.stack(part)) for part in zip(*plans, strict=True))


def in_torch(formula):
    """`formula` as a function of batched tensors."""

    def function(*tensors):
        values = formula(torch, *(None if each is None else each.unbind(-1) for each in tensors))
        return torch.stack(values, -1) if isinstance(values, list) else values

    return function


def weighted(terms, weights):
    return lambda lib, *point: sum(weights[name] * term(lib, *point) for name, term in terms.items())


def named(terms, terminal=None, **modules):
    running, last = (
        {name: in_torch(term) for name, term in part.items()} for part in (terms, terminal or {})
    )
    return ioc.nn.Terms(running | modules, terminal=last or None)


def weight_errors(fit, truth):
    """The relative error of each weight, at the fit's own scale."""
    total = sum(truth.values()) / sum(fit.weights.values())
    return {name: abs(float(fit.weights[name]) * total / weight - 1) for name, weight in truth.items()}


def arm_step(lib, x, u):
    """Two links of 0.5 m, by the semi-implicit Euler rule over 40 ms."""
    c, h = lib.cos(x[1]), 0.048 * lib.sin(x[1])
    a, b, d = 0.16 + 0.096 * c, 0.045 + 0.048 * c, 0.045
    upper, lower = u[0] + h * x[3] * (2 * x[2] + x[3]) - 0.05 * x[2], u[1] - h * x[2] ** 2 - 0.05 * x[3]
    first = x[2] + 0.04 * (d * upper - b * lower) / (a * d - b * b)
    second = x[3] + 0.04 * (a * lower - b * upper) / (a * d - b * b)
    return [x[0] + 0.04 * first, x[1] + 0.04 * second, first, second]


def hand(lib, x):
    return [(lib.cos(x[0]) + lib.cos(x[0] + x[1])) / 2, (lib.sin(x[0]) + lib.sin(x[0] + x[1])) / 2]


def distance(lib, x, point):
    """Squared, from the hand."""
    return sum((a - b) ** 2 for a, b in zip(hand(lib, x), point, strict=True))


def bump(lib, x, width, centre=(0.45, 0.55)):
    return lib.exp(-distance(lib, x, centre) / (2 * width**2))


class Obstacle(torch.nn.Module):
    def __init__(self, width):
        super().__init__()
        self.width = torch.nn.Parameter(torch.tensor(width))

    def forward(self, x, u, c):
        return bump(torch, x.unbind(-1), self.width)


ARM = DiscreteSystem(in_torch(arm_step), 4, 2, 0.04)
ARM_TIMES = 0.04 * torch.arange(31).double()
RUNNING_TERMS = {
    "goal": lambda lib, x, u, c: distance(lib, x, c),
    "speed": lambda lib, x, u, c: x[2] ** 2 + x[3] ** 2,
    "obstacle": lambda lib, x, u, c: bump(lib, x, 0.15),
    "shoulder": lambda lib, x, u, c: u[0] ** 2,
    "elbow": lambda lib, x, u, c: u[1] ** 2,
}
TERMINAL_TERMS = {
    "miss": lambda lib, x, c: distance(lib, x, c),
    "stop": lambda lib, x, c: x[2] ** 2 + x[3] ** 2,
}
ARM_WEIGHTS = {"goal": 20, "speed": 0.2, "obstacle": 8, "shoulder": 1, "elbow": 2, "miss": 300, "stop": 5}


def reaches(runs=12, seed=0, weights=ARM_WEIGHTS, steps=30, **options):
    """x, u and the goals of the arm."""
    random = np.random.default_rng(seed)
    starts = np.pad(random.uniform((-0.7, 0.8), (-0.1, 1.6), (runs, 2)), ((0, 0), (0, 2)))
    goals = np.stack(hand(np, random.uniform((0.6, 0.8), (1.2, 1.6), (runs, 2)).T), 1)
    running, terminal = weighted(RUNNING_TERMS, weights), weighted(TERMINAL_TERMS, weights)
    return *ipopt_plans(arm_step, running, terminal, starts, 2, steps, goals, **options), torch.from_numpy(
        goals
    )
