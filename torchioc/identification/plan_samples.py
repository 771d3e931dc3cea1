"""The samples of a log through which its plans are drawn again."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from torchioc.data.trajectories import Run, Trajectories
from torchioc.errors import DataError

_ON_TIME = 0.05  # of a period: a clock's jitter, within which a sample counts as an update
_ENOUGH_SAMPLES, _MOST_SAMPLES = 20_000, 200_000  # each takes about 25 kB and 1 ms, with four states
_FEWEST_IN_RUN = 100  # on average, after thinning, so that a transient is still resolved


def plan_samples(log: Trajectories, period: float | None) -> Trajectories:
    """The samples to plan through: those of a discrete design, or enough of a long, smooth motion."""
    stride = min(math.ceil(len(log.t) / _ENOUGH_SAMPLES), len(log.t) // (len(log) * _FEWEST_IN_RUN))
    if period is not None:
        log = _only(log, [_updates(run, period) for run in log])
    elif stride > 1 and not log.held:
        # The last sample stays, since the plan may end there.
        kept = [torch.tensor([*range(0, len(t) - 1, stride), len(t) - 1], device=t.device) for t, _, _ in log]
        log = _only(
            log, kept, f"One sample in {stride} was used, since each is a step of the replanned runs."
        )
    if len(log.t) > _MOST_SAMPLES:
        raise DataError(
            f"Planning {len(log.t):,} samples again would take gigabytes; the limit is {_MOST_SAMPLES:,}. "
            "Fit fewer runs, or a part of each."
        )
    return log


def _updates(run: Run, period: float) -> Tensor:
    """Marks the samples at which a discrete design acts. A faster log shows them by its inputs' steps."""
    t, step = run.t, float(run.t.diff().median())
    phases = (t - t[t < (1 - _ON_TIME) * period, None]) / period
    updates = (phases - phases.round()).abs() < min(_ON_TIME, float(t.diff().min()) / (2 * period))
    kept = updates[int((updates[:, 1:] * run.u.diff(dim=0).abs().sum(1)).sum(1).argmax())]
    if kept.sum() < max(len(t) * min(step / period, 1) / 2, 2):
        raise DataError(
            f"The log's step of {step:g} s does not fit the period of {period:g} s, or a run is shorter "
            "than that. Check the unit of time, or resample the log at the period."
        )
    return kept


def _only(log: Trajectories, kept: list[Tensor], *notes: str) -> Trajectories:
    """`log` with the samples that `kept` indexes in each run."""
    t, x, u = ([run[part][rows] for run, rows in zip(log, kept, strict=True)] for part in range(3))
    context = log.context
    contexts = (
        None
        if context is None
        else [context[a:b][rows] for (a, b), rows in zip(pairwise(log.edges), kept, strict=True)]
    )
    names = log.state_names, log.input_names
    return Trajectories(t, x, u, *names, held=log.held, notes=(*log.notes, *notes), context=contexts)
