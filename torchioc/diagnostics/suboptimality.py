"""How much more the expert's matched policy pays under the reported cost than the optimal policy does."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchioc.data.point_rows import Motion
from torchioc.errors import DataError
from torchioc.forward.riccati import solve_riccati
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.loop import LinearLoop
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.dynamics import input_cost
from torchioc.models.functions import Expansion, LinearPolicy, Policy
from torchioc.numerics.linalg import eye, lyapunov, stein
from torchioc.optimality.analysis import Analysis
from torchioc.optimality.hjb import Function, evaluate_policy, hjb_terms
from torchioc.optimality.linear_reduction import LinearReduction

_MOST_STATES, _MOST_ROWS = 20_000, 2000  # enough for the two digits that are shown
_WEAKEST = 1e-3  # of the directions of V that the improvement moves; the log leaves weaker ones open


def loop_suboptimality(
    loop: LinearLoop, Q: Tensor, R: Tensor, discount: float, states: Tensor
) -> float | None:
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
    try:
        best, P = solve_riccati(A, B, Q, R, period=loop.period)
    except DataError:
        return None
    # The excess has a Lyapunov equation of its own, so no two nearly equal values are subtracted.
    curvature = R if loop.period is None else R + B.T @ P @ B
    excess = (lyapunov if loop.period is None else stein)(A - B @ K, (K - best).T @ curvature @ (K - best))
    paid, least = (float((states @ matrix * states).sum()) for matrix in (excess, P))
    return max(paid, 0.0) / least if least > 0 else None


def suboptimality(
    problem: FeedbackProblem,
    model: BaseCostModel,
    policy: Function,
    analysis: Analysis | None,
    explained: bool,
) -> float | None:
    """Exact on a linear loop. Elsewhere an estimate, for a model that has `explained` the log."""
    if (
        analysis is not None
        and isinstance(analysis.reduction, LinearReduction)
        and isinstance(policy, LinearPolicy)
    ):
        space, loop = analysis.family.space, replace(analysis.reduction.loop, K=policy.K)
        Q = space.parts(space.cost_vector(model.R, model.Q.weights))["Q_matrix"]
        return loop_suboptimality(loop, Q, model.R, problem.discount, problem.samples(_MOST_STATES)[0])
    return _by_policy_improvement(problem.thinned(_MOST_ROWS), model, policy) if explained else None


def _by_policy_improvement(problem: FeedbackProblem, model: BaseCostModel, policy: Function) -> float | None:
    """One step of policy iteration from the model's V stands in for the optimum.

    The excess is then paid along the logged runs, where each sample counts once for every earlier one.
    """

    def residual(motion: Motion) -> Tensor:
        decrease, effort = hjb_terms(model, motion, problem.discount)
        return effort + motion.mean(model.Q(motion.x)) - decrease

    basis, motions = model.V.basis, problem.value_rows(len(model.V.weights))[0]
    V = Expansion(basis, model.V.weights + evaluate_policy(problem, basis, motions, residual, _WEAKEST))
    x, age = problem.samples()[0], problem.demos.t[problem.rows]
    u, best = policy(x), Policy(model.R, V, model.g)(x)
    excess = input_cost(model.R, u - best)
    if (step := problem.step) is not None:
        prices = [input_cost(model.R, each) + step.fade * V(step.advance(x, each)) for each in (u, best)]
        excess = prices[0] - prices[1]
    counts = -torch.expm1(-problem.discount * age) if problem.discount else age
    share = float(counts @ excess / (counts @ (model.Q(x) + input_cost(model.R, best))))
    return max(share, 0.0) if math.isfinite(share) else None
