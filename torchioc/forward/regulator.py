"""What the linearised problem gives the trajectory optimiser: a terminal cost, a mesh and a first guess."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchioc.errors import DataError
from torchioc.forward.collocation import Path
from torchioc.forward.derivatives import linearize, quadratic_part
from torchioc.forward.radau import Mesh
from torchioc.forward.riccati import solve_riccati
from torchioc.numerics.linalg import eye
from torchioc.systems.base import System


class Regulator:
    """The LQR of a cost's quadratic part at the origin, with its negative curvature removed."""

    def __init__(
        self, system: System, Q: Callable[[Tensor], Tensor], R: Tensor, discount: float, starts: Tensor
    ) -> None:
        origin = torch.zeros_like(starts[:1])
        A, B = linearize(system, origin[0])
        weight = quadratic_part(Q, origin)[0]
        if not weight.isfinite().all():
            raise DataError("Q has no finite second derivative at the origin. Use a smooth cost.")
        curvature, axes = torch.linalg.eigh(weight)
        weight = axes * curvature.clamp_min(0) @ axes.T
        identity = eye(len(A), A)
        # A cost that is flat at the origin would give a guess that hardly moves, so the guess also pays for
        # what the quadratic part misses at the starts.
        missed = (Q(starts) - Q(origin) - (starts @ weight * starts).sum(-1)).sum()
        extra = float((missed / starts.square().sum()).nan_to_num(0.0, 0.0, 0.0).clamp_min(0))
        floor = 1e-9 * ((float(curvature.abs().max()) + extra) or 1.0)
        self.terminal = _riccati(A, B, weight, R, discount, floor * identity)[1]
        self.K, self.P = _riccati(A, B, weight + extra * identity, R, discount, floor * identity)
        self.closed_loop = A - B @ self.K - discount / 2 * identity

    def mesh(self, duration: float) -> Mesh:
        """Intervals that grow from the fastest time constant, to eight of the slowest past `duration`."""
        poles = torch.linalg.eigvals(self.closed_loop.cpu())
        speed, decay = poles.abs(), -poles.real
        horizon = duration + 8 / float(decay.min())
        edges = [0.0]
        while edges[-1] < horizon:
            # A mode needs resolving less and less as it decays.
            widths = torch.maximum(1.5 * (decay * edges[-1] / 6).exp(), 0.05 * speed * edges[-1]) / speed
            edges.append(edges[-1] + min(float(widths.min()), 1 / float(speed.max()) + edges[-1]))
        return Mesh(self.K.new_tensor(edges))

    def guess(self, mesh: Mesh, starts: Tensor) -> Path:
        flow = torch.linalg.matrix_exp(mesh.times[..., None, None] * self.closed_loop)
        x = torch.einsum("ksij,rj->rksi", flow, starts).contiguous()
        return Path(starts, x, -x @ self.K.T, torch.zeros_like(x))


def _riccati(
    A: Tensor, B: Tensor, Q: Tensor, R: Tensor, discount: float, floor: Tensor
) -> tuple[Tensor, Tensor]:
    try:
        return solve_riccati(A, B, Q, R, discount)
    except DataError:
        # The quadratic part may not see an undamped mode.
        return solve_riccati(A, B, Q + floor, R, discount)
