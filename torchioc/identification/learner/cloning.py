"""Behavioural cloning: the expert's policy, copied from its runs and checked on a local model."""

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from torchioc.identification.least_squares import UNSEEN
from torchioc.numerics.linalg import eye, least_squares, ratio, spread_evenly, stein

_SAMPLES = 4000  # far more than a linear gain needs
_ANCHORS = 400  # few, because every step of the plant measures its distance to each
_FLOOR = 0.1  # smaller states, which noise may dominate, get no extra weight
_REACH = 0.3  # of an anchor's correction, as a share of its distance from the setpoint
_TOLERATED_COST = 30  # times that of the local model's own regulator


class ClonedPolicy:
    """u = −Kx, plus what that misses at the expert's nearby states. All is in normalised units."""

    def __init__(self, x: Tensor, u: Tensor) -> None:
        x, u = spread_evenly(x, _SAMPLES), spread_evenly(u, _SAMPLES)
        sizes = x.norm(dim=1, keepdim=True)
        weights = (sizes**2 + _FLOOR**2).rsqrt() / len(x) ** 0.5
        self.states, self.inputs = x * weights, u * weights
        residual = ratio(self.inputs - self.states @ least_squares(self.states, self.inputs), self.inputs)
        # Directions that the expert moved in by less than the residual say nothing about its gain.
        self.ridge = max(residual / 3, UNSEEN)
        self.K = self._gain(self.ridge, x.new_zeros(u.shape[1], x.shape[1]))
        far = sizes[:, 0] > 2 * _FLOOR
        self.anchors, self.anchor_inputs = spread_evenly(x[far], _ANCHORS), spread_evenly(u[far], _ANCHORS)
        self.corrected = False
        self.nonlinear = residual > 0.02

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

        # A model that has no regulator cannot judge the gain, which then stays as it is.
        with suppress(np.linalg.LinAlgError, ValueError):
            P = torch.from_numpy(solve_discrete_are(A, B, np.eye(len(A)), np.eye(B.shape[1])))
            regulator = torch.linalg.solve(eye(B.shape[1], B) + B.T @ P @ B, B.T @ P @ A)
            self.K, self.corrected = regulator, False
            for ridge in np.geomspace(self.ridge, 10, 20).tolist():
                K = self._gain(ridge, regulator)
                # The cost of an unstable loop is not finite, and fails the comparison.
                if 0 < stein(A - B @ K, eye(len(A), A) + K.T @ K).trace() < _TOLERATED_COST * P.trace():
                    self.K, self.corrected = K, self.nonlinear and ridge < 3 * self.ridge
                    return

    def _gain(self, ridge: float, prior: Tensor) -> Tensor:
        states = torch.cat([self.states, ridge * eye(prior.shape[1], prior)])
        return least_squares(states, torch.cat([-self.inputs, ridge * prior.T])).T
