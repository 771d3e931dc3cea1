"""The forward solve with an end, against closed forms."""

import pytest
import torch
from planned import CASES, draws, error, linear_plans, tensor

from torchioc.forward.planning import objective_for, plan
from torchioc.forward.riccati import solve_riccati
from torchioc.forward.shooting import Grid
from torchioc.forward.sqp import minimise
from torchioc.forward.transcription import ControlProblem, Iterate, WeightedCost

A, B = tensor([[0, 1], [2, -0.3]]), tensor([[0], [1]])
Q, R, STARTS = tensor([[3, 0.5], [0.5, 1]]), tensor([[0.5]]), draws(3, 2)


def task(**settings):
    return ControlProblem(lambda x, u: x @ A.T + u @ B.T, tensor([1, 1]), tensor([3]), **settings)


def state_cost(x):
    return (x @ Q * x).sum(-1)


@pytest.mark.parametrize("end", [None, tensor([1, 0])])
def test_a_continuous_plan_follows_the_hamiltonian_flow(end):
    t = torch.linspace(0, 2, 11).double()
    x, u, solved = plan(task(), state_cost, R, STARTS, t, None if end is None else end.expand(3, -1))
    exact = linear_plans(A, B, Q, R, STARTS, t, end)
    assert solved.all()
    assert error(x, exact[0]) < 1e-6
    assert error(u, exact[1]) < 3e-5


@pytest.mark.parametrize("period", [None, 0.1])
def test_an_endless_plan_obeys_the_riccati_gain(period):
    t = 0.1 * torch.arange(8).double()
    x, u, solved = plan(task(period=period, end="infinite", discount=0.3), state_cost, R, STARTS, t)
    K = solve_riccati(A, B, Q, R, 0.3, period)[0]
    assert solved.all()
    assert error(u[:, :-1], -x[:, :-1] @ K.T) < 3e-5


def test_the_states_converge_to_fourth_order():
    t, errors = torch.linspace(0, 2, 6).double(), []
    exact = linear_plans(A, B, Q, R, STARTS[:1], t)
    for pieces in (2, 4):
        grid = Grid(task(), [t], pieces)
        found = minimise(
            grid, objective_for(grid.task, state_cost, R), grid.through([(t, exact[0][0], exact[1][0])])
        )
        errors.append(error(grid.signals(found.path.w)[grid.samples, :2], exact[0][0]))
    assert 12 < errors[0] / errors[1] < 20


def test_a_limited_plan_has_no_cheaper_neighbour():
    case, limits = CASES["pendulum"], (tensor([-12]), tensor([12]))
    _, x, u = next(iter(case.plans(limits)))
    inputs, state, cost = u[:-1].clone().requires_grad_(), x[0], 0
    for each in inputs:
        state, cost = case.step(state, each), cost + case.Q(state) + case.efforts[0] * each @ each
    (slope,) = torch.autograd.grad(cost + case.Q(state), inputs)
    limited = inputs.abs() >= 12
    assert limited.any()
    assert slope[~limited].abs().max() < 1e-6 * slope.abs().max()
    assert (slope * inputs)[limited].max() < 0


def test_the_linear_quadratic_shortcut_gives_the_same_derivatives():
    clocks = [0.1 * torch.arange(6).double(), 0.2 * torch.arange(4).double()]
    objective = WeightedCost(torch.square, tensor([1, 2, 3]), quadratic=True)
    path = Iterate(draws(20 - 2, 5), draws(20 - 2, 2, seed=1))
    general, short = (Grid(task(linear=linear, discount=0.5), clocks, 2) for linear in (False, True))
    for ours, theirs in zip(
        short.linearise(path, objective), general.linearise(path, objective), strict=True
    ):
        assert error(ours, theirs) < 1e-12


def test_a_target_out_of_reach_is_not_solved():
    limited = task(limits=(tensor([-0.1]), tensor([0.1])))
    t = torch.linspace(0, 0.5, 6).double()
    assert not plan(limited, state_cost, R, 0 * STARTS[:1], t, tensor([[5, 0]]), tolerance=1)[2].any()
