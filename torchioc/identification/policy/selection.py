"""Which structure the controller has: one criterion, and a forward selection among the candidates by it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from math import comb

import numpy as np

from torchioc.design import AUTO, Design
from torchioc.errors import DataError
from torchioc.identification.policy.criterion import improves
from torchioc.identification.policy.delay import LONGEST_BLURRED, with_delay
from torchioc.identification.policy.regression import NEGLIGIBLE, Candidate, PolicyFit, partial_out
from torchioc.identification.policy.samples import PolicyLog
from torchioc.identification.policy.segments import extended, fit_candidate
from torchioc.numerics.tolerances import LOG_RESOLUTION, TINY

_EXCERPT = 50_000  # samples, which show a policy as well as millions do
_MOST_CURVED_STATES = 5  # a cubic then has 55 terms
_SHORTEST_RUN = 16  # samples. With fewer, the unknown starts of integrators alone would fit much
_ROWS_PER_UNKNOWN = 40  # under noise. Fewer leave too few blocks to measure a slow residual by
_MOST_SETS, _MOST_FITTED = 300, 8  # of states to integrate: that are screened, and that are fitted in full


def select_structure(log: PolicyLog, design: Design, C: np.ndarray | None) -> list[PolicyFit]:
    """The fit of the simplest structure that no other improves on, then those that explain the log as well.

    What `design` declares is kept, and so are the integrators of Cx.
    """
    search = design.delay == AUTO
    simplest = Candidate(0 if search else design.delay, C, forward=design.period is not None)
    n, count = log.x.shape[1], len(log.answered(simplest.delay))
    if count < 2 * n + 8:
        where = " within the input_limits" * (log.sides is not None and bool(log.sides.any()))
        raise DataError(
            f"There are too few samples{where}: {count}, where {n} states need at least {2 * n + 8}. "
            f"Record longer or more runs{', or shorten design.delay' * bool(simplest.delay)}."
        )
    # A search of every row would take longer than the fit.
    if C is None and len(log.t) > 4 * _EXCERPT and count > len(log.t) / 20:
        part = select_structure(log.excerpt(_EXCERPT), design, None)[0]
        if (
            part.features.shape[1] == n
            and part.kept.all()
            and not part.steps
            and (whole := extended(part, log))
        ):
            return [whole]
    prompt = fit_candidate(log, simplest)
    best = with_delay(prompt) if search else prompt
    if C is not None:
        return [_with_best_sums(best)]
    # An integrator can pass for a delay under noise, or for a level that steps or holds only in places.
    if best.white and (best.exact or prompt.white) and not (best.cut.any() or best.steps):
        return [best]
    integrating = _with_integrators(prompt, search) if design.integral == AUTO else []
    if integrating and (integrating[0].exact or not (best.white and 0 < best.delay <= LONGEST_BLURRED)):
        return integrating
    if not best.white and n <= _MOST_CURVED_STATES:
        curved = fit_candidate(log, replace(simplest, curved=True))
        if 2 * curved.residual_parts[0] < best.residual_parts[0] and 2 * curved.kept.sum() >= best.kept.sum():
            return [with_delay(curved) if search else curved]
    return [best]


def _fitted(log: PolicyLog, candidate: Candidate, search: bool) -> PolicyFit:
    fit = fit_candidate(log, candidate)
    return with_delay(fit) if search else fit


def _with_integrators(prompt: PolicyFit, search: bool) -> list[PolicyFit]:
    """The fits with the fewest integrators that improve on none, and that no further ones improve on."""
    log, identity = prompt.log, np.eye(prompt.log.x.shape[1])

    def helps(fit: PolicyFit) -> bool:
        return 2 * fit.kept.sum() >= prompt.kept.sum() and improves(fit, replace(fit.candidate, C=None))

    if len(prompt.rows) < _SHORTEST_RUN * len(log.runs):
        return []
    full = _fitted(log, replace(prompt.candidate, C=identity), search)
    determined = full.exact or full.kept.sum() >= _ROWS_PER_UNKNOWN * full.features.shape[1]
    if not (determined and (2 * full.residual_parts[0] < prompt.residual_parts[0] or helps(full))):
        return []
    for sets in _promising_sets(full):
        fits = (fit_candidate(log, replace(full.candidate, C=identity[states])) for states in sets)
        alike = [
            fit
            for fit in fits
            if (fit.white or fit.residual_parts[0] < 2 * full.residual_parts[0])
            and fit.kept.sum() > 0.95 * full.kept.sum()
        ]
        if any(map(helps, alike)):
            first, *others = _with_common_start(alike)
            return [
                _with_best_sums(_fitted(log, replace(prompt.candidate, C=first.candidate.C), search)),
                *others,
            ]
    return []


def _promising_sets(full: PolicyFit) -> Iterator[list[list[int]]]:
    """For one integrator, two, and so on: the sets of states that fit about best, from the fit with all."""
    n, (features, inputs) = full.log.x.shape[1], full.averaged(full.kept, 16)
    sums, rest = np.split(
        partial_out(features[:, :n], np.c_[features[:, n:], inputs / full.log.spread]), [n], 1
    )
    # The integral of a rate is a state again, and what is left of it is the error of the sum.
    novelty = np.linalg.norm(sums, axis=0) / (np.linalg.norm(features[:, n:], axis=0) + TINY)
    states, best = np.flatnonzero(50 * novelty > novelty.max()).tolist(), list[int]()
    for size in range(1, min(inputs.shape[1], len(states)) + 1):  # an input steers one output to zero
        grown = [sorted([*best, state]) for state in states if state not in best]
        sets = list(map(list, combinations(states, size))) if comb(len(states), size) <= _MOST_SETS else grown
        left = np.array([np.linalg.norm(partial_out(sums[:, chosen], rest)) for chosen in sets])
        left += NEGLIGIBLE / 10 * len(rest) ** 0.5
        best, near = sets[left.argmin()], left < min(3 * left.min(), np.linalg.norm(rest) / 2)
        yield [sets[i] for i in np.flatnonzero(near)[:_MOST_FITTED]]


def _with_best_sums(fit: PolicyFit) -> PolicyFit:
    """A continuous design may still have been coded as a forward sum."""
    if fit.candidate.forward:
        return fit
    return _with_common_start([fit, fit_candidate(fit.log, replace(fit.candidate, forward=True))])[0]


def _with_common_start(fits: list[PolicyFit]) -> list[PolicyFit]:
    """Of fits that are alike, the one whose integrators start from the same value in all runs; else all."""
    levels = (fit.levels[np.unique(fit.group[fit.kept])] / fit.log.spread for fit in fits)
    scatter = np.array([np.linalg.norm(level.std(0)) + LOG_RESOLUTION for level in levels])
    return [fits[scatter.argmin()]] if (scatter < 5 * scatter.min()).sum() == 1 else fits
