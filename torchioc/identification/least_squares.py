"""Regressions that know how well the data excite them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.numerics.linalg import Randomness, singular_directions

ROUNDING = 1e-13  # a relative residual of some hundred ulps: the least that any error estimate assumes
UNSEEN = 1e-9  # directions that the data excite less than this are left out of a regression


class Misfit(NamedTuple):
    """Relative residuals of the two stages."""

    policy: float
    motion: float


class Regression:
    """Least squares on features that are orthonormal over the data's range: `excitation` ≈ 1 is ideal."""

    def __init__(self, features: Tensor) -> None:
        self.features = features
        self.excitation, self.directions = singular_directions(features)
        self.coverage = float(self.excitation[0] / self.excitation[-1].clamp(min=1e-300))

    def solve(self, targets: Tensor) -> Tensor:
        seen = self.excitation > UNSEEN * self.excitation[-1]
        directions = self.directions[:, seen]
        Q, T = torch.linalg.qr(self.features @ directions)
        return directions @ torch.linalg.solve_triangular(T, Q.T @ targets, upper=True)

    def hidden_error(self, residuals: Tensor, random: Randomness) -> Tensor:
        """A draw of the coefficients' error, if as much misfit hides in the features as each target shows.

        Smooth misfit along a few runs is absorbed by weak directions, so the residual understates it there.
        """
        s = torch.maximum(self.excitation, 1e-16 * self.excitation[-1]).clamp(min=1e-100)
        response = (s[-1] / (30 * s)).clamp(1, 30) / s / len(s) ** 0.5
        return self.directions @ (response[:, None] * random.normal(len(s), len(residuals)) * residuals)
