"""The judgement on a cost for plans or an incomplete log: planning again with it must give the runs back."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from torchioc.diagnostics.equivalence import EquivalentCosts, equivalent_costs
from torchioc.diagnostics.evidence import Evidence, curves, shown_rows
from torchioc.diagnostics.feedback import policy_of
from torchioc.diagnostics.judgement import Judgement
from torchioc.diagnostics.plan_errors import PlanErrors, plan_errors, plan_intervals
from torchioc.diagnostics.plan_measurements import caveats, measure, remedy, replanning_residual
from torchioc.diagnostics.term_identifiability import equivalent_weights, undetermined_terms
from torchioc.diagnostics.verdict import Finding, Verdict, decide
from torchioc.errors import DataError
from torchioc.forward.planning import objective_for
from torchioc.identification.completion import LEAST_NOISE
from torchioc.identification.plans import PlanProblem
from torchioc.models.cost_model import BaseCostModel
from torchioc.numerics.linalg import positive, singular_directions
from torchioc.optimality.costate import cost_family
from torchioc.optimality.plan_costs import PlanCosts
from torchioc.optimality.replans import Replan, replanned
from torchioc.optimality.term_costs import TermCosts
from torchioc.optimality.trajectory_match import TrajectoryMatch, match

_ITERATIONS = 30  # for the runs' own unknowns, which take about five


def judge_jointly(problems: Sequence[PlanProblem], models: Sequence[BaseCostModel]) -> list[Judgement]:
    """For one plant, or several that share a cost. Each has its own residual, and all the same errors."""
    first = models[0]
    if problems[0].terms and first.terms is None:
        raise DataError('The method gave no weights for the named terms. Use method="auto".')
    if first.S is not None and not problems[0].task.rate:
        problems = [problem.with_rate() for problem in problems]
    if problems[0].cost_basis.learnable:
        costs, cost = None, objective_for(problems[0].task, first.Q, first.R)
    else:
        costs = cost_family(problems, first.terms)
        costs = costs if problems[0].has_network else costs.with_parameters()
        cost = costs.weighted(c := costs.of_model(first))
    # The plans of this cost that are nearest to the held-out runs.
    replans = replanned([problem.split()[1] for problem in problems], cost)
    found = match(TrajectoryMatch.unweighted(replans), None, _ITERATIONS) if replans else None
    if found is None or costs is None or problems[0].has_network:
        return list(map(_judgement, problems, models, found.replans if found else [None] * len(models)))
    errors, cure, judgements = plan_errors(found, costs, c), remedy(found, costs), []
    equivalents: EquivalentCosts | None = None
    undetermined = []
    if isinstance(costs, TermCosts):
        equivalents, undetermined = equivalent_weights(errors, costs, c), undetermined_terms(errors, costs, c)
    elif isinstance(costs, PlanCosts):
        equivalents = equivalent_costs(
            costs.family(errors.alike, errors.error), costs.rescaled(costs.columns @ c)
        )
    for problem, model, replan in zip(problems, models, found.replans, strict=True):
        intervals, deviations = plan_intervals(errors, costs, c, replan)
        judged = _judgement(problem, model, replan, errors, cure, undetermined)
        judgements.append(
            replace(judged, intervals=intervals, deviations=deviations, equivalents=equivalents)
        )
    return judgements


def _judgement(
    problem: PlanProblem,
    model: BaseCostModel,
    replan: Replan | None,
    errors: PlanErrors | None = None,
    cure: Finding | bool = False,
    undetermined: Sequence[Finding] = (),
) -> Judgement:
    verdict = decide(measure(problem, model, replan, errors, cure, undetermined))
    x = problem.demos.x + problem.setpoint
    return Judgement(
        verdict=verdict,
        notes=[*problem.log.notes, *caveats(problem, errors)],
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
    away[grid.first, len(problem.state_scale) : grid.n] = 0  # the input before a run is not logged
    lag = away.roll(grid.pieces if grid.task.smooth else 1, 0) if problem.noise > LEAST_NOISE else away
    excess = torch.einsum("ki,kij,kj->", away, hessian, lag) / 2
    if problem.terms:
        Q = (grid.terms(w, cost) @ cost.weights / positive(grid.state_weights.sum(1)))[grid.linked[:, 0]]
    else:
        features = cost.features(problem.demos.x)
        Q = features @ cost.weights[grid.m * (grid.m + 1) // 2 :][: features.shape[1]]
    paid = grid.evaluate(w, replace(cost, stiffness=0.0))[0].sum()
    return max(float(excess / positive(paid - Q.min().clamp(max=0) * grid.state_weights.sum())), 0.0)


def _evidence(problem: PlanProblem, replan: Replan | None, history: dict[str, list[float]]) -> Evidence:
    """What was not logged is taken from the plans or, failing those, from the completed log."""
    log, n, origin = problem.log, len(problem.state_scale), problem.origin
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
        context=None if log.context is None else log.context[rows],
    )
