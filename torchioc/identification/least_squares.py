"""Linear least squares that knows how well the data excite it, and its cross-validation and jackknife."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchioc.numerics.linalg import Randomness, eye, positive
from torchioc.numerics.tolerances import ROUNDOFF, SOLVER_TOLERANCE, TINY

ROUNDING = (
    ROUNDOFF / 10
)  # a relative residual of some hundred ulps: the least that any error estimate assumes
UNSEEN = SOLVER_TOLERANCE / 10  # directions that the data excite less than this are left out of a regression
FOLDS = 8  # each refit keeps 7/8 of the rows, and the jackknife has as many draws
_BLOCKS = 5 * FOLDS  # so that each fold draws on five parts of the record
_CUTOFF = 10 * ROUNDOFF  # a singular value of unit columns; smaller ones are mostly rounding


class StageValues(NamedTuple):
    """One relative size for the policy's equations, and one for those of the motion."""

    policy: float
    motion: float


class LinearRegression:
    """targets ≈ features·C, by the singular value decomposition.

    Directions with a singular value under `least` are left out. By default that is `UNSEEN` of the largest.

    Attributes:
        excitation: The singular values, largest first. They are all about 1 if the features are orthonormal
            over the data's range, and the data cover that range.
        basis: Orthonormal columns that span the features.
    """

    def __init__(self, features: Tensor, least: float | None = None) -> None:
        square = pad(features, (0, 0, 0, max(features.shape[1] - len(features), 0)))
        U, self.excitation, self.axes = torch.linalg.svd(square, full_matrices=False)
        self.kept = self.excitation > (least or UNSEEN * self.excitation[:1])
        self.features, self.basis = features, U[: len(features), self.kept]

    @property
    def coverage(self) -> float:
        """The weakest direction's excitation, as a share of the strongest's."""
        return float(self.excitation[-1] / self.excitation[0].clamp(min=TINY))

    def solve(self, targets: Tensor) -> Tensor:
        return self.axes[self.kept].T / self.excitation[self.kept] @ (self.basis.T @ targets)

    def residuals(self, targets: Tensor) -> Tensor:
        return targets - self.basis @ (self.basis.T @ targets)

    def hidden_error(self, residuals: Tensor, random: Randomness) -> Tensor:
        """A draw of the coefficients' error, if the features absorb as much as each target's residual shows.

        Along a few runs, weak directions absorb a smooth model error, so the residual understates it there.
        """
        least = torch.finfo(residuals.dtype).eps / 2 * self.excitation[0]
        s = self.excitation.flip(0).maximum(least).clamp(min=TINY ** (1 / 3))
        response = (s[-1] / (30 * s)).clamp(1, 30) / s / len(s) ** 0.5
        return self.axes.flip(0).T @ (response[:, None] * random.normal(len(s), len(residuals)) * residuals)


def span_of(columns: Tensor) -> LinearRegression:
    """The regression on `columns` of any sizes, for its `residuals`."""
    return LinearRegression(columns / positive(columns.norm(dim=0)), _CUTOFF)


class CrossValidation(NamedTuple):
    """A regression reduced to  factor·C ≈ projections[0]."""

    factor: Tensor  # (r, L)
    projections: Tensor  # (1 + FOLDS, r, n): from all rows, then the jackknife's draws
    residual: Tensor  # (N, n), in-sample
    held_out: Tensor  # (N, n), each row's residual when its fold is not fitted


def fold_of_rows(rows: Tensor) -> Tensor:
    """Neighbouring rows share their errors, so they are left out together."""
    return torch.arange(len(rows), device=rows.device) * _BLOCKS // len(rows) % FOLDS


def cross_validate(columns: Tensor, targets: Tensor, nuisance: Tensor | None = None) -> CrossValidation:
    """targets ≈ columns·C + nuisance·anything, on all rows and without each fold."""
    known, sizes = span_of(columns[:, :0] if nuisance is None else nuisance), positive(columns.norm(dim=0))
    own = LinearRegression(known.residuals(known.residuals(columns)) / sizes, _CUTOFF)
    basis, targets = torch.cat([known.basis, own.basis], 1), known.residuals(targets)
    residual, folds, shifts = own.residuals(targets), fold_of_rows(basis), []
    held_out = residual.clone()
    for rows in (folds == fold for fold in range(FOLDS)):
        part = basis[rows]
        rest = (1 + 10 * _CUTOFF) * eye(basis.shape[1], basis) - part.T @ part
        shifts.append(-torch.linalg.solve(rest, part.T @ residual[rows]))
        held_out[rows] -= part @ shifts[-1]
    moves = torch.stack(shifts)[:, known.basis.shape[1] :]
    # The jackknife's variance is FOLDS − 1 times the mean square of the refits' deviations.
    draws = pad((FOLDS - 1) ** 0.5 * (moves - moves.mean(0)), (0, 0, 0, 0, 1, 0))
    factor = (own.excitation[:, None] * own.axes)[own.kept] * sizes
    return CrossValidation(factor, own.basis.T @ targets + draws, residual, held_out)
