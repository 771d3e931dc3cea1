"""Persistence of excitation: whether a learner's inputs determine g, and whether σ_g can express it."""

import torch
from torch import Tensor

from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError
from torchioc.identification.learner.input_features import INDEPENDENT, InputFeatures
from torchioc.identification.learner.polynomials import nested_polynomials
from torchioc.identification.least_squares import UNSEEN, CrossValidation, cross_validate, span_of
from torchioc.numerics.linalg import eye, positive, ratio, singular_directions, spread_evenly, whitener

_FEEDBACK = 1e-4  # inputs that the states predict to this share of their size count as pure feedback
CURE = (
    "Record the learner with a probing signal, such as random steps, added to every input; or pass the "
    "plant itself as learner; or give g."
)


def check_inputs_are_probed(record: Trajectories) -> None:
    rows = torch.arange(len(record.t), device=record.t.device)
    # The last input of a held run is a filler.
    rows = spread_evenly(rows[record.t.diff(append=record.t[:1]) > 0], 3000)
    x, u = record.x[rows], record.u[rows] / positive(record.u[rows].norm(dim=0))
    for terms in nested_polynomials(x, min(len(rows) // 10, 250)):
        free, directions = singular_directions(cross_validate(terms(x), u).held_out)
        if free[0] < _FEEDBACK:
            involved = (directions[:, free < _FEEDBACK].norm(dim=1) > 0.1).tolist()
            names = ", ".join(name for name, bound in zip(record.input_names, involved, strict=True) if bound)
            raise DataError(
                f"The learner's inputs are not excited: its states{' and other inputs' * (u.shape[1] > 1)} "
                f"determine {names}. Under pure feedback, u = k(x), the effect of the input cannot be told "
                f"from the drift. {CURE}"
            )


def check_basis_is_excited(features: InputFeatures, fit: CrossValidation, input_scale: Tensor) -> None:
    seen = fit.factor / input_scale.repeat(features.mixing.shape[1])
    if features.entries is not None:
        everything = features.design(eye(seen.shape[1], seen)).flatten(0, 1)
        sizes = positive(everything.norm(dim=0))
        seen = features.design(seen).flatten(0, 1) / sizes @ whitener(everything / sizes, INDEPENDENT)
    strengths = singular_directions(seen)[0]
    missing = int((strengths <= UNSEEN * strengths[-1]).sum())
    if missing:
        raise DataError(
            f"The learner leaves {missing} of the {len(strengths)} products of input_basis and the inputs "
            "unexcited, so g is not determined. Probe every input while the states range as widely as the "
            "expert's do, or use an input_basis with fewer terms."
        )


def missed_share(x: Tensor, u: Tensor, drift: Tensor, residual: Tensor, effect: Tensor) -> float:
    """The share of the probing's `effect` that a g with more freedom in `x` finds in the `residual`.

    Noise and errors in the drift are unrelated to the probing, so they add nothing on held-out rows.
    """
    known = span_of(drift)
    probing, residual, effect = (known.residuals(rows) for rows in (u, residual, effect))
    found = 0.0
    for terms in nested_polynomials(x, min(len(x) // 10, 300) // u.shape[1]):
        if len(terms) * u.shape[1] < len(x) // 3:
            columns = known.residuals((terms(x)[..., None] * probing[:, None]).flatten(1))
            found = max(found, 1 - ratio(cross_validate(columns, residual).held_out, residual) ** 2)
    return found**0.5 * ratio(residual, effect)
