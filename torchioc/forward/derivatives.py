"""Local models of the dynamics and the cost."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchioc.data.checks import as_vector, check_dynamics
from torchioc.numerics.linalg import eye, symmetric
from torchioc.systems.base import System, check_system

_FEW_ROWS = 16384  # up to which a pass costs more in calls than in arithmetic


@torch.inference_mode(False)
@torch.enable_grad()
def linearize(system: System, x: Any = None, u: Any = None) -> tuple[Tensor, Tensor]:
    """A = ∂(f + gu)/∂x (n, n) and B = g (n, m), at `x` (n,) and `u` (m,), which default to zero."""
    check_system(system)
    if x is None:
        state = as_vector(0.0, "x", system.n_states, system.R.device)[None]
    else:
        state = as_vector(x, "x", system.n_states)[None]
    inputs = as_vector(0.0 if u is None else u, "u", system.n_inputs, state.device)[None]
    check_dynamics(system, state)
    A = jacobians(system(state.requires_grad_(), inputs), state)[0]
    return A[0], system.g(state).detach().reshape(system.n_states, system.n_inputs).clone()


@torch.enable_grad()
def quadratic_part(Q: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Half the Hessian of `Q` at each of the states `x` (N, n), as (N, n, n)."""
    x = x.detach().requires_grad_()
    hessian = jacobians(gradient(Q(x), x, create_graph=True), x)[0]
    return symmetric(hessian) / 2


def gradient(values: Tensor, x: Tensor, create_graph: bool = False) -> Tensor:
    """Each point's gradient, for `values` (N,) that depend on their own row of `x` (N, n) alone."""
    if not values.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(
        values.sum(), x, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )[0]


def jacobians(values: Tensor, x: Tensor, u: Tensor | None = None) -> list[Tensor]:
    """Each point's Jacobian of `values` (N, k) with respect to `x` (N, n), and to `u` (N, m) if given.

    Ordinary backward passes, one for each of the k columns, ask nothing of a user's function but autograd.
    """
    variables = [x] if u is None else [x, u]
    if not values.requires_grad:
        return [v.new_zeros(*values.shape, v.shape[-1]) for v in variables]
    selectors = eye(values.shape[-1], values)
    rows = [
        torch.autograd.grad(
            values, variables, row.expand_as(values), retain_graph=True, materialize_grads=True
        )
        for row in selectors
    ]
    return [torch.stack(parts, -2).detach() for parts in zip(*rows, strict=True)]


@torch.enable_grad()
def second_order(
    function: Callable[[Tensor, Tensor], Tensor], z: Tensor, multipliers: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The values (N, k) at the points `z` (N, p), their Jacobians, and the Hessians of multipliersᵀvalues.

    `function` takes points and their row numbers in `z`. Differentiating one entry of the gradient gives a
    row of the Hessian and a column of the Jacobian. Few points are copied, to do several in one pass.
    """
    count, p = z.shape
    copies = max(k for k in range(1, p + 1) if p % k == 0 and (k == 1 or count * k <= _FEW_ROWS))
    rows = torch.arange(count, device=z.device).repeat(copies)
    variables = z[rows].requires_grad_(), multipliers[rows].requires_grad_()
    values = function(variables[0], rows)
    slope = gradient(values * variables[1], variables[0], create_graph=True)
    if not slope.requires_grad:
        return values.detach()[:count], z.new_zeros(count, values.shape[1], p), z.new_zeros(count, p, p)
    selectors = eye(p, z).repeat_interleave(count, 0).split(len(rows))
    passes = (
        torch.autograd.grad(slope, variables, entry, retain_graph=True, materialize_grads=True)
        for entry in selectors
    )
    hessian, jacobian = (
        torch.cat(part).view(p, count, -1).movedim(0, -1) for part in zip(*passes, strict=True)
    )
    return values.detach()[:count], jacobian, symmetric(hessian)
