"""Persistency of excitation: which directions of the state the expert's data move in."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchioc.diagnostics.verdict import Finding
from torchioc.identification.feedback import FeedbackProblem
from torchioc.numerics.linalg import r_factor, singular_directions, spread_evenly
from torchioc.numerics.tolerances import TINY

MORE_RUNS = "Add runs to demos that start in other directions"
_MOST_SAMPLES = 20_000  # bounds the work; a hundred for each of 200 states
_MOST_NOISE_SHARE = 0.85  # noise then has three quarters of the power in a direction


class Excitation(NamedTuple):
    strengths: Tensor  # (n,), ascending, the largest 1
    directions: Tensor  # (n, n), columns in normalised states
    noise_share: Tensor  # (n,), of sensor noise in the logged movement along each
    scale: Tensor  # (n,), by which the states are normalised
    names: Sequence[str]

    @property
    def below_noise(self) -> Tensor:
        """Marks the directions in which the states move by little more than their noise."""
        return self.noise_share > _MOST_NOISE_SHARE

    @property
    def weakest(self) -> str:
        return f"The least excited direction is {self._combination(self.directions[:, 0])}."

    def missing(self, unexcited: Tensor) -> list[Finding]:
        """Names the directions that are marked as `unexcited` or lie below the noise, if there are any."""
        marked = unexcited | self.below_noise
        if not (count := int(marked.sum())):
            return []
        how = "by little more than their noise" if self.noise_share[marked].max() > 0.1 else "hardly at all"
        listed = "; ".join(map(self._combination, self.directions.T[marked][:3]))
        rest = f"; and {count - 3} more" * (count > 3)
        reason = f"The states move {how} in {count} of {len(marked)} directions: {listed}{rest}."
        return [
            Finding(reason, f"{MORE_RUNS}, above all in those. Or choose a value_basis with fewer terms.")
        ]

    def _combination(self, direction: Tensor) -> str:
        """The sum of states, in the user's units, that measures a normalised `direction`."""
        first, *others = direction.abs().argsort(descending=True)[:4].tolist()
        weights = (direction / self.scale / (direction / self.scale)[first]).tolist()
        return self.names[first] + "".join(
            (" − " if weights[i] < 0 else " + ")
            + f"{abs(weights[i]):.3g}·".removeprefix("1·")
            + self.names[i]
            for i in sorted(others)
            if abs(direction[i]) > 0.05
        )


def excitation(problem: FeedbackProblem) -> Excitation:
    rows, scale = spread_evenly(problem.rows, _MOST_SAMPLES), problem.state_scale
    x = (problem.windows.record if problem.f is None else problem.demos).x[rows]
    logged, weights = problem.errors.states[rows], problem.size(x).rsqrt()[:, None] / scale
    strengths, directions = singular_directions(r_factor([x * weights]))
    noise, whole = ((values * weights @ directions).norm(dim=0) for values in (logged - x, logged))
    shares = noise / whole.clamp(min=TINY)
    return Excitation(
        strengths / strengths[-1].clamp(min=TINY), directions, shares, scale, problem.state_names
    )
