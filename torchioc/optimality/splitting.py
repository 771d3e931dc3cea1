"""Cost selection for many states: ADMM between the family and the cone, in torch."""

import torch
from torch import Tensor

from torchioc.linalg import clip_eigenvalues, eye, pack, ratio, unpack
from torchioc.optimality.family import Family

_ITERATIONS = 600
_MEMORY = 12
_TOLERANCE = 3e-4
# The cone is shrunk by this much, so that the answer, which lies in the family exactly, is admissible too.
_MARGIN = 1e-3


def plainest_by_splitting(family: Family) -> Tensor:
    """The plainest member with R ⪰ I and a quadratic Q ⪰ 0, or else the last one tried."""
    space, basis = family.space, family.basis

    def cone(point: Tensor) -> Tensor:
        R, Q = unpack(point[: space.split]), unpack(point[space.split :])
        margin = _MARGIN * float(Q.diagonal().abs().median())
        return torch.cat([pack(clip_eigenvalues(R, 1.0)), pack(clip_eigenvalues(Q, margin))])

    point = family.plainest_at_fixed_trace()
    accelerator = _Anderson()
    for _ in range(_ITERATIONS):
        inside = cone(point)
        pull = (2 * inside - point) @ basis
        member = basis @ family.solve(pull[:, None], 1.0)[:, 0]
        if ratio(member - inside, inside) < _TOLERANCE and space.negativity(member) == 0:
            return member
        point = accelerator.next(point, member - inside)
    return member


class _Anderson:
    """Extrapolates a fixed-point iteration, and returns to the plain step whenever that made things worse."""

    def __init__(self) -> None:
        self.images: list[Tensor] = []
        self.steps: list[Tensor] = []

    def next(self, point: Tensor, step: Tensor) -> Tensor:
        if len(self.steps) > 1 and step.norm() > 2 * self.steps[-1].norm():
            plain, self.images, self.steps = self.images[-1], [], []
            return plain
        self.images = [*self.images[-_MEMORY:], point + step]
        self.steps = [*self.steps[-_MEMORY:], step]
        if len(self.steps) == 1:
            return self.images[-1]
        images, steps = torch.stack(self.images).diff(dim=0), torch.stack(self.steps).diff(dim=0)
        gram = steps @ steps.T + 1e-8 * (images.square().sum() + steps.square().sum()) * eye(len(steps), step)
        return self.images[-1] - torch.linalg.solve_ex(gram, steps @ step).result.nan_to_num() @ images
