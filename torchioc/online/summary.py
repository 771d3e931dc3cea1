"""What is kept of a stream: R factors of its rows, which fade as new ones come in."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchioc.data.trajectories import Run
from torchioc.errors import DataError
from torchioc.models.dynamics import MatrixDrift
from torchioc.numerics.tolerances import TINY
from torchioc.online.loop_stream import LoopStream
from torchioc.online.row_stream import RowStream
from torchioc.problem import Problem, is_linear_quadratic

_STEP_SPREAD = 1.5  # a step that is this many times the usual one has lost a sample
_FEWEST_STEPS = 10  # whose median tells a change of rate from jitter


def stream_of(problem: Problem) -> LoopStream | RowStream:
    linear = is_linear_quadratic(problem) and (problem.f is None or isinstance(problem.f, MatrixDrift))
    return LoopStream() if linear else RowStream(problem)


@dataclass(frozen=True)
class StreamSummary:
    clock: float  # seconds of data
    count: float  # rows, as faded
    step: float  # their mean time step
    peaks: Tensor  # (n + m,), the largest magnitudes
    factors: list[Tensor]

    @staticmethod
    def empty(problem: Problem) -> "StreamSummary":
        stream, peaks = stream_of(problem), 0 * torch.cat([problem.state_scale, problem.input_scale])
        t = torch.arange(stream.reach + 1, device=peaks.device)
        x, u = peaks.expand(len(t), -1).tensor_split([len(problem.setpoint)], 1)
        rows = stream.rows(problem, Run(t.to(peaks), x, u), t[:1])
        return StreamSummary(0.0, 0.0, 0.0, peaks, [(0 * part).mT @ part for part in rows])

    def absorbed(
        self, problem: Problem, run: Run, elapsed: float, memory: float
    ) -> tuple["StreamSummary", Run]:
        """With the rows of `run`, which brings `elapsed` new seconds; and the samples that are left over."""
        stream = stream_of(problem)
        tried = torch.arange(0, max(len(run.t) - stream.reach, 0), stream.hop, device=run.t.device)
        starts = tried[self._usable(problem, run, tried, stream.reach)] if len(tried) else tried
        fade, weights = math.exp(-elapsed / memory), ((run.t[starts] - run.t[-1]) / memory).exp()
        factors, count = (
            [factor * fade**0.5 for factor in self.factors],
            fade * self.count + float(weights.sum()),
        )
        step = self.step + float(weights @ (run.t.diff()[starts] - self.step)) / max(count, TINY)
        for i, rows in enumerate(stream.rows(problem, run, starts) if len(starts) else []):
            factors[i] = torch.linalg.qr(torch.cat([factors[i], rows * weights.sqrt()[:, None]], 1), "r").R
        if not all(factor.isfinite().all() for factor in factors):
            raise DataError("The features overflow on these samples. Check their values and units.")
        peaks = torch.maximum(self.peaks, torch.cat([run.x, run.u], 1).abs().amax(0))
        rest = Run(*(part[stream.hop * len(tried) :].clone() for part in run))
        return StreamSummary(self.clock + elapsed, count, step, peaks, factors), rest

    def _usable(self, problem: Problem, run: Run, starts: Tensor, reach: int) -> Tensor:
        """Which rows hold no lost sample, and no input at a limit."""
        steps, period = run.t.diff(), problem.design.period
        own = float(steps.cpu().median())
        usual = period or self.step or own
        if len(steps) >= _FEWEST_STEPS and not 1 / _STEP_SPREAD < own / usual < _STEP_SPREAD:
            known = "design.period" if period else "the step so far"
            raise DataError(
                f"These samples are {own:.3g} s apart, where {known} is {usual:.3g} s. Resample them, or "
                "start another Tracker."
            )
        bad = (steps / usual).log().abs() > math.log(_STEP_SPREAD)
        if problem.limits is not None:
            low, high = (side - problem.steady_input for side in problem.limits)
            limited = ((run.u <= low) | (run.u >= high)).any(1)
            bad |= limited[1:] | limited[:-1]
        return ~bad[starts[:, None] + torch.arange(reach, device=starts.device)].any(1)


def thinned(history: list[StreamSummary]) -> list[StreamSummary]:
    """Without the one whose loss leaves the smallest gap in time. The first and the last stay."""
    gaps = [after.clock - before.clock for before, after in zip(history, history[2:], strict=False)]
    least = gaps.index(min(gaps)) + 1
    return history[:least] + history[least + 1 :]
