"""Small numerical steps that the estimators of the dynamics share."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Candidate = TypeVar("Candidate")


def early_stopping(
    scored: Iterable[tuple[float, Candidate]], gain: float, patience: int, exact: float = -torch.inf
) -> Candidate:
    """The last candidate that cut the best score so far to the share `gain` of it.

    The search ends after `patience` candidates in a row that did not, or at a score below `exact`.
    """
    candidates, stalls = iter(scored), 0
    least, best = next(candidates)
    while stalls < patience and not least < exact and (trial := next(candidates, None)):
        stalls += 1
        if trial[0] < gain * least:
            (least, best), stalls = trial, 0
    return best


def minimiser(
    parameters: Sequence[Tensor], loss: Callable[[], Tensor], iterations: int, memory: int
) -> Callable[[], None]:
    """A function that takes `iterations` more steps of L-BFGS at each call."""
    optimiser = torch.optim.LBFGS(
        parameters, max_iter=iterations, history_size=memory, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimiser.zero_grad()
        value = loss()
        value.backward()
        return value

    return lambda: optimiser.step(closure)


def runge_kutta(velocity: Callable[[Any, float], Any], x: Any, step: Any) -> Any:
    """The change of `x`, an array or a tensor, in one step. `velocity` also takes the step's share."""
    slope = velocity(x, 0.0)
    total = slope
    for share, weight in ((0.5, 2), (0.5, 2), (1.0, 1)):
        slope = velocity(x + share * step * slope, share)
        total = total + weight * slope
    return step / 6 * total
