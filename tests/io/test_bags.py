"""ROS 1 and ROS 2 bags."""

import re
import shlex
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from linear_cases import riccati_gain
from outside_data import DATA, needs_real_logs
from recorders import Bag, write_mcap
from rosbags.highlevel import AnyReader
from scipy.linalg import expm

from torchioc import DataError, describe_file, read_trajectories
from torchioc.io import contents
from torchioc.io.formats import bags

T = np.arange(100) / 100
STORAGES = [("ros1", None), ("mcap", None), ("sqlite3", None)]
PACKED = [("ros1", "BZ2"), ("ros1", "LZ4"), ("mcap", "STORAGE"), ("mcap", "FILE"), ("sqlite3", "MESSAGE")]
ARM = {"states": ["/joint_states.position.elbow", "velocity.elbow"], "inputs": "/cmd.twist.linear.x"}


def arm(storage="mcap", compression=None, stamped=True, t=T, origin=None):
    """The joints change their order, and the commands have a clock of their own."""
    bag, late = Bag(storage, compression), stamped * np.random.default_rng(0).uniform(0.002, 0.004, len(t))
    for k, time in enumerate(t):
        order = slice(None, None, 1 if k % 3 else -1)
        names, position, velocity = ["wrist", "elbow"], [7, np.sin(time)], [0, np.cos(time)]
        header = bag.header(time if stamped else None)
        bag.joints(time + late[k], header, names[order], position[order], velocity[order])
        for moment in (time - 0.003, time + 0.002):
            linear, angular = (bag.new("geometry_msgs/Vector3", x=x, y=1.0, z=2.0) for x in (moment**2, 0.0))
            header = bag.header(moment if stamped else None, *[origin] if origin else [])
            twist = bag.new("geometry_msgs/Twist", linear=linear, angular=angular)
            bag.add("/cmd", moment + late[k], "geometry_msgs/TwistStamped", header=header, twist=twist)
    return bag


def assert_arm(demos, t=T, atol=1e-8):
    np.testing.assert_allclose(demos.t, t, atol=1e-8)
    np.testing.assert_array_equal(demos.x, np.column_stack([np.sin(t), np.cos(t)]))
    np.testing.assert_allclose(demos.u[:, 0], t**2, atol=atol)


def stored_file(path):
    return path if path.is_file() else next(file for file in path.iterdir() if file.suffix != ".yaml")


@pytest.mark.parametrize(("storage", "compression"), STORAGES + PACKED)
def test_every_storage_is_read_by_folder_and_by_file(tmp_path, storage, compression):
    path = arm(storage, compression).write(tmp_path / "run").rename(tmp_path / "run #1 50%")
    assert_arm(read_trajectories(path, **ARM))
    assert_arm(read_trajectories(stored_file(path), **ARM))


def test_the_listing_has_joints_rates_and_empty_fields(tmp_path):
    path = arm().write(tmp_path / "run")
    listing = describe_file(path / "metadata.yaml")
    assert ("/joint_states.position.wrist", (100,), "", "100 Hz") in listing.entries
    assert ("/cmd.twist.angular.z", (200,), "", "200 Hz") in listing.entries
    with pytest.raises(DataError, match=r"/joint_states\.effort is empty"):
        read_trajectories(path, states="/joint_states.effort.elbow")
    assert read_trajectories(path, states="/cmd.twist.linear").x[0, 1:].tolist() == [1, 2]


def test_empty_headers_give_way_to_the_times_of_receipt(tmp_path):
    demos = read_trajectories(arm(stamped=False).write(tmp_path / "run"), **ARM)
    assert_arm(demos)
    assert "times of receipt" in demos.notes[0]


def test_headers_from_different_origins_are_matched(tmp_path):
    demos = read_trajectories(arm(origin=10**9).write(tmp_path / "run"), **ARM)
    assert_arm(demos, atol=1e-3)
    assert "different origins" in demos.notes[0]


def test_the_times_of_receipt_can_be_chosen(tmp_path):
    demos = read_trajectories(arm().write(tmp_path / "run"), time="log_time", states="position.elbow")
    late = np.random.default_rng(0).uniform(0.002, 0.004, len(T))
    np.testing.assert_allclose(demos.t, T + late - late[0], atol=1e-8)


def test_a_split_bag_is_one_run_and_a_glob_gives_several(tmp_path):
    (tmp_path / "whole").mkdir()
    for i, t in ((2, T[:50]), (10, T[50:])):
        shutil.copy(stored_file(arm(t=t).write(tmp_path / f"part{i}")), tmp_path / f"whole/run_{i}.mcap")
    assert_arm(read_trajectories(tmp_path / "whole", **ARM))
    assert len(read_trajectories(tmp_path / "part*", **ARM)) == 2
    last = tmp_path / "whole/run_10.mcap"
    last.write_bytes(last.read_bytes()[:-100])
    demos = read_trajectories(tmp_path / "whole", **ARM)
    assert_arm(demos, T[:50])
    assert "Left out run_10.mcap" in demos.notes[0]


def own_type(storage):
    bag = Bag(storage)
    bag.define("rig/msg/State", "float64[] x\nstring mode\nbool armed")
    for time in T:
        mode = "balance" if 0.195 < time < 0.495 or time > 0.695 else "idle"
        bag.add("/state", time, "rig/State", x=np.array([time, -time]), mode=mode, armed=bool(time < 0.895))
    return bag


@pytest.mark.parametrize("storage", ["ros1", "mcap", "sqlite3"])
def test_a_type_of_ones_own_is_read_from_its_definition(tmp_path, storage):
    path = own_type(storage).write(tmp_path / "run")
    demos = read_trajectories(path, states="/state.x[1]", where={"mode": "balance", "armed": True})
    np.testing.assert_array_equal(demos.x[:, 0], -np.r_[T[20:50], T[70:90]])
    assert demos.edges == [0, 30, 50]


def test_a_bag_without_definitions_knows_the_standard_types_and_asks_for_others(tmp_path):
    bag = own_type("sqlite3")
    bag.messages += arm("sqlite3").messages
    path = bag.write(tmp_path / "run")
    with closing(sqlite3.connect(stored_file(path))) as database:
        database.executescript("DROP TABLE message_definitions; UPDATE schema SET schema_version = 3")
    assert_arm(read_trajectories(path, **ARM))
    with pytest.raises(DataError, match=r"Copy the definition to .*State\.msg"):
        read_trajectories(path, states="/state.x")
    (path / "rig/msg").mkdir(parents=True)
    (path / "rig/msg/State.msg").write_text("float64[] x\nstring mode\nbool armed")
    np.testing.assert_array_equal(read_trajectories(path, states="/state.x").x[:, 0], T)


@pytest.mark.parametrize(("storage", "profile"), [("mcap", "ros2"), ("mcap", ""), ("ros1", "ros1")])
def test_an_mcap_needs_no_chunks_counts_profile_or_order(tmp_path, storage, profile):
    def swapped(messages):
        return [*messages[:100], messages[101], messages[100], *messages[102:]]

    demos = read_trajectories(write_mcap(tmp_path / "a.mcap", arm(storage), profile, order=swapped), **ARM)
    assert_arm(demos)
    assert "damaged" not in " ".join(demos.notes)


@pytest.mark.parametrize(
    ("language", "cause"), [("unknown", "does not define its type"), ("jsonschema", "stored as 'json'")]
)
def test_a_topic_that_cannot_be_decoded_blocks_no_other(tmp_path, language, cause):
    bag = own_type("mcap")
    bag.messages += arm().messages
    path = write_mcap(tmp_path / "a.mcap", bag, languages={"/state": language, "/cmd": "unknown"})
    assert_arm(read_trajectories(path, **ARM))
    with pytest.raises(DataError, match=cause):
        read_trajectories(path, states="/state.x")


def test_a_database_may_leave_a_definition_unknown(tmp_path):
    bag = own_type("sqlite3")
    bag.messages += arm("sqlite3").messages
    path = bag.write(tmp_path / "run")
    with closing(sqlite3.connect(stored_file(path))) as database:
        database.executescript(
            "UPDATE message_definitions SET encoding = 'unknown', encoded_message_definition = '' "
            "WHERE topic_type LIKE 'rig%'"
        )
    assert_arm(read_trajectories(path, **ARM))


def test_a_goal_that_was_published_when_it_changed_is_a_context(tmp_path):
    bag = arm(stamped=False)
    for time, goal in ((-1, 3.0), (0.495, 4.0)):
        bag.add("/goal", time, "std_msgs/Float64", data=goal)
    demos = read_trajectories(bag.write(tmp_path / "run"), context="/goal.data", **ARM)
    np.testing.assert_array_equal(demos.context[:, 0], 3 + (T > 0.495))


def test_transforms_are_selected_by_their_frame(tmp_path):
    bag = Bag()
    for time in T:
        for frame, sign in (("base", 1), ("tool", -1)):
            translation = bag.new("geometry_msgs/Vector3", x=sign * time, y=0.0, z=0.0)
            rotation = bag.new(
                "geometry_msgs/Quaternion", x=np.sin(time / 2), y=0.0, z=0.0, w=np.cos(time / 2)
            )
            pose = bag.new("geometry_msgs/Transform", translation=translation, rotation=rotation)
            fields = {"header": bag.header(time), "child_frame_id": frame, "transform": pose}
            stamped = bag.new("geometry_msgs/TransformStamped", **fields)
            bag.add("/tf", time + 0.001, "tf2_msgs/TFMessage", transforms=[stamped])
    states = ["tool.transform.translation.x", "tool.transform.rotation"]
    demos = read_trajectories(bag.write(tmp_path / "run"), states=states, quaternion=states[1])
    np.testing.assert_allclose(demos.x, np.column_stack([-T, T, 0 * T, 0 * T]), atol=1e-12)


@pytest.mark.parametrize(("storage", "compression"), STORAGES + PACKED)
def test_a_damaged_bag_gives_a_short_error_or_a_note(tmp_path, storage, compression):
    file = stored_file(arm(storage, compression).write(tmp_path / "run"))
    whole = file.read_bytes()
    cuts, gap = [whole[: int(share * len(whole))] for share in (0.001, 0.3, 0.9)], len(whole) // 20
    holes = [whole[:i] + bytes(gap) + whole[i + gap :] for i in (10 * gap, 15 * gap)]
    for data in cuts + holes:
        file.write_bytes(data)
        try:
            demos = read_trajectories(file, **ARM)
        except DataError as error:
            said = str(error).removeprefix(str(file))
        else:
            said = " ".join(demos.notes)
            np.testing.assert_allclose(demos.x.square().sum(1), 1)
            if len(demos.t) == len(T):
                continue  # the damage lay elsewhere
        assert "damaged" in said
        assert len(said) < 700


@pytest.mark.parametrize(("storage", "compression"), STORAGES + PACKED[:4])
def test_the_size_limit_counts_what_is_unpacked(tmp_path, monkeypatch, storage, compression):
    path = arm(storage, compression).write(tmp_path / "run")
    monkeypatch.setattr(contents, "MAX_FILE_BYTES", stored_file(path).stat().st_size - 1 + bool(compression))
    with pytest.raises(DataError, match="the limit is"):
        describe_file(path)


def test_a_large_bag_shows_its_progress(tmp_path, monkeypatch, capsys):
    path = arm().write(tmp_path / "run")
    read_trajectories(path, **ARM)
    assert not capsys.readouterr().err
    monkeypatch.setattr(bags, "_SLOW_BYTES", 1000)
    read_trajectories(path, **ARM)
    assert "Reading run:   0%" in capsys.readouterr().err


def regulator(state_step, input_step, held):
    """An upright pendulum under the LQR for Q = diag(10, 1) and R = 1. The steps are in milliseconds."""
    A, B = np.array([[0, 1], [9.81, 0]]), np.array([[0.0], [1]])
    K = riccati_gain(A, B, np.diag([10, 1]), np.eye(1))
    flow = expm(0.001 * np.block([[A, B] if held else [A - B @ K, 0 * B], [np.zeros((1, 3))]]))[:2]
    bag, x = Bag(), np.array([0.3, 0.5])
    for k in range(3000):
        if k % input_step == 0:
            u = -K @ x
            bag.add("/torque", k / 1000 + 0.0005, "std_msgs/Float64", data=u[0])
        if k % state_step == 1:
            bag.joints(k / 1000 + 0.0005, bag.header(k / 1000), ["pole"], x[:1], x[1:])
        x = flow @ np.r_[x, u]
    return bag


@pytest.mark.parametrize(
    ("steps", "held", "extra"),
    [
        ((4, 10), False, []),
        ((10, 5), False, []),
        ((4, 10), True, []),
        ((7, 5), True, []),
        ((4, 2), True, ["data.held=true"]),
    ],
)
def test_one_command_gives_the_weights_of_a_regulator(command, steps, held, extra):
    regulator(*steps, held).write(Path("run1"))
    manual = (Path(__file__).parents[2] / "docs/data.md").read_text(encoding="utf-8")
    (line,) = re.findall(r"torchioc (data=file data\.path=run1 data\.states.*)", manual.replace("\\\n", ""))
    result = command(*shlex.split(line), *extra).result
    assert result["status"] == "ok"
    np.testing.assert_allclose(result["Q_matrix"], np.diag([10, 1]), rtol=0.01)


@pytest.mark.parametrize("held", [True, False])
def test_a_hold_is_told_from_the_ripple_that_it_leaves(tmp_path, held):
    states = ["position.pole", "velocity.pole"]
    demos = read_trajectories(regulator(3, 10, held).write(tmp_path / "run"), states=states, inputs="/torque")
    assert demos.held == held
    assert any("held=True" in note for note in demos.notes)


@needs_real_logs
@pytest.mark.parametrize(
    ("name", "selector", "value"),
    [
        (
            "C-Shape-1_joints.bag",
            "/joint_states.position.joint_3",
            lambda m: m.position[m.name.index("joint_3")],
        ),
        ("test2.bag", "/imu/data.angular_velocity.z", lambda m: m.angular_velocity.z),
        (
            "test2.bag",
            "/jackal_velocity_controller/odom.twist.twist.linear.x",
            lambda m: m.twist.twist.linear.x,
        ),
    ],
)
def test_public_bags_give_what_rosbags_gives(name, selector, value):
    path = DATA / "formats" / name
    with AnyReader([path]) as reader:
        stored = reader.messages(reader.topics[selector.partition(".")[0]].connections)
        expected = [value(reader.deserialize(data, connection.msgtype)) for connection, _, data in stored]
    assert read_trajectories(path, states=selector).x[:, 0].tolist() == expected
