"""Cost selection for many states: the method of multipliers, with Newton steps by conjugate gradients.

Every iterate lies in the family exactly, so the tolerance bears on how plain the cost is, not on its gain.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchioc.linalg import conjugate_gradients, eye, pack, unpack
from torchioc.optimality.family import Family

# Q is kept this share of its typical weight inside the cone, so that an answer near it is admissible too.
_MARGIN = 1e-3
_TOLERANCE = 1e-3  # of the gradient and of R ⪰ I; the entries are then within about this of the plainest
_PENALTIES = (3.0, 3e4)  # the first and the greatest, beside a curvature of at most 1 from the objective
_STEPS = 100  # a set with an interior takes 5 to 30


def plainest_by_multipliers(family: Family) -> Tensor:
    """The plainest member with R ⪰ I and a quadratic Q ⪰ 0, or else the last one tried."""
    space = family.space
    x = family.members(family.plainest_at_fixed_trace())
    margin = _MARGIN * unpack(x[space.split :]).diagonal().abs().median()
    floor = torch.cat([space.identity, margin * pack(eye(space.n, x))])
    multiplier, penalty, previous = torch.zeros_like(x), _PENALTIES[0], torch.inf
    point = _Point(family, x, floor, penalty)
    for _ in range(_STEPS):
        point = point.after_newton_step()
        violation = point.shortfall + multiplier / penalty
        slope, size = float(point.gradient.norm()), float(violation.norm())
        settled = slope <= _TOLERANCE * point.scale and size <= _TOLERANCE * space.m**0.5
        if settled and space.negativity(point.x) == 0:
            break
        # The multiplier waits until the inner problem is solved as well as the constraints are met.
        if slope <= max(0.3 * penalty * size, _TOLERANCE * point.scale):
            multiplier = -penalty * point.shortfall
            penalty, previous = min(penalty * (3 if size > 0.3 * previous else 1), _PENALTIES[1]), size
            point = _Point(family, point.x, floor + multiplier / penalty, penalty)
    return point.x


class _Point:
    """The augmented Lagrangian ½‖off-diagonal weight‖² + ½·penalty·‖negative part of x − floor‖² at `x`."""

    def __init__(self, family: Family, x: Tensor, floor: Tensor, penalty: float) -> None:
        self.family, self.x, self.floor, self.penalty = family, x, floor, penalty
        self.sizes = [family.space.split, len(x) - family.space.split]
        parts, self.derivatives = zip(*map(_negative_part, (x - floor).split(self.sizes)), strict=True)
        self.shortfall = torch.cat(parts)
        pull = family.space.off_diagonal(x, family.tie, power=2)
        self.value = float(x @ pull + penalty * self.shortfall @ self.shortfall) / 2
        self.gradient = family.transposed(pull + penalty * self.shortfall)
        self.scale = float(pull.norm()) + family.tie

    def _curvature(self, z: Tensor) -> Tensor:
        move = self.family.members(z)
        result = self.family.space.off_diagonal(move, self.family.tie, power=2)
        for derivative, part, out in zip(
            self.derivatives, move.split(self.sizes), result.split(self.sizes), strict=True
        ):
            if derivative is not None:
                out.add_(derivative(part), alpha=self.penalty)
        return self.family.transposed(result)

    def after_newton_step(self) -> "_Point":
        # The active eigenvalues change from step to step, so one digit is all that a step is worth.
        z, _ = conjugate_gradients(self._curvature, -self.gradient, 0.1)
        move, descent = self.family.members(z), float(z @ self.gradient)
        for length in (0.5**k for k in range(30)):
            trial = _Point(self.family, self.x + length * move, self.floor, self.penalty)
            if trial.value <= self.value + 1e-4 * length * descent:
                return trial
        return self


def _negative_part(packed: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor] | None]:
    """The projection of a packed matrix onto the negative cone, and its derivative unless that is zero."""
    values, vectors = torch.linalg.eigh(unpack(packed))
    count = int((values < 0).sum())
    if not count:
        return torch.zeros_like(packed), None
    below, active = values[:count, None], vectors[:, :count]
    # Divided differences of min(λ, 0). A mixed pair stands for its mirror image too, since `pack` averages.
    weights = torch.cat([torch.ones_like(below * below.T), 2 * below / (below - values[count:])], 1)
    return (
        pack(active @ (below * active.T)),
        lambda change: pack(active @ (weights * (active.T @ unpack(change) @ vectors) @ vectors.T)),
    )
