"""Among the costs that give the expert's behaviour, the simplest admissible one.

Every kind of fit selects by one convex program: minimise the off-diagonal weight over the family of
equivalent costs, subject to R ⪰ I and Q ⪰ 0. It has a closed form where the constraints are inactive, and
otherwise goes to a conic solver. Where it is infeasible, membership of the family becomes a penalty.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchioc.numerics.linalg import ratio
from torchioc.numerics.tolerances import LOG_RESOLUTION, ROUNDOFF, SOLVER_TOLERANCE
from torchioc.optimality.conic import least_norm
from torchioc.optimality.family import Family
from torchioc.optimality.multipliers import simplest_by_multipliers

# The interior-point solver is the more exact, but its time grows as n⁶: 0.1 s at this many states.
_MANY_STATES = 16
_LARGEST_CONIC = 2000  # coordinates; it needs minutes beyond this
_NEGLIGIBLE_DIP = (
    SOLVER_TOLERANCE / 10
)  # a dip of Q below zero, beside the whole cost, that still counts as admissible


class CostConditions(Protocol):
    """What selection asks of the optimality conditions, beside the family of costs that meet them."""

    def gap(self, cost: Tensor) -> float:
        """How far a cost is from meeting them, as a relative error."""

    def relaxation(self) -> tuple[Tensor, Tensor] | None:
        """Columns that span more costs, and the map from their coordinates to the residual."""


def select_cost(conditions: CostConditions, family: Family, error: float) -> Tensor:
    """The simplest admissible cost, or failing that the admissible cost nearest to one, with trace R = m.

    `error` is the gap that the data's own error explains.
    """
    space, best_gap = family.space, None
    best = space.rescaled(space.unit_inputs)
    # Three times the error, and more while the gap stays too small to matter to anybody.
    enough = max(3 * error, 100 * min(error, LOG_RESOLUTION), 10 * LOG_RESOLUTION)
    for candidate in _candidates(conditions, family):
        if candidate is None or not candidate.isfinite().all():
            continue
        cost = space.rescaled(space.clipped(candidate))
        gap = conditions.gap(cost)
        if (
            gap > enough
            and space.weakest_input(candidate) > 0
            and space.negativity(candidate) <= _NEGLIGIBLE_DIP
        ):
            # Along a slow mode of a stiff plant, even clipping the solver's rounding moves the gain.
            whole = space.rescaled(candidate)
            gap, cost = min((gap, cost), (conditions.gap(whole), whole), key=lambda pair: pair[0])
        # Later candidates are less simple, so they must be clearly nearer.
        if best_gap is None or gap < 0.7 * best_gap:
            best, best_gap = cost, gap
        if best_gap <= enough:
            break
    return best


@dataclass(frozen=True)
class RowConditions:
    """The conditions `rows` c = 0 on the costs `columns` c, where `columns` are orthonormal cost vectors."""

    columns: Tensor
    rows: Tensor

    def gap(self, cost: Tensor) -> float:
        return ratio(self.rows @ (self.columns.T @ cost), self.columns.T @ cost)

    def relaxation(self) -> tuple[Tensor, Tensor]:
        return self.columns, self.rows


def _candidates(conditions: CostConditions, family: Family) -> Iterator[Tensor | None]:
    """From the cheapest to find to the dearest."""
    space = family.space
    unconstrained = family.cost_vectors(family.simplest_at_fixed_trace())
    if unconstrained.isfinite().all():
        if _is_settled(family, unconstrained):
            yield unconstrained
        if space.quadratic and space.n >= _MANY_STATES and not space.problem.diagonal:
            yield simplest_by_multipliers(family)
    if family.dimension <= _LARGEST_CONIC:
        objective = space.off_diagonal(family.basis.T, family.tie).T
        # Rounding alone can empty a set with no interior, so Q may dip a little before it is clipped.
        for slack in (100 * ROUNDOFF, 10 * SOLVER_TOLERANCE, 10 * LOG_RESOLUTION):
            yield least_norm(space, family.basis, objective, slack)
    relaxed = conditions.relaxation()
    if relaxed is not None:
        columns, residual = relaxed
        # Where the data cannot tell two costs apart, simplicity still decides.
        objective = min(10 * family.error, 0.1) * space.off_diagonal(columns.T, family.tie).T
        yield least_norm(space, columns, torch.cat([residual, objective]))
    yield unconstrained


def _is_settled(family: Family, unconstrained: Tensor) -> bool:
    """Whether the constraints are inactive: the cost is admissible, and is diagonal or has the only R."""
    space, weakest = family.space, family.space.weakest_input(unconstrained)
    if weakest <= 0 or space.negativity(unconstrained) > _NEGLIGIBLE_DIP:
        return False
    if space.off_diagonal(unconstrained, 0.0).norm() <= family.tie * weakest:
        return True
    inputs = family.span if isinstance(family.span, Tensor) else family.span.others
    return int(torch.linalg.matrix_rank(inputs[: space.split], rtol=SOLVER_TOLERANCE / 10)) == 1
