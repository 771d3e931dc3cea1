"""Costs of named terms, from plans that IPOPT made."""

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
    Obstacle,
    arm_step,
    bump,
    in_torch,
    ipopt_plans,
    named,
    reaches,
    weight_errors,
    weighted,
)
from planned import draws, error, holds, noisy, stacked, tensor

import torchioc as ioc
from torchioc import DataError, Design, Trajectories
from torchioc.systems import DiscreteSystem, MujocoSystem

pytestmark = pytest.mark.filterwarnings("ignore::torchioc.FitWarning")

FINITE = Design(horizon="finite")
TRUTH = tensor(list(ARM_WEIGHTS.values())) / sum(ARM_WEIGHTS.values())
logged = cache(reaches)


def fitted(x, u, goals, terms=RUNNING_TERMS, terminal=TERMINAL_TERMS, **modules):
    log = Trajectories(ARM_TIMES[: x.shape[1]], x, u, context=goals)
    return ioc.fit(log, g=ARM, cost=named(terms, terminal, **modules), design=FINITE)


def test_the_weights_and_a_width_come_back_and_plan_for_new_goals():
    obstacle = Obstacle(0.25)
    fit = fitted(*logged(), obstacle=obstacle)
    assert fit.ok
    assert max(weight_errors(fit, ARM_WEIGHTS).values()) < 1e-5
    assert fit.cost.running["obstacle"].width.item() == pytest.approx(0.15, rel=1e-5)
    assert obstacle.width.item() == 0.25
    assert (fit.free_directions, fit.S) == (0, None)
    x, u, goals = logged(4, seed=1)
    _, new_x, new_u = stacked(fit.plan(x[:, 0], ARM_TIMES, context=goals))
    assert max(error(new_x, x), error(new_u, u)) < 1e-5


def test_noisy_reaches_are_matched_and_the_intervals_hold_the_truth():
    (x, u, goals), covered = logged(), []
    for seed in range(2):
        fit = fitted(noisy(x, 0.01, seed), noisy(u, 0.01, 50 + seed), goals, obstacle=Obstacle(0.25))
        assert fit.ok
        found = tensor(list(fit.weights.values())) / TRUTH
        assert error(found[:5] / found[:5].mean(), torch.ones(5)) < 0.01
        assert (found[5:] / found[:5].mean() - 1).abs().max() < 0.2
        covered += [holds(fit.intervals["weights"], TRUTH), holds(fit.intervals["parameters"], 0.15)]
    assert sum(covered) >= 3


def test_shuffled_goals_are_not_ok():
    x, u, goals = logged(6)
    fit = fitted(x, u, goals.roll(1, 0))
    assert fit.status in ("poor_fit", "not_optimal")
    assert "context" in fit.advice


def test_runs_of_different_lengths_without_inputs():
    parts = [logged(3, seed=steps, steps=steps) for steps in (18, 25)]
    x, goals = ([run for part in parts for run in part[k]] for k in (0, 2))
    log = Trajectories([ARM_TIMES[: len(run)] for run in x], x, context=torch.stack(goals))
    fit = ioc.fit(log, g=ARM, cost=named(RUNNING_TERMS, TERMINAL_TERMS), design=FINITE)
    assert fit.ok
    assert max(weight_errors(fit, ARM_WEIGHTS).values()) < 1e-5


def test_fragments_give_the_running_weights():
    x, u, goals = logged()
    fit = fitted(x[:, 3:20], u[:, 3:19], goals, terminal=None)
    assert fit.ok
    assert max(weight_errors(fit, {name: ARM_WEIGHTS[name] for name in RUNNING_TERMS}).values()) < 1e-5


@pytest.mark.parametrize("noise", [0, 0.003])
@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (lambda lib, x, u, c: bump(lib, x, 0.1, (-1.2, -1.2)), "never excite 'extra'"),
        (lambda lib, x, u, c: 3 * u[1] ** 2, "'elbow' and 'extra' apart"),
    ],
)
def test_terms_that_the_log_does_not_determine_are_named(extra, words, noise):
    x, u, goals = logged(6)
    fit = fitted(noisy(x, noise), noisy(u, noise, 1), goals, RUNNING_TERMS | {"extra": extra})
    assert fit.status == "underdetermined"
    assert words in fit.reason
    assert fit.weights["goal"] / fit.weights["shoulder"] == pytest.approx(20, rel=0.02)


@pytest.mark.parametrize("noise", [0, 0.003])
def test_a_term_that_was_not_paid_gets_no_weight(noise):
    x, u, goals = logged(6)
    terms = RUNNING_TERMS | {"posture": lambda lib, x, u, c: (x[1] - 1) ** 2}
    fit = fitted(noisy(x, noise), noisy(u, noise, 1), goals, terms)
    assert fit.ok
    assert 0 <= fit.weights["posture"] / fit.weights["shoulder"] < 1e-7 + 10 * noise


def test_a_term_with_no_weight_keeps_its_parameter():
    x, u, goals = reaches(3, weights=ARM_WEIGHTS | {"obstacle": 0})
    fit = fitted(x, u, goals, obstacle=Obstacle(0.25))
    assert fit.ok
    assert fit.weights["obstacle"] < 1e-9
    assert fit.cost.running["obstacle"].width.item() == 0.25


def test_a_single_term_gets_no_rate_penalty():
    x, u, goals = logged(3)
    whole = {"all": weighted(RUNNING_TERMS, ARM_WEIGHTS)}
    fit = fitted(x, u, goals, whole, None)
    assert (fit.status, fit.weights, fit.S) == ("ok", {"all": pytest.approx(1)}, None)


def test_a_term_of_the_wrong_sign_is_not_ok():
    terms = RUNNING_TERMS | {"obstacle": lambda lib, x, u, c: -bump(lib, x, 0.15)}
    fit = fitted(*logged(6), terms)
    assert fit.status == "not_optimal"
    assert "sign of 'obstacle'" in fit.advice
    assert min(fit.weights.values()) >= 0


@pytest.mark.parametrize(("declared", "noise"), [(True, 0), ("auto", 0), ("auto", 0.002)])
def test_a_rate_penalty_beside_the_terms(declared, noise):
    x, u, goals = logged(6, rate=(3.0, 1.0), before=0.5)
    log = Trajectories(ARM_TIMES, noisy(x, noise), noisy(u, noise, 1), context=goals)
    cost, design = named(RUNNING_TERMS, TERMINAL_TERMS), Design(horizon="finite", rate=declared)
    fit = ioc.fit(log, g=ARM, cost=cost, design=design)
    assert fit.ok
    assert fit.design.rate is True
    assert error(fit.S / fit.weights["shoulder"], tensor([3, 1]).diag()) < 1e-5 + 20 * noise
    assert sum(fit.weights.values()) + float(fit.S.trace()) == pytest.approx(1)


@pytest.mark.parametrize("period", [None, 0.1])
def test_a_regulator_with_a_goal_for_each_run(period):
    from scipy.linalg import expm, solve_continuous_are, solve_discrete_are

    A, B, Q, t = np.array([[0, 1], [0, 0.0]]), np.array([[0], [1.0]]), np.diag([9, 2.0]), np.arange(40) / 10
    if period:
        F, G = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
        P = solve_discrete_are(F, G, Q, 1)
        K = np.linalg.solve(1 + G.T @ P @ G, G.T @ P @ F)
        step = F - G @ K
    else:
        K = B.T @ solve_continuous_are(A, B, Q, 1)
        step = expm((A - B @ K) / 10)
    random = np.random.default_rng(0)
    starts, goals = random.normal(size=(4, 2)), random.normal(size=(4, 1))
    errors = np.stack([starts @ np.linalg.matrix_power(step, k).T for k in range(len(t))], 1)
    log = Trajectories(t, errors + goals[:, None] * [1, 0], -errors @ K.T, held=bool(period), context=goals)
    terms = {
        "goal": lambda lib, x, u, c: (x[0] - c[0]) ** 2,
        "speed": lambda lib, x, u, c: x[1] ** 2,
        "effort": lambda lib, x, u, c: u[0] ** 2,
    }
    fit = ioc.fit(log, f=A, g=B, cost=named(terms), design=Design(period=period))
    assert fit.ok
    assert max(weight_errors(fit, {"goal": 9, "speed": 2, "effort": 1}).values()) < 1e-4


def test_bad_terms_are_named():
    x, u, goals = logged(3)
    with pytest.raises(DataError, match=r"'root' is NaN or infinite in run \d"):
        fitted(x, u, goals, RUNNING_TERMS | {"root": lambda lib, x, u, c: lib.sqrt(x[2])})
    with pytest.raises(DataError, match=r"'goal'.*context"):
        fitted(x, u, None)
    with pytest.raises(DataError, match=r"'miss' is never paid"):
        ioc.fit(
            Trajectories(ARM_TIMES, x, u, context=goals), g=ARM, cost=named(RUNNING_TERMS, TERMINAL_TERMS)
        )


def test_a_goal_that_moves_and_a_saved_fit(tmp_path):
    t, starts = ARM_TIMES[:, None], logged(4)[0][:, 0]
    goals = logged(4)[2][:, None] + 0.2 * torch.cat([(3 * t).sin(), (2 * t).cos()], 1)
    running, terminal = (weighted(terms, ARM_WEIGHTS) for terms in (RUNNING_TERMS, TERMINAL_TERMS))
    x, u = ipopt_plans(arm_step, running, terminal, starts, 2, 30, goals)
    fit = fitted(x, u, goals, obstacle=Obstacle(0.2))
    assert fit.ok
    assert max(weight_errors(fit, ARM_WEIGHTS).values()) < 1e-5
    fit.save(tmp_path / "fit.npz")
    cost = named(RUNNING_TERMS, TERMINAL_TERMS, obstacle=Obstacle(0.3))
    loaded = ioc.load(tmp_path / "fit.npz", g=ARM, cost=cost)
    assert loaded.summary() == fit.summary()
    assert error(stacked(loaded.plan(starts, ARM_TIMES, context=goals))[2], u) < 1e-5


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.layers = torch.nn.Sequential(torch.nn.Linear(1, 10), torch.nn.Tanh(), torch.nn.Linear(10, 1))

    def forward(self, x, u, c):
        return self.layers(x[..., :1] - c)[..., 0]


def test_a_network_learns_the_shape_of_a_term():
    def step(lib, x, u):
        return [x[0] + 0.1 * x[1] + 0.005 * u[0], x[1] + 0.1 * u[0]]

    def soft(lib, x, u, c):
        return 6 * lib.sqrt(0.3 + (x[0] - c[0]) ** 2)

    terms = {"speed": lambda lib, x, u, c: x[1] ** 2, "effort": lambda lib, x, u, c: u[0] ** 2}
    running = weighted(terms | {"goal": soft}, {"goal": 1, "speed": 2, "effort": 1})
    starts, goals = draws(15, 2), draws(15, 1, seed=1)
    x, u = ipopt_plans(step, running, lambda lib, x, c: 0, starts, 1, 20, goals)
    log, system = (
        Trajectories(np.arange(21) / 10, x, u, context=goals),
        DiscreteSystem(in_torch(step), 2, 1, 0.1),
    )
    fit = ioc.fit(log, g=system, cost=named(terms, goal=Network()), design=FINITE)
    assert fit.ok
    assert fit.weights["speed"] / fit.weights["effort"] == pytest.approx(2, rel=0.02)
    offsets = torch.linspace(-1.5, 1.5, 9).double()[:, None] * tensor([1, 0])
    learned = (
        fit.cost(offsets, torch.zeros(9, 1).double(), torch.zeros(1).double()).detach()
        / fit.weights["effort"]
    )
    truth = in_torch(soft)(offsets, None, torch.zeros(1))
    assert error(learned - learned[4], truth - truth[4]) < 0.02


@pytest.mark.parametrize("through_numpy", [False, True])
def test_an_arm_in_mujoco(through_numpy):
    from mujoco_arms import PERIOD, arm_plans, arm_xml, numpy_step

    t, x, u, q, r = arm_plans(3)
    system = (
        DiscreteSystem.from_numpy(numpy_step(arm_xml(3)), 6, 3, PERIOD)
        if through_numpy
        else MujocoSystem(arm_xml(3), period=PERIOD)
    )
    fit = ioc.fit(Trajectories(t, x, u), g=system, structure="diagonal", design=FINITE)
    assert fit.ok
    found = torch.cat([fit.W_Q, fit.R.diagonal()]).numpy()
    assert found == pytest.approx(np.r_[q, r] * 3 / r.sum(), rel=1e-5)
