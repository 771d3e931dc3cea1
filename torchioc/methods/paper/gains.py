"""The gains of the updates: the paper's two numbers, or a matrix worked out from the data.

Both kinds have `updates` in a pass and the `patience`, in passes, within which the error should fall. `tune`
prepares the next passes and gives each sample's chance of being drawn. `steps` gives the changes of R, or
None where it stays, and of W_V.
"""

from dataclasses import dataclass

import numpy as np

from torchioc.methods.paper.iterates import Array, WeightIterate, weight_direction
from torchioc.numerics.tolerances import ROUNDOFF, TINY

_FEWEST_UPDATES = 100  # in a pass, so that measuring the error after each takes the smaller share of the time


@dataclass(frozen=True)
class ExpertInputs:
    """The expert's inputs that the updates draw on."""

    u: Array  # (N, m)
    weights: Array  # (N, m), of each squared error: free of units, and alike for small and large states

    def error(self, iterate: WeightIterate) -> float:
        """The weighted, relative root mean square error of the inputs."""
        return (
            float(np.vdot(self.weights, (iterate.inputs() - self.u) ** 2) / np.vdot(self.weights, self.u**2))
            ** 0.5
        )

    def within(self, iterate: WeightIterate, tolerance: float) -> bool:
        """Whether the error at every sample is within this share of the largest input."""
        return bool((np.abs(iterate.inputs() - self.u) <= tolerance * np.abs(self.u).max(0)).all())


class ScalarGains:
    """α_R and α_V, in the user's units. `mask` marks the entries of R that may change."""

    updates, patience = _FEWEST_UPDATES, 10

    def __init__(self, samples: ExpertInputs, mask: Array, alpha_V: float, alpha_R: float) -> None:
        self.u, self.alpha_V, self.alpha_R = samples.u, alpha_V, alpha_R * mask

    def tune(self, iterate: WeightIterate, error: float, stalled: bool) -> None:
        return None

    def steps(self, iterate: WeightIterate, sample: int) -> tuple[Array | None, Array]:
        u = iterate.inputs(sample)
        error = u - self.u[sample]
        change = self.alpha_R * weight_direction(iterate.R_inverse, u, error) if self.alpha_R.any() else None
        return change, self.alpha_V * iterate.share * iterate.value_direction(sample, error)


class MatrixGains:
    """The same updates, preconditioned by the Gauss-Newton matrix of the error.

    W_V moves within the columns of `visible`. R stays until W_V alone makes no more progress, since inputs
    that move together let a wrong R match the samples as well as the right one.
    """

    patience = 1

    def __init__(self, samples: ExpertInputs, mask: Array, visible: Array) -> None:
        self.samples, self.visible, self.mask = samples, visible, mask
        self.entries = np.nonzero(np.triu(0 * mask))
        self.updates = max(_FEWEST_UPDATES, 10 * (visible.shape[1] + int(np.triu(mask).sum())))

    def tune(self, iterate: WeightIterate, error: float, stalled: bool) -> Array:
        if stalled:
            self.entries = np.nonzero(np.triu(self.mask))
        (i, j), u = self.entries, iterate.inputs()
        slopes = iterate.R_inverse[:, i] * u[:, None, j] + iterate.R_inverse[:, j] * u[:, None, i]
        slopes = np.concatenate([iterate.leverage @ iterate.products @ self.visible, slopes], -1)
        rows = (slopes * np.sqrt(self.samples.weights)[..., None]).reshape(-1, slopes.shape[-1])
        sizes = np.linalg.norm(rows, axis=0)
        sizes[sizes <= ROUNDOFF * sizes.max()] = np.inf
        # Directions that the samples show less clearly than the present error are left nearly alone.
        curvature = (rows / sizes).T @ (rows / sizes) + max(min(error, 0.1) ** 1.5, ROUNDOFF / 10) * np.eye(
            len(sizes)
        )
        self.matrix = np.linalg.inv(curvature) / sizes / sizes[:, None]
        self.influence = (rows @ self.matrix * rows).reshape(len(u), -1).sum(1).clip(min=TINY)
        return self.influence / self.influence.sum()

    def steps(self, iterate: WeightIterate, sample: int) -> tuple[Array | None, Array]:
        u, count = iterate.inputs(sample), self.visible.shape[1]
        error = (u - self.samples.u[sample]) * self.samples.weights[sample] / self.influence[sample]
        direction = iterate.value_direction(sample, error) @ self.visible
        if len(self.matrix) == count:
            return None, self.visible @ (self.matrix @ direction)
        step = self.matrix @ np.concatenate(
            [direction, weight_direction(iterate.R_inverse, u, error)[self.entries]]
        )
        half = np.zeros_like(iterate.R)
        half[self.entries] = step[count:] / 2
        return half + half.T, self.visible @ step[:count]


Gains = ScalarGains | MatrixGains
