"""The input that the expert applies at the setpoint, read from its log."""

import torch
from torch import Tensor

from torchioc.linalg import least_squares, positive, spread_evenly


class Offset:
    """The intercept of an affine law near the origin, as fixed weights on the inputs of some samples."""

    def __init__(self, x: Tensor, u: Tensor, rows: Tensor, state_scale: Tensor) -> None:
        rows = spread_evenly(rows, 20_000)
        self._scale = state_scale
        rows = rows[(x[rows] / state_scale).norm(dim=1).argsort()]
        self.rows, least = rows, torch.inf
        # A nonlinear policy is affine only close by, while noise asks for many samples.
        while len(rows) >= 4 * (x.shape[1] + 2):
            features, inputs = self._features(x, rows), u[rows] / positive(u[self.rows].abs().amax(0))
            residual = inputs - features @ least_squares(features, inputs)
            apart = features[:, :1] - features[:, 1:] @ least_squares(features[:, 1:], features[:, :1])
            error = (float(residual.norm()) + 1e-14 * float(inputs.norm())) / max(float(apart.norm()), 1e-100)
            if error < 0.3 * least:
                self.rows, least = rows, error
            rows = rows[: 2 * len(rows) // 3]

    def _features(self, x: Tensor, rows: Tensor) -> Tensor:
        return torch.nn.functional.pad(x[rows] / self._scale, (1, 0), value=1.0)

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        return least_squares(self._features(x, self.rows), u[self.rows])[0]
