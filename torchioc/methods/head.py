"""From a matched policy to its cost: the simplest equivalent V and R, then W_Q in closed form."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import cast

import torch

from torchioc.data.point_rows import Instants, Motion, Steps
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.plans import PlanProblem
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.functions import Policy
from torchioc.numerics.linalg import eye, least_squares, ratio
from torchioc.numerics.tolerances import LOG_RESOLUTION
from torchioc.optimality.analysis import Analysis, analyse, simplest_cost
from torchioc.optimality.costate import fit_plan_heads
from torchioc.optimality.general_reduction import GeneralReduction
from torchioc.optimality.hjb import all_motions, head_factor, policy_features, solved_head
from torchioc.optimality.joint import sharing_one_cost
from torchioc.optimality.linear_reduction import LinearReduction
from torchioc.optimality.policy_rows import RANK_CUTOFF
from torchioc.optimality.row_source import logged_rows
from torchioc.optimality.stability import linear_gain
from torchioc.problem import Problem

_MOST_ROWS = 20_000  # of the head of a network, which are then far more accurate than its features
_ROWS_AT_ONCE = 1024
_SAME_POLICY = LOG_RESOLUTION / 10  # the rounding of a float32 model


@torch.no_grad()
def fit_heads(models: Sequence[BaseCostModel], problems: Sequence[Problem]) -> None:
    """One W_Q for float64 `models` that share R and σ_Q, from the value rows of all their plants."""
    if plans := [problem for problem in problems if isinstance(problem, PlanProblem)]:
        return fit_plan_heads(models, plans)
    logs = [problem for problem in problems if isinstance(problem, FeedbackProblem)]
    analyses = [] if logs[0].learnable else list(map(analyse, logs))
    if analyses:
        selected = sharing_one_cost(list(map(_of_own_policy, models, analyses)))
        for model, simplest in zip(models, selected, strict=True):
            _move_to(model, simplest, len(models) > 1)
    motions = list(map(_as_analysed, analyses)) or [all_motions(log.thinned(_MOST_ROWS)) for log in logs]
    basis, plants = models[0].Q.basis, zip(logs, models, motions, strict=True)
    factors = [head_factor(log, model, basis, motion) for log, model, motion in plants]
    W_Q = solved_head(torch.cat(factors), basis).weights
    if analyses:
        space = analyses[0].family.space
        W_Q = space.parts(space.clipped(space.cost_vector(models[0].R, W_Q)))["W_Q"]
    for model in models:
        model.assign(W_Q=W_Q)


def _as_analysed(analysis: Analysis) -> Iterable[Motion]:
    """A linear plant was identified from all samples at once, so its model gives the cleanest rows."""
    problem, reduction = cast(FeedbackProblem, analysis.problem), analysis.reduction
    if not isinstance(reduction, LinearReduction):
        return all_motions(problem)
    loop, states = reduction.loop, problem.random_states(2 * analysis.family.space.terms + 50)
    closed, fade = loop.A - loop.B @ loop.K, math.exp(-problem.discount * (loop.period or 0.0))
    nodes = ((x, reduction.policy(x), x @ closed.T) for x in states[:, None].split(_ROWS_AT_ONCE))
    return (Instants(*node) if loop.period is None else Steps(*node, fade) for node in nodes)


def _of_own_policy(model: BaseCostModel, analysis: Analysis) -> Analysis:
    """The costs that give the policy of `model`. Of `analysis`, only the plant and the errors are used."""
    problem, space, theirs = (
        cast(FeedbackProblem, analysis.problem),
        analysis.family.space,
        analysis.reduction,
    )
    policy, gain = Policy(model.R, model.V, model.g), linear_gain(problem, model)
    own = (
        LinearReduction(space, replace(theirs.loop, K=gain))
        if isinstance(theirs, LinearReduction) and gain is not None
        else GeneralReduction(logged_rows(problem), space, policy)
    )
    family, cost = simplest_cost(own, max(analysis.family.error, analysis.distance(policy)))
    return replace(analysis, reduction=own, family=family, cost_vector=cost)


def _move_to(model: BaseCostModel, simplest: Analysis, shared: bool) -> None:
    """Give `model` the R and V of the selected cost, and keep its policy."""
    problem, own, cost = simplest.problem, simplest.reduction, simplest.cost_vector
    policy, space = Policy(model.R, model.V, model.g), simplest.family.space
    W_V, x = own.value(cost), problem.random_states(len(model.V.weights) + 50)
    u = policy(x)
    features = (policy_features(model.V.basis, model.g, x, u) * problem.input_scale[:, None]).flatten(0, 1)
    # An estimated g acts faintly where the true one does not at all. That part of the policy is no data.
    estimated = isinstance(own, GeneralReduction) and own.source.g_error > 0
    free = own.rows.visible if isinstance(own, GeneralReduction) and estimated else eye(len(W_V), x)
    for R in (space.parts(cost)["R"], model.R):
        # The selected cost may only come near the policy. The least change of V then restores it.
        wanted = (-2 * u @ R * problem.input_scale).flatten()
        weights = (
            W_V + free @ least_squares(features @ free, (wanted - features @ W_V)[:, None], RANK_CUTOFF)[:, 0]
        )
        # Plants that share a cost must share its R, even where no V then gives their policy exactly.
        if shared or estimated or ratio(features @ weights - wanted, wanted) < _SAME_POLICY:
            return model.assign(R, weights)
