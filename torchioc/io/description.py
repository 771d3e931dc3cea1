"""A listing of a file, with a selection to start from."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchioc.io.cells import cell_text, is_value
from torchioc.io.clocks import known_unit
from torchioc.io.contents import Contents, Variable, folded
from torchioc.io.selectors import Selector, default_clocks

# From the surest sign of an input to the weakest.
_INPUT_WORDS = ("u", "control|ctrl|action", "input", "cmd|command", "force|torque|thrust|voltage|motor|pwm")
_INPUTS = [re.compile(rf"({words})s?\d*") for words in (*_INPUT_WORDS, "feedforward")]
_STATE = re.compile(r"x|states?")
_REFERENCE = re.compile(r"r\d*|ref|reference|desired|target|setpoint|goal")
_RUN = re.compile(r"(run|episode|trial|traj|trajectory)([ _]?(id|no|number))?")
_BOOKKEEPING = re.compile(r"|index|id|sample|step|saturation|status|mode|flag")


class Entry(NamedTuple):
    name: str
    shape: tuple[int, ...]
    unit: str
    remark: str


@dataclass(frozen=True)
class FileDescription:
    """What a file holds; `str` gives the listing. The selection is a guess from the names.

    `suggestion` holds keywords for `read_trajectories`: `states` and `inputs` always, and `time`,
    `sample_period` (a placeholder), `reference` and `run_id` where they apply.
    """

    source: str
    entries: list[Entry]
    numbered: bool  # the entries are columns, and can be selected by their position
    notes: list[str]
    suggestion: dict[str, Selector | float | list[Selector] | list[Selector | None]]

    def __str__(self) -> str:
        rows = [
            (str(i) if self.numbered else "", name, " × ".join(map(str, shape)) or "1", unit, remark)
            for i, (name, shape, unit, remark) in enumerate(self.entries)
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(cell.ljust(w) for cell, w in zip(row, widths, strict=True) if w) for row in rows]
        return "\n".join([f"{self.source} holds:", *(f"  {line.rstrip()}" for line in lines), *self.notes])


def describe(contents: Contents, source: str) -> FileDescription:
    entries = [Entry(v.name, v.values.shape, v.unit, _remark(v)) for v in contents.variables if v.listed]
    notes = list(dict.fromkeys(contents.notes))
    return FileDescription(source, entries, contents.is_table, notes, _suggestion(contents))


def _remark(variable: Variable) -> str:
    if variable.per_run:
        return "one array for each run"
    if variable.values.dtype.kind in "Mm":
        return "dates or times"
    if variable.clock:
        return f"time in {variable.clock.name}"
    return "" if _is_numeric(variable) else "no numbers"


def _is_numeric(variable: Variable) -> bool:
    if variable.values.dtype.kind in "biuf":
        return bool(np.isfinite(variable.values).any())
    return variable.per_run or any(is_value(cell_text(cell)) for cell in variable.values.flat[:100])


def _increases(values: np.ndarray) -> bool:
    return values.dtype.kind in "iuf" and values.ndim == 1 and bool((values[1:] > values[:-1]).all())


def _mentions(variable: Variable, pattern: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(word) for word in re.split(r"[\W_]+", folded(variable.label)))


def _suggestion(contents: Contents) -> dict:
    arrays = [v for v in contents.variables if v.listed and v.values.size > 1]
    runs = [v for v in arrays if _RUN.fullmatch(folded(v.label))]
    clocks = [v.clock for v in arrays if v.clock]
    times = default_clocks(contents)
    signals = [v for v in arrays if _is_numeric(v) and v not in (*runs, *clocks, *times)]
    names = [folded(v.name) for v in contents.variables]
    selectors: dict[Variable, Selector] = {
        v: i
        if contents.is_table and (not v.name or v.name.isdecimal() or names.count(names[i]) > 1)
        else v.name
        for i, v in enumerate(contents.variables)
    }
    if len(signals) == 1 and signals[0].values.ndim == 2:
        whole = signals[0]
        matrix = whole.values if len(whole.values) >= whole.values.shape[1] else whole.values.T
        signals = [Variable(f"{whole.name}[{j}]", column) for j, column in enumerate(matrix.T)]
        selectors |= {v: v.name for v in signals}
    if not times and not clocks:
        times = [v for v in signals if known_unit(v.unit)] or [v for v in signals if _increases(v.values)]
    signals = [v for v in signals if v not in times[:1] and not _BOOKKEEPING.fullmatch(folded(v.label))]
    signals = [v for v in signals if not any(v.name.startswith(f"{other.name}.") for other in signals)]

    references = [v for v in signals if _mentions(v, _REFERENCE)]
    signals = [v for v in signals if v not in references]
    drives = [found for words in _INPUTS if (found := [v for v in signals if _mentions(v, words)])]
    inputs = drives[0] if drives else signals[-1:]
    states = [v for v in signals if v not in inputs and not any(v in found for found in drives)]
    states = states or [v for v in signals if v not in inputs]
    states = [v for v in states if v.values.ndim > 1 and _mentions(v, _STATE)] or states
    suggestion: dict = {"time": selectors[times[0]]} if times else {} if clocks else {"sample_period": 0.01}
    suggestion |= {"states": [selectors[v] for v in states], "inputs": [selectors[v] for v in inputs]}
    paired = [_reference_of(state, references, alone=len(states) == 1) for state in states]
    if any(paired) and all(r or s.values.ndim == 1 for r, s in zip(paired, states, strict=True)):
        suggestion["reference"] = [reference and selectors[reference] for reference in paired]
    if runs:
        suggestion["run_id"] = selectors[runs[0]]
    return suggestion


def _reference_of(state: Variable, references: list[Variable], alone: bool) -> Variable | None:
    for reference in references:
        words = [w for w in re.split(r"[\W_]+", folded(reference.label)) if not _REFERENCE.fullmatch(w)]
        if reference.values.shape == state.values.shape and (alone or "_".join(words) == folded(state.label)):
            return reference
    return None
