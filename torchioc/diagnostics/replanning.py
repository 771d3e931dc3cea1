"""The judgement on a cost for plans or an incomplete log: planning again with it must give the runs back."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from torchioc.diagnostics.equivalence import equivalent_costs
from torchioc.diagnostics.evidence import Evidence, curves, shown_rows
from torchioc.diagnostics.feedback import policy_of
from torchioc.diagnostics.judgement import Judgement
from torchioc.diagnostics.plan_errors import PlanErrors, plan_errors, plan_intervals
from torchioc.diagnostics.plan_measurements import caveats, measure, remedy, replanning_residual
from torchioc.diagnostics.verdict import Verdict, decide
from torchioc.forward.planning import objective_for
from torchioc.identification.completion import LEAST_NOISE
from torchioc.identification.plans import PlanProblem
from torchioc.models.cost_model import BaseCostModel
from torchioc.numerics.linalg import pack, positive, singular_directions
from torchioc.optimality.plan_costs import PlanCosts
from torchioc.optimality.replans import Replan, replanned
from torchioc.optimality.trajectory_match import TrajectoryMatch, match

_ITERATIONS = 30  # for the runs' own unknowns, which take about five


def judge_jointly(problems: Sequence[PlanProblem], models: Sequence[BaseCostModel]) -> list[Judgement]:
    """For one plant, or several that share a cost. Each has its own residual, and all the same errors."""
    first = models[0]
    costs = None if problems[0].cost_basis.learnable else PlanCosts(problems[0])
    if costs is None:
        cost = objective_for(problems[0].task, first.Q, first.R)
    else:
        cost = costs.weighted(c := costs.of_weights(torch.cat([pack(first.R), first.Q.weights]).detach()))
    # The plans of this cost that are nearest to the held-out runs.
    replans = replanned([problem.split()[1] for problem in problems], cost)
    found = match(TrajectoryMatch.unweighted(replans), None, _ITERATIONS) if replans else None
    if found is None or costs is None:
        return list(map(_judgement, problems, models, found.replans if found else [None] * len(models)))
    errors, cure, vector = plan_errors(found, costs, c), remedy(found, costs), costs.columns @ c
    equivalents, judgements = equivalent_costs(errors.family, costs.rescaled(vector)), []
    for problem, model, replan in zip(problems, models, found.replans, strict=True):
        intervals, deviations = plan_intervals(errors, costs, c, replan)
        judged = _judgement(problem, model, replan, errors, cure)
        judgements.append(
            replace(judged, intervals=intervals, deviations=deviations, equivalents=equivalents)
        )
    return judgements


def _judgement(
    problem: PlanProblem,
    model: BaseCostModel,
    replan: Replan | None,
    errors: PlanErrors | None = None,
    cure: str = "",
) -> Judgement:
    x, verdict = problem.demos.x + problem.setpoint, decide(measure(problem, model, replan, errors, cure))
    return Judgement(
        verdict=verdict,
        notes=[*problem.log.notes, *(caveats(problem, errors) if errors else [])],
        residuals={"replanning": replanning_residual(replan).size if replan else torch.inf},
        evidence=_evidence(replan.problem if replan else problem, replan, model.outcome.history),
        used=[(i, 0.0, float(run.t[-1])) for i, run in enumerate(problem.log)],
        region=(x.amin(0), x.amax(0)),
        policy=policy_of(problem, model) if problem.task.end == "infinite" else None,
        suboptimality=_suboptimality(replan, verdict) if replan else None,
        W_g=problem.W_g,
    )


def _suboptimality(replan: Replan, verdict: Verdict) -> float | None:
    """What the completed log pays over its plans, as a share of what those pay above the least Q met.

    The excess is of second order in their distance. Noise would pass for some, so that is taken out.
    """
    problem, grid, cost = replan.problem, replan.grid, replan.cost
    w, hessian = replan.optimum.path.w, replan.optimum.local.hessian
    if problem.incomplete:
        return 0.0 if verdict.status == "ok" else None
    away = (grid.through(problem.grid.runs(problem.w)).w - w) * grid.linked
    away[grid.t >= torch.stack([clock[-1] for clock in grid.clocks])[grid.run]] = 0
    lag = away.roll(grid.pieces if grid.task.smooth else 1, 0) if problem.noise > LEAST_NOISE else away
    excess = torch.einsum("ki,kij,kj->", away, hessian, lag) / 2
    Q = cost.features(problem.demos.x) @ cost.weights[grid.m * (grid.m + 1) // 2 :]
    paid = grid.evaluate(w, replace(cost, stiffness=0.0))[0].sum()
    return max(float(excess / positive(paid - Q.min().clamp(max=0) * grid.state_weights.sum())), 0.0)


def _evidence(problem: PlanProblem, replan: Replan | None, history: dict[str, list[float]]) -> Evidence:
    """What was not logged is taken from the plans or, failing those, from the completed log."""
    log, n, origin = problem.log, problem.grid.n, problem.origin
    fitted = origin + (replan.signals if replan else torch.cat([problem.demos.x, problem.demos.u], 1))
    logged = [*problem.observed, *range(n, n + log.n_inputs)]
    shown = fitted.clone()
    shown[:, logged] = torch.cat([log.x, log.u], 1) + origin[logged]
    run = problem.grid.run[problem.grid.samples]
    rows = shown_rows(run)
    shown, fitted = shown[rows], fitted[rows] if replan else torch.nan * fitted[rows]
    strengths, directions = singular_directions(problem.demos.x / problem.state_scale)
    return Evidence(
        run=run[rows],
        t=log.t[rows],
        x=shown[:, :n],
        u=shown[:, n:],
        fitted_u=fitted[:, n:],
        hjb_residual=origin[:0],
        hjb_size=origin[:0],
        excitation=strengths / strengths[-1],
        directions=directions,
        history=curves(history),
        fitted_x=fitted[:, :n],
        logged=logged,
    )
