"""The model-free forward solver, against solutions that a model gives."""

from functools import cache

import pytest
import torch
from learner_cases import EXAMPLE, clock, example_log, probed_log, tensor

from torchioc import MLP, DataError
from torchioc.forward import integral_rl, lqr
from torchioc.systems import LinearSystem, rollout

UNSTABLE = LinearSystem([[0, 1, 0], [2, 0, 1], [0, 0, -3]], [[0, 0], [1, 0.5], [0, 2]])
Q, R = tensor([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 0.3]]), tensor([[1, 0.3], [0.3, 0.5]])


@cache
def open_loop_log():
    return probed_log(UNSTABLE, lambda x: 0 * x[:, :2], UNSTABLE.sample_starts(8, 0), 30, 0.02, 2.0)


def example_features(x):
    return torch.cat([x, x * torch.cos(2 * x[..., :1])], -1)


@pytest.mark.parametrize(("discount", "span"), [(0.0, 1), (0.7, 4)])
def test_it_solves_the_riccati_equation_of_an_unstable_plant_from_open_loop_runs(discount, span):
    learned = integral_rl(open_loop_log(), Q, R, discount=discount, span=span)
    K, P = lqr(UNSTABLE.A, UNSTABLE.B, Q, R, discount)
    x = UNSTABLE.sample_starts(5, 3)
    torch.testing.assert_close(learned(x), -x @ K.T, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(learned.V(x), (x @ P * x).sum(1), rtol=1e-6, atol=0)
    assert learned.residual < 1e-6


def test_it_finds_the_first_examples_policy_and_value_on_the_device_of_the_record():
    record = example_log()
    with torch.device("meta"):
        learned = integral_rl(
            record, EXAMPLE.Q, 1.0, policy_basis=example_features, first_policy=lambda x: -4 * x[..., 1:]
        )
    torch.testing.assert_close(learned.K, tensor([[0, 2, 0, 1]]), rtol=0, atol=2e-4)
    torch.testing.assert_close(learned.W_V, tensor([0.5, 0, 1]), rtol=0, atol=2e-4)


def test_pure_feedback_is_refused():
    K = lqr(UNSTABLE.A, UNSTABLE.B, Q, R)[0]
    record = rollout(UNSTABLE, lambda x: -x @ K.T, UNSTABLE.sample_starts(6, 0), clock(100, 0.01))
    with pytest.raises(DataError, match="determines only 6 of the 12"):
        integral_rl(record, Q, R)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"first_policy": lambda x: 0 * x[..., :2]}, "does not stabilise"),
        ({"iterations": 2}, "did not converge"),
        ({"first_policy": lambda x: x}, "first_policy"),
        ({"policy_basis": lambda x: torch.cat([x, x], -1)}, "determines only"),
        ({"value_basis": MLP()}, "fixed features"),
        ({"R": -R}, "positive definite"),
        ({"Q": lambda x: x}, "Q"),
        ({"record": None}, "Pass Trajectories"),
        ({"span": 0}, "span"),
    ],
)
def test_what_cannot_give_the_optimal_policy_is_refused(arguments, message):
    with pytest.raises(DataError, match=message):
        integral_rl(**{"record": open_loop_log(), "Q": Q, "R": R} | arguments)


def test_a_short_record_is_refused():
    record = probed_log(UNSTABLE, lambda x: 0 * x[:, :2], UNSTABLE.sample_starts(1, 0), 10, 0.02, 1.0)
    with pytest.raises(DataError, match="Record for longer"):
        integral_rl(record, Q, R)
