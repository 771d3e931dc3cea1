"""V or Q during training: a basis with weights that are well scaled for gradient steps."""

import copy

import torch
from torch import Tensor, nn

from torchioc.bases import MLP, Basis
from torchioc.linalg import least_squares, positive, triangle
from torchioc.nn.functions import Expansion
from torchioc.optimality.policy_rows import scaled_whitener

_GENTLE = 5e-5  # the most penalty on bowls and hidden layers; the rest falls on the readout
_DEPTH_PRICE = 10  # of reading out a deeper layer than the first


class Head(nn.Module):
    """`unit`·Wᵀσ(x) for a copy of any basis. The states `x`, of that `size`, scale its features."""

    unit: Tensor
    axes: Tensor

    def __init__(self, basis: Basis, x: Tensor, size: Tensor) -> None:
        super().__init__()
        self.basis = copy.deepcopy(basis)
        self.register_buffer("unit", x.new_ones(()))
        self._choose_weights(self.basis(x).detach() / size[:, None])

    def _choose_weights(self, features: Tensor) -> None:
        # Features that will change, or whose weights must stay positive, are scaled but not mixed.
        if self.basis.learnable or self.basis.squared:
            axes = (1 / positive(features.square().mean(0).sqrt()) / features.shape[1]).diag()
        else:
            axes = scaled_whitener(triangle([features]))
        self.register_buffer("axes", axes)
        self.coordinates = nn.Parameter(torch.ones_like(axes[0]))

    def weights(self) -> Tensor:
        return self.axes @ (
            self.unit * (self.coordinates.square() if self.basis.squared else self.coordinates)
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.basis.combine(x, self.weights())

    def gradient(self, x: Tensor) -> Tensor:
        return self.basis.gradient(x, self.weights())

    @torch.no_grad()
    def start_near(self, form: Tensor, x: Tensor, size: Tensor) -> None:
        """Come close to the positive definite xᵀ·form·x at the states `x`."""
        target = (x @ form * x).sum(1) / size
        self._shape(form, x, size, target / target.mean())
        self.unit.fill_(1)
        self.unit.copy_(target.mean() / positive((self(x) / size).abs().mean()))

    def _shape(self, form: Tensor, x: Tensor, size: Tensor, target: Tensor) -> None:
        if not self.basis.squared:
            features = self.basis(x) / size[:, None] @ self.axes
            self.coordinates.copy_(least_squares(features, target[:, None], cutoff=1e-2)[:, 0])

    def layers(self) -> list[nn.Parameter]:
        """The hidden weights, which another head of the same shape may take over."""
        return []

    def roughness(self, strength: float) -> Tensor | float:
        """The penalty that keeps the function simple between the runs."""
        return 0.0

    def frozen(self, like: Tensor) -> Expansion:
        twin = copy.deepcopy(self).to(like)
        twin.zero_grad()
        return Expansion(twin.basis, twin.weights())


class NetworkHead(Head):
    """An MLP scales its own features, so their weights are equal."""

    basis: MLP

    def _choose_weights(self, features: Tensor) -> None:
        self.register_buffer("axes", torch.ones_like(features[0]))

    def weights(self) -> Tensor:
        return self.unit * self.axes

    def _shape(self, form: Tensor, x: Tensor, size: Tensor, target: Tensor) -> None:
        scale, skip = self.basis.state_scale, self.basis.skip.weight
        values, vectors = torch.linalg.eigh(form * scale * scale[:, None])
        factor = (vectors * (values / values.mean()).clamp(min=0).sqrt()) @ vectors.T
        count = min(len(skip), len(factor))
        skip[:count] = factor[:count]

    def layers(self) -> list[nn.Parameter]:
        return list(self.basis.hidden.parameters())

    def roughness(self, strength: float) -> Tensor:
        return network_roughness(self.basis, strength)


def network_roughness(network: MLP, strength: float) -> Tensor:
    first, *others = (layer.get_parameter("weight") for layer in network.hidden)
    others += [network.bowl_gains] if network.squared else []
    shallow, deep = network.readout.weight.tensor_split([len(first)], 1)
    gentle = sum((weights.square().sum() for weights in others), first.square().sum())
    rough = shallow.square().sum() + _DEPTH_PRICE * deep.square().sum()
    return min(strength, _GENTLE) * gentle + strength * rough


def make_head(basis: Basis, x: Tensor, size: Tensor) -> Head:
    return (NetworkHead if isinstance(basis, MLP) else Head)(basis, x, size)
