"""The quadratic cost for a linear model of any problem: a start for networks, and a second opinion."""

from dataclasses import replace

import torch

from torchioc.bases.resolve import build_bases
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.loop import LoopRegression
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.dynamics import ConstantInput
from torchioc.numerics.tolerances import SOLVER_TOLERANCE
from torchioc.optimality.analysis import analyse_loop
from torchioc.optimality.cost_space import CostSpace

_MOST_STATES = 100  # the selection takes seconds there, and minutes not far beyond
_MOST_SAMPLES = 20_000  # far more than a linear model needs


def linear_quadratic(problem: FeedbackProblem) -> FeedbackProblem | None:
    """A sample of `problem` with quadratic bases and g as at the setpoint, where solving that is cheap."""
    scale, names = problem.state_scale, problem.demos.state_names
    if len(scale) > _MOST_STATES:
        return None
    values, costs = build_bases(
        "polynomial", "polynomial", problem.diagonal, scale[None], scale, names, problem.seed
    )
    g = ConstantInput(problem.g(0 * scale))
    return replace(problem.thinned(_MOST_SAMPLES), value_basis=values, cost_basis=costs, g=g, learner=None)


@torch.no_grad()
def quadratic_start(problem: FeedbackProblem) -> BaseCostModel | None:
    """That cost, with no analysis of its errors, selected as loosely as the residuals allow."""
    linear = linear_quadratic(problem)
    if linear is None:
        return None
    fitted = LoopRegression(problem.errors.denoised(linear, _MOST_SAMPLES))
    model = analyse_loop(
        CostSpace(linear), fitted.loop, {}, max(*fitted.lack_of_fit, SOLVER_TOLERANCE), nearest=False
    ).model()
    model.g = problem.actuation
    return model.requires_grad_(False)
