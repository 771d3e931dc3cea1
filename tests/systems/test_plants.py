"""Plants, against the equations that they simulate."""

from importlib.util import find_spec

import numpy as np
import pytest
import torch
from scipy.signal import cont2discrete
from torch.testing import assert_close

from torchioc import Design, fit
from torchioc.errors import DataError, DivergenceError
from torchioc.forward import dlqr, lqr
from torchioc.numerics.linalg import ratio
from torchioc.systems import (
    GymnasiumPlant,
    LinearSystem,
    MujocoPlant,
    MujocoQuadrotor,
    Pendulum,
    SimulatedPlant,
    rollout,
    run_plant,
)

needs_mujoco = pytest.mark.skipif(not find_spec("mujoco"), reason="the mujoco extra is not installed")
needs_gymnasium = pytest.mark.skipif(
    not find_spec("gymnasium"), reason="the gymnasium extra is not installed"
)

INTEGRATOR = LinearSystem([[0.0]], [[1.0]])
# Unit inertia about the hinge, and gravity that makes θ'' = sin θ − 0.1θ' + u from upright.
PENDULUM = """
<mujoco>
  <option timestep="0.002" integrator="RK4" gravity="0 0 -2"/>
  <worldbody>
    <body>
      <joint name="hinge" axis="0 1 0" damping="0.1"/>
      <inertial pos="0 0 0.5" mass="1" diaginertia="0.75 0.75 0.75"/>
    </body>
  </worldbody>
  <actuator><motor joint="hinge" ctrlrange="-5 5"/></actuator>
  <keyframe><key name="level" qpos="1.5707963267948966" ctrl="-1"/></keyframe>
</mujoco>
"""


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def balance(x):
    return -2 * x.sum(-1, keepdim=True)


def record(plant, policy, starts, steps):
    return run_plant(plant, lambda x, k, run: policy(x), starts, steps)


def test_a_linear_plant_is_the_zero_order_hold():
    system = LinearSystem.random(4, 2)
    A, B, *_ = cont2discrete((system.A.numpy(), system.B.numpy(), np.eye(4), np.zeros((4, 2))), 0.1)
    run = record(SimulatedPlant(system, 0.1), lambda x: x[:2].sin(), system.sample_starts(1), 10)
    assert_close(run.x[1:], (run.x @ tensor(A).T + run.u @ tensor(B).T)[:-1], rtol=0, atol=1e-12)


def test_a_recording_is_the_held_rollout_with_its_names():
    system = Pendulum()
    starts = system.sample_starts(2)
    with torch.device("meta"):
        runs = record(SimulatedPlant(system, 0.05), balance, starts, 20)
    exact = rollout(system, balance, starts, 0.05 * np.arange(21), held=True)
    assert_close((runs.t, runs.x, runs.u), (exact.t, exact.x, exact.u), rtol=0, atol=1e-9)
    assert (runs.held, runs.state_names, runs.input_names) == (True, ["theta", "omega"], ["torque"])


def test_a_simulated_plant_shows_no_model():
    plant = SimulatedPlant(Pendulum(), 0.1)
    public = {name for name in dir(plant) if not name.startswith("_")}
    assert public == {"dt", "reset", "step", "state_names", "input_names"}


class Accumulator:
    """A user's plant that works in NumPy and hands out its own buffer."""

    dt = 0.5

    def __init__(self):
        self.state, self.steps = np.zeros(1), 0

    def reset(self, state):
        self.state[:] = state.numpy()
        return self.state

    def step(self, u):
        self.state += u.numpy()
        self.steps += 1
        return self.state


def test_a_users_plant_may_reuse_its_buffer():
    runs = run_plant(Accumulator(), lambda x, k, run: k + 10 * run, [[0.0], [1.0]], 3)
    assert runs.x[:, 0].tolist() == [0, 0, 1, 3, 1, 11, 22, 34]


@pytest.mark.parametrize(("policy", "steps"), [(lambda x: x, 4), (lambda x: x * torch.nan, 0)])
def test_a_plant_is_not_stepped_once_it_has_run_away(policy, steps):
    plant = Accumulator()
    with pytest.raises(DivergenceError, match="Run 0 diverged"):
        run_plant(plant, lambda x, k, run: policy(x), [1.0], 100, bound=10)
    assert plant.steps == steps


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: record(INTEGRATOR, torch.neg, [1.0], 3), "Wrap a System in SimulatedPlant"),
        (lambda: record(SimulatedPlant(INTEGRATOR, 0.1), torch.neg, [1.0, 2.0], 3), "the plant needs 1"),
        (lambda: record(SimulatedPlant(Pendulum(), 0.1), torch.neg, [1.0, 2.0], 3), "The input has 2"),
        (lambda: record(Accumulator(), torch.neg, [1.0], 0), "steps"),
        (lambda: SimulatedPlant(INTEGRATOR, 0), "dt"),
        (lambda: SimulatedPlant(Pendulum, 0.1), "Pass an instance"),
    ],
)
def test_bad_input_is_explained(call, cause):
    with pytest.raises(DataError, match=cause):
        call()


@needs_mujoco
def test_a_mujoco_file_moves_as_its_equation(tmp_path):
    path = tmp_path / "pendulum.xml"
    path.write_text(PENDULUM)
    starts = Pendulum().sample_starts(2)
    with torch.device("meta"):
        runs = record(MujocoPlant(path, dt=0.05), balance, starts, 20)
    exact = rollout(Pendulum(), balance, starts, 0.05 * np.arange(21), held=True, input_limits=(-5, 5))
    assert exact.u.abs().max() == 5
    assert_close((runs.x, runs.u), (exact.x, exact.u), rtol=0, atol=1e-9)


@needs_mujoco
def test_a_keyframe_is_the_origin_of_states_and_inputs():
    plant = MujocoPlant(PENDULUM, dt=0.1, keyframe="level")
    assert record(plant, lambda x: 0.0, [0.0, 0.0], 10).x.abs().max() < 1e-12
    assert [side.tolist() for side in plant.input_limits] == [[-4], [6]]


@needs_mujoco
def test_free_joints_and_activations_survive_a_reset():
    plant = MujocoPlant("""
        <mujoco>
          <worldbody>
            <body pos="0 0 1" euler="20 0 50"><freejoint/><geom size="0.1"/><site name="s"/></body>
          </worldbody>
          <actuator><general site="s" dyntype="filter" dynprm="0.1"/></actuator>
        </mujoco>""")
    state = torch.linspace(-1, 1, 13, dtype=torch.float64)
    assert_close(plant.reset(state), state)


@needs_mujoco
@pytest.mark.parametrize("substeps", [1, 7])
def test_a_mujoco_blow_up_is_raised_and_leaves_no_file(tmp_path, monkeypatch, capfd, substeps):
    monkeypatch.chdir(tmp_path)
    plant = MujocoPlant(PENDULUM.replace('damping="0.1"', 'stiffness="1e8"'), dt=0.002 * substeps)
    with pytest.raises(DivergenceError, match="broke down"):
        run_plant(plant, lambda x, k, run: 0.0, [0.1, 0.0], 100, bound=1e300)
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")
    assert not record(plant, balance, [0.0, 0.0], 2).x.any()


@needs_mujoco
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.xml"], "no MuJoCo model at"),
        (["<mujoco><nothing/></mujoco>"], "cannot load"),
        (["<mujoco/>"], "no actuators"),
        ([PENDULUM, 0.003], "whole multiple"),
        ([PENDULUM, None, "up"], "level"),
    ],
    ids=["file", "xml", "actuators", "dt", "keyframe"],
)
def test_a_bad_mujoco_model_is_explained(arguments, cause):
    with pytest.raises(DataError, match=cause):
        MujocoPlant(*arguments)


def attitude_expert(plant):
    model = plant.design_model()
    K = lqr(model.A, model.B, model.Q_matrix, model.R)[0]
    return lambda x: -K @ x


@needs_mujoco
@pytest.mark.parametrize("body_rates", [False, True])
def test_the_mujoco_quadrotor_linearises_to_its_design_model(body_rates):
    plant = MujocoQuadrotor(0.005, body_rates)
    model, expert = plant.design_model(), attitude_expert(plant)
    errors = []
    for size in (1e-1, 1e-3):
        start = size * model.sample_starts(1)
        flown, designed = (record(p, expert, start, 100).x for p in (plant, SimulatedPlant(model, 0.005)))
        errors.append(ratio(flown - designed, designed))
    assert errors[1] < min(1e-3, errors[0] / 50)


@needs_mujoco
def test_the_mujoco_quadrotor_levels_out_and_holds_its_height():
    plant = MujocoQuadrotor(0.005)
    expert, heights = attitude_expert(plant), []

    def controller(x, k, run):
        heights.append(plant.data.qpos[2])
        return expert(x)

    start = tensor([0.287, 0.268, 0.427, 0.1, -0.2, 0.3])
    run = run_plant(plant, controller, start, 1000)
    assert_close(run.x[0], start)
    assert_close(run.x[-1], torch.zeros_like(start), rtol=0, atol=5e-3)
    assert_close(torch.trapezoid(run.x[:, 3:], run.t, dim=0), run.x[-1, :3] - start[:3], rtol=0, atol=1e-3)
    assert np.ptp(heights) < 1e-3


def gymnasium_pendulum(placed):
    def set_state(env, state):
        env.state = state

    return GymnasiumPlant(
        "Pendulum-v1",
        0.05,
        to_state=lambda seen: [np.arctan2(seen[1], seen[0]), seen[2]],
        set_state=set_state if placed else None,
    )


@needs_gymnasium
def test_a_gymnasium_pendulum_takes_its_own_euler_steps_past_the_time_limit():
    run = record(gymnasium_pendulum(placed=True), lambda x: -8 * x[0] - x[1], [0.1, 0.2], 250)
    angle, rate = run.x.T
    faster = rate + 0.05 * (15 * angle.sin() + 3 * run.u[:, 0])
    assert run.x[0].tolist() == [0.1, 0.2]
    assert_close(run.x[1:], torch.stack([angle + 0.05 * faster, faster], 1)[:-1], rtol=0, atol=1e-7)


@needs_gymnasium
def test_a_gymnasium_learner_gives_the_weights_of_a_discrete_design():
    h = 0.05
    K = dlqr([[1 + 15 * h * h, h], [15 * h, 1]], [3 * h * h, 3 * h], np.diag([1, 0.1]), 1.0)[0]
    plant = gymnasium_pendulum(placed=True)
    demos = record(plant, lambda x: -K @ x, [[0.1, 0], [0, 0.1], [-0.05, 0.1]], 60)
    found = fit(demos, learner=plant, structure="diagonal", design=Design(period=h))
    assert found.ok
    np.testing.assert_allclose(found.Q_matrix.diagonal(), [1, 0.1], rtol=0.01)


@needs_gymnasium
def test_an_environments_own_starts_differ_by_run_and_follow_the_seed():
    first, second = (
        record(gymnasium_pendulum(False), lambda x: 0.0, np.zeros((2, 2)), 1).x for _ in range(2)
    )
    assert torch.equal(first, second)
    assert not torch.equal(first[0], first[2])


@needs_gymnasium
def test_an_episode_that_ends_is_a_divergence():
    plant = GymnasiumPlant("MountainCarContinuous-v0", 1.0)
    with pytest.raises(DivergenceError, match="ended its episode"):
        record(plant, lambda x: x[1].sign(), [0.0, 0.0], 500)


@needs_gymnasium
@pytest.mark.parametrize(("name", "cause"), [("CartPole-v1", "Box"), ("Absent-v0", "cannot make")])
def test_an_unusable_environment_is_explained(name, cause):
    with pytest.raises(DataError, match=cause):
        GymnasiumPlant(name, 0.02)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: MujocoPlant(PENDULUM, dt=0.05), marks=needs_mujoco),
        pytest.param(lambda: gymnasium_pendulum(placed=True), marks=needs_gymnasium),
    ],
)
def test_a_recording_shows_the_input_that_acted(make):
    plant = make()
    high = plant.input_limits[1]
    asked, acted = (record(plant, lambda x, u=u: u, [0.1, 0.0], 3) for u in (10 * high, high))
    assert_close((asked.x, asked.u), (acted.x, acted.u))


@needs_gymnasium
def test_a_run_ends_where_its_environment_resets_itself():
    import gymnasium

    plain, resetting = (
        record(
            GymnasiumPlant(wrap(gymnasium.make("Pendulum-v1", 5)), 0.05), lambda x: 0.5, np.zeros((2, 3)), 9
        )
        for wrap in (lambda env: env, gymnasium.wrappers.Autoreset)
    )
    assert (plain.edges, resetting.edges) == ([0, 10, 20], [0, 6, 12])
    assert_close(resetting.x[:6], plain.x[:6])
    with pytest.raises(DataError, match="vector environment"):
        GymnasiumPlant(gymnasium.make_vec("Pendulum-v1", 2), 0.05)


@needs_mujoco
@pytest.mark.parametrize(
    ("joint", "actuator", "limits"),
    [
        ("", '<motor joint="j" forcerange="-1 1"/>', [-1, 1]),
        ("", '<general joint="j" gainprm="-2" forcerange="-1 4" ctrlrange="-1 1"/>', [-1, 0.5]),
        ('actuatorfrcrange="-6 3"', '<motor joint="j" gear="3"/>', [-2, 1]),
        ("", '<position joint="j" kp="5" forcerange="-1 1"/>', [-np.inf, np.inf]),
    ],
)
def test_a_motors_force_limits_are_input_limits(joint, actuator, limits):
    body = f'<body><joint name="j" type="slide" {joint}/><geom size="0.1"/></body>'
    plant = MujocoPlant(f"<mujoco><worldbody>{body}</worldbody><actuator>{actuator}</actuator></mujoco>")
    assert torch.cat(plant.input_limits).tolist() == limits
