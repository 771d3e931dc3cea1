"""Isolated wrong samples: a signal leaps away and comes straight back."""

import numpy as np

from torchioc.identification.policy.regression import evenly

Places = tuple[np.ndarray, np.ndarray]  # rows and columns

LONGEST_GLITCH = 3  # samples in a row
_LEAP = 8  # times the channel's usual step, which Gaussian noise never reaches
_USUAL = 0.9  # the quantile of the steps that counts as usual, so that 5 % of the samples may be wrong
_LEAST_HEIGHT = 0.02  # of the range. Smaller ones show against the law
_NEARBY = 16  # samples on each side
_PROMPT = 5  # samples, within which a controller answers
_CONTRAST = 4  # of both leaps over the steps around them
_CHUNK_VALUES = 1 << 17  # stays in the cache


def find_spikes(x: np.ndarray, u: np.ndarray, edges: np.ndarray) -> tuple[Places, Places]:
    """Those of the states and of the inputs. The first and last two samples of a run are not judged.

    One within the signal's range that the controller answered is noise, as when an encoder's count flickers.
    """
    (rows, columns, gross), (input_rows, input_columns, input_gross) = _spikes(x, edges), _spikes(u, edges)
    lags = np.arange(_PROMPT + 1)
    own = gross | ~np.isin(rows[:, None] + lags, input_rows).any(1)
    unasked = input_gross | ~np.isin(input_rows[:, None] - lags, rows[~own]).any(1)
    return (rows[own], columns[own]), (input_rows[unasked], input_columns[unasked])


def _spikes(values: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their rows and columns, and whether each is far beyond its signal's range."""
    probed = evenly(np.arange(1, len(values)), 2000)
    low, high = np.quantile(values[probed], [0.01, 0.99], axis=0)
    span = high - low
    # A coarse sensor rests most of the time, and its usual step is one count.
    steps = np.abs(values[probed] - values[probed - 1])
    moves = (column[column > 1e-9 * size] for column, size in zip(steps.T, span, strict=True))
    usual = np.array([np.quantile(column, _USUAL) if len(column) else 0.0 for column in moves])
    bar = np.where(span > 0, np.maximum(_LEAP * usual, _LEAST_HEIGHT * span), np.inf)
    width, count = values.shape[1], max(_CHUNK_VALUES // values.shape[1], 64)
    leaps = [
        (start + 1) * width + np.flatnonzero(np.abs(np.diff(values[start : start + count + 1], axis=0)) > bar)
        for start in range(0, len(values), count)
    ]
    rows, columns = np.divmod(np.concatenate(leaps), width)
    # Noise may be larger here than elsewhere.
    nearby = values[(rows[:, None] + np.arange(-_NEARBY, _NEARBY)).clip(0, len(values) - 1), columns[:, None]]
    steps = np.abs(np.diff(nearby))
    tall = steps[:, _NEARBY - 1] > _LEAP * np.median(steps, axis=1)
    rows, columns = rows[tall], columns[tall]
    run, found = np.searchsorted(edges, rows, side="right"), []
    for length in range(1, LONGEST_GLITCH + 1):
        inside = (rows - 2 >= edges[run - 1]) & (rows + length + 1 < edges[run])
        around = values[rows[inside, None] + np.arange(-2, length + 2), columns[inside, None]]
        before, after = around[:, 1:2], around[:, -2:-1]
        height = np.minimum(np.abs(around[:, 2:-2] - before), np.abs(around[:, 2:-2] - after)).min(1)
        calm = np.abs(np.diff(around[:, [0, 1, -2, -1]])) / [1, length + 1, 1]
        spike = height > np.maximum(_CONTRAST * calm.max(1), bar[columns[inside]] / 2)
        found += [(rows[inside][spike] + k) * width + columns[inside][spike] for k in range(length)]
    rows, columns = np.divmod(np.unique(np.concatenate(found)), width)
    return rows, columns, np.abs(values[rows, columns] - (low + span / 2)[columns]) > span[columns]


def mended(
    t: np.ndarray, values: np.ndarray, edges: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """A copy in which each of those entries lies on the cubic through the nearest good ones of its run."""
    values = values.copy() if len(rows) else values
    for column in np.unique(columns):
        bad = np.unique(rows[columns == column])
        good, run = np.delete(np.arange(len(t)), bad), np.searchsorted(edges, bad, side="right")
        first, stop = np.searchsorted(good, edges[run - 1]), np.searchsorted(good, edges[run])
        start, enough = np.clip(np.searchsorted(good, bad) - 2, first, stop - 4), stop - first >= 4
        nodes, bad = good[start[enough, None] + np.arange(4)], bad[enough]
        times = (t[nodes] - t[bad, None]) / np.ptp(t[nodes], axis=1, keepdims=True)
        cubic = np.linalg.solve(times[..., None] ** np.arange(4), values[nodes, column][..., None])
        values[bad, column] = cubic[:, 0, 0]
    return values
