"""Motion that a model gives at single states. These have the shapes of windows with one node each."""

from dataclasses import dataclass

from torch import Tensor

from torchioc.data.windows import Windows


@dataclass(frozen=True)
class _Points:
    x: Tensor  # (W, 1, n)
    u: Tensor  # (W, 1, m)

    def mean(self, values: Tensor) -> Tensor:
        return values[:, 0]


@dataclass(frozen=True)
class Instants(_Points):
    velocity: Tensor  # (W, 1, n), x' under that u


@dataclass(frozen=True)
class Steps(_Points):
    """`u` is the policy's own input."""

    after: Tensor  # (W, 1, n), x⁺ under that u
    fade: float  # the discount over one step


Motion = Windows | Instants | Steps
