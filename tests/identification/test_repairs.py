"""Logging faults are repaired or named, and none is found in a healthy log."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.linalg import expm, solve_continuous_are
from scipy.signal import lfilter

import torchioc as ioc
from torchioc.diagnostics.logging_faults import find_logging_fault, repair_notes
from torchioc.experts import pose
from torchioc.identification.repairs import in_logged_runs, repair_log

INTEGRATOR = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]]), np.eye(2)
PENDULUM = np.array([[0, 1], [9.81, 0]]), np.array([[0.0], [1]]), np.diag([10.0, 1])
CART = (
    np.array([[0, 1, 0, 0], [0, -0.1, -1.96, 0], [0, 0, 0, 1], [0, 0.2, 23.5, 0]]),
    np.array([[0.0], [1], [0], [-2]]),
    np.diag([20.0, 2, 100, 4]),
)
MOTOR = np.array([[0.0, 1, 0], [0, -1, 10], [0, -100, -1000]]), np.array([[0.0], [0], [1000]]), np.eye(3)


def regulated(plant, runs=5, steps=400, step=0.01, size=1.0, hold=0, limit=np.inf, push=None, seed=0):
    """t (T,), x (runs, T, n) and u (runs, T, m) under the LQR, which is updated every `hold` samples."""
    A, B, Q = plant
    (n, m), random = B.shape, np.random.default_rng(seed)
    K = B.T @ solve_continuous_are(A, B, Q, np.eye(m))
    flow = expm(step * np.block([[A if hold else A - B @ K, B], [np.zeros((m, n + m))]]))[:n]
    x, u = np.zeros((runs, steps + 1, n)), np.zeros((runs, steps, m))
    x[:, 0] = size * random.standard_normal((runs, n))
    for k in range(steps):
        u[:, k] = np.clip(-x[:, k - k % (hold or 1)] @ K.T, -limit, limit)
        force = bool(hold) * u[:, k] + (push(random, (runs, m)) if push else 0)
        x[:, k + 1] = np.hstack([x[:, k], force]) @ flow.T
    return step * np.arange(steps), x[:, :-1], u


def noisy(t, x, u, share, seed=1):
    return t, x + share * x.std(axis=(0, 1)) * np.random.default_rng(seed).standard_normal(x.shape), u


def joined(t, x, u):
    x, u = np.concatenate(x), np.concatenate(u)
    return ioc.Trajectories(t[1] * np.arange(len(x)), x, u)


def wrapped(x, goal, turn=2 * np.pi):
    x = x.copy()
    x[..., 0] = (x[..., 0] + goal + turn / 2) % turn - turn / 2
    return x


def quiet_fit(demos, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ioc.FitWarning)
        return ioc.fit(demos, **arguments)


def healthy_logs():
    t, x, u = regulated(CART, size=0.2, hold=1)
    random = np.random.default_rng(2)
    yield "clean", regulated(INTEGRATOR)
    yield "one run", regulated(CART, runs=1)
    yield "repeats of one run", (t, x[[0] * 12], u[[0] * 12])
    yield "coarse", regulated(PENDULUM, steps=30, step=0.2, hold=1)
    yield "noisy", noisy(t, x, u, 0.05)
    yield "proportional noise", (t, x * (1 + 0.1 * random.standard_normal(x.shape)), u)
    yield "quantised", (t, np.round(x * 20) / 20, u)
    yield "a slow sensor", (t, np.repeat(x[:, ::20], 20, axis=1), u)
    counts = np.diff(np.round(x[..., :1] * 100) / 100, axis=1, prepend=np.round(x[:, :1, :1] * 100) / 100)
    yield (
        "an encoder's filtered rate",
        (t, np.dstack([x[..., :1], lfilter([20], [1, -0.8], counts, axis=1)]), u),
    )
    yield "spikes", (t, x + (random.random(x.shape) < 0.003), u)
    yield "dropouts", tuple(np.delete(v, np.r_[30:60, 100:300], axis=min(v.ndim - 1, 1)) for v in (t, x, u))
    yield "held", regulated(INTEGRATOR, hold=25)
    yield "saturated", regulated(INTEGRATOR, hold=1, limit=0.3, size=3)
    yield "pushed", regulated(CART, size=0, hold=1, push=lambda random, shape: random.laplace(size=shape))
    yield "a fast mode", regulated(MOTOR)
    yield "a fast mode, held", regulated((*MOTOR[:2], 0.01 * np.eye(3)), hold=20)
    yield "a range of 2π", (t, x * 2 * np.pi / np.ptp(x, axis=(0, 1)), u)
    yield "a slow process", regulated((INTEGRATOR[0] / 1000, INTEGRATOR[1] / 1000, np.eye(2)), step=10)
    yield "48 states", regulated((random.normal(size=(48, 48)) / 7, random.normal(size=(48, 12)), np.eye(48)))


HEALTHY = dict(healthy_logs())


@pytest.mark.parametrize("kind", HEALTHY)
def test_a_healthy_log_is_left_alone(kind):
    demos = ioc.Trajectories(*HEALTHY[kind])
    assert repair_log(demos, None) is demos
    assert repair_log(demos, torch.zeros(demos.n_states)) is demos


@pytest.mark.parametrize(
    ("kind", "g"),
    [
        ("clean", INTEGRATOR[1]),
        ("coarse", PENDULUM[1]),
        ("a slow process", INTEGRATOR[1] / 1000),
        ("a fast mode", MOTOR[1]),
        ("48 states", np.eye(48, 12)),
        *((kind, CART[1]) for kind in ("one run", "repeats of one run", "noisy", "pushed", "quantised")),
    ],
)
def test_no_fault_is_named_in_a_healthy_log(kind, g):
    assert find_logging_fault(pose(ioc.Trajectories(*HEALTHY[kind]), g=g)) is None


@pytest.mark.parametrize(
    "log",
    [
        regulated(INTEGRATOR),
        regulated(INTEGRATOR, runs=40, steps=30),
        regulated(PENDULUM, runs=10, steps=60, step=0.05, hold=1),
        regulated(MOTOR),
        noisy(*regulated(CART, runs=8, hold=1), 0.02),
        regulated(CART, hold=2, push=lambda random, shape: random.normal(size=shape)),
    ],
)
def test_joined_episodes_are_split_at_the_joins(log):
    demos, runs = joined(*log), ioc.Trajectories(*log)
    mended = repair_log(demos, None)
    assert mended.edges == runs.edges
    torch.testing.assert_close(mended.t, runs.t)
    assert "run_id" in mended.notes[0]
    assert len(demos) == 1
    start = 2 * len(log[0]) * log[0][1]
    assert in_logged_runs([(2, 0.0, 0.1)], mended, demos) == [pytest.approx((0, start, start + 0.1))]


@pytest.mark.parametrize("turn", [2 * np.pi, 360])
@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("layout", [ioc.Trajectories, joined])
@pytest.mark.parametrize("declared", [True, False])
def test_an_angle_that_wraps_at_its_goal_is_put_on_one_branch(turn, noise, layout, declared):
    t, x, u = noisy(*regulated(PENDULUM, runs=8, size=turn / 20), noise)
    goal = torch.tensor([turn / 2, 0], dtype=torch.float64)
    mended = repair_log(layout(t, wrapped(x, turn / 2, turn), u), goal if declared else None)
    assert len(mended) == 8
    np.testing.assert_allclose(mended.x - goal, np.concatenate(x), atol=1e-9)
    assert "unwrap" in mended.notes[-1]


def test_turns_are_kept_only_if_the_controller_counted_them():
    t, x, u = regulated(INTEGRATOR, steps=1000, size=8)
    counted = repair_log(ioc.Trajectories(t, wrapped(x, 0), u), None)
    np.testing.assert_allclose(counted.x, np.concatenate(x), atol=1e-9)
    x = wrapped(x, 0)
    nearest = repair_log(ioc.Trajectories(t, x, -x @ [1, 3**0.5]), None)
    np.testing.assert_allclose(nearest.x, np.concatenate(x), atol=1e-9)
    assert len(nearest) > 5
    assert max(run.x[:, 0].diff().abs().max() for run in nearest) < 1


@pytest.mark.parametrize("turns", [[0, 1, -1, 0, 3], [-1] * 5])
def test_runs_on_other_branches_are_brought_to_the_goal(turns):
    t, x, u = regulated(PENDULUM)
    shifted = x + 2 * np.pi * np.array(turns)[:, None, None] * [1, 0]
    np.testing.assert_allclose(
        repair_log(ioc.Trajectories(t, shifted, u), None).x, np.concatenate(x), atol=1e-9
    )


def test_runs_with_other_goals_are_no_angles():
    t, x, u = regulated(PENDULUM)
    demos = ioc.Trajectories(t, x + np.array([0, 5, 0, 8, 2])[:, None, None] * [1, 0], u)
    assert repair_log(demos, None) is demos


def test_joined_episodes_give_their_cost():
    fit = ioc.fit(joined(*regulated(INTEGRATOR)), g=INTEGRATOR[1], structure="diagonal")
    np.testing.assert_allclose(fit.Q_matrix, np.eye(2), atol=1e-3)
    assert "run_id=" in fit.summary()
    assert [run for run, _, _ in fit.used] == [0] * len(fit.used)


@pytest.mark.parametrize(
    ("reading", "setpoint"),
    [
        ({"reference": ["goal", None], "unwrap": "angle"}, None),
        ({"reference": ["goal", None]}, None),
        ({"unwrap": "angle"}, [np.pi, 0]),
        ({}, [np.pi, 0]),
    ],
)
def test_a_pendulum_logged_around_its_wrap_gives_its_cost(reading, setpoint):
    t, x, u = regulated(PENDULUM, runs=8, size=0.3)
    logs = [
        pd.DataFrame({"t": t, "angle": states[:, 0], "rate": states[:, 1], "goal": np.pi, "u": inputs[:, 0]})
        for states, inputs in zip(wrapped(x, np.pi), u, strict=True)
    ]
    demos = ioc.read_trajectories(logs, states=["angle", "rate"], inputs="u", **reading)
    fit = ioc.fit(demos, g=PENDULUM[1], structure="diagonal", setpoint=setpoint)
    np.testing.assert_allclose(fit.Q_matrix, PENDULUM[2], atol=0.01)


@pytest.mark.parametrize(
    ("plant", "step", "per_second", "unit"),
    [(INTEGRATOR, 0.01, 1e3, "ms"), (INTEGRATOR, 0.001, 1e3, "ms"), (CART, 0.01, 1e6, "us")],
)
def test_a_clock_in_other_units_is_named(plant, step, per_second, unit):
    t, x, u = regulated(plant, step=step)
    demos = ioc.Trajectories(np.round(per_second * t), x, u)
    fit = quiet_fit(demos, g=plant[1])
    assert not fit.ok
    assert f'time_unit, perhaps "{unit}"' in fit.advice
    assert f'"{unit}"' in quiet_fit(demos, f=plant[0], g=plant[1]).summary()
    assert not repair_notes(pose(ioc.Trajectories(t, x, u), f=plant[0], g=plant[1]))


@pytest.mark.parametrize(("runs", "noise"), [(40, 0), (1, 0), (40, 0.003)])
def test_a_cosine_and_a_sine_are_named(runs, noise):
    t, x, u = regulated(PENDULUM, runs=runs, steps=200, size=0.5, seed=4)
    t, x, u = noisy(t, np.stack([np.cos(x[..., 0]), np.sin(x[..., 0]), x[..., 1]], axis=-1), u, noise)
    fit = quiet_fit(ioc.Trajectories(t, x, u, ["c", "s", "w"]), g=[[0], [0], [1]], setpoint=[1, 0, 0])
    assert "function of the others: c² + s² = 1" in fit.reason
    assert "atan2" in fit.advice


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (lambda a, b: 57.3 * a, "x3 follows from x1."),
        (lambda a, b: a - 2 * b, "x3 follows from x1, x2."),
        (lambda a, b: np.sin(a), "x3 follows from x1."),
        (lambda a, b: a * a + b * b, "x3 follows from x1, x2."),
        (lambda a, b: 0 * a, "x3 = 0."),
        (lambda a, b: 0 * a + 12, "x3 = 12."),
    ],
)
def test_a_state_that_is_none_is_named(extra, words):
    t, x, u = regulated(PENDULUM, runs=20, steps=200, size=0.5)
    x = np.dstack([x, extra(x[..., 0], x[..., 1])])
    fit = quiet_fit(ioc.Trajectories(t, x, u), g=[[0], [1], [0]])
    assert words in " ".join(fit.summary().split())
