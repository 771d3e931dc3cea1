"""Fixed bases: the selected cost, and how far noise, misfit and quadrature could have moved it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor

from torchioc.errors import DataError
from torchioc.linalg import ratio
from torchioc.nn.functions import Expansion, Policy
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.family import Family
from torchioc.optimality.general_reduction import GeneralReduction
from torchioc.optimality.linear_reduction import LinearReduction, is_linear_quadratic
from torchioc.optimality.reduction import Change, Misfit, Reduction
from torchioc.optimality.selection import select_cost
from torchioc.optimality.stability import linear_gain
from torchioc.posing import Stage
from torchioc.problem import Estimate, Problem

Kind = TypeVar("Kind", bound=Reduction)

MOST_GENERAL_TERMS = 3000
_MOST_FULL_STATES = 150  # the equivalent costs then take about 3 GiB
_GENERAL_FLOPS = 2e10
_REPLICATES = (6, 32)
_REPLICATE_VALUES = 2e7
_LINEARISED_ROWS = 4000
_DOUBTS = 8  # draws; with many states two are enough, since each averages over so many entries
_NEGLIGIBLE = 1e-8


@dataclass(frozen=True)
class Analysis:
    reduction: Reduction
    family: Family
    member: Tensor
    explained: Misfit  # the misfit that noise accounts for
    errors: dict[str, list[Change]]  # by source: "noise", "misfit", "model" and "sampling"
    exactly_sampled: bool = False  # whether the sampled system was fitted, with no quadrature
    linearised: bool = False  # whether a model stood in for the logged motion

    @cached_property
    def gap(self) -> float:
        return self.reduction.gap(self.member)

    @cached_property
    def doubts(self) -> dict[str, float]:
        """The root mean square error of the policy that minimises the cost, by source."""
        return {
            source: _root_mean_square(self.reduction.forward_errors(self.member, changes))
            for source, changes in self.errors.items()
        }

    @property
    def uncertainty(self) -> float:
        return sum(doubt**2 for doubt in self.doubts.values()) ** 0.5

    @property
    def main_doubt(self) -> str:
        return max(self.doubts, key=self.doubts.__getitem__)

    @cached_property
    def excess(self) -> float:
        """The part of `gap` that the choice of cost is to blame for, as an error of the policy."""
        if not isinstance(self.reduction, GeneralReduction):
            return self.gap
        # Here the gap is a residual, and the cost's distance from the family can matter more than that shows.
        basis = self.family.basis
        away = Change(self.member - basis @ (basis.T @ self.member), None, 0.0)
        moved = float(self.reduction.forward_errors(self.member, [away])[0])
        return max(self.gap - 1.5 * max(self.reduction.misfit), moved)

    @property
    def estimate(self) -> Estimate:
        problem, parts = self.reduction.problem, self.family.space.parts(self.member)
        V = Expansion(problem.value_basis, self.reduction.value(self.member))
        return Estimate(parts["R"], V, Expansion(problem.cost_basis, parts["W_Q"]), problem.g)

    def with_policy(self, policy: Policy, g_error: float) -> "Analysis":
        """The cost selected for another method's match of the same policy."""
        own, problem = self.reduction, self.reduction.problem
        gain = linear_gain(problem, policy)
        other: Reduction
        if isinstance(own, LinearReduction) and gain is not None:
            other = own.with_gain(gain)
        else:
            other = GeneralReduction(problem, own.space, g_error, policy)
        error = max(self.family.error, self.distance(policy))
        family = Family(own.space, other.family(error), error)
        return replace(self, reduction=other, family=family, member=select_cost(other, family, error))

    def distance(self, policy: Policy) -> float:
        """The relative difference of `policy` from the one that matches the data best, within their range."""
        problem = self.reduction.problem
        x = problem.cloud(500)
        weights, best = problem.size(x).rsqrt()[:, None] / problem.input_scale, self.reduction.policy(x)
        return ratio((policy(x) - best) * weights, best * weights)


def general_terms(problem: Problem) -> int:
    return sum(basis(problem.state_scale).shape[-1] for basis in (problem.value_basis, problem.cost_basis))


def analyse_linear(stage: Stage, problem: Problem) -> Analysis:
    if len(problem.state_scale) > _MOST_FULL_STATES and not problem.diagonal:
        raise DataError(
            f"A full quadratic cost is limited to {_MOST_FULL_STATES} states, and there are "
            f'{len(problem.state_scale)}. Use structure="diagonal", or the basis "mlp".'
        )
    reduction = LinearReduction(problem, CostSpace(problem))
    coarse = _coarse_rule(stage, reduction)
    if coarse is not None and ratio(coarse.A - reduction.A, reduction.F) < _NEGLIGIBLE:
        coarse = None
    elif not stage.noisy and problem.f is None and (coarse is not None or problem.windows.record.held):
        exact = reduction.without_quadrature_error()
        if exact is not None:
            return _analyse(stage, exact, None, 0, baseline=reduction)
    return _analyse(stage, reduction, coarse, len(problem.rows) * len(problem.state_scale) ** 2)


def rough_linear_estimate(problem: Problem) -> Estimate:
    """A cost with no analysis of its errors, selected as loosely as the misfit allows."""
    reduction = LinearReduction(problem, CostSpace(problem))
    error = max(*reduction.misfit, _NEGLIGIBLE)
    family = Family(reduction.space, reduction.family(error), error)
    return Analysis(reduction, family, select_cost(reduction, family, error), Misfit(0, 0), {}).estimate


def analyse_general(stage: Stage, problem: Problem) -> Analysis:
    terms = general_terms(problem)
    if terms > MOST_GENERAL_TERMS:
        raise DataError(
            f"σ_V and σ_Q have {terms:,} terms together; the limit is {MOST_GENERAL_TERMS:,} unless both are "
            'full quadratics and g is constant. Lower the degree, choose terms, or use the basis "mlp".'
        )
    per_row = len(problem.input_scale) * terms**2
    problem = problem.thinned(max(int(_GENERAL_FLOPS / per_row), 4 * terms))
    reduction = GeneralReduction(problem, CostSpace(problem), stage.g_error)
    return _analyse(stage, reduction, _coarse_rule(stage, reduction), len(problem.rows) * per_row)


def analyse_linearised(stage: Stage, models: list[Problem]) -> Analysis:
    """`models` hold an estimated linear drift, then draws of its error."""
    problem, *draws = (model.thinned(_LINEARISED_ROWS) for model in models)
    analysis = (analyse_linear if is_linear_quadratic(problem) else analyse_general)(stage, problem)
    reduction = analysis.reduction
    changes = reduction.changes(analysis.member, [reduction.repeated(draw) for draw in draws])
    return replace(analysis, errors=analysis.errors | {"model": changes}, linearised=True)


def _coarse_rule(stage: Stage, reduction: Kind) -> Kind | None:
    """The same reduction by a quadrature of lower order, whose distance bounds the error of the usual one."""
    problem = reduction.problem
    plan = problem.windows
    if problem.f is not None or plan.steps == 1:
        return None
    # The same starts are kept, so that only the rule differs.
    rough = replace(problem, windows=replace(plan, steps=max(plan.steps - 2, 1)))
    return reduction.repeated(rough if stage.noisy else rough.thinned(50_000))


def _analyse(
    stage: Stage,
    reduction: Reduction,
    coarse: Reduction | None,
    flops: int,
    baseline: Reduction | None = None,
) -> Analysis:
    problem, baseline = reduction.problem, baseline or reduction
    others = [reduction.repeated(stage.replicate(problem, i)) for i in range(_replicate_count(stage, flops))]
    explained, unexplained = _divide_misfit(reduction.misfit, others)
    error = baseline.data_error(others, unexplained)
    family = Family(reduction.space, reduction.family(error), error)
    if baseline is not reduction:
        baseline.family(error)

    def analysis_of(family: Family) -> Analysis:
        member = select_cost(reduction, family, error)
        errors = {"misfit": reduction.doubts(member, unexplained, _DOUBTS if reduction.space.n <= 20 else 2)}
        if others:
            errors["noise"] = baseline.changes(member, others)
        if coarse is not None:
            (change,) = reduction.changes(member, [coarse])
            errors["sampling"] = [Change(change.cost / 2, None, 0.0)]
        return Analysis(reduction, family, member, explained, errors, baseline is not reduction)

    first = analysis_of(family)
    moves = [
        torch.stack([change.cost for change in changes]).norm(dim=1) for changes in first.errors.values()
    ]
    spread = max(_root_mean_square(sizes / first.member.norm()) for sizes in moves)
    if reduction.space.m == 1 or family.basis.shape[1] == 1 or not max(error, 1e-6) < spread < 1:
        return first
    # The cost turned out less certain than the data, so ties must be broken more firmly.
    firmer = Family(reduction.space, family.basis, spread)
    return analysis_of(firmer) if firmer.tie > 2 * family.tie else first


def _replicate_count(stage: Stage, flops: int) -> int:
    if not stage.noisy:
        return len(stage.estimate.variants) if stage.estimate and stage.g_error > _NEGLIGIBLE else 0
    work = stage.problem.demos.x.numel() + flops / 500
    return min(max(int(_REPLICATE_VALUES / work), _REPLICATES[0]), _REPLICATES[1])


def _divide_misfit(own: Misfit, others: list[Reduction]) -> tuple[Misfit, Misfit]:
    """The part that noise explains, and what is left beyond doubt.

    A replicate holds the data's misfit and one more draw of noise, so their squares differ by the noise's.
    """
    explained, unexplained = [], []
    for i, misfit in enumerate(own):
        squares = [other.misfit[i] ** 2 for other in others] or [0.0]
        explained.append(max(sum(squares) / len(squares) - misfit**2, 0.0) ** 0.5)
        unexplained.append(max(misfit**2 - (2 * explained[-1]) ** 2, 0.0) ** 0.5)
    return Misfit(*explained), Misfit(*unexplained)


def _root_mean_square(values: Tensor) -> float:
    return float(torch.nan_to_num(values, nan=torch.inf).square().mean().sqrt())
