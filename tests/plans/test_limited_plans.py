"""Costs from plans that keep to limits or pay for changing the input, made by IPOPT."""

from functools import cache

import numpy as np
import pytest
import torch
from ipopt_experts import (
    ARM,
    ARM_TIMES,
    ARM_WEIGHTS,
    RUNNING_TERMS,
    TERMINAL_TERMS,
    casadi,
    in_torch,
    ipopt_plans,
    named,
    reaches,
    weight_errors,
)
from outside_data import DATA, needs_real_logs
from planned import PI, arm, cartpole, draws, error, holds, linear_plans, noisy, squares_about, tensor

import torchioc as ioc
from torchioc import DataError, Design, Limits, Trajectories
from torchioc.systems import DiscreteSystem

pytestmark = pytest.mark.filterwarnings("ignore::torchioc.FitWarning")

INF = float("inf")
RUNNING = Design(horizon="finite", terminal="running")
PUBLISHED = {
    "cartpole": (cartpole, 0.1, (0, PI, 0, 0), [1, 10, 1, 1, 1]),
    "arm": (arm, 0.2, (PI / 2, 0, 0, 0), [10, 10, 10, 10, 1, 1]),
}
TRACK = [0.8, INF, INF, INF]


def published(name, **arguments):
    velocity, period, goal, truth = PUBLISHED[name]
    with np.load(DATA / "limits" / f"{name}.npz") as saved:
        log = Trajectories(*(saved[key] for key in "txu"))
    system = DiscreteSystem(lambda x, u: x + period * velocity(x, u), 4, log.n_inputs, period)
    defaults = {"cost_basis": squares_about(*goal), "structure": "diagonal", "design": RUNNING}
    fit = ioc.fit(log, g=system, **defaults | arguments)
    return fit, float((torch.cat([fit.W_Q, fit.R.diagonal()]) / tensor(truth) - 1).abs().max())


@needs_real_logs
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("arm", {"input_limits": (-1, 1)}),
        ("arm", {"limits": Limits(inputs="auto")}),
        ("cartpole", {"limits": Limits((-5, 5), (-tensor(TRACK), TRACK))}),
        ("cartpole", {"limits": Limits("auto", "auto")}),
    ],
)
def test_the_published_plans(name, arguments):
    fit, worst = published(name, **arguments)
    assert fit.ok
    assert worst < 1e-4
    assert holds(fit.intervals["W_Q"], tensor(PUBLISHED[name][3][:4]))


@needs_real_logs
@pytest.mark.parametrize(("name", "arguments"), [("arm", {}), ("cartpole", {"input_limits": (-5, 5)})])
def test_a_limit_that_was_left_out_is_named(name, arguments):
    fit, _ = published(name, **arguments)
    assert not fit.ok
    assert "limits" in fit.advice


PATHS = {
    "norm": lambda lib, x, u, c: [u[0] ** 2 + u[1] ** 2 - 9],
    "speed": lambda lib, x, u, c: [x[2] ** 2 + (x[2] + x[3]) ** 2 * lib.cos(x[1] / 2) ** 2 - 16],
    "power": lambda lib, x, u, c: [u[0] * x[2] + u[1] * x[3] - 2, -x[3] - 3],
}


@cache
def limited_reaches(name):
    return reaches(5, limits=lambda x, u, after: PATHS[name](casadi, x, u, None))


@pytest.mark.parametrize(("name", "noise"), [("norm", 0), ("speed", 0), ("power", 0), ("norm", 0.005)])
def test_a_path_constraint(name, noise):
    (x, u, goals), path = limited_reaches(name), in_torch(PATHS[name])
    assert (path(x[:, :-1], u, None) > -1e-6).sum() >= 5
    log = Trajectories(ARM_TIMES, noisy(x, noise), noisy(u, noise, 1), context=goals)
    cost, design = named(RUNNING_TERMS, TERMINAL_TERMS), Design(horizon="finite")
    fit = ioc.fit(log, g=ARM, cost=cost, limits=Limits(path=path), design=design)
    assert fit.ok
    assert max(weight_errors(fit, ARM_WEIGHTS).values()) < 1e-5 + 20 * noise


A, B, T = tensor([[0, 1], [0, 0]]), tensor([[0], [1]]), torch.arange(31).double() / 10


def mass_step(lib, x, u):
    return [x[0] + 0.1 * x[1] + 0.005 * u[0], x[1] + 0.1 * u[0]]


@cache
def mass_plans(force=INF, speed=INF, rate=0.0, steps=30):
    """Of Q = diag(9, 2) and R = 1."""

    def state(lib, x, c):
        return 9 * x[0] ** 2 + 2 * x[1] ** 2

    def limits(x, u, after):
        rows = [(u[0], force), (-u[0], force), (after[1], speed), (-after[1], speed)]
        return [value - bound for value, bound in rows if bound < INF]

    starts = draws(6, 2) * tensor([1.2, 0.2])
    return ipopt_plans(
        mass_step,
        lambda lib, x, u, c: state(lib, x, c) + u[0] ** 2,
        state,
        starts,
        1,
        steps,
        None,
        limits,
        rate,
        0.3,
    )


def mass_fit(x, u=None, rate="auto", **arguments):
    design = Design(period=0.1, horizon="finite", terminal="running", rate=rate)
    return ioc.fit(
        Trajectories(T, x, u), **{"f": A, "g": B, "structure": "diagonal", "design": design} | arguments
    )


@pytest.mark.parametrize(("noise", "inputs"), [(0, True), (0, False), (0.01, True)])
def test_boxes_on_the_input_and_the_speed(noise, inputs):
    x, u = mass_plans(1.5, 0.8)
    limits = Limits((-1.5, 1.5), ([-INF, -0.8], [INF, 0.8]))
    fit = mass_fit(noisy(x, noise), noisy(u, noise, 1) if inputs else None, limits=limits)
    assert fit.ok
    assert error(fit.Q_matrix, tensor([9, 2]).diag()) < 1e-5 + 4 * noise
    assert not noise or holds(fit.intervals["W_Q"], tensor([9, 2]))


def test_a_speed_limit_on_an_infinite_horizon():
    x, u = mass_plans(1.5, 0.8, steps=120)
    limits = Limits((-1.5, 1.5), ([-INF, -0.8], [INF, 0.8]))
    fit = mass_fit(x[:, :31], u[:, :30], limits=limits, design=Design(period=0.1))
    assert fit.ok
    assert error(fit.W_Q, tensor([9, 2])) < 1e-5
    assert error(fit.plan(x[0, 0], T).x, x[0, :31]) < 1e-4


def test_a_limit_whose_multiplier_would_have_the_wrong_sign_is_not_ok():
    """Three inputs are forced up to the limit, where the cost would rather leave it."""
    state = lambda lib, x, c: 9 * x[0] ** 2 + 2 * x[1] ** 2  # noqa: E731
    calls = iter(range(30))

    def forced(x, u, after):
        return [u[0] - 1.5, *([1.5 - u[0]] if next(calls) in range(22, 25) else [])]

    running = lambda lib, x, u, c: state(lib, x, c) + u[0] ** 2  # noqa: E731
    x, u = ipopt_plans(mass_step, running, state, draws(6, 2), 1, 30, None, forced)
    assert not mass_fit(x, u, input_limits=(-100, 1.5)).ok


def test_inputs_that_acted_beyond_their_limits_are_refused():
    with pytest.raises(DataError, match="breaks input_limits"):
        mass_fit(*mass_plans(), input_limits=(-1, 1))


@pytest.mark.parametrize(
    ("rate", "noise", "arguments"),
    [
        (True, 0, {}),
        ("auto", 0, {}),
        ("auto", 0, {"structure": "full"}),
        ("auto", 0, {"input_limits": (-1.5, 1.5)}),
        ("auto", 0.005, {}),
    ],
)
def test_a_rate_penalty(rate, noise, arguments):
    x, u = mass_plans(1.5 if "input_limits" in arguments else INF, rate=3.0)
    fit = mass_fit(noisy(x, noise), noisy(u, noise, 1), rate, **arguments)
    assert fit.ok
    assert error(fit.Q_matrix, tensor([9, 2]).diag() / 4) < 1e-5 + 10 * noise
    assert error(torch.cat([fit.R, fit.S]), tensor([[0.25], [0.75]])) < 1e-5 + 10 * noise


def test_the_interval_of_a_rate_penalty_holds_the_truth():
    x, u = mass_plans(rate=3.0)
    fits = [mass_fit(noisy(x, 0.005, seed), noisy(u, 0.005, 1 + seed), True) for seed in range(0, 12, 2)]
    assert sum(holds(fit.intervals["S"], 0.75) for fit in fits) >= 4


def test_no_rate_penalty_is_invented():
    x, u = mass_plans()
    assert [mass_fit(noisy(x, level), noisy(u, level, 1)).S for level in (0, 0.01)] == [None, None]
    declared = mass_fit(x, u, rate=True)
    assert declared.ok
    assert declared.S.item() < 1e-6


def test_a_continuous_rate_penalty():
    """u is a third state, whose input is its rate."""
    chain, last = torch.ones(2).double().diag(1), tensor([[0], [0], [1]])
    states, _ = linear_plans(chain, last, tensor([9, 2, 1]).diag(), tensor([[0.25]]), draws(4, 3), T)
    log, design = Trajectories(T, states[..., :2], states[..., 2:]), Design(horizon="finite", rate=True)
    fit = ioc.fit(log, f=A, g=B, structure="diagonal", design=design)
    assert fit.ok
    assert error(torch.cat([fit.W_Q, fit.R[0], fit.S[0]]), tensor([9, 2, 1, 0.25]) / 1.25) < 1e-3


class OnceDifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx, angle):
        ctx.save_for_backward(angle)
        return angle.sin()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, change):
        return change * ctx.saved_tensors[0].cos()


@pytest.mark.parametrize("noise", [0, 0.002])
def test_a_step_that_can_be_differentiated_only_once(noise):
    def step(lib, x, u):
        sine = OnceDifferentiable.apply(x[0]) if lib is torch else lib.sin(x[0])
        return [x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] + 9 * sine)]

    def state(lib, x, c):
        return 9 * x[0] ** 2 + 2 * x[1] ** 2

    x, u = ipopt_plans(step, lambda lib, x, u, c: state(lib, x, c) + u[0] ** 2, state, draws(5, 2), 1, 30)
    fit = mass_fit(noisy(x, noise), noisy(u, noise, 1), f=None, g=DiscreteSystem(in_torch(step), 2, 1, 0.1))
    assert fit.ok
    assert error(fit.W_Q, tensor([9, 2])) < 1e-5 + 20 * noise
