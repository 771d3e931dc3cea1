"""From a run as it was logged to the states and inputs that the controller worked with.

In order: scales, unwrapping, one clock, the references, rates, and the samples to keep. A run is split
where its reference steps, because the error jumps there as no motion of the plant does.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchioc.io.alignment import aligned, jumps, segments
from torchioc.io.attitude import attitude_error, unwrapped, without_flips
from torchioc.io.clocks import unrounded
from torchioc.io.contents import HEADER_DEGREES, HEADER_SI, Tally
from torchioc.io.derived_rates import filtered_rates, smoothed_rates
from torchioc.io.episodes import latest
from torchioc.io.options import Preparation, scale_factors
from torchioc.io.signals import Recording, Signal
from torchioc.io.state_columns import StateColumns
from torchioc.numerics.tolerances import LOG_RESOLUTION

_DEGREES = re.compile(r"(?i)(deg(rees?)?|°)(/s(ec)?)?")

# An idle segment is longer than the turning point of a motion, and stiller than a rig's noise is large.
_IDLE_SHARE = 0.05  # of the run
_IDLE_SAMPLES = 10  # at the least, where that share of a short run is fewer
_STILL_SHARE = 0.02  # of each signal's range


def prepared(
    recording: Recording, options: Preparation, columns: StateColumns, tally: Tally
) -> Iterator[tuple[np.ndarray, ...]]:
    """The runs t (T,), x (T, n), u (T, m) and context (T', k) that `recording` falls into."""
    signals = _in_controller_units(recording, options, columns, tally)
    origin = min(np.nanmin(s.t, initial=np.inf) for s in signals) if recording.calendar else 0.0
    referenced = [signal.position for signal in recording.of("reference")]
    angles = [i for i in columns.angles if i in referenced]
    for stamps, values in aligned(signals, options.held or recording.held, tally):
        t = unrounded(stamps, tally)
        x, u, references = _errors(signals, values, columns)
        steps = np.flatnonzero(jumps(references, np.ptp(x[:, referenced], axis=0))) + 1
        chosen = np.ones(len(t), dtype=bool)
        for condition in recording.of("where"):
            chosen &= latest(condition, stamps) == 1
        tally["Left out {samples} that where= rules out."] += int((~chosen).sum())
        keep = _in_range_and_moving(t - origin, x, u, chosen, options, tally)
        rates = np.full((len(t), len(columns.rates)), np.nan)
        if columns.rates and options.rate_filter and len(t) > 1:
            cutoff, rule = options.rate_filter, options.rate_rule
            rates, settling = filtered_rates(t, x[:, columns.rates], cutoff, rule)
            tally[f"Derived the rates with the filter {cutoff:g}s/(s + {cutoff:g}), by the {rule} rule."] = 1
            tally["Left out {samples} in which the rate filter settles."] += int((keep & settling).sum())
            keep &= ~settling
        elif columns.rates:
            for part in segments(chosen, steps):
                rates[part] = smoothed_rates(t[part], x[part][:, columns.rates])
                tally["Derived the rates by smoothing the positions."] = 1
        tally["Split the run in {places} where the reference steps."] += int(
            (keep[steps - 1] & keep[steps]).sum()
        )
        context = _context(signals, stamps, values)
        parts = segments(keep, steps)
        for part in parts:
            if part.stop - part.start < 2:
                tally["Dropped {samples} that stood alone."] += 1
                continue
            turns = np.round(np.median(x[part, angles], axis=0) / (2 * np.pi))
            x[part, angles] -= 2 * np.pi * turns
            tally["Took whole turns off an angle's error in {places}."] += int(np.count_nonzero(turns))
            seen = context[part.start : None if part is parts[-1] else part.stop]
            seen = seen if np.ptp(seen, axis=0).any() else seen[:1]
            yield t[part], np.hstack([x[part, columns.kept], rates[part]]), u[part], seen


def _context(signals: list[Signal], stamps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The context's columns of `values`, and after them what was logged of it beyond the run's end."""
    columns = [j for j, signal in enumerate(signals) if signal.role == "context"]
    tails = [
        np.append(values[-1, j], signals[j].ahead if signals[j].t[-1] == stamps[-1] else []) for j in columns
    ]
    rows = np.arange(1, max(map(len, tails), default=1))
    ahead = np.array([tail.take(rows, mode="clip") for tail in tails]).reshape(len(tails), len(rows))
    return np.vstack([values[:, columns], ahead.T])


def _in_controller_units(
    recording: Recording, options: Preparation, columns: StateColumns, tally: Tally
) -> list[Signal]:
    state_scales = scale_factors(options.state_scales, len(recording.of("states")), "state_scales")
    input_scales = scale_factors(options.input_scales, len(recording.of("inputs")), "input_scales")
    signals = {}
    for signal in recording.of("states", "inputs", "reference", "input_reference", "context"):
        is_state = signal.role in ("states", "reference")
        scale = (
            1.0 if signal.role == "context" else (state_scales if is_state else input_scales)[signal.position]
        )
        scale *= _to_radians(signal, options, tally)
        signal = (
            signal
            if scale == 1
            else replace(signal, values=scale * signal.values, ahead=scale * signal.ahead)
        )
        is_angle = is_state and signal.position in columns.angles
        signals[signal.role, signal.position] = unwrapped(signal, tally) if is_angle else signal
    for quaternion in columns.quaternions:
        for role in ("states", "reference"):
            if keys := [(role, i) for i in quaternion if (role, i) in signals]:
                signals |= zip(keys, without_flips([signals[key] for key in keys]), strict=True)
        w, x, y, z = (signals["states", i].name for i in quaternion)
        tally[f"Turned the quaternion {w} (the scalar part), {x}, {y}, {z} into a rotation vector."] = 1
    return list(signals.values())


def _to_radians(signal: Signal, options: Preparation, tally: Tally) -> float:
    """The factor for an angle that the file's header gives in degrees. The user's scales take its place."""
    name, is_input = signal.name, signal.role in ("inputs", "input_reference")
    is_unscaled = not is_input and (options.state_scales is None or signal.role == "context")
    if signal.unit == HEADER_DEGREES and is_unscaled:
        tally[
            f"Converted {name} from degrees to radians, as the header says; state_scales= replaces this."
        ] = 1
        return np.pi / 180
    if signal.unit == HEADER_DEGREES:
        scales = "input_scales" if is_input else "state_scales"
        tally[f"The header gives angles in degrees. If {name} is one, {scales}= must convert it."] = 1
    elif is_unscaled and signal.unit == HEADER_SI:
        tally[f"Took {name} for no angle, by its name. If it is in degrees, pass state_scales=."] = 1
    elif is_unscaled and _DEGREES.fullmatch(signal.unit):
        tally[f"{name} is in degrees, and was left so. If the model is in radians, pass state_scales=."] = 1
    return 1.0


def _errors(
    signals: list[Signal], values: np.ndarray, columns: StateColumns
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states and inputs less their references, and the states' references."""
    roles = np.array([signal.role for signal in signals])
    positions = np.array([signal.position for signal in signals])
    x, u, references = (values[:, roles == role] for role in ("states", "inputs", "reference"))
    u[:, positions[roles == "input_reference"]] -= values[:, roles == "input_reference"]
    target = np.zeros_like(x)
    target[:, [quaternion[0] for quaternion in columns.quaternions]] = 1
    target[:, positions[roles == "reference"]] = references
    errors = x - target
    for quaternion in columns.quaternions:
        errors[:, quaternion[1:]] = attitude_error(x[:, quaternion], target[:, quaternion])
    return errors, u, references


def _in_range_and_moving(
    t: np.ndarray, x: np.ndarray, u: np.ndarray, chosen: np.ndarray, options: Preparation, tally: Tally
) -> np.ndarray:
    keep = chosen.copy()
    if options.time_range is not None:
        slack = LOG_RESOLUTION * (t[-1] - t[0]) / len(t)
        keep &= (t >= options.time_range[0] - slack) & (t <= options.time_range[1] + slack)
        tally["Left out {samples} outside the time range."] += int((chosen & ~keep).sum())
    if options.trim_idle and keep.any():
        idle = _idle(x[keep], u[keep])
        keep[keep] = ~idle
        tally["Left out {samples} in idle segments."] += int(idle.sum())
    return keep


def _idle(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The samples in long segments where the controller is off, or where nothing moves."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    window = max(_IDLE_SAMPLES, int(_IDLE_SHARE * len(x))) | 1
    signals = np.hstack([x, u])
    spread = maximum_filter1d(signals, window, axis=0) - minimum_filter1d(signals, window, axis=0)
    still = (spread <= _STILL_SHARE * np.ptp(signals, axis=0)).all(axis=1)
    # The windows at the ends are cut short, and a slow motion would pass as still in them.
    still[: window // 2] = still[len(x) - window // 2 :] = False
    idle = maximum_filter1d(still, window)
    for off in segments(np.count_nonzero(u, axis=1) == 0) if u.size else []:
        if off.stop - off.start >= window or off.start == 0 or off.stop == len(u):
            idle[off] = True
    return idle
