"""The admissible weights of a plan's cost, as the entries c of one block-diagonal matrix M(c) ⪰ 0.

Its blocks are Q and R, or the weights of named terms along a diagonal; then any S, and any terminal P.
"""

from functools import cached_property
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchioc.bases import Polynomial
from torchioc.numerics.linalg import eye, pack, positive, smallest_eigenvalue
from torchioc.numerics.tolerances import ROUNDOFF
from torchioc.optimality.conic import Constraint, minimise_linear
from torchioc.problem import Problem

_FLOOR = 0.03  # of the mean weight: a smaller one may still change by this much in a step
_SHRINKAGE = 0.01  # the least share of M that one step leaves, so that every plan keeps a single minimum


class WeightCone:
    """Entries are normalised, so that a weight of one gives its term a size of order one.

    `term_sizes` are those of the named terms, if the cost has any.
    """

    def __init__(
        self, problem: Problem, term_sizes: Tensor | None, rate: bool, terminal: bool, diagonal: bool
    ) -> None:
        self.problem, states, inputs = problem, problem.state_scale, problem.input_scale
        self.scales = (
            {"R": inputs, "Q_matrix": states} if term_sizes is None else {"weights": term_sizes.sqrt()}
        )
        self.scales |= ({"S": inputs} if rate else {}) | ({"P_matrix": states} if terminal else {})
        self.basis, masks = cast(Polynomial, problem.cost_basis), []
        for name, scale in self.scales.items():
            mask = torch.ones_like(scale.diag())
            if name == "Q_matrix":
                mask = self.basis.matrix(torch.ones_like(self.basis(scale)))
            masks.append(
                mask.diag().diag() if name == "weights" or (diagonal and name != "P_matrix") else mask
            )
        self.i, self.j = torch.block_diag(*masks).triu().nonzero().T
        axes = eye(sum(map(len, masks)), states)
        self.units = (axes[self.i, :, None] * axes[self.j, None]).maximum(
            axes[self.j, :, None] * axes[self.i, None]
        )

    def __len__(self) -> int:
        return len(self.units)

    def blocks(self, c: Tensor) -> dict[str, Tensor]:
        """Of M(c), for c (..., k)."""
        sizes = [len(scale) for scale in self.scales.values()]
        rows = zip(self.scales, torch.tensordot(c, self.units, 1).split(sizes, -2), strict=True)
        return {name: row.split(sizes, -1)[k] for k, (name, row) in enumerate(rows)}

    def entries(self, blocks: dict[str, Tensor], lift: float = 0.0) -> Tensor:
        """c of unit length, after adding `lift`·I. A block that is left out starts at a typical weight."""
        typical = (sum(float(block.square().sum()) for block in blocks.values()) or 1.0) ** 0.5 / len(
            self
        ) ** 0.5
        filled = [blocks.get(name, typical * eye(len(scale), scale)) for name, scale in self.scales.items()]
        c = torch.block_diag(*filled)[self.i, self.j] + lift * typical * (self.i == self.j)
        return c / c.norm()

    def parts(self, c: Tensor) -> dict[str, Tensor]:
        """In the user's units and by the names of a fit, for c (..., k). They are linear in c."""
        parts = {
            name: block / (scale * scale[:, None])
            for (name, block), scale in zip(self.blocks(c).items(), self.scales.values(), strict=True)
        }
        if "weights" in parts:
            return parts | {"weights": parts["weights"].diagonal(dim1=-2, dim2=-1)}
        i, j = self.basis.get_buffer("slots") - len(self.problem.state_scale)
        return parts | {"W_Q": parts["Q_matrix"][..., i, j] * (1 + (i != j))}

    @cached_property
    def to_weights(self) -> Tensor:
        """From c to the weights of the optimiser, (P, k)."""
        parts = self.parts(eye(len(self), self.units))
        first = [parts["weights"]] if "weights" in parts else [pack(parts["R"]), parts["W_Q"]]
        return torch.cat(first + [pack(parts[name]) for name in ("S", "P_matrix") if name in parts], 1).T

    @cached_property
    def gauge(self) -> Tensor:
        """A fit is scaled so that its product with c is one: trace(R + S) = m, or Σ weights + trace S = 1."""
        parts = self.parts(eye(len(self), self.units))
        traces = sum(parts[name].diagonal(dim1=1, dim2=2).sum(1) for name in ("R", "S") if name in parts)
        m = len(self.problem.input_scale)
        return cast(Tensor, parts["weights"].sum(1) + traces if "weights" in parts else traces / m)

    def metric(self, c: Tensor) -> Tensor:
        """The change of each entry that counts as one, (k,). Weights change by shares of themselves."""
        diagonal = torch.tensordot(c, self.units, 1).diagonal()
        root = (diagonal + _FLOOR * diagonal.mean()).sqrt()
        return root[self.i] * root[self.j]

    def step(self, c: Tensor, jacobian: Tensor, residual: Tensor, damping: float) -> Tensor:
        """The damped Gauss-Newton step δ for `residual` + `jacobian`·δ, with c + δ inside the cone.

        It keeps the scale of c, which changes no plan.
        """
        metric = self.metric(c)
        J, along = jacobian * metric, c / metric / (c / metric).norm()
        size = positive(J.norm())
        rows = torch.cat([J / size, along[None], damping**0.5 * eye(len(c), c)])
        Q, T = torch.linalg.qr(rows)
        wanted = -Q[: len(J)].T @ residual / size
        to_step = metric[:, None] * torch.linalg.solve_triangular(T, eye(len(c), c), upper=True)
        held = self.units.sum(0).any(0)
        units = self.units[:, held][:, :, held]
        room, step = (1 - _SHRINKAGE) * torch.tensordot(c, units, 1), to_step @ wanted
        if smallest_eigenvalue(room + torch.tensordot(step, units, 1)) >= 0:
            return step
        # The unknowns are the distance from that step, and the move, both relative to its length.
        length, k = positive(wanted.norm()), len(c)
        slopes = pad(pack(torch.tensordot(to_step.T * length, units, 1)).T, (1, 0))
        reach = positive(slopes.abs().max())
        constraints = [
            Constraint("second_order", pad(-wanted / length, (1, 0)), eye(k + 1, c)),
            Constraint("semidefinite", pack(room) / reach, slopes / reach),
        ]
        step = to_step @ (length * minimise_linear(eye(k + 1, c)[0], constraints)[0][1:]).nan_to_num(0, 0, 0)
        # The solver may end a hair outside the cone.
        dip = smallest_eigenvalue(torch.tensordot(c + step, units, 1))
        return step + max(ROUNDOFF - dip, 0.0) * (self.i == self.j)
