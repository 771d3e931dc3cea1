"""A linear law on a linear plant, which is all that a quadratic cost depends on."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchioc.identification.drift import LinearDrift, sampled_exactly, sampled_matrices
from torchioc.identification.least_squares import ROUNDING, Misfit, Regression
from torchioc.linalg import TINY, Randomness, ratio, triangle
from torchioc.nn.steps import LinearStep
from torchioc.problem import FeedbackProblem


@dataclass(frozen=True)
class LinearLoop:
    """u = −Kx on x' = Ax + Bu, or on x⁺ = Ax + Bu where there is a `period`. In the user's units."""

    A: Tensor
    B: Tensor
    K: Tensor
    period: float | None = None


def regress_gain(problem: FeedbackProblem) -> tuple[Regression, Tensor]:
    """The regression of normalised inputs on normalised states, and its targets."""
    n, scale = len(problem.state_scale), torch.cat([problem.state_scale, problem.input_scale])
    chunks = problem.sample_chunks(len(scale))
    factor = triangle(torch.cat([x, u], 1) / scale * problem.size(x).rsqrt()[:, None] for x, u in chunks)
    return Regression(factor[:, :n]), factor[:, n:]


class LoopRegression:
    """K and A by least squares, in normalised units."""

    def __init__(self, problem: FeedbackProblem) -> None:
        self.problem = problem
        self.regression, inputs = regress_gain(problem)
        self.K = -self.regression.solve(inputs).T
        left = inputs + self.regression.features @ self.K.T
        self.residuals = left.norm(dim=0) + ROUNDING * inputs.norm()
        self.drift = LinearDrift(problem)
        self.A = self.drift.A
        self.B = problem.g.compact(problem.state_scale) * problem.input_scale / problem.state_scale[:, None]
        self.misfit = Misfit(ratio(left, inputs), self.drift.misfit)
        self.coverage = Misfit(self.regression.coverage, self.drift.regression.coverage)

    @property
    def loop(self) -> LinearLoop:
        return self._loop(self.A, self.K)

    def _loop(self, A: Tensor, K: Tensor) -> LinearLoop:
        """In the user's units, and sampled for a discrete design."""
        problem, period = self.problem, self.problem.design.period
        states, inputs = problem.state_scale, problem.input_scale
        A, B, K = A * states[:, None] / states, problem.g.compact(states), K * inputs[:, None] / states
        if period is None:
            return LinearLoop(A, B, K)
        if problem.f is not None and isinstance(problem.step, LinearStep):
            return LinearLoop(problem.step.A, problem.step.B, K, period)
        return LinearLoop(*sampled_matrices(A, B, period, problem.law.integrated), K, period)

    def without_quadrature_error(self) -> LinearLoop | None:
        A = sampled_exactly(replace(self.problem, learner=None), self.A, self.B, self.K)
        return None if A is None else self._loop(A, self.K)

    def hidden_errors(self, level: Misfit, count: int) -> list[LinearLoop]:
        """Loops that a misfit of this size could hide."""
        random = Randomness(self.problem.seed, self.K.device)
        policy, motion = (
            min(part / max(whole, TINY), 1.0) for part, whole in zip(level, self.misfit, strict=True)
        )
        loops = []
        for _ in range(count):
            K = self.K + self.regression.hidden_error(policy * self.residuals, random).T
            A = self.A + self.drift.regression.hidden_error(motion * self.drift.residuals, random).T
            loops.append(self._loop(A, K))
        return loops
