"""The size of state below which rows get no extra weight, because errors stop shrinking there."""

import numpy as np
import torch
from torch import Tensor

from torchioc.identification.drift import unforced_rates
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.noise.samples import Array
from torchioc.numerics.linalg import least_squares
from torchioc.problem import Problem

_MOST_ROWS = 3000  # enough to see how the residuals grow with the state
_EXACT = 1e-5  # a residual this small is rounding, whose pattern means nothing


def floor_of_misfit(problem: FeedbackProblem) -> float:
    """For errors that are too smooth to show as noise: offsets, disturbances and filtered sensors.

    They leave residuals of linear models that stay as the state decays, while those of a nonlinearity vanish.
    """
    x, u = problem.samples(_MOST_ROWS)
    regressions = [(x / problem.state_scale, u / problem.input_scale)]
    if problem.f is None:
        windows = list(problem.windows.thinned(_MOST_ROWS).chunks(2 * x.shape[1]))
        states = torch.cat([part.mean(part.x) for part in windows]) / problem.state_scale
        regressions.append((states, torch.cat([unforced_rates(problem, part)[0] for part in windows])))
    return max(_floor_of_regression(*pair) for pair in regressions)


def _floor_of_regression(states: Tensor, targets: Tensor) -> float:
    if len(states) < 10 * states.shape[1]:
        return Problem.floor
    sizes = states.square().sum(1)
    weights = (sizes + Problem.floor**2).rsqrt()[:, None]
    left = targets - states @ least_squares(states * weights, targets * weights)
    return error_floor(*(values.cpu().numpy() for values in (sizes, left, targets)))


def error_floor(sizes: Array, residuals: Array, signals: Array) -> float:
    """a/b for a squared residual a² + b²‖x‖², through the outer quarters of the `sizes` ‖x‖²."""
    squares, weights = np.square(residuals).sum(1), 1 / (sizes + Problem.floor**2)
    if squares @ weights < _EXACT**2 * np.square(signals).sum(1) @ weights:
        return Problem.floor
    order, quarter = sizes.argsort(), max(len(sizes) // 4, 1)
    (near, low), (far, high) = (
        (sizes[rows].mean(), squares[rows].mean()) for rows in (order[:quarter], order[-quarter:])
    )
    if not far > 10 * near:  # any floor then gives much the same weights
        return Problem.floor
    growth = (high - low) / (far - near)
    return 1.0 if growth <= 0 else float(np.clip(low / growth - near, Problem.floor**2, 1) ** 0.5)
