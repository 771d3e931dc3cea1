"""`verify`, on costs whose distance from the expert is known in closed form."""

from math import inf
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torchioc.bases import MLP, Context
from torchioc.data.trajectories import Trajectories
from torchioc.diagnostics.verification import verify
from torchioc.errors import DataError
from torchioc.forward import demonstrate
from torchioc.systems import ConverseSystem, LinearSystem, NonlinearExample, Pendulum, rollout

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
