"""A drift or a step that was fitted to a learner. It is all tensors, so a saved fit needs no code for it."""

import torch
from torch import Tensor, nn

from torchioc.bases import Context, Polynomial


class PolynomialMap(nn.Module):
    """Monomials of (z − centre)/radius times `weights` (L, n), where z is x, or x followed by u."""

    exponents: Tensor  # (L, d)
    centre: Tensor
    radius: Tensor
    weights: Tensor

    def __init__(self, exponents: Tensor, centre: Tensor, radius: Tensor, weights: Tensor) -> None:
        super().__init__()
        names = [str(i) for i in range(len(centre))]
        self.monomials = Polynomial(terms=exponents.tolist()).build(Context("input", radius, names))
        given = {"exponents": exponents, "centre": centre, "radius": radius, "weights": weights}
        for name, values in given.items():
            self.register_buffer(name, values.detach())

    def forward(self, *signals: Tensor) -> Tensor:
        return self.monomials((torch.cat(signals, -1) - self.centre) / self.radius) @ self.weights
