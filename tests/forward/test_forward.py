"""Forward solvers, against the Riccati equation and systems with exact answers."""

import numpy as np
import pytest
import torch
from outside_data import DATA
from scipy.integrate import simpson, solve_bvp
from scipy.linalg import expm
from torch.testing import assert_close

from torchioc.errors import DataError
from torchioc.forward import demonstrate, linearize, lqr, optimal_trajectories
from torchioc.numerics.linalg import ratio
from torchioc.systems import (
    CartPole,
    ConverseSystem,
    LinearSystem,
    NonlinearExample,
    Pendulum,
    Quadrotor,
    QuadrotorAttitude,
    rollout,
)

INTEGRATOR = LinearSystem([[0.0]], [[1.0]])
TIMES = np.linspace(0, 4, 81)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def linear_runs(system, K, starts, t):
    flows = torch.from_numpy(expm(t[:, None, None] * (system.A - system.B @ K).numpy()))
    x = torch.einsum("tij,rj->rti", flows, starts).flatten(0, 1)
    return x, -x @ K.T


def test_lqr_of_the_double_integrator():
    K, P = lqr([[0, 1], [0, 0]], [0, 1], np.eye(2), 1)
    assert_close(K, tensor([[1, 3**0.5]]))
    assert_close(P, tensor([[3**0.5, 1], [1, 3**0.5]]))


@pytest.mark.parametrize("discount", [0.0, 0.7])
def test_lqr_solves_the_riccati_equation(discount):
    system = LinearSystem.random(8, 3, seed=1)
    A, B, Q, R = system.A, system.B, system.Q_matrix, system.R
    K, P = lqr(A, B, Q, R, discount)
    assert_close(R @ K, B.T @ P)
    assert_close(K.T @ R @ K + discount * P - A.T @ P - P @ A, Q, rtol=0, atol=1e-11)
    assert torch.linalg.eigvals(A - B @ K).real.max() < discount / 2


def test_lqr_stabilises_a_mode_that_costs_nothing():
    K = lqr(np.diag([1, -1]), [1, 1], np.diag([0, 1]), 1)[0]
    poles = np.linalg.eigvals(np.diag([1, -1]) - K.numpy())
    assert np.allclose(sorted(poles), [-(2**0.5), -1])


@pytest.mark.skipif(not (DATA / "plants").is_dir(), reason="the benchmark plants are not here")
@pytest.mark.parametrize("path", sorted((DATA / "plants").glob("*/*.npz")), ids=lambda path: path.stem)
def test_lqr_on_benchmark_plants(path):
    plant = np.load(path)
    A, B, Q, R = (plant[name] for name in "ABQR")
    K, P = (matrix.numpy() for matrix in lqr(A, B, Q, R))
    terms = [A.T @ P, P @ A, -K.T @ R @ K, Q]
    assert np.linalg.norm(sum(terms)) < 1e-9 * max(map(np.linalg.norm, terms))
    assert np.linalg.eigvals(A - B @ K).real.max() < 0
    # On the hard plants the stored gain is itself inexact, so the equation alone is the judge.
    if path.parent.name == "regular":
        assert np.linalg.norm(K - plant["K"]) < 1e-8 * np.linalg.norm(K)


def test_linearize_away_from_the_origin():
    A, B = linearize(NonlinearExample(), [0.3, 0.0], [2.0])
    c = np.cos(0.6) + 2
    assert_close(A, tensor([[-1, 1], [-0.5 - 4 * np.sin(0.6), (c * c - 1) / 2]]))
    assert_close(B, tensor([[0], [c]]))


@pytest.mark.parametrize("discount", [0.0, 0.5, 4.0])
@pytest.mark.parametrize(
    "system",
    [LinearSystem.random(4, 2), LinearSystem(*linearize(QuadrotorAttitude()), QuadrotorAttitude().Q_matrix)],
    ids=["random", "stiff"],
)
def test_a_quadratic_cost_gives_the_riccati_runs(system, discount):
    starts = system.sample_starts(2)
    K = lqr(system.A, system.B, system.Q_matrix, system.R, discount)[0]
    runs = optimal_trajectories(system, system.Q, system.R, starts, TIMES, discount)
    x, u = linear_runs(system, K, starts, TIMES)
    assert max(ratio(runs.x - x, x), ratio(runs.u - u, u)) < 1e-6


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("system", [NonlinearExample(), ConverseSystem(6, 2)], ids=["first", "converse"])
def test_optimal_runs_follow_the_exact_policy_within_the_tolerance(system, tolerance):
    runs = optimal_trajectories(
        system, system.Q, system.R, system.sample_starts(4), TIMES, tolerance=tolerance
    )
    assert ratio(runs.u - system.policy(runs.x), runs.u) < tolerance


def test_the_cost_of_an_optimal_run_is_the_fall_in_value():
    system = ConverseSystem()
    t = np.linspace(0, 1, 201)
    for _, x, u in optimal_trajectories(system, system.Q, system.R, system.sample_starts(2), t):
        cost = simpson(system.Q(x) + (u @ system.R * u).sum(-1), x=t)
        assert cost == pytest.approx(float(system.V(x[0]) - system.V(x[-1])), rel=1e-6)


def test_a_cost_that_is_flat_at_the_origin():
    # For x' = u the optimal input is −√Q, so x falls only as 1/t and no horizon is long enough.
    run = optimal_trajectories(INTEGRATOR, lambda x: x[..., 0] ** 4, 1, [2.0], TIMES)
    assert_close(run.x[:, 0], 1 / (0.5 + run.t), rtol=1e-5, atol=0)


def test_a_cost_that_is_not_convex_far_from_the_origin():
    def speed(x):
        return x * (1.2 + torch.cos(3 * x))

    runs = optimal_trajectories(INTEGRATOR, lambda x: speed(x[..., 0]) ** 2, 1, [[4.0], [0.0], [-1.0]], TIMES)
    assert_close(runs.u, -speed(runs.x), rtol=1e-5, atol=1e-7)


def test_a_discounted_pendulum_matches_pontryagins_boundary_value_problem():
    def flow(_, z):
        angle, rate, a, b = z
        return [
            rate,
            np.sin(angle) - 0.1 * rate - b / 2,
            0.3 * a - 6 * np.sin(angle) - b * np.cos(angle),
            0.3 * b - 2 * np.tanh(rate) - a + 0.1 * b,
        ]

    grid = np.linspace(0, 16, 200)
    exact = solve_bvp(
        flow, lambda a, b: [*(a[:2] - 1), *b[:2]], grid, np.zeros((4, 200)), tol=1e-8, max_nodes=10_000
    )
    system = Pendulum()
    run = optimal_trajectories(system, system.Q, system.R, [1.0, 1.0], TIMES, discount=0.3)
    assert_close(run.u[:, 0], tensor(-exact.sol(TIMES)[3] / 2), rtol=0, atol=2e-6)


@pytest.mark.parametrize(
    "system", [Pendulum("cosine"), Pendulum("huber"), Pendulum("saturating"), CartPole(), Quadrotor()]
)
def test_experts_from_the_corners_of_the_start_box_are_a_feedback_law(system):
    corner = system.start_range
    starts = torch.stack([corner, corner * system.sample_starts(1, seed=3)[0].sign()])
    runs = demonstrate(system, starts, [0.0, 0.5, 15.0])
    x, u = runs.x.view(2, 3, -1), runs.u.view(2, 3, -1)
    assert x[:, -1].abs().max() < 1e-2
    # Bellman's principle: a run restarted on the way chooses the same input there.
    assert ratio(demonstrate(system, x[:, 1], [0.0, 0.1]).u[::2] - u[:, 1], u[:, 1]) < 1e-5
    assert (runs.state_names, runs.input_names) == (system.state_names, system.input_names)


def test_a_linear_expert_is_exact_on_uneven_times():
    system, t = LinearSystem.random(), TIMES**2
    starts = system.sample_starts(3)
    K = lqr(system.A, system.B, system.Q_matrix, system.R)[0]
    runs = demonstrate(system, starts, t)
    assert_close((runs.x, runs.u), linear_runs(system, K, starts, t), rtol=0, atol=1e-11)


def test_an_expert_with_an_exact_policy_uses_it():
    system = NonlinearExample()
    run = demonstrate(system, [2.0, 2.0], TIMES[:9])
    assert torch.equal(run.x, rollout(system, system.policy, [2.0, 2.0], TIMES[:9]).x)


def test_a_linear_systems_subclass_is_not_taken_for_linear():
    class Cubic(LinearSystem):
        def f(self, x):
            return -(x**3)

    run = demonstrate(Cubic([[0.0]], [[1.0]]), [2.0], TIMES)
    assert_close(run.u, run.x**3 - run.x * (run.x**4 + 1).sqrt(), rtol=1e-5, atol=0)


@pytest.mark.parametrize("mode", [lambda: torch.device("meta"), torch.inference_mode, torch.no_grad])
@pytest.mark.parametrize("system", [Pendulum(), INTEGRATOR], ids=["optimised", "riccati"])
def test_the_callers_default_device_and_grad_mode_change_nothing(system, mode):
    with mode():
        found = demonstrate(system, system.sample_starts(2), TIMES)
    assert_close(found.u, demonstrate(system, system.sample_starts(2), TIMES).u)


def test_a_start_with_no_minimum_is_named():
    with pytest.raises(DataError, match=r"1 of 2 starts \(runs 1\)"):
        optimal_trajectories(INTEGRATOR, lambda x: (x**2 - x**4).sum(-1), 1, [[0.3], [3.0]], TIMES)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: lqr(np.eye(2), [1, 0], np.eye(2), 1), "no stabilising solution"),
        (lambda: lqr([[0, 1], [-1, 0]], [0, 1], np.zeros((2, 2)), 1), "no stabilising solution"),
        (lambda: lqr([[0]], [[1]], -1, 1), "no stabilising solution"),
        (lambda: lqr([[0]], [[1]], 1, 0), "R is not positive definite"),
        (lambda: lqr([[0]], [[1]], 1, 1, discount=-1), "discount"),
        (lambda: optimal_trajectories(INTEGRATOR, np.eye(1), 1, [1], TIMES), "Q must be a function"),
        (lambda: optimal_trajectories(INTEGRATOR, torch.square, 1, [1], TIMES), "Q returned shape"),
        (lambda: optimal_trajectories(INTEGRATOR, lambda x: x[:, 0].detach(), 1, [1], TIMES), "autograd"),
        (lambda: demonstrate(INTEGRATOR, [1, 2], TIMES), "starts has shape"),
        (lambda: demonstrate("pendulum", [1, 2], TIMES), "not a System"),
    ],
)
def test_bad_input_is_explained(call, cause):
    with pytest.raises(DataError, match=cause):
        call()
