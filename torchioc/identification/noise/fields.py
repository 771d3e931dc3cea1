"""A flexible function of the state by Bayesian regression: linear terms, and tanh units under a prior.

The strength of the prior is the likeliest one, so the units vanish where the data do not call for them.
"""

from dataclasses import dataclass, field

import numpy as np
import torch

from torchioc.identification.noise.channel_filter import ChannelFilter
from torchioc.identification.noise.colour import unpredicted
from torchioc.identification.noise.samples import Array, Samples

DRAWS = 32  # they give a standard error to an eighth of itself
_RIDGES = np.append(np.inf, np.logspace(1, -16, 52))  # beside the largest curvature, down to rounding
_MOST_BLUR = 0.1  # the share of noise in a feature's power at which its weight is halved
_BLOCK = 16  # samples that share a random sign in a long log, which saves time and changes nothing


@dataclass(frozen=True)
class Units:
    """The features (x, tanh(x·inner + bias) − tanh(bias)), which vanish at the setpoint."""

    inner: Array  # (n, L)
    bias: Array  # (L,)
    fitted: bool = False  # whether these were themselves fitted to the log

    @classmethod
    def none(cls, n: int) -> "Units":
        return cls(np.zeros((n, 0)), np.zeros(0))

    @classmethod
    def among(cls, x: Array, count: int, sharpness: float) -> "Units":
        """Each bends at one of the states `x`, in a random direction. Far states get as many as near ones."""
        rng, n = np.random.default_rng(0), x.shape[1]
        inner = rng.normal(size=(n, count))
        inner *= sharpness * rng.uniform(0.5, 1.5, count) / np.linalg.norm(inner, axis=0)
        odds = np.linalg.norm(x, axis=1) + 1e-12
        return cls(inner, -(x[rng.choice(len(x), count, p=odds / odds.sum())] * inner.T).sum(1))

    def bends(self, x: Array) -> Array:
        hidden = (
            torch.addmm(*(torch.from_numpy(values) for values in (self.bias, x, self.inner))).tanh_().numpy()
        )
        hidden -= np.tanh(self.bias)
        return hidden

    def __call__(self, x: Array) -> Array:
        return np.hstack([x, self.bends(x)]) if len(self.bias) else x


@dataclass(frozen=True)
class Field:
    units: Units
    weights: Array  # (n + L, C)
    errors: Array = field(default_factory=lambda: np.zeros(0))  # (DRAWS, n + L, C), if the noise is white

    @property
    def linear(self) -> bool:
        return not self.weights[len(self.units.inner) :].any()

    def __call__(self, x: Array) -> Array:
        linear, outer = np.split(self.weights, [x.shape[1]])
        return np.asarray(x @ linear + self.units.bends(x) @ outer if len(outer) else x @ linear)


@dataclass(frozen=True)
class Rows:
    """Equations `factor`·field(x) = target, with the residuals of the present field in `filter`.

    The `states` are known before each equation's noise is, so that noise in the log cannot bias the fit.
    """

    samples: Samples
    field: Field
    states: Array  # (N, n)
    noise: Array  # (N, n), by which the logged states differ from those
    factor: Array  # (N,)
    filter: ChannelFilter

    @property
    def innovations(self) -> Array:
        return np.asarray(self.filter.surprises / np.sqrt(self.filter.pivots))


class Normal:
    """The normal equations of each channel, summed over pieces of a log."""

    def __init__(self, units: Units, channels: int) -> None:
        self.units, size = units, sum(units.inner.shape)
        self.gram, self.count = np.zeros((channels, size + 1, size + 1)), 0
        self.blur = np.zeros((channels, size, size))  # the Gram matrix of the features' noise
        self.scores = np.zeros((channels, DRAWS, size))  # under random signs, for the errors

    def add(self, rows: Rows, beyond_past: bool = False) -> "Normal":
        """`beyond_past` leaves only what earlier innovations do not predict, which allows for colour."""
        features = self.units(rows.states).T * rows.factor
        present, innovations = rows.field(rows.states).T * rows.factor, rows.innovations
        block = _BLOCK if len(rows.factor) > 100 * _BLOCK * len(features) ** 0.5 else 1
        blocks = len(rows.factor) // block
        # All channels get the same signs, which keeps the correlation of their errors.
        signs = np.random.default_rng(len(rows.factor) + self.count // len(rows.factor)).choice(
            [-1.0, 1.0], (DRAWS, blocks)
        )
        blurred = len(self.units.bias) > 0 and rows.noise.any()
        noise = self.units(rows.states + rows.noise).T * rows.factor - features if blurred else None
        for i, innovation in enumerate(innovations):
            if noise is not None:
                columns = rows.filter.whitened(i, noise)
                self.blur[i] += columns @ columns.T
            columns = rows.filter.whitened(i, np.vstack([features, present[i]]))
            columns[-1] += innovation
            if beyond_past:
                kept = rows.factor > 0
                columns[:, kept] = unpredicted(
                    columns[:, kept], innovation[kept], np.cumsum(rows.samples.steps == 0)[kept]
                )
            self.gram[i] += columns @ columns.T
            scores = (columns[:-1] * innovation)[:, : blocks * block]
            self.scores[i] += signs @ (scores.reshape(len(scores), blocks, block) @ np.ones(block)).T
        self.count += int(np.count_nonzero(rows.factor))
        return self

    def _beyond_linear(self, channel: int) -> tuple[Array, Array, Array, Array]:
        """The inverse of the linear block; its Schur complement; and the eigenvalues and axes of that."""
        gram, n = self.gram[channel], len(self.units.inner)
        scale = np.sqrt(gram.diagonal()[:n]) + 1e-150
        values, axes = np.linalg.eigh(gram[:n, :n] / scale / scale[:, None])
        root = axes / np.sqrt(values.clip(min=1e-15)) / scale[:, None]
        inverse = root @ root.T
        rest = gram[n:, n:] - (gram[n:, :n] @ root) @ (gram[n:, :n] @ root).T
        curvatures, axes = np.linalg.eigh(rest[:-1, :-1])
        if self.blur[channel].any():
            # Along a few runs, some mixtures of units vary by little but the noise, which they would fit.
            beyond = np.hstack([-gram[n:-1, :n] @ inverse, np.eye(len(axes))])
            rounding = 1e-14 * gram.diagonal()[n:-1].max() + 1e-300
            shares = beyond @ self.blur[channel] @ beyond.T @ axes / np.sqrt(curvatures.clip(min=rounding))
            curvatures, axes = np.linalg.eigh(rest[:-1, :-1] + shares @ shares.T / _MOST_BLUR**2)
        return inverse, rest, curvatures.clip(min=0), axes

    def _deviances(self, channel: int) -> tuple[Array, Array]:
        """Ridges, and −2 log evidence beside the linear model's."""
        _, rest, curvatures, axes = self._beyond_linear(channel)
        n = len(self.units.inner)
        ridges = _RIDGES * (self.gram[channel].diagonal()[n:-1].sum() + 1e-300)
        # An exact channel has only the resolution's residual, which rounding must not seem to lower.
        whole = max(rest[-1, -1], 0) + 1e-15 * self.gram[channel, -1, -1] + 1e-300
        explained = (np.square(rest[-1, :-1] @ axes) / (curvatures + ridges[:, None])).sum(1)
        fit = self.count * np.log((1 - explained / whole).clip(min=1e-15))
        return ridges, fit + np.log1p(curvatures / ridges[:, None]).sum(1)

    def evidence(self) -> float:
        """Twice the log of the Bayes factor for the units, against a linear field."""
        return -sum(float(self._deviances(channel)[1].min()) for channel in range(len(self.gram)))

    def solved(self) -> Field:
        n, rng = len(self.units.inner), np.random.default_rng(0)
        solutions = []
        for i, gram in enumerate(self.gram):
            ridges, deviances = self._deviances(i)
            ridge = ridges[deviances.argmin()]
            inverse, _, curvatures, axes = self._beyond_linear(i)
            sides = np.vstack([gram[-1, :-1], self.scores[i]])
            along = (sides[:, n:] - sides[:, :n] @ inverse @ gram[:n, n:-1]) @ axes / (curvatures + ridge)
            if np.isfinite(ridge):  # what the prior holds back is uncertain too
                along[1:] += rng.normal(size=along[1:].shape) * np.sqrt(ridge) / (curvatures + ridge)
            bends = along @ axes.T
            solutions.append(np.hstack([(sides[:, :n] - bends @ gram[n:-1, :n]) @ inverse, bends]))
        weights = np.stack(solutions, -1)
        # Each fitted weight adds as much to the variance of the field, in whichever layer it is.
        hidden = self.units.fitted * (self.units.inner.size + self.units.bias.size)
        return Field(self.units, weights[0], weights[1:] * np.sqrt(1 + hidden / weights[0].size))
