"""The delay of a policy whose residual is noise at every lag, by instrumental variables or likelihood.

The lag that fits best is no evidence: on a linear plant each state predicts the later ones, and with noisy
sensors a later input is often the easier to predict. But only at the true lag is there a gain whose residual
the rest of the past cannot predict.
"""

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtri

from torchioc.identification.policy.regression import PolicyFit, partial_out, solve
from torchioc.identification.policy.samples import MOST_ROWS, ages, evenly, opens
from torchioc.numerics.tolerances import CRITICAL_Z, LEVEL, SOLVER_TOLERANCE, TINY

LOOSE = 0.5  # of the spread of the inputs: a residual that leaves no precise gain to spoil
_LONGEST = 40  # samples: a person's delay
_MOST_COLUMNS = 200  # of lagged states
LONGEST_BLURRED = 5  # samples that are tried where noise hides the onset
_OTHER_GAIN = 0.03  # a relative change of the gain that is worth another fit
_COLOUR = 2  # the order of the autoregression of a coloured residual


def least_predictable_lag(prompt: PolicyFit) -> int:
    """The lag at which the past says least about the residual; 0 unless a test rejects that lag."""
    log, (n, m), rows = prompt.log, (prompt.log.x.shape[1], prompt.log.u.shape[1]), prompt.rows[prompt.kept]
    segment = np.cumsum(opens(log.run[rows]) | opens(prompt.cut.cumsum()[prompt.kept]))
    age, stride = rows - rows[np.arange(len(rows)) - ages(segment)], int(np.median(np.diff(rows)))
    lags, memory = min(_LONGEST, max(_MOST_COLUMNS // n, 4), int(np.median(age)) // 2), _COLOUR * stride
    rows = evenly(rows[age >= max(lags, memory) + memory], 12_000)[:, None]
    if lags < 2 or len(rows) < 4 * n * lags:
        return 0
    # The states at each lag, then earlier inputs, and last the input itself.
    past = log.x[rows - np.arange(lags + memory + 1)], log.u[rows - stride * np.arange(2 * _COLOUR, -1, -1)]
    moments = np.cov(np.hstack([part.reshape(len(rows), -1) for part in past]), rowvar=False)
    scale = np.sqrt(moments.diagonal()) + TINY
    # The ridge acts as a faint sensor noise, since exact dynamics make the history singular.
    moments = moments / scale / scale[:, None] + SOLVER_TOLERANCE * np.eye(len(scale))
    precision, states = np.linalg.inv(moments), n * np.c_[: lags + memory + 1] + np.arange(n)

    def statistic(lag: int) -> float:
        """Anderson and Rubin's χ² at the best gain: the share of the residual that the history predicts."""
        own = np.ix_(*[np.r_[states[lag], -m:0]] * 2)
        unpredictable = eigh(np.linalg.inv(precision[own]), moments[own], eigvals_only=True)[-m:]
        return len(rows) * float((1 - unpredictable).sum())

    def log_variance(regressors: np.ndarray) -> float:
        whole, given = (
            np.linalg.slogdet(moments[np.ix_(at, at)])[1] for at in (np.r_[regressors, -m:0], regressors)
        )
        return float(whole - given)

    statistics, variance = np.array(
        [(statistic(lag), log_variance(states[lag])) for lag in range(lags + 1)]
    ).T
    freedom = m * (len(scale) - m - 2 * n)
    critical = max(chdtri(freedom, LEVEL), 2 * freedom)
    best = int((statistics <= statistics.min() + (2 * freedom) ** 0.5).argmax())  # the least that is as good
    passes = statistics[best] < min(max(critical, statistics[0] / 10), statistics[0] / 3)
    explained = 1 - np.exp(variance / m)
    if not passes and prompt.residual_size >= LOOSE and explained.max() >= 1.25 * explained[0]:
        # A person's errors are coloured, and the delay varies, so no lag passes. One still explains far
        # more, and does so beside the earlier inputs too: a likelihood-ratio test of two ARX models.
        best, inputs = int(variance.argmin()), np.r_[-m * (_COLOUR + 1) : -m]
        now, late = (
            log_variance(np.r_[states[lag : lag + memory + 1 : stride].ravel(), inputs]) for lag in (0, best)
        )
        passes = len(rows) * (now - late) > chdtri(n * m, LEVEL)
    # Noisy sensors make the variance fall steadily with the lag. A delay makes it rise again.
    dips = variance[best] < variance[0] and 2 * variance[-1] > variance[0] + variance[best]
    return best if statistics[0] >= critical and passes and dips else 0


def likely_delays(prompt: PolicyFit) -> list[int]:
    """Under noise in the action: the delay to report, then those that a likelihood-ratio test leaves open.

    Such noise leaves the states exact, so the lags can be compared by their residuals. A delay is reported
    only if the first inputs of the runs wait for it, since coloured noise can look the same afterwards.
    """
    log, longest, n = prompt.log, LONGEST_BLURRED, prompt.log.x.shape[1]
    rows, age = prompt.rows[prompt.kept], ages(log.run)
    inner = evenly(rows[(age[rows] >= longest) & ~np.isin(rows + 1, log.edges)], MOST_ROWS)
    if len(inner) < 8 * n * longest or log.updates is not None or prompt.steps:
        return [0]
    u, ones = log.u / log.spread, np.ones((len(log.t), 1))
    lagged = [np.c_[log.x[inner - lag], ones[inner]] for lag in range(-1, longest + 1)]

    def deviance(*tables: np.ndarray) -> float:
        return len(inner) * float(np.log(partial_out(np.hstack(tables), u[inner]).var(0) + TINY).sum())

    # Noise in the action moves the next state. A sensor's noise shows in the previous one just as well.
    deviances, whole = np.array(list(map(deviance, lagged[1:]))), deviance(*lagged[1:])
    ahead, behind = (deviances[0] - deviance(lagged[1], lagged[side]) for side in (0, 2))
    if ahead < max(4 * behind, chdtri(n * len(log.spread), LEVEL)):
        return [0]
    gains, first = [solve(table, u[inner]) for table in lagged[1:]], rows[age[rows] < longest]
    variance = partial_out(lagged[1], u[inner]).var(0) + TINY
    waiting = (
        np.c_[log.x[first - lag] * (age[first, None] >= lag), ones[first]] for lag in range(longest + 1)
    )
    onsets = np.array(
        [((u[first] - x @ gain) ** 2 / variance).sum() for x, gain in zip(waiting, gains, strict=True)]
    )
    waited, critical = onsets[0] - onsets, CRITICAL_Z**2
    # A log may also begin while the controller runs, and its first inputs then show nothing.
    scores = deviances - np.maximum(waited, -critical / 2)
    white = deviances - whole < chdtri(n * len(log.spread) * longest, LEVEL)
    scores[1:][~(white | (waited > critical))[1:]] = np.inf
    order = [lag for lag in scores.argsort().tolist() if scores[lag] < scores.min() + critical]
    # The wait must fit as well as the later inputs do, which a chance likeness of the lags does not.
    fits = onsets[order[0]] < chdtri(u[first].size, LEVEL)
    chosen = [order[0] if fits and waited[order[0]] > critical and 0 not in order else 0]
    size = log.x[inner].std(0)[:, None]
    for lag in order:
        changes = [np.linalg.norm((gains[lag] - gains[other])[:n] * size) for other in chosen]
        chosen += [lag] * bool(min(changes) > _OTHER_GAIN * np.linalg.norm(gains[lag][:n] * size))
    return chosen[:3]
