"""The costs that give the same policy on this plant."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchioc.errors import DataError
from torchioc.linalg import TINY, singular_directions
from torchioc.optimality.conic import solve
from torchioc.optimality.family import Family

_MOST_DIRECTIONS = 100
_FIRST_DIRECTIONS = 8


@dataclass(frozen=True)
class EquivalentCosts:
    """The reported cost plus any sum of `directions` gives the same policy, as long as Q ⪰ 0 and R ≻ 0.

    That holds on this plant only: on another plant, these costs give different controllers.

    count: the number of free directions.
    directions: "R", "W_Q" and, for a quadratic Q, "Q_matrix", each with a leading axis over the directions.
        They keep the trace of R. Of more than 100 directions only the first 8 are kept.
    """

    count: int
    directions: dict[str, Tensor]
    _centre: dict[str, Tensor] = field(repr=False)
    _scales: dict[str, Tensor] = field(repr=False)  # of the inputs and states, or of Q at sample states
    _ranges: dict[str, tuple[Tensor, Tensor]] = field(default_factory=dict, repr=False, compare=False)

    def ranges(self) -> dict[str, tuple[Tensor, Tensor]]:
        """The least and greatest value of each entry among the admissible equivalents, at trace R = m."""
        if len(self.directions["R"]) < self.count:
            raise DataError(
                f"Ranges are worked out for at most {_MOST_DIRECTIONS} free directions, and this cost has "
                f'{self.count:,}. Fit with structure="diagonal", or a cost_basis with fewer terms.'
            )
        if not self._ranges:
            reach = _Reach(self._centre, self.directions, self._scales)
            for name, centre in self._centre.items():
                moves = self.directions[name].flatten(1).T
                slopes = (moves * (moves.abs() > 1e-11 * centre.abs().max())).cpu().numpy()
                low, high = (centre.new_tensor([reach(sign * slope) for slope in slopes]) for sign in (-1, 1))
                self._ranges[name] = centre - low.view_as(centre), centre + high.view_as(centre)
        return dict(self._ranges)


def equivalent_costs(family: Family, member: Tensor) -> EquivalentCosts:
    space, count = family.space, family.basis.shape[1] - 1
    columns = family.basis if count <= _MOST_DIRECTIONS else family.basis[:, : _FIRST_DIRECTIONS + 1]
    moves = columns @ singular_directions(space.trace(columns)[None])[1][:, :-1]
    moves = moves * member.norm() * moves.gather(0, moves.abs().argmax(0, keepdim=True)).sign()
    centre, parts = space.parts(member), [space.parts(move) for move in moves.T]
    directions = {
        name: torch.stack([part[name] for part in parts]) if parts else value.new_zeros(0, *value.shape)
        for name, value in centre.items()
    }
    scales = {"R": space.problem.input_scale / member.norm().sqrt()}
    if space.quadratic:
        scales["Q_matrix"] = space.problem.state_scale / member.norm().sqrt()
    elif 0 < count <= _MOST_DIRECTIONS:
        scales["W_Q"] = space.samples @ space.embedding / member.norm()
    return EquivalentCosts(count, directions, centre, scales)


class _Reach:
    """The most that a linear function of the directions can gain while the cost stays admissible."""

    def __init__(
        self, centre: dict[str, Tensor], directions: dict[str, Tensor], scales: dict[str, Tensor]
    ) -> None:
        self.found: dict[bytes, float] = {}
        count = len(directions["R"])
        if count:
            import cvxpy as cp

            z, self.slope = cp.Variable(count), cp.Parameter(count)
            limits = [_admissible(centre[name], directions[name], scale, z) for name, scale in scales.items()]
            self.program = cp.Problem(cp.Maximize(self.slope @ z), limits)

    def __call__(self, slope: np.ndarray) -> float:
        size = float(np.linalg.norm(slope))
        if size < TINY:
            return 0.0
        key = (np.round(slope / size, 9) + 0.0).tobytes()
        if key not in self.found:
            self.slope.value = slope / size
            bounded = solve(self.program).startswith("optimal") and self.program.value < 1e6
            self.found[key] = max(float(self.program.value), 0.0) if bounded else np.inf
        return size * self.found[key]


def _admissible(centre: Tensor, directions: Tensor, scale: Tensor, z: Any) -> Any:
    import cvxpy as cp

    if centre.ndim == 1:
        values, slopes = (scale @ centre).clamp(min=0), scale @ directions.T
        return values.cpu().numpy() + slopes.cpu().numpy() @ z >= -1e-9
    outer = scale * scale[:, None]
    change = cp.reshape((directions * outer).flatten(1).T.cpu().numpy() @ z, tuple(centre.shape), order="C")
    return (centre * outer).cpu().numpy() + change >> -1e-9 * np.eye(len(centre))
