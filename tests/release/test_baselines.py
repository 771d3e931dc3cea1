"""The methods that the experiments compare with recover known costs."""

import math
from pathlib import Path
from runpy import run_path
from types import SimpleNamespace

import pytest
import torch

from torchioc.bases.custom import Custom
from torchioc.data.trajectories import Trajectories
from torchioc.forward import demonstrate, lqr
from torchioc.systems import LinearSystem

baselines = SimpleNamespace(**run_path(str(Path(__file__).parents[2] / "experiments" / "baselines.py")))
TIME = torch.linspace(0, 3, 100, dtype=torch.float64)


def test_self_et_al_recover_the_weights_of_their_own_example():
    def f(x):
        a, b = x.unbind(-1)
        return torch.stack([b, 4 * b - a * (math.pi / 2 + (5 * a).atan()) - 2.5 * a**2 / (1 + 25 * a**2)], -1)

    def g(x):
        return x.new_tensor([[0.0], [3.0]]).expand(len(x), 2, 1)

    def value_features(x):
        a, b = x.unbind(-1)
        return torch.stack([a**2, a**2 * (5 * a).atan(), b**2], -1)

    # The method looks at each sample alone, so any states will do.
    x = torch.stack([TIME.cos(), (3 * TIME).sin()], 1)
    demos = Trajectories(TIME, x, -3 * x[:, 1])
    weights = baselines.self_et_al(demos, f, g, Custom(value_features), Custom(torch.square))
    assert weights.W_V.tolist() == pytest.approx([math.pi / 2, 1, 1], abs=1e-9)
    assert weights.W_Q.tolist() == pytest.approx([0, 1], abs=1e-9)


def test_self_et_al_find_an_equivalent_cost_from_a_rank_deficient_stack():
    plant = LinearSystem.random(4, 2)
    system = LinearSystem(plant.A, plant.B, plant.Q_matrix, [[0.5, 0], [0, 2]])
    demos = demonstrate(system, system.sample_starts(6), TIME)
    assert baselines.gain_error(system, *baselines.self_et_al_quadratic(demos, system.A, system.B)) < 1e-8


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_the_semidefinite_program_finds_an_admissible_equivalent_cost(solver, reduced):
    system = LinearSystem.random(8, 3)
    K = baselines.regressed_gain(demonstrate(system, system.sample_starts(6), TIME))
    torch.testing.assert_close(K, lqr(system.A, system.B, system.Q_matrix, system.R)[0])
    Q, R = baselines.inverse_lqr(system.A, system.B, K, solver, reduced)
    assert torch.linalg.eigvalsh(Q)[0] > -1e-6
    assert baselines.gain_error(system, Q, R) < 1e-6


def test_a_gain_that_no_cost_explains_counts_as_a_failure():
    system = LinearSystem([[0, 1], [0, 0]], [[0], [1]])
    cost = baselines.inverse_lqr(system.A, system.B, system.A.new_tensor([[1, 1]]), "CLARABEL", False)
    assert baselines.gain_error(system, *cost) == math.inf
