"""95 % intervals: how far the reported cost would move with other data from the same controller."""

import torch
from torch import Tensor

from torchioc.optimality.analysis import Analysis

Intervals = dict[str, tuple[Tensor, Tensor]]

_NORMAL_QUANTILE = 1.959964
_SOLVER_ACCURACY = 1e-9


def intervals(analysis: Analysis, centres: dict[str, Tensor]) -> Intervals:
    """Bounds around those of R, Q_matrix, W_Q and K that are in `centres`."""
    space, member = analysis.family.space, analysis.member
    squares = {name: (_SOLVER_ACCURACY * centre.abs().max()) ** 2 for name, centre in centres.items()}
    # A method may have stopped short of the best match. Moves among equivalent costs are no error.
    lags = space.parts(analysis.family.beside(space.member(centres["R"], centres["W_Q"]) - member))
    if "K" in centres and analysis.reduction.gain is not None:
        lags["K"] = centres["K"] - analysis.reduction.gain
    squares = {name: square + lags.get(name, 0) ** 2 for name, square in squares.items()}
    for source, changes in analysis.errors.items():
        moves = analysis.family.aligned(torch.stack([change.cost for change in changes], 1).nan_to_num())
        moves = moves - member[:, None] * (space.trace(moves) / space.m)
        weight = (_quantile(len(changes)) if source == "noise" else _NORMAL_QUANTILE) ** 2 / len(changes)
        for move, change in zip(moves.T, changes, strict=True):
            parts = space.parts(move) | ({} if change.gain is None else {"K": change.gain})
            for name in parts.keys() & squares.keys():
                squares[name] = squares[name] + weight * parts[name].square()
    return {
        name: (centre - squares[name].sqrt(), centre + squares[name].sqrt())
        for name, centre in centres.items()
    }


def _quantile(draws: int) -> float:
    """Student's quantile by its series in 1/draws, which spares a clean fit the import of SciPy."""
    z = _NORMAL_QUANTILE
    return z + (z**3 + z) / (4 * draws) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * draws**2)
