"""Time: stamps of any kind in seconds, and the repeats, pauses and rounding of a clock."""

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from torchioc.errors import DataError
from torchioc.io.cells import as_numbers, cell_text, is_missing, is_number, place
from torchioc.io.contents import Tally, Variable, folded, split_unit

# The seconds in each unit, and its spellings. A fraction, since dividing by 1000 rounds once and 0.001 twice.
TIME_UNITS = {
    "ns": (1, 10**9, r"ns|nsecs?|nanos(econds?)?"),
    "us": (1, 10**6, r"[uμ]s(ecs?)?|micros(econds?)?"),
    "ms": (1, 1000, r"ms(ecs?)?|millis(econds?)?"),
    "s": (1, 1, r"s|se[ck]s?|seconds?"),
    "min": (60, 1, r"min(ute)?s?"),
    "h": (3600, 1, r"h|hrs?|hours?"),
    "day": (86400, 1, r"d|days?"),
}
PAUSE_STEPS = 10  # a logger that falls behind loses a few samples; after more, the motion cannot be bridged
_MOST_REPEATS = 0.1  # share of the samples: more are no hiccups, but a coarse clock or interleaved runs
_FEWEST_ROUNDED = 30  # samples: fewer may lie on an even clock by chance
_TIME_NAME = re.compile(r"t|tout|times?|(time[ _]?)?stamps?|date[ _]?time")
_UNIT_SUFFIX = re.compile(r"(.+?)(?: in | ?/ ?|[ _])([^ _/]+)")
_EPOCH_SECONDS = 1e8  # three years: longer than any rig has been on, and before any log's date


def known_unit(text: str) -> str | None:
    return next((unit for unit, (*_, form) in TIME_UNITS.items() if re.fullmatch(form, folded(text))), None)


def _split_suffix(name: str) -> tuple[str, str | None]:
    """("time", "ms") from "time_ms". In t_d or t_min the suffix is more likely an index."""
    match = _UNIT_SUFFIX.fullmatch(name)
    unit = known_unit(match[2]) if match else None
    return (match[1], unit) if match and unit in ("ns", "us", "ms", "s") else (name, None)


def is_time_name(name: str) -> bool:
    return _TIME_NAME.fullmatch(_split_suffix(folded(split_unit(name)[0]))[0]) is not None


def axis_unit(label: str, quantity: str, notes: list[str]) -> tuple[str, float]:
    """The unit of a waveform's x axis, and the seconds in it. Other axes are refused once they are used."""
    unit = known_unit(label.strip("[]() ")) or known_unit(split_unit(label)[1])
    if not unit and label.strip("- ") and not is_time_name(label):
        return label, 1.0
    if not unit and re.search(r"(?i)freq|length|distance|displacement|position|angle", quantity):
        return quantity, 1.0
    remark = f"The file's time axis is in {unit}, and was converted to seconds; time_unit= sets another unit."
    if unit not in (None, "s") and remark not in notes:
        notes.append(remark)
    times, per, _ = TIME_UNITS[unit or "s"]
    return unit or "s", times / per


def in_seconds(
    clocks: list[Variable], time_unit: str | None, notes: list[str]
) -> tuple[list[np.ndarray], bool]:
    """Each clock in seconds from one common origin, and whether they tell calendar time."""
    ticks = [_ticks(clock, time_unit, notes) for clock in clocks]
    seconds, origin = [], None
    for values, unit, dated in ticks:
        times, per, _ = TIME_UNITS[unit]
        missing = np.isnat(values) if values.dtype.kind in "Mm" else ~np.isfinite(values)
        if missing.all():
            raise DataError("The time stamps are all empty. Select another time, or pass sample_period=.")
        counts = values.astype(float if values.dtype.kind == "f" else np.int64)
        first = counts[~missing][0].item()
        if origin is None:
            calendar = dated or first * times / per > _EPOCH_SECONDS
            # Epoch nanoseconds have more digits than a float, so whole seconds come off first.
            origin = first * times // per if calendar and counts.dtype.kind == "i" else 0
        elapsed = counts * times - origin * per if origin else counts * float(times)
        seconds.append(np.where(missing, np.nan, elapsed / per))
    return seconds, calendar


def _ticks(clock: Variable, time_unit: str | None, notes: list[str]) -> tuple[np.ndarray, str, bool]:
    values = clock.values
    if values.dtype.kind in "OUS":
        first = next((text for text in map(cell_text, values) if not is_missing(text)), "0")
        number, _, suffix = first.rpartition(" ")
        if is_number(number) and known_unit(suffix):
            # MATLAB writes the times of a timetable as "0.02 sec".
            bare = np.array([cell_text(cell).removesuffix(f" {suffix}") for cell in values], dtype=object)
            clock = replace(clock, values=bare, unit=suffix)
        elif not is_number(first) and re.search(r"\d:\d|\d[-/.]\d+[-/.]\d|\d{8}T|[A-Za-z][ -]\d{4}", first):
            values = _date_times(clock, notes)
    if values.dtype.kind in "Mm":
        return values.astype(f"{values.dtype.kind}8[ns]"), "ns", True
    if values.dtype.kind not in "iu":
        values = as_numbers(clock, notes)
    return values, time_unit or _stated_unit(replace(clock, values=values), notes), False


def _stated_unit(clock: Variable, notes: list[str]) -> str:
    unit = known_unit(clock.unit) or _split_suffix(folded(clock.label))[1]
    if unit:
        if unit != "s" and clock.listed:  # a clock that is part of the format needs no remark
            notes.append(f"Converted {clock.name!r} from {unit} to seconds; time_unit= sets another unit.")
        return unit
    if clock.unit.strip("- ") and not clock.listed:
        raise DataError(
            f"The axis of its signals is in {clock.unit!r}, which is no unit of time. Select signals that "
            "were logged over time. If it is time after all, pass time_unit= or sample_period=."
        )
    values = clock.values[np.isfinite(clock.values)][:1000].astype(float)
    if len(values) > 1:
        if values[0] > 10**9 * _EPOCH_SECONDS:
            notes.append(f"Read {clock.name!r} as nanoseconds since 1970; time_unit= sets another unit.")
            return "ns"
        if values[0] > 1000 * _EPOCH_SECONDS:
            raise DataError(
                f"{clock.name!r} starts at {values[0]:.4g}, too large for seconds. "
                "Pass time_unit=ms, us or ns."
            )
        # The years 1998 to 2099, in days since 1900.
        if 36000 < values[0] < 73000:
            doubt = (
                f"{clock.name!r} starts at {values[0]:.5f} and may hold a spreadsheet's dates, which count "
                "days. Pass time_unit=day or time_unit=s."
            )
            if np.median(np.diff(values)) < 5e-5:
                raise DataError(doubt)
            notes.append(f"Read the time as seconds, but {doubt}")
    if clock.unit.strip("- "):
        notes.append(
            f"Read {clock.name!r} as seconds though its unit is {clock.unit!r}; time_unit= sets one."
        )
    return "s"


def _date_times(clock: Variable, notes: list[str]) -> np.ndarray:
    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    texts = pd.Series(
        [None if is_missing(text) else text for text in map(cell_text, clock.values)], dtype=object
    )
    texts = texts.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    texts = texts.str.replace(r"(?i)\b(\d\d?)(:[\d:.]+) ?([AP])M", _in_24_hours, regex=True)
    first = texts.dropna().iloc[0]
    if re.fullmatch(r"(\d+ days? )?\d+:[\d:.]+", first):
        has_hours = first.count(":") > 1
        readings = [pd.to_timedelta(texts if has_hours else "0:" + texts, errors="coerce")]
        # A time of day starts again at midnight, and minutes with seconds on the hour.
        turn = pd.Timedelta(hours=24 if has_hours else 1)
        readings[0] += turn * (readings[0].ffill().diff() < -0.96 * turn).cumsum()
    elif re.match(r"\d{4}[-/.]", first):
        readings = [pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True).dt.tz_convert(None)]
    else:
        with warnings.catch_warnings(action="ignore"):
            formats = {guess_datetime_format(first, dayfirst=order) or "ISO8601" for order in (False, True)}
        readings = [_in_format(texts, form) for form in sorted(formats)]
    # A swap of day and month either fails to parse or turns midnight into a leap of a month.
    readings.sort(key=lambda times: (times.isna().sum(), times.max() - times.min()))
    best = readings[0]
    unread = np.flatnonzero(best.isna() & texts.notna())
    if len(unread):
        raise DataError(
            f"{clock.name!r} holds {texts[unread[0]]!r} {place(clock, unread[0])}, which is not a date or "
            "time in the form of the others. Write times as 2024-01-31 12:00:00.250, or as seconds."
        )
    if any(other.count() == best.count() and not other.diff().equals(best.diff()) for other in readings[1:]):
        notes.append(
            f"Day and month are ambiguous in {clock.name!r}; took the order that makes the log shortest."
        )
    return best.to_numpy()


def _in_24_hours(time: re.Match[str]) -> str:
    return f"{int(time[1]) % 12 + 12 * (time[3] in 'Pp'):02}{time[2]}"


def _in_format(texts: Any, form: str) -> Any:
    """Date-times in one format, but for the fraction of a second, which writers omit when it is zero."""
    import pandas as pd

    whole = form.replace(".%f", "")
    with_fraction, without = (
        pd.to_datetime(texts, format=variant, errors="coerce", utc=True).dt.tz_convert(None).dt.as_unit("ns")
        for variant in (whole.replace("%S", "%S.%f"), whole)
    )
    return with_fraction.fillna(without)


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


def pauses(t: np.ndarray) -> np.ndarray:
    """Which steps are gaps in a regular clock. A variable-step solver's long steps are none."""
    steps = np.diff(t)
    usual = np.median(steps) if len(steps) else 0.0
    regular = np.sum(np.abs(steps - usual) < 0.5 * usual) >= 0.9 * len(steps)
    return regular & (steps > PAUSE_STEPS * usual)


def without_repeats(t: np.ndarray, values: np.ndarray, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
    """Only the first sample of each stamp. Refuses a clock that goes back or is too coarse."""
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


def running_median(values: np.ndarray, window: int) -> np.ndarray:
    """The median of `window` values around each, with the first and the last repeated beyond the ends."""
    from scipy.ndimage import median_filter

    # Padded here, since SciPy 1.15.0 corrupts memory on an array that is shorter than the window.
    return median_filter(np.pad(values.astype(float), window, mode="edge"), window)[window:-window]
