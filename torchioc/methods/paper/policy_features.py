"""σ_u and W_u, worked out from the bases:  σ_g ∇σ_Vᵀ W_V = W_u σ_u, with W_u linear in W_V."""

import torch
from torch import Tensor

from torchioc.bases import Basis
from torchioc.errors import DataError
from torchioc.models.dynamics import ExpandedInput
from torchioc.numerics.linalg import least_squares, positive, singular_directions
from torchioc.numerics.tolerances import SOLVER_TOLERANCE

FORWARD_TOLERANCE = 10 * SOLVER_TOLERANCE  # of the policy iteration; a weaker direction of W_u is lost in it


class PolicyFeatures:
    """σ_u: those entries of σ_g∇σ_Vᵀ that are neither zero nor a combination of earlier ones.

    `x` holds states in general position, well over as many as σ_u has terms.
    """

    def __init__(self, g: ExpandedInput, value_basis: Basis, x: Tensor) -> None:
        self.g, self.value_basis = g, value_basis
        products = self.products(x)
        self.chosen = _independent(products.flatten(1))
        features = products.flatten(1)[:, self.chosen]
        self.sizes = features.norm(dim=0)
        table = least_squares(features, products.flatten(1))
        table = table * (
            table.abs() * self.sizes[:, None] > SOLVER_TOLERANCE * products.flatten(1).norm(dim=0)
        )
        self.table = table.unflatten(1, products.shape[1:]).transpose(0, 1)  # (L_g, L_u, L_V)

    def products(self, x: Tensor) -> Tensor:
        """σ_g∇σ_Vᵀ, (..., L_g, L_V)."""
        return self.g.sigma(x) @ self.value_basis.jacobian(x).mT

    def __call__(self, x: Tensor) -> Tensor:
        pieces = x.reshape(-1, x.shape[-1]).split(1024)
        values = torch.cat([self.products(piece).flatten(1)[:, self.chosen] for piece in pieces])
        return values.reshape(*x.shape[:-1], -1)

    def W_u(self, W_V: Tensor) -> Tensor:
        return self.table @ W_V

    def W_g(self, R: Tensor, W_V: Tensor, K: Tensor) -> Tensor:
        """2RKW_u†, which holds only while W_u has full row rank."""
        columns = (self.W_u(W_V) * self.sizes).T
        strengths = singular_directions(columns / positive(columns.norm(dim=0)))[0]
        rank = int((strengths > FORWARD_TOLERANCE * strengths[-1]).sum())
        if rank < len(strengths):
            raise DataError(
                f'method="paper" needs a W_u of full row rank, but its rank is {rank} of {len(strengths)}: '
                "with these bases one value function cannot show all of g. Use an input_basis with fewer "
                'terms, a value_basis that holds every state, or method="auto".'
            )
        return least_squares(columns, (2 * R @ K * self.sizes).T).T


def _independent(columns: Tensor) -> Tensor:
    """The indices of the columns that earlier ones do not span."""
    rest, chosen = columns / positive(columns.norm(dim=0)), []
    while (left := (rest.norm(dim=0) > FORWARD_TOLERANCE).nonzero()).numel():
        chosen.append(left[0])
        axis = rest[:, left[0]] / rest[:, left[0]].norm()
        rest = rest - axis @ (axis.T @ rest)
    if not chosen:
        raise DataError("σ_g∇σ_V is zero, so no policy can be written. Use bases that share a state.")
    return torch.cat(chosen)
