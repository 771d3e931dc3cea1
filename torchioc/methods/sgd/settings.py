"""The settings of training, checked. `SGD` documents them, and adds the method."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import torch
from torch.optim import Optimizer

from torchioc.bases import MLP
from torchioc.errors import DataError, check_choice
from torchioc.identification.feedback import FeedbackProblem
from torchioc.methods.sgd.soap import Soap
from torchioc.problem import Problem

_OPTIMIZERS: dict[str, Callable[..., Optimizer]] = {
    "soap": Soap,
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "rmsprop": torch.optim.RMSprop,
    "sgd": torch.optim.SGD,
}
_PRECISIONS = {"float64": torch.float64, "float32": torch.float32}
_TRAINER_PRECISIONS = {"64": "float64", "64-true": "float64", "32": "float32", "32-true": "float32"}
# Trainer arguments that a field of SGD decides.
_OWN_FIELDS = {"enable_progress_bar": "progress_bar", "default_root_dir": "log_dir"}
_NUMBERS = {"learning_rate": float, "tolerance": float, "steps": int, "batch_size": int, "finish_steps": int}


@dataclass(frozen=True)
class TrainingSettings:
    optimizer: str | Callable[..., Optimizer] = "soap"
    learning_rate: float = 0.006
    steps: int | None = None
    batch_size: int = 512
    finish_steps: int = 300
    tolerance: float | None = None
    precision: str | None = None
    trainer: Mapping[str, Any] = field(default_factory=dict)
    log_dir: str | os.PathLike[str] | None = None
    tensorboard: bool = False
    resume: str | os.PathLike[str] | None = None
    progress_bar: bool | None = None

    def __post_init__(self) -> None:
        if not callable(self.optimizer):
            check_choice("optimizer", self.optimizer, _OPTIMIZERS)
        if self.precision is not None:
            check_choice("precision", self.precision, _PRECISIONS)
        for name, valid, complaint in self._rules():
            if not valid:
                raise DataError(f"{name}={getattr(self, name)!r} {complaint}.")
        for name, kind in _NUMBERS.items():  # a NumPy scalar would need a pickle in the checkpoint
            object.__setattr__(self, name, None if getattr(self, name) is None else kind(getattr(self, name)))
        if self._precision() != self.precision and self.precision is not None:
            raise DataError("precision and the Trainer's precision differ. Set one of them.")
        if self.steps == self.finish_steps == 0:
            raise DataError("steps and finish_steps are both 0, so nothing would be trained. Raise one.")
        if self.tensorboard and self.log_dir is None:
            raise DataError("tensorboard=True needs a folder to write to. Set log_dir.")
        for name, own in _OWN_FIELDS.items():
            if name in self.trainer:
                raise DataError(f"The Trainer's {name} follows the method's {own}. Set that instead.")

    def _rules(self) -> list[tuple[str, bool, str]]:
        """Each field, whether its value is of the right kind, and what to say if it is not."""
        whole, positive = "must be a whole number of {} or more", "must be a positive number, such as 0.001"
        path, flag = "is no path. Pass a folder's name, or None", "must be True or False"
        return [
            ("steps", self.steps is None or _is_whole(self.steps, 0), whole.format(0)),
            ("finish_steps", _is_whole(self.finish_steps, 0), whole.format(0)),
            ("batch_size", _is_whole(self.batch_size, 1), whole.format(1)),
            ("learning_rate", _is_positive(self.learning_rate), positive),
            ("tolerance", self.tolerance is None or _is_positive(self.tolerance), positive),
            ("log_dir", isinstance(self.log_dir, str | os.PathLike | None), path),
            ("resume", isinstance(self.resume, str | os.PathLike | None), path),
            ("tensorboard", isinstance(self.tensorboard, bool), flag),
            ("progress_bar", isinstance(self.progress_bar, bool | None), flag),
            (
                "trainer",
                isinstance(self.trainer, Mapping),
                'is no dictionary. Pass one such as {"devices": 2}',
            ),
        ]

    def _precision(self) -> str | None:
        given = self.trainer.get("precision")
        return self.precision if given is None else precision_of(given)

    def dtype_for(self, problems: Sequence[Problem]) -> torch.dtype:
        """An MLP is never accurate enough to need float64, but the banded solves along plans do."""
        if not all(isinstance(problem, FeedbackProblem) for problem in problems):
            return torch.float64
        networks = all(type(basis) is MLP for basis in (problems[0].value_basis, problems[0].cost_basis))
        return _PRECISIONS[self._precision() or ("float32" if networks else "float64")]

    @property
    def optimizer_name(self) -> str:
        return self.optimizer if isinstance(self.optimizer, str) else "custom"

    def build_optimizer(self, parameters: list[torch.nn.Parameter], lr: float) -> Optimizer:
        build = _OPTIMIZERS[self.optimizer] if isinstance(self.optimizer, str) else self.optimizer
        return build(parameters, lr=lr)


def precision_of(trainer_precision: Any) -> str:
    """The name of the dtype that a Trainer's `precision` stands for."""
    if str(trainer_precision) not in _TRAINER_PRECISIONS:
        raise DataError(
            f"The Trainer's precision={trainer_precision!r} holds too few digits for the gradient of V. "
            'Use "32-true" or "64-true".'
        )
    return _TRAINER_PRECISIONS[str(trainer_precision)]


def _is_whole(value: Any, lowest: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= lowest


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf
