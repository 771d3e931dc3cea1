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
    """The weights, the gain and the observer, where they have entries to list."""
    states, inputs, ranges = fit.state_names, fit.input_names, _ranges(fit)
    fed_back = [*states, *(f"previous {name}" for name in inputs)]
    weights = None if fit.weights is None else list(fit.weights.values())
    listed = fit.Q_matrix is None and fit.free_directions is not None and weights is None
    entries = [
        ("weights", "Weights of the terms", weights, [list(fit.weights or ())]),
        ("Q_matrix", "Q", fit.Q_matrix, [states, states]),
        ("W_Q", "Terms of Q", fit.W_Q if listed else None, [term_names(fit) if listed else []]),
        ("R", "R", fit.R, [inputs, inputs]),
        ("S", "S, the weight on the change of input", fit.S, [inputs, inputs]),
        ("K", "Gain K, with u = −Kx", fit.K, [inputs, fed_back]),
    ]
    if fit.observer is not None:
        outputs = [f"output {i + 1}" for i in range(fit.observer.gain.shape[1])]
        entries += [
            ("observer_gain", "Observer gain L", fit.observer.gain, [states, outputs]),
            ("sensor_noise", "Sensor noise", fit.observer.sensor_noise, [states]),
            ("process_noise", "Process noise", fit.observer.process_noise, [states]),
        ]
    return [
        _table(
            title,
            array(values),
            names,
            key in ("Q_matrix", "R", "S"),
            fit.intervals.get(key),
            ranges.get(key),
        )
        for key, title, values, names in entries
        if values is not None
    ]


def _ranges(fit: FitRecord) -> Mapping[str, Any]:
    family = fit.equivalent_costs()
    if family is None or not family.count:
        return {}
    sizes = [fit.W_Q, fit.R] if fit.weights is None else [array(list(fit.weights.values()))]
    return family.ranges() if max(len(part.flatten()) for part in sizes) <= _MAX_RANGED_WEIGHTS else {}


def _table(
    title: str, values: np.ndarray, names: list[list[str]], symmetric: bool, interval: Any, span: Any
) -> CostTable:
    places = [place for place in np.ndindex(values.shape) if not symmetric or place[0] <= place[1]]
    if symmetric and np.count_nonzero(values - np.diag(values.diagonal())) == 0 and span is None:
        places = [place for place in places if place[0] == place[1]]
    largest = sorted(sorted(places, key=lambda place: -abs(values[place]))[:_MAX_ROWS])
    floor = LOG_RESOLUTION * np.abs(values[np.isfinite(values)]).max(initial=0)
    rows = [
        TableRow(
            ", ".join(axis[i] for axis, i in zip(names, place, strict=True)),
            number(float(values[place]), floor),
            _between(interval, place, floor),
            _between(span, place, floor),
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
