"""Telling white noise from motion, in one channel at a time.

High differences of a smooth signal shrink with their order, and those of white noise do not. Kinks and steps
do not shrink either, but they leave some stencils untouched, whereas noise is in all of them.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchioc.identification.stencils import Channels, difference_weights

_FEWEST = 12  # stencils needed for a verdict
_MEDIAN_OF_NORMAL = 0.6745
_MOST_PROPORTIONAL = 0.5  # more is an oscillation that the samples are too slow for


class Level(NamedTuple):
    additive: float = 0.0
    proportional: float = 0.0
    quantum: float = 0.0

    def std(self, size: np.ndarray) -> np.ndarray:
        return np.hypot(self.additive, self.proportional * size)


class Differences:
    """One difference of the highest order for each stencil of `rows`."""

    def __init__(self, t: np.ndarray, rows: np.ndarray) -> None:
        self.rows, self.weights = rows, difference_weights(t[rows])

    def of(self, samples: np.ndarray) -> np.ndarray:
        return (self.weights * (samples - samples[len(samples) // 2])).sum(0)

    def size(self, samples: np.ndarray) -> np.ndarray:
        """The value that proportional noise scales with, kept clear of that noise and of spikes."""
        averaged, weights = (samples[:-2] + 2 * samples[1:-1] + samples[2:]) / 4, self.weights[1:-1]
        size = np.linalg.norm(weights * averaged, axis=0) / np.linalg.norm(weights, axis=0)
        return np.minimum(size, 1.5 * np.sort(np.abs(samples), axis=0)[len(samples) // 2])


class Roughness:
    def __init__(self, channels: Channels) -> None:
        self.channels = channels
        self.high = Differences(channels.t, channels.rows)

    @cached_property
    def lower(self) -> Differences:
        return Differences(self.channels.t, self.channels.rows[1:-1])

    @cached_property
    def unkinked(self) -> list[Differences]:
        """Stencils that held inputs leave smooth: those within one hold, and those on every other sample."""
        channels = self.channels
        families = [channels.stencils(5, 2)]
        held = [samples for i, samples in enumerate(channels.samples) if channels.is_staircase(i)]
        if held:
            stepped = np.any(np.diff(held, axis=1), axis=0)
            families += [channels.rows[:width, ~stepped[: width - 2].any(0)] for width in (4, 5, 7)]
        return [Differences(channels.t, rows) for rows in families if rows.shape[1] >= _FEWEST // 2]

    @cached_property
    def spaced(self) -> list[Differences]:
        """Stencils on every other sample, and on samples as far apart as the runs allow, up to six."""
        far = [self.channels.stencils(5, stride) for stride in (3, 4, 5, 6)]
        far = [rows for rows in far if rows.shape[1] >= _FEWEST][-1:]
        near = self.channels.stencils(7, 2)
        return [Differences(self.channels.t, rows) for rows in (near, *far)] if far else []

    def level(self, channel: int) -> Level:
        samples, floor = self.channels.samples[channel], self.channels.floors[channel]
        quantum = _quantum(samples, floor, fewest_levels=2 if channel < self.channels.x.shape[1] else 10)
        level = self._white_level(channel)
        if quantum:
            rounding = quantum / np.sqrt(12)
            return level if level.additive > 1.2 * rounding else Level(rounding, level.proportional, quantum)
        if not any(level) or level.proportional > _MOST_PROPORTIONAL or self.channels.is_foreseen(channel):
            return Level()
        kinked = any(self._growth(channel, level, family) < 0.25 for family in self.unkinked)
        return Level() if kinked else level

    def wanders(self, channel: int) -> bool:
        """Whether the roughness grows with the distance between samples, as in a random walk."""
        level = self._white_level(channel)
        if not any(level):
            return False
        growths = [self._growth(channel, level, family) for family in self.spaced]
        return bool(growths) and growths[0] > 1.15 and growths[1] > 1.5

    def follows_inputs(self, channel: int) -> bool:
        """Whether the first and second integrals of the held inputs explain most of the roughness."""
        channels, n = self.channels, self.channels.x.shape[1]
        steps = np.diff(channels.t[channels.rows], axis=0)
        integrals = []
        for samples in channels.samples[n:]:
            once = np.pad((samples[:-1] * steps).cumsum(0), ((1, 0), (0, 0)))
            twice = np.pad(((once[:-1] + once[1:]) * steps).cumsum(0), ((1, 0), (0, 0)))
            integrals += [self.high.of(once), self.high.of(twice)]
        effects, rough = np.stack(integrals, 1), self.high.of(channels.samples[channel])
        left = rough - effects @ np.linalg.lstsq(effects, rough)[0]
        return bool(left @ left < 0.5 * (rough @ rough))

    def _growth(self, channel: int, level: Level, differences: Differences) -> float:
        """The roughness on other stencils relative to `level`: 1 for white noise."""
        samples = self.channels.columns[channel][differences.rows]
        std = level.std(differences.size(samples))
        telling = (std > self.channels.floors[channel]) & (np.ptp(samples, axis=0) > 0)
        if telling.sum() < _FEWEST // 2:
            return 1.0
        return _scale(differences.of(samples)[telling] / std[telling])

    def _white_level(self, channel: int) -> Level:
        samples, floor = self.channels.samples[channel], self.channels.floors[channel]
        high = self.high.of(samples)
        if (np.abs(high) > floor).sum() < _FEWEST // 2:
            return Level()
        # Stretches at rest or at a limit say nothing about the noise elsewhere.
        moving = np.ptp(samples, axis=0) > floor
        samples, high, lower, size = (
            values[..., moving]
            for values in (samples, high, self.lower.of(samples[1:-1]), self.high.size(samples))
        )
        if len(high) < _FEWEST or (np.diff(samples, axis=0) == 0).mean() > 0.6:
            return Level()

        def is_white(level: Level, part: np.ndarray) -> bool:
            return _is_white(high[part], lower[part], np.maximum(level.std(size[part]), 1e-6 * floor))

        level = _fitted(high, size, floor)
        large = level.proportional * size > level.additive
        if level.proportional and not is_white(level, large):
            # Fast motion at large values passes for proportional noise until its differences are compared.
            if (~large).sum() < _FEWEST:
                return Level()
            level = Level(_scale(high[~large]))
        if not level.proportional and not is_white(level, ~large):
            return Level()
        return Level(
            level.additive if level.additive > floor else 0.0,
            level.proportional if level.proportional * size.max() > floor else 0.0,
        )


def _is_white(high: np.ndarray, lower: np.ndarray, std: np.ndarray) -> bool:
    if len(high) < _FEWEST:
        return False
    keeps_its_size = (np.abs(high) > 0.78 * np.abs(lower)).mean() > 0.5
    alternates = (np.sign(high) == np.sign(lower)).mean() > 0.55
    quiet = np.maximum(np.abs(high), np.abs(lower)) < 0.05 * std
    return bool(keeps_its_size and alternates and quiet.mean() < 0.15)


def _scale(values: np.ndarray) -> float:
    """The standard deviation of the bulk of `values`."""
    rough = np.median(np.abs(values)) / _MEDIAN_OF_NORMAL
    return float(np.sqrt(np.mean(values[np.abs(values) <= 3.5 * rough] ** 2)))


def _fitted(differences: np.ndarray, size: np.ndarray, floor: float) -> Level:
    """The likeliest level under Student's t, searched over the size at which its two parts are equal."""
    top = max(size.max(), floor)
    crossings = np.concatenate([[1e6, 1e-9], np.geomspace(1, 1e-5, 18)]) * top
    shapes = np.sqrt(1 + (size / crossings[:, None]) ** 2)
    scaled = np.abs(differences) / shapes
    scales = np.maximum(np.median(scaled, axis=1, keepdims=True) / _MEDIAN_OF_NORMAL, 1e-15 * floor)
    misfit = (np.log(shapes * scales) + 2.5 * np.log1p((scaled / scales) ** 2 / 4)).sum(1)
    # Neighbouring differences share their samples, so the evidence for a richer model has to be strong.
    misfit[1] += 2
    misfit[2:] += 10
    best = int(misfit.argmin())
    scale = _scale(scaled[best])
    return Level(0.0 if best == 1 else scale, 0.0 if best == 0 else scale / crossings[best])


def _quantum(samples: np.ndarray, floor: float, fewest_levels: int) -> float:
    """The resolution of a sensor that is slow enough to show flat stretches, or 0."""
    steps = np.abs(np.diff(samples, axis=0))
    flat = steps <= floor
    lone = steps[1:-1][flat[:-2] & ~flat[1:-1] & flat[2:]]
    if len(lone) < _FEWEST:
        return 0.0
    steps = steps[~flat]
    quantum = float(np.median(lone[lone < 1.5 * np.quantile(lone, 0.1)]))
    counts = steps[steps < 8.5 * quantum] / quantum
    on_lattice = (np.abs(counts - np.maximum(counts.round(), 1)) < 0.06).mean() > 0.9
    levels = len(np.unique((samples[len(samples) // 2] / quantum + 0.25).round()))
    return quantum if on_lattice and levels > fewest_levels and quantum > 4 * floor else 0.0
