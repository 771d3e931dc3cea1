"""The keywords of `read_trajectories` that act on a run, and the states that they name."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchioc.errors import DataError, check_choice
from torchioc.io.attitude import attitude_names, scalar_first
from torchioc.io.contents import folded
from torchioc.io.derived_rates import RATE_RULES
from torchioc.io.selectors import as_list
from torchioc.io.signals import Recording, Signal


@dataclass
class Options:
    state_scales: Any
    input_scales: Any
    unwrap: Any
    quaternion: Any
    rates: Any
    rate_filter: float | None
    rate_rule: str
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
        check_choice("rate_rule", self.rate_rule, RATE_RULES)
        if self.rate_rule != "backward" and not self.rate_filter:
            raise DataError(
                "rate_rule says how a filter was discretised. Pass its rate_filter too, in rad/s."
            )
        if self.time_range is not None:
            self.time_range = _bounds(self.time_range)


class Columns(NamedTuple):
    """What becomes of the selected states. Numbers are their positions as selected."""

    kept: list[int]  # all but the scalar part of each quaternion
    quaternions: list[list[int]]  # each as w, x, y, z
    angles: list[int]
    rates: list[int]
    state_names: list[str]  # of those kept, and then of the rates
    input_names: list[str]


def columns(recording: Recording, options: Options) -> Columns:
    states = recording.of("states")
    names = dict(enumerate(_distinct(states)))
    spellings = {i: [name, states[i].name, states[i].selector] for i, name in names.items()}
    parts = _chosen(options.quaternion, "quaternion", spellings)
    if len(parts) % 4:
        raise DataError(f"quaternion lists {len(parts)} states. List four for each quaternion.")
    quaternions = []
    for start in range(0, len(parts), 4):
        group = scalar_first([states[i] for i in parts[start : start + 4]])
        scalar, *vector = positions = [part.position for part in group]
        quaternions.append(positions)
        del names[scalar], spellings[scalar]
        names |= dict(zip(vector, attitude_names(group), strict=True))
    given = [str(name) for name in as_list(options.state_names)]
    names |= dict(zip(names, given, strict=False))
    spellings = {i: [names[i], *forms] for i, forms in spellings.items()}
    rates = sorted(_chosen(options.rates, "rates", spellings))
    if len(given) not in (0, len(names), len(names) + len(rates)):
        raise DataError(f"state_names has {len(given)} names for {len(names)} states. Give one for each.")
    return Columns(
        kept=list(names),
        quaternions=quaternions,
        angles=[i for i in _chosen(options.unwrap, "unwrap", spellings) if i not in parts],
        rates=rates,
        state_names=[*names.values(), *(given[len(names) :] or [f"{names[i]}_dot" for i in rates])],
        input_names=as_list(options.input_names) or _distinct(recording.of("inputs")),
    )


def _chosen(choice: Any, argument: str, spellings: dict[int, list[str]]) -> list[int]:
    """The positions of the states that `choice` lists, by name or by the selector that chose them."""
    if isinstance(choice, bool):
        return list(spellings) if choice else []
    chosen = []
    for item in map(str, as_list(choice)):
        found = [i for i, forms in spellings.items() if item in forms]
        found = found or [i for i, forms in spellings.items() if folded(item) in map(folded, forms)]
        found = found or [
            i for i, forms in spellings.items() if forms[0].startswith((f"{item}[", f"{item}."))
        ]
        if not found:
            names = ", ".join(forms[0] for forms in spellings.values())
            raise DataError(f"{argument} lists {item!r}, which is no state. Choose from: {names}.")
        chosen += found
    return list(dict.fromkeys(chosen))


def _distinct(signals: list[Signal]) -> list[str]:
    """Names that differ from each other, and that cannot be taken for numbers in an equation."""
    names = [
        s.name if s.name and not s.name.isdecimal() else f"column{s.name or s.selector}" for s in signals
    ]
    return [
        f"{name}_{names[: i + 1].count(name)}" if names.count(name) > 1 else name
        for i, name in enumerate(names)
    ]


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


def scale_factors(scales: Any, count: int, argument: str) -> np.ndarray:
    values = _numbers(as_list(1.0 if scales is None else scales), argument)
    one_for_all = np.ndim(scales) == 0
    if not (one_for_all or values.shape == (count,)) or not np.isfinite(values).all() or not values.all():
        raise DataError(
            f"{argument}={scales!r} must be one non-zero number, or a list of {count}, one for each "
            "selected signal."
        )
    return np.broadcast_to(values, count)
