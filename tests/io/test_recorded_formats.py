"""ULog, TDMS, LVM, dSPACE captures, and HDF5 with a group for each episode."""

import sys

import h5py
import numpy as np
import pytest
import scipy.io
from nptdms import TdmsFile
from outside_data import DATA, needs_real_logs
from pyulog import ULog
from recorders import write_dspace, write_lvm, write_tdms, write_ulog

from torchioc import DataError, describe_file, read_trajectories
from torchioc.io import contents

T, FAST = np.arange(200) / 100, np.arange(800) / 400
X, U = np.round(np.sin(T), 6), np.round(T**2, 6)


def ulog(path):
    topics = {("attitude", i): (5 + T, {"q": np.column_stack([T + i, X])}) for i in (0, 1)}
    topics["motor", 0] = 5 + FAST, {"u": FAST**2}
    topics["status", 0] = np.array([4, 5.495, 6.495]), {"mode": np.array([1, 3, 1])}
    return write_ulog(path, topics), {"states": "attitude.q[1]", "inputs": "motor.u"}


def tdms(path):
    slow = {"angle": (X, {"wf_increment": 0.01, "unit_string": "rad"})}
    groups = {"Rig 1": slow, "Drive": {"V/in": (FAST**2, {"wf_increment": 0.0025})}}
    return write_tdms(path, groups), {"states": "angle", "inputs": "V/in"}


def lvm(path, **layout):
    return write_lvm(path, [(0, T, {"angle": X, "drive": U})], **layout), {
        "states": "angle",
        "inputs": "drive",
    }


def dspace(path):
    signals = [("Model Root/Angle", "Out1", 0, X), ("Model Root/Gain", "Out1", 1, FAST**2)]
    return write_dspace(path, [T, FAST], signals), {"states": "Angle/Out1", "inputs": "Model Root/Gain/Out1"}


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["episode_0/observations"], file["episode_0/actions"] = X[:, None], U[:, None]
    return path, {"states": "observations", "inputs": "actions", "sample_period": 0.01}


WRITERS = [ulog, tdms, lvm, dspace, hdf5]


def assert_log(demos, rows=slice(None)):
    np.testing.assert_allclose(demos.t, T[rows] - T[rows][0], atol=1e-9)
    np.testing.assert_array_equal(demos.x[:, 0], X[rows])
    np.testing.assert_allclose(demos.u[:, 0], U[rows], atol=1e-9)


@pytest.mark.parametrize("write", WRITERS)
def test_each_signal_brings_its_own_clock(tmp_path, write):
    path, selection = write(tmp_path / "log.dat")
    assert_log(read_trajectories(path, **selection))
    assert len(read_trajectories(path, **describe_file(path).suggestion).t) > 1


@pytest.mark.parametrize("write", WRITERS)
def test_a_cut_file_gives_a_short_error_or_its_start_and_a_note(tmp_path, write):
    path, selection = write(tmp_path / "log.dat")
    whole = path.read_bytes()
    for size in (0, 5, 30, *(int(share * len(whole)) for share in (0.03, 0.31, 0.62, 0.93))):
        path.write_bytes(whole[:size])
        try:
            demos = read_trajectories(path, **selection)
        except DataError as error:
            said = str(error).removeprefix(str(path))
        else:
            assert_log(demos, slice(len(demos.t)))
            said = " ".join(demos.notes)
        assert len(said) < 500
        assert size < 50 or "cut short" in said


@pytest.mark.parametrize("write", [ulog, tdms, lvm])
def test_a_hole_in_a_file_is_named(tmp_path, write):
    path, selection = write(tmp_path / "log.dat")
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 3] + whole[len(whole) // 2 + 7 :])
    try:
        said = " ".join(read_trajectories(path, **selection).notes)
    except DataError as error:
        said = str(error)
    assert "damaged" in said or "cut short" in said


def test_garbage_in_a_file_without_checksums_is_dropped(tmp_path):
    path, selection = tdms(tmp_path / "log.tdms")
    path.write_bytes(path.read_bytes().replace((FAST[401:403] ** 2).tobytes(), b"\x7e" * 16))
    demos = read_trajectories(path, **selection)
    assert "damaged" in demos.notes[0]
    np.testing.assert_allclose(demos.u[:, 0], U, atol=1e-9)


@pytest.mark.parametrize("write", WRITERS)
def test_the_size_limit_holds(tmp_path, monkeypatch, write):
    path, _ = write(tmp_path / "log.dat")
    monkeypatch.setattr(contents, "MAX_FILE_BYTES", 1000)
    with pytest.raises(DataError, match="the limit is"):
        describe_file(path)


@pytest.mark.parametrize(
    ("signature", "module", "extra"),
    [
        (b"ULog\x01\x12\x35", "pyulog", "robots"),
        (b"#ROSBAG V2.0", "rosbags", "robots"),
        (b"TDSm", "nptdms", "labview"),
    ],
)
def test_a_missing_extra_gives_its_command(tmp_path, monkeypatch, signature, module, extra):
    (tmp_path / "log").write_bytes(signature)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf"pip install .*\[{extra}\]"):
        describe_file(tmp_path / "log")


def test_ulog_has_instances_and_modes_that_are_logged_when_they_change(tmp_path):
    path, selection = ulog(tmp_path / "log.ulg")
    assert_log(read_trajectories(path, **selection, where={"status.mode": 3}), slice(50, 150))
    np.testing.assert_array_equal(read_trajectories(path, states="attitude_1.q").x[:, 0], T + 1)


def test_thousands_of_signals_are_listed_by_group(tmp_path):
    topics = {(f"topic{i}x", 0): (T[:5], {f"field{j}": T[:5] for j in range(40)}) for i in range(60)}
    path = write_ulog(tmp_path / "log.ulg", topics)
    listing = str(describe_file(path))
    assert len(listing.splitlines()) < 70
    assert "40 signals  100 Hz" in listing
    assert len(describe_file(path, search="topic7x.").entries) == 40
    with pytest.raises(DataError, match=r"such as topic7x\.field3,") as refusal:
        read_trajectories(path, states="topic7x.feld3")
    assert len(str(refusal.value)) < 500


def test_tdms_lists_units_and_takes_a_time_channel_or_the_waveforms_starts(tmp_path):
    assert ("Rig 1.angle", (200,), "rad", "100 Hz") in describe_file(tdms(tmp_path / "a.tdms")[0]).entries
    start = np.datetime64("2024-03-01T10:00:00", "us")
    stamps = start + np.arange(200) * np.timedelta64(10, "ms")
    channels = {"Time": (stamps, {}), "x": (X, {"wf_increment": 1.0}), "u": (U, {})}
    path = write_tdms(tmp_path / "b.tdms", {"Untitled": channels})
    np.testing.assert_allclose(read_trajectories(path, states="x", inputs="u").t, T, atol=2e-6)
    channels = {
        name: (values[k:], {"wf_increment": 0.01, "wf_start_time": stamps[k]})
        for name, values, k in (("x", X, 0), ("u", U, 50))
    }
    path = write_tdms(tmp_path / "c.tdms", {"Untitled": channels})
    assert_log(read_trajectories(path, states="x", inputs="/'Untitled'/'u'"), slice(50, None))


@pytest.mark.parametrize("x_columns", ["One", "No", "Multi"])
@pytest.mark.parametrize(("separator", "decimal"), [("\t", "."), ("\t", ","), (",", ".")])
def test_lvm_layouts(tmp_path, x_columns, separator, decimal):
    path, selection = lvm(tmp_path / "log.lvm", x_columns=x_columns, separator=separator, decimal=decimal)
    demos = read_trajectories(path, **selection)
    assert_log(demos)
    assert not demos.notes
    assert describe_file(path).entries[1] == ("angle", (200,), "V", "100 Hz")


@pytest.mark.parametrize(
    ("second", "t", "runs"), [(0, T[100:], 1), (1, T[:100], 1), (0, T[:100], 2), (30, T[:100], 2)]
)
def test_lvm_segments_join_where_their_clock_goes_on(tmp_path, second, t, runs):
    segments = [(0, T[:100], {"x": X[:100]}), (second, t, {"x": X[100:]})]
    demos = read_trajectories(write_lvm(tmp_path / "log.lvm", segments), states="x")
    assert len(demos) == runs
    np.testing.assert_array_equal(demos.x[:, 0], X)


def test_lvm_with_comments_and_an_empty_channel(tmp_path):
    path = write_lvm(tmp_path / "log.lvm", [(0, T, {"x": X, "unused": np.nan * X, "u": U})])
    path.write_text(path.read_text().replace("nan", "").replace("0.010000\n", "0.010000\tvalve open\n"))
    assert_log(read_trajectories(path, states="x", inputs="u"))


def test_dspace_names_that_repeat_ask_for_their_path(tmp_path):
    with pytest.raises(DataError, match=r"Angle\.Out1 and Model Root\.Gain\.Out1"):
        read_trajectories(dspace(tmp_path / "log.mat")[0], states="Out1")


@pytest.mark.parametrize("count", [5, 12])
def test_a_minari_data_set_gives_a_run_for_each_episode(tmp_path, count):
    x, u = np.random.default_rng(0).normal(size=(2, count, 101, 3))
    (tmp_path / "data").mkdir()
    with h5py.File(tmp_path / "data/main_data.hdf5", "w") as file:
        for i in range(count):
            episode = file.create_group(f"episode_{i}")
            episode["observations"], episode["actions"], episode["rewards"] = x[i], u[i, :100], u[i, :100, 0]
            episode["terminations"], episode[f"infos/only_in_{i}"] = np.arange(100) == 99, np.zeros(100)
    demos = read_trajectories(tmp_path, states="observations", inputs="actions[1]", sample_period=0.05)
    assert (len(demos), demos.held) == (count, True)
    np.testing.assert_array_equal(demos.x, np.concatenate(x))
    np.testing.assert_array_equal(demos.u.reshape(count, 101)[:, :100], u[:, :100, 1])
    assert describe_file(tmp_path).suggestion == {
        "sample_period": 0.01,
        "states": ["observations"],
        "inputs": ["actions"],
    }


def test_episodes_may_be_nested_short_and_of_unequal_length(tmp_path):
    x = np.random.default_rng(0).normal(size=(30, 7))
    with h5py.File(tmp_path / "demos.hdf5", "w") as file:
        for i, length in enumerate([30, 4, 1]):
            file[f"data/demo_{i}/obs/joints"], file[f"data/demo_{i}/actions"] = x[:length], x[:length, :2]
    demos = read_trajectories(tmp_path / "demos.hdf5", states="obs.joints", inputs="actions", sample_period=1)
    np.testing.assert_array_equal(demos.x, np.vstack([x, x[:4]]))
    assert demos.notes == ("Left out 1 episode of fewer than 2 steps.",)


@needs_real_logs
def test_public_files_give_what_their_libraries_give():
    def read(name, selector):
        return read_trajectories(DATA / "formats" / name, states=selector)

    attitude = ULog(str(DATA / "formats/sample_log_small.ulg")).get_dataset("vehicle_attitude").data
    demos = read("sample_log_small.ulg", "vehicle_attitude.q[1]")
    rows = np.isin(attitude["q[1]"], demos.x)
    assert rows.mean() > 0.999
    np.testing.assert_array_equal(demos.x[:, 0], attitude["q[1]"][rows])
    for channel in TdmsFile.read(DATA / "formats/raw1.tdms").groups()[0].channels():
        demos = read("raw1.tdms", channel.name)
        np.testing.assert_array_equal(demos.x[:, 0], channel[:])
        np.testing.assert_allclose(demos.t, channel.time_track(), atol=1e-12)
    for signal in scipy.io.loadmat(DATA / "formats/adm101s2.mat", simplify_cells=True)["adm101s2"]["Y"]:
        np.testing.assert_array_equal(read("adm101s2.mat", signal["Name"]).x[:, 0], signal["Data"])
    rows = (DATA / "formats/short.lvm").read_text().replace(",", ".").splitlines()[-10:]
    np.testing.assert_array_equal(read("short.lvm", ["Excitation (Trigger)", "Response"]).x, np.loadtxt(rows))
