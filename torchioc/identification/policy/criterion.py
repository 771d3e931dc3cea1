"""The one comparison of two candidates for the controller's structure.

The richer candidate is fitted first, and the simpler one is then refitted to the inputs that it explains.
So neither gains by leaving out samples that the other has to fit.
"""

from dataclasses import replace

import numpy as np

from torchioc.identification.policy.regression import BLOCK, NEGLIGIBLE, Candidate, PolicyFit
from torchioc.identification.policy.samples import MOST_ROWS, blocks, opens, spans
from torchioc.numerics.tolerances import LEVEL, LOG_RESOLUTION, ROUNDOFF

OUTLYING = 6  # standard deviations, which one Gaussian sample in 500 million exceeds
# The critical ratio of two residuals. Under white noise, batch means pass it less often than LEVEL from 15
# blocks on. A smooth residual has hardly any independent blocks, so it must fall by the square of this.
CRITICAL = 3


def accepted(fit: PolicyFit) -> bool:
    """Whether the residual is white, and hardly a row was kept that the policy misses."""
    return fit.white and bool((fit.kept & ~fit.holds).mean() <= 2 * LEVEL)


def is_smooth(fit: PolicyFit) -> bool:
    """Whether the residual is so far from white that the candidate misses some part of the policy."""
    slow, white = fit.residual_parts
    return slow > max(CRITICAL**2 * white, NEGLIGIBLE)


def improves(fit: PolicyFit, simpler: Candidate) -> bool:
    return evidence(fit, simpler) > CRITICAL


def evidence(fit: PolicyFit, simpler: Candidate) -> float:
    """How many times more residual the `simpler` candidate leaves, in the part that tells the two apart."""
    log, features = fit.log, simpler.regressors(fit.log)
    wider = fit.features.shape[1] > features.shape[1]
    rows = (fit.rows + fit.delay - simpler.delay).clip(min=0)
    shared = fit.kept & log.sound[rows] & (log.run[rows] == log.run[fit.rows])
    if wider:
        # On clean data a further regressor repeats the states, so it is free to fit the edge of a gap.
        shared &= np.convolve(fit.cut, np.ones(BLOCK - 1))[BLOCK // 2 - 1 :][: len(rows)] == 0
    if shared.sum() < fit.shortest:
        return 0.0
    rival = replace(fit, candidate=simpler, features=features, rows=rows, outlier=~shared).refitted(shared)
    if not wider:
        return max(_white_ratio(fit, rival), _onset_ratio(fit, rival))
    return _slow_ratio(fit, rival) if simpler.rate == fit.candidate.rate else _rate_ratio(fit, rival)


def _rate_ratio(fit: PolicyFit, rival: PolicyFit) -> float:
    """The previous input predicts any smooth input and any coloured noise, so a small residual shows nothing.

    Either the residual is also far smaller than the roughness of the states' term, which the input must then
    share. Or the rival misses the start of each run by far more than it misses the rest.
    """
    left = max(fit.residual_size, fit.lasting_error, LOG_RESOLUTION)
    rows = fit.rows[blocks(fit.log.run[fit.rows], 3, MOST_ROWS // 4)]
    term = fit.features[rows, : len(rival.gain)] @ fit.gain[: len(rival.gain)] / fit.log.spread
    roughness = np.sqrt((np.diff(term, 2, axis=1) ** 2).mean() / 6)
    shared = min(rival.residual_size / max(left, NEGLIGIBLE / 10), roughness / (fit.residual_size + ROUNDOFF))
    misses = np.abs(rival.residual(slice(None))).max(1)
    contrast = np.median(misses[opens(fit.log.run[fit.rows])]) / (np.median(misses) + LOG_RESOLUTION)
    onset = min(_onset_ratio(fit, rival) / 2, contrast / CRITICAL) * (not fit.cut.any())
    return float(max(shared / CRITICAL, onset))


def _slow_ratio(fit: PolicyFit, rival: PolicyFit) -> float:
    """Memory shows in the slow part of the residual."""
    (slow, white), (rival_slow, rival_white) = fit.residual_parts, rival.residual_parts
    if is_smooth(fit) or (fit.cut.any() and not accepted(fit)):
        return 0.0
    # A regressor can also stand in for states with coloured noise, which lessens both parts alike.
    left = slow * (1 if fit.white else max(rival_white / (white + LOG_RESOLUTION), 1))
    left = max(left, fit.lasting_error) if fit.candidate.rate else left
    ratio = rival_slow / max(left, rival_white / BLOCK**0.5 / 2, NEGLIGIBLE / 3)
    return ratio if slow <= max(white, NEGLIGIBLE) else ratio / CRITICAL


def _white_ratio(fit: PolicyFit, rival: PolicyFit) -> float:
    """Of the variances. What the controller saw of noise and disturbances cancels only at the true lag."""
    white, rival_white = fit.residual_parts[1], rival.residual_parts[1]
    resolved = rival_white > NEGLIGIBLE / 10 and rival.residual_size > 2 * fit.residual_size
    return (rival_white / (white + LOG_RESOLUTION)) ** 2 * resolved


def _onset_ratio(fit: PolicyFit, rival: PolicyFit) -> float:
    """Once a linear loop has settled every lag fits, but only the true one fits where the policy sets in."""
    places = np.flatnonzero(rival.kept & fit.holds)
    if not (accepted(fit) and len(places)):
        return 0.0
    starts = spans(~fit.cut, fit.log.run[fit.rows])[:, 0]
    onsets = places[np.searchsorted(places, starts).clip(max=len(places) - 1)]
    usual = fit.noise if fit.exact else max(rival.residual_parts[1], fit.noise)
    misses = np.abs(rival.residual(onsets)).max(1) / (OUTLYING / CRITICAL * usual)
    return float(np.sort(misses)[len(misses) // 2])
