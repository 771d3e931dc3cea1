"""The fits that are repeated to measure errors: bootstrap replicates, and a coarser quadrature."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.least_squares import StageValues
from torchioc.identification.loop import LoopRegression
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.general_reduction import GeneralReduction

REPLICATES = (6, 32)  # give a standard error to a third, and to an eighth, of itself
_REPLICATE_FLOPS = 1e10  # of all draws together: about a second


def lower_order(problem: FeedbackProblem) -> FeedbackProblem | None:
    """The same windows under a quadrature of lower order, whose distance bounds the usual one's error."""
    plan = problem.windows
    if problem.drift is not None or plan.steps == 1:
        return None
    return replace(problem, windows=replace(plan, steps=max(plan.steps - 2, 1))).thinned(50_000)


def replicate_count(flops: int) -> int:
    """How many bootstrap replicates to draw, if each takes `flops`."""
    return min(max(int(_REPLICATE_FLOPS / flops), REPLICATES[0]), REPLICATES[1])


def hidden_draws(space: CostSpace) -> int:
    """With many states two are enough, since each averages over so many entries."""
    return 8 if space.n <= 20 else 2


def divide_residual(
    own: StageValues, others: Sequence[LoopRegression | GeneralReduction], missed: StageValues
) -> tuple[StageValues, StageValues, StageValues]:
    """The residual with what a model of the log has `missed`; its part from noise; what is surely left.

    A replicate holds the data's residual and one more draw of noise, so their squares differ by the noise's.
    """
    parts = []
    for i, residual in enumerate(own):
        squares = [other.lack_of_fit[i] ** 2 for other in others] or [0.0]
        explained = max(sum(squares) / len(squares) - residual**2, 0.0) ** 0.5
        left = max(residual**2 - (2 * explained) ** 2, 0.0) ** 0.5
        parts.append((math.hypot(residual, missed[i]), explained, math.hypot(left, missed[i])))
    whole, noise, rest = (StageValues(*pair) for pair in zip(*parts, strict=True))
    return whole, noise, rest
