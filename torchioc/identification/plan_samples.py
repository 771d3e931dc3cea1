"""The samples and runs of a log through which its plans are drawn again."""

import math
from collections.abc import Sequence

from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError
from torchioc.forward.planning import Samples

_ON_TIME = 0.05  # of a period: a clock's jitter, within which a sample counts as an update
_ENOUGH_SAMPLES, _MOST_SAMPLES = 20_000, 200_000  # each takes about 25 kB and 1 ms, with four states
_FEWEST_IN_RUN = 100  # on average, after thinning, so that a transient is still resolved


def _at_updates(log: Trajectories, period: float) -> Trajectories:
    """The samples at which a discrete design acts. A faster log shows them by the steps of its inputs."""
    runs = []
    for t, x, u in log:
        step = float(t.diff().median())
        phases = (t - t[t < (1 - _ON_TIME) * period, None]) / period
        updates = (phases - phases.round()).abs() < min(_ON_TIME, float(t.diff().min()) / (2 * period))
        kept = updates[int((updates[:, 1:] * u.diff(dim=0).abs().sum(1)).sum(1).argmax())]
        if kept.sum() < max(len(t) * min(step / period, 1) / 2, 2):
            raise DataError(
                f"The log's step of {step:g} s does not fit the period of {period:g} s, or a run is shorter "
                "than that. Check the unit of time, or resample the log at the period."
            )
        runs.append((t[kept], x[kept], u[kept]))
    return _joined(runs, log)


def plan_samples(log: Trajectories, period: float | None) -> Trajectories:
    """The samples to plan through: those of a discrete design, or enough of a long, smooth motion."""
    log = log if period is None else _at_updates(log, period)
    stride = min(math.ceil(len(log.t) / _ENOUGH_SAMPLES), len(log.t) // (len(log) * _FEWEST_IN_RUN))
    if stride > 1 and period is None and not log.held:
        runs = [_thinned(run, stride) for run in log]
        log = _joined(runs, log)
        log.notes += (f"One sample in {stride} was used, since each is a step of the replanned runs.",)
    if len(log.t) > _MOST_SAMPLES:
        raise DataError(
            f"Planning {len(log.t):,} samples again would take gigabytes; the limit is {_MOST_SAMPLES:,}. "
            "Fit fewer runs, or a part of each."
        )
    return log


def _thinned(run: Samples, stride: int) -> Samples:
    """The last sample stays, since the plan may end there."""
    t, x, u = run
    kept = [*range(0, len(t) - 1, stride), len(t) - 1]
    return t[kept], x[kept], u[kept]


def chosen_runs(log: Trajectories, runs: list[int]) -> Trajectories:
    every = list(log)
    return _joined([every[i] for i in runs], log)


def _joined(runs: Sequence[Samples], like: Trajectories) -> Trajectories:
    t, x, u = map(list, zip(*runs, strict=True))
    return Trajectories(t, x, u, like.state_names, like.input_names, held=like.held, notes=like.notes)
