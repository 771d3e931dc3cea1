"""What training shows: one progress bar, and none of Lightning's notices."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from tqdm.auto import tqdm

_LOGGERS = ("lightning", "lightning.pytorch", "lightning.fabric")


@contextmanager
def quiet() -> Iterator[None]:
    """Hides hardware notices, tips and advice about data loaders, none of which a caller can act on."""
    with ExitStack() as undo, warnings.catch_warnings():
        for logger in map(logging.getLogger, _LOGGERS):
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        warnings.simplefilter("ignore", PossibleUserWarning)
        for category in (FutureWarning, DeprecationWarning):
            warnings.filterwarnings("ignore", category=category, module="lightning")
        yield


def is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class ProgressBar(Callback):
    """One bar for all the stages. It jumps ahead when a stage ends early."""

    bar: tqdm | None = None

    def on_train_epoch_start(self, trainer: Any, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        stages, progress = module.curriculum.stages, module.curriculum.progress
        title = f"{module.curriculum.stage.name} stage"
        if self.bar is None:
            self.bar = tqdm(total=sum(stage.planned for stage in stages), desc=title, leave=False)
        self.bar.set_description(title, refresh=False)
        self.bar.set_postfix_str(f"error {progress.errors[-1]:.2g}", refresh=False)
        self.bar.update(sum(stage.planned for stage in stages[: progress.stage]) + progress.step - self.bar.n)

    def on_train_end(self, trainer: Any, module: Any) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None

    def on_exception(self, trainer: Any, module: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, module)
