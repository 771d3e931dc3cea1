"""From the arguments of `fit` to the problem, by asking what the log shows."""

import copy
from dataclasses import replace
from typing import Any
from weakref import WeakValueDictionary

import torch

from torchioc.bases.resolve import Built
from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError
from torchioc.identification.law import identify_law
from torchioc.identification.motion import check_log, identify_motion
from torchioc.identification.plans import pose_plans
from torchioc.identification.slips import mend_slips
from torchioc.nn import CostModel
from torchioc.problem import Problem
from torchioc.request import Request, check_request, checked_design

# `model.fit_head(problem.demos)` must find the problem again, with its f, its noise and its training share.
_POSED: WeakValueDictionary[int, Problem] = WeakValueDictionary()


@torch.inference_mode(False)
@torch.no_grad()
def pose(demos: Any, **arguments: Any) -> Problem:
    """Takes the arguments of `fit`."""
    request = check_request(demos, **arguments)
    if request.design.horizon == "infinite":
        request = _mended(request)
    problem: Problem
    if request.shows_feedback:
        check_log(request.demos)
        law = identify_law(request.demos, request.design, request.limits, request.setpoint)
        problem = identify_motion(request, law)
    else:
        problem = pose_plans(request)
    share = problem.training_share()
    _POSED[id(share.demos)] = share
    return problem


def _mended(request: Request) -> Request:
    setpoint, observed = request.setpoint, request.observed
    logged = setpoint if setpoint is None or observed is None else setpoint[observed]
    mended = mend_slips(request.demos, logged)
    if mended is not request.demos:
        mended.mended_from = request.demos
    return replace(request, demos=mended)


def pose_for(model: CostModel, demos: Trajectories, arguments: dict[str, Any]) -> Problem:
    """The problem of `demos` for the plant, bases and structure of a float64 `model`."""
    if id(demos) in _POSED and not arguments:
        return with_bases_of(model, _POSED[id(demos)])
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


def with_bases_of(model: CostModel, problem: Problem) -> Problem:
    """`problem`, with the features of `model` where these have been trained or are others altogether."""
    x = problem.cloud(3)
    pairs = (model.V.basis, problem.value_basis), (model.Q.basis, problem.cost_basis)
    if all(
        ours.learnable == theirs.learnable and (ours.learnable or ours(x).equal(theirs(x)))
        for ours, theirs in pairs
    ):
        return problem
    return replace(problem, value_basis=model.V.basis, cost_basis=model.Q.basis)


def in_float64(model: Any, device: torch.device | None = None) -> CostModel:
    """A copy to work on, so that the user's own is never changed."""
    if not isinstance(model, CostModel):
        raise DataError(
            f"A {type(model).__name__} is no torchioc.nn.CostModel. A Method's solve returns one, "
            "and assess takes one."
        )
    return copy.deepcopy(model).to(device, torch.float64)
