"""How well a policy and a cost fit a set of samples."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.linalg import TINY, ratio
from torchioc.optimality.hjb import hjb_terms, row_weights
from torchioc.optimality.reduction import Misfit
from torchioc.posing import Stage
from torchioc.problem import Estimate, Problem

MOST_JUDGED = 4000


class Residuals(NamedTuple):
    """Weighted residuals, each scaled so that its norm is the relative residual."""

    policy: Tensor
    hjb: Tensor
    hjb_terms: Tensor  # (2, W): the residual and the size of each window's equation, unweighted

    @property
    def misfit(self) -> Misfit:
        return Misfit(float(self.policy.norm()), float(self.hjb.norm()))


def residuals(problem: Problem, estimate: Estimate, policy: Callable[[Tensor], Tensor]) -> Residuals:
    x, u = problem.samples(MOST_JUDGED)
    weights = problem.size(x).rsqrt()[:, None] / problem.input_scale
    wrong = (policy(x) - u) * weights / (u * weights).norm().clamp(min=TINY)
    pieces = []
    for motion in problem.motion(problem.windows, 4 * x.shape[1]):
        fall, effort = hjb_terms(estimate.policy, motion, problem.discount)
        cost = motion.mean(estimate.Q(motion.x))
        pieces.append(
            torch.stack([fall - effort - cost, cost.abs() + effort.abs(), row_weights(problem, motion)])
        )
    left, size, weight = torch.cat(pieces, 1)
    return Residuals(wrong, left * weight / (size * weight).norm().clamp(min=TINY), torch.stack([left, size]))


def explained_by_noise(
    stage: Stage, problem: Problem, estimate: Estimate, policy: Callable[[Tensor], Tensor], own: Residuals
) -> Misfit:
    """How large the noise alone would make the residuals `own`."""
    if not stage.noisy:
        return Misfit(0.0, 0.0)
    others = [residuals(stage.replicate(problem, index), estimate, policy) for index in range(3)]
    return Misfit(
        max(float((other.policy - own.policy).norm()) for other in others),
        max(float((other.hjb - own.hjb).norm()) for other in others),
    )


def model_mismatch(problem: Problem) -> float:
    """The share of the logged motion that the given f and g do not predict."""
    assert problem.f is not None
    plan, pieces = problem.windows.thinned(MOST_JUDGED), []
    for windows in plan.chunks(len(problem.state_scale)):
        predicted = windows.mean(problem.f(windows.x) + problem.g.apply_to(windows.x, windows.u))
        weight = row_weights(problem, windows).sqrt()[:, None] / problem.state_scale
        pieces.append(torch.stack([windows.rate(lambda x: x), predicted]) * weight)
    logged, predicted = torch.cat(pieces, 1)
    return ratio(logged - predicted, logged)
