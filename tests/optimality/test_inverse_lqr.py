"""A gain alone gives its cost back."""

import numpy as np
import pytest
import torch
from scipy import signal
from scipy.linalg import solve_continuous_are, solve_discrete_are

import torchioc as ioc

pytestmark = pytest.mark.filterwarnings("ignore::torchioc.FitWarning")

A = np.array([[0, 1, 0, 0], [0, -0.1, -1.96, 0], [0, 0, 0, 1], [0, 0.2, 23.5, 0]])
B = np.array([[0.0], [1], [0], [-2]])
Q = np.diag([20.0, 2, 100, 4])


def lqr(A, B, Q, R):
    return np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R))


def dlqr(A, B, Q, R):
    P = solve_discrete_are(A, B, Q, R)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def random_problem(n, m, seed):
    rng = np.random.default_rng(seed)
    L, M = rng.normal(size=(n, n)), rng.normal(size=(m, m))
    return rng.normal(size=(n, n)), rng.normal(size=(n, m)), L @ L.T + np.eye(n), M @ M.T + np.eye(m)


def gain_error(fit, A, B, K):
    return np.linalg.norm(lqr(A, B, fit.Q_matrix.numpy(), fit.R.numpy()) - K) / np.linalg.norm(K)


def rounded(K):
    return np.vectorize(lambda value: float(f"{value:.3g}"))(K)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 1), (6, 2), (4, 4), (18, 5)])
def test_a_full_cost_gives_the_gain_back(n, m):
    A, B, Q, R = random_problem(n, m, n)
    K = lqr(A, B, Q, R)
    fit = ioc.inverse_lqr(A, B, K)
    assert fit.ok
    assert gain_error(fit, A, B, K) < 1e-6


@pytest.mark.parametrize("structure", ["diagonal", "full"])
def test_diagonal_weights_come_back_in_any_units(structure):
    units = np.diag([1e3, 1, 1e-2, 57.3])
    K = lqr(A, B, Q, np.eye(1)) @ np.linalg.inv(units)
    fit = ioc.inverse_lqr(units @ A @ np.linalg.inv(units), units @ B, K, structure)
    np.testing.assert_allclose(units @ fit.Q_matrix.numpy() @ units, Q, atol=1e-5)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("rounding", [rounded, lambda K: K.round(3), np.float32])
def test_a_rounded_gain_is_accepted(seed, rounding):
    A, B, Q, R = random_problem(5, 2, seed)
    Q, R = np.diag(Q.diagonal()), np.diag(R.diagonal())
    K = lqr(A, B, Q, R)
    fit = ioc.inverse_lqr(A, B, rounding(K), "diagonal")
    assert fit.ok
    assert gain_error(fit, A, B, K) < 0.01
    low, high = fit.intervals["Q_matrix"]
    assert ((fit.Q_matrix - torch.tensor(Q * 2 / R.trace())).abs() <= high - low).all()


def test_a_discrete_design_from_either_model():
    Ad, Bd = signal.cont2discrete((A, B, np.eye(4), 0 * B), 0.05)[:2]
    K = dlqr(Ad, Bd, Q, np.eye(1))
    held = ioc.inverse_lqr(A, B, K, "diagonal", design=ioc.Design(period=0.05))
    whole = ioc.inverse_lqr(signal.StateSpace(Ad, Bd, np.eye(4), 0 * B, dt=0.05), None, K, "diagonal")
    for fit in (held, whole):
        assert (fit.status, fit.design.period) == ("ok", 0.05)
        np.testing.assert_allclose(fit.Q_matrix, Q, atol=1e-7)
    assert "discrete model" in ioc.inverse_lqr(Ad, Bd, K).advice


def test_integrators_and_a_discount():
    wide = np.block([[A, np.zeros((4, 1))], [np.eye(1, 5)]]) - 0.15 * np.eye(5)
    weights = np.diag([20.0, 2, 100, 4, 7])
    K = lqr(wide, np.vstack([B, [0]]), weights, np.eye(1))
    fit = ioc.inverse_lqr(A, B, K, "diagonal", 0.3, ioc.Design(integral=[0]))
    np.testing.assert_allclose(fit.Q_matrix, weights, atol=1e-7)


def test_gains_that_no_cost_explains():
    plant = [[0, 1], [0, 0]], [0, 1]
    assert ioc.inverse_lqr(*plant, [4, 1]).status == "not_optimal"  # Kalman's condition needs k2² ≥ 2·k1
    assert "pass −K" in ioc.inverse_lqr(*plant, [-1, -2]).advice
    with pytest.raises(ioc.DataError, match=r"shape \(1, 2\)"):
        ioc.inverse_lqr(*plant, [1, 2, 3])


def test_it_is_a_whole_fit(tmp_path):
    fit = ioc.inverse_lqr(A, B, lqr(A, B, Q, np.eye(1)))
    fit.save(tmp_path / "fit.npz")
    fit.report(tmp_path / "report.html")
    fit.export(tmp_path / "cost.mat")
    loaded = ioc.load(tmp_path / "fit.npz")
    assert loaded.summary() == fit.summary()
    assert (loaded.free_directions, loaded.suboptimality) == (6, pytest.approx(0, abs=1e-9))
    assert ioc.verify(loaded, ioc.systems.LinearSystem(A, B, Q, np.eye(1))).forward_error < 1e-6
