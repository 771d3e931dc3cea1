"""Rates of positions that were logged without them."""

import numpy as np

from torchioc.errors import DataError

# The share of each step that a rule takes at the step's end.
RATE_RULES = {"backward": 1.0, "forward": 0.0, "tustin": 0.5}
_SETTLING_TIME_CONSTANTS = 7  # leaves 0.1 % of the filter's unknown first state
_DEGREE = 5  # the slope is then smooth enough for the fit to differentiate it again
_BLOCK = 10_000  # samples; a spline fit slows with the square of its knots
_OVERLAP = 2_000  # samples at a block's ends, where a stiff spline is least sure


def filtered_rates(t: np.ndarray, x: np.ndarray, cutoff: float, rule: str) -> tuple[np.ndarray, np.ndarray]:
    """a·s/(s + a) applied from rest to the columns of `x`, and the samples in which it still settles.

    With a = `cutoff` and θ from `RATE_RULES`:
    (1 + θ·a·Δt)·v[k] = (1 − (1 − θ)·a·Δt)·v[k − 1] + a·(x[k] − x[k − 1])
    """
    from scipy.linalg import solve_banded

    steps = cutoff * np.diff(t, prepend=t[0])
    now, before = 1 + RATE_RULES[rule] * steps, 1 - (1 - RATE_RULES[rule]) * steps
    pole = np.median(before[1:] / now[1:])
    if pole <= -1:
        raise DataError(
            f"rate_filter={cutoff:g} is unstable by the forward rule at a step of {np.median(np.diff(t)):g} "
            "s. Check rate_filter and the time unit, or choose another rate_rule."
        )
    rates = solve_banded((1, 0), [now, -np.roll(before, -1)], cutoff * np.diff(x, axis=0, prepend=x[:1]))
    ringing = max(0.0, -pole) ** np.arange(len(t)) > np.exp(-_SETTLING_TIME_CONSTANTS)
    return rates, ringing | (t - t[0] < _SETTLING_TIME_CONSTANTS / cutoff)


def smoothed_rates(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The slopes of least-squares splines through the columns of `x`, each as stiff as its noise asks."""
    if len(t) < 2:
        return np.full_like(x, np.nan)
    if len(t) < 3 * _DEGREE:
        return np.gradient(x, t, axis=0, edge_order=2 if len(t) > 2 else 1)
    rates = np.empty_like(x)
    for rows in np.array_split(np.arange(len(t)), -(-len(t) // _BLOCK)):
        start, stop = max(0, rows[0] - _OVERLAP), rows[-1] + 1 + _OVERLAP
        for j in range(x.shape[1]):
            rates[rows, j] = _spline_slope(t[start:stop] - t[start], x[start:stop, j])[rows - start]
    return rates


def _spline_slope(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    from scipy.interpolate import make_lsq_spline

    x = x - x.mean()
    candidates = []
    pieces = len(t) // 3
    while pieces >= 1:
        # Knots at samples, not at even times, leave no piece without data on an uneven clock.
        knots = np.pad(t[np.linspace(0, len(t) - 1, pieces + 1).round().astype(int)], _DEGREE, mode="edge")
        spline = make_lsq_spline(t, x, knots, _DEGREE, method="norm-eq")
        variance = np.mean((spline(t) - x) ** 2) + np.finfo(float).tiny
        # Schwarz's criterion smooths more than cross-validation does, which suits a derivative.
        score = len(t) * np.log(variance) + len(spline.c) * np.log(len(t))
        candidates.append((score, spline))
        pieces = int(pieces / 1.5)
    return min(candidates, key=lambda candidate: candidate[0])[1](t, 1)
