"""How well a policy and a cost fit a set of samples."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.least_squares import Misfit
from torchioc.identification.loop import unresolved_state
from torchioc.identification.noise.colour import lasting_power
from torchioc.models.cost_model import BaseCostModel
from torchioc.numerics.linalg import TINY, ratio
from torchioc.optimality.hjb import row_weights, value_residuals

MOST_JUDGED = 4000  # samples or windows: a residual is needed to two digits only
_MOST_IN_TURN = 40_000  # neighbouring samples; white noise cancels only slowly among them
_DRAWS = 3  # of noise; each costs a pass over the rows, and only their rough size matters


class Residuals(NamedTuple):
    """Weighted residuals, each scaled so that its norm is the relative residual."""

    policy: Tensor
    hjb: Tensor
    hjb_terms: Tensor  # (2, W): the residual and the size of each window's equation, unweighted

    @property
    def misfit(self) -> Misfit:
        return Misfit(float(self.policy.norm()), float(self.hjb.norm()))


def residuals(
    problem: FeedbackProblem, model: BaseCostModel, policy: Callable[[Tensor], Tensor]
) -> Residuals:
    x, u = problem.samples(MOST_JUDGED)
    weights = problem.size(x).rsqrt()[:, None] / problem.input_scale
    wrong = (policy(x) - u) * weights / (u * weights).norm().clamp(min=TINY)
    return Residuals(wrong, *value_residuals(problem, model))


def explained_by_noise(problem: FeedbackProblem, model: BaseCostModel) -> float:
    """How large the error of a fitted drift alone would make the residual of the value equation."""
    if problem.errors.noise is None or problem.f is not None:
        return 0.0
    smooth = problem.errors.denoised(problem, MOST_JUDGED // 4)
    own, copies = (
        value_residuals(smooth, model)[0],
        problem.errors.replicates(smooth, _DRAWS).get("noise", []),
    )
    return max(
        (float((value_residuals(copy, model)[0] - own).norm()) for copy in copies[:_DRAWS]), default=0.0
    )


def lasting_misfit(problem: FeedbackProblem, policy: Callable[[Tensor], Tensor]) -> float:
    """The share of the inputs that `policy` misses, net of white noise in the states and the inputs."""
    rows = problem.rows[:_MOST_IN_TURN]
    x, u, gaps = problem.errors.states[rows], problem.demos.u[rows], rows.diff(prepend=rows[:1]).cpu()
    weights = problem.size(x).rsqrt()[:, None] / problem.input_scale
    linked = (gaps <= gaps.median()) & (problem.demos.t[rows].diff(prepend=u[:1, 0] + torch.inf) > 0).cpu()
    return _lasting_share((policy(x) - u) * weights, u * weights, linked)


def _lasting_share(left: Tensor, whole: Tensor, linked: Tensor) -> float:
    return float(
        (lasting_power(left.cpu().numpy(), linked.cpu().numpy()) * len(left)) ** 0.5
        / whole.norm().clamp(min=TINY)
    )


def model_mismatch(problem: FeedbackProblem) -> float:
    """The share of the logged motion that the given model does not predict, net of white noise.

    It is 0 where the model moves too fast for the samples to follow.
    """
    plan, record, step = problem.windows, problem.windows.record, problem.step
    plan = (
        plan.subset(torch.arange(min(len(plan), _MOST_IN_TURN)))
        if problem.errors.noisy
        else plan.thinned(MOST_JUDGED)
    )
    rows, pieces = plan.starts, []
    if (
        step is not None
        and record.held
        and ((record.t[rows + 1] - record.t[rows]) / step.period - 1).abs().max() < 1e-3
    ):
        x = record.x[rows]
        weight = problem.size(x).rsqrt()[:, None] / problem.state_scale
        pieces.append((torch.stack([record.x[rows + 1], step.advance(x, record.u[rows])]) - x) * weight)
    elif unresolved_state(problem) is not None:
        return 0.0
    else:
        for windows in plan.chunks(len(problem.state_scale)):
            predicted = windows.mean(problem.velocity(windows.x, windows.u))
            weight = row_weights(problem, windows).sqrt()[:, None] / problem.state_scale
            pieces.append(torch.stack([windows.rate(lambda x: x), predicted]) * weight)
    logged, predicted = torch.cat(pieces, 1)
    if not problem.errors.noisy:
        return ratio(logged - predicted, logged)
    return _lasting_share(
        logged - predicted, logged, record.t[rows].diff(prepend=record.t[:1] + torch.inf) > 0
    )
