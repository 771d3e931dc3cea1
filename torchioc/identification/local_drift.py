"""The drift's linearisation at the setpoint, from a learner that moved around it."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchioc.bases import Context, Polynomial
from torchioc.bases.polynomial import count_monomials
from torchioc.identification.drift import unforced_rates
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.least_squares import ROUNDING, LinearRegression
from torchioc.models.dynamics import ConstantInput, MatrixDrift
from torchioc.numerics.linalg import Randomness, r_factor

_MOST_TERMS = 460  # cubic in 12 states
_MOST_PANELS = 6000  # over a dozen for each of those terms
_DRAWS = 6  # they give a standard error to a third of itself


def linearised(problem: FeedbackProblem) -> list[FeedbackProblem]:
    """`problem` with that linearisation as f, then draws of its error. Empty where it cannot decide the cost.

    A quadratic cost and a linear policy answer to the linearisation alone. A fit to the motion lets the
    higher terms of the drift bend the cost, so here they are regressed out.
    """
    bases, scale = (problem.value_basis, problem.cost_basis), problem.state_scale
    quadratic = all(isinstance(basis, Polynomial) and basis.quadratic for basis in bases)
    n, learner = len(scale), problem.learner
    if (
        learner is None
        or problem.f
        or problem.step
        or not quadratic
        or not isinstance(problem.g, ConstantInput)
    ):
        return []
    plan = learner.thinned(_MOST_PANELS)
    degrees = [d for d in (2, 3, 4, 5) if count_monomials(n, 1, d) <= min(_MOST_TERMS, len(plan) // 8)]
    if not degrees:
        return []
    higher = Polynomial(degrees[-1]).build(Context("value", scale, problem.demos.state_names))
    count = len(higher.monomials)

    def rows() -> Iterator[Tensor]:
        for windows in plan.chunks(count):
            z = windows.x / scale
            columns = [windows.mean(higher(z)), windows.mean(z), unforced_rates(problem, windows)[0]]
            yield torch.cat(columns, 1) / windows.mean(problem.size(windows.x))[:, None]

    states, targets = r_factor(rows())[count:, count:].split(n, 1)
    regression, random = LinearRegression(states), Randomness(problem.seed, scale.device)
    best = regression.solve(targets)
    residuals = regression.residuals(targets).norm(dim=0) + ROUNDING * targets.norm()
    draws = [best, *(best + regression.hidden_error(residuals, random) for _ in range(_DRAWS))]
    return [
        replace(problem, f=f, drift=f)
        for f in (MatrixDrift(draw.T * scale[:, None] / scale) for draw in draws)
    ]
