"""Sums of exponentials, which is all that a linear closed loop of n states can show.

Where they explain a record, they need far fewer coefficients than a spline, and so keep less of its noise.
The poles are common to all runs and channels, and are found by variable projection.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from torchioc.identification.projection import Projection

_MOST_POLES = 6  # more are seldom told apart under noise
_MOST_STEPS = 15
_VAGUEST = 0.1  # the relative error of a pole, up to which the fit is linear in the noise


class Samples(NamedTuple):
    t: np.ndarray  # (N,), from 0 in each run
    edges: np.ndarray
    values: np.ndarray  # (N, C)
    std: np.ndarray  # (N, C)


class Modes:
    """The projection on sums of e^(pole·t), with a constant if `offset`, and on small moves of the poles.

    The unknowns are the characteristic polynomial's coefficients, in which a double pole is nothing special.
    """

    def __init__(self, samples: Samples, poles: np.ndarray, offset: bool) -> None:
        t, edges, values, self._std = samples
        self._speed = np.exp(np.log(np.abs(poles)).mean())
        roots, n = poles.astype(complex) / self._speed, len(poles)
        self._polynomial = np.poly(roots).real
        waves = np.exp(t[:, None] * poles) * np.where(poles.imag < 0, 1j, 1)
        basis = np.column_stack([waves.real, np.ones((len(t), int(offset)))])
        self._projection = Projection(basis, edges, basis.shape[1] * np.arange(len(edges) - 1), self._std)
        amplitudes = self._projection.coefficients(values)
        residual = (values - self._projection.design @ amplitudes) / self._std
        self.misfit, self.size = float((residual**2).sum()), amplitudes.size + n

        moves = -np.vander(roots).T / np.polyval(np.polyder(self._polynomial), roots)
        slopes, changed = [], 0 * self._projection.design
        for move in moves:
            changed.data.reshape(basis.shape)[:, :n] = self._speed * t[:, None] * (waves * move).real
            slope = changed @ amplitudes
            slopes.append(((slope - self._projection(slope)) / self._std).ravel())
        self._tangents, factor = np.linalg.qr(np.stack(slopes, 1))
        along, spread = self._tangents.T @ residual.ravel(), np.linalg.inv(factor)
        self._step, self.promise = spread @ along, float(along @ along)
        # Two close poles are each vague while their sum is not, so the polynomial is judged beside them.
        probes = np.abs(roots) * np.exp(0.25j * np.pi)
        errors = np.linalg.norm(np.vander(probes) @ spread, axis=1)
        self.vagueness = float((errors / np.abs(np.polyval(self._polynomial, probes))).max())

    def stepped(self, share: float) -> np.ndarray:
        """The poles after this share of a Gauss-Newton step."""
        return self._speed * np.roots(self._polynomial + np.append(0, share * self._step))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        fitted = self._projection(values)
        moved = self._tangents @ (self._tangents.T @ ((values - fitted) / self._std).ravel())
        return fitted + self._std * moved.reshape(values.shape)


def fit_modes(samples: Samples, states: np.ndarray, misfit: float, size: int) -> Modes | None:
    """Modes that explain `samples` as well as a spline did with `size` coefficients and the χ² `misfit`.

    The smoothed `states` (N, n) give the first poles.
    """
    if states.shape[1] > _MOST_POLES or samples.values.size < 2 * size:
        return None
    variance = max(misfit / (samples.values.size - size), 1.0)
    for offset in (False, True):
        # Poles that overflow or coincide leave the record to the spline.
        with suppress(FloatingPointError, np.linalg.LinAlgError), np.errstate(all="raise", under="ignore"):
            modes = Modes(samples, _first_poles(samples, states, offset), offset)
            spared = size - modes.size
            if spared <= 0:
                return None
            allowed = misfit + variance * (spared + 4 * np.sqrt(2 * spared))
            best = _descended(samples, modes, offset, allowed, 1e-4 * variance)
            if best is not None:
                return best if best.vagueness * np.sqrt(variance) < _VAGUEST else None
    return None


def _descended(
    samples: Samples, modes: Modes, offset: bool, allowed: float, tolerance: float
) -> Modes | None:
    share = 1.0
    for step in range(_MOST_STEPS):
        if modes.promise < tolerance:
            return modes if modes.misfit <= allowed else None
        if step > 1 and modes.misfit - 10 * modes.promise > allowed:
            return None
        trial = Modes(samples, modes.stepped(share), offset)
        modes, share = (trial, 1.0) if trial.misfit < modes.misfit else (modes, share / 3)
    return None


def _first_poles(samples: Samples, states: np.ndarray, offset: bool) -> np.ndarray:
    steps = np.diff(samples.t)
    rows = np.flatnonzero(steps > 0)
    x = states / np.abs(states).max(0)
    weights = 1 / (samples.std / np.abs(samples.values).max(0)).max(1)[rows, None]
    middles = np.column_stack([(x[rows] + x[rows + 1]) / 2, np.ones((len(rows), int(offset)))])
    rates = (x[rows + 1] - x[rows]) / steps[rows, None]
    return np.linalg.eigvals(np.linalg.lstsq(weights * middles, weights * rates)[0][: x.shape[1]])
