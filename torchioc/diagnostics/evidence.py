"""The small sample of the data that a fit keeps, for its figures."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchioc.diagnostics.excitation import Excitation
from torchioc.diagnostics.residuals import Residuals
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.repairs import in_logged_runs
from torchioc.numerics.linalg import spread_evenly

_MOST_SAMPLES, _MOST_RUNS = 2000, 8  # as many as a figure can show


@dataclass(frozen=True)
class Evidence:
    run: Tensor  # (N,), the run of each sample
    t: Tensor
    x: Tensor
    u: Tensor  # as logged; within the stretches used, without the delay and the steps of an offset
    fitted_u: Tensor  # NaN outside those stretches
    hjb_residual: Tensor  # (W,), on held-out windows
    hjb_size: Tensor  # (W,), the running cost there
    excitation: Tensor  # (n,), ascending, the largest 1
    directions: Tensor  # (n, n), the normalised direction of each, as columns
    history: dict[str, list[float]]  # training curves by name
    # Of plans and incomplete logs. Where a signal was not logged, `x` and `u` repeat the replanned one.
    fitted_x: Tensor | None = None
    logged: list[int] | None = None  # which of the states, then inputs, the log holds


def used_of(problem: FeedbackProblem) -> list[tuple[int, float, float]]:
    """The stretches of the law by the user's own runs, which mending may have split."""
    return in_logged_runs(problem.feedback.used, problem.logged, problem.logged.mended_from or problem.logged)


def gather(
    problem: FeedbackProblem,
    policy: Callable[[Tensor], Tensor],
    held: Residuals,
    seen: Excitation,
    history: dict[str, list[float]],
) -> Evidence:
    """`policy` works in the user's coordinates."""
    record = problem.logged.mended_from or problem.logged
    edges = torch.tensor(record.edges, device=record.t.device)
    runs = spread_evenly(torch.arange(len(record), device=edges.device), _MOST_RUNS)
    pieces = [torch.arange(record.edges[i], record.edges[i + 1], device=edges.device) for i in runs.tolist()]
    rows = spread_evenly(torch.cat(pieces), _MOST_SAMPLES)
    run, t = torch.bucketize(rows, edges[1:], right=True), record.t[rows]
    law, inside = problem.feedback, torch.zeros_like(run, dtype=torch.bool)
    x = torch.nn.functional.pad(record.x[rows], (0, law.record.n_states - record.n_states))
    u, shown = record.u[rows], set(runs.tolist())
    for (source, start, stop), first, last in zip(
        used_of(problem), law.record.edges, law.record.edges[1:], strict=False
    ):
        if source in shown:
            here = (run == source) & (t >= start) & (t <= stop)
            places = first + torch.searchsorted(law.record.t[first : last - 1], t[here] - start - 1e-9 * stop)
            x[here], u[here], inside = law.record.x[places], law.answers[places], inside | here
    residual, size = spread_evenly(held.hjb_terms.T, _MOST_SAMPLES).T.contiguous()
    curves = {name: [float(value) for value in values] for name, values in history.items()}
    return Evidence(
        run,
        t,
        x,
        u,
        policy(x).masked_fill(~inside[:, None], torch.nan),
        residual,
        size,
        seen.strengths,
        seen.directions,
        curves,
    )
