"""Plants that give values only, or one derivative."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchioc.errors import DataError
from torchioc.forward.derivatives import second_order
from torchioc.models.limits import Limits
from torchioc.models.terms import Terms
from torchioc.nn.planner import Planner
from torchioc.systems import DiscreteSystem, MujocoSystem
from torchioc.systems.differences import Differenced

X = torch.tensor([[1.0, -0.5], [0.3, 0.8]], dtype=torch.float64)
ARM = """<mujoco><option timestep="0.01"/><worldbody>
<body><joint name="shoulder" axis="0 1 0" damping="0.1"/>
<geom type="capsule" size="0.03" fromto="0 0 0 0 0 -0.4"/>
<body pos="0 0 -0.4"><joint name="elbow" axis="0 1 0" damping="0.1"/>
<geom type="capsule" size="0.03" fromto="0 0 0 0 0 -0.4"/></body></body></worldbody>
<actuator><motor joint="shoulder" ctrlrange="-2 2"/><motor joint="elbow"/></actuator></mujoco>"""


def quadratic():
    return Terms(
        {"state": lambda x, u, c: x.square().sum(-1), "effort": lambda x, u, c: u.square().sum(-1) / 10}
    )


def swing(x, u, sine=torch.sin, gravity=0.5):
    return torch.stack(
        [x[:, 0] + 0.1 * x[:, 1], x[:, 1] + gravity * sine(x[:, 0]) + 0.2 * u[:, 0] * x[:, 0].cos()], 1
    )


def numpy_swing(x, u):
    return [x[0] + 0.1 * x[1], x[1] + 0.5 * np.sin(x[0]) + 0.2 * u[0] * np.cos(x[0])]


class Sine(torch.autograd.Function):
    """Its second derivative is silently zero."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return x.sin()

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx, change):
        return change * ctx.saved_tensors[0].detach().cos()


def test_differences_give_both_derivatives_to_autograd_and_to_torch_func():
    system, z = DiscreteSystem.from_numpy(numpy_swing, 2, 1, 0.1), torch.cat([X, X[:, :1]], 1)
    ours, exact = (second_order(lambda z, _, f=f: f(z[:, :2], z[:, 2:]), z, X) for f in (system.step, swing))
    for found, expected, tolerance in zip(ours, exact, (1e-15, 1e-9, 2e-4), strict=True):
        assert_close(found, expected, rtol=0, atol=tolerance)
    assert_close(torch.func.vmap(torch.func.jacrev(system.step))(X, X[:, :1]), exact[1][..., :2])


def test_only_a_step_without_a_second_derivative_is_differenced():
    for sine, differenced in [(torch.sin, False), (torch.relu, False), (Sine.apply, True)]:
        system = DiscreteSystem(lambda x, u, sine=sine: swing(x, u, sine), 2, 1, 0.1)
        assert isinstance(system.smooth_step(X), Differenced) == differenced


def test_plans_and_their_gradients_need_no_second_derivative():
    def planned(make):
        starts, gravity = X.clone().requires_grad_(), X.new_tensor(0.5).requires_grad_()
        u = Planner(make(gravity), quadratic(), 12)(starts).u
        return u, *torch.autograd.grad(u.square().sum(), (starts, gravity), allow_unused=True)

    exact, once = (
        planned(lambda a, sine=sine: DiscreteSystem(lambda x, u: swing(x, u, sine, a), 2, 1, 0.1))
        for sine in (torch.sin, Sine.apply)
    )
    values_only = planned(lambda _: DiscreteSystem.from_numpy(numpy_swing, 2, 1, 0.1))
    for found in (once, values_only[:2]):
        assert_close(found[0], exact[0], rtol=0, atol=1e-7)
        assert_close(found[1:], exact[1 : len(found)], rtol=1e-3, atol=0)


@pytest.mark.parametrize("step", [lambda x, u: x[:1], lambda x, u: x.astype(np.float32)])
def test_a_numpy_step_of_the_wrong_size_or_precision_is_named(step):
    with pytest.raises(DataError, match="2 numbers in float64"):
        DiscreteSystem.from_numpy(step, 2, 1, 0.1).step(X, X[:, :1])


def test_a_mujoco_system_takes_the_engines_own_steps():
    mujoco = pytest.importorskip("mujoco")
    model = mujoco.MjModel.from_xml_string(ARM)
    system, data = MujocoSystem(model, period=0.03), mujoco.MjData(model)
    data.qpos, data.qvel, data.ctrl = X[0], X[1], [5, 1]
    mujoco.mj_step(model, data, 3)
    found = system.step(X.flatten(), X.new_tensor([5, 1]))
    assert_close(found.numpy(), np.r_[data.qpos, data.qvel], rtol=0, atol=1e-14)
    assert list(system.state_names) == ["shoulder", "elbow", "shoulder_rate", "elbow_rate"]
    assert system.step(1e9 * X.flatten(), X[0]).isnan().all()


def test_a_mujoco_plan_at_its_control_range_has_no_cheaper_neighbour():
    pytest.importorskip("mujoco")
    system, cost = MujocoSystem(ARM, period=0.02), quadratic()
    plans = Planner(system, cost, 15, Limits(inputs=system.input_limits))([1.0, -0.5, 0, 0])
    u, x, total = plans.u[0].detach().requires_grad_(), plans.x[0, 0].detach(), 0
    for each in u:
        x, total = system.step(x, each), total + cost(x, each)
    (slope,), limited = torch.autograd.grad(total, u), (u.abs() == 2)
    assert plans.converged.all()
    assert slope[~limited].abs().max() < 1e-6
    assert (slope * u)[limited].max() < 0


@pytest.mark.parametrize("kind", ["free", "ball"])
def test_a_joint_with_a_quaternion_is_refused_by_name(kind):
    pytest.importorskip("mujoco")
    with pytest.raises(DataError, match=f"'shoulder' is a {kind} joint"):
        MujocoSystem(
            ARM.replace('name="shoulder"', f'name="shoulder" type="{kind}"').replace(' damping="0.1"', "")
        )
