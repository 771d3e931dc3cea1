"""Nested polynomial models that stand in for an unknown drift."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchioc.bases import Context, Polynomial
from torchioc.bases.polynomial import count_monomials
from torchioc.models.dynamics import PolynomialMap
from torchioc.numerics.linalg import positive

_DEGREES = (2, 3, 4, 5, 7, 9, 12, 15, 19)  # each is a regression, so the high ones are spaced out


class ScaledMonomials:
    """The monomials of `polynomial`, in signals that are mapped from the range of `samples` onto [−1, 1]."""

    def __init__(self, polynomial: Polynomial, samples: Tensor) -> None:
        (low, high), size = samples.aminmax(dim=0), samples.shape[1]
        self.centre, self.radius = (high + low) / 2, positive((high - low) / 2)
        self.basis = polynomial.build(Context("input", self.radius, [str(i) for i in range(size)]))
        self.exponents = [[term.count(i) for i in range(size)] for term in self.basis.monomials]

    def __len__(self) -> int:
        return len(self.exponents)

    def __call__(self, x: Tensor) -> Tensor:
        return self.basis((x - self.centre) / self.radius)

    def weighted(self, weights: Tensor, origin: Tensor | float = 0.0) -> PolynomialMap:
        """Their weighted sum, for signals in which the samples were measured from `origin`."""
        exponents = torch.tensor(self.exponents, device=weights.device)
        return PolynomialMap(exponents, self.centre + origin, self.radius, weights)


def nested_polynomials(x: Tensor, most: int) -> Iterator[ScaledMonomials]:
    """Ever richer terms for the states `x`: the linear ones, then others while they number at most `most`."""
    n = x.shape[1]
    degrees = [1, *(degree for degree in _DEGREES if count_monomials(n, 0, degree) <= most)]
    for degree in degrees:
        richest = ScaledMonomials(Polynomial(degree), x)
        yield richest
    # Where all cross terms are too many, powers of single states still follow a sine or a saturation.
    exponents = richest.exponents
    for power in range(degrees[-1] + 1, 8):
        exponents = exponents + [[power * (i == j) for i in range(n)] for j in range(n)]
        if power % 2 and len(exponents) <= most:
            yield ScaledMonomials(Polynomial(terms=exponents), x)
