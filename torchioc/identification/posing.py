"""From the arguments of `fit` to the problem, by asking what the log shows."""

import copy
from dataclasses import replace
from typing import Any

import torch

from torchioc.bases.resolve import Built
from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError
from torchioc.identification.motion import check_log, identify_motion
from torchioc.identification.plans import pose_plans
from torchioc.identification.policy.identify import identify_policy
from torchioc.identification.repairs import repair_log
from torchioc.models.cost_model import BaseCostModel
from torchioc.problem import Problem
from torchioc.request import Request, check_request, checked_design


@torch.inference_mode(False)
@torch.no_grad()
def pose(demos: Any, model_class: type[BaseCostModel] = BaseCostModel, **arguments: Any) -> Problem:
    """Takes the arguments of `fit`."""
    request = check_request(demos, **arguments)
    if request.design.horizon == "infinite":
        request = _mended(request)
    problem: Problem
    if request.shows_feedback:
        check_log(request.demos)
        law = identify_policy(request.demos, request.design, request.limits, request.setpoint)
        problem = identify_motion(request, law)
    else:
        problem = pose_plans(request)
    return replace(problem, model_class=model_class)


def _mended(request: Request) -> Request:
    setpoint, observed = request.setpoint, request.observed
    logged = setpoint if setpoint is None or observed is None else setpoint[observed]
    mended = repair_log(request.demos, logged)
    if mended is not request.demos:
        mended.mended_from = request.demos
    return replace(request, demos=mended)


def pose_for(model: BaseCostModel, demos: Trajectories, arguments: dict[str, Any]) -> Problem:
    """The problem of `demos` for the plant, bases and structure of a float64 `model`."""
    origin = model.origin.problem
    if origin is not None and not arguments and _same_log(demos, origin.demos):
        return with_bases_of(model, origin)
    if fixed := sorted(arguments.keys() - {"f", "setpoint", "input_limits", "design", "observed"}):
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


def with_bases_of(model: BaseCostModel, problem: Problem) -> Problem:
    """`problem`, with the features of `model` where these have been trained or are others altogether."""
    x = problem.random_states(3)
    pairs = (model.V.basis, problem.value_basis), (model.Q.basis, problem.cost_basis)
    if all(
        ours.learnable == theirs.learnable and (ours.learnable or ours(x).equal(theirs(x)))
        for ours, theirs in pairs
    ):
        return problem
    return replace(problem, value_basis=model.V.basis, cost_basis=model.Q.basis)


def in_float64(model: Any, device: torch.device | None = None) -> BaseCostModel:
    """A copy to work on, so that the user's own is never changed."""
    if not isinstance(model, BaseCostModel):
        raise DataError(
            f"A {type(model).__name__} is no torchioc.nn.CostModel. A Method's solve returns one, "
            "and assess takes one."
        )
    return copy.deepcopy(model).to(device, torch.float64)
