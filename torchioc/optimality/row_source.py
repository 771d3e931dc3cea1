"""Where the rows of the policy equation and of the value equation come from: a log, or a stream."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from torchioc.identification.drift import LinearDrift
from torchioc.identification.feedback import FeedbackProblem
from torchioc.optimality.hjb import Function, policy_rows, row_weights, value_rows
from torchioc.problem import Problem


class RowSource(Protocol):
    """Blocks of weighted rows. An R factor may stand for the rows that it was made from."""

    @property
    def problem(self) -> Problem: ...

    @property
    def g_error(self) -> float:
        """The relative error of g, which is zero unless g was estimated."""

    @property
    def nonlinearity(self) -> float:
        """The share of the motion that a linear plant cannot explain, or 1 if that is unknown."""

    def policy_rows(self, width: int) -> Iterable[Tensor]:
        """Those of `hjb.policy_rows`, in blocks that are small enough for `width` values a sample."""

    def value_rows(self, policy: Function, width: int) -> Iterable[Iterable[Tensor]]:
        """Those of `hjb.value_rows`, for the expert and then for any learner."""


@dataclass(frozen=True)
class LoggedRows:
    problem: FeedbackProblem

    @property
    def g_error(self) -> float:
        return self.problem.errors.g_error

    @property
    def nonlinearity(self) -> float:
        return LinearDrift(self.problem.thinned(2000)).misfit

    def policy_rows(self, width: int) -> Iterator[Tensor]:
        for x, u in self.problem.sample_chunks(width):
            yield policy_rows(self.problem, x, u) * self.problem.size(x).rsqrt()[:, None]

    def value_rows(self, policy: Function, width: int) -> Iterator[Iterator[Tensor]]:
        problem = self.problem
        for source in problem.value_rows(width):
            yield (value_rows(problem, each, policy) * row_weights(problem, each)[:, None] for each in source)
