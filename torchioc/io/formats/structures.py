"""The structures in which Simulink and dSPACE ControlDesk save signals."""

from typing import Any

import numpy as np

from torchioc.io.contents import Variable


def simulink(name: str, node: dict[str, Any]) -> list[Variable]:
    """A structure with time: all its signals side by side under `name`, and each group by itself."""
    groups = _elements(node.get("signals"))
    if not groups or not all(isinstance(group.get("values"), np.ndarray) for group in groups):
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
        if label := _text(group, "label").strip("<> "):
            aliases.append(path)
            path = f"{name}.{label}"
        parts.append(Variable(path, values, clock=clock, aliases=tuple(aliases), listed=len(groups) > 1))
    whole = []
    if len({len(part.values) for part in parts}) == 1:
        whole = [Variable(name, np.hstack([part.values for part in parts]), clock=clock)]
    return [*whole, *parts, *([clock] if clock else [])]


def dspace(name: str, node: dict[str, Any]) -> list[Variable]:
    """A capture: each element of Y under its path in the model, with its clock from X."""
    axes, signals = _elements(node.get("X")), _elements(node.get("Y"))
    if not axes or not all("Data" in axis for axis in axes):
        return []
    clocks = [
        Variable(f"{name}.time{i or ''}", _data(axis), _text(axis, "Unit"), listed=False)
        for i, axis in enumerate(axes)
    ]
    rasters = [_text(axis, "Raster") for axis in axes]
    variables = []
    for signal in signals:
        if not _text(signal, "Name") or not _data(signal).size:
            continue
        if np.size(signal.get("XIndex", [])) == 1:
            clock = clocks[int(signal["XIndex"].item()) - 1]
        else:
            clock = clocks[rasters.index(_text(signal, "Raster")) if len(axes) > 1 else 0]
        stored = "/".join(filter(None, [_text(signal, "Path"), _text(signal, "Name")]))
        path = " ".join(stored.replace('"', "").replace("/", ".").split())
        variables.append(Variable(path, _data(signal), _text(signal, "Unit"), clock, aliases=(stored,)))
    return variables


def _elements(node: Any) -> list[dict[str, Any]]:
    """The elements of a structure array, which may be a single structure; none of anything else."""
    elements = node if isinstance(node, list) else [node]
    return elements if all(isinstance(element, dict) for element in elements) else []


def _text(element: dict[str, Any], field: str) -> str:
    return element[field] if isinstance(element.get(field), str) else ""


def _data(element: dict[str, Any]) -> np.ndarray:
    data = element.get("Data")
    return np.atleast_1d(data.squeeze()) if isinstance(data, np.ndarray) else np.empty(0)
