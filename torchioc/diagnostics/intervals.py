"""95 % intervals: how far the reported cost would move with other data from the same controller."""

import torch
from torch import Tensor

from torchioc.optimality.analysis import Analysis

Intervals = dict[str, tuple[Tensor, Tensor]]

_NORMAL_QUANTILE = 1.959964
_SOLVER_ACCURACY = 1e-9


def intervals(centres: dict[str, Tensor], moves: dict[str, Tensor]) -> Intervals:
    """Bounds around those of R, Q_matrix, W_Q and K that are in `centres`, from their `deviations`."""
    widths = {name: rows.norm(dim=0) for name, rows in moves.items()}
    return {name: (centre - widths[name], centre + widths[name]) for name, centre in centres.items()}


def deviations(analysis: Analysis, centres: dict[str, Tensor]) -> dict[str, Tensor]:
    """k joint moves of the `centres`, (k, ...) each, whose norm over k is the half-width of the interval."""
    space, member = analysis.family.space, analysis.cost_vector
    rows = [{name: _SOLVER_ACCURACY * c.abs().max() * torch.ones_like(c) for name, c in centres.items()}]
    # A method may have stopped short of the best match. Moves among equivalent costs are no error.
    rows.append(space.parts(analysis.family.beside(space.cost_vector(centres["R"], centres["W_Q"]) - member)))
    if "K" in centres and analysis.reduction.gain is not None:
        rows[-1]["K"] = centres["K"] - analysis.reduction.gain
    for source, changes in analysis.errors.items():
        moves = analysis.family.aligned(torch.stack([change.cost for change in changes], 1).nan_to_num())
        moves = moves - member[:, None] * (space.trace(moves) / space.m)
        weight = (_quantile(len(changes)) if source == "noise" else _NORMAL_QUANTILE) / len(changes) ** 0.5
        for move, change in zip(moves.T, changes, strict=True):
            rows.append(space.parts(weight * move))
            if change.gain is not None:
                rows[-1]["K"] = weight * change.gain
    return {name: torch.stack([row.get(name, 0 * c) for row in rows]) for name, c in centres.items()}


def _quantile(draws: int) -> float:
    """Student's quantile by its series in 1/draws, which spares a clean fit the import of SciPy."""
    z = _NORMAL_QUANTILE
    return z + (z**3 + z) / (4 * draws) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * draws**2)
