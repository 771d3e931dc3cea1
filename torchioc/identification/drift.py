"""Linear models of the drift, x' ≈ Ax + g(x)u, by weighted least squares in normalised states."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchioc.data.point_rows import Instants, Motion, Steps
from torchioc.data.windows import WindowPlan
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.least_squares import ROUNDING, LinearRegression
from torchioc.identification.weighting import error_floor
from torchioc.models.dynamics import MatrixDrift
from torchioc.numerics.linalg import least_squares, positive, r_factor, ratio, spread_evenly
from torchioc.numerics.tolerances import LOG_RESOLUTION, ROUNDOFF, TINY
from torchioc.problem import Problem

_FLOOR_ROWS = 3000  # enough to see how the residuals grow with the state


class LinearDrift:
    """A from the expert's motion and any learner's. `lack_of_fit` is the expert's relative residual."""

    def __init__(self, problem: FeedbackProblem) -> None:
        C, scale, n = problem.feedback.integrated, problem.state_scale, len(problem.state_scale)
        factors = [r_factor(_rows(problem, plan)) for plan in problem.plans]
        weights = [1.0] * len(factors)
        for _ in range(1 if len(factors) == 1 else 3):
            stacked = torch.cat([weight * factor for weight, factor in zip(weights, factors, strict=True)])
            self.regression = LinearRegression(stacked[:, :n])
            self.A = self.regression.solve(stacked[:, n:-1]).T
            errors = [factor[:, n:-1] - factor[:, :n] @ self.A.T for factor in factors]
            weights = source_weights([float(error.norm()) for error in errors])
        left, self.speed = self.regression.residuals(stacked[:, n:-1]), float(stacked[:, -1].norm())
        if C is not None:  # their rows are known, and the plant does not feel them
            own = C.shape[1]
            self.A[:, own:], left[:, own:], errors[0][:, own:] = 0, 0, 0
            self.A[own:, :own] = C * scale[:own] / scale[own:, None]
        self.residuals = left.norm(dim=0) + ROUNDING * self.speed
        self.lack_of_fit = ratio(errors[0], factors[0][:, -1])
        self.model = MatrixDrift(self.A * scale[:, None] / scale)  # in the user's units


def source_weights(residuals: list[float]) -> list[float]:
    """The expert's and the learner's rows count by how well they can be fitted, within a factor of 100."""
    clamped = [max(residual, max(residuals) / 100, TINY) for residual in residuals]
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
    if not problem.windows.record.held or problem.f is not None:
        return problem
    for _ in range(1 if problem.drift else 3):
        drift = problem.drift or LinearDrift(problem.thinned(5000)).model
        problem = replace(
            problem, windows=replace(problem.windows, velocity=replace(problem, drift=drift).velocity)
        )
    return problem


def residual_floor(problem: FeedbackProblem) -> float:
    """`Problem.floor` for errors too smooth to show as noise: offsets, disturbances and filtered sensors.

    They leave residuals of linear models that stay as the state decays, while those of a nonlinearity vanish.
    """
    x, u = problem.samples(_FLOOR_ROWS)
    regressions, floors = [(x / problem.state_scale, u / problem.input_scale)], []
    if problem.f is None:
        windows = list(problem.windows.thinned(_FLOOR_ROWS).chunks(2 * x.shape[1]))
        states = torch.cat([part.mean(part.x) for part in windows]) / problem.state_scale
        regressions.append((states, torch.cat([unforced_rates(problem, part)[0] for part in windows])))
    for states, targets in (pair for pair in regressions if len(pair[0]) >= 10 * x.shape[1]):
        sizes = states.square().sum(1)
        weights = (sizes + Problem.floor**2).rsqrt()[:, None]
        left = targets - states @ least_squares(states * weights, targets * weights)
        floors.append(error_floor(*(values.cpu().numpy() for values in (sizes, left, targets))))
    return max(floors, default=Problem.floor)


def sampled_exactly(problem: FeedbackProblem, A: Tensor, B: Tensor, K: Tensor) -> Tensor | None:
    """`A` without the quadrature's error, by Newton steps on the sampled system, if that fits exactly.

    Each step is one regression on n columns, where a general least-squares loop would have n² unknowns.
    """
    record, n = problem.windows.record, len(A)
    rows = spread_evenly(problem.windows.starts, max(4000, 10 * n))
    steps = record.t[rows + 1] - record.t[rows]
    step = float(steps.mean())
    if (steps - step).abs().max() > 1000 * ROUNDOFF * step:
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
        change = LinearRegression(middle[:, :n]).solve(pulled_back).T / step
        A = A + change / positive(step * change.norm()).clamp(min=1)
        if ratio(change, A) < 100 * ROUNDOFF:
            return A if ratio(left, after) < LOG_RESOLUTION else None
    return None
