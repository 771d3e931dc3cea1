"""The linear-quadratic regulator, in continuous and in discrete time."""

import math
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchioc.data.checks import as_linear_model, as_positive, as_weight
from torchioc.errors import DataError
from torchioc.numerics.linalg import eye, lyapunov, stein, symmetric, with_gradient
from torchioc.numerics.tolerances import LOG_RESOLUTION

# Convergence is quadratic, so this is reached only from a very poor first solution.
_NEWTON_STEPS = 20


def lqr(A: Any, B: Any, Q: Any, R: Any, discount: float = 0.0, S: Any = None) -> tuple[Tensor, Tensor]:
    """The stabilising solution of AᵀP + PA − ρP − PBR⁻¹BᵀP + Q = 0, and the gain K = R⁻¹BᵀP.

    u = −Kx minimises ∫ e^(−ρt)(xᵀQx + uᵀRu) dt, where ρ is `discount`, and the minimum is xᵀPx. `A` and `Q`
    are (n, n), `B` is (n, m) and `R` (m, m). Returns `K` (m, n) and `P` (n, n), in float64 on the device of
    `A`. Gradients reach all four matrices. Raises `DataError` where no stabilising solution exists, and
    warns if Q is not positive semidefinite.

    A rate penalty `S` (m, m) adds u'ᵀSu' to the cost. K and P then act on (x, u), and u' = −K(x, u).
    """
    return _warned(solve_riccati(A, B, Q, R, discount, S=S), Q, S)


def dlqr(
    A: Any, B: Any, Q: Any, R: Any, discount: float = 0.0, period: float = 1.0, S: Any = None
) -> tuple[Tensor, Tensor]:
    """The stabilising solution of P = Q + γAᵀP(A − BK), and the gain K = γ(R + γBᵀPB)⁻¹BᵀPA.

    u = −Kx minimises Σ γᵏ(xᵀQx + uᵀRu) for x⁺ = Ax + Bu, where γ = e^(−discount·period), and the minimum is
    xᵀPx. `period` serves only the discount. Shapes, gradients and errors are those of `lqr`.

    A rate penalty `S` adds ΔuᵀSΔu, where Δu is the change from the previous input. K and P then act on
    (x, previous u), and u = −K(x, previous u). Only R + S needs to be positive definite.

    >>> K, P = dlqr([[1.0]], [[1.0]], 1.0, 1.0)
    >>> round(float(P), 4)  # the golden ratio
    1.618
    """
    return _warned(solve_riccati(A, B, Q, R, discount, as_positive(period, "period"), S), Q, S)


def with_previous_input(A: Tensor, B: Tensor, discrete: bool) -> tuple[Tensor, Tensor]:
    """The plant of the state (x, previous u), whose input is the change of u, or its rate."""
    identity = eye(B.shape[1], B)
    lower = pad(identity * discrete, (len(A), 0))
    return torch.cat([torch.cat([A, B], 1), lower]), torch.cat([B * discrete, identity])


def solve_riccati(
    A: Any, B: Any, Q: Any, R: Any, discount: float = 0.0, period: float | None = None, S: Any = None
) -> tuple[Tensor, Tensor]:
    """`lqr`, or with a `period` `dlqr`, for a Q of any sign."""
    a, b = as_linear_model(A, B)
    n, m = b.shape
    checked = (a, b, as_weight(Q, "Q", n).to(a), as_weight(R, "R", m, definite=S is None).to(a))
    A, B, Q, R = map(with_gradient, (A, B, Q, R), checked)
    if S is not None:
        S = with_gradient(S, as_weight(S, "S", m, definite=period is None).to(a))
        return _with_rate(A, B, Q, symmetric(R), symmetric(S), discount, period)
    rate = as_positive(discount, "discount", zero_allowed=True)
    if period is None:
        A = A - rate / 2 * eye(n, A)
    else:
        A, B = (math.exp(-rate * period / 2) * M for M in (A, B))
    # Inputs in which R = I, so that a badly conditioned R is factored once and never inverted.
    root = torch.linalg.cholesky(symmetric(R))
    B = torch.linalg.solve_triangular(root, B.T, upper=False).T
    P = _Riccati.apply(A, B, symmetric(Q), period is not None)
    return torch.linalg.solve_triangular(root.T, _gain(A, B, P, period is not None), upper=True), P


def _with_rate(
    A: Tensor, B: Tensor, Q: Tensor, R: Tensor, S: Tensor, discount: float, period: float | None
) -> tuple[Tensor, Tensor]:
    wide, pushed = with_previous_input(A, B, period is not None)
    if period is None:
        return solve_riccati(wide, pushed, torch.block_diag(Q, R), S, discount)
    # Measured from the share of the previous input that it is cheapest to keep, the input has no cross term.
    as_weight(R + S, "R + S", len(R), definite=True)
    keep = torch.linalg.solve(R + S, S)
    kept, wide = pad(keep, (len(A), 0)), pad(A, (0, len(R), 0, len(R)))
    weight = torch.block_diag(Q, symmetric(S - S @ keep))
    K, P = solve_riccati(wide + pushed @ kept, pushed, weight, R + S, discount, period)
    return K - kept, P


def _warned(solution: tuple[Tensor, Tensor], Q: Any, S: Any) -> tuple[Tensor, Tensor]:
    m, n = solution[0].shape
    values = torch.linalg.eigvalsh(as_weight(Q, "Q", n if S is None else n - m))
    # Rounding in a float32 product CᵀC stays within this.
    if values[0] < -LOG_RESOLUTION * values[-1].abs():
        warnings.warn(
            f"Q is not positive semidefinite: it has the eigenvalue {float(values[0]):.3g}, so the cost "
            "rewards some states. The gain is the best among those that stabilise. Check the signs in Q.",
            stacklevel=3,
        )
    return solution


def _gain(A: Tensor, B: Tensor, P: Tensor, discrete: bool) -> Tensor:
    """K for R = I."""
    return torch.linalg.solve(eye(B.shape[1], B) + B.T @ P @ B, B.T @ P @ A) if discrete else B.T @ P


class _Riccati(torch.autograd.Function):
    """P for R = I. The gain is stationary, so P changes as the cost of the fixed gain does."""

    @staticmethod
    def forward(A: Tensor, B: Tensor, Q: Tensor, discrete: bool) -> Tensor:
        return _stabilising_solution(A.detach().cpu(), B.detach().cpu(), Q.detach().cpu(), discrete).to(A)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        A, B, _, ctx.discrete = inputs
        ctx.save_for_backward(A, B, output)

    @staticmethod
    def backward(ctx: Any, P_bar: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        A, B, P = ctx.saved_tensors
        K = _gain(A, B, P, ctx.discrete)
        F = A - B @ K
        adjoint = (stein if ctx.discrete else lyapunov)(F.T, symmetric(P_bar))
        F_bar = 2 * (P @ F if ctx.discrete else P) @ adjoint
        return F_bar, -F_bar @ K.T, adjoint, None


def _stabilising_solution(A: Tensor, B: Tensor, Q: Tensor, discrete: bool) -> Tensor:
    from scipy.linalg import solve_continuous_are, solve_discrete_are

    solve = solve_discrete_are if discrete else solve_continuous_are
    # Balancing rescues badly scaled plants and spoils a few others. Either way the answer is checked.
    for balanced in (True, False):
        with suppress(np.linalg.LinAlgError, torch.linalg.LinAlgError, ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            first = solve(A.numpy(), B.numpy(), Q.numpy(), np.eye(B.shape[1]), balanced=balanced)
            P, error = _polished(A, B, Q, torch.from_numpy(first), discrete)
            poles = np.linalg.eigvals((A - B @ _gain(A, B, P, discrete)).numpy())
            growth = abs(poles).max() - 1 if discrete else poles.real.max()
            # Stable by more than rounding, and right to half the digits.
            if growth < -1e-14 * abs(poles).max() and error < 1e-7:
                return P
    raise DataError(
        "The Riccati equation has no stabilising solution. Check that the inputs reach every unstable mode "
        "of A, and that Q is positive semidefinite and weighs every undamped mode."
    )


def _residual(A: Tensor, B: Tensor, Q: Tensor, P: Tensor, discrete: bool) -> tuple[Tensor, float]:
    """The equation's imbalance, and its size relative to its terms."""
    K = _gain(A, B, P, discrete)
    if discrete:
        F = A - B @ K
        residual, terms = F.T @ P @ F - P + K.T @ K + Q, F.abs().T @ P.abs() @ F.abs()
    else:
        residual, terms = P @ A + A.T @ P - K.T @ K + Q, P.abs() @ A.abs()
    size = (terms + (K.T @ K).abs() + Q.abs()).norm()
    return residual, float(residual.norm() / size) if size else 0.0


def _polished(A: Tensor, B: Tensor, Q: Tensor, P: Tensor, discrete: bool) -> tuple[Tensor, float]:
    """Newton-Kleinman steps, for as long as they reduce the relative residual, which is returned too."""
    from scipy.linalg import matrix_balance, solve_continuous_lyapunov, solve_discrete_lyapunov

    residual, error = _residual(A, B, Q, P, discrete)
    for _ in range(_NEWTON_STEPS):
        closed_loop = (A - B @ _gain(A, B, P, discrete)).numpy()
        F, (scale, _order) = matrix_balance(closed_loop, permute=False, separate=True)
        scales = np.outer(scale, scale)
        C = residual.numpy() * scales
        step = solve_discrete_lyapunov(F.T, C) if discrete else solve_continuous_lyapunov(F.T, -C)
        trial = P + symmetric(torch.from_numpy(step / scales))
        residual, trial_error = _residual(A, B, Q, trial, discrete)
        if not trial_error < error:
            break
        P, error = trial, trial_error
    return P, error


def regulated_runs(
    A: Tensor, B: Tensor, K: Tensor, starts: Tensor, times: Tensor, period: float | None = None
) -> tuple[Tensor, Tensor]:
    """x (runs, T, n) and u (runs, T, m) under u = −Kx, by matrix functions: stiffness costs nothing."""
    F, K = (A - B @ K).to(starts), K.to(starts)
    steps, kinds = times.diff().unique(return_inverse=True)
    flows = (
        list(torch.linalg.matrix_exp(steps[:, None, None] * F))
        if period is None
        else [F.matrix_power(round(step / period)) for step in steps.tolist()]
    )
    states = [starts]
    for kind in kinds.tolist():
        states.append(states[-1] @ flows[kind].T)
    x = torch.stack(states, 1)
    return x, -x @ K.T
