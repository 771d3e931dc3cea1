"""From a run as it was logged to the states and inputs that the controller worked with.

In order: scales, unwrapping, one clock, the reference, rates, the time range, idle stretches. A run is
split where its reference steps, because the error jumps there as no motion of the plant does.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from torchioc.errors import DataError
from torchioc.io.alignment import Tally, aligned, stretches
from torchioc.io.contents import folded
from torchioc.io.derived_rates import filtered_rates, smoothed_rates
from torchioc.io.selectors import as_list
from torchioc.io.signals import Recording, Signal

Piece = tuple[np.ndarray, np.ndarray, np.ndarray]  # t (T,), x (T, n), u (T, m)

_SETTLING_TIME_CONSTANTS = 7  # leaves 0.1 % of the filter's unknown first state
_IDLE_SHARE = 0.05
_IDLE_SAMPLES = 10
_STILL_SHARE = 0.02
_STEP_SHARE = 0.01  # of the error's range
_STEP_CONTRAST = 10  # over the reference's changes on either side


@dataclass
class Preparation:
    """The keywords of `read_trajectories` that act on a run."""

    state_scales: Any
    input_scales: Any
    unwrap: Any
    rates: Any
    rate_filter: float | None
    time_range: Any
    trim_idle: bool
    held: bool
    state_names: Any
    input_names: Any

    def __post_init__(self) -> None:
        for argument in ("trim_idle", "held"):
            if getattr(self, argument) not in (True, False, None):
                raise DataError(f"{argument}={getattr(self, argument)!r} must be True or False.")
        self.rate_filter = positive(self.rate_filter, "rate_filter", "rad/s")
        if self.rate_filter and (self.rates is None or self.rates is False):
            raise DataError(
                "rate_filter is set, but no rates are derived. Pass rates=True or a list of states."
            )
        if self.time_range is not None:
            self.time_range = _bounds(self.time_range)

    def names(self, recording: Recording) -> tuple[list[str], list[str]]:
        """The names of the states, derived rates included, and of the inputs."""
        states = self._state_names(recording)
        rates = [f"{states[i]}_dot" for i in self._chosen(recording, "rates")]
        given = [] if self.state_names is None else as_list(self.state_names)
        if len(given) not in (0, len(states), len(states) + len(rates)):
            raise DataError(
                f"state_names has {len(given)} names for {len(states)} states. Give one for each."
            )
        inputs = _distinct(_of_role(recording, "inputs")) if self.input_names is None else self.input_names
        return given if len(given) > len(states) else states + rates, as_list(inputs)

    def pieces(self, recording: Recording, tally: Tally) -> Iterator[Piece]:
        signals = self._in_controller_units(recording, tally)
        roles = np.array([signal.role for signal in signals])
        referenced = [signal.position for signal in _of_role(recording, "reference")]
        derived = self._chosen(recording, "rates")
        origin = min(np.nanmin(s.t, initial=np.inf) for s in signals) if recording.calendar else 0.0
        for t, values in aligned(signals, self.held or recording.held, tally):
            x, u = values[:, roles == "states"], values[:, roles == "inputs"]
            x[:, referenced] -= values[:, roles == "reference"]
            keep = np.ones(len(t), dtype=bool)
            if self.time_range is not None:
                slack = 1e-6 * (t[-1] - t[0]) / len(t)
                keep = (t - origin >= self.time_range[0] - slack) & (t - origin <= self.time_range[1] + slack)
                tally["Left out {samples} outside the time range."] += int((~keep).sum())
            if self.trim_idle and keep.any():
                idle = _idle(x[keep], u[keep])
                keep[keep] = ~idle
                tally["Left out {samples} in idle stretches."] += int(idle.sum())
            steps = _steps(values[:, roles == "reference"], x[:, referenced])
            if derived and len(t) > 1:
                x = np.hstack([x, self._rates(t, x[:, derived], steps, keep, tally)])
            tally["Split the run in {places} where the reference steps."] += int(
                (keep[steps - 1] & keep[steps]).sum()
            )
            for piece in _cut(keep, steps):
                if piece.stop - piece.start > 1:
                    yield t[piece], x[piece], u[piece]
                else:
                    tally["Dropped {samples} that stood alone."] += 1

    def _rates(
        self, t: np.ndarray, x: np.ndarray, steps: np.ndarray, keep: np.ndarray, tally: Tally
    ) -> np.ndarray:
        """The rates of `x`. Clears `keep` where they cannot be trusted."""
        if self.rate_filter is None:
            tally["Derived the rates by smoothing the positions."] = 1
            return np.vstack([smoothed_rates(t[part], x[part]) for part in _cut(np.isfinite(t), steps)])
        settling = t - t[0] < _SETTLING_TIME_CONSTANTS / self.rate_filter
        tally[f"Derived the rates with the filter {self.rate_filter:g}s/(s + {self.rate_filter:g})."] = 1
        tally["Left out {samples} in which the rate filter settles."] += int((keep & settling).sum())
        keep &= ~settling
        return filtered_rates(t, x, self.rate_filter)

    def _state_names(self, recording: Recording) -> list[str]:
        names = _distinct(_of_role(recording, "states"))
        given = [] if self.state_names is None else [str(name) for name in as_list(self.state_names)]
        return given[: len(names)] + names[len(given) :]

    def _chosen(self, recording: Recording, argument: str) -> list[int]:
        """The positions of the states that `argument` lists, by name or by the selector that chose them."""
        choice, states, names = (
            getattr(self, argument),
            _of_role(recording, "states"),
            self._state_names(recording),
        )
        if choice is None or isinstance(choice, bool):
            return list(range(len(states))) if choice else []
        chosen: set[int] = set()
        for item in as_list(choice):
            spellings = [(name, s.name, s.selector) for name, s in zip(names, states, strict=True)]
            found = [i for i, forms in enumerate(spellings) if str(item) in forms]
            found = found or [
                i for i, forms in enumerate(spellings) if folded(str(item)) in map(folded, forms)
            ]
            if not found:
                raise DataError(
                    f"{argument} lists {item!r}, which is no state. Choose from: {', '.join(names)}."
                )
            chosen.update(found)
        return sorted(chosen)

    def _in_controller_units(self, recording: Recording, tally: Tally) -> list[Signal]:
        state_scales = _scales(self.state_scales, len(_of_role(recording, "states")), "state_scales")
        input_scales = _scales(self.input_scales, len(_of_role(recording, "inputs")), "input_scales")
        angles = self._chosen(recording, "unwrap")
        signals = []
        for signal in recording.signals:
            scale = (input_scales if signal.role == "inputs" else state_scales)[signal.position]
            signal = signal if scale == 1 else replace(signal, values=scale * signal.values)
            is_angle = signal.role != "inputs" and signal.position in angles
            signals.append(_unwrapped(signal, tally) if is_angle else signal)
        return signals


def positive(value: Any, argument: str, unit: str) -> float | None:
    if value is None:
        return None
    numbers = _numbers([value], argument)
    if numbers.shape != (1,) or not 0 < numbers[0] < np.inf:
        raise DataError(f"{argument}={value!r} must be a positive number, in {unit}.")
    return float(numbers[0])


def _numbers(values: list[Any], argument: str) -> np.ndarray:
    try:
        if any(isinstance(value, bool) for value in values):
            raise TypeError
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{argument} holds {', '.join(map(repr, values))}. It takes numbers.") from None


def _bounds(time_range: Any) -> tuple[float, float]:
    ends = _numbers(as_list(time_range), "time_range")
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise DataError(
            f"time_range={time_range!r} must be [start, stop] in seconds, with start before stop. "
            "None (null on the command line) leaves an end open."
        )
    start, stop = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
    return start, stop


def _scales(scales: Any, count: int, argument: str) -> np.ndarray:
    values = _numbers(as_list(1.0 if scales is None else scales), argument)
    one_for_all = np.ndim(scales) == 0
    if not (one_for_all or values.shape == (count,)) or not np.isfinite(values).all() or not values.all():
        raise DataError(
            f"{argument}={scales!r} must be one non-zero number, or a list of {count}, one for each "
            "selected signal."
        )
    return np.broadcast_to(values, count)


def _of_role(recording: Recording, role: str) -> list[Signal]:
    return [signal for signal in recording.signals if signal.role == role]


def _distinct(signals: list[Signal]) -> list[str]:
    """Names that differ from each other, and that cannot be taken for numbers in an equation."""
    names = [
        s.name if s.name and not s.name.isdecimal() else f"column{s.name or s.selector}" for s in signals
    ]
    return [
        f"{name}_{names[: i + 1].count(name)}" if names.count(name) > 1 else name
        for i, name in enumerate(names)
    ]


def _unwrapped(signal: Signal, tally: Tally) -> Signal:
    finite = np.isfinite(signal.values)
    angle = signal.values[finite]
    # A reference may really step by more than half a turn, so only a jump of nearly a whole one is a wrap.
    threshold = (1.8 if signal.role == "reference" else 1.0) * np.pi
    wraps = int((np.abs(np.diff(angle)) > threshold).sum())
    if not wraps:
        return signal
    if np.ptp(angle) > 2.1 * np.pi:
        raise DataError(
            f"{signal.name!r} spans {np.ptp(angle):.4g}, so it is no wrapped angle in radians. Convert it "
            "with state_scales (0.017453292519943295 for degrees), or take it out of unwrap."
        )
    tally[f"Unwrapped {signal.name} in {{places}}."] += wraps
    values = signal.values.copy()
    values[finite] = np.unwrap(angle, discont=threshold)
    return replace(signal, values=values)


def _steps(references: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The first sample after each step of a reference. Ramps, noise and rounding make none."""
    from scipy.ndimage import maximum_filter

    changes = np.abs(np.diff(references, axis=0))
    nearby = maximum_filter(changes, footprint=np.arange(-3, 4)[:, None] != 0, mode="constant")
    is_step = (changes > _STEP_CONTRAST * nearby) & (changes > _STEP_SHARE * np.ptp(errors, axis=0))
    return np.flatnonzero(is_step.any(axis=1)) + 1


def _cut(keep: np.ndarray, cuts: np.ndarray) -> Iterator[slice]:
    """The stretches of `keep`, with a new one from each of the samples `cuts`."""
    for start, stop in pairwise([0, *cuts, len(keep)]):
        for part in stretches(keep[start:stop]):
            yield slice(start + part.start, start + part.stop)


def _idle(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The samples in long stretches where the controller is off, or where nothing moves."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    window = max(_IDLE_SAMPLES, int(_IDLE_SHARE * len(x))) | 1
    signals = np.hstack([x, u])
    spread = maximum_filter1d(signals, window, axis=0) - minimum_filter1d(signals, window, axis=0)
    still = (spread <= _STILL_SHARE * np.ptp(signals, axis=0)).all(axis=1)
    # The windows at the ends are cut short, and a slow motion would pass as still in them.
    still[: window // 2] = still[len(x) - window // 2 :] = False
    idle = maximum_filter1d(still, window)
    for off in stretches(np.count_nonzero(u, axis=1) == 0):
        if off.stop - off.start >= window or off.start == 0 or off.stop == len(u):
            idle[off] = True
    return idle
