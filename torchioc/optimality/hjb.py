"""The two conditions of optimality on an endless horizon, for any bases, and the head that gives W_Q.

    policy   2Ru + gᵀ∇V(x) = 0                          2Ru + γGᵀ∇V(x⁺) = 0, with G = ∂x⁺/∂u
    value    Q = ρV − V' − μᵀR(2u − μ)   (HJB)          Q = V(x) − γV(x⁺) − uᵀRu   (Bellman)

Both are linear in (R, W_V, W_Q). The HJB equation holds under any input u beside the policy μ, so it serves
for probing, held and clipped inputs too. It is averaged over windows where x' is not known.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import torch
from torch import Tensor

from torchioc.bases import Basis
from torchioc.data.point_rows import Instants, Motion, Steps
from torchioc.identification.feedback import FeedbackProblem
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.dynamics import InputDynamics
from torchioc.models.functions import Expansion, Policy
from torchioc.numerics.linalg import least_squares, pack, positive, r_factor
from torchioc.numerics.tolerances import TINY
from torchioc.problem import Problem

Function = Callable[[Tensor], Tensor]


def policy_features(basis: Basis, g: InputDynamics, x: Tensor, u: Tensor) -> Tensor:
    """gᵀ∇σ_V, (N, m, L), so that 2Ru + features·W_V = 0. Only a discrete plant reads `u`."""
    states, columns = g.leverage(x, u)
    return torch.stack([basis.along(states, column.expand_as(states)) for column in columns.unbind(-1)], 1)


def value_decrease(V: Expansion | Basis, motion: Motion, discount: float) -> Tensor:
    """ρV − V', or V(x) − γV(x⁺): (W,) for a function, and (W, L) for each feature of a basis."""
    if isinstance(motion, Steps):
        return motion.mean(V(motion.x) - motion.fade * V(motion.after))
    rate = motion.mean(V.along(motion.x, motion.velocity)) if isinstance(motion, Instants) else motion.rate(V)
    return discount * motion.mean(V(motion.x)) - rate if discount else -rate


def effort(R: Tensor, greedy: Tensor, applied: Tensor | float) -> Tensor:
    """μᵀR(2u − μ) for the policy's input μ and the applied input u. The value's decrease less this is Q."""
    return (greedy @ R * (2 * applied - greedy)).sum(-1)


def hjb_terms(policy: Policy | BaseCostModel, motion: Motion, discount: float) -> tuple[Tensor, Tensor]:
    """The decrease of the value, and the input's cost, (W,) each. They differ by the implied Q."""
    greedy = motion.u if isinstance(motion, Steps) else policy(motion.x)
    return value_decrease(policy.V, motion, discount), motion.mean(effort(policy.R, greedy, motion.u))


def value_rows(problem: Problem, motion: Motion, policy: Function | None = None) -> Tensor:
    """[effort, decrease of σ_V, σ_Q], (W, ·), whose product with [−pack(R), W_V, −W_Q] is the residual.

    Without a `policy`, the applied input is taken to be the policy's own.
    """
    greedy = motion.u if policy is None or isinstance(motion, Steps) else policy(motion.x)
    efforts = pack(motion.mean(greedy[..., None] * (2 * motion.u - greedy)[..., None, :]))
    decreases = value_decrease(problem.value_basis, motion, problem.discount)
    return torch.cat([efforts, decreases, motion.mean(problem.cost_basis(motion.x))], 1)


def policy_rows(problem: Problem, x: Tensor, u: Tensor) -> Tensor:
    """[u, gᵢᵀ∇σ_V] for each input i, (m, N, m + L), whose product with [2Rᵢ, W_V] is the residual."""
    features = policy_features(problem.value_basis, problem.actuation, x, u).transpose(0, 1)
    return torch.cat([u.expand(len(features), -1, -1), features], -1)


def row_weights(problem: Problem, motion: Motion) -> Tensor:
    return 1 / motion.mean(problem.size(motion.x))


def evaluate_policy(
    problem: Problem,
    basis: Basis,
    motions: Iterable[Motion],
    running: Callable[[Motion], Tensor],
    cutoff: float,
) -> Tensor:
    """Policy evaluation: the weights in `basis` of the V whose decrease along `motions` is `running`."""
    factor = r_factor(
        torch.cat([value_decrease(basis, motion, problem.discount), running(motion)[:, None]], 1)
        * row_weights(problem, motion)[:, None]
        for motion in motions
    )
    return least_squares(factor[:, :-1], factor[:, -1:], cutoff)[:, 0]


def value_residuals(problem: FeedbackProblem, model: BaseCostModel) -> tuple[Tensor, Tensor]:
    """Of the expert's rows: weighted residuals (W,) whose norm is the relative one, and (2, W) unweighted
    residuals with the size of their equations."""
    pieces = []
    for motion in problem.value_rows(4 * len(problem.state_scale))[0]:
        decrease, effort = hjb_terms(model, motion, problem.discount)
        cost = motion.mean(model.Q(motion.x))
        pieces.append(
            torch.stack([decrease - effort - cost, cost.abs() + effort.abs(), row_weights(problem, motion)])
        )
    left, size, weight = torch.cat(pieces, 1)
    return left * weight / (size * weight).norm().clamp(min=TINY), torch.stack([left, size])


@torch.no_grad()
def cost_head(problem: FeedbackProblem, policy: Policy | BaseCostModel, basis: Basis) -> Expansion:
    """The Q in `basis` that fits the value equation best, by least squares on streamed rows."""
    return solved_head(head_factor(problem, policy, basis, all_motions(problem)), basis)


def all_motions(problem: FeedbackProblem) -> Iterator[Motion]:
    """The expert's motion and then any learner's, in pieces of bounded size."""
    width = max(problem.cost_basis(problem.state_scale).shape[-1], len(problem.state_scale)) + 1
    return chain.from_iterable(problem.value_rows(width))


def head_factor(
    problem: Problem, policy: Policy | BaseCostModel, basis: Basis, motions: Iterable[Motion]
) -> Tensor:
    """The R factor of the weighted rows [σ_Q, the Q that V and R imply]."""

    def rows(motion: Motion) -> Tensor:
        implied = torch.sub(*hjb_terms(policy, motion, problem.discount))
        row = torch.cat([motion.mean(basis(motion.x)), implied[:, None]], 1)
        return row * row_weights(problem, motion)[:, None]

    return r_factor(map(rows, motions))


def solved_head(factor: Tensor, basis: Basis) -> Expansion:
    """The best Q for the rows [features, target] of `factor`. Squared features take no negative weight."""
    features, implied = factor[:, :-1], factor[:, -1:]
    weights = least_squares(features, implied)[:, 0]
    if basis.squared and weights.min() < 0:
        weights = non_negative(features, implied[:, 0])
    return Expansion(basis, weights)


def non_negative(A: Tensor, b: Tensor) -> Tensor:
    """argmin ‖Aw − b‖ over w ≥ 0."""
    from scipy.optimize import nnls

    scale = positive(A.norm(dim=0))
    weights = nnls((A / scale).cpu().numpy(), b.cpu().numpy(), maxiter=100 * A.shape[1])[0]
    return torch.from_numpy(weights).to(A) / scale
