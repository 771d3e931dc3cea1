"""The memory of a controller: integrators, or its own previous input, which a rate penalty feeds back.

On an undisturbed linear plant the previous input is a linear function of the states and an integral, and one
integral is a linear function of the states and another. Only the start of each run then tells them apart.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from math import comb

import numpy as np

from torchioc.identification.policy.criterion import CRITICAL, OUTLYING, accepted, evidence, improves
from torchioc.identification.policy.delay import fit_with_delay, holds_from_start
from torchioc.identification.policy.regression import NEGLIGIBLE, PolicyFit, partial_out
from torchioc.identification.policy.samples import opens
from torchioc.identification.policy.segments import fit_candidate
from torchioc.numerics.tolerances import LOG_RESOLUTION, TINY

_SHORTEST_RUN = 16  # samples. With fewer, the unknown starts of integrators alone would fit much
_ROWS_PER_UNKNOWN = 40  # under noise. Fewer leave too few blocks to measure a slow residual by
_MOST_SETS, _MOST_FITTED = 300, 8  # of states to integrate: that are screened, and that are fitted in full


def with_rate(prompt: PolicyFit, search: bool) -> tuple[PolicyFit, float]:
    """The fit that feeds back the previous input, and the evidence for it: 0 unless it leaves white noise."""
    fit = fit_with_delay(prompt.log, replace(prompt.candidate, rate=True), search)
    # With its unknown start, it could also fit a choice of the runs of two different gains.
    in_all_runs = len(np.unique(fit.log.run[fit.rows[fit.kept]])) == opens(fit.log.run[fit.rows]).sum()
    # A short memory also misses few samples, but then at the start of every run.
    by_chance = _misses_few(prompt) and prompt.holds[opens(prompt.log.run[prompt.rows])].any()
    usable = in_all_runs and not by_chance and accepted(fit) and _is_determined(fit) and _covers(fit, prompt)
    return fit, evidence(fit, replace(fit.candidate, rate=False)) + TINY if usable else 0.0


def ranked(integrating: list[PolicyFit], rate: PolicyFit) -> tuple[list[PolicyFit], list[PolicyFit]]:
    """The fits that the log allows, the likeliest first; and those that the runs' starts speak against."""
    first = integrating[0]
    # A disturbance reaches the residual of the wrong memory alone.
    if rate.residual_parts[1] > CRITICAL * max(first.residual_size, NEGLIGIBLE / 10):
        return integrating, []
    if first.residual_parts[0] > CRITICAL * max(rate.lasting_error, NEGLIGIBLE / 10) and not first.white:
        return [rate], []
    if first.exact and not rate.exact:
        return integrating, []
    if rate.cut.sum() > first.cut.sum() + len(rate.log.runs):
        return integrating, []
    if starts_at_rest(rate):
        return [rate], integrating
    plausible = first.white or _start_scatter(first) < OUTLYING * first.noise
    misses_start = holds_from_start(rate) and not holds_from_start(first)
    return [*integrating, rate] if plausible and not misses_start else [rate, *integrating], []


def starts_at_rest(fit: PolicyFit) -> bool:
    """Whether every run's first input follows a steady one: the resting input, or the first input itself."""
    log, m = fit.log, fit.log.u.shape[1]
    starts = log.edges[log.run[fit.rows[opens(log.run[fit.rows])]]]
    first, level = log.u[starts + fit.delay], fit.levels[fit.group_at(starts)]
    rest, asked = level @ fit.amplification, fit.features[starts, :-m] @ fit.gain[:-m] + level
    misses = first - asked - rest @ fit.gain[-m:], first - asked - first @ fit.gain[-m:]
    at_rest = [] if log.held else [first - rest]  # a continuous input has no time to leave it
    # It is no evidence where noise could hide the answer to the first state.
    margin = OUTLYING * fit.noise * log.spread
    shows = (np.abs(asked - level) > CRITICAL * margin).any()
    return bool(shows and any((np.abs(miss) <= margin).all() for miss in (*misses, *at_rest)))


def with_integrators(prompt: PolicyFit, search: bool) -> list[PolicyFit]:
    """The fits with the fewest integrators that improve on none, and that no further ones improve on."""
    log, identity = prompt.log, np.eye(prompt.log.x.shape[1])

    def helps(fit: PolicyFit) -> bool:
        return _covers(fit, prompt) and improves(fit, replace(fit.candidate, C=None))

    if _misses_few(prompt) or len(prompt.rows) < _SHORTEST_RUN * len(log.runs):
        return []
    full = fit_with_delay(log, replace(prompt.candidate, C=identity), search)
    if not (_is_determined(full) and (2 * full.residual_parts[0] < prompt.residual_parts[0] or helps(full))):
        return []
    for sets in _promising_sets(full):
        fits = (fit_candidate(log, replace(full.candidate, C=identity[states])) for states in sets)
        most, least = 2 * full.residual_parts[0], 0.95 * full.kept.sum()
        alike = [
            fit for fit in fits if (fit.white or fit.residual_parts[0] < most) and fit.kept.sum() > least
        ]
        if any(map(helps, alike)):
            first, *others = _with_common_start(alike)
            best = fit_with_delay(log, replace(prompt.candidate, C=first.candidate.C), search)
            return [with_best_sums(best), *others]
    return []


def _misses_few(prompt: PolicyFit) -> bool:
    """On clean data a further regressor repeats the states, so its gain is free to fit so few samples."""
    return prompt.exact and bool((~prompt.holds).sum() < prompt.shortest)


def _covers(fit: PolicyFit, prompt: PolicyFit) -> bool:
    """Whether `fit` keeps enough of the log, and is exact if the policy without memory mostly is."""
    blurs = prompt.exact and prompt.holds.mean() > 0.5 and not (fit.exact and accepted(fit))
    return bool(2 * fit.kept.sum() >= prompt.kept.sum() and not blurs)


def _is_determined(fit: PolicyFit) -> bool:
    return fit.exact or bool(fit.kept.sum() >= _ROWS_PER_UNKNOWN * fit.features.shape[1])


def _promising_sets(full: PolicyFit) -> Iterator[list[list[int]]]:
    """For one integrator, two, and so on: the sets of states that fit about best, from the fit with all."""
    n, (features, inputs) = full.log.x.shape[1], full.averaged(full.kept, 16)
    own = features[:, n : 2 * n]
    table = partial_out(np.delete(features, np.s_[n : 2 * n], 1), np.c_[own, inputs / full.log.spread])
    sums, rest = np.split(table, [n], 1)
    # The integral of a rate is a state again, and what is left of it is the error of the sum.
    novelty = np.linalg.norm(sums, axis=0) / (np.linalg.norm(own, axis=0) + TINY)
    states, best = np.flatnonzero(50 * novelty > novelty.max()).tolist(), list[int]()
    for size in range(1, min(inputs.shape[1], len(states)) + 1):  # an input steers one output to zero
        grown = [sorted([*best, state]) for state in states if state not in best]
        sets = list(map(list, combinations(states, size))) if comb(len(states), size) <= _MOST_SETS else grown
        left = np.array([np.linalg.norm(partial_out(sums[:, chosen], rest)) for chosen in sets])
        left += NEGLIGIBLE / 10 * len(rest) ** 0.5
        best, near = sets[left.argmin()], left < min(CRITICAL * left.min(), np.linalg.norm(rest) / 2)
        yield [sets[i] for i in np.flatnonzero(near)[:_MOST_FITTED]]


def with_best_sums(fit: PolicyFit) -> PolicyFit:
    """A continuous design may still have been coded as a forward sum."""
    if fit.candidate.forward:
        return fit
    return _with_common_start([fit, fit_candidate(fit.log, replace(fit.candidate, forward=True))])[0]


def _with_common_start(fits: list[PolicyFit]) -> list[PolicyFit]:
    """Of fits that are alike, the one whose integrators start from the same value in all runs; else all."""
    scatter = np.array(list(map(_start_scatter, fits)))
    return [fits[scatter.argmin()]] if (scatter < 5 * scatter.min()).sum() == 1 else fits


def has_common_start(fit: PolicyFit) -> bool:
    """Whether the integrators start from one value in all runs, or from zero in the only one."""
    alone = np.abs(fit.levels[fit.group[fit.kept][0]] / fit.log.spread).max()
    return bool((_start_scatter(fit) if len(fit.log.runs) > 1 else alone) < OUTLYING * fit.noise)


def _start_scatter(fit: PolicyFit) -> float:
    return float(
        np.linalg.norm(fit.levels[np.unique(fit.group[fit.kept])].std(0) / fit.log.spread) + LOG_RESOLUTION
    )
