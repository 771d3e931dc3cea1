"""Discrete designs against dlqr and a nonlinear plant with a known answer."""

import linear_cases as linear
import numpy as np
import pytest
import torch
from discrete_cases import bent, bent_cost, bent_demos
from scipy import signal
from scipy.linalg import solve_discrete_are

import torchioc as ioc
from torchioc.systems import DiscreteSystem, Pendulum
from torchioc.systems.sampling import held_flow

CART = (
    np.array([[0, 1, 0, 0], [0, -0.1, -1.96, 0], [0, 0, 0, 1], [0, 0.2, 23.5, 0]]),
    np.array([[0.0], [1], [0], [-2]]),
)
PLANTS = {
    "cart": (*CART, np.diag([20.0, 2, 100, 4]), np.eye(1)),
    "two inputs": (*linear.random_plant(4, 2, seed=1)[:2], np.diag([4.0, 1, 2, 3]), np.diag([0.5, 1.5])),
    "lag": (np.array([[-1 / 1.5]]), np.array([[1 / 1.5]]), np.array([[14400.0]]), np.eye(1)),
}


def sampled(A, B, period):
    return signal.cont2discrete((A, B, np.eye(len(A)), 0 * B), period)[:2]


def dlqr(A, B, Q, R):
    P = solve_discrete_are(A, B, Q, R)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def log(A, B, K, period, faster=1, seconds=3):
    Ad, Bd = sampled(A, B, period / faster)
    x, u = [0.2 * np.random.default_rng(0).normal(size=(6, len(A)))], []
    for k in range(round(seconds / period) * faster):
        u.append(u[-1] if k % faster else -x[-1] @ K.T)
        x.append(x[-1] @ Ad.T + u[-1] @ Bd.T)
    return ioc.Trajectories(period / faster * np.arange(len(x)), np.stack(x, 1), np.stack(u, 1))


def designed(plant, period, **logging):
    A, B, Q, R = PLANTS[plant]
    return log(A, B, dlqr(*sampled(A, B, period), Q, R), period, **logging)


def assert_weights(fit, Q, R, tolerance):
    assert fit.ok, fit.summary()
    np.testing.assert_allclose(fit.Q_matrix.diagonal(), Q.diagonal(), rtol=tolerance)
    np.testing.assert_allclose(fit.R, R, rtol=tolerance)


@pytest.mark.parametrize("period", [0.01, 0.1])
@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("modelled", [True, False])
def test_dlqr_weights_come_back(plant, period, modelled):
    A, B, Q, R = PLANTS[plant]
    design = ioc.Design(period=period)
    fit = ioc.fit(
        designed(plant, period), g=B, f=A if modelled else None, structure="diagonal", design=design
    )
    assert_weights(fit, Q, R, 1e-5)


@pytest.mark.filterwarnings("ignore:__array__ implementation")
@pytest.mark.parametrize("kind", ["scipy", "control", "step"])
def test_a_discrete_model_sets_the_period(kind, tmp_path):
    A, B, Q, R = PLANTS["two inputs"]
    Ad, Bd = sampled(A, B, 0.05)
    matrices = Ad, Bd, np.eye(4), np.zeros((4, 2))
    model = {
        "scipy": lambda: signal.StateSpace(*matrices, dt=0.05),
        "control": lambda: pytest.importorskip("control").ss(*matrices, 0.05),
        "step": lambda: DiscreteSystem(
            lambda x, u: x @ torch.tensor(Ad).T + u @ torch.tensor(Bd).T, 4, 2, 0.05
        ),
    }[kind]()
    fit = ioc.fit(designed("two inputs", 0.05, faster=5), g=model, structure="diagonal")
    assert_weights(fit, Q, R, 1e-6)
    fit.save(tmp_path / "fit.npz")
    loaded = ioc.load(tmp_path / "fit.npz")
    assert loaded.design == fit.design
    assert loaded.design.period == 0.05
    torch.testing.assert_close(loaded.model(torch.eye(4).double()), -fit.K.T)
    with pytest.raises(ioc.DataError, match=r"steps by 0\.05"):
        ioc.fit(designed("two inputs", 0.05), g=model, design=ioc.Design(period=0.01))


@pytest.mark.parametrize("method", ["convex", "sgd"])
@pytest.mark.parametrize("cost_basis", ["polynomial", ioc.Polynomial(3)])
def test_a_full_discounted_cost_gives_its_gain_back(method, cost_basis):
    A, B, Q, R = PLANTS["two inputs"]
    Ad, Bd = (np.exp(-0.3 * 0.05 / 2) * M for M in sampled(A, B, 0.05))
    K = dlqr(Ad, Bd, Q + 0.5, R + 0.2)
    arguments = {
        "discount": 0.3,
        "design": ioc.Design(period=0.05),
        "method": method,
        "cost_basis": cost_basis,
    }
    fit = ioc.fit(log(A, B, K, 0.05), g=B, **arguments)
    assert (fit.status, fit.free_directions) == ("ok", 4)
    found = torch.func.hessian(fit.Q)(torch.zeros(4).double()).numpy() / 2
    np.testing.assert_allclose(dlqr(Ad, Bd, found, fit.R.numpy()), K, atol=1e-4)


@pytest.mark.filterwarnings("ignore::torchioc.FitWarning")
@pytest.mark.parametrize(
    ("plant", "period", "weight"), [("lag", 0.02, "14400"), ("cart", 0.01, "100"), ("cart", 0.05, "100")]
)
def test_a_held_log_shows_both_readings(plant, period, weight):
    fit = ioc.fit(designed(plant, period), g=PLANTS[plant][1], structure="diagonal")
    (note,) = [note for note in fit.notes if f"design.period={period}" in note]
    assert weight in note
    assert fit.ok or "design.period" in fit.advice


def test_readings_that_agree_are_not_remarked_on():
    K = linear.riccati_gain(linear.A, linear.B, np.eye(2), np.eye(1))
    assert not ioc.fit(log(linear.A, linear.B, K, 0.002), g=linear.B, structure="diagonal").notes


def test_a_nonlinear_step_gives_its_cost(tmp_path):
    system, demos = DiscreteSystem(bent, 2, 1, 0.1), bent_demos(40)
    terms = ioc.Polynomial(terms=["x1^2", "x2^2", "x1*x2^2", "x2^4"])
    fit = ioc.fit(demos, g=system, value_basis=ioc.Polynomial(terms=["x2^2", "x1^2"]), cost_basis=terms)
    assert fit.ok
    # The first state is out of the input's reach, so its weight in V is free.
    first = fit.W_V[1] - 1
    free = first * (demos.x[:, 0] ** 2 - demos.x[:, 1] ** 2 / 4)
    torch.testing.assert_close(fit.Q(demos.x), bent_cost(demos.x) + free, rtol=0, atol=1e-7)
    fit.save(tmp_path / "fit.npz")
    torch.testing.assert_close(ioc.load(tmp_path / "fit.npz", g=system).policy(demos.x[::7]), demos.u[::7])
    with pytest.raises(ioc.DataError, match="not the one"):
        ioc.load(tmp_path / "fit.npz", g=DiscreteSystem(lambda x, u: bent(x, 2 * u), 2, 1, 0.1))


def test_a_step_need_not_be_affine_in_the_input():
    def step(x, u):
        return 0.9 * x + 0.5 * u + 0.2 * u**3

    model = ioc.nn.CostModel(1, 1, DiscreteSystem(step, 1, 1, 0.1)).double()
    x = torch.linspace(-3, 3, 7).double()[:, None].requires_grad_()
    u, grid = model(x), torch.linspace(-3, 3, 60001).double()
    torch.testing.assert_close(u[:, 0], grid[(grid**2 + step(x, grid) ** 2).argmin(1)], rtol=0, atol=1e-4)
    assert torch.autograd.gradcheck(model, x)


@pytest.mark.parametrize("modelled", [True, False])
def test_a_continuous_nonlinear_plant_is_held_over_the_period(modelled, tmp_path):
    system, period = Pendulum(), 0.05
    model = ioc.nn.CostModel(
        2, 1, DiscreteSystem(lambda x, u: held_flow(system, x, u, period), 2, 1, period)
    ).double()
    A, B = (M.numpy() for M in ioc.forward.linearize(system))
    P = solve_discrete_are(*sampled(A, B, period), np.diag([10.0, 1]), np.eye(1))
    model.assign(W_V=torch.tensor([P[0, 0], 2 * P[0, 1], P[1, 1]]))
    x, u = [0.5 * system.sample_starts(16)], []
    with torch.no_grad():
        for _ in range(30):
            u.append(model(x[-1]))
            x.append(model.step.advance(x[-1], u[-1]))
        demos = ioc.Trajectories(period * np.arange(31), torch.stack(x, 1), torch.stack(u, 1))
    drift = {"f": system.f} if modelled else {}
    fit = ioc.fit(demos, g=B, cost_basis=ioc.Polynomial(6), design=ioc.Design(period=period), **drift)
    assert fit.ok, fit.summary()
    torch.testing.assert_close(fit.policy(x[3]), u[3], rtol=0, atol=1e-3)
    fit.save(tmp_path / "fit.npz")
    assert torch.equal(ioc.load(tmp_path / "fit.npz", **drift).policy(x[3]), fit.policy(x[3]))
