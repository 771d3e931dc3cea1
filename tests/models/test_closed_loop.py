"""The differentiable closed loop, against the matrix exponential, and costs learned through it."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torchioc.errors import DataError, DivergenceError
from torchioc.forward import dlqr, lqr
from torchioc.models.closed_loop import ClosedLoop
from torchioc.systems import DiscreteSystem, LinearSystem, SimulatedPlant, System, rollout, run_plant
from torchioc.systems.sampling import zero_order_hold

PLANT = LinearSystem.random(3, 2, seed=2)
GAIN = lqr(PLANT.A, PLANT.B, PLANT.Q_matrix, PLANT.R)[0]
TIMES = torch.linspace(0, 2, 11, dtype=torch.float64)


def exact_runs(A, B, K, starts):
    x = torch.einsum("tij,rj->rti", torch.linalg.matrix_exp(TIMES[:, None, None] * (A - B @ K)), starts)
    return x, -x @ K.T


def gradients(runs, inputs):
    return torch.autograd.grad(sum((part + 1).square().sum() for part in runs), inputs)


@pytest.mark.parametrize("size", [1.0, 0.0], ids=["moving", "at_rest"])
def test_gradients_agree_with_the_matrix_exponential(size):
    inputs = [M.clone().requires_grad_() for M in (PLANT.A, PLANT.B, GAIN, size * PLANT.sample_starts(4))]
    A, B, K, starts = inputs
    found, exact = ClosedLoop(LinearSystem(A, B), lambda x: -x @ K.T)(starts, TIMES), exact_runs(*inputs)
    assert_close(found, exact, rtol=1e-6, atol=1e-7)
    assert_close(gradients(found, inputs), gradients(exact, inputs), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_starts_set_the_dtype_and_float32_parameters_get_gradients(dtype):
    policy = nn.Linear(3, 2, bias=False)
    policy.load_state_dict({"weight": -GAIN})
    loop = ClosedLoop(LinearSystem(nn.Parameter(PLANT.A.float()), PLANT.B), policy)
    starts = PLANT.sample_starts(4)
    found = loop(starts.to(dtype), TIMES)
    A, weight = loop.parameters()
    exact = exact_runs(A.double(), PLANT.B, -weight.double(), starts)
    assert (found[0].dtype, found[1].dtype, weight.dtype) == (dtype, dtype, torch.float32)
    assert_close(gradients(found, (A, weight)), gradients(exact, (A, weight)), rtol=1e-4, atol=1e-4)


def test_a_discrete_loop_is_a_matrix_power():
    A, B = zero_order_hold(PLANT.A, PLANT.B, 0.1)
    K, starts = GAIN.clone().requires_grad_(), PLANT.sample_starts(2)
    system, policy = DiscreteSystem(lambda x, u: x @ A.T + u @ B.T, 3, 2, 0.1), lambda x: -x @ K.T
    x = torch.stack([starts @ torch.matrix_power(A - B @ K, 2 * k).T for k in range(11)], 1)
    found = ClosedLoop(system, policy)(starts, TIMES)
    assert_close(found, (x, policy(x)))
    assert_close(gradients(found, K), gradients((x, policy(x)), K))
    assert not rollout(system, policy, starts, TIMES).held
    stepped, held = (
        rollout(plant, policy, starts, TIMES / 2, held=plant is PLANT) for plant in (system, PLANT)
    )
    recorded = run_plant(SimulatedPlant(system), lambda x, k, run: policy(x), starts, 10)
    assert stepped.held
    assert_close((stepped.x, stepped.u, recorded.x), (held.x, held.u, held.x))
    with pytest.raises(DataError, match="whole periods apart"):
        rollout(system, policy, starts, [0, 0.15])


def test_a_system_that_holds_a_float32_layer_is_simulated_and_left_as_it_is():
    class Learned(System):
        def __init__(self):
            super().__init__(1, 1)
            self.drift = nn.Linear(1, 1, bias=False)
            nn.init.constant_(self.drift.weight, -1.0)

        def f(self, x):
            return self.drift(x)

        def g(self, x):
            return torch.ones_like(x)[..., None]

    system = Learned()
    assert_close(rollout(system, torch.neg, [1.0], TIMES).x[:, 0], (-2 * TIMES).exp(), rtol=1e-9, atol=0)
    assert system.drift.weight.dtype == torch.float32


def test_divergence_is_named():
    with pytest.raises(DivergenceError, match="Run 0 diverged"):
        ClosedLoop(LinearSystem([[20.0]], [[1.0]]), torch.neg)(torch.ones(1, requires_grad=True), TIMES)


@pytest.mark.parametrize("through", ["lqr", "dlqr", "closed_loop"])
def test_q_is_learned_by_gradient_descent(through):
    system, truth = LinearSystem([[0, 1], [0, 0]], [0, 1]), torch.tensor([3.0, 0.5], dtype=torch.float64)

    def behaviour(weights):
        if through == "dlqr":
            return dlqr(*zero_order_hold(system.A, system.B, 0.1), weights.diag(), 1.0)[0]
        K = lqr(system.A, system.B, weights.diag(), 1.0)[0]
        if through == "lqr":
            return K
        return ClosedLoop(system, lambda x: -x @ K.T, tolerance=1e-6)(torch.eye(2).double(), TIMES)[1]

    target, logarithms = behaviour(truth), torch.zeros_like(truth, requires_grad=True)
    optimiser = torch.optim.LBFGS([logarithms], max_iter=30, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = (behaviour(logarithms.exp()) - target).square().sum()
        value.backward()
        return value.detach()

    optimiser.step(loss)
    assert_close(logarithms.exp(), truth, rtol=1e-3, atol=0)
