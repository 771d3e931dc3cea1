"""The linear-quadratic regulator."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchioc.checks import as_linear_model, as_positive, as_weight
from torchioc.errors import DataError

_NEWTON_STEPS = 20


def lqr(A: Any, B: Any, Q: Any, R: Any, discount: float = 0.0) -> tuple[Tensor, Tensor]:
    """The stabilising solution of AᵀP + PA − ρP − PBR⁻¹BᵀP + Q = 0, and the gain K = R⁻¹BᵀP.

    u = −Kx minimises ∫ e^(−ρt)(xᵀQx + uᵀRu) dt, where ρ is `discount`, and the minimum is xᵀPx. `A` and `Q`
    are (n, n), `B` is (n, m) and `R` (m, m). Returns `K` (m, n) and `P` (n, n), in float64 on the device of
    `A`. Raises `DataError` where no stabilising solution exists.
    """
    A, B = as_linear_model(A, B)
    n, m = B.shape
    a, b, q, r = (M.cpu().numpy() for M in (A, B, as_weight(Q, "Q", n), as_weight(R, "R", m, definite=True)))
    a = a - as_positive(discount, "discount", zero_allowed=True) / 2 * np.eye(n)
    # Inputs in which R = I, so that a badly conditioned R is factored once and never inverted.
    root = np.linalg.cholesky(r)
    b = np.linalg.solve(root, b.T).T
    P = _stabilising_solution(a, b, q)
    K = np.linalg.solve(root.T, b.T @ P)
    return torch.from_numpy(K).to(A.device), torch.from_numpy(P).to(A.device)


def regulated_runs(
    A: Tensor, B: Tensor, Q: Any, R: Any, starts: Tensor, times: Tensor, discount: float = 0.0
) -> tuple[Tensor, Tensor]:
    """x (runs, T, n) and u (runs, T, m) under `lqr`, by the matrix exponential: stiffness costs nothing."""
    A, B = A.to(starts), B.to(starts)
    K = lqr(A, B, Q, R, discount)[0]
    steps, kinds = times.diff().unique(return_inverse=True)
    flows = torch.linalg.matrix_exp(steps[:, None, None] * (A - B @ K))
    states = [starts]
    for kind in kinds.tolist():
        states.append(states[-1] @ flows[kind].T)
    x = torch.stack(states, 1)
    return x, -x @ K.T


def _stabilising_solution(A: np.ndarray, B: np.ndarray, Q: np.ndarray) -> np.ndarray:
    from scipy.linalg import solve_continuous_are

    # Balancing rescues badly scaled plants and spoils a few others. Either way the answer is checked.
    for balanced in (True, False):
        with suppress(np.linalg.LinAlgError, ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            P = _polished(A, B, Q, solve_continuous_are(A, B, Q, np.eye(B.shape[1]), balanced=balanced))
            poles = np.linalg.eigvals(A - B @ (B.T @ P))
            if poles.real.max() < -1e-14 * abs(poles).max() and _residual(A, B, Q, P)[1] < 1e-7:
                return P
    raise DataError(
        "The Riccati equation has no stabilising solution. Check that the inputs reach every unstable mode "
        "of A, and that Q is positive semidefinite and weighs every undamped mode."
    )


def _residual(A: np.ndarray, B: np.ndarray, Q: np.ndarray, P: np.ndarray) -> tuple[np.ndarray, float]:
    """The equation's left side, and its size relative to its terms."""
    drift, gain = P @ A, B.T @ P
    control = gain.T @ gain
    residual = drift + drift.T - control + Q
    terms = np.linalg.norm(abs(P) @ abs(A) + abs(control) + abs(Q))
    return residual, float(np.linalg.norm(residual) / terms) if terms else 0.0


def _polished(A: np.ndarray, B: np.ndarray, Q: np.ndarray, P: np.ndarray) -> np.ndarray:
    """Newton steps, for as long as they reduce the residual."""
    from scipy.linalg import matrix_balance, solve_continuous_lyapunov

    residual, size = _residual(A, B, Q, P)
    for _ in range(_NEWTON_STEPS):
        closed_loop, (scale, _order) = matrix_balance(A - B @ (B.T @ P), permute=False, separate=True)
        scales = np.outer(scale, scale)
        step = solve_continuous_lyapunov(closed_loop.T, -residual * scales) / scales
        trial = P + (step + step.T) / 2
        residual, trial_size = _residual(A, B, Q, trial)
        if not trial_size < size:
            break
        P, size = trial, trial_size
    return P
