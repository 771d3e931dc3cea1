"""The forward solve with an end, against closed forms."""

import pytest
import torch
from planned import CASES, draws, error, linear_plans, tensor

from torchioc.forward.collocation import Collocation
from torchioc.forward.control_problem import ControlProblem, WeightedCost
from torchioc.forward.kkt import KKT, RIGID, RiccatiKKT
from torchioc.forward.planning import objective_for, plan
from torchioc.forward.riccati import solve_riccati
from torchioc.forward.shooting import Grid
from torchioc.forward.sqp import minimise
from torchioc.forward.transcription import Iterate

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


@pytest.mark.parametrize("limits", [None, (tensor([-99]), tensor([99]))])
@pytest.mark.parametrize("period", [None, 0.1])
def test_an_endless_plan_obeys_the_riccati_gain(period, limits):
    t, endless = (
        0.1 * torch.arange(8).double(),
        task(period=period, end="infinite", discount=0.3, limits=limits),
    )
    x, u, solved = plan(endless, state_cost, R, STARTS, t)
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
        torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-12)


def test_a_target_out_of_reach_is_not_solved():
    limited = task(limits=(tensor([-0.1]), tensor([0.1])))
    t = torch.linspace(0, 0.5, 6).double()
    assert not plan(limited, state_cost, R, 0 * STARTS[:1], t, tensor([[5, 0]]), tolerance=1)[2].any()


@pytest.mark.parametrize("convex", [True, False])
def test_the_recursion_and_the_banded_matrix_agree_on_runs_of_different_lengths(convex):
    edges = [0, 2, 9, 13]
    root, jacobian, defect = draws(13 * 5, 5).view(13, 5, 5), draws(13 * 3, 5, seed=1), draws(13, 3, seed=2)
    hessian, jacobian, gradient = root @ root.mT, jacobian.view(13, 3, 5), draws(13, 5, seed=3)
    hessian[edges[:-1], :3, :3] += RIGID * torch.eye(3).double()
    hessian[4, 4, 4] -= 0 if convex else 1e3
    jacobian[[1, 8, 12]], defect[[1, 8, 12]] = 0, 0
    banded, recursive = (system(hessian, jacobian, edges) for system in (KKT, RiccatiKKT))
    assert banded.convex.tolist() == recursive.convex.tolist() == [True, convex, True]
    good = slice(None) if convex else slice(9, None)
    for ours, theirs in zip(recursive.solve(gradient, defect), banded.solve(gradient, defect), strict=True):
        assert error(ours[good], theirs[good]) < 1e-9


def swinging(**settings):
    def motion(x, u):
        return torch.stack([x[:, 1], 3 * x[:, 0].sin() + u[:, 0]], 1)

    return ControlProblem(motion, tensor([1, 1]), tensor([1]), **settings)


def test_a_large_batch_gives_the_plans_of_its_runs_alone():
    starts, t = 1.5 * draws(90, 2), torch.linspace(0, 1, 11).double()
    limited = swinging(held=True, limits=(tensor([-4]), tensor([4])))
    together = plan(limited, state_cost, R, starts, t)
    assert together.solved.all()
    assert error(together.u[:4], plan(limited, state_cost, R, starts[:4], t).u) < 1e-8


@pytest.mark.parametrize("collocated", [False, True])
def test_the_response_to_the_weights_is_the_derivative_of_the_optimum(collocated):
    # The run at rest is finished at once, and leaves the batch.
    starts, t = tensor([[0, 0], [2, 1], [-1, 0.5]]), torch.linspace(0, 1, 4).double()
    if collocated:
        grid = Collocation(swinging(discount=0.4), t, starts, t[-1])
        guess = Iterate(torch.zeros(len(grid.run), 3).double(), torch.zeros(len(grid.run), 2).double())
    else:
        grid = Grid(swinging(discount=0.4), [t] * 3, 2)
        guess = grid.through([(t, start.expand(4, 2), 0 * t[:, None]) for start in starts])
    weights, change = tensor([1, 2, 3]), tensor([1e-5, -2e-5, 1e-5])
    below, optimum, above = (
        minimise(grid, WeightedCost(torch.square, weights + k * change), guess) for k in (-1, 0, 1)
    )
    assert optimum.solved.all()
    assert error(optimum.response(optimum.local.mixed).w @ change, (above.path.w - below.path.w) / 2) < 1e-6
