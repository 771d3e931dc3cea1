"""The status of a cost that is judged by planning again, with its reason and advice."""

import torch

from torchioc.diagnostics.advice import Verdict
from torchioc.diagnostics.plan_errors import MOST_UNCERTAINTY, PlanErrors, spread
from torchioc.identification.plans import PlanProblem
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.steps import HeldStep, LinearStep
from torchioc.numerics.linalg import ratio, spread_evenly
from torchioc.optimality.levenberg import Match, match
from torchioc.optimality.plan_costs import PlanCosts
from torchioc.optimality.replans import Replan, replanned

_TOLERANCE, _LEARNED_TOLERANCE = 0.01, 0.02  # of each signal, beyond its noise; as for a feedback law
_CHANCE = 3.5  # standard errors of an autocovariance: a level of 0.02 % for each signal
_UNDERSTATED = 10.0  # the most by which the smoother's residual understates the noise, with room to spare
_FEWEST_LEARNED_RUNS = 10  # so that two are held out
_NEGATIVE = 1e-6  # of the cost's size; a Q that dips less is rounding
_FREE_STEPS = 12  # from the edge of the admissible costs, a true one beyond it takes about six
_POLICY_SAMPLES = 2000  # enough to know a policy's error to a few per cent of itself

OK = Verdict("ok", "The cost is admissible, and planning again with it gives the runs back.")
NO_MINIMUM = Verdict(
    "not_optimal",
    "The runs are not near a minimum of the best cost found: planning again with it leads elsewhere.",
    "Check that they were planned on this model, and that cost_basis and setpoint describe their goal.",
)
_NEGATIVE_WEIGHT = Verdict(
    "not_optimal",
    "Only a cost with a negative weight gives the runs back.",
    'Check setpoint and the sign of g, or allow more costs with structure="full" or another cost_basis.',
)


def misfit(replan: Replan) -> tuple[float, str]:
    """The largest relative distance between a logged signal and its replanned one that is not white noise."""
    problem, residual = replan.problem, replan.residual
    products = residual[1:] * residual[:-1]
    power = products.mean(0) - _CHANCE * products.std(0).nan_to_num() / len(products) ** 0.5
    if residual.shape[1] > replan.grid.q * replan.grid.m:  # the dynamics alone then bound the noise
        power = power.maximum(residual.square().mean(0) - (_UNDERSTATED * problem.noise) ** 2)
    largest, worst = (power.clamp(min=0).sqrt() / spread(replan.readout.values)).max(0)
    return float(largest), [*problem.state_names, *problem.input_names][replan.readout.channels[worst]]


def remedy(found: Match, costs: PlanCosts) -> str:
    """Where the plans of `found` miss the runs, what gives them back: "other", "negative" weights, or ""."""

    def misses(each: Match) -> bool:
        return max(misfit(replan)[0] for replan in each.replans) > _TOLERANCE

    if not misses(found) or misses(free := match(Match.evenly(found.replans), costs.to_weights, _FREE_STEPS)):
        return ""
    admissible = replanned([each.problem for each in free.replans], costs.objective(free.simplest(costs)))
    return (
        "other"
        if admissible and not misses(match(Match.evenly(admissible), None, _FREE_STEPS))
        else "negative"
    )


def of_fixed(
    replan: Replan, model: BaseCostModel, errors: PlanErrors, costs: PlanCosts, cure: str
) -> Verdict:
    (miss, signal), stopped = misfit(replan), model.outcome.stopped
    more = "Use method=Matching(), with more iterations if it was used."
    if cure == "negative" or not costs.admissible(costs.of(model), _NEGATIVE):
        return _NEGATIVE_WEIGHT
    if miss > _TOLERANCE:
        reason = f"The replanned runs miss {signal} by {miss:.1%}, and other weights do better. {stopped}"
        return Verdict("not_converged", reason.strip(), more) if cure else _poor_fit(replan)
    if uncertain := _why_uncertain(errors):
        if stopped:
            return Verdict("not_converged", f"{stopped} {uncertain}", more)
        plant = "Most of that is from the estimated plant. Give f and g, or a longer learner near the runs."
        return Verdict(
            "underdetermined", uncertain, plant if errors.plant_share > 0.5 else _more_data(replan.problem)
        )
    return Verdict("not_converged", stopped, more) if stopped else _of_policy(replan, model)


def of_learned(problem: PlanProblem, model: BaseCostModel, replan: Replan | None) -> Verdict:
    if model.outcome.stopped:
        return Verdict("not_converged", model.outcome.stopped, "These are settings of method=SGD(...).")
    if replan is None:
        return NO_MINIMUM
    if len(problem.log) < _FEWEST_LEARNED_RUNS:
        return Verdict(
            "underdetermined",
            f"A learned cost is judged on held-out runs, and {len(problem.log)} runs are too few for that.",
            f"Log at least {_FEWEST_LEARNED_RUNS}, or use a fixed cost_basis.",
        )
    return _poor_fit(replan) if misfit(replan)[0] > _LEARNED_TOLERANCE else _of_policy(replan, model)


def caveats(problem: PlanProblem, errors: PlanErrors) -> list[str]:
    notes = []
    if errors.assumed:
        notes.append(
            f"{errors.assumed} of the free directions are cross terms that these runs never bring into play. "
            "They are left at zero; plans from other starts depend on that."
        )
    if problem.task.end == "free" and errors.family.dimension > 1 + errors.assumed:
        notes.append("Equivalent costs may differ by a terminal cost: they plan alike only to a given end.")
    return notes


def _why_uncertain(errors: PlanErrors) -> str:
    if errors.spare < 1 or errors.family.dimension == len(errors.draws) > 1:
        return "The runs are so short that they could be optimal for many costs."
    if errors.blind:
        return (
            f"The logged signals do not show {errors.blind} of the ways in which the cost changes its plans."
        )
    if not errors.uncertainty <= MOST_UNCERTAINTY:
        return f"Plans made with the cost are uncertain by {errors.uncertainty:.1%}."
    if not errors.bounded:
        return "The log cannot tell R from zero, so Q has no upper bound."
    return ""


def _more_data(problem: PlanProblem) -> str:
    advice = "Add longer runs, or runs from other starts"
    advice += ", or log more of the states" if len(problem.observed) < problem.grid.n else ""
    advice += '. Pass terminal="running" if the last state pays Q' if problem.task.end == "free" else ""
    fewer = "a smaller cost_basis" if problem.diagonal else 'structure="diagonal", or a smaller cost_basis'
    return f"{advice}. Fewer weights help too: {fewer}."


def _poor_fit(replan: Replan) -> Verdict:
    problem, (miss, signal) = replan.problem, misfit(replan)
    sampled = isinstance(problem.step, HeldStep | LinearStep)
    causes = [
        "that the model and the unit of time are right",
        "that setpoint or cost_basis is about the goal",
        *(["design.period, if the plans were made in discrete time"] if problem.task.period is None else []),
        *(["a DiscreteSystem, if the planner stepped by Euler's rule"] if sampled else []),
        *(["input_limits, if the inputs were limited"] if problem.limits is None else []),
        {
            "free": "design.offset, if inputs are paid from a steady value",
            "running": 'terminal="free", if the runs are fragments or end otherwise',
            "infinite": 'design.horizon="finite", if the runs were planned to an end',
        }[problem.task.end],
    ]
    reason = (
        f"The replanned runs miss {signal} by {miss:.1%} beyond its noise, so the cost does not explain them."
    )
    return Verdict("poor_fit", reason, f"If the runs are optimal, check {'; '.join(causes)}.")


def _of_policy(replan: Replan, model: BaseCostModel) -> Verdict:
    """On an infinite horizon the fit also promises a policy."""
    if replan.asymptote is None:
        return OK
    grid = replan.grid
    x, u = spread_evenly(replan.signals, _POLICY_SAMPLES).split([grid.n, grid.m], 1)
    given = model.policy(x) if grid.task.limits is None else torch.clamp(model.policy(x), *grid.task.limits)
    miss = ratio((given - u) / grid.task.input_scale, u / grid.task.input_scale)
    if miss <= _LEARNED_TOLERANCE:
        return OK
    return Verdict(
        "poor_fit",
        f"The cost gives the runs back, but the policy of its V misses their inputs by {miss:.1%}.",
        "Q and R stand. For V and the policy, use a richer value_basis, such as Polynomial(4).",
    )
