"""Reading logs and matrices from files. docs/data.md is the reference."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchioc.data.resets import without_resets
from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError, check_choice
from torchioc.io.cells import as_numbers
from torchioc.io.channels import channels, joined
from torchioc.io.clocks import TIME_UNITS
from torchioc.io.contents import Contents, Tally, sentences
from torchioc.io.description import FileDescription, describe
from torchioc.io.episodes import episodes
from torchioc.io.holding import shows_hold
from torchioc.io.options import Preparation, SignalChoice, parsed_where, positive, time_bounds
from torchioc.io.preparation import prepared
from torchioc.io.selectors import Selector, as_list, inventory, resolve
from torchioc.io.signals import recordings
from torchioc.io.sources import list_sources, opened, title
from torchioc.io.state_columns import distinct_names, state_columns


def read_trajectories(
    path_or_paths: Any,
    time: Selector | Sequence[Selector] | None = None,
    states: Selector | Sequence[Selector] | None = None,
    inputs: Selector | Sequence[Selector] | None = None,
    reference: Selector | Sequence[Selector | None] | None = None,
    *,
    input_reference: Selector | Sequence[Selector | None] | None = None,
    context: Selector | Sequence[Selector] | None = None,
    where: Mapping[Selector, Any] | None = None,
    run_id: Selector | None = None,
    run_end: Selector | Sequence[Selector] | None = None,
    sample_period: float | None = None,
    time_unit: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    state_scales: float | Sequence[float] | None = None,
    input_scales: float | Sequence[float] | None = None,
    unwrap: bool | Selector | Sequence[Selector] = False,
    quaternion: bool | Selector | Sequence[Selector] = False,
    rates: bool | Selector | Sequence[Selector] = False,
    rate_filter: float | None = None,
    rate_rule: str = "backward",
    time_range: Sequence[float | None] | None = None,
    trim_idle: bool = False,
    held: bool = False,
    state_names: Sequence[str] | None = None,
    input_names: Sequence[str] | None = None,
) -> Trajectories:
    """Read runs from a path, a glob, a DataFrame, or a list of these.

    A dict of these joins them into one run, and each key is the start of its file's selectors.

    A selector is a column name (case and outer spaces ignored), a 0-based column number, a variable name
    or dotted path, or `name[i]` for one signal of a matrix. Whatever was done to the data on the way is
    listed in the result's `notes`.

    Args:
        time: Selects the time. By default, the clock stored with each signal, or the one named t or time.
            Joined files take one selector for all, or a list with one for each.
        states: Selects the states.
        inputs: Selects the inputs; None gives a log without inputs.
        reference: Selects what is subtracted from each state; None in the list subtracts nothing.
        input_reference: Selects what is subtracted from each input, such as a feedforward.
        context: Selects what the terms of a cost see, such as a goal: signals, or a vector for each run.
            An array that is longer than the run also holds the look-ahead.
        where: Keeps the samples where each of these signals has a value, or lies in a range `(low, high)`.
        run_id: Selects a signal whose values tell the runs apart.
        run_end: Selects flags, any of which marks the last sample of a run. Flags on the first sample
            are recognised, and `run_id` takes a flag too.
        sample_period: Seconds between samples, in place of `time`.
        time_unit: ns, us, ms, s, min, h or day. By default the unit that the file states, or else s.
        sheet: The name or 0-based number of an Excel sheet.
        encoding: The encoding of a text file, where the guess is wrong.
        decimal: "." or ",", where the file leaves that open.
        state_scales: Factors on the selected states and their references; one for all, or one each.
            They replace the conversion of an OpenSim file's degrees to radians.
        input_scales: Factors on the inputs.
        unwrap: The states that are wrapped angles, in radians once scaled; True for all.
        quaternion: The states that form a quaternion: named w, x, y and z, or else with the scalar first.
            The rotation vector from its reference takes their place.
        rates: The states whose rates are appended as `<name>_dot`, taken after the reference is
            subtracted; True for all.
        rate_filter: Derive the rates with the filter a·s/(s + a), a in rad/s, and not by smoothing.
        rate_rule: How that filter was discretised: backward, forward or tustin.
        time_range: `[start, stop]` in seconds on the file's clock; None leaves an end open. Date-times
            and epoch stamps count from the start of each run.
        trim_idle: Leave out segments where the inputs are zero or nothing moves.
        held: Each input was held until the next sample.
        state_names: Names for the states, in place of those in the file.
        input_names: Names for the inputs.
    """
    if time_unit is not None:
        check_choice("time_unit", time_unit, TIME_UNITS)
    if sample_period is not None and (time is not None or time_unit is not None):
        raise DataError("sample_period is in seconds and replaces the clock. Leave out time and time_unit.")
    period = None if sample_period is None else positive(sample_period, "sample_period", "seconds")
    conditions = parsed_where(where)
    selectors = {
        "states": as_list(states),
        "inputs": as_list(inputs),
        "reference": as_list(reference),
        "input_reference": as_list(input_reference),
        "context": as_list(context),
        "where": list(conditions),
        "run_id": as_list(run_id),
        "run_end": as_list(run_end),
    }
    choice = SignalChoice(selectors, list(conditions.values()), time, period, time_unit)
    options = Preparation(
        state_scales=state_scales,
        input_scales=input_scales,
        unwrap=unwrap,
        quaternion=quaternion,
        rates=rates,
        rate_filter=None if rate_filter is None else positive(rate_filter, "rate_filter", "rad/s"),
        rate_rule=rate_rule,
        time_range=None if time_range is None else time_bounds(time_range),
        trim_idle=trim_idle,
        held=held,
        state_names=state_names,
    )

    sources = list_sources(path_or_paths)
    runs: list[tuple[np.ndarray, ...]] = []
    names, layouts = None, set()
    tally: Tally = Counter()
    notes: dict[str, str] = {}  # each note, with the name of the first file that gave it
    for position, source in enumerate(sources):
        remarks: list[str] = []
        with opened(source, position, sheet, encoding, decimal) as files:
            for recording in recordings(channels(files, choice), choice, remarks):
                if not (names or options.held or recording.held):
                    options.held = shows_hold(recording, tally)
                columns = state_columns(recording, options)
                names = names or (
                    columns.names,
                    as_list(input_names) or distinct_names(recording.of("inputs")),
                )
                layouts.add(recording.held)
                for episode in episodes(recording, period):
                    runs += prepared(episode, options, columns, tally)
        for key, file in source.items():
            several = isinstance(file, Path) and (len(sources) > 1 or key)
            for note in files[key].notes + remarks:
                notes.setdefault(note, f"{file.name}: {note}" if several else note)

    said = [*notes.values(), *sentences(tally)]
    if not (runs and names):
        raise DataError(" ".join(["No two samples in a row are left.", *said, _cure(choice, options)]))
    if len(layouts) > 1 and not options.held:
        raise DataError(
            "Some runs have T inputs and others T − 1. Use one layout for all, or pass held=True."
        )
    t, x, u, seen = map(list, zip(*runs, strict=True))
    logged, known = u if selectors["inputs"] else None, seen if selectors["context"] else None
    held = options.held or True in layouts
    return without_resets(Trajectories(t, x, logged, *names, held=held, notes=said, context=known))


def _cure(choice: SignalChoice, options: Preparation) -> str:
    if choice.conditions:
        return "Check the values in where; describe_file lists the signals."
    if options.time_range is not None:
        return "Check time_range, which is in seconds on the file's own clock."
    return "Check the selected signals, or log for longer."


def describe_file(
    path: Any,
    *,
    search: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> FileDescription:
    """The names, shapes, units and rates in a file (the first, of several), and a selection to start from.

    A long listing is folded to a line for each group. `search` lists the names that contain it.
    """
    source = list_sources(path)[0]
    name = title(source.values()) if isinstance(source.get("", Path()), Path) else "The DataFrame"
    with opened(source, 0, sheet, encoding, decimal) as files:
        return describe(joined(files)[0], name, search)


def read_matrix(location: str | os.PathLike[str]) -> np.ndarray:
    """The float64 matrix at `path:selector`, or at a bare path if the file holds only one.

    The shape is kept as stored; a vector becomes a column.
    """
    path, selector = _split_location(os.fspath(location))
    source, *others = list_sources(path)
    if others:
        raise DataError(f"{source['']}: {path!r} matches {len(others)} more files. Name one.")
    with opened(source) as files:
        contents = files[""]
        if contents.fetch:
            raise DataError("It is a bag of signals. Name a file that holds the matrix.")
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
    (variable, signal), *others = resolve(contents, selector, "selector")
    if variable.per_run and signal is not None and signal < len(variable.values):
        return as_numbers(replace(variable, values=variable.values[signal]))
    if others or signal is not None or variable.per_run:
        raise DataError(f"{selector!r} is not one whole matrix. {inventory(contents)}")
    return as_numbers(variable)


def _only_matrix(contents: Contents) -> np.ndarray:
    variables = contents.listed
    if len(variables) == 1 and not variables[0].per_run:
        return as_numbers(variables[0])
    if contents.is_table and variables and all(variable.rows is not None for variable in variables):
        # A column without a name is the index that pandas writes, or follows a trailing delimiter.
        return np.column_stack([as_numbers(variable) for variable in variables if variable.name])
    raise DataError(
        f"It does not hold exactly one matrix. Write path:name to select one. {inventory(contents)}"
    )
