"""Levenberg-Marquardt on the distance between logged and replanned runs, with the noise found on the way."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.forward.planning import grid_error
from torchioc.identification.completion import LEAST_NOISE
from torchioc.linalg import smallest_eigenvalue, unpack
from torchioc.optimality.costate import PRECISION
from torchioc.optimality.replans import Replan

_SETTLED = 0.02  # a gain in χ² below this moves the weights by a seventh of their standard error
_FIRST_DAMPING, _MOST_DAMPING = 0.1, 1e3  # a step is at most half the inverse of this, for a cost of size one
_GRID_ERROR = 1e-4  # of the inputs; the states, and so the weights, are ten times better
_QUIETEST = 0.03  # of the typical noise; a signal that is trusted more would soon be fitted exactly
_PROPORTIONS = (0.5, 0.9, 0.99, 0.999)  # of the noise's variance, that may grow with the signal
_SIGNIFICANT = 10.8  # χ² with one degree of freedom, at 0.1 %


class Match(NamedTuple):
    replans: list[Replan]
    noises: list[Tensor]  # each (S, k), the standard deviations by which residuals are weighed
    settled: bool

    def rows(self, to_weights: Tensor) -> Tensor:
        """[J, r]: the weighed derivatives and residuals, without what the runs' own unknowns can absorb."""
        pairs = zip(self.replans, self.noises, strict=True)
        return torch.cat(
            [each.eliminate(noise, to_weights, each.residual[..., None]).rows for each, noise in pairs]
        )

    @property
    def precision(self) -> float:
        """The relative error of J: rounding, or that of the states on a continuous plan's grid."""
        return max(
            PRECISION, *(grid_error(each.grid, each.optimum.path.w) ** (4 / 3) for each in self.replans)
        )


def match(replans: Sequence[Replan], to_weights: Tensor, iterations: int) -> Match:
    """Fit each run's own unknowns, and the weights along the columns of `to_weights`, which may be none."""
    current, damping = list(replans), _FIRST_DAMPING
    noises = [torch.full_like(each.residual, max(_size(each.residual), LEAST_NOISE)) for each in current]
    for _ in range(iterations):
        before = _misfit(current, noises)
        weights, owns, left = _step(current, noises, to_weights, damping * before**0.5)
        if before - left > _SETTLED and damping < _MOST_DAMPING:
            trial = _moved(current, weights, owns)
            gain = (before - _misfit(trial, noises)) / (before - left) if trial else 0.0
            current = trial if gain > 0 else current
            damping *= 0.1 if gain > 0.75 else 1 if gain > 0.25 else 4
            if not 0 < gain * (before - left) < 0.01 * before:
                noises = [
                    noise * max(_size(each.residual / noise), LEAST_NOISE / float(noise.min()))
                    for each, noise in zip(current, noises, strict=True)
                ]
                continue
        # Near the least misfit, the residuals show the noise and the plans show the grid that they need.
        finer = [each.regridded(max(_GRID_ERROR, _size(each.residual) / 10)) for each in current]
        if any(new is not old for new, old in zip(finer, current, strict=True)):
            current, damping = finer, _FIRST_DAMPING
            continue
        previous, noises = (
            noises,
            [_noise(each, noise, to_weights) for each, noise in zip(current, noises, strict=True)],
        )
        steady = all((new / old).log().abs().max() < 0.1 for new, old in zip(noises, previous, strict=True))
        if steady and (before - left <= _SETTLED or damping >= _MOST_DAMPING):
            return Match(current, noises, True)
    return Match(current, noises, False)


def _size(values: Tensor) -> float:
    return float(values.square().mean().sqrt())


def _misfit(replans: Sequence[Replan], noises: Sequence[Tensor]) -> float:
    return sum(
        float((each.residual / noise).square().sum()) for each, noise in zip(replans, noises, strict=True)
    )


def _step(
    replans: list[Replan], noises: list[Tensor], to_weights: Tensor, damping: float
) -> tuple[Tensor, list[Tensor], float]:
    """The changes of the weights and of each problem's own unknowns, and the χ² that they should leave."""
    parts = [
        each.eliminate(noise, to_weights, each.residual[..., None], damping)
        for each, noise in zip(replans, noises, strict=True)
    ]
    rows = torch.cat([part.rows for part in parts])
    U, s, Vh = torch.linalg.svd(rows[:, :-1], full_matrices=False)
    change = Vh.T @ (
        torch.where(s > PRECISION * s[:1], s / (s.square() + damping**2), 0) * (U.T @ rows[:, -1])
    )
    mix = torch.cat([-change, change.new_ones(1)])
    owns = [part.own @ mix for part in parts]
    left = float((rows @ mix).square().sum()) - damping**2 * sum(float(own.square().sum()) for own in owns)
    return to_weights @ change, owns, left


def _moved(replans: list[Replan], weights: Tensor, owns: list[Tensor]) -> list[Replan]:
    """Empty where the new cost has no minimum."""
    m = replans[0].grid.m
    if smallest_eigenvalue(unpack((replans[0].objective.weights + weights)[: m * (m + 1) // 2])) <= 0:
        return []
    moved = [replan for each, own in zip(replans, owns, strict=True) if (replan := each.moved(weights, own))]
    return moved if len(moved) == len(replans) else []


def _noise(replan: Replan, noise: Tensor, to_weights: Tensor) -> Tensor:
    """A variance for each signal, part of which grows with its square if that is far likelier."""
    rows, _, leverage = replan.eliminate(noise, to_weights, replan.residual[..., None])
    U, s, _ = torch.linalg.svd(rows[:, :-1], full_matrices=False)
    leverage = leverage + U[:, s > PRECISION * s[:1]].square().sum(1)
    problem, readout, squares = replan.problem, replan.readout, replan.residual.square()
    freedom = (readout.valid - leverage.view_as(noise)).clamp(min=0)
    origin = torch.cat([problem.setpoint, problem.steady_input])[readout.channels] / readout.scale
    power = (readout.values - replan.residual + origin).square()

    def fitted(proportion: float) -> tuple[float, Tensor]:
        shape = 1 - proportion + proportion * power / power.mean(0).clamp(min=LEAST_NOISE**2)
        levels = (squares / shape).sum(0) / freedom.sum(0).clamp(min=1)
        variance = (shape * levels.maximum(_QUIETEST**2 * levels.mean())).clamp(min=LEAST_NOISE**2)
        return float((freedom * variance.log()).sum()) + _SIGNIFICANT * (proportion > 0), variance

    return min(map(fitted, (0.0, *_PROPORTIONS)), key=lambda pair: pair[0])[1].sqrt()
