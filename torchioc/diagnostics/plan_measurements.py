"""What the verdict on a cost needs to know, where that cost is judged by planning the runs again."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from torchioc.diagnostics.plan_errors import PlanErrors, spread
from torchioc.diagnostics.undeclared import resting_states, undeclared
from torchioc.diagnostics.verdict import Finding, Measurements, Residual, Uncertainty
from torchioc.identification.limits import resting_box
from torchioc.identification.plans import PlanProblem
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.steps import HeldStep, LinearStep
from torchioc.numerics.linalg import ratio, singular_directions, spread_evenly
from torchioc.numerics.tolerances import CRITICAL_Z, LOG_RESOLUTION
from torchioc.optimality.costate import RowSystem
from torchioc.optimality.plan_costs import CostFamily
from torchioc.optimality.replans import Replan, replanned
from torchioc.optimality.trajectory_match import TrajectoryMatch, match

_TOLERANCE, _LEARNED_TOLERANCE = 0.01, 0.02  # of each signal, beyond its noise; as for a feedback policy
_UNDERSTATED = 10.0  # the most by which the smoother's residual understates the noise, with room to spare
_FREE_STEPS = 12  # from the edge of the admissible costs, a true one beyond it takes about six
_POLICY_SAMPLES = 2000  # enough to know a policy's error to a few per cent of itself

_CLAIM = "The cost is admissible, and planning again with it gives the runs back."
_LEARNED_TERM = (
    "A network is fitted only along the logged runs. Elsewhere it may have false minima, which new plans can "
    "find. Its own size is free, so its weight means nothing alone."
)
_NO_MINIMUM = Finding(
    "The runs are not near a minimum of the best cost found: planning again with it leads elsewhere.",
    "Check that they were planned on this model, and that cost_basis and setpoint describe their goal.",
)
_NEGATIVE_WEIGHT = Finding(
    "Only a cost with a negative weight gives the runs back.",
    'Check setpoint and the sign of g, or allow more costs with structure="full" or another cost_basis.',
)


def replanning_residual(replan: Replan) -> Residual:
    """The largest relative distance between a logged signal and its replanned one that is not white noise.

    That is the root of the residual's autocovariance at lag one, less what chance could give.
    """
    problem, residual = replan.problem, replan.residual
    products = residual[1:] * residual[:-1]
    power = products.mean(0) - CRITICAL_Z * products.std(0).nan_to_num() / len(products) ** 0.5
    if residual.shape[1] > replan.grid.q * replan.grid.m:  # the dynamics alone then bound the noise
        power = power.maximum(residual.square().mean(0) - (_UNDERSTATED * problem.noise) ** 2)
    largest, worst = (power.clamp(min=0).sqrt() / spread(replan.readout.values)).max(0)
    signal = [*problem.state_names, *problem.input_names][replan.readout.channels[worst]]
    tolerance = _LEARNED_TOLERANCE if problem.has_network else _TOLERANCE
    what = f"The cost does not explain the runs. Beyond the noise, its plans miss {signal}"
    return Residual("replanning", what, float(largest), tolerance, _what_to_check(problem))


def remedy(found: TrajectoryMatch, costs: CostFamily) -> Finding | bool:
    """Where the plans of `found` miss the runs, whether other weights match them, or only negative ones."""

    def refitted(replans: list[Replan], among: CostFamily | None) -> TrajectoryMatch | None:
        best = match(TrajectoryMatch.unweighted(replans), among, _FREE_STEPS) if replans else None
        return best if best and _explains(best) else None

    if not costs.admissible(costs.of_weights(found.weights), LOG_RESOLUTION):
        return _NEGATIVE_WEIGHT
    if _explains(found):
        return False
    problems, free = [each.problem for each in found.replans], refitted(found.replans, costs)
    if not free and problems[0].terms:  # a term of the wrong sign sends the runs far off, but not the rows
        _, costs, rows, _ = RowSystem.of(problems)
        signed = costs.least_norm(singular_directions(rows)[1][:, :1])
        if not costs.admissible(signed, _TOLERANCE):
            free = refitted(replanned(problems, costs.weighted(signed)), costs)
    if not free:
        return False
    costs = costs.around(free.weights)
    admissible = replanned(problems, costs.weighted(free.simplest(costs)))
    if refitted(admissible, None):
        return True
    if (terms := problems[0].terms) is None:
        return _NEGATIVE_WEIGHT
    name = terms.names[int(costs.of_weights(free.weights)[: len(terms.names)].argmin())]
    return _NEGATIVE_WEIGHT._replace(advice=f"Check the sign of {name!r}, and that no term is missing.")


def _explains(found: TrajectoryMatch) -> bool:
    return all(replanning_residual(replan).passes for replan in found.replans)


def measure(
    problem: PlanProblem,
    model: BaseCostModel,
    replan: Replan | None,
    errors: PlanErrors | None,
    cure: Finding | bool,
    undetermined: Sequence[Finding],
) -> Measurements:
    """`replan` is None if the cost has no minimum, and `errors` for a network. `cure` is the `remedy`.

    `undetermined` says which terms the log does not determine.
    """
    learned = problem.has_network
    measured = Measurements(
        claim=_CLAIM,
        causes=undeclared(problem, problem.as_logged, _what_to_check(problem)),
        stopped=model.outcome.stopped,
        method_advice="These are settings of method=SGD(...)."
        if problem.cost_basis.learnable
        else "Use method=Matching(), with more iterations if it was used.",
    )
    if replan is None or isinstance(cure, Finding):
        finding = _NO_MINIMUM._replace(advice=_what_to_check(problem)) if problem.terms else _NO_MINIMUM
        finding = cure if isinstance(cure, Finding) else finding
        return replace(measured, of_best_cost=not learned, admissibility=[finding])
    residual = replanning_residual(replan)
    if cure and not residual.passes:
        lag = residual._replace(what="Other weights do better than these, whose plans miss the runs")
        return replace(measured, convergence=[lag])
    if not learned and residual.size > _TOLERANCE**2 and _rests_on_undeclared_limit(problem):
        residual = residual._replace(tolerance=_TOLERANCE**2)  # wrong weights can mimic a limit closely
    measured = replace(measured, residuals=[residual], validation=_policy_residuals(replan, model))
    if errors is None:
        return replace(measured, learned_runs=len(problem.log))
    advice = _more_data(problem, errors)
    return replace(
        measured,
        of_best_cost=not residual.passes,
        identifiability=[*undetermined, *(Finding(reason, advice) for reason in _unidentifiable(errors))],
        uncertainty=[Uncertainty(errors.uncertainty, advice, what="A plan made with this cost", z=2)],
    )


def caveats(problem: PlanProblem, errors: PlanErrors | None) -> list[str]:
    if errors is None:
        return [_LEARNED_TERM] if problem.terms and problem.has_network else []
    notes = {
        f"{errors.assumed} of the free directions are cross terms that these runs never bring into play. "
        "They are left at zero; plans from other starts depend on that.": errors.assumed > 0,
        "Equivalent costs may differ by a terminal cost: they plan alike only to a given end.": (
            problem.task.end == "free" and not problem.terms and errors.alike.shape[1] > 1 + errors.assumed
        ),
    }
    return [note for note, applies in notes.items() if applies]


def _unidentifiable(errors: PlanErrors) -> list[str]:
    if errors.spare < 1 or errors.alike.shape[1] == len(errors.draws) > 1:
        return ["The runs are so short that they could be optimal for many costs."]
    if errors.blind:
        return [f"The log does not show {errors.blind} of the ways in which the cost changes its plans."]
    return [] if errors.bounded else ["The log cannot tell R from zero, so Q has no upper bound."]


def _more_data(problem: PlanProblem, errors: PlanErrors) -> str:
    if errors.plant_share > 0.5:
        return "Most of that is from the estimated plant. Give f and g, or a longer learner near the runs."
    advice = "Add longer runs, or runs from other starts"
    advice += ", or log more of the states" if len(problem.observed) < len(problem.state_scale) else ""
    if problem.terms:
        return f"{advice}, or with other contexts. Fewer terms help too."
    finite = problem.design.horizon == "finite"
    advice += (
        '. Pass terminal="running" if the last state pays Q' if finite and problem.task.end == "free" else ""
    )
    fewer = "a smaller cost_basis" if problem.diagonal else 'structure="diagonal", or a smaller cost_basis'
    return f"{advice}. Fewer weights help too: {fewer}."


def _what_to_check(problem: PlanProblem) -> str:
    sampled = isinstance(problem.step, HeldStep | LinearStep)
    causes = [
        "that the model and the unit of time are right",
        "that no term is missing, and that each run has its own context"
        if problem.terms
        else "that setpoint or cost_basis is about the goal",
        *(["that the network is deep and wide enough"] if problem.has_network and problem.terms else []),
        *(["design.rate=True, if the change of input was paid for"] if not problem.task.rate else []),
        *(["design.period, if the plans were made in discrete time"] if problem.task.period is None else []),
        *(["a DiscreteSystem, if the planner stepped by Euler's rule"] if sampled else []),
        *(["input_limits, if the inputs were limited"] if problem.limits is None else []),
        *(["limits, if the states were limited"] if not problem.task.constraints else []),
        {
            "none": "the terminal terms, or leave them out if the runs are fragments",
            "free": "design.offset, if inputs are paid from a steady value",
            "running": 'terminal="free", if the runs are fragments or end otherwise',
            "infinite": 'design.horizon="finite", if the runs were planned to an end',
        }["infinite" if problem.design.horizon == "infinite" else problem.task.end],
    ]
    return f"If the runs are optimal, check {'; '.join(causes)}."


def _rests_on_undeclared_limit(problem: PlanProblem) -> bool:
    log = problem.as_logged
    inputs = resting_box(log.u, log.edges) if problem.limits is None and log.n_inputs else ()
    sides = torch.cat([*resting_states(problem, log), *inputs])
    return problem.constraints.path is None and bool(sides.isfinite().any())


def _policy_residuals(replan: Replan, model: BaseCostModel) -> list[Residual]:
    """On an infinite horizon the fit also promises a policy."""
    if replan.asymptote is None:
        return []
    grid = replan.grid
    x, u = spread_evenly(replan.signals, _POLICY_SAMPLES).split([grid.n, grid.m], 1)
    given = model.policy(x) if grid.task.limits is None else torch.clamp(model.policy(x), *grid.task.limits)
    return [
        Residual(
            "policy",
            "The cost gives the runs back, but the policy of its V misses their inputs",
            ratio((given - u) / grid.task.input_scale, u / grid.task.input_scale),
            _LEARNED_TOLERANCE,
            "Q and R stand. For V and the policy, use a richer value_basis, such as Polynomial(4).",
        )
    ]
