"""Training as a Lightning user meets it: Trainers, logs, checkpoints, interrupts and several processes."""

import csv
import json
import logging
import os
import signal
import subprocess
import sys
import warnings
from dataclasses import replace

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from torch.utils.data import DataLoader

import torchioc as ioc
from torchioc.forward import demonstrate
from torchioc.linalg import ratio
from torchioc.methods.sgd.trainer import train
from torchioc.posing import stage
from torchioc.systems import LinearSystem

PLANT = LinearSystem.random(3, 2, seed=1)
DEMOS = demonstrate(PLANT, PLANT.sample_starts(24), 0.04 * torch.arange(101, dtype=torch.float64))
SMALL = ioc.MLP(width=6, depth=1, features=4)
BRIEF = ioc.SGD(steps=8, batch_size=32)
BARE = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


@pytest.fixture(scope="module")
def neural():
    return stage(DEMOS, g=PLANT.B, value_basis=SMALL, cost_basis=SMALL).problem


@pytest.fixture(scope="module")
def fixed():
    return stage(DEMOS, g=PLANT.B).problem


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
    objective = module.objective
    for run, name, rows in [
        (trainer.validate, "validation", objective.validation),
        (trainer.test, "test", objective.test_rows()),
    ]:
        logged = run(module, verbose=False)[0]
        for part in ("policy", "cost"):
            assert logged[f"{name}_{part}_error"] == pytest.approx(
                objective.error(rows, part).item(), rel=1e-5
            )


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
    assert losses == pytest.approx(estimate.history["policy loss"], rel=1e-5)
    assert list(folder.glob("events.out.tfevents*"))
    checkpoints = sorted(tmp_path.rglob("*.ckpt"))
    steps = [torch.load(path, weights_only=True)["global_step"] for path in checkpoints]
    assert len(steps) == 2
    assert steps[0] == BRIEF.steps + len(losses) - 1


@pytest.mark.parametrize(("kind", "step"), [("neural", 12), ("neural", 43), ("fixed", 10)])
def test_an_interrupted_fit_resumes_to_the_very_same_result(kind, step, request, tmp_path):
    problem, handler = request.getfixturevalue(kind), signal.getsignal(signal.SIGINT)
    cut = train(problem, replace(BRIEF, log_dir=tmp_path, trainer={"callbacks": AtStep(step, interrupt)}))
    assert "interrupted" in cut.stopped
    assert signal.getsignal(signal.SIGINT) is handler
    began_anew = AtStep(0, lambda module: pytest.fail("The fit started again."))
    resumed = train(
        problem, replace(BRIEF, log_dir=tmp_path, resume=tmp_path, trainer={"callbacks": began_anew})
    )
    whole, again = train(problem, BRIEF), train(problem, replace(BRIEF, resume=tmp_path))
    for estimate in (resumed, again):
        assert (estimate.history, estimate.stopped) == (whole.history, whole.stopped)
        assert torch.equal(estimate.R, whole.R)
        assert torch.equal(estimate.Q.weights, whole.Q.weights)


def test_a_checkpoint_of_another_fit_is_refused(fixed, neural, tmp_path):
    train(fixed, replace(BRIEF, log_dir=tmp_path))
    resumed = replace(BRIEF, resume=tmp_path)
    for problem, settings, word in [
        (stage(DEMOS, g=2 * PLANT.B).problem, resumed, "other data"),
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
    poison = AtStep(3, lambda module: next(module.parameters()).data.fill_(torch.nan))
    estimate = train(request.getfixturevalue(kind), replace(BRIEF, trainer={"callbacks": [poison]}))
    assert "NaN" in estimate.stopped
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
        ({"trainer": {"gradient_clip_val": 1.0}}, "clipping"),
        ({"trainer": {"min_steps": 10**6}}, "min_steps"),
    ],
)
def test_bad_settings_are_explained(neural, arguments, word):
    with pytest.raises(ioc.DataError, match=word):
        train(neural, ioc.SGD(**arguments))


DISTRIBUTED = """
import json, os, torch, torchioc as ioc
from torchioc.systems import LinearSystem

plant = LinearSystem.random(3, 2, seed=1)
demos = ioc.Trajectories(*torch.load("demos.pt"))
trainer = {"strategy": "ddp", "devices": 2}
method = ioc.SGD(steps=60, batch_size=128, learning_rate=0.02, log_dir="logs", trainer=trainer)
fits = [ioc.fit(demos, g=plant.B, cost_basis=basis, method=method) for basis in (ioc.MLP(8, 1), "polynomial")]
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
    method = ioc.SGD(steps=60, batch_size=128, learning_rate=0.02)
    alone = ioc.fit(DEMOS, g=PLANT.B, cost_basis=ioc.MLP(8, 1), method=method)
    assert first == second
    (neural_status, neural_error), (fixed_status, fixed_error) = first
    assert neural_status == fixed_status == alone.status == "ok"
    assert neural_error < max(2 * ioc.verify(alone, PLANT, tolerance=1e-4).forward_error, 2e-3)
    assert fixed_error < 1e-6
    assert sorted(path.name for path in (tmp_path / "logs" / "training").iterdir()) == [
        "version_0",
        "version_1",
    ]
