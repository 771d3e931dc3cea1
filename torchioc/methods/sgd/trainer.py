"""Runs the Lightning module in a Trainer made from the settings."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger

from torchioc.errors import DataError, import_extra
from torchioc.methods.sgd.console import ProgressBar, is_watched, quiet
from torchioc.methods.sgd.module import CostModule
from torchioc.methods.sgd.sgd_method import SGD, is_main_process
from torchioc.problem import Estimate, Problem

_CHECKPOINT = "last"


def train(problem: Problem, settings: SGD, start: Estimate | None = None) -> Estimate:
    """Fit the policy, and with a learnable basis the cost too. An interrupt returns the estimate so far."""
    checkpoint = _find_checkpoint(settings)
    with torch.inference_mode(False), torch.enable_grad(), quiet(), _process_settings_kept():
        module = CostModule(problem, settings, start)
        trainer = build_trainer(settings, problem.state_scale.device)
        try:
            trainer.fit(module, ckpt_path=checkpoint, weights_only=True)
        except MisconfigurationException as error:
            raise _refusal(error) from error
        except SystemExit as error:  # how Lightning ends after Ctrl-C
            if not isinstance(error.__context__, KeyboardInterrupt):
                raise
            cure = (
                f"Go on with resume={str(settings.log_dir)!r}."
                if settings.log_dir
                else "Set log_dir to be able to resume."
            )
            return replace(module.estimate(), stopped=f"Training was interrupted. {cure}")
        return module.estimate()


def build_trainer(settings: SGD, device: torch.device) -> Trainer:
    given = dict(settings.trainer)
    own = given.pop("callbacks", None) or []
    callbacks = [own] if isinstance(own, Callback) else list(own)
    if is_watched() if settings.progress_bar is None else settings.progress_bar:
        callbacks.append(ProgressBar())
    if settings.log_dir is not None and given.get("enable_checkpointing", True):
        callbacks.append(ModelCheckpoint(filename=_CHECKPOINT, save_on_train_epoch_end=True))
    chosen = "accelerator" in given or device.index is None
    arguments: dict[str, Any] = {
        "accelerator": device.type,
        "devices": 1 if chosen else [device.index],
        "max_epochs": -1,
        # The module validates at the end of each epoch by itself.
        "limit_val_batches": 0,
        "logger": _loggers(settings) or False,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "enable_model_summary": False,
        "enable_progress_bar": False,
        "default_root_dir": settings.log_dir,
    }
    try:
        return Trainer(**arguments | given, callbacks=callbacks)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise _refusal(error) from error


def _refusal(error: Exception) -> DataError:
    return DataError(f"Lightning refused the trainer settings: {str(error).rstrip('.')}. Change `trainer`.")


def _loggers(settings: SGD) -> list[Logger]:
    """Each fit gets a new folder, log_dir/training/version_N, so nothing is overwritten."""
    if settings.log_dir is None:
        return []
    folder = Path(settings.log_dir).expanduser()
    try:
        if is_main_process():
            (folder / "training").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot write to {folder} ({error.strerror}). Choose another log_dir.") from error
    table = CSVLogger(folder, name="training", flush_logs_every_n_steps=1)
    if not settings.tensorboard:
        return [table]
    import_extra("tensorboard", "tensorboard")
    return [table, TensorBoardLogger(folder, name="training", version=table.version, default_hp_metric=False)]


def _find_checkpoint(settings: SGD) -> Path | None:
    if settings.resume is None:
        return None
    path = Path(settings.resume).expanduser()
    found = [path] if path.is_file() else list(path.glob(f"**/{_CHECKPOINT}.ckpt"))
    if not found:
        raise DataError(f"There is no checkpoint at {path}. Set resume to the log_dir of an earlier fit.")
    newest = max(found, key=lambda file: file.stat().st_mtime_ns)
    try:
        readable = "optimizer_states" in torch.load(newest, map_location="cpu", weights_only=True)
    except (UnpicklingError, RuntimeError, OSError, EOFError, TypeError, KeyError, IndexError, ValueError):
        readable = False
    if not readable:
        raise DataError(f"{newest} is damaged or no checkpoint. Set resume to the log_dir of an earlier fit.")
    return newest


@contextmanager
def _process_settings_kept() -> Iterator[None]:
    """Lightning changes the thread count for DDP, and ignores Ctrl-C once it has seen one."""
    threads, handler = torch.get_num_threads(), signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
