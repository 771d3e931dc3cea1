"""σ_V and σ_Q, built and restricted to the structure asked for."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchioc.bases import Basis, Context, Polynomial
from torchioc.bases.resolve import Built, build_basis, check_features, quadratic_forms
from torchioc.errors import DataError
from torchioc.numerics.linalg import Randomness, eye, pack

_LARGEST_QUADRATIC_TEST = 30  # states; the test regresses on n²/2 products


def build_bases(
    value_basis: Any,
    cost_basis: Any,
    diagonal: bool,
    x: Tensor,
    scale: Tensor,
    names: Sequence[str],
    seed: int,
) -> tuple[Basis, Basis]:
    """σ_V and σ_Q from the user's choices, which are tried at the states `x`."""
    contexts = Context("value", scale, names, seed), Context("cost", scale, names, seed)
    values, costs = map(build_basis, (value_basis, cost_basis), contexts)
    check_features(values, "value_basis", x)
    check_features(costs, "cost_basis", x)
    return values, _without_cross_terms(costs, contexts[1]) if diagonal and not isinstance(
        cost_basis, Built
    ) else costs


def _without_cross_terms(basis: Basis, context: Context) -> Basis:
    """The terms of a polynomial σ_Q that hold one state each. Any other basis is returned as it is."""
    n = len(context.state_scale)
    if isinstance(basis, Polynomial):
        kept = [term for term in basis.monomials if len(set(term)) == 1]
    elif basis.learnable or n > _LARGEST_QUADRATIC_TEST:
        return basis
    else:
        scale = context.state_scale
        x = (2 * Randomness(context.seed, scale.device).uniform(2 * n * n + 50, n) - 1) * scale
        forms, exact = quadratic_forms(basis, x, scale)
        on_diagonal = pack(eye(n, x)) > 0
        if not exact.all() or not forms[~on_diagonal].any():
            return basis
        kept = [(i, i) for i in torch.nonzero(forms[on_diagonal].any(1))[:, 0].tolist()]
    if not kept:
        raise DataError('cost_basis has only cross terms. Add squares to it, or use structure="full".')
    return Polynomial(terms=[[term.count(i) for i in range(n)] for term in kept]).build(context)
