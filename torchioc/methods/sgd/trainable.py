"""A `BaseCostModel` in coordinates that suit gradient steps, whatever the units and the bases."""

import copy

import torch
from torch import Tensor, nn

from torchioc.bases import MLP, Basis
from torchioc.models.functions import CholeskyWeight, Expansion
from torchioc.numerics.linalg import eye, least_squares, positive, r_factor
from torchioc.optimality.policy_rows import scaled_whitener

_GENTLE = 5e-5  # the most penalty on the gains and the hidden layers; the rest falls on the readout
_TUNED_STATES = 12  # at which the penalties were measured
_DEPTH_PRICE = 10  # of reading out a deeper layer than the first


class ScaledWeight(CholeskyWeight):
    """R, whose trace is m for inputs measured in `unit`. The input's cost is then about 1."""

    def __init__(self, unit: Tensor, diagonal: bool) -> None:
        super().__init__(eye(len(unit), unit), diagonal)
        self.unit = unit

    def forward(self) -> Tensor:
        return super().forward() / (self.unit * self.unit[:, None])


class ScaledExpansion(Expansion):
    """Wᵀσ with W = unit·axes·coordinates. Coordinates are `squared` where W must stay positive."""

    def __init__(self, basis: Basis, axes: Tensor, coordinates: Tensor | None, squared: bool = False) -> None:
        nn.Module.__init__(self)
        self.basis, self.coordinates = basis, None if coordinates is None else nn.Parameter(coordinates)
        self.unit, self.axes, self.squared = axes.new_ones(()), axes, squared

    @property
    def weights(self) -> Tensor:  # type: ignore[override]
        if self.coordinates is None:
            return self.unit * self.axes
        return self.axes @ (self.unit * (self.coordinates.square() if self.squared else self.coordinates))

    def copied(self, like: Tensor) -> Expansion:
        twin = copy.deepcopy(self).to(like.device, like.dtype)
        twin.zero_grad()
        return Expansion(twin.basis, twin.weights)


def whitened(basis: Basis, features: Tensor) -> ScaledExpansion:
    """Zero, in coordinates that make the `features` (rows, L) of a fixed basis orthonormal."""
    axes = scaled_whitener(r_factor([features]))
    axes = axes if axes.shape[1] else features.new_zeros(len(axes), 1)
    return ScaledExpansion(basis, axes, torch.zeros_like(axes[0]))


def near_quadratic(basis: Basis, form: Tensor, x: Tensor, size: Tensor) -> ScaledExpansion:
    """Close to the positive definite xᵀ·form·x at the states `x`, which have that `size`."""
    features, target = basis(x) / size[:, None], (x @ form * x).sum(1) / size
    if isinstance(basis, MLP):  # it scales its own features, so their weights are equal
        function = ScaledExpansion(basis, torch.ones_like(features[0]), None)
        values, vectors = torch.linalg.eigh(form * basis.state_scale * basis.state_scale[:, None])
        factor = (vectors * (values / values.mean()).clamp(min=0).sqrt()) @ vectors.T
        basis.skip.weight[: len(factor)] = factor[: len(basis.skip.weight)]
    else:
        # Features that will change, or whose weights must stay positive, are scaled but not mixed.
        sizes = positive(features.square().mean(0).sqrt()) * features.shape[1]
        axes = (1 / sizes).diag() if basis.learnable or basis.squared else whitened(basis, features).axes
        nearest = least_squares(features @ axes, (target / target.mean())[:, None], cutoff=1e-2)[:, 0]
        start = torch.ones_like(nearest) if basis.squared else nearest
        function = ScaledExpansion(basis, axes, start, basis.squared)
    function.unit.copy_(target.mean() / positive((function(x) / size).abs().mean()))
    return function


def roughness(network: MLP, strength: float) -> Tensor:
    """The penalty that keeps a network simple between the runs."""
    weights = [layer.get_parameter("weight").flatten() for layer in network.hidden]
    gentle = torch.cat(weights + ([network.gains] if network.squared else []))
    shallow, deep = network.readout.weight.square().sum(0).tensor_split([network.width or 0])
    total = min(strength, _GENTLE) * (gentle @ gentle) + strength * (
        shallow.sum() + _DEPTH_PRICE * deep.sum()
    )
    # The weights that a network needs grow with its states, and its relative error does not.
    return total * min(_TUNED_STATES / len(network.state_scale), 1)
