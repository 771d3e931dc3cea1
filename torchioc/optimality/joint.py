"""One cost for several plants: their conditions stacked, each with its own V eliminated."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchioc.numerics.linalg import Randomness, eye, least_squares, ratio
from torchioc.numerics.tolerances import SOLVER_TOLERANCE
from torchioc.optimality.analysis import Analysis, Changes, simplest_cost
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.null_space import NullSpace, permitted_costs, solve_conditions
from torchioc.optimality.reduction import Change


class _PlantRows:
    """The conditions of one plant on the coordinates of a shared cost."""

    def __init__(self, analysis: Analysis, space: CostSpace, columns: Tensor) -> None:
        self.analysis, own = analysis, analysis.family.space
        parts = map(space.parts, columns.T)
        self.to_own = torch.stack([own.cost_vector(part["R"], part["W_Q"]) for part in parts], 1)
        family = analysis.family.basis
        spanned, residuals = analysis.reduction.relaxation() or (family, 0 * family[:1])
        identity = eye(len(spanned), spanned)
        inverse = least_squares(spanned, identity)
        self.residual_map = torch.cat([residuals @ inverse, identity - spanned @ inverse])

    @property
    def rows(self) -> Tensor:
        return self.residual_map @ self.to_own

    def errors(self, c: Tensor) -> dict[str, Tensor]:
        """Draws (k, rows) of the error of `rows` c, by source."""
        changes = self.analysis.changes(self.to_own @ c)
        return {
            source: -torch.stack([change.cost for change in draws]).nan_to_num() @ self.residual_map.T
            for source, draws in changes.items()
        }

    def spread(self, c: Tensor) -> Tensor:
        """A factor of the covariance of `rows` c."""
        return torch.cat(
            [0 * self.residual_map.T[:1], *(draws / len(draws) ** 0.5 for draws in self.errors(c).values())]
        )

    def whiten(self, c: Tensor) -> float:
        """Give the rows errors of equal size near the cost `c`. Returns the size that they had."""
        spread, own = self.spread(c), self.analysis.cost_vector
        unexplained = ratio(self.residual_map @ own, own) * float(c.norm())
        rank = max(int(torch.linalg.matrix_rank(self.rows, rtol=SOLVER_TOLERANCE)), 1)
        variance = float(spread.square().sum() + (SOLVER_TOLERANCE * c.norm()) ** 2) / rank
        # Few draws understate the smallest variances. The plant's own residual is an error too.
        floor = variance * min((rank / len(spread)) ** 2, 1.0) + unexplained**2 / rank
        _, s, Vh = torch.linalg.svd(spread, full_matrices=False)
        shrink = Vh.T * (1 - (floor / (s.square() + floor)).sqrt())
        self.residual_map = self.residual_map - shrink @ (Vh @ self.residual_map)
        return floor**0.5


class JointReduction:
    """The `Reduction` of several analyses. Its policy and V are the first plant's."""

    gain = None

    def __init__(self, analyses: Sequence[Analysis]) -> None:
        problems = [analysis.problem for analysis in analyses]
        self.space = CostSpace(
            replace(
                problems[0],
                state_scale=torch.stack([problem.state_scale for problem in problems]).amax(0),
                input_scale=torch.stack([problem.input_scale for problem in problems]).amax(0),
            )
        )
        self.columns = permitted_costs(self.space)
        self.plants = [_PlantRows(analysis, self.space, self.columns) for analysis in analyses]
        first = self._solve().best
        scatters = [plant.whiten(first) for plant in self.plants]
        for plant, scatter in zip(self.plants, scatters, strict=True):
            plant.residual_map *= min(scatters) / scatter
        self.solved = self._solve()

    def _solve(self) -> NullSpace:
        def scatter(c: Tensor) -> float:
            return math.hypot(*(float(plant.spread(c).norm()) for plant in self.plants))

        rows = torch.cat([plant.rows for plant in self.plants])
        return solve_conditions(self.space, self.columns, rows, scatter)

    def own(self, cost: Tensor) -> list[tuple[Analysis, Tensor]]:
        """Each plant's analysis, with the shared cost in that plant's units."""
        return [(plant.analysis, plant.to_own @ (self.columns.T @ cost)) for plant in self.plants]

    def policy(self, x: Tensor) -> Tensor:
        return self.plants[0].analysis.reduction.policy(x)

    def value(self, cost: Tensor) -> Tensor:
        analysis, own = self.own(cost)[0]
        return analysis.reduction.value(own)

    def stable(self, cost: Tensor) -> bool:
        return all(analysis.reduction.stable(own) for analysis, own in self.own(cost))

    def forward_errors(self, cost: Tensor, changes: list[Change]) -> Tensor:
        errors = []
        for plant, (analysis, own) in zip(self.plants, self.own(cost), strict=True):
            moves = [
                change._replace(cost=plant.to_own @ (self.columns.T @ change.cost)) for change in changes
            ]
            errors.append(analysis.reduction.forward_errors(own, moves))
        return torch.stack(errors).amax(0)

    def family(self, error: float) -> Tensor:
        return self.solved.family

    def relaxation(self) -> tuple[Tensor, Tensor]:
        return self.columns, self.solved.rows

    def gap(self, cost: Tensor) -> float:
        return max(analysis.reduction.gap(own) for analysis, own in self.own(cost))

    def changes(self, cost: Tensor) -> Changes:
        """Plants share a seed, and so their draws. Random signs make these independent."""
        errors = [plant.errors(self.columns.T @ cost) for plant in self.plants]
        random, found = Randomness(self.space.problem.seed, cost.device), {}
        for source in sorted({source for own in errors for source in own}):
            turns = torch.arange(max(len(own.get(source, ())) for own in errors), device=cost.device)
            residuals = [
                own[source][turns % len(own[source])] * random.normal(len(turns), 1).sign()
                if source in own
                else cost.new_zeros(len(turns), len(plant.rows))
                for own, plant in zip(errors, self.plants, strict=True)
            ]
            moves = torch.cat(residuals, 1) @ (self.columns @ self.solved.response).T
            found[source] = [Change(move, None, 0.0) for move in moves]
        return found


def analyse_jointly(analyses: Sequence[Analysis]) -> Analysis:
    """The costs that explain every plant, and the simplest of them."""
    reduction, error = JointReduction(analyses), max(analysis.family.error for analysis in analyses)
    family, cost = simplest_cost(reduction, error)
    return Analysis(reduction, family, cost, reduction.changes)


def sharing_one_cost(analyses: Sequence[Analysis]) -> list[Analysis]:
    """`analyses`, each with the simplest shared cost as its cost."""
    if len(analyses) == 1:
        return list(analyses)
    joint = analyse_jointly(analyses)
    assert isinstance(joint.reduction, JointReduction)
    return [replace(analysis, cost_vector=cost) for analysis, cost in joint.reduction.own(joint.cost_vector)]
