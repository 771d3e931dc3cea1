"""The size of state below which rows get no extra weight, because errors stop shrinking there."""

import numpy as np

from torchioc.numerics.kalman import Array
from torchioc.numerics.tolerances import LOG_RESOLUTION
from torchioc.problem import Problem


def error_floor(sizes: Array, residuals: Array, signals: Array) -> float:
    """a/b for a squared residual a² + b²‖x‖², through the outer quarters of the `sizes` ‖x‖²."""
    squares, weights = np.square(residuals).sum(1), 1 / (sizes + Problem.floor**2)
    order, quarter = sizes.argsort(), max(len(sizes) // 4, 1)
    (near, low), (far, high) = (
        (sizes[rows].mean(), squares[rows].mean()) for rows in (order[:quarter], order[-quarter:])
    )
    # The pattern of rounding means nothing, and where the sizes are alike any floor gives the same weights.
    rounding = squares @ weights < (10 * LOG_RESOLUTION) ** 2 * np.square(signals).sum(1) @ weights
    if rounding or not far > 10 * near:
        return Problem.floor
    growth = (high - low) / (far - near)
    return 1.0 if growth <= 0 else float(np.clip(low / growth - near, Problem.floor**2, 1) ** 0.5)
