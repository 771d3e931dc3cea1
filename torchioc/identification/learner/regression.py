"""Least squares with nuisance columns, judged on blocks of rows that were left out."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchioc.numerics.linalg import eye, positive

FOLDS = 8  # each refit keeps 7/8 of the rows, and the jackknife has as many draws
_BLOCKS = 5 * FOLDS  # so that each fold draws on five parts of the record
_CUTOFF = 1e-11  # a singular value of unit columns; smaller ones are mostly rounding
_REACH = 8  # rows on each side: enough for a rough size, and still local


@dataclass(frozen=True)
class Regression:
    """targets ≈ nuisance·anything + columns·C, reduced to  factor·C ≈ projections[0]."""

    factor: Tensor  # (r, L)
    projections: Tensor  # (1 + FOLDS, r, n): from all rows, then the jackknife's draws
    fresh: Tensor  # (N, L), what the nuisance leaves of the columns
    residual: Tensor  # (N, n), in-sample
    held_out: Tensor  # (N, n), each row's residual when its block is not fitted


def fold_of_rows(rows: Tensor) -> Tensor:
    """Neighbouring rows share their errors, so they are left out together."""
    return torch.arange(len(rows), device=rows.device) * _BLOCKS // len(rows) % FOLDS


def orthonormal(A: Tensor) -> Tensor:
    """A basis of the span of A's columns."""
    U, s, _ = torch.linalg.svd(A / positive(A.norm(dim=0)), full_matrices=False)
    return U[:, s > _CUTOFF * s[:1]]


def without(basis: Tensor, A: Tensor) -> Tensor:
    return A - basis @ (basis.T @ A)


def regress(nuisance: Tensor, columns: Tensor, targets: Tensor) -> Regression:
    known, sizes = orthonormal(nuisance), positive(columns.norm(dim=0))
    fresh = without(known, without(known, columns))
    U, s, Vh = torch.linalg.svd(fresh / sizes, full_matrices=False)
    kept = s > _CUTOFF
    basis = torch.cat([known, U[:, kept]], 1)
    residual = without(basis, targets)
    held_out, shifts = leave_out(basis, residual)
    projection = U[:, kept].T @ without(known, targets)
    shifts = shifts[:, known.shape[1] :]
    # The jackknife's variance is FOLDS − 1 times the mean square of the refits' deviations.
    draws = projection + math.sqrt(FOLDS - 1) * (shifts - shifts.mean(0))
    factor = s[kept, None] * Vh[kept] * sizes
    return Regression(factor, torch.cat([projection[None], draws]), fresh, residual, held_out)


def leave_out(basis: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """Held-out residuals of a fit in an orthonormal `basis`, and how omitting each fold moves its weights."""
    folds, held_out, shifts = fold_of_rows(basis), residual.clone(), []
    for fold in range(FOLDS):
        rows = folds == fold
        part = basis[rows]
        rest = (1 + 1e-10) * eye(basis.shape[1], basis) - part.T @ part
        shifts.append(-torch.linalg.solve(rest, part.T @ residual[rows]))
        held_out[rows] -= part @ shifts[-1]
    return held_out, torch.stack(shifts)


def local_size(residual: Tensor) -> Tensor:
    """The root mean square of `residual`, (N, n), among each row's neighbours in time."""
    power = residual.square().sum(1)[None]
    return torch.nn.functional.avg_pool1d(power, 2 * _REACH + 1, 1, _REACH, count_include_pad=False)[0].sqrt()


def unexplained(columns: Tensor, targets: Tensor) -> Tensor:
    """The held-out residuals of `targets` on `columns`."""
    basis = orthonormal(columns)
    return leave_out(basis, without(basis, targets))[0]
