"""From the `method` argument to a `Method`, and from that to models that can be judged."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from torchioc.errors import DataError, check_choice
from torchioc.experts import kind_of
from torchioc.methods.matching import Matching
from torchioc.methods.method import Method, in_float64, require_fixed_bases
from torchioc.methods.paper.paper_method import Paper
from torchioc.methods.sgd.sgd_method import SGD
from torchioc.models.cost_model import BaseCostModel
from torchioc.problem import Problem


@dataclass(frozen=True)
class Convex(Method):
    """The kind of expert's own estimate: for most, linear solves and the simplest admissible cost."""

    title: str = "convex"

    @property
    def name(self) -> str:
        return self.title

    def solve(self, problem: Problem) -> BaseCostModel:
        return self.solve_jointly([problem])[0]

    @torch.no_grad()
    def solve_jointly(self, problems: Sequence[Problem]) -> list[BaseCostModel]:
        require_fixed_bases(problems[0], self.name)
        return kind_of(problems[0]).estimate(problems)


NAMED: dict[str, Callable[[], Method]] = {"convex": Convex, "sgd": SGD, "paper": Paper, "matching": Matching}


def checked_method(method: Any) -> Method | None:
    """None stands for "auto", which is decided once the problem is known."""
    if isinstance(method, torch.nn.Module) and hasattr(method, "as_method"):  # a trained lightning_module
        method = method.as_method()  # type: ignore[operator]
    if isinstance(method, Method):
        return method
    check_choice("method", method, ["auto", *NAMED])
    return None if method == "auto" else NAMED[method]()


def suited_method(method: Method | None, problems: Sequence[Problem]) -> Method:
    """`method`, or one for "auto". Matching refines the convex estimate of a noisy or incomplete log."""
    if sole := kind_of(problems[0]).sole_method:
        if method is not None and method.name != sole:
            raise DataError(f'The method {method.name} cannot fit this design. Use method="auto".')
        return Convex(sole)
    if problems[0].terms and isinstance(method, SGD | Paper):
        raise DataError(
            f'The method {method.name} fits Q and R, and cost has named terms. Use method="auto".'
        )
    if method is not None:
        return method
    if problems[0].learnable:
        return SGD()
    return Matching() if any(problem.needs_matching for problem in problems) else Convex()


@torch.inference_mode(False)
def estimate(method: Method, problems: Sequence[Problem]) -> list[BaseCostModel]:
    """A model for each problem, all with one cost. The method sees only the training share of each log."""
    shares = [problem.training_share() for problem in problems]
    with torch.enable_grad():
        found = method.solve_jointly(shares) if len(shares) > 1 else [method.solve(shares[0])]
    return [_checked_model(model, problem) for model, problem in zip(found, problems, strict=True)]


def _checked_model(found: Any, problem: Problem) -> BaseCostModel:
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
