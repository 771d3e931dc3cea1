"""Learnable features."""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchioc.bases.contract import Basis, Context
from torchioc.errors import DataError, check_choice
from torchioc.numerics.linalg import Randomness, eye

# Each activation, and v times its slope at the input y and output h. Smooth ones only: the policy is a
# derivative of V, and training differentiates it again.
_ACTIVATIONS: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[Tensor, Tensor, Tensor], Tensor]]] = {
    "tanh": (torch.tanh, lambda v, y, h: torch.ops.aten.tanh_backward(v, h)),  # v(1 − h²) in one kernel
    "softplus": (functional.softplus, lambda v, y, h: v * y.sigmoid()),
    "silu": (functional.silu, lambda v, y, h: v * (h + y.sigmoid() * (1 - h))),
    "gelu": (
        functional.gelu,
        lambda v, y, h: v * (torch.special.ndtr(y) + y * (-y * y / 2).exp() / math.tau**0.5),
    ),
}
_MAX_WEIGHTS = 50_000_000
_GAINS = "bowl_gains"  # the key of `gains` in saved fits and checkpoints
_STRAIGHT = 20.0  # log cosh is linear to the last digit beyond this


class MLP(Basis):
    """Features of a perceptron φ that reads out all of its `depth` hidden layers of `width` units.

    For g they are 1 and φ(x) − φ(0) + Lx, `features` in number. For V and Q they are the squares of the
    latter, and for each unit of the first layer the log cosh of its input, less the tangent at x = 0.
    Both kinds vanish at the origin and cannot be negative. `width` and `features` grow with n by default.
    """

    state_scale: Tensor
    hidden: nn.ModuleList
    readout: nn.Linear
    skip: nn.Linear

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

    @property
    def gains(self) -> Tensor:
        """The roots of the factors on the log cosh features, (width,)."""
        return getattr(self, _GAINS)

    def build(self, context: Context) -> "MLP":
        scale, n = context.state_scale, len(context.state_scale)
        squared = context.role != "input"
        width = self.width or max(32, min(4 * n, 96), 2 * n)
        features = self.features or (max(16, 2 * n) if squared else 8)
        if width * self.depth * (width + features) > _MAX_WEIGHTS:
            raise DataError(f"This MLP has over {_MAX_WEIGHTS:,} weights, the limit. Make it smaller.")
        built = MLP(width, self.depth, self.activation, features)
        built.squared = squared
        random = Randomness(3 * context.seed + ("value", "cost", "input").index(context.role), scale.device)
        built.hidden = nn.ModuleList(
            _layer(
                random.normal(outputs, inputs) * (2 if squared and not i else 1), random.normal(outputs) / 2
            )
            for i, (inputs, outputs) in enumerate(pairwise([n, *[width] * self.depth]))
        )
        if context.role == "cost":  # most costs that people write are sums of a penalty on each state
            axes, first = eye(n, scale).repeat(2, 1)[: width // 2], built.hidden[0].state_dict()
            first["weight"][: len(axes)], first["bias"][: min(n, len(axes))] = 2 * axes, 0
        built.readout = _layer(0.1 * random.normal(features, width * self.depth))
        built.skip = _layer(math.sqrt(n) * eye(max(features, n), scale)[:features, :n])
        if squared:
            built.register_parameter(_GAINS, nn.Parameter(scale.new_full((width,), math.sqrt(n / width) / 2)))
        built.register_buffer("state_scale", scale.clone())
        return built

    def forward(self, x: Tensor) -> Tensor:
        z, _, _, roots = self._propagate(x)
        parts = [roots.square(), self._log_cosh(z)] if self.squared else [torch.ones_like(z[:, :1]), roots]
        values = torch.cat(parts, -1)[1:]
        return values.reshape(*x.shape[:-1], values.shape[-1])

    def gradient(self, x: Tensor, weights: Tensor) -> Tensor:
        """The vector-Jacobian product written out, which halves the cost of a training step."""
        if not self.squared or weights.ndim != 1:
            return super().gradient(x, weights)
        _, inputs, outputs, roots = self._propagate(x)
        of_squares, of_log_cosh = weights.tensor_split([roots.shape[1]])
        pull, through = roots * (2 * of_squares), _ACTIVATIONS[self.activation][1]
        blocks = self.readout.weight.chunk(self.depth, 1)
        back = through(pull @ blocks[-1], inputs[-1], outputs[-1])
        for i in reversed(range(self.depth - 1)):
            back = through(torch.addmm(pull @ blocks[i], back, self._weight(i + 1)), inputs[i], outputs[i])
        tilts = outputs[0] if self.activation == "tanh" else inputs[0].tanh()
        back = torch.addcmul(back, tilts - tilts[0], of_log_cosh * self.gains.square())
        return (torch.addmm(pull @ self.skip.weight, back, self._weight(0))[1:] / self.state_scale).reshape(
            x.shape
        )

    def units(self, x: Tensor) -> Tensor:
        """What the last layer reads at the states (N, n): the hidden units, then the scaled states."""
        z, _, outputs, _ = self._propagate(x)
        units = torch.cat([*outputs, z], 1)
        return units[1:] - units[0]

    def _weight(self, layer: int) -> Tensor:
        return self.hidden[layer].get_parameter("weight")

    def _propagate(self, x: Tensor) -> tuple[Tensor, list[Tensor], list[Tensor], Tensor]:
        """Scaled states, each layer's inputs and outputs, and φ(x) − φ(0) + Lx. The origin is row 0."""
        if "hidden" not in self._modules:
            raise DataError("This MLP does not know its states yet. Pass it to fit, or call build().")
        z = functional.pad((x / self.state_scale).reshape(-1, x.shape[-1]), (0, 0, 1, 0))
        inputs, outputs = [], [z]
        for layer in self.hidden:
            inputs.append(layer(outputs[-1]))
            outputs.append(_ACTIVATIONS[self.activation][0](inputs[-1]))
        units = torch.cat(outputs[1:], 1)
        return z, inputs, outputs[1:], self.readout(units - units[0]) + self.skip(z)

    def _log_cosh(self, z: Tensor) -> Tensor:
        # log cosh(y + b) − log cosh b − y tanh b, in a form that neither cancels near 0 nor overflows.
        share = (2 * self.hidden[0].get_parameter("bias")).sigmoid()
        y = z @ (2 * self._weight(0).T)
        near = y.clamp(-2 * _STRAIGHT, 2 * _STRAIGHT)
        values = torch.log1p(share * near.expm1()) + (y - near).relu() - share * y
        return values.clamp(min=0) * self.gains.square()


def _layer(weight: Tensor, bias: Tensor | None = None) -> nn.Linear:
    # Made on the meta device, so that its own initialisation draws nothing from the global generator.
    layer = nn.Linear(weight.shape[1], len(weight), bias=bias is not None, device="meta")
    layer.weight = nn.Parameter(weight / math.sqrt(weight.shape[1]))
    if bias is not None:
        layer.bias = nn.Parameter(bias)
    return layer
