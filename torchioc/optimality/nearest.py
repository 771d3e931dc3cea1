"""For a gain that no admissible cost makes optimal, the admissible cost whose own gain is nearest to it."""

from contextlib import suppress

import torch
from torch import Tensor

from torchioc.errors import DataError
from torchioc.forward.riccati import solve_riccati
from torchioc.numerics.linalg import clip_eigenvalues, eye, pack, unpack
from torchioc.numerics.tolerances import LOG_RESOLUTION
from torchioc.optimality.linear_reduction import LinearReduction

MOST_STATES = 30  # a hundred Riccati solutions then take about a second
_ITERATIONS = 80  # of L-BFGS, each with a Riccati solution or a few
_INSIDE = 1e-3  # of a weight's size: a factor that starts on the edge of the cone could never leave it
_FLOORS = (1e-4, 1e-9)  # keep R definite, and every mode visible to Q


@torch.inference_mode(False)
@torch.enable_grad()
def nearest_cost(reduction: LinearReduction, cost: Tensor) -> Tensor:
    """From `cost`, by L-BFGS through the Riccati equation. Gains are compared in normalised units."""
    space, period = reduction.space, reduction.loop.period
    B, K, F = (matrix.clone() for matrix in (reduction.B, reduction.K, reduction.F))
    A, start = F + B @ K, cost.clone() / cost[: space.split].norm()
    weights = [unpack(start[: space.split]), unpack(start[space.split :])]
    factors = [
        torch.linalg.cholesky(clip_eigenvalues(W, _INSIDE * float(W.norm()) + _FLOORS[1])) for W in weights
    ]
    factors = [factor.contiguous().requires_grad_() for factor in factors]
    tried = [(torch.inf, cost)]

    def distance() -> Tensor:
        optimiser.zero_grad()
        roots = [factor.diag().diag() if space.problem.diagonal else factor for factor in factors]
        size = roots[0].square().sum()
        R, Q = (L @ L.T / size + floor * eye(len(L), L) for L, floor in zip(roots, _FLOORS, strict=True))
        miss = (solve_riccati(A, B, Q, R, period=period)[0] - K).square().sum().log()
        tried.append((float(miss.detach()), torch.cat([pack(R), pack(Q)]).detach()))
        miss.backward()
        return miss

    optimiser = torch.optim.LBFGS(
        factors, max_iter=_ITERATIONS, tolerance_change=LOG_RESOLUTION, line_search_fn="strong_wolfe"
    )
    with suppress(DataError):  # a trial without a stabilising solution ends the search
        optimiser.step(distance)
    return space.rescaled(min(tried, key=lambda trial: trial[0])[1])
