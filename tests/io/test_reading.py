"""Several runs, holes, selectors, listings, matrices, refusals, and logs from real rigs."""

import gzip
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from outside_data import DATA, needs_real_logs

from torchioc import DataError, read_trajectories
from torchioc.io import contents
from torchioc.io.reading import describe_file, read_matrix

T = np.arange(40) / 8
X = np.random.default_rng(0).normal(size=(3, 40, 2))
U = np.random.default_rng(1).normal(size=(3, 40, 1))
FRAMES = [pd.DataFrame({"t": T, "a": x[:, 0], "b": x[:, 1], "u": u[:, 0]}) for x, u in zip(X, U, strict=True)]
HEADER, *ROWS = FRAMES[0].to_csv(index=False).splitlines()
NAMED = {"states": ["a", "b"], "inputs": "u"}
WHOLE = {"states": "x", "inputs": "u"}


def assert_runs(demos, x=X, u=U):
    assert len(demos) == len(x)
    for run, states, inputs in zip(demos, x, u, strict=True):
        np.testing.assert_allclose(run.t, T[: len(states)], atol=1e-12)
        np.testing.assert_array_equal(run.x, states)
        np.testing.assert_array_equal(run.u, inputs)


def written(folder, *lines):
    (folder / "log.csv").write_text("\n".join(lines), encoding="utf-8")
    return folder / "log.csv"


def test_files_globs_and_frames_are_runs(tmp_path):
    folder = tmp_path / "day [1]"
    folder.mkdir()
    paths = [folder / f"run{number}.csv" for number in (2, 9, 10)]
    for path, frame in zip(paths, FRAMES, strict=True):
        frame.to_csv(path, index=False)
    for source in (paths, folder / "run*.csv", FRAMES, [str(paths[0]), FRAMES[1].iloc[:, ::-1], paths[2]]):
        assert_runs(read_trajectories(source, **NAMED))


@pytest.mark.parametrize("labels", [(7, 3, 5), ("c", "a", "b")], ids=["numbers", "words"])
@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize("clock", [{}, {"sample_period": 0.125}], ids=["stamps", "period"])
def test_a_run_id_column_tells_runs_apart(labels, interleaved, clock, tmp_path):
    frame = pd.concat([frame.assign(trial=label) for frame, label in zip(FRAMES, labels, strict=True)])
    (frame.sort_values("t", kind="stable") if interleaved else frame).to_csv(tmp_path / "log", index=False)
    assert_runs(read_trajectories(tmp_path / "log", run_id="trial", **NAMED, **clock))


@pytest.mark.parametrize("t", [T, np.tile(T, (3, 1))], ids=["one clock", "one each"])
@pytest.mark.parametrize("u", [U, U[..., 0]], ids=["matrices", "vectors"])
def test_a_batch_is_several_runs(t, u, tmp_path):
    np.savez(tmp_path / "log.npz", t=t, x=X, u=u)
    assert_runs(read_trajectories(tmp_path / "log.npz", **WHOLE))


def test_cells_structure_arrays_and_lists_hold_runs_of_unequal_length(tmp_path):
    runs = [(T[:k], x[:k], u[:k]) for k, x, u in zip((40, 9, 25), X, U, strict=True)]
    structures = np.array(runs, dtype=[(name, "O") for name in "txu"])
    scipy.io.savemat(tmp_path / "structures.mat", {"runs": structures})
    scipy.io.savemat(tmp_path / "cells.mat", {name: structures[name] for name in "txu"})
    records = [{name: run[name].tolist() for name in "txu"} for run in structures]
    (tmp_path / "lists.json").write_text(json.dumps(records))
    for path in tmp_path.iterdir():
        assert_runs(read_trajectories(path, **WHOLE), structures["x"], structures["u"])


@pytest.mark.parametrize("runs", [0, slice(None)], ids=["one run", "batch"])
def test_one_input_less_means_held(runs, tmp_path):
    np.savez(tmp_path / "log.npz", t=T, x=X[runs], u=U[runs, :-1])
    demos = read_trajectories(tmp_path / "log.npz", **WHOLE)
    assert demos.held
    np.testing.assert_array_equal(demos.u[:40], U[0, [*range(39), 38]])


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "#N/A", "#DIV/0!", "-"])
def test_an_empty_cell_splits_the_run(cell, tmp_path):
    demos = read_trajectories(written(tmp_path, HEADER, *ROWS[:12], f"1.5,{cell},1,1", *ROWS[13:]), **NAMED)
    assert_runs(demos, [X[0, :12], X[0, 13:]], [U[0, :12], U[0, 13:]])
    assert demos.notes == ("Dropped 1 sample with empty or non-finite cells in a, and split the run there.",)


def test_an_empty_cell_in_an_unused_column_changes_nothing():
    demos = read_trajectories(FRAMES[0].assign(spare=np.where(T == 1, np.nan, 0)), **NAMED)
    assert_runs(demos, X[:1], U[:1])
    assert not demos.notes


def test_a_pause_splits_the_run():
    demos = read_trajectories(FRAMES[0].assign(t=T + 60 * (T >= 2)), **NAMED)
    assert_runs(demos, np.split(X[0], [16]), np.split(U[0], [16]))
    assert "pauses" in demos.notes[0]


def test_a_last_row_that_was_cut_short_is_dropped(tmp_path):
    demos = read_trajectories(written(tmp_path, HEADER, *ROWS, "5.0,0.3"), **NAMED)
    assert_runs(demos, X[:1], U[:1])
    assert "too few cells, the first being row 42" in demos.notes[0]


def test_a_spoiled_first_row_is_not_taken_for_names_in_silence(tmp_path):
    demos = read_trajectories(written(tmp_path, f"about {ROWS[0]}", *ROWS[1:]), 0, [1, 2], 3)
    assert_runs(demos, X[:1, 1:], U[:1, 1:])
    assert "Took row 1 for the names" in demos.notes[0]


def test_a_signals_own_missing_stamp_is_named(tmp_path):
    signals = {name: {"t": T.tolist(), "values": FRAMES[0][name].tolist()} for name in "abu"}
    signals["a"]["t"][0] = None
    demos = read_trajectories(written(tmp_path, json.dumps(signals)), **NAMED)
    assert_runs(demos, X[:1, 1:], U[:1, 1:])
    assert "Dropped 1 sample of a without a time stamp." in demos.notes


def test_a_mark_that_may_group_thousands_is_named(tmp_path):
    path = written(tmp_path, "t;a;b;u", *(f"{k};1.{k:03};{k};1" for k in range(9)))
    assert "decimal mark, as in 1.000" in read_trajectories(path, **NAMED).notes[0]
    assert read_trajectories(path, decimal=",", **NAMED).x[:, 0].tolist() == list(range(1000, 1009))


def test_stamps_that_may_be_a_spreadsheets_dates_are_named():
    frame = FRAMES[0].assign(t=45352 + T / 24)
    assert "spreadsheet's dates" in read_trajectories(frame, **NAMED).notes[0]
    np.testing.assert_allclose(read_trajectories(frame, time_unit="day", **NAMED).t, 3600 * T, atol=1e-5)


def test_dates_with_dots_are_no_times_of_day():
    frame = FRAMES[0].assign(t=pd.date_range("2024-03-01", periods=40).strftime("%d.%m.%Y"))
    np.testing.assert_array_equal(read_trajectories(frame, **NAMED).t, 86400 * np.arange(40))


def test_rows_of_one_matrix_with_a_reference_for_some_states(tmp_path):
    data = np.vstack([T, np.random.default_rng(2).normal(size=(10, 40))])
    path = tmp_path / "lqr q=1,10,0.5 [é].mat"
    scipy.io.savemat(path, {"data": data})
    states = ["data[2]", "data[5]", "data[6]"]
    demos = read_trajectories(str(path), "data[0]", states, "data[10]", reference=[None, "data[1]", None])
    assert_runs(demos, [np.column_stack([data[2], data[5] - data[1], data[6]])], [data[10:].T])
    assert demos.state_names == states


def test_names_that_differ_only_in_case_can_each_be_selected():
    frame = FRAMES[0].rename(columns={"a": "xx", "b": "XX"})
    assert_runs(read_trajectories(frame, states=["xx", "XX"], inputs="u"), X[:1], U[:1])
    with pytest.raises(DataError, match="fits column 1 and column 2"):
        read_trajectories(frame, states="Xx", inputs="u")


REFUSED_TEXT = {
    "wrong name": ([HEADER, *ROWS], {"inputs": "force"}, "'force' is not in it. It holds: t, a, b, u"),
    "wrong number": ([HEADER, *ROWS], {"inputs": 4}, "columns are 0 to 3"),
    "nothing selected": ([HEADER, *ROWS], {"states": None}, "No states are selected.*It holds: t, a, b, u"),
    "no selector": ([HEADER, *ROWS], {"inputs": 1.5}, "A selector is a name"),
    "wrong encoding": ([HEADER, *ROWS], {"encoding": "klingon"}, "is not known"),
    "no time": (["k,a,b,u", *ROWS], {}, "Pass time= to select it, or sample_period="),
    "equal names": (["t,a,a,u", *ROWS], {}, "Select one by its column number"),
    "time runs back": ([HEADER, *ROWS, *ROWS], {}, "goes back from 4.875 to 0.*run_id"),
    "coarse stamps": ([HEADER, *(f"{k // 4},{k},1,1" for k in range(40))], {}, "pass sample_period="),
    "epoch milliseconds": ([HEADER, *(f"{17 * 10**11 + k},1,1,1" for k in range(9))], {}, "time_unit=ms"),
    "word in a cell": ([HEADER, *ROWS[:5], "0.6,1,stuck,1", *ROWS[5:]], {}, "'b' holds 'stuck' in row 7"),
    "long row": ([HEADER, *ROWS[:5], "0.6,1,1,5,1", *ROWS[5:]], {}, "Row 7 has 5 cells"),
    "ambiguous comma": (["t;a;b;u", *(f"{k};1,23{k};1;1" for k in range(9))], {}, "decimals or thousands"),
    "mixed marks": (["t;a;b;u", "0;0,5;0,5;1", "1;0,5;0.5;1", "2;0,5;0,5;1"], {}, "one mark throughout"),
    "decimal commas between commas": (
        [HEADER, *(row.replace(".", ",") for row in ROWS)],
        {},
        "one name for each",
    ),
    "a name too few": (["t,a,u", *ROWS], {}, "it has 3 cells, and the first row of numbers has 4"),
    "empty column": ([HEADER, *(f"{k},1,,1" for k in range(9))], {}, "'b' holds no numbers"),
    "header alone": ([HEADER], {}, "no rows of numbers"),
    "one row": ([HEADER, ROWS[0]], {}, "Too few samples"),
    "empty": ([], {}, "is empty"),
    "broken JSON": (['{"t": [1, 2,'], {}, "not valid JSON"),
}


@pytest.mark.parametrize(("lines", "options", "message"), REFUSED_TEXT.values(), ids=REFUSED_TEXT)
def test_unusable_text_is_refused_by_name(lines, options, message, tmp_path):
    with pytest.raises(DataError, match=f"log.csv: .*{message}"):
        read_trajectories(written(tmp_path, *lines), **(NAMED | options))


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({}, {"inputs": "x[2]"}, "signals are 0 to 1"),
        ({}, {"time": "x"}, "time selects 2 signals"),
        ({"u": U[0, :30]}, {}, "30 samples where the clock has 40"),
        ({"x": X[0] * 1j}, {}, "complex numbers"),
        ({"x": X, "u": U[:2]}, {}, "differ in their number of runs"),
        ({"x": X.swapaxes(1, 2), "u": U}, {}, r"Store a batch as \(runs, T, signals\)"),
        ({"x": np.zeros((40, 501))}, {}, "limit is 500"),
        ({"x": X[0].astype(object)}, {}, "pickled Python objects"),
    ],
)
def test_unusable_arrays_are_refused(arrays, options, message, tmp_path):
    np.savez(tmp_path / "log.npz", **({"t": T, "x": X[0], "u": U[0]} | arrays))
    with pytest.raises(DataError, match=message):
        read_trajectories(tmp_path / "log.npz", **(WHOLE | options))


def test_sources_that_cannot_be_read(tmp_path):
    (tmp_path / "log.pkl").write_bytes(pickle.dumps(FRAMES[0]))
    (tmp_path / "log.gz").write_bytes(gzip.compress(HEADER.encode()))
    (tmp_path / "log.bin").write_bytes(X.tobytes())
    for source, message in [
        (tmp_path / "absent.csv", "No file matches"),
        (tmp_path, "is a folder"),
        ([], "list of files is empty"),
        ({"t": T}, "Cannot read from ndarray"),
        (X[0], "arrays go straight into Trajectories"),
        (tmp_path / "log.pkl", "never loaded"),
        (tmp_path / "log.gz", "Unpack it"),
        (tmp_path / "log.bin", "binary format"),
    ]:
        with pytest.raises(DataError, match=message):
            read_trajectories(source, **NAMED)


@pytest.mark.parametrize(
    ("suffix", "save"), [("npz", lambda path, arrays: np.savez(path, **arrays)), ("mat", scipy.io.savemat)]
)
def test_a_file_that_was_cut_short_is_called_damaged(suffix, save, tmp_path):
    path = tmp_path / f"log.{suffix}"
    save(path, {"t": T, "x": X[0], "u": U[0]})
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(DataError, match="damaged or cut short"):
        read_trajectories(path, **WHOLE)


def test_the_size_limit_counts_unpacked_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "MAX_FILE_BYTES", 10_000)
    np.savez_compressed(tmp_path / "log.npz", x=np.zeros(10_000))
    with pytest.raises(DataError, match="the limit is"):
        read_trajectories(tmp_path / "log.npz", **WHOLE)


def test_the_size_limit_counts_the_unpacked_bytes_of_a_mat_file(tmp_path, monkeypatch):
    arrays = {"t": T, "x": X[0], "u": U[0], "spare": {"zeros": np.zeros(10_000)}}
    scipy.io.savemat(tmp_path / "log.mat", arrays, do_compression=True)
    monkeypatch.setattr(contents, "MAX_FILE_BYTES", 90_000)
    assert_runs(read_trajectories(tmp_path / "log.mat", **WHOLE), X[:1], U[:1])
    monkeypatch.setattr(contents, "MAX_FILE_BYTES", 70_000)
    with pytest.raises(DataError, match="limit"):
        read_trajectories(tmp_path / "log.mat", **WHOLE)


def test_a_listing_names_the_columns_and_suggests_a_selection(tmp_path):
    frame = pd.concat([frame.assign(run=i, a_ref=0.0) for i, frame in enumerate(FRAMES)])
    frame.rename(columns={"t": "time [s]"}).to_csv(tmp_path / "log.csv", index=False)
    description = describe_file(tmp_path / "log.csv")
    assert "0  time [s]  120  s" in str(description)
    assert description.suggestion["reference"] == ["a_ref", None]
    assert_runs(read_trajectories(tmp_path / "log.csv", **description.suggestion))


def test_matrices_are_read_as_stored(tmp_path):
    A, B = X[0, :2], X[1, :2, :1]
    scipy.io.savemat(tmp_path / "a,b.mat", {"A": A, "plant": {"B": scipy.sparse.csc_array(B)}})
    np.savetxt(tmp_path / "A.txt", A)
    np.save(tmp_path / "B.npy", B[:, 0])
    for location, expected in {"a,b.mat:A": A, "a,b.mat:plant.B": B, "A.txt": A, "B.npy": B}.items():
        np.testing.assert_array_equal(read_matrix(tmp_path / location), expected)
    for location in ("a,b.mat", "a,b.mat:C"):
        with pytest.raises(DataError, match=r"It holds: A, plant\.B"):
            read_matrix(tmp_path / location)


@needs_real_logs
def test_the_rotary_pendulums_input_is_a_gain_on_its_error():
    paths = DATA / "rotary_pendulum" / "exp*.mat"
    demos = read_trajectories(paths, **describe_file(paths).suggestion)
    tracking = scipy.io.loadmat(min(paths.parent.glob(paths.name)), simplify_cells=True)
    steps = np.diff(tracking["desired_state"]["signals"]["values"], axis=0)
    assert demos.edges == [0, *(np.flatnonzero(steps.any(1)) + 1), 5000, 10000, 15000]
    for t, x, u in demos:
        np.testing.assert_allclose(t.diff(), 0.005)
        np.testing.assert_allclose(x.numpy() @ np.linalg.lstsq(x.numpy(), u.numpy())[0], u, atol=1e-10)


@needs_real_logs
def test_the_qubes_gain_comes_back_through_its_rate_filter():
    demos = read_trajectories(
        DATA / "qube" / "*.csv",
        states=["theta", "alpha"],
        reference=["target_theta", "target_alpha"],
        inputs="control_output",
        rates=True,
        rate_filter=50,
    )
    np.testing.assert_allclose(np.linalg.lstsq(demos.x, demos.u)[0][:, 0], [6, 30, 1.8, 2.5], rtol=1e-3)


@needs_real_logs
def test_an_oscilloscope_export_loads_with_all_its_rows():
    path = DATA / "scope" / "scope_49.csv"
    demos = read_trajectories(path, time=0, states=[2, 3], inputs=1)
    expected = np.loadtxt(path, delimiter=",", skiprows=2) - [-0.98, 0, 0, 0]
    np.testing.assert_allclose(np.column_stack([demos.t, demos.u, demos.x]), expected, atol=1e-12)
