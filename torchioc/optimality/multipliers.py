"""Cost selection for many states: the method of multipliers, with Newton steps by conjugate gradients.

Every iterate lies in the family exactly, so the tolerance bears on how simple the cost is, not on its gain.
"""

import torch
from torch import Tensor

from torchioc.numerics.linalg import conjugate_gradients, eye, pack, ratio, unpack
from torchioc.numerics.tolerances import ROUNDOFF
from torchioc.optimality.family import Family
from torchioc.optimality.lyapunov_span import FEW_COLUMNS

# Q is aimed this share of its typical weight inside the cone, so that an answer near it is admissible too.
_MARGIN = 1e-3
_TOLERANCE = 1e-2  # of the last step; the cost is then within a per cent or two of the simplest
_PENALTIES = (30.0, 3e4)  # the first and the greatest, beside a curvature of at most 1 from the objective
_STEPS = 30  # a set that is thicker than the margin takes 5 to 20
_REPAIRS = 80  # steps, which bring a set with no interior within 1e-4 or so


def simplest_by_multipliers(family: Family) -> Tensor | None:
    """The simplest cost with R ⪰ I and a quadratic Q ⪰ 0. Failing that, a large family's nearest."""
    space = family.space
    x = family.cost_vectors(family.simplest_at_fixed_trace())
    margin = _MARGIN * unpack(x[space.split :]).diagonal().abs().median()
    floor = torch.cat([space.identity, margin * pack(eye(space.n, x))])
    multiplier, penalty, previous = torch.zeros_like(x), _PENALTIES[0], torch.inf
    point = _Lagrangian(family, x, floor, 1 / penalty)
    for _ in range(_STEPS):
        x, point = point.x, point.after_newton_step()
        violation = float((point.shortfall + multiplier / penalty).norm())
        settled = ratio(point.x - x, x) <= _TOLERANCE and violation <= 3 * _TOLERANCE * space.m**0.5
        if settled and space.negativity(point.x) == 0:
            return point.x
        # The multiplier waits until the inner problem is solved as well as the constraints are met.
        if settled or point.gradient.norm() <= 0.3 * violation:
            multiplier = -penalty * point.shortfall
            penalty = min(penalty * (3 if violation > 0.3 * previous else 1), _PENALTIES[1])
            point, previous = (
                _Lagrangian(family, point.x, floor + multiplier / penalty, 1 / penalty),
                violation,
            )
    # A small family is better left to the interior-point solver.
    return _repaired(family, point.x) if family.dimension > FEW_COLUMNS else None


def _repaired(family: Family, x: Tensor) -> Tensor:
    """Where Q must be singular or nearly so, admissibility alone is sought, by regularised Newton steps."""
    point = _Lagrangian(family, x, family.space.unit_inputs, 0.0)
    for _ in range(_REPAIRS):
        # Admissible but for rounding, or as near as a family with no admissible cost comes.
        if (
            ratio(point.shortfall, point.x) < 100 * ROUNDOFF
            or ratio(point.gradient, point.shortfall) < _MARGIN
        ):
            break
        point = point.after_newton_step(damping=ratio(point.gradient, point.x))
    return point.x


class _Lagrangian:
    """The augmented Lagrangian ½·weight·‖off-diagonal part‖² + ½‖negative part of x − floor‖² at `x`."""

    def __init__(self, family: Family, x: Tensor, floor: Tensor, weight: float) -> None:
        self.family, self.x, self.floor, self.weight = family, x, floor, weight
        values, self.vectors = torch.linalg.eigh(family.space.joined(x - floor))
        count = int((values < 0).sum())
        below, self.active = values[:count, None], self.vectors[:, :count]
        # Divided differences of min(λ, 0). A mixed pair stands for its mirror image too, as packing averages.
        self.slopes = torch.cat([below.new_ones(count, count), 2 * below / (below - values[count:])], 1)
        self.shortfall = family.space.separated(self.active @ (below * self.active.T))
        pull = weight * family.space.off_diagonal(x, family.tie, power=2)
        self.value = float(x @ pull + self.shortfall @ self.shortfall) / 2
        self.gradient = family.transposed(pull + self.shortfall)

    def _curvature(self, z: Tensor) -> Tensor:
        space, move = self.family.space, self.family.cost_vectors(z)
        turned = self.slopes * (self.active.T @ space.joined(move) @ self.vectors)
        bend = space.separated(self.active @ (turned @ self.vectors.T))
        return self.family.transposed(
            bend.add_(space.off_diagonal(move, self.family.tie, 2), alpha=self.weight)
        )

    def after_newton_step(self, damping: float = 0.0) -> "_Lagrangian":
        # The active eigenvalues change from step to step, so one digit is all that a step is worth.
        z, _ = conjugate_gradients(lambda z: self._curvature(z).add_(z, alpha=damping), -self.gradient, 0.1)
        move, descent = self.family.cost_vectors(z), float(z @ self.gradient)
        for length in (0.5**k for k in range(30)):
            trial = _Lagrangian(self.family, self.x + length * move, self.floor, self.weight)
            if trial.value <= self.value + 1e-4 * length * descent:  # Armijo's rule
                return trial
        return self
