"""`method="sgd"` and its settings."""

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
from torchioc.methods.method import Method
from torchioc.methods.sgd.soap import Soap
from torchioc.models.cost_model import BaseCostModel
from torchioc.problem import Problem

_OPTIMIZERS: dict[str, Callable[..., Optimizer]] = {
    "soap": Soap,
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "rmsprop": torch.optim.RMSprop,
    "sgd": torch.optim.SGD,
}
_PRECISIONS = {"float64": torch.float64, "float32": torch.float32}
# Trainer arguments that a field of SGD decides.
_OWN_FIELDS = {"precision": "precision", "enable_progress_bar": "progress_bar", "default_root_dir": "log_dir"}


@dataclass(frozen=True)
class SGD(Method):
    """Training in Lightning: minibatch steps match the policy, and the closed-form head gives W_Q.

    optimizer: "soap" (a preconditioned Adam), "adam", "adamw", "rmsprop", "sgd", or any torch optimiser as
        a callable `(parameters, lr=)`.
    learning_rate, batch_size: of the minibatch steps. Each stage takes a multiple of the rate, and lowers it.
    steps: None gives 600 with fixed bases. With a learnable one it gives 80n, from 200 to 2,800, and
        the stages are two to six times as long.
    finish_steps: the most Gauss–Newton steps that polish the policy of fixed bases.
    tolerance: a stage ends when its relative error is below this. None gives 1e-10 with fixed bases and
        2e-4 with a learnable one.
    precision: "float64" or "float32". None gives float32 if σ_V and σ_Q are both MLPs, and else float64.
        The head is always solved in float64.
    trainer: arguments for `lightning.Trainer`, such as `{"strategy": "ddp", "devices": 2}`.
    log_dir: the folder for CSV logs and checkpoints. Without one nothing is written.
    tensorboard: whether to write TensorBoard logs there too.
    resume: a checkpoint, or the `log_dir` of an interrupted fit of the same data, to go on from.
    progress_bar: None shows one in a terminal or notebook.
    """

    name = "sgd"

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
        self._check_numbers()
        self._check_output()
        if not isinstance(self.trainer, Mapping):
            raise DataError(f'trainer={self.trainer!r} is no dictionary. Pass one such as {{"devices": 2}}.')
        for name, own in _OWN_FIELDS.items():
            if name in self.trainer:
                raise DataError(f"The Trainer's {name} follows the method's {own}. Set that instead.")

    def _check_numbers(self) -> None:
        for name, lowest in (("steps", 0), ("finish_steps", 0), ("batch_size", 1)):
            value = getattr(self, name)
            if value is None and name == "steps":
                continue
            if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < lowest:
                raise DataError(f"{name}={value!r} must be a whole number of {lowest} or more.")
        if self.steps == self.finish_steps == 0:
            raise DataError("steps and finish_steps are both 0, so nothing would be trained. Raise one.")
        for name in ("learning_rate", "tolerance"):
            value = getattr(self, name)
            if value is None and name == "tolerance":
                continue
            if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
                raise DataError(f"{name}={value!r} must be a positive number, such as 0.001.")

    def _check_output(self) -> None:
        for name in ("log_dir", "resume"):
            if not isinstance(getattr(self, name), str | os.PathLike | None):
                raise DataError(f"{name}={getattr(self, name)!r} is no path. Pass a folder's name, or None.")
        for name, kinds in (("tensorboard", bool), ("progress_bar", bool | None)):
            if not isinstance(getattr(self, name), kinds):
                raise DataError(f"{name}={getattr(self, name)!r} must be True or False.")
        if self.tensorboard and self.log_dir is None:
            raise DataError("tensorboard=True needs a folder to write to. Set log_dir.")

    def solve(self, problem: Problem) -> BaseCostModel:
        return self.solve_jointly([problem])[0]

    def solve_jointly(self, problems: Sequence[Problem]) -> list[BaseCostModel]:
        from torchioc.methods.sgd.trainer import train  # Lightning takes seconds to import

        return train(problems, self)

    def dtype_for(self, problems: Sequence[Problem]) -> torch.dtype:
        """An MLP is never accurate enough to need float64, but the banded solves along plans do."""
        if not all(isinstance(problem, FeedbackProblem) for problem in problems):
            return torch.float64
        networks = all(type(basis) is MLP for basis in (problems[0].value_basis, problems[0].cost_basis))
        return _PRECISIONS[self.precision or ("float32" if networks else "float64")]

    @property
    def optimizer_name(self) -> str:
        return self.optimizer if isinstance(self.optimizer, str) else "custom"

    def build_optimizer(self, parameters: list[torch.nn.Parameter]) -> Optimizer:
        build = _OPTIMIZERS[self.optimizer] if isinstance(self.optimizer, str) else self.optimizer
        return build(parameters, lr=self.learning_rate)


def is_main_process() -> bool:
    """Whether this is the one process of a distributed run that prints and writes files."""
    distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    return not distributed or torch.distributed.get_rank() == 0
