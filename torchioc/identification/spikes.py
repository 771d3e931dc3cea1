"""Isolated wrong samples: those without which their neighbours lie on a smooth curve."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchioc.identification.roughness import Level
from torchioc.identification.stencils import Channels, difference_weights

_WINDOW = 13
_DEGREE = 5
_MOST_IN_WINDOW = 3
_SIGMAS = 6.0
_CONTRAST = 30.0  # a spike over what is left without it; kinks and steps stay below half of this
_MOST_LEVERAGE = 0.8
_BATCH = 128
_CHUNK_VALUES = 1 << 16
_CROWDED = 0.15


def find_spikes(channels: Channels, levels: Sequence[Level]) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each channel that has spikes, their rows, and the values that their neighbours imply."""
    n = channels.x.shape[1]
    for first, block in ((0, channels.x), (n, channels.u)):
        span = slice(first, first + block.shape[1])
        rows, columns, heights = _suspects(channels, block, channels.floors[span], np.array(levels[span]))
        for column in np.unique(columns):
            channel, own = first + int(column), columns == column
            found, values = _confirmed(
                channels, channel, levels[channel], rows[own][np.argsort(-heights[own])]
            )
            if channel >= n:
                # A short pulse to a level that the input often takes was commanded.
                usual, counts = np.unique(channels.samples[channel], return_counts=True)
                commanded = np.isin(block[found, column], usual[counts > 0.05 * counts.sum()])
                if channels.is_staircase(channel):
                    found, values = found[~commanded], values[~commanded]
            if len(found) and not channels.is_foreseen(channel, found):
                yield channel, found, values


def _suspects(
    channels: Channels, block: np.ndarray, floors: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, columns and heights of the places where fourth differences zigzag above the noise."""
    found = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    count = max(_CHUNK_VALUES // block.shape[1], 256)
    additive = np.tile(np.maximum(2.2 * levels[:, 0], 3 * floors), (min(count + 2, len(block)), 1))
    for start in range(0, len(block) - 6, count):
        values, t = block[start : start + count + 6], channels.t[start : start + count + 6]
        run = np.searchsorted(channels.edges, [start, start + len(t)], side="right")
        joins = channels.edges[run[0] : run[1]] - start
        fourth = _fourth_differences(t, values, joins[joins < len(t)])
        bar = additive[: len(fourth)]
        if levels[:, 1].any():
            bar = np.hypot(bar, 2.2 * levels[:, 1] * np.minimum(np.abs(values[1:-3]), np.abs(values[3:-1])))
        up = fourth > bar
        if not up.any():
            continue
        down = -fourth > bar
        zigzag = (up[1:-1] & down[:-2] & down[2:]) | (down[1:-1] & up[:-2] & up[2:])
        rows, columns = np.divmod(np.flatnonzero(zigzag), block.shape[1])
        sparse = (np.bincount(columns) <= max(_CROWDED * len(zigzag), 12))[columns]
        rows, columns = rows[sparse], columns[sparse]
        found.append((start + rows + 3, columns, np.abs(fourth[rows + 1, columns])))
    rows, columns, heights = (np.concatenate(parts) for parts in zip(*found, strict=True))
    return rows, columns, heights


def _fourth_differences(t: np.ndarray, values: np.ndarray, joins: np.ndarray) -> np.ndarray:
    """Of unit gain for white noise. The clock is carried across the `joins` of runs."""
    steps = np.diff(t)
    steps[joins - 1] = steps.max()
    if np.ptp(steps) < 1e-7 * steps[0]:
        fourth = np.diff(values, 4, axis=0)
        fourth *= 1 / np.sqrt(70)
        return fourth
    clock, count = np.concatenate([[0.0], steps.cumsum()]), len(t) - 4
    weights = difference_weights(np.stack([clock[j : j + count] for j in range(5)]))
    stencils = np.lib.stride_tricks.sliding_window_view(values, 5, axis=0)
    return (stencils @ weights.T[:, :, None])[..., 0]


def _confirmed(
    channels: Channels, channel: int, level: Level, suspects: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The spikes around `suspects`, which come tallest first: a batch without any ends the search."""
    run = np.searchsorted(channels.edges, suspects, side="right")
    first, stop = channels.edges[run - 1], channels.edges[run]
    usable = (stop - first >= _WINDOW) & (suspects > first) & (suspects < stop - 1)
    starts = np.clip(suspects - _WINDOW // 2, first, stop - _WINDOW)[usable]
    found, values = [np.zeros(0, int)], [np.zeros(0)]
    for batch in range(0, len(starts), _BATCH):
        rows = starts[batch : batch + _BATCH, None] + np.arange(_WINDOW)
        times, samples = channels.t[rows], channels.columns[channel][rows]
        nodes = 2 * (times - times[:, :1]) / (times[:, -1:] - times[:, :1]) - 1
        std = level.std(np.sort(np.abs(samples))[:, -2])
        stray = _stray_samples(nodes, samples, std, 10 * channels.floors[channel])
        wrong = _judged(stray, nodes, samples)
        hit = wrong.any(1)
        if not hit.any():
            break
        found.append(rows[wrong])
        values.append(
            _implied(nodes[hit], samples[hit], stray[hit], _DEGREE if any(level) else 7)[wrong[hit]]
        )
    rows, once = np.unique(np.concatenate(found), return_index=True)
    return rows, np.concatenate(values)[once]


def _stray_samples(nodes: np.ndarray, samples: np.ndarray, std: np.ndarray, floor: float) -> np.ndarray:
    """Drops each window's worst samples one by one, and keeps the verdict if the rest then fit."""
    basis = _polynomials(nodes)
    projector = np.eye(_WINDOW) - basis @ basis.mT
    residual = (projector @ (samples - np.median(samples, axis=1, keepdims=True))[..., None])[..., 0]
    windows = np.arange(len(samples))
    dropped, wrong = np.zeros((2, *samples.shape), bool)
    smallest = np.full(len(samples), np.inf)
    for count in range(1, _MOST_IN_WINDOW + 1):
        freedom = np.maximum(np.diagonal(projector, axis1=1, axis2=2), 1e-9)
        heights = np.where(dropped, 0, np.abs(residual) / np.sqrt(freedom))
        worst = (heights * _worst_pair(projector, residual) if count == 1 else heights).argmax(1)
        dropped[windows, worst] = True
        smallest = np.minimum(smallest, heights[windows, worst])
        direction = projector[windows, worst] / freedom[windows, worst, None]
        residual = residual - direction * residual[windows, worst, None]
        projector = projector - direction[:, :, None] * projector[windows, worst][:, None]
        left = np.sqrt((residual**2).sum(1) / (_WINDOW - _DEGREE - 1 - count))
        tall = smallest > np.maximum(_SIGMAS * np.maximum(std, left), floor)
        alone = left <= np.maximum(2 * std, smallest / _CONTRAST**count)
        wrong[tall & alone] = dropped[tall & alone]
    return wrong


def _judged(stray: np.ndarray, nodes: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The `stray` samples that their window is placed to call spikes."""
    wrong, basis = stray.copy(), _polynomials(nodes)
    # With neighbours on one side only, a step or a fast transient looks just like a spike.
    wrong[wrong[:, 0], : _MOST_IN_WINDOW + 1] = False
    wrong[wrong[:, -1], -_MOST_IN_WINDOW - 1 :] = False
    # Nor is a sample judged that is far from the others, or that lies on the way from a run's lone first one.
    rises = np.diff(samples[:, :4])
    wrong[(rises > 0).all(1) | (rises < 0).all(1), 1] = False
    return wrong & ((basis**2).sum(2) < _MOST_LEVERAGE)


def _polynomials(nodes: np.ndarray) -> np.ndarray:
    return np.linalg.qr(np.polynomial.legendre.legvander(nodes, _DEGREE)).Q


def _worst_pair(projector: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Marks the two samples that explain most together. One at a time, two in a row would frame a third."""
    freedom = np.diagonal(projector, axis1=1, axis2=2)[:, None]
    shares = residual[:, :, None] * (residual[:, :, None] * freedom - residual[:, None] * projector)
    explained = (shares + shares.mT) / np.maximum(freedom * freedom.mT - projector**2, 1e-9)
    best = explained.max(2)
    return np.asarray(best == best.max(1, keepdims=True))


def _implied(nodes: np.ndarray, samples: np.ndarray, wrong: np.ndarray, degree: int) -> np.ndarray:
    basis = np.polynomial.legendre.legvander(nodes, degree)
    kept = np.where(wrong, 0, samples)[..., None]
    return (basis @ (np.linalg.pinv(basis * ~wrong[..., None]) @ kept))[..., 0]
