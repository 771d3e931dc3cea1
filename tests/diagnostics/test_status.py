"""The status on real controllers: held, clipped, offset, discounted, or optimal for nothing."""

import warnings
from importlib import import_module
from pathlib import Path

import linear_cases as linear
import numpy as np
import pytest
import torch
from linear_cases import STARTS, A, B, K
from scipy.linalg import expm

import torchioc as ioc
from experiments.controllers import Regulator, closed_loop, filtered
from torchioc.forward import demonstrate
from torchioc.systems import LinearSystem, Pendulum, rollout


def assert_identity(demos, tolerance=1e-4, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ioc.FitWarning)
        fit = ioc.fit(demos, g=B, **arguments)
    assert (fit.status, fit.ok, fit.free_directions, fit.advice) == ("ok", True, 1, "")
    np.testing.assert_allclose(fit.Q_matrix, np.eye(2), atol=tolerance)
    return fit


def doubted(demos, status, g=B, **arguments):
    with pytest.warns(ioc.FitWarning, match=status) as caught:
        fit = ioc.fit(demos, g=g, **arguments)
    assert (len(caught), caught[0].filename) == (1, __file__)
    assert (fit.status, fit.ok) == (status, False)
    assert fit.summary().split()[:2] == ["Status", f"{status}."]
    assert fit.advice
    assert torch.linalg.eigvalsh(fit.R).min() > 0
    assert fit.Q(torch.ones(len(fit.state_names))).isfinite()
    return fit


def held_runs(every, step, steps):
    transition = expm(np.block([[A, B], [np.zeros((1, 3))]]) * step)[:2]
    x, u = [np.array(STARTS)], []
    for k in range(steps):
        u.append(u[-1] if k % every else -x[-1] @ K.T)
        x.append(np.hstack([x[-1], u[-1]]) @ transition.T)
    return step * np.arange(steps + 1), np.stack(x, 1), np.stack(u, 1)


def clipped_runs():
    gain = torch.tensor(K)
    return rollout(
        LinearSystem(A, B), lambda x: -x @ gain.T, STARTS, np.arange(800) / 100, input_limits=(-1.5, 1.5)
    )


def test_the_optimal_gain_gives_the_identity():
    assert_identity(linear.demos(), 1e-9)


def test_runs_of_unequal_length():
    t, x, u = linear.runs(steps=1200)
    lengths = list(enumerate([80, 500, 1200]))
    assert_identity(
        ioc.Trajectories([t[:k] for _, k in lengths], *([v[i, :k] for i, k in lengths] for v in (x, u)))
    )


def test_epoch_time():
    t, x, u = linear.runs()
    assert_identity(ioc.Trajectories(t + 1.7e9, x, u), 1e-3)


def test_float32_arrays():
    assert_identity(ioc.Trajectories(*(values.astype(np.float32) for values in linear.runs())), 1e-3)


@pytest.mark.parametrize("method", ["convex", "sgd"])
def test_inference_mode(method):
    with torch.inference_mode():
        fit = assert_identity(ioc.Trajectories(*map(torch.tensor, linear.runs())), method=method)
    x = torch.ones(2, dtype=torch.float64, requires_grad=True)
    np.testing.assert_allclose(torch.autograd.grad(fit.Q(x), x)[0], [2, 2], atol=1e-4)


def test_uneven_time():
    t = np.sort(np.random.default_rng(0).uniform(0, 5, 400))
    x = np.stack([np.array(STARTS) @ expm((A - B @ K) * time).T for time in t], 1)
    assert_identity(ioc.Trajectories(t, x, -x @ K.T))


def test_a_coarse_clock_is_no_loss_on_a_linear_plant():
    assert_identity(linear.demos(step=1.0, steps=20))


@pytest.mark.parametrize("method", ["convex", "sgd"])
def test_too_little_damping_is_optimal_for_no_cost(method):
    fit = doubted(linear.demos([1, 1]), "not_optimal", method=method)
    np.testing.assert_allclose(fit.K, [[1, 1]], atol=1e-8)


def test_a_network_does_not_hide_that_a_linear_loop_is_not_optimal():
    demos = linear.demos([1, 1], np.random.default_rng(0).normal(size=(10, 2)), step=0.1, steps=30)
    small = ioc.MLP(width=4, depth=1, features=2)
    doubted(demos, "not_optimal", value_basis=small, cost_basis=small)


def test_an_offset_in_a_sensor_does_not_decide_the_fit():
    t, x, u = linear.runs(steps=1500)
    fit = ioc.fit(ioc.Trajectories(t, x + np.array([1e-3, -5e-4]), u), g=B)
    assert fit.ok
    assert linear.gain_error(fit) < 5e-3


def test_a_cost_on_the_edge_of_the_cone():
    fit = ioc.fit(linear.demos([1, np.sqrt(2)]), g=B)
    assert fit.ok
    np.testing.assert_allclose(fit.Q_matrix, np.diag([1, 0]), atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_run_that_never_leaves_a_line(dtype):
    runs = linear.runs([2, 3], [[1, -1]])
    fit = doubted(ioc.Trajectories(*(values.astype(dtype) for values in runs), ["p", "v"]), "underdetermined")
    assert "p + v" in fit.reason or "v + p" in fit.reason


def test_a_state_that_holds_only_noise_or_rounding():
    t, x, u = linear.runs()
    for level in (0, 1e-17, 1e-3):
        idle = level * np.random.default_rng(0).normal(size=(*x.shape[:2], 1))
        fit = doubted(ioc.Trajectories(t, np.concatenate([x, idle], 2), u), "underdetermined", g=[0, 1, 0])
        assert "x3" in fit.reason


def test_inputs_held_between_samples():
    assert_identity(ioc.Trajectories(*held_runs(1, 0.05, 160)))


def test_a_controller_slower_than_its_logger():
    t, x, u = held_runs(5, 0.01, 800)
    assert_identity(ioc.Trajectories(t, x, u))
    assert "held" in assert_identity(ioc.Trajectories(t[:-1], x[:, :-1], u)).summary()


def test_clipped_inputs():
    demos = clipped_runs()
    fit = assert_identity(demos, input_limits=(-1.5, 1.5))
    assert float(fit.policy([10, 10])) == -1.5
    assert "input_limits" in doubted(demos, "poor_fit").advice


def test_inputs_logged_before_the_limiter():
    demos = clipped_runs()
    assert_identity(demos.with_values(demos.x, -demos.x @ torch.tensor(K).T), input_limits=(-1.5, 1.5))


def test_a_setpoint():
    t, x, u = linear.runs()
    demos = ioc.Trajectories(t, x + np.array([2, 0]), u)
    fit = assert_identity(demos, setpoint=[2, 0])
    assert (float(fit.Q([2, 0])), float(fit.Q([3, 0]))) == pytest.approx((0, 1))
    assert fit.equation() == "Q(x) = (x1 − 2)² + x2²"
    assert "setpoint" in doubted(demos, "poor_fit").advice
    assert "setpoint" in doubted(demos, "poor_fit", setpoint=[1, 0]).advice


@pytest.mark.parametrize("known_drift", [False, True])
def test_a_setpoint_that_needs_a_steady_input(known_drift):
    spring = np.array([[0, 1], [-3, -0.2]])
    t, x, u = linear.runs(linear.riccati_gain(spring, B, np.eye(2), np.eye(1)), A=spring)
    demos = ioc.Trajectories(t, x + np.array([2, 0]), u + 6)
    fit = assert_identity(demos, setpoint=[2, 0], f=spring if known_drift else None)
    assert (float(fit.steady_input), float(fit.policy([2, 0]))) == pytest.approx((6, 6))


@pytest.mark.parametrize("cost_basis", ["polynomial", ioc.Polynomial(degree=3)])
def test_a_discount(cost_basis):
    demos = linear.demos(linear.riccati_gain(A - 0.25 * np.eye(2), B, np.eye(2), np.eye(1)))
    discounted, plain = (ioc.fit(demos, g=B, cost_basis=cost_basis, discount=rate) for rate in (0.5, 0))
    assert discounted.ok
    np.testing.assert_allclose(discounted.Q([[1, 0], [0, 1], [1, 1]]), [1, 1, 2], atol=1e-4)
    np.testing.assert_allclose(plain.Q(np.eye(2)), [0.421, 0.357], atol=1e-3)


def test_runs_of_two_controllers():
    (t, *first), (_, *second) = linear.runs(), linear.runs([2, 3])
    doubted(ioc.Trajectories(t, *map(np.concatenate, zip(first, second, strict=True))), "poor_fit")


@pytest.mark.parametrize("cost_basis", ["polynomial", ioc.Polynomial(degree=4)])
def test_g_with_the_wrong_sign(cost_basis):
    assert "sign" in doubted(linear.demos(), "not_optimal", g=-B, cost_basis=cost_basis).advice


@pytest.mark.parametrize("gain", [[-1, 1], [1, -0.2], [1, 0]])
def test_loops_that_are_not_stable(gain):
    assert "stabilise" in doubted(linear.demos(gain), "not_optimal").reason


@pytest.mark.parametrize("cost_basis", ["polynomial", torch.square])
def test_a_solution_of_the_riccati_equation_that_does_not_stabilise(cost_basis):
    plant, push = np.diag([1.0, -1.0]), np.ones((2, 1))
    demos = linear.demos([0, np.sqrt(2) - 1], steps=200, A=plant, B=push)
    assert "stabilise" in doubted(demos, "not_optimal", g=push, cost_basis=cost_basis).reason


def test_a_given_drift_is_judged_in_place_of_the_motion():
    demos = linear.demos(A=np.array([[0, 1], [0, -3.0]]))
    assert "disagrees" in assert_identity(demos, f=A).summary()
    assert "disagrees" not in assert_identity(linear.demos(), f=A).summary()


def test_a_quadratic_cost_for_a_controller_that_is_far_from_linear():
    system = Pendulum()
    demos = demonstrate(system, system.sample_starts(8), np.linspace(0, 4, 101))
    assert "value_basis" in doubted(demos, "poor_fit", g=system.g).advice


def test_a_method_that_is_stopped_early():
    _, B, _, runs = linear.random_plant(4, 2, seed=0)
    doubted(ioc.Trajectories(*runs), "not_converged", g=B, method=ioc.SGD(steps=2, finish_steps=0))


@pytest.mark.filterwarnings("ignore::torchioc.FitWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_dead_channel_in_a_noisy_log_gets_a_status(seed):
    random = np.random.default_rng(seed)
    plant = Regulator(random.normal(size=(5, 5)) / 2, random.normal(size=(5, 2)), np.eye(5), np.eye(2), 0.05)
    t, x, u = closed_loop(plant, filtered(plant, 0), random.normal(size=(8, 5)), 120)
    x[..., 2] = 0
    x, u = (part + 0.01 * part.std((0, 1)) * random.normal(size=part.shape) for part in (x, u))
    fit = ioc.fit(ioc.Trajectories(t, x, u), g=plant.B, structure="diagonal", design=ioc.Design(period=0.05))
    assert not fit.ok
    assert "x3" in fit.reason + fit.advice


@pytest.mark.parametrize("seed", [145, 4121, 4190])
def test_the_few_samples_at_which_a_limit_acts_pass_for_neither_a_gap_nor_noise(seed, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    outcome = import_module("outside_cases").judged_outside(seed)
    assert "limits" in outcome.troubles[0]
    assert not outcome.wrongly_ok
