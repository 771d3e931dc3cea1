"""Riccati, Lyapunov and sampling equations: answers put back into them, and their derivatives."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.signal import cont2discrete
from torch.autograd import gradcheck, gradgradcheck
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from torchioc.errors import DataError
from torchioc.forward import dlqr, lqr
from torchioc.numerics.linalg import lyapunov, stein
from torchioc.systems import CartPole, LinearSystem
from torchioc.systems.sampling import held_flow, zero_order_hold


def matrices(n=3, m=2):
    system = LinearSystem.random(n, m, seed=1)
    return system.A, system.B, system.Q_matrix, system.R


@pytest.mark.parametrize("discount", [0.0, 0.7])
@pytest.mark.parametrize("period", [1e-4, 0.1])
def test_dlqr_solves_the_bellman_equation(discount, period):
    A, B, Q, R = matrices(12, 3)
    A, B = zero_order_hold(A, B, period)
    K, P = dlqr(A, B, Q, R, discount, period)
    F, fade = A - B @ K, math.exp(-discount * period)
    assert_close(R @ K, fade * B.T @ P @ F)
    assert_close(Q + K.T @ R @ K + fade * F.T @ P @ F, P, rtol=1e-11, atol=1e-11)
    assert fade * torch.linalg.eigvals(F).abs().max() ** 2 < 1


def test_dlqr_refuses_an_unstable_mode_out_of_reach():
    with pytest.raises(DataError, match="no stabilising solution"):
        dlqr(np.diag([1.1, 0.5]), [0, 1], np.eye(2), 1)


@pytest.mark.parametrize("solve", [lqr, dlqr])
def test_first_and_second_derivatives_of_the_regulator(solve):
    inputs = [M.clone().requires_grad_() for M in matrices()]
    assert gradcheck(lambda *args: solve(*args, 0.3), inputs)
    assert gradgradcheck(solve, inputs, fast_mode=True)


def test_an_indefinite_state_weight_is_named():
    with pytest.warns(UserWarning, match="Q is not positive semidefinite"):
        lqr([[0, 1], [0, 0]], [0, 1], np.diag([1, -1]), 1)


def test_lyapunov_and_stein_solve_a_batch():
    A, B, Q, R = matrices(5)
    F = torch.stack([A - B @ lqr(A, B, weight * Q, R)[0] for weight in (1e-3, 1e3)])
    P = lyapunov(F, Q)
    assert_close(-F.mT @ P - P @ F, Q.expand_as(P))
    F = torch.linalg.matrix_exp(0.01 * F)
    P = stein(F, Q)
    assert_close(P - F.mT @ P @ F, Q.expand_as(P))


def test_zero_order_hold_agrees_with_scipy():
    A, B, *_ = matrices()
    expected = cont2discrete((A.numpy(), B.numpy(), np.eye(3), np.zeros((3, 2))), 0.3)
    assert_close(zero_order_hold(A, B, 0.3), tuple(map(torch.from_numpy, expected[:2])))


def test_held_flow_is_accurate_and_twice_differentiable():
    system = CartPole()
    x, u = system.sample_starts(2), torch.tensor([[3.0], [-1.0]], dtype=torch.float64)
    exact = solve_ivp(
        lambda t, y: system(torch.from_numpy(y), u[0]).numpy(), (0, 0.1), x[0], rtol=1e-13, atol=1e-13
    )
    assert np.abs(held_flow(system, x, u, 0.1)[0].numpy() - exact.y[:, -1]).max() < 1e-9
    inputs = (x.requires_grad_(), u.requires_grad_())
    assert gradgradcheck(lambda x, u: held_flow(system, x, u, 0.1), inputs, fast_mode=True)


def test_held_flow_has_the_right_derivative_at_rest_on_a_stiff_plant():
    system = LinearSystem([[0, 1, 0], [0, -1, 10], [0, -100, -1000]], [0, 0, 1000])
    rest = (system.A.new_zeros(3), system.A.new_zeros(1))
    found = jacobian(lambda x, u: held_flow(system, x, u, 0.05), rest)
    assert_close(found, zero_order_hold(system.A, system.B, 0.05), rtol=0, atol=1e-8)


def test_held_flow_loses_only_the_state_that_escapes():
    x = torch.tensor([[0.5], [5.0], [torch.nan]], dtype=torch.float64)
    end = held_flow(lambda x, u: x * x, x, x.new_zeros(1), 1.0)
    assert_close(end, x.new_tensor([[1.0], [torch.nan], [torch.nan]]), equal_nan=True)
