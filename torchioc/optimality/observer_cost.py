"""The cost of an expert with an observer. By the separation principle, it is the cost of the gain K."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchioc.errors import DataError
from torchioc.identification.loop import LinearLoop
from torchioc.identification.observers import ObserverProblem
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.functions import LinearPolicy
from torchioc.numerics.linalg import pack, unpack
from torchioc.numerics.tolerances import LOG_RESOLUTION
from torchioc.optimality.analysis import Analysis, analyse_loop
from torchioc.optimality.cost_space import CostSpace


def analyse_observer(problem: ObserverProblem) -> Analysis:
    if "analysis" not in problem.memo:
        observer, posed = problem.observer, problem
        loop = LinearLoop(observer.F, observer.G, observer.K, observer.period)
        if observer.exogenous.any():  # a target may wander, and the faintest discount keeps its value finite
            posed = replace(problem, discount=max(problem.discount, LOG_RESOLUTION / observer.period))
        draws = {"noise": [replace(loop, K=K) for K in problem.errors.gains]}
        analysis = analyse_loop(CostSpace(posed), loop, draws, nearest=not problem.is_rival)
        problem.memo["analysis"] = _least_for_targets(analysis, observer.exogenous)
    return problem.memo["analysis"]


def _least_for_targets(analysis: Analysis, exogenous: Tensor) -> Analysis:
    """No gain depends on the weights among `exogenous` states. The least keep a target's cost bounded."""
    space, outside = analysis.family.space, exogenous.nonzero()
    if not len(outside):
        return analysis
    R, Q = analysis.cost_vector[: space.split], unpack(analysis.cost_vector[space.split :])
    cross = Q[~exogenous][:, exogenous]
    Q[outside, outside.T] = cross.T @ torch.linalg.pinv(Q[~exogenous][:, ~exogenous], hermitian=True) @ cross
    return replace(analysis, cost_vector=torch.cat([R, pack(Q)]))


def estimate_observer(problems: Sequence[ObserverProblem]) -> list[BaseCostModel]:
    if len(problems) > 1:
        raise DataError("Scenarios cannot share a cost under design.observer. Fit each log alone.")
    (problem,) = problems
    model, analysis = problem.new_model(), analyse_observer(problem)
    parts = analysis.family.space.parts(analysis.cost_vector)
    model.assign(parts["R"], analysis.reduction.value(analysis.cost_vector), parts["W_Q"])
    model.observer, model.outcome.matched_policy = problem.observer, LinearPolicy(problem.observer.K)
    if problem.terms is not None and problem.weights is not None:
        model.terms = problem.terms.fitted(problem.weights)
    return [model]
