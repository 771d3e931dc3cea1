"""The weights and the horizon of model-predictive controllers."""

import numpy as np
import predictive as mpc
import pytest
import torch

import torchioc as ioc

pytestmark = pytest.mark.filterwarnings("ignore::torchioc.FitWarning")

STARTS = np.random.default_rng(0).uniform(-1, 1, (8, 2)) * [2, 0.7]
BOXES = {"inputs": 1, "states": np.array([np.inf, 1])}
LIMITS = ioc.Limits((-1, 1), ([-np.inf, -1], [np.inf, 1]))


def fitted(demos, plant, horizon, terminal="running", rate="auto", preview=True, **arguments):
    design = ioc.Design(period=mpc.PERIOD, horizon=horizon, terminal=terminal, rate=rate, preview=preview)
    return ioc.fit(demos, f=plant[0], g=plant[1], design=design, **arguments)


def fitted_slider(demos, horizon=15, **arguments):
    return fitted(demos, mpc.MASS, horizon, cost=mpc.slider_terms(), limits=mpc.SLIDER_LIMITS, **arguments)


def weights_of(fit):
    return np.r_[list(fit.weights.values()), fit.S[0]]


def mass(Q, steps, **settings):
    return mpc.regulated(
        *mpc.MASS, mpc.linear_mpc(*mpc.MASS, np.diag(Q), [[1.0]], steps, **settings), STARTS, 40
    )


@pytest.fixture(scope="module")
def slider():
    demos = mpc.slider(runs=3)
    return demos, fitted_slider(demos, "receding")


def test_the_slider_gives_its_horizon_and_weights(slider):
    fit = slider[1]
    assert (fit.status, fit.design.horizon, fit.design.rate, fit.alternatives) == ("ok", 15, True, [])
    np.testing.assert_allclose(weights_of(fit), mpc.SLIDER_WEIGHTS, rtol=1e-7)


def test_the_saved_policy_is_the_controller(slider, tmp_path):
    demos, fit = slider
    fit.save(tmp_path / "fit")
    fit, (_, x, u) = ioc.load(tmp_path / "fit", cost=mpc.slider_terms()), next(iter(demos))
    ahead = demos.context_ahead(15)
    torch.testing.assert_close(fit.policy(x[1:100], ahead[1:100], u[:99]), u[1:100], atol=1e-6, rtol=0)
    torch.testing.assert_close(fit.policy(x[5], demos.run_context(0)[5:], u[4]), u[5], atol=1e-6, rtol=0)
    with pytest.raises(ioc.DataError, match="context"):
        fit.policy(x[0])


def test_the_policy_has_the_gradient_of_its_differences(slider):
    x = torch.tensor([0.2, -0.1], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: slider[1].policy(x, [0.15], [0.1]), x, atol=1e-4)


def test_a_horizon_that_is_one_off_is_not_ok(slider):
    fit = fitted_slider(slider[0], 14, rate=True)
    assert fit.status == "poor_fit"
    assert 'horizon="receding"' in fit.advice


def test_a_controller_without_preview():
    fit = fitted_slider(mpc.slider(runs=2, preview=False), rate=True, preview=False)
    np.testing.assert_allclose(weights_of(fit), mpc.SLIDER_WEIGHTS, rtol=1e-7)


def test_noise_is_met_by_matching_the_closed_loop():
    fit = fitted_slider(mpc.slider(runs=4, noise=0.01), rate=True)
    low, high = (np.r_[fit.intervals["weights"][side], fit.intervals["S"][side][0]] for side in (0, 1))
    assert fit.ok
    np.testing.assert_allclose(weights_of(fit), mpc.SLIDER_WEIGHTS, rtol=0.03)
    assert (abs(weights_of(fit) - mpc.SLIDER_WEIGHTS) < 0.75 * (high - low)).all()
    assert (high - low < 0.1 * mpc.SLIDER_WEIGHTS).all()


@pytest.mark.parametrize(("S", "force"), [(np.zeros((2, 2)), 0.0), (np.diag([2.0, 1]), 0.2)])
def test_five_states_and_two_inputs(S, force):
    rng, Q, R = np.random.default_rng(1), np.diag([1.0, 2, 3, 4, 5]), np.diag([0.5, 1.5])
    plant = rng.normal(size=(5, 5)) / 2 - 0.3 * np.eye(5), rng.normal(size=(5, 2))
    demos = mpc.regulated(
        *plant, mpc.linear_mpc(*plant, Q, R, 4, S, inputs=1), rng.normal(size=(6, 5)), 30, force
    )
    fit, scale = fitted(demos, plant, "receding", input_limits=(-1, 1)), 2 / np.trace(R + S)
    assert (fit.status, fit.design.horizon, fit.design.rate) == ("ok", 4, S.any())
    for found, weight in ((fit.Q_matrix, Q), (fit.R, R), (fit.S if S.any() else S, S)):
        np.testing.assert_allclose(found, scale * weight, atol=1e-7)


def test_a_pendulum_under_ipopt():
    pytest.importorskip("casadi")
    fit = ioc.fit(mpc.pendulum(), g=mpc.PENDULUM, input_limits=(-5, 5), design=ioc.Design(horizon=10))
    assert (fit.status, fit.design.terminal, fit.S) == ("ok", "running", None)
    np.testing.assert_allclose(fit.Q_matrix, np.diag([50.0, 5]), atol=1e-4)


def test_a_riccati_terminal_cost_is_among_the_readings():
    fit = fitted(mass([9, 2], 5, terminal="riccati", inputs=1), mpc.MASS, 5, "free", input_limits=(-1, 1))
    # These runs saturate so simply that each terminal cost has weights which explain them.
    fit = next(each for each in [fit, *fit.alternatives] if each.design.terminal == "riccati")
    assert fit.ok
    np.testing.assert_allclose(fit.Q_matrix, np.diag([9, 2]), atol=1e-6)


def test_a_free_terminal_cost():
    rng, Q = np.random.default_rng(2), np.diag([1.0, 2, 3])
    plant, P = (rng.normal(size=(3, 3)) / 2, rng.normal(size=(3, 2))), np.diag([9.0, 20, 5]) + 2
    controller = mpc.linear_mpc(*plant, Q, np.eye(2), 4, terminal=P, inputs=1)
    demos = mpc.regulated(*plant, controller, rng.normal(size=(12, 3)), 15, force=0.5)
    fit = fitted(demos, plant, 4, "free", False, input_limits=(-1, 1), structure="diagonal")
    assert (fit.status, fit.design.terminal) == ("ok", "free")
    np.testing.assert_allclose(torch.stack([fit.Q_matrix, fit.P_matrix]), [Q, P], atol=1e-5)
    x = rng.normal(size=3)
    np.testing.assert_allclose(fit.policy(x), controller(x, np.zeros(2)), atol=1e-6)


def test_a_weight_may_be_zero():
    fit = fitted(mass([9, 0], 12, **BOXES), mpc.MASS, 12, limits=LIMITS)
    np.testing.assert_allclose(fit.Q_matrix, np.diag([9, 0]), atol=1e-6)


def test_one_input_without_limits_cannot_show_its_horizon():
    demos = mass([9, 2], 12)
    fit = fitted(demos, mpc.MASS, "receding", structure="diagonal")
    assert fit.status == "underdetermined"
    assert "design.horizon" in fit.advice
    true = next(other for other in [fit, *fit.alternatives] if other.design.horizon == 12)
    np.testing.assert_allclose(true.Q_matrix, np.diag([9, 2]), atol=1e-6)


def test_an_undeclared_limit_is_named():
    demos = mass([20, 2], 15, **BOXES)
    fit = fitted(demos, mpc.MASS, 15, rate=False, structure="diagonal", input_limits=(-1, 1))
    assert fit.status == "poor_fit"
    assert 'states="auto"' in fit.advice
    fit = fitted(demos, mpc.MASS, 15, limits=ioc.Limits("auto", "auto"))
    np.testing.assert_allclose(fit.Q_matrix, np.diag([20, 2]), atol=1e-6)


def test_terms_that_repeat_each_other_are_named():
    running = {
        "place": lambda x, u, c: x[:, 0] ** 2,
        "twin": lambda x, u, c: 2 * x[:, 0] ** 2,
        "speed": lambda x, u, c: x[:, 1] ** 2,
        "effort": lambda x, u, c: u[:, 0] ** 2,
    }
    fit = fitted(mass([9, 2], 8, **BOXES), mpc.MASS, 8, cost=ioc.nn.Terms(running), limits=LIMITS)
    assert fit.status == "underdetermined"
    assert "'place', 'twin'." in fit.reason


def test_the_drift_is_asked_for():
    with pytest.raises(ioc.DataError, match="Pass f"):
        fitted(mass([9, 2], 8), (None, mpc.MASS[1]), 8)
