"""Remarks on a fit that leave its status as it is."""

from torchioc.diagnostics.extrapolation import extrapolation
from torchioc.diagnostics.residuals import model_mismatch
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.noise.estimate import Noise
from torchioc.optimality.analysis import Analysis

_NOTABLE_MISMATCH = 0.1  # of a given model with the log; every model errs a little, which needs no note
_KINDS = {
    "disturbance": "disturbances on the plant ({} % of a state's range per √s)",
    "action": "action noise ({} % of an input's range)",
    "sensor": "sensor noise ({} % of a signal's range)",
}


def notes(problem: FeedbackProblem, analysis: Analysis | None) -> list[str]:
    """`analysis` is None where a basis is learned."""
    found = [*problem.feedback.notes, *problem.logged.notes, *_noise_notes(problem.errors.noise)]
    if (estimate := problem.errors.estimate) is not None:
        accuracy = f"about {100 * estimate.error:.2g}" if estimate.error > 1e-5 else "better than 0.001"
        found.append(f"g was estimated from the learner, to {accuracy} %.")
    if beyond := extrapolation(problem):
        found.append(f"g is extrapolated: {beyond.where}.")
    if analysis and analysis.linearised:
        found.append(
            "The cost is that for the plant's linearisation; the HJB residual shows what this leaves out."
        )
    if problem.f is not None and (mismatch := model_mismatch(problem)) > _NOTABLE_MISMATCH:
        found.append(
            f"The logged motion disagrees with f and g by {100 * mismatch:.0f} %. The fit stands: it is "
            "the cost for which this controller is optimal on that model, not on the plant that was logged."
        )
    if problem.diagonal and not (analysis and analysis.family.space.quadratic):
        found.append(
            'Q is not quadratic, so structure="diagonal" binds R and the terms of a polynomial only.'
        )
    if problem.learnable:
        found.append("Outside the region that the data cover, a learned cost is a guess.")
    return found


def _noise_notes(noise: Noise | None) -> list[str]:
    if noise is None or not noise.levels:
        return []
    kinds = " and ".join(
        _KINDS[kind].format(f"{float(f'{100 * level:.2g}'):g}") for kind, level in noise.levels.items()
    )
    seen = " The controller acted on the noisy states." * (noise.seen and "sensor" in noise.levels)
    colour = (
        " It is coloured, which blurs its kinds; the fit and its intervals allow for the colour."
        * noise.coloured
    )
    return [f"The log is noisy: it shows {kinds}.{seen}{colour}"]
