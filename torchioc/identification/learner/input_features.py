"""σ_g as the regressors of a linear fit, and the training of a learnable σ_g."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from torchioc.bases import Basis
from torchioc.bases.custom import Custom, probe
from torchioc.errors import DataError
from torchioc.identification.learner.regression import Regression, fold_of_rows, orthonormal, without
from torchioc.identification.learner.transitions import Filter, Transitions
from torchioc.models.input_dynamics import ExpandedInput
from torchioc.numerics.linalg import eye, least_squares, positive, whitener

_ROUNDS = 20  # bounds the training where the held-out error keeps falling
_ITERATIONS = 40  # of L-BFGS, between two looks at the held-out error
_PATIENCE = 3  # rounds in a row that gain under a tenth; one alone may be a plateau
_RIDGE = 1e-12  # keeps the normal equations of nearly dependent features solvable


def check_input_basis(g: ExpandedInput, x: Tensor) -> None:
    if not isinstance(g.basis, Custom):
        return
    shape = "(..., L)" if isinstance(g.basis.function, Basis) else "(..., L_g, n)"
    if isinstance(g.basis.function, Basis) and g.features(x).ndim == 3:
        shape = "(..., L_g, n)"
    values = probe(g.basis.function, x + g.setpoint, "input_basis", shape)
    if values.shape[2:] not in ((), x.shape[1:]) or not values.any():
        raise DataError(
            f"input_basis returned shape {tuple(values.shape)} for states of shape {tuple(x.shape)}. It must "
            "map (..., n) to (..., L_g, n), with a column for each state, and not be zero throughout."
        )


@dataclass(frozen=True)
class InputFeatures:
    """Scalar features ψ that span the entries of σ_g, so that all states share the regressors ψ ⊗ u."""

    g: ExpandedInput
    mixing: Tensor  # from the basis's entries to ψ, which are orthonormal over the states of interest
    entries: Tensor | None  # (K, L_g, n) with σ_g = Σ ψ_k·entries[k], where the basis gives a matrix

    @classmethod
    def spanning(cls, g: ExpandedInput, x: Tensor) -> "InputFeatures":
        values = g.features(x)
        flat = values.flatten(1)
        live, sizes = flat.any(0), flat.norm(dim=0)
        mixing = whitener(flat[:, live] / sizes[live], 1e-7) / sizes[live, None]
        mixing = mixing.new_zeros(len(live), mixing.shape[1]).index_put((live,), mixing)
        entries = ((flat @ mixing).T @ flat).unflatten(1, values.shape[1:]) if values.ndim == 3 else None
        return cls(g, mixing, entries)

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        scalars = self.g.features(x).flatten(x.ndim - 1) @ self.mixing
        return (scalars[..., None] * u[..., None, :]).flatten(-2)

    def design(self, factor: Tensor) -> Tensor:
        """From rows (r, K·m) of ψ ⊗ u to the regressors (r, n, m·L_g) of W_g, for a matrix basis."""
        assert self.entries is not None
        blocks = factor.unflatten(1, (self.mixing.shape[1], -1))
        return torch.einsum("rkj,kli->rijl", blocks, self.entries).flatten(2)

    def solve(self, fit: Regression, scale: Tensor) -> Tensor:
        """W_g, (draws, m, L_g), for each projection of a `fit` to increments in units of `scale`."""
        draws, count = len(fit.projections), self.mixing.shape[1]
        if self.entries is None:
            solution = least_squares(fit.factor, (fit.projections * scale).transpose(0, 1).flatten(1))
            solution = solution.reshape(count, -1, draws, len(scale))
            return torch.einsum("lk,kjdi->djli", self.mixing, solution).flatten(2)
        # States may share a weight, and the one with the cleaner equation should then decide it.
        noise = fit.held_out.norm(dim=0)
        trust = 1 / positive(noise + 1e-4 * noise.max())
        design = (self.design(fit.factor) * (trust / scale)[:, None]).flatten(0, 1)
        solution = least_squares(design, (fit.projections * trust).flatten(1).T)
        return solution.T.reshape(draws, -1, self.entries.shape[1])


@torch.inference_mode(False)
@torch.enable_grad()
def train_basis(g: ExpandedInput, panels: Transitions, combine: Filter, drift: Tensor, scale: Tensor) -> None:
    """Fit the basis of `g` in place, with W_g and the weights of the rows `drift` solved for at each step."""
    checked = fold_of_rows(drift) == 0
    known = orthonormal(drift)
    targets = without(known, combine(panels.increments / scale))

    def residual() -> Tensor:
        features = g.features(panels.x)
        input_terms = torch.einsum("wjf,wjm->wfm", features.flatten(2), panels.weights[..., None] * panels.u)
        columns, wanted, fitted = without(known, combine(input_terms.flatten(1))), targets, ~checked
        if features.ndim == 4:
            columns = columns.unflatten(1, (*features.shape[2:], -1)) / scale[:, None]
            columns, wanted = columns.transpose(1, 2).flatten(2), targets[..., None]
        A, b = columns.detach()[fitted].flatten(0, -2), wanted[fitted].flatten(0, -2)
        gram = A.T @ A
        weights = torch.linalg.solve(gram + _RIDGE * positive(gram.diagonal()) * eye(len(gram), A), A.T @ b)
        return (columns @ weights - wanted).flatten(1).square().sum(1)

    optimiser = torch.optim.LBFGS(
        [parameter for parameter in g.basis.parameters() if parameter.requires_grad],
        max_iter=_ITERATIONS,
        history_size=50,
        line_search_fn="strong_wolfe",
    )

    def closure() -> Tensor:
        optimiser.zero_grad()
        loss = residual()[~checked].mean().log()
        loss.backward()
        return loss

    best, state, stalls = float(residual().detach()[checked].mean()), copy.deepcopy(g.basis.state_dict()), 0
    for _ in range(_ROUNDS):
        if stalls == _PATIENCE or best <= 1e-14 * float(targets.square().sum(1).mean()):
            break
        optimiser.step(closure)
        score = float(residual().detach()[checked].mean())
        stalls = 0 if score < 0.9 * best else stalls + 1
        if score < best:
            best, state = score, copy.deepcopy(g.basis.state_dict())
    g.basis.load_state_dict(state)
    optimiser.zero_grad()
