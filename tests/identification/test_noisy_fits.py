"""Default fits of noisy logs, judged by the gain that the recovered cost gives."""

import numpy as np
import pytest
import torch

import torchioc as ioc
from torchioc.cli.simulated import with_noise
from torchioc.forward import demonstrate, lqr
from torchioc.systems import LinearSystem, NonlinearExample

PAPERS = LinearSystem([[1, 0], [0, -2]], [[1], [1]], Q=[[1, 0], [0, 0.6]])
DOUBLE_INTEGRATOR = LinearSystem([[0, 1], [0, 0]], [[0], [1]])
STARTS = [[1, 0], [-2, 1], [0.5, 2], [-1, -1]]
TIME = np.arange(801) / 100


def gain_error(system, fit):
    truth = lqr(system.A, system.B, system.Q_matrix, system.R)[0]
    return float((lqr(system.A, system.B, fit.Q_matrix, fit.R)[0] - truth).norm() / truth.norm())


@pytest.mark.filterwarnings("ignore::torchioc.FitWarning")
def test_the_papers_linear_example_with_its_noise():
    clean = demonstrate(PAPERS, [-0.5, 0.5], np.arange(5001) / 1000)
    fits = [ioc.fit(with_noise(clean, 0.03, seed), g=PAPERS.B) for seed in range(8)]
    errors = [gain_error(PAPERS, fit) for fit in fits]
    assert np.median(errors) <= 0.003
    assert max(errors) <= 0.02
    assert all(fit.ok for fit in fits)


@pytest.mark.filterwarnings("ignore::torchioc.FitWarning")
def test_the_papers_first_example_with_that_noise():
    system = NonlinearExample()
    clean = demonstrate(system, [2, 2], np.arange(10001) / 1000)
    fits = [ioc.fit(with_noise(clean, 0.03, seed), g=system.g, structure="diagonal") for seed in range(3)]
    assert np.median([float((fit.Q_matrix - torch.eye(2)).norm()) / np.sqrt(2) for fit in fits]) <= 0.02


def additive(values, rng):
    return values + rng.normal(0, 0.005, values.shape)


def quantised(values, rng):
    return np.round(values / 0.01) * 0.01


def spiked(values, rng):
    return values + (rng.random(values.shape) < 0.003) * rng.choice([-5, -1, 1, 5], values.shape)


def logged(system, faults, seed, dropped=0.0):
    rng, runs = np.random.default_rng(seed), []
    starts = STARTS if system is DOUBLE_INTEGRATOR else system.sample_starts(12)
    for t, *signals in demonstrate(system, starts, TIME):
        kept = rng.random(len(t)) >= dropped
        signals = [values.numpy()[kept] for values in signals]
        for fault in faults:
            signals = [fault(values, rng) for values in signals]
        runs.append((TIME[kept], *signals))
    return ioc.Trajectories(*map(list, zip(*runs, strict=True)))


@pytest.mark.parametrize("system", [DOUBLE_INTEGRATOR, LinearSystem.random(4, 2)], ids=["one input", "two"])
@pytest.mark.parametrize(
    ("faults", "dropped", "most"),
    [
        ([additive], 0, 0.01),
        ([quantised], 0, 0.01),
        ([spiked], 0, 1e-4),
        ([], 0.1, 1e-6),
        ([additive, quantised, spiked], 0.05, 0.01),
    ],
    ids=["additive", "quantised", "outliers", "dropped samples", "all at once"],
)
def test_a_faulty_log_still_gives_the_cost(system, faults, dropped, most):
    for seed in range(2):
        fit = ioc.fit(logged(system, faults, seed, dropped), g=system.B)
        assert fit.ok, fit.summary()
        assert gain_error(system, fit) <= most


def test_noise_does_not_excuse_a_gain_that_no_cost_explains():
    # This free motion is that of the double integrator under u = −x1 − x2.
    system = LinearSystem([[0, 1], [-1, -1]], [[0], [1]], Q=np.zeros((2, 2)))
    x = demonstrate(system, STARTS, TIME).x.view(len(STARTS), -1, 2).numpy()
    rng = np.random.default_rng(0)
    demos = ioc.Trajectories(TIME, additive(x, rng), additive(-x.sum(-1), rng))
    with pytest.warns(ioc.FitWarning):
        assert ioc.fit(demos, g=system.B).status == "not_optimal"
