"""The problem of an expert that follows one fixed feedback policy, and copies of it under its errors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor, nn

from torchioc.data.point_rows import Instants, Motion, Steps
from torchioc.data.trajectories import Trajectories
from torchioc.data.windows import WindowPlan
from torchioc.design import Design
from torchioc.identification.learner.input_regression import InputEstimate
from torchioc.identification.least_squares import StageValues
from torchioc.identification.noise.estimate import FieldDraw, Noise
from torchioc.identification.policy.identify import IdentifiedPolicy
from torchioc.models.dynamics import ConstantInput, MatrixDrift, NetworkDrift
from torchioc.models.plant import sampled
from torchioc.models.steps import LinearStep
from torchioc.numerics.linalg import Randomness, ratio, spread_evenly
from torchioc.numerics.tolerances import SOLVER_TOLERANCE
from torchioc.problem import Problem
from torchioc.systems.sampling import zero_order_hold

_FOLDS = 5  # one is held out
_CHUNK_VALUES = 1 << 20  # 8 MiB of rows at a time
_SPREAD_DRAWS = 12  # they give the drift's error to a fifth of itself, which is enough for a weight
_SPREAD_STATES = 2000  # and these, its mean over the log
# A state counts half where the drift errs by this many times its usual error, or this share of its size.
_OUTLYING, _HARMLESS = 10, 2e-3
_MOST_GROWTH = 10  # pole × period. No controller holds such a plant, and a wild estimate must not overflow


@dataclass(frozen=True, eq=False, kw_only=True)
class FeedbackProblem(Problem):
    """One fixed policy on an endless horizon, with every state and input logged."""

    logged: Trajectories  # as the user gave it
    declared: Design  # as the user gave it, with its "auto"s
    feedback: IdentifiedPolicy
    errors: "IdentificationErrors"
    drift: nn.Module | None  # `f` if it is given, or else as fitted to a noisy log
    rows: Tensor  # the samples of `demos` that show the policy
    windows: WindowPlan  # the expert's motion, with the inputs as they acted
    learner: WindowPlan | None  # the learner's motion

    def samples(self, most: int | None = None) -> tuple[Tensor, Tensor]:
        rows = spread_evenly(self.rows, most or len(self.rows))
        return self.demos.x[rows], self.demos.u[rows]

    def sample_chunks(self, width: int) -> Iterator[tuple[Tensor, Tensor]]:
        """All samples, in pieces small enough for `width` values each."""
        for rows in self.rows.split(max(_CHUNK_VALUES // width, 256)):
            yield self.demos.x[rows], self.demos.u[rows]

    @property
    def plans(self) -> list[WindowPlan]:
        return [self.windows] if self.learner is None else [self.windows, self.learner]

    def velocity(self, x: Tensor, u: Tensor) -> Tensor:
        """x' by `drift`. A fitted drift goes with the g that it was fitted under, not with a draw of it."""
        estimate, drift = self.errors.estimate, self.f or self.drift
        if drift is None:
            raise ValueError("This problem has no drift: its motion is that of `windows`.")
        fitted = self.f is None and estimate is not None and self.feedback.integrated is None
        return drift(x) + (estimate.g if estimate and fitted else self.g).apply_to(x, u)

    def _is_modelled(self, plan: WindowPlan) -> bool:
        return self.f is not None or (self.drift is not None and plan.record is self.windows.record)

    def motion(self, plan: WindowPlan, width: int) -> Iterator[Motion]:
        """The logged motion in `plan`. Where a drift is known, it stands in for it."""
        if not self._is_modelled(plan):
            return plan.chunks(width)
        pieces = plan.starts.split(max(_CHUNK_VALUES // width, 256))
        return (self.instants(replace(plan, starts=starts)) for starts in pieces)

    def instants(self, plan: WindowPlan) -> Instants:
        """One sample of each window, with x' from the drift where that is known, else from the samples."""
        if not self._is_modelled(plan):
            rows, velocity = plan.velocities()
            x, u = plan.record.x[rows], plan.record.u[rows]
        else:
            x, u = plan.record.x[plan.starts], plan.record.u[plan.starts]
            velocity = self.velocity(x, u)
        return Instants(x[:, None], u[:, None], velocity[:, None])

    def value_rows(self, width: int) -> list[Iterator[Motion]]:
        """Where the value equation is asked for, by source: the expert, then any learner."""
        if self.step is None:
            return [self.motion(plan, width) for plan in self.plans]
        step, chunks, noise = self.step, self.sample_chunks(width), self.errors.noise
        if noise is not None and (policy := noise.best.policy) is not None:
            chunks = ((x, policy(x)) for x, _ in chunks)
        return [(Steps(x[:, None], u[:, None], step.advance(x, u)[:, None], step.fade) for x, u in chunks)]

    def with_drift(self, drift: nn.Module) -> Self:
        """With an estimated drift, and for a discrete design the step that it makes with g."""
        period, g = self.design.period, self.g
        if period is not None and isinstance(drift, MatrixDrift) and isinstance(g, ConstantInput):
            A, B = sampled_matrices(drift.A, g.B, period, self.feedback.integrated)
            return replace(self, drift=drift, step=LinearStep(A, B, period, self.discount))
        return replace(
            self, drift=drift, step=sampled(drift, g, len(self.input_scale), period, self.discount)
        )

    def thinned(self, most: int) -> Self:
        learner = None if self.learner is None else self.learner.thinned(most)
        return replace(
            self, rows=spread_evenly(self.rows, most), windows=self.windows.thinned(most), learner=learner
        )

    def training_share(self) -> Self:
        return self.split()[0]

    def split(self) -> tuple[Self, Self]:
        """Four fifths to fit, and one to judge by: whole runs for learnable bases, else blocks of samples."""
        if "split" not in self.memo:
            by_run = self.learnable and len(self.demos) >= 2 * _FOLDS
            rows, windows = (_held_out(self.demos, part, by_run) for part in (self.rows, self.windows.starts))
            self.memo["split"] = (
                replace(self, rows=self.rows[~rows], windows=self.windows.subset(~windows)),
                replace(self, rows=self.rows[rows], windows=self.windows.subset(windows), learner=None),
            )
        return self.memo["split"]


def _held_out(record: Trajectories, rows: Tensor, by_run: bool) -> Tensor:
    if by_run:
        edges = torch.tensor(record.edges[1:], device=rows.device)
        run = torch.unique_consecutive(torch.bucketize(rows, edges, right=True), return_inverse=True)[1]
        if len(run) and int(run[-1]) >= _FOLDS - 1:
            return run % _FOLDS == _FOLDS // 2
    # Blocks are short beside a run, so that no part of a transient is left out whole.
    block = max(len(rows) // (100 * len(record)), 1)
    return torch.arange(len(rows), device=rows.device) // block % _FOLDS == _FOLDS // 2


def sampled_matrices(A: Tensor, B: Tensor, period: float, C: Tensor | None) -> tuple[Tensor, Tensor]:
    """A zero-order hold on the plant, and forward sums for the integrators of Cx that follow its states."""
    growth = float(torch.linalg.eigvals(A.cpu()).real.max()) * period
    sampled_A, sampled_B = zero_order_hold(A / max(growth / _MOST_GROWTH, 1), B, period)
    if C is not None:
        sampled_A[-len(C) :, : -len(C)], sampled_B[-len(C) :] = period * C, 0
    return sampled_A, sampled_B


@dataclass(frozen=True)
class IdentificationErrors:
    """What is uncertain in a problem. Copies under draws of that make a parametric bootstrap."""

    states: Tensor  # as logged, from the setpoint
    noise: Noise | None = None
    estimate: InputEstimate | None = None  # of g, from a learner

    @property
    def g_error(self) -> float:
        return 0.0 if self.estimate is None else self.estimate.error

    @property
    def noisy(self) -> bool:
        return self.noise is not None and bool(self.noise.levels)

    def lack_of_fit(self, problem: FeedbackProblem) -> StageValues:
        """What the fitted policy and drift miss of the log. A given f makes the motion irrelevant."""
        if (noise := self.noise) is None or noise.modelled:
            return StageValues(0.0, 0.0)
        fitted_drift = noise.best.drift is not None and problem.f is None
        return StageValues(
            noise.lasting.policy * (noise.best.policy is not None), noise.lasting.motion * fitted_drift
        )

    def with_fitted_inputs(self, problem: FeedbackProblem) -> FeedbackProblem:
        """`problem` with the fitted policy in place of noisy inputs, at every sample of its runs."""
        if self.noise is None or (policy := self.noise.best.policy) is None:
            return problem
        x, modelled = problem.demos.x, problem.drift is not None or problem.step is not None
        demos = problem.demos.with_values(x, torch.cat(list(map(policy, x.split(_CHUNK_VALUES // 32)))))
        return replace(problem, demos=demos, errors=replace(self, noise=None) if modelled else self)

    def field_error(self, problem: FeedbackProblem) -> float:
        """The joint standard error of the fitted policy and drift, as shares of the input and the motion."""
        if self.noise is None:
            return 0.0
        best, draws = self.noise.best, self.noise.draws["noise"][:_SPREAD_DRAWS]
        x, u = problem.samples(_SPREAD_STATES)
        weights, shares = problem.size(x).rsqrt()[:, None], []
        if best.policy is not None:
            u, scale = best.policy(x), weights / problem.input_scale
            shares += [ratio((draw.policy(x) - u) * scale, u * scale) for draw in draws if draw.policy]
        if best.drift is not None and problem.f is None:
            f, scale = best.drift(x), weights / problem.state_scale
            motion = problem.velocity(x, u) * scale
            shares += [ratio((draw.drift(x) - f) * scale, motion) for draw in draws if draw.drift]
        return math.hypot(*shares) / max(len(draws), 1) ** 0.5

    def denoised(self, problem: FeedbackProblem, most: int) -> FeedbackProblem:
        """The same as single samples. With exact inputs, `most` of them are enough."""
        if self.noise is None or self.noise.best.policy is None:
            return problem
        x = problem.samples(most)[0]
        if problem.f is None and isinstance(self.noise.best.drift, NetworkDrift):
            x = _well_known(problem, x, self.noise.best.drift, self.noise.draws["noise"])
        rows = torch.arange(len(x), device=x.device)
        demos = Trajectories(rows, x, self.noise.best.policy(x), problem.state_names, problem.input_names)
        windows = (
            problem.windows if problem.drift is None else replace(problem.windows, record=demos, starts=rows)
        )
        return replace(problem, demos=demos, rows=rows, windows=windows, errors=replace(self, noise=None))

    def replicates(self, problem: FeedbackProblem, most: int) -> dict[str, list[FeedbackProblem]]:
        """By source, at most `most` copies of a `denoised` problem, each under one draw of the errors."""
        variants = self.estimate.variants if self.estimate and self.g_error > SOLVER_TOLERANCE else []
        draws = {"noise": []} if self.noise is None else self.noise.draws
        copies = {source: [_under(problem, draw) for draw in own[:most]] for source, own in draws.items()}
        if variants:
            noisy = copies["noise"] or [problem] * len(variants)
            copies["noise"] = [replace(copy, g=variants[i % len(variants)]) for i, copy in enumerate(noisy)]
        return {source: own for source, own in copies.items() if own}


def _well_known(problem: FeedbackProblem, x: Tensor, drift: nn.Module, draws: list[FieldDraw]) -> Tensor:
    """The states `x`, thinned by the precision of `drift`, which is poor at the start of a lone run."""
    weights, best = problem.size(x).rsqrt()[:, None] / problem.state_scale, drift(x)
    errors = [
        ((draw.drift(x) - best) * weights).square().sum(1) for draw in draws[:_SPREAD_DRAWS] if draw.drift
    ]
    variance = torch.stack(errors).mean(0) / (best * weights).square().sum(1).mean()
    usual = max(_OUTLYING**2 * float(variance.cpu().median()), _HARMLESS**2)
    return x[Randomness(problem.seed, x.device).uniform(len(x)) < 1 / (1 + variance / usual)]


def _under(problem: FeedbackProblem, draw: FieldDraw) -> FeedbackProblem:
    if draw.policy is not None:
        problem = replace(
            problem, demos=problem.demos.with_values(problem.demos.x, draw.policy(problem.demos.x))
        )
    return problem if draw.drift is None or problem.f is not None else problem.with_drift(draw.drift)
