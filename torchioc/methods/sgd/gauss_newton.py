"""The second-order finish for fixed bases."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from torchioc.methods.sgd.conditions import PolicyConditions
from torchioc.numerics.least_squares import minimise_residuals

FIRST_DAMPING = 1e-2  # for features that are whitened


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


@torch.no_grad()
def improve(problem: PolicyResiduals, parameters: Sequence[Tensor], damping: float) -> float:
    """Move `parameters` by one Levenberg–Marquardt step, and give the damping of the next."""
    start = parameters_to_vector(parameters)
    found = minimise_residuals(*problem, start, damping, steps=1)
    for parameter, piece in zip(
        parameters, found.point.split(list(map(torch.numel, parameters))), strict=True
    ):
        parameter.copy_(piece.view_as(parameter))
    return FIRST_DAMPING if found.point is start else found.damping
