"""From the `method` argument to a `Method`, and from that to a model that can be judged."""

from collections.abc import Callable
from typing import Any

import torch

from torchioc.errors import DataError, check_choice
from torchioc.identification.posing import in_float64
from torchioc.methods.convex import Convex
from torchioc.methods.matching import Matching
from torchioc.methods.method import Method
from torchioc.methods.paper.paper_method import Paper
from torchioc.methods.sgd.sgd_method import SGD
from torchioc.models.cost_model import BaseCostModel
from torchioc.problem import Problem

NAMED: dict[str, Callable[[], Method]] = {"convex": Convex, "sgd": SGD, "paper": Paper, "matching": Matching}


def choose_method(method: Any) -> Callable[[Problem], Method]:
    """A mistake is refused at once, and "auto" is decided once the problem is known."""
    if isinstance(method, torch.nn.Module) and hasattr(method, "as_method"):  # a trained lightning_module
        method = method.as_method()  # type: ignore[operator]
    if isinstance(method, Method):
        return lambda problem: method
    check_choice("method", method, ["auto", *NAMED])
    return lambda problem: NAMED[_suited(problem) if method == "auto" else method]()


def _suited(problem: Problem) -> str:
    return "sgd" if problem.learnable else "matching" if problem.needs_matching else "convex"


@torch.inference_mode(False)
def run_method(method: Method, problem: Problem) -> BaseCostModel:
    with torch.enable_grad():
        found = method.solve(problem.training_share())
    return checked_model(found, problem)


def checked_model(found: Any, problem: Problem) -> BaseCostModel:
    model, sizes = (
        in_float64(found, problem.state_scale.device),
        (len(problem.state_scale), len(problem.input_scale)),
    )
    if (len(model.state_scale), len(model.R)) != sizes:
        raise DataError(
            f"The model does not have the {sizes[0]} states and {sizes[1]} inputs of the problem. "
            "Start from problem.new_model()."
        )
    if (
        all(tensor.isfinite().all() for tensor in model.parameters())
        and not torch.linalg.cholesky_ex(model.R).info
    ):
        return model
    untrained = problem.new_model()
    untrained.outcome = model.outcome
    untrained.outcome.stopped = model.outcome.stopped or "The method diverged, and left no finite cost."
    return untrained


def new_module(settings: SGD, problem: Any) -> Any:
    from torchioc.methods.sgd.module import CostModule  # Lightning takes seconds to import

    training, held_out = problem.split()
    return CostModule([training], settings, [held_out])
