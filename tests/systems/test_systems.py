"""Systems and rollouts, against closed forms and the equations that define them."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from torch.testing import assert_close

from torchioc.errors import DataError, DivergenceError
from torchioc.forward import linearize, lqr
from torchioc.systems import (
    CartPole,
    ConverseSystem,
    LinearSystem,
    NonlinearExample,
    Pendulum,
    Quadrotor,
    QuadrotorAttitude,
    System,
    rollout,
)
from torchioc.systems.penalties import cosine_penalty, huber_penalty, log_cosh_penalty

SYSTEMS = {
    "linear": LinearSystem.random(),
    "nonlinear": NonlinearExample(),
    "attitude": QuadrotorAttitude(),
    "cosine": Pendulum("cosine"),
    "huber": Pendulum("huber"),
    "saturating": Pendulum("saturating"),
    "cart_pole": CartPole(),
    "quadrotor": Quadrotor(),
    "converse": ConverseSystem(),
}
every_system = pytest.mark.parametrize("system", SYSTEMS.values(), ids=SYSTEMS)
INTEGRATOR = LinearSystem([[0.0]], [[1.0]])


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def gradient(function, x):
    return torch.func.grad(lambda states: function(states).sum())(x)


@every_system
def test_the_origin_is_at_rest_and_the_only_free_state(system):
    origin = torch.zeros(system.n_states, dtype=torch.float64)
    assert not system.f(origin).any()
    assert system.Q(origin) == 0
    assert (system.Q(system.sample_starts(200)) > 0).all()


@every_system
def test_a_batch_is_its_states_one_by_one_in_their_own_precision(system):
    x = system.sample_starts(6)
    for function in (system.f, system.g, system.Q):
        single = torch.stack([function(state) for state in x])
        assert_close(function(x.view(2, 3, -1)), single.unflatten(0, (2, 3)))
        assert_close(function(x.float()), single.float(), rtol=1e-4, atol=1e-4)


@every_system
def test_systems_follow_their_inputs_device(system):
    x = system.sample_starts(3)
    u = x[:, : system.n_inputs]
    with torch.device("meta"):
        found = system.sample_starts(3), system(x, u), system.Q(x)
    assert_close(found, (x, system(x, u), system.Q(x)))


@every_system
def test_starts_fill_their_box_and_follow_the_seed(system):
    reach = system.sample_starts(200, seed=1).abs().amax(0) / system.start_range
    assert ((reach > 0.9) & (reach <= 1)).all()
    assert torch.equal(system.sample_starts(4, 1), system.sample_starts(4, 1))
    assert not torch.equal(system.sample_starts(4, 1), system.sample_starts(4, 2))


@pytest.mark.parametrize(
    "system", [NonlinearExample(), ConverseSystem(), ConverseSystem(1, 3, seed=1), ConverseSystem(48, 16, 2)]
)
def test_exact_answers_solve_the_hjb_equation(system):
    x = 2 * system.sample_starts(50)
    u, slope = system.policy(x), gradient(system.V, x)
    assert_close(2 * u @ system.R, -(slope[..., None] * system.g(x)).sum(1), rtol=0, atol=1e-12)
    running = system.Q(x) + (u @ system.R * u).sum(-1)
    assert_close(-(slope * system(x, u)).sum(-1), running, rtol=1e-12, atol=0)
    assert (system.V(x) > 0).all()


def test_the_first_examples_input_basis_spans_its_g():
    system = NonlinearExample()
    x = system.sample_starts(10)
    assert_close(tensor([0, 2, 1]) @ system.input_basis(x), system.g(x)[..., 0])


def test_the_attitude_gain_is_the_riccati_gain_of_each_axis():
    system = QuadrotorAttitude()
    K = lqr(*linearize(system), system.Q_matrix, system.R)[0]
    # For Iφ'' = u the gains are √q₁ and √(q₂ + 2I√q₁).
    rates = (1 + 2 * 3**0.5 * tensor([4.856e-3, 4.856e-3, 8.801e-3])).sqrt()
    assert_close(K, torch.cat([3**0.5 * torch.eye(3, dtype=torch.float64), rates.diag()], 1))


def test_the_attitude_coupling_does_no_work():
    system = QuadrotorAttitude()
    x = system.sample_starts(10)
    power = x[:, 3:] * system.f(x)[:, 3:] / system.B[3:].diagonal()
    assert power.abs().max() > 1e-4
    assert power.sum(-1).abs().max() < 1e-16


def test_the_pendulums_energy_changes_by_the_work_done():
    system = Pendulum(gravity=2.0, damping=0.3)
    x = system.sample_starts(10)
    u, rate = x[:, :1].cos(), x[:, 1]
    slope = gradient(lambda z: z[:, 1] ** 2 / 2 + 2 * z[:, 0].cos(), x)
    assert_close((slope * system(x, u)).sum(-1), u[:, 0] * rate - 0.3 * rate**2)


def test_the_cart_pole_obeys_lagranges_equations():
    system = CartPole(cart_mass=2.0, pole_mass=0.5, length=0.7)
    x = 3 * system.sample_starts(10)
    force, angle, rate = x[:, 0], x[:, 1], x[:, 3]
    change = system(x, force[:, None])
    cart, pole = change[:, 2], change[:, 3]
    assert_close(change[:, :2], x[:, 2:])
    assert_close(2.5 * cart + 0.35 * (pole * angle.cos() - rate**2 * angle.sin()), force)
    assert_close(0.7 * pole + cart * angle.cos(), 9.81 * angle.sin())


def test_the_quadrotor_is_a_rigid_body():
    system = Quadrotor()
    state, u = system.sample_starts(1, seed=4)[0], np.array([0.5, 0.1, -0.2, 0.3])
    change, x = system(state, tensor(u)).numpy(), state.numpy()
    pose, later = (Rotation.from_euler("xyz", x[3:6] + dt * change[3:6]) for dt in (0, 1e-7))
    inertia = np.array([1, 1, 1.8])
    assert np.allclose(change[:3], x[6:9])
    assert np.allclose((pose.inv() * later).as_rotvec() / 1e-7, x[9:], atol=1e-6)
    assert np.allclose(change[6:9], pose.apply([0, 0, 9.81 + u[0]]) - [0, 0, 9.81])
    assert np.allclose(change[9:], np.cross(inertia * x[9:], x[9:]) / inertia + u[1:])


@pytest.mark.parametrize(
    ("penalty", "plain"),
    [
        (cosine_penalty, lambda z: 2 * (1 - z.cos())),
        (log_cosh_penalty, lambda z: 2 * z.cosh().log()),
        (huber_penalty, lambda z: 2 * ((1 + z * z).sqrt() - 1)),
    ],
)
def test_penalties_are_their_formulas_and_precise_near_zero(penalty, plain):
    z = tensor([-300, -20, -1, 0.3, 5, 20, 21])
    assert_close(penalty(z), plain(z))
    assert_close(gradient(penalty, z), gradient(plain, z))
    assert_close(penalty(tensor(1e-10)), tensor(1e-20), rtol=1e-12, atol=0)


def test_a_stiff_loop_on_a_coarse_grid_matches_the_matrix_exponential():
    attitude = QuadrotorAttitude()
    A, B = linearize(attitude)
    K = lqr(A, B, attitude.Q_matrix, attitude.R)[0]
    start, t = tensor([1.5, 1.7, 1.8, 0, 0, 0]), np.linspace(0, 1, 21)
    run = rollout(LinearSystem(A, B), lambda x: -x @ K.T, start, t)
    exact = torch.from_numpy(expm(t[:, None, None] * (A - B @ K).numpy())) @ start
    assert_close(run.x, exact, rtol=0, atol=1e-9)
    assert_close(run.u, -run.x @ K.T)


def test_each_run_keeps_its_relative_accuracy_as_it_decays():
    starts, t = tensor([[1e3], [1e-6], [0]]), tensor([0, 0.1, 3, 12])
    runs = rollout(INTEGRATOR, torch.neg, starts, t + 100)
    assert_close(runs.x.view(3, 4), starts * (-t).exp(), rtol=1e-8, atol=0)


@pytest.mark.parametrize("dt", [0.01, 0.5])
def test_held_inputs_match_an_independent_integrator(dt):
    system = NonlinearExample()
    run = rollout(system, lambda x: system.policy(x) / 2, [2.0, 2.0], dt * np.arange(4), held=True)
    assert run.held
    assert_close(run.u[:-1], system.policy(run.x[:-1]) / 2)
    for x, u, after in zip(run.x, run.u, run.x[1:], strict=False):
        step = solve_ivp(
            lambda _, z, u=u: system(tensor(z), u), (0, dt), x, method="DOP853", rtol=1e-12, atol=1e-12
        )
        assert_close(after, tensor(step.y[:, -1]), rtol=1e-9, atol=1e-9)


def test_a_held_step_far_longer_than_the_time_constant_is_exact():
    run = rollout(LinearSystem([[-200.0]], [[200.0]]), torch.ones_like, [3.0], [0, 0.01, 0.2], held=True)
    assert_close(run.x[:, 0], 1 + 2 * (-200 * run.t).exp(), rtol=1e-9, atol=0)


def test_limits_clip_the_input_that_acts_and_is_recorded():
    run = rollout(INTEGRATOR, torch.neg, [3.0], np.linspace(0, 4, 14), input_limits=(-1, 1))
    exact = torch.where(run.t < 2, 3 - run.t, (2 - run.t).exp())
    assert_close(run.x[:, 0], exact, rtol=1e-8, atol=0)
    assert_close(run.u, -run.x.clamp(max=1))


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize(
    "policy",
    [lambda x: 20 * x, lambda x: x**3, lambda x: (x - 1).where(x < 2.5, torch.nan)],
    ids=["exponential", "finite_escape", "undefined"],
)
def test_divergence_names_the_run(policy, held):
    with pytest.raises(DivergenceError, match="Run 1 diverged"):
        rollout(INTEGRATOR, policy, [[0.0], [2.0]], np.linspace(0, 2, 21), held=held, tolerance=1e-6)


@pytest.mark.parametrize("held", [False, True])
def test_rollouts_follow_the_device_of_their_starts(held):
    system = NonlinearExample()
    starts, t = system.sample_starts(2), [0.0, 0.05, 0.1]
    with torch.device("meta"):
        found = rollout(system, system.policy, starts, t, held=held, input_limits=(-9, 9))
    assert_close(found.x, rollout(system, system.policy, starts, t, held=held).x)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: LinearSystem(np.eye(2), np.ones((3, 1))), r"Give A \(n, n\)"),
        (lambda: LinearSystem([[np.nan]], [[1]]), "NaN"),
        (lambda: LinearSystem([[0]], [[1]], R=-1), "R is not positive definite"),
        (lambda: LinearSystem(np.eye(2), [0, 1], state_names=["a", "a"]), "2 different names"),
        (lambda: Pendulum("quartic"), "cosine, huber, saturating"),
        (lambda: CartPole(length=0), "length"),
        (lambda: ConverseSystem(0), "n_states"),
        (lambda: INTEGRATOR.sample_starts(2, seed=-1), "seed"),
        (lambda: rollout(System(1, 1), torch.neg, [1], [0, 1]), "has no drift"),
        (lambda: rollout(INTEGRATOR, torch.neg, [1, 2], [0, 1]), "starts has shape"),
        (lambda: rollout(INTEGRATOR, torch.neg, [1], [1, 0]), "increasing"),
        (lambda: rollout(INTEGRATOR, lambda x: x[:, 0], [1], [0, 1]), "The policy returned shape"),
        (lambda: rollout(INTEGRATOR, np.eye(1), [1], [0, 1]), "must be a function"),
        (lambda: rollout(INTEGRATOR, torch.neg, [1], [0, 1], input_limits=(1, -1)), "low < high"),
    ],
)
def test_bad_input_is_explained(call, cause):
    with pytest.raises(DataError, match=cause):
        call()
