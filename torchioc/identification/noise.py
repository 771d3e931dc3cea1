"""Measurement noise: its level in each channel, replicates that carry it, and outliers."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchioc.data.trajectories import Trajectories
from torchioc.identification.roughness import Level, Roughness
from torchioc.identification.spikes import find_spikes
from torchioc.identification.stencils import Channels
from torchioc.linalg import Randomness

_CHUNK = 1 << 15


@dataclass(frozen=True)
class Noise:
    """White noise of variance additive² + (proportional · value)², for each channel of cat([x, u], 1)."""

    additive: Tensor  # (n + m,); quantisation counts here
    proportional: Tensor  # (n + m,)
    quantum: Tensor | None = None  # (n + m,); a sensor's resolution, where its additive part is all rounding

    @property
    def present(self) -> bool:
        return bool(self.channels.any())

    @property
    def channels(self) -> Tensor:
        """Which channels are noisy, (n + m,)."""
        return (self.additive > 0) | (self.proportional > 0)

    def std(self, values: Tensor) -> Tensor:
        """The standard deviation at `values`, (N, n + m) -> (N, n + m)."""
        return torch.hypot(self.additive, self.proportional * values)

    def added_to(self, clean: Trajectories, seed: int) -> Trajectories:
        """`clean` with a fresh draw of this noise."""
        values = torch.cat([clean.x, clean.u], 1)
        random = Randomness(seed, values.device)
        quantum = 0 * self.additive if self.quantum is None else self.quantum
        # Rounding errors last from sample to sample. A slightly different resolution gives others like them.
        step = quantum * (0.8 + 0.4 * random.uniform(len(quantum))) if quantum.any() else quantum
        white = Noise(self.additive * (quantum == 0), self.proportional)
        for part in values.split(_CHUNK):
            part += white.std(part) * random.normal(*part.shape)
            if step.any():
                part.copy_(torch.where(step > 0, (part / step).round() * step, part))
        return clean.with_values(values[:, : clean.n_states], values[:, clean.n_states :])


def estimate_noise(record: Trajectories) -> Noise:
    """The noise that high differences of the samples show. Rounding, kinks and steps are not noise."""
    channels = Channels(record)
    levels = [Level()] * len(channels.columns)
    if channels.width >= 5:
        roughness = Roughness(channels)
        levels = [roughness.level(channel) for channel in range(len(levels))]
        levels = _without_excitation(record, roughness, levels)
    return Noise(*record.x.new_tensor(levels).T)


def without_outliers(record: Trajectories, noise: Noise) -> tuple[Trajectories, int]:
    """`record` with isolated spikes replaced by what their neighbours imply, and how many there were.

    The first and last sample of a run are never judged, nor are runs of fewer than 13 samples.
    """
    levels = [Level(*pair) for pair in zip(noise.additive.tolist(), noise.proportional.tolist(), strict=True)]
    channels, n = Channels(record), record.n_states
    spikes = list(find_spikes(channels, levels))
    if not spikes:
        return record, 0
    x, u = channels.x.copy(), channels.u.copy()
    columns = [*x.T, *u.T]
    for channel, rows, values in spikes:
        columns[channel][rows] = values
    touched = np.concatenate([rows for _, rows, _ in spikes])
    inputs, gains = channels.linear_laws(noise.additive[n:].cpu().numpy())
    u[np.ix_(touched, inputs)] = x[touched] @ gains[:-1] + gains[-1]
    mended = (torch.from_numpy(values).to(record.x.device) for values in (x, u))
    return record.with_values(*mended), len(touched)


def _without_excitation(record: Trajectories, roughness: Roughness, levels: list[Level]) -> list[Level]:
    """Random inputs look like noise, but the plant feels them: its states wander instead of jittering."""
    n, channels = record.n_states, roughness.channels
    inputs = range(n, len(levels))
    stepping = any(channels.is_staircase(i) and not any(levels[i]) for i in inputs)
    if not (stepping or (record.held and any(any(levels[i]) for i in inputs))):
        return levels
    if len(channels.linear_laws(np.array(levels)[n:, 0])[0]) == len(inputs):
        return levels  # pure feedback only passes the sensors' noise on
    driven = [i for i in range(n) if roughness.wanders(i) and roughness.follows_inputs(i)]
    if not driven:
        return levels
    return [Level() if i in driven or i >= n else level for i, level in enumerate(levels)]
