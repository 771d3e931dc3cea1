"""Polynomials that stand in for the unknown drift."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchioc.bases import Context, Polynomial
from torchioc.bases.polynomial import count_monomials
from torchioc.models.input_dynamics import InputDynamics
from torchioc.numerics.linalg import eye, positive

_DEGREES = (2, 3, 4, 5, 7, 9, 12, 15, 19)  # each is a regression, so the high ones are spaced out
_STIFF = 0.5  # pole × step, beyond which one collocation cannot follow a held step
_PIECE = 0.3  # pole × piece, safely below that
_MOST_PIECES = 32  # of one step, which bounds the work on a stiff plant


@dataclass(frozen=True)
class Terms:
    """Monomials of the states, mapped onto [−1, 1]."""

    monomials: Polynomial
    centre: Tensor
    radius: Tensor

    def __len__(self) -> int:
        return len(self.monomials.monomials)

    def __call__(self, x: Tensor) -> Tensor:
        return self.monomials((x - self.centre) / self.radius)


@dataclass(frozen=True)
class Model:
    """x' = terms(x)·weights + g(x)u."""

    terms: Terms
    weights: Tensor
    g: InputDynamics

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        return self.terms(x) @ self.weights + self.g.apply_to(x, u)


def ladder(x: Tensor, most: int) -> Iterator[Terms]:
    """Ever richer terms for the states `x`: the linear ones, then others while they number at most `most`."""
    low, high, n = x.amin(0), x.amax(0), x.shape[1]
    context = Context("input", positive((high - low) / 2), [str(i) for i in range(n)])

    def terms(polynomial: Polynomial) -> Terms:
        return Terms(polynomial.build(context), (high + low) / 2, context.state_scale)

    degrees = [1, *(degree for degree in _DEGREES if count_monomials(n, 0, degree) <= most)]
    for degree in degrees:
        richest = terms(Polynomial(degree))
        yield richest
    # Where all cross terms are too many, powers of single states still follow a sine or a saturation.
    exponents = [[term.count(i) for i in range(n)] for term in richest.monomials.monomials]
    for power in range(degrees[-1] + 1, 8):
        exponents += [[power * (i == j) for i in range(n)] for j in range(n)]
        if power % 2 and len(exponents) <= most:
            yield terms(Polynomial(terms=exponents))


def unwarped(chord: Tensor, step: float) -> tuple[Tensor, int]:
    """[A, B] from the linear model `chord` that straight paths give, and the pieces that a step needs.

    Straight paths under held inputs yield the bilinear transform of the plant, which a logarithm undoes.
    """
    from scipy.linalg import logm

    n, size = chord.shape
    half = step / 2 * torch.nn.functional.pad(chord, (0, 0, 0, size - n))
    poles = torch.linalg.eigvals(half[:n, :n].cpu())
    fastest = float(2 * poles.atanh().abs().max())
    unresolved = ((poles.imag.abs() < 1e-9) & (poles.real.abs() >= 1)).any()
    if unresolved or fastest < _STIFF:
        return chord, 1
    flow = torch.linalg.solve(eye(size, half) - half, eye(size, half) + half)
    exact = torch.from_numpy(logm(flow.cpu().numpy()).real).to(chord)
    return exact[:n] / step, min(int(fastest / _PIECE) + 1, _MOST_PIECES)
