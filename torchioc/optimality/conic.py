"""Optimisation over admissible costs, by cvxpy with Clarabel."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchioc.linalg import packed_order, positive, singular_directions, upper
from torchioc.optimality.cost_space import CostSpace

# Where Q must be singular the solver stalls near the answer, and its last iterate is worth having.
_SETTINGS = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11, "accept_unknown": True}


def _matrix(packed: Any) -> Any:
    import cvxpy as cp
    from scipy.sparse import csr_array

    size = packed_order(packed.shape[0])
    i, j, weight = (part.numpy() for part in upper(size, torch.zeros(0, dtype=torch.float64, device="cpu")))
    entries = np.tile(np.where(i == j, 0.5, 1 / weight), 2)
    places = np.concatenate([i * size + j, j * size + i]), np.tile(np.arange(len(i)), 2)
    return cp.reshape(csr_array((entries, places)) @ packed, (size, size), order="C")


def _admissible(space: CostSpace, basis: Tensor, z: Any, slack: float) -> list[Any]:
    """R ⪰ I and Q ⪰ −`slack` for the member `basis` z, where z is a cvxpy variable."""
    r, q = (part.cpu().numpy() for part in (basis[: space.split], basis[space.split :]))
    inputs = _matrix(r @ z) >> np.eye(space.m)
    if space.quadratic:
        return [inputs, _matrix(q @ z) >> -slack * np.eye(space.n)]
    return [inputs, (space.samples.cpu().numpy() @ q) @ z >= -slack]


def solve(program: Any) -> str:
    """The status of a cvxpy problem, once solved. Callers check the answer, so no warning is needed."""
    import cvxpy as cp

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            program.solve(solver=cp.CLARABEL, **_SETTINGS)
        except cp.SolverError:
            return "failed"
    return program.status


def least_norm(space: CostSpace, basis: Tensor, objective: Tensor, slack: float = 0.0) -> Tensor | None:
    """The member `basis` z with R ⪰ I and Q ⪰ −`slack` that minimises ‖`objective` z‖, if there is one."""
    import cvxpy as cp

    # In these axes the objective is diagonal, which halves the work of each iteration.
    s, axes = singular_directions(objective)
    basis, weights, z = basis @ axes, (s / positive(s[-1])).cpu().numpy(), cp.Variable(len(s))
    status = solve(
        cp.Problem(cp.Minimize(cp.norm(cp.multiply(weights, z))), _admissible(space, basis, z, slack))
    )
    if z.value is None or not np.isfinite(z.value).all() or status.startswith("infeasible"):
        return None
    return basis @ torch.from_numpy(np.asarray(z.value)).to(basis)
