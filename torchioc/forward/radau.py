"""Piecewise polynomials on right Radau points.

Radau collocation damps modes that are too fast for an interval, so the intervals of a stiff problem can
grow as soon as its fast transient is over.
"""

from functools import cached_property

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

STAGES = 8  # of order 15, so that an interval may outlast a time constant

# On [−1, 1]. The last node is the end of the interval; with its start they carry a state's polynomial.
_NODES = np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]))
_TO_INPUT_SERIES = np.linalg.inv(legendre.legvander(_NODES, STAGES - 1))
_TO_STATE_SERIES = np.linalg.inv(legendre.legvander(np.append(-1.0, _NODES), STAGES))
_SLOPES = 2 * legendre.legval(_NODES, legendre.legder(_TO_STATE_SERIES)).T


class Mesh:
    """N intervals between `edges`, with s = `STAGES` nodes each.

    A signal is held as its values at the nodes, (runs, N, s, k). A state also has a value at time 0, which
    makes it continuous; an input may jump between intervals.
    """

    def __init__(self, edges: Tensor) -> None:
        self.edges, self.widths = edges, edges.diff()
        self.times = edges[:-1, None] + self.widths[:, None] * self._tensor((_NODES + 1) / 2)
        self.weights = self.widths[:, None] * self._tensor(_TO_INPUT_SERIES[0])

    def __len__(self) -> int:
        return len(self.widths)

    @property
    def horizon(self) -> float:
        return float(self.edges[-1])

    @cached_property
    def differentiation(self) -> Tensor:
        """(N, s, s + 1): a state's slopes at the nodes, from its values at the start and at the nodes."""
        return self._tensor(_SLOPES) / self.widths[:, None, None]

    def slopes(self, start: Tensor, x: Tensor) -> Tensor:
        return self.differentiation @ _with_left_ends(start, x)

    def state_series(self, start: Tensor, x: Tensor) -> Tensor:
        """Legendre coefficients on each interval, (runs, N, s + 1, n)."""
        return self._tensor(_TO_STATE_SERIES) @ _with_left_ends(start, x)

    def input_series(self, u: Tensor) -> Tensor:
        """Legendre coefficients on each interval, (runs, N, s, m)."""
        return self._tensor(_TO_INPUT_SERIES) @ u

    def evaluate(self, series: Tensor, times: Tensor) -> Tensor:
        """A series at `times` (...,), as (runs, ..., k). Past the horizon it keeps its last value."""
        flat = times.flatten().clamp(max=self.horizon)
        interval = (torch.searchsorted(self.edges, flat) - 1).clamp(min=0)
        local = 2 * (flat - self.edges[interval]) / self.widths[interval] - 1
        polynomials = self._tensor(legendre.legvander(local.cpu().numpy(), series.shape[2] - 1))
        values = series.new_zeros(len(series), len(flat), series.shape[3])
        for degree, polynomial in enumerate(polynomials.T):
            values.addcmul_(series[:, interval, degree], polynomial[:, None])
        return values.unflatten(1, times.shape)

    def split(self, pieces: list[int]) -> "Mesh":
        """Each interval cut into its number of equal pieces."""
        edges = self.edges.tolist()
        cuts = [np.linspace(edges[i], edges[i + 1], count + 1)[1:] for i, count in enumerate(pieces)]
        return Mesh(self._tensor(np.concatenate([[0.0], *cuts])))

    def extended(self, horizon: float) -> "Mesh":
        """With intervals added up to `horizon` or just beyond, each wider than the last by half."""
        edges = self.edges.tolist()
        while edges[-1] < horizon:
            edges.append(edges[-1] + 1.5 * (edges[-1] - edges[-2]))
        return Mesh(self.edges.new_tensor(edges))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.edges)


def _with_left_ends(start: Tensor, x: Tensor) -> Tensor:
    left = torch.cat([start[:, None], x[:, :-1, -1]], 1)
    return torch.cat([left[:, :, None], x], 2)


def still_to_come(sizes: Tensor) -> Tensor:
    """The largest of `sizes` (runs, N, ...) from each interval on, which does not dip at a zero crossing."""
    return sizes.flip(1).cummax(1).values.flip(1)
