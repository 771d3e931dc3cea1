"""What cost selection asks of the conditions of optimality, once these are reduced to small matrices."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor

from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.lyapunov_span import LyapunovSpan


class Change(NamedTuple):
    """One draw of the error of a fit."""

    cost: Tensor  # of the member
    gain: Tensor | None  # of K
    policy: float  # of the policy, relative to it


class Reduction(Protocol):
    space: CostSpace

    @property
    def policy(self) -> Callable[[Tensor], Tensor]:
        """The expert's, whether or not a cost explains it."""

    @property
    def gain(self) -> Tensor | None:
        """K, where that policy is linear."""

    def family(self, error: float) -> Tensor | LyapunovSpan:
        """Columns that span the costs with this policy, whose relative error is `error`."""

    def relaxation(self) -> tuple[Tensor, Tensor] | None:
        """Columns that span more costs, and the map from their coordinates to the misfit."""

    def value(self, member: Tensor) -> Tensor:
        """W_V for a cost."""

    def gap(self, member: Tensor) -> float:
        """How far a cost is from making the policy optimal, as a relative error."""

    def stable(self, member: Tensor) -> bool: ...

    def forward_errors(self, member: Tensor, changes: list[Change]) -> Tensor:
        """The relative error that each change brings to the policy that minimises the cost."""
