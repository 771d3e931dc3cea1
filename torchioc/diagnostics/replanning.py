"""The judgement on a cost for plans or an incomplete log: planning again with it must give the runs back."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchioc.diagnostics.advice import Verdict
from torchioc.diagnostics.equivalence import equivalent_costs
from torchioc.diagnostics.judgement import Judgement
from torchioc.diagnostics.plan_errors import PlanErrors, plan_errors, plan_intervals, spread
from torchioc.diagnostics.plan_evidence import plan_evidence
from torchioc.forward.planning import objective_for
from torchioc.forward.transcription import Objective
from torchioc.identification.plans import PlanProblem
from torchioc.linalg import positive, ratio, spread_evenly
from torchioc.nn import CostModel
from torchioc.nn.functions import Expansion, LinearPolicy, Policy
from torchioc.optimality.levenberg import match
from torchioc.optimality.plan_costs import PlanCosts
from torchioc.optimality.replans import Replan
from torchioc.optimality.stability import linear_gain

_TOLERANCE, _LEARNED_TOLERANCE = 0.01, 0.02  # of each signal, beyond its noise; as for a feedback law
_MOST_UNCERTAINTY = 0.025  # root mean square, so that an error of 5 % in a new plan is rare
_CHANCE = 3.5  # standard errors of an autocovariance: a level of 0.02 % for each signal
_UNDERSTATED = 10.0  # the most by which the smoother's residual understates the noise, with room to spare
_FEWEST_LEARNED_RUNS = 10  # so that two are held out
_ITERATIONS = 30  # for the runs' own unknowns, which take about five
_NEGATIVE = 1e-6  # of the cost's size; a Q that dips less is rounding
_MOST_SHOWN = 2000

_OK = Verdict("ok", "The cost is admissible, and planning again with it gives the runs back.")
_NO_MINIMUM = Verdict(
    "not_optimal",
    "The runs are not near a minimum of the best cost found: planning again with it leads elsewhere.",
    "Check that they were planned on this model, and that cost_basis and setpoint describe their goal.",
)


def judge_replanned(problem: PlanProblem, model: CostModel) -> Judgement:
    return judge_jointly([problem], [model])[0]


def judge_jointly(problems: Sequence[PlanProblem], models: Sequence[CostModel]) -> list[Judgement]:
    """For plants that share one cost. Each has its own misfit, and all have the same intervals."""
    costs = None if problems[0].cost_basis.learnable else PlanCosts(problems[0])
    c = costs and costs.of(models[0])
    objective = (
        Objective(costs.basis, costs.to_weights @ c)
        if costs
        else objective_for(problems[0].task, models[0].Q, models[0].R)
    )
    firsts = [Replan.of(problem.split()[1], objective) for problem in problems]
    if not all(firsts):
        return [
            _judgement(problem, model, _NO_MINIMUM, None)
            for problem, model in zip(problems, models, strict=True)
        ]
    found = match(firsts, None, _ITERATIONS)
    errors, judgements = costs and plan_errors(found, costs, c), []
    for problem, model, first, replan in zip(problems, models, firsts, found.replans, strict=True):
        results = {"suboptimality": _suboptimality(first, model)}
        if costs:
            member = costs.columns @ c
            results["intervals"] = plan_intervals(errors, costs, c, replan)
            results["equivalents"] = equivalent_costs(errors.family, member * costs.m / costs.trace(member))
            verdict = _judge_fixed(replan, model, errors, costs, c, results["intervals"])
        else:
            verdict = _judge_learned(problem, replan, model)
        judgements.append(
            _judgement(problem, model, verdict or _poor_value(replan, model) or _OK, replan, **results)
        )
    return judgements


def _judge_fixed(replan, model, errors: PlanErrors, costs: PlanCosts, c: Tensor, intervals) -> Verdict | None:
    problem, (misfit, signal) = replan.problem, _misfit(replan)
    mendable = misfit > _TOLERANCE and errors.remaining * misfit <= _TOLERANCE
    if not costs.admissible(c, _NEGATIVE) or (mendable and not costs.admissible(c + errors.step, _NEGATIVE)):
        return Verdict(
            "not_optimal",
            "Only a cost with a negative weight gives the runs back.",
            'Check setpoint and the sign of g, or allow more costs with structure="full" or another cost_basis.',
        )
    if mendable:
        return Verdict(
            "not_converged",
            f"The replanned runs miss {signal} by {misfit:.1%}, and other weights would do better. {model.outcome.stopped}".strip(),
            "Use method=Matching(), with more iterations if it was used.",
        )
    if misfit > _TOLERANCE:
        return _poor_fit(problem, misfit, signal)
    more = "Add longer runs, or runs from other starts"
    more += ", or log more of the states" if len(problem.observed) < problem.grid.n else ""
    more += '. Pass terminal="running" if the last state pays Q' if problem.task.end == "free" else ""
    more += '. Fewer weights help too: structure="diagonal", or a smaller cost_basis.'
    if errors.spare < 1 or errors.family.basis.shape[1] == len(c) > 1:
        return Verdict(
            "underdetermined", "The runs are so short that they could be optimal for many costs.", more
        )
    if errors.blind:
        reason = f"The logged signals do not show {errors.blind} of the directions in which the cost changes its plans."
        return Verdict("underdetermined", reason, more)
    if not errors.uncertainty <= _MOST_UNCERTAINTY:
        reason = f"Plans made with the cost are uncertain by {errors.uncertainty:.1%}."
        plant = "Most of that is from the estimated plant. Give f and g, or a longer learner near the runs."
        return Verdict("underdetermined", reason, plant if errors.plant_share > 0.5 else more)
    if not intervals["W_Q"][1].isfinite().all():
        return Verdict("underdetermined", "The log cannot tell R from zero, so Q has no upper bound.", more)
    return (
        Verdict("not_converged", model.outcome.stopped, "Raise it: method=Matching(iterations=...).")
        if model.outcome.stopped
        else None
    )


def _judge_learned(problem: PlanProblem, replan: Replan, model: CostModel) -> Verdict | None:
    misfit, signal = _misfit(replan)
    if model.outcome.stopped:
        return Verdict(
            "not_converged", model.outcome.stopped, "These are settings of the method: method=SGD(...)."
        )
    if len(problem.log) < _FEWEST_LEARNED_RUNS:
        reason = (
            f"A learned cost is judged on held-out runs, and {len(problem.log)} runs are too few for that."
        )
        return Verdict(
            "underdetermined", reason, f"Log at least {_FEWEST_LEARNED_RUNS}, or use a fixed cost_basis."
        )
    return _poor_fit(problem, misfit, signal) if misfit > _LEARNED_TOLERANCE else None


def _misfit(replan: Replan) -> tuple[float, str]:
    """The largest relative distance between a logged signal and its replanned one that is not white noise."""
    problem, residual = replan.problem, replan.residual
    products = residual[1:] * residual[:-1]
    power = products.mean(0) - _CHANCE * products.std(0) / len(products) ** 0.5
    if residual.shape[1] > replan.grid.q * replan.grid.m:  # the dynamics alone then bound the noise
        power = power.maximum(residual.square().mean(0) - (_UNDERSTATED * problem.noise) ** 2)
    misfit, worst = (power.clamp(min=0).sqrt() / spread(replan.readout.values)).max(0)
    return float(misfit), [*problem.demos.state_names, *problem.demos.input_names][
        replan.readout.channels[worst]
    ]


def _poor_fit(problem: PlanProblem, misfit: float, signal: str) -> Verdict:
    causes = [
        "that f, g and the unit of time are right",
        "that setpoint or cost_basis is about the goal",
        *(["design.period, if the plans were made in discrete time"] if problem.task.period is None else []),
        *(["input_limits, if the inputs were limited"] if problem.limits is None else []),
        {
            "free": "design.offset, if inputs are paid from a steady value",
            "running": 'terminal="free", if the runs are fragments or end otherwise',
            "infinite": 'design.horizon="finite", if the runs were planned to an end',
        }[problem.task.end],
    ]
    reason = f"The replanned runs miss {signal} by {misfit:.1%} beyond its noise, so this cost does not explain them."
    return Verdict("poor_fit", reason, f"If the runs are optimal, check {'; '.join(causes)}.")


def _poor_value(replan: Replan, model: CostModel) -> Verdict | None:
    """On an infinite horizon the fit also promises a policy."""
    if replan.asymptote is None:
        return None
    x, u = spread_evenly(replan.signals, _MOST_SHOWN).split([replan.grid.n, replan.grid.m], 1)
    miss = ratio(
        (model.policy(x).clamp(*(replan.grid.task.limits or (-torch.inf, torch.inf))) - u)
        / replan.problem.input_scale,
        u / replan.problem.input_scale,
    )
    reason = f"The cost gives the runs back, but the policy of its V misses their inputs by {miss:.1%}."
    advice = "Q and R stand. For V and the policy, use a richer value_basis, such as Polynomial(4)."
    return None if miss <= _LEARNED_TOLERANCE else Verdict("poor_fit", reason, advice)


def _suboptimality(replan: Replan, model: CostModel) -> float | None:
    """What the log pays over plans between the same ends, both above the least Q on the way, minus one."""
    problem, grid, objective = replan.problem, replan.grid, replan.objective
    if problem.incomplete or replan.asymptote is not None:
        return None
    logged, planned = (grid.evaluate(w, objective)[0].sum() for w in (problem.w, replan.optimum.path.w))
    Q = objective.features(problem.demos.x) @ objective.weights[grid.m * (grid.m + 1) // 2 :]
    return max(
        float((logged - planned) / positive(planned - Q.min().clamp(max=0) * grid.state_weights.sum())), 0.0
    )


def _judgement(
    problem: PlanProblem, model: CostModel, verdict: Verdict, replan: Replan | None, **results: Any
) -> Judgement:
    x = problem.demos.x + problem.setpoint
    miss = _misfit(replan)[0] if replan else torch.nan
    return Judgement(
        verdict=verdict,
        notes=[*problem.log.notes, *problem.notes],
        residuals={"policy": miss, "hjb": torch.nan, "replanning": miss},
        evidence=plan_evidence(problem if replan is None else replan.problem, replan, model.outcome.history),
        used=[(i, 0.0, float(run.t[-1])) for i, run in enumerate(problem.log)],
        region=(x.amin(0), x.amax(0)),
        policy=_policy(problem, model),
        **results,
    )


def _policy(problem: PlanProblem, model: CostModel) -> nn.Module | None:
    if problem.task.end != "infinite":
        return None
    policy = Policy(model.R, Expansion(model.V.basis, model.V.weights.detach()), model.g)
    gain = linear_gain(problem, policy)
    return policy if gain is None else LinearPolicy(gain)
