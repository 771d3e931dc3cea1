"""The Karush-Kuhn-Tucker system of a quadratic cost along linear dynamics, as one banded matrix.

Node k has the variables w_k = (x_k, inputs) and the multiplier λ_k of J_k w_k + c_k = x_{k+1}. Runs lie end
to end. LAPACK's pivoting is stable for unstable dynamics, which a recursion in either direction is not.
"""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

# Stiff enough to confine a cost of order one to the dynamics, with eight digits left for its curvature.
_CONFINEMENT = 1e8


class KKT:
    """Factors `hessian` (N, p, p) and `jacobian` (N, n, p), which is zero at the last node of each run."""

    def __init__(self, hessian: Tensor, jacobian: Tensor, edges: list[int]) -> None:
        from scipy.linalg.lapack import dgbtrf

        H, J = hessian.cpu().numpy(), jacobian.cpu().numpy()
        count, n, self.p = J.shape
        size, linked = self.p + n, _linked(edges)
        self.reach = size - 1
        blocks = np.block([[H, J.transpose(0, 2, 1)], [J, ~linked[:, None, None] * np.eye(n)]])
        band, (i, j), middle = np.zeros((count, size, 3 * size - 2)), np.indices((size, size)), 2 * self.reach
        band[:, j, middle + i - j] = blocks
        band[linked, self.p :, middle + n] = band[np.roll(linked, 1), :n, middle - n] = -1
        self.lu, self.pivots, _ = dgbtrf(
            band.reshape(count * size, -1).T, self.reach, self.reach, overwrite_ab=1
        )

    def solve(self, gradient: Tensor, defect: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The stationary w (N, p, ...) and λ (N, n, ...), for the cost's `gradient` and the dynamics' c."""
        from scipy.linalg.lapack import dgbtrs

        right = gradient.new_zeros(len(gradient), self.reach + 1, *gradient.shape[2:])
        right[:, : self.p] = -gradient
        if defect is not None:
            right[:, self.p :] = -defect
        flat = right.reshape(len(self.pivots), -1).cpu().numpy()
        solved = dgbtrs(self.lu, self.reach, self.reach, flat, self.pivots)[0]
        both = torch.from_numpy(solved).to(right).reshape(right.shape)
        return both[:, : self.p], both[:, self.p :]


def is_convex(hessian: Tensor, jacobian: Tensor, edges: list[int]) -> Tensor:
    """For each run, whether the cost curves upward along every motion that the dynamics allow."""
    from scipy.linalg.lapack import dpbtrf

    H, J = hessian.cpu().numpy(), jacobian.cpu().numpy()
    count, n, p = J.shape
    band, (i, j), (a, b) = np.zeros((count, p, p + n)), np.tril_indices(p), np.indices((n, p))
    band[:, j, i - j] = (H + _CONFINEMENT * J.transpose(0, 2, 1) @ J)[:, i, j]
    band[:, b, p + a - b] = -_CONFINEMENT * J
    band[np.roll(_linked(edges), 1), :n, 0] += _CONFINEMENT
    failures = [dpbtrf(band[start:stop].reshape(-1, p + n).T, lower=1)[1] for start, stop in pairwise(edges)]
    return torch.tensor(failures, device=hessian.device) == 0


def _linked(edges: list[int]) -> np.ndarray:
    """Which nodes have a successor."""
    return ~np.isin(np.arange(1, edges[-1] + 1), edges)
