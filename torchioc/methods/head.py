"""From a matched policy to its cost: the simplest equivalent V and R, then W_Q in closed form."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from torchioc.data.trajectories import Trajectories
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.plans import PlanProblem
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.drifts import MatrixDrift
from torchioc.models.functions import Policy
from torchioc.models.steps import LinearStep
from torchioc.numerics.linalg import eye, least_squares, ratio
from torchioc.optimality.analysis import Analysis, analyse
from torchioc.optimality.costate import fit_plan_heads
from torchioc.optimality.family import Family
from torchioc.optimality.general_reduction import GeneralReduction
from torchioc.optimality.hjb import policy_features, shared_head
from torchioc.optimality.joint import sharing_one_cost
from torchioc.optimality.linear_reduction import LinearReduction
from torchioc.optimality.reduction import Reduction
from torchioc.optimality.selection import select_cost
from torchioc.optimality.stability import linear_gain
from torchioc.problem import Problem

_MOST_ROWS = 20_000  # of the head of a network, which are then far more accurate than its features
_SAME_POLICY = 1e-7  # the rounding of a float32 model


@torch.no_grad()
def fit_heads(models: Sequence[BaseCostModel], problems: Sequence[Problem]) -> None:
    """One W_Q for float64 `models` that share R and σ_Q, from the value rows of all their plants."""
    if plans := [problem for problem in problems if isinstance(problem, PlanProblem)]:
        return fit_plan_heads(models, plans)
    laws, basis = [problem for problem in problems if isinstance(problem, FeedbackProblem)], models[0].Q.basis
    if laws[0].learnable:
        thinned = [problem.thinned(_MOST_ROWS) for problem in laws]
        W_Q = shared_head(list(zip(thinned, models, strict=True)), basis).weights
    else:
        analyses = list(map(analyse, laws))
        selected = sharing_one_cost(list(map(_of_own_policy, models, analyses)))
        for model, simplest in zip(models, selected, strict=True):
            _move_to(model, simplest, len(models) > 1)
        W_Q = shared_head(list(zip(map(_as_analysed, analyses), models, strict=True)), basis).weights
        space = analyses[0].family.space
        W_Q = space.parts(space.clipped(space.cost_vector(models[0].R, W_Q)))["W_Q"]
    for model in models:
        model.assign(W_Q=W_Q)


def _as_analysed(analysis: Analysis) -> FeedbackProblem:
    """A linear plant was identified from all samples at once, so its model gives the cleanest rows."""
    problem, reduction = analysis.problem, analysis.reduction
    assert isinstance(problem, FeedbackProblem)
    if not isinstance(reduction, LinearReduction):
        return problem
    loop, x = reduction.loop, problem.random_states(2 * analysis.family.space.terms + 50)
    everywhere = Trajectories(torch.arange(len(x), device=x.device), x, reduction.policy(x))
    rows = torch.arange(len(x), device=x.device)
    problem = replace(
        problem,
        demos=everywhere,
        rows=rows,
        learner=None,
        windows=replace(problem.windows, record=everywhere, starts=rows),
    )
    if loop.period is None:
        return replace(problem, f=MatrixDrift(loop.A))
    return replace(problem, step=LinearStep(loop.A, loop.B, loop.period, problem.discount))


def _of_own_policy(model: BaseCostModel, analysis: Analysis) -> Analysis:
    """The costs that give the policy of `model`. Of `analysis`, only the plant and the errors are used."""
    problem, space, theirs = analysis.problem, analysis.family.space, analysis.reduction
    assert isinstance(problem, FeedbackProblem)
    policy, gain = Policy(model.R, model.V, model.g), linear_gain(problem, model)
    own: Reduction
    if isinstance(theirs, LinearReduction) and gain is not None:
        own = LinearReduction(space, replace(theirs.loop, K=gain))
    else:
        own = GeneralReduction(problem, space, problem.errors.g_error, policy)
    error = max(analysis.family.error, analysis.distance(policy))
    family = Family(space, own.family(error), error)
    return replace(analysis, reduction=own, family=family, cost_vector=select_cost(own, family, error))


def _move_to(model: BaseCostModel, simplest: Analysis, shared: bool) -> None:
    """Give `model` the R and V of the selected cost, and keep its policy."""
    problem, own, member = simplest.problem, simplest.reduction, simplest.cost_vector
    policy, space = Policy(model.R, model.V, model.g), simplest.family.space
    W_V, x = own.value(member), problem.random_states(len(model.V.weights) + 50)
    u = policy(x)
    features = (policy_features(model.V.basis, model.g, x, u) * problem.input_scale[:, None]).flatten(0, 1)
    # An estimated g acts faintly where the true one does not at all. That part of the policy is no data.
    estimated = isinstance(own, GeneralReduction) and own.g_error > 0
    free = own.rows.visible if isinstance(own, GeneralReduction) and estimated else eye(len(W_V), x)
    for R in (space.parts(member)["R"], model.R):
        # The selected cost may only come near the policy. The least change of V then restores it.
        wanted = (-2 * u @ R * problem.input_scale).flatten()
        weights = W_V + free @ least_squares(features @ free, (wanted - features @ W_V)[:, None], 1e-10)[:, 0]
        # Plants that share a cost must share its R, even where no V then gives their policy exactly.
        if shared or estimated or ratio(features @ weights - wanted, wanted) < _SAME_POLICY:
            return model.assign(R, weights)
