"""The second-order finish for fixed bases."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector
from torch.optim import Optimizer

_TRIALS = 30


class LeastSquares(NamedTuple):
    """Functions of all the parameters as one vector."""

    residuals: Callable[[Tensor], Tensor]
    jacobian: Callable[[Tensor], Tensor]


class GaussNewton(Optimizer):
    """Levenberg–Marquardt steps on the `problem` that is passed to `step`."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        super().__init__(parameters, {"damping": 1e-2})

    def step(self, closure: Callable[[], Any] | None = None, *, problem: LeastSquares) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        group = self.param_groups[0]
        with torch.no_grad():
            point = parameters_to_vector(group["params"])
            point, group["damping"] = improve(problem, point, group["damping"])
            pieces = point.split([parameter.numel() for parameter in group["params"]])
            for parameter, piece in zip(group["params"], pieces, strict=True):
                parameter.copy_(piece.view_as(parameter))


def improve(problem: LeastSquares, point: Tensor, damping: float) -> tuple[Tensor, float]:
    """A point with smaller residuals, or the same where there is none, and the damping for the next step."""
    residuals = problem.residuals
    now, jacobian = residuals(point), problem.jacobian(point)
    if not jacobian.isfinite().all():
        return point, damping
    _, singular, axes = torch.linalg.svd(torch.linalg.qr(jacobian, mode="r").R, full_matrices=False)
    slope = axes @ (now @ jacobian)
    least = torch.finfo(point.dtype).eps ** 1.25
    for _ in range(_TRIALS):
        step = slope / (singular.square() + damping) @ axes
        # The curvature along the step lets it follow the bent valleys that R⁻¹ makes.
        bend = 200 * (residuals(point - 0.1 * step) - now + 0.1 * jacobian @ step)
        correction = axes @ (bend @ jacobian) / (singular.square() + damping) @ axes / 2
        trial = point - step - correction if correction.norm() < step.norm() / 2 else point - step
        if residuals(trial).norm() < now.norm():
            return trial, max(damping / 10, least)
        damping *= 4
    return point, 1e-2
