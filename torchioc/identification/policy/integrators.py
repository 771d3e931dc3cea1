"""Integrators that the controller has and the log lacks."""

from dataclasses import replace
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from torchioc.identification.policy.delay import with_delay
from torchioc.identification.policy.explanation import Explanation
from torchioc.identification.policy.regression import EXACT, Log, averaged, solve
from torchioc.identification.policy.segments import explain

_GAIN = 3  # times less slow misfit. Sums of smooth signals fit a good part of anything smooth
_SHORTEST_RUN = 16  # samples. With fewer, the unknown starts alone would fit much
_ROWS_PER_UNKNOWN = 40  # under noise. Fewer leave too few blocks to measure a slow misfit by
_MOST_TRIED = 8  # of the sets that fit about as well
_MOST_SETS = 300  # of states, tried in full; beyond that the best set so far is extended


class Integrating(NamedTuple):
    law: Explanation  # on the states, then the sums, which start from 0 in each run
    C: np.ndarray  # (p, n)
    alike: list[list[int]]  # other sets of states whose integrals fit as well


def find_integrators(plain: Explanation, delay: int | None, discrete: bool) -> Integrating | None:
    """The fewest states whose integrals leave only noise, where the law without them leaves far more."""
    log, n = plain.log, plain.log.x.shape[1]
    if len(plain.rows) < _SHORTEST_RUN * (len(log.edges) - 1):
        return None
    rich = _explained(log, np.eye(n), delay, discrete)
    if not _far_better(rich, plain, screening=True):
        return None
    rows, group = rich.rows[rich.kept], rich.group[rich.kept]
    features, inputs = averaged(rich.features, log.u / log.spread, rows, group, rich.delay, 16)
    table = np.concatenate([features[:, n:], inputs], 1)
    table = table - features[:, :n] @ solve(features[:, :n], table)
    # The integral of a rate is a state again, and what is left of it is the error of the sum.
    novelty = np.linalg.norm(table[:, :n], axis=0) / (np.linalg.norm(features[:, n:], axis=0) + 1e-300)
    states = np.flatnonzero(novelty > 0.02 * novelty.max()).tolist()

    def left(chosen: tuple[int, ...]) -> float:
        sums = table[:, list(chosen)]
        residual = table[:, n:] - sums @ solve(sums, table[:, n:]) if chosen else table[:, n:]
        return float(np.linalg.norm(residual)) / len(features) ** 0.5 + 10 * EXACT

    best: tuple[int, ...] = ()
    for size in range(1, min(log.u.shape[1], len(states)) + 1):  # an input steers one output to zero
        extended = [tuple(sorted((*best, state))) for state in states if state not in best]
        sets = list(combinations(states, size)) if comb(len(states), size) <= _MOST_SETS else extended
        misfits = {chosen: left(chosen) for chosen in sets}
        best = min(misfits, key=misfits.__getitem__)
        near = [chosen for chosen in sets if misfits[chosen] < min(_GAIN * misfits[best], left(()) / 2)]
        tried = {
            chosen: integrating(log, np.eye(n)[list(chosen)], rich.delay, discrete)
            for chosen in near[:_MOST_TRIED]
        }
        alike = [
            chosen
            for chosen, (law, _, _) in tried.items()
            if (law.sharp or law.misfit[0] < 2 * rich.misfit[0]) and law.kept.sum() > 0.95 * rich.kept.sum()
        ]
        if any(_far_better(tried[chosen].law, plain) for chosen in alike):
            pick = _common_start([tried[chosen].law for chosen in alike])
            others = [list(chosen) for chosen in alike[1:]] if pick is None else []
            return integrating(log, tried[alike[pick or 0]].C, delay, discrete)._replace(alike=others)
    return None


def integrating(log: Log, C: np.ndarray, delay: int | None, discrete: bool) -> Integrating:
    """The law with integrators of Cx. A `delay` of None is read from the log."""
    laws = [_explained(log, C, delay, discrete)]
    if not discrete:  # a continuous design may still have been coded as a forward sum
        laws.append(_explained(log, C, laws[0].delay, True))
    return Integrating(laws[_common_start(laws) or 0], C, [])


def _explained(log: Log, C: np.ndarray, delay: int | None, forward: bool) -> Explanation:
    def at(lag: int) -> Explanation:
        return explain(log, np.concatenate([log.x, _sums(log, log.x @ C.T, lag, forward)], 1), lag, True)

    if delay is not None:
        return at(delay)
    law = with_delay(at(0), own_levels=True)
    return at(law.delay) if law.delay and log.updates is not None else law


def _sums(log: Log, outputs: np.ndarray, delay: int, forward: bool) -> np.ndarray:
    """Forward sums or the trapezoid rule, over the samples that the controller read."""
    read = np.arange(len(log.t)) if log.updates is None else np.flatnonzero(log.updates[delay:])
    steps = (np.diff(log.t[read]) * (np.diff(log.run[read]) == 0))[:, None]
    sums = np.zeros_like(outputs)
    sums[read[1:]] = steps * (outputs[read[:-1]] if forward else (outputs[read[:-1]] + outputs[read[1:]]) / 2)
    sums = sums.cumsum(0)
    return sums - sums[log.edges[:-1]][log.run]


def _far_better(law: Explanation, plain: Explanation, screening: bool = False) -> bool:
    """Beside the law without sums on the same rows. Sums are free of noise, so only slow misfit counts."""
    if law.kept.sum() < 0.5 * plain.kept.sum() or (law.cut.any() and not law.complete):
        return False
    if not law.exact and law.kept.sum() < _ROWS_PER_UNKNOWN * law.features.shape[1]:
        return False
    # On clean data a sum is a state again, so its gain is free to fit a few samples at the edge of a gap.
    inner = law.kept & (np.convolve(law.cut, np.ones(_SHORTEST_RUN - 1), "same") == 0)
    if inner.sum() < law.shortest:
        return False
    without = replace(law, features=law.log.x, bad=~inner).refitted(inner).misfit
    slow, white = law.misfit
    # Sums can also stand in for states with coloured noise. That lessens the white part as much as the slow.
    quieter = 1 if law.sharp or screening else max(without[1] / (white + EXACT), 1)
    gain = without[0] / max(slow * quieter, without[1] / 8, 30 * EXACT)
    # A log slower than the controller misses terms of the sum, which leaves a residual that wanders.
    return gain > (_GAIN if slow <= max(white, 100 * EXACT) else _GAIN**2) and slow <= max(
        _GAIN**2 * white, 100 * EXACT
    )


def _common_start(laws: list[Explanation]) -> int | None:
    """Which of several laws that fit alike has the same level in all runs, as if each started from z = 0."""
    scatter = [
        np.linalg.norm(law.levels[np.unique(law.group[law.kept])].std(0) / law.log.spread) + EXACT
        for law in laws
    ]
    order = np.argsort(scatter)
    return int(order[0]) if len(laws) == 1 or scatter[order[0]] < 0.2 * scatter[order[1]] else None
