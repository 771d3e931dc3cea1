"""The delay of a policy whose residual is noise at every lag, by instrumental variables.

The lag that fits best is no evidence: on a linear plant each state predicts the later ones, and with noisy
sensors a later input is often the easier to predict. But only at the true lag is there a gain whose residual
the rest of the past cannot predict.
"""

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtri

from torchioc.identification.policy.regression import PolicyFit
from torchioc.identification.policy.samples import ages, evenly, opens
from torchioc.numerics.tolerances import LEVEL, SOLVER_TOLERANCE, TINY

LOOSE = 0.5  # of the spread of the inputs: a residual that leaves no precise gain to spoil
_LONGEST = 40  # samples: a person's delay
_MOST_COLUMNS = 200  # of lagged states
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
