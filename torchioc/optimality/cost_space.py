"""A cost as one vector [R; Q] in normalised units, so that its size and simplicity are free of units."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchioc.bases import Polynomial
from torchioc.bases.quadratic import quadratic_forms
from torchioc.numerics.linalg import (
    clip_eigenvalues,
    eye,
    least_squares,
    pack,
    positive,
    r_factor,
    smallest_eigenvalue,
    symmetric,
    unpack,
    upper,
)
from torchioc.numerics.tolerances import ROUNDOFF
from torchioc.problem import Problem

_LAST_TIE = 1e-4  # weight of "the smallest Q", relative to that of "R nearest to I"


class CostSpace:
    """R and a quadratic Q are packed. Any other Q has coordinates that measure it over the data's range."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.basis = problem, problem.cost_basis
        self.n, self.m = len(problem.state_scale), len(problem.input_scale)
        self.split = self.m * (self.m + 1) // 2
        self.identity = pack(eye(self.m, problem.input_scale))
        if isinstance(self.basis, Polynomial):
            self.terms, self.quadratic = len(self.basis.monomials), self.basis.quadratic
        else:
            self.terms = self.basis(problem.state_scale).shape[-1]
            self.quadratic = bool(self._forms[1].all())
        self._tie_maps: dict[tuple[float, int], Tensor] = {}

    @cached_property
    def _forms(self) -> tuple[Tensor, Tensor]:
        return quadratic_forms(
            self.basis, self.problem.random_states(2 * self.n**2 + 50), self.problem.state_scale
        )

    @cached_property
    def random_states(self) -> Tensor:
        return self.problem.random_states(3 * self.terms + 400)

    def _relative(self, x: Tensor) -> Tensor:
        return self.basis(x) / self.problem.size(x)[:, None]

    @cached_property
    def sizes(self) -> Tensor:
        """T such that ‖T·W_Q‖ is the root mean square of Q/‖x‖² over the data's range."""
        return r_factor([self._relative(self.random_states)])

    @cached_property
    def embedding(self) -> Tensor:
        """From W_Q to the coordinates of Q."""
        return self._forms[0] if self.quadratic else math.sqrt(self.n) * self.sizes

    @cached_property
    def _to_weights(self) -> Tensor:
        return least_squares(self.embedding, eye(len(self.embedding), self.embedding))

    @cached_property
    def samples(self) -> Tensor:
        """From the coordinates of Q to Q/‖x‖², at the states where a non-quadratic Q must be positive."""
        x = torch.cat([self.random_states, 0.1 * self.random_states[:200], self.problem.samples(600)[0]])
        return self._relative(x) @ self._to_weights

    @cached_property
    def input_units(self) -> Tensor:
        """The factors that take a packed R from the user's units to normalised ones."""
        scale = self.problem.input_scale
        i, j, _ = upper(self.m, scale)
        return scale[i] * scale[j]

    def cost_vector(self, R: Tensor, W_Q: Tensor) -> Tensor:
        states = self.problem.state_scale
        if isinstance(self.basis, Polynomial) and self.quadratic:
            q = pack(self.basis.matrix(W_Q) * states * states[:, None])
        else:
            q = self.embedding @ W_Q
        return torch.cat([pack(R) * self.input_units, q])

    @cached_property
    def _entries(self) -> tuple[Tensor, ...]:
        """Each monomial's row and column, how often that entry occurs, and which entries have a term."""
        i, j = self.basis.get_buffer("slots") - self.n
        held = torch.zeros(self.n, self.n, dtype=torch.bool, device=i.device)
        held[i, j] = held[j, i] = True
        return i, j, 1 + (i != j), held

    def parts(self, costs: Tensor) -> dict[str, Tensor]:
        """R, W_Q and, if it is quadratic, Q_matrix, in the user's units, for costs (..., A)."""
        states, q = self.problem.state_scale, costs[..., self.split :]
        parts = {"R": unpack(costs[..., : self.split] / self.input_units)}
        if self.quadratic:
            parts["Q_matrix"] = Q = unpack(q) / (states * states[:, None])
        if isinstance(self.basis, Polynomial) and self.quadratic:
            i, j, counts, held = self._entries
            return parts | {"Q_matrix": Q.where(held, 0.0), "W_Q": Q[..., i, j] * counts}
        return parts | {"W_Q": q @ self._to_weights.T}

    def joined(self, cost: Tensor) -> Tensor:
        """diag(R, Q) for a quadratic Q, so that one eigendecomposition serves both."""
        return torch.block_diag(unpack(cost[: self.split]), unpack(cost[self.split :]))

    def separated(self, matrix: Tensor) -> Tensor:
        """The inverse of `joined`."""
        return torch.cat([pack(matrix[: self.m, : self.m]), pack(matrix[self.m :, self.m :])])

    def trace(self, costs: Tensor) -> Tensor:
        """The trace of R in the user's units, for costs (A, ...)."""
        return pack(self.problem.input_scale.pow(-2).diag()) @ costs[: self.split]

    def rescaled(self, cost: Tensor) -> Tensor:
        """The multiple of `cost` whose R has trace m in the user's units."""
        return cost * (self.m / self.trace(cost))

    def weakest_input(self, cost: Tensor) -> float:
        return smallest_eigenvalue(unpack(cost[: self.split]))

    def negativity(self, cost: Tensor) -> float:
        """How far Q dips below zero, relative to the size of the cost."""
        q = cost[self.split :]
        lowest = smallest_eigenvalue(unpack(q)) if self.quadratic else float((self.samples @ q).min())
        return max(-lowest, 0.0) / float(cost.norm())

    def clipped(self, cost: Tensor) -> Tensor:
        """`cost` with R made positive definite, and a quadratic Q semidefinite."""
        R, q = unpack(cost[: self.split]), cost[self.split :]
        if self.weakest_input(cost) <= 0:
            R = clip_eigenvalues(R, 1e-3 * float(positive(R.norm())))
        return torch.cat([pack(R), pack(_semidefinite(unpack(q))) if self.quadratic else q])

    @cached_property
    def diagonal(self) -> Tensor:
        """The positions of the diagonal entries of R, then of a quadratic Q."""
        marks = [self.identity, pack(eye(self.n, self.identity))]
        return torch.cat(marks if self.quadratic else marks[:1]).nonzero()[:, 0]

    @cached_property
    def _cross(self) -> Tensor:
        # The counterpart of the off-diagonal entries: what Q holds beyond its values along the axes.
        x = self.random_states
        on_axes = sum(self.basis(x * axis) for axis in eye(self.n, x))
        cross = (self.basis(x) - on_axes) / self.problem.size(x)[:, None] @ self._to_weights
        _, s, Vh = torch.linalg.svd(r_factor([cross]))
        return symmetric(Vh.T * (math.sqrt(self.n) * s) @ Vh)

    @cached_property
    def unit_inputs(self) -> Tensor:
        """The cost with R = I and Q = 0, whose product with another is that one's normalised trace."""
        size = self.n * (self.n + 1) // 2 if self.quadratic else self.terms
        return torch.nn.functional.pad(self.identity, (0, size))

    def off_diagonal(self, costs: Tensor, tie: float, power: int = 1) -> Tensor:
        """A symmetric map on costs (..., A) whose norm is the off-diagonal weight, or its `power`.

        Among costs that are equally diagonal it prefers R nearest to I, with the weight `tie`, and then the
        smallest Q.
        """
        if (tie, power) not in self._tie_maps:
            unit = torch.nn.functional.normalize(self.problem.input_scale.square(), dim=0, eps=0)
            ties = _LAST_TIE * eye(len(self.diagonal), unit)
            ties[: self.m, : self.m] += eye(self.m, unit) - unit[:, None] * unit
            self._tie_maps[tie, power] = torch.matrix_power(tie * ties, power)
        on_diagonal = costs.index_select(-1, self.diagonal) @ self._tie_maps[tie, power]
        result = costs.index_copy(-1, self.diagonal, on_diagonal)
        if not self.quadratic:
            cross = self._cross + _LAST_TIE * tie * eye(len(self._cross), costs)
            result[..., self.split :] = costs[..., self.split :] @ torch.matrix_power(cross, power)
        return result


def _semidefinite(Q: Tensor) -> Tensor:
    """The nearest such matrix, with zeros for its round-off, and safe from rounding in any units."""
    size = Q.abs()
    least = ROUNDOFF * float(size.max())
    Q = Q.where(size > least, 0.0)
    if smallest_eigenvalue(Q) > len(Q) * least:
        return Q
    Q = clip_eigenvalues(Q)
    Q = Q.where(Q.abs() > least, 0.0)
    root = Q.diagonal().clamp(min=0).sqrt()
    Q = Q.clamp(-root * root[:, None], root * root[:, None])
    # The eigenvalues of the correlations are those that rounding moves by about eps, whatever the units.
    correlations = (Q / positive(root * root[:, None])).fill_diagonal_(1)
    lift = max(ROUNDOFF - smallest_eigenvalue(correlations), 0.0)
    return (Q / (1 + lift)).diagonal_scatter(root.square()) + 0.0
