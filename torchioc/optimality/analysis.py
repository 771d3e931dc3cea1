"""Fixed bases: the costs that explain a problem, the simplest of them, and how far errors could move it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import cast

import torch
from torch import Tensor

from torchioc.errors import DataError
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.least_squares import StageValues
from torchioc.identification.local_drift import linearised
from torchioc.identification.loop import LinearLoop, LoopRegression
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.functions import LinearPolicy
from torchioc.models.steps import HeldStep
from torchioc.numerics.linalg import ratio
from torchioc.numerics.tolerances import LOG_RESOLUTION, SOLVER_TOLERANCE
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.family import Family
from torchioc.optimality.general_reduction import GeneralReduction
from torchioc.optimality.hjb import value_residuals
from torchioc.optimality.linear_reduction import LinearReduction
from torchioc.optimality.nearest import MOST_STATES, nearest_cost
from torchioc.optimality.reduction import Change, Reduction
from torchioc.optimality.replicates import (
    REPLICATES,
    divide_residual,
    hidden_draws,
    lower_order,
    replicate_count,
)
from torchioc.optimality.row_source import logged_rows
from torchioc.optimality.selection import select_cost
from torchioc.problem import Problem, is_linear_quadratic

FIXED_TOLERANCE = StageValues(policy=0.01, motion=0.02)  # each moves the policy by about 1 %
MOST_UNCERTAINTY = 0.025  # root mean square, so that an error of 5 % is rare
GAP_TOLERANCE = 2e-3  # a gain rounded to three digits is still optimal
NOISE_MARGIN = 2.5  # standard errors; noise exceeds them about once in a hundred times
MOST_GENERAL_TERMS = 3000  # their factors take minutes beyond this
_MOST_FULL_STATES = 150  # the equivalent costs then take about 3 GiB
_MOST_SECOND_OPINION_TERMS = 700  # beyond this it would outlast the first
_GENERAL_FLOPS = 2e10  # a few seconds
_LINEAR_ROWS, _SMOOTH_ROWS = 1000, 4000  # where a model gives the rows, more would add nothing
_NONE, _WHOLE = StageValues(0.0, 0.0), StageValues(1.0, 1.0)

# By source: "noise", "colour", "lack of fit", "model", "rounding" and "sampling".
Changes = dict[str, list[Change]]


@dataclass(frozen=True)
class Analysis:
    reduction: Reduction
    family: Family
    cost_vector: Tensor
    changes: Callable[[Tensor], Changes]  # draws of the error of any cost vector
    lack_of_fit: StageValues = _NONE  # with no regard to admissibility
    explained: StageValues = _NONE  # the lack_of_fit that noise accounts for
    coverage: StageValues = _WHOLE  # how well the least excited direction is excited, at most 1
    exactly_sampled: bool = False  # whether the sampled system was fitted, with no quadrature
    linearised: bool = False  # whether a model stood in for the logged motion

    @property
    def problem(self) -> Problem:
        return self.family.space.problem

    @cached_property
    def errors(self) -> Changes:
        """Draws of the error of the selected cost."""
        return self.changes(self.cost_vector)

    @cached_property
    def uncertainties(self) -> dict[str, float]:
        """The root mean square error of the policy that minimises the cost, by source."""
        return {
            source: _root_mean_square(self.reduction.forward_errors(self.cost_vector, changes))
            for source, changes in self.errors.items()
        }

    @property
    def uncertainty(self) -> float:
        return sum(error**2 for error in self.uncertainties.values()) ** 0.5

    @property
    def main_source(self) -> str:
        return max(self.uncertainties, key=self.uncertainties.__getitem__)

    @cached_property
    def excess(self) -> float:
        return self.policy_error(self.cost_vector)

    @property
    def admissible(self) -> bool:
        """Whether the cost makes the policy optimal, within three standard errors."""
        return self.excess <= GAP_TOLERANCE + 3 * self.uncertainty

    def policy_error(self, cost: Tensor) -> float:
        """How far the policy that minimises a cost is from the expert's, beyond what the bases miss."""
        gap = self.reduction.gap(cost)
        if not isinstance(self.reduction, GeneralReduction):
            return gap
        # Here the gap is a residual, and the cost's distance from the family can matter more than that shows.
        away = Change(self.family.beside(cost), None, 0.0)
        return max(gap - 1.5 * max(self.lack_of_fit), float(self.reduction.forward_errors(cost, [away])[0]))

    def distance(self, policy: Callable[[Tensor], Tensor]) -> float:
        """The relative difference of `policy` from the one that matches the data best, within their range."""
        problem = self.problem
        x = problem.random_states(500)
        weights, best = problem.size(x).rsqrt()[:, None] / problem.input_scale, self.reduction.policy(x)
        return ratio((policy(x) - best) * weights, best * weights)

    def model(self) -> BaseCostModel:
        """The selected cost with its V, and the expert's policy whether or not that cost explains it."""
        model, parts, gain = (
            self.problem.new_model(),
            self.family.space.parts(self.cost_vector),
            self.reduction.gain,
        )
        model.assign(parts["R"], self.reduction.value(self.cost_vector), parts["W_Q"])
        if "S" in parts:
            model.S = parts["S"] * (len(parts["R"]) / parts["R"].trace())
        model.outcome.matched_policy = self.reduction.policy if gain is None else LinearPolicy(gain)
        return model


@torch.no_grad()
def analyse(problem: FeedbackProblem) -> Analysis:
    """The surest among the readings of the motion that explain the data, or else the one that suits it."""
    if "analysis" not in problem.memo:
        sure, unsure = [], []
        for analysis in _readings(problem):
            bound = _error_bound(problem, analysis)
            if bound <= MOST_UNCERTAINTY:
                sure.append((bound, analysis))
                if bound < LOG_RESOLUTION:
                    break
            elif not analysis.linearised:
                unsure.append((max(analysis.lack_of_fit.motion, FIXED_TOLERANCE.motion), analysis))
        problem.memo["analysis"] = min(sure or unsure, key=lambda scored: scored[0])[1]
    return problem.memo["analysis"]


def _error_bound(problem: FeedbackProblem, analysis: Analysis) -> float:
    if (
        analysis.lack_of_fit.motion > FIXED_TOLERANCE.motion + NOISE_MARGIN * analysis.explained.motion
        or not analysis.admissible
        or not analysis.reduction.stable(analysis.cost_vector)
    ):
        return torch.inf
    if not analysis.linearised:
        return analysis.uncertainty
    # A policy errs by about half of the residual that a linearisation leaves on the real plant.
    left = float(value_residuals(problem.thinned(_SMOOTH_ROWS), analysis.model())[0].norm())
    return max(analysis.uncertainty, (left - FIXED_TOLERANCE.policy) / 2)


def _readings(problem: FeedbackProblem) -> Iterator[Analysis]:
    """By algebra where the plant is linear; else by the HJB rows, which a nonlinear drift can obey too."""
    general, rival = True, torch.inf
    if is_linear_quadratic(problem):
        linear = analyse_linear(problem)
        yield linear
        residual, explained = linear.lack_of_fit, linear.explained
        if (problem.step is not None and problem.f is None) or residual.policy > 3 * (
            FIXED_TOLERANCE.policy + explained.policy
        ):
            return
        bent = residual.motion > LOG_RESOLUTION + 2 * explained.motion
        if not (bent or problem.errors.noisy):  # a learner may show the drift better than a noisy expert
            return
        general, rival = bent and general_terms(problem) <= _MOST_SECOND_OPINION_TERMS, residual.motion
    # The HJB rows assume less, so they only seem the surer where a linear plant fits the motion better.
    if general and not (rows := analyse_general(problem)).lack_of_fit.motion > rival:
        yield rows
    models = linearised(problem)
    if models:
        yield _analyse_linearised(models)


def general_terms(problem: Problem) -> int:
    return sum(basis(problem.state_scale).shape[-1] for basis in (problem.value_basis, problem.cost_basis))


def analyse_loop(
    space: CostSpace,
    loop: LinearLoop,
    draws: dict[str, list[LinearLoop]],
    least_error: float = 0.0,
    nearest: bool = True,
) -> Analysis:
    """The costs for which `loop` is optimal. `draws` hold loops that differ from it by draws of its error.

    Where there is none, the `nearest` is searched for.
    """
    if space.n > _MOST_FULL_STATES and not space.problem.diagonal:
        raise DataError(
            f"A full quadratic cost is limited to {_MOST_FULL_STATES} states, and there are {space.n}. "
            'Use structure="diagonal", or the basis "mlp".'
        )
    reduction = LinearReduction(space, loop)
    counted = (loops for source, loops in draws.items() if source != "sampling")
    error = max(sum(reduction.distance(loops) ** 2 for loops in counted) ** 0.5, least_error)
    if draws.get("noise"):
        reduction.weigh(draws["noise"], error)

    def changes(cost: Tensor) -> Changes:
        return {name: reduction.changes(cost, loops) for name, loops in draws.items() if loops}

    found = _selected(reduction, error, changes)
    if not nearest or space.n > MOST_STATES or found.excess <= GAP_TOLERANCE or found.admissible:
        return found
    return replace(found, cost_vector=nearest_cost(reduction, found.cost_vector))


def analyse_linear(problem: FeedbackProblem) -> Analysis:
    space, errors = CostSpace(problem), problem.errors
    problem = errors.denoised(problem, max(_LINEAR_ROWS, 10 * space.n))
    fitted, rough, exact = LoopRegression(problem), lower_order(problem), None
    loop, coarse = fitted.loop, None if rough is None else LoopRegression(rough)
    if coarse is not None and ratio(coarse.A - fitted.A, fitted.A - fitted.B @ fitted.K) < SOLVER_TOLERANCE:
        coarse = None
    elif problem.drift is None and (coarse is not None or problem.windows.record.held):
        exact = fitted.without_quadrature_error()
    copies = errors.replicates(problem, replicate_count(len(problem.rows) * space.n**2))
    others = {source: [LoopRegression(copy) for copy in own] for source, own in copies.items()}
    residual, explained, unexplained = divide_residual(
        fitted.lack_of_fit, others.get("noise", []), errors.lack_of_fit(problem)
    )
    hidden = fitted.hidden_errors(unexplained, hidden_draws(space))
    draws = {source: [other.loop for other in own] for source, own in others.items()}
    if exact is not None:
        moved = exact.A - loop.A
        draws = {name: [replace(draw, A=draw.A + moved) for draw in loops] for name, loops in draws.items()}
        hidden = [replace(draw, A=exact.A) for draw in hidden]
    elif coarse is not None:
        draws["sampling"] = [replace(loop, A=(loop.A + coarse.loop.A) / 2)]
    found = analyse_loop(space, exact or loop, draws | {"lack of fit": hidden})
    return replace(
        found,
        lack_of_fit=residual,
        explained=explained,
        coverage=fitted.coverage,
        exactly_sampled=exact is not None,
    )


def analyse_general(problem: FeedbackProblem) -> Analysis:
    terms, errors = general_terms(problem), problem.errors
    if terms > MOST_GENERAL_TERMS:
        raise DataError(
            f"σ_V and σ_Q have {terms:,} terms together; the limit is {MOST_GENERAL_TERMS:,} unless both are "
            'full quadratics and g is constant. Lower the degree, choose terms, or use the basis "mlp".'
        )
    per_row = len(problem.input_scale) * terms**2
    most = max(int(_GENERAL_FLOPS / per_row), 4 * terms)
    if errors.noise is not None and problem.drift is not None:
        most = min(most, max(_SMOOTH_ROWS, 8 * terms))
    problem = errors.denoised(problem.thinned(most), most)
    reduction, rough = GeneralReduction(logged_rows(problem), CostSpace(problem)), lower_order(problem)
    coarse = None if rough is None or problem.step else reduction.repeated(rough)
    # A nonlinear step is integrated and differentiated anew for each draw, which outweighs all else.
    count = (
        REPLICATES[0] if isinstance(problem.step, HeldStep) else replicate_count(len(problem.rows) * per_row)
    )
    copies = errors.replicates(problem, count)
    others = {source: [reduction.repeated(copy) for copy in own] for source, own in copies.items()}
    return analyse_rows(reduction, others, errors.lack_of_fit(problem), coarse)


def analyse_rows(
    reduction: GeneralReduction,
    others: dict[str, list[GeneralReduction]],
    missed: StageValues = _NONE,
    coarse: GeneralReduction | None = None,
) -> Analysis:
    """`others` are bootstrap replicates by source, and `coarse` has a quadrature of lower order.

    `missed` is the residual that the rows do not show, because a model of the log gave them.
    """
    residual, explained, unexplained = divide_residual(reduction.lack_of_fit, others.get("noise", []), missed)

    def changes(cost: Tensor) -> Changes:
        found = {source: reduction.changes(cost, own) for source, own in others.items()}
        found["lack of fit"] = reduction.hidden_errors(cost, unexplained, hidden_draws(reduction.space))
        if coarse is not None:
            found["sampling"] = [Change(reduction.changes(cost, [coarse])[0].cost / 2, None, 0.0)]
        return found

    found = _selected(reduction, reduction.data_error, changes)
    return replace(found, lack_of_fit=residual, explained=explained, coverage=reduction.coverage)


def _analyse_linearised(models: list[FeedbackProblem]) -> Analysis:
    """`models` hold an estimated linear drift, then draws of its error."""
    problem, *draws = (model.thinned(_SMOOTH_ROWS) for model in models)
    analysis = (analyse_linear if is_linear_quadratic(problem) else analyse_general)(problem)
    reduction = cast(LinearReduction | GeneralReduction, analysis.reduction)
    if isinstance(reduction, GeneralReduction):
        by_model = partial(reduction.changes, others=[reduction.repeated(draw) for draw in draws])
    else:
        by_model = partial(reduction.changes, loops=[LoopRegression(draw).loop for draw in draws])
    return replace(
        analysis, changes=lambda cost: analysis.changes(cost) | {"model": by_model(cost)}, linearised=True
    )


def simplest_cost(reduction: Reduction, error: float) -> tuple[Family, Tensor]:
    """The costs that meet the conditions within the relative `error`, and the simplest admissible one."""
    family = Family(reduction.space, reduction.family(error), error)
    return family, select_cost(reduction, family, error)


def _selected(reduction: Reduction, error: float, changes: Callable[[Tensor], Changes]) -> Analysis:
    # The draws are dear, and an Analysis is copied as it is completed. Tensors are hashed by identity.
    first = Analysis(reduction, *simplest_cost(reduction, error), lru_cache(maxsize=2)(changes))
    family = first.family
    moves = [torch.stack([change.cost for change in part]).norm(dim=1) for part in first.errors.values()]
    spread = max((_root_mean_square(sizes / first.cost_vector.norm()) for sizes in moves), default=0.0)
    if reduction.space.m == 1 or family.dimension == 1 or not max(error, LOG_RESOLUTION) < spread < 1:
        return first
    # The cost turned out less certain than the data, so ties must be broken more firmly.
    firmer = Family(reduction.space, family.span, spread)
    if firmer.tie <= 2 * family.tie:
        return first
    return replace(first, family=firmer, cost_vector=select_cost(reduction, firmer, error))


def _root_mean_square(values: Tensor) -> float:
    return float(torch.nan_to_num(values, nan=torch.inf).square().mean().sqrt())
