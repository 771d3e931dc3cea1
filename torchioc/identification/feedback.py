"""The problem of an expert that follows one fixed feedback policy."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor, nn

from torchioc.data.point_rows import Instants, Motion, Steps
from torchioc.data.trajectories import Trajectories
from torchioc.data.windows import WindowPlan
from torchioc.design import Design
from torchioc.identification.policy.identify import IdentifiedPolicy
from torchioc.numerics.linalg import spread_evenly
from torchioc.problem import Problem

if TYPE_CHECKING:
    from torchioc.identification.uncertainty import Errors

_FOLDS = 5  # one is held out
_CHUNK_VALUES = 1 << 20  # 8 MiB of rows at a time


@dataclass(frozen=True, eq=False, kw_only=True)
class FeedbackProblem(Problem):
    """One fixed law on an endless horizon, with every state and input logged."""

    logged: Trajectories  # as the user gave it
    declared: Design  # as the user gave it, with its "auto"s
    feedback: IdentifiedPolicy
    errors: "Errors"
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


def _middle_fold(groups: Tensor) -> Tensor:
    return groups % _FOLDS == _FOLDS // 2


def _held_out(record: Trajectories, rows: Tensor, by_run: bool) -> Tensor:
    if by_run:
        edges = torch.tensor(record.edges[1:], device=rows.device)
        run = torch.unique_consecutive(torch.bucketize(rows, edges, right=True), return_inverse=True)[1]
        if len(run) and int(run[-1]) >= _FOLDS - 1:
            return _middle_fold(run)
    # Blocks are short beside a run, so that no part of a transient is left out whole.
    block = max(len(rows) // (100 * len(record)), 1)
    return _middle_fold(torch.arange(len(rows), device=rows.device) // block)
