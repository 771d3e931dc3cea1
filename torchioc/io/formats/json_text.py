"""JSON and JSON Lines: columns, records, and signals with their own time stamps."""

import json
from typing import Any

import numpy as np

from torchioc.errors import DataError
from torchioc.io.cells import is_value
from torchioc.io.clocks import is_time_name
from torchioc.io.contents import Contents
from torchioc.io.formats.tree import stacked, tree_contents


def read_json(text: bytes, notes: list[str]) -> Contents:
    tree = _node(_parsed(text), notes)
    contents = tree_contents(tree if isinstance(tree, dict) else {"data": tree})
    contents.is_table = all(v.values.ndim == 1 and not (v.clock or v.per_run) for v in contents.variables)
    return contents


def _parsed(text: bytes) -> Any:
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return json.loads(b"[" + b",\n".join(line for line in text.splitlines() if line.strip()) + b"]")
    except json.JSONDecodeError as error:
        raise DataError(
            f"It is not valid JSON ({error}). Correct that place; JSON has no comments or trailing commas."
        ) from None


def _node(value: Any, notes: list[str]) -> Any:
    if isinstance(value, dict):
        return _object(value, notes)
    if not isinstance(value, list):
        return np.array(value) if isinstance(value, int | float) else value
    if _has_header(value):
        return _columns(value[0], value[1:], notes)
    records = [item for item in value if isinstance(item, dict)]
    if not records:
        array = stacked(value)
        return [_node(item, notes) for item in value] if array is None else array
    names = [record.get("name") for record in records]
    if all(isinstance(name, str) for name in names) and len(set(names)) == len(names):
        stamped = (isinstance(v, list) and is_time_name(k) for k, v in records[0].items())
        if any(stamped) and sum(isinstance(v, list) for v in records[0].values()) == 2:
            return {name: _node(record, notes) for name, record in zip(names, records, strict=True)}
    keys = dict.fromkeys(key for record in records for key in record)
    rows = [item if isinstance(item, dict) else {} for item in value]
    return {key: _node([row.get(key) for row in rows], notes) for key in keys}


def _has_header(rows: list[Any]) -> bool:
    is_grid = len(rows) > 1 and all(isinstance(row, list) and len(row) == len(rows[0]) for row in rows)
    return is_grid and all(isinstance(cell, str) and not is_value(cell) for cell in rows[0])


def _columns(names: list[Any], rows: list[Any], notes: list[str]) -> dict[str, Any]:
    if len(set(map(str, names))) < len(names):
        raise DataError(f"Its columns are named {names}. Give each a name of its own.")
    columns = zip(names, zip(*rows, strict=True), strict=True)
    return {str(name): _node(list(column), notes) for name, column in columns}


def _object(value: dict[str, Any], notes: list[str]) -> Any:
    if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
        index = {"index": _node(value["index"], notes)} if "index" in value else {}
        columns = _columns(value["columns"], value["data"], notes)
        return columns if "index" in columns else columns | index
    if len(value) > 1 and all(map(is_value, value)):
        # pandas keys each column by the index, which is the time unless it counts rows.
        if all(key.isdigit() and int(key) < 10**9 for key in value):
            return _node([value[key] for key in sorted(value, key=int)], notes)
        return {"time": stacked(list(value)), "values": _node(list(value.values()), notes)}
    group = {key: _node(child, notes) for key, child in value.items()}
    arrays = {key: child for key, child in group.items() if isinstance(child, np.ndarray) and child.ndim}
    if len(arrays) > 1 and not any(map(is_time_name, group)) and all(map(_is_pairs, arrays.values())):
        notes.append("Read each list of pairs as [time, value].")
        group |= {key: {"time": pairs[:, 0], "values": pairs[:, 1]} for key, pairs in arrays.items()}
    return group


def _is_pairs(array: np.ndarray) -> bool:
    if array.ndim != 2 or array.shape[1] != 2 or len(array) < 5:
        return False
    stamps = np.array(array[:, 0].tolist())
    return stamps.dtype.kind in "iufU" and bool((stamps[1:] >= stamps[:-1]).all())
