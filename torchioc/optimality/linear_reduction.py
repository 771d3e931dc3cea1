"""Quadratic costs on a linear loop, by algebra.

In normalised units, with F the closed loop under its discount:

    continuous   BᵀP = RK     FᵀP + PF + KᵀRK + Q = 0      F = A − BK − ρ/2
    discrete     BᵀPF = RK    FᵀPF − P + KᵀRK + Q = 0      F = √γ(A − BK), and B stands for √γB
"""

import math
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from torchioc.bases import Polynomial
from torchioc.identification.loop import LinearLoop
from torchioc.numerics.linalg import (
    eye,
    lyapunov,
    pack,
    positive,
    ratio,
    singular_directions,
    stein,
    unpack,
)
from torchioc.numerics.tolerances import LOG_RESOLUTION, ROUNDOFF, SOLVER_TOLERANCE
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.lyapunov_span import FEW_COLUMNS, LyapunovSpan
from torchioc.optimality.null_space import column_effects
from torchioc.optimality.reduction import MOST_FREE_RESIDUAL, Change

_LARGEST_RELAXATION = 40  # states; the conic program over all costs takes minutes beyond this
# A discrete F is not inverted along directions that it shrinks below this, which would magnify K's errors.
_DEAD = 0.03
_CHEAPEST = 0.2  # the least weight of an input in the error of a gain, so that none is overlooked
_SHRINKAGE = 0.1  # of a covariance from few draws, towards equal errors in all entries of the gain


class LinearReduction:
    def __init__(self, space: CostSpace, loop: LinearLoop, like: "LinearReduction | None" = None) -> None:
        """`like` is a nearby loop, whose count of unknowns this one keeps."""
        self.like = like
        self.problem, self.space, self.loop, self.gain = space.problem, space, loop, loop.K
        states, inputs, discount = self.problem.state_scale, self.problem.input_scale, self.problem.discount
        plant = loop.A * states / states[:, None], loop.B * inputs / states[:, None]
        self.A, self.B = (M.clamp(-1 / ROUNDOFF, 1 / ROUNDOFF) for M in plant)  # a wild estimate overflows
        self.K, self.discrete = loop.K * states / inputs[:, None], loop.period is not None
        if loop.period is None:
            self.F = self.A - self.B @ self.K - discount / 2 * eye(space.n, self.A)
        else:
            root = math.exp(-discount * loop.period / 2)
            self.F, self.B = root * (self.A - self.B @ self.K), root * self.B
        # The selected cost is evaluated for its gap, its value and its verdict.
        self._latest: tuple[Tensor, tuple[Tensor, Tensor]] | None = None
        self.weights: Tensor | None = None  # of the policy's equations, for a diagonal cost
        self.rank = 0  # the dimension of the admitted R, or of the admitted diagonal costs

    def policy(self, x: Tensor) -> Tensor:
        return -x @ self.gain.T

    @cached_property
    def _decays(self) -> bool:
        poles = torch.linalg.eigvals(self.F)
        if self.discrete:
            return bool(poles.abs().max() < 1 - ROUNDOFF)
        return bool(poles.real.max() < -100 * ROUNDOFF * poles.abs().max())

    @cached_property
    def _reach(self) -> tuple[Tensor, Tensor]:
        """BᵀP = R·reach + Z·dead, with an unknown Z (m, k) on the k directions that F all but erases."""
        if not self.discrete:
            return self.K, self.K[:0]
        U, s, Vh = torch.linalg.svd(self.F)
        alive = int((s > _DEAD).sum()) if self.like is None else len(s) - len(self.like._reach[1])
        reach = self.K @ Vh[:alive].T / s[:alive] @ U[:, :alive].T
        return reach, U[:, alive:].T * self._size(reach) / self.space.m**0.5

    def _size(self, reach: Tensor) -> Tensor:
        return positive(torch.maximum(reach.norm(), self.K.norm()))

    def _unknowns(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """R and BᵀP, for coordinates (..., ·) that hold the packed R and then Z."""
        (reach, dead), split = self._reach, self.space.split
        R, Z = (
            unpack(coordinates[..., :split]),
            coordinates[..., split:].unflatten(-1, (len(reach), len(dead))),
        )
        return R, R @ reach + Z @ dead

    def stable(self, cost: Tensor) -> bool:
        return self._decays

    @cached_property
    def _input_axes(self) -> tuple[Tensor, Tensor, Tensor]:
        """The SVD of B, with all left vectors. Those beyond the rank span the null space of Bᵀ."""
        U, s, Vh = torch.linalg.svd(self.B)
        rank = int((s > 100 * ROUNDOFF * s[0]).sum())
        return U, s[:rank], Vh[:rank]

    def _match(self, wanted: Tensor) -> Tensor:
        """The smallest symmetric P for which BᵀP is nearest to `wanted` (..., m, n)."""
        U, s, Vh = self._input_axes
        padded = torch.nn.functional.pad(s, (0, len(U) - len(s)))
        half = U[:, : len(s)] @ (s[:, None] * (Vh @ wanted @ U) / (s[:, None] ** 2 + padded**2)) @ U.T
        return half + half.mT

    def _state_cost(self, P: Tensor, R: Tensor) -> Tensor:
        return pack((P - self.F.T @ P @ self.F if self.discrete else -2 * P @ self.F) - self.K.T @ R @ self.K)

    def _evaluate(self, costs: Tensor) -> tuple[Tensor, Tensor]:
        if self._latest is None or self._latest[0] is not costs:
            self._latest = costs, self._solve(costs)
        return self._latest[1]

    def _solve(self, costs: Tensor) -> tuple[Tensor, Tensor]:
        """The policy's value P and the residual of its policy equation, for costs (..., A)."""
        R, Q = unpack(costs[..., : self.space.split]), unpack(costs[..., self.space.split :])
        solve = stein if self.discrete else lyapunov
        P = solve(self.F, Q + self.K.T @ R @ self.K) if self._decays else self._match(R @ self._reach[0])
        P = P.nan_to_num().clamp(-(ROUNDOFF**-2), ROUNDOFF**-2)  # the value of a wild estimate overflows
        return P, (self.B.T @ P @ self.F if self.discrete else self.B.T @ P) - R @ self.K

    def _diagonal_costs(self) -> Tensor:
        return torch.nn.functional.one_hot(self.space.diagonal, len(self.space.unit_inputs)).to(self.K).T

    @cached_property
    def _admitted(self) -> tuple[Tensor, Tensor]:
        """Directions of R, or of a diagonal cost, by rising relative residual of the gain."""
        if self.problem.diagonal:
            columns = self._diagonal_costs()
            residual = self._evaluate(columns.T)[1].flatten(1).T
            # Each state's weight is measured by its effect on the gain, which differs widely between states.
            effect = column_effects(residual, ROUNDOFF)
            s, directions = singular_directions(residual / effect)
            if (weights := (self.like or self).weights) is not None:
                effect = positive((weights @ residual).norm(dim=0))
                directions = singular_directions(weights @ residual / effect)[1]
            return s, columns @ (directions / effect[:, None])
        (reach, dead), (U, strengths, Vh) = self._reach, self._input_axes
        R, wanted = self._unknowns(eye(self.space.split + len(reach) * len(dead), reach))
        # A symmetric P exists if `wanted` lies in the range of Bᵀ and its product with B is symmetric.
        turned, i, j = Vh @ wanted, *torch.triu_indices(len(Vh), len(Vh), 1, device=Vh.device)
        product = turned @ U[:, : len(Vh)] * strengths
        residuals = [(product - product.mT)[:, i, j] / torch.hypot(strengths[i], strengths[j])]
        if len(Vh) < len(reach):
            residuals.append((wanted - Vh.T @ turned).flatten(1))
        residuals = [residual / self._size(reach) for residual in residuals]
        if len(dead):
            residuals.append((wanted @ self.F - R @ self.K).flatten(1) / positive(self.K.norm()))
        return singular_directions(self.space.m**0.5 * torch.cat(residuals, 1).T)

    def family(self, error: float) -> Tensor | LyapunovSpan:
        s, directions = self._admitted
        # Three times the error, within rounding and a residual that nobody would call optimal.
        self.rank = max(int((s <= min(max(3 * error, SOLVER_TOLERANCE), MOST_FREE_RESIDUAL)).sum()), 1)
        if self.problem.diagonal:
            return self._span(directions[:, : self.rank])
        # Some cost must weigh the inputs, however badly it fits.
        weighs = directions[: self.space.split].norm(dim=0) > LOG_RESOLUTION
        self.rank = max(self.rank, int(weighs.int().argmax()) + 1)
        R, wanted = self._unknowns(directions[:, : self.rank].T)
        others = torch.cat([pack(R), self._state_cost(self._match(wanted), R)], 1).T
        null = self._input_axes[0][:, len(self._input_axes[1]) :]
        if not null.shape[1]:
            return torch.linalg.qr(others).Q
        # FᵀPF − P is the symmetric part of (F + I)ᵀP(F − I), as FᵀP + PF is of 2·IᵀPF.
        moved = self.F.T @ null
        span = LyapunovSpan(*((moved + null, moved - null) if self.discrete else (null, moved)), others)
        return span.conditioned() if span.shape[1] > FEW_COLUMNS else span.orthonormal()

    def weigh(self, loops: list[LinearLoop], error: float) -> None:
        """Generalised least squares, where a diagonal cost has fewer weights than the gain has entries.

        `loops` are draws of the noise, from which the covariance of the equations follows.
        """
        if not (
            self.problem.diagonal and self.space.m > 1 and self._decays and self.family(error).shape[1] == 1
        ):
            return
        cost = self._admitted[1][:, 0]
        R = unpack(cost[: self.space.split]).diagonal()
        if (R * R[0] > 0).all():
            to_gain = R.repeat_interleave(self.space.n).reciprocal()
            residuals = torch.stack(
                [LinearReduction(self.space, loop, self)._solve(cost)[1] for loop in loops]
            )
            errors = (residuals - self._solve(cost)[1]).flatten(1) * to_gain
            spread = errors.T @ errors / positive(errors.square().sum()) + _SHRINKAGE * eye(
                len(to_gain), R
            ) / len(to_gain)
            self.weights = torch.linalg.solve_triangular(
                torch.linalg.cholesky(spread), to_gain.diag(), upper=False
            )
            del self._admitted

    def _span(self, diagonal_costs: Tensor) -> Tensor:
        places = self.space.diagonal
        return diagonal_costs.index_copy(0, places, torch.linalg.qr(diagonal_costs[places]).Q)

    def relaxation(self) -> tuple[Tensor, Tensor] | None:
        if not self._decays or (self.space.n > _LARGEST_RELAXATION and not self.problem.diagonal):
            return None
        columns = self._diagonal_costs()
        columns = columns if self.problem.diagonal else eye(len(columns), columns)
        return columns, self._evaluate(columns.T)[1].flatten(1).T / positive(self.K.norm())

    def value(self, cost: Tensor) -> Tensor:
        scale, basis = self.problem.state_scale, self.problem.value_basis
        return cast(Polynomial, basis).weights(self._evaluate(cost)[0] / (scale * scale[:, None]))

    def _newton_step(self, cost: Tensor, costs: Tensor) -> Tensor:
        """The change of gain in one step of Kleinman's iteration, relative to the gain."""
        curvature = unpack(cost[: self.space.split])
        if self.discrete:
            curvature = curvature + self.B.T @ self._evaluate(cost)[0] @ self.B
        step = torch.linalg.solve(curvature, self._evaluate(costs)[1])
        return self._gain_error(cost, step)

    def _gain_error(self, cost: Tensor, changes: Tensor) -> Tensor:
        """Inputs count by what they cost, so that one which is hardly used does not decide alone."""
        prices = positive(unpack(cost[: self.space.split]).diagonal().abs()).sqrt()[:, None]
        prices = prices.clamp(min=_CHEAPEST * prices.max())
        return (prices * changes).norm(dim=(-2, -1)) / positive((prices * self.K).norm())

    def gap(self, cost: Tensor) -> float:
        return float(self._newton_step(cost, cost))

    def _follow(self, cost: Tensor, P: Tensor, rank: int) -> Tensor:
        """A cost near `cost`, whose value is `P`, that makes this policy optimal."""
        directions = self._admitted[1][:, :rank]
        if self.problem.diagonal:
            basis = self._span(directions)
            return basis @ (basis.T @ cost)
        dead = self._reach[1]
        Z = self.B.T @ P @ dead.T / dead.square().sum(1)
        R, wanted = self._unknowns(
            directions @ (torch.cat([cost[: self.space.split], Z.flatten()]) @ directions)
        )
        return torch.cat([pack(R), self._state_cost(P + self._match(wanted - self.B.T @ P), R)])

    def changes(self, cost: Tensor, loops: list[LinearLoop]) -> list[Change]:
        """How `cost` and the gain move from this loop to each of `loops`. Call `family` first."""
        P = self._evaluate(cost)[0]
        own = self._follow(cost, P, self.rank)

        def change(other: LinearReduction) -> Change:
            # Without a stable loop no cost can be solved for, and the error of the loop itself stands in.
            loop = 0.0 if self._decays else ratio(other.F - self.F, self.F)
            moved = max(float(self._gain_error(cost, other.K - self.K)), loop)
            return Change(other._follow(cost, P, self.rank) - own, other.gain - self.gain, moved)

        return [change(LinearReduction(self.space, loop, self)) for loop in loops]

    def distance(self, loops: list[LinearLoop]) -> float:
        """The root mean square of the relative differences that decide which costs are admitted."""

        def square(other: LinearReduction) -> float:
            # The drift matters only where the cost must be diagonal.
            speed = self.F - eye(self.space.n, self.F) * self.discrete
            drift = ratio(other.A - self.A, speed) * self.problem.diagonal
            return max(ratio(other.K - self.K, self.K), ratio(other.B - self.B, self.B), drift) ** 2

        return math.sqrt(
            sum(square(LinearReduction(self.space, loop)) for loop in loops) / max(len(loops), 1)
        )

    def forward_errors(self, cost: Tensor, changes: list[Change]) -> Tensor:
        errors = self._newton_step(cost, torch.stack([change.cost for change in changes]))
        return torch.maximum(errors, errors.new_tensor([change.policy for change in changes]))
