"""Experts, probed logs and scores that the tests of model-free recovery share."""

from functools import cache

import torch

from torchioc import Trajectories
from torchioc.forward import demonstrate, linearize, lqr
from torchioc.methods.paper.attitude_study import RegulatedQuadrotor
from torchioc.numerics.linalg import Randomness, ratio
from torchioc.systems import NonlinearExample
from torchioc.systems.sampling import held_flow

EXAMPLE, QUADROTOR = NonlinearExample(), RegulatedQuadrotor()


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def clock(steps, dt):
    return dt * torch.arange(steps + 1, dtype=torch.float64)


def probed_log(system, policy, starts, steps, dt, amplitude, hold=1, seed=0):
    """Runs under `policy` plus uniform random steps, with held inputs."""
    signal = amplitude * (2 * Randomness(seed).uniform(steps, len(starts), system.n_inputs) - 1)
    x, u = [starts], []
    for k in range(steps):
        u.append(policy(x[-1]) + signal[k // hold])
        x.append(held_flow(system, x[-1], u[-1], dt, 1e-11))
    return Trajectories(clock(steps, dt), torch.stack(x, 1), torch.stack(u, 1))


@cache
def example_run():
    return demonstrate(EXAMPLE, [2.0, 2.0], clock(800, 0.01))


@cache
def example_log(amplitude=0.5, hold=5):
    return probed_log(EXAMPLE, EXAMPLE.policy, EXAMPLE.sample_starts(6, 1), 150, 0.01, amplitude, hold)


@cache
def quadrotor_run():
    return demonstrate(QUADROTOR, [1.5, 1.7, 1.8, 0, 0, 0], clock(4000, 0.001))


@cache
def quadrotor_log():
    return probed_log(QUADROTOR, QUADROTOR.policy, 0.1 * QUADROTOR.sample_starts(16, 1), 120, 0.001, 0.05, 10)


def distance_from_family(Q):
    """From the first example's equivalent costs, (1 + 2c)x1² − 2c·x1x2 + x2²."""
    c = (Q[0, 0] - 1 - Q[0, 1]) / 3
    return float((Q - tensor([[1 + 2 * c, -c], [-c, 1]])).norm())


def gain_error(fit, system):
    A, B = linearize(system)
    K = lqr(A, B, system.Q_matrix, system.R)[0]
    return ratio(lqr(A, B, fit.Q_matrix, fit.R)[0] - K, K)
