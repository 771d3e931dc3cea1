"""The integral HJB equation, and the closed-form head that solves it for W_Q.

With the policy μ and any input u, each window gives  mean Q = ρ·mean V − V' − mean μᵀR(2u − μ).
On an expert's own run u = μ; the general form also holds for probing, held and clipped inputs.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchioc.bases import Basis
from torchioc.linalg import least_squares, positive, triangle
from torchioc.nn.functions import Expansion, Policy
from torchioc.problem import Instants, Motion, Problem


def hjb_terms(policy: Policy, motion: Motion, discount: float) -> tuple[Tensor, Tensor]:
    """The fall of the discounted value, and the input's cost, (W,) each. They differ by the implied Q."""
    if isinstance(motion, Instants):
        fall = -motion.mean((policy.V.gradient(motion.x) * motion.velocity).sum(-1))
    else:
        fall = -motion.rate(policy.V)
    if discount:
        fall = fall + discount * motion.mean(policy.V(motion.x))
    greedy = policy(motion.x)
    return fall, motion.mean((greedy @ policy.R * (2 * motion.u - greedy)).sum(-1))


def feature_falls(basis: Basis, motion: Motion, discount: float) -> Tensor:
    """The first of `hjb_terms` for each feature of σ_V, (W, L)."""
    if isinstance(motion, Instants):
        fall = -motion.mean(basis.along(motion.x, motion.velocity))
    else:
        fall = -motion.rate(basis)
    return fall + discount * motion.mean(basis(motion.x)) if discount else fall


def row_weights(problem: Problem, motion: Motion) -> Tensor:
    return 1 / motion.mean(problem.size(motion.x))


@torch.no_grad()
def cost_head(problem: Problem, policy: Policy, basis: Basis) -> Expansion:
    """The Q in `basis` that fits the HJB equation best, by least squares with rows streamed in float64."""
    width = max(basis(problem.state_scale).shape[-1], len(problem.state_scale)) + 1

    def rows() -> Iterator[Tensor]:
        for plan in problem.plans:
            for motion in problem.motion(plan, width):
                fall, effort = hjb_terms(policy, motion, problem.discount)
                row = torch.cat([motion.mean(basis(motion.x)), (fall - effort)[:, None]], 1)
                yield row * row_weights(problem, motion)[:, None]

    factor = triangle(rows())
    features, implied = factor[:, :-1], factor[:, -1:]
    weights = least_squares(features, implied)[:, 0]
    if basis.squared and weights.min() < 0:
        weights = _non_negative(features, implied[:, 0])
    return Expansion(basis, weights)


def _non_negative(A: Tensor, b: Tensor) -> Tensor:
    from scipy.optimize import nnls

    scale = positive(A.norm(dim=0))
    weights = nnls((A / scale).cpu().numpy(), b.cpu().numpy(), maxiter=100 * A.shape[1])[0]
    return torch.from_numpy(weights).to(A) / scale
