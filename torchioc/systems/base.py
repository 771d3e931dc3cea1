"""The contracts that simulated systems meet."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchioc.data.checks import as_count, as_positive, as_seed, as_vector, as_weight, check_output
from torchioc.data.trajectories import as_names
from torchioc.errors import DataError
from torchioc.systems.differences import Differenced, Transition, each_sample, twice_differentiable

Function = TypeVar("Function")


class Dynamics(nn.Module):
    """What continuous and discrete systems share: sizes, names, a box of starts, and any true cost."""

    R: Tensor
    start_range: Tensor

    def __init__(
        self,
        n_states: int,
        n_inputs: int,
        *,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        R: Any = None,
        start_range: Any = 1.0,
    ) -> None:
        super().__init__()
        self.n_states = as_count(n_states, "n_states")
        self.n_inputs = as_count(n_inputs, "n_inputs")
        self.state_names = as_names(state_names, n_states, "x", "state_names")
        self.input_names = as_names(input_names, n_inputs, "u", "input_names")
        self.register_buffer("R", as_weight(np.eye(n_inputs) if R is None else R, "R", n_inputs, True))
        self.register_buffer("start_range", as_vector(start_range, "start_range", n_states))

    def Q(self, x: Tensor) -> Tensor:
        """The true state cost, (..., n) -> (...,)."""
        raise DataError(f"{type(self).__name__} has no true cost. Define Q(x), (..., n) -> (...,).")

    def sample_starts(self, count: int, seed: int = 0) -> Tensor:
        """Uniform draws from ±`start_range`, (count, n), the same on every device."""
        draws = np.random.default_rng(as_seed(seed)).uniform(-1, 1, (as_count(count, "count"), self.n_states))
        return torch.from_numpy(draws).to(self.start_range) * self.start_range


class System(Dynamics):
    """x' = f(x) + g(x)u, with f(0) = 0.

    A subclass gives its sizes to this constructor and defines `f` and `g` in differentiable torch
    operations that follow the dtype and device of `x`. To serve as a benchmark it also defines `Q`, so
    that its true cost is ∫ Q(x) + uᵀRu dt. `R` (m, m) defaults to the identity. `start_range`, one number
    or n, is the half-width of the box that `sample_starts` draws from.

    >>> class Duffing(System):
    ...     def __init__(self):
    ...         super().__init__(n_states=2, n_inputs=1)
    ...
    ...     def f(self, x):
    ...         return torch.stack([x[..., 1], x[..., 0] - x[..., 0] ** 3], -1)
    ...
    ...     def g(self, x):
    ...         return x.new_tensor([[0.0], [1.0]]).expand(*x.shape, 1)
    >>> Duffing()(torch.tensor([2.0, 1.0]), torch.tensor([0.5])).tolist()
    [1.0, -5.5]
    """

    def f(self, x: Tensor) -> Tensor:
        """The drift, (..., n) -> (..., n)."""
        raise DataError(f"{type(self).__name__} has no drift. Define f(x), (..., n) -> (..., n).")

    def g(self, x: Tensor) -> Tensor:
        """The input dynamics, (..., n) -> (..., n, m)."""
        raise DataError(f"{type(self).__name__} has no input dynamics. Define g(x), (..., n) -> (..., n, m).")

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        """f(x) + g(x)u, for x (..., n) and u (..., m)."""
        return self.f(x) + (self.g(x) * u.unsqueeze(-2)).sum(-1)


class DiscreteSystem(Dynamics):
    """x⁺ = step(x, u), once every `period` seconds, with n states and m inputs.

    `step` maps (N, n) and (N, m) to (N, n) in differentiable torch operations, and need not be affine in u.
    One derivative is enough: where autograd has no second, differences give it.
    If it is a module, its parameters are the system's. The keywords are those of `System`, and a subclass
    that defines `Q` has the true cost Σ Q(x_k) + u_kᵀRu_k.

    >>> system = DiscreteSystem(lambda x, u: x + 0.1 * u.tanh(), 1, 1, period=0.1)
    >>> system.step(torch.ones(3, 1), torch.zeros(1)).tolist()
    [[1.0], [1.0], [1.0]]
    """

    def __init__(
        self,
        step: Callable[[Tensor, Tensor], Tensor],
        n: int,
        m: int,
        period: float,
        *,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        R: Any = None,
        start_range: Any = 1.0,
    ) -> None:
        super().__init__(n, m, state_names=state_names, input_names=input_names, R=R, start_range=start_range)
        if not callable(step):
            raise DataError(
                "step must be a function (x, u) -> next x. For matrices, pass (x, u) ↦ x @ A.T + u @ B.T."
            )
        self.transition = step
        self.period = as_positive(period, "period")

    @staticmethod
    def from_numpy(
        step: Callable[[np.ndarray, np.ndarray], Any],
        n: int,
        m: int,
        period: float,
        *,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> "DiscreteSystem":
        """From any simulator: `step` maps one state (n,) and one input (m,) to the next state, in float64.

        It must be smooth, and must depend on its arguments alone. Derivatives are finite differences, so a
        Newton step of a plan calls it about (n + m)²/2 times for each sample.

        >>> system = DiscreteSystem.from_numpy(lambda x, u: np.sin(x) + u, 1, 1, period=0.1)
        >>> system.step(torch.zeros(1), torch.ones(1)).tolist()
        [1.0]
        """
        if not callable(step):
            raise DataError("step must be a function (x, u) -> next x, on NumPy arrays of one sample.")
        transition = Differenced(partial(each_sample, step))
        return DiscreteSystem(transition, n, m, period, state_names=state_names, input_names=input_names)

    def smooth_step(self, x: Tensor) -> Transition:
        """`step` with two derivatives: autograd's if it has them near the states `x`, or differences."""
        differenced = isinstance(self.transition, Differenced)
        return self.step if differenced else twice_differentiable(self.step, x, self.n_inputs)

    def step(self, x: Tensor, u: Tensor) -> Tensor:
        """The next state, for x (..., n) and u (..., m)."""
        batch = torch.broadcast_shapes(x.shape[:-1], u.shape[:-1])
        x, u = (part.expand(*batch, -1).reshape(-1, part.shape[-1]) for part in (x, u))
        following = self.transition(x, u)
        check_output(following, "step", x, tuple(x.shape))
        return following.reshape(*batch, x.shape[-1])

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.step(x, u)


def check_system(system: Any, discrete: bool = False) -> None:
    """`discrete` says that a `DiscreteSystem` will do as well."""
    if isinstance(system, DiscreteSystem) and not discrete:
        raise DataError("This takes a continuous-time System, and was given a DiscreteSystem.")
    if not isinstance(system, Dynamics):
        raise DataError(
            f"{getattr(system, '__name__', type(system).__name__)} is not a System. Pass an instance: "
            "Pendulum(), LinearSystem(A, B), or one of your own subclass."
        )


def converted(function: Function, like: Tensor) -> Function:
    """A module, or a method of one, in the dtype and on the device of `like`; any other function as it is.

    The user's module is not changed, and gradients flow back to it.
    """
    owner = getattr(function, "__self__", function)
    if not isinstance(owner, nn.Module):
        return function
    loose = [value for part in owner.modules() for value in vars(part).values() if isinstance(value, Tensor)]
    tensors = [*owner.parameters(), *owner.buffers(), *loose]
    copies = {id(old): old.to(like) if old.is_floating_point() else old.to(like.device) for old in tensors}
    return function if all(copies[id(old)] is old for old in tensors) else copy.deepcopy(function, copies)
