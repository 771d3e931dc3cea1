"""A nonlinear discrete plant with a known value function."""

import numpy as np
import torch

import torchioc as ioc


def bent(x, u):
    """V = ‖x‖² solves its Bellman equation for `bent_cost` and R = 1."""
    return torch.stack([0.5 * x[..., 1], 0.5 * x[..., 0] + 0.25 * x[..., 1] ** 2 + u[..., 0]], -1)


def bent_demos(runs, steps=6):
    x, u = [torch.from_numpy(np.random.default_rng(0).uniform(-1, 1, (runs, 2)))], []
    for _ in range(steps):
        u.append(-bent(x[-1], 0 * x[-1])[:, 1:] / 2)
        x.append(bent(x[-1], u[-1]))
    return ioc.Trajectories(0.1 * np.arange(steps + 1), torch.stack(x, 1), torch.stack(u, 1))


def bent_cost(x):
    return x.square().sum(-1) - x[..., 1] ** 2 / 4 - bent(x, 0 * x)[..., 1] ** 2 / 2
