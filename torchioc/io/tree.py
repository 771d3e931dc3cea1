"""Nested groups of arrays, as variables with dotted names and the clocks stored beside them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from torchioc.io.clocks import is_time_name
from torchioc.io.contents import Contents, Variable


def tree_contents(tree: dict[str, Any], notes: list[str]) -> Contents:
    """`tree` holds groups (dicts), arrays, variables, text, and lists with one of these for each run."""
    return Contents([v for key, node in tree.items() for v in _variables(str(key), node)], False, notes)


def stacked(items: list[Any]) -> np.ndarray | None:
    """`items` as one array, with NaN for None; or None if their shapes differ."""
    try:
        hole = np.full(np.shape(next((item for item in items if item is not None), np.nan)), np.nan)
        filled = [hole[()] if item is None else item for item in items]
        array = np.array(filled)
        return np.array(filled, dtype=object) if array.dtype.kind == "U" else array
    except ValueError:
        return None


def _variables(name: str, node: Any) -> Iterator[Variable]:
    if isinstance(node, Variable) and node.values.dtype.names:
        node = node.values
    if isinstance(node, np.ndarray) and node.dtype.names:
        node = {key: node[key] for key in node.dtype.names}
    if isinstance(node, Variable):
        yield replace(node, name=name)
    elif isinstance(node, np.ndarray):
        yield Variable(name, node)
    elif isinstance(node, dict):
        yield from _simulink(name, node) or _group(name, node)
    elif isinstance(node, list) and node:
        yield from _runs(name, node)


def _runs(name: str, nodes: list[Any]) -> Iterator[Variable]:
    """Each element as `name[i]`, and what all the elements have as one variable with a run for each."""
    runs = [{v.name: v for v in _variables(name, node)} for node in nodes]
    shared = {}
    for key, first in runs[0].items():
        if all(key in run and not run[key].per_run for run in runs):
            values = np.fromiter((run[key].values for run in runs), dtype=object)
            if all(value.size == 1 for value in values):
                shared[key] = replace(first, values=np.array([value.item() for value in values]))
            else:
                shared[key] = replace(first, values=values, per_run=True)
    for variable in shared.values():
        variable.clock = shared.get(variable.clock.name) if variable.clock else None
        yield variable
    for i, node in enumerate(nodes):
        if isinstance(node, dict) or not shared:
            for variable in _variables(f"{name}[{i}]", node):
                variable.listed = variable.listed and not shared
                yield variable


def _group(name: str, node: dict[str, Any]) -> list[Variable]:
    variables = [v for key, child in node.items() for v in _variables(f"{name}.{key}", child)]
    arrays = [v for v in variables if v.values.size > 1]
    # Ts is as often a sample time, so it is the clock only for want of another.
    keys = [key for key in node if is_time_name(str(key))] or [key for key in node if key == "ts"]
    own = {f"{name}.{key}" for key in keys}
    clocks = [v for v in arrays if v.name in own]
    if len(clocks) == 1:
        signals = [v for v in arrays if v is not clocks[0]]
        for signal in signals:
            signal.clock = signal.clock or clocks[0]
        if len(signals) == 1:
            unit = node.get("unit", node.get("units"))
            signals[0].aliases += (signals[0].name,)
            signals[0].name = name
            signals[0].unit = unit if isinstance(unit, str) else signals[0].unit
    return variables


def _simulink(name: str, node: dict[str, Any]) -> list[Variable]:
    """A structure with time: all its signals side by side under `name`, and each group by itself."""
    signals: Any = node.get("signals")
    groups = signals if isinstance(signals, list) else [signals]
    if not groups or not all(isinstance(g, dict) and isinstance(g.get("values"), np.ndarray) for g in groups):
        return []
    time = node.get("time")
    clock = Variable(f"{name}.time", time.ravel()) if isinstance(time, np.ndarray) and time.size else None
    parts = []
    for i, group in enumerate(groups):
        values = np.atleast_2d(group["values"])
        if values.ndim > 2:
            # Simulink puts time last for matrix signals, and counts their elements column by column.
            values = values.reshape(-1, values.shape[-1], order="F").T
        elif clock and len(values) != len(clock.values):
            values = values.T
        path = f"{name}.signals[{i}]"
        aliases = [f"{path}.values", *([f"{name}.signals.values"] if len(groups) == 1 else [])]
        label = group.get("label")
        if isinstance(label, str) and label.strip("<> "):
            aliases.append(path)
            path = f"{name}.{label.strip('<> ')}"
        parts.append(Variable(path, values, clock=clock, aliases=tuple(aliases), listed=len(groups) > 1))
    whole = []
    if len({len(part.values) for part in parts}) == 1:
        whole = [Variable(name, np.hstack([part.values for part in parts]), clock=clock)]
    return [*whole, *parts, *([clock] if clock else [])]
