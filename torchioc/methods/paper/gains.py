"""The gains of the updates: the paper's two numbers, or a matrix worked out from the data.

Both kinds have `updates` in a pass and the `patience`, in passes, within which the error should fall. `tune`
prepares the next passes and gives each sample's chance of being drawn. `steps` gives the changes of R, or
None where it stays, and of W_V.
"""

from dataclasses import dataclass

import numpy as np

from torchioc.methods.paper.laws import Array, Law, weight_direction

_FEWEST_UPDATES = 100  # in a pass, so that measuring the error after each takes the smaller share of the time


@dataclass(frozen=True)
class Samples:
    """The expert's inputs that the updates draw on."""

    u: Array  # (N, m)
    weights: Array  # (N, m), of each squared error: free of units, and alike for small and large states

    def error(self, law: Law) -> float:
        return float(
            np.sqrt(np.sum(self.weights * (law.inputs() - self.u) ** 2) / np.sum(self.weights * self.u**2))
        )


class PlainGains:
    """α_R and α_V, in the user's units. `mask` marks the entries of R that may change."""

    updates, patience = _FEWEST_UPDATES, 10

    def __init__(self, samples: Samples, mask: Array, alpha_V: float, alpha_R: float) -> None:
        self.u, self.alpha_V, self.alpha_R = samples.u, alpha_V, alpha_R * mask

    def tune(self, law: Law, error: float, stalled: bool) -> None:
        return None

    def steps(self, law: Law, sample: int) -> tuple[Array | None, Array]:
        u = law.inputs(sample)
        error = u - self.u[sample]
        change = self.alpha_R * weight_direction(law.R_inverse, u, error) if self.alpha_R.any() else None
        return change, self.alpha_V * law.share * law.value_direction(sample, error)


class MatrixGains:
    """The same updates in coordinates where the error is equally steep in every direction.

    W_V moves within the columns of `visible`. R stays until W_V alone makes no more progress, since inputs
    that move together let a wrong R match the samples as well as the right one.
    """

    patience = 1

    def __init__(self, samples: Samples, mask: Array, visible: Array) -> None:
        self.samples, self.visible, self.mask = samples, visible, mask
        self.entries = np.nonzero(np.triu(0 * mask))
        self.updates = max(_FEWEST_UPDATES, 10 * (visible.shape[1] + int(np.triu(mask).sum())))

    def tune(self, law: Law, error: float, stalled: bool) -> Array:
        if stalled:
            self.entries = np.nonzero(np.triu(self.mask))
        (i, j), u = self.entries, law.inputs()
        slopes = law.R_inverse[:, i] * u[:, None, j] + law.R_inverse[:, j] * u[:, None, i]
        slopes = np.concatenate([law.leverage @ law.products @ self.visible, slopes], -1)
        rows = (slopes * np.sqrt(self.samples.weights)[..., None]).reshape(-1, slopes.shape[-1])
        sizes = np.linalg.norm(rows, axis=0)
        sizes[sizes <= 1e-14 * sizes.max()] = np.inf
        # Directions that the samples show less clearly than the present error are left nearly alone.
        curvature = (rows / sizes).T @ (rows / sizes) + max(min(error, 0.1) ** 1.5, 1e-13) * np.eye(
            len(sizes)
        )
        self.matrix = np.linalg.inv(curvature) / sizes / sizes[:, None]
        self.influence = (rows @ self.matrix * rows).reshape(len(u), -1).sum(1).clip(min=1e-300)
        return self.influence / self.influence.sum()

    def steps(self, law: Law, sample: int) -> tuple[Array | None, Array]:
        u, count = law.inputs(sample), self.visible.shape[1]
        error = (u - self.samples.u[sample]) * self.samples.weights[sample] / self.influence[sample]
        direction = law.value_direction(sample, error) @ self.visible
        if len(self.matrix) == count:
            return None, self.visible @ (self.matrix @ direction)
        step = self.matrix @ np.concatenate(
            [direction, weight_direction(law.R_inverse, u, error)[self.entries]]
        )
        half = np.zeros_like(law.R)
        half[self.entries] = step[count:] / 2
        return half + half.T, self.visible @ step[:count]


Gains = PlainGains | MatrixGains
