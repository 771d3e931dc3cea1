"""Episodes as reinforcement learning and robot learning record them, and their contexts."""

import json

import gymnasium
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pytest
from scipy.linalg import solve_discrete_are

import torchioc as ioc

F, G, Q = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]]), np.diag([9.0, 2])
P = solve_discrete_are(F, G, Q, np.eye(1))
K = np.linalg.solve(1 + G.T @ P @ G, G.T @ P @ F)
STEPS, T = 30, np.arange(30) / 10
STARTS = np.random.default_rng(0).normal(size=(7, 2))
RUNS = np.stack([STARTS @ np.linalg.matrix_power(F - G @ K, k).T for k in range(STEPS + 1)], axis=1)
X, U = RUNS[:4, :-1], -RUNS[:4, :-1] @ K.T
STEP = np.tile(np.arange(STEPS), 4)
TABLE = pd.DataFrame(np.hstack([np.vstack(X), np.vstack(U)]), columns=["p", "v", "action"])
NAMED = {"states": ["p", "v"], "inputs": "action", "sample_period": 0.1}
WHOLE = {"states": "observations", "inputs": "actions"}


def assert_episodes(demos):
    assert demos.edges == [0, 30, 60, 90, 120]
    np.testing.assert_allclose(demos.t, STEP / 10, atol=1e-12)
    np.testing.assert_array_equal(demos.x, np.vstack(X))


def assert_weights(demos):
    fit = ioc.fit(demos, g=[[0], [1]], structure="diagonal", design=ioc.Design(period=0.1))
    assert fit.status == "ok"
    np.testing.assert_allclose(fit.Q_matrix, Q, rtol=1e-4, atol=1e-6)
    return fit


MARKS = {
    "done": STEP == 29,
    "flag": np.where(STEP == 29, "True", "False"),
    "not_done": 1.0 * (STEP != 29),
    "episode_starts": STEP == 0,
    "new": 1 * (STEP == 0),
    "episode": np.arange(120) // 30,
}


@pytest.mark.parametrize("argument", ["run_id", "run_end"])
@pytest.mark.parametrize("name", MARKS)
def test_episode_marks_work_however_they_are_passed(argument, name):
    assert_episodes(ioc.read_trajectories(TABLE.assign(**MARKS), **NAMED, **{argument: name}))


def test_two_labels_are_no_flag():
    demos = ioc.read_trajectories(TABLE.assign(run=np.arange(120) >= 90), **NAMED, run_id="run")
    assert demos.edges == [0, 90, 120]


@pytest.mark.parametrize("clock", [None, T, np.tile(T, (4, 1)).T], ids=["none", "shared", "one each"])
def test_time_may_be_the_first_axis(tmp_path, clock):
    arrays = {"observations": X.swapaxes(0, 1), "actions": U[..., 0].T} | (
        {} if clock is None else {"t": clock}
    )
    np.savez(tmp_path / "a.npz", **arrays)
    demos = ioc.read_trajectories(tmp_path / "a.npz", **WHOLE, sample_period=0.1 if clock is None else None)
    assert_episodes(demos)
    assert "(time, environment, signals)" in demos.notes[0]


def test_runs_along_the_last_axis_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", t=T, observations=X.transpose(1, 2, 0), actions=U[..., 0].T)
    with pytest.raises(ioc.DataError, match=r"Store a batch as \(runs, T, signals\)"):
        ioc.read_trajectories(tmp_path / "a.npz", **WHOLE)


def test_many_short_runs_are_not_taken_for_environments(tmp_path):
    starts = np.random.default_rng(1).normal(size=(200, 2))
    np.savez(tmp_path / "a.npz", x=np.stack([starts @ np.linalg.matrix_power(F, k).T for k in range(5)], 1))
    assert len(ioc.read_trajectories(tmp_path / "a.npz", states="x", sample_period=0.1)) == 200


class Mass(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.left = self.np_random.normal(size=2), self.np_random.integers(25, 40)
        return self.x, {}

    def step(self, action):
        self.x, self.left = F @ self.x + G @ action, self.left - 1
        return self.x, 0.0, False, self.left == 0, {}


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_vector_environments_log_gives_the_weights(tmp_path, mode):
    environments = gymnasium.vector.SyncVectorEnv([Mass] * 3, autoreset_mode=mode)
    seen, rows = environments.reset(seed=0)[0], []
    for _ in range(150):
        after, _, _, done, _ = environments.step(action := -seen @ K.T)
        rows.append((seen, action, done))
        seen = after
    np.savez(
        tmp_path / "a.npz",
        **dict(zip(["observations", "actions", "dones"], zip(*rows, strict=True), strict=True)),
    )
    suggestion = ioc.describe_file(tmp_path / "a.npz").suggestion | {"sample_period": 0.1}
    demos = ioc.read_trajectories(tmp_path / "a.npz", **suggestion)
    for _, x, u in demos:
        np.testing.assert_allclose(x[1:], x[:-1].numpy() @ F.T + u[:-1].numpy() @ G.T, atol=1e-12)
    assert_weights(demos)


@pytest.mark.parametrize("resets", [STARTS[1:], -STARTS[1:]], ids=["the next start", "never logged again"])
def test_a_reset_in_place_of_the_last_state_is_dropped(resets):
    x = np.concatenate([RUNS[:6, :-1], resets[:, None]], axis=1)
    fit = assert_weights(ioc.Trajectories(np.arange(31) / 10, x, -RUNS[:6, :-1] @ K.T))
    assert any("last sample of 6 of the 6 runs" in note for note in fit.notes)


def test_one_motion_in_overlapping_parts_loses_nothing(tmp_path):
    np.savez(tmp_path / "a.npz", x=[RUNS[0, k : k + 11] for k in (0, 10, 20)])
    assert len(ioc.read_trajectories(tmp_path / "a.npz", states="x", sample_period=0.1).t) == 33


@pytest.mark.parametrize("files", [1, 4], ids=["version 3", "version 2"])
def test_a_lerobot_folder(tmp_path, files):
    (tmp_path / "meta").mkdir()
    (tmp_path / "meta/info.json").write_text(json.dumps({"fps": 10}))
    (tmp_path / "data/chunk-000").mkdir(parents=True)
    columns = {"observation.state": list(np.vstack(X)), "action": TABLE.action, "frame_index": STEP}
    columns |= {"timestamp": np.float32(STEP / 10), "episode_index": MARKS["episode"], "image": b"\x89PNG"}
    for i, rows in enumerate(np.split(np.arange(120), files)):
        pd.DataFrame(columns).iloc[rows].to_parquet(tmp_path / f"data/chunk-000/{i}.parquet", index=False)
    suggestion = ioc.describe_file(tmp_path).suggestion
    assert suggestion == {
        "time": "timestamp",
        "states": ["observation.state"],
        "inputs": ["action"],
        "held": True,
    }
    assert_episodes(demos := ioc.read_trajectories(tmp_path, **suggestion))
    assert "position servo" in demos.notes[0]
    assert_episodes(ioc.read_trajectories(tmp_path, run_id="episode_index", **suggestion))


@pytest.mark.parametrize("form", ["arrow", "parquet"])
def test_minari_pads_the_actions_of_its_tables(tmp_path, form):
    for i in range(4):
        table = pa.table({"observations": list(X[i]), "actions": [*U[i, :-1], np.zeros(1)]})
        pyarrow.dataset.write_dataset(table, tmp_path / f"data/{i}", format=form)
    (tmp_path / "data/metadata.json").write_text("{}")
    assert_episodes(demos := ioc.read_trajectories(tmp_path, **WHOLE, sample_period=0.1))
    assert_weights(demos)


GOALS = np.random.default_rng(2).normal(size=(4, 35, 3))


@pytest.mark.parametrize("rows", [0, slice(30), slice(None)], ids=["constant", "each sample", "look-ahead"])
def test_a_context_comes_from_a_batch_or_from_a_folder_of_runs(tmp_path, rows):
    np.savez(tmp_path / "batch.npz", t=T, x=X, goal=GOALS[:, rows])
    for i in range(4):
        np.savez(tmp_path / f"run{i}.npz", t=T, x=X[i], goal=GOALS[i, rows])
    for name in ("batch.npz", "run*.npz"):
        demos = ioc.read_trajectories(tmp_path / name, states="x", context="goal")
        assert_episodes(demos)
        for i in range(4):
            np.testing.assert_array_equal(demos.run_context(i), np.atleast_2d(GOALS[i, rows]))


def test_a_context_in_columns_follows_the_samples_that_are_kept():
    table = TABLE.assign(goal=MARKS["episode"], r=STEP, trial=MARKS["episode"])
    demos = ioc.read_trajectories(table, **NAMED, context=["goal", "r"], run_id="trial", time_range=[1, 2])
    np.testing.assert_array_equal(demos.context, table[["goal", "r"]][(STEP >= 10) & (STEP <= 20)])
    np.testing.assert_array_equal(demos.context_ahead(2)[10, :, 1], [20, 21, 22])


def test_a_context_that_is_too_short_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", t=T, x=X[0], goal=GOALS[0, :20])
    with pytest.raises(ioc.DataError, match="has 20 samples where the clock has 30"):
        ioc.read_trajectories(tmp_path / "a.npz", states="x", context="goal")
