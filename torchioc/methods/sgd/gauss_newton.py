"""The second-order finish for fixed bases."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector
from torch.optim import Optimizer

_TRIALS = 30  # each quadruples the damping, which then spans all that float64 can tell


class LeastSquares(NamedTuple):
    """Functions of all the parameters as one vector."""

    residuals: Callable[[Tensor], Tensor]
    jacobian: Callable[[Tensor], Tensor]


def policy_matching(parts: Sequence[Any]) -> LeastSquares:
    """The misses of the `PolicyConditions`, as a function of each V's coordinates and then R's entries."""
    weight = parts[0].input_weight
    norms = [math.sqrt(len(part.inputs) * len(parts)) for part in parts]
    inputs = [part.inputs.to(weight.unit) / norm for part, norm in zip(parts, norms, strict=True)]
    features = [part.features.to(weight.unit) / norm for part, norm in zip(parts, norms, strict=True)]
    sizes = [block.shape[2] for block in features]
    count, u = sum(sizes), torch.cat(inputs)

    def inverse(entries: Tensor) -> Tensor:
        values = {name: entries.view_as(parameter) for name, parameter in weight.named_parameters()}
        R = torch.func.functional_call(weight, values, ())
        return torch.linalg.inv_ex(R * weight.unit * weight.unit[:, None]).inverse

    def along_g(point: Tensor) -> Tensor:
        return torch.cat(list(map(torch.matmul, features, point[:count].split(sizes))))

    def jacobian(point: Tensor) -> Tensor:
        entries = point[count:]
        blocks = [torch.block_diag(*((inverse(entries) @ block).flatten(0, 1) for block in features))]
        if len(entries):
            slopes = torch.func.jacrev(inverse)(entries)
            blocks.append(torch.einsum("ni,ijk->njk", along_g(point), slopes).flatten(0, 1))
        return torch.cat(blocks, 1)

    return LeastSquares(lambda point: (along_g(point) @ inverse(point[count:]) + u).flatten(), jacobian)


class GaussNewton(Optimizer):
    """Levenberg–Marquardt steps on the `problem` that is passed to `step`."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        super().__init__(parameters, {"damping": 1e-2, "lr": 1.0})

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
