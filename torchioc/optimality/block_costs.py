"""Quadratic costs with more weights than Q and R: S on the change of input, and P on a plan's last state."""

from functools import cached_property

import torch
from torch import Tensor

from torchioc.numerics.linalg import clip_eigenvalues, eye, pack, unpack
from torchioc.numerics.tolerances import ROUNDOFF
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.null_space import permitted_costs
from torchioc.optimality.policy_rows import input_weights
from torchioc.problem import Problem


class BlockCosts(CostSpace):
    """The cost vector is [R + S; diag(Q, R, S, P)], so selection keeps R + S definite and each block ⪰ 0.

    S is there with a `rate`, and P with a free `terminal` cost, which no structure binds.
    """

    def __init__(self, problem: Problem, rate: bool, terminal: bool = False) -> None:
        super().__init__(problem)
        self.own, states, inputs = CostSpace(problem), problem.state_scale, problem.input_scale
        self.scales = {"Q_matrix": states, "R": inputs}
        self.scales |= ({"S": inputs} if rate else {}) | ({"P_matrix": states} if terminal else {})
        self.n = sum(map(len, self.scales.values()))

    def _vector(self, blocks: dict[str, Tensor]) -> Tensor:
        """From normalised blocks, of which those left out are zero."""
        blocks = {name: blocks.get(name, 0 * scale.diag()) for name, scale in self.scales.items()}
        return torch.cat([pack(blocks["R"] + blocks.get("S", 0)), pack(torch.block_diag(*blocks.values()))])

    def _blocks(self, costs: Tensor) -> dict[str, Tensor]:
        sizes = [len(scale) for scale in self.scales.values()]
        rows = zip(self.scales, unpack(costs[..., self.split :]).split(sizes, -2), strict=True)
        return {name: row.split(sizes, -1)[i] for i, (name, row) in enumerate(rows)}

    @cached_property
    def columns(self) -> Tensor:
        """Orthonormal cost vectors that span the costs of the problem's structure and σ_Q."""
        inputs = input_weights(self.m, self.problem.diagonal, self.identity)
        states = permitted_costs(self.own)[self.split :, inputs.shape[1] :]
        spans = {"Q_matrix": states, "R": inputs, "S": inputs, "P_matrix": eye(len(states), states)}
        vectors = [self._vector({name: form}) for name in self.scales for form in unpack(spans[name].T)]
        return torch.linalg.qr(torch.stack(vectors, 1)).Q

    def of_parts(self, parts: dict[str, Tensor]) -> Tensor:
        """The inverse of `parts`."""
        return self._vector({name: parts[name] * s * s[:, None] for name, s in self.scales.items()})

    def parts(self, costs: Tensor) -> dict[str, Tensor]:
        """R, W_Q, Q_matrix and any S and P_matrix, in the user's units, for costs (..., A)."""
        blocks = self._blocks(costs)
        parts = {name: blocks[name] / (scale * scale[:, None]) for name, scale in self.scales.items()}
        return parts | self.own.parts(torch.cat([pack(blocks["R"]), pack(blocks["Q_matrix"])], -1))

    def clipped(self, cost: Tensor) -> Tensor:
        """`cost` with every block semidefinite, and R definite by a margin that changes no result."""
        clipped = super().clipped(cost)
        blocks = self._blocks(clipped)
        lift = unpack(clipped[: self.split] - cost[: self.split])
        least = ROUNDOFF * float(clipped[: self.split].norm())
        return self._vector(blocks | {"R": clip_eigenvalues(blocks["R"] + lift, least)})

    @cached_property
    def neutral(self) -> Tensor:
        """The cost that weighs all signals alike over their range."""
        alike = self._vector({name: eye(len(scale), scale) for name, scale in self.scales.items()})
        return self.columns @ (self.columns.T @ alike)
