"""Whether a policy that is not known to be linear stabilises a plant that is not known at all."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchioc.forward.derivatives import quadratic_part
from torchioc.identification.drift import LinearDrift
from torchioc.identification.feedback import FeedbackProblem
from torchioc.models.functions import Expansion
from torchioc.numerics.linalg import least_squares, ratio
from torchioc.numerics.tolerances import LOG_RESOLUTION, SOLVER_TOLERANCE
from torchioc.optimality.reduction import MOST_FREE_RESIDUAL
from torchioc.problem import Problem

_EXACT = SOLVER_TOLERANCE / 10  # a relative difference that is round-off


def linear_gain(problem: Problem, policy: Callable[[Tensor], Tensor]) -> Tensor | None:
    """K if the policy is u = −Kx throughout the data's range."""
    x = problem.random_states(2 * len(problem.state_scale) + 30)
    u = policy(x)
    gain = -least_squares(x, u).T
    linear = ratio((u + x @ gain.T) / problem.input_scale, u / problem.input_scale) < _EXACT
    return gain if linear else None


def closed_loop_is_stable(
    problem: Problem, policy: Callable[[Tensor], Tensor], V: Expansion, error: float
) -> bool:
    """A positive definite V that obeys the HJB equation proves it. Otherwise the linearisation decides."""
    scale = problem.state_scale
    x = problem.samples(2000)[0] if isinstance(problem, FeedbackProblem) else problem.random_states(500)
    values = V(x) / problem.size(x)
    margin = min(max(error, LOG_RESOLUTION), MOST_FREE_RESIDUAL)
    if values.min() < -3 * margin * values.abs().max():
        return False
    if not isinstance(problem, FeedbackProblem):
        return True  # with Q ≥ 0 a V that is nowhere negative is a Lyapunov function
    curvature = torch.linalg.eigvalsh(
        quadratic_part(V, 0 * scale[None])[0].nan_to_num() * scale * scale[:, None]
    )
    if curvature[0] > margin * curvature[-1]:
        return True
    near = 1e-3 * problem.random_states(2 * len(scale) + 30)
    if problem.step is not None:
        loop = least_squares(near / scale, problem.step.advance(near, policy(near)) / scale)
        return bool(torch.linalg.eigvals(loop).abs().max() ** 2 * problem.step.fade < 1 - _EXACT)
    drift = (
        problem.drift(near) / scale
        if problem.drift
        else near / scale @ LinearDrift(problem.thinned(5000)).A.T
    )
    closed_loop = least_squares(near / scale, drift + problem.g.apply_to(near, policy(near)) / scale)
    poles = torch.linalg.eigvals(closed_loop)
    return bool(poles.real.max() < problem.discount / 2 - _EXACT * poles.abs().max())
