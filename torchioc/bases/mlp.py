"""Learnable features."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

from torchioc.bases.contract import Basis, Context
from torchioc.errors import DataError, check_choice
from torchioc.linalg import Randomness, eye

# Smooth ones only: the policy is a derivative of V, and training differentiates it again.
_ACTIVATIONS = {"tanh": nn.Tanh, "softplus": nn.Softplus, "silu": nn.SiLU, "gelu": nn.GELU}
_MAX_WEIGHTS = 50_000_000


class MLP(Basis):
    """Features of a perceptron φ with `depth` hidden layers of `width` units.

    For V and Q they are (φ(x) − φ(0) + Lx)², which vanish at the origin and cannot be negative. For g
    they are 1 and φ(x) − φ(0) + Lx. `width` and the number of `features` grow with n by default.
    """

    state_scale: Tensor

    def __init__(
        self, width: int | None = None, depth: int = 2, activation: str = "tanh", features: int | None = None
    ) -> None:
        super().__init__()
        check_choice("activation", activation, _ACTIVATIONS)
        for name, size in (("width", width), ("depth", depth), ("features", features)):
            if size is not None and (not isinstance(size, int) or size < 1):
                raise DataError(f"{name}={size!r} is not a positive whole number. Use one such as 2 or 32.")
        self.width, self.depth, self.activation, self.features = width, depth, activation, features

    @property
    def learnable(self) -> bool:
        return True

    def build(self, context: Context) -> "MLP":
        scale, n = context.state_scale, len(context.state_scale)
        squared = context.role != "input"
        width = self.width or max(32, 4 * n)
        features = self.features or (max(16, 2 * n) if squared else 8)
        if width * (width * self.depth + features) > _MAX_WEIGHTS:
            raise DataError(f"This MLP has over {_MAX_WEIGHTS:,} weights, the limit. Lower its width or depth.")
        built = MLP(width, self.depth, self.activation, features)
        built.squared = squared
        random = Randomness(3 * context.seed + ("value", "cost", "input").index(context.role), scale.device)
        layers: list[nn.Module] = []
        for inputs, outputs in pairwise([n, *[width] * self.depth]):
            layers += [_layer(random.normal(outputs, inputs), 0.5 * random.normal(outputs))]
            layers += [_ACTIVATIONS[self.activation]()]
        built.hidden = nn.Sequential(*layers)
        built.readout = _layer(0.1 * random.normal(features, width))
        built.skip = _layer(math.sqrt(n) * eye(max(features, n), scale)[:features, :n])
        built.register_buffer("state_scale", scale.clone())
        return built

    def forward(self, x: Tensor) -> Tensor:
        if not hasattr(self, "hidden"):
            raise DataError("This MLP does not know its states yet. Pass it to fit, or call build().")
        z = x / self.state_scale
        roots = self.readout(self.hidden(z) - self.hidden(z.new_zeros(z.shape[-1]))) + self.skip(z)
        return roots.square() if self.squared else torch.cat([torch.ones_like(roots[..., :1]), roots], -1)


def _layer(weight: Tensor, bias: Tensor | None = None) -> nn.Linear:
    # Made on the meta device, so that its own initialisation draws nothing from the global generator.
    layer = nn.Linear(weight.shape[1], len(weight), bias=bias is not None, device="meta")
    layer.weight = nn.Parameter(weight / math.sqrt(weight.shape[1]))
    if bias is not None:
        layer.bias = nn.Parameter(bias)
    return layer
