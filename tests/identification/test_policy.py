"""Delays, offsets, integrators, stretches and spikes are found where they are, and nowhere else."""

import numpy as np
import pytest
import torch
from outside_data import DATA

import torchioc as ioc
from experiments.rigs import NOISES, Rig, findings, fit_rig, plain_log
from torchioc.identification.policy.identify import identify_policy

pytestmark = pytest.mark.filterwarnings("ignore::torchioc.FitWarning")
RIGS = {"cart": Rig.cart, "two inputs": lambda **design: Rig.random(4, 2, 1, period=0.02, **design)}
CART = Rig.cart()


def policy_of(demos, **design):
    return identify_policy(demos, ioc.Design(**design), None, None)


def gain_of(found):
    x, u = found.record.x[found.rows], (found.answers - found.steady(None))[found.rows]
    return -np.linalg.lstsq(x.numpy(), u.numpy(), rcond=None)[0].T


def fitted(rig, demos, modelled=True, **design):
    design = ioc.Design(period=rig.period if rig.discrete else None, **design)
    return ioc.fit(demos, g=rig.B, f=rig.A if modelled else None, structure="diagonal", design=design)


def assert_weights(fit, rig, tolerance=1e-4):
    assert fit.ok, fit.summary()
    np.testing.assert_allclose(fit.Q_matrix.diagonal(), rig.Q.diagonal(), rtol=tolerance)
    np.testing.assert_allclose(fit.R, rig.R, rtol=tolerance)


def started_late(t, x, u):
    """Idle, then an open-loop swing, then the policy."""
    return 0 * u if t < 0.295 else 0 * u + 2 * np.sin(9 * t) if t < 0.595 else u


@pytest.mark.parametrize("modelled", [True, False])
@pytest.mark.parametrize(
    ("plant", "delay", "trim"), [("cart", 1, 0), ("cart", 0, 7.5), ("two inputs", 5, -2)]
)
def test_weights_come_back_under_a_delay_and_a_trim(plant, delay, trim, modelled):
    rig = RIGS[plant]()
    fit = fitted(rig, rig.log(delay=delay, trim=trim), modelled)
    assert_weights(fit, rig)
    assert fit.design.delay == delay
    assert fit.design.offset == (pytest.approx([trim] * len(rig.R)) if trim else None)


@pytest.mark.parametrize("noise", ["sensor noise", "logged noise", "disturbance", "action noise"])
@pytest.mark.parametrize("delay", [1, 4])
def test_a_delay_shows_through_noise(noise, delay):
    found = policy_of(CART.log(delay=delay, trim=0.5, **NOISES[noise]))
    assert (found.design.delay, found.design.offset) == (delay, pytest.approx([0.5], abs=0.03))


def test_late_inputs_need_not_be_declared_as_held():
    rig = Rig.cart(discrete=False)
    t, x, u = (torch.stack(part)[:, :-1] for part in zip(*rig.log(delay=1), strict=True))
    assert_weights(fitted(rig, ioc.Trajectories(t, x, u), modelled=False), rig)


def test_a_controller_that_starts_a_sample_late_has_no_delay():
    found = policy_of(CART.log(override=lambda t, x, u: u * (t > 0)))
    assert found.design.delay == 0
    np.testing.assert_allclose(gain_of(found), CART.K, rtol=1e-6)


def test_a_delay_is_counted_in_samples_of_a_faster_log():
    assert_weights(fit := fitted(CART, CART.log(faster=5, delay=3, runs=4, seconds=3), modelled=False), CART)
    assert fit.design.delay == 3


@pytest.mark.parametrize("modelled", [True, False])
@pytest.mark.parametrize(
    ("plant", "design", "logging"),
    [
        ("cart", {"integral": (0,)}, {"first_z": 0.1, "trim": 2.0}),
        ("cart", {"integral": (0,), "discrete": False}, {"delay": 2}),
        ("two inputs", {"integral": (0, 2)}, {"faster": 2}),
    ],
)
def test_an_unlogged_integrator_is_found(plant, design, logging, modelled):
    rig = RIGS[plant](**design)
    fit = fitted(rig, rig.log(**logging), modelled)
    assert_weights(fit, rig, 1e-3)
    assert fit.design.integral == list(rig.integral)
    assert fit.design.offset == (pytest.approx([2], rel=1e-3) if "trim" in logging else None)


def test_integrators_that_fit_alike_are_tried_and_can_be_declared():
    rig = RIGS["two inputs"](integral=(0, 2))
    demos = rig.log(first_z=0.1)
    assert_weights(fit := fitted(rig, demos), rig)
    assert fit.design.integral == [0, 2]
    assert_weights(fitted(rig, demos, integral=["x1", "x3"]), rig)
    assert_weights(fitted(rig, demos, integral=np.eye(4)[[0, 2]]), rig)


def test_an_offset_that_steps_is_a_setpoint():
    fit = fitted(CART, CART.log(runs=2, override=lambda t, x, u: u + 1.5 * (t > 2)), modelled=False)
    assert_weights(fit, CART)
    assert fit.design.offset is None
    assert "steps while the gain stays, at 2.01 s of run 0" in " ".join(fit.notes)


@pytest.mark.parametrize("noise", ["clean", "sensor noise", "logged noise"])
@pytest.mark.parametrize("delay", [0, 1])
def test_only_the_stretch_under_control_is_used(noise, delay):
    found = policy_of(CART.log(runs=3, override=started_late, delay=delay, **NOISES[noise]))
    assert found.used == [(run, pytest.approx(0.6), pytest.approx(5)) for run in range(3)]
    assert found.design.delay == delay
    assert found.notes[0].startswith("Only 88 %")
    np.testing.assert_allclose(gain_of(found), CART.K, rtol=5e-3)


def test_cutting_can_be_turned_off():
    demos = CART.log(runs=3, override=started_late)
    assert_weights(fitted(CART, demos, modelled=False), CART)
    fit = fitted(CART, demos, stretches=None)
    assert (fit.status, fit.used[0]) == ("poor_fit", (0, 0, pytest.approx(5)))
    assert 'design.stretches="auto"' in fit.advice


@pytest.mark.parametrize("height", [0.01, 5.0, 1e6])
def test_isolated_bad_samples_do_not_spoil_a_fit(height):
    demos = CART.log()
    demos.x[[30, 700, 701, 2100], [0, 2, 2, 3]] += height
    demos.u[[90, 1500]] -= 10 * height
    kept = demos.x.clone()
    fit = fitted(CART, demos, modelled=False)
    assert_weights(fit, CART)
    assert "in 6 of the samples" in " ".join(fit.notes)
    assert torch.equal(demos.x, kept)


@pytest.mark.parametrize("noise", [name for name in NOISES if "coloured" not in name and name != "gusts"])
def test_nothing_is_invented_in_a_plain_log(noise):
    for seed in range(8):
        demos = plain_log(seed, NOISES[noise])
        assert findings(policy_of(demos), demos) == []


@pytest.mark.parametrize("seed", [6, 149, 50, 106], ids=["sum", "sum in a long log", "level", "levels"])
def test_coloured_noise_passes_for_no_integrator_and_no_level_of_a_run(seed):
    demos = plain_log(seed, NOISES["coloured logged noise"])
    assert findings(policy_of(demos), demos) == []


def test_an_integrator_is_found_where_its_sum_could_stand_in_for_noisy_states():
    demos = Rig.cart(integral=(0,)).log(**NOISES["logged noise"])
    assert findings(identify_policy(demos, ioc.Design(period=0.01), None, None), demos) == ["integrator"]


@pytest.mark.parametrize("period", [None, CART.period])
@pytest.mark.parametrize("faster", [1, 2, 6])
def test_the_updates_of_a_slower_controller_show_through_noise_on_its_logged_input(faster, period):
    demos = CART.log(faster=faster, proportional=0.001, delay=1, seconds=2)
    found = identify_policy(demos, ioc.Design(period=period), None, None)
    assert len(found.rows) == pytest.approx(len(demos.t) / faster, rel=0.02)
    x, u = found.record.x[found.rows].numpy(), found.answers[found.rows].numpy()
    np.testing.assert_allclose(-np.linalg.lstsq(x, u, None)[0].T, CART.K, rtol=5e-3)


def test_a_declared_period_finds_the_updates_of_a_log_that_settles_into_noise():
    rig = Rig.random(3, 2, 3, period=0.04)
    demos = rig.log(faster=4, seed=3)
    demos.u += 0.006 * demos.u.new_tensor(np.random.default_rng(0).normal(size=demos.u.shape))
    fit = ioc.fit(demos, g=rig.B, structure="diagonal", design=ioc.Design(period=0.04))
    assert fit.ok
    assert np.linalg.norm(fit.K.numpy() - rig.K) < 0.01 * np.linalg.norm(rig.K)


def test_a_brief_idle_start_is_no_long_delay():
    rig = Rig.random(5, 2, 562, period=0.02)
    demos = rig.log(seconds=4, delay=1, override=lambda t, x, u: u * (t > 0.15))
    assert identify_policy(demos, ioc.Design(period=0.02), None, None).design.delay == 1


def test_a_large_log_is_searched_in_full_where_an_excerpt_misses_something():
    demos = CART.log(runs=450, delay=1, sensor=0.002)
    found = policy_of(demos)
    assert (findings(found, demos), found.design.delay) == (["delay"], 1)
    demos.u[501 * 7 + 1 : 501 * 7 + 41] = 0
    assert policy_of(demos).used[7] == (7, pytest.approx(0.4), pytest.approx(5))


CURVED = {
    "cubic": lambda t, x, u: u - x[:, :1] ** 3,
    "even": lambda t, x, u: u - x[:, :1] ** 2,
    "soft limit": lambda t, x, u: np.tanh(4 * u) / 4,
    "hard limit": lambda t, x, u: u.clip(-0.2, 0.2),
    "kink": lambda t, x, u: u + np.maximum(u - 0.1, 0),
    "dead band": lambda t, x, u: u - u.clip(-0.03, 0.03),
    "friction": lambda t, x, u: u + 0.03 * np.sign(x[:, 1:]),
}
MASS = Rig(np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]]), np.eye(2), np.eye(1), period=0.02)


@pytest.mark.parametrize("policy", CURVED)
def test_a_policy_that_is_not_linear_is_neither_cut_nor_ok(policy):
    demos = MASS.log(override=CURVED[policy])
    assert findings(policy_of(demos), demos) == []
    assert not fitted(MASS, demos).ok


def test_a_curved_policy_can_be_late_and_trimmed():
    found = policy_of(MASS.log(override=CURVED["soft limit"], delay=2, trim=0.5))
    assert (found.design.delay, found.design.offset) == (2, pytest.approx([0.5], abs=1e-3))


def test_a_declared_delay_that_leaves_no_samples_is_refused():
    with pytest.raises(ioc.DataError, match="shorten design"):
        fitted(CART, CART.log(), delay=600)


def rig_file(name, folder="rigs"):
    path = DATA / folder / f"{name}.npz"
    if not path.exists():
        pytest.skip(f"TORCHIOC_TEST_DATA holds no {folder}/{name}.npz")
    return path


@pytest.mark.parametrize("name", ["wheel", "tracking", "rotary_setpoint", "crazyflie_height", "helicopter"])
def test_real_rigs_give_their_designers_weights(name):
    fit, rig = fit_rig(rig_file(name)), np.load(rig_file(name))
    assert fit.ok, fit.summary()
    owner = np.abs(rig["K"]).argmax(0)  # the helicopter's axes each have a scale of their own
    ours, theirs = (np.diag(Q) / np.diag(R)[owner] for Q, R in ((fit.Q_matrix, fit.R), (rig["Q"], rig["R"])))
    np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=1e-7)


def test_a_real_swing_up_is_left_out():
    fit = fit_rig(path := rig_file("furuta"))
    np.testing.assert_allclose(fit.K, np.load(path)["K"], rtol=1e-3)
    assert fit.used == [(0, pytest.approx(2.77, abs=0.01), 10)]


def test_two_real_gains_are_told_apart():
    fit = fit_rig(rig_file("cart_two_gains"))
    assert fit.status == "poor_fit"
    assert "time_range=[0.0000, 1.83" in fit.advice
    assert "time_range=[1.835" in fit.advice


@pytest.mark.parametrize("name", ["sharp", "blurred"])
def test_a_persons_delay_is_found(name):
    person = np.load(rig_file(name, "people"))
    demos = ioc.Trajectories(person["t"], person["x"], person["u"])
    found = policy_of(demos)
    assert findings(found, demos) == ["delay"]
    assert 4 <= found.design.delay <= 24
