"""Remarks on a fit that leave its status as it is."""

import torch

from torchioc.diagnostics.residuals import model_mismatch
from torchioc.problem import FeedbackProblem

_NOTABLE_MISMATCH = 0.1


def notes(problem: FeedbackProblem, quadratic: bool, linearised: bool) -> list[str]:
    noise = problem.errors.noise
    found = [*problem.law.notes, *problem.logged.notes, *problem.errors.notes]
    if noise.present:
        scale = torch.cat([problem.state_scale, problem.input_scale])
        level = float((noise.std(scale) / scale).max())
        found.append(f"The log is noisy, by up to {100 * level:.2g} % of a signal's largest value.")
    if problem.errors.estimate is not None:
        accuracy = (
            f"about {100 * problem.errors.g_error:.2g}"
            if problem.errors.g_error > 1e-5
            else "better than 0.001"
        )
        found.append(f"g was estimated from the learner, to {accuracy} %.")
    if linearised:
        found.append(
            "The cost is that for the plant's linearisation; the HJB residual shows what this leaves out."
        )
    if problem.f is not None and (mismatch := model_mismatch(problem)) > _NOTABLE_MISMATCH:
        found.append(
            f"The logged motion disagrees with f and g by {100 * mismatch:.0f} %. The fit stands: it is "
            "the cost for which this controller is optimal on that model, not on the plant that was logged."
        )
    if problem.diagonal and not quadratic:
        found.append(
            'Q is not quadratic, so structure="diagonal" binds R and the terms of a polynomial only.'
        )
    if problem.learnable:
        found.append("Outside the region that the data cover, a learned cost is a guess.")
    return found
