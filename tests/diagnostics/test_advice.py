"""Advice is tested by following it."""

import json
import re

import numpy as np
import pytest
from scipy.linalg import expm

import torchioc as ioc
from experiments.controllers import (
    Regulator,
    closed_loop,
    filtered,
    kalman_gain,
    observing,
    predictive,
    with_memory,
)
from experiments.rigs import Rig

pytestmark = pytest.mark.filterwarnings("ignore::torchioc.FitWarning")
MASS = Rig(np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]]), np.eye(2), np.eye(1), period=0.02)
CART = Rig.cart()


def fitted(rig, demos, design=None, **arguments):
    design = ioc.Design(period=rig.period, **design or {})
    return ioc.fit(demos, **{"g": rig.B, "structure": "diagonal", "design": design} | arguments)


def advised(fit, argument):
    """Each value that the advice gives for `argument`."""
    assert not fit.ok
    found = re.findall(rf"{argument}=(\[[^]]*\]|\([^)]*\)|\d+|\"\w+\")", fit.advice)
    assert found, fit.advice
    return [json.loads(text.replace("(", "[").replace(")", "]")) for text in found]


def assert_right(fit, rig):
    assert fit.ok, fit.summary()
    np.testing.assert_allclose(fit.Q_matrix.diagonal(), rig.Q.diagonal(), rtol=2e-3)


@pytest.mark.parametrize(
    ("rig", "logging", "field"),
    [
        (CART, {"delay": 2, "sensor": 0.002}, "delay"),
        (MASS, {"trim": 7.5}, "offset"),
        (Rig.cart(integral=(0,)), {}, "integral"),
    ],
)
def test_a_design_that_the_log_contradicts(rig, logging, field):
    demos = rig.log(**logging)
    (value,) = advised(fitted(rig, demos, {field: None}, f=rig.A), f"design.{field}")
    assert_right(fitted(rig, demos, {field: value}, f=rig.A), rig)


def test_limits_that_were_not_declared():
    demos = MASS.log(override=lambda t, x, u: u.clip(-0.2, 0.15))
    (limits,) = advised(fitted(MASS, demos), "input_limits")
    assert_right(fitted(MASS, demos, input_limits=limits), MASS)


@pytest.mark.parametrize("declared", [None, [1.0, 0]])
def test_a_setpoint_that_is_missing_or_wrong(declared):
    demos = MASS.log()
    demos.x[:, 0] += 2
    (setpoint,) = advised(fitted(MASS, demos, setpoint=declared), "setpoint")
    assert_right(fitted(MASS, demos, setpoint=setpoint), MASS)


def test_two_gains_in_one_file(tmp_path):
    other = Rig(CART.A, CART.B, np.diag([80.0, 5, 30, 1]), CART.R)
    demos = CART.log(runs=1, seconds=8, sensor=0.002, override=lambda t, x, u: u if t < 3 else -x @ other.K.T)
    np.savez(tmp_path / "log.npz", t=demos.t + 100, x=demos.x, u=demos.u)

    def fit_within(time_range):
        log = ioc.read_trajectories(
            tmp_path / "log.npz", time="t", states="x", inputs="u", time_range=time_range
        )
        return fitted(CART, log, f=CART.A)

    for rig, time_range in zip((CART, other), advised(fit_within(None), "time_range"), strict=True):
        assert_right(fit_within(time_range), rig)


@pytest.mark.parametrize("runs", [2, 8])
def test_a_plan_with_an_end(runs):
    hamiltonian = np.block([[MASS.A, -MASS.B @ MASS.B.T], [-MASS.Q, -MASS.A.T]])
    t, end = np.linspace(0, 2, 201), expm(2 * hamiltonian)
    starts = np.eye(2) if runs == 2 else np.random.default_rng(0).normal(size=(runs, 2))
    first = np.c_[starts, -starts @ np.linalg.solve(end[2:, 2:], end[2:, :2]).T]
    paths = np.stack([first @ expm(time * hamiltonian).T for time in t], 1)
    demos, model = ioc.Trajectories(t, paths[..., :2], -paths[..., 3:]), {"f": MASS.A, "g": MASS.B}
    (horizon,) = advised(ioc.fit(demos, g=MASS.B), "design.horizon")
    assert "Add any rate" not in ioc.fit(demos, **model).advice
    assert_right(ioc.fit(demos, **model, structure="diagonal", design=ioc.Design(horizon=horizon)), MASS)


def test_a_curved_policy_is_not_blamed_on_the_log():
    fit = fitted(MASS, MASS.log(override=lambda t, x, u: u - 20 * x[:, :1] ** 3))
    assert advised(fit, "value_basis") == ["mlp"]
    assert "horizon" not in fit.advice


def test_the_one_input_that_follows_no_law_is_named():
    rig = Rig.random(4, 2, 1, period=0.02)
    fit = fitted(
        rig, rig.log(override=lambda t, x, u: u + np.array([0, np.sin(7 * t)]), sensor=0.001), f=rig.A
    )
    assert fit.advice.startswith("u2 alone"), fit.summary()


def test_the_stepping_of_the_plant_is_remarked_on_only_where_it_matters():
    for period, matters in ((0.002, False), (0.2, True)):
        rig = Rig(MASS.A, MASS.B, MASS.Q, MASS.R, period)
        assert any("Euler" in note for note in fitted(rig, rig.log(runs=2)).notes) == matters


SLIDE = Regulator(MASS.A, MASS.B, np.diag([20.0, 2]), np.eye(1), 0.1)
STARTS = np.random.default_rng(0).uniform(-1, 1, (8, 2)) * [2, 0.7]


def with_noise(log, level):
    rng = np.random.default_rng(1)
    return log[0], *(v + level * v.std((0, 1)) * rng.normal(size=v.shape) for v in log[1:])


@pytest.mark.parametrize(("inputs", "speed", "noise"), [(1, 1, 0), (1.5, 0.8, 0), (1.5, 0.8, 0.01)])
def test_a_limit_on_the_state_is_named(inputs, speed, noise):
    log = closed_loop(SLIDE, predictive(SLIDE, 15, inputs, np.array([np.inf, speed])), STARTS, 60)
    fit = fitted(SLIDE, ioc.Trajectories(*with_noise(log, noise)), f=SLIDE.A, input_limits=(-inputs, inputs))
    assert fit.status == "poor_fit"
    assert "x2 rests at" in fit.reason
    assert 'states="auto"' in fit.advice
    assert advised(fit, "design.horizon") == ["receding"]


def test_following_the_advice_on_limits_gives_the_cost():
    demos = ioc.Trajectories(
        *closed_loop(SLIDE, predictive(SLIDE, 8, 1, np.array([np.inf, 0.8])), STARTS, 40)
    )
    first = fitted(SLIDE, demos, f=SLIDE.A)
    limits = ioc.Limits(inputs=advised(first, "inputs")[0], states=advised(first, "states")[0])
    fit = fitted(SLIDE, demos, {"horizon": advised(first, "design.horizon")[0]}, f=SLIDE.A, limits=limits)
    assert_right(fit, SLIDE)
    assert fit.design.horizon == 8


def test_a_short_horizon_is_named():
    demos = ioc.Trajectories(*closed_loop(SLIDE, predictive(SLIDE, 5), STARTS[:3], 30))
    assert advised(fitted(SLIDE, demos, f=SLIDE.A), "design.horizon") == ["receding"]
    assert_right(fitted(SLIDE, demos, {"horizon": 5, "terminal": "running"}, f=SLIDE.A), SLIDE)


def test_a_context_that_no_term_sees_is_named():
    goal = np.outer(np.sign(np.sin(np.arange(100) / 9)), [1, 0])
    log = closed_loop(SLIDE, predictive(SLIDE, 15, reference=goal.__getitem__), STARTS, 80)
    fit = fitted(SLIDE, ioc.Trajectories(*log, context=np.tile(goal, (8, 1, 1))), f=SLIDE.A)
    assert fit.advice.startswith("The log has a context"), fit.summary()


@pytest.mark.parametrize("fault", ["noise", "frozen"])
def test_a_broken_channel_is_named(fault):
    rng = np.random.default_rng(2)
    plant = Regulator(rng.normal(size=(5, 5)) / 2, rng.normal(size=(5, 2)), np.eye(5), np.eye(2), 0.05)
    t, x, u = closed_loop(plant, filtered(plant, 0.0), rng.normal(size=(8, 5)), 80)
    x[:, 15:, 2] = rng.normal(size=(8, 66)) if fault == "noise" else x[:, 15:16, 2]
    fit = fitted(plant, ioc.Trajectories(t, x, u), f=plant.A)
    assert "x3 looks broken" in fit.reason + fit.advice
    (observed,) = advised(fit, "observed")
    assert observed == [0, 1, 3, 4]
    if fault == "noise":
        assert_right(
            fitted(plant, ioc.Trajectories(t, x[..., observed], u), f=plant.A, observed=observed), plant
        )


@pytest.mark.parametrize("limits", [(-1, 1), (-0.6, 2.5)])
def test_an_action_that_was_logged_before_it_was_clipped(limits):
    K = SLIDE.K
    t, x, _ = closed_loop(SLIDE, with_memory(1, lambda k, x, u: (-K @ x).clip(*limits)), STARTS / 2, 80)
    demos = ioc.Trajectories(t, x, -x[:, :-1] @ K.T)
    (found,) = advised(fitted(SLIDE, demos), "input_limits")
    assert found == pytest.approx(limits, rel=1e-4)
    assert_right(fitted(SLIDE, demos, input_limits=found), SLIDE)


def test_friction_is_not_taken_for_a_fault_of_the_recording():
    K, rubbing = SLIDE.K, lambda x: 0.5 * np.tanh(5 * x[1:])
    t, x, _ = closed_loop(SLIDE, with_memory(1, lambda k, x, u: -K @ x - rubbing(x)), STARTS, 40)
    assert re.search("(supply|give) f", fitted(SLIDE, ioc.Trajectories(t, x, -x[:, :-1] @ K.T)).advice)


def test_rows_that_hold_the_state_after_their_input():
    t, x, u = closed_loop(SLIDE, filtered(SLIDE, 0.0), STARTS, 60)
    late = ioc.Trajectories(t[:-1], x[:, 1:], u, held=True)
    assert "one row earlier" in fitted(SLIDE, late, f=SLIDE.A).advice
    assert_right(fitted(SLIDE, ioc.Trajectories(t[:-1], x[:, 1:], u[:, 1:]), f=SLIDE.A), SLIDE)


def test_normalised_actions():
    t, x, u = closed_loop(SLIDE, filtered(SLIDE, 0.0), STARTS, 60)
    (factor,) = re.findall(r"act (\S+) times", fitted(SLIDE, ioc.Trajectories(t, x, u / 4), f=SLIDE.A).advice)
    assert_right(fitted(SLIDE, ioc.Trajectories(t, x, u / 4 * float(factor)), f=SLIDE.A), SLIDE)


def test_an_observer_is_named():
    controller = observing(SLIDE, [0], kalman_gain(SLIDE, [0], 0.3, 0.01))
    t, x, u = closed_loop(SLIDE, controller, STARTS[:2], 45, 0.3, np.array([0.01, 0]))
    demos, model = ioc.Trajectories(t, x[..., :1], u), {"f": SLIDE.A, "observed": [0]}
    (observer,) = advised(fitted(SLIDE, demos, **model), "design.observer")
    assert_right(fitted(SLIDE, demos, {"observer": observer}, **model), SLIDE)


def test_the_transient_of_an_observer_is_no_integrator():
    t, x, u = closed_loop(SLIDE, observing(SLIDE, [0], kalman_gain(SLIDE, [0], 1.0, 0.03)), STARTS, 60)
    fit = fitted(SLIDE, ioc.Trajectories(t, x, u), f=SLIDE.A)
    assert (advised(fit, "observed"), advised(fit, "design.observer")) == ([[0]], ["logged"])
    assert not fit.alternatives


def test_a_state_that_the_gain_ignores_shows_no_observer():
    drag = SLIDE._replace(A=np.array([[-0.5, 1], [0, -1]]), Q=np.diag([0.0, 2]))
    assert fitted(drag, ioc.Trajectories(*closed_loop(drag, filtered(drag, 0.0), STARTS, 60)), f=drag.A).ok
