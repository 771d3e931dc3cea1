"""An expert's runs on a simulated system, as sensors would log them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchioc.data.checks import as_count, as_positive, as_starts
from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError
from torchioc.forward import demonstrate
from torchioc.systems import System

_RUNS = 8  # by default: enough starts to span the states of a small system
_MAX_VALUES = 500_000_000  # 4 GB of states; more is likely a mistyped duration or period


@dataclass(frozen=True)
class Simulation:
    """The keys of conf/data/simulated.yaml."""

    source: str
    runs: int | None
    starts: Any
    duration: float
    sample_period: float
    noise: float

    def demonstrations(self, system: System, seed: int) -> Trajectories:
        noise = as_positive(self.noise, "data.noise", zero_allowed=True)
        return with_noise(demonstrate(system, *self.plan(system, seed)), noise, seed)

    def plan(self, system: System, seed: int) -> tuple[Tensor, Tensor]:
        """The starts and the sample times."""
        period = as_positive(self.sample_period, "data.sample_period")
        samples = round(as_positive(self.duration, "data.duration") / period) + 1
        given = [] if self.starts is None else list(as_starts(self.starts, system.n_states))
        runs = (len(given) or _RUNS) if self.runs is None else as_count(self.runs, "data.runs")
        if samples < 2 or samples * runs * system.n_states > _MAX_VALUES:
            raise DataError(
                f"That makes {runs:,} runs of {samples:,} samples. A run needs two, and all runs may hold "
                f"{_MAX_VALUES:,} values. Change data.duration, data.sample_period or data.runs."
            )
        starts = torch.stack([*given, *system.sample_starts(runs, seed)][:runs])
        return starts, period * torch.arange(samples, dtype=torch.float64, device=starts.device)


def with_noise(runs: Trajectories, share: float, seed: int) -> Trajectories:
    """Every state and input times its own uniform draw from 1 ± `share`."""
    # A stream of its own, since the starts are drawn from the bare seed.
    random = np.random.default_rng([seed, 1])
    x, u = (
        values * (1 + torch.from_numpy(random.uniform(-share, share, values.shape)).to(values))
        for values in (runs.x, runs.u)
    )
    return runs.with_values(x, u)
