"""Rates of positions that were logged without them."""

import numpy as np

_DEGREE = 5
_BLOCK = 10_000
_OVERLAP = 2_000


def filtered_rates(t: np.ndarray, x: np.ndarray, cutoff: float) -> np.ndarray:
    """a·s/(s + a) applied to the columns of `x`, with a = `cutoff`, by backward differences and from rest:

    (1 + a·Δt)·v[k] = v[k − 1] + a·(x[k] − x[k − 1])
    """
    from scipy.linalg import solve_banded

    bands = np.stack([1 + cutoff * np.diff(t, prepend=t[0]), np.full(len(t), -1.0)])
    return solve_banded((1, 0), bands, cutoff * np.diff(x, axis=0, prepend=x[:1]))


def smoothed_rates(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The slopes of least-squares splines through the columns of `x`, each as stiff as its noise asks."""
    if len(t) < 3 * _DEGREE:
        return np.gradient(x, t, axis=0, edge_order=2 if len(t) > 2 else 1)
    # A spline fit slows with the square of its knots, so a long run is fitted in overlapping blocks.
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
