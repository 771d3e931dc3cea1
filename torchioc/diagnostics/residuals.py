"""How well a policy and a cost fit a set of samples."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.identification.least_squares import Misfit
from torchioc.linalg import TINY, ratio
from torchioc.nn import CostModel
from torchioc.optimality.hjb import row_weights, value_residuals
from torchioc.problem import FeedbackProblem

MOST_JUDGED = 4000


class Residuals(NamedTuple):
    """Weighted residuals, each scaled so that its norm is the relative residual."""

    policy: Tensor
    hjb: Tensor
    hjb_terms: Tensor  # (2, W): the residual and the size of each window's equation, unweighted

    @property
    def misfit(self) -> Misfit:
        return Misfit(float(self.policy.norm()), float(self.hjb.norm()))


def residuals(problem: FeedbackProblem, model: CostModel, policy: Callable[[Tensor], Tensor]) -> Residuals:
    x, u = problem.samples(MOST_JUDGED)
    weights = problem.size(x).rsqrt()[:, None] / problem.input_scale
    wrong = (policy(x) - u) * weights / (u * weights).norm().clamp(min=TINY)
    return Residuals(wrong, *value_residuals(problem, model))


def explained_by_noise(
    problem: FeedbackProblem, model: CostModel, policy: Callable[[Tensor], Tensor], own: Residuals
) -> Misfit:
    """How large the noise alone would make the residuals `own`."""
    if not problem.errors.reach(problem):
        return Misfit(0.0, 0.0)
    others = [residuals(problem.errors.replicate(problem, index), model, policy) for index in range(3)]
    return Misfit(
        max(float((other.policy - own.policy).norm()) for other in others),
        max(float((other.hjb - own.hjb).norm()) for other in others),
    )


def model_mismatch(problem: FeedbackProblem) -> float:
    """The share of the logged motion that the given f and g do not predict."""
    assert problem.f is not None
    plan, pieces = problem.windows.thinned(MOST_JUDGED), []
    for windows in plan.chunks(len(problem.state_scale)):
        predicted = windows.mean(problem.f(windows.x) + problem.g.apply_to(windows.x, windows.u))
        weight = row_weights(problem, windows).sqrt()[:, None] / problem.state_scale
        pieces.append(torch.stack([windows.rate(lambda x: x), predicted]) * weight)
    logged, predicted = torch.cat(pieces, 1)
    return ratio(logged - predicted, logged)
