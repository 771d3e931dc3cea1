"""Runs the Lightning module in a Trainer made from the settings, and leaves the process as it found it."""

import os
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.utilities.rank_zero import rank_zero_only

from torchioc.errors import DataError, import_extra
from torchioc.methods.sgd.checkpoints import LATEST, find_checkpoint
from torchioc.methods.sgd.console import ProgressBar, is_watched, quiet
from torchioc.methods.sgd.curriculum import Curriculum
from torchioc.methods.sgd.module import PolicyMatching
from torchioc.methods.sgd.settings import TrainingSettings
from torchioc.models.cost_model import BaseCostModel
from torchioc.problem import Problem


def train(problems: Sequence[Problem], settings: TrainingSettings) -> list[BaseCostModel]:
    """A model for each problem. An interrupt returns the estimates so far."""
    checkpoint = None if settings.resume is None else find_checkpoint(settings.resume)
    termination, interrupted = _Termination(), False
    with torch.inference_mode(False), torch.enable_grad(), quiet(), _process_kept(_is_alone(settings)):
        curriculum = Curriculum(problems, settings)
        module = PolicyMatching(curriculum, settings.learning_rate)
        trainer = build_trainer(settings, problems[0].state_scale.device, termination)
        try:
            trainer.fit(module, ckpt_path=checkpoint, weights_only=True)
        except MisconfigurationException as error:
            raise _refusal(error) from error
        except SystemExit as error:  # how Lightning ends after Ctrl-C
            if not isinstance(error.__context__, KeyboardInterrupt):
                raise
            interrupted = True
    if termination.asked:
        _pass_on(signal.SIGTERM)
    if interrupted or (termination.asked and not curriculum.finished):
        cure = (
            f"Go on with resume={str(settings.log_dir)!r}."
            if settings.log_dir
            else "Set log_dir to be able to resume."
        )
        curriculum.progress.failure = f"Training was interrupted. {cure}"
    return curriculum.estimates(problems)


class _Termination(Callback):
    """SIGTERM ends training after the epoch and its checkpoint. Lightning would exit at once, with 0."""

    asked = False

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if threading.current_thread() is threading.main_thread():  # Lightning puts the earlier handler back
            signal.signal(signal.SIGTERM, self._note)

    def _note(self, number: int, frame: Any) -> None:
        self.asked = True

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        self.asked = trainer.strategy.reduce_boolean_decision(self.asked, all=False)
        trainer.should_stop |= self.asked


def _pass_on(number: int) -> None:
    """To the program's own handler, which then gets the estimate. Without one the program ends, as asked."""
    handler = signal.getsignal(number)
    if callable(handler):
        with suppress(KeyboardInterrupt):  # training has been interrupted already
            handler(number, None)
    elif handler != signal.SIG_IGN:
        raise SystemExit(128 + number)


class _Latest(ModelCheckpoint):
    """A class of its own, since Lightning refuses two callbacks of one class and settings."""


def build_trainer(settings: TrainingSettings, device: torch.device, *callbacks: Callback) -> Trainer:
    # The curriculum has taken the precision. Lightning's own would change torch's default dtype.
    given = {name: value for name, value in settings.trainer.items() if name != "precision"}
    loggers = _loggers(settings)
    own = given.pop("callbacks", None) or []
    listed = [*([own] if isinstance(own, Callback) else own), *callbacks]
    if is_watched() if settings.progress_bar is None else settings.progress_bar:
        listed.append(ProgressBar())
    if settings.log_dir is not None and given.get("enable_checkpointing", True):
        listed.append(
            _Latest(Path(str(loggers[0].log_dir), "checkpoints"), LATEST, save_on_train_epoch_end=True)
        )
    arguments: dict[str, Any] = {
        "max_epochs": -1,
        # The module validates at the end of each epoch by itself.
        "limit_val_batches": 0,
        "logger": loggers or False,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in listed),
        "enable_model_summary": False,
        "enable_progress_bar": False,
        "default_root_dir": settings.log_dir,
    }
    try:
        return Trainer(**arguments | given | hardware(given, device), callbacks=listed)
    except (MisconfigurationException, TypeError, ValueError, RuntimeError) as error:
        raise _refusal(error) from error


def hardware(given: dict[str, Any], device: torch.device) -> dict[str, Any]:
    """The Trainer's accelerator and devices. One device of the fit's own kind is the fit's own device."""
    accelerator, devices = given.get("accelerator", device.type), given.get("devices", 1)
    same_kind = device.type != "cpu" and accelerator in (device.type, "gpu", "auto")
    own = same_kind and devices == 1 and device.index is not None
    return {"accelerator": accelerator, "devices": [device.index] if own else devices}


def _is_alone(settings: TrainingSettings) -> bool:
    given = {"devices": 1, "num_nodes": 1, "strategy": "auto", **settings.trainer}
    devices = len(given["devices"]) if isinstance(given["devices"], list | tuple) else given["devices"]
    return (str(devices), given["num_nodes"], given["strategy"]) == ("1", 1, "auto")


def _refusal(error: Exception) -> DataError:
    return DataError(f"Lightning refused the trainer settings: {str(error).rstrip('.')}. Change `trainer`.")


def _loggers(settings: TrainingSettings) -> list[Logger]:
    """Each fit gets a new folder, log_dir/training/version_N, so nothing is overwritten."""
    if settings.log_dir is None:
        return []
    folder = Path(settings.log_dir).expanduser()
    try:
        (folder / "training").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot write to {folder} ({error.strerror}). Choose another log_dir.") from error
    table = CSVLogger(folder, name="training", flush_logs_every_n_steps=1)
    if not settings.tensorboard:
        return [table]
    import_extra("tensorboard", "tensorboard")
    return [table, TensorBoardLogger(folder, name="training", version=table.version, default_hp_metric=False)]


@contextmanager
def _process_kept(alone: bool) -> Iterator[None]:
    """Lightning changes the thread count and the deterministic mode, and ignores Ctrl-C once it has seen one.

    It also takes any Slurm task for one rank of a distributed run, so a fit that runs `alone` hides Slurm.
    """
    ranked: Any = rank_zero_only
    deterministic = torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    with ExitStack() as undo:
        undo.callback(torch.use_deterministic_algorithms, deterministic, warn_only=warn_only)
        undo.callback(setattr, torch.backends.cudnn, "benchmark", torch.backends.cudnn.benchmark)
        undo.callback(_set_threads, torch.get_num_threads())
        for name in ("SLURM_NTASKS", "CUBLAS_WORKSPACE_CONFIG"):
            undo.callback(_set_variable, name, os.environ.get(name))
        handler = signal.getsignal(signal.SIGINT)
        if handler is not None and threading.current_thread() is threading.main_thread():
            undo.callback(signal.signal, signal.SIGINT, handler)
        if alone:
            undo.callback(setattr, ranked, "rank", ranked.rank)
            os.environ.pop("SLURM_NTASKS", None)
            ranked.rank = 0
        yield


def _set_threads(count: int) -> None:
    if torch.get_num_threads() != count:
        torch.set_num_threads(count)


def _set_variable(name: str, value: str | None) -> None:
    os.environ.pop(name, None)
    os.environ.update({} if value is None else {name: value})
