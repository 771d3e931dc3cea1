"""`method="sgd"`."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from torchioc.methods.method import Method
from torchioc.methods.sgd.settings import TrainingSettings
from torchioc.models.cost_model import BaseCostModel
from torchioc.problem import Problem


@dataclass(frozen=True)
class SGD(TrainingSettings, Method):
    """Training in Lightning: minibatch steps match the policy, and the closed-form head gives W_Q.

    optimizer: "soap" (a preconditioned Adam), "adam", "adamw", "rmsprop", "sgd", or any torch optimiser as
        a callable `(parameters, lr=)`.
    learning_rate, batch_size: of the minibatch steps. Each stage takes a multiple of the rate, and lowers it.
    steps: None gives 600 with fixed bases. With a learnable one it gives 80n, from 200 to 2,800, and
        the stages are two to six times as long.
    finish_steps: the most Levenberg–Marquardt steps that polish the policy of fixed bases.
    tolerance: a stage ends when its relative error is below this. None gives 1e-10 with fixed bases and
        2e-4 with a learnable one.
    precision: "float64" or "float32". None gives float32 if σ_V and σ_Q are both MLPs, and else float64.
        A precision in `trainer` does the same. The head is always solved in float64.
    trainer: arguments for `lightning.Trainer`, such as `{"strategy": "ddp", "devices": 2}`.
    log_dir: the folder for CSV logs and checkpoints. Without one nothing is written.
    tensorboard: whether to write TensorBoard logs there too.
    resume: a checkpoint, or the `log_dir` of an interrupted fit of the same data, to go on from.
    progress_bar: None shows one in a terminal or notebook.
    """

    name = "sgd"

    def solve(self, problem: Problem) -> BaseCostModel:
        return self.solve_jointly([problem])[0]

    def solve_jointly(self, problems: Sequence[Problem]) -> list[BaseCostModel]:
        from torchioc.methods.sgd.trainer import train  # Lightning takes seconds to import

        return train(problems, self)


def is_main_process() -> bool:
    """Whether this is the one process of a distributed run that prints and writes files."""
    distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    return not distributed or torch.distributed.get_rank() == 0
