"""The linear space of equivalent costs, and the measure of plainness on it."""

import torch
from torch import Tensor

from torchioc.linalg import eye, singular_directions
from torchioc.optimality.cost_space import CostSpace


class Family:
    """The span of the orthonormal columns of `basis`. `error` is the relative error of the data behind it.

    For a quadratic Q the off-diagonal weight is ‖z‖² except along at most n + m `axes`, so every solve
    with it is cheap.
    """

    def __init__(self, space: CostSpace, basis: Tensor, error: float) -> None:
        self.space, self.basis, self.error = space, basis, error
        # Ties must be broken more strongly than errors in the data could break them.
        self.tie = min(max(30 * error, 1e-5), 0.05)
        special = (
            torch.linalg.qr(basis[space.diagonal].T).Q if space.quadratic else eye(basis.shape[1], basis)
        )
        s, turn = singular_directions(space.clutter(basis @ special, self.tie))
        self.axes, self.curvature = special @ turn, s.square()
        self.trace = space.identity @ basis[: space.split]

    def solve(self, right: Tensor, shift: float = 0.0) -> Tensor:
        """(H + shift·I)⁻¹ right, for `right` (d, k), where zᵀHz is the off-diagonal weight."""
        along = self.axes.T @ right
        rest = (right - self.axes @ along) / (1 + shift)
        return self.axes @ (along / (self.curvature[:, None] + shift)) + rest

    def plainest_at_fixed_trace(self) -> Tensor:
        """The member with the least off-diagonal weight and trace m, whether admissible or not."""
        z = self.solve(self.trace[:, None])[:, 0]
        return self.basis @ z * (self.space.m / (self.trace @ z))

    def aligned(self, changes: Tensor) -> Tensor:
        """`changes` (A, k) of a member, less the moves within the family that selection would undo."""
        space, shift = self.space, 1e-3 * self.tie**2
        z = -self.solve(self.basis.T @ space.clutter(space.clutter(changes, self.tie), self.tie), shift)
        lever = self.solve(self.trace[:, None], shift)
        excess = space.identity @ changes[: space.split] + self.trace @ z
        return changes + self.basis @ (z - lever * excess / (self.trace @ lever))
