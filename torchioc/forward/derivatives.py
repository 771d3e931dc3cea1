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
    function: Callable[..., Tensor], z: Tensor, multipliers: Tensor, sizes: list[int] | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The values (N, k) at the points `z` (N, p), their Jacobians, and the Hessians of multipliersᵀvalues.

    `function` takes the points, split into blocks of these `sizes`, and their row numbers in `z`.
    Differentiating one entry of the gradient gives a row of the Hessian and a column of the Jacobian, and
    visits only what its block enters. Few points are copied, to do several entries in one pass.
    """
    (count, p), sizes = z.shape, sizes or [z.shape[1]]
    copies = max(k for k in range(1, p + 1) if p % k == 0 and (k == 1 or count * k <= _FEW_ROWS))
    rows = torch.arange(count, device=z.device).repeat(copies)
    *blocks, weights = variables = [
        part.detach().repeat(copies, 1).requires_grad_() for part in (*z.split(sizes, 1), multipliers)
    ]
    values = function(*blocks, rows)
    hessian, jacobian = z.new_zeros(p, count, p), z.new_zeros(p, count, values.shape[1])
    if values.requires_grad:
        slopes = torch.autograd.grad(values, blocks, weights, create_graph=True, materialize_grads=True)
        axes, block_of = eye(p, z), [k for k, size in enumerate(sizes) for _ in range(size)]
        for first in range(0, p, copies):
            entries = slice(first, first + copies)
            used = [k for k in set(block_of[entries]) if slopes[k].requires_grad]
            selectors = [axes[entries].split(sizes, 1)[k].repeat_interleave(count, 0) for k in used]
            if used:
                *row, column = torch.autograd.grad(
                    [slopes[k] for k in used], variables, selectors, retain_graph=True, materialize_grads=True
                )
                hessian[entries], jacobian[entries] = (
                    part.view(copies, count, -1) for part in (torch.cat(row, 1), column.contiguous())
                )
    return values.detach()[:count], jacobian.movedim(0, -1), symmetric(hessian.movedim(0, -1))
