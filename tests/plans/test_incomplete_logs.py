"""Costs on an infinite horizon, from logs without inputs or without some of the states."""

import pytest
import torch
from planned import Swing, draws, error, holds, noisy, stacked, tensor

import torchioc as ioc
from torchioc import DataError, Design, Trajectories
from torchioc.forward import demonstrate, dlqr, lqr
from torchioc.systems.sampling import zero_order_hold

pytestmark = pytest.mark.filterwarnings("ignore::torchioc.FitWarning")

A = tensor([[0, 1, 0, 0], [0, -0.1, -1.96, 0], [0, 0, 0, 1], [0, 0.2, 23.5, 0]])
B, Q, R = tensor([[0], [1], [0], [-2]]), tensor([20, 2, 100, 4]).diag(), tensor([[1]])
K, POSITIONS = lqr(A, B, Q, R)[0], [0, 2]
T = torch.linspace(0, 4, 201).double()


def runs(loop, count=4):
    return torch.einsum(
        "tij,rj->rti", torch.matrix_exp(loop * T[:, None, None]), 0.2 * draws(count, len(loop))
    )


def cart(x, **arguments):
    return ioc.fit(Trajectories(T, x), **{"f": A, "g": B, "structure": "diagonal"} | arguments)


@pytest.mark.parametrize("structure", ["diagonal", "full"])
def test_the_cart_from_its_two_positions(structure):
    fit = cart(runs(A - B @ K)[..., POSITIONS], observed=POSITIONS, structure=structure)
    assert fit.ok
    assert fit.method == "matching"
    assert error(fit.Q_matrix, Q) < 1e-4
    assert error(lqr(A, B, fit.Q_matrix, fit.R)[0], K) < 1e-5
    assert error(fit.K, K) < 1e-5
    assert fit.free_directions == (6 if structure == "full" else 0)
    x = draws(5, 4)
    assert error(fit.V(x), (x @ lqr(A, B, Q, R)[1] * x).sum(1)) < 1e-4


def test_noisy_positions(tmp_path):
    fit = cart(noisy(runs(A - B @ K, 8)[..., POSITIONS], 0.005), observed=POSITIONS)
    assert fit.ok
    assert error(fit.K, K) < 0.006
    assert holds(fit.intervals["K"], K)
    fit.save(tmp_path / "fit.npz")
    loaded = ioc.load(tmp_path / "fit.npz")
    new = loaded.plan([0.1, 0, 0.1, 0], T[:20])
    assert error(new.u, loaded.policy(new.x)) < 1e-4
    titles = [panel.get_title() for panel in loaded.plot()["replanning"].axes]
    assert titles == ["x1", "x2 (not logged)", "x3", "x4 (not logged)", "u (not logged)"]


def test_inputs_with_some_states_in_another_order_and_about_a_setpoint():
    x, setpoint = runs(A - B @ K), tensor([2, 0, 0, 0])
    log = Trajectories(T, (x + setpoint)[..., [2, 0]], -x @ K.T, ["angle", "place"])
    fit = ioc.fit(log, f=A, g=B, observed=[2, 0], setpoint=setpoint, structure="diagonal")
    assert fit.ok
    assert error(fit.K, K) < 1e-4
    assert fit.state_names == ["place", "x2", "angle", "x4"]


def test_a_discrete_design():
    Ad, Bd = zero_order_hold(A, B, 0.02)
    gain, x = dlqr(Ad, Bd, Q, R)[0], [0.2 * draws(4, 4)]
    for _ in T[1:]:
        x.append(x[-1] @ (Ad - Bd @ gain).T)
    fit = cart(torch.stack(x, 1)[..., POSITIONS], observed=POSITIONS, design=Design(period=0.02))
    assert fit.ok
    assert error(fit.Q_matrix, Q) < 1e-5
    assert error(fit.K, gain) < 1e-6


def test_a_part_that_never_shows_is_underdetermined():
    pair = torch.block_diag(*[tensor([[0, 1], [0, 0]])] * 2), torch.block_diag(*[tensor([[0], [1]])] * 2)
    x = runs(pair[0] - pair[1] @ lqr(*pair, Q / 10, torch.eye(2).double())[0])
    fit = cart(x[..., :1], f=pair[0], g=pair[1], observed=[0])
    assert fit.status == "underdetermined"
    assert "more of the states" in fit.advice


def test_a_gain_that_no_cost_gives_is_not_ok():
    plant = tensor([[0, 1], [0, 0]]), tensor([[0], [1]])
    x = runs(plant[0] - plant[1] @ tensor([[4, 1]]))  # too little damping: K₂² < 2K₁
    assert cart(x[..., :1], f=plant[0], g=plant[1], observed=[0]).status == "not_optimal"


def test_a_nonlinear_loop_without_inputs():
    swing = Swing()

    def features(x):
        return torch.stack([1 - x[..., 0].cos(), (1 + x[..., 1] ** 2).sqrt()], -1)

    t, x, u = stacked(demonstrate(swing, 0.5 * swing.sample_starts(4), T[:100:4]))
    fit = ioc.fit(Trajectories(t, x), g=swing, cost_basis=features, value_basis=ioc.Polynomial(4))
    assert fit.ok
    assert error(fit.W_Q, tensor([8, 4])) < 1e-3
    assert error(fit.policy(x), u) < 0.02


def test_a_log_without_inputs_needs_a_whole_model():
    with pytest.raises(DataError, match="Pass f"):
        cart(runs(A - B @ K), f=None)


def test_matching_takes_a_complete_log_too():
    x = runs(A - B @ K)
    log = Trajectories(T, x, -x @ K.T)
    fit = ioc.fit(log, f=A, g=B, structure="diagonal", method="matching")
    assert (fit.status, fit.method) == ("ok", "matching")
    assert error(fit.Q_matrix, Q) < 1e-3
    with pytest.raises(DataError, match="needs f"):
        ioc.fit(log, g=B, method="matching")
