"""Each preparation step, against signals that are known in closed form."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.signal

from torchioc import DataError, read_trajectories

T = np.arange(400) / 100
LOG = pd.DataFrame({"t": T, "a": np.sin(3 * T), "b": np.cos(2 * T), "r": 1.0 + (T >= 2), "u": 2 + T})


def read(frame=LOG, **options):
    return read_trajectories(frame, **({"states": ["a", "b"], "inputs": "u"} | options))


def says(demos, words):
    return any(words in note for note in demos.notes)


def stamped(tmp_path, **signals):
    content = {name: {"t": t.tolist(), "values": values.tolist()} for name, (t, values) in signals.items()}
    (tmp_path / "log.json").write_text(json.dumps(content))
    return tmp_path / "log.json"


@pytest.mark.parametrize(
    ("time_range", "rows"),
    [([1, 2], slice(100, 201)), ((None, 0.5), slice(51)), ([3.9, None], slice(390, None))],
)
def test_time_range_includes_its_ends(time_range, rows):
    np.testing.assert_array_equal(read(time_range=time_range).u[:, 0], LOG.u[rows])


@pytest.mark.parametrize(
    ("clock", "time_range"),
    [(T - 5, [-4, -3]), (T + 1.7e9, [1, 2]), (pd.to_datetime(10 * np.arange(400), unit="ms"), [1, 2])],
    ids=["the file's clock", "epoch seconds", "date-times"],
)
def test_what_time_range_counts_from(clock, time_range):
    np.testing.assert_array_equal(read(LOG.assign(t=clock), time_range=time_range).u[:, 0], LOG.u[100:201])


def test_scales_apply_to_states_and_their_references():
    demos = read(reference=[None, "r"], state_scales=[2, -0.5], input_scales=10)
    np.testing.assert_allclose(demos.x, np.column_stack([2 * LOG.a, -0.5 * (LOG.b - LOG.r)]))
    np.testing.assert_allclose(demos.u[:, 0], 10 * LOG.u)


def test_the_frame_is_left_as_it_was():
    frame = LOG.copy()
    read(frame, reference=["r", "r"], state_scales=2, unwrap=True, rates=True, trim_idle=True)
    pd.testing.assert_frame_equal(frame, LOG)


@pytest.mark.parametrize(
    "reference", [[None, "goal"], [None, None, "goal"], [None, None, "goal[0]", "goal[1]"]]
)
def test_none_skips_one_state_or_the_matrix_opposite(reference, tmp_path):
    pair = LOG[["a", "b"]].to_numpy()
    np.savez(tmp_path / "log.npz", t=T, p=pair, v=3 * pair, goal=pair, u=LOG.u)
    demos = read(tmp_path / "log.npz", states=["p", "v"], reference=reference)
    np.testing.assert_allclose(demos.x, np.hstack([pair, 2 * pair]))


@pytest.mark.parametrize("unit", [1.0, np.pi / 180], ids=["radians", "degrees"])
def test_unwrapping_restores_the_angle(unit):
    angle = 8 * np.sin(2 * T)
    frame = LOG.assign(a=np.angle(np.exp(1j * angle)) / unit, b=9.0 * (T > 1))
    demos = read(frame, unwrap="a", state_scales=[unit, 1])
    np.testing.assert_allclose(demos.x, np.column_stack([angle, frame.b]), atol=1e-12)
    assert says(demos, "Unwrapped a")


def test_a_step_of_the_reference_is_no_wrap():
    frame = LOG.assign(r=np.where(T < 2, -2.0, 2.0))
    np.testing.assert_allclose(read(frame, reference=["r", None], unwrap=True).x[:, 0], frame.a - frame.r)


def test_a_run_is_split_where_its_reference_steps():
    demos = read(reference=["r", None], rates="a")
    assert demos.edges == [0, 200, 400]
    assert says(demos, "1 place where the reference steps")
    np.testing.assert_allclose(demos.x[:, 2], 3 * np.cos(3 * T), atol=1e-5)


@pytest.mark.parametrize(
    "reference",
    [np.clip(9 * T, 5, 8), np.random.default_rng(0).normal(size=400), (T / 100).round(3)],
    ids=["ramp", "noise", "rounded drift"],
)
def test_a_reference_that_only_moves_splits_nothing(reference):
    assert len(read(LOG.assign(r=reference), reference=["r", None])) == 1


def test_smoothed_rates_of_clean_positions_on_an_uneven_clock():
    t = T + 0.003 * np.sin(240 * T)
    demos = read(LOG.assign(t=t, a=np.sin(3 * t), b=np.cos(2 * t)), rates=True)
    assert demos.state_names == ["a", "b", "a_dot", "b_dot"]
    np.testing.assert_allclose(
        demos.x[:, 2:], np.column_stack([3 * np.cos(3 * t), -2 * np.sin(2 * t)]), atol=1e-5
    )


def test_smoothed_rates_of_noisy_positions_beat_differences():
    noisy = LOG.a + 0.01 * np.random.default_rng(0).normal(size=len(T))
    exact = 3 * np.cos(3 * T)
    smoothed = read(LOG.assign(a=noisy), rates="a").x[:, 2].numpy()
    assert np.std(smoothed - exact) < 0.1 * np.std(np.gradient(noisy, T) - exact)


def test_smoothed_rates_of_a_long_run_have_no_seams():
    t = np.arange(12_000) / 100
    demos = read(pd.DataFrame({"t": t, "a": np.sin(3 * t), "u": t}), states="a", rates=True)
    np.testing.assert_allclose(demos.x[:, 1], 3 * np.cos(3 * t), atol=1e-5)


def test_filtered_rates_are_the_stated_filter_on_the_error():
    numerator, denominator, _ = scipy.signal.cont2discrete(([50, 0], [1, 50]), 0.01, method="backward_diff")
    error = (LOG.b - LOG.r).to_numpy()
    expected = scipy.signal.lfilter(numerator[0], denominator, error - error[0])
    demos = read(reference=[None, "r"], rates=["b"], rate_filter=50, time_range=[1, None])
    np.testing.assert_allclose(demos.x[:, 2], expected[100:], atol=1e-10)


def test_the_filters_start_is_left_out():
    demos = read(LOG.assign(a=2 * T), rates="a", rate_filter=20)
    np.testing.assert_allclose(demos.x[:, 2], 2, rtol=2e-3)
    assert says(demos, "settles")


def test_idle_segments_are_trimmed_and_motion_is_kept():
    moving = (T >= 1) & (T < 3)
    frame = LOG.assign(a=LOG.a * moving, b=LOG.b * moving, u=np.where(T < 1, 0, np.where(moving, LOG.u, 0.1)))
    demos = read(frame, trim_idle=True)
    np.testing.assert_array_equal(demos.u[:, 0], LOG.u[moving])
    assert says(demos, "200 samples in idle segments")
    assert len(read(trim_idle=True).t) == len(T)


def test_signals_come_to_the_slowest_clock(tmp_path):
    slow, fast = 0.013 + T[::2], np.arange(4200) / 1000
    path = stamped(tmp_path, a=(T, LOG.a.to_numpy()), b=(slow, np.cos(2 * slow)), u=(fast, np.exp(-fast)))
    demos = read(path)
    t = slow[:-1]
    np.testing.assert_allclose(demos.t, t - t[0], atol=1e-12)
    expected = np.column_stack([np.sin(3 * t), np.cos(2 * t), np.exp(-t)])
    np.testing.assert_allclose(np.hstack([demos.x, demos.u]), expected, atol=1e-7)
    assert says(demos, "Resampled a, u to the time stamps of b")


def test_resampling_a_long_log_leaves_no_seams():
    t = np.arange(120_000) / 100
    sources = {
        "p": pd.DataFrame({"t": t, "a": np.sin(t)}),
        "q": pd.DataFrame({"t": t + 0.004, "u": np.cos(t + 0.004)}),
    }
    np.testing.assert_allclose(read(sources, states="a").u[:, 0], np.cos(t[1:]), atol=1e-9)


def test_held_inputs_and_stepped_references_are_not_interpolated(tmp_path):
    ticks = T[::4] + 0.001
    path = stamped(tmp_path, a=(T, T), r=(T, LOG.r.to_numpy()), u=(ticks, np.cos(ticks)))
    demos = read(path, states="a", reference="r", held=True)
    assert demos.held
    np.testing.assert_array_equal(demos.u[:, 0], np.cos(ticks))
    np.testing.assert_allclose(demos.x[:, 0], ticks - 1 - (ticks >= 2), atol=1e-12)


def test_a_reference_that_was_logged_only_when_it_changed(tmp_path):
    path = stamped(tmp_path, a=(T, T), r=(np.array([0.0, 2.0]), np.array([1.0, 2.0])), u=(T, T))
    np.testing.assert_allclose(read(path, states="a", reference="r").x[:, 0], T - LOG.r)


def test_a_column_that_is_filled_at_its_own_rate():
    demos = read(LOG.assign(b=LOG.b.where(LOG.index % 3 == 0)))
    np.testing.assert_array_equal(demos.x, LOG[["a", "b"]][::3])


def test_an_even_clock_is_restored_from_rounded_stamps():
    t = np.arange(400) / 60
    demos = read(LOG.assign(t=t.round(3)))
    np.testing.assert_allclose(demos.t, t, atol=2e-5)
    assert says(demos, "rounded to 0.001 s")


def test_a_clock_that_really_jitters_is_kept():
    t = np.cumsum(np.random.default_rng(0).choice([0.016, 0.017], size=400)).round(3)
    np.testing.assert_allclose(read(LOG.assign(t=t)).t, t - t[0], atol=1e-12)


def test_names_can_be_replaced():
    demos = read(state_names=["arm", "rod"], input_names="volts", rates="rod")
    assert (demos.state_names, demos.input_names) == (["arm", "rod", "rod_dot"], ["volts"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_range": [2, 1]}, "start before stop"),
        ({"time_range": 2}, r"\[start, stop\]"),
        ({"time_range": [10, 20]}, "Check time_range"),
        ({"state_scales": [1, 2, 3]}, "list of 2"),
        ({"input_scales": 0}, "non-zero"),
        ({"state_scales": "deg"}, "takes numbers"),
        ({"state_scales": 900, "unwrap": True}, "no wrapped angle in radians"),
        ({"rates": "c"}, "Choose from: a, b"),
        ({"rate_filter": 50}, "no rates are derived"),
        ({"rates": True, "rate_filter": -1}, "positive number"),
        ({"reference": "r"}, "1 entries for 2 states"),
        ({"state_names": ["arm"]}, "1 names for 2 states"),
        ({"trim_idle": "yes"}, "True or False"),
        ({"time_unit": "ticks"}, "Choose one of: ns"),
        ({"time": "t", "sample_period": 0.1}, "Leave out time"),
    ],
)
def test_unusable_options_are_refused(options, message):
    with pytest.raises(DataError, match=message):
        read(**options)
