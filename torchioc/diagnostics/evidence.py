"""The small sample of the data that a fit keeps, for its figures."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchioc.diagnostics.excitation import Excitation
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.repairs import in_logged_runs
from torchioc.numerics.linalg import spread_evenly
from torchioc.numerics.tolerances import SOLVER_TOLERANCE

_MOST_SAMPLES, _MOST_RUNS = 2000, 8  # as many as a figure can show


@dataclass(frozen=True)
class Evidence:
    run: Tensor  # (N,), the run of each sample
    t: Tensor
    x: Tensor
    u: Tensor  # as logged; within the segments used, without the delay and the steps of an offset
    fitted_u: Tensor  # NaN outside those segments
    hjb_residual: Tensor  # (W,), on held-out windows
    hjb_size: Tensor  # (W,), the running cost there
    excitation: Tensor  # (n,), ascending, the largest 1
    directions: Tensor  # (n, n), the normalised direction of each, as columns
    history: dict[str, list[float]]  # training curves by name
    # Of plans and incomplete logs. Where a signal was not logged, `x` and `u` repeat the replanned one.
    fitted_x: Tensor | None = None
    logged: list[int] | None = None  # which of the states, then inputs, the log holds
    context: Tensor | None = None  # (N, k)


def shown_rows(run: Tensor) -> Tensor:
    """The samples that a figure shows, where `run` (N,) has the run of each."""
    shown = torch.isin(run, spread_evenly(run.unique_consecutive(), _MOST_RUNS))
    return spread_evenly(shown.nonzero()[:, 0], _MOST_SAMPLES)


def curves(history: dict[str, list[float]]) -> dict[str, list[float]]:
    """A copy in Python's floats, whatever numbers a user's method recorded."""
    return {name: [float(value) for value in values] for name, values in history.items()}


def used_segments(problem: FeedbackProblem) -> list[tuple[int, float, float]]:
    """The segments in which the policy holds, by the user's own runs, which a repair may have split."""
    return in_logged_runs(problem.feedback.used, problem.logged, problem.logged.mended_from or problem.logged)


def gather(
    problem: FeedbackProblem,
    policy: Callable[[Tensor], Tensor],
    hjb_terms: Tensor,
    seen: Excitation,
    history: dict[str, list[float]],
) -> Evidence:
    """`policy` works from the setpoint, and the evidence is in the user's coordinates."""
    log, found = problem.logged.mended_from or problem.logged, problem.feedback
    runs = torch.repeat_interleave(torch.tensor(log.edges, device=log.t.device).diff())
    rows, edges = shown_rows(runs), found.record.edges
    run, t, u = runs[rows], log.t[rows], log.u[rows]
    x = torch.nn.functional.pad(log.x[rows], (0, found.record.n_states - log.n_states))
    inside, shown = torch.zeros_like(run, dtype=torch.bool), set(run.tolist())
    for (source, start, stop), first, last in zip(used_segments(problem), edges, edges[1:], strict=False):
        if source in shown:
            here = (run == source) & (t >= start) & (t <= stop)
            times = t[here] - start - SOLVER_TOLERANCE * stop
            places = first + torch.searchsorted(found.record.t[first : last - 1], times)
            x[here], u[here], inside = found.record.x[places], found.answers[places], inside | here
    fitted = policy(x - problem.setpoint) + problem.steady_input
    fitted = fitted if problem.limits is None else fitted.clamp(*problem.limits)
    fitted = fitted.masked_fill(~inside[:, None], torch.nan)
    residual, size = spread_evenly(hjb_terms.T, _MOST_SAMPLES).T.contiguous()
    return Evidence(run, t, x, u, fitted, residual, size, seen.strengths, seen.directions, curves(history))
