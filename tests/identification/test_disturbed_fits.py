"""Experts that are pushed about, shake, or see noise; and logs that leave the answer open."""

import sys
from pathlib import Path

import learner_cases as learners
import linear_cases as linear
import numpy as np
import pytest
import torch
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov
from scipy.signal import lfilter

import torchioc as ioc
from torchioc.experts import pose
from torchioc.numerics.linalg import ratio
from torchioc.systems import ConverseSystem

sys.path.append(str(Path(__file__).parents[2] / "experiments"))
import textbook
import trust

pytestmark = pytest.mark.filterwarnings("ignore::torchioc.FitWarning")
CART = textbook.PLANTS["cart"]
MOTOR = np.array([[0, 1, 0], [0, -1, 10], [0, -100, -1000.0]]), np.array([[0], [0], [1000.0]])


def noise_note(fit):
    (note,) = [note for note in fit.notes if note.startswith("The log is noisy")]
    return note


@pytest.mark.parametrize(
    ("row", "kinds"),
    [
        ("force 0.3", ["disturbances"]),
        ("action noise 0.3", ["action"]),
        ("action noise 0.3, force 0.3", ["disturbances", "action"]),
        ("sensor noise 0.002", ["sensor", "acted on"]),
        ("sensor noise 0.002, force 0.3", ["disturbances", "sensor", "acted on"]),
        ("sensor noise 0.002, unseen by the controller", ["sensor"]),
    ],
)
def test_each_white_noise_is_named_and_fitted(row, kinds):
    logs = [textbook.noisy_log(CART, row, seed) for seed in range(3)]
    fits, errors = zip(*(textbook.fitted(CART, log) for log in logs), strict=True)
    assert all(fit.ok for fit in fits)
    assert np.median(errors) < 0.01
    if "sensor" not in row:  # the Kalman rival takes seconds, and experiments/textbook.py runs it
        rivals = [textbook.textbook_error(CART, row, *log[1:]) for log in logs]
        assert np.median(errors) <= 1.5 * np.median(rivals)
    words = ("disturbances", "action", "sensor", "acted on", "coloured")
    assert [word for word in words if word in noise_note(fits[0])] == kinds


def test_a_regulator_that_only_rejects_disturbances():
    assert textbook.fitted(CART, textbook.noisy_log(CART, textbook.AT_REST, 0))[1] < 0.06


@pytest.mark.parametrize("row", [row for row in textbook.ROWS if "filtered" in row])
def test_coloured_noise_is_modelled(row):
    fit, error = textbook.fitted(CART, textbook.noisy_log(CART, row, 0))
    assert "coloured" in noise_note(fit)
    assert error < 0.02


def test_a_hold_that_is_not_declared_shows_in_rough_inputs():
    t, x, u = textbook.noisy_log(CART, "action noise 0.3", 0)
    assert textbook.fitted(CART, (t[:-1], x[:, :-1], u))[1] < 0.01


def test_a_long_log_is_read_in_pieces_and_all_of_it_counts(monkeypatch):
    monkeypatch.setattr("torchioc.identification.noise.estimate.affordable_samples", lambda n, m: 0)
    monkeypatch.setattr("torchioc.identification.noise.flexible._GRAM_SAMPLES", 30_000)
    monkeypatch.setattr("torchioc.identification.noise.flexible._CHUNK_VALUES", 1)
    rng = np.random.default_rng(0)
    t, x, u = linear.runs(starts=rng.normal(size=(200, 2)))
    x, u = (values + 0.01 * rng.normal(size=values.shape) for values in (x, u))
    few, many = (ioc.fit(ioc.Trajectories(t, x[:runs], u[:runs]), g=linear.B) for runs in (20, 200))
    widths = [float((fit.intervals["K"][1] - fit.intervals["K"][0]).norm()) for fit in (few, many)]
    assert widths[0] / widths[1] == pytest.approx(np.sqrt(10), rel=0.4)
    assert many.ok
    assert linear.gain_error(many) < 2e-3


def test_intervals_cover_the_truth():
    shares = trust.coverage(12, "additive")
    assert 0.85 <= np.concatenate(list(shares.values())).mean() < 1


def test_no_random_case_is_wrongly_ok():
    outcomes = [trust.judged(seed) for seed in range(20, 32)]
    assert not [outcome.description for outcome in outcomes if outcome.wrongly_ok]
    assert sum(outcome.status == "ok" for outcome in outcomes) >= 8


def test_the_reading_that_fits_the_motion_worse_is_not_preferred():
    assert trust.judged(1103).error < 0.01


@pytest.mark.parametrize("seed", [1500, 1789, 3892], ids=["diverging filter", "wide gap", "noisy starts"])
def test_hard_cases_are_not_wrongly_ok(seed):
    assert not trust.judged(seed).wrongly_ok


def test_a_fitted_drift_that_is_stiff_between_the_runs_still_steps():
    outcome = trust.judged(1315)
    assert (outcome.status, outcome.error < 0.01) == ("ok", True)


@pytest.mark.parametrize("structure", ["full", "diagonal"])
def test_a_mode_that_dies_within_a_step_needs_the_model(structure, tmp_path):
    A, B = MOTOR
    K = linear.riccati_gain(A, B, np.eye(3), np.eye(1))
    demos = linear.demos(K, np.eye(3), A=A, B=B)
    blind, told = (ioc.fit(demos, g=B, f=f, structure=structure) for f in (None, A))
    assert (blind.status, blind.advice) == ("underdetermined", "Sample faster, or give f.")
    assert blind.intervals["Q_matrix"][1].isinf().all()
    assert "Q unknown" in blind.summary()
    blind.report(tmp_path / "report.html")
    blind.export(tmp_path / "cost.mat")
    assert (told.status, told.notes) == ("ok", [])
    assert linear.gain_error(told, A, B, K) < 1e-6


@pytest.mark.parametrize("turn", [3.5, 2 * np.pi + 0.3, 4 * np.pi - 0.1])
def test_an_aliased_resonance_is_not_ok(turn):
    w = turn / 0.01
    A, B = np.array([[-1, 1, 0], [0, 0, w], [0, -w, -0.02 * w]]), np.array([[0], [0], [w]])
    t, x, u = textbook.held_log(
        textbook.Loop(A, B, textbook.riccati_gain(A, B, np.eye(3), np.eye(1), 0.01)),
        textbook.Trouble(),
        np.eye(3),
        0.01,
        300,
        np.random.default_rng(0),
    )
    assert ioc.fit(ioc.Trajectories(t, x, u), g=B, design=ioc.Design(period=0.01)).status == "underdetermined"


def shaken(system, runs, steps, action, diffusion):
    generator = torch.Generator().manual_seed(0)
    x, u = [system.sample_starts(runs)], []
    for _ in range(steps):
        hand, push = (
            torch.randn(runs, size, generator=generator).double()
            for size in (system.n_inputs, system.n_states)
        )
        u.append(system.policy(x[-1]) + action * hand)
        middle = x[-1] + 0.005 * system(x[-1], u[-1])
        x.append(x[-1] + 0.01 * system(middle, u[-1]) + 0.1 * diffusion * push)
    return ioc.Trajectories(0.01 * np.arange(steps + 1), torch.stack(x, 1), torch.stack(u, 1))


def test_a_nonlinear_drift_and_policy_are_read_from_a_disturbed_log():
    system = ConverseSystem(3, 1)
    demos = shaken(system, 100, 100, 0.05, 0.01)
    problem = pose(demos, g=system.g, value_basis="mlp", cost_basis="mlp")
    noise, x = problem.errors.noise, demos.x
    assert ratio(problem.drift(x) - system.f(x), system.f(x)) < 0.02
    assert ratio(noise.best.policy(x) - system.policy(x), system.policy(x)) < 0.02
    assert list(noise.levels) == ["disturbance", "action"]
    assert noise.levels["action"] * float(problem.input_scale) == pytest.approx(0.05, rel=0.05)


def shaken_network(system, *log):
    return ioc.fit(shaken(system, *log), g=system.G, value_basis="mlp", cost_basis="mlp")


def test_a_network_recovers_the_cost_of_a_shaken_expert():
    system = ConverseSystem(4, 2)
    fit = shaken_network(system, 256, 200, 0.1, 0.02)
    assert fit.ok
    assert ioc.verify(fit, system, tolerance=1e-3).forward_error < 0.015


def test_a_network_that_learned_uncertain_fields_is_not_ok():
    fit = shaken_network(ConverseSystem(3, 1), 48, 150, 0.3, 0.1)
    assert fit.status == "underdetermined"
    assert "through noise" in fit.reason


def test_a_direction_that_is_lost_in_noise_has_no_interval():
    outcome = trust.judged(1578)
    assert (outcome.status, outcome.allowed) == ("underdetermined", np.inf)


def test_noise_does_not_pass_a_nonlinear_policy_off_as_linear():
    system = ConverseSystem(2, 1)
    assert ioc.fit(shaken(system, 30, 100, 0.1, 0.02), g=system.g).status == "poor_fit"


def test_a_person_gets_the_best_match_with_a_tight_interval():
    rng, x, speed, u = np.random.default_rng(0), np.zeros((20, 1001)), np.zeros(20), np.zeros((20, 1000))
    tremor = 20 * lfilter([1], [1, -0.6], rng.normal(size=u.shape))
    for k in range(1000):
        speed += 0.3 * (-4 * x[:, max(k - 6, 0)] - speed)
        u[:, k] = speed + tremor[:, k]
        x[:, k + 1] = x[:, k] + u[:, k] / 60 + rng.normal(size=20)
    fit = ioc.fit(ioc.Trajectories(np.arange(1001) / 60, x[..., None], u[..., None]), g=[[1.0]], f=[[0.0]])
    seen, answers = x[:, : 1000 - fit.design.delay].ravel(), u[:, fit.design.delay :].ravel()
    low, high = map(float, fit.intervals["K"])
    assert low < -(seen @ answers) / (seen @ seen) < high < 1.3 * low


def test_an_expert_that_is_not_optimal_gets_the_nearest_cost_and_a_grade():
    gain, demos = np.array([[1.0, 1.0]]), linear.demos([1, 1])
    fit = ioc.fit(demos, g=linear.B)
    Q, R, scale = fit.Q_matrix.numpy(), fit.R.numpy(), demos.x.abs().amax(0).numpy()
    # The optimal gains of a double integrator are those with k₂² ≥ 2k₁.
    edge = np.stack([(k := np.linspace(1, 2, 10001)) ** 2 / 2, k], 1)
    nearest = edge[np.linalg.norm((edge - gain) * scale, axis=1).argmin()]
    assert fit.status == "not_optimal"
    np.testing.assert_allclose(linear.riccati_gain(linear.A, linear.B, Q, R)[0], nearest, atol=2e-3)
    paid = solve_continuous_lyapunov((linear.A - linear.B @ gain).T, -Q - gain.T @ R @ gain)
    least, x = solve_continuous_are(linear.A, linear.B, Q, R), demos.x.numpy()
    assert fit.suboptimality == pytest.approx((x @ paid * x).sum() / (x @ least * x).sum() - 1, rel=1e-3)


@pytest.mark.parametrize("cost_basis", ["polynomial", ioc.Polynomial(4)])
def test_an_optimal_expert_pays_nothing_extra(cost_basis):
    assert 0 <= ioc.fit(linear.demos(), g=linear.B, cost_basis=cost_basis).suboptimality < 1e-10


def test_an_unstable_expert_has_no_grade():
    assert ioc.fit(linear.demos([1, -0.2]), g=linear.B).suboptimality is None


@pytest.mark.parametrize(("basis", "status"), [(ioc.Polynomial(2), "underdetermined"), (None, "ok")])
def test_a_fit_that_leans_on_an_extrapolated_g_is_not_ok(basis, status):
    system = learners.EXAMPLE
    near = learners.probed_log(system, system.policy, 0.15 * system.sample_starts(6, 1), 100, 0.01, 0.5, 5)
    fit = ioc.fit(learners.example_run(), learner=near, input_basis=basis or system.input_basis)
    assert any("g is extrapolated" in note and "x" in note for note in fit.notes)
    assert fit.status == status
    assert fit.ok or "extrapolating" in fit.reason
