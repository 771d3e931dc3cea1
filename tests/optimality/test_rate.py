"""A penalty on the change of input: the Riccati equations, and the way back from a gain or a log."""

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag, expm, solve_continuous_are, solve_discrete_are

import torchioc as ioc

RNG = np.random.default_rng(1)
A, B = RNG.normal(size=(4, 4)) / 2, RNG.normal(size=(4, 2))
Q, R, STEP = np.diag([1.0, 2, 3, 4]), np.diag([0.5, 1.5]), 0.05
WIDE = np.block([[A, B], [np.zeros((2, 6))]])
HELD, PREVIOUS = expm(STEP * WIDE), np.eye(6)[4:]
RATES = {None: np.diag([0.5, 0.15]), STEP: np.diag([10.0, 3])}


def rate_gain(period, Q=Q, R=R, S=None):
    """Of the regulator of (x, previous u) whose input is the change of u, or its rate."""
    S = RATES[period] if S is None else S
    if period is None:
        return np.linalg.solve(S, PREVIOUS @ solve_continuous_are(WIDE, PREVIOUS.T, block_diag(Q, R), S))
    G = HELD[:, 4:]
    P = solve_discrete_are(HELD, G, block_diag(Q, R), S)
    return np.linalg.solve(S + G.T @ P @ G, G.T @ P @ HELD)


def log(period, noise=0.0, force=0.0, seed=0):
    rng, K = np.random.default_rng(seed), rate_gain(period)
    flow = expm(STEP * (WIDE - PREVIOUS.T @ K)) if period is None else (np.eye(6) - PREVIOUS.T @ K) @ HELD
    w = [np.pad(rng.normal(size=(8, 4)), ((0, 0), (0, 2)))]
    for _ in range(120):
        push = np.pad(force * rng.normal(size=(8, 2)) @ HELD[:4, 4:].T, ((0, 0), (0, 2)))
        w.append(w[-1] @ flow.T + push - push @ K.T @ PREVIOUS)
    w = np.stack(w[1:], 1)
    w = w + noise * w.std((0, 1)) * rng.normal(size=w.shape)
    return ioc.Trajectories(STEP * np.arange(120), w[..., :4], w[..., 4:])


def truth(period):
    scale = 2 / np.trace(R + RATES[period])
    return {"Q_matrix": scale * Q, "R": scale * R, "S": scale * RATES[period]}


def assert_weights(fit, period, tolerance):
    assert fit.ok
    for name, weight in truth(period).items():
        np.testing.assert_allclose(getattr(fit, name), weight, atol=tolerance * weight.max())


def test_the_gains_are_those_of_the_augmented_regulator():
    np.testing.assert_allclose(ioc.forward.lqr(A, B, Q, R, S=RATES[None])[0], rate_gain(None), atol=1e-9)
    K = ioc.forward.dlqr(HELD[:4, :4], HELD[:4, 4:], Q, R, S=RATES[STEP])[0]
    np.testing.assert_allclose(K, rate_gain(STEP) - PREVIOUS, atol=1e-9)


def test_the_value_is_what_a_discounted_run_pays():
    S, start = RATES[STEP], RNG.normal(size=6)
    K, P = (M.numpy() for M in ioc.forward.dlqr(HELD[:4, :4], HELD[:4, 4:], Q, R, 0.4, STEP, S))
    state, paid = start, 0.0
    for k in range(1500):
        x, u, change = state[:4], -K @ state, -K @ state - state[4:]
        paid += np.exp(-0.4 * STEP * k) * (x @ Q @ x + u @ R @ u + change @ S @ change)
        state = HELD @ np.r_[x, u]
    assert paid == pytest.approx(start @ P @ start)


@pytest.mark.parametrize("discount", [0.0, 0.4])
@pytest.mark.parametrize("period", [None, STEP])
def test_inverse_lqr_gives_the_weights_back(period, discount):
    plant = (A, B) if period is None else (HELD[:4, :4], HELD[:4, 4:])
    K, P = ioc.forward.riccati.solve_riccati(*plant, Q, R, discount, period, RATES[period])
    fit = ioc.inverse_lqr(A, B, K, discount=discount, design=ioc.Design(period=period, rate=True))
    assert_weights(fit, period, 1e-6)
    torch.testing.assert_close(fit.P_matrix, P * 2 / np.trace(R + RATES[period]), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("S", [np.diag([4.0, 0]), np.zeros((2, 2))])
def test_an_input_may_change_for_free(S):
    K = ioc.forward.dlqr(HELD[:4, :4], HELD[:4, 4:], Q, R, S=S)[0]
    fit = ioc.inverse_lqr(A, B, K, "diagonal", design=ioc.Design(period=STEP, rate=True))
    assert fit.ok
    np.testing.assert_allclose(fit.S, 2 * S / np.trace(R + S), atol=1e-7)


def test_cross_terms_give_a_cost_with_the_same_gain():
    weights = [M + 0.3 * (1 - np.eye(len(M))) for M in (Q, R, RATES[STEP])]
    K = rate_gain(STEP, *weights)
    fit = ioc.inverse_lqr(A, B, K - PREVIOUS, design=ioc.Design(period=STEP, rate=True))
    assert fit.ok
    np.testing.assert_allclose(
        rate_gain(STEP, *(M.numpy() for M in (fit.Q_matrix, fit.R, fit.S))), K, atol=1e-6
    )


@pytest.mark.filterwarnings("ignore::torchioc.FitWarning")
def test_a_gain_that_rewards_change_is_not_optimal():
    K = np.c_[ioc.forward.dlqr(HELD[:4, :4], HELD[:4, 4:], Q, R)[0], 0.3 * np.eye(2)]
    assert ioc.inverse_lqr(A, B, K, design=ioc.Design(period=STEP, rate=True)).status == "not_optimal"


@pytest.mark.parametrize("f", [A, None], ids=["f", "g alone"])
@pytest.mark.parametrize("period", [None, STEP])
def test_exact_logs(period, f):
    assert_weights(ioc.fit(log(period), g=B, f=f, design=ioc.Design(period=period, rate=True)), period, 1e-7)


def test_an_uneven_clock():
    rng = np.random.default_rng(0)
    t = STEP * (np.arange(120) + 0.3 * rng.uniform(-1, 1, 120))
    starts = np.pad(rng.normal(size=(8, 4)), ((0, 0), (0, 2)))
    w = np.einsum("tij,rj->rti", expm(t[:, None, None] * (WIDE - PREVIOUS.T @ rate_gain(None))), starts)
    fit = ioc.fit(ioc.Trajectories(t, w[..., :4], w[..., 4:]), g=B, f=A, design=ioc.Design(rate=True))
    assert_weights(fit, None, 1e-6)


def test_a_pushed_plant_and_a_saved_fit(tmp_path):
    demos = log(STEP, force=0.3)
    fit = ioc.fit(demos, g=B, f=A, design=ioc.Design(period=STEP, rate=True))
    assert_weights(fit, STEP, 1e-7)
    fit.save(tmp_path / "fit")
    _, x, u = next(iter(demos))
    torch.testing.assert_close(ioc.load(tmp_path / "fit").policy(x[1:], previous=u[:-1]), u[1:])


def test_the_intervals_hold_the_truth_under_noise():
    design = ioc.Design(period=STEP, rate=True)
    fit = ioc.fit(log(STEP, noise=0.003), g=B, f=A, structure="diagonal", design=design)
    assert_weights(fit, STEP, 0.03)
    for name, weight in truth(STEP).items():
        low, high = (side.numpy() for side in fit.intervals[name])
        assert (abs(weight - (low + high) / 2) <= 0.75 * (high - low)).all()
