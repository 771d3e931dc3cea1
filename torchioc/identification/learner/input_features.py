"""σ_g as the regressors of a linear fit, and the training of a learnable σ_g."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchioc.bases import Basis
from torchioc.bases.custom import Custom, probe
from torchioc.errors import DataError
from torchioc.identification.learner.transitions import ModulatingFunction, Transitions
from torchioc.identification.least_squares import CrossValidation, fold_of_rows, span_of
from torchioc.identification.search import early_stopping, minimiser
from torchioc.models.dynamics import ExpandedInput
from torchioc.numerics.linalg import eye, least_squares, positive, whitener
from torchioc.numerics.tolerances import LOG_RESOLUTION, ROUNDOFF

INDEPENDENT = LOG_RESOLUTION / 10  # the least singular value of unit features that counts as a direction
_ROUNDS = 20  # bounds the training where the held-out error keeps falling
_ITERATIONS = 40  # of L-BFGS, between two looks at the held-out error
_PATIENCE = 3  # rounds in a row that gain under a tenth; one alone may be a plateau


def check_input_basis(g: ExpandedInput, x: Tensor) -> None:
    if not isinstance(g.basis, Custom):
        return
    scalar = isinstance(g.basis.function, Basis) and g.features(x).ndim != 3
    shape = "(..., L)" if scalar else "(..., L_g, n)"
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
        mixing = whitener(flat[:, live] / sizes[live], INDEPENDENT) / sizes[live, None]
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

    def solve(self, fit: CrossValidation, scale: Tensor) -> Tensor:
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
def train_basis(
    g: ExpandedInput, panels: Transitions, combine: ModulatingFunction, drift: Tensor, scale: Tensor
) -> None:
    """Fit the basis of `g` in place, by variable projection on W_g and the weights of the `drift`."""
    checked, known = fold_of_rows(drift) == 0, span_of(drift)
    targets = known.residuals(combine(panels.increments / scale))

    def residual() -> Tensor:
        features = g.features(panels.x)
        input_terms = torch.einsum("wjf,wjm->wfm", features.flatten(2), panels.weights[..., None] * panels.u)
        columns, wanted, fitted = known.residuals(combine(input_terms.flatten(1))), targets, ~checked
        if features.ndim == 4:
            columns = columns.unflatten(1, (*features.shape[2:], -1)) / scale[:, None]
            columns, wanted = columns.transpose(1, 2).flatten(2), targets[..., None]
        A, b = columns.detach()[fitted].flatten(0, -2), wanted[fitted].flatten(0, -2)
        gram = A.T @ A
        weights = torch.linalg.solve(gram + ROUNDOFF * positive(gram.diagonal()) * eye(len(gram), A), A.T @ b)
        return (columns @ weights - wanted).flatten(1).square().sum(1)

    def checkpoints() -> Iterator[tuple[float, dict[str, Tensor]]]:
        parameters = [parameter for parameter in g.basis.parameters() if parameter.requires_grad]
        descend = minimiser(parameters, lambda: residual()[~checked].mean().log(), _ITERATIONS, memory=50)
        for _ in range(1 + _ROUNDS):
            yield float(residual().detach()[checked].mean()), copy.deepcopy(g.basis.state_dict())
            descend()

    exact = INDEPENDENT**2 * float(targets.square().sum(1).mean())
    g.basis.load_state_dict(early_stopping(checkpoints(), 0.9, _PATIENCE, exact))
    g.basis.zero_grad()
