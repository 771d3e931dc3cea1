"""95 % intervals: how far the reported cost would move with other data from the same controller."""

from collections.abc import Collection
from dataclasses import replace

import torch
from scipy.special import stdtrit
from torch import Tensor

from torchioc.diagnostics.equivalence import equivalent_costs
from torchioc.diagnostics.judgement import Judgement
from torchioc.numerics.tolerances import CONFIDENCE, INTERVAL_Z, SOLVER_TOLERANCE
from torchioc.optimality.analysis import Analysis

Intervals = dict[str, tuple[Tensor, Tensor]]


def with_intervals(
    judgement: Judgement,
    analysis: Analysis,
    cost: Tensor,
    gain: Tensor | None,
    unbounded: Collection[str] = (),
) -> Judgement:
    """`judgement` with the errors and the equivalents of the cost vector `cost`, and the errors of `gain`.

    The weights named in `unbounded` get infinite intervals.
    """
    centres = analysis.family.space.parts(cost) | ({} if gain is None else {"K": gain})
    moves = _deviations(analysis, centres, cost)
    moves |= {name: rows.abs() + torch.inf for name, rows in moves.items() if name in unbounded}
    return replace(
        judgement,
        intervals=judgement.intervals | intervals(centres, moves),
        deviations=moves,
        equivalents=equivalent_costs(analysis.family, cost),
    )


def intervals(centres: dict[str, Tensor], moves: dict[str, Tensor]) -> Intervals:
    """Bounds around those of R, Q_matrix, W_Q and K that are in `centres`, from their deviations."""
    widths = {name: rows.norm(dim=0) for name, rows in moves.items()}
    return {name: (centre - widths[name], centre + widths[name]) for name, centre in centres.items()}


def _deviations(analysis: Analysis, centres: dict[str, Tensor], cost: Tensor) -> dict[str, Tensor]:
    """k joint moves of the `centres`, (k, ...) each, whose norm over k is the half-width of the interval."""
    space, best = analysis.family.space, analysis.cost_vector
    rows = [{name: SOLVER_TOLERANCE * c.abs().max() * torch.ones_like(c) for name, c in centres.items()}]
    # A method may have stopped short of the best match. Moves among equivalent costs are no error.
    rows.append(space.parts(analysis.family.beside(cost - best)))
    if "K" in centres and analysis.reduction.gain is not None:
        rows[-1]["K"] = centres["K"] - analysis.reduction.gain
    for source, changes in analysis.errors.items():
        moves = analysis.family.aligned(torch.stack([change.cost for change in changes], 1).nan_to_num())
        moves = moves - best[:, None] * (space.trace(moves) / space.m)
        # The variance of the bootstrap draws is itself an estimate, which calls for Student's quantile.
        quantile = float(stdtrit(len(changes), (1 + CONFIDENCE) / 2)) if source == "noise" else INTERVAL_Z
        weight = quantile / len(changes) ** 0.5
        for move, change in zip(moves.T, changes, strict=True):
            rows.append(
                space.parts(weight * move) | ({} if change.gain is None else {"K": weight * change.gain})
            )
    return {name: torch.stack([row.get(name, 0 * c) for row in rows]) for name, c in centres.items()}
