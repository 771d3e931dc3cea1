"""Several plants fix one cost, and that cost transfers."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm, solve_continuous_are, solve_discrete_are

import torchioc as ioc
from torchioc.systems import DiscreteSystem, LinearSystem

pytestmark = pytest.mark.filterwarnings("ignore::torchioc.FitWarning")


def cost(seed):
    rng = np.random.default_rng([seed, 7])
    L, M = rng.normal(size=(4, 4)), rng.normal(size=(2, 2))
    Q, R = L @ L.T + np.eye(4), M @ M.T + np.eye(2)
    return 2 * Q / R.trace(), 2 * R / R.trace()


def plant(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(4, 4)), rng.normal(size=(4, 2))


def gain(A, B, Q, R):
    return np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R))


def sampled(A, B, period):
    return np.hsplit(expm(period * np.block([[A, B], [np.zeros((2, 6))]]))[:4], [4])


def log(seed, weights, noise=0.0, period=None, setpoint=0.0):
    (A, B), rng, step = plant(seed), np.random.default_rng(seed + 100), period or 0.01
    if period:
        A, B = sampled(A, B, period)
        P = solve_discrete_are(A, B, *weights)
        K = np.linalg.solve(weights[1] + B.T @ P @ B, B.T @ P @ A)
    else:
        K = gain(A, B, *weights)
    flow, x = A - B @ K if period else expm(step * (A - B @ K)), [rng.normal(size=(8, 4))]
    for _ in range(300):
        x.append(x[-1] @ flow.T)
    x = np.stack(x, 1)
    x, u = (part + noise * part.std((0, 1)) * rng.normal(size=part.shape) for part in (x, -x @ K.T))
    return ioc.Trajectories(step * np.arange(301), x + setpoint, u, held=bool(period))


def scenario(seed, weights, **settings):
    return ioc.Scenario(log(seed, weights, **settings), g=plant(seed)[1])


def error(K, truth):
    return np.linalg.norm(np.asarray(K) - truth) / np.linalg.norm(truth)


def assert_cost(fit, weights, tolerance=1e-6):
    assert (fit.status, fit.free_directions) == ("ok", 0)
    assert max(error(fit.Q_matrix, weights[0]), error(fit.R, weights[1])) < tolerance


@pytest.mark.parametrize("seed", range(3))
def test_two_plants_fix_the_cost(seed):
    fit = ioc.fit([scenario(2 * seed + i, cost(seed)) for i in range(2)])
    assert_cost(fit, cost(seed))
    for i, part in enumerate(fit.scenarios):
        assert part.ok
        assert error(part.K, gain(*plant(2 * seed + i), *cost(seed))) < 1e-8
        assert error(part.P_matrix, solve_continuous_are(*plant(2 * seed + i), *cost(seed))) < 1e-6


def test_each_plant_has_its_own_model_and_setpoint():
    setpoint = np.array([1.0, -2, 0, 3])
    moved = ioc.Scenario(log(1, cost(0), setpoint=setpoint), g=plant(1)[1], setpoint=setpoint)
    fit = ioc.fit([ioc.Scenario(log(0, cost(0)), g=LinearSystem(*plant(0))), moved])
    assert_cost(fit, cost(0))
    assert fit.scenarios[1].Q(setpoint) == 0


def test_discrete_designs():
    fit = ioc.fit([scenario(i, cost(0), period=0.05) for i in range(2)], design=ioc.Design(period=0.05))
    assert_cost(fit, cost(0))
    A, B = plant(5)
    assert error(fit.transfer(B, A).K, ioc.forward.dlqr(*sampled(A, B, 0.05), *cost(0))[0].numpy()) < 1e-6


def test_plans():
    def planned(seed):
        (A, B), (Q, R), gains = sampled(*plant(seed), 0.1), cost(0), []
        P = Q
        for _ in range(15):
            gains.insert(0, np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A))
            P = Q + A.T @ P @ (A - B @ gains[0])
        x, u = [np.random.default_rng(seed).normal(size=(4, 4))], []
        for K in gains:
            u.append(-x[-1] @ K.T)
            x.append(x[-1] @ A.T + u[-1] @ B.T)
        A, B = torch.tensor(A), torch.tensor(B)
        demos = ioc.Trajectories(0.1 * np.arange(16), np.stack(x, 1), np.stack(u, 1))
        return ioc.Scenario(demos, g=DiscreteSystem(lambda x, u: x @ A.T + u @ B.T, 4, 2, 0.1))

    assert_cost(ioc.fit([planned(0), planned(1)], design=ioc.Design(horizon="finite")), cost(0))


def test_the_lightning_stage_shares_its_head():
    fit = ioc.fit([scenario(i, cost(0)) for i in range(2)], method="sgd")
    assert fit.method == "sgd"
    assert_cost(fit, cost(0), 1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_three_noisy_plants_give_the_gain_of_a_fourth(seed):
    fit = ioc.fit([scenario(4 * seed + i, cost(seed), noise=0.01) for i in range(3)])
    A, B = plant(4 * seed + 3)
    new = fit.transfer(B, A)
    assert (fit.status, new.advice, new.equivalent_spread) == ("ok", "", 0)
    assert error(new.K, gain(A, B, *cost(seed))) < min(0.01, new.spread)


@pytest.mark.parametrize(("odd", "noise"), [(0, 0.0), (2, 0.01)])
def test_the_scenario_with_another_cost_is_named(odd, noise):
    fit = ioc.fit([scenario(i, cost(i == odd), noise=noise) for i in range(3)])
    assert fit.status == "not_optimal"
    assert [f"scenario {i}" in fit.reason for i in range(3)] == [not part.ok for part in fit.scenarios]
    assert not fit.scenarios[odd].ok
    assert error(fit.Q_matrix, cost(0)[0]) < 1e-6 + 10 * noise


def test_of_two_that_disagree_both_are_named():
    fit = ioc.fit([scenario(i, cost(i)) for i in range(2)])
    assert fit.status == "not_optimal"
    assert "scenario 0" in fit.reason + fit.advice
    assert "scenario 1" in fit.reason + fit.advice


def test_the_spread_says_whether_one_plant_is_enough():
    fit = ioc.fit(log(0, cost(0)), g=plant(0)[1])
    same, other = (fit.transfer(f=A, g=B) for A, B in (plant(0), plant(1)))
    assert same.spread < 1e-5
    assert error(other.K, gain(*plant(1), *cost(0))) < other.spread
    assert "Scenario" in other.advice
    torch.testing.assert_close(same.policy(np.eye(4)), fit.policy(np.eye(4)), atol=1e-5, rtol=1e-5)
    with pytest.raises(ioc.DataError, match="Pass f"):
        fit.transfer(plant(1)[1])


def test_a_shared_fit_is_whole(tmp_path):
    fit = ioc.fit([scenario(i, cost(0), noise=1e-3) for i in range(2)])
    fit.save(tmp_path / "fit.npz")
    fit.report(tmp_path / "report.html")
    fit.export(tmp_path / "cost.mat")
    loaded = ioc.load(tmp_path / "fit.npz")
    assert (loaded.to_dict(), loaded.summary()) == (fit.to_dict(), fit.summary())
    assert loaded.transfer(*plant(3)[::-1]).spread == pytest.approx(fit.transfer(*plant(3)[::-1]).spread)
    with pytest.raises(ioc.DataError, match=r"scenarios\[i\].V"):
        fit.V(np.ones(4))


def test_a_mistake_names_its_scenario():
    wrong = ioc.Scenario(log(1, cost(0)), g=np.ones((3, 2)), name="loaded")
    with pytest.raises(ioc.DataError, match=r"In scenario 1 \(loaded\): g has shape"):
        ioc.fit([scenario(0, cost(0)), wrong])
