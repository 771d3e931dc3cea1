"""Errors that no residual shows: of a g used beyond the learner's states, and of modes the log misses."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.diagnostics.verdict import Finding
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.loop import unresolved_state
from torchioc.models.dynamics import ExpandedInput
from torchioc.numerics.linalg import spread_evenly, whitener
from torchioc.numerics.tolerances import SOLVER_TOLERANCE, TINY
from torchioc.optimality.analysis import MOST_UNCERTAINTY

TOO_FAST = "Sample faster, or give f."
_MOST_SAMPLES = 5000  # of which the share `_FEW` is still fifty
_MARGIN = 1.15  # of the learner's range; a smooth g does not go wrong at its very edge
_FEW = 0.01  # a share of the samples that moves no fit


class Extrapolation(NamedTuple):
    where: str
    error: float  # of g there, relative; infinite where nothing bounds it


def unverifiable(problem: FeedbackProblem) -> list[Finding]:
    """The parts of the plant that the fit depends on, and has to guess."""
    beyond, state = extrapolation(problem), unresolved_state(problem) if problem.f is None else None
    if beyond is not None and beyond.error > MOST_UNCERTAINTY:
        wider = "Record a learner that ranges as widely as the expert does, or pass g."
        return [Finding(f"The learned g is extrapolating: {beyond.where}.", wider)]
    if state is None:
        return []
    mode = f"A mode in {problem.state_names[state]} dies out or turns within one step of the log"
    return [Finding(f"{mode}, so the drift is unknown.", TOO_FAST)]


def extrapolation(problem: FeedbackProblem) -> Extrapolation | None:
    """None for a g that is given or constant, or that the learner covers."""
    estimate = problem.errors.estimate
    if estimate is None or not isinstance(estimate.g, ExpandedInput):
        return None
    visited = estimate.windows.record.x
    own, x = spread_evenly(visited, _MOST_SAMPLES), problem.samples(_MOST_SAMPLES)[0][:, : visited.shape[1]]
    low, high = visited.amin(0), visited.amax(0)
    along = ((2 * x - low - high) / (high - low).clamp(min=TINY)).abs()
    across = _leverage(own - own.mean(0), x - own.mean(0))
    reach = torch.maximum(along.amax(1), across)
    outside = reach > _MARGIN
    if outside.double().mean() < _FEW:
        return None
    state, place = int(along.amax(0).argmax()), "in combinations of states that it never took"
    if along.max() > _MARGIN:
        ends = [float(end[state] + problem.setpoint[state]) for end in (low, high, x.amin(0), x.amax(0))]
        place = "in {}: g was learned from {:.3g} to {:.3g}, and is used from {:.3g} to {:.3g}".format(
            problem.state_names[state], *ends
        )
    where = f"{outside.double().mean():.0%} of the expert's samples lie beyond the learner's, {place}"
    if estimate.g.basis.learnable:
        return Extrapolation(where, torch.inf)
    # An error of fixed terms grows with their leverage, and the first missing term by up to two powers more.
    growth = (
        _leverage(*(estimate.g.features(states).flatten(1) for states in (own, x[outside])))
        * reach[outside] ** 2
    )
    return Extrapolation(
        where, max(estimate.error, estimate.lack_of_fit) * float(growth.square().mean().sqrt())
    )


def _leverage(known: Tensor, new: Tensor) -> Tensor:
    """The Mahalanobis norm of each `new` row, beside the largest among the `known` ones."""
    scale = known.norm(dim=0).clamp(min=TINY)
    axes = whitener(known / scale, SOLVER_TOLERANCE) / scale[:, None]
    return (new @ axes).norm(dim=1) / (known @ axes).norm(dim=1).max()
