"""The costs that give the same policy on this plant."""

from dataclasses import dataclass, field
from functools import cache, cached_property

import torch
from torch import Tensor

from torchioc.errors import DataError
from torchioc.numerics.linalg import eye, pack, singular_directions
from torchioc.numerics.tolerances import ROUNDOFF, SOLVER_TOLERANCE
from torchioc.optimality.conic import Constraint, minimise_linear
from torchioc.optimality.family import Family

_MOST_DIRECTIONS = 100  # each is a whole cost to keep, and an unknown of two conic programs for each entry
_FIRST_DIRECTIONS = 8  # kept where there are more than that: a few, as examples
_SLACK = SOLVER_TOLERANCE / 10  # of a cost of norm 1, so that rounding cannot empty a set with no interior


@dataclass(frozen=True)
class EquivalentCosts:
    """The reported cost plus any sum of `directions` gives the same policy, as long as Q ⪰ 0 and R ≻ 0.

    That holds on this plant only: on another plant, these costs give different controllers.

    count: the number of free directions.
    directions: "R", "W_Q" and, for a quadratic Q, "Q_matrix", each with a leading axis over the directions.
        Named terms have "weights", and a rate penalty "S". They keep the scale of the cost.
        Of more than 100 directions only the first 8 are kept.
    """

    count: int
    directions: dict[str, Tensor]
    _centre: dict[str, Tensor] = field(repr=False)
    _scales: dict[str, Tensor] = field(repr=False)  # of the inputs and states, or of Q at sample states

    def ranges(self) -> dict[str, tuple[Tensor, Tensor]]:
        """The least and greatest value of each entry among the admissible equivalents, at trace R = m."""
        if len(next(iter(self.directions.values()))) < self.count:
            raise DataError(
                f"Ranges are worked out for at most {_MOST_DIRECTIONS} free directions, and this cost has "
                f'{self.count:,}. Fit with structure="diagonal", or a cost_basis with fewer terms.'
            )
        return dict(self._ranges)

    @cached_property
    def _ranges(self) -> dict[str, tuple[Tensor, Tensor]]:
        @cache  # symmetric entries, and those of W_Q and Q_matrix, ask the same question
        def furthest(heading: tuple[float, ...]) -> float:
            z = self._furthest(unit := next(iter(self._centre.values())).new_tensor(heading))
            return torch.inf if z is None else max(float(unit @ z), 0.0)

        def reach(slope: Tensor) -> float:
            size = float(slope.norm())
            return size and size * furthest(tuple((slope / size).round(decimals=9).tolist()))

        ranges = {}
        for name, centre in self._centre.items():
            moves = self.directions[name].flatten(1).T
            slopes = moves * (moves.abs() > 10 * ROUNDOFF * centre.abs().max())
            low, high = (centre.new_tensor([reach(sign * slope) for slope in slopes]) for sign in (-1, 1))
            ranges[name] = centre - low.view_as(centre), centre + high.view_as(centre)
        return ranges

    def _furthest(self, slope: Tensor) -> Tensor | None:
        """The admissible weights of `directions` that go furthest along a unit `slope`, if any do."""
        limits = [
            _admissible(self._centre[k], self.directions[k], scale) for k, scale in self._scales.items()
        ]
        z, status = minimise_linear(-slope, limits)
        # The directions are as large as the cost, so a million of them is the solver's way to infinity.
        return z if "Infeasible" not in status and slope @ z < 10**6 else None


def equivalent_costs(family: Family, cost: Tensor) -> EquivalentCosts:
    space, count = family.space, family.dimension - 1
    columns = family.directions(1 + (count if count <= _MOST_DIRECTIONS else _FIRST_DIRECTIONS))
    moves = columns @ singular_directions(space.trace(columns)[None])[1][:, :-1]
    moves = moves * cost.norm() * moves.gather(0, moves.abs().argmax(0, keepdim=True)).sign()
    scales = {"R": space.problem.input_scale / cost.norm().sqrt()}
    if space.quadratic:
        scales["Q_matrix"] = space.problem.state_scale / cost.norm().sqrt()
    elif 0 < count <= _MOST_DIRECTIONS:
        scales["W_Q"] = space.samples @ space.embedding / cost.norm()
    return EquivalentCosts(count, space.parts(moves.T), space.parts(cost), scales)


def _admissible(centre: Tensor, directions: Tensor, scale: Tensor) -> Constraint:
    if centre.ndim == 1:
        return Constraint("nonnegative", (scale @ centre).clamp(min=0) + _SLACK, scale @ directions.T)
    outer = scale * scale[:, None]
    return Constraint(
        "semidefinite", pack(centre * outer + _SLACK * eye(len(centre), centre)), pack(directions * outer).T
    )
