"""Whole samples from a state to the input that answers it: the lags worth fitting, and the true one."""

from dataclasses import replace

import numpy as np

from torchioc.identification.policy.criterion import CRITICAL, OUTLYING, accepted, improves, is_smooth
from torchioc.identification.policy.instruments import LONGEST_BLURRED, LOOSE, least_predictable_lag
from torchioc.identification.policy.regression import NEGLIGIBLE, Candidate, PolicyFit, partial_out
from torchioc.identification.policy.robust import robust_gain
from torchioc.identification.policy.samples import PolicyLog, evenly, opens
from torchioc.identification.policy.segments import fit_candidate
from torchioc.numerics.tolerances import LOG_RESOLUTION

_LONGEST = 12  # samples: a computer's delay


def fit_with_delay(log: PolicyLog, candidate: Candidate, search: bool) -> PolicyFit:
    """At the candidate's own delay, or with `search` at the one that the log shows."""
    fit = fit_candidate(log, candidate)
    # A wrong lag makes a residual rough. Where it is smooth, no lag will mend the candidate.
    return with_delay(fit) if search and not is_smooth(fit) else fit


def with_delay(prompt: PolicyFit) -> PolicyFit:
    """The fit at the delay that the log shows. `prompt` is the one without any."""

    def at(delay: int) -> PolicyFit:
        return fit_candidate(prompt.log, replace(prompt.candidate, delay=delay))

    best, longest = prompt, min(_LONGEST, len(prompt.rows) // len(prompt.log.runs) // 3)
    if prompt.candidate.rate and not prompt.exact and (delay := _exact_lag(prompt, longest)):
        return at(delay)
    if not (prompt.white and prompt.holds.all()):
        if (delay := _notch(prompt, longest)) and improves(
            late := at(delay), replace(prompt.candidate, delay=delay - 1)
        ):
            return late
        if prompt.cut.any() or not holds_from_start(prompt):
            if (delay := _first_answer(prompt.log, longest)) and _waited(late := at(delay), prompt):
                return late
            for late in map(at, range(1, 1 + min(longest, longest if prompt.exact else LONGEST_BLURRED))):
                if accepted(late) and improves(late, best.candidate):
                    best = late
                elif accepted(best) and late.white:
                    break
                if (best.exact and not late.exact) or best.holds.all():
                    break
    if not (best.exact or best.delay or best.integrates or best.candidate.rate) and (
        delay := least_predictable_lag(best)
    ):
        return late if accepted(late := at(delay)) or best.residual_size > LOOSE else best
    return best


def _notch(prompt: PolicyFit, longest: int) -> int:
    """The lag at which the robust fit is far more likely than at lag 0, and a sample to either side."""
    log, scores = replace(prompt.log, u=prompt.log.u[:, :2]), []  # all inputs share one delay
    for delay in range(longest + 2):
        candidate = replace(prompt.candidate, delay=delay)
        rows, features = (
            candidate.rows(log),
            candidate.regressors(prompt.log) if candidate.rate else prompt.features,
        )
        fit = robust_gain(features, log.u[delay:] / log.spread, rows, log.run[rows])
        scores.append(0.0 if fit is None else fit.score)
        best = int(np.argmin(scores))
        if 0 < best < delay and scores[best] + 1 < min(scores[0], scores[best - 1], scores[best + 1]):
            return best
    return 0


def _exact_lag(prompt: PolicyFit, longest: int) -> int:
    """The previous input whitens the residual at any lag. But a disturbance leaves none at the true one."""
    log = prompt.log
    inputs = evenly(
        prompt.rows[prompt.rows - log.edges[log.run[prompt.rows]] > longest], 16 * prompt.shortest
    )
    for delay in range(1, 1 + longest * (len(inputs) > prompt.shortest)):
        table = np.c_[prompt.features[inputs - delay, : -len(log.spread)], log.u[inputs - 1]]
        left = partial_out(np.c_[table, np.ones(len(inputs))], log.u[inputs]) / log.spread
        if left.std() < min(NEGLIGIBLE, prompt.residual_parts[1] / CRITICAL**2):
            return delay
    return 0


def explains_start(fit: PolicyFit, prompt: PolicyFit) -> bool:
    """Whether the first inputs obey the policy, or wait for its first answer: at rest, or repeating it."""
    log, margin = fit.log, OUTLYING * fit.noise * fit.log.spread
    starts = log.edges[:-1][np.diff(log.edges) > fit.delay]
    first, answer = log.u[starts], log.u[starts + fit.delay]
    held = (
        fit.levels[fit.group_at(starts)],
        0,
        *([first[0]] * (len(starts) > 1)),
        *([answer] * (fit.delay > 0)),
    )
    return holds_from_start(prompt) or any((np.abs(first - value) <= margin).mean() > 0.5 for value in held)


def holds_from_start(fit: PolicyFit) -> bool:
    return bool(fit.holds[opens(fit.log.run[fit.rows])].mean() > 0.5)


def _first_answer(log: PolicyLog, longest: int) -> int:
    """The sample at which the input breaks away at the start of the runs, or 0."""
    starts = log.edges[:-1][np.diff(log.edges) > longest + 4]
    if not len(starts) or longest < 1:
        return 0
    u = log.u[starts[:, None] + np.arange(longest + 4)] / log.spread
    steps = np.sqrt((np.diff(u, axis=1) ** 2).mean((0, 2)))  # the step to sample k is at k − 1
    k = int((steps > steps.max() / 3).argmax())
    if steps[k] > 2 * steps[k + 1 :].max(initial=0):
        return k + 1  # it waited, and jumped to the first answer
    return k if k and steps[k] > 3 * steps[:k].max() else 0  # it repeated the first answer


def _waited(late: PolicyFit, prompt: PolicyFit) -> bool:
    """Whether the first inputs answer the first states, and not a controller that was switched on later."""
    (slow, white), (prompt_slow, prompt_white) = late.residual_parts, prompt.residual_parts
    if late.cut.any() or white > 1.2 * prompt_white + LOG_RESOLUTION:
        return False
    if late.white:
        return holds_from_start(late)
    # A linear policy that was switched on late fits any lag exactly once its own, shorter delay has passed.
    settled = prompt.rows - prompt.log.edges[prompt.log.run[prompt.rows]] >= 2 * late.delay
    # A curved policy is missed at any lag, but smoothly only at the true one.
    smoother = not prompt.white and slow < prompt_slow and 2 * white < prompt_white
    return smoother and not (prompt.exact and prompt.holds[settled].all())
