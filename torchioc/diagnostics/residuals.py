"""How well a policy and a cost fit a set of samples."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.least_squares import StageValues
from torchioc.identification.loop import unresolved_state
from torchioc.identification.noise.colour import lasting_power
from torchioc.models.cost_model import BaseCostModel
from torchioc.numerics.linalg import TINY, ratio
from torchioc.optimality.hjb import Function, row_weights, value_residuals

MOST_JUDGED = 4000  # samples or windows: a residual is needed to two digits only
_MOST_IN_TURN = 40_000  # neighbouring samples; white noise cancels only slowly among them
_DRAWS = 3  # of noise; each costs a pass over the rows, and only their rough size matters


class ResidualNorms(NamedTuple):
    """Relative residuals on the samples as they were logged."""

    policy: float
    hjb: float
    hjb_terms: Tensor  # (2, W): the residual and the size of each window's equation, unweighted


class HeldOut(NamedTuple):
    raw: ResidualNorms
    lack_of_fit: StageValues  # without white noise, and with what a fitted drift misses
    explained: StageValues  # by the error of a fitted drift


def residuals(problem: FeedbackProblem, model: BaseCostModel, policy: Function) -> ResidualNorms:
    problem = problem.thinned(MOST_JUDGED)
    (x, u), (hjb, terms) = problem.samples(), value_residuals(problem, model)
    weights = problem.size(x).rsqrt()[:, None] / problem.input_scale
    return ResidualNorms(ratio((policy(x) - u) * weights, u * weights), float(hjb.norm()), terms)


def held_out(held: FeedbackProblem, model: BaseCostModel, policy: Function) -> HeldOut:
    raw, errors = residuals(held, model, policy), held.errors
    lack_of_fit = StageValues(raw.policy, math.hypot(raw.hjb, errors.lack_of_fit(held).motion))
    if errors.noise is not None and errors.noise.best.policy is not None:
        # Fixed bases are judged against the fitted policy, which a network may well surpass.
        lack_of_fit = lack_of_fit._replace(policy=_lasting_residual(held, policy) if held.learnable else 0.0)
    return HeldOut(raw, lack_of_fit, StageValues(0.0, _explained_by_noise(held.thinned(MOST_JUDGED), model)))


def _explained_by_noise(problem: FeedbackProblem, model: BaseCostModel) -> float:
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


def _lasting_residual(problem: FeedbackProblem, policy: Function) -> float:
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
