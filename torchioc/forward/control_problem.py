"""The optimiser's problem: a plant with its limits, and a cost that is linear in its weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchioc.forward.derivatives import jacobians
from torchioc.models.limits import Limits
from torchioc.models.terms import Terms
from torchioc.numerics.linalg import pack


@dataclass(frozen=True)
class ControlProblem:
    """An optimal control problem, but for its cost."""

    motion: Callable[[Tensor, Tensor], Tensor]  # of x (N, n) and u (N, m): x', or x⁺ if there is a period
    state_scale: Tensor  # (n,), typical magnitudes
    input_scale: Tensor  # (m,)
    period: float | None = None
    end: str = "free"  # "running": the last state pays Q once more. "infinite": there is none
    discount: float = 0.0
    limits: tuple[Tensor, Tensor] | None = None
    held: bool = False  # whether inputs are constant between the samples of a continuous plan
    linear: bool = False  # whether `motion` is Ax + Bu
    constraints: Limits | None = None  # in the user's coordinates. `limits` holds the input box
    soft: bool = False  # whether the least violation of the constraints will do
    origin: tuple[Tensor, Tensor] | None = None  # the user's state and input, where this problem's are zero
    context: Tensor | None = None  # (S, k): a row for each sample, with the runs end to end
    rate: bool = False  # whether this problem came from `with_rate`

    @property
    def smooth(self) -> bool:
        return self.period is None and not self.held

    def with_rate(self) -> "ControlProblem":
        """On the state (x, previous u). In continuous time the state is (x, u), and the input is u'."""
        n, discrete = len(self.state_scale), self.period is not None

        def motion(state: Tensor, v: Tensor) -> Tensor:
            return torch.cat([self.motion(state[:, :n], v if discrete else state[:, n:]), v], 1)

        scale = torch.cat([self.state_scale, self.input_scale])
        task = replace(self, motion=motion, state_scale=scale, rate=True)
        if discrete or self.limits is None:
            return task
        box = tuple(side + (self.origin[1] if self.origin else 0) for side in self.limits)
        return replace(task, limits=None, constraints=replace(self.constraints or Limits(), inputs=box))

    def split(self, state: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The plant's state and input, and the input's change or rate, which is empty without `rate`."""
        if not self.rate:
            return state, v, v[..., :0]
        x, u = state.tensor_split([-v.shape[-1]], -1)
        return (x, u, v) if self.period is None else (x, v, v - u)

    def as_given(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """The plant's state and input in the user's coordinates."""
        return (x, u) if self.origin is None else (x + self.origin[0], u + self.origin[1])

    @torch.enable_grad()
    def linearised(self, x: Tensor, u: Tensor) -> list[Tensor]:
        """A (N, n, n) and B (N, n, m) of `motion`."""
        x, u = x.clone().requires_grad_(), u.clone().requires_grad_()
        return jacobians(self.motion(x, u), x, u)

    @cached_property
    def at_origin(self) -> tuple[Tensor, Tensor]:
        """A (n, n) and B (n, m) there."""
        A, B = self.linearised(0 * self.state_scale[None], 0 * self.input_scale[None])
        return A[0], B[0]


class Stages(NamedTuple):
    """The points at which N nodes pay, s each, and their weights."""

    x: Tensor  # (N, s, n)
    u: Tensor  # (N, s, m)
    state_weights: Tensor  # (N, s)
    input_weights: Tensor
    context: Tensor | None = None  # (N, s, k)
    lump: Tensor | None = None  # (N,): the weight of terminal terms at the first stage


@dataclass(frozen=True)
class WeightedCost:
    """A cost that is linear in `weights`.

    They are the packed R and the weights of the `features` of Q, or else the weights of named terms. With a
    rate, the packed S follows. Any further weights act only through `forms`.
    """

    features: Callable[..., Tensor]  # of x, or a `Terms`
    weights: Tensor  # (P,), scaled so that the cost of a typical state is of order one
    forms: Tensor | None = None  # (P, n, n): the last state x pays xᵀ(Σ weights·forms)x
    ends: Tensor | None = None  # (runs, n), normalised: a spring of `stiffness` pulls the last state there
    stiffness: float = 0.0
    quadratic: bool = False  # whether each feature is a quadratic form
    parameters: Tensor | None = None  # in place of the named terms' own

    def terms(self, task: ControlProblem, stages: Stages) -> Tensor:
        """What each weight multiplies at each node, (N, P)."""
        x, u, change = task.split(stages.x, stages.u)

        def squares(values: Tensor) -> Tensor:
            return pack((values * stages.input_weights[..., None]).mT @ values)

        if isinstance(self.features, Terms):
            parts = [self._named(self.features, task, stages._replace(x=x, u=u))]
        else:
            parts = [squares(u), (self.features(x) * stages.state_weights[..., None]).sum(1)]
        parts += [squares(change)] if task.rate else []
        if unused := len(self.weights) - sum(part.shape[1] for part in parts):
            parts.append(x.new_zeros(len(x), unused))
        return torch.cat(parts, 1) if len(parts) > 1 else parts[0]

    def _named(self, terms: Terms, task: ControlProblem, stages: Stages) -> Tensor:
        """Each term is evaluated only where it is paid, since it need not be finite elsewhere."""
        x, u, weights, acts, c, lump = stages
        own = {} if self.parameters is None else terms.split_parameters(self.parameters)
        x, u = task.as_given(
            x, u if acts.all() else u.where(acts[..., None] > 0, 0)
        )  # a last node has no input

        def paid(weight: Any, *signals: Tensor | None) -> Tensor:
            arguments = *signals, False
            values = torch.func.functional_call(terms, own, arguments) if own else terms(*arguments)
            if weight.shape[1] > 1 or (weight != 1).any():
                values = (values * weight[..., None]).sum(1)
            return values.view(len(weight), -1)

        kinds: list[tuple[Any, ...]] = [(weights, x, u, c)]
        if terms.terminal and lump is not None and lump.any():
            kinds.append((lump[:, None], x[:, :1], None, c if c is None else c[:, :1]))
        elif weights.all():
            return paid(*kinds[0])
        total = x.new_zeros(len(x), len(terms.names))
        for kind in kinds:
            if len(rows := kind[0].any(1).nonzero()[:, 0]):
                total = total.index_add(
                    0, rows, paid(*(part if part is None else part[rows] for part in kind))
                )
        return total

    def select(self, runs: Tensor) -> Self:
        return self if self.ends is None else replace(self, ends=self.ends[runs])
