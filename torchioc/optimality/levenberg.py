"""Levenberg-Marquardt on the distance between logged and replanned runs, with the noise found on the way."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.forward.planning import grid_error
from torchioc.identification.completion import LEAST_NOISE
from torchioc.numerics.linalg import TINY, pack, positive, r_factor, symmetric, unpack
from torchioc.optimality.plan_costs import PRECISION, PlanCosts
from torchioc.optimality.replans import Replan, resolved

_ROUNDING = 1e-11  # relative; of a derivative through the forward solve, at best
_SETTLED = 0.02  # a gain in χ² below this moves the weights by a seventh of their standard error
# A step is at most half the inverse of the damping, for a cost of size one.
_FIRST_DAMPING, _LATER_DAMPING, _MOST_DAMPING = 0.1, 1e-3, 1e3
_UNKNOWN = 3.0  # a direction is hidden if a move by the cost's whole size is within this many standard errors
# Eight steps that gain under 10 % of χ² in all crawl along a valley. The intervals hold the rest of the way.
_PATIENCE, _CRAWL = 8, 0.1
_ROUNDS = 8  # of new noise levels or a new grid; three are usual
_STEADY = 0.1  # a noise level that changes by less than this share changes the weights by nothing
_GRID_ERROR = 1e-4  # of the inputs; the states, and so the weights, are ten times better
_CHEAP_NODES = 800  # a step on so few takes hardly longer than Python needs to start it
_QUIETEST = 0.03  # of the typical noise; a signal that is trusted more would soon be fitted exactly
_PROPORTIONS = (0.0, 0.5, 0.9, 0.99, 0.999)  # of the noise's variance, that may grow with the signal
_CORRELATED = 3.1  # standard errors of an autocorrelation, at 0.1 %
_SIGNIFICANT = 10.8  # χ² with one degree of freedom, at 0.1 %


class Match(NamedTuple):
    replans: list[Replan]
    noises: list[Tensor]  # each (S, k), the standard deviations by which residuals are weighed
    settled: bool = False
    steps: int = 0

    @classmethod
    def evenly(cls, replans: Sequence[Replan]) -> "Match":
        levels = [torch.full_like(each.residual, max(_rms(each.residual), LEAST_NOISE)) for each in replans]
        return cls(list(replans), levels)

    def pairs(self) -> list[tuple[Replan, Tensor]]:
        return list(zip(self.replans, self.noises, strict=True))

    @property
    def weights(self) -> Tensor:
        return self.replans[0].objective.weights

    @property
    def distance(self) -> float:
        """The root mean square residual, over the range of the signals."""
        return _rms(torch.cat([each.residual.flatten() for each in self.replans]))

    @property
    def precision(self) -> float:
        """Of the derivatives, which are as exact as the plans that they are taken at."""
        return min(max(100 * self.distance, _ROUNDING), PRECISION)

    @property
    def chi_square(self) -> float:
        return sum(float((each.residual / noise).square().sum()) for each, noise in self.pairs())

    @property
    def dependence(self) -> float:
        """How many residuals are worth one independent one, if they follow a first-order autoregression."""
        series = [each.residual / noise for each, noise in self.pairs()]
        correlation = sum(float((each[1:] * each[:-1]).sum()) for each in series) / max(self.chi_square, TINY)
        return max((1 + correlation) / (1 - correlation), 1.0)

    def rows(self, to_weights: Tensor) -> Tensor:
        """[J, r]: the weighed derivatives and residuals, without what the runs' own unknowns can absorb."""
        parts = [each.eliminate(noise, to_weights, each.residual[..., None]) for each, noise in self.pairs()]
        return torch.cat([part.rows for part in parts])

    @property
    def inflation(self) -> float:
        """The factor on standard errors for residuals that are not white, and for the grid's own error."""
        # That error is smooth, so the weights may have absorbed all of it.
        absorbed = sum(
            grid_error(each.grid, each.optimum.path.w) ** 2
            * float((each.readout.values.std(0) / noise).square().sum())
            for each, noise in self.pairs()
        )
        # The noise levels have a floor, which a log that is exact but for rounding lies far below.
        level = min(max(self.distance, _ROUNDING / 10) / LEAST_NOISE, 1.0)
        return (level**2 * self.dependence + absorbed) ** 0.5

    def shown(self, to_weights: Tensor, above_noise: bool = True) -> tuple[Tensor, Tensor]:
        """The combinations of the columns of `to_weights` that move the logged signals, and the others."""
        rows, jumps, largest = [], [], 0.0
        for each, noise in self.pairs():
            response = each.net_response(to_weights, each.readout.places, starts_move=True)
            weight = each.readout.valid / noise
            rows.append((response[each.readout.places] * weight[..., None]).flatten(0, 1))
            jumps.append(each.grid.jumps(response) * _rms(weight))
            slopes = each.response.w[..., : len(to_weights)] @ to_weights
            largest = max(largest, float(slopes.std(0).max()) * _rms(weight))
        chance = _UNKNOWN * self.inflation / sum(map(len, rows)) ** 0.5 if above_noise else 0.0
        return resolved(r_factor(rows), r_factor(jumps), self.precision * largest + chance)

    def simplest(self, costs: PlanCosts) -> Tensor:
        """The simplest admissible cost that gives these signals, or to first order the nearest to that."""
        c = costs.of_weights(self.weights)
        shown, hidden = self.shown(costs.to_weights)
        # The matched cost is among the hidden directions, but for their error.
        hidden = torch.linalg.qr(hidden + (c - hidden @ (c @ hidden))[:, None] * (c @ hidden)).Q
        rows = self.rows(costs.to_weights @ shown)[:, :-1]
        slopes, error = rows @ shown.T, self.inflation * float(torch.linalg.svdvals(rows).reciprocal().norm())
        return costs.simplest(hidden, slopes - (slopes @ c)[:, None] * c, error)


# Coordinates z about a match: the derivative of the weights by z, and their change for any z.
Chart = Callable[[Match], tuple[Tensor, Callable[[Tensor], Tensor]]]


def descend(
    now: Match, chart: Chart, steps: int, damping: float = _FIRST_DAMPING, enough: float = 0.0
) -> Match:
    """Fit the weights and each run's own unknowns, up to this number of `steps` or a distance of `enough`.

    The grid stays as it is, and so do the noise levels but for a factor for each problem.
    """
    gains: list[float] = []
    while True:
        now = now._replace(noises=[_rescaled(*pair) for pair in now.pairs()])
        columns, change = chart(now)
        z, owns, promised = _step(now, columns, damping * now.chi_square**0.5)
        settled = promised <= _SETTLED * now.dependence or damping >= _MOST_DAMPING or now.distance < enough
        settled |= len(gains) >= _PATIENCE and sum(gains[-_PATIENCE:]) < _CRAWL
        if settled or now.steps >= steps:
            return now._replace(settled=settled)
        trial = _moved(now, change(z), owns)
        gained = now.chi_square - trial.chi_square if trial else 0.0
        gains.append(max(gained / now.chi_square, 0.0))
        now = (trial if trial and gained > 0 else now)._replace(steps=now.steps + 1)
        damping *= 0.1 if gained > 0.9 * promised else 0.4 if gained > 0.25 * promised else 4


def match(now: Match, to_weights: Tensor | None, steps: int) -> Match:
    """Descend, and learn from the residuals how noisy each signal is and how fine a grid the plans need.

    The weights move along the columns of `to_weights`, and may leave the admissible ones.
    """
    chart = partial(_linear_chart, to_weights)
    for attempt in range(_ROUNDS):
        now = descend(now, chart, steps, _LATER_DAMPING if attempt else _FIRST_DAMPING)
        if not now.settled:
            break
        finer = [each.regridded(_grid_tolerance(each)) for each in now.replans]
        if any(new is not old for new, old in zip(finer, now.replans, strict=True)):
            now = now._replace(replans=finer)
            continue
        free, before = chart(now)[0], now.noises
        now = now._replace(noises=[_noise(each, noise, free) for each, noise in now.pairs()])
        changes = [(new / old).log() for new, old in zip(now.noises, before, strict=True)]
        if max(change.max() - change.min() for change in changes) < _STEADY:
            break
    return now


def _linear_chart(to_weights: Tensor | None, now: Match) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    weights, m = now.weights, now.replans[0].grid.m
    free = weights[:, None][:, :0] if to_weights is None else to_weights @ now.shown(to_weights, False)[0]

    def change(z: Tensor) -> Tensor:
        r, q = (free @ z).tensor_split([m * (m + 1) // 2])
        return torch.cat([pack(_kept_definite(unpack(weights[: len(r)]), unpack(r))), q])

    return free, change


own_unknowns: Chart = partial(_linear_chart, None)  # the weights stay


def _grid_tolerance(replan: Replan) -> float:
    """Well below the residual, as far as that is needed or cheap."""
    error = grid_error(replan.grid, replan.optimum.path.w)
    cheap = error * (len(replan.grid.t) / _CHEAP_NODES) ** 3
    return max(_rms(replan.residual) / 10, min(cheap, _GRID_ERROR), LEAST_NOISE)


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())


def _rescaled(replan: Replan, noise: Tensor) -> Tensor:
    return noise * max(_rms(replan.residual / noise), LEAST_NOISE / float(noise.min()))


def _step(now: Match, free: Tensor, damping: float) -> tuple[Tensor, list[Tensor], float]:
    """The step along `free` and in each problem's own unknowns, and the fall in χ² that it promises."""
    parts = [each.eliminate(noise, free, each.residual[..., None], damping) for each, noise in now.pairs()]
    rows = torch.cat([part.rows for part in parts])
    U, s, Vh = torch.linalg.svd(rows[:, :-1], full_matrices=False)
    change = Vh.T @ (torch.where(s > 0, s / (s.square() + damping**2), 0) * (U.T @ rows[:, -1]))
    mix = torch.cat([-change, change.new_ones(1)])
    owns = [part.own @ mix for part in parts]
    left = float((rows @ mix).square().sum()) - damping**2 * sum(float(own.square().sum()) for own in owns)
    return change, owns, now.chi_square - left


def _moved(now: Match, change: Tensor, owns: list[Tensor]) -> Match | None:
    """None where the new cost has no minimum nearby."""
    moved = []
    for each, own in zip(now.replans, owns, strict=True):
        replan = each.moved(change, own)
        if replan is None or not replan.optimum.solved.all():
            return None
        moved.append(replan)
    return Match(moved, now.noises)


def _kept_definite(R: Tensor, change: Tensor) -> Tensor:
    """`change`, cut so that it shrinks R by at most ten times in any direction, and never to zero."""
    root = torch.linalg.cholesky(R)
    relative = torch.linalg.solve(root, torch.linalg.solve(root, change).T)
    values, axes = torch.linalg.eigh(symmetric(relative))
    return change + root @ (axes * (-0.9 - values).clamp(min=0)) @ (root @ axes).T


def _noise(replan: Replan, noise: Tensor, free: Tensor) -> Tensor:
    """A variance for each signal, part of which grows with its square if that is far likelier."""
    rows, _, leverage = replan.eliminate(noise, free, replan.residual[..., None])
    leverage = leverage + torch.linalg.qr(rows[:, :-1]).Q.square().sum(1)
    problem, readout, squares = replan.problem, replan.readout, replan.residual.square()
    freedom = (readout.valid - leverage.view_as(noise)).clamp(min=0)
    origin = torch.cat([problem.setpoint, problem.steady_input])[readout.channels] / readout.scale
    power = (readout.values - replan.residual + origin).square()
    # What is not white is misfit. All signals share it, or the fit would give some up to match the others.
    lagged = (replan.residual[1:] * replan.residual[:-1]).sum(0) / positive(squares.sum(0))
    white = 1 - lagged * (lagged > _CORRELATED / len(squares) ** 0.5)

    def fitted(proportion: float) -> tuple[float, Tensor]:
        shape = 1 - proportion + proportion * power / power.mean(0).clamp(min=LEAST_NOISE**2)
        levels = (squares / shape).sum(0) / freedom.sum(0).clamp(min=1)
        levels = levels * white + (levels * (1 - white)).mean()
        variance = (shape * levels.maximum(_QUIETEST**2 * levels.mean())).clamp(min=LEAST_NOISE**2)
        return float((freedom * variance.log()).sum()) + _SIGNIFICANT * (proportion > 0), variance

    return min(map(fitted, _PROPORTIONS), key=lambda pair: pair[0])[1].sqrt()
