"""σ_V and σ_Q, built and restricted to the structure asked for."""

from typing import Any

import torch
from torch import Tensor

from torchioc.bases import Basis, Context, Polynomial
from torchioc.bases.resolve import build_basis, check_features, quadratic_forms
from torchioc.errors import DataError
from torchioc.linalg import eye, pack

_LARGEST_QUADRATIC_TEST = 30  # states


def built(choice: Any, context: Context, x: Tensor) -> Basis:
    basis = build_basis(choice, context)
    check_features(basis, f"{context.role}_basis", x)
    return basis


def without_cross_terms(basis: Basis, context: Context, x: Tensor) -> Basis:
    """The terms of a polynomial σ_Q that hold one state each. Any other basis is returned as it is."""
    n = len(context.state_scale)
    if isinstance(basis, Polynomial):
        kept = [term for term in basis.monomials if len(set(term)) == 1]
    elif basis.learnable or n > _LARGEST_QUADRATIC_TEST:
        return basis
    else:
        forms, exact = quadratic_forms(basis, x, context.state_scale)
        on_diagonal = pack(eye(n, x)) > 0
        if not exact.all() or not forms[~on_diagonal].any():
            return basis
        kept = [(i, i) for i in torch.nonzero(forms[on_diagonal].any(1))[:, 0].tolist()]
    if not kept:
        raise DataError('cost_basis has only cross terms. Add squares to it, or use structure="full".')
    return Polynomial(terms=[[term.count(i) for i in range(n)] for term in kept]).build(context)
