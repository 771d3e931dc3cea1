"""The conditions of optimality of a feedback policy, reduced to small matrices on cost vectors.

`GeneralReduction` serves any fixed bases, from a log or a stream. `LinearReduction` is its special case for
quadratic costs on a linear loop. That stays because it takes O(n³) for a cost, where the rows take O(n⁶): 100
states take seconds, and their 10,100 columns are out of reach. `JointReduction` stacks several plants.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor

from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.lyapunov_span import LyapunovSpan
from torchioc.optimality.selection import CostConditions

MOST_FREE_RESIDUAL = 0.03  # however noisy the data, a direction that leaves more than this is not free


class Change(NamedTuple):
    """One draw of the error of a fit."""

    cost: Tensor  # of the cost
    gain: Tensor | None  # of K
    policy: float  # of the policy, relative to it


class Reduction(CostConditions, Protocol):
    @property
    def space(self) -> CostSpace: ...

    @property
    def policy(self) -> Callable[[Tensor], Tensor]:
        """The expert's, whether or not a cost explains it."""

    @property
    def gain(self) -> Tensor | None:
        """K, where that policy is linear."""

    def family(self, error: float) -> Tensor | LyapunovSpan:
        """Columns that span the costs with this policy, whose relative error is `error`."""

    def value(self, cost: Tensor) -> Tensor:
        """W_V for a cost."""

    def stable(self, cost: Tensor) -> bool: ...

    def forward_errors(self, cost: Tensor, changes: list[Change]) -> Tensor:
        """The relative error that each change brings to the policy that minimises the cost."""
