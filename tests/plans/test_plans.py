"""Costs from plans with an end."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from outside_data import DATA, needs_real_logs
from planned import CASES, PI, Swing, draws, error, holds, linear_plans, noisy, stacked, tensor

import torchioc as ioc
from torchioc import DataError, Design, Trajectories
from torchioc.experts import pose
from torchioc.optimality.costate import fit_plan_heads
from torchioc.optimality.pontryagin import CostateRows

pytestmark = pytest.mark.filterwarnings("ignore::torchioc.FitWarning")

FREE, RUNNING = Design(horizon="finite"), Design(horizon="finite", terminal="running")
A = tensor([[0, 0, 1, 0], [0, 0, 0, 1], [-1, 0.5, -0.2, 0], [0.5, -1, 0, -0.3]])
B, TARGET = tensor([[0, 0], [0, 0], [1, 0.2], [0, 1]]), tensor([1, 0.5, 0, 0])
Q, R, T = tensor([4, 1, 0.5, 2]).diag(), tensor([0.5, 1.5]).diag(), torch.linspace(0, 2, 41).double()


@cache
def plans(name):
    return stacked(CASES[name].plans())


def fitted(name, *signals, design=FREE, **arguments):
    case = CASES[name]
    defaults = {"g": case.system, "cost_basis": case.features, "structure": "diagonal"}
    return ioc.fit(Trajectories(*signals or plans(name)), design=design, **defaults | arguments)


def worst(fit, name):
    return float((torch.cat([fit.W_Q, fit.R.diagonal()]) / CASES[name].truth - 1).abs().max())


def forms(t, x, u):
    first = len(t) // 2 - 5
    middle = slice(first, first + 11)
    return (t, x, u), (t[middle], x[:, middle], u[:, first : first + 10]), (t, x)


@pytest.mark.parametrize("name", CASES)
def test_whole_runs_fragments_and_runs_without_inputs_give_the_weights(name):
    for signals in forms(*plans(name)):
        fit = fitted(name, *signals)
        assert fit.ok
        assert worst(fit, name) < 1e-6
        assert fit.free_directions == 0


@needs_real_logs
@pytest.mark.parametrize("name", ["pendulum", "cartpole"])
def test_the_published_plans(name):
    with np.load(DATA / "plans" / f"{name}.npz") as saved:
        t, x, u = (torch.from_numpy(saved[key]) for key in "txu")
    for signals in forms(t, x, u):
        fit = fitted(name, *signals)
        assert fit.ok
        assert worst(fit, name) < 1e-6


@pytest.mark.parametrize(("design", "logged"), [(FREE, 2), (FREE, 3), (RUNNING, 3)])
def test_runs_under_random_inputs_are_not_ok(design, logged):
    t, x, u = plans("pendulum")
    u, x = 3 * draws(*u.shape), x.clone()
    for k in range(len(t) - 1):
        x[:, k + 1] = CASES["pendulum"].step(x[:, k], u[:, k])
    assert fitted("pendulum", *(t, x, u)[:logged], design=design).status in ("poor_fit", "not_optimal")


@pytest.mark.parametrize(("name", "bound"), [("cartpole", 0.015), ("pendulum", 0.15)])
def test_noisy_plans_are_matched_and_the_intervals_hold_the_truth(name, bound):
    (t, x, u), truth, covered = plans(name), CASES[name].truth[:-1], []
    for seed in range(6):
        fit = fitted(name, t, noisy(x, 0.01, seed), noisy(u, 0.01, 99 + seed), design=RUNNING)
        assert fit.ok
        assert fit.method == "matching"
        assert error(fit.W_Q, truth) < bound
        assert fit.suboptimality < 0.01
        covered.append(holds(fit.intervals["W_Q"], truth))
    assert sum(covered) >= 4


def test_matching_improves_on_the_rows_and_says_when_it_stopped_short():
    t, x, _ = plans("cartpole")
    rows, matched, short = (
        fitted("cartpole", t, noisy(x[..., :2], 0.002), observed=[0, 1], design=RUNNING, method=method)
        for method in ("convex", "matching", ioc.Matching(1))
    )
    assert matched.ok
    assert worst(matched, "cartpole") < min(0.03, worst(rows, "cartpole") / 2)
    assert short.status == "not_converged"
    assert "iterations=1" in short.reason


@pytest.mark.parametrize("structure", ["diagonal", "full"])
def test_a_continuous_plan_to_a_target(structure):
    x, u = linear_plans(A, B, Q, R, draws(4, 4), T, TARGET)
    fit = ioc.fit(Trajectories(T, x, u), f=A, g=B, structure=structure, design=FREE)
    assert fit.ok
    assert error(fit.Q_matrix, Q) < 1e-4
    assert error(fit.R, R) < 1e-4
    # The rate of change of any quadratic form in the two positions costs the same between given ends.
    assert fit.free_directions == (3 if structure == "full" else 0)
    starts = draws(2, 4, seed=1)
    new = stacked(fit.plan(starts, T, end=-TARGET))
    assert error(new[2], linear_plans(A, B, Q, R, starts, T, -TARGET)[1]) < 1e-4


def test_the_units_do_not_matter():
    """Millimetres, milliseconds and kilonewtons, from noisy positions."""
    x, per_state, per_input = (
        linear_plans(A, B, Q, R, draws(4, 4), T, TARGET)[0],
        tensor([1e3, 1e3, 1, 1]),
        1e-3,
    )
    fits = [
        ioc.fit(
            Trajectories(T * per_second, noisy(x * scale, 1e-3)[..., :2]),
            f=scale[:, None] * A / scale / per_second,
            g=scale[:, None] * B / effort / per_second,
            observed=[0, 1],
            structure="diagonal",
            design=FREE,
        )
        for scale, effort, per_second in ((per_state**0, 1, 1), (per_state, per_input, 1e3))
    ]
    assert [fit.status for fit in fits] == ["ok", "ok"]
    assert error(fits[1].Q_matrix * (per_state / per_input) ** 2, fits[0].Q_matrix) < 1e-3


def test_a_long_log_is_thinned(monkeypatch):
    monkeypatch.setattr("torchioc.identification.plan_samples._ENOUGH_SAMPLES", 300)
    t = torch.linspace(0, 2, 302).double()
    log = Trajectories(t, *linear_plans(A, B, Q, R, draws(2, 4), t, TARGET))
    fit = ioc.fit(log, f=A, g=B, structure="diagonal", design=FREE)
    assert "One sample in 3" in fit.notes[0]
    assert fit.used[0] == (0, 0, pytest.approx(2))
    assert error(fit.Q_matrix, Q) < 1e-4


def test_uneven_runs_under_a_discount():
    rate, clocks = 0.6, [T, T[:25], T[[0, 1, 2, 4, 7, 8, 11, 15, 16, 20, 23, 27]]]
    runs = []
    for start, t in zip(draws(3, 1, 4), clocks, strict=True):
        # In the variables e^(−ρt/2)·(x, u) the discount is a damping of the plant.
        x, u = linear_plans(A - rate / 2 * torch.eye(4), B, Q, R, start, t)
        runs.append((t, *(part[0] * (rate / 2 * t[:, None]).exp() for part in (x, u))))
    log = Trajectories(*map(list, zip(*runs, strict=True)))
    fit = ioc.fit(log, f=A, g=B, structure="diagonal", discount=rate, design=FREE)
    assert fit.ok
    assert error(fit.Q_matrix, Q) < 1e-3


def test_independent_axes_leave_their_ratio_free():
    apart, pushed = A * torch.eye(4).roll(2, 1), torch.eye(4).double()[:, 2:]
    x, u = linear_plans(apart, pushed, Q, R, draws(4, 4), T, TARGET)
    fit = ioc.fit(Trajectories(T, x, u), f=apart, g=pushed, structure="diagonal", design=FREE)
    assert fit.ok
    assert fit.free_directions == 1
    assert (
        error(fit.Q_matrix.diagonal() / fit.R.diagonal().repeat(2), Q.diagonal() / R.diagonal().repeat(2))
        < 1e-4
    )


def test_cross_terms_that_never_come_into_play_are_noted():
    fit = fitted("quadrotor", structure="full")
    assert fit.ok
    assert worst(fit, "quadrotor") < 1e-6
    assert fit.free_directions == 3
    assert any("cross terms" in note for note in fit.notes)


def test_a_goal_is_a_setpoint_or_part_of_the_basis():
    fit = fitted("pendulum", cost_basis="polynomial", setpoint=[PI, 0], design=RUNNING)
    assert fit.ok
    assert error(fit.Q_matrix, tensor([1e4, 1e3]).diag()) < 1e-6
    missed = fitted("pendulum", cost_basis="polynomial", design=RUNNING)
    assert not missed.ok
    assert "setpoint" in missed.advice


def test_constant_and_collinear_features_change_nothing():
    case = CASES["cartpole"]

    def features(x):
        own = case.features(x)
        return torch.cat([own, torch.ones_like(own[..., :1]), own.sum(-1, keepdim=True)], -1)

    fit, x = fitted("cartpole", cost_basis=features), draws(20, 4)
    assert fit.ok
    assert error(fit.Q(x), 10 * (case.Q(x) - case.Q(0 * x))) < 1e-6


@pytest.mark.parametrize("logged", [2, 3])
def test_samples_at_a_limit(logged):
    signals = stacked(CASES["pendulum"].plans((tensor([-12]), tensor([12]))))
    fit = fitted("pendulum", *signals[:logged], input_limits=(-12, 12), design=RUNNING)
    assert fit.ok
    assert worst(fit, "pendulum") < 1e-6
    assert error(stacked(fit.plan(signals[1][:, 0], signals[0]))[2], signals[2]) < 1e-6
    ignored = fitted("pendulum", *signals[:logged], design=RUNNING)
    assert not ignored.ok
    assert "input_limits" in ignored.advice


def test_too_short_a_fragment_is_underdetermined():
    t, x, u = plans("cartpole")
    assert fitted("cartpole", t[5:11], x[:1, 5:11], u[:1, 5:10]).status == "underdetermined"


def test_a_negative_weight_is_not_ok():
    x, u = linear_plans(A, B, Q * tensor([1, -1, 1, 1]), R, draws(4, 4), T, TARGET)
    assert not ioc.fit(Trajectories(T, x, u), f=A, g=B, structure="diagonal", design=FREE).ok


def test_a_fit_is_saved_plans_again_and_reports(tmp_path):
    case, (t, x, u) = CASES["cartpole"], plans("cartpole")
    fit = fitted("cartpole", t, x, design=RUNNING)
    fit.save(tmp_path / "fit.npz")
    loaded = ioc.load(tmp_path / "fit.npz", g=case.system, cost_basis=case.features)
    assert loaded.summary() == fit.summary()
    assert loaded.to_dict()["W_V"] is None
    others = replace(case, starts=[[0.3, 0.1, 0, 0]]).plans()
    assert error(loaded.plan(others.x[0], t).u, others.u) < 1e-6
    assert ioc.verify(loaded, case.system, expert=Trajectories(t, x, u)).worst_error < 1e-6
    loaded.report(tmp_path / "report.html")
    assert "Logged and replanned runs" in (tmp_path / "report.html").read_text()
    for absent in (lambda: fit.V(x[0]), lambda: fit.policy(x[0]), lambda: fit.W_V):
        with pytest.raises(DataError, match=r"fit\.plan"):
            absent()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0], [0, 0.1]), "all 2 states"),
        (([0, 0], [0.1, 0]), "increasing"),
        (([0, 0], [0, 0.15]), "whole periods"),
        (([[0, 0]] * 2, [0, 0.1], [[1, 0]] * 3), "one each"),
        (([0, 0], [0, 0.1], [3, 0]), "out of reach"),
    ],
)
def test_bad_requests_for_a_plan(arguments, message):
    with pytest.raises(DataError, match=message):
        fitted("pendulum").plan(*arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"g": [[0.0], [3.0]]}, "Pass f.*learner"),
        ({"design": Design(horizon="finite", delay=1)}, "design.delay"),
        ({"cost_basis": "mlp", "method": "matching"}, "fixed cost_basis"),
        ({"method": "paper"}, "paper"),
    ],
)
def test_what_plans_cannot_use_is_refused(arguments, message):
    with pytest.raises(DataError, match=message):
        fitted("pendulum", **arguments)


def test_a_learner_gives_a_discrete_plant(tmp_path):
    case, (t, x, u) = CASES["pendulum"], plans("pendulum")
    before, pushes = draws(400, 2) * tensor([1.5, 6]) + tensor([1.3, 4]), 15 * draws(400, 1, seed=1)
    learner = Trajectories(t[:2], torch.stack([before, case.step(before, pushes)], 1), pushes[:, None])
    fit = fitted("pendulum", g=None, learner=learner, design=replace(RUNNING, period=0.1))
    assert fit.ok
    assert worst(fit, "pendulum") < 0.01
    fit.save(tmp_path / "fit.npz")
    again = ioc.load(tmp_path / "fit.npz", cost_basis=case.features).plan(x[:, 0], t)
    assert error(stacked(again)[2], u) < 0.01


@pytest.mark.parametrize(("known", "noise"), [({}, 0), ({"g": B}, 0), ({"f": A}, 0), ({}, 1e-3)])
def test_a_learner_gives_a_continuous_plant(known, noise):
    t, tones = torch.linspace(0, 4, 201).double(), 3 * draws(2, 6, 2, seed=2)
    x, _ = linear_plans(A, B, Q, R, draws(4, 4), T, TARGET)
    # Two sinusoids for each input, as the outputs of oscillators that extend the plant.
    states, inputs = [], []
    for start, rates in zip(draws(6, 4, seed=3), tones.transpose(0, 1).flatten(1), strict=True):
        spin = torch.block_diag(A, *(rate * tensor([[0, 1], [-1, 0]]) for rate in rates))
        mix = tensor([[1, 0, 1, 0, 0, 0, 0, 0], [0, 0, 0, 0, 1, 0, 1, 0]])
        spin[:4, 4:] = B @ mix
        z = torch.matrix_exp(spin * t[:, None, None]) @ torch.cat([start, draws(8, seed=len(states))])
        states, inputs = [*states, z[:, :4]], [*inputs, z[:, 4:] @ mix.T]
    learner = Trajectories(t, noisy(torch.stack(states), noise), torch.stack(inputs))
    fit = ioc.fit(Trajectories(T, x), learner=learner, structure="diagonal", design=FREE, **known)
    assert fit.ok
    assert error(fit.Q_matrix, Q) < (0.05 if noise else 1e-3)
    assert not noise or holds(fit.intervals["Q_matrix"], Q)


def test_the_rows_vanish_at_the_true_cost_and_give_the_head():
    swing = Swing()

    def features(x):
        return torch.stack([1 - x[..., 0].cos(), (1 + x[..., 1] ** 2).sqrt()], -1)

    problem = pose(swing.plans(4), g=swing, cost_basis=features, design=FREE)
    model, rows = problem.new_model(), CostateRows(problem)
    loss = rows.loss(model)
    (slope,) = torch.autograd.grad(loss, model.Q.weights)
    model.assign(W_Q=model.Q.weights + tensor([1e-6, 0]))
    assert float(rows.loss(model).detach() - loss.detach()) / 1e-6 == pytest.approx(float(slope[0]), rel=1e-4)
    fit_plan_heads([model], [problem])
    assert error(model.Q.weights.detach(), tensor([8, 4])) < 0.02
