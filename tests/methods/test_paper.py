"""`method="paper"`: its formulas against autograd and algebra, and its results against the paper's."""

import re
from functools import cache
from pathlib import Path

import numpy as np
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
    quadrotor_log,
    quadrotor_run,
    tensor,
)

import torchioc as ioc
from torchioc.experts import pose
from torchioc.forward import demonstrate, lqr
from torchioc.methods.paper.attitude_study import NINE_TERMS
from torchioc.methods.paper.iterates import WeightIterate, weight_direction
from torchioc.methods.paper.restarts import FirstCost
from torchioc.methods.paper.starts import ModelFreeStart
from torchioc.numerics.linalg import Randomness, ratio
from torchioc.systems import LinearSystem, rollout

EXAMPLE_START = {"R": 0.8, "W_V": [0.2664, 2 * -0.0526, 0.8623]}
FIRST_Q, FIRST_R = torch.eye(6, dtype=torch.float64), tensor([0.8, 0.5, 0.7]).diag()
DOUBLE_INTEGRATOR = LinearSystem([[0, 1], [0, 0]], [[0], [1]])


@cache
def quadrotor_start():
    problem = pose(quadrotor_run(), learner=quadrotor_log(), value_basis=NINE_TERMS)
    return ModelFreeStart(problem, problem.learner, quadrotor_run().x[::100])


def test_the_examples_of_the_method_page_run():
    page = (Path(__file__).parents[2] / "docs" / "method.md").read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["fit"].ok
    assert gain_error(names["fit"], names["system"]) < 1e-6


def test_the_updates_are_the_negative_gradients():
    random = Randomness(0)
    products, W_g, u, root = (random.normal(*shape) for shape in ((1, 5, 4), (3, 5), (3,), (3, 3)))
    R, W_V = (root @ root.T + 0.1 * torch.eye(3)).requires_grad_(), random.normal(4).requires_grad_()
    error = -0.5 * torch.linalg.solve((R + R.T) / 2, W_g @ products[0] @ W_V) - u
    error.square().sum().backward()
    iterate, E = (
        WeightIterate(*(part.detach().numpy() for part in (products, W_g, R, W_V))),
        error.detach().numpy(),
    )
    np.testing.assert_allclose(weight_direction(iterate.R_inverse, iterate.inputs(0), E), -R.grad)
    np.testing.assert_allclose(iterate.value_direction(0, E), -W_V.grad)


@pytest.mark.parametrize("gains", [{"alpha_V": 0.003}, {}])
def test_the_first_example_ends_where_the_papers_start_leads(gains):
    fit = ioc.fit(example_run(), g=EXAMPLE.g, method=ioc.Paper(**EXAMPLE_START, **gains))
    assert (fit.status, fit.method) == ("ok", "paper")
    torch.testing.assert_close(fit.Q_matrix, tensor([[0.666, 0.167], [0.167, 1]]), rtol=0, atol=1e-5)


def test_the_first_example_comes_back_without_a_model_on_the_device_of_the_data():
    demos, log = example_run(), example_log()
    with torch.device("meta"):
        fit = ioc.fit(demos, learner=log, input_basis=EXAMPLE.input_basis, method="paper")
    assert fit.ok
    assert distance_from_family(fit.Q_matrix) < 4e-4


def test_the_policy_features_of_the_first_example_are_derived_from_its_bases():
    problem = pose(example_run(), learner=example_log(), input_basis=EXAMPLE.input_basis)
    x, W_V = EXAMPLE.sample_starts(7, 0), tensor([0.3, -0.2, 0.9])
    features = ModelFreeStart(problem, problem.learner, x).features
    assert features(x).shape == (7, 4)
    expected = (EXAMPLE.input_basis(x) @ problem.value_basis.gradient(x, W_V)[..., None])[..., 0]
    torch.testing.assert_close(features(x) @ features.W_u(W_V).T, expected)


def test_the_quadrotor_starts_from_the_papers_value_weights():
    printed = [1.0043, 1.0034, 1.0074, 0.0044, 0.0034, 0.0074, 0.0087, 0.0069, 0.0147]
    np.testing.assert_allclose(
        quadrotor_start()(FirstCost(FIRST_Q, FIRST_R))[0].W_V, printed, rtol=0, atol=2e-4
    )


def test_the_recursion_for_the_gain_tracks_the_formula_with_the_true_g():
    start, random = quadrotor_start(), np.random.default_rng(0)
    iterate, _ = start(FirstCost(FIRST_Q, FIRST_R))
    for _ in range(500):
        turn = np.eye(3) + 0.01 * random.normal(size=(3, 3))
        iterate.move(turn @ iterate.R @ turn.T, iterate.W_V * (1 + 0.01 * random.normal(size=9)))
    expected = 0.5 * np.linalg.solve(
        iterate.R, QUADROTOR.B.numpy().T @ start.features.W_u(tensor(iterate.W_V)).numpy()
    )
    np.testing.assert_allclose(iterate.K, expected, rtol=0, atol=1e-7)


def test_the_quadrotor_converges_from_the_papers_first_cost():
    method = ioc.Paper(Q=FIRST_Q, R=FIRST_R)
    fit = ioc.fit(quadrotor_run(), learner=quadrotor_log(), value_basis=NINE_TERMS, method=method)
    assert fit.ok
    assert gain_error(fit, QUADROTOR) < 2.5e-4


def test_a_full_input_weight_is_found_where_no_diagonal_one_would_do():
    system = LinearSystem([[0, 1], [-1, 0.5]], [[1, 0.2], [0, 1]], R=[[1, 0.6], [0.6, 0.8]])
    demos = demonstrate(system, system.sample_starts(4, 0), clock(200, 0.02))
    problem = pose(demos, g=system.B)
    estimate = ioc.Paper(R=[[1, 0], [0, 1]], restarts=0).solve(problem)
    assert ratio(estimate.policy(demos.x) - demos.u, demos.u) < 1e-8


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_default_gains_suit_any_units_and_a_discount(unit):
    A, B = tensor([[0, unit], [0, 0]]), tensor([[0], [1 / unit]])
    K = lqr(A, B, tensor([1, unit**2]).diag(), 1.0, 0.3)[0]
    starts = tensor([[1, 0], [0, 1 / unit]])
    demos = rollout(LinearSystem(A, B), lambda x: -x @ K.T, starts, clock(300, 0.02))
    fit = ioc.fit(demos, g=B, discount=0.3, method="paper")
    assert fit.ok
    torch.testing.assert_close(lqr(A, B, fit.Q_matrix, fit.R, 0.3)[0], K, rtol=1e-6, atol=0)


def test_an_indefinite_cost_sends_it_back_a_bounded_number_of_times():
    demos = demonstrate(DOUBLE_INTEGRATOR, [[1, 0], [0, 1]], clock(300, 0.02))
    with pytest.warns(ioc.FitWarning, match="restarts"):
        stuck = ioc.fit(demos, g=DOUBLE_INTEGRATOR.B, method=ioc.Paper(W_V=[50, 1, 1], restarts=0))
    assert stuck.status == "not_converged"
    fit = ioc.fit(demos, g=DOUBLE_INTEGRATOR.B, method=ioc.Paper(W_V=[50, 1, 1]))
    assert fit.ok
    assert gain_error(fit, DOUBLE_INTEGRATOR) < 1e-6


def test_the_updates_stop_at_the_tolerance():
    problem = pose(example_run(), g=EXAMPLE.g)
    estimate = ioc.Paper(**EXAMPLE_START, alpha_V=0.003, tolerance=1e-3).solve(problem)
    x, u = problem.samples(1000)
    assert not estimate.outcome.stopped
    assert 1e-4 < (estimate.policy(x) - u).abs().max() / u.abs().max() <= 1e-3


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"alpha_V": 1e3}, "diverged"), ({"alpha_V": 1e-4, "iterations": 50}, "iterations")],
)
def test_updates_that_do_not_converge_name_the_setting(settings, message):
    with pytest.warns(ioc.FitWarning, match=message):
        assert ioc.fit(example_run(), g=EXAMPLE.g, method=ioc.Paper(**settings)).status == "not_converged"


def test_an_input_basis_that_one_value_function_cannot_show_is_refused():
    with pytest.raises(ioc.DataError, match="full row rank"):
        ioc.fit(example_run(), learner=example_log(), input_basis=ioc.Polynomial(1), method="paper")


@pytest.mark.parametrize(
    "settings",
    [
        {"alpha_R": 1.0},
        {"hjb": "enhanced"},
        {"Q": [[1, 0], [0, -1]]},
        {"W_V": [1, 2]},
        {"R": -1},
        {"restarts": -1},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ioc.DataError, match=next(iter(settings))):
        ioc.fit(example_run(), g=EXAMPLE.g, method=ioc.Paper(**settings))
