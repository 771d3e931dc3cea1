"""The true design is the fit or among its alternatives, and no part of a controller is invented."""

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag, solve_continuous_are, solve_discrete_are
from scipy.optimize import lsq_linear

import torchioc as ioc
from experiments.controllers import (
    Regulator,
    closed_loop,
    filtered,
    predictive,
    rate_penalised,
    slew_limited,
    with_memory,
)
from experiments.rigs import Rig
from torchioc.identification.policy.identify import identify_policy

pytestmark = pytest.mark.filterwarnings("ignore::torchioc.FitWarning")
MASS = Regulator(np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]]), np.diag([9.0, 2]), np.eye(1), 0.1)
CART = Regulator(Rig.cart().A, Rig.cart().B, np.diag([10.0, 1, 50, 2]), 0.5 * np.eye(1), 0.02)
TWO = Regulator(*(getattr(Rig.random(4, 2, 1), name) for name in "ABQR"), 0.05)
PLANTS = {"mass": MASS, "cart": CART, "two inputs": TWO}


def logged(plant, controller, size=1.0, seed=0, steps=150, **noises):
    starts = size * np.random.default_rng(seed).uniform(-1, 1, (8, len(plant.A)))
    return ioc.Trajectories(*closed_loop(plant, controller, starts, steps, **noises))


def fitted(plant, demos, modelled=True, limits=None, **design):
    design, f = ioc.Design(**{"period": plant.period} | design), plant.A if modelled else None
    return ioc.fit(demos, f=f, g=plant.B, structure="diagonal", design=design, input_limits=limits)


def is_true(fit, plant, S=None, tolerance=1e-4):
    true = [plant.Q, plant.R] + [S] * (S is not None)
    found = [fit.Q_matrix, fit.R] + [fit.S] * (fit.S is not None)
    ours, theirs = (np.concatenate([np.diag(M) for M in parts]) for parts in (found, true))
    return (
        fit.ok
        and ours.shape == theirs.shape
        and np.allclose(ours / ours.sum(), theirs / theirs.sum(), tolerance, 0)
    )


def readings(fit):
    return [fit, *fit.alternatives]


def gain(K):
    return with_memory(len(K), lambda k, x, u: -K @ x)


@pytest.mark.parametrize("force", [0, 0.1])
@pytest.mark.parametrize(("name", "weight"), [("mass", 0.2), ("mass", 10), ("cart", 1), ("two inputs", 3)])
def test_a_rate_penalty_is_found(name, weight, force):
    plant = PLANTS[name]
    S = weight * np.eye(len(plant.R))
    fit = fitted(plant, logged(plant, rate_penalised(plant, S), force=force))
    assert is_true(fit, plant, S), fit.summary()
    assert not (force and fit.alternatives)


def test_a_log_that_starts_late_leaves_a_rate_and_an_integrator_open():
    S = 10 * np.eye(1)
    t, x, u = closed_loop(MASS, rate_penalised(MASS, S), np.random.default_rng(0).normal(size=(8, 2)), 100)
    demos = ioc.Trajectories(t[3:], x[:, 3:], u[:, 3:])
    fit = fitted(MASS, demos)
    assert any(is_true(each, MASS, S) for each in readings(fit))
    assert any(each.design.integral for each in readings(fit))
    assert "design.rate=True" in "".join(fit.summary().splitlines()[:12])
    assert is_true(declared := fitted(MASS, demos, rate=True), MASS, S)
    assert declared.alternatives == []


@pytest.mark.parametrize("name", PLANTS)
def test_an_exact_log_of_a_gain_has_no_rate_and_no_alternatives(name):
    plant = PLANTS[name]
    fit = fitted(plant, logged(plant, gain(plant.K)))
    assert is_true(fit, plant)
    assert (fit.S, fit.design.rate, fit.alternatives) == (None, False, [])


@pytest.mark.parametrize("force", [0, 0.1])
def test_an_integrator_stays_the_fit(force):
    rig = Rig(MASS.A, MASS.B, np.diag([9.0, 2, 5]), MASS.R, period=0.1, integral=(0,))
    fit = fitted(MASS, rig.log(seconds=15, force=force))
    assert is_true(fit, rig)
    assert not (force and fit.alternatives)


def test_a_rate_and_an_integrator_are_found_together():
    (F, G), S, Q = MASS.sampled, 10 * np.eye(1), np.diag([9.0, 2, 5])
    F, G = np.block([[F, 0 * G, G], [0.1, 0, 1, 0], [0, 0, 0, 1]]), np.r_[G, [[0], [1]]]
    P = solve_discrete_are(F, G, block_diag(Q, MASS.R), S)
    K = np.linalg.solve(S + G.T @ P @ G, G.T @ P @ F)
    states = [np.pad(np.random.default_rng(0).normal(size=(8, 2)), ((0, 0), (0, 2)))]
    for _ in range(100):
        states.append(states[-1] @ (F - G @ K).T)
    w = np.stack(states, 1)
    fit = fitted(MASS, ioc.Trajectories(0.1 * np.arange(101), w[..., :2], w[:, 1:, 3:]))
    assert (fit.design.rate, fit.design.integral) == (True, [0])


@pytest.mark.parametrize("name", ["mass", "cart"])
@pytest.mark.parametrize("kind", ["filter", "slew", "clip"])
def test_no_integrator_or_delay_is_invented(name, kind):
    plant = PLANTS[name]
    most = 0.4 * np.abs(plant.K).sum()
    controllers = {
        "filter": filtered(plant, 0.5),
        "slew": slew_limited(plant, most / 2),
        "clip": with_memory(1, lambda k, x, u: np.clip(-plant.K @ x, -most, most)),
    }
    fit = fitted(plant, logged(plant, controllers[kind]))
    assert (fit.design.integral, fit.design.delay) == (None, 0)
    assert kind == "filter" or (not fit.design.rate and (not fit.ok or is_true(fit, plant)))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("most", "speed"), [(1, 1), (1.5, 0.8)])
def test_an_undeclared_speed_limit_is_named(most, speed, seed):
    plant = MASS._replace(Q=np.diag([20.0, 2]))
    demos = logged(
        plant, predictive(plant, 15, most, np.array([np.inf, speed])), np.array([2, 0.7]), seed, 80
    )
    fit = fitted(plant, demos, limits=(-most, most))
    assert (fit.ok, fit.design.integral, fit.design.delay, fit.design.rate) == (False, None, 0, False)
    assert "limits" in fit.advice


@pytest.mark.parametrize("short", [0, 1e-7])
@pytest.mark.parametrize("seed", range(3))
def test_inputs_that_anticipate_their_limit_do_not_spoil_the_gain(seed, short):
    (F, G), steps = MASS.sampled, 30
    powers = [np.linalg.matrix_power(F, k) for k in range(steps + 1)]
    forced = np.block([[powers[i - j] @ G if j <= i else 0 * G for j in range(steps)] for i in range(steps)])
    weight = np.linalg.cholesky(
        block_diag(*[MASS.Q] * (steps - 1), solve_discrete_are(F, G, MASS.Q, MASS.R))
    ).T

    def first_input(k, x, u):
        free = np.r_[weight @ np.vstack(powers[1:]) @ x, np.zeros(steps)]
        return lsq_linear(np.r_[weight @ forced, np.eye(steps)], -free, (short - 1, 1 - short), "bvls").x[:1]

    fit = fitted(MASS, logged(MASS, with_memory(1, first_input), 1.5, seed, 80), limits=(-1, 1))
    assert is_true(fit, MASS, tolerance=1e-3), fit.summary()


@pytest.mark.parametrize(("modelled", "sensor"), [(True, 0), (False, 0), (False, 0.001)])
def test_a_gain_that_makes_up_for_its_delay_is_a_reading(modelled, sensor):
    F, G = MASS.sampled
    rig = Rig(*MASS)
    late = np.linalg.matrix_power(F - G @ MASS.K, 3)
    demos = rig.log(seconds=10, delay=3, sensor=sensor, override=lambda t, x, u: -x @ (MASS.K @ late).T)
    fit, tolerance = fitted(MASS, demos, modelled), 0.05 if sensor else 1e-4
    assert any(is_true(each, MASS, tolerance=tolerance) for each in readings(fit)), fit.summary()
    assert "design.compensated=True" in fit.summary()
    assert is_true(fitted(MASS, demos, modelled, compensated=True), MASS, tolerance=tolerance)
    assert fitted(MASS, demos, modelled, compensated=False).alternatives == []


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("modelled", [True, False])
@pytest.mark.parametrize("discrete", [True, False])
@pytest.mark.parametrize("name", ["mass", "two inputs"])
def test_held_inputs_give_the_continuous_and_the_discrete_reading(name, discrete, modelled, declared):
    plant = PLANTS[name]
    continuous = np.linalg.solve(plant.R, plant.B.T @ solve_continuous_are(*plant[:4]))
    t, x, u = closed_loop(plant, gain(plant.K if discrete else continuous), np.eye(len(plant.A)), 100)
    fit = fitted(plant, ioc.Trajectories(t[:-1], x[:, :-1], u, held=declared), modelled, period=None)
    assert any(is_true(each, plant) for each in readings(fit)) or not fit.ok, fit.summary()


def test_a_smooth_log_of_a_mechanism_is_not_read_as_held():
    system = ioc.systems.LinearSystem(MASS.A, MASS.B)
    demos = ioc.forward.demonstrate(system, np.eye(2), np.linspace(0, 5, 51))
    for f in (None, MASS.A):
        assert ioc.fit(demos, f=f, g=MASS.B, structure="diagonal").alternatives == []


@pytest.mark.parametrize("skipped", [0, 40])
@pytest.mark.parametrize("delay", [0, 1, 2])
def test_a_short_delay_shows_under_strong_noise_in_the_action(delay, skipped):
    t, x, u = (
        torch.stack(part)[:, skipped:]
        for part in zip(*Rig(*MASS).log(seconds=15, delay=delay, action=0.3), strict=True)
    )
    found = identify_policy(ioc.Trajectories(t, x, u, held=True), ioc.Design(period=0.1), None, None)
    delays = [design.delay for design in (found.design, *found.equal)]
    assert delay in delays
    assert skipped or delays == [delay]


@pytest.mark.parametrize("faster", [2, 5, 10])
def test_a_slow_controller_with_a_noisy_input_has_its_discrete_reading(faster):
    demos = Rig(*MASS).log(seconds=10, faster=faster, runs=4)
    demos.u += 0.03 * demos.u.std() * demos.u.new_tensor(np.random.default_rng(0).normal(size=demos.u.shape))
    assert any(is_true(each, MASS, tolerance=0.05) for each in readings(fitted(MASS, demos, period=None)))
