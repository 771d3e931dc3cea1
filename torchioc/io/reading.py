"""Reading logs and matrices from files. docs/data.md is the reference."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError, check_choice
from torchioc.io.alignment import Tally, sentences
from torchioc.io.cells import as_numbers
from torchioc.io.clocks import TIME_UNITS
from torchioc.io.contents import Contents
from torchioc.io.description import FileDescription, describe
from torchioc.io.preparation import Piece, Preparation, positive
from torchioc.io.selectors import Selector, inventory, resolve
from torchioc.io.signals import Selection, recordings
from torchioc.io.sources import Source, blaming, list_sources, load


def read_trajectories(
    path_or_paths: "Source | Iterable[Source]",
    time: Selector | None = None,
    states: Selector | Sequence[Selector] | None = None,
    inputs: Selector | Sequence[Selector] | None = None,
    reference: Selector | Sequence[Selector | None] | None = None,
    *,
    run_id: Selector | None = None,
    sample_period: float | None = None,
    time_unit: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    state_scales: float | Sequence[float] | None = None,
    input_scales: float | Sequence[float] | None = None,
    unwrap: bool | Selector | Sequence[Selector] = False,
    rates: bool | Selector | Sequence[Selector] = False,
    rate_filter: float | None = None,
    time_range: Sequence[float | None] | None = None,
    trim_idle: bool = False,
    held: bool = False,
    state_names: Sequence[str] | None = None,
    input_names: Sequence[str] | None = None,
) -> Trajectories:
    """Read runs from a path, a glob, a DataFrame, or a list of these.

    A selector is a column name (case and outer spaces ignored), a 0-based column number, a variable name
    or dotted path, or `name[i]` for one signal of a matrix. Whatever was done to the data on the way is
    listed in the result's `notes`.

    Args:
        time: Selects the time. By default, the clock stored with each signal, or the one named t or time.
        states: Selects the states.
        inputs: Selects the inputs.
        reference: Selects what is subtracted from each state; None in the list subtracts nothing.
        run_id: Selects a column whose values tell the runs apart.
        sample_period: Seconds between samples, in place of `time`.
        time_unit: ns, us, ms, s, min, h or day. By default the unit that the file states, or else s.
        sheet: The name or 0-based number of an Excel sheet.
        encoding: The encoding of a text file, where the guess is wrong.
        decimal: "." or ",", where the file leaves that open.
        state_scales: Factors on the selected states and their references; one for all, or one each.
        input_scales: Factors on the inputs.
        unwrap: The states that are wrapped angles, in radians once scaled; True for all.
        rates: The states whose rates are appended as `<name>_dot`, taken after the reference is
            subtracted; True for all.
        rate_filter: Derive the rates with the filter a·s/(s + a), a in rad/s, and not by smoothing.
        time_range: `[start, stop]` in seconds on the file's clock; None leaves an end open. Date-times
            and epoch stamps count from the start of each run.
        trim_idle: Leave out stretches where the inputs are zero or nothing moves.
        held: Each input was held until the next sample.
        state_names: Names for the states, in place of those in the file.
        input_names: Names for the inputs.
    """
    if time_unit is not None:
        check_choice("time_unit", time_unit, TIME_UNITS)
    if sample_period is not None and (time is not None or time_unit is not None):
        raise DataError("sample_period is in seconds and replaces the clock. Leave out time and time_unit.")
    period = positive(sample_period, "sample_period", "seconds")
    selection = Selection(time, states, inputs, reference, run_id, period, time_unit)
    preparation = Preparation(
        state_scales=state_scales,
        input_scales=input_scales,
        unwrap=unwrap,
        rates=rates,
        rate_filter=rate_filter,
        time_range=time_range,
        trim_idle=trim_idle,
        held=held,
        state_names=state_names,
        input_names=input_names,
    )
    pieces: list[Piece] = []
    names, layouts = [], set()
    tally: Tally = Counter()
    notes: list[str] = []
    sources = list_sources(path_or_paths)
    for position, source in enumerate(sources):
        with blaming(source, position):
            contents = load(source, sheet, encoding, decimal)
            for recording in recordings(contents, selection):
                names.append(preparation.names(recording))
                layouts.add(recording.held)
                pieces += preparation.pieces(recording, tally)
        prefix = f"{source.name}: " if isinstance(source, Path) and len(sources) > 1 else ""
        notes += [prefix + note for note in dict.fromkeys(contents.notes) if not _is_among(note, notes)]
    notes += sentences(tally)
    if not pieces:
        raise DataError(" ".join(["No two samples in a row are left.", *notes, _cure(preparation)]))
    if len(layouts) > 1 and not held:
        raise DataError(
            "Some runs have T inputs and others T − 1. Use one layout for all, or pass held=True."
        )
    t, x, u = (list(arrays) for arrays in zip(*pieces, strict=True))
    return Trajectories(t, x, u, *names[0], held=bool(held) or True in layouts, notes=notes)


def _is_among(note: str, notes: list[str]) -> bool:
    return any(known.endswith(note) for known in notes)


def _cure(preparation: Preparation) -> str:
    if preparation.time_range is not None:
        return "Check time_range, which is in seconds on the file's own clock."
    return "Check the selected signals, or log for longer."


def describe_file(
    path: "Source | Iterable[Source]",
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> FileDescription:
    """The names, shapes and units in a file (the first, of several), and a selection to start from."""
    source = list_sources(path)[0]
    with blaming(source):
        contents = load(source, sheet, encoding, decimal)
    return describe(contents, str(source) if isinstance(source, Path) else "The DataFrame")


def read_matrix(location: str | os.PathLike[str]) -> np.ndarray:
    """The float64 matrix at `path:selector`, or at a bare path if the file holds only one.

    The shape is kept as stored; a vector becomes a column.
    """
    path, selector = _split_location(os.fspath(location))
    source, *others = list_sources(path)
    with blaming(source):
        if others:
            raise DataError(f"{path!r} matches {len(others)} more files. Name one.")
        contents = load(source)
        matrix = _only_matrix(contents) if selector is None else _selected_matrix(contents, selector)
        if matrix.ndim > 2 or not matrix.size:
            raise DataError(f"The array has shape {matrix.shape}. Select a matrix.")
        if not np.isfinite(matrix).all():
            raise DataError("The matrix has empty or non-finite cells. Fill them in.")
    return np.array(matrix.reshape(-1, 1) if matrix.ndim < 2 else matrix, order="C")


def _split_location(location: str) -> tuple[str, str | None]:
    """The longest existing path before a colon wins, since names and drive letters have colons too."""
    colons = [i for i, letter in enumerate(location) if letter == ":"]
    for end in [len(location), *reversed(colons)]:
        if os.path.isfile(os.path.expanduser(location[:end])):
            return location[:end], location[end + 1 :] or None
    path, _, selector = location.rpartition(":")
    return (path, selector) if len(path) > 1 else (location, None)


def _selected_matrix(contents: Contents, selector: str) -> np.ndarray:
    variable, signal = resolve(contents, selector, "selector")
    if variable.per_run and signal is not None and signal < len(variable.values):
        return as_numbers(replace(variable, values=variable.values[signal]))
    if signal is not None or variable.per_run:
        raise DataError(f"{selector!r} is not one whole matrix. {inventory(contents)}")
    return as_numbers(variable)


def _only_matrix(contents: Contents) -> np.ndarray:
    variables = [variable for variable in contents.variables if variable.listed]
    if len(variables) == 1 and not variables[0].per_run:
        return as_numbers(variables[0])
    if contents.is_table and variables and all(variable.rows is not None for variable in variables):
        # A column without a name is the index that pandas writes, or follows a trailing delimiter.
        return np.column_stack([as_numbers(variable) for variable in variables if variable.name])
    raise DataError(
        f"It does not hold exactly one matrix. Write path:name to select one. {inventory(contents)}"
    )
