"""Maximum likelihood for a cost: weighted least squares on the distance between logged and replanned runs.

The unknowns are the weights of the cost, and the start and free end of each run. The noise level of each
signal is estimated from the residuals. Nothing here depends on what the weights multiply.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.identification.completion import LEAST_NOISE
from torchioc.numerics.least_squares import DampedStep, levenberg_marquardt, ridge_solver
from torchioc.numerics.linalg import positive, r_factor
from torchioc.numerics.tolerances import CRITICAL_Z, ROUNDOFF, TINY
from torchioc.optimality.plan_costs import PRECISION, Chart, CostFamily
from torchioc.optimality.replans import Replan, resolved

_SETTLED = 0.02  # a gain in χ² below this moves the weights by a seventh of their standard error
# In units of χ². A step is at most half the damping's inverse root, for a cost of size one.
_FIRST_DAMPING, _LATER_DAMPING = 1e-2, 1e-6
_GROWTH = 16  # of the damping after a poor step; a trial costs a forward solve, so few are made
# Eight steps that gain under 10 % of χ² in all crawl along a valley. The intervals hold the rest of the way.
_PATIENCE, _CRAWL = 8, 0.1
_ROUNDS = 8  # of new noise levels or a new grid; three are usual
_STEADY = 0.1  # a noise level that changes by less than this share changes the weights by nothing
_GRID_ERROR = 1e-4  # of the inputs; the states, and so the weights, are ten times better
_CHEAP_NODES = 800  # a step on so few takes hardly longer than Python needs to start it
_QUIETEST = 0.03  # of the typical noise; a signal that is trusted more would soon be fitted exactly
_CONSTANT_SHARES = (1, 0.5, 0.1, 0.01, 0.001)  # of the noise's variance; the rest grows with the signal


class TrajectoryMatch(NamedTuple):
    """The runs of one or more plants, planned again with one cost."""

    replans: list[Replan]
    noises: list[Tensor]  # each (S, k), the standard deviations by which residuals are weighed
    converged: bool = False
    steps: int = 0

    @classmethod
    def unweighted(cls, replans: Sequence[Replan]) -> "TrajectoryMatch":
        levels = [torch.full_like(each.residual, max(_rms(each.residual), LEAST_NOISE)) for each in replans]
        return cls(list(replans), levels)

    def pairs(self) -> list[tuple[Replan, Tensor]]:
        return list(zip(self.replans, self.noises, strict=True))

    @property
    def weights(self) -> Tensor:
        return self.replans[0].unknowns

    @property
    def distance(self) -> float:
        """The root mean square residual, over the range of the signals."""
        return _rms(torch.cat([each.residual.flatten() for each in self.replans]))

    @property
    def precision(self) -> float:
        """Of the derivatives, which are as exact as the plans that they are taken at."""
        return min(max(100 * self.distance, 10 * ROUNDOFF), PRECISION)

    @property
    def chi_square(self) -> float:
        return sum(float((each.residual / noise).square().sum()) for each, noise in self.pairs())

    @property
    def dependence(self) -> float:
        """How many residuals are worth one independent one, if they follow a first-order autoregression."""
        series = [each.residual / noise for each, noise in self.pairs()]
        correlation = sum(float((each[1:] * each[:-1]).sum()) for each in series) / max(self.chi_square, TINY)
        return max((1 + correlation) / (1 - correlation), 1.0)

    @property
    def inflation(self) -> float:
        """The factor on standard errors for residuals that are not white, and for the grid's own error."""
        # That error is smooth, so the weights may have absorbed all of it.
        absorbed = sum(
            each.grid_error**2 * float((each.readout.values.std(0) / noise).square().sum())
            for each, noise in self.pairs()
        )
        # The noise levels have a floor, which a log that is exact but for round-off lies far below.
        level = min(max(self.distance, ROUNDOFF) / LEAST_NOISE, 1.0)
        return (level**2 * self.dependence + absorbed) ** 0.5

    def rows(self, to_weights: Tensor) -> Tensor:
        """[J, r]: the weighted Jacobian and residuals, without what the runs' own unknowns can absorb."""
        return torch.cat([each.eliminate(noise, to_weights).rows for each, noise in self.pairs()])

    def identifiable(self, to_weights: Tensor, above_noise: bool = True) -> tuple[Tensor, Tensor]:
        """The combinations of the columns of `to_weights` that move the logged signals, and the others.

        With `above_noise`, a move by the cost's whole size must also be statistically significant.
        """
        rows, jumps, largest = [], [], 0.0
        for each, noise in self.pairs():
            response = each.net_response(to_weights, each.readout.places, starts_move=True)
            weight = each.readout.valid / noise
            rows.append((response[each.readout.places] * weight[..., None]).flatten(0, 1))
            jumps.append(each.grid.jumps(response) * _rms(weight))
            slopes = each.response.w[..., : len(to_weights)] @ to_weights
            largest = max(largest, float(slopes.std(0).max()) * _rms(weight))
        chance = CRITICAL_Z * self.inflation / sum(map(len, rows)) ** 0.5 if above_noise else 0.0
        return resolved(r_factor(rows), r_factor(jumps), self.precision * largest + chance)

    def simplest(self, costs: CostFamily) -> Tensor:
        """The simplest admissible cost that gives these signals, or to first order the nearest to that.

        `costs` must be the family `around` the matched cost.
        """
        c = costs.of_weights(self.weights)
        shown, hidden = self.identifiable(costs.to_weights)
        # The matched cost is among the unidentifiable directions, but for their error.
        hidden = torch.linalg.qr(hidden + (c - hidden @ (c @ hidden))[:, None] * (c @ hidden)).Q
        rows = self.rows(costs.to_weights @ shown)[:, :-1]
        slopes, error = rows @ shown.T, self.inflation * float(torch.linalg.svdvals(rows).reciprocal().norm())
        return costs.simplest(hidden, slopes - (slopes @ c)[:, None] * c, error)


def descend(
    start: TrajectoryMatch,
    chart: Callable[[TrajectoryMatch], Chart],
    steps: int,
    damping: float = _FIRST_DAMPING,
    enough: float = 0.0,
) -> TrajectoryMatch:
    """Levenberg-Marquardt in the coordinates of `chart`, up to a total of `steps` or a distance of `enough`.

    The grid stays as it is, and so do the noise levels but for a factor for each problem.
    """
    found = levenberg_marquardt(
        _rescaled(start.replans, start.noises),
        lambda now: partial(_step, now, chart(now), enough),
        damping,
        steps - start.steps,
        growth=_GROWTH,
        stalled=lambda gains: len(gains) >= _PATIENCE and sum(gains[-_PATIENCE:]) < _CRAWL,
    )
    return found.point._replace(converged=found.converged, steps=start.steps + found.trials)


def match(now: TrajectoryMatch, costs: CostFamily | None, steps: int) -> TrajectoryMatch:
    """Descend, and learn from the residuals how noisy each signal is and how fine a grid the plans need.

    The weights move among `costs`, and may leave the admissible ones. With no `costs` they stay.
    """

    def chart(now: TrajectoryMatch) -> Chart:
        if costs is None:
            return fixed_weights(now)
        return costs.linear_chart(now.weights, now.identifiable(costs.to_weights, above_noise=False)[0])

    # Below a planner's own precision, further steps under fixed weights would chase the noise of finite
    # differences. Two more reach round-off where the plant's derivatives are exact.
    enough = PRECISION if costs is None else 0.0
    for attempt in range(_ROUNDS):
        now = descend(now, chart, steps, _LATER_DAMPING if attempt else _FIRST_DAMPING, enough)
        if not now.converged:
            break
        finer = [each.regridded(_grid_tolerance(each)) for each in now.replans]
        if any(new is not old for new, old in zip(finer, now.replans, strict=True)):
            now = now._replace(replans=finer)
            continue
        free, before = chart(now).jacobian, now.noises
        now = now._replace(noises=[_noise(each, noise, free) for each, noise in now.pairs()])
        changes = [(new / old).log() for new, old in zip(now.noises, before, strict=True)]
        if max(change.max() - change.min() for change in changes) < _STEADY:
            break
    if now.distance < enough:
        return descend(now, chart, now.steps + 2, _LATER_DAMPING)._replace(converged=True)
    return now


def fixed_weights(now: TrajectoryMatch) -> Chart:
    """The chart with no coordinates, under which only the runs' own unknowns move."""
    return Chart(now.weights[:, None][:, :0], lambda z: 0 * now.weights)


def _step(
    now: TrajectoryMatch, chart: Chart, enough: float, damping: float
) -> DampedStep[TrajectoryMatch] | None:
    """With each run's own unknowns eliminated (the Schur complement). Gains are shares of χ²."""
    total = max(now.chi_square, TINY)
    ridge = damping * total
    parts = [each.eliminate(noise, chart.jacobian, damping=ridge**0.5) for each, noise in now.pairs()]
    rows = torch.cat([part.rows for part in parts])
    z = ridge_solver(rows[:, :-1])(rows[:, -1], max(ridge, TINY))
    mix = torch.cat([-z, z.new_ones(1)])
    owns = [part.own @ mix for part in parts]
    predicted = total - float((rows @ mix).square().sum() - ridge * sum(own.square().sum() for own in owns))

    def take() -> tuple[TrajectoryMatch, float]:
        change = chart.change(z)
        moved = [each.moved(change, own) for each, own in zip(now.replans, owns, strict=True)]
        solved = [each for each in moved if each and each.optimum.solved.all()]
        if len(solved) < len(moved):  # the new cost has no minimum nearby
            return now, 0.0
        return _rescaled(solved, now.noises), 1 - TrajectoryMatch(solved, now.noises).chi_square / total

    done = predicted <= _SETTLED * now.dependence or damping * _LATER_DAMPING >= 1 or now.distance < enough
    return None if done else DampedStep(predicted / total, take)


def _rescaled(replans: list[Replan], noises: list[Tensor]) -> TrajectoryMatch:
    """With each problem's noise levels at the size of its residuals."""
    levels = [
        noise * max(_rms(each.residual / noise), LEAST_NOISE / float(noise.min()))
        for each, noise in zip(replans, noises, strict=True)
    ]
    return TrajectoryMatch(replans, levels)


def _grid_tolerance(replan: Replan) -> float:
    """Well below the residual, as far as that is needed or cheap."""
    cheap = replan.grid_error * (len(replan.grid.t) / _CHEAP_NODES) ** 3
    return max(_rms(replan.residual) / 10, min(cheap, _GRID_ERROR), LEAST_NOISE)


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())


def _noise(replan: Replan, noise: Tensor, free: Tensor) -> Tensor:
    """A variance for each signal. Part of it grows with the signal if a likelihood-ratio test says so."""
    rows, _, leverage = replan.eliminate(noise, free)
    leverage = leverage + torch.linalg.qr(rows[:, :-1]).Q.square().sum(1)
    problem, readout, squares = replan.problem, replan.readout, replan.residual.square()
    freedom = (readout.valid - leverage.view_as(noise)).clamp(min=0)
    power = (readout.values - replan.residual + problem.origin[readout.channels] / readout.scale).square()
    # What is not white is model error. All signals share it, or the fit would give some up to match others.
    lagged = (replan.residual[1:] * replan.residual[:-1]).sum(0) / positive(squares.sum(0))
    white = 1 - lagged * (lagged > CRITICAL_Z / len(squares) ** 0.5)

    def fitted(constant: float) -> tuple[float, Tensor]:
        shape = constant + (1 - constant) * power / power.mean(0).clamp(min=LEAST_NOISE**2)
        levels = (squares / shape).sum(0) / freedom.sum(0).clamp(min=1)
        levels = levels * white + (levels * (1 - white)).mean()
        variance = (shape * levels.maximum(_QUIETEST**2 * levels.mean())).clamp(min=LEAST_NOISE**2)
        return float((freedom * variance.log()).sum()) + CRITICAL_Z**2 * (constant < 1), variance

    return min(map(fitted, _CONSTANT_SHARES), key=lambda pair: pair[0])[1].sqrt()
