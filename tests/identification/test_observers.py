"""Experts that act on an estimate: rigs with a logged observer, and people with a private one."""

import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from emulated_device import DEVICE, emulated_gpu
from outside_data import DATA, needs_real_logs
from scipy.linalg import solve_discrete_are

import torchioc as ioc
from torchioc.numerics.kalman import linear_recursion, steady_gain

sys.path.append(str(Path(__file__).parents[2] / "experiments"))
import people
from noisy_logs import held_step, riccati_gain
from observer_logs import (
    PERIOD,
    TRACKING,
    Person,
    Rig,
    exact_log_likelihood,
    random_rig,
    rig_runs,
    tracking_runs,
)
from textbook import PLANTS

pytestmark = pytest.mark.filterwarnings("ignore::torchioc.FitWarning")
CART = Rig(*PLANTS["cart"], [0, 2])


def fit_rig(rig, log, structure="diagonal", **arguments):
    design = ioc.Design(period=rig.period, observer="logged")
    arguments = {"f": rig.A, "g": rig.B, "observed": rig.observed, "design": design} | arguments
    return ioc.fit(ioc.Trajectories(*log), structure=structure, **arguments)


def assert_recovered(fit, rig):
    scale = len(rig.R) / np.trace(rig.R)
    assert fit.ok, fit.summary()
    truths = *rig.gains, scale * rig.Q, scale * rig.R
    for found, truth in zip((fit.K, fit.observer.gain, fit.Q_matrix, fit.R), truths, strict=True):
        assert np.linalg.norm(found.numpy() - truth) < 1e-4 * np.linalg.norm(truth)


@cache
def cart_fit():
    return fit_rig(CART, rig_runs(CART, 0))


@cache
def person_log():
    return tracking_runs(Person(), 60, 1000, 0)


@cache
def person_fit():
    return people.fitted(*person_log())


def fit_person(log, **arguments):
    design = ioc.Design(period=PERIOD, observer="private", delay=0)
    return ioc.fit(ioc.Trajectories(*log), f=TRACKING[0], g=TRACKING[1], **{"design": design} | arguments)


def test_the_steady_gain_solves_the_riccati_equation_and_the_scan_is_the_recursion():
    rng = np.random.default_rng(0)
    F, C, root = rng.normal(size=(4, 4)), rng.normal(size=(2, 4)), rng.normal(size=(4, 4))
    gain, predicted = steady_gain(F, C, root @ root.T, np.eye(2))
    np.testing.assert_allclose(predicted, solve_discrete_are(F.T, C.T, root @ root.T, np.eye(2)), rtol=1e-8)
    loop, drive, ages = F - F @ gain @ C, rng.normal(size=(4, 50)), np.arange(50) % 37
    states = linear_recursion(loop, drive, ages, 1.0)
    stepped = np.where(ages[1:] > 0, loop @ states[:, :-1] + drive[:, :-1], 1)
    np.testing.assert_allclose(states[:, 1:], stepped, atol=1e-9)


def test_the_cart_gives_its_cost_and_its_observer():
    assert_recovered(cart_fit(), CART)
    assert not cart_fit().observer.predictor


def test_a_rival_split_is_the_same_controller_with_another_gain():
    fit = cart_fit()
    assert fit.alternatives
    runs = [
        each.observer.simulate([0.1, 0, 0.05, 0], 50, sensor_noise=0.002).u
        for each in (fit, *fit.alternatives)
    ]
    for rival, u in zip(fit.alternatives, runs[1:], strict=True):
        assert (rival.K - fit.K).norm() > 0.01 * fit.K.norm()
        torch.testing.assert_close(u, runs[0], rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("trouble", "arguments"),
    [({"predictor": True}, {}), ({"first_estimate": 0.1}, {}), ({"limit": 4.0}, {"input_limits": (-4, 4)})],
    ids=["predictor form", "unknown start", "saturation"],
)
def test_other_rigs_do_too(trouble, arguments):
    fit = fit_rig(CART, rig_runs(CART, 1, runs=4, steps=300, **trouble), **arguments)
    assert_recovered(fit, CART)
    assert fit.observer.predictor == ("predictor" in trouble)


def test_five_states_two_inputs_and_three_outputs():
    rig = random_rig(5, 2, 3, 4)
    assert_recovered(fit_rig(rig, rig_runs(rig, 0)), rig)


def test_a_quiet_rig_with_unknown_starts_does_not_show_its_observer():
    fit = fit_rig(CART, rig_runs(CART, 0, noise=0, first_estimate=0.1, steps=200))
    assert fit.status == "underdetermined"
    assert fit.intervals["observer_gain"][1].isinf().all()


def test_an_unobservable_state_is_named():
    t, y, u = rig_runs(CART, 0, steps=100)
    with pytest.raises(ioc.DataError, match=r"unobservable from x3: those outputs do not show x1\."):
        fit_rig(CART, (t, y[..., 1:], u), observed=[2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"f": None}, "Pass f"),
        ({"design": ioc.Design(period=0.04, observer="logged")}, "a sample every 0.02 s"),
        ({"design": ioc.Design(period=0.02, observer="logged", integral=[0])}, "design.integral"),
        ({"design": ioc.Design(period=0.02, observer="private")}, "needs every state"),
    ],
)
def test_what_an_observer_cannot_use_is_refused(arguments, message):
    with pytest.raises(ioc.DataError, match=message):
        fit_rig(CART, rig_runs(CART, 0, steps=100), **arguments)


def test_a_simulated_person_comes_back_within_the_intervals():
    fit = person_fit()
    assert (fit.status, fit.design.delay, fit.notes) == ("ok", 0, [])
    assert people.covered(fit, Person()).all()
    np.testing.assert_allclose(people.estimates(fit), people.values(Person()), rtol=0.15)


def test_the_likelihood_is_the_exact_one_and_is_near_its_maximum():
    found, x = people.estimates(person_fit()), person_log()[1]
    exact = exact_log_likelihood(people.as_person(found), x)
    assert person_fit().log_likelihood == pytest.approx(exact, abs=10)
    for factors in 1 + 0.2 * np.vstack([np.eye(5), -np.eye(5)]):
        assert exact_log_likelihood(people.as_person(found * factors), x) < exact


def test_a_full_q_leaves_a_wandering_target_bounded_wherever_the_runs_start():
    t, x = person_log()
    fit = fit_person((t[:-200], x[:, 200:] + 100))
    assert fit.ok
    np.testing.assert_allclose(fit.Q_matrix, [[5, -5], [-5, 5]], rtol=0.2)


def test_a_delay_is_found():
    design = ioc.Design(period=PERIOD, observer="private", compensated=True)
    person = Person(effort=0.01, sensor=(3.0, 1.0), delay=3)
    fit = fit_person(tracking_runs(person, 10, 600, 0), design=design, cost=people.COST)
    assert fit.design.delay == 3


def test_noise_that_grows_with_the_input_is_noticed_and_fitted():
    log = tracking_runs(Person(motor=2.0), 20, 1000, 0, effort=100.0)
    constant, growing = (people.fitted(*log, delay=0, signal_noise=choice) for choice in (False, True))
    assert any("design.signal_noise" in note for note in constant.notes)
    assert float(growing.observer.signal_noise) == pytest.approx(2, rel=0.1)
    assert growing.log_likelihood > constant.log_likelihood + 100


def test_noise_that_enters_with_the_input_is_found_in_the_observers_own_runs():
    A, B, design = [[0, 1], [0, 0]], [[0], [1]], ioc.Design(period=0.1, observer="private", delay=0)
    F, G = held_step(np.array(A), np.array(B), 0.1)
    K = riccati_gain(np.array(A), np.array(B), np.diag([9.0, 2]), np.eye(1), 0.1)
    P = solve_discrete_are(F.T, np.eye(2), G @ G.T + 0.01**2 * np.eye(2), 0.2**2 * np.eye(2))
    L = P @ np.linalg.inv(P + 0.2**2 * np.eye(2))
    parts = {"F": F, "G": G, "K": K, "gain": L, "input_noise": np.ones(1)}
    expert = replace(person_fit().observer, period=0.1, **{k: torch.tensor(v) for k, v in parts.items()})
    runs = expert.simulate(np.zeros((20, 2)), 500, sensor_noise=0.2, process_noise=0.01)
    fit = ioc.fit(runs, f=A, g=B, structure="diagonal", design=design)
    assert float(fit.observer.input_noise) == pytest.approx(1, rel=0.05)
    assert any("inputs were not used" in note for note in fit.notes)


def test_a_short_log_is_not_ok_and_its_open_noise_is_named():
    fit = people.fitted(*tracking_runs(Person(), 3, 300, 1), delay=0)
    assert fit.status == "underdetermined"
    assert any("cannot determine the sensor noise of x2" in note for note in fit.notes)


def test_terms_that_replace_each_other_are_named_and_others_refused():
    log, terms = tracking_runs(Person(), 10, 500, 0), people.COST.running
    fit = fit_person(log, cost=ioc.nn.Terms(terms | {"again": terms["error"]}))
    assert (fit.status, "the weight of 'error'" in fit.reason) == ("underdetermined", True)
    with pytest.raises(ioc.DataError, match="'quartic' is not a sum of squares"):
        fit_person(log, cost=ioc.nn.Terms(terms | {"quartic": lambda x, u, c: x[..., 1] ** 4}))


def test_the_fitted_person_moves_as_the_logged_one(tmp_path):
    fit, x = person_fit(), person_log()[1]
    fit.save(tmp_path / "person.npz")
    observer = ioc.load(tmp_path / "person.npz", cost=people.COST).observer
    simulated = observer.simulate(x[:, 0], 1000, replay=x).x.view(x.shape).numpy()
    np.testing.assert_allclose(simulated[..., 0], x[..., 0], atol=1e-9)
    assert np.diff(simulated).std() == pytest.approx(np.diff(x).std(), rel=0.05)
    assert (observer.correlograms[0] - observer.correlograms[1]).abs().max() < 0.03
    fit.report(tmp_path / "report.html")
    assert "correlogram" in (tmp_path / "report.html").read_text()


@needs_real_logs
@pytest.mark.parametrize(("name", "pixels"), [("sharp", 8.5), ("blurred", 46)])
def test_the_uncertainty_of_real_people_about_the_target(name, pixels):
    log = np.load(DATA / "people" / f"{name}_positions.npz")
    fit = people.fitted(log["t"], log["x"], delay=0)
    assert float(fit.observer.sensor_noise[0]) == pytest.approx(pixels, rel=0.25)


def test_both_observers_stay_on_the_logs_device():
    rig, (t, x) = random_rig(2, 1, 1, 0), tracking_runs(Person(), 4, 300, 0)
    with emulated_gpu():
        fits = (
            fit_rig(rig, rig_runs(rig, 0, 2, 200), device=DEVICE),
            fit_person((t, x), cost=people.COST, device=DEVICE),
        )
        for fit in fits:
            assert fit.observer.gain.device == fit.observer.simulate([0.1, 0], 5).x.device == DEVICE


def test_a_default_fit_of_a_rig_names_the_observer():
    demos = ioc.Trajectories(*rig_runs(CART, 0, runs=2, steps=150))
    fit = ioc.fit(demos, f=CART.A, g=CART.B, observed=CART.observed, design=ioc.Design(period=CART.period))
    assert (fit.ok, "design.observer" in fit.advice) == (False, True)
