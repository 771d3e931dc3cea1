"""Recovery with neither f nor g: from recorded learners, and from plants that the library runs."""

from functools import cache

import pytest
import torch
from learner_cases import (
    EXAMPLE,
    QUADROTOR,
    clock,
    distance_from_family,
    example_log,
    example_run,
    gain_error,
    probed_log,
    quadrotor_log,
    quadrotor_run,
    tensor,
)
from outside_data import DATA, needs_real_logs

import torchioc as ioc
from torchioc.experts import pose
from torchioc.forward import demonstrate, lqr
from torchioc.methods.paper.attitude_study import NINE_TERMS
from torchioc.methods.paper.mujoco_study import MujocoStudy
from torchioc.numerics.linalg import Randomness, ratio
from torchioc.systems import LinearSystem, SimulatedPlant, rollout

UNSTABLE = LinearSystem(
    [[0, 1, 0], [9, 0, 1], [0, 0, -3]], [[0, 0], [1, 0.5], [0, 2]], R=[[1, 0.3], [0.3, 2]]
)
GAIN = lqr(UNSTABLE.A, UNSTABLE.B, UNSTABLE.Q_matrix, UNSTABLE.R)[0]


class Sealed:
    """A plant that offers its three members and nothing else, and keeps what it was sent."""

    __slots__ = ("asked", "dt", "reset", "sent", "step")

    def __init__(self, system, dt, noise=0.0, shift=0.0):
        inner, random = SimulatedPlant(system, dt), Randomness(0)
        self.dt, self.asked, self.sent = dt, set(), []
        latest = []

        def measured(x):
            latest[:] = [x + shift + noise * random.normal(len(x))]
            return latest[0]

        def step(u):
            self.sent.append((latest[0], u))
            return measured(inner.step(u))

        self.reset, self.step = lambda x: measured(inner.reset(x - shift)), step

    def __getattr__(self, name):
        self.asked.add(name)
        raise AttributeError(name)


@cache
def unstable_runs():
    return demonstrate(UNSTABLE, UNSTABLE.sample_starts(4, 0), clock(300, 0.01))


def test_the_first_example_comes_back_from_a_plant_whose_model_is_never_asked_for():
    plant = Sealed(EXAMPLE, 0.01)
    learner = ioc.Probing(plant, runs=16, duration=0.5)
    fit = ioc.fit(example_run(), learner=learner, input_basis=EXAMPLE.input_basis)
    assert fit.ok
    assert distance_from_family(fit.Q_matrix) < 1e-5
    assert plant.asked <= {"input_limits", "state_names", "input_names"}


@pytest.mark.parametrize(("amplitude", "hold"), [(0.5, 5), (0.02, 10), (2.0, 1)])
def test_the_first_example_comes_back_from_a_log_with_held_inputs(amplitude, hold):
    fit = ioc.fit(example_run(), learner=example_log(amplitude, hold), input_basis=EXAMPLE.input_basis)
    assert fit.ok
    assert distance_from_family(fit.Q_matrix) < 4e-4
    torch.testing.assert_close(fit.W_g, tensor([[0, 2, 1]]), rtol=0, atol=1e-4)


def test_the_quadrotor_comes_back_from_the_papers_single_run():
    learner = ioc.Probing(SimulatedPlant(QUADROTOR, 0.001), duration=0.04)
    fit = ioc.fit(quadrotor_run(), learner=learner, value_basis=NINE_TERMS)
    assert fit.ok
    assert len(fit.W_Q) == 21
    assert gain_error(fit, QUADROTOR) < 2.5e-4


def test_the_quadrotor_comes_back_with_a_full_quadratic_value_from_eight_small_runs():
    demos = demonstrate(QUADROTOR, 0.1 * QUADROTOR.sample_starts(8, 0), clock(2000, 0.001))
    fit = ioc.fit(demos, learner=quadrotor_log())
    assert fit.ok
    assert gain_error(fit, QUADROTOR) < 2.5e-4


@pytest.mark.parametrize("value_basis", [NINE_TERMS, "polynomial"])
def test_the_single_run_without_a_learner_is_underdetermined(value_basis):
    with pytest.warns(ioc.FitWarning):
        assert ioc.fit(quadrotor_run(), g=QUADROTOR.B, value_basis=value_basis).status == "underdetermined"


def test_the_mujoco_expert_and_the_gain_of_its_recovered_cost_are_the_riccati_gain():
    pytest.importorskip("mujoco")
    study = MujocoStudy(duration=3.0)
    fit = ioc.fit(study.demos, learner=ioc.Probing(study.plant, duration=0.04), value_basis=NINE_TERMS)
    assert fit.ok
    errors = study.verify(fit.Q_matrix, fit.R)
    assert errors["expert_vs_riccati"] < 1e-3
    assert errors["recovered_vs_riccati"] < 0.02


def test_an_unstable_plant_is_probed_about_its_setpoint_under_a_clone_of_the_expert():
    shift, runs = tensor([3.0, -1.0, 0.5]), unstable_runs()
    learner = ioc.Probing(Sealed(UNSTABLE, 0.01, shift=shift), duration=0.3)
    fit = ioc.fit(runs.with_values(runs.x + shift, runs.u), learner=learner, setpoint=shift)
    assert fit.ok
    assert gain_error(fit, UNSTABLE) < 1e-6


def test_probing_keeps_within_the_cap_about_the_users_own_policy():
    plant, cap = Sealed(UNSTABLE, 0.01), tensor([1e-3, 4e-3])
    learner = ioc.Probing(plant, amplitude=cap, policy=lambda x: -2 * x @ GAIN.T, duration=0.3)
    assert gain_error(ioc.fit(unstable_runs(), learner=learner), UNSTABLE) < 1e-6
    added = torch.stack([u + 2 * GAIN @ x for x, u in plant.sent])
    torch.testing.assert_close(added.abs().amax(0), cap)


def test_the_stated_error_of_g_covers_the_true_one_on_a_noisy_plant():
    estimate = pose(unstable_runs(), learner=Sealed(UNSTABLE, 0.01, noise=2e-3)).errors.estimate
    assert ratio(estimate.g.B - UNSTABLE.B, UNSTABLE.B) < 3 * estimate.error < 0.03


def test_a_plant_that_runs_away_is_stopped_with_the_cure():
    learner = ioc.Probing(Sealed(UNSTABLE, 0.01), policy=lambda x: x @ GAIN.T)
    with pytest.raises(ioc.DataError, match=r"diverged under the policy given.*Probing\(plant"):
        ioc.fit(unstable_runs(), learner=learner)


class Bilinear(LinearSystem):
    def g(self, x):
        return self.B * (1 + 0.3 * x[..., :1, None])


@cache
def bilinear_case():
    system = Bilinear([[0, 1], [-2, -1]], [[0], [1]])
    demos = rollout(system, lambda x: -x[..., 1:], system.sample_starts(3, 0), clock(100, 0.02))
    return (
        system,
        demos,
        probed_log(system, lambda x: -x[..., 1:], system.sample_starts(12, 1), 50, 0.02, 1.0),
    )


@pytest.mark.parametrize(
    ("basis", "tolerance"), [(ioc.Polynomial(1), 1e-7), (ioc.Polynomial(3), 1e-6), ("mlp", 2e-3)]
)
def test_a_state_dependent_g_is_learned(basis, tolerance):
    system, demos, log = bilinear_case()
    g = pose(demos, learner=log, input_basis=basis).errors.estimate.g
    assert ratio(g(log.x) - system.g(log.x), system.g(log.x)) < tolerance


def test_a_constant_g_is_reported_as_too_poor_for_it():
    _, demos, log = bilinear_case()
    with pytest.warns(ioc.FitWarning, match="input_basis"):
        assert ioc.fit(demos, learner=log).status == "poor_fit"


def test_a_learner_under_pure_feedback_is_refused():
    with pytest.raises(ioc.DataError, match="not excited"):
        ioc.fit(example_run(), learner=example_run(), input_basis=EXAMPLE.input_basis)


def test_the_input_that_was_not_probed_is_named():
    log = probed_log(
        UNSTABLE, lambda x: -x @ GAIN.T, UNSTABLE.sample_starts(6, 0), 50, 0.01, tensor([1.0, 0.0])
    )
    with pytest.raises(ioc.DataError, match=r"determine u2\."):
        ioc.fit(unstable_runs(), learner=log)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"plant": UNSTABLE}, "SimulatedPlant"),
        ({"amplitude": 0}, "amplitude"),
        ({"policy": GAIN}, "callable"),
    ],
)
def test_bad_probing_is_refused_before_the_plant_moves(settings, message):
    plant = Sealed(UNSTABLE, 0.01)
    with pytest.raises(ioc.DataError, match=message):
        ioc.fit(unstable_runs(), learner=ioc.Probing(**{"plant": plant} | settings))
    assert not plant.sent


@needs_real_logs
def test_a_hand_tuned_rig_gives_its_gain_and_no_claim_of_a_cost():
    common = {"states": ["theta", "alpha"], "rates": True, "rate_filter": 50}
    references = ["target_theta", "target_alpha"]
    demos = ioc.read_trajectories(
        DATA / "qube" / "*.csv", inputs="control_output", reference=references, **common
    )
    with pytest.warns(ioc.FitWarning):
        fit = ioc.fit(
            demos, learner=ioc.read_trajectories(DATA / "qube" / "*.csv", inputs="plant_input", **common)
        )
    assert fit.status == "poor_fit"
    torch.testing.assert_close(-fit.K, tensor([[6, 30, 1.8, 2.5]]), rtol=0.005, atol=0)
