"""`verify`, on costs whose distance from the expert is known in closed form."""

from math import inf
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torchioc.bases import MLP, Context
from torchioc.data.trajectories import Trajectories
from torchioc.design import Design
from torchioc.diagnostics.verification import verify
from torchioc.errors import DataError
from torchioc.forward import demonstrate, dlqr
from torchioc.systems import ConverseSystem, DiscreteSystem, LinearSystem, NonlinearExample, Pendulum, rollout
from torchioc.systems.sampling import zero_order_hold

INTEGRATOR = LinearSystem([[0.0]], [[1.0]])
both_solvers = pytest.mark.parametrize("as_matrix", [False, True], ids=["optimised", "riccati"])


def scalar_fit(weight, as_matrix=False, setpoint=0.0, steady_input=0.0, discount=0.0):
    return SimpleNamespace(
        Q=lambda x: weight * (x[..., 0] - setpoint) ** 2,
        Q_matrix=[[weight]] if as_matrix else None,
        R=[[1.0]],
        setpoint=[setpoint],
        steady_input=[steady_input],
        discount=discount,
    )


@pytest.mark.parametrize("system", [LinearSystem.random(4, 2), Pendulum(), ConverseSystem(4, 2)])
def test_any_multiple_of_the_true_cost_passes(system):
    result = verify(SimpleNamespace(Q=lambda x: 7 * system.Q(x), R=7 * system.R), system)
    assert max(result.worst_error, result.state_distance) < 1e-6
    assert result.failed_solves == 0


def test_an_equivalent_cost_passes():
    fit = SimpleNamespace(Q=lambda x: 2 * x[..., 0] ** 2 - x.prod(-1) + x[..., 1] ** 2, R=1.0)
    assert verify(fit, NonlinearExample()).worst_error < 1e-6


@both_solvers
def test_a_wrong_weight_gives_the_distances_of_the_closed_form(as_matrix):
    # The input is −2e^(−2t) for −e^(−t), and the state e^(−2t) for e^(−t).
    result = verify(scalar_fit(4.0, as_matrix), INTEGRATOR)
    assert result.forward_error == pytest.approx((1 / 3) ** 0.5, rel=1e-3)
    assert result.state_distance == pytest.approx((1 / 6) ** 0.5, rel=1e-3)


@both_solvers
def test_the_discount_is_part_of_the_cost(as_matrix):
    # The gain k solves k² + ρk = q.
    assert verify(scalar_fit(1.5, as_matrix, discount=0.5), INTEGRATOR).worst_error < 1e-6
    assert verify(scalar_fit(1.5, as_matrix), INTEGRATOR).forward_error > 0.1


@both_solvers
def test_a_setpoint_with_its_steady_input(as_matrix):
    system, expert = LinearSystem([[-1.0]], [[1.0]]), lambda x: 5 - (x - 5)
    right, wrong = (scalar_fit(3.0, as_matrix, 5.0, steady_input) for steady_input in (5.0, 4.0))
    assert verify(right, system, expert=expert).worst_error < 1e-6
    # Where the steady input cannot hold the setpoint, the Riccati runs are not the optimal ones.
    assert verify(wrong, system, expert=expert).forward_error > 0.1


def test_recorded_runs_with_their_own_clocks():
    system = Pendulum()
    runs = [demonstrate(system, start, np.linspace(0, end, 30)) for start, end in [([1, 0], 2), ([0, 1], 3)]]
    expert = Trajectories([run.t for run in runs], [run.x for run in runs], [1.25 * run.u for run in runs])
    result = verify(system, system, expert=expert)
    assert (result.forward_error, result.worst_error) == pytest.approx((0.2, 0.2), rel=1e-5)


def test_a_neural_cost_is_solved_and_left_untouched():
    basis = MLP().build(Context("cost", torch.ones(1, dtype=torch.float64), ["x"]))
    fit = SimpleNamespace(Q=lambda x: basis(x).sum(-1), R=1.0)
    result = verify(fit, INTEGRATOR, expert=lambda x: -x.sign() * fit.Q(x).sqrt()[:, None])
    assert result.worst_error < 1e-5
    assert all(parameter.grad is None for parameter in basis.parameters())


def test_a_lightly_damped_loop_with_its_true_weights_passes():
    system = LinearSystem([[0, 100], [-100, 0]], [0, 1], 1e-4 * np.eye(2))
    assert verify(system, system).worst_error < 1e-9


@both_solvers
def test_a_cost_with_no_minimum_counts_as_failed(as_matrix):
    result = verify(scalar_fit(-1.0, as_matrix), INTEGRATOR, [[1.0], [2.0]])
    assert (result.forward_error, result.failed_solves) == (inf, 2)


def test_one_failed_start_shows_in_the_worst_error():
    fit = SimpleNamespace(Q=lambda x: (x**2 - x**4).sum(-1), R=1.0)
    result = verify(fit, INTEGRATOR, [[0.01], [-0.01], [3.0]])
    assert result.forward_error < 1e-3
    assert (result.worst_error, result.failed_solves) == (inf, 1)


@pytest.mark.parametrize("mode", [lambda: torch.device("meta"), torch.inference_mode])
@pytest.mark.parametrize("expert", [None, torch.neg])
@both_solvers
def test_the_callers_default_device_and_grad_mode_change_nothing(as_matrix, expert, mode):
    with mode():
        result = verify(scalar_fit(1.0, as_matrix), INTEGRATOR, expert=expert)
    assert result.worst_error < 1e-6


def test_a_policy_needs_no_times_where_states_and_inputs_differ_in_number():
    system = NonlinearExample()
    assert verify(system, system, expert=system.policy).worst_error < 1e-6


@pytest.mark.parametrize("expert", [None, lambda x: -x[:, 1:], "log"])
def test_a_plant_that_cannot_be_stabilised_is_named(expert):
    system = LinearSystem(np.diag([1.0, -1.0]), [0, 1])
    if expert == "log":
        expert = rollout(system, lambda x: -x[:, 1:], [0.1, 1.0], np.linspace(0, 1, 20))
    with pytest.raises(DataError, match="cannot be stabilised"):
        verify(system, system, expert=expert)


def designed(system, **design):
    return SimpleNamespace(
        Q=system.Q, R=system.R, Q_matrix=getattr(system, "Q_matrix", None), design=Design(**design)
    )


def digital_log(system, K, period, faster=1, delay=0, offset=0.0, C=None):
    A, B = zero_order_hold(system.A, system.B, period / faster)
    x, u, z = [system.sample_starts(3)], [], torch.ones(3, 0 if C is None else len(C)).double()
    seen = []
    for k in range(100 * faster):
        seen.append(torch.cat([x[-1], z], 1))
        u.append(u[-1] if k % faster else -seen[max(k - delay, 0)] @ K.T)
        z = z if C is None else z + period * x[-1] @ C.T
        x.append(x[-1] @ A.T + u[-1] @ B.T)
    return Trajectories(period / faster * np.arange(len(x)), torch.stack(x, 1), torch.stack(u, 1) + offset)


@pytest.mark.parametrize(("faster", "delay", "offset"), [(1, 0, 0.0), (4, 0, 7.5), (1, 2, 0.0), (4, 1, 0.0)])
def test_a_digital_log_is_followed_with_its_delay_and_offset(faster, delay, offset):
    system = LinearSystem.random(3, 2)
    K = dlqr(*zero_order_hold(system.A, system.B, 0.05), system.Q_matrix, system.R)[0]
    log = digital_log(system, K, 0.05, faster, delay, offset)
    fit = designed(system, period=0.05, delay=delay, offset=offset or None)
    fit.steady_input = offset
    assert verify(fit, system, expert=log).worst_error < 1e-9
    fit.R = 1.2 * fit.R
    result = verify(fit, system, expert=log)
    assert min(result.forward_error, result.state_distance) > 0.01


def test_a_discrete_cost_is_not_judged_as_a_continuous_one():
    system = LinearSystem.random(3, 2)
    K = dlqr(*zero_order_hold(system.A, system.B, 0.2), system.Q_matrix, system.R)[0]
    for expert in (None, lambda x: -x @ K.T):
        assert verify(designed(system, period=0.2), system, expert=expert).worst_error < 1e-9
    assert verify(system, system, expert=lambda x: -x @ K.T).forward_error > 0.05


def test_a_nonlinear_discrete_system():
    # With V = x², u = −sin(x)/2 minimises u² + (sin x + u)², which leaves Q = x² − sin²(x)/2.
    system = DiscreteSystem(lambda x, u: x.sin() + u, 1, 1, period=0.1)
    for share, (low, high) in {0.5: (0, 1e-5), 0.0: (0.05, 1)}.items():
        fit = SimpleNamespace(Q=lambda x, share=share: (x**2 - share * x.sin() ** 2)[..., 0], R=1.0)
        assert low <= verify(fit, system, expert=lambda x: -x.sin() / 2).worst_error < high


@pytest.mark.parametrize("as_log", [True, False])
def test_integrators_are_added_to_the_system(as_log):
    system, C, Q = LinearSystem([[0, 1], [-1, -1]], [0, 1]), torch.eye(1, 2).double(), torch.eye(3).double()
    A, B = zero_order_hold(system.A, system.B, 0.05)
    A = torch.cat([torch.block_diag(A, A[:0, :1]), torch.tensor([[0.05, 0, 1]], dtype=A.dtype)])
    K = dlqr(A, torch.cat([B, 0 * B[:1]]), Q, 1.0)[0]
    expert = digital_log(system, K, 0.05, C=C) if as_log else lambda x: -x @ K.T
    fit = SimpleNamespace(
        Q=lambda x: x.square().sum(-1), Q_matrix=Q, R=1.0, K=K, design=Design(0.05, integral=[0])
    )
    assert verify(fit, system, expert=expert).worst_error < 1e-9
    fit.Q_matrix = Q * torch.tensor([1, 1, 2])
    assert verify(fit, system, expert=expert).forward_error > 0.05
    with pytest.raises(DataError, match="has integrators"):
        verify(fit, system)


def test_a_plan_ends_where_the_expert_did():
    # x'' = qx between any two ends.
    t = np.linspace(0, 1, 41)
    log = Trajectories(t, np.cosh(2 * t - 0.5)[:, None], 2 * np.sinh(2 * t - 0.5)[:, None])
    right, wrong = (designed(LinearSystem([[0.0]], [[1.0]], q), horizon="finite") for q in (4.0, 1.0))
    assert verify(right, INTEGRATOR, expert=log).worst_error < 1e-4
    assert verify(wrong, INTEGRATOR, expert=log).forward_error > 0.1
    with pytest.raises(DataError, match="when it ends"):
        verify(right, INTEGRATOR)


def test_a_plan_whose_last_state_pays_once_more():
    # One step of x⁺ = x + u at the cost u² + q·x⁺² has u = −qx/(1 + q).
    fit = designed(LinearSystem([[0.0]], [[1.0]], 3.0), period=1.0, horizon="finite", terminal="running")
    log = Trajectories([0, 1, 2], [[1.0], [4 / 19], [1 / 19]], [[-15 / 19], [-3 / 19]])
    assert verify(fit, INTEGRATOR, expert=log).worst_error < 1e-8
    assert verify(fit, INTEGRATOR, t=[0, 1, 2]).forward_error > 0.1


def test_bad_input_is_explained():
    fit, run = scalar_fit(1.0), rollout(INTEGRATOR, torch.neg, [1.0], [0, 1])
    with pytest.raises(DataError, match="2 inputs"):
        verify(fit, LinearSystem.random(1, 2))
    with pytest.raises(DataError, match="their own starts"):
        verify(fit, INTEGRATOR, [1.0], expert=run)
    with pytest.raises(DataError, match="system that the expert ran on"):
        verify(Pendulum(), Pendulum(), expert=run)
    with pytest.raises(DataError, match="does not decay"):
        verify(fit, INTEGRATOR, expert=torch.positive)
    with pytest.raises(DataError, match="system that the fit was made for"):
        verify(LinearSystem.random(3, 1), Pendulum())
    with pytest.raises(DataError, match="not a System"):
        verify(fit, "pendulum")
