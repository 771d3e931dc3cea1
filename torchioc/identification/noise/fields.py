"""A flexible function of the state by Bayesian regression: linear terms, and tanh units under a prior.

The prior's strength maximises the evidence, so the units vanish where the data do not call for them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from torchioc.identification.noise.colour import unpredicted
from torchioc.identification.noise.samples import SampledLog, inverse_root
from torchioc.identification.noise.variances import ChannelNoise
from torchioc.numerics.kalman import Array
from torchioc.numerics.tolerances import ROUNDOFF, TINY

DRAWS = 32  # they give a standard error to an eighth of itself
_RIDGES = np.append(np.inf, np.logspace(1, -16, 52))  # beside the largest curvature, down to rounding
_LEAST_CLEARANCE = 10  # a feature's power over that of its noise, at which its weight is halved
_BLOCK = 16  # samples that share a random sign in a long log, which saves time and changes nothing


def orthogonal_draws(root: Array, fewest: int = DRAWS // 2) -> Array:
    """Normal draws, as rows, with the covariance rootᵀroot. They have exactly that, if they are enough."""
    size = max(fewest, len(root))
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0][:DRAWS, : len(root)]
    return np.asarray(np.sqrt(size) * mixing @ root)


@dataclass(frozen=True)
class HiddenUnits:
    """The features (x, tanh(x·inner + bias) − tanh(bias)), which vanish at the setpoint."""

    inner: Array  # (n, L)
    bias: Array  # (L,)
    fitted: bool = False  # whether these were themselves fitted to the log

    @classmethod
    def none(cls, n: int) -> "HiddenUnits":
        return cls(np.zeros((n, 0)), np.zeros(0))

    @classmethod
    def among(cls, x: Array, count: int, sharpness: float) -> "HiddenUnits":
        """Each bends at one of the states `x`, in a random direction. Far states get as many as near ones."""
        rng = np.random.default_rng(0)
        inner = rng.normal(size=(x.shape[1], count))
        inner *= sharpness * (0.5 + rng.random(count)) / np.linalg.norm(inner, axis=0)
        odds = np.linalg.norm(x, axis=1) + ROUNDOFF
        return cls(inner, -(x[rng.choice(len(x), count, p=odds / odds.sum())] * inner.T).sum(1))

    def bends(self, x: Array) -> Array:
        hidden = torch.addmm(*map(torch.from_numpy, (self.bias, x, self.inner))).tanh_().numpy()
        hidden -= np.tanh(self.bias)
        return hidden

    def __call__(self, x: Array) -> Array:
        return np.hstack([x, self.bends(x)]) if len(self.bias) else x


@dataclass(frozen=True)
class FittedField:
    units: HiddenUnits
    weights: Array  # (n + L, C)
    errors: Array = field(default_factory=lambda: np.zeros(0))  # (DRAWS, n + L, C), if the noise is white

    @property
    def linear(self) -> bool:
        return not self.weights[len(self.units.inner) :].any()

    def __call__(self, x: Array) -> Array:
        linear, outer = self.weights[: x.shape[1]], self.weights[x.shape[1] :]
        return np.asarray(x @ linear + self.units.bends(x) @ outer if len(outer) else x @ linear)


@dataclass(frozen=True)
class FieldEquations:
    """Equations `factor`·field(x) = target, with the residuals of the present field in `noise`.

    The `states` are instrumental variables: they are known before each equation's noise is, so that noise in
    the log cannot bias the fit.
    """

    log: SampledLog
    field: FittedField
    states: Array  # (N, n)
    state_errors: Array  # (N, n), by which the logged states differ from those
    factor: Array  # (N,)
    noise: ChannelNoise

    @property
    def smoothed_noise(self) -> Array:
        return self.noise.by_channel(self.noise.filter.smoothed_noise).T

    @property
    def gradient(self) -> Array:
        """Of the log-likelihood by the field's weights."""
        multipliers = self.noise.by_channel(self.noise.filter.multipliers)
        return np.asarray(self.field.units(self.states).T @ (multipliers * self.factor).T)

    def normal(self, units: HiddenUnits, coloured: bool = False) -> "NormalEquations":
        return NormalEquations(units, self.field.weights.shape[1]).add(self, coloured)


class NormalEquations:
    """Of each channel, summed over pieces of a log."""

    def __init__(self, units: HiddenUnits, channels: int) -> None:
        self.units, size = units, sum(units.inner.shape)
        self.gram, self.count = np.zeros((channels, size + 1, size + 1)), 0
        self.noise_gram = np.zeros((channels, size, size))  # of the features' errors
        self.scores = np.zeros((channels, DRAWS, size))  # under random signs: a wild bootstrap

    def add(self, rows: FieldEquations, coloured: bool = False) -> "NormalEquations":
        """`coloured` leaves only what earlier innovations do not predict."""
        features, count = self.units(rows.states).T * rows.factor, len(rows.factor)
        present, kept = rows.field(rows.states).T * rows.factor, rows.factor > 0
        block = _BLOCK if count > 100 * _BLOCK * len(features) ** 0.5 else 1
        # All channels get the same signs, which keeps the correlation of their errors.
        signs = np.random.default_rng(count + self.count // count).choice(
            [-1.0, 1.0], (DRAWS, count // block)
        )
        noisy = len(self.units.bias) > 0 and rows.state_errors.any()
        errors = self.units(rows.states + rows.state_errors).T * rows.factor - features if noisy else None
        for i, innovation in enumerate(rows.noise.innovations):
            if errors is not None:
                columns = rows.noise.whitened(i, errors)
                self.noise_gram[i] += columns @ columns.T
            columns = rows.noise.whitened(i, np.vstack([features, present[i]]))
            columns[-1] += innovation
            if coloured:
                segments = np.cumsum(rows.log.steps == 0)[kept]
                columns[:, kept] = unpredicted(columns[:, kept], innovation[kept], segments)
            self.gram[i] += columns @ columns.T
            scores = (columns[:-1] * innovation)[:, : count // block * block]
            self.scores[i] += signs @ (scores.reshape(len(scores), -1, block) @ np.ones(block)).T
        self.count += int(kept.sum())
        return self

    def _channel(self, i: int) -> tuple[Array, float]:
        """The weights and then draws of their error, and the evidence for the units, at the best ridge."""
        gram, n = self.gram[i], len(self.units.inner)
        root = inverse_root(gram[:n, :n])
        linear = gram[n:, :n] @ root
        rest, along_linear = gram[n:, n:] - linear @ linear.T, linear[:-1] @ root.T
        curvatures, axes = np.linalg.eigh(rest[:-1, :-1])
        if self.noise_gram[i].any():
            # Along a few runs, some mixtures of units vary by little but the noise, which they would fit.
            beyond = np.hstack([-along_linear, np.eye(len(axes))])
            least = ROUNDOFF / 100 * gram.diagonal()[n:-1].max() + TINY
            shares = beyond @ self.noise_gram[i] @ beyond.T @ axes / np.sqrt(curvatures.clip(min=least))
            curvatures, axes = np.linalg.eigh(rest[:-1, :-1] + _LEAST_CLEARANCE**2 * shares @ shares.T)
        curvatures, ridges = curvatures.clip(min=0), _RIDGES * (gram.diagonal()[n:-1].sum() + TINY)
        # An exact channel has only the resolution's residual, which rounding must not seem to lower.
        whole = max(rest[-1, -1], 0) + ROUNDOFF / 1000 * gram[-1, -1] + TINY
        explained = (np.square(rest[-1, :-1] @ axes) / (curvatures + ridges[:, None])).sum(1)
        deviances = self.count * np.log((1 - explained / whole).clip(min=ROUNDOFF / 1000))
        deviances += np.log1p(curvatures / ridges[:, None]).sum(1)
        ridge, sides = ridges[deviances.argmin()], np.vstack([gram[-1, :-1], self.scores[i]])
        along = (sides[:, n:] - sides[:, :n] @ along_linear.T) @ axes
        if np.isfinite(ridge):  # what the prior holds back is uncertain too
            along[1:] += np.random.default_rng(i).normal(size=along[1:].shape) * np.sqrt(ridge)
        bends = along / (curvatures + ridge) @ axes.T
        return np.hstack([(sides[:, :n] - bends @ gram[n:-1, :n]) @ root @ root.T, bends]), -deviances.min()

    def evidence(self) -> float:
        """Twice the log of the Bayes factor for the units, against a linear field."""
        return sum(self._channel(i)[1] for i in range(len(self.gram)))

    def solved(self) -> FittedField:
        weights = np.stack([self._channel(i)[0] for i in range(len(self.gram))], -1)
        # Each fitted weight adds as much to the variance of the field, in whichever layer it is.
        hidden = self.units.fitted * (self.units.inner.size + self.units.bias.size)
        return FittedField(self.units, weights[0], weights[1:] * np.sqrt(1 + hidden / weights[0].size))

    def extended(self, field: FittedField, pieces: Sequence[tuple[Array, int]]) -> FittedField:
        """The solution for the whole log, from the gradient at `field` and the size of each piece."""
        gradient, count = np.sum([part for part, _ in pieces], 0), sum(size for _, size in pieces)
        growth, self.count = count / self.count, count
        gram = self.gram = growth * self.gram
        self.noise_gram, self.scores = growth * self.noise_gram, np.sqrt(growth) * self.scores
        sides = (gram[:, :-1, :-1] @ field.weights.T[..., None])[..., 0] + gradient.T
        gram[:, -1, :-1] = gram[:, :-1, -1] = sides
        gram[:, -1, -1] = count + ((sides + gradient.T) * field.weights.T).sum(1)
        return self.solved()
