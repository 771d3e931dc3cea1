"""The quadratic costs that share a linear policy, as an operator that costs O(n³) to apply.

A change N X Nᵀ of the value, with BᵀN = 0 and any symmetric X, leaves the policy as it is and changes Q by
UXWᵀ + WXUᵀ, where U and W come from the Lyapunov equation. Nearly all of the equivalent costs are these.
"""

import torch
from torch import Tensor

from torchioc.numerics.linalg import conjugate_gradients, eye, pack, positive, unpack, upper

FEW_COLUMNS = 300  # up to here, about 32 states, forming the matrix is faster than iterating without it
_COLUMNS_AT_ONCE = 256  # each is an (n, n) matrix while it is worked out


class LyapunovSpan:
    """A matrix (A, d) that is never formed: a column for each entry of X, then the few `others` (A, k)."""

    def __init__(self, U: Tensor, W: Tensor, others: Tensor) -> None:
        self.U, self.W = U, W
        i, j, _ = upper(U.shape[1], U)
        u, w = self.U.norm(dim=0), self.W.norm(dim=0)
        self.weights = 2 / positive(torch.hypot(u[i] * w[j], u[j] * w[i]))
        self.split = len(others) - len(U) * (len(U) + 1) // 2
        self.others = others
        self.shape = (len(others), len(i) + others.shape[1])

    def _state_costs(self, z: Tensor) -> Tensor:
        return pack(self.U @ unpack(z * self.weights) @ self.W.T)

    def _coordinates(self, q: Tensor) -> Tensor:
        return pack(self.U.T @ unpack(q) @ self.W) * self.weights

    def cost_vectors(self, z: Tensor) -> Tensor:
        """The product with coordinates (..., d), as (..., A)."""
        result = z[..., len(self.weights) :] @ self.others.T
        result[..., self.split :] += self._state_costs(z[..., : len(self.weights)])
        return result

    def transposed(self, costs: Tensor) -> Tensor:
        """The transpose's product with (..., A), as (..., d)."""
        return torch.cat([self._coordinates(costs[..., self.split :]), costs @ self.others], -1)

    def conditioned(self) -> "LyapunovSpan":
        """The same span, so near to orthonormal that conjugate gradients need tens of steps, whatever n."""
        span, rows = (
            LyapunovSpan(*_with_orthogonal_columns(self.U, self.W), self.others),
            self.others.T.clone(),
        )
        overlap = span._coordinates(rows[:, self.split :])
        z, _ = conjugate_gradients(lambda z: span._coordinates(span._state_costs(z)), overlap, 1e-2)
        rows[:, self.split :] -= span._state_costs(z)
        span.others = torch.linalg.qr(rows.T).Q
        return span

    def orthonormal(self) -> Tensor:
        """The explicit basis, which takes O(n⁶) work."""
        parts = eye(self.shape[1], self.U).split(_COLUMNS_AT_ONCE)
        return torch.linalg.qr(torch.cat([self.cost_vectors(part) for part in parts]).T).Q


def _with_orthogonal_columns(U: Tensor, W: Tensor) -> tuple[Tensor, Tensor]:
    """UT and WT, up to scale, for the T that makes the columns of each orthogonal: the generalised SVD."""
    top, bottom = torch.linalg.qr(torch.cat([U / positive(U.norm()), W / positive(W.norm())])).Q.chunk(2)
    turn = torch.linalg.svd(top, full_matrices=False).Vh.T
    return top @ turn, bottom @ turn
