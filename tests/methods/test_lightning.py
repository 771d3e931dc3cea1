"""Training as a Lightning user meets it: Trainers, logs, checkpoints, interrupts and several processes."""

import csv
import json
import logging
import os
import pickle
import signal
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import released
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.rank_zero import rank_zero_only
from torch.utils.data import DataLoader

import torchioc as ioc
from torchioc.experts import pose
from torchioc.forward import demonstrate
from torchioc.methods.sgd.conditions import as_trained
from torchioc.methods.sgd.minibatches import mean_squares
from torchioc.methods.sgd.trainer import hardware
from torchioc.numerics.linalg import ratio
from torchioc.pipeline.estimation import estimate as estimate_models
from torchioc.systems import LinearSystem

PLANT = LinearSystem.random(3, 2, seed=1)
DEMOS = demonstrate(PLANT, PLANT.sample_starts(24), 0.04 * torch.arange(101, dtype=torch.float64))
SMALL = ioc.MLP(width=6, depth=1, features=4)
BRIEF = ioc.SGD(steps=4, batch_size=32)
BARE = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


@pytest.fixture(scope="module")
def neural():
    return pose(DEMOS, g=PLANT.B, value_basis=SMALL, cost_basis=SMALL)


@pytest.fixture(scope="module")
def fixed():
    return pose(DEMOS, g=PLANT.B)


def train(problem, settings):
    return estimate_models(settings, [problem])[0]


class AtStep(Callback):
    def __init__(self, step, action):
        self.step, self.action = step, action

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        if trainer.global_step == self.step:
            self.action(module)


def interrupt(module):
    raise KeyboardInterrupt


def test_a_users_own_trainer_gives_a_judged_fit():
    module = ioc.lightning_module(DEMOS, g=PLANT.B)
    trainer = Trainer(max_epochs=-1, precision="64-true", **BARE)
    trainer.fit(module)
    fit = ioc.fit(DEMOS, g=PLANT.B, method=module)
    assert fit.ok
    assert ioc.verify(fit, PLANT).worst_error < 1e-6
    assert trainer.validate(module, verbose=False)[0]["validation_policy_error"] < 1e-6


@pytest.mark.parametrize("basis", [SMALL, lambda x: x.sin().square()], ids=["mlp", "callable"])
def test_validate_test_and_predict_see_the_gradient_of_V(basis):
    module = ioc.lightning_module(DEMOS, g=PLANT.B, value_basis=basis, cost_basis=SMALL, method=BRIEF)
    trainer = Trainer(max_epochs=2, **BARE)
    trainer.fit(module)
    estimate, x = module.estimate(), DEMOS.x[:20].clone().requires_grad_()
    slope = torch.autograd.grad(estimate.V(x).sum(), x)[0]
    predicted = torch.cat(trainer.predict(module, DataLoader(x.detach(), batch_size=8)))
    assert ratio(predicted + slope @ PLANT.B @ estimate.R.inverse() / 2, predicted) < 1e-10
    objective = module.curriculum.objective
    for run, name, rows in [
        (trainer.validate, "validation", module.curriculum.stages[-1].validation()),
        (trainer.test, "test", [objective.parts[0].rows_of(as_trained(module.curriculum.held_out[0]))]),
    ]:
        logged = run(module, verbose=False)[0]
        for part, square in mean_squares(objective.parts, rows).items():
            assert logged[f"{name}_{part}_error"] == pytest.approx(square.sqrt().item(), rel=1e-5)


@pytest.mark.parametrize("basis", ["polynomial", SMALL], ids=["fixed", "learnable"])
def test_the_samples_that_judge_a_module_are_kept_from_it(basis):
    module = ioc.lightning_module(DEMOS, g=PLANT.B, value_basis=basis)
    (trained,), (judged,) = module.curriculum.problems, module.curriculum.held_out
    assert isinstance(module.model, ioc.nn.CostModel)
    assert not torch.isin(judged.rows, trained.rows).any()
    assert len(judged.rows) == pytest.approx(len(DEMOS.t) / 5, rel=0.1)
    with pytest.raises(ioc.DataError, match="other bases"):
        ioc.fit(DEMOS, g=PLANT.B, cost_basis=ioc.Polynomial(4), method=module)


def test_training_is_silent_and_leaves_no_trace(neural, tmp_path, monkeypatch, capfd, caplog):
    monkeypatch.chdir(tmp_path)

    def state():
        level = logging.getLogger("lightning.pytorch").level
        return (
            torch.get_rng_state().tolist(),
            torch.get_default_dtype(),
            level,
            signal.getsignal(signal.SIGINT),
        )

    before, weights = state(), neural.value_basis.skip.weight.clone()
    with warnings.catch_warnings(record=True, action="always") as caught:
        train(neural, BRIEF)
    assert [str(warning.message) for warning in caught] == []
    assert (tuple(capfd.readouterr()), caplog.text, list(tmp_path.iterdir())) == (("", ""), "", [])
    assert state() == before
    assert torch.equal(neural.value_basis.skip.weight, weights)


def test_the_progress_bar_names_the_stage(fixed, capsys):
    train(fixed, replace(BRIEF, progress_bar=True))
    assert "policy stage" in capsys.readouterr().err


def test_a_seed_reproduces_a_fit_in_inference_mode_too():
    def fitted(seed):
        with warnings.catch_warnings(action="ignore", category=ioc.FitWarning):
            return ioc.fit(DEMOS, g=PLANT.B, cost_basis=SMALL, method=replace(BRIEF, steps=2), seed=seed).W_Q

    first, other = fitted(1), fitted(2)
    with torch.inference_mode():
        assert torch.equal(fitted(1), first)
    assert not torch.equal(first, other)


def test_logs_hold_the_history_and_no_fit_overwrites_another(fixed, tmp_path):
    settings = replace(BRIEF, log_dir=tmp_path, tensorboard=True)
    estimate = train(fixed, settings)
    train(fixed, replace(settings, steps=3))
    folder = tmp_path / "training" / "version_0"
    with (folder / "metrics.csv").open() as file:
        losses = [float(row["loss"]) for row in csv.DictReader(file)]
    assert losses == pytest.approx(estimate.outcome.history["policy loss"], rel=1e-5)
    assert list(folder.glob("events.out.tfevents*"))
    checkpoints = sorted(tmp_path.rglob("*.ckpt"))
    steps = [torch.load(path, weights_only=True)["global_step"] for path in checkpoints]
    assert len(steps) == 2
    assert steps[0] == BRIEF.steps + len(losses) - 1


@pytest.mark.parametrize(("kind", "step"), [("neural", 50), ("fixed", 151)])
def test_an_interrupted_fit_resumes_to_the_very_same_result(kind, step, request, tmp_path):
    settings = replace(BRIEF, steps=20 if kind == "neural" else 150, tolerance=1e-9)
    problem, handler = request.getfixturevalue(kind), signal.getsignal(signal.SIGINT)
    cut = train(problem, replace(settings, log_dir=tmp_path, trainer={"callbacks": AtStep(step, interrupt)}))
    assert "interrupted" in cut.outcome.stopped
    assert signal.getsignal(signal.SIGINT) is handler
    began_anew = AtStep(0, lambda module: pytest.fail("The fit started again."))
    resumed = train(
        problem, replace(settings, log_dir=tmp_path, resume=tmp_path, trainer={"callbacks": began_anew})
    )
    whole, again = train(problem, settings), train(problem, replace(settings, resume=tmp_path))
    for estimate in (resumed, again):
        assert estimate.outcome == whole.outcome
        assert torch.equal(estimate.R, whole.R)
        assert torch.equal(estimate.Q.weights, whole.Q.weights)


@pytest.mark.parametrize("case", ["numpy", "own logger", "no logger"])
def test_a_fit_resumes_quietly_whatever_wrote_it(fixed, tmp_path, case):
    logger = {"own logger": CSVLogger(tmp_path / "elsewhere"), "no logger": False}
    settings = ioc.SGD(steps=np.int64(120), learning_rate=np.float64(1e-2), batch_size=np.int32(32))
    trainer = {"max_epochs": 1} | ({"logger": logger[case]} if case in logger else {})
    assert train(fixed, replace(settings, log_dir=tmp_path / "logs", trainer=trainer)).outcome.stopped
    began_anew = AtStep(0, lambda module: pytest.fail("The fit started again."))
    with warnings.catch_warnings(record=True, action="always") as caught:
        resumed = train(fixed, replace(settings, resume=tmp_path / "logs", trainer={"callbacks": began_anew}))
    assert [str(warning.message) for warning in caught] == []
    assert not resumed.outcome.stopped


def test_sgd_trains_the_public_module_with_clipping_and_accumulation(neural):
    class Watch(Callback):
        def __init__(self):
            self.norms, self.batches = [], 0

        def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx):
            assert type(module) is ioc.PolicyMatching
            self.batches += 1
            if batch_idx % 3 == 2:
                gradients = [
                    weight.grad.flatten() for weight in module.parameters() if weight.grad is not None
                ]
                self.norms.append(float(torch.cat(gradients).norm()))

    watch = Watch()
    trainer = {"callbacks": watch, "gradient_clip_val": 1e-3, "accumulate_grad_batches": 3}
    assert "stopped" not in train(neural, replace(BRIEF, trainer=trainer)).outcome.stopped
    assert watch.batches == 3 * len(watch.norms) > 0
    assert watch.norms == pytest.approx([1e-3] * len(watch.norms), rel=1e-3)


def test_early_stopping_judges_each_stage_by_itself(neural):
    def stopped(steps, least_gain):
        stopping = EarlyStopping("validation_error", min_delta=least_gain, patience=1)
        return train(neural, replace(BRIEF, steps=steps, trainer={"callbacks": stopping})).outcome.stopped

    assert "early stopping" not in stopped(4, 0.0)
    assert "early stopping" in stopped(110, 10.0)


@pytest.mark.parametrize(("precision", "dtype"), [(32, torch.float32), ("64-true", torch.float64)])
def test_the_trainers_precision_is_that_of_training(fixed, neural, precision, dtype):
    seen = []
    look = AtStep(0, lambda module: seen.append((module.model.R.dtype, torch.get_default_dtype())))
    for problem in (fixed, neural):
        train(problem, replace(BRIEF, trainer={"precision": precision, "callbacks": look, "max_steps": 1}))
    assert seen == [(dtype, torch.get_default_dtype())] * 2


def test_a_checkpoint_of_another_fit_is_refused(fixed, neural, tmp_path):
    train(fixed, replace(BRIEF, log_dir=tmp_path))
    resumed = replace(BRIEF, resume=tmp_path)
    for problem, settings, word in [
        (pose(DEMOS, g=2 * PLANT.B), resumed, "other data"),
        (neural, resumed, "with other"),
        (fixed, replace(resumed, steps=9), "other steps"),
        (fixed, replace(resumed, optimizer="adam"), "other settings"),
        (fixed, replace(BRIEF, resume=tmp_path / "missing"), "no checkpoint"),
        (fixed, replace(BRIEF, resume=next(tmp_path.rglob("metrics.csv"))), "damaged"),
        (fixed, replace(BRIEF, log_dir=next(tmp_path.rglob("metrics.csv"))), "another log_dir"),
    ]:
        with pytest.raises(ioc.DataError, match=word):
            train(problem, settings)


@pytest.mark.parametrize("kind", ["neural", "fixed"])
def test_a_nan_is_reported_and_the_last_good_weights_are_kept(kind, request):
    poison = AtStep(3, lambda module: [weight.data.fill_(torch.nan) for weight in module.parameters()])
    estimate = train(request.getfixturevalue(kind), replace(BRIEF, trainer={"callbacks": [poison]}))
    assert "NaN" in estimate.outcome.stopped
    assert estimate.policy(DEMOS.x).isfinite().all()


def test_a_limit_of_the_trainer_makes_the_fit_not_converged():
    with pytest.warns(ioc.FitWarning, match="not_converged"):
        fit = ioc.fit(DEMOS, g=PLANT.B, value_basis=SMALL, method=ioc.SGD(trainer={"max_steps": 5}))
    assert fit.status == "not_converged"


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ({"optimizer": "newton"}, "soap"),
        ({"steps": -1}, "whole number"),
        ({"steps": 0}, "minibatch steps alone"),
        ({"learning_rate": 0}, "positive"),
        ({"precision": "half"}, "float32"),
        ({"tensorboard": True}, "log_dir"),
        ({"trainer": {"precision": 16}}, "precision"),
        ({"trainer": {"epochs": 3}}, "epochs"),
        ({"trainer": {"accelerator": "abacus"}}, "abacus"),
        ({"trainer": {"precision": "bf16-mixed"}}, "bf16-mixed"),
        ({"trainer": {"precision": 64}, "precision": "float32"}, "one of them"),
        ({"trainer": {"min_steps": 10**6}}, "min_steps"),
    ],
)
def test_bad_settings_are_explained(neural, arguments, word):
    with pytest.raises(ioc.DataError, match=word):
        train(neural, ioc.SGD(**arguments))


def terminate(module):
    signal.raise_signal(signal.SIGTERM)


def test_sigterm_leaves_a_checkpoint_and_ends_the_program(fixed, tmp_path):
    settings = replace(BRIEF, steps=150, log_dir=tmp_path)
    with pytest.raises(SystemExit) as stop:
        train(fixed, replace(settings, trainer={"callbacks": AtStep(5, terminate)}))
    assert stop.value.code == 143
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    assert torch.load(next(tmp_path.rglob("last.ckpt")))["global_step"] == 100
    assert train(fixed, replace(settings, resume=tmp_path)).outcome == train(fixed, settings).outcome


def test_sigterm_ends_the_command_with_the_estimate_so_far(command, tmp_path):
    (tmp_path / "scheduler.py").write_text(
        "import signal\n"
        "from lightning.pytorch import Callback\n"
        "class Preempt(Callback):\n"
        "    def on_train_batch_start(self, *arguments):\n"
        "        signal.raise_signal(signal.SIGTERM)\n"
    )
    done = command("system=linear", "method=sgd", "+trainer.callbacks=[{_target_:scheduler.Preempt}]")
    assert done.error == "143"
    assert ioc.load(done.folder / "fit.npz").status == "not_converged"
    assert list(done.folder.rglob("last.ckpt"))


def test_a_slurm_task_is_an_ordinary_process(command, fixed, tmp_path, monkeypatch):
    for name, value in {"SLURM_NTASKS": "4", "SLURM_PROCID": "1", "SLURM_JOB_NAME": "sweep"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(rank_zero_only, "rank", 1)  # as Lightning reads it when it is imported
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("of another job")
    assert not train(fixed, BRIEF).outcome.stopped
    done = command("system=linear", "method=sgd", "method.steps=8")
    assert done.result["status"] == "ok"
    assert list(done.folder.rglob("metrics.csv"))
    assert os.environ["SLURM_NTASKS"] == "4"


def test_lightnings_own_callbacks_and_flags_work(fixed, tmp_path):
    callbacks = [LearningRateMonitor(), ModelCheckpoint(tmp_path / "mine")]
    train(fixed, replace(BRIEF, log_dir=tmp_path, trainer={"callbacks": callbacks, "deterministic": True}))
    assert not torch.are_deterministic_algorithms_enabled()
    assert len(list(tmp_path.rglob("*.ckpt"))) == 2
    assert "lr-Soap" in next(tmp_path.rglob("metrics.csv")).read_text()


@pytest.mark.parametrize(
    ("given", "devices"),
    [
        ({}, [1]),
        ({"accelerator": "gpu", "devices": 1}, [1]),
        ({"devices": 2}, 2),
        ({"accelerator": "cpu"}, 1),
    ],
)
def test_training_stays_on_the_gpu_of_the_fit(given, devices):
    assert hardware(given, torch.device("cuda:1"))["devices"] == devices


def test_a_module_with_lambdas_can_be_sent_to_another_process():
    module = ioc.lightning_module(DEMOS, g=PLANT.B, f=lambda x: x @ PLANT.A.T, value_basis=SMALL)
    assert torch.equal(pickle.loads(pickle.dumps(module))(DEMOS.x), module(DEMOS.x))


def test_a_checkpoint_of_the_first_release_is_a_warm_start():
    path, seen = Path(__file__).parents[1] / "fixtures" / "release_0.1.0" / "mlp.ckpt", []

    def look(module):
        seen.append(module.model.V.basis.skip.weight.clone())
        raise KeyboardInterrupt

    saved = torch.load(path)
    with pytest.warns(ioc.FitWarning):
        released.train("mlp", resume=path, trainer={"callbacks": AtStep(saved["global_step"], look)})
    assert torch.equal(seen[0], saved["state_dict"]["objective.V.basis.skip.weight"])


DISTRIBUTED = """
import json, os, lightning, torch, torchioc as ioc
from torchioc.systems import LinearSystem

plant = LinearSystem.random(3, 2, seed=1)
demos = ioc.Trajectories(*torch.load("demos.pt"))
trainer = {"strategy": "ddp", "devices": 2}
method = ioc.SGD(steps=40, batch_size=128, learning_rate=0.02, log_dir="logs", trainer=trainer)
fits = [ioc.fit(demos, g=plant.B, cost_basis=basis, method=method) for basis in (ioc.MLP(8, 1), "polynomial")]
module = ioc.PolicyMatching(ioc.nn.CostModel(3, 2, plant.B))
quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
own = lightning.Trainer(max_steps=300, accelerator="cpu", accumulate_grad_batches=2, **trainer, **quiet)
own.fit(module, ioc.DemonstrationData(demos))
torch.save(module(demos.x).detach(), f"inputs{os.environ.get('LOCAL_RANK', 0)}.pt")
with open(f"rank{os.environ.get('LOCAL_RANK', 0)}.json", "w") as file:
    json.dump([[fit.status, ioc.verify(fit, plant, tolerance=1e-4).forward_error] for fit in fits], file)
torch.distributed.barrier()
"""


def test_two_processes_reach_the_accuracy_of_one(tmp_path):
    torch.save([torch.stack(parts) for parts in zip(*DEMOS, strict=True)], tmp_path / "demos.pt")
    (tmp_path / "script.py").write_text(DISTRIBUTED)
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"}
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    first, second = (json.loads((tmp_path / f"rank{rank}.json").read_text()) for rank in (0, 1))
    method = ioc.SGD(steps=40, batch_size=128, learning_rate=0.02)
    alone = ioc.fit(DEMOS, g=PLANT.B, cost_basis=ioc.MLP(8, 1), method=method)
    assert first == second
    inputs = [torch.load(tmp_path / f"inputs{rank}.pt") for rank in (0, 1)]
    assert torch.equal(*inputs)
    assert ratio(inputs[0] - DEMOS.u, DEMOS.u) < 0.01
    (neural_status, neural_error), (fixed_status, fixed_error) = first
    assert neural_status == fixed_status == alone.status == "ok"
    assert neural_error < max(2 * ioc.verify(alone, PLANT, tolerance=1e-4).forward_error, 2e-3)
    assert fixed_error < 1e-6
    assert sorted(path.name for path in (tmp_path / "logs" / "training").iterdir()) == [
        "version_0",
        "version_1",
    ]
