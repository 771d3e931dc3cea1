"""Limits as a log shows them: which samples are at one, which the log rests on, and which it breaks.

`values` is (N, k), with the runs end to end between `edges`. Bounds are scalars or (k,), and may be infinite.
A path constraint is `values = path(x, u, c)` with the bounds −inf and 0.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from torchioc.errors import DataError
from torchioc.numerics.linalg import spread_evenly
from torchioc.numerics.tolerances import CRITICAL_Z, LEVEL, LOG_RESOLUTION

Bound = Tensor | float

_SOLVER_GAP = 10 * LOG_RESOLUTION  # of a signal's range: how far inside a bound an interior-point method ends
_PLATEAU_LEVEL = LEVEL / 100  # a log has tens of sides to test, each at two widths
_MOST_DIFFERENCES = 5000  # give a median to 2 %


def noise_level(values: Tensor, edges: Sequence[int]) -> Tensor:
    """(k,): the standard deviation of white noise, from fourth differences. Coarse samples overstate it."""
    rows = torch.arange(len(values), device=values.device)
    run = torch.bucketize(rows, rows.new_tensor(edges), right=True)
    rows = spread_evenly(rows[:-4][run[4:] == run[:-4]], _MOST_DIFFERENCES)
    if not len(rows):
        return values.new_zeros(values.shape[1])
    differences = torch.stack([values[rows + lag] for lag in range(5)]).diff(n=4, dim=0)[0]
    return differences.abs().quantile(0.5, dim=0) / (70**0.5 * float(ndtri(3 / 4)))


def limit_margin(values: Tensor, low: Bound, high: Bound, edges: Sequence[int]) -> Tensor:
    """(k,): the distance from a bound within which a sample counts as at it.

    That is a solver's tolerance, and the noise, which shows in the samples that lie beyond the bound.
    """
    excess = torch.maximum(values - high, low - values).clamp(min=0)
    scatter = excess.norm(dim=0) / (excess > 0).sum(0).clamp(min=1).sqrt()
    within = values.clamp(
        *(torch.as_tensor(side, dtype=values.dtype, device=values.device) for side in (low, high))
    )
    return _SOLVER_GAP * _span(within) + CRITICAL_Z * scatter.minimum(noise_level(values, edges))


def active_sides(values: Tensor, low: Bound, high: Bound, edges: Sequence[int]) -> Tensor:
    """(N, k) of int8: −1 at or below the lower bound, 1 at or above the upper, and 0 between them."""
    margin = limit_margin(values, low, high, edges)
    return torch.where(values >= high - margin, 1, -(values <= low + margin).int()).to(torch.int8)


def check_limits(
    values: Tensor, low: Bound, high: Bound, edges: Sequence[int], names: Sequence[str], argument: str
) -> None:
    """Refuses a log that breaks the bounds by more than its noise. A run may start outside them."""
    excess = torch.maximum(values - high, low - values)
    excess[list(edges[:-1])] = 0
    # Twice the largest of so many draws, since the differences show only half of a disturbance.
    allowed = -2 * float(ndtri(LEVEL / values.numel())) * noise_level(values, edges) + LEVEL * _span(values)
    if (broken := excess > allowed).any():
        row, j = divmod(int((excess * broken).argmax()), values.shape[1])
        run = int(np.searchsorted(edges, row, side="right")) - 1
        raise DataError(
            f"The log breaks {argument} by more than its noise in {int(broken.any(1).sum()):,} samples. "
            f"{names[j]} is {float(values[row, j]):.6g} at sample {row - edges[run]} of run {run}, which is "
            f"{float(excess[row, j]):.3g} beyond its limit. Check the units and the order of {argument}, or "
            "widen it."
        )


def resting_box(values: Tensor, edges: Sequence[int], idle_starts: bool = False) -> tuple[Tensor, Tensor]:
    """The bounds (k,) that the log rests on. The others are infinite.

    With `idle_starts`, a run may wait at any value before it moves, as states do. Otherwise only at zero.
    """
    columns, noises = values.detach().cpu().numpy().T, noise_level(values, edges).tolist()
    low, high = (
        values.new_tensor(
            [
                sign * _upper_bound(sign * column, noise, edges, idle_starts)
                for column, noise in zip(columns, noises, strict=True)
            ]
        )
        for sign in (-1, 1)
    )
    # A side with too few samples of its own counts if it mirrors the other, within the scatter there.
    least, most, bound = values.amin(0), values.amax(0), high.minimum(-low)
    scatter = (most - high).maximum(low - least)
    mirrored = (least + most).abs() <= LOG_RESOLUTION * _span(values) + scatter
    return (-bound).where(mirrored & low.isinf(), low), bound.where(mirrored & high.isinf(), high)


def _upper_bound(column: np.ndarray, noise: float, edges: Sequence[int], idle_starts: bool) -> float:
    """The largest value of `column`, if it rests there or visibly touches it, or else infinity."""
    top, span, changes = column.max(), np.ptp(column), np.flatnonzero(np.diff(column))
    if len(changes) < 2:
        return np.inf
    # An input that is held, or a coarse sensor, repeats its values without any limit.
    hold, levels = int(np.median(np.diff(changes))), np.unique(column)
    quantum = np.diff(levels).min() * (2 * len(levels) < len(changes))
    exact = max(_SOLVER_GAP * span, quantum)
    for width in (exact, max(exact, 2 * CRITICAL_Z * noise)):
        depths, idle = (top - column[a:b] for a, b in pairwise(edges)), idle_starts or abs(top) <= width
        # A parabola that stays within w for some time falls by at most 4w in twice that time; 5w with noise.
        rests = [
            (depth, fall)
            for run in depths
            for depth, fall in _plateaus(run, width, hold, idle)
            if fall > 5 * (width + 2 * quantum)
        ]
        # A signal that moves by `fall` stays within ±w by chance, at each further sample, this rarely.
        if math.prod((2 * width / fall) ** (len(depth) / hold - 1) for depth, fall in rests) < _PLATEAU_LEVEL:
            return float(top - np.median(np.concatenate([depth for depth, _ in rests])))
    ends = column[np.concatenate([edges[:-1], np.array(edges[1:]) - 1])]
    return float(top) if ends.max() < top - exact and _is_no_chance(levels) else np.inf


def _plateaus(depth: np.ndarray, width: float, hold: int, idle: bool) -> Iterator[tuple[np.ndarray, float]]:
    """Each segment of a run with a `depth` within `width`, and the fall within half its length on both sides.

    One side is enough at the start of a run that is not `idle`, and at its end after an abrupt arrival.
    """
    bounds = np.flatnonzero(np.diff(depth <= width, prepend=False, append=False)).reshape(-1, 2)
    for start, stop in bounds[np.diff(bounds)[:, 0] >= (2 + (bounds[:, 0] == 0)) * hold]:
        reach = max((stop - start + 1) // 2 - hold, 1)
        before = depth[max(start - reach, 0) : start].max(initial=0 if start or idle else np.inf)
        after = depth[stop : stop + reach].max(initial=0)
        if stop == len(depth) and start and depth[start - 1] > width / LEVEL:
            after = before
        yield depth[start:stop], min(before, after)


def _is_no_chance(levels: np.ndarray) -> bool:
    """Whether the largest of the sorted `levels` is a round number or mirrors the least, as the next do not.

    To a log's resolution either happens by chance less than once in a thousand times. So a limit shows even
    where a plan touches it in one sample.
    """
    resolution, margin = np.ptp(levels) * np.array([LOG_RESOLUTION, _SOLVER_GAP])
    inner = levels[(levels > levels[0] + margin) & (levels < levels[-1] - margin)]
    if len(inner) < 3 or abs(levels[-1]) <= margin:
        return False
    printed = all(float(f"{level:.5g}") == level for level in inner[-3:])
    is_round = abs(float(f"{levels[-1]:.2g}") - levels[-1]) <= resolution
    mirrors = abs(levels[0] + levels[-1]) <= resolution < abs(inner[0] + inner[-1])
    return bool(not printed and (is_round or mirrors))


def _span(values: Tensor) -> Tensor:
    return values.amax(0) - values.amin(0)
