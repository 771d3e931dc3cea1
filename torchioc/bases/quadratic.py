"""Which features of a basis are quadratic forms, whatever code computes them."""

import torch
from torch import Tensor

from torchioc.bases.contract import Basis
from torchioc.bases.polynomial import Polynomial
from torchioc.numerics.linalg import Randomness, least_squares, pack, positive, unpack
from torchioc.numerics.tolerances import ROUNDOFF

_MOST_TESTED_STATES = 60  # the test regresses on n²/2 products


def quadratic_forms(basis: Basis, x: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Each feature as a packed quadratic form in x/scale, (n(n + 1)/2, L), and where that is exact, (L,).

    `x` must hold well over n(n + 1)/2 states in general position.
    """
    z = x / scale
    products, features = pack(z[:, :, None] * z[:, None, :]), basis(x).detach()
    forms = least_squares(products, features)
    exact = (products @ forms - features).norm(dim=0) < 100 * ROUNDOFF * positive(features.norm(dim=0))
    return torch.where(forms.abs() > ROUNDOFF * forms.abs().amax(0), forms, 0), exact


def exact_forms(basis: Basis, scale: Tensor, most_states: int = _MOST_TESTED_STATES) -> Tensor | None:
    """Those forms, if the basis is fixed and every feature is one."""
    n = len(scale)
    if basis.learnable or n > most_states:
        return None
    x = (2 * Randomness(0, scale.device).uniform(2 * n * n + 50, n) - 1) * scale
    forms, exact = quadratic_forms(basis, x, scale)
    return forms if exact.all() else None


def quadratic_matrix(basis: Basis, weights: Tensor, scale: Tensor) -> Tensor | None:
    """M, if Wᵀσ is xᵀMx in a basis whose every term is quadratic."""
    if isinstance(basis, Polynomial):
        return basis.matrix(weights) if basis.quadratic else None
    forms = exact_forms(basis, scale)
    return None if forms is None else unpack(forms @ weights) / (scale * scale[:, None])
