"""Nonlinear least squares by the Levenberg-Marquardt method.

`levenberg_marquardt` owns the damping μ of (JᵀJ + μI)·step = −Jᵀr, and accepts or rejects each step. The
caller owns the linear algebra, so a point can be anything. `minimise_residuals` is the case of a dense J.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torchioc.numerics.tolerances import TINY

Point = TypeVar("Point")


@dataclass(frozen=True)
class DampedStep(Generic[Point]):
    """A step that is not yet taken. Gains are falls in the sum of squares, in any one unit.

    Attributes:
        predicted: The gain by the linear model.
        take: Gives the new point and the actual gain, which is zero or NaN if the step failed.
    """

    predicted: float
    take: Callable[[], tuple[Point, float]]


@dataclass(frozen=True)
class Descent(Generic[Point]):
    """Where an iteration ended. `converged` is false if it ran out of trials or steps first."""

    point: Point
    damping: float
    trials: int
    converged: bool


def levenberg_marquardt(
    point: Point,
    linearise: Callable[[Point], Callable[[float], DampedStep[Point] | None]],
    damping: float,
    trials: int,
    steps: int | None = None,
    growth: float = 4.0,
    stalled: Callable[[list[float]], bool] = lambda gains: False,
) -> Descent[Point]:
    """Descend from `point`, with more damping after a step that gains much less than was predicted.

    Args:
        point: The start.
        linearise: Called once at each accepted point. It returns a function of the damping, which gives
            the step, or None if the iteration has converged.
        damping: Of the first trial.
        trials: The most steps to try, accepted or not.
        steps: The most steps to accept.
        growth: The factor on the damping after a poor step.
        stalled: Given the gain of every trial so far, whether to stop as converged.
    """
    gains: list[float] = []
    propose = linearise(point)
    while (step := propose(damping)) is not None and not stalled(gains):
        if len(gains) >= trials:
            return Descent(point, damping, len(gains), False)
        trial, gain = step.take()
        gains.append(gain if gain > 0 else 0.0)
        agreement = gains[-1] / max(step.predicted, TINY)
        damping *= growth ** (-5 / 3 if agreement > 0.9 else -2 / 3 if agreement > 0.25 else 1)
        if gain > 0:
            point = trial
            if sum(each > 0 for each in gains) == steps:
                return Descent(point, damping, len(gains), False)
            propose = linearise(point)
    return Descent(point, damping, len(gains), True)


def ridge_solver(jacobian: Tensor) -> Callable[[Tensor, float], Tensor]:
    """(r, μ) ↦ argmin ‖Jz − r‖² + μ‖z‖², with one factorisation for every r and μ > 0."""
    _, singular, axes = torch.linalg.svd(torch.linalg.qr(jacobian, mode="r").R, full_matrices=False)
    return lambda residual, damping: axes @ (residual @ jacobian) / (singular.square() + damping) @ axes


def minimise_residuals(
    residuals: Callable[[Tensor], Tensor],
    jacobian: Callable[[Tensor], Tensor],
    point: Tensor,
    damping: float = 1e-2,
    trials: int = 30,
    steps: int | None = None,
    tolerance: float = 0.0,
) -> Descent[Tensor]:
    """A local minimum of ‖residuals(point)‖², with geodesic acceleration to follow curved valleys.

    It has converged once a step promises at most the share `tolerance` of the sum of squares. A residual
    that is not finite rejects the step, and a Jacobian that is not finite ends the iteration.
    """
    least_damping = torch.finfo(point.dtype).eps ** 1.25

    def linearise(point: Tensor) -> Callable[[float], DampedStep[Tensor] | None]:
        r, J = residuals(point), jacobian(point)
        if not J.isfinite().all():
            return lambda damping: None
        solve, cost = ridge_solver(J), float(r @ r)

        def propose(damping: float) -> DampedStep[Tensor] | None:
            damping = max(damping, least_damping)
            step = solve(r, damping)
            change = J @ step

            def take() -> tuple[Tensor, float]:
                # Half the second derivative along the step, by a difference over a tenth of it.
                correction = solve(100 * (residuals(point - step / 10) - r + change / 10), damping)
                trial = point - step - correction if correction.norm() < step.norm() / 2 else point - step
                after = residuals(trial)
                return trial, cost - float(after @ after)

            predicted = float(change @ (2 * r - change))
            return DampedStep(predicted, take) if predicted > tolerance * cost else None

        return propose

    found = levenberg_marquardt(point, linearise, damping, trials, steps)
    return Descent(found.point, max(found.damping, least_damping), found.trials, found.converged)
