"""Units and timing that OpenSim, LabVIEW and PX4 state in their files."""

import numpy as np
import pytest
from linear_cases import riccati_gain
from nptdms import ChannelObject, TdmsWriter
from recorders import write_lvm, write_tdms, write_ulog
from scipy.linalg import expm

import torchioc as ioc

T = np.arange(200) / 100
X = np.round(np.sin(T), 6)
START = np.datetime64("2024-03-01T10:00:00", "us")
OPENSIM = """Coordinates
version=1
nRows=200
{}

If the header above contains a line with 'inDegrees', this indicates whether rotational values are in degrees.
range 0.0 1.99
endheader"""


def says(demos, words):
    return any(words in note for note in demos.notes)


def opensim(path, line, t, **columns):
    header = OPENSIM.format(line) + "\n" + "\t".join(["time", *columns])
    np.savetxt(path, np.column_stack([t, *columns.values()]), "%20.12f", "\t", header=header, comments="")
    return path


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        *(
            (name, np.pi / 180)
            for name in ("pelvis_tilt", "q1", "rot_x", "/jointset/slider/knee_angle/speed")
        ),
        *(
            (name, 1)
            for name in ("pelvis_tx", "knee_angle_r_moment", "ground_force_px", "/soleus/activation")
        ),
    ],
)
def test_opensim_degrees_are_those_of_rotations_only(tmp_path, name, factor):
    demos = ioc.read_trajectories(opensim(tmp_path / "a.mot", "inDegrees=yes", T, **{name: X}), states=name)
    np.testing.assert_allclose(demos.x[:, 0], factor * X)
    assert says(demos, "for no angle" if factor == 1 else "from degrees")


@pytest.mark.parametrize(
    ("line", "scales", "factor"),
    [("inDegrees=no", None, 1), ("Angles are in degrees.", None, np.pi / 180), ("inDegrees=yes", 0.5, 0.5)],
)
def test_opensim_angles_are_converted_once(tmp_path, line, scales, factor):
    path = opensim(tmp_path / "a.mot", line, T, hip=X, drive=X)
    demos = ioc.read_trajectories(path, states="hip", inputs="drive", state_scales=scales)
    np.testing.assert_allclose(np.hstack([demos.x, demos.u]), np.column_stack([factor * X, X]))


def test_an_opensim_motion_beside_its_moments_gives_the_weights(tmp_path):
    A, B, Q = np.array([[0, 1], [9.81, 0]]), np.array([[0.0], [1]]), np.diag([9.0, 2])
    K = riccati_gain(A, B, Q, np.eye(1))
    for i, start in enumerate([[0.3, 0], [-0.1, 0.8]]):
        x = expm((A - B @ K) * T[:, None, None]) @ start
        opensim(tmp_path / f"{i}.mot", "inDegrees=yes", T, ankle=np.degrees(x[:, 0]))
        opensim(tmp_path / f"{i}.sto", "inDegrees=no", T, ankle_moment=-x @ K[0])
    files = {"ik": tmp_path / "*.mot", "id": tmp_path / "*.sto"}
    demos = ioc.read_trajectories(files, states="ik.ankle", inputs="id.ankle_moment", rates=True)
    fit = ioc.fit(demos, g=B, structure="diagonal")
    assert fit.status == "ok"
    np.testing.assert_allclose(fit.Q_matrix, Q, rtol=1e-3)
    assert says(fit, "from degrees to radians")


def waveform(path, unit, quantity="Time"):
    if path.suffix == ".lvm":
        axis = {"X_Unit_Label": unit, "X_Dimension": quantity}
        halves = [(second, 1000 * T[:100], {"x": x}) for second, x in enumerate(np.split(X, 2))]
        return write_lvm(path, halves, axis=axis)
    properties = {"wf_increment": 10.0, "wf_xunit_string": unit, "wf_xname": quantity}
    return write_tdms(path, {"Rig": {"x": (X, properties)}})


@pytest.mark.parametrize("name", ["a.lvm", "a.tdms"])
def test_a_labview_axis_has_its_unit(tmp_path, name):
    for options in ({}, {"time_unit": "ms"}):
        demos = ioc.read_trajectories(waveform(tmp_path / name, "ms"), states="x", **options)
        np.testing.assert_allclose(demos.t, T, atol=1e-12)
        assert says(demos, "axis is in ms")
    for unit, quantity in (("Hz", "Frequency"), ("", "Frequency"), ("mm", "")):
        with pytest.raises(ioc.DataError, match="no unit of time"):
            ioc.read_trajectories(waveform(tmp_path / name, unit, quantity), states="x")


@pytest.mark.parametrize(
    ("second", "stamps"),
    [
        ({}, 1 + T[:100]),
        ({"wf_start_time": START}, 1 + T[:100]),
        ({"wf_start_time": START + 1_002_000}, 1 + T[:100]),
        ({"wf_start_time": START + 5_000_000}, 5 + T[:100]),
        ({"wf_start_offset": 7.0}, 7 + T[:100]),
        ({"wf_increment": 0.02}, 1 + 2 * T[:100]),
        ({"wf_start_time": START + 5_000_000, "wf_increment": 0.02}, 5 + 2 * T[:100]),
    ],
)
def test_each_tdms_segment_has_its_own_timing(tmp_path, second, stamps):
    with TdmsWriter(tmp_path / "a.tdms") as writer:
        for values, timing in ((X[:100], {"wf_start_time": START, "wf_increment": 0.01}), (X[100:], second)):
            writer.write_segment([ChannelObject("Rig", "x", values, timing)])
    demos = ioc.read_trajectories(tmp_path / "a.tdms", states="x")
    clock = np.concatenate([run.t + origin for run, origin in zip(demos, demos.origins, strict=True)])
    np.testing.assert_allclose(clock, np.r_[T[:100], stamps], atol=1e-9)
    assert len(demos) == 1 + (stamps[0] > 1)
    assert says(demos, "own timing") == (stamps[-1] > 2)


def test_tdms_starts_without_a_date_are_aligned(tmp_path):
    zero = np.datetime64("1904-01-01", "us")
    channels = {
        name: (X[k:], {"wf_increment": 0.01, "wf_start_time": zero + 10_000 * k})
        for name, k in (("x", 0), ("u", 50))
    }
    demos = ioc.read_trajectories(write_tdms(tmp_path / "a.tdms", {"Rig": channels}), states="x", inputs="u")
    np.testing.assert_array_equal(np.hstack([demos.x, demos.u]), np.column_stack([X, X])[50:])


def test_a_cut_hides_no_other_warning(tmp_path):
    properties = {"wf_increment": 0.01, "NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Unheard"}
    path = write_tdms(tmp_path / "a.tdms", {"Rig": {"x": (X, properties)}})
    path.write_bytes(path.read_bytes()[:-100])
    demos = ioc.read_trajectories(path, states="x")
    assert says(demos, "cut short")
    assert says(demos, "Unheard")


def test_a_ulog_topic_that_is_added_again_is_one_signal(tmp_path):
    parts = {("angle", 0, k): (T[k : k + 100], {"x": X[k : k + 100]}) for k in (100, 0)}
    demos = ioc.read_trajectories(write_ulog(tmp_path / "a.ulg", parts), states="angle.x")
    np.testing.assert_array_equal(demos.x[:, 0], X)
