"""The small sample of the data that a fit keeps, for its figures."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchioc.diagnostics.excitation import Excitation
from torchioc.diagnostics.residuals import Residuals
from torchioc.linalg import spread_evenly
from torchioc.posing import Stage

_MOST_SAMPLES = 2000
_MOST_RUNS = 8


@dataclass(frozen=True)
class Evidence:
    run: Tensor  # (N,), the run of each sample
    t: Tensor
    x: Tensor
    u: Tensor  # as logged
    fitted_u: Tensor
    hjb_residual: Tensor  # (W,), on held-out windows
    hjb_size: Tensor  # (W,), the running cost there
    excitation: Tensor  # (n,), ascending, the largest 1
    directions: Tensor  # (n, n), the normalised direction of each, as columns
    history: dict[str, list[float]]  # training curves by name


def gather(
    stage: Stage,
    policy: Callable[[Tensor], Tensor],
    held: Residuals,
    seen: Excitation,
    history: dict[str, list[float]],
) -> Evidence:
    """`policy` works in the user's coordinates."""
    record = stage.expert.logged
    edges = torch.tensor(record.edges, device=record.t.device)
    runs = spread_evenly(torch.arange(len(record), device=edges.device), _MOST_RUNS)
    pieces = [torch.arange(record.edges[i], record.edges[i + 1], device=edges.device) for i in runs.tolist()]
    rows = spread_evenly(torch.cat(pieces), _MOST_SAMPLES)
    run, x = torch.bucketize(rows, edges[1:], right=True), record.x[rows]
    residual, size = spread_evenly(held.hjb_terms.T, _MOST_SAMPLES).T.contiguous()
    curves = {name: [float(value) for value in values] for name, values in history.items()}
    return Evidence(
        run,
        record.t[rows],
        x,
        record.u[rows],
        policy(x),
        residual,
        size,
        seen.strengths,
        seen.directions,
        curves,
    )
