"""Optimisation over admissible costs, by cvxpy with Clarabel."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchioc.inverse.cost_space import CostSpace
from torchioc.linalg import packed_order, triangle, upper


def _matrix(packed: Any) -> Any:
    import cvxpy as cp
    from scipy.sparse import csr_array

    size = packed_order(packed.shape[0])
    i, j, weight = (part.numpy() for part in upper(size, torch.zeros(0, dtype=torch.float64, device="cpu")))
    entries = np.tile(np.where(i == j, 0.5, 1 / weight), 2)
    places = np.concatenate([i * size + j, j * size + i]), np.tile(np.arange(len(i)), 2)
    return cp.reshape(csr_array((entries, places)) @ packed, (size, size), order="C")


def admissible(space: CostSpace, basis: Tensor, z: Any, least_input: float) -> list[Any]:
    """R ⪰ `least_input`·I and Q ⪰ 0 for the member `basis` z, where z is a cvxpy variable."""
    r, q = (part.cpu().numpy() for part in (basis[: space.split], basis[space.split :]))
    inputs = _matrix(r @ z) >> least_input * np.eye(space.m)
    return [inputs, _matrix(q @ z) >> 0 if space.quadratic else (space.samples.cpu().numpy() @ q) @ z >= 0]


def solve(program: Any) -> str:
    """Solve a cvxpy problem and return its status. Callers check the answer, so inaccuracy needs no warning."""
    import cvxpy as cp

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            program.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        except cp.SolverError:
            return "failed"
    return program.status


def least_norm(space: CostSpace, basis: Tensor, objective: Tensor) -> Tensor | None:
    """The member `basis` z with R ⪰ I and Q ⪰ 0 that minimises ‖`objective` z‖, or None if there is none."""
    import cvxpy as cp

    z = cp.Variable(basis.shape[1])
    rows = (triangle([objective]) * len(objective) ** 0.5)[: len(objective)].cpu().numpy()
    status = solve(cp.Problem(cp.Minimize(cp.norm(rows @ z)), admissible(space, basis, z, 1.0)))
    if z.value is None or not status.startswith("optimal"):
        return None
    return basis @ torch.from_numpy(np.asarray(z.value)).to(basis)
