"""The kinds of expert, and for each how its log is identified and its cost estimated and judged.

This table is the one place that tells the kinds apart. A new kind adds a row.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import torch

from torchioc.bases.resolve import Built
from torchioc.data.resets import without_resets
from torchioc.data.trajectories import Trajectories
from torchioc.diagnostics.agreement import pooled
from torchioc.diagnostics.feedback import judge_feedback
from torchioc.diagnostics.judgement import Judgement
from torchioc.diagnostics.observers import judge_observer
from torchioc.diagnostics.rate import judge_rates
from torchioc.diagnostics.receding import judge_receding
from torchioc.diagnostics.replanning import judge_jointly
from torchioc.diagnostics.rivals import identify_feedback
from torchioc.errors import DataError
from torchioc.identification.constraints import with_limits_resolved
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.logged_observer import identify_logged
from torchioc.identification.observers import ObserverProblem
from torchioc.identification.plans import PlanProblem, pose_plans
from torchioc.identification.private_observer import identify_private
from torchioc.identification.rate import RateProblem
from torchioc.identification.repairs import repair_log
from torchioc.models.cost_model import BaseCostModel
from torchioc.optimality.analysis import analyse
from torchioc.optimality.costate import solve_rows
from torchioc.optimality.horizon_search import RecedingProblem, estimate_receding, identify_receding
from torchioc.optimality.joint import sharing_one_cost
from torchioc.optimality.observer_cost import estimate_observer
from torchioc.optimality.rate_reduction import estimate_rates
from torchioc.problem import Problem
from torchioc.request import Request, check_request, checked_design

Identified = TypeVar("Identified", bound=Problem)


@dataclass(frozen=True)
class ExpertKind(Generic[Identified]):
    """`estimate` needs no forward solve. It and `judge` take all scenarios, which share one cost."""

    problem_type: type[Identified]
    applies: Callable[[Request], bool]
    identify: Callable[[Request], Identified]
    estimate: Callable[[Sequence[Identified]], list[BaseCostModel]]
    judge: Callable[[Sequence[Identified], Sequence[BaseCostModel]], list[Judgement]]
    sole_method: str | None = None  # the name of `estimate`, where no other method can fit this kind


def _estimate_feedback(problems: Sequence[FeedbackProblem]) -> list[BaseCostModel]:
    return [analysis.model() for analysis in sharing_one_cost(list(map(analyse, problems)))]


def _judge_feedback(problems: Sequence[FeedbackProblem], models: Sequence[BaseCostModel]) -> list[Judgement]:
    alone = list(map(judge_feedback, problems, models))
    return alone if len(problems) == 1 or problems[0].learnable else pooled(alone, problems, models[0])


def _identify_observer(request: Request) -> ObserverProblem:
    return identify_logged(request) if request.design.observer == "logged" else identify_private(request)


# The first that applies is taken.
KINDS: tuple[ExpertKind[Any], ...] = (
    ExpertKind(
        ObserverProblem,
        applies=lambda request: request.design.observer is not None,
        identify=_identify_observer,
        estimate=estimate_observer,
        judge=judge_observer,
        sole_method="likelihood",
    ),
    ExpertKind(
        RecedingProblem,
        applies=lambda request: request.design.receding,
        identify=identify_receding,
        estimate=estimate_receding,
        judge=judge_receding,
        sole_method="matching",
    ),
    ExpertKind(
        RateProblem,
        applies=lambda request: False,  # it is the identification of a feedback policy that finds a rate
        identify=identify_feedback,
        estimate=estimate_rates,
        judge=judge_rates,
        sole_method="convex",
    ),
    ExpertKind(
        FeedbackProblem,
        applies=lambda request: request.shows_feedback,
        identify=identify_feedback,
        estimate=_estimate_feedback,
        judge=_judge_feedback,
    ),
    ExpertKind(
        PlanProblem,
        applies=lambda request: True,
        identify=pose_plans,
        estimate=solve_rows,
        judge=judge_jointly,
    ),
)


def kind_of(problem: Problem) -> ExpertKind[Any]:
    return next(kind for kind in KINDS if isinstance(problem, kind.problem_type))


@torch.inference_mode(False)
@torch.no_grad()
def identify(request: Request) -> Problem:
    """The problem that the expert solved, with all that its log shows apart from the cost."""
    if request.design.horizon == "infinite" and request.design.observer is None:
        request = _repaired(request)
    else:
        request = replace(request, demos=without_resets(request.demos))
    request = with_limits_resolved(request)
    problem = next(kind for kind in KINDS if kind.applies(request)).identify(request)
    return replace(problem, terms=request.terms, constraints=request.constraints)


@torch.inference_mode(False)
@torch.no_grad()
def judge(problems: Sequence[Problem], models: Sequence[BaseCostModel]) -> list[Judgement]:
    """`models` share one cost, and `problems` are all of one kind."""
    problems = [problem.with_bases_of(model) for problem, model in zip(problems, models, strict=True)]
    return kind_of(problems[0]).judge(problems, models)


def pose(demos: Trajectories, **arguments: Any) -> Problem:
    """`identify` from the arguments of `fit`, for a model that is trained elsewhere."""
    return identify(without_rate(check_request(demos, **arguments)))


def without_rate(request: Request) -> Request:
    """For a regulator's fit by anything but the convex method on one plant, whose models hold no S."""
    if not request.shows_feedback:
        return request
    if request.design.rate is True:
        raise DataError(
            'On an infinite horizon, a rate penalty is fitted by method="convex", on one plant. Use that, or '
            "leave out design.rate."
        )
    return replace(request, design=replace(request.design, rate=False))


def pose_for(model: BaseCostModel, demos: Trajectories, arguments: dict[str, Any]) -> Problem:
    """The problem of `demos` for the plant, bases and structure of a float64 `model`."""
    origin = model.origin.problem
    if origin is not None and not arguments and _same_log(demos, origin.demos):
        return origin.with_bases_of(model)
    if fixed := sorted(arguments.keys() - {"f", "setpoint", "input_limits", "design", "observed", "limits"}):
        raise DataError(
            f"{fixed[0]} cannot be given here. The model brings its own g, bases, structure and discount."
        )
    design = checked_design(arguments.get("design"), model.g)
    if (
        isinstance(demos, Trajectories)
        and demos.n_states == len(model.state_scale)
        and design.integral == "auto"
    ):
        design = replace(design, integral=None)  # the model has no state for an integrator
    own = {
        "g": model.g,
        "f": model.f if model.step is None else None,
        "value_basis": Built(model.V.basis),
        "cost_basis": Built(model.Q.basis),
        "structure": "diagonal" if model.diagonal else "full",
        "discount": model.discount,
        "seed": model.seed,
        "device": model.state_scale.device,
    }
    return pose(demos, **own | arguments | {"design": design})


def _same_log(demos: Any, other: Trajectories) -> bool:
    return (
        isinstance(demos, Trajectories)
        and list(demos.edges) == list(other.edges)
        and all(getattr(demos, name).to(other.x).equal(getattr(other, name)) for name in "txu")
    )


def _repaired(request: Request) -> Request:
    setpoint, observed = request.setpoint, request.observed
    logged = setpoint if setpoint is None or observed is None else setpoint[observed]
    return replace(request, demos=repair_log(request.demos, logged))
