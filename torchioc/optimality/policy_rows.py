"""Policy matching as a linear solve: 2Ru + gᵀ∇σ_Vᵀ W_V = 0, with R in normalised units."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.least_squares import ROUNDING, Regression
from torchioc.models.functions import Expansion, Policy
from torchioc.numerics.linalg import (
    TINY,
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
from torchioc.optimality.hjb import policy_features


def scaled_whitener(factor: Tensor) -> Tensor:
    """Weights that make the features behind `factor` orthonormal, without those that repeat others."""
    scale = positive(factor.norm(dim=0))
    return whitener(factor / scale, 1e-10) / scale[:, None]


def input_weights(m: int, diagonal: bool, like: Tensor) -> Tensor:
    """Orthonormal columns that span the packed R."""
    axes = eye(m * (m + 1) // 2, like)
    return axes[:, pack(eye(m, like)) > 0] if diagonal else axes


def best_weight(residuals: Tensor, columns: Tensor) -> tuple[Tensor, float]:
    """Coordinates in `columns` of a well-conditioned R with a small residual, and that residual per unit R.

    The smallest residual alone is reached by an R that is nearly singular, so R is drawn toward I with
    every strength in turn, and judged by its weakest direction.
    """
    s, directions = singular_directions(residuals)
    identity = pack(torch.ones_like(unpack(columns[:, 0])[0]).diag())
    exponents = torch.arange(1, -15, -0.5, dtype=s.dtype, device=s.device)
    pull = (10**exponents * s[-1].clamp(min=1e-100))[:, None].square()
    shares = torch.nn.functional.normalize(
        pull / (pull + s.square()) * (identity @ columns @ directions), eps=TINY
    )
    weakest = torch.linalg.eigvalsh(unpack(shares @ (columns @ directions).T)).abs().amin(1)
    scores = ((shares * s).norm(dim=1) + ROUNDING * s[-1]) / weakest.clamp(min=1e-100)
    choice = int((scores <= 1.2 * scores.min()).int().argmax())
    return directions @ shares[choice], float(scores[choice])


class PolicyRows:
    """Splits σ_V into what the policy shows and what g hides from it, and fits the first part.

    `like` is the same fit of slightly different data, whose discrete choices are kept.
    """

    hidden: Tensor  # weights of σ_V, as columns
    visible: Tensor

    def __init__(self, problem: FeedbackProblem, g_error: float, like: "PolicyRows | None" = None) -> None:
        self.problem, self.m = problem, len(problem.input_scale)
        self.split = self.m * (self.m + 1) // 2
        self.terms = problem.value_basis(problem.state_scale).shape[-1]
        self.random_states = problem.random_states(3 * self.terms + 400)
        self._divide(g_error, like)
        factor = r_factor(self._rows())
        efforts = factor[:, : self.split]
        self.regression = Regression(factor[:, self.split :] @ self.visible)
        response = -self.regression.solve(efforts)
        residuals = (efforts + self.regression.features @ response) / positive(
            efforts.norm() / self.split**0.5
        )
        r = self._input_weight(residuals, like)
        self.size = float((efforts @ r).norm())
        self.misfit = ratio(efforts @ r + self.regression.features @ (response @ r), efforts @ r)
        R = unpack(r) / (problem.input_scale * problem.input_scale[:, None])
        self.policy = Policy(
            R, Expansion(problem.value_basis, self.visible @ (response @ r)), problem.actuation
        )
        self.r = r

    def _divide(self, g_error: float, like: "PolicyRows | None") -> None:
        problem, x = self.problem, self.random_states
        directions = Randomness(problem.seed + 1, x.device).normal(*x.shape) * problem.state_scale
        slopes = problem.value_basis.along(x, directions) * problem.size(x).rsqrt()[:, None]
        axes = scaled_whitener(r_factor([slopes]))
        self.sampled_features = self._features(x, x.new_zeros(len(x), self.m))
        reach = (
            (problem.g(x) * problem.input_scale / problem.state_scale[:, None]).square().sum(1).mean(0).sqrt()
        )
        s, turn = singular_directions(
            r_factor([(self.sampled_features / positive(reach)[:, None]).flatten(0, 1)]) @ axes
        )
        count = int((s <= min(max(10 * g_error, 1e-9), 0.05) * s[-1]).sum())
        count = min(count if like is None else like.hidden.shape[1], len(s) - 1)
        self.hidden, visible = axes @ turn[:, :count], axes @ turn[:, count:]
        self.visible = visible @ scaled_whitener(r_factor([self.sampled_features.flatten(0, 1)]) @ visible)
        if self.visible.shape[1] == 0:
            self.visible = visible

    def _input_weight(self, residuals: Tensor, like: "PolicyRows | None") -> Tensor:
        # Inputs that move together cannot show the off-diagonal entries of R, so these must earn their place.
        options = [input_weights(self.m, diagonal, residuals) for diagonal in (True, self.problem.diagonal)]
        (plain, plain_score), (full, full_score) = (
            best_weight(residuals @ option, option) for option in options
        )
        plain_enough = plain_score <= max(3 * full_score, 1e-9) or (
            plain_score < 1e-2 and _collinear(self.problem)
        )
        self.diagonal: bool = plain_enough if like is None else like.diagonal
        self.error = plain_score if self.diagonal else full_score
        r = options[0] @ plain if self.diagonal else options[1] @ full
        values, vectors = torch.linalg.eigh(unpack(r))
        return pack(vectors * torch.where(values.abs() > 1e-12, values, 1e-12) @ vectors.T)

    def _features(self, x: Tensor, u: Tensor) -> Tensor:
        """Weighted gᵀ∇σ_V, (N, m, L)."""
        problem = self.problem
        features = policy_features(problem.value_basis, problem.actuation, x, u)
        return features * problem.input_scale[:, None] * problem.size(x).rsqrt()[:, None, None]

    def _efforts(self, x: Tensor, u: Tensor) -> Tensor:
        """Weighted 2Ru for each packed entry of R, (N, m, m(m + 1)/2)."""
        u = 2 * u / self.problem.input_scale * self.problem.size(x).rsqrt()[:, None]
        return torch.einsum("kij,nj->nik", unpack(eye(self.split, x)), u)

    def _rows(self) -> Iterator[Tensor]:
        for x, u in self.problem.sample_chunks(self.m * min(self.split + self.terms, 100)):
            yield torch.cat([self._efforts(x, u), self._features(x, u)], -1).flatten(0, 1)

    def matching(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The maps from R to W_V and to the relative misfit, for the policy's `inputs` on the cloud."""
        efforts = self._efforts(self.random_states, inputs).flatten(0, 1)
        if self.problem.step is None:
            features = self.sampled_features.flatten(0, 1) @ self.visible
            response = -features.T @ efforts / len(features)
        else:
            features = self._features(self.random_states, inputs).flatten(0, 1) @ self.visible
            response = -least_squares(features, efforts)
        return self.visible @ response, (efforts + features @ response) / positive(
            efforts.norm() / self.split**0.5
        )


def _collinear(problem: FeedbackProblem) -> bool:
    x, u = problem.samples(2000)
    return Regression(u / problem.input_scale * problem.size(x).rsqrt()[:, None]).coverage < 0.03
