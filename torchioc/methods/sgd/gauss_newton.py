"""The second-order finish for fixed bases."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector
from torch.optim import Optimizer

from torchioc.methods.sgd.conditions import PolicyConditions
from torchioc.numerics.least_squares import minimise_residuals

_FIRST_DAMPING = 1e-2  # for features that are whitened


class PolicyResiduals(NamedTuple):
    """Functions of all the parameters as one vector."""

    residuals: Callable[[Tensor], Tensor]
    jacobian: Callable[[Tensor], Tensor]


def policy_matching(parts: Sequence[PolicyConditions]) -> PolicyResiduals:
    """The residuals of the `PolicyConditions`, as a function of each V's coordinates and then R's entries."""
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

    return PolicyResiduals(lambda point: (along_g(point) @ inverse(point[count:]) + u).flatten(), jacobian)


class GaussNewton(Optimizer):
    """Levenberg–Marquardt steps on the `problem` that is passed to `step`."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        super().__init__(parameters, {"damping": _FIRST_DAMPING, "lr": 1.0})

    def step(self, closure: Callable[[], Any] | None = None, *, problem: PolicyResiduals) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        group = self.param_groups[0]
        with torch.no_grad():
            start = parameters_to_vector(group["params"])
            found = minimise_residuals(*problem, start, group["damping"], steps=1)
            group["damping"] = _FIRST_DAMPING if found.point is start else found.damping
            pieces = found.point.split([parameter.numel() for parameter in group["params"]])
            for parameter, piece in zip(group["params"], pieces, strict=True):
                parameter.copy_(piece.view_as(parameter))
