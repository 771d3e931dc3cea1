"""The linear space of equivalent costs, and the measure of simplicity on it."""

from functools import cached_property

import torch
from torch import Tensor

from torchioc.numerics.linalg import Randomness, conjugate_gradients, eye, singular_directions
from torchioc.numerics.tolerances import LOG_RESOLUTION, SOLVER_TOLERANCE
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.lyapunov_span import LyapunovSpan

# Far below the weakest tie, so that a diagonal cost is recognised as one.
_TOLERANCE = SOLVER_TOLERANCE / 10
_ROUGH = 1e-4  # enough for a cost that is far from diagonal, since every iterate has the policy exactly


class Family:
    """The costs in `span`: orthonormal columns (A, d), or an operator that stands for them.

    `error` is the relative error of the data behind it. A cost's coordinates are z, and zᵀHz is the square
    of its off-diagonal weight.
    """

    def __init__(self, space: CostSpace, span: Tensor | LyapunovSpan, error: float) -> None:
        self.space, self.span, self.error, self.dimension = space, span, error, span.shape[1]
        # Ties must be broken more strongly than errors in the data could break them.
        self.tie = min(max(30 * error, 10 * LOG_RESOLUTION), 0.05)
        self._simplest = None if isinstance(span, Tensor) else self._simplest_by_iteration()
        if self._simplest is None:
            self.span = self.basis

    @cached_property
    def basis(self) -> Tensor:
        """Orthonormal columns (A, d). Beyond some tens of states, forming them is slow."""
        return self.span if isinstance(self.span, Tensor) else self.span.orthonormal()

    def cost_vectors(self, z: Tensor) -> Tensor:
        """From coordinates (..., d) to costs (..., A)."""
        return z @ self.span.T if isinstance(self.span, Tensor) else self.span.cost_vectors(z)

    def transposed(self, costs: Tensor) -> Tensor:
        """The transpose of `cost_vectors`, which takes a gradient (..., A) to one in the coordinates."""
        return costs @ self.span if isinstance(self.span, Tensor) else self.span.transposed(costs)

    def beside(self, cost: Tensor) -> Tensor:
        """The part of `cost` that is orthogonal to the family."""
        z = self.transposed(cost)
        if not isinstance(self.span, Tensor):
            if cost.norm() < _TOLERANCE * self.space.problem.input_scale.square().min():
                return cost  # rounding, beside any cost whose R has trace m
            z, _ = conjugate_gradients(lambda z: self.transposed(self.cost_vectors(z)), z, _TOLERANCE)
        return cost - self.cost_vectors(z)

    def directions(self, count: int) -> Tensor:
        """`count` orthonormal costs, as columns."""
        if isinstance(self.span, Tensor) or count >= self.dimension:
            return self.basis[:, :count]
        first = torch.eye(count, self.dimension, dtype=torch.float64, device=self.space.identity.device)
        return torch.linalg.qr(self.cost_vectors(first).T).Q

    def simplest_at_fixed_trace(self) -> Tensor:
        """The coordinates of the least off-diagonal cost with trace m, whether admissible or not."""
        trace = self.transposed(self.space.unit_inputs)
        z = self._solve(trace) if self._simplest is None else self._simplest
        return z * (self.space.m / (trace @ z))

    def aligned(self, changes: Tensor) -> Tensor:
        """`changes` (A, k) of a cost, less the moves within the family that selection would undo."""
        trace = self.transposed(self.space.unit_inputs)
        gradients = self.transposed(self.space.off_diagonal(changes.T, self.tie, power=2))
        # The shift leaves alone the directions that only the last of the ties decides.
        solved = self._solve(torch.cat([-gradients, trace[None]]), 1e-3 * self.tie**2)
        z, lever = solved[:-1], solved[-1]
        excess = self.space.unit_inputs @ changes + z @ trace
        return changes + self.cost_vectors(z - excess[:, None] * lever / (trace @ lever)).T

    def _solve(self, right: Tensor, shift: float = 0.0) -> Tensor:
        """(H + shift·I)⁻¹ right, for `right` (..., d), up to a multiple of the simplest cost."""
        if not isinstance(self.span, Tensor):
            return self._iterate(right)[0]
        axes, curvature = self._weak_axes
        along = right @ axes
        return along / (curvature + shift) @ axes.T + (right - along @ axes.T) / (1 + shift)

    @cached_property
    def _weak_axes(self) -> tuple[Tensor, Tensor]:
        """Eigenvectors and eigenvalues of H. For a quadratic Q, all but n + m of the eigenvalues are 1."""
        space, basis = self.space, self.basis
        special = (
            torch.linalg.qr(basis[space.diagonal].T).Q if space.quadratic else eye(self.dimension, basis)
        )
        s, turn = singular_directions(space.off_diagonal(self.cost_vectors(special.T), self.tie).T)
        return special @ turn, s.square()

    def _iterate(self, right: Tensor, tolerance: float = _TOLERANCE) -> tuple[Tensor, bool]:
        # H is singular along a diagonal cost. A penalty on the trace cures that, and moves no minimum.
        unit = self.space.unit_inputs / self.space.m**0.5

        def curvature(z: Tensor) -> Tensor:
            x = self.cost_vectors(z)
            return self.transposed(self.space.off_diagonal(x, self.tie, 2) + (x @ unit)[..., None] * unit)

        return conjugate_gradients(curvature, right, tolerance)

    def _simplest_by_iteration(self) -> Tensor | None:
        """None where H is too ill-conditioned for that, as it is when several costs are diagonal."""
        trace = self.transposed(self.space.unit_inputs)
        z, converged = self._iterate(trace, _ROUGH)
        cost = self.cost_vectors(z)
        if converged and self.space.off_diagonal(cost, 0.0).norm() > _ROUGH**0.25 * cost.norm():
            return z
        probe = Randomness(0, trace.device).normal(self.dimension)
        (z, response), converged = self._iterate(torch.stack([trace, probe]))
        return z if converged and response.norm() * self.tie < 10 * probe.norm() else None
