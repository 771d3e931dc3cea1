"""Nested groups of arrays, as variables with dotted names and the clocks stored beside them."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from torchioc.io.clocks import is_time_name
from torchioc.io.contents import Contents, Variable, each_run, natural_order
from torchioc.io.formats.structures import dspace, simulink

# Other numbered groups, such as motor1 and motor2, are parts of one run.
_EPISODE = re.compile(
    r"(ep(isode)?|demo(nstration)?|traj(ectory)?|rollout|run|trial|exp(eriment)?|test|)[ _#-]*\d+",
    re.IGNORECASE,
)


def tree_contents(tree: dict[str, Any]) -> Contents:
    """`tree` holds groups (dicts), arrays, variables, text, and lists with one of these for each run."""
    return Contents(_members("", tree))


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
    elif isinstance(node, dict) and (capture := dspace(name, node)):
        yield from capture + _unlisted(_group(name, node))
    elif isinstance(node, dict):
        yield from simulink(name, node) or _group(name, node)
    elif isinstance(node, list) and node:
        shared = _shared([list(_variables(name, element)) for element in node])
        yield from shared
        for i, element in enumerate(node):
            if isinstance(element, dict) or not shared:
                own = list(_variables(f"{name}[{i}]", element))
                yield from _unlisted(own) if shared else own


def _members(prefix: str, node: dict[str, Any]) -> list[Variable]:
    """The variables in a group. What all its episodes have is named as if it lay in the group itself."""
    members = {key: list(_variables(f"{prefix}{key}", child)) for key, child in node.items()}
    groups = sorted((key for key in node if isinstance(node[key], dict) and members[key]), key=natural_order)
    numbered = [key for key in groups if str(key)[-1:].isdigit()]
    with_actions = {key for key in numbered if {"action", "actions"} & set(node[key])}
    episodes = [key for key in numbered if key in with_actions or _EPISODE.fullmatch(str(key))]
    shared = []
    if episodes and not any(key in node for key in node[episodes[0]] if not is_time_name(str(key))):
        shared = _shared([list(_variables("", node[key])) for key in episodes])
        names = {variable.name for variable in shared}
        for key in episodes:
            _unlisted([v for v in members[key] if v.name.removeprefix(f"{prefix}{key}") in names])
    for variable in shared:
        variable.name = prefix + (variable.name or variable.aliases[-1]).removeprefix(".")
        variable.time_first |= bool(with_actions)  # as reinforcement learning stores its steps
    return shared + [variable for variables in members.values() for variable in variables]


def _shared(elements: list[list[Variable]]) -> list[Variable]:
    """What all the elements have, each as one variable with a run for each element."""
    runs = [{variable.name: variable for variable in variables} for variables in elements]
    keys = [key for key in runs[0] if all(key in run and not run[key].per_run for run in runs)]
    shared = {key: _over_runs([run[key] for run in runs]) for key in keys}
    for key, variable in shared.items():
        clocks = [clock for run in runs if (clock := run[key].clock)]
        timed = len(clocks) == len(runs)
        variable.clock = (shared.get(clocks[0].name) or _over_runs(clocks)) if timed else None
    return list(shared.values())


def _over_runs(variables: list[Variable]) -> Variable:
    arrays = [variable.values for variable in variables]
    if all(array.size == 1 for array in arrays):
        return replace(variables[0], values=np.array([array.item() for array in arrays]))
    lengths_differ = len({array.shape[:1] for array in arrays}) > 1
    time_first = lengths_differ and len({array.shape[1:] for array in arrays}) == 1
    return replace(variables[0], values=each_run(arrays), per_run=True, time_first=time_first)


def _unlisted(variables: list[Variable]) -> list[Variable]:
    for variable in variables:
        variable.listed = False
    return variables


def _group(name: str, node: dict[str, Any]) -> list[Variable]:
    variables = _members(f"{name}.", node)
    arrays = [v for v in variables if v.values.size > 1 or v.per_run]
    # Ts is as often a sample time, so it is the clock only for want of another.
    keys = [key for key in node if is_time_name(str(key))] or [key for key in node if key == "ts"]
    clocks = [v for v in arrays if v.name in {f"{name}.{key}" for key in keys}]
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
