"""The keywords of `read_trajectories`, checked before any file is opened."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from torchioc.errors import DataError, check_choice
from torchioc.io.derived_rates import RATE_RULES
from torchioc.io.selectors import as_list

# The arguments whose signals only say which samples belong together.
FLAGS = ("where", "run_id", "run_end")
# Each reference, and the argument that it is subtracted from.
REFERENCES = {"reference": "states", "input_reference": "inputs"}
# The arguments whose signals are set by someone, so that they may step, or be logged only when they change.
TARGETS = (*REFERENCES, "context")


class SignalChoice(NamedTuple):
    """The keywords that choose signals."""

    selectors: dict[str, list[Any]]  # by argument
    conditions: list[Any]  # one for each selector of `where`
    time: Any
    sample_period: float | None
    time_unit: str | None


@dataclass
class Preparation:
    """The keywords that act on a run."""

    state_scales: Any
    input_scales: Any
    unwrap: Any
    quaternion: Any
    rates: Any
    rate_filter: float | None
    rate_rule: str
    time_range: tuple[float, float] | None
    trim_idle: bool
    held: bool
    state_names: Any

    def __post_init__(self) -> None:
        for argument in ("trim_idle", "held"):
            if getattr(self, argument) not in (True, False, None):
                raise DataError(f"{argument}={getattr(self, argument)!r} must be True or False.")
        if self.rate_filter and (self.rates is None or self.rates is False):
            raise DataError(
                "rate_filter is set, but no rates are derived. Pass rates=True or a list of states."
            )
        check_choice("rate_rule", self.rate_rule, RATE_RULES)
        if self.rate_rule != "backward" and not self.rate_filter:
            raise DataError(
                "rate_rule says how a filter was discretised. Pass its rate_filter too, in rad/s."
            )


def _numbers(values: list[Any], argument: str) -> np.ndarray:
    try:
        return np.array(["" if isinstance(value, bool) else value for value in values], dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{argument} holds {', '.join(map(repr, values))}. It takes numbers.") from None


def positive(value: Any, argument: str, unit: str) -> float:
    numbers = _numbers([value], argument)
    if numbers.shape != (1,) or not 0 < numbers[0] < np.inf:
        raise DataError(f"{argument}={value!r} must be a positive number, in {unit}.")
    return float(numbers[0])


def time_bounds(time_range: Any) -> tuple[float, float]:
    ends = _numbers(as_list(time_range), "time_range")
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise DataError(
            f"time_range={time_range!r} must be [start, stop] in seconds, with start before stop. "
            "None (null on the command line) leaves an end open."
        )
    return tuple(np.where(np.isnan(ends), [-np.inf, np.inf], ends))


def scale_factors(scales: Any, count: int, argument: str) -> np.ndarray:
    values = _numbers(as_list(1.0 if scales is None else scales), argument)
    if (
        not (np.ndim(scales) == 0 or values.shape == (count,))
        or not (np.isfinite(values) & (values != 0)).all()
    ):
        raise DataError(
            f"{argument}={scales!r} must be one non-zero number, or a list of {count}, one for each "
            "selected signal."
        )
    return np.broadcast_to(values, count)


def parsed_where(where: Any) -> dict[Any, Any]:
    """Each selector's condition: a text, or a range (low, high), whose ends may be equal."""
    try:
        conditions = {} if where is None else dict(where)
    except (TypeError, ValueError):
        raise DataError(f"where={where!r} must map signals to values, as in where={{'mode': 3}}.") from None
    return {
        key: wanted if isinstance(wanted, str) else _range(key, wanted) for key, wanted in conditions.items()
    }


def _range(selector: Any, condition: Any) -> tuple[Any, Any]:
    ends = list(condition) if isinstance(condition, list | tuple | np.ndarray) else [condition] * 2
    if condition is not None and len(ends) == 2 and all(isinstance(e, Real | np.bool_ | None) for e in ends):
        low, high = -np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]
        if low <= high:
            return low, high
    raise DataError(
        f"where asks that {selector} be {condition!r}. Give one value, or a range (low, high) in "
        "which None (null on the command line) leaves an end open."
    )
