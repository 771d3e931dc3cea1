"""The windows' quadrature against integrals that are known in closed form."""

import math
from dataclasses import replace

import pytest
import torch

from torchioc import Trajectories
from torchioc.data.windows import plan_windows


def clock(steps, end=3.0, jitter=0.0):
    k = torch.arange(steps + 1, dtype=torch.float64)
    return end / steps * (k + jitter * torch.sin(2.4 * k))


def oscillator(t):
    """x1' = x2, x2' = u, with u = −4·x1."""
    x = torch.stack([torch.sin(2 * t), 2 * torch.cos(2 * t)], dim=-1)
    return Trajectories(t, x, -4 * x[:, 0])


def velocity(x, u):
    return torch.stack([x[..., 1], u[..., 0]], dim=-1)


def energy(x):
    return x[..., 0] ** 2 + x[..., 0] * x[..., 1]


def power(x, u, motion=velocity):
    """The rate of change of `energy`."""
    gradient = torch.stack([2 * x[..., 0] + x[..., 1], x[..., 0]], dim=-1)
    return (gradient * motion(x, u)).sum(-1)


def mismatch(plan, motion=velocity):
    errors = [w.mean(power(w.x, w.u, motion)) - w.rate(energy) for w in plan.chunks(2)]
    return float(torch.cat(errors).abs().max())


def held_run(t, damping=0.0):
    """The exact samples of x1' = x2, x2' = u − damping·x2 under a feedback that is held between them."""
    generator = t.new_tensor([[0, 1, 0], [0, -damping, 1], [0, 0, 0]])
    x, u = [t.new_tensor([1.0, -0.5])], []
    for transition in torch.linalg.matrix_exp(t.diff()[:, None, None] * generator):
        u.append(-x[-1] @ t.new_tensor([[4.0], [1.0]]))
        x.append(transition[:2] @ torch.cat([x[-1], u[-1]]))
    return Trajectories(t, x, u)


@pytest.mark.parametrize("span", [1, 4])
@pytest.mark.parametrize(("jitter", "order"), [(0.0, 8), (0.3, 7)], ids=["even", "uneven"])
def test_order_of_convergence(jitter, order, span):
    coarse, fine = (mismatch(plan_windows(oscillator(clock(k, jitter=jitter)), span)) for k in (60, 240))
    assert math.log(coarse / fine, 4) > order - 0.5


@pytest.mark.parametrize(("jitter", "degree"), [(0.0, 7), (0.3, 6)], ids=["even", "uneven"])
def test_polynomials_are_integrated_exactly(jitter, degree):
    t = clock(24, jitter=jitter)
    (windows,) = plan_windows(Trajectories(t, t, t)).chunks(1)
    start, stop = windows.marks[..., 0].T
    exact = (stop ** (degree + 1) - start ** (degree + 1)) / ((degree + 1) * (stop - start))
    torch.testing.assert_close(windows.mean(windows.x[..., 0] ** degree), exact, rtol=1e-12, atol=0)


@pytest.mark.parametrize("span", [1, 5])
def test_held_inputs_are_integrated_as_held(span):
    demos = held_run(clock(30, jitter=0.3))
    assert mismatch(replace(plan_windows(demos, span), velocity=velocity)) < 1e-13
    assert mismatch(plan_windows(Trajectories(demos.t, demos.x, demos.u), span)) > 1e-2


def test_order_of_convergence_with_held_inputs():
    def damped(x, u):
        return velocity(x, u - 2 * x[..., 1:])

    # A model that leaves out the damping still bends the path the right way.
    for model, order in ((damped, 4), (velocity, 2)):
        plans = (replace(plan_windows(held_run(clock(k), damping=2.0)), velocity=model) for k in (30, 120))
        coarse, fine = (mismatch(plan, damped) for plan in plans)
        assert math.log(coarse / fine, 4) > order - 0.5


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize("span", [1, 3])
def test_windows_never_cross_runs(span, held):
    times = [clock(steps, end=0.1 * steps) for steps in (50, 1, 43, 4, 61, 37, 48)]
    labels = [torch.full_like(t, i) for i, t in enumerate(times)]
    (windows,) = plan_windows(Trajectories(times, labels, labels, held=held), span).chunks(1)
    seen = torch.cat([windows.x, windows.u, windows.marks], dim=1)[..., 0]
    assert (seen == seen[:, :1]).all()
    assert set(seen[:, 0].tolist()) >= {0, 2, 4, 5, 6}


def test_runs_shorter_than_a_panel_still_give_windows():
    t = clock(2, end=0.02)
    plan = plan_windows(oscillator(t))
    assert len(plan) == 1
    assert mismatch(plan) < 1e-6


@pytest.mark.parametrize("held", [False, True])
def test_windows_leave_out_a_gap_in_time(held):
    t = clock(60)
    t[27:] += 10
    (windows,) = plan_windows(Trajectories(t, t, t, held=held)).chunks(1)
    assert windows.marks.diff(dim=1).max() < 1
    assert windows.marks.min() < 1
    assert windows.marks.max() > 12


def test_windows_leave_out_marked_kinks():
    demos = oscillator(clock(60))
    everywhere = plan_windows(demos).starts.tolist()
    kept = plan_windows(demos, kinks=torch.arange(61) == 27).starts.tolist()
    assert kept == [start for start in everywhere if not start <= 27 < start + 6] != everywhere


def test_velocities_on_an_uneven_clock():
    demos = oscillator(clock(120, jitter=0.3))
    rows, slopes = plan_windows(demos).velocities()
    torch.testing.assert_close(slopes, velocity(demos.x[rows], demos.u[rows]), rtol=0, atol=1e-8)


def test_windows_follow_the_device_of_the_record():
    smooth, held = oscillator(clock(60, jitter=0.3)), held_run(clock(30))
    with torch.device("meta"):
        errors = [mismatch(replace(plan_windows(demos, 2), velocity=velocity)) for demos in (smooth, held)]
    assert max(errors) < 1e-4
