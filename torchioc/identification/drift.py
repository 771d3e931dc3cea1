"""The best linear drift, x' ≈ Ax + g(x)u, in normalised states."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchioc.data.point_rows import Instants, Motion, Steps
from torchioc.data.windows import WindowPlan
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.least_squares import ROUNDING, Regression
from torchioc.models.drifts import MatrixDrift
from torchioc.models.given import sampled
from torchioc.models.input_dynamics import ConstantInput
from torchioc.models.steps import LinearStep, Step
from torchioc.numerics.linalg import positive, r_factor, ratio, spread_evenly
from torchioc.systems.sampling import zero_order_hold

_MOST_GROWTH = 10.0  # pole × period. No controller holds such a plant, and a wild estimate must not overflow


class LinearDrift:
    def __init__(self, problem: FeedbackProblem) -> None:
        n = len(problem.state_scale)
        factors = [r_factor(_rows(problem, plan)) for plan in problem.plans]
        weights = [1.0] * len(factors)
        for _ in range(1 if len(factors) == 1 else 3):
            stacked = torch.cat([weight * factor for weight, factor in zip(weights, factors, strict=True)])
            self.regression = Regression(stacked[:, :n])
            self.A = self.regression.solve(stacked[:, n:-1]).T
            errors = [factor[:, n:-1] - factor[:, :n] @ self.A.T for factor in factors]
            weights = source_weights([float(error.norm()) for error in errors])
        left = stacked[:, n:-1] - stacked[:, :n] @ self.A.T
        C, scale = problem.feedback.integrated, problem.state_scale
        if C is not None:  # their rows are known, and the plant does not feel them
            own = C.shape[1]
            self.A[:, own:], left[:, own:], errors[0][:, own:] = 0, 0, 0
            self.A[own:, :own] = C * scale[:own] / scale[own:, None]
        self.residuals = left.norm(dim=0) + ROUNDING * stacked[:, -1].norm()
        self.speed = float(stacked[:, -1].norm())
        self.misfit = ratio(errors[0], factors[0][:, -1])


def source_weights(residuals: list[float]) -> list[float]:
    """The expert's and the learner's rows count by how well they can be fitted, within a factor of 100."""
    clamped = [max(residual, 1e-2 * max(residuals), 1e-100) for residual in residuals]
    return [min(clamped) / residual for residual in clamped]


def unforced_rates(problem: FeedbackProblem, motion: Motion) -> tuple[Tensor, Tensor]:
    """The mean of x' − gu over each window, (W, n), and the speed ‖x'‖, (W, 1), in normalised states."""
    if isinstance(motion, Steps):
        raise TypeError("A discrete step has no rates.")
    rate = motion.velocity[:, 0] if isinstance(motion, Instants) else motion.rate(lambda x: x)
    pushed, scale = motion.mean(problem.g.apply_to(motion.x, motion.u)), problem.state_scale
    return (rate - pushed) / scale, (rate / scale).norm(dim=1, keepdim=True)


def _rows(problem: FeedbackProblem, plan: WindowPlan) -> Iterator[Tensor]:
    scale = problem.state_scale
    for motion in problem.motion(plan, 2 * len(scale)):
        rows = torch.cat([motion.mean(motion.x) / scale, *unforced_rates(problem, motion)], 1)
        yield rows / motion.mean(problem.size(motion.x)).sqrt()[:, None]


def with_bridges(problem: FeedbackProblem) -> FeedbackProblem:
    """Give held inputs a model of the path between samples, which the quadrature needs."""
    if not problem.windows.record.held:
        return problem
    if problem.drift is not None:
        return (
            problem
            if problem.f
            else replace(problem, windows=replace(problem.windows, velocity=problem.velocity))
        )
    scale, g = problem.state_scale, problem.g
    for _ in range(3):
        A = LinearDrift(problem.thinned(5000)).A * scale[:, None] / scale

        def velocity(x: Tensor, u: Tensor, A: Tensor = A) -> Tensor:
            return x @ A.T + g.apply_to(x, u)

        problem = replace(problem, windows=replace(problem.windows, velocity=velocity))
    return problem


def sampled_matrices(A: Tensor, B: Tensor, period: float, C: Tensor | None) -> tuple[Tensor, Tensor]:
    """A zero-order hold on the plant, and forward sums for the integrators of Cx that follow its states."""
    growth = float(torch.linalg.eigvals(A.cpu()).real.max()) * period
    sampled_A, sampled_B = zero_order_hold(A / max(growth / _MOST_GROWTH, 1), B, period)
    if C is not None:
        own = C.shape[1]
        sampled_A[own:, :own], sampled_B[own:] = period * C, 0
    return sampled_A, sampled_B


def discrete_step(problem: FeedbackProblem, drift: torch.nn.Module) -> Step | None:
    """The plant of a discrete design, from g and an estimated drift."""
    period, g = problem.design.period, problem.g
    if period is not None and isinstance(drift, MatrixDrift) and isinstance(g, ConstantInput):
        return LinearStep(
            *sampled_matrices(drift.A, g.B, period, problem.feedback.integrated), period, problem.discount
        )
    return sampled(drift, g, len(problem.input_scale), period, problem.discount)


def sampled_exactly(problem: FeedbackProblem, A: Tensor, B: Tensor, K: Tensor) -> Tensor | None:
    """`A` without the quadrature's error, by Newton steps on the sampled system, if that fits exactly."""
    record, n = problem.windows.record, len(A)
    rows = spread_evenly(problem.windows.starts, max(4000, 10 * n))
    steps = record.t[rows + 1] - record.t[rows]
    step = float(steps.mean())
    if (steps - step).abs().max() > 1e-9 * step:
        return None
    weights = problem.size(record.x[rows]).rsqrt()[:, None]
    before = torch.cat([record.x[rows] / problem.state_scale, record.u[rows] / problem.input_scale], 1)
    factor = r_factor([torch.cat([before, record.x[rows + 1] / problem.state_scale], 1) * weights])
    before, after = factor[:, :-n], factor[:, -n:]
    feedback, B = (0 * A, B) if record.held else (B @ K, 0 * B)
    for _ in range(40):
        model = torch.nn.functional.pad(torch.cat([A - feedback, B], 1), (0, 0, 0, B.shape[1]))
        half = torch.linalg.matrix_exp(model * (step / 2))
        middle = before @ half.T
        left = after - (middle @ half.T)[:, :n]
        if not left.isfinite().all():
            return None
        pulled_back = torch.linalg.solve_ex(half[:n, :n], left.T).result.T.nan_to_num()
        change = Regression(middle[:, :n]).solve(pulled_back).T / step
        A = A + change / positive(step * change.norm()).clamp(min=1)
        if ratio(change, A) < 1e-10:
            return A if ratio(left, after) < 1e-6 else None
    return None
