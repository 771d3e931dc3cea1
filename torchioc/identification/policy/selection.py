"""Which structure the controller has: a forward selection among the candidates, by one criterion."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchioc.design import AUTO, Design
from torchioc.errors import DataError
from torchioc.identification.limits import active_sides, resting_box
from torchioc.identification.policy.criterion import CRITICAL, accepted, improves
from torchioc.identification.policy.delay import (
    explains_start,
    fit_with_delay,
    with_delay,
)
from torchioc.identification.policy.gaps import LEAST_SHARE
from torchioc.identification.policy.instruments import LONGEST_BLURRED, likely_delays
from torchioc.identification.policy.memory import (
    has_common_start,
    ranked,
    starts_at_rest,
    with_best_sums,
    with_integrators,
    with_rate,
)
from torchioc.identification.policy.regression import Candidate, PolicyFit
from torchioc.identification.policy.samples import PolicyLog, opens, spans
from torchioc.identification.policy.segments import extended, fit_candidate

_EXCERPT = 50_000  # samples, which show a policy as well as millions do
_MOST_RUNS = 64  # beyond two for each state: more show no other structure, and each costs time
_MOST_CURVED_STATES = 5  # a cubic then has 55 terms


class Ranking(NamedTuple):
    best: PolicyFit
    equal: tuple[Candidate, ...] = ()  # that explain the log as well
    unlikely: tuple[Candidate, ...] = ()  # that do too, but only by a coincidence


def select_structure(log: PolicyLog, design: Design, C: np.ndarray | None) -> Ranking:
    """The simplest structure that no other improves on, and those that the log cannot tell from it.

    What `design` declares is kept, and so are the integrators of Cx.
    """
    search = design.delay == AUTO
    simplest = Candidate(0 if search else design.delay, C, design.period is not None, design.rate is True)
    n, count = log.x.shape[1], len(log.answered(simplest.delay))
    if count < 2 * n + 8:
        where = " within the input_limits" * (log.sides is not None and bool(log.sides.any()))
        raise DataError(
            f"There are too few samples{where}: {count}, where {n} states need at least {2 * n + 8}. "
            f"Record longer or more runs{', or shorten design.delay' * bool(simplest.delay)}."
        )
    # A search of every row would take longer than the fit.
    if C is None and len(log.t) > 4 * _EXCERPT and count > len(log.t) / 20:
        part = select_structure(log.excerpt(_EXCERPT), design, None).best
        linear = part.features.shape[1] == n and part.kept.all() and not part.steps
        if linear and (whole := extended(part, log)):
            return Ranking(whole)
    prompt = _without_anticipation(fit_candidate(log, simplest))
    if len(log.runs) > 2 * (most := _MOST_RUNS + 2 * n) and not (prompt.exact and prompt.holds.all()):
        ranking = _ranking(fit_candidate(prompt.log.some_runs(most), simplest), design)
        chosen = ranking.best.candidate
        ranking = ranking._replace(best=prompt if chosen is simplest else fit_candidate(prompt.log, chosen))
    else:
        ranking = _ranking(prompt, design)
    fit = ranking.best
    has_part = fit.delay != prompt.delay or (fit.features.shape[1] > n and not fit.candidate.curved)
    if (fit.exact and fit.holds.all()) or not (has_part or fit.cut.any() or fit.steps):
        return ranking
    # A limit that was not declared is a fault of the description, and no further part may explain it away.
    if _rides_state_limit(log):
        none = np.zeros_like(prompt.cut)
        return Ranking(replace(prompt, group=prompt.group * prompt.integrates, outlier=none, cut=none))
    if has_part and (limited := _at_input_limit(log)).any() and (log.shows & ~limited).mean() > LEAST_SHARE:
        free = _ranking(fit_candidate(replace(log, shows=log.shows & ~limited), simplest), design)
        return free._replace(best=fit_candidate(log, free.best.candidate))
    return ranking


def _ranking(prompt: PolicyFit, design: Design) -> Ranking:
    log, search = prompt.log, design.delay == AUTO
    best = with_delay(prompt) if search else prompt
    simple = Ranking(with_best_sums(best) if best.integrates else best)
    if search and not (best.exact or best.delay) and best.features.shape[1] == log.x.shape[1]:
        first, *others = (replace(best.candidate, delay=delay) for delay in likely_delays(best))
        simple = Ranking(best := fit_candidate(log, first) if first.delay else best, tuple(others))
    # Memory can pass for a delay under noise, or for a level that steps or holds only in places.
    starts_well = explains_start(best, prompt)
    complete, level = best.white and starts_well, best.integrates or not best.steps
    if best.white and (best.exact or prompt.white) and level and not best.cut.any():
        if starts_well:
            return simple
        design = replace(design, integral=None)  # it would leave a slow residual
    found = _with_memory(prompt, design, starts_well, complete and best.exact and accepted(best))
    if found and not found.best.exact and complete and 0 < best.delay <= LONGEST_BLURRED:
        return simple._replace(equal=(*simple.equal, found.best.candidate))
    if found:
        return found
    if not best.white and best.features.shape[1] == log.x.shape[1] <= _MOST_CURVED_STATES:
        curved = fit_candidate(log, replace(prompt.candidate, curved=True))
        if 2 * curved.residual_parts[0] < best.residual_parts[0] and 2 * curved.kept.sum() >= best.kept.sum():
            return Ranking(with_delay(curved) if search else curved)
    return simple


def _with_memory(prompt: PolicyFit, design: Design, starts_well: bool, exact: bool) -> Ranking | None:
    """Integrators, the previous input, or both.

    Without them, the policy `starts_well` if it explains the first inputs, and may be `exact` where it holds.
    """
    log, search, n = prompt.log, design.delay == AUTO, prompt.log.x.shape[1]
    leading = with_integrators(prompt, search) if design.integral == AUTO else []
    unlikely: list[PolicyFit] = []
    if design.rate == AUTO and (leading or not exact):
        rate, support = with_rate(prompt, search)
        if leading and support:
            leading, unlikely = ranked(leading, rate)
        elif leading and leading[0].exact and not (log.held or log.evenly_sampled):
            leading.append(rate)  # a continuous rate obeys this regression only on an even clock
        elif (
            not leading
            and support
            and (rate.exact or not starts_well)
            and (support > CRITICAL or starts_at_rest(rate))
        ):
            leading = [rate]
        if design.integral == AUTO and not (leading and leading[0].exact and leading[0].holds.all()):
            with_previous = replace(prompt.candidate, rate=True)
            if (
                leading
                or fit_with_delay(log, replace(with_previous, C=np.eye(n)), search and not rate.white).exact
            ):
                both = with_integrators(fit_candidate(log, with_previous), search)
                # Two unknown starts in every run would also fit a plan with an end, or two gains.
                both = [fit for fit in both if accepted(fit) and has_common_start(fit)]
                if both and improves(both[0], replace(both[0].candidate, rate=False)):
                    leading, unlikely = [*both, *leading[: not both[0].exact]], []
    if not leading:
        return None
    return Ranking(
        leading[0], *(tuple(fit.candidate for fit in fits) for fits in (leading[1:], unlikely[:1]))
    )


def _without_anticipation(fit: PolicyFit) -> PolicyFit:
    """A controller that plans ahead leaves its gain before an input reaches a limit. Those inputs are hidden.

    That is accepted only if the gain then explains all others.
    """
    log = fit.log
    if log.sides is None or fit.holds.all():
        return fit
    missed, at_limit = np.zeros_like(log.shows), np.asarray(log.sides.any(1))
    missed[fit.rows[~fit.holds] + fit.delay] = True
    hidden = np.zeros_like(missed)
    for start, stop in spans(missed | ~log.shows, log.run):
        hidden[start : start + np.flatnonzero(at_limit[start:stop]).max(initial=0)] = True
    if not (hidden & missed).any() or 2 * (hidden & missed).sum() > len(fit.rows) or _rides_state_limit(log):
        return fit
    free = fit_candidate(replace(log, shows=log.shows & ~hidden), fit.candidate)
    return free if accepted(free) and not free.cut.any() else fit


def _resting(values: np.ndarray, log: PolicyLog) -> np.ndarray:
    """Marks the samples in which some column rests on a bound."""
    signals, edges = torch.from_numpy(values), log.edges.tolist()
    return active_sides(signals, *resting_box(signals, edges), edges).any(1).bool().numpy()


def _rides_state_limit(log: PolicyLog) -> bool:
    """Whether a state meets a bound, stays on it and leaves it again."""
    starts, stops = spans(_resting(log.x, log), log.run).T
    return bool((~np.isin(starts, log.edges) & ~np.isin(stops, log.edges) & (stops - starts > 1)).any())


def _at_input_limit(log: PolicyLog) -> np.ndarray:
    """Marks the inputs that rest on a bound, or on a bound of their change (a slew limit)."""
    first = opens(log.run)
    slewing = _resting(np.diff(log.u, axis=0, prepend=0) * ~first[:, None], log)
    return (_resting(log.u, log) | slewing | (first & slewing.any())) & log.shows
