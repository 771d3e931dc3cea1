"""From what a user passes as a basis to a built one, and what it spans."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchioc.bases.contract import Basis, Context
from torchioc.bases.custom import Custom, probe
from torchioc.bases.mlp import MLP
from torchioc.bases.polynomial import Polynomial
from torchioc.errors import DataError, check_choice
from torchioc.numerics.linalg import Randomness, least_squares, pack, positive, unpack

NAMED = {"polynomial": Polynomial, "mlp": MLP}
_MOST_TESTED_STATES = 60  # the test for a quadratic regresses on n²/2 products


class Built(NamedTuple):
    """A basis to use as it is."""

    basis: Basis


def build_basis(choice: Any, context: Context) -> Basis:
    if isinstance(choice, Built):
        return choice.basis
    name = f"{context.role}_basis"
    if isinstance(choice, str):
        check_choice(name, choice, NAMED)
        return NAMED[choice]().build(context)
    if type(choice) in NAMED.values():
        return choice.build(context)
    if not callable(choice) or isinstance(choice, type):
        raise DataError(
            f'{name}={choice!r} is no basis. Pass "polynomial", "mlp", a basis module or a callable.'
        )
    return Custom(choice).build(context)


def check_features(basis: Basis, name: str, x: Tensor) -> None:
    """Refuse a user's σ_V or σ_Q that has the wrong shape or cannot be differentiated."""
    if isinstance(basis, Custom):
        count = probe(basis.function, torch.cat([x, 0 * x[:1]]), name, "(..., L)").shape[1]
        if count == 0:
            raise DataError(f"{name} returned no features. It must map (..., n) to (..., L).")
        probe(
            lambda states: basis.gradient(states, x.new_ones(count)), x, f"The gradient of {name}", "(..., n)"
        )


def quadratic_forms(basis: Basis, x: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Each feature as a packed quadratic form in x/scale, (n(n + 1)/2, L), and where that is exact, (L,).

    `x` must hold well over n(n + 1)/2 states in general position.
    """
    z = x / scale
    products, features = pack(z[:, :, None] * z[:, None, :]), basis(x).detach()
    forms = least_squares(products, features)
    size = positive(features.norm(dim=0))
    exact = (products @ forms - features).norm(dim=0) < 1e-10 * size
    return torch.where(forms.abs() > 1e-12 * forms.abs().amax(0), forms, 0), exact


def quadratic_matrix(basis: Basis, weights: Tensor, scale: Tensor) -> Tensor | None:
    """M, if Wᵀσ is xᵀMx in a basis whose every term is quadratic."""
    if isinstance(basis, Polynomial):
        return basis.matrix(weights) if basis.quadratic else None
    n = len(scale)
    if basis.learnable or n > _MOST_TESTED_STATES:
        return None
    x = (2 * Randomness(0, scale.device).uniform(2 * n * n + 50, n) - 1) * scale
    forms, exact = quadratic_forms(basis, x, scale)
    return unpack(forms @ weights) / (scale * scale[:, None]) if exact.all() else None
