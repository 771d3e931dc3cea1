"""The filters and tests behind a noisy fit, against dense algebra and simulated noise."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

from torchioc.identification.noise.colour import inflation, lasting_power, memories
from torchioc.identification.noise.likelihood import SampledLoop
from torchioc.identification.noise.roughness import is_noisy
from torchioc.identification.noise.samples import SampledLog
from torchioc.identification.noise.variances import (
    SENSOR,
    WHITE,
    ChannelNoise,
    ChannelResiduals,
    LoopVariances,
    likeliest,
)
from torchioc.numerics.kalman import KalmanFilter, StateEquations, earlier, steady_gain


def samples(x, u, lengths, step=0.01, held=True):
    steps = np.concatenate([np.append(0, np.full(length - 1, step)) for length in lengths])
    scale = np.ones(x.shape[1] + u.shape[1])
    return SampledLog(x, x[:, :0], u, u, steps, np.ones(len(x), bool), held, False, scale, None)


def steps_of(values, present):
    ones = np.ones((1, len(present)))
    return ChannelResiduals(np.diff(values, prepend=0) * present, present, (ones, 0 * ones, ones, 0 * ones))


def test_the_filter_of_each_channel_is_the_dense_gaussian():
    rng, present = np.random.default_rng(0), np.arange(30) % 12 > 0
    residuals = steps_of(rng.normal(size=(2, 30)), present)
    variances = np.array([[0.5, 2.0], [0, 0], [0.1, 0.3], [0, 0]])
    found, difference = ChannelNoise(residuals, variances), (np.eye(30) - np.eye(30, k=-1))[present]
    for i, (sensor, _, white, _) in enumerate(variances.T):
        covariance = sensor * difference @ difference.T + white * np.eye(present.sum())
        values = residuals.values[i, present]
        density = multivariate_normal(cov=covariance).logpdf(values) + len(values) * np.log(2 * np.pi) / 2
        assert found.log_likelihood[i] == pytest.approx(density)
        smoothed = sensor * difference.T @ np.linalg.solve(covariance, values)
        np.testing.assert_allclose(found.by_channel(found.filter.smoothed_noise)[i], smoothed, atol=1e-10)
        innovations = np.linalg.solve(np.linalg.cholesky(covariance), values)
        np.testing.assert_allclose(found.whitened(i, residuals.values[i : i + 1])[0, present], innovations)


def test_sensor_noise_is_told_from_a_random_walk():
    rng = np.random.default_rng(0)
    walk, jitter = 0.1 * rng.normal(size=(3, 5000)).cumsum(1), 0.3 * rng.normal(size=(3, 5000))
    residuals = steps_of(walk * [[1], [0], [1]] + jitter * [[0], [1], [1]], np.arange(5000) > 0)
    found = likeliest(ChannelNoise(residuals, residuals.first_variances), 40)
    assert found.shows(SENSOR).tolist() == [False, True, True]
    assert found.shows(WHITE).tolist() == [True, False, True]
    np.testing.assert_allclose(found.variances[[0, 2], 2], [0.09, 0.01], rtol=0.15)


def test_the_banded_factor_is_the_kalman_filter():
    rng, a, step, sensor, force = np.random.default_rng(0), -2.0, 0.1, 0.04, 0.5
    x, u = rng.normal(size=(2, 40, 1))
    variances = LoopVariances(np.array([[sensor], [0]]), np.zeros((2, 1)), np.array([[force]]), np.eye(1))
    loop = SampledLoop(samples(x, u, [40], step), np.array([[a]]), np.eye(1), np.zeros((1, 1)))
    found = loop.filtered(variances).filter
    decay, state, spread = np.exp(a * step), x[0, 0], sensor
    for k in range(1, 40):
        state, spread = decay * state + (decay - 1) / a * u[k - 1, 0], decay**2 * spread + force * step
        surprise, total = x[k, 0] - state, spread + sensor
        state, spread = state + spread / total * surprise, spread * sensor / total
        assert found.innovations[k, 0] == pytest.approx(surprise / np.sqrt(total), abs=1e-4)
        assert x[k, 0] - found.filtered_noise[k, 0] == pytest.approx(state, abs=1e-4)


def test_the_filter_settles_to_the_steady_gain():
    rng, present = np.random.default_rng(0), np.arange(200)[:, None].repeat(3, 1) > 0
    F, root, y = rng.normal(size=(3, 3)) / 2, rng.normal(size=(3, 3)), rng.normal(size=(200, 3))
    equations = StateEquations((y - earlier(y) @ F.T) * present, present, np.eye(3)[None], -F[None])
    sensor, process = np.array([0.5, 1.0, 2.0]), root @ root.T
    states = y - KalmanFilter(equations, np.tile(sensor, (200, 1)), process).filtered_noise
    gain, predicted = steady_gain(F, np.eye(3), process, np.diag(sensor))[0], F @ states[-2]
    np.testing.assert_allclose(states[-1], predicted + gain @ (y[-1] - predicted))


def test_the_test_for_colour_keeps_its_level_and_has_power():
    rng, log = np.random.default_rng(0), samples(np.zeros((2000, 2)), np.zeros((2000, 1)), [500] * 4)
    white = rng.normal(size=(100, 2000, 3))
    assert sum(bool(memories(innovations, log)) for innovations in white) <= 2
    assert all(memories(innovations, log) for innovations in lfilter([1], [1, -0.15], white[:10], axis=1))


def test_the_test_for_colour_keeps_its_level_with_many_channels_in_a_short_log():
    rng, log = np.random.default_rng(0), samples(np.zeros((1800, 6)), np.zeros((1800, 3)), [300] * 6)
    assert sum(bool(memories(innovations, log)) for innovations in rng.normal(size=(40, 1800, 9))) <= 1


def test_long_sums_of_coloured_noise_vary_by_its_spectrum_at_zero():
    white = np.random.default_rng(0).normal(size=(1, 100_000))
    assert inflation(white) == 1
    assert inflation(lfilter([1], [1, -0.8], white)) == pytest.approx(1.8 / 0.2, rel=0.2)


def test_a_smooth_error_is_measured_beneath_larger_white_noise():
    rng, linked = np.random.default_rng(0), np.arange(40_000) % 2000 > 0
    noise = np.diff(rng.normal(size=(40_001, 1)), axis=0) + rng.normal(size=(40_000, 1))
    assert lasting_power(noise, linked) == 0
    error = 0.3 * np.sqrt(2) * np.sin(np.arange(40_000) / 300)[:, None]
    assert lasting_power(noise + error, linked) == pytest.approx(0.09, rel=0.35)


@pytest.mark.parametrize("step", [0.01, 0.2, 2.5])
def test_a_clean_log_is_not_noisy_however_coarse(step):
    t = step * np.arange(200)
    x = np.column_stack([np.cos(t), np.sin(t)]) * np.exp(-t / t[-1])[:, None]
    noise = 1e-3 * np.random.default_rng(0).normal(size=x.shape)
    assert not is_noisy(samples(x, -x[:, :1], [200], step, False))
    assert is_noisy(samples(x + noise, -x[:, :1], [200], step, False))
