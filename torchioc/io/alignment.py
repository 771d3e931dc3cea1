"""Signals on one increasing clock, in segments without holes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from torchioc.errors import DataError
from torchioc.io.clocks import PAUSE_STEPS, pauses, without_repeats
from torchioc.io.contents import Tally
from torchioc.io.options import TARGETS
from torchioc.io.signals import Signal
from torchioc.numerics.tolerances import LOG_RESOLUTION

_JUMP_CONTRAST = 10  # over the three changes on either side, which noise and motion never reach
_JUMP_SHARE = 0.01  # of a signal's range: a smaller jump is a step of its resolution
_SPLINE_BLOCK = 50_000  # knots: a spline takes twenty times the memory of its data
_SPLINE_REACH = 30  # knots, over which a knot's influence falls to rounding
_RARE = 0.01  # share of the steps: splitting at so few leaves segments long enough to fit


def _rows(mask: np.ndarray) -> np.ndarray | slice:
    """`mask`, as an index that copies nothing where it keeps all."""
    return slice(None) if mask.all() else mask


def _few(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 6 else f"{', '.join(names[:4])} and {len(names) - 4} more"


def segments(mask: np.ndarray, cuts: Sequence[int] | np.ndarray = ()) -> list[slice]:
    """The longest slices in which `mask` is true, with a new one from each of the samples `cuts`."""
    edges = np.union1d(np.flatnonzero(np.diff(mask, prepend=False, append=False)), np.array(cuts, dtype=int))
    return [slice(start, stop) for start, stop in pairwise(edges) if mask[start]]


def jumps(values: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """Which steps of `values` (T, k) are jumps against ranges of `extent`. Ramps and noise make none."""
    from scipy.ndimage import maximum_filter

    changes = np.abs(np.diff(values, axis=0))
    nearby = maximum_filter(changes, footprint=np.arange(-3, 4)[:, None] != 0, mode="constant")
    return ((changes > _JUMP_CONTRAST * nearby) & (changes > _JUMP_SHARE * extent)).any(axis=1)


def aligned(signals: list[Signal], held: bool, tally: Tally) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pairs of time (T,) and values (T, signals), all finite."""
    signals = [_without_skipped_rows(signal) for signal in signals]
    if all(signal.shares_clock(signals[0]) for signal in signals):
        t, values = without_repeats(signals[0].t, np.column_stack([s.values for s in signals]), tally)
        cause = "with empty or non-finite cells in"
    else:
        t, values = _resampled(signals, held, tally)
        cause = "that fall in a gap or a jump of"

    finite = np.isfinite(values)
    usable = np.isfinite(t) & finite.all(axis=1)
    parts = segments(usable)
    if not usable.all():
        names = [signal.name for signal, whole in zip(signals, finite.all(axis=0), strict=True) if not whole]
        where = _few(([] if np.isfinite(t).all() else ["the time"]) + names)
        split = ", and split the run there" if len(parts) > 1 else ""
        tally[f"Dropped {{samples}} {cause} {where}{split}."] += int((~usable).sum())
    cuts = [part.start + k + 1 for part in parts for k in np.flatnonzero(pauses(t[part]))]
    tally[f"Split the run in {{places}} where the log pauses for over {PAUSE_STEPS} steps."] += len(cuts)
    return [(t[part], values[part]) for part in segments(usable, cuts)]


def _without_skipped_rows(signal: Signal) -> Signal:
    """A signal that skips rows as a rule was logged at its own rate: its empty cells are no holes."""
    rows = np.flatnonzero(np.isfinite(signal.values))
    if 1 < len(rows) < len(signal.values) and np.mean(np.diff(rows) > 1) > 0.5:
        return replace(signal, t=signal.t[rows], values=signal.values[rows])
    return signal


def _resampled(signals: list[Signal], held: bool, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
    cleaned = []
    for signal in signals:
        t, values = without_repeats(signal.t, signal.values[:, None], tally)
        if np.sum(np.isfinite(t) & np.isfinite(values[:, 0])) < (1 if signal.role in TARGETS else 2):
            raise DataError(f"{signal.name!r} has fewer than 2 samples in a run. Log it for longer.")
        tally[f"Dropped {{samples}} of {signal.name} without a time stamp."] += int((~np.isfinite(t)).sum())
        stamped = _rows(np.isfinite(t))
        cleaned.append(replace(signal, t=t[stamped], values=values[stamped, 0]))
    # The slowest clock invents no samples. But held inputs mean something else on any clock but their own.
    states, inputs = ([s for s in cleaned if s.role == role] for role in ("states", "inputs"))
    ranked = inputs if held and inputs else states + inputs
    steps = np.array([np.median(np.diff(signal.t)) for signal in ranked])
    master = ranked[int(np.argmax(steps > 0.9 * steps.max()))]
    slack = LOG_RESOLUTION * steps.min()
    start = max(s.t[0] for s in cleaned) - slack
    stop = min(s.t[-1] for s in cleaned if not _is_list_of_changes(s)) + slack
    t = master.t[(master.t >= start) & (master.t <= stop)]
    if len(t) < 2:
        spans = ", ".join(f"{s.name} {s.t[0]:.12g} to {s.t[-1]:.12g} s" for s in cleaned)
        raise DataError(f"The signals do not overlap in time: {spans}. Stamp them with the same clock.")
    tally["Dropped {samples} outside the time that all signals cover."] += len(master.t) - len(t)

    columns, moved = [], defaultdict(list)
    for signal in cleaned:
        # A feedforward that was logged with its input must be resampled like it, for the two to cancel.
        with_input = any(map(signal.shares_clock, inputs))
        is_input = signal.role == "inputs" or (signal.role == "input_reference" and with_input)
        hold = held if is_input else _is_stepped_reference(signal)
        columns.append(_sampled_at(t, signal, hold, slack))
        if not signal.shares_clock(master):
            moved["by holding each value" if hold else "with a cubic spline"].append(signal.name)
    for how, names in moved.items():
        tally[f"Resampled {_few(names)} to the time stamps of {master.name} {how}."] = 1
    return t, np.column_stack(columns)


def _is_list_of_changes(signal: Signal) -> bool:
    """Whether a reference was logged only when it changed, so that its last value lasts to the end."""
    steps = np.diff(signal.t)
    return signal.role in TARGETS and bool(len(steps) < 10 or np.std(steps) > 0.5 * np.mean(steps))


def _is_stepped_reference(signal: Signal) -> bool:
    mostly_constant = 2 * int(np.count_nonzero(np.diff(signal.values))) < len(signal.values) - 1
    return _is_list_of_changes(signal) or (signal.role in TARGETS and mostly_constant)


def _sampled_at(t: np.ndarray, signal: Signal, hold: bool, slack: float) -> np.ndarray:
    """The signal at `t`, with NaN wherever that would mean bridging a hole."""
    from scipy.interpolate import CubicSpline

    known = np.isfinite(signal.values)
    stamps, values = signal.t[_rows(known)], signal.values[_rows(known)]
    before = np.searchsorted(stamps, t + slack, side="right") - 1
    exact = np.abs(t - stamps[before]) <= slack
    ends = not _is_list_of_changes(signal) or not np.isfinite(signal.values[-1])
    breaks = (np.diff(np.flatnonzero(known)) > 1) | pauses(stamps)
    between = values[before]
    if not hold:
        # A spline would ring around a jump. Where they are the rule, they are the signal's resolution.
        sudden = jumps(values[:, None], np.ptp(values))
        breaks |= sudden & (np.mean(sudden) < _RARE)
        for part in segments(~breaks):
            for start in range(part.start, part.stop, _SPLINE_BLOCK):
                stop = min(start + _SPLINE_BLOCK, part.stop)
                knots = slice(
                    max(start - _SPLINE_REACH, part.start), min(stop + _SPLINE_REACH, part.stop) + 1
                )
                inside = slice(*np.searchsorted(before, [start, stop]))
                between[inside] = CubicSpline(stamps[knots], values[knots])(t[inside])
    in_hole = np.append(breaks, ends)[before] | (before < 0)
    return np.where(exact, values[before], np.where(in_hole, np.nan, between))
