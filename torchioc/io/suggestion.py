"""A selection to start from, guessed from the names in a file."""

import re
from collections import Counter

import numpy as np

from torchioc.data.trajectories import MAX_STATES
from torchioc.io.cells import cell_text, is_value
from torchioc.io.clocks import known_unit
from torchioc.io.contents import Contents, Variable, folded
from torchioc.io.selectors import Selector, default_clocks

# From the surest sign of an input to the weakest.
_INPUT_WORDS = ("u", "control|ctrl|action", "input", "cmd|command", "force|torque|thrust|voltage|motor|pwm")
_INPUTS = [re.compile(rf"({words})s?\d*") for words in (*_INPUT_WORDS, "feedforward")]
_STATE = re.compile(r"x|states?|obs|observations?")
_REFERENCE = re.compile(r"r\d*|ref|reference|desired|target|setpoint|goal")
_RUN = re.compile(r"(run|episode|trial|traj|trajectory)([ _]?(id|idx|index|no|number))?")
_END = re.compile(
    r"(next\.)?dones?|terminals?|terminated|terminations?|truncated|truncations?|timeouts?|episode_starts?"
)
_BOOKKEEPING = re.compile(
    rf"|(\w+_)?index|id|sample|step|saturation|status|mode|flag|(next\.)?rewards?|{_END.pattern}"
)
_MOTION = re.compile(r"position|velocity|attitude|angle|pose|twist|odom")
_NO_MOTION = re.compile(r"covariance|timestamp|reset|status|layout")
_MANY = 12  # signals: more make a command that nobody would start from


def is_numeric(variable: Variable) -> bool:
    if variable.values.dtype.kind in "biuf":
        return variable.values.dtype.kind != "f" or bool(np.isfinite(variable.values).any())
    return variable.per_run or any(is_value(cell_text(cell)) for cell in variable.values.flat[:100])


def _increases(values: np.ndarray) -> bool:
    return values.dtype.kind in "iuf" and values.ndim == 1 and bool((values[1:] > values[:-1]).all())


def _mentions(variable: Variable, pattern: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(word) for word in re.split(r"[\W_]+", folded(variable.label)))


def suggested(contents: Contents) -> dict:
    arrays = [v for v in contents.listed if v.values.size > 1 or v.per_run]
    runs = [v for v in arrays if _RUN.fullmatch(folded(v.label)) and not v.per_run]
    clocks = {v.clock for v in arrays if v.clock}
    times = default_clocks(contents)
    signals = [v for v in arrays if is_numeric(v) and v not in clocks and v not in (*runs, *times)]
    # LVM's X column is a clock again, and a bag's widest arrays are images and scans.
    signals = [v for v in signals if not v.clock or v.name != v.clock.name]
    signals = [v for v in signals if not contents.fetch or v.values[0].size <= MAX_STATES]
    names = Counter(folded(v.name) for v in contents.variables)
    selectors: dict[Variable, Selector] = {
        v: i
        if contents.is_table and (not v.name or v.name.isdecimal() or names[folded(v.name)] > 1)
        else v.name
        for i, v in enumerate(contents.variables)
    }
    if len(signals) == 1 and signals[0].values.ndim == 2 and not contents.fetch:
        whole = signals[0]
        matrix = whole.values if len(whole.values) >= whole.values.shape[1] else whole.values.T
        signals = [Variable(f"{whole.name}[{j}]", column) for j, column in enumerate(matrix.T)]
        selectors |= {v: v.name for v in signals}
    if not times and not clocks:
        times = [v for v in signals if known_unit(v.unit)] or [v for v in signals if _increases(v.values)]
    signals = [v for v in signals if v not in times[:1] and not _BOOKKEEPING.fullmatch(folded(v.label))]
    wholes = {v.name for v in signals}
    signals = [v for v in signals if v.name.rpartition(".")[0] not in wholes]
    if len(signals) > _MANY and clocks:
        signals = _likeliest(signals)

    references = [v for v in signals if _mentions(v, _REFERENCE)]
    signals = [v for v in signals if v not in references]
    drives = [found for words in _INPUTS if (found := [v for v in signals if _mentions(v, words)])]
    inputs = drives[0] if drives else signals[-1:]
    states = [v for v in signals if v not in inputs and not any(v in found for found in drives)]
    states = states or [v for v in signals if v not in inputs]
    states, inputs = (states, inputs) if states else (inputs, [])
    states = [v for v in states if (v.values.ndim > 1 or v.per_run) and _mentions(v, _STATE)] or states
    suggestion: dict = {"time": selectors[times[0]]} if times else {} if clocks else {"sample_period": 0.01}
    suggestion |= {"states": [selectors[v] for v in states], "inputs": [selectors[v] for v in inputs]}
    paired = [_reference_of(state, references, alone=len(states) == 1) for state in states]
    if any(paired) and all(r or s.values.ndim == 1 for r, s in zip(paired, states, strict=True)):
        suggestion["reference"] = [reference and selectors[reference] for reference in paired]
    # An environment holds each action for one step. One action less than states says so already.
    if (
        inputs
        and folded(inputs[0].label) in ("action", "actions")
        and _samples(inputs[0]) == _samples(states[0])
    ):
        suggestion["held"] = True
    if runs:
        suggestion["run_id"] = selectors[runs[0]]
    elif ends := [v for v in arrays if _END.fullmatch(folded(v.label)) and not v.per_run]:
        suggestion["run_end"] = [selectors[v] for v in ends]
    return suggestion


def _samples(variable: Variable) -> int:
    return len(variable.values[0] if variable.per_run else variable.values)


def _likeliest(signals: list[Variable]) -> list[Variable]:
    """Of a robot's many signals, the motions and the commands that were logged fastest."""
    signals = sorted(signals, key=lambda v: -len(v.values))
    signals = [v for v in signals if not _mentions(v, _NO_MOTION)]
    drives = [v for v in signals if any(_mentions(v, words) for words in _INPUTS)]
    drives = [v for v in drives if v.clock is drives[0].clock][:2]
    motions = [v for v in signals if _mentions(v, _MOTION) and v not in drives]
    return (motions or signals)[: _MANY // 2] + drives


def _reference_of(state: Variable, references: list[Variable], alone: bool) -> Variable | None:
    for reference in references:
        words = [w for w in re.split(r"[\W_]+", folded(reference.label)) if not _REFERENCE.fullmatch(w)]
        if reference.values.shape == state.values.shape and (alone or "_".join(words) == folded(state.label)):
            return reference
    return None
