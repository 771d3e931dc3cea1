"""The optimal policy for a cost, from one excited record and no model."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchioc.bases import Context, Polynomial
from torchioc.bases.custom import call, probe
from torchioc.bases.polynomial import count_monomials
from torchioc.bases.resolve import build_basis, check_features
from torchioc.data.checks import as_count, as_positive, as_weight, check_output
from torchioc.data.trajectories import Trajectories
from torchioc.data.windows import Velocity, WindowPlan, plan_windows
from torchioc.errors import DataError
from torchioc.forward.policy_iteration import BellmanRows, Function, LearnedPolicy
from torchioc.models.functions import input_cost
from torchioc.numerics.linalg import least_squares, positive, spread_evenly

_FLOOR = 0.01  # states below this share of their range get no extra weight
_PATH_ROUNDS = 4  # each gains one order in the step
_PATH_TERMS = 40  # the fit of x' only interpolates, so a few terms do


@torch.no_grad()
def integral_rl(
    record: Trajectories,
    Q: Any,
    R: Any,
    *,
    first_policy: Function | None = None,
    value_basis: Any = "polynomial",
    policy_basis: Function | None = None,
    discount: float = 0.0,
    span: int = 1,
    tolerance: float = 1e-8,
    iterations: int = 60,
) -> LearnedPolicy:
    """Minimise ∫ e^(−ρt)(Q(x) + uᵀRu) dt by off-policy integral reinforcement learning.

    Each iteration solves for the value V of a policy μ and for the next policy μ⁺ = −Kσ_u, with a row
    for each window of the record:  V(x(t − T)) − V(x(t)) = ∫ Q + μᵀRμ + 2μ⁺ᵀR(u − μ) − ρV dt.

    Args:
        record: Runs under any bounded inputs that include a probing signal, measured from the equilibrium.
        Q: An (n, n) matrix, or a function (..., n) -> (...,).
        R: (m, m), positive definite.
        first_policy: A stabilising policy, (..., n) -> (..., m). By default one is guessed from the record.
        value_basis: σ_V: "polynomial" (quadratic), a fixed basis module, or a callable (..., n) -> (..., L).
        policy_basis: σ_u, (..., n) -> (..., L_u). By default the state itself, so that u = −Kx.
        discount: The rate ρ.
        span: The length of a window, in held steps or in panels of six samples. Raise it on a noisy record.
        tolerance: Stop when the policy changes by less than this share.
        iterations: The most iterations.

    Raises:
        DataError: The record does not determine the weights, the iteration does not converge, or it reaches
            a solution that does not stabilise the plant.
    """
    if not isinstance(record, Trajectories):
        raise DataError(
            f"record is a {type(record).__name__}. Pass Trajectories, such as those of run_plant."
        )
    x, scale = spread_evenly(record.x, 50), positive(record.x.abs().amax(0))
    weight = as_weight(R, "R", record.n_inputs, definite=True).to(x)
    basis = build_basis(value_basis, Context("value", scale, record.state_names))
    if basis.learnable:
        raise DataError(
            "integral_rl solves for the weights of fixed features. Use a polynomial or a callable."
        )
    check_features(basis, "value_basis", x)
    if policy_basis is not None:
        probe(policy_basis, x, "policy_basis", "(..., L)")
    if first_policy is not None:
        check_output(
            probe(first_policy, x, "first_policy", "(..., L)"), "first_policy", x, (len(x), len(weight))
        )
    cost, rate = _state_cost(Q, x), as_positive(discount, "discount", zero_allowed=True)
    plan = plan_windows(record, as_count(span, "span"))
    rows = BellmanRows(_with_path(plan, scale), basis, _on_tensors(policy_basis), rate, _FLOOR)
    firsts = rows.guesses() if first_policy is None else [_on_tensors(first_policy)]
    return rows.solve(
        cost, weight, firsts, as_positive(tolerance, "tolerance"), as_count(iterations, "iterations")
    )


def _on_tensors(function: Function | None) -> Function:
    return (lambda x: x) if function is None else lambda x: call(function, x)


def _state_cost(Q: Any, x: Tensor) -> Function:
    if callable(Q):
        check_output(Q(x), "Q", x, (len(x),))
        return Q
    matrix = as_weight(Q, "Q", x.shape[1]).to(x)
    return lambda states: input_cost(matrix, states)


def _with_path(plan: WindowPlan, scale: Tensor) -> WindowPlan:
    """Between two samples of a held input the state curves. A rough fit of x' serves to interpolate it."""
    if not plan.record.held or not len(plan):
        return plan
    n = len(scale)
    degree = max(
        d for d in range(1, 6) if d == 1 or count_monomials(n, 0, d) <= min(_PATH_TERMS, len(plan) // 50)
    )
    context = Context("input", scale, plan.record.state_names)
    drift, gain = Polynomial(degree).build(context), Polynomial(degree - 1).build(context)

    def terms(x: Tensor, u: Tensor) -> Tensor:
        return torch.cat([drift(x / scale), (gain(x / scale)[..., None] * u[..., None, :]).flatten(-2)], -1)

    def refit(windows: WindowPlan) -> Velocity:
        parts = list(windows.thinned(2000).chunks(n))
        rows = torch.cat([part.mean(terms(part.x, part.u)) for part in parts])
        rates = torch.cat([part.rate(lambda x: x) for part in parts])
        trust = 1 / (
            torch.cat([part.marks[:, 0] / scale for part in parts]).square().sum(1, True) + _FLOOR**2
        )
        weights = least_squares(trust * rows, trust * rates, 1e-9)
        return lambda x, u: terms(x, u) @ weights

    for _ in range(_PATH_ROUNDS):
        plan = replace(plan, velocity=refit(plan))
    return plan
