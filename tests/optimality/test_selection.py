"""Equivalent costs, the choice among them, and intervals."""

import linear_cases as linear
import numpy as np
import pytest
import torch
from scipy.signal import StateSpace

import torchioc as ioc
from torchioc.forward.riccati import solve_riccati
from torchioc.numerics.linalg import ratio
from torchioc.optimality import selection
from torchioc.optimality.lyapunov_span import LyapunovSpan
from torchioc.systems import LinearSystem, NonlinearExample, rollout
from torchioc.systems.sampling import zero_order_hold


def test_ranges_of_the_double_integrator():
    ranges = ioc.fit(linear.demos(), g=linear.B).equivalent_costs().ranges()
    np.testing.assert_allclose(
        torch.stack(ranges["Q_matrix"]), [[[1, -1], [-1, 1]], [[1, 1], [1, 1]]], atol=1e-6
    )
    np.testing.assert_allclose(torch.stack(ranges["R"]), 1)


def test_ranges_of_the_first_example():
    # Q = (1 + 2c)x1² − 2c·x1·x2 + x2² is semidefinite for 1 − √2 ≤ c ≤ 1 + √2.
    system = NonlinearExample()
    demos = rollout(system, system.policy, [[2.0, 2.0]], np.linspace(0, 6, 601))
    low, high = ioc.fit(demos, g=system.g).equivalent_costs().ranges()["Q_matrix"]
    np.testing.assert_allclose([low[0, 0], high[0, 0]], [3 - np.sqrt(8), 3 + np.sqrt(8)], atol=1e-5)


def test_a_state_that_no_input_reaches_or_reads_has_an_unbounded_weight():
    A, B = np.diag([1.0, -2.0]), np.array([[1.0], [0.0]])
    fit = ioc.fit(linear.demos([3, 0], A=A, B=B), g=B)
    low, high = fit.equivalent_costs().ranges()["Q_matrix"]
    assert (float(low[1, 1]), float(high[1, 1]), float(high[0, 0])) == pytest.approx((0, np.inf, 3), abs=1e-6)


def test_every_direction_keeps_the_gain_and_the_trace():
    A, B, K, runs = linear.random_plant(4, 2, seed=3)
    fit = ioc.fit(ioc.Trajectories(*runs), g=B)
    directions = fit.equivalent_costs().directions
    assert len(directions["R"]) == fit.free_directions == 4
    for dQ, dR in zip(directions["Q_matrix"], directions["R"], strict=True):
        assert abs(float(dR.trace())) < 1e-9
        np.testing.assert_allclose(
            linear.riccati_gain(A, B, fit.Q_matrix + 1e-2 * dQ, fit.R + 1e-2 * dR), K, atol=1e-7
        )


def test_ranges_are_refused_for_too_many_directions():
    _, B, _, runs = linear.random_plant(20, 4, seed=0)
    with pytest.raises(ioc.DataError, match="at most 100"):
        ioc.fit(ioc.Trajectories(*runs), g=B).equivalent_costs().ranges()


@pytest.mark.parametrize("seed", range(2))
def test_multipliers_agree_with_the_conic_solver_and_fall_back_to_it(seed, monkeypatch):
    A, B, K, runs = linear.random_plant(16, 4, seed)
    demos = ioc.Trajectories(*runs)
    with monkeypatch.context() as patch:
        patch.setattr(selection, "least_norm", None)
        split = ioc.fit(demos, g=B)
    monkeypatch.setattr(selection, "simplest_by_multipliers", lambda family: None)
    conic = ioc.fit(demos, g=B)
    assert (split.status, conic.status) == ("ok", "ok")
    assert max(linear.gain_error(fit, A, B, K) for fit in (split, conic)) < 1e-6
    assert (split.Q_matrix - conic.Q_matrix).norm() < 0.01 * conic.Q_matrix.norm()
    assert (split.R - conic.R).norm() < 0.01 * conic.R.norm()


@pytest.mark.parametrize(("n", "m"), [(3, 1), (5, 2), (18, 4)])
@pytest.mark.parametrize("smallest", [0.0, 1e-9, 1e-3])
def test_a_discrete_loop_that_erases_some_states(n, m, smallest):
    rng = np.random.default_rng(n)
    U, s, Vh = np.linalg.svd(rng.normal(size=(n, n)) / np.sqrt(n))
    s[-2:] = smallest
    A, B = U * s @ Vh, rng.normal(size=(n, m))
    Q, R = (root @ root.T + np.eye(len(root)) for root in map(rng.standard_normal, [(n, n), (m, m)]))
    K = ioc.forward.dlqr(A, B, Q, R)[0].numpy()
    x = rng.normal(size=(8 * n, 1, n))
    for _ in range(7):
        x = np.concatenate([x, x[:, -1:] @ (A - B @ K).T], 1)
    model = StateSpace(A, B, np.eye(n), np.zeros((n, m)), dt=0.1)
    fit = ioc.fit(ioc.Trajectories(0.1 * np.arange(8), x, -x @ K.T), g=model)
    assert fit.ok
    np.testing.assert_allclose(ioc.forward.dlqr(A, B, fit.Q_matrix, fit.R)[0], K, atol=1e-7)


@pytest.mark.parametrize("period", [None, 0.05])
@pytest.mark.parametrize("kind", ["full", "diagonal"])
def test_many_states_need_no_explicit_basis(kind, period, monkeypatch):
    monkeypatch.setattr(LyapunovSpan, "orthonormal", None)
    plant = LinearSystem.random(36, 10)
    Q, R = (M.diagonal().diag() if kind == "diagonal" else M for M in (plant.Q_matrix, plant.R))
    model = (plant.A, plant.B) if period is None else zero_order_hold(plant.A, plant.B, period)
    K = solve_riccati(*model, Q, R, period=period)[0]
    fit = ioc.inverse_lqr(plant.A, plant.B, K, design=ioc.Design(period=period))
    assert fit.ok
    assert torch.linalg.eigvalsh(fit.Q_matrix)[0] >= 0
    assert ratio(solve_riccati(*model, fit.Q_matrix, fit.R, period=period)[0] - K, K) < 1e-6
    if kind == "diagonal":
        np.testing.assert_allclose(fit.Q_matrix, Q * 10 / R.trace(), atol=1e-6)


def test_a_singular_weight_on_more_states_than_the_conic_solver_takes(monkeypatch):
    monkeypatch.setattr(selection, "least_norm", lambda *program: None)
    monkeypatch.setattr("torchioc.optimality.linear_reduction._LARGEST_RELAXATION", 0)
    plant, C = LinearSystem.random(36, 10), np.random.default_rng(0).normal(size=(14, 36))
    K = ioc.forward.lqr(plant.A, plant.B, C.T @ C / 14, plant.R)[0]
    fit = ioc.inverse_lqr(plant.A, plant.B, K)
    assert fit.ok
    assert ratio(ioc.forward.lqr(plant.A, plant.B, fit.Q_matrix, fit.R)[0] - K, K) < 1e-3


@pytest.mark.parametrize("seed", range(5))
def test_round_off_never_makes_q_indefinite_in_any_units(seed):
    units = 10 ** np.random.default_rng(seed).uniform(-2, 2, 2)
    A, B = np.diag([1.0, -2.0]), np.array([[1e-6], [0.0]])
    K = ioc.forward.lqr(A, B, np.ones((2, 2)), 1.0)[0].numpy()
    assert np.linalg.eigvalsh(ioc.inverse_lqr(A, B * units[:, None], K / units).Q_matrix)[0] >= 0
    K = linear.riccati_gain(linear.A, linear.B, np.diag([1.0, 0.0]), np.eye(1))
    Q = ioc.inverse_lqr(linear.A * units[:, None] / units, linear.B * units[:, None], K / units).Q_matrix
    assert (Q != 0).tolist() == [[True, False], [False, False]]


def test_a_cost_whose_state_weight_must_be_singular():
    rng = np.random.default_rng(0)
    A = np.block([[np.zeros((3, 3)), np.eye(3)], [rng.normal(size=(3, 6))]])
    B, Q = np.eye(6, 2, -3), np.diag([1.0, 2, 0, 0, 0, 0])
    K = linear.riccati_gain(A, B, Q, np.diag([1.0, 3]))
    fit = ioc.fit(linear.demos(K, rng.normal(size=(12, 6)), A=A, B=B), g=B)
    assert fit.ok
    assert linear.gain_error(fit, A, B, K) < 1e-5


def test_chunks_change_nothing(monkeypatch):
    _, B, _, runs = linear.random_plant(3, 2, seed=2)
    whole = ioc.fit(ioc.Trajectories(*runs), g=B)
    for module in ("identification.feedback", "data.windows"):
        monkeypatch.setattr(f"torchioc.{module}._CHUNK_VALUES", 1000)
    np.testing.assert_allclose(ioc.fit(ioc.Trajectories(*runs), g=B).Q_matrix, whole.Q_matrix, atol=1e-6)


def test_intervals_are_apart_from_non_uniqueness():
    low, high = ioc.fit(linear.demos(), g=linear.B).intervals["Q_matrix"]
    assert (high - low).max() < 1e-7
    assert ((low <= torch.eye(2)) & (torch.eye(2) <= high)).all()
