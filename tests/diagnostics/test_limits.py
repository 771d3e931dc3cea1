"""Limits as a log shows them."""

import numpy as np
import pytest
import torch

import torchioc as ioc
from torchioc.identification.limits import active_sides, check_limits, noise_level, resting_box

RUNS, STEPS = 6, 200
EDGES = list(range(0, RUNS * STEPS + 1, STEPS))


def swings(seed):
    """Damped oscillations of random size and phase, (N, 1)."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 10, STEPS)
    runs = rng.uniform(1, 3, (RUNS, 1)) * np.exp(-0.2 * t) * np.sin(t + rng.uniform(0, 7, (RUNS, 1)))
    return torch.tensor(runs).reshape(-1, 1)


def noisy(values, level, seed=0):
    return values + level * torch.tensor(np.random.default_rng(seed).normal(size=values.shape))


def test_the_noise_level_is_that_of_white_noise():
    assert float(noise_level(noisy(swings(0), 0.01), EDGES)) == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize(("short", "noise"), [(0, 0), (1e-7, 0), (0, 0.005)])
def test_samples_within_tolerance_or_noise_of_a_limit_are_at_it(short, noise):
    free = swings(1)
    values = noisy(free.clamp(-0.613 + short, 0.877 - short), noise)
    sides, truth = active_sides(values, -0.613, 0.877, EDGES), (free > 0.877).int() - (free < -0.613).int()
    assert (sides == truth)[truth != 0].double().mean() > 0.995
    assert not sides[(free > -0.613 + 8 * noise + 1e-4) & (free < 0.877 - 8 * noise - 1e-4)].any()
    np.testing.assert_allclose(torch.cat(resting_box(values, EDGES)), [-0.613, 0.877], atol=1e-6 + noise / 2)
    check_limits(values, -0.613, 0.877, EDGES, ["v"], "limits")


@pytest.mark.parametrize(
    "logged",
    [
        lambda v: v,
        lambda v: noisy(v, 0.01),
        lambda v: (v * 50).round() / 50,
        lambda v: v[::10].repeat_interleave(10, 0),
        lambda v: v[:STEPS].repeat(RUNS, 1),
        lambda v: torch.cat([v[: len(v) // 2], -v[: len(v) // 2]]),
        lambda v: 1 - v[0].abs() * torch.exp(-torch.arange(STEPS) / 5).repeat(RUNS)[:, None],
    ],
    ids=["exact", "noisy", "quantised", "held", "repeated", "mirrored", "settling"],
)
def test_a_free_signal_rests_on_no_limit(logged):
    assert all(torch.cat(resting_box(logged(swings(seed)), EDGES)).isinf().all() for seed in range(20))


def test_one_touch_of_a_round_value_shows_a_limit():
    values = swings(2) * torch.linspace(0.1, 1, STEPS).repeat(RUNS)[:, None]
    low, high = resting_box(values * (0.8 + 1e-8) / values[1:].max(), EDGES)
    assert (float(low), float(high)) == pytest.approx((-np.inf, 0.8))


def test_a_log_that_breaks_its_limits_is_refused_by_name():
    with pytest.raises(ioc.DataError, match=r"limits.states.*speed is .* of run \d"):
        check_limits(noisy(swings(1), 0.005), -1, 1, EDGES, ["speed"], "limits.states")
