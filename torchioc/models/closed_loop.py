"""A system under a policy, as a differentiable module."""

from typing import Any

from torch import Tensor, nn

from torchioc.data.checks import as_elapsed, as_positive, as_starts
from torchioc.numerics.linalg import with_gradient
from torchioc.systems.base import Dynamics
from torchioc.systems.simulation import Policy, check_loop, simulate


class ClosedLoop(nn.Module):
    """x' = f(x) + g(x)·policy(x) by torchdiffeq, or x⁺ = step(x, policy(x)) for a `DiscreteSystem`.

    `policy` maps (N, n) to (N, m). Gradients reach the starts and whatever the policy and the system are
    computed from. `tolerance` bounds each step's error relative to the run's current state.

    >>> import torch
    >>> from torchioc.systems import LinearSystem
    >>> gain = torch.ones(1, requires_grad=True)
    >>> x, u = ClosedLoop(LinearSystem([[0.0]], [[1.0]]), lambda x: -gain * x)(torch.ones(1, 1), [0.0, 1.0])
    >>> x[0, -1, 0].backward()
    >>> round(float(gain.grad), 4)  # −1/e
    -0.3679
    """

    def __init__(self, system: Dynamics, policy: Policy, *, tolerance: float = 1e-8) -> None:
        super().__init__()
        check_loop(system, policy)
        self.system, self.policy = system, policy
        self.tolerance = as_positive(tolerance, "tolerance")
        # A policy such as `model.policy` brings its module's parameters along.
        self.policy_owner = getattr(policy, "__self__", None)

    def forward(self, starts: Any, t: Any) -> tuple[Tensor, Tensor]:
        """x (runs, T, n) and u (runs, T, m) from `starts` (runs, n) or (n,), at the times `t` (T,).

        They have the dtype and device of `starts`, or float64 if that is not a floating-point tensor. A
        discrete system's times are whole periods apart. A run that diverges raises `DivergenceError`.
        """
        x = with_gradient(starts, as_starts(starts, self.system.n_states))
        if isinstance(starts, Tensor) and starts.is_floating_point():
            x = x.to(starts.dtype)
        return simulate(self.system, self.policy, x, as_elapsed(t, x.device), self.tolerance)
