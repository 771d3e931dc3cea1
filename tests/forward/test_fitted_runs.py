"""`Fit.plan` and `verify` for named terms, limits, rates and receding horizons, against other solvers."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from ipopt_plans import ARM, SLIDER, reaches
from torch.testing import assert_close

import torchioc as ioc
from torchioc.errors import DataError
from torchioc.forward import dlqr, lqr
from torchioc.systems import LinearSystem
from torchioc.systems.sampling import zero_order_hold

MASS = LinearSystem([[0, 1], [0, 0]], [0, 1], np.diag([10, 1]), 0.5)
F, G = zero_order_hold(MASS.A, MASS.B, 0.1)
STARTS, TARGETS = MASS.sample_starts(6) * torch.tensor([2, 0.7]), MASS.sample_starts(6, seed=1)[:, :1]


def unweighted(problem):
    return replace(problem, weights=None).cost()


def log_of(problem, x, u, context):
    return ioc.Trajectories(problem.period * np.arange(x.shape[1]), x, u, context=context)


def closed_loop(policy, starts, steps):
    x, u = [starts], [0 * starts[:, :1]]
    for _ in range(steps):
        u.append(policy(x[-1], u[-1]))
        x.append(x[-1] @ F.T + u[-1] @ G.T)
    return torch.stack(x, 1), torch.stack(u[1:], 1)


def test_a_limited_arm_is_planned_for_new_goals_and_verified():
    pytest.importorskip("casadi")
    arm = replace(ARM, inputs=(-0.8, 0.8), states=([-9, -9, -2, -2], [9, 9, 2, 2]))
    expert, (starts, goals) = arm.ipopt(), reaches(8)
    x, u = expert(starts, goals)
    seen, unseen = (log_of(arm, x[rows], u[rows], goals[rows]) for rows in (slice(6), slice(6, 8)))
    design = ioc.Design(horizon="finite")
    fit = ioc.fit(seen, g=arm.system(), cost=unweighted(arm), limits=arm.limits(), design=design)
    assert_close(fit.plan(starts[6:], unseen.t[:31], context=goals[6:]).x, unseen.x, rtol=0, atol=1e-5)
    assert ioc.verify(fit, arm.system(), expert=unseen).worst_error < 1e-5
    assert ioc.verify(fit, arm.system(), expert=log_of(arm, x, u, goals.roll(1, 0))).forward_error > 0.02
    with pytest.raises(DataError, match="depends on a context"):
        fit.plan(starts, unseen.t[:31])
    with pytest.raises(DataError, match="keeps to the limits"):
        fit.plan([0, 1, 50, 0], unseen.t[:31], context=goals[0])
    with pytest.raises(DataError, match="would take gigabytes"):
        fit.plan(starts, [0, 4e5], context=goals)


def test_an_endless_horizon_with_a_goal_for_each_run():
    K, problem = dlqr(F, G, MASS.Q_matrix, MASS.R)[0], SLIDER
    goals = torch.nn.functional.pad(TARGETS, (0, 1))
    log = log_of(problem, *closed_loop(lambda x, _: (goals - x) @ K.T, STARTS, 12), TARGETS)
    fit = ioc.fit(log, g=problem.system(), cost=unweighted(problem))
    assert_close(fit.policy(-STARTS, TARGETS), (goals + STARTS) @ K.T, rtol=0, atol=1e-4)
    assert ioc.verify(fit, problem.system(), expert=log).worst_error < 1e-5


def test_a_receding_horizon_runs_in_closed_loop():
    pytest.importorskip("casadi")
    problem = replace(SLIDER, steps=8)
    expert = problem.ipopt(1e-13)
    log = log_of(problem, *closed_loop(lambda x, _: expert(x, TARGETS)[1][:, 0], STARTS, 14), TARGETS)
    design = ioc.Design(horizon=8, terminal="none", rate=False)
    fit = ioc.fit(log, g=problem.system(), cost=unweighted(problem), limits=problem.limits(), design=design)
    assert_close(fit.plan(STARTS, log.t[:15], context=TARGETS).x, log.x, rtol=0, atol=1e-5)
    assert ioc.verify(fit, MASS, expert=log).worst_error < 1e-5


def test_a_digital_rate_penalty_is_planned_and_verified():
    K = dlqr(F, G, MASS.Q_matrix, MASS.R, S=2.0)[0]
    log = log_of(SLIDER, *closed_loop(lambda x, u: -torch.cat([x, u], 1) @ K.T, STARTS, 30), None)
    fit = ioc.fit(log, f=MASS.A, g=MASS.B, structure="diagonal", design=ioc.Design(0.1, rate=True))
    assert_close(fit.plan(STARTS, log.t[:31]).x, log.x, rtol=0, atol=1e-4)
    assert_close(fit.plan(STARTS, log.t[:31], end=[1, 0]).x[30], log.x.new_tensor([1, 0]))
    assert ioc.verify(fit, MASS, expert=log).worst_error < 1e-4


def test_a_continuous_rate_penalty_is_verified():
    K, t = lqr(MASS.A, MASS.B, MASS.Q_matrix, MASS.R, S=2.0)[0], torch.linspace(0, 3, 31).double()
    flow = (t[:, None, None] * torch.cat([torch.cat([MASS.A, MASS.B], 1), -K])).matrix_exp()
    log = ioc.Trajectories(t, *(torch.cat([STARTS, TARGETS], 1)[:2] @ flow.mT).transpose(0, 1).split(2, -1))
    right, wrong = (SimpleNamespace(Q=MASS.Q, R=MASS.R, S=S) for S in (2.0, 1.0))
    assert ioc.verify(right, MASS, expert=log).worst_error < 1e-4
    assert ioc.verify(wrong, MASS, expert=log).forward_error > 0.05
    with pytest.raises(DataError, match="Pass its Trajectories"):
        ioc.verify(right, MASS)


def test_a_regulator_is_limited_against_a_log_that_reaches_the_limits():
    pytest.importorskip("casadi")
    problem = replace(SLIDER, steps=150, states=(-np.inf, np.inf))
    x, u = problem.ipopt(1e-13)(STARTS[:2], 0 * TARGETS[:2])
    log = log_of(problem, x[:, :31], u[:, :30], None)
    fit = SimpleNamespace(Q=MASS.Q, Q_matrix=MASS.Q_matrix, R=MASS.R, design=ioc.Design(0.1))
    assert ioc.verify(fit, MASS, expert=log).worst_error > 0.1
    fit.limits = problem.limits()
    assert ioc.verify(fit, MASS, expert=log).worst_error < 1e-6


def test_a_transfer_function_is_told_what_is_needed():
    from scipy.signal import TransferFunction

    log = log_of(SLIDER, *closed_loop(lambda x, _: -x[:, :1], STARTS, 30), None)
    with pytest.raises(DataError, match="state-space model"):
        ioc.fit(log, g=TransferFunction([1], [1, 0, 0]))


@pytest.mark.parametrize("period", [1e-5, 1e-7])
def test_a_plan_of_millions_of_steps_is_refused(period):
    x, u = closed_loop(lambda x, _: -x.sum(1, keepdim=True), STARTS[:1], 400)
    with pytest.raises(DataError, match=r"design\.period"):
        ioc.fit(log_of(SLIDER, x, u, None), g=MASS, design=ioc.Design(period, "finite"))
