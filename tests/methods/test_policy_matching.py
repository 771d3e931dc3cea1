"""`PolicyMatching` and `DemonstrationData` in a user's own Trainer."""

import pickle
from collections import Counter

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from scipy.linalg import solve_continuous_are
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader, TensorDataset

import torchioc as ioc
from torchioc.forward import dlqr
from torchioc.numerics.linalg import ratio
from torchioc.systems import DiscreteSystem, LinearSystem, rollout

PLANT = LinearSystem.random(2, 2, seed=1)
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def gain(A, B, Q, R):
    P = torch.from_numpy(solve_continuous_are(*(M.detach().double().numpy() for M in (A, B, Q, R))))
    return torch.linalg.solve(R.double(), B.T @ P)


K = gain(PLANT.A, PLANT.B, PLANT.Q_matrix, PLANT.R)
DEMOS = rollout(PLANT, lambda x: -x @ K.T, PLANT.sample_starts(24), torch.linspace(0, 3, 101))


def loader(x=DEMOS.x, u=DEMOS.u):
    return DataLoader(TensorDataset(x, u), 128, shuffle=True, generator=torch.Generator().manual_seed(0))


def trained(module, steps, data=None, **options):
    trainer = Trainer(max_steps=steps, enable_model_summary=False, **QUIET | options)
    trainer.fit(module, data or ioc.DemonstrationData(DEMOS))
    return trainer


def new_module(kind=ioc.PolicyMatching, **arguments):
    return kind(ioc.nn.CostModel(2, 2, PLANT.B, **arguments))


@pytest.mark.parametrize(
    ("basis", "steps", "options"),
    [
        ("polynomial", 300, {"gradient_clip_val": 1.0, "accumulate_grad_batches": 2}),
        ("mlp", 700, {"precision": "64-true"}),
    ],
)
def test_the_policy_is_matched_and_the_head_gives_the_gain_back(basis, steps, options):
    module = new_module(value_basis=basis)
    trained(module, steps, loader(), **options)
    assert ratio(module(DEMOS.x) - DEMOS.u, DEMOS.u) < 0.01
    module.model.fit_head(DEMOS)
    fit = ioc.assess(module.model, DEMOS)
    assert fit.ok
    assert ratio(gain(PLANT.A, PLANT.B, fit.Q_matrix, fit.R) - K, K) < 0.02


def test_the_defaults_hold_in_any_units():
    states, inputs = torch.tensor([100, 0.1]), torch.tensor([0.01, 3])
    module = ioc.PolicyMatching(ioc.nn.CostModel(2, 2, PLANT.B * states[:, None] / inputs))
    trained(module, 1000, ioc.DemonstrationData(DEMOS.with_values(DEMOS.x * states, DEMOS.u * inputs)))
    assert ratio(module(DEMOS.x * states) / inputs - DEMOS.u, DEMOS.u) < 0.01


def test_a_discrete_policy_is_matched():
    F, G = torch.eye(2) + 0.1 * PLANT.A, 0.1 * PLANT.B[:, :1]
    u = -DEMOS.x @ dlqr(F, G, torch.eye(2), 1.0)[0].T
    plant = DiscreteSystem(lambda x, u: x @ F.T.to(x) + u @ G.T.to(x), 2, 1, 0.1)
    module = ioc.PolicyMatching(ioc.nn.CostModel(2, 1, plant))
    trained(module, 300, loader(u=u[:, 0]))
    assert ratio(module(DEMOS.x) - u, u) < 0.01


class Penalised(ioc.PolicyMatching):
    def training_step(self, batch, batch_idx):
        return super().training_step(batch, batch_idx) + self.model.V.weights.square().sum()


class WithAdam(ioc.PolicyMatching):
    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.05)


def test_a_subclass_may_add_a_penalty_or_bring_its_optimiser():
    usual, penalised, adam = map(new_module, (ioc.PolicyMatching, Penalised, WithAdam))
    trainers = [trained(module, 150) for module in (usual, penalised, adam)]
    assert penalised.model.V.weights.norm() < 0.8 * usual.model.V.weights.norm()
    assert trainers[2].optimizers[0].param_groups[0]["lr"] == 0.05
    assert ratio(adam(DEMOS.x) - DEMOS.u, DEMOS.u) < 0.1
    assert type(pickle.loads(pickle.dumps(penalised))) is Penalised


def test_a_checkpoint_loads_to_the_same_policy_and_resumes_to_the_same_end(tmp_path):
    half = ModelCheckpoint(tmp_path, "half", every_n_epochs=3, save_on_train_epoch_end=True)
    module, resumed = new_module(value_basis="mlp"), new_module(value_basis="mlp")
    ordered = DataLoader(TensorDataset(DEMOS.x, DEMOS.u), 128)
    trained(module, 70, ordered, callbacks=half, enable_checkpointing=True).save_checkpoint(
        tmp_path / "end.ckpt"
    )
    fresh = ioc.nn.CostModel(2, 2, PLANT.B, value_basis="mlp", seed=5)
    loaded = ioc.PolicyMatching.load_from_checkpoint(tmp_path / "end.ckpt", model=fresh, weights_only=True)
    assert torch.equal(loaded(DEMOS.x), module(DEMOS.x))
    Trainer(max_steps=70, **QUIET).fit(resumed, ordered, ckpt_path=tmp_path / "half.ckpt")
    assert torch.equal(resumed(DEMOS.x), module(DEMOS.x))


def test_the_loss_needs_no_trainer_and_is_one_for_no_input():
    module = new_module()
    module.model.assign(W_V=torch.zeros(3))
    assert module.training_step((DEMOS.x, DEMOS.u), 0).item() == pytest.approx(1)


def test_early_stopping_sees_the_validation_error():
    module, stopping = new_module(), EarlyStopping("validation_error", stopping_threshold=0.05, patience=99)
    trainer = trained(module, 1500, callbacks=stopping)
    assert trainer.global_step < 500
    assert trainer.test(module, loader(), verbose=False)[0]["test_error"] < 0.1


class HostReads(TorchFunctionMode, Callback):
    """Counts from the second hundred steps on, with the validation at each epoch's end."""

    NAMES = ("item", "__float__", "__bool__", "__int__", "__index__", "tolist", "numpy", "nonzero")

    def __init__(self):
        super().__init__()
        self.reads = Counter()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.reads.update({func.__name__} & set(self.NAMES))
        return func(*args, **kwargs or {})

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        if trainer.global_step == 100:
            self.__enter__()

    def on_train_end(self, trainer, module):
        self.__exit__(None, None, None)


@pytest.mark.parametrize("own_data", [False, True])
def test_a_step_reads_next_to_nothing_back_to_the_host(own_data):
    bases, counter = {"value_basis": ioc.MLP(6, 1), "cost_basis": ioc.MLP(6, 1)}, HostReads()
    if own_data:
        module = ioc.lightning_module(DEMOS, g=PLANT.B, **bases)
        Trainer(max_steps=300, callbacks=counter, **QUIET).fit(module)
    else:
        trained(
            new_module(**bases), 300, loader(DEMOS.x.repeat(3, 1), DEMOS.u.repeat(3, 1)), callbacks=counter
        )
    assert counter.reads.total() <= 0.1 * 200, counter.reads


def test_the_data_keep_whole_runs_for_validation_and_no_padded_input():
    t, x, u = map(torch.stack, zip(*DEMOS, strict=True))
    data = ioc.DemonstrationData(ioc.Trajectories(t, x + 3, u[:, :-1] - 1), 64, setpoint=3, steady_input=-1)
    states, inputs = map(torch.cat, zip(*data.train_dataloader(), strict=True))
    assert len(states) == 22 * 100
    torch.testing.assert_close(inputs, -states @ K.T)
    validated = torch.cat([batch[0] for batch in data.val_dataloader()])
    torch.testing.assert_close(validated, x[[6, 18], :-1].flatten(0, 1))


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda: ioc.PolicyMatching(torch.nn.Linear(2, 2)), "no CostModel"),
        (lambda: ioc.DemonstrationData(DEMOS.x), "Trajectories"),
        (lambda: ioc.DemonstrationData(DEMOS, 0), "batch_size"),
        (lambda: Trainer(max_steps=1, **QUIET).fit(new_module()), "DataLoader"),
        (lambda: ioc.fit(DEMOS, g=PLANT.B, method=new_module()), "assess"),
        (lambda: trained(new_module(), 1, DataLoader(DEMOS.x, 8)), "pair"),
        (lambda: trained(new_module(), 1, loader(u=DEMOS.u[:, :1])), "2 inputs"),
        (lambda: trained(new_module(), 1, precision="bf16-mixed"), "bf16-mixed"),
        (lambda: trained(ioc.lightning_module(DEMOS, g=PLANT.B), 1, loader()), "its own data"),
    ],
)
def test_what_cannot_work_is_refused_by_name(action, words):
    with pytest.raises(ioc.DataError, match=words):
        action()
