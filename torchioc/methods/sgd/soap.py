"""Adam in the eigenbasis of each layer's gradient covariances (the method known as SOAP)."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchioc.linalg import eye

_REFRESH_STEPS = 20
_LARGEST_SIDE = 512  # beyond it an eigenbasis costs more than it saves


class Soap(Optimizer):
    """Regression to three digits is ill-conditioned for Adam, and the rotation removes most of that."""

    def __init__(
        self, parameters: Iterable[Tensor], lr: float, betas: tuple[float, float] = (0.95, 0.99)
    ) -> None:
        super().__init__(parameters, {"lr": lr, "betas": betas})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        gradient = parameter.grad.reshape(len(torch.atleast_1d(parameter)), -1)
                        direction = _direction(self.state[parameter], gradient, *group["betas"])
                        parameter.sub_(direction.view_as(parameter), alpha=group["lr"])
        return loss


def _direction(state: dict[str, Any], gradient: Tensor, fast: float, slow: float) -> Tensor:
    if not state:
        state.update(step=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        for side, size in enumerate(gradient.shape):
            if 1 < size <= _LARGEST_SIDE:
                state[f"spread{side}"], state[f"axes{side}"] = (
                    gradient.new_zeros(size, size),
                    eye(size, gradient),
                )
    step = state["step"] = state["step"] + 1
    for side, rows in enumerate((gradient, gradient.T)):
        if f"spread{side}" in state:
            state[f"spread{side}"].addmm_(rows, rows.T, beta=slow, alpha=1 - slow)
            if step % _REFRESH_STEPS == 1:
                _refresh(state, side)
    left, right = state.get("axes0"), state.get("axes1")
    both = torch.stack([state["mean"].lerp_(gradient, 1 - fast), gradient])
    both = both if left is None else left.T @ both
    mean, turned = both if right is None else both @ right
    size = state["square"].lerp_(turned.square(), 1 - slow).sqrt().add_(1e-15)
    direction = (mean / size).mul_((1 - slow**step) ** 0.5 / (1 - fast**step)).clamp_(-3, 3)
    direction = direction if left is None else left @ direction
    return direction if right is None else direction @ right.T


def _refresh(state: dict[str, Any], side: int) -> None:
    spread = state[f"spread{side}"].nan_to_num(0, 0, 0)
    axes = torch.linalg.eigh(spread.double()).eigenvectors.to(spread)
    # The second moments follow their axes, so that no direction starts with a stale, small one.
    overlap = (axes.T @ state[f"axes{side}"]).square()
    state["square"] = overlap @ state["square"] if side == 0 else state["square"] @ overlap.T
    state[f"axes{side}"] = axes
