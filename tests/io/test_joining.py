"""Joined files, kept samples, episode flags, attitudes and filter rules, in Python and by the command."""

import inspect
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.signal
from linear_cases import runs
from omegaconf import OmegaConf
from scipy.spatial.transform import Rotation

from torchioc import DataError, describe_file, read_trajectories
from torchioc.cli import logs

T = np.arange(400) / 100
LOG = pd.DataFrame({"t": T, "a": np.sin(3 * T), "u": 2 + T, "ff": T, "mode": T // 1 % 2 * 3})


def read(frame=LOG, **options):
    return read_trajectories(frame, **({"states": "a", "inputs": "u"} | options))


@pytest.fixture
def files(tmp_path):
    """As Simulink's To File block writes them: a row of time, and a row for each signal."""
    fast = np.arange(800) / 200
    scipy.io.savemat(tmp_path / "theta 1.mat", {"ans": [T, LOG.a]})
    scipy.io.savemat(tmp_path / "vin.mat", {"Vin": [fast, 2 + fast]})
    return {"theta": tmp_path / "theta 1.mat", "Vin": tmp_path / "vin.mat"}


@pytest.mark.parametrize("time", [0, ["theta[0]", "Vin[0]"]])
def test_a_dict_joins_files_with_their_own_clocks(files, time):
    demos = read_trajectories(files, time=time, states="theta[1]", inputs="Vin[1]")
    np.testing.assert_allclose(np.column_stack([demos.t, demos.x, demos.u]), LOG[["t", "a", "u"]], atol=1e-12)
    assert [entry.name for entry in describe_file(files).entries] == ["theta", "Vin"]


def test_joined_tables_may_share_column_names_and_come_in_lists():
    sources = {"plant": [LOG, LOG[:100]], "drive": [LOG.assign(a=LOG.u)] * 2}
    demos = read_trajectories(sources, states="plant.a", inputs="drive.a")
    assert demos.edges == [0, 400, 500]
    np.testing.assert_array_equal(demos.u[:400, 0], LOG.u)
    with pytest.raises(DataError, match=r"plant\.a and drive\.a"):
        read(sources)
    with pytest.raises(DataError, match="2 for plant, 1 for drive"):
        read(sources | {"drive": LOG})


def test_joined_tables_without_a_header_are_selected_by_number(tmp_path):
    for name in "au":
        np.savetxt(tmp_path / f"{name}.txt", LOG[["t", name]])
    sources = {name: tmp_path / f"{name}.txt" for name in "au"}
    demos = read_trajectories(sources, time=0, states="a[1]", inputs="u[1]")
    np.testing.assert_array_equal(np.hstack([demos.x, demos.u]), LOG[["a", "u"]])


@pytest.mark.parametrize(
    ("where", "edges", "first"),
    [
        ({"mode": 3}, [0, 100, 200], 100),
        ({"mode": (1, None), "t": (0, 3.495)}, [0, 100, 150], 100),
        ({"u": [None, 2.505]}, [0, 51], 0),
    ],
)
def test_where_keeps_samples_and_splits_at_the_gaps(where, edges, first):
    demos = read(where=where)
    assert demos.edges == edges
    assert demos.x[0, 0] == LOG.a[first]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": {"mode": 7}}, "Check the values in where"),
        ({"where": {"mood": 3}}, "not in it"),
        ({"where": {"mode": (3, 1)}}, r"range \(low, high\)"),
        ({"where": "mode"}, "must map signals to values"),
        ({"input_reference": ["ff", "ff"]}, "2 entries for 1 inputs"),
        ({"rate_rule": "tustin"}, "Pass its rate_filter"),
        ({"rates": True, "rate_filter": 300, "rate_rule": "forward"}, "unstable"),
        ({"quaternion": True}, "four for each"),
        ({"states": ["a", "u", "ff", "mode"], "quaternion": True}, "no unit quaternion"),
    ],
)
def test_unusable_choices_are_refused(options, message):
    with pytest.raises(DataError, match=message):
        read(**options)


def test_a_feedforward_is_subtracted_in_the_inputs_units():
    np.testing.assert_allclose(read(input_reference="ff", input_scales=3).u, 6)
    both = read(inputs=["a", "u"], input_reference=[None, "ff"])
    np.testing.assert_allclose(both.u, np.column_stack([LOG.a, 2 + 0 * T]))


@pytest.mark.parametrize(
    ("rule", "method"), [("backward", "backward_diff"), ("forward", "euler"), ("tustin",) * 2]
)
def test_the_rate_filter_is_discretised_by_its_rule(rule, method):
    numerator, denominator, _ = scipy.signal.cont2discrete(([50, 0], [1, 50]), 0.01, method)
    demos = read(rates=True, rate_filter=50, rate_rule=rule)
    expected = scipy.signal.lfilter(numerator[0], denominator, LOG.a)
    np.testing.assert_allclose(demos.x[:, 1], expected[-len(demos.t) :], atol=1e-10)


@pytest.mark.parametrize("order", ["wxyz", "xyzw"])
def test_a_quaternion_becomes_the_rotation_from_its_reference(order):
    error = 0.3 * np.column_stack([np.sin(T), np.cos(2 * T), T / 4])
    desired = Rotation.from_euler("z", 2 * T[:, None])
    flips = np.where(np.arange(400) % 70 < 30, -1, 1)[:, None]
    q, r = (a.as_quat(scalar_first=order == "wxyz") for a in (desired * Rotation.from_rotvec(error), desired))
    names, references = ([f"{stem}{letter}" for letter in order] for stem in "qr")
    frame = LOG.join(pd.DataFrame(np.hstack([flips * q, r]), columns=names + references))
    demos = read(frame, states=[*names, "a"], reference=[*references, None], quaternion=names)
    np.testing.assert_allclose(demos.x, np.column_stack([error, LOG.a]), atol=1e-12)
    assert demos.state_names == ["q_x", "q_y", "q_z", "a"]


@pytest.mark.parametrize("clock", [T, T % 1, None])
def test_end_flags_split_the_runs(clock):
    frame = LOG.assign(t=clock, done=np.isin(np.arange(400), [99, 299]), timeout=np.arange(400) == 199)
    demos = read(frame, run_end=["done", "timeout"], sample_period=0.01 if clock is None else None)
    assert demos.edges == [0, 100, 200, 300, 400]
    np.testing.assert_array_equal(demos.x[:, 0], LOG.a)


def test_a_log_may_have_no_inputs():
    demos = read(inputs=None, rates=True, run_id="mode")
    assert (demos.n_states, demos.n_inputs, len(demos.t)) == (2, 0, 400)


def test_a_reference_may_step_on_the_last_row():
    demos = read(LOG.assign(r=1.0 * (T[-1] == T)), reference="r", rates=True)
    np.testing.assert_allclose(demos.x, np.column_stack([LOG.a, 3 * np.cos(3 * T)])[:-1], atol=1e-4)


@pytest.mark.parametrize("time", ["%time", "time", None])
def test_the_header_of_rostopic_echo(tmp_path, time):
    frame = pd.DataFrame({"%time": 1_700_000_000 * 10**9 + 10**7 * np.arange(400), "field.data": LOG.a})
    frame.to_csv(tmp_path / "log.csv", index=False)
    demos = read_trajectories(tmp_path / "log.csv", time=time, states="field.data")
    np.testing.assert_allclose(demos.t, T, atol=1e-9)


def test_every_keyword_is_a_key():
    keys = OmegaConf.load(Path(__file__).parents[2] / "conf/data/file.yaml")
    _, *keywords = inspect.signature(read_trajectories).parameters.values()
    assert {keyword.name: keys[keyword.name] for keyword in keywords} == {k.name: k.default for k in keywords}


@pytest.mark.parametrize(
    ("typed", "options"),
    [
        ("data.where={mode:3} data.input_reference=ff", {"where": {"mode": 3}, "input_reference": "ff"}),
        ("data.where={mode:[1,null],t:(0,3.5)}", {"where": {"mode": (1, None), "t": (0, 3.5)}}),
        ("'data.where={/rig.state [-]:on,ff:[-1e3,2.5]}'", {"where": {"mode": 3, "ff": (0, 2.5)}}),
        ("+data.where.mode=3", {"where": {"mode": 3}}),
        ("data.run_end=[done]", {"run_end": "done"}),
        ("data.inputs=null", {"inputs": None}),
        (
            "data.rates=true data.rate_filter=50 data.rate_rule=tustin",
            {"rates": True, "rate_filter": 50, "rate_rule": "tustin"},
        ),
        ("data.path={p:log.csv,q:log.csv} data.states=p.a data.inputs=q.ff", {"inputs": "ff"}),
    ],
)
def test_the_command_reads_as_python_does(command, monkeypatch, typed, options):
    frame = LOG.assign(done=T == 1, **{"/rig.state [-]": np.where(LOG["mode"], "on", "off")})
    frame.to_csv("log.csv", index=False)
    seen = []

    def read_and_stop(*arguments, **keywords):
        seen.append(read_trajectories(*arguments, **keywords))
        raise DataError("Read.")

    read_and_stop.__signature__ = inspect.signature(read_trajectories)
    monkeypatch.setattr(logs, "read_trajectories", read_and_stop)
    words = f"data=file data.path=log.csv data.states=a data.inputs=u dynamics.g=[[1]] {typed}"
    assert "Read." in command(*shlex.split(words)).error
    expected = read(frame, **options)
    assert seen[0].edges == expected.edges
    np.testing.assert_allclose(
        np.hstack([seen[0].x, seen[0].u]), np.hstack([expected.x, expected.u]), atol=1e-9
    )


def test_the_command_fits_a_log_without_inputs(command):
    t, x, _ = runs(starts=[[1.0, 0.5]], step=0.05, steps=100)
    pd.DataFrame({"t": t, "p": x[0, :, 0], "v": x[0, :, 1]}).to_csv("log.csv", index=False)
    plant = ["dynamics.f=[[0,1],[0,0]]", "dynamics.g=[[0],[1]]", "structure=diagonal"]
    result = command("data=file", "data.path=log.csv", "data.states=[p,v]", *plant).result
    np.testing.assert_allclose(result["Q_matrix"], np.eye(2), atol=0.01)
