"""From what a user passes as a basis to a built one, in the structure asked for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchioc.bases.contract import Basis, Context
from torchioc.bases.custom import Custom, probe
from torchioc.bases.mlp import MLP
from torchioc.bases.polynomial import Polynomial
from torchioc.bases.quadratic import exact_forms
from torchioc.errors import DataError, check_choice
from torchioc.numerics.linalg import eye, pack

NAMED = {"polynomial": Polynomial, "mlp": MLP}
_MOST_RESTRICTED_STATES = 30  # of a user's σ_Q; the search for its cross terms would take seconds beyond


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
    restricted = diagonal and not isinstance(cost_basis, Built)
    return values, _without_cross_terms(costs, contexts[1]) if restricted else costs


def _without_cross_terms(basis: Basis, context: Context) -> Basis:
    """The terms of a polynomial σ_Q that hold one state each. Any other basis is returned as it is."""
    scale, n = context.state_scale, len(context.state_scale)
    if isinstance(basis, Polynomial):
        kept = [term for term in basis.monomials if len(set(term)) == 1]
    else:
        forms, on_diagonal = exact_forms(basis, scale, _MOST_RESTRICTED_STATES), pack(eye(n, scale)) > 0
        if forms is None or not forms[~on_diagonal].any():
            return basis
        kept = [(i, i) for i in torch.nonzero(forms[on_diagonal].any(1))[:, 0].tolist()]
    if not kept:
        raise DataError('cost_basis has only cross terms. Add squares to it, or use structure="full".')
    return Polynomial(terms=[[term.count(i) for i in range(n)] for term in kept]).build(context)
