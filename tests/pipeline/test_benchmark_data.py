"""Published plants and a real pendulum's logs."""

import linear_cases as linear
import numpy as np
import pytest
from outside_data import DATA
from scipy.io import loadmat

import torchioc as ioc

pytestmark = pytest.mark.filterwarnings("ignore::torchioc.FitWarning")


@pytest.mark.parametrize("path", sorted(DATA.glob("plants/*/*.npz")), ids=lambda path: path.stem)
def test_benchmark_plants_in_random_units(path):
    A, B, K = (np.load(path)[name] for name in "ABK")
    rng, poles = np.random.default_rng(0), np.linalg.eigvals(A - B @ K)
    step = 0.05 / np.abs(poles).max()
    steps = int(min(4000, 3 / np.abs(poles.real).min() / step))
    t, x, u = linear.runs(K, rng.normal(size=(2 * len(A), len(A))), step, steps, A, B)
    units = np.exp(rng.uniform(np.log(0.03), np.log(30), len(A)))
    fit = ioc.fit(ioc.Trajectories(t, x * units, u), g=B * units[:, None])
    regular = path.parent.name == "regular"
    assert fit.ok or not regular
    if fit.ok:
        gain = linear.riccati_gain(A, B, fit.Q_matrix.numpy() * np.outer(units, units), fit.R)
        assert np.linalg.norm(gain - K) <= (1e-4 if regular else 1e-2) * np.linalg.norm(K)


@pytest.mark.parametrize("path", sorted(DATA.glob("rotary_pendulum/exp*.mat")), ids=lambda path: path.stem)
def test_the_rotary_pendulum_needs_its_design_model(path):
    model = loadmat(path.with_name("model.mat"))
    demos = ioc.read_trajectories(
        path, states="estimated_state", reference="desired_state", inputs="motor_input"
    )
    fit = ioc.fit(demos, g=model["B"], f=model["A"], structure="diagonal")
    assert fit.ok
    weights = [10, 60, 0.1 if path.stem.startswith("expb") else 0, 1]
    np.testing.assert_allclose(fit.Q_matrix.diagonal() / 2, weights, atol=1e-4)
    blind = ioc.fit(demos, g=model["B"])
    assert blind.status == "poor_fit"
    assert "supply f" in blind.advice
