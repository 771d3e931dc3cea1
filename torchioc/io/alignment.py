"""Signals on one increasing clock, in stretches without holes."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from torchioc.errors import DataError
from torchioc.io.channels import REFERENCES
from torchioc.io.contents import counted
from torchioc.io.signals import Signal

# Remarks on all runs together: sentences with "{samples}" or "{places}" in them, and their counts.
Tally = Counter[str]

_PAUSE_STEPS = 10  # a logger that falls behind loses a few samples; after more, the motion cannot be bridged
_MOST_REPEATS = 0.1  # share of the samples: more are no hiccups, but a coarse clock or interleaved runs
_FEWEST_ROUNDED = 30  # samples: fewer may lie on an even clock by chance
_JUMP_CONTRAST = 10  # over the three changes on either side, which noise and motion never reach
_JUMP_SHARE = 0.01  # of a signal's range: a smaller jump is a step of its resolution
_SPLINE_BLOCK = 50_000  # knots: a spline takes twenty times the memory of its data
_SPLINE_REACH = 30  # knots, over which a knot's influence falls to rounding
_RARE = 0.01  # share of the steps: splitting at so few leaves stretches long enough to fit


def sentences(tally: Tally) -> list[str]:
    return [
        text.replace("{samples}", counted(count, "sample")).replace("{places}", counted(count, "place"))
        for text, count in tally.items()
        if count
    ]


def _rows(mask: np.ndarray) -> np.ndarray | slice:
    """`mask`, as an index that copies nothing where it keeps all."""
    return slice(None) if mask.all() else mask


def _few(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 6 else f"{', '.join(names[:4])} and {len(names) - 4} more"


def stretches(mask: np.ndarray) -> list[slice]:
    """The longest slices in which `mask` is true throughout."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2)]


def jumps(values: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """Which steps of `values` (T, k) are jumps against ranges of `extent`. Ramps and noise make none."""
    from scipy.ndimage import maximum_filter

    changes = np.abs(np.diff(values, axis=0))
    nearby = maximum_filter(changes, footprint=np.arange(-3, 4)[:, None] != 0, mode="constant")
    return ((changes > _JUMP_CONTRAST * nearby) & (changes > _JUMP_SHARE * extent)).any(axis=1)


def aligned(signals: list[Signal], held: bool, tally: Tally) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pairs of time (T,) and values (T, signals), all finite."""
    signals = [_without_skipped_rows(signal) for signal in signals]
    t = signals[0].t
    if all(signal.t is t or np.array_equal(signal.t, t, equal_nan=True) for signal in signals):
        t, values = _without_repeats(t, np.column_stack([signal.values for signal in signals]), tally)
        cause = "with empty or non-finite cells in"
    else:
        t, values = _resampled(signals, held, tally)
        cause = "that fall in a gap or a jump of"

    finite = np.isfinite(values)
    usable = np.isfinite(t) & finite.all(axis=1)
    pieces = stretches(usable)
    if not usable.all():
        names = [signal.name for signal, whole in zip(signals, finite.all(axis=0), strict=True) if not whole]
        where = _few(([] if np.isfinite(t).all() else ["the time"]) + names)
        split = ", and split the run there" if len(pieces) > 1 else ""
        tally[f"Dropped {{samples}} {cause} {where}{split}."] += int((~usable).sum())
    result: list[tuple[np.ndarray, np.ndarray]] = []
    for piece in pieces:
        cuts = np.flatnonzero(_pauses(t[piece])) + 1
        tally[f"Split the run in {{places}} where the log pauses for over {_PAUSE_STEPS} steps."] += len(cuts)
        result += zip(np.split(t[piece], cuts), np.split(values[piece], cuts), strict=True)
    return result


def unrounded(t: np.ndarray, tally: Tally) -> np.ndarray:
    """The even clock that gives `t` when it is rounded, as 60 Hz does in whole milliseconds; or else `t`."""
    if len(t) < _FEWEST_ROUNDED:
        return t
    steps = np.diff(t)
    # Rounding leaves steps of two lengths, one unit of the last decimal apart.
    spread = np.ptp(steps)
    unit = 10.0 ** np.round(np.log10(spread)) if spread else 0.0
    if not 100 * np.spacing(np.abs(t).max()) < unit <= 0.5 * steps.min() or abs(spread - unit) > 0.01 * unit:
        return t
    k = np.arange(len(t))
    even = np.polyval(np.polyfit(k, t - t[0], 1), k) + t[0]
    if np.abs(t - even).max() > 0.6 * unit:
        return t
    tally[f"Restored an even clock from time stamps that were rounded to {unit:g} s."] = 1
    return even


def _without_skipped_rows(signal: Signal) -> Signal:
    """A signal that skips rows as a rule was logged at its own rate: its empty cells are no holes."""
    rows = np.flatnonzero(np.isfinite(signal.values))
    if 1 < len(rows) < len(signal.values) and np.mean(np.diff(rows) > 1) > 0.5:
        return replace(signal, t=signal.t[rows], values=signal.values[rows])
    return signal


def _pauses(t: np.ndarray) -> np.ndarray:
    """Which steps are gaps in a regular clock. A variable-step solver's long steps are none."""
    steps = np.diff(t)
    usual = np.median(steps) if len(steps) else 0.0
    regular = np.sum(np.abs(steps - usual) < 0.5 * usual) >= 0.9 * len(steps)
    return regular & (steps > _PAUSE_STEPS * usual)


def _without_repeats(t: np.ndarray, values: np.ndarray, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
    stamped = np.flatnonzero(np.isfinite(t))
    steps = np.diff(t[stamped])
    if (steps < 0).any():
        before, after = stamped[np.argmax(steps < 0) :][:2]
        raise DataError(
            f"Time must increase, but goes back from {t[before]:.12g} to {t[after]:.12g} s at sample "
            f"{after}. Sort the rows; if a new run starts there, pass run_id= or run_end=, or save a "
            "file for each run. Or else the file is damaged."
        )
    repeats = stamped[1:][steps == 0]
    if not len(repeats):
        return t, values
    changed = int((values[repeats] != values[repeats - 1]).any(axis=1).sum())
    if changed > max(1, _MOST_REPEATS * len(t)):
        raise DataError(
            f"Time must increase, but {changed} of {len(t)} samples repeat the stamp before them with other "
            "values. If the stamps were rounded, pass sample_period= in place of time=; if runs are "
            "interleaved, pass run_id=."
        )
    tally["Dropped {samples} with a repeated time stamp."] += len(repeats)
    return np.delete(t, repeats), np.delete(values, repeats, axis=0)


def _resampled(signals: list[Signal], held: bool, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
    cleaned = []
    for signal in signals:
        t, values = _without_repeats(signal.t, signal.values[:, None], tally)
        if np.sum(np.isfinite(t) & np.isfinite(values[:, 0])) < (1 if signal.role in REFERENCES else 2):
            raise DataError(f"{signal.name!r} has fewer than 2 samples in a run. Log it for longer.")
        tally[f"Dropped {{samples}} of {signal.name} without a time stamp."] += int((~np.isfinite(t)).sum())
        stamped = _rows(np.isfinite(t))
        cleaned.append(replace(signal, t=t[stamped], values=values[stamped, 0]))
    # The slowest clock invents no samples. But held inputs mean something else on any clock but their own.
    states, inputs = ([s for s in cleaned if s.role == role] for role in ("states", "inputs"))
    ranked = inputs if held and inputs else states + inputs
    steps = np.array([np.median(np.diff(signal.t)) for signal in ranked])
    master = ranked[int(np.argmax(steps > 0.9 * steps.max()))]
    slack = 1e-6 * steps.min()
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
        with_input = any(np.array_equal(signal.t, other.t) for other in inputs)
        is_input = signal.role == "inputs" or (signal.role == "input_reference" and with_input)
        hold = held if is_input else _is_stepped_reference(signal)
        columns.append(_sampled_at(t, signal, hold, slack))
        if not np.array_equal(signal.t, master.t):
            moved["by holding each value" if hold else "with a cubic spline"].append(signal.name)
    for how, names in moved.items():
        tally[f"Resampled {_few(names)} to the time stamps of {master.name} {how}."] = 1
    return t, np.column_stack(columns)


def _is_list_of_changes(signal: Signal) -> bool:
    """Whether a reference was logged only when it changed, so that its last value lasts to the end."""
    steps = np.diff(signal.t)
    return signal.role in REFERENCES and bool(len(steps) < 10 or np.std(steps) > 0.5 * np.mean(steps))


def _is_stepped_reference(signal: Signal) -> bool:
    mostly_constant = 2 * int(np.count_nonzero(np.diff(signal.values))) < len(signal.values) - 1
    return _is_list_of_changes(signal) or (signal.role in REFERENCES and mostly_constant)


def _sampled_at(t: np.ndarray, signal: Signal, hold: bool, slack: float) -> np.ndarray:
    """The signal at `t`, with NaN wherever that would mean bridging a hole."""
    from scipy.interpolate import CubicSpline

    known = np.isfinite(signal.values)
    stamps, values = signal.t[_rows(known)], signal.values[_rows(known)]
    before = np.searchsorted(stamps, t + slack, side="right") - 1
    exact = np.abs(t - stamps[before]) <= slack
    ends = not _is_list_of_changes(signal) or not np.isfinite(signal.values[-1])
    breaks = (np.diff(np.flatnonzero(known)) > 1) | _pauses(stamps)
    between = values[before]
    if not hold:
        # A spline would ring around a jump. Where they are the rule, they are the signal's resolution.
        sudden = jumps(values[:, None], np.ptp(values))
        breaks |= sudden & (np.mean(sudden) < _RARE)
        for part in stretches(~breaks):
            for start in range(part.start, part.stop, _SPLINE_BLOCK):
                stop = min(start + _SPLINE_BLOCK, part.stop)
                knots = slice(
                    max(start - _SPLINE_REACH, part.start), min(stop + _SPLINE_REACH, part.stop) + 1
                )
                inside = slice(*np.searchsorted(before, [start, stop]))
                between[inside] = CubicSpline(stamps[knots], values[knots])(t[inside])
    in_hole = np.append(breaks, ends)[before] | (before < 0)
    return np.where(exact, values[before], np.where(in_hole, np.nan, between))
