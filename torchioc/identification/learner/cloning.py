"""A first policy for a plant: the expert's, copied from its runs and checked on a local model."""

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from torchioc.numerics.linalg import eye, least_squares, ratio, spread_evenly

_SAMPLES = 4000  # far more than a linear gain needs
_ANCHORS = 400  # few, because every step of the plant measures its distance to each
_FLOOR = 0.1  # smaller states, which noise may dominate, get no extra weight
_REACH = 0.3  # of an anchor's correction, as a share of its distance from the setpoint
_TOLERATED_COST = 30.0  # times that of the local model's own regulator


class Clone:
    """u = −Kx, plus what that misses at the expert's nearby states. All is in normalised units."""

    def __init__(self, x: Tensor, u: Tensor) -> None:
        x, u = spread_evenly(x, _SAMPLES), spread_evenly(u, _SAMPLES)
        sizes = x.norm(dim=1, keepdim=True)
        weights = (sizes**2 + _FLOOR**2).rsqrt() / len(x) ** 0.5
        self.states, self.inputs = x * weights, u * weights
        misfit = ratio(self.inputs - self.states @ least_squares(self.states, self.inputs), self.inputs)
        # Directions that the expert moved in by less than the misfit say nothing about its gain.
        self.ridge = max(misfit / 3, 1e-9)
        self.K = self._gain(self.ridge, x.new_zeros(u.shape[1], x.shape[1]))
        far = sizes[:, 0] > 2 * _FLOOR
        self.anchors, self.anchor_inputs = spread_evenly(x[far], _ANCHORS), spread_evenly(u[far], _ANCHORS)
        self.corrected = False
        self.nonlinear = misfit > 0.02

    def __call__(self, x: Tensor) -> Tensor:
        u = -self.K @ x
        if not self.corrected:
            return u
        distances = (self.anchors - x).square().sum(1) / self.anchors.square().sum(1)
        nearness = torch.exp(-distances / _REACH**2)
        return u + nearness @ (self.anchor_inputs + self.anchors @ self.K.T) / (nearness.sum() + 0.1)

    def stabilise(self, A: Tensor, B: Tensor) -> None:
        """Move the gain toward the regulator of x⁺ = Ax + Bu until it does well on that model.

        The directions that the expert's runs determine least give way first.
        """
        from scipy.linalg import solve_discrete_are

        a, b = A.numpy(), B.numpy()
        # A model that has no regulator cannot judge the gain, which then stays as it is.
        with suppress(np.linalg.LinAlgError, ValueError):
            P = solve_discrete_are(a, b, np.eye(len(a)), np.eye(b.shape[1]))
            self.K = regulator = torch.from_numpy(
                np.linalg.solve(np.eye(b.shape[1]) + b.T @ P @ b, b.T @ P @ a)
            )
            self.corrected = False
            for ridge in np.geomspace(self.ridge, 10.0, 20).tolist():
                K = self._gain(ridge, regulator)
                if _cost(a, b, K.numpy()) < _TOLERATED_COST * np.trace(P):
                    self.K, self.corrected = K, self.nonlinear and ridge < 3 * self.ridge
                    return

    def _gain(self, ridge: float, prior: Tensor) -> Tensor:
        states = torch.cat([self.states, ridge * eye(prior.shape[1], prior)])
        return least_squares(states, torch.cat([-self.inputs, ridge * prior.T])).T


def _cost(A: np.ndarray, B: np.ndarray, K: np.ndarray) -> float:
    """Σ ‖x‖² + ‖u‖² from each unit start, by repeated squaring; infinite for an unstable loop."""
    loop, total = A - B @ K, np.eye(len(A)) + K.T @ K
    if abs(np.linalg.eigvals(loop)).max() >= 1:
        return np.inf
    for _ in range(30):
        loop, total = loop @ loop, total + loop.T @ total @ loop
    return float(np.trace(total))
