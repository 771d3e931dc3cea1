"""Round-off, and the level of every statistical test. No other module defines either."""

from scipy.special import ndtri

TINY = 1e-300  # to divide by in place of zero
ROUNDOFF = 1e-12  # relative: what float64 leaves after a well-conditioned solve
SOLVER_TOLERANCE = 1e-8  # relative: what an iteration, or a solve that squares the condition number, leaves
LOG_RESOLUTION = 1e-6  # relative: what a log in float32, or printed with seven digits, resolves

LEVEL = 1e-3  # of a test. A fit makes about ten, and a false alarm should be rare
CRITICAL_Z = float(-ndtri(LEVEL / 2))  # standard errors at which a two-sided test at that level rejects
CONFIDENCE = 0.95  # of every interval that is reported
INTERVAL_Z = float(ndtri((1 + CONFIDENCE) / 2))  # its half-width in standard errors
