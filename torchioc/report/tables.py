"""The entries of a cost as rows of text, each with its uncertainty and its range among equivalent costs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torchioc.numerics.tolerances import LOG_RESOLUTION
from torchioc.record import FitRecord
from torchioc.report.cost_figures import term_names
from torchioc.report.drawing import array

_MAX_ROWS = 36  # the distinct entries of a symmetric matrix of 8 states
# Each range takes two conic programs.
_MAX_RANGED_WEIGHTS = 36


class TableRow(NamedTuple):
    name: str
    value: str
    interval: str
    range: str


class CostTable(NamedTuple):
    title: str
    rows: list[TableRow]
    entries: int  # of which the rows are the largest


def tables(fit: FitRecord) -> list[CostTable]:
    """Q, R and the gain, where they have entries to list."""
    states, inputs = fit.state_names, fit.input_names
    ranges = _ranges(fit)
    found = []
    if fit.Q_matrix is not None:
        found.append(_table(fit, "Q_matrix", "Q", [states, states], ranges))
    elif fit.free_directions is not None:
        found.append(_table(fit, "W_Q", "Terms of Q", [term_names(fit)], ranges))
    found.append(_table(fit, "R", "R", [inputs, inputs], ranges))
    if fit.K is not None:
        found.append(_table(fit, "K", "Gain K, with u = −Kx", [inputs, states], ranges))
    return found


def _ranges(fit: FitRecord) -> Mapping[str, Any]:
    family = fit.equivalent_costs()
    if family is None or not family.count or max(len(fit.W_Q), len(fit.R) ** 2) > _MAX_RANGED_WEIGHTS:
        return {}
    return family.ranges()


def _table(
    fit: FitRecord, key: str, title: str, names: list[list[str]], ranges: Mapping[str, Any]
) -> CostTable:
    values = array(getattr(fit, key))
    symmetric = key in ("Q_matrix", "R")
    places = [place for place in np.ndindex(values.shape) if not symmetric or place[0] <= place[1]]
    if symmetric and np.count_nonzero(values - np.diag(values.diagonal())) == 0 and key not in ranges:
        places = [place for place in places if place[0] == place[1]]
    largest = sorted(sorted(places, key=lambda place: -abs(values[place]))[:_MAX_ROWS])
    floor = LOG_RESOLUTION * np.abs(values).max()
    rows = [
        TableRow(
            ", ".join(axis[i] for axis, i in zip(names, place, strict=True)),
            number(float(values[place]), floor),
            _between(fit.intervals.get(key), place, floor),
            _between(ranges.get(key), place, floor),
        )
        for place in largest
    ]
    return CostTable(title, rows, len(places))


def _between(bounds: Any, place: tuple[int, ...], floor: float) -> str:
    if bounds is None:
        return ""
    low, high = (number(float(side[place]), floor) for side in bounds)
    return low if low == high else f"{low} to {high}"


def number(value: float, floor: float = 0.0) -> str:
    """Five digits; what lies within `floor` of zero is rounding."""
    text = "0" if abs(value) <= floor else f"{value:.5g}"
    return text.replace("inf", "∞").replace("-", "−")


def region(fit: FitRecord) -> list[tuple[str, str, str]]:
    """Each state's name, setpoint and range in the data."""
    columns = zip(fit.state_names, array(fit.setpoint), *map(array, fit.region), strict=True)
    return [(name, number(centre), f"{number(low)} to {number(high)}") for name, centre, low, high in columns]
