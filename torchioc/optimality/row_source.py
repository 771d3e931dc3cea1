"""Where the rows of the policy equation and of the value equation come from: a log, or a stream."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from torch import Tensor

from torchioc.identification.feedback import FeedbackProblem
from torchioc.optimality.hjb import Function, policy_rows, row_weights, value_rows
from torchioc.problem import Problem


@dataclass(frozen=True)
class RowSource:
    """Blocks of weighted rows, small enough for a given number of values a sample. R factors serve too."""

    problem: Problem
    policy_rows: Callable[[int], Iterable[Tensor]]  # those of `hjb.policy_rows`
    # Those of `hjb.value_rows` under a policy, for the expert and then for any learner.
    value_rows: Callable[[Function, int], Iterable[Iterable[Tensor]]]
    g_error: float = 0.0  # relative, where g was estimated


def logged_rows(problem: FeedbackProblem) -> RowSource:
    def of_policy(width: int) -> Iterator[Tensor]:
        for x, u in problem.sample_chunks(width):
            yield policy_rows(problem, x, u) * problem.size(x).rsqrt()[:, None]

    def of_value(policy: Function, width: int) -> Iterator[Iterator[Tensor]]:
        for source in problem.value_rows(width):
            yield (value_rows(problem, each, policy) * row_weights(problem, each)[:, None] for each in source)

    return RowSource(problem, of_policy, of_value, problem.errors.g_error)
