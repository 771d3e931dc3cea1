"""Policy matching as a linear solve: 2Ru + gᵀ∇σ_Vᵀ W_V = 0, with R in normalised units."""

import torch
from torch import Tensor

from torchioc.identification.least_squares import ROUNDING, LinearRegression
from torchioc.models.functions import Expansion, Policy
from torchioc.numerics.linalg import (
    Randomness,
    eye,
    least_squares,
    pack,
    positive,
    r_factor,
    ratio,
    singular_directions,
    unpack,
    whitener,
)
from torchioc.numerics.tolerances import ROUNDOFF, TINY
from torchioc.optimality.hjb import policy_rows
from torchioc.optimality.row_source import RowSource

RANK_CUTOFF = 100 * ROUNDOFF  # of the largest singular value: a direction below it is round-off
_MOST_HIDDEN = 0.05  # the largest effect on the policy that an error of g may account for
_NEAR_FIT, _COLLINEAR = 1e-2, 0.03  # a diagonal R's residual; the inputs' ratio of singular values


def scaled_whitener(factor: Tensor) -> Tensor:
    """Weights that make the features behind `factor` orthonormal, without those that repeat others."""
    scale = positive(factor.norm(dim=0))
    return whitener(factor / scale, RANK_CUTOFF) / scale[:, None]


def input_weights(m: int, diagonal: bool, like: Tensor) -> Tensor:
    """Orthonormal columns that span the packed R."""
    axes = eye(m * (m + 1) // 2, like)
    return axes[:, pack(eye(m, like)) > 0] if diagonal else axes


def best_weight(residuals: Tensor, columns: Tensor) -> tuple[Tensor, float]:
    """Coordinates in `columns` of a well-conditioned R with a small residual, and that residual per unit R.

    The smallest residual alone is reached by an R that is nearly singular. So R is drawn toward I along a
    whole path of ridge penalties, and judged by its weakest direction.
    """
    s, directions = singular_directions(residuals)
    identity = pack(torch.ones_like(unpack(columns[:, 0])[0]).diag())
    exponents = torch.arange(1, -15, -0.5, dtype=s.dtype, device=s.device)
    pull = (10**exponents * s[-1]).square().clamp(min=TINY)[:, None]
    shares = torch.nn.functional.normalize(
        pull / (pull + s.square()) * (identity @ columns @ directions), eps=TINY
    )
    weakest = torch.linalg.eigvalsh(unpack(shares @ (columns @ directions).T)).abs().amin(1)
    scores = ((shares * s).norm(dim=1) + ROUNDING * s[-1]) / weakest.clamp(min=TINY**0.5)
    choice = int((scores <= 1.2 * scores.min()).int().argmax())
    return directions @ shares[choice], float(scores[choice])


class PolicyRows:
    """Splits σ_V into what the policy shows and what g hides from it, and fits the first part.

    `like` is the same fit of slightly different data, whose discrete choices are kept.
    """

    hidden: Tensor  # weights of σ_V, as columns
    visible: Tensor

    def __init__(self, source: RowSource, like: "PolicyRows | None" = None) -> None:
        self.problem = problem = source.problem
        self.m, self.terms = len(problem.input_scale), problem.value_basis(problem.state_scale).shape[-1]
        self.split = self.m * (self.m + 1) // 2
        self.random_states = problem.random_states(3 * self.terms + 400)
        self.hidden, self.visible = self._divided(source.g_error, like)
        width = self.m * min(self.split + self.terms, 100)
        factor = r_factor(map(self._normalised, source.policy_rows(width)))
        efforts, features = factor.split([self.split, self.terms], 1)
        self.regression = LinearRegression(features @ self.visible)
        response = -self.regression.solve(efforts)
        left = efforts + self.regression.features @ response
        # Inputs that move together cannot show the off-diagonal entries of R, so these must earn their place.
        kinds = (True,) if problem.diagonal or self.m == 1 else (True, False)
        options = [input_weights(self.m, diagonal, left) for diagonal in kinds]
        fits = [best_weight(self._per_unit(left, efforts) @ option, option) for option in options]
        self.diagonal: bool = like.diagonal if like else _diagonal_serves(source, fits[0][1], fits[-1][1])
        coordinates, self.error = fits[not self.diagonal]
        values, vectors = torch.linalg.eigh(unpack(options[not self.diagonal] @ coordinates))
        r = pack(vectors * values.where(values.abs() > ROUNDOFF, ROUNDOFF) @ vectors.T)
        self.size, self.lack_of_fit = float((efforts @ r).norm()), ratio(left @ r, efforts @ r)
        R = unpack(r) / (problem.input_scale * problem.input_scale[:, None])
        V = Expansion(problem.value_basis, self.visible @ (response @ r))
        self.policy = Policy(R, V, problem.actuation)

    def _divided(self, g_error: float, like: "PolicyRows | None") -> tuple[Tensor, Tensor]:
        problem, x = self.problem, self.random_states
        directions = Randomness(problem.seed + 1, x.device).normal(*x.shape) * problem.state_scale
        slopes = problem.value_basis.along(x, directions) * problem.size(x).rsqrt()[:, None]
        axes = scaled_whitener(r_factor([slopes]))
        self._at_rest = self._sampled(x.new_zeros(len(x), self.m))
        features = self._at_rest[..., self.m :] * problem.input_scale[:, None, None]
        g = problem.g(x) * problem.input_scale / problem.state_scale[:, None]
        reach = positive(g.square().sum(1).mean(0).sqrt())
        s, turn = singular_directions(r_factor([(features / reach[:, None, None]).flatten(0, 1)]) @ axes)
        count = int((s <= min(max(10 * g_error, 10 * RANK_CUTOFF), _MOST_HIDDEN) * s[-1]).sum())
        count = min(like.hidden.shape[1] if like else count, len(s) - 1)
        visible = axes @ turn[:, count:]
        whitened = visible @ scaled_whitener(r_factor([features.flatten(0, 1)]) @ visible)
        return axes @ turn[:, :count], whitened if whitened.shape[1] else visible

    def _sampled(self, u: Tensor) -> Tensor:
        x = self.random_states
        return policy_rows(self.problem, x, u) * self.problem.size(x).rsqrt()[:, None]

    def _normalised(self, rows: Tensor) -> Tensor:
        """From rows (m, N, m + L) to [2Ru for each packed entry of R, gᵀ∇σ_V], sample by sample."""
        scale = self.problem.input_scale
        efforts = torch.einsum("kij,inj->nik", unpack(eye(self.split, rows)), 2 * rows[..., : self.m] / scale)
        return torch.cat([efforts, rows[..., self.m :].transpose(0, 1) * scale[:, None]], -1).flatten(0, 1)

    def _per_unit(self, residuals: Tensor, efforts: Tensor) -> Tensor:
        return residuals / positive(efforts.norm() / self.split**0.5)

    def response(self, W_V: Tensor) -> Tensor:
        """To first order, the inputs (k, N, m) at `random_states` that changes (L, k) of W_V bring."""
        slopes = (self._at_rest[..., self.m :] @ W_V).permute(2, 1, 0) @ self.policy.R.inverse()
        return -slopes / 2 * self.problem.size(self.random_states).sqrt()[:, None]

    def matching(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The maps from R to W_V and to the relative residual, for a policy's `inputs` at `random_states`."""
        continuous = self.problem.step is None
        rows = self._at_rest.clone() if continuous else self._sampled(inputs)
        rows[..., : self.m] = inputs * self.problem.size(self.random_states).rsqrt()[:, None]
        efforts, features = self._normalised(rows).split([self.split, self.terms], 1)
        features = features @ self.visible
        # A continuous plant's features ignore the input, so they are still orthonormal.
        response = -features.T @ efforts / len(features) if continuous else -least_squares(features, efforts)
        return self.visible @ response, self._per_unit(efforts + features @ response, efforts)


def _diagonal_serves(source: RowSource, diagonal_residual: float, full_residual: float) -> bool:
    if diagonal_residual <= max(3 * full_residual, 10 * RANK_CUTOFF):
        return True
    scale = source.problem.input_scale
    inputs = (rows[0, :, : len(scale)] / scale for rows in source.policy_rows(100 * len(scale)))
    return diagonal_residual < _NEAR_FIT and LinearRegression(r_factor(inputs)).coverage < _COLLINEAR
