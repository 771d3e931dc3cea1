"""From the `method` argument to a `Method`, and from that to a model that can be judged."""

from collections.abc import Callable
from typing import Any

import torch

from torchioc.errors import DataError, check_choice
from torchioc.methods.convex import Convex
from torchioc.methods.method import Method
from torchioc.methods.paper.paper_method import Paper
from torchioc.methods.sgd.sgd_method import SGD
from torchioc.nn import CostModel
from torchioc.posing import in_float64
from torchioc.problem import Problem

NAMED: dict[str, Callable[[], Any]] = {"convex": Convex, "sgd": SGD, "paper": Paper}


def choose_method(method: Any) -> Callable[[Problem], Method]:
    """A mistake is refused at once, and "auto" is decided once the problem is known."""
    if not isinstance(method, Method | SGD) and not hasattr(method, "estimate"):
        check_choice("method", method, ["auto", *NAMED])

    def choose(problem: Problem) -> Method:
        chosen = method
        if isinstance(method, str):
            chosen = NAMED[method if method != "auto" else "sgd" if problem.learnable else "convex"]()
        return chosen if isinstance(chosen, Method) else _Trained(chosen)

    return choose


@torch.inference_mode(False)
def run_method(method: Method, problem: Problem) -> CostModel:
    with torch.enable_grad():
        found = method.solve(problem.training_share())
    return checked_model(found, problem)


def checked_model(found: Any, problem: Problem) -> CostModel:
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
    from torchioc.methods.sgd.module import CostModule

    return CostModule(problem if problem.learnable else problem.training_share(), settings, _start(problem))


@torch.no_grad()
def _start(problem: Any) -> Any:
    from torchioc.optimality.quadratic_start import quadratic_start

    return quadratic_start(problem) if problem.learnable else None


class _Trained(Method):
    name = "sgd"

    def __init__(self, source: Any) -> None:
        self.source = source

    def solve(self, problem: Any) -> CostModel:
        from torchioc.methods.sgd.trainer import train

        found = (
            train(problem, self.source, _start(problem))
            if isinstance(self.source, SGD)
            else self.source.estimate()
        )
        model = problem.new_model()
        model.outcome.stopped, model.outcome.history = found.stopped, found.history
        if (
            not (found.R.isfinite().all() and found.V.weights.isfinite().all())
            or torch.linalg.cholesky_ex(found.R).info
        ):
            model.outcome.stopped = found.stopped or "The optimiser diverged."
            return model
        model.V.basis, model.Q.basis = found.V.basis, found.Q.basis
        model.assign(found.R, found.V.weights, found.Q.weights)
        if not problem.learnable:
            model.fit_head(problem.demos)
        return model
