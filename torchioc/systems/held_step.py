"""One sampling interval under a held input.

A step is a Gauss collocation solved by fixed-point iteration. All its nodes are evaluated in one batch, so
it needs fewer calls of f and g than an explicit Runge-Kutta step, and has no solver to set up.
"""

from functools import cache

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torchioc.systems.base import System

_NODES = 6
_SWEEPS = 16
_ATTEMPTS = 2000


def advance(system: System, x: Tensor, u: Tensor, dt: float, tolerance: float) -> Tensor:
    """x(dt) from x(0) = `x` (runs, n) under constant `u` (runs, m); NaN for a run that cannot be followed."""
    remaining, step = dt, dt
    for _ in range(_ATTEMPTS):
        end, error = _collocate(system, x, u, step, tolerance)
        if error.max() <= tolerance:
            x, remaining = end, remaining - step
            if remaining <= 0:
                return x
            step = min(1.5 * step, remaining)
        else:
            step /= 2
            if step < 1e-12 * dt:
                break
    growth = system(x, u).norm(dim=-1).nan_to_num(torch.inf)
    return x.index_fill(0, growth.argmax(), torch.nan)


def _collocate(system: System, x: Tensor, u: Tensor, dt: float, tolerance: float) -> tuple[Tensor, Tensor]:
    """The end state, and each run's estimated relative error."""
    integrals, highest = _weights(x.device)
    x, u = x[:, None], u[:, None]
    points = x + dt * integrals.sum(1, keepdim=True) * system(x, u)
    size = points.abs().amax((1, 2)).clamp_min(1e-300)
    u = u.expand(-1, _NODES + 1, -1)
    for _ in range(_SWEEPS):
        slopes = dt * system(points, u)
        points, previous = x + integrals @ slopes, points
        change = (points - previous).abs().amax((1, 2)) / size
        # Each sweep gains at least a digit here, so the last change overstates what is left.
        if not 10 * tolerance < float(change.max()) < 1e3:
            break
    # A kink in f or g shows in the highest coefficient, which is negligible where they are smooth.
    roughness = (highest @ slopes).abs().amax(1) / size
    return points[:, -1], torch.maximum(change / 10, roughness / 1e3)


@cache
@torch.inference_mode(False)
def _weights(device: torch.device) -> tuple[Tensor, Tensor]:
    """From slopes at the nodes and the end: integrals up to each, and the top Legendre coefficient."""
    nodes = legendre.leggauss(_NODES)[0]
    points = np.append(nodes, 1.0)
    coefficients = np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    integrals = legendre.legval(points, legendre.legint(coefficients, lbnd=-1)).T / 2
    highest = np.linalg.inv(legendre.legvander(points, _NODES))[-1]
    padded = np.pad(integrals, ((0, 0), (0, 1)))
    return torch.from_numpy(padded).to(device), torch.from_numpy(highest).to(device)
