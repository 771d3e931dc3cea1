"""Every layout gives the same runs, and every unusable one is refused with its cause."""

import numpy as np
import pandas as pd
import pytest
import torch

from torchioc import DataError, Trajectories

RNG = np.random.default_rng(0)
T = np.array([0.0, 0.1, 0.25, 0.3, 0.7])
X = RNG.normal(size=(3, 5, 2))
U = RNG.normal(size=(3, 5, 1))
CLOCKS = np.stack([T, 2 * T + 7, 3 * T - 1])
CONTAINERS = {"array": np.array, "tensor": torch.tensor, "lists": np.ndarray.tolist}


def assert_runs(demos, t, x, u):
    assert len(demos) == len(x)
    for run, stamps, states, inputs in zip(demos, t, x, u, strict=True):
        np.testing.assert_allclose(run.t, stamps - stamps[0], rtol=0, atol=1e-15)
        np.testing.assert_array_equal(run.x, states)
        np.testing.assert_array_equal(run.u, inputs)


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
class TestLayouts:
    @pytest.mark.parametrize("t", [T, T[:, None], T[None]], ids=["vector", "column", "row"])
    @pytest.mark.parametrize("u", [U[0], U[0, :, 0]], ids=["matrix", "vector"])
    def test_one_run(self, container, t, u):
        demos = Trajectories(container(t), container(X[0]), container(u))
        assert not demos.held
        assert_runs(demos, [T], X[:1], U[:1])

    @pytest.mark.parametrize(
        ("t", "clocks"),
        [
            (T, [T] * 3),
            (T[:, None], [T] * 3),
            (T[None], [T] * 3),
            (CLOCKS, CLOCKS),
            (CLOCKS[..., None], CLOCKS),
        ],
        ids=["shared", "shared column", "shared row", "one each", "one column each"],
    )
    @pytest.mark.parametrize("u", [U, U[..., 0]], ids=["matrices", "vectors"])
    def test_batch(self, container, t, clocks, u):
        assert_runs(Trajectories(container(t), container(X), container(u)), clocks, X, U)

    def test_batch_with_as_many_runs_as_samples(self, container):
        assert_runs(
            Trajectories(*map(container, (T[:3, None], X[:, :3], U[:, :3]))), [T[:3]] * 3, X[:, :3], U[:, :3]
        )

    @pytest.mark.parametrize("t", [T, T[None]], ids=["shared", "its own"])
    def test_batch_of_one(self, container, t):
        assert_runs(Trajectories(container(t), container(X[:1]), container(U[:1])), [T], X[:1], U[:1])

    def test_runs_of_unequal_length(self, container):
        parts = [[run[:k] for run, k in zip(values, (5, 2, 4), strict=True)] for values in (CLOCKS, X, U)]
        demos = Trajectories(*([container(run) for run in runs] for runs in parts))
        assert demos.edges == [0, 5, 7, 11]
        assert_runs(demos, *parts)

    def test_one_state_needs_no_axis(self, container):
        x = X[..., :1]
        assert_runs(Trajectories(*map(container, (T, x[0, :, 0], U[0, :, 0]))), [T], x[:1], U[:1])
        assert_runs(Trajectories(*map(container, (CLOCKS, x[..., 0], U[..., 0]))), CLOCKS, x, U)

    def test_one_input_less_means_held(self, container):
        padded = U[:, [0, 1, 2, 3, 3]]
        batch = Trajectories(*map(container, (T, X, U[:, :-1])))
        single = Trajectories(*map(container, (T, X[0], U[0, :-1, 0])))
        assert batch.held
        assert single.held
        assert_runs(batch, [T] * 3, X, padded)
        assert_runs(single, [T], X[:1], padded[:1])


def test_held_allows_both_lengths_of_input():
    demos = Trajectories(T, [X[0], X[1]], [U[0], U[1, :-1]], held=True)
    assert demos.held
    assert_runs(demos, [T, T], X[:2], [U[0], U[1, [0, 1, 2, 3, 3]]])


def test_data_frames_and_reversed_views():
    demos = Trajectories(pd.DataFrame(T + 1), pd.DataFrame(X[0, ::-1]), pd.Series(U[0, ::-1, 0]))
    assert_runs(demos, [T], X[:1, ::-1], U[:1, ::-1])


@pytest.mark.parametrize("runs", [0, slice(None)], ids=["one run", "batch"])
def test_float64_data_are_shared_and_never_written(runs):
    t, x, u = (values[runs].copy() for values in (CLOCKS + 5, X, U))
    demos = Trajectories(t, x, u)
    assert np.shares_memory(demos.x.numpy(), x)
    assert np.shares_memory(demos.u.numpy(), u)
    np.testing.assert_array_equal(t, CLOCKS[runs] + 5)


def test_tensors_are_float64_and_fit_for_training():
    with torch.inference_mode():
        demos = Trajectories(torch.arange(5), torch.tensor(X).float(), torch.tensor(U))
    for values in (demos.t, demos.x, demos.u):
        assert values.dtype == torch.float64
        assert not values.is_inference()
    assert not Trajectories(T, torch.tensor(X, requires_grad=True), U).x.requires_grad


@pytest.mark.parametrize(
    "layout", [torch.tensor, lambda values: list(torch.tensor(values))], ids=["batch", "list"]
)
def test_tensors_follow_the_device_of_the_states(layout):
    x = layout(X)
    with torch.device("meta"):
        demos = Trajectories(T, x, U[:, :-1])
    assert {values.device.type for values in (demos.t, demos.x, demos.u)} == {"cpu"}


def test_rounded_even_clocks_are_restored_and_uneven_ones_kept():
    even = 0.01 * np.arange(200)
    jittered = even + 1e-5 * RNG.random(200)
    clocks = [1.7e9 + even, jittered, (100 + even).astype(np.float32)]
    epoch, uneven, single = Trajectories(clocks, np.zeros((3, 200, 1)), np.zeros((3, 200)))
    np.testing.assert_allclose(epoch.t.diff(), 0.01, rtol=2e-7)
    np.testing.assert_allclose(single.t.diff(), 0.01, rtol=1e-5)
    np.testing.assert_array_equal(uneven.t, jittered - jittered[0])


def test_names():
    demos = Trajectories(T, X, U)
    assert (demos.state_names, demos.input_names) == (["x1", "x2"], ["u"])
    demos = Trajectories(T, X, U, ("angle", "rate"), "torque")
    assert (demos.state_names, demos.input_names) == (["angle", "rate"], ["torque"])


def spoiled(values, index, value):
    values = values.copy()
    values[index] = value
    return values


REFUSED = {
    "transposed x": ((T, X[0].T, U[0]), r"x has shape \(2, 5\)\. Transpose"),
    "transposed u": ((T, X[0], U[0].T), "u has shape.*Transpose"),
    "short x": ((T, X[0, :4], U[0]), "Cut them to the same samples"),
    "short u": ((T, X[0], U[0, :3]), "u needs 5 or 4 rows"),
    "time first in a batch": ((T, X.swapaxes(0, 1), U.swapaxes(0, 1)), "of each run has 5 samples but x"),
    "fewer inputs than runs": ((T, X, U[:2]), "3 runs but u holds 2"),
    "fewer clocks than runs": ((list(CLOCKS[:2]), list(X), list(U)), "3 runs but t holds 2"),
    "four axes": ((T, X[None], U), "A run needs"),
    "no states": ((T, X[0, :, :0], U[0]), "at least one state"),
    "no runs": ((T, X[:0], U[:0]), "no runs"),
    "nothing": (([], [], []), "Too few samples"),
    "one sample": ((T[:1], X[0, :1], U[0, :1]), "Too few samples"),
    "a run of one sample": (([T[:1], T], [X[0, :1], X[1]], [U[0, :1], U[1]]), "t of run 0 has 1"),
    "a number for a run": ((T, [X[0], 1.0], list(U[:2])), "shapes of run 1"),
    "a period for a clock": ((0.1, X[0], U[0]), r"t \(T,\)"),
    "different widths": ((T, [X[0], X[1, :, :1]], list(U[:2])), "Run 1 has 1 states"),
    "mixed holding": ((T, list(X[:2]), [U[0], U[1, :-1]]), "held=True"),
    "ragged rows": ((T[:2], [[1.0, 2.0], [3.0]], [0.0, 0.0]), "equal length"),
    "NaN": ((T, spoiled(X, (2, 3, 1), np.nan), U), "x is not finite.*sample 3 of run 2, column 1"),
    "infinity": ((T, X[0], spoiled(U[0], 4, np.inf)), "u is not finite.*sample 4,"),
    "NaN in time": ((spoiled(T, 2, np.nan), X[0], U[0]), "t is not finite"),
    "masked": ((T, np.ma.masked_greater(X[0], X[0].min()), U[0]), "x is not finite"),
    "repeated stamp": ((spoiled(T, 2, 0.1), X[0], U[0]), "must increase.*0.1 to 0.1 at sample 2"),
    "time runs back": ((spoiled(CLOCKS, (1, 4), 0.0), X, U), "must increase.*sample 4 of run 1"),
    "float32 epoch": (((1.7e9 + T).astype(np.float32), X[0], U[0]), "Epoch seconds need float64"),
    "text": ((T, X[0].astype(str), U[0]), "not an array of numbers"),
    "None": ((T, None, U[0]), "x is not an array of numbers"),
    "complex": ((T, X[0] + 1j, U[0]), "complex"),
    "too many states": ((T, np.zeros((5, 501)), U[0]), "limit is 500"),
    "too few names": ((T, X, U, ["angle"]), "2 different names"),
    "equal names": ((T, X, U, ["a", "a"]), "2 different names"),
}


@pytest.mark.parametrize(("arguments", "message"), REFUSED.values(), ids=REFUSED)
def test_unusable_input_is_refused(arguments, message):
    with pytest.raises(DataError, match=message):
        Trajectories(*arguments)


@pytest.mark.parametrize(
    ("t", "x", "samples"),
    [
        (np.arange(5.0), np.ones(5), 5),
        (np.arange(5.0), np.ones((5, 2)), 5),
        (np.arange(5.0), np.ones((3, 5, 2)), 15),
        ([np.arange(5.0), np.arange(4.0)], [np.ones((5, 2)), np.ones((4, 2))], 9),
    ],
)
def test_a_log_without_inputs_has_no_input_columns(t, x, samples):
    log = Trajectories(t, x)
    assert (log.u.shape, log.n_inputs, log.input_names, log.held) == ((samples, 0), 0, [], False)
    again = Trajectories(*map(list, zip(*log, strict=True)))
    assert torch.equal(again.x, log.x)
    assert (again.edges, again.n_inputs) == (log.edges, 0)


def test_each_run_keeps_the_stamp_at_which_it_started():
    assert Trajectories(CLOCKS, X, U).origins.tolist() == [0, 7, -1]


def test_segments_become_runs_that_keep_their_stamps():
    parts = Trajectories(CLOCKS, X, U).segments([(1, 4), (5, 7), (7, 10)])
    runs = [(0, slice(1, 4)), (1, slice(2)), (1, slice(2, 5))]
    assert_runs(parts, *([values[run] for run in runs] for values in (CLOCKS, X, U)))
    np.testing.assert_allclose(parts.origins, [0.1, 7, 7.5])


def test_a_mended_log_knows_its_source_and_leaves_it_alone():
    log = Trajectories(T, X[0], U[0], notes="Read.")
    mended = log.mended(2 * log.x, [0, 2, 5], ["Split."])
    assert (mended.mended_from, mended.edges, mended.notes) == (log, [0, 2, 5], ("Read.", "Split."))
    assert (log.mended_from, log.edges) == (None, [0, 5])
    np.testing.assert_array_equal(mended.x, 2 * X[0])


STEPS = (1000 * T).astype("m8[ms]")
DATES = np.datetime64("2024-03-01T23:59:59.8", "ns") + STEPS


@pytest.mark.parametrize(
    "t",
    [STEPS, STEPS.tolist(), pd.Series(STEPS), DATES, pd.DatetimeIndex(DATES, tz="Asia/Tokyo"), list(DATES)],
    ids=["timedelta64", "timedelta", "Series", "datetime64", "time zone", "list"],
)
def test_durations_and_date_times_are_read_as_seconds(t):
    for log in (Trajectories(t, X[0]), Trajectories(t, X), Trajectories([t, t], list(X[:2]))):
        np.testing.assert_allclose(log.t, np.tile(T, len(log)), rtol=0, atol=1e-10)


AHEAD = RNG.normal(size=(3, 7, 2))


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
@pytest.mark.parametrize(
    ("x", "context", "expected"),
    [
        (X, AHEAD[:, 0], AHEAD[:, [0] * 5]),
        (X, AHEAD[:, 0, 0], AHEAD[:, [0] * 5, :1]),
        (X, AHEAD, AHEAD[:, :5]),
        (X, AHEAD[..., 0], AHEAD[:, :5, :1]),
        (X[0], AHEAD[0, 0], AHEAD[:1, [0] * 5]),
        (X[0], AHEAD[:1, 0], AHEAD[:1, [0] * 5]),
        (X[0], AHEAD[0], AHEAD[:1, :5]),
        (X[0], AHEAD[:1], AHEAD[:1, :5]),
    ],
)
def test_every_layout_of_a_context_gives_a_row_for_each_sample(container, x, context, expected):
    log = Trajectories(T, x, context=container(context))
    np.testing.assert_array_equal(log.context, np.concatenate(expected))


def test_the_look_ahead_stays_within_its_run_through_copies_and_cuts():
    log = Trajectories([T, T[:3], T], [X[0], X[1, :3], X[2]], context=[AHEAD[0], AHEAD[1, 0], AHEAD[2, :5]])
    cut = log.with_values(2 * log.x, log.u).segments([(3, 5), (6, 8), (11, 13)])
    expected = [AHEAD[0, [4, 5, 6]], AHEAD[1, [0, 0, 0]], AHEAD[2, [4, 4, 4]]]
    np.testing.assert_array_equal(cut.context_ahead(2)[1::2], expected)
    np.testing.assert_array_equal(cut.run_context(0), AHEAD[0, 3:])
    np.testing.assert_array_equal(cut.run_context(1), AHEAD[1, :1])


@pytest.mark.parametrize(
    ("context", "message"),
    [
        (AHEAD[:2], "3 runs but context holds 2"),
        ([AHEAD[0], AHEAD[1, :4], AHEAD[2]], "run 1 is too short: it has 4 rows for 5"),
        ([[1, 2], [1, 2], [1]], "run 2 has 1 values"),
        (spoiled(AHEAD, (1, 6, 0), np.nan), "context of run 1 holds NaN"),
        (AHEAD[..., None], r"run 0 has shape \(7, 2, 1\)"),
    ],
)
def test_an_unusable_context_is_refused_by_its_run(context, message):
    with pytest.raises(DataError, match=message):
        Trajectories(T, X, U, context=context)
