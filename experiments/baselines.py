"""The methods that torchioc is compared with. Both are given the true drift, which `fit` does not need."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchioc.bases import Basis, Context, Polynomial
from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError
from torchioc.forward import lqr
from torchioc.numerics.linalg import r_factor
from torchioc.systems import LinearSystem

_CHUNK_VALUES = 1 << 21
_RANK_CUTOFF = 1e-11
_SOLVER_SETTINGS = {
    # With its default of 1e-8, Clarabel breaks down in its first step from about eight states.
    "CLARABEL": {"static_regularization_constant": 1e-7},
    # The default of 1e-4 is far short of the accuracy at which the methods are compared.
    "SCS": {"eps_abs": 1e-7, "eps_rel": 1e-7},
}


class Weights(NamedTuple):
    W_V: Tensor
    W_Q: Tensor
    R: Tensor


def self_et_al(
    demos: Trajectories,
    f: Callable[[Tensor], Tensor],
    g: Callable[[Tensor], Tensor],
    value_basis: Basis,
    cost_basis: Basis,
) -> Weights:
    """The batch form of Self, Abudia, Mahmud and Kamalapurkar (2022), for a diagonal R with r_1 = 1.

    Each sample gives one row of ∇V·(f + gu) + Q + uᵀRu = 0 and m rows of gᵀ∇V + 2Ru = 0. All are solved
    together by minimum-norm least squares, and streamed so that memory does not grow with their number.
    """
    m = demos.n_inputs
    sizes = [value_basis(demos.x[:1]).shape[1], cost_basis(demos.x[:1]).shape[1], m]
    count = max(_CHUNK_VALUES // sum(sizes), 4 * sum(sizes)) // (m + 1) + 1

    def rows() -> Iterator[Tensor]:
        for x, u in zip(demos.x.split(count), demos.u.split(count), strict=True):
            gain = g(x)
            velocity = f(x) + (gain @ u[..., None])[..., 0]
            hjb = torch.cat([value_basis.along(x, velocity), cost_basis(x), u**2], 1)
            slopes = torch.stack([value_basis.along(x, column) for column in gain.unbind(-1)], 1)
            policy = torch.cat([slopes, x.new_zeros(len(x), m, sizes[1]), 2 * u.diag_embed()], 2)
            yield torch.cat([hjb, policy.flatten(0, 1)])

    stack = r_factor(rows())
    first = sizes[0] + sizes[1]
    unknown = torch.cat([stack[:, :first], stack[:, first + 1 :]], 1)
    solved = torch.linalg.lstsq(unknown, -stack[:, [first]], _RANK_CUTOFF, driver="gelsd").solution[:, 0]
    W_V, W_Q, r = torch.cat([solved[:first], solved.new_ones(1), solved[first:]]).split(sizes)
    return Weights(W_V, W_Q, r.diag())


def self_et_al_quadratic(demos: Trajectories, A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
    """Q and R by `self_et_al` for a linear plant, with full quadratic bases."""
    basis = Polynomial().build(Context("value", demos.x.new_ones(len(A)), demos.state_names))
    weights = self_et_al(demos, lambda x: x @ A.T, lambda x: B.expand(len(x), *B.shape), basis, basis)
    return basis.matrix(weights.W_Q), weights.R


def regressed_gain(demos: Trajectories) -> Tensor:
    """K of u = −Kx, by ordinary least squares."""
    return -torch.linalg.lstsq(demos.x, demos.u, driver="gelsd").solution.T


def inverse_lqr(A: Tensor, B: Tensor, K: Tensor, solver: str, reduced: bool) -> tuple[Tensor, Tensor]:
    """A Q ⪰ 0 and an R ⪰ I that make K optimal, by a semidefinite program in cvxpy. NaN where none is found.

    The usual program has the unknowns P, Q and R. The `reduced` one is faster: it eliminates Q, and leaves
    out P ⪰ 0 because a stabilising K implies it.
    """
    import cvxpy as cp

    (a, b, k), (n, m) = (M.numpy() for M in (A, B, K)), B.shape
    P, R = cp.Variable((n, n), symmetric=True), cp.Variable((m, m), symmetric=True)
    implied = k.T @ R @ k - a.T @ P - P @ a
    Q = implied if reduced else cp.Variable((n, n), symmetric=True)
    constraints = [R @ k == b.T @ P, Q >> 0, R >> np.eye(m)]
    if not reduced:
        constraints += [(Q - implied)[np.triu_indices(n)] == 0, P >> 0]
    with suppress(cp.SolverError):
        cp.Problem(cp.Minimize(0), constraints).solve(solver, **_SOLVER_SETTINGS[solver])
    if R.value is None:
        return A.new_full((n, n), math.nan), A.new_full((m, m), math.nan)
    return torch.from_numpy(Q.value), torch.from_numpy(R.value)


def gain_error(system: LinearSystem, Q: Tensor, R: Tensor) -> float:
    """The relative distance between the gain that (Q, R) gives on `system` and its true one.

    Infinite where the Riccati equation has no stabilising solution. An indefinite Q is allowed, since the
    minimum-norm cost of Self et al. is often indefinite and still gives the right gain.
    """
    truth = lqr(system.A, system.B, system.Q_matrix, system.R)[0]
    try:
        return float((lqr(system.A, system.B, Q, R)[0] - truth).norm() / truth.norm())
    except DataError:
        return math.inf
