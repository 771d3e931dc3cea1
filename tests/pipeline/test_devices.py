"""Every kind of fit on an emulated GPU, and the command that checks a real one."""

import numpy as np
import pytest
import torch
from emulated_device import DEVICE, emulated_gpu
from torch import nn

import torchioc as ioc
from torchioc.cli import device_check
from torchioc.cli.device_check import CHECKS, check_device
from torchioc.forward import demonstrate, integral_rl, lqr
from torchioc.systems import DiscreteSystem, LinearSystem, Pendulum, System, rollout

pytestmark = pytest.mark.filterwarnings("ignore::torchioc.FitWarning")


@pytest.fixture(autouse=True)
def gpu():
    with emulated_gpu():
        yield


def on_gpu(values):
    return torch.tensor(values, dtype=torch.float64, device=DEVICE)


def test_the_emulation_keeps_cudas_rules():
    here, there = torch.ones(2, 2), torch.ones(2, 2).to("cuda")
    assert {t.device for t in (there.T, there[here > 0], there * here[0, 0], nn.Parameter(there))} == {DEVICE}
    assert there.cpu().numpy().sum() == 4
    for mixed in (lambda: here + there, lambda: here[there > 0], lambda: torch.cat([there, here])):
        with pytest.raises(RuntimeError, match="same device"):
            mixed()
    with pytest.raises(TypeError, match="numpy"):
        np.asarray(there)


@pytest.mark.parametrize("kind", [kind for kind in CHECKS if kind != "large"])
def test_a_fit_stays_on_the_device_and_can_be_read_and_saved(kind, tmp_path):
    fit = CHECKS[kind][0](DEVICE)
    assert fit.ok or kind == "neural", fit.summary()  # that one trains for a few steps only
    assert fit.R.device == fit.Q(np.ones(len(fit.setpoint))).device == DEVICE
    assert fit.status in fit.summary()
    assert fit.to_dict()["R"] == fit.R.tolist()
    fit.save(tmp_path / "fit.npz")
    for device in (torch.device("cpu"), DEVICE):
        loaded = ioc.load(tmp_path / "fit.npz", device=device)
        assert (loaded.R.device, loaded.R.tolist()) == (device, fit.R.tolist())


def test_a_report_its_ranges_and_verification(tmp_path):
    fit = CHECKS["linear"][0](DEVICE)
    fit.report(tmp_path / "report.html")
    assert fit.equivalent_costs().ranges()["R"][0].device == DEVICE
    assert ioc.verify(fit, device_check._plant()).worst_error < 1e-6


def test_an_integrator_is_found():
    A, B = np.array([[0, 1, 0], [-1, -1, 0], [1, 0, 0.0]]), np.array([[0], [1.0], [0]])
    runs = demonstrate(LinearSystem(A, B), LinearSystem(A, B).sample_starts(3), np.arange(200) / 50)
    log = ioc.Trajectories(*zip(*((t, x[:, :2], u) for t, x, u in runs), strict=True))
    fit = ioc.fit(log, g=B[:2], f=A[:2, :2], structure="diagonal", device=DEVICE)
    np.testing.assert_allclose(fit.Q_matrix.cpu(), np.eye(3), atol=0.01)


def test_a_cost_basis_that_closes_over_a_device_tensor():
    weights = on_gpu([1.0, 2.0])
    fit = ioc.fit(
        device_check._converse_log(2, 1, 30),
        ioc.systems.ConverseSystem(2, 1).G,
        value_basis="mlp",
        cost_basis=lambda x: weights * x.square(),
        method=ioc.SGD(steps=10, finish_steps=0),
        device=DEVICE,
    )
    assert fit.Q(weights).isfinite()


class Layered(System):
    """x' = −x + u."""

    def __init__(self):
        super().__init__(1, 1)
        self.layer = nn.Linear(1, 1, bias=False)
        nn.init.constant_(self.layer.weight, -1)

    def f(self, x):
        return self.layer(x)

    def g(self, x):
        return torch.ones_like(x)[..., None]


@pytest.mark.parametrize("home", ["cpu", DEVICE])
def test_a_system_that_holds_a_layer(home):
    system = Layered().to(home)
    runs = rollout(system, torch.neg, on_gpu([[1.0]]), np.arange(60) / 50, tolerance=1e-9)
    for device in ("cpu", DEVICE):
        fit = ioc.fit(runs, g=system, device=device)
        assert float(fit.Q_matrix) == pytest.approx(3)
        assert ioc.verify(fit, system, expert=runs).worst_error < 1e-6
    assert system.layer.weight.device == torch.device(home)


@pytest.mark.parametrize("kind", ["module", "closure", "fit"])
@pytest.mark.parametrize("held", [False, True])
def test_a_device_policy_is_rolled_out_from_cpu_starts(kind, held):
    gain, module = on_gpu([[-1.0]]), Layered().layer.to(DEVICE)
    fitted = ioc.inverse_lqr(0 * gain, -gain, -gain).policy
    policy = {"module": module, "closure": lambda x: x @ gain, "fit": fitted}[kind]
    runs = rollout(LinearSystem([[0.0]], [[1.0]]), policy, [1.0], [0, 0.5], held=held)
    assert float(runs.x[-1]) == pytest.approx(0.5 if held else np.exp(-0.5))


def test_the_forward_solvers_and_their_gradients():
    system, weight = Pendulum().to(DEVICE), on_gpu([[4.0]]).requires_grad_()
    assert demonstrate(system, on_gpu([0.3, 0]), [0, 1]).x.device == DEVICE
    K, _ = lqr(0 * weight.detach(), [[1.0]], weight, 1.0)
    loop = ioc.nn.ClosedLoop(LinearSystem([[0.0]], [[1.0]]), lambda x: -x @ K.T)
    loop(on_gpu([1.0]), [0, 1])[0][0, -1, 0].backward()
    assert float(weight.grad) == pytest.approx(-np.exp(-2) / 4)
    record = ioc.systems.run_plant(
        ioc.systems.SimulatedPlant(Layered().to(DEVICE), 0.02), lambda x, k, run: [np.sin(k)], [1.0], 100
    )
    record = record.with_values(record.x.to(DEVICE), record.u.to(DEVICE))
    assert float(integral_rl(record, 3.0, 1.0).K) == pytest.approx(1, rel=1e-3)


def test_a_nonlinear_discrete_cost_is_verified():
    system = DiscreteSystem(lambda x, u: x.sin() + u, 1, 1, period=0.1)
    system.Q = lambda x: (x**2 - x.sin() ** 2 / 2)[..., 0]
    assert ioc.verify(system.to(DEVICE), system, expert=lambda x: -x.sin() / 2).worst_error < 1e-5


def test_a_model_of_ones_own_is_trained_and_assessed():
    plant, log = device_check._plant(), device_check._log()
    model = ioc.nn.CostModel(3, 2, plant.B).double().to(DEVICE)
    model.assign(
        plant.R.to(DEVICE),
        model.V.basis.weights(lqr(plant.A, plant.B, plant.Q_matrix, plant.R)[1].to(DEVICE)),
    )
    model.fit_head(log)
    assert ioc.assess(model, log).ok


def test_the_command_compares_with_the_cpu(capsys, monkeypatch):
    assert check_device("cuda", ["stream"])
    assert "Every fit agrees" in capsys.readouterr().out
    drifting = lambda on: ioc.inverse_lqr([[0.0]], [[1.0]], [[1.0 if on.type == "cpu" else 1.01]])  # noqa: E731
    monkeypatch.setitem(CHECKS, "stream", (drifting, 1e-4))
    assert not check_device("cuda", ["stream"])
    assert "differ from the CPU's: stream" in capsys.readouterr().out
    with pytest.raises(ioc.DataError, match="cannot hold float64"):
        check_device("abacus")
