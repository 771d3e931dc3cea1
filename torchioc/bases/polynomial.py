"""Monomial features."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torchioc.bases.contract import Basis, Context
from torchioc.errors import DataError

MAX_TERMS = 20_100  # a full quadratic in 200 states

Monomial = tuple[int, ...]  # the state of each factor, sorted: (0, 0, 1) is x1²·x2


class Polynomial(Basis):
    """All monomials up to `degree`, or the chosen `terms`.

    For V and Q the degrees run from 2 to `degree` (default 2); for g, from 0 to `degree` (default 0).
    A term is a string in the state names, such as `"theta^2"` or `"theta*omega"`, or one exponent
    for each state, such as `[1, 1]`.
    """

    slots: Tensor

    def __init__(self, degree: int | None = None, terms: Sequence[str | Sequence[int]] | None = None) -> None:
        super().__init__()
        if degree is not None and terms is not None:
            raise DataError("A Polynomial takes degree or terms, not both. Drop one.")
        if degree is not None and (not isinstance(degree, int) or degree < 0):
            raise DataError(f"degree={degree!r} is not a whole number. Use one such as 2 or 4.")
        self.degree = degree
        listed = [terms] if isinstance(terms, str) else terms
        self.terms = (
            None if listed is None else [t if isinstance(t, str) else [int(p) for p in t] for t in listed]
        )
        self.monomials: list[Monomial] = []

    def build(self, context: Context) -> "Polynomial":
        lowest = 0 if context.role == "input" else 2
        if self.terms is None:
            monomials = _all_monomials(len(context.state_scale), lowest, self.degree)
        else:
            monomials = [_parse(term, context.state_names) for term in self.terms]
        if not monomials or min(map(len, monomials)) < lowest or len(set(monomials)) < len(monomials):
            raise DataError(
                f"{context.role}_basis needs at least one term, all different and of degree {lowest} or "
                "more. Change its degree or terms."
            )
        built = Polynomial(self.degree, self.terms)
        built._index(monomials, context.state_scale)
        return built

    def _index(self, monomials: list[Monomial], like: Tensor) -> None:
        # A monomial is a product of entries of the table of powers; slot 0 holds x1⁰ = 1 and pads.
        self.monomials, self.n_states = monomials, len(like)
        self.highest = max(map(len, monomials))
        self.quadratic = all(len(monomial) == 2 for monomial in monomials)
        factors = [[(i, 1) for i in term] if self.quadratic else Counter(term).items() for term in monomials]
        slots = [[power * self.n_states + i for i, power in term] or [0] for term in factors]
        width = max(map(len, slots))
        padded = [row + [0] * (width - len(row)) for row in slots]
        self.register_buffer(
            "slots", torch.tensor(padded, device=like.device).T.contiguous(), persistent=False
        )

    def _powers(self, x: Tensor) -> list[Tensor]:
        if not self.monomials:
            raise DataError("This Polynomial does not know its states yet. Pass it to fit, or call build().")
        powers = [torch.ones_like(x), x]
        while not self.quadratic and len(powers) <= self.highest:
            powers.append(powers[-1] * x)
        return powers

    def forward(self, x: Tensor) -> Tensor:
        table = torch.cat(self._powers(x), dim=-1)
        return reduce(torch.mul, (table[..., slot] for slot in self.slots))

    def along(self, x: Tensor, direction: Tensor) -> Tensor:
        powers = self._powers(x)
        table = torch.cat(powers, dim=-1)
        slopes = torch.cat([p * powers[max(p - 1, 0)] * direction for p in range(len(powers))], dim=-1)
        values, change = table[..., self.slots[0]], slopes[..., self.slots[0]]
        for slot in self.slots[1:]:
            change = change * table[..., slot] + values * slopes[..., slot]
            values = values * table[..., slot]
        return change

    def matrix(self, weights: Tensor) -> Tensor:
        """The symmetric M with Wᵀσ(x) = xᵀMx, when every term is quadratic."""
        half = weights.new_zeros(self.n_states, self.n_states)
        half = half.index_put(tuple(self.slots - self.n_states), weights / 2)
        return half + half.T

    def weights(self, matrix: Tensor) -> Tensor:
        """The inverse of `matrix`."""
        i, j = self.slots - self.n_states
        return torch.where(i == j, matrix[i, j], matrix[i, j] + matrix[j, i])

    def combine(self, x: Tensor, weights: Tensor) -> Tensor:
        return (x @ self.matrix(weights) * x).sum(-1) if self.quadratic else super().combine(x, weights)

    def gradient(self, x: Tensor, weights: Tensor) -> Tensor:
        return 2 * x @ self.matrix(weights) if self.quadratic else super().gradient(x, weights)

    def labels(self, state_names: Sequence[str]) -> list[str]:
        raised = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
        return [
            "·".join(
                state_names[i] + (str(p).translate(raised) if p > 1 else "") for i, p in Counter(term).items()
            )
            or "1"
            for term in self.monomials
        ]


def count_monomials(n_states: int, lowest: int, highest: int) -> int:
    return math.comb(n_states + highest, n_states) - math.comb(n_states + lowest - 1, n_states)


def _all_monomials(n_states: int, lowest: int, degree: int | None) -> list[Monomial]:
    highest = lowest if degree is None else degree
    count = count_monomials(n_states, lowest, highest)
    if count > MAX_TERMS:
        raise DataError(
            f"A polynomial of degree {highest} in {n_states} states has {count:,} terms; the limit is "
            f'{MAX_TERMS:,}. Lower the degree, choose terms, or use the basis "mlp".'
        )
    degrees = range(lowest, highest + 1)
    return [term for d in degrees for term in combinations_with_replacement(range(n_states), d)]


def _parse(term: str | Sequence[int], names: Sequence[str]) -> Monomial:
    if not isinstance(term, str):
        if len(term) != len(names) or min(term) < 0:
            raise DataError(
                f"The term {list(term)} needs {len(names)} exponents of 0 or more, one for each state."
            )
        return tuple(i for i, power in enumerate(term) for _ in range(power))
    if term.strip() == "1":
        return ()
    factors: list[int] = []
    for factor in term.replace("**", "^").split("*"):
        raised = re.fullmatch(r"(.*?)\s*\^\s*(\d{1,2})", factor.strip())
        name, power = (raised[1], int(raised[2])) if raised else (factor.strip(), 1)
        if name not in names:
            raise DataError(
                f"The term {term!r} uses {name!r}, which is not a state. The states are: {', '.join(names)}."
            )
        factors += [names.index(name)] * power
    return tuple(sorted(factors))
