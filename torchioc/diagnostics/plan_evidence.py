"""The sample of logged and replanned runs that a fit keeps, for its figures and to start new plans from."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchioc.diagnostics.evidence import Evidence
from torchioc.identification.plans import PlanProblem
from torchioc.linalg import singular_directions, spread_evenly
from torchioc.optimality.replans import Replan

_MOST_SAMPLES, _MOST_RUNS = 2000, 8  # as many as a figure can show


@dataclass(frozen=True, kw_only=True)
class PlanEvidence(Evidence):
    """Where a signal was not logged, `x` and `u` repeat the replanned one."""

    fitted_x: Tensor  # NaN, like `fitted_u`, if the cost gave no plans
    logged: list[int]  # which of the states, then inputs, the log holds


def plan_evidence(
    problem: PlanProblem, replan: Replan | None, history: dict[str, list[float]]
) -> PlanEvidence:
    """Without a plan, the completed log stands in for what was not logged."""
    log, n, origin = problem.log, problem.grid.n, torch.cat([problem.setpoint, problem.steady_input])
    fitted = origin + (replan.signals if replan else torch.cat([problem.demos.x, problem.demos.u], 1))
    logged = [*problem.observed, *range(n, n + log.n_inputs)]
    shown = fitted.clone()
    shown[:, logged] = torch.cat([log.x, log.u], 1) + origin[logged]
    run = problem.grid.run[problem.grid.samples]
    chosen = spread_evenly(run.unique(), _MOST_RUNS)
    rows = spread_evenly(torch.isin(run, chosen).nonzero()[:, 0], _MOST_SAMPLES)
    shown, fitted = shown[rows], fitted[rows] if replan else torch.nan * fitted[rows]
    strengths, directions = singular_directions(problem.demos.x / problem.state_scale)
    return PlanEvidence(
        run=run[rows],
        t=log.t[rows],
        x=shown[:, :n],
        u=shown[:, n:],
        fitted_u=fitted[:, n:],
        hjb_residual=origin[:0],
        hjb_size=origin[:0],
        excitation=strengths / strengths[-1],
        directions=directions,
        history={name: [float(value) for value in values] for name, values in history.items()},
        fitted_x=fitted[:, :n],
        logged=logged,
    )
