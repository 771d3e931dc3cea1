"""A linear policy on a linear plant, which is all that a quadratic cost depends on."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchioc.identification.drift import LinearDrift, sampled_exactly
from torchioc.identification.feedback import FeedbackProblem, sampled_matrices
from torchioc.identification.least_squares import ROUNDING, LinearRegression, StageValues
from torchioc.models.steps import KnownStep, LinearStep
from torchioc.numerics.linalg import TINY, Randomness, eye, r_factor, ratio

# |pole|·step. Beyond it a mode dies to a seventh within a step, or turns too near to the alias at π.
_FASTEST = 2.0
_JUDGED_WINDOWS = 2000  # enough for the rough sizes that are compared with that limit


@dataclass(frozen=True)
class LinearLoop:
    """u = −Kx on x' = Ax + Bu, or on x⁺ = Ax + Bu where there is a `period`. In the user's units."""

    A: Tensor
    B: Tensor
    K: Tensor
    period: float | None = None


class LoopRegression:
    """K and A by least squares, in normalised units."""

    def __init__(self, problem: FeedbackProblem) -> None:
        self.problem, scale = problem, torch.cat([problem.state_scale, problem.input_scale])
        chunks = problem.sample_chunks(len(scale))
        factor = r_factor(torch.cat([x, u], 1) / scale * problem.size(x).rsqrt()[:, None] for x, u in chunks)
        states, inputs = factor.tensor_split([len(problem.state_scale)], 1)
        self.regression = LinearRegression(states)
        self.K, left = -self.regression.solve(inputs).T, self.regression.residuals(inputs)
        self.residuals = left.norm(dim=0) + ROUNDING * inputs.norm()
        self.effort, self.drift = float(inputs.norm()), LinearDrift(problem)
        self.A = self.drift.A
        self.B = problem.g.compact(problem.state_scale) * problem.input_scale / problem.state_scale[:, None]
        self.lack_of_fit = StageValues(ratio(left, inputs), self.drift.lack_of_fit)
        self.coverage = StageValues(self.regression.coverage, self.drift.regression.coverage)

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
        if isinstance(problem.step, KnownStep):  # f and g are then its difference quotients
            return LinearLoop(eye(len(A), A) + period * A, period * B, K, period)
        return LinearLoop(*sampled_matrices(A, B, period, problem.feedback.integrated), K, period)

    def without_quadrature_error(self) -> LinearLoop | None:
        A = sampled_exactly(replace(self.problem, learner=None), self.A, self.B, self.K)
        if A is not None and (C := self.problem.feedback.integrated) is not None:
            A[-len(C) :] = self.A[-len(C) :]  # the design's integrators are exact, however they were summed
        return None if A is None else self._loop(A, self.K)

    def hidden_errors(self, level: StageValues, count: int) -> list[LinearLoop]:
        """Loops that a relative residual of this size could hide."""
        random = Randomness(self.problem.seed, self.K.device)
        policy = _scaled(self.residuals, level.policy, self.lack_of_fit.policy, self.effort)
        motion = _scaled(self.drift.residuals, level.motion, self.lack_of_fit.motion, self.drift.speed)
        gains = (self.K + self.regression.hidden_error(policy, random).T for _ in range(count))
        return [self._loop(self.A + self.drift.regression.hidden_error(motion, random).T, K) for K in gains]


def _scaled(residuals: Tensor, level: float, own: float, size: float) -> Tensor:
    """The `residuals` of the relative size `own`, brought to `level`. What they lack is spread evenly."""
    return residuals * min(level / max(own, TINY), 1.0) + max(level - own, 0.0) * size / len(residuals) ** 0.5


def unresolved_state(problem: FeedbackProblem) -> int | None:
    """A state that moves too fast for the log to show its drift, if there is one.

    An aliased mode passes for a slow one. It gives itself away where the input alone would carry a state
    several times across its range within a step, and yet the state hardly moves.
    """
    record, sample = problem.windows.record, problem.thinned(_JUDGED_WINDOWS)
    rows, scale = sample.windows.starts, problem.state_scale
    step = float((record.t[rows + 1] - record.t[rows]).cpu().median())
    fitted = LoopRegression(sample)
    # Feedback that acts between the samples brings modes of its own.
    loops = torch.stack([fitted.A, fitted.A - fitted.B @ fitted.K * (not record.held)])
    poles, modes = torch.linalg.eig(loops.nan_to_num().cpu())
    if poles.abs().max() * step > _FASTEST:
        which, mode = divmod(int(poles.abs().argmax()), len(scale))
        return int(modes[which, :, mode].abs().argmax())
    x, u = record.x[rows], record.u[rows]
    weights = problem.size(x).rsqrt()[:, None] / scale
    sizes = torch.maximum((x * weights).norm(dim=0), (record.x[rows + 1] * weights).norm(dim=0))
    reach = step * (problem.g.apply_to(x, u) * weights).norm(dim=0) / sizes.clamp(min=TINY)
    return int(reach.argmax()) if reach.max() > _FASTEST else None
