"""Which directions of the state the expert's data move in."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchioc.identification.feedback import FeedbackProblem
from torchioc.numerics.linalg import TINY, r_factor, singular_directions, spread_evenly

_MOST_SAMPLES = 20_000  # bounds the work; a hundred for each of 200 states


class Excitation(NamedTuple):
    strengths: Tensor  # (n,), ascending, the largest 1
    directions: Tensor  # (n, n), columns in normalised states
    noise_share: Tensor  # (n,), of sensor noise in the logged movement along each


def excitation(problem: FeedbackProblem) -> Excitation:
    rows = spread_evenly(problem.rows, _MOST_SAMPLES)
    x, logged = (
        (problem.windows.record if problem.f is None else problem.demos).x[rows],
        problem.errors.states[rows],
    )
    weights = problem.size(x).rsqrt()[:, None] / problem.state_scale
    strengths, directions = singular_directions(r_factor([x * weights]))
    noise, whole = ((values * weights @ directions).norm(dim=0) for values in (logged - x, logged))
    return Excitation(strengths / strengths[-1].clamp(min=TINY), directions, noise / whole.clamp(min=TINY))


def combination(direction: Tensor, scale: Tensor, names: Sequence[str]) -> str:
    """The sum of states, in the user's units, that measures a normalised `direction`."""
    order = [i for i in direction.abs().argsort(descending=True).tolist() if abs(direction[i]) > 0.05][:4]
    weights = direction / scale / (direction / scale)[order[0]] if order else direction
    terms = [(float(weights[i]), names[i]) for i in sorted(order[1:])]
    rest = "".join(
        (" − " if w < 0 else " + ") + f"{abs(w):.3g}·".removeprefix("1·") + name for w, name in terms
    )
    return (names[order[0]] if order else "") + rest
