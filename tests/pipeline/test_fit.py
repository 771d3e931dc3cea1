"""Recovered costs against closed forms and Riccati solutions."""

import copy
import math
import subprocess
import sys

import linear_cases as linear
import numpy as np
import pytest
import torch
from scipy.linalg import solve_continuous_are

import torchioc as ioc
from torchioc.systems import NonlinearExample, QuadrotorAttitude, System, rollout

FLOAT = torch.float64


@pytest.fixture(scope="module")
def first_example():
    system = NonlinearExample()
    return rollout(system, system.policy, [[2.0, 2.0]], torch.linspace(0, 10, 2001, dtype=FLOAT))


@pytest.mark.parametrize("method", ["convex", "sgd"])
@pytest.mark.parametrize(("structure", "free"), [("full", 1), ("diagonal", 0)])
def test_first_example_gives_its_plainest_cost(first_example, method, structure, free):
    fit = ioc.fit(first_example, g=NonlinearExample.g, method=method, structure=structure)
    assert (fit.status, fit.free_directions, fit.method, fit.K) == ("ok", free, method, None)
    np.testing.assert_allclose(fit.Q_matrix, np.eye(2), atol=1e-6)
    np.testing.assert_allclose(fit.P_matrix, np.diag([0.5, 1]), atol=1e-6)
    assert fit.equation() == "Q(x) = x1² + x2²"


def test_a_richer_basis_adds_no_spurious_terms(first_example):
    quartic = ioc.Polynomial(degree=4)
    fit = ioc.fit(first_example, g=NonlinearExample.g, f=NonlinearExample.f, cost_basis=quartic)
    x = torch.rand(50, 2, dtype=FLOAT, generator=torch.Generator().manual_seed(0))
    assert (fit.status, fit.Q_matrix) == ("ok", None)
    np.testing.assert_allclose(fit.Q(x), x.square().sum(1), atol=1e-5)


class SelfExample(System):
    def f(self, x):
        a, b = x.unbind(-1)
        pull = -a * (math.pi / 2 + torch.atan(5 * a)) - 2.5 * a**2 / (1 + 25 * a**2)
        return torch.stack([b, pull + 4 * b], -1)

    def g(self, x):
        return x.new_tensor([[0.0], [3.0]])


@pytest.mark.parametrize("method", ["convex", "sgd"])
def test_custom_bases_give_the_weights_of_self_et_al(method):
    def values(x):
        return torch.stack([x[..., 0] ** 2, x[..., 0] ** 2 * torch.atan(5 * x[..., 0]), x[..., 1] ** 2], -1)

    demos = rollout(SelfExample(2, 1), lambda x: -3 * x[..., 1:], [[1.0, 1.0]], np.arange(0, 8, 0.005))
    fit = ioc.fit(demos, g=[0, 3], value_basis=values, cost_basis=torch.square, method=method)
    assert (fit.status, fit.P_matrix) == ("ok", None)
    np.testing.assert_allclose(fit.W_V, [math.pi / 2, 1, 1], atol=1e-5)
    np.testing.assert_allclose(fit.Q_matrix, np.diag([0, 1]), atol=1e-5)


@pytest.mark.parametrize(
    ("n", "m", "method"), [(1, 1, "convex"), (3, 3, "convex"), (6, 3, "sgd"), (20, 5, "auto")]
)
def test_random_plants_give_their_gain_back(n, m, method):
    A, B, K, runs = linear.random_plant(n, m, seed=n)
    fit = ioc.fit(ioc.Trajectories(*runs), g=B, method=method)
    assert fit.ok
    assert linear.gain_error(fit, A, B, K) < 1e-6
    assert torch.equal(fit.R, fit.R.T)
    assert float(fit.R.trace()) == pytest.approx(m)
    assert fit.free_directions == (n - m) * (n - m + 1) // 2 + m - 1
    np.testing.assert_allclose(fit.K, K, atol=1e-6)
    P = solve_continuous_are(A, B, fit.Q_matrix.numpy(), fit.R.numpy())
    np.testing.assert_allclose(fit.P_matrix, P, atol=1e-5 * np.abs(P).max())


@pytest.mark.parametrize("seed", range(3))
def test_a_change_of_units_changes_neither_verdict_nor_cost(seed):
    _, B, _, (t, x, u) = linear.random_plant(4, 2, seed)
    states, inputs = np.array([1e-3, 1, 40, 1e4]), np.array([1e3, 0.02])
    plain = ioc.fit(ioc.Trajectories(t, x, u), g=B)
    scaled = ioc.fit(ioc.Trajectories(60 * t, x * states, u * inputs), g=B * states[:, None] / inputs / 60)
    Q, R = scaled.Q_matrix.numpy() * np.outer(states, states), scaled.R.numpy() * np.outer(inputs, inputs)
    assert (scaled.status, scaled.free_directions) == ("ok", plain.free_directions)
    np.testing.assert_allclose(Q * 2 / R.trace(), plain.Q_matrix, atol=1e-4 * float(plain.Q_matrix.max()))


def test_independent_axes_are_tied_toward_equal_input_weights():
    A, B = np.kron(np.eye(2), linear.A), np.kron(np.diag([1, 7]), linear.B)
    Q = np.diag([1.0, 2, 30, 4])
    K = linear.riccati_gain(A, B, Q, np.eye(2))
    fit = ioc.fit(linear.demos(K, np.eye(4) * [1, 2, 30, 5] + 0.1, 0.005, 400, A, B), g=B)
    np.testing.assert_allclose(fit.R, np.eye(2), atol=1e-4)
    np.testing.assert_allclose(fit.Q_matrix, Q, atol=3e-3)


@pytest.mark.parametrize("structure", ["full", "diagonal"])
@pytest.mark.parametrize("restricted", [False, True])
def test_one_run_of_the_quadrotor_is_underdetermined(quadrotor_run, structure, restricted):
    system, demos = quadrotor_run
    axes = np.eye(6, dtype=int)
    basis = ioc.Polynomial(terms=[*(2 * axes), *(axes[:3] + axes[3:])]) if restricted else "polynomial"
    with pytest.warns(ioc.FitWarning, match="underdetermined"):
        ioc.fit(demos, g=system.B, value_basis=basis, structure=structure)


@pytest.fixture(scope="module")
def quadrotor_run():
    system = QuadrotorAttitude()
    K = torch.tensor(linear.riccati_gain(np.eye(6, k=3), system.B.numpy(), system.Q_matrix, system.R))
    return system, rollout(system, lambda x: -x @ K.T, [[1.5, 1.7, 1.8, 0, 0, 0]], np.arange(3000) * 1e-3)


def test_functions_are_batched_differentiable_and_consistent(first_example):
    fit = ioc.fit(first_example, g=NonlinearExample.g)
    x = torch.randn(3, 2, 2, dtype=FLOAT, generator=torch.Generator().manual_seed(1)).requires_grad_()
    shapes = [tuple(function(x).shape) for function in (fit.Q, fit.V, fit.policy, fit.g)]
    assert shapes == [(3, 2), (3, 2), (3, 2, 1), (3, 2, 2, 1)]
    assert all(torch.autograd.gradcheck(function, x) for function in (fit.Q, fit.V, fit.policy, fit.g))
    u, slope = fit.policy(x), torch.autograd.grad(fit.V(x).sum(), x)[0]
    hamiltonian = fit.cost(x, u) + (slope * NonlinearExample()(x, u)).sum(-1)
    assert hamiltonian.abs().max() < 1e-6
    assert float(fit.Q([1, 2])) == float(fit.Q(torch.tensor([1.0, 2.0]))) == pytest.approx(5)


def test_the_cost_module_moves_without_the_fit():
    fit = ioc.fit(linear.demos(), g=linear.B)
    reward = fit.cost.float()
    assert float(reward(torch.ones(2), torch.ones(1))) == pytest.approx(3)
    assert fit.cost.to("meta").R.is_meta
    assert (fit.R.dtype, fit.R.device.type) == (FLOAT, "cpu")


@pytest.mark.filterwarnings("ignore:__array__ implementation")
def test_python_control_models_go_in_and_weights_come_out():
    control = pytest.importorskip("control")
    model = control.ss(linear.A, linear.B, np.eye(2), 0)
    for arguments in ({"g": model}, {"f": model}, {"f": model, "g": model}):
        fit = ioc.fit(linear.demos(), **arguments)
        np.testing.assert_allclose(control.lqr(model, fit.Q_matrix, fit.R)[0], linear.K, atol=1e-8)


def test_a_fit_leaves_the_data_and_the_global_generator_alone():
    t, x, u = linear.runs()
    x = x + 0.01 * np.random.default_rng(0).normal(size=x.shape)
    before, state = x.copy(), torch.get_rng_state()
    fits = [
        ioc.fit(ioc.Trajectories(t, x, u), g=linear.B, input_limits=(-9, 9), setpoint=[0, 0]) for _ in "ab"
    ]
    assert np.array_equal(x, before)
    assert torch.equal(state, torch.get_rng_state())
    assert fits[0].to_dict() == fits[1].to_dict()


@pytest.mark.filterwarnings("ignore::torchioc.FitWarning")
@pytest.mark.parametrize("noise", [0, 0.003])
@pytest.mark.parametrize("general", [False, True])
def test_no_tensor_ignores_the_device_of_the_data(general, noise, tmp_path):
    _, B, _, (t, x, u) = linear.random_plant(3, 2, seed=1)
    demos = ioc.Trajectories(t, x + noise * np.random.default_rng(0).normal(size=x.shape), u)
    basis = ioc.Polynomial(degree=3 if general else 2)
    arguments = {"g": B, "cost_basis": basis, "setpoint": [0, 0, 0], "input_limits": (-50, 50)}
    with torch.device("meta"):
        fit = ioc.fit(demos, **arguments)
        fit.save(tmp_path / "fit.npz")
        assert ioc.load(tmp_path / "fit.npz").summary() == fit.summary()
    assert fit.to_dict() == ioc.fit(demos, **arguments).to_dict()


def test_a_convex_fit_imports_no_heavy_library():
    program = (
        "import sys, numpy as np, torchioc as ioc; t = np.linspace(0, 3, 99); x = np.exp(-2 * t)[:, None];"
        "assert ioc.fit(ioc.Trajectories(t, x, -2 * x), g=1).ok;"
        "print(sorted({'lightning', 'hydra', 'matplotlib', 'cvxpy'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "[]\n"


def test_the_head_gives_the_same_answer_on_a_log_and_on_its_copy():
    plant, found = ioc.systems.LinearSystem([[0, 1], [2, 0]], [[0], [1]]), []
    demos = ioc.forward.demonstrate(plant, np.eye(2), np.linspace(0, 4, 201))
    P = ioc.forward.lqr(plant.A, plant.B, plant.Q_matrix, plant.R)[1]

    class Heads(ioc.Method):
        def solve(self, problem):
            for log in (problem.demos, copy.copy(problem.demos), copy.deepcopy(problem.demos)):
                model = problem.new_model()
                model.assign(W_V=torch.stack([P[0, 0], 2 * P[0, 1], P[1, 1]]))
                model.fit_head(log)
                found.append(model.Q.weights.detach())
            return model

    ioc.fit(demos, f=[[0, 1], [1.5, 0]], g=plant.B, structure="diagonal", method=Heads())
    # The Riccati equation of the given f: q11 = k1² − 2·1.5·k1, with k1 = 2 + √5.
    k1 = 2 + 5**0.5
    for weights in found:
        torch.testing.assert_close(weights, weights.new_tensor([k1**2 - 3 * k1, 1.0]))
