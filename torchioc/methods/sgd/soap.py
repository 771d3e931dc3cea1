"""The optimiser SOAP: Adam in the eigenbasis of each layer's gradient covariances."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchioc.numerics.linalg import eye

_REFRESH_STEPS = 20
_LARGEST_SIDE = 512  # beyond it an eigenbasis costs more than it saves
# Up to this size W_V and R are taken as one vector, which straightens the valley where they trade off.
_LARGEST_WHOLE = 256


class Soap(Optimizer):
    """Regression to three digits is ill-conditioned for Adam, and the rotation removes most of that.

    A weight whose state is given a "unit" takes steps in proportion to that unit plus its own size.
    """

    def __init__(
        self, parameters: Iterable[Tensor], lr: float, betas: tuple[float, float] = (0.95, 0.99)
    ) -> None:
        super().__init__(parameters, {"lr": lr, "betas": betas})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for weights, shape in _stacks(
                    [weight for weight in group["params"] if weight.grad is not None]
                ):
                    self._move(weights, shape, group)
        return loss

    def _move(self, weights: list[Any], shape: tuple[int, int, int], group: dict[str, Any]) -> None:
        units = [self.state[weight].get("unit") for weight in weights]
        sizes = [
            None if unit is None else unit + weight.abs() for weight, unit in zip(weights, units, strict=True)
        ]
        gradients = [
            _times(weight.grad, size).reshape(-1) for weight, size in zip(weights, sizes, strict=True)
        ]
        directions = _direction(self.state[weights[0]], torch.cat(gradients).view(shape), *group["betas"])
        pieces = directions.view(-1).split([weight.numel() for weight in weights])
        for weight, piece, size in zip(weights, pieces, sizes, strict=True):
            weight.sub_(_times(piece.view_as(weight), size), alpha=group["lr"])


def _times(values: Tensor, size: Tensor | None) -> Tensor:
    return values if size is None else values * size


def _stacks(parameters: list[Tensor]) -> list[tuple[list[Tensor], tuple[int, int, int]]]:
    """Layers of one shape go through together, since small ones cost more in calls than in arithmetic."""
    vectors = sum(weight.ndim == 1 for weight in parameters)
    if vectors >= max(len(parameters) - 1, 1) and sum(map(torch.numel, parameters)) <= _LARGEST_WHOLE:
        return [(parameters, (1, -1, 1))]
    alike: dict[torch.Size, list[Tensor]] = {}
    for weight in parameters:
        alike.setdefault(weight.shape, []).append(weight)
    return [(stack, (len(stack), shape[0] if shape else 1, -1)) for shape, stack in alike.items()]


def _direction(state: dict[str, Any], gradient: Tensor, fast: float, slow: float) -> Tensor:
    if "mean" not in state or state["mean"].shape != gradient.shape:
        state.update(step=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        for side, size in enumerate(gradient.shape[1:]):
            if 1 < size <= _LARGEST_SIDE:
                state[f"spread{side}"] = gradient.new_zeros(len(gradient), size, size)
                state[f"axes{side}"] = eye(size, gradient)
    step = state["step"] = state["step"] + 1
    for side, rows in enumerate((gradient, gradient.mT)):
        if f"spread{side}" in state:
            state[f"spread{side}"].baddbmm_(rows, rows.mT, beta=slow, alpha=1 - slow)
            if step % _REFRESH_STEPS == 1:
                _refresh(state, side)
    left, right = state.get("axes0"), state.get("axes1")
    turned = _turned(gradient, None if left is None else left.mT, right)
    size = state["square"].lerp_(turned.square(), 1 - slow).sqrt().add_(1e-15)
    direction = state["mean"].lerp_(turned, 1 - fast) / size
    direction.mul_((1 - slow**step) ** 0.5 / (1 - fast**step)).clamp_(-3, 3)
    return _turned(direction, left, None if right is None else right.mT)


def _turned(matrices: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    matrices = matrices if left is None else torch.bmm(left, matrices)
    return matrices if right is None else torch.bmm(matrices, right)


def _refresh(state: dict[str, Any], side: int) -> None:
    spread = state[f"spread{side}"].nan_to_num(0, 0, 0)
    axes = torch.linalg.eigh(spread.double()).eigenvectors.to(spread)
    # The moments follow their axes, so that no direction starts with a stale, small one.
    turn = axes.mT @ state[f"axes{side}"]
    for name, mixing in (("mean", turn), ("square", turn.square())):
        state[name] = mixing @ state[name] if side == 0 else state[name] @ mixing.mT
    state[f"axes{side}"] = axes
