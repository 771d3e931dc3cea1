"""Small conic programs over admissible costs, by Clarabel.

It is called directly, since a modelling layer takes several times as long as these solves do.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchioc.numerics.linalg import eye, pack, packed_order, positive, singular_directions
from torchioc.numerics.tolerances import ROUNDOFF
from torchioc.optimality.cost_space import CostSpace

# Ties are broken by weights as small as 1e-9, which the default of 1e-8 would not see.
_TOLERANCE = 10 * ROUNDOFF


class Constraint(NamedTuple):
    """`offset` + `slopes` z lies in a cone: "semidefinite" (packed), "nonnegative" or "second_order"."""

    cone: str
    offset: Tensor
    slopes: Tensor


def minimise_linear(cost: Tensor, constraints: list[Constraint]) -> tuple[Tensor, str]:
    """The z that minimises `cost`·z, or the last one tried, and Clarabel's status, such as "Solved"."""
    import clarabel
    from scipy.sparse import csc_matrix

    cones, blocks = [], []
    for cone, offset, slopes in constraints:
        rows = torch.cat([offset[:, None], slopes], 1).cpu().numpy()
        if cone == "semidefinite":
            size = packed_order(len(rows))
            # `pack` goes along the rows of the upper triangle, and Clarabel down its columns.
            rows = rows[np.lexsort(np.triu_indices(size))]
            cones.append(clarabel.PSDTriangleConeT(size))
        else:
            kind = {"nonnegative": clarabel.NonnegativeConeT, "second_order": clarabel.SecondOrderConeT}[cone]
            cones.append(kind(len(rows)))
        blocks.append(rows)
    rows, settings = np.concatenate(blocks), clarabel.DefaultSettings()
    settings.verbose = settings.chordal_decomposition_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    no_curvature, A = csc_matrix((len(cost), len(cost))), csc_matrix(-rows[:, 1:])
    solution = clarabel.DefaultSolver(
        no_curvature, cost.cpu().numpy(), A, rows[:, 0], cones, settings
    ).solve()
    return cost.new_tensor(solution.x), str(solution.status)


def least_norm(space: CostSpace, basis: Tensor, objective: Tensor, slack: float = 0.0) -> Tensor | None:
    """The cost `basis` z with R ⪰ I and Q ⪰ −`slack` that minimises ‖`objective` z‖, if there is one."""
    # In these axes the objective is diagonal, which halves the work of each iteration.
    s, axes = singular_directions(objective)
    # The first unknown is the norm itself.
    basis = torch.nn.functional.pad(basis @ axes, (1, 0))
    weights = torch.cat([s.new_ones(1), s / positive(s[-1])])
    r, q = basis[: space.split], basis[space.split :]
    constraints = [
        Constraint("second_order", torch.zeros_like(weights), weights.diag()),
        Constraint("semidefinite", -space.identity, r),
        Constraint("semidefinite", slack * pack(eye(space.n, q)), q)
        if space.quadratic
        else Constraint("nonnegative", q.new_full((len(space.samples),), slack), space.samples @ q),
    ]
    z, status = minimise_linear(eye(len(weights), s)[0], constraints)
    # Where Q must be singular the solver stalls near the answer, and its last iterate is worth having.
    return None if "Infeasible" in status else basis @ z
