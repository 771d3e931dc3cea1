"""The contract of every way to find the weights."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch

from torchioc.errors import DataError
from torchioc.models.cost_model import BaseCostModel
from torchioc.problem import Problem


class Method(ABC):
    """Finds a cost for a problem. Pass an instance to `fit` as `method`; only `solve` is required.

    The built-in methods are subclasses like any other, and the same diagnostics judge them all.
    """

    @property
    def name(self) -> str:
        """What `fit.method` says."""
        return type(self).__name__

    @abstractmethod
    def solve(self, problem: Problem) -> BaseCostModel:
        """A model with its R, V and Q set. Gradients are enabled, and `problem` holds the training share.

        `problem.new_model()` is a float64 model with the fit's g, bases and structure. `problem.samples()`
        gives states (N, n) and the expert's inputs (N, m), and `problem.demos` is for `model.fit_head`.
        """

    def solve_jointly(self, problems: Sequence[Problem]) -> list[BaseCostModel]:
        """A model for each of several plants, all with one Q and R."""
        raise DataError(f'The method {self.name} fits one plant. For several scenarios, use method="auto".')


def require_fixed_bases(problem: Problem, name: str) -> None:
    if problem.learnable:
        raise DataError(
            f'method="{name}" needs fixed bases, and value_basis or cost_basis is learnable. '
            'Use method="sgd", or fixed bases.'
        )


def in_float64(model: Any, device: torch.device | None = None) -> BaseCostModel:
    """A copy to work on, so that the user's own is never changed."""
    if not isinstance(model, BaseCostModel):
        raise DataError(
            f"A {type(model).__name__} is no torchioc.nn.CostModel. A Method's solve returns one, "
            "and assess takes one."
        )
    return copy.deepcopy(model).to(device, torch.float64)
