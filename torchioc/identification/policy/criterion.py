"""The one comparison of two candidates for the controller's structure.

The richer candidate is fitted first, and the simpler one is then refitted to the inputs that it explains.
So neither gains by leaving out samples that the other has to fit.
"""

from dataclasses import replace

import numpy as np

from torchioc.identification.policy.regression import BLOCK, NEGLIGIBLE, Candidate, PolicyFit
from torchioc.identification.policy.samples import spans
from torchioc.numerics.tolerances import LEVEL, LOG_RESOLUTION

OUTLYING = 6  # standard deviations, which one Gaussian sample in 500 million exceeds
# The critical ratio of two residuals. Under white noise, batch means pass it less often than LEVEL from 15
# blocks on. A smooth residual has hardly any independent blocks, so it must fall by the square of this.
_CRITICAL = 3


def accepted(fit: PolicyFit) -> bool:
    """Whether the residual is white, and hardly a row was kept that the policy misses."""
    return fit.white and bool((fit.kept & ~fit.holds).mean() <= 2 * LEVEL)


def improves(fit: PolicyFit, simpler: Candidate) -> bool:
    """Whether the `simpler` candidate leaves a far larger residual, or misses where segments begin."""
    log, (slow, white), features = fit.log, fit.residual_parts, simpler.regressors(fit.log)
    wider, rows = (
        fit.features.shape[1] > features.shape[1],
        (fit.rows + fit.delay - simpler.delay).clip(min=0),
    )
    shared = fit.kept & log.sound[rows] & (log.run[rows] == log.run[fit.rows])
    if wider:
        # On clean data a further regressor repeats the states, so it is free to fit the edge of a gap.
        shared &= np.convolve(fit.cut, np.ones(BLOCK - 1))[BLOCK // 2 - 1 :][: len(rows)] == 0
        if slow > max(_CRITICAL**2 * white, NEGLIGIBLE) or (fit.cut.any() and not accepted(fit)):
            return False
    if shared.sum() < fit.shortest:
        return False
    rival = replace(fit, candidate=simpler, features=features, rows=rows, outlier=~shared).refitted(shared)
    rival_slow, rival_white = rival.residual_parts
    quieter = rival_white / (white + LOG_RESOLUTION)
    if wider:
        # A regressor can also stand in for states with coloured noise, which lessens both parts alike.
        floor = max(
            slow * (1 if fit.white else max(quieter, 1)), rival_white / BLOCK**0.5 / 2, NEGLIGIBLE / 3
        )
        return bool(rival_slow > floor * _CRITICAL ** (1 if slow <= max(white, NEGLIGIBLE) else 2))
    if (
        quieter**2 > _CRITICAL
        and rival_white > NEGLIGIBLE / 10
        and rival.residual_size > 2 * fit.residual_size
    ):
        return True
    # Once a linear loop has settled every lag fits, but only the true one fits where the policy sets in.
    places = np.flatnonzero(shared & fit.holds)
    if not (accepted(fit) and len(places)):
        return False
    onsets = places[
        np.searchsorted(places, spans(~fit.cut, log.run[fit.rows])[:, 0]).clip(max=len(places) - 1)
    ]
    usual = fit.noise if fit.exact else max(rival_white, fit.noise)
    return bool((np.abs(rival.residual(onsets)).max(1) > OUTLYING * usual).mean() >= 0.5)
