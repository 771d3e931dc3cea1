"""Scales of a problem that comes without a log, read off its derivatives at a first guess."""

from dataclasses import replace

import torch
from torch import Tensor

from torchioc.forward.control_problem import WeightedCost
from torchioc.forward.kkt import RIGID, RiccatiKKT
from torchioc.forward.shooting import Grid
from torchioc.forward.transcription import Iterate, LocalModel
from torchioc.numerics.linalg import positive
from torchioc.numerics.tolerances import LOG_RESOLUTION

_PROBED = 5  # runs, whose median outvotes a wild one
_NATURAL = 4  # doublings: signals within this many of one are in natural units already


def normalised(grid: Grid, cost: WeightedCost, path: Iterate) -> WeightedCost:
    """`cost`, with weights that give a typical node of `path` a curvature of one."""
    part, _, local = _probe(grid, cost, path)
    sizes = local.hessian[part.linked[:, 0]].diagonal(dim1=1, dim2=2).abs().sum(1)
    return replace(cost, weights=cost.weights / positive(_median(sizes)))


def typical_sizes(grid: Grid, cost: WeightedCost, path: Iterate) -> Tensor:
    """Of each variable of a node, (p,), as powers of two, whatever units the problem is written in.

    Such a change of any one variable costs the same, by the cost to go of a model with a diagonal Hessian.
    The level is that of the largest signal in that model's plan.
    """
    part, w, local = _probe(grid, cost, path)
    diagonal = local.hessian.diagonal(dim1=1, dim2=2).abs()
    diagonal[part.first, : grid.n] = RIGID * positive(diagonal.max())
    system = RiccatiKKT(diagonal.diag_embed(), local.jacobian, part.edges)
    value, root, _ = system.stages[0]
    curvatures = torch.cat([value.diagonal(dim1=1, dim2=2), root.square().sum(2)], 1)
    planned = w + system.solve(local.gradient, local.defect)[0] * part.linked
    level = part.by_run((curvatures[part.run] * planned.square()).amax(1), "amax")
    sizes = (_median(level) / _median(curvatures)).sqrt().nan_to_num(0, 0, 0)
    # Runs that rest at an optimum, or at a saddle, say nothing of the units.
    known = (sizes > 0) & (sizes.max() > LOG_RESOLUTION) & system.convex.any()
    return rounded_scales(sizes.where(known, 1))


def rounded_scales(sizes: Tensor) -> Tensor:
    """As powers of two, and one where the units are natural already."""
    powers = sizes.log2().round()
    return powers.where(powers.abs() > _NATURAL, 0).exp2()


def _probe(grid: Grid, cost: WeightedCost, path: Iterate) -> tuple[Grid, Tensor, LocalModel]:
    runs = torch.arange(len(grid.first), device=grid.t.device) < _PROBED
    part, w = grid.select(runs), path.w[runs[grid.run]]
    return part, w, part.linearise(Iterate(w, 0 * w[:, : grid.n]), replace(cost.select(runs), stiffness=0))


def _median(values: Tensor) -> Tensor:
    return values.sort(0).values[(len(values) - 1) // 2]
