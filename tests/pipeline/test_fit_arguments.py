"""Arguments that `fit` cannot use get the cause and the cure."""

import linear_cases as linear
import numpy as np
import pytest
import torch

import torchioc as ioc


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"g": None}, "Pass g.*or pass learner"),
        ({"learner": linear.demos()}, "drop one"),
        ({"g": [[0, 1]]}, r"shape \(1, 2\).*\(2, 1\)"),
        ({"g": [0, np.nan]}, "NaN"),
        ({"g": [0, 0]}, "Column 0 of g is zero"),
        ({"g": "B"}, "not an array"),
        ({"g": lambda x: x}, r"\(\.\.\., n, m\)"),
        ({"g": lambda x: x.numpy().nothing}, "g failed"),
        ({"f": np.eye(3)}, r"shape \(2, 2\)"),
        ({"f": lambda x: x[..., :1]}, "f returns 1 values"),
        ({"f": linear.A, "setpoint": [0, 1]}, "No input holds the plant"),
        ({"setpoint": [1, 2, 3]}, "length 2"),
        ({"input_limits": (1, -1)}, "low < high"),
        ({"input_limits": (50, 60)}, "too few samples within the input_limits"),
        ({"discount": -1}, "discount"),
        ({"seed": 0.5}, "whole number"),
        ({"structure": "sparse"}, "full, diagonal"),
        ({"method": "adam"}, "auto, convex, sgd, paper"),
        ({"method": ioc.SGD}, "auto, convex, sgd, paper"),
        ({"value_basis": "rbf"}, "polynomial, mlp"),
        ({"value_basis": "mlp", "method": "convex"}, 'Use method="sgd"'),
        ({"cost_basis": "mlp", "method": "paper"}, 'Use method="sgd"'),
        ({"cost_basis": lambda x: x.sum(-1)}, "cost_basis returned shape"),
        ({"cost_basis": ioc.Polynomial(terms=["x1*x2"]), "structure": "diagonal"}, "only cross terms"),
        ({"cost_basis": ioc.Polynomial(degree=90)}, "limit"),
        ({"design": ioc.Design(period=1e-12)}, "design.period"),
        ({"design": ioc.Design(period=1e12)}, "design.period"),
        ({"design": ioc.Design(horizon=10)}, "design.period"),
        ({"design": ioc.Design(rate=True), "method": "sgd"}, "convex"),
        ({"cost": {"effort": abs}}, "nn.Terms"),
        ({"limits": (-1, 1)}, "Pass Limits"),
        ({"limits": ioc.Limits(inputs=(-9, 9)), "input_limits": (-9, 9)}, "Leave one"),
        ({"device": "nowhere"}, "Use another device"),
        ({"g": None, "learner": ioc.Trajectories([0, 1], [[0], [1]], [0, 1])}, "same signals"),
    ],
)
def test_unusable_arguments(arguments, words):
    with pytest.raises(ioc.DataError, match=words):
        ioc.fit(linear.demos(), **({"g": linear.B} | arguments))


def test_arrays_in_place_of_trajectories():
    with pytest.raises(ioc.DataError, match=r"Trajectories\(t, x, u\)"):
        ioc.fit(linear.runs(), g=linear.B)


def test_too_few_samples():
    with pytest.raises(ioc.DataError, match="too few samples"):
        ioc.fit(linear.demos(starts=[[1, 0]], steps=5), g=linear.B)


@pytest.mark.parametrize("idle", ["x", "u", "xu"])
@pytest.mark.parametrize("cost_basis", ["polynomial", torch.square])
def test_signals_that_are_zero_throughout(idle, cost_basis):
    t, x, u = linear.runs()
    demos = ioc.Trajectories(t, x * ("x" not in idle), u * ("u" not in idle))
    with pytest.raises(ioc.DataError, match="never"):
        ioc.fit(demos, g=linear.B, cost_basis=cost_basis)


def test_a_large_basis_is_refused_before_it_is_built():
    x = np.random.default_rng(0).normal(size=(200, 50))
    with pytest.raises(ioc.DataError, match="the limit is"):
        ioc.fit(
            ioc.Trajectories(np.arange(200), x, x[:, 0]), g=np.ones(50), value_basis=ioc.Polynomial(degree=8)
        )


def test_a_diagonal_structure_drops_the_cross_terms_of_a_quadratic_callable():
    def quadratic(x):
        return torch.stack([x[..., 0] ** 2, x[..., 0] * x[..., 1], x[..., 1] ** 2], -1)

    fit = ioc.fit(linear.demos(), g=linear.B, cost_basis=quadratic, structure="diagonal")
    assert (fit.status, fit.free_directions) == ("ok", 0)
    np.testing.assert_allclose(fit.Q_matrix, np.eye(2), atol=1e-8)
