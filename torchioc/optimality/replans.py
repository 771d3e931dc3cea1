"""The logged runs planned again with a cost, and how they move with its weights and with their own ends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchioc.errors import DataError
from torchioc.forward.control_problem import WeightedCost
from torchioc.forward.derivatives import gradient
from torchioc.forward.kkt import RIGID
from torchioc.forward.planning import Asymptote, grid_error, refined
from torchioc.forward.shooting import Grid
from torchioc.forward.sqp import Optimum, minimise
from torchioc.forward.transcription import Iterate
from torchioc.identification.completion import Readout, plant_signals
from torchioc.identification.plans import PlanProblem
from torchioc.numerics.linalg import eye, singular_directions
from torchioc.numerics.tolerances import SOLVER_TOLERANCE, TINY
from torchioc.optimality.pontryagin import CostateRows

# A spring to a point of each run's own stands for any terminal cost. It need only be stiffer than the real
# one for the run to be a minimum; a rigid end would magnify errors in what the inputs can barely steer.
_END_STIFFNESS = 1e3  # times the cost of a typical run
_FIRST_ITERATIONS, _LATER_ITERATIONS = 40, 8  # from the log, and from a first-order prediction
_TAIL_BAND = (0.7, 1.5)  # a tail within these multiples of the right length is kept, so that matching settles


class Elimination(NamedTuple):
    """A least-squares problem in the weights, once each run's own unknowns are solved for."""

    rows: Tensor  # (S·k and more, C), what those unknowns leave of the other columns
    own: Tensor  # (runs, ν, C), their values for each of those columns
    leverage: Tensor  # (S·k,), their share in the fit of each entry


@dataclass(frozen=True)
class Replan:
    """Each run's own unknowns are its start and, with a free end, the point that pulls its last state."""

    problem: PlanProblem
    grid: Grid
    readout: Readout
    cost: WeightedCost
    asymptote: Asymptote | None
    optimum: Optimum

    @classmethod
    def of(cls, problem: PlanProblem, cost: WeightedCost) -> Self | None:
        """From the ends of the completed log. None if the cost has no minimum there."""
        grid, asymptote = problem.grid, None
        w = (
            CostateRows(problem).with_inputs_before(cost)
            if grid.task.rate and grid.task.period
            else problem.w
        )
        path = Iterate(w, 0 * w[:, : grid.n])
        if problem.task.end == "free":
            stiffness = _END_STIFFNESS * len(grid.t) / len(grid.first)
            cost = replace(cost, ends=path.w[grid.last, : grid.n], stiffness=stiffness)
        elif problem.task.end == "infinite":
            asymptote = Asymptote(problem.task, cost.features)
            try:
                cost = replace(cost, forms=asymptote.forms(cost.weights))
            except DataError:
                return None
            grid = Grid(grid.task, grid.clocks, grid.pieces, asymptote.tail(cost.weights))
            path = grid.through(problem.grid.runs(problem.w))
        optimum = minimise(grid, cost, path, iterations=_FIRST_ITERATIONS)
        readout = Readout(grid, problem.log, problem.observed)
        return cls(problem, grid, readout, cost, asymptote, optimum) if optimum.solved.all() else None

    @cached_property
    def residual(self) -> Tensor:
        """The log less the plans, (S, k), over the range of each signal."""
        return self.readout.residual(self.optimum.path.w)

    @property
    def unknowns(self) -> Tensor:
        """The cost's weights, then the parameters of its terms."""
        cost = self.cost
        return cost.weights if cost.parameters is None else torch.cat([cost.weights, cost.parameters])

    @property
    def grid_error(self) -> float:
        return grid_error(self.grid, self.optimum.path.w)

    @property
    def signals(self) -> Tensor:
        """All of the plant's states and inputs at the log's samples, (S, n + m)."""
        return self.grid.signals(self.optimum.path.w)[self.grid.samples][:, plant_signals(self.grid)]

    @cached_property
    def response(self) -> Iterate:
        """The derivatives of the path along a last axis: by the cost's `unknowns`, then by the run's own."""
        grid, mixed = self.grid, self.optimum.local.mixed
        springs = [(grid.first, RIGID), (grid.last, self.cost.stiffness)]
        pulls = mixed.new_zeros(1 + (self.cost.ends is not None), *mixed.shape[:2], grid.n)
        for pull, (nodes, stiffness) in zip(pulls, springs, strict=False):
            pull[nodes, : grid.n] = -stiffness * eye(grid.n, mixed)
        bends = parameter_gradients(grid, self.optimum.path.w, self.cost)
        return self.optimum.response(torch.cat([mixed, bends, *pulls], -1))

    def eliminate(
        self, noise: Tensor, to_weights: Tensor, targets: Tensor | None = None, damping: float = 0.0
    ) -> Elimination:
        """For the columns `to_weights`, then the residual or other `targets` (S, k, ·), over the `noise`."""
        slopes, own = self.response.w[self.readout.places].tensor_split([len(to_weights)], -1)
        weight = (self.readout.valid / noise)[..., None]
        columns = torch.cat(
            [slopes @ to_weights, self.residual[..., None] if targets is None else targets], -1
        )
        return eliminate(own * weight, columns * weight, self.problem.log.edges, damping)

    def net_response(self, to_weights: Tensor, places: tuple[Tensor, ...], starts_move: bool) -> Tensor:
        """(N, p, C): the path's change with each column, while the run's own unknowns undo it at `places`."""
        slopes, own = self.response.w.nan_to_num().tensor_split([len(to_weights)], -1)
        slopes, own = slopes @ to_weights, own if starts_move else own[..., self.grid.n :]
        undone = eliminate(own[places], slopes[places], self.problem.log.edges).own
        return slopes - own @ undone[self.grid.run]

    def moved(self, weights: Tensor, own: Tensor) -> Self | None:
        """After these changes (P,) and (runs, ν); some runs may be unsolved. None if no gain stabilises."""
        grid, (linear, parameters) = (
            self.grid,
            (self.unknowns + weights).tensor_split([len(self.cost.weights)]),
        )
        cost = replace(self.cost, weights=linear, parameters=parameters if len(parameters) else None)
        if cost.ends is not None:
            cost = replace(cost, ends=cost.ends + own[:, grid.n :])
        if self.asymptote is not None:
            try:
                cost = replace(cost, forms=self.asymptote.forms(cost.weights))
            except DataError:
                return None
        change = torch.cat([weights.expand(len(own), -1), own], 1)[grid.run, :, None]
        pairs = zip(self.optimum.path, self.response, strict=True)
        guess = Iterate(*(now + (slope @ change)[..., 0] for now, slope in pairs))
        optimum = minimise(
            grid, cost, guess, _LATER_ITERATIONS, near=True, multipliers=self.optimum.local.multipliers
        )
        return replace(self, cost=cost, optimum=optimum)

    def regridded(self, tolerance: float) -> Self:
        """On a grid that is fine enough for these plans, with a long enough tail. Itself, if it has one."""
        grid, w = refined(self.grid, self.optimum.path.w, tolerance), self.optimum.path.w
        tail = self.asymptote.tail(self.cost.weights) if self.asymptote else None
        if tail is not None and grid.tail is not None:
            suits = _TAIL_BAND[0] < tail[-1] / grid.tail[-1] < _TAIL_BAND[1]
            grid = grid if suits else Grid(grid.task, grid.clocks, grid.pieces, tail)
        if grid is self.grid:
            return self
        stiffness = self.cost.stiffness * float(grid.worth[0] / self.grid.worth[0])
        cost = replace(self.cost, stiffness=stiffness)
        optimum = minimise(grid, cost, grid.through(self.grid.runs(w)), iterations=_FIRST_ITERATIONS)
        if not optimum.solved.all():
            return self
        readout = Readout(grid, self.problem.log, self.problem.observed)
        return replace(self, grid=grid, readout=readout, cost=cost, optimum=optimum)


@torch.enable_grad()
def parameter_gradients(grid: Grid, w: Tensor, cost: WeightedCost) -> Tensor:
    """How the cost's gradient at each node changes with each parameter of its terms, (N, p, Θ)."""
    if cost.parameters is None:
        return w.new_zeros(*w.shape, 0)
    w, parameters = w.clone().requires_grad_(), cost.parameters.clone().requires_grad_()
    paid = grid.terms(w, replace(cost, parameters=parameters)) @ cost.weights
    return torch.stack([gradient(slope, w) for slope in gradient(paid, parameters, True)], -1).nan_to_num(
        0, 0, 0
    )


def replanned(problems: Sequence[PlanProblem], cost: WeightedCost) -> list[Replan]:
    """For each problem, or for none if the cost has no minimum near the runs of one."""
    replans = [replan for problem in problems if (replan := Replan.of(problem, cost))]
    return replans if len(replans) == len(problems) else []


def eliminate(own: Tensor, columns: Tensor, edges: list[int], damping: float = 0.0) -> Elimination:
    """Regress `columns` (S, k, C) on `own` (S, k, ν) in each run, with a ridge of `damping`."""
    parts = []
    for start, stop in pairwise(edges):
        A, B = own[start:stop].flatten(0, 1), columns[start:stop].flatten(0, 1)
        U, s, Vh = torch.linalg.svd(A, full_matrices=False)
        share = torch.where(s > SOLVER_TOLERANCE / 10 * s[:1], s.square() / (s.square() + damping**2), 0)
        along = share[:, None] * (U.T @ B)
        parts.append((B - U @ along, Vh.T @ (along / s.clamp(min=TINY)[:, None]), U.square() @ share))
    rows, values, leverage = zip(*parts, strict=True)
    ridge = [damping * torch.cat(values)] if damping else []
    return Elimination(torch.cat([*rows, *ridge]), torch.stack(values), torch.cat(leverage))


def resolved(rows: Tensor, errors: Tensor, roundoff: float) -> tuple[Tensor, Tensor]:
    """Orthonormal columns: the directions in which `rows` exceed their own `errors`, and the others."""
    floor = (roundoff + TINY**0.25) * eye(rows.shape[1], rows)
    bound = torch.linalg.qr(torch.cat([errors, floor]), mode="r").R
    s, directions = singular_directions(torch.linalg.solve_triangular(bound, rows, upper=True, left=False))
    count = max(int((s < 1).sum()), 1)  # the cost's own scale never shows
    lost = torch.linalg.solve_triangular(bound, directions[:, :count], upper=True)
    axes = torch.linalg.qr(lost, mode="complete").Q
    return axes[:, count:], axes[:, :count]
