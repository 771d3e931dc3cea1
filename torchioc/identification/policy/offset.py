"""The input that the expert applies at the setpoint, read from its log."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from torchioc.identification.policy.regression import NEGLIGIBLE, PolicyFit, partial_out, solve
from torchioc.identification.policy.samples import blocks, evenly, opens
from torchioc.numerics.tolerances import LEVEL, LOG_RESOLUTION, ROUNDOFF, TINY

_LEVEL = LEVEL / 100  # of the t test for each input, whose variance is itself uncertain under coloured noise
_PROBED = 2000  # samples, for a level of noise
_BLOCKS = 60  # beyond one for each unknown: enough for a variance, and long beside most correlations


class Intercept(NamedTuple):
    value: np.ndarray  # (m,)
    error: np.ndarray  # (m,), a bound

    @property
    def significant(self) -> np.ndarray:
        return np.abs(self.value) > self.error


def policy_intercept(fit: PolicyFit) -> Intercept:
    """The input that the policy settles on at the setpoint. Where its level steps, in the longest group."""
    value, error = _level(fit)
    return Intercept(value @ fit.amplification, error @ np.abs(fit.amplification))


def _level(fit: PolicyFit) -> Intercept:
    chosen = fit.kept & (fit.group == np.bincount(fit.group[fit.kept]).argmax())
    rows, log = fit.rows[chosen], fit.log
    places = rows[_blocks(np.zeros(len(rows)), fit.features.shape[1])]
    means, u = fit.features[places].mean(1), log.u[evenly(rows, _PROBED) + fit.delay]
    # Noise on the states shrinks the gain, and an intercept can then take up a fraction of that noise.
    value, error = _intercept(
        means, log.u[places + fit.delay].mean(1), fit.residual_parts[1] * log.spread / 3
    )
    constant = solve(means[:, : log.x.shape[1]], np.ones((len(means), 1)))[:, 0]
    apart = np.sqrt(((1 - means[:, : len(constant)] @ constant) ** 2).mean()) + TINY
    if not fit.exact:  # nor can it be told from a combination of states that is constant but for their noise
        noise = np.diff(log.x[rows[:_PROBED]] @ constant, 2).std() / (6 * places.shape[1]) ** 0.5
        remote = np.abs(value - u.mean(0)) > 3 * np.ptp(u, axis=0)
        error = error + np.abs(value) * np.maximum(2 * min(noise / apart, 1) ** 2, remote)
    if fit.white:
        return Intercept(
            value, error + 10 * (LOG_RESOLUTION + fit.residual_parts[0] * fit.exact) * log.spread
        )
    # What a curved policy leaves unexplained may lean on the intercept, however many samples there are.
    near = _near_setpoint(log.x, log.u[fit.delay :], evenly(rows, 20_000))
    bias = 3 * fit.residual_size * log.spread / max(apart, LOG_RESOLUTION)
    return Intercept(near, 2 * np.maximum(error, np.abs(near - value)) + bias)


def resting_input(fit: PolicyFit) -> Intercept:
    """The input under which the plant rests at the setpoint. An integrator hides it from the policy."""
    log, used = fit.log, np.arange(fit.rows[0], fit.rows[-1])
    used = used[~fit.cut[np.searchsorted(fit.rows, used)] & (log.run[used] == log.run[used + 1])]
    places = used[_blocks(np.cumsum(np.diff(used, prepend=0) != 1), 2 * log.x.shape[1])]
    steps = (log.t[places + 1] - log.t[places])[..., None]
    ends = (log.x, places + 1), (log.u, places + (not log.held))
    x, u = ((steps * (v[places] + v[end]) / 2).sum(1) / steps.sum(1) for v, end in ends)
    rates = (log.x[places[:, -1] + 1] - log.x[places[:, 0]]) / steps.sum(1)
    found = _intercept(np.concatenate([x, rates], 1), u)
    return found._replace(error=found.error + 10 * NEGLIGIBLE * log.spread)  # for the trapezoid rule


def _blocks(piece: np.ndarray, unknowns: int) -> np.ndarray:
    count = _BLOCKS + unknowns
    length = min(len(piece) // count, len(piece) // (2 * opens(piece).sum()))
    places = blocks(piece, max(length, 1), 4 * count)
    return places[:, :: 1 + places.shape[1] // 500] if not piece.any() else places


def _intercept(features: np.ndarray, inputs: np.ndarray, least: np.ndarray | float = 0.0) -> Intercept:
    """From means over long blocks, in which white noise is gone and the rest is nearly independent.

    `least` is what it must explain to count, as a root mean square.
    """
    table = np.concatenate([np.ones((len(features), 1)), inputs], 1)
    apart, rest = np.split(partial_out(features, table), [1], axis=1)
    weight = max(float((apart**2).sum()), TINY)
    value = (apart * rest).sum(0) / weight
    residual = rest - apart * value
    squares, freedom = (residual**2).sum(0) + TINY, max(len(table) - features.shape[1] - 1, 1)
    correlation = np.clip((residual[1:] * residual[:-1]).sum(0) / squares, 0, 0.9)
    variance = squares / freedom / weight * (1 + correlation) / (1 - correlation)
    return Intercept(
        value, stdtrit(freedom, 1 - _LEVEL / 2) * np.sqrt(variance) + least * (len(table) / weight) ** 0.5
    )


def _near_setpoint(x: np.ndarray, u: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A curved policy is affine only close by, while noise asks for many samples."""
    x, u = x[rows] / (np.abs(x[rows]).max(0) + TINY), u[rows]
    order, spread = np.linalg.norm(x, axis=1).argsort(), u.std(0) + TINY
    value, least = u.mean(0), np.inf
    while len(order) >= 4 * (x.shape[1] + 2):
        found = _intercept(x[order], u[order])
        error = np.linalg.norm(found.error / spread) * len(order) ** 0.5 + ROUNDOFF / 10
        if error < 0.3 * least:
            value, least = found.value, error
        order = order[: 2 * len(order) // 3]
    return value
