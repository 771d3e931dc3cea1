"""How much more the expert's matched policy pays under the reported cost than the optimal policy does."""

import math

import torch
from torch import Tensor

from torchioc.errors import DataError
from torchioc.forward.riccati import dlqr, lqr
from torchioc.identification.loop import LinearLoop
from torchioc.linalg import eye, lyapunov, stein


def loop_suboptimality(loop: LinearLoop, Q: Tensor, R: Tensor, discount: float, states: Tensor) -> float | None:
    """Summed over `states` (N, n). None where the loop is unstable, or the cost has no optimal policy."""
    A, B, K = loop.A, loop.B, loop.K
    if loop.period is None:
        A = A - discount / 2 * eye(len(A), A)
        decays = torch.linalg.eigvals(A - B @ K).real.max() < 0
    else:
        A, B = (math.exp(-discount * loop.period / 2) * matrix for matrix in (A, B))
        decays = torch.linalg.eigvals(A - B @ K).abs().max() < 1
    if not decays:
        return None
    solve, evaluate = (lqr, lyapunov) if loop.period is None else (dlqr, stein)
    try:
        best, P = solve(A, B, Q, R)
    except DataError:
        return None
    # The excess has a Lyapunov equation of its own, so no two nearly equal values are subtracted.
    curvature = R if loop.period is None else R + B.T @ P @ B
    excess = evaluate(A - B @ K, (K - best).T @ curvature @ (K - best))
    paid, least = (float((states @ matrix * states).sum()) for matrix in (excess, P))
    return max(paid, 0.0) / least if least > 0 else None
