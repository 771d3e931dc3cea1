"""Costs of named terms, and costs with a rate penalty, as a family for the rows and the matching."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils import parameters_to_vector

from torchioc.bases import Polynomial
from torchioc.forward.control_problem import WeightedCost
from torchioc.identification.plans import PlanProblem
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.terms import Terms
from torchioc.numerics.linalg import (
    Randomness,
    clip_eigenvalues,
    eye,
    least_squares,
    pack,
    positive,
    singular_directions,
    unpack,
)
from torchioc.numerics.tolerances import CRITICAL_Z, ROUNDOFF
from torchioc.optimality.hjb import non_negative
from torchioc.optimality.plan_costs import PRECISION, Chart, CostFamily, PlanCosts
from torchioc.optimality.pontryagin import term_gradients
from torchioc.optimality.replans import parameter_gradients

MOST_DENSE = 400  # parameters, each of which takes a backward pass for a column of the Jacobian
_FAINTEST = 0.03  # logarithmic coordinates treat a smaller weight as this, so that it can leave zero
_TIE = 1e-3  # how much a plain weight counts in the norm that selection minimises, beside a cross term


@dataclass(frozen=True, eq=False)
class TermCosts(CostFamily):
    """Each coordinate is one weight times the size of its gradient on the log, or a change of one parameter.

    The weights are those of `terms`, or without any the packed R and W_Q. The packed S follows.
    """

    problem: PlanProblem
    terms: Terms | None
    linear: Tensor  # (P, L): from the first L coordinates to the weights
    efforts: Tensor  # (·, L): how much each of those pays for each input that is paid at all
    bounded: Tensor  # (L,): which may not be negative
    crossing: Tensor  # (L,): which are off-diagonal entries
    parameters: Tensor  # (Θ,) where the coordinates are zero; empty while they are held
    steps: Tensor  # (Θ,): the change of each that changes its term by its own size

    @classmethod
    def of(cls, problems: Sequence[PlanProblem], terms: Terms | None) -> "TermCosts":
        """With the parameters of `terms` held."""
        problem, grid = problems[0], problems[0].grid
        on_diagonal = pack(eye(grid.m, problem.w)) > 0
        if terms is None:
            squares = problem.new_model().Q.weights.detach() != 0
            quadratic = PlanCosts(problem).quadratic and isinstance(problem.cost_basis, Polynomial)
            bounded, crossing = [on_diagonal, squares & quadratic], [~on_diagonal, ~squares & quadratic]
        else:
            bounded, crossing = (
                [on_diagonal.new_full((len(terms.names),), value)] for value in (True, False)
            )
        bounds, cross = (
            torch.cat(marks + [last] * grid.task.rate)
            for marks, last in ((bounded, on_diagonal), (crossing, ~on_diagonal))
        )
        cost, kept = (
            WeightedCost(terms or problem.cost_basis, 0 * bounds.to(problem.w)),
            ~(cross & problem.diagonal),
        )
        squared = torch.cat(
            [term_gradients(each, cost).square()[:, : grid.n + grid.m] for each in problems]
        ).mean(0)
        sizes = squared.sum(0).sqrt()
        sizes = sizes.clamp(min=ROUNDOFF * float(positive(sizes.max())))
        efforts = (squared[grid.n :].sqrt() / sizes * bounds)[:, kept]
        efforts = (
            efforts[efforts.amax(1) > PRECISION]
            if efforts.max() > PRECISION
            else bounds[None, kept].to(sizes)
        )
        return cls(
            problem,
            terms,
            (1 / sizes).diag()[:, kept],
            efforts,
            bounds[kept],
            cross[kept],
            sizes[:0],
            sizes[:0],
        )

    def with_parameters(self) -> Self:
        own = list(self.terms.own_parameters().values()) if self.terms else []
        if not own or len(self.parameters) or sum(map(torch.numel, own)) > MOST_DENSE:
            return self
        start = parameters_to_vector(own).detach().to(self.linear)
        cost = replace(self.weighted(self.bounded.to(self.linear)), parameters=start)
        slopes = parameter_gradients(self.problem.grid, self.problem.w, cost).square().sum(1).mean(0).sqrt()
        # A network's parameters share one scale, and those with little effect must not move far.
        slopes = slopes.norm().expand_as(slopes) if self.problem.has_network else slopes
        return replace(self, parameters=start, steps=1 / positive(slopes * self.bounded.sum() ** 0.5))

    def around(self, unknowns: Tensor) -> Self:
        weights, parameters = unknowns.tensor_split([len(self.linear)])
        return replace(self, linear=self.linear * self._coordinates(weights).norm(), parameters=parameters)

    @cached_property
    def to_weights(self) -> Tensor:  # type: ignore[override]
        return torch.block_diag(self.linear, self.steps.diag())

    @cached_property
    def effort(self) -> Tensor:  # type: ignore[override]
        return self._padded(self.efforts.sum(0))

    @cached_property
    def total(self) -> Tensor:  # type: ignore[override]
        parts = self.reported(eye(len(self.effort), self.linear))
        paid = [parts[name].diagonal(dim1=1, dim2=2) for name in ("R", "S") if name in parts]
        return torch.cat([parts["weights"], *paid] if self.terms else paid, 1).sum(1) / (
            1 if self.terms else self.problem.grid.m
        )

    @cached_property
    def cross_terms(self) -> Tensor:  # type: ignore[override]
        return self._padded(self.crossing).diag()

    @cached_property
    def _space(self) -> PlanCosts:
        return PlanCosts(self.problem)

    def _padded(self, values: Tensor, fill: float = 0.0) -> Tensor:
        return pad(values.to(self.linear), (0, len(self.steps)), value=fill)

    def _coordinates(self, weights: Tensor) -> Tensor:
        return weights @ self.linear / self.linear.square().sum(0)

    def _unit(self, c: Tensor) -> Tensor:
        """The same cost with weights of length one."""
        linear, moves = c.tensor_split([len(self.bounded)])
        return torch.cat([linear / positive(linear.norm()), moves])

    def weighted(self, c: Tensor) -> WeightedCost:
        weights, moves = (self.to_weights @ self._unit(c)).tensor_split([len(self.linear)])
        parameters = self.parameters + moves if len(moves) else None
        return WeightedCost(self.terms or self.problem.cost_basis, weights, parameters=parameters)

    def of_weights(self, weights: Tensor) -> Tensor:
        weights, parameters = weights.tensor_split([len(self.linear)])
        return self._unit(
            torch.cat([self._coordinates(weights), (parameters - self.parameters) / self.steps])
        )

    def of_model(self, model: BaseCostModel) -> Tensor:
        weights = [model.terms.vector] if self.terms else [pack(model.R), model.Q.weights]
        rate = [] if model.S is None else [pack(model.S)]
        return self.of_weights(torch.cat([*weights, *rate, self.parameters]).detach())

    def assign(self, model: BaseCostModel, c: Tensor) -> None:
        """Without terms, `model.S` is on the scale of `model.R`, whose trace is m."""
        parts = self.reported(c / (self.total @ c))
        if self.terms:
            model.terms, model.S = (
                self.terms.fitted(parts["weights"], self.weighted(c).parameters),
                parts.get("S"),
            )
        else:
            model.assign(R=parts["R"], W_Q=parts["W_Q"])
            model.S = parts["S"] * (len(parts["R"]) / parts["R"].trace())

    def reported(self, c: Tensor) -> dict[str, Tensor]:
        weights, m = c[..., : len(self.bounded)] @ self.linear.T, self.problem.grid.m
        weights, rate = weights.tensor_split(
            [len(self.linear) - m * (m + 1) // 2 * self.problem.task.rate], -1
        )
        parts = {"weights": weights}
        if self.terms is None:
            parts = self._space.reported(weights @ torch.linalg.pinv(self._space.to_weights).T)
        return parts | ({"S": unpack(rate)} if rate.shape[-1] else {})

    def neutral(self, spread: float = 0.0, random: Randomness | None = None) -> Tensor:
        """With `random`, the parameters are near those that the user gave."""
        weights, moves = (~self.crossing).to(self.linear), 0 * self.steps
        if random is not None:
            weights = weights * (spread * random.normal(len(weights))).exp()
            if len(moves) and self.problem.terms:
                given = parameters_to_vector(self.problem.terms.own_parameters().values()).detach()
                moves = (given.to(moves) - self.parameters) / self.steps
        return self._unit(torch.cat([weights, moves]))

    def linear_chart(self, weights: Tensor, directions: Tensor) -> Chart:
        """A move is cut so that it shrinks what an input is paid at most ten times."""
        paid = self.efforts @ self._coordinates(weights[: len(self.linear)])

        def change(z: Tensor) -> Tensor:
            move = directions @ z
            loss = (-self.efforts @ move[: len(self.bounded)] / paid.abs()).max()
            return self.to_weights @ move * (0.9 / loss.clamp(min=0.9))

        return Chart(self.to_weights @ directions, change)

    def logarithmic_chart(self, weights: Tensor) -> Chart:
        c = self._coordinates(weights[: len(self.linear)])
        # A term that is most of an input's price must stay positive.
        needed = (self.efforts * c > (self.efforts @ c)[:, None] / 2).any(0)
        sizes = self._padded(c.abs().where(needed, c.abs().clamp(min=_FAINTEST * float(c.norm()))), 1.0)
        jacobian, grows = self.to_weights * sizes, self._padded(self.bounded) > 0
        return Chart(jacobian, lambda z: jacobian @ z.expm1().where(grows, z))

    def least_effort(self, c: Tensor) -> float:
        return float((self.efforts @ c[: len(self.bounded)]).min())

    def admissible(self, c: Tensor, slack: float = 0.0) -> bool:
        return bool((self.projected(c) - self._unit(c)).norm() <= slack + 10 * ROUNDOFF)

    def projected(self, c: Tensor) -> Tensor:
        linear, moves = c.tensor_split([len(self.bounded)])
        # Without terms R must stay definite, even where the rate penalty is all that the input pays.
        floor = 0.0 if self.terms else ROUNDOFF * float(linear.norm())
        parts = self.reported(linear.where(~self.bounded, linear.clamp(min=floor)))
        if self.terms:
            weights = [parts["weights"]]
        else:
            space = self._space
            weights = [
                space.to_weights
                @ space.columns.T
                @ space.clipped(space.cost_vector(parts["R"], parts["W_Q"]))
            ]
        if "S" in parts:
            units = self.problem.task.input_scale * self.problem.task.input_scale[:, None]
            weights.append(pack(clip_eigenvalues(parts["S"] * units) / units))
        linear = self._coordinates(torch.cat(weights))
        return self._unit(torch.cat([linear.where(~self.bounded, linear.clamp(min=floor)), moves]))

    @cached_property
    def _complexity(self) -> Tensor:
        """Selection prefers no cross terms and unchanged parameters, and then the least weights."""
        return self._padded(self.crossing, 1.0).clamp(min=_TIE)

    def aligned(self, alike: Tensor, error: float, changes: Tensor) -> Tensor:
        free = alike @ singular_directions((self.effort @ alike)[None])[1][:, :-1]
        weights = self._complexity[:, None]
        return changes - free @ least_squares(weights * free, weights * changes)

    def least_norm(self, alike: Tensor) -> Tensor:
        paid = self.effort @ alike
        return self.aligned(alike, 0.0, (alike @ paid / (paid @ paid))[:, None])[:, 0]

    def simplest(self, alike: Tensor, rows: Tensor, error: float = 0.0) -> Tensor:
        c = self.least_norm(alike)
        if not (c.isfinite().all() and self.admissible(c, PRECISION)):
            # Homogeneous least squares at a fixed effort. A free sign is the difference of two weights.
            free = eye(len(c), c)[:, self._padded(self.bounded) == 0]
            signs, ridge = torch.cat([eye(len(c), c), -free], 1), PRECISION * self._complexity.diag()
            system = torch.cat([rows / positive(rows.norm()), ridge, self.effort[None]])
            c = signs @ non_negative(system @ signs, pad(c.new_ones(1), (len(system) - 1, 0)))
        # The moves of the parameters are for weights of length one, as the whole of c is linear.
        return self.projected(self._without_unexcited(c / positive(c[: len(self.bounded)].norm()), error))

    def _without_unexcited(self, c: Tensor, error: float) -> Tensor:
        """Zero for each insignificant weight whose error alone outweighs the significant ones."""
        limit = CRITICAL_Z * max(error, PRECISION)
        significant = c.abs() > limit
        swamps = limit * self.total > self.total @ (c * significant).abs()
        dropped = c.where(significant | ~swamps, 0)
        return dropped if self.least_effort(dropped) > 0 else c
