"""Whole samples from a state to the input that answers it.

The lag that fits best is no evidence: on a linear plant each state predicts the later ones, and with noisy
sensors a later input is often the easier to predict. A delay shows in three other ways.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtri

from torchioc.identification.policy.explanation import Explanation, spans
from torchioc.identification.policy.regression import EXACT, Log, evenly, fit_windows, solve
from torchioc.identification.policy.segments import explain

_LEVEL = 1e-4  # of the test that rejects an immediate answer
_LONGEST_SHARP, _LONGEST = 12, 40  # samples: a computer's delay, and a person's
LONGEST_BLURRED = 5  # samples that are tried where noise and a gap both hide the onset
_SIGMAS = 6  # by which an input is missed
_PROBED = 500  # samples, which show a notch as well as all do
_MOST_COLUMNS = 200  # of lagged states
_NOTCH = 1.0  # the mean logarithm of the ratio of variances; noise changes it by less from lag to lag
_LOOSE = 0.5  # of the spread of the inputs: a misfit that leaves no sharp gain to spoil
_RIDGE = 1e-8  # as a faint sensor noise, since exact dynamics make the history singular
_COLOUR = 2  # the order of the autoregression of a coloured residual


def with_delay(prompt: Explanation, own_levels: bool = False) -> Explanation:
    """The explanation at the delay that the log shows. `prompt` is the one without any."""

    def at(delay: int) -> Explanation:
        return explain(prompt.log, prompt.features, delay, own_levels)

    if prompt.exact and prompt.holds.all():
        return prompt
    longest = min(_LONGEST_SHARP, len(prompt.rows) // (len(prompt.log.edges) - 1) // 3)
    if delay := _notch(prompt, longest):
        late = at(delay)
        if late.exact and late.complete and _needs_its_delay(late, delay - 1):
            return late
        if not (prompt.sharp and prompt.holds.all()) and all(
            2 * np.hypot(*late.misfit) < np.hypot(*at(delay + side).misfit) for side in (-1, 1)
        ):
            return late
    law = _explaining_onsets(prompt, at, longest)
    delay = 0 if own_levels or law.exact or law.delay else _least_predictable(law)
    late = at(delay) if delay else law
    return late if late.complete or np.hypot(*law.misfit) > _LOOSE else law


def _notch(prompt: Explanation, longest: int) -> int:
    """The lag at which the law is far sharper than one sample earlier or later."""
    log, features, scores = prompt.log, prompt.features, []
    answers = evenly(prompt.rows, _PROBED + 8 * features.shape[1])
    answers = answers[answers - log.edges[log.run[answers]] > longest]
    two_inputs = replace(log, u=log.u[:, :2])  # all share one delay
    for delay in range(longest + 2):
        if prompt.sharp and prompt.holds.all() and len(answers) > 4 * features.shape[1]:
            table = np.concatenate([features[answers - delay], np.ones((len(answers), 1))], 1)
            left = log.u[answers] - table @ solve(table, log.u[answers])
            scores.append(float(np.log(left.var(0) / log.spread**2 + EXACT**2).mean()))
        else:  # only part of the log may obey the law
            rows = log.answered(delay)
            fit = fit_windows(two_inputs, features, rows, log.run[rows], delay)
            scores.append(0.0 if fit is None else fit.score)
        best = int(np.argmin(scores))
        rivals = [score for lag, score in enumerate(scores) if lag == 0 or abs(lag - best) == 1]
        if 0 < best < delay and scores[best] + _NOTCH < min(rivals):
            return best
    return 0


def _explaining_onsets(prompt: Explanation, at: Callable[[int], Explanation], longest: int) -> Explanation:
    """Once the loop has settled every lag fits, but only the true one fits the first inputs of a stretch."""
    opening = np.diff(prompt.log.run[prompt.rows], prepend=-1) != 0
    if prompt.holds[opening].mean() > 0.5 and not prompt.cut.any():
        return prompt
    if (rest := _first_rest(prompt.log, longest)) and _answers_from_the_start(late := at(rest), prompt):
        return late
    best = prompt
    for delay in range(1, (longest if prompt.exact else min(longest, LONGEST_BLURRED)) + 1):
        late = at(delay)
        if late.complete and _needs_its_delay(late, best.delay):
            best = late
        elif best.complete and late.sharp:
            break
        if (best.exact and not late.exact) or best.holds.all():
            break
    return best


def _answers_from_the_start(late: Explanation, prompt: Explanation) -> bool:
    """Whether the first inputs answer the first states, and not a controller that was switched on later."""
    (slow, white), opening = late.misfit, np.diff(late.log.run[late.rows], prepend=-1) != 0
    if late.cut.any() or white > 1.2 * prompt.misfit[1] + EXACT:
        return False
    if late.sharp:
        return bool(late.holds[opening].mean() > 0.5)
    age = prompt.rows - prompt.log.edges[prompt.log.run[prompt.rows]]
    # A linear law that was switched on late fits any lag exactly once its own, shorter delay has passed.
    if prompt.exact and prompt.holds[age >= 2 * late.delay].all():
        return False
    # A curved policy is missed at any lag, but smoothly only at the true one.
    return not prompt.sharp and slow < prompt.misfit[0] and 2 * white < prompt.misfit[1]


def _needs_its_delay(late: Explanation, shorter: int) -> bool:
    """Whether no gain with the `shorter` delay gives the first inputs that `late` explains."""
    shift = late.delay - shorter
    kept = late.kept & late.holds & late.log.sound[late.rows + shift]
    rival = replace(late, delay=shorter, rows=late.rows + shift, bad=~kept).refitted(kept)
    starts = spans(~late.cut, late.log.run[late.rows])[:, 0]
    places = np.flatnonzero(kept)[np.searchsorted(np.flatnonzero(kept), starts).clip(max=kept.sum() - 1)]
    miss = np.abs(rival.unexplained[places] - rival.levels[rival.group[places]]) / late.log.spread
    usual = late.noise if late.exact else max(rival.misfit[1], late.noise)
    missed = miss.max(1) > _SIGMAS * usual
    return bool(missed.mean() >= 0.5 or (late.exact and rival.misfit[1] > _SIGMAS * late.noise))


def _first_rest(log: Log, longest: int) -> int:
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


def _least_predictable(prompt: Explanation) -> int:
    """The lag at which the rest of the past says least about the residual."""
    log, (n, m) = prompt.log, (prompt.log.x.shape[1], prompt.log.u.shape[1])
    rows = prompt.rows[prompt.kept]
    stretch = (
        np.cumsum(
            np.append(True, np.diff(log.run[rows]) != 0)
            | (np.diff(prompt.cut.cumsum()[prompt.kept], prepend=0) != 0)
        )
        - 1
    )
    age = rows - rows[np.flatnonzero(np.diff(stretch, prepend=-1))][stretch]
    lags = min(_LONGEST, max(_MOST_COLUMNS // n, 4), int(np.median(age)) // 2)
    stride = int(np.median(np.diff(rows)))
    rows = evenly(rows[age >= max(lags + _COLOUR * stride, 2 * _COLOUR * stride)], 12_000)
    if lags < 2 or len(rows) < 4 * n * lags:
        return 0
    past = log.x[rows[:, None] - np.arange(lags + _COLOUR * stride + 1)].reshape(len(rows), -1)
    inputs = log.u[rows[:, None] - stride * np.arange(2 * _COLOUR, -1, -1)].reshape(len(rows), -1)
    table = np.concatenate([past, inputs], 1)
    table -= table.mean(0)
    moments = table.T @ table / len(rows)
    scale = np.sqrt(moments.diagonal()) + 1e-300
    history = _History(moments / scale / scale[:, None] + _RIDGE * np.eye(len(scale)), n, m, stride)
    freedom = m * (len(scale) - m - 2 * n)
    bar = max(chdtri(freedom, _LEVEL), 2 * freedom)
    shares, variance = np.array([history.with_noisy_states(lag) for lag in range(lags + 1)]).T
    statistic = len(rows) * shares
    best = int((statistic <= statistic.min() + (2 * freedom) ** 0.5).argmax())  # the least that is as good
    if statistic[0] < bar:
        return 0
    if statistic[best] < max(bar, statistic[0] / 10) and 3 * statistic[best] < statistic[0]:
        return best if _dips(variance, best) else 0
    # A person's errors are coloured, and the delay varies, so no lag passes. One still explains far more.
    explained = 1 - np.exp(variance / m)
    if np.hypot(*prompt.misfit) < _LOOSE or explained.max() < 1.25 * explained[0]:
        return 0
    best = int(variance.argmin())
    ratio = len(rows) * (history.with_colour(0) - history.with_colour(best))
    return best if ratio > chdtri(n * m, _LEVEL) and _dips(variance, best) else 0


def _dips(variance: np.ndarray, best: int) -> bool:
    """Noisy sensors make it fall steadily with the lag. A delay makes it rise again."""
    return bool(variance[best] < variance[0] and 2 * variance[-1] > variance[0] + variance[best])


class _History:
    """Second moments of the states at each lag, then of earlier inputs, and last of the input itself."""

    def __init__(self, moments: np.ndarray, n: int, m: int, stride: int) -> None:
        self.moments, self.n, self.m, self.stride = moments, n, m, stride
        self.precision = np.linalg.inv(moments[:-m, :-m])
        self.weights = self.precision @ moments[:-m, -m:]
        self.predicted = moments.copy()
        self.predicted[-m:, -m:] = moments[-m:, :-m] @ self.weights

    def with_noisy_states(self, lag: int) -> tuple[float, float]:
        """The least share of a residual that the rest of the history predicts, and the least log variance.

        Times the number of samples, the share is Anderson and Rubin's χ² statistic.
        """
        n, states = self.n, self._states(lag)
        both = np.ix_(*[np.append(states, np.arange(-self.m, 0))] * 2)
        own = np.concatenate([np.eye(n), self.weights[states]], 1)
        predicted = self.predicted[both] - own.T @ np.linalg.solve(
            self.precision[np.ix_(states, states)], own
        )
        moments = self.moments[both]
        shares = eigh(predicted, moments, eigvals_only=True)[: self.m]
        return float(shares.sum()), float(
            np.linalg.slogdet(moments)[1] - np.linalg.slogdet(moments[:n, :n])[1]
        )

    def with_colour(self, lag: int) -> float:
        """The log variance left by a gain and an autoregression of its residual (Cochrane and Orcutt)."""
        m, orders = self.m, np.arange(_COLOUR + 1)
        states = np.stack([self._states(lag + order * self.stride) for order in range(_COLOUR + 1)])
        total = 0.0
        for i in range(m):
            places = np.c_[states, i - m * (orders + 1)]
            moments = self.moments[np.ix_(places.ravel(), places.ravel())].reshape(
                *places.shape, *places.shape
            )
            fits = []
            for colour in np.array([[1.0, 0, 0], [1, -1, 0]]):  # a closed loop can have a minimum near each
                for _ in range(12):
                    law = _annihilator(np.einsum("i,iajb,j->ab", colour, moments, colour))
                    lagged = np.einsum("a,iajb,b->ij", law, moments, law)
                    colour = _annihilator(lagged[::-1, ::-1])[::-1]
                fits.append(colour @ lagged @ colour)
            total += np.log(min(fits))
        return total

    def _states(self, lag: int) -> np.ndarray:
        return lag * self.n + np.arange(self.n)


def _annihilator(moments: np.ndarray) -> np.ndarray:
    """The weights of least variance whose last entry is 1."""
    return np.append(-np.linalg.solve(moments[:-1, :-1], moments[:-1, -1]), 1)
