"""The size of state below which rows get no extra weight, because errors stop shrinking there."""

import torch
from torch import Tensor

from torchioc.identification.drift import unforced_rates
from torchioc.identification.noise import Noise
from torchioc.linalg import least_squares, ratio
from torchioc.problem import FeedbackProblem

_LOWEST = 1e-2
_MOST_ROWS = 3000
_EXACT = 1e-5


def floor_of_noise(noise: Noise, centre: Tensor, scale: Tensor) -> float:
    """`centre` and `scale` hold the states, then the inputs."""
    additive = float((noise.std(centre) / scale).max())
    return min(max(additive / max(float(noise.proportional.max()), 3e-3), _LOWEST), 1.0)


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
    return max(problem.floor, *(_floor(*pair, problem.floor) for pair in regressions))


def _floor(states: Tensor, targets: Tensor, floor: float) -> float:
    sizes = states.square().sum(1)
    weights = (sizes + floor**2).rsqrt()[:, None]
    left = targets - states @ least_squares(states * weights, targets * weights)
    if ratio(left * weights, targets * weights) < _EXACT or len(states) < 10 * states.shape[1]:
        return 0.0
    # The squared residual is taken as a² + b²‖x‖², through the smallest and largest quarter of the states.
    order, quarter = sizes.argsort(), len(sizes) // 4
    (near, low), (far, high) = (
        (float(sizes[rows].mean()), float(left[rows].square().sum(1).mean()))
        for rows in (order[:quarter], order[-quarter:])
    )
    if far < 10 * near:
        return 0.0
    growth = (high - low) / (far - near)
    return 1.0 if growth <= 0 else min(max(low / growth - near, 0.0) ** 0.5, 1.0)
