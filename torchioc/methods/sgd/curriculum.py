"""The course of one training run: which stage it is in, what it draws, and when a stage ends."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchioc.methods.sgd.minibatches import Batch
from torchioc.methods.sgd.objective import TrainingObjective
from torchioc.methods.sgd.settings import TrainingSettings
from torchioc.methods.sgd.stages import FinishStage, Stage, is_hurried, stages_of
from torchioc.models.cost_model import Outcome
from torchioc.numerics.linalg import Randomness

Agreement = Callable[[Tensor], float]  # the mean over processes, so that all of them take the same decisions

_EPOCH_STEPS = 100  # between two looks at the validation error
_WARM_UP = 20  # steps, until the optimiser knows the size of the gradients
_STALL_STEPS, _STALL_GAIN = 6, 1e-3  # of the finish, which otherwise gains a digit a step
_POOR_ERROR = 0.03  # no status is ok beyond this


@dataclass
class Progress:
    """Built-in containers only, so that checkpoints need no pickle."""

    stage: int = 0
    step: int = 0  # within the stage
    epochs: int = 0
    errors: list[float] = field(default_factory=list)  # on validation: as the stage began, and each epoch
    best: dict[str, Tensor] = field(default_factory=dict)  # the weights that gave the least
    failure: str = ""
    history: dict[str, list[float]] = field(default_factory=dict)


class Curriculum:
    """Takes `objective` through its stages. All that changes is in the weights and in `progress`."""

    def __init__(self, objective: TrainingObjective, settings: TrainingSettings) -> None:
        self.objective, self.settings = objective, settings
        self.stages, self.progress = stages_of(objective, settings), Progress()
        self.tolerance = settings.tolerance or (2e-4 if objective.learnable else 1e-10)

    @property
    def finished(self) -> bool:
        return self.progress.stage == len(self.stages)

    @property
    def stage(self) -> Stage:
        return self.stages[min(self.progress.stage, len(self.stages) - 1)]

    @property
    def done(self) -> float:
        """The share of the stage that has passed."""
        return self.progress.step / self.stage.steps

    @property
    def learning_rate(self) -> float:
        share = min(1, (self.progress.step + 1) / _WARM_UP) * self.stage.rate(self.done)
        return self.settings.learning_rate * share

    def outcome(self) -> Outcome:
        stopped = self.progress.failure
        if not (stopped or self.finished):
            stopped = (
                f"Training was stopped in its {self.stage.name} stage. Resume it, or lift the Trainer's "
                "limit on time, steps or epochs."
            )
        return Outcome(stopped, {name: list(curve) for name, curve in self.progress.history.items()})

    def epoch(self, rank: int, ranks: int) -> list[list[Batch]]:
        """One rank's next batches. They follow from the seed and the progress, so a resumed fit repeats."""
        if self.finished:
            return [[]]
        stage, progress, parts = self.stage, self.progress, self.objective.parts
        count = min(1 if isinstance(stage, FinishStage) else _EPOCH_STEPS, stage.steps - progress.step)
        seed = (parts[0].problem.seed * 1_000_003 + progress.epochs + 1) % 2**63
        random = Randomness(seed, parts[0].problem.state_scale.device)
        drawn = stage.batches(random, count, max(self.settings.batch_size // len(parts), 2 * ranks))
        return [[_share(rows, rank, ranks) for rows in batch] for batch in zip(*drawn, strict=True)]

    @torch.no_grad()
    def enter_stage(self, agreed: Agreement) -> None:
        """Begin the next stage that has anything to do."""
        progress = self.progress
        while not self.finished and not self.stage.enter(self.tolerance):
            progress.stage += 1
        progress.step, progress.errors = 0, [agreed(self.stage.error())]
        progress.best = self.objective.saved()

    @torch.no_grad()
    def end_epoch(self, losses: Sequence[Tensor], agreed: Agreement) -> dict[str, float]:
        """Validate, end the stage if it is done, and give the figures to log."""
        progress, stage, phase = self.progress, self.stage, float(self.progress.stage)
        error = agreed(stage.error())
        loss = agreed(torch.stack(list(losses)).mean()) if losses else error
        progress.epochs += 1
        if math.isfinite(loss + error):
            self._record(loss, error)
            if error <= self.tolerance or self._is_stalled() or progress.step == stage.steps:
                self._leave_stage(agreed)
        else:
            self.objective.load_state_dict(progress.best)
            progress.failure = (
                f"The loss became NaN or infinite in the {stage.name} stage. Lower learning_rate, and "
                "check that the bases and their derivatives are finite at every state."
            )
            progress.stage = len(self.stages)
        return {"loss": loss, "validation_error": error, "phase": phase}

    def _record(self, loss: float, error: float) -> None:
        progress, name = self.progress, "policy" if isinstance(self.stage, FinishStage) else self.stage.name
        progress.history.setdefault(f"{name} loss", []).append(loss)
        if self.objective.learnable:
            progress.history.setdefault(f"{name} validation", []).append(error)
        if error < min(progress.errors):
            progress.best = self.objective.saved()
        progress.errors.append(error)

    def _is_stalled(self) -> bool:
        errors = self.progress.errors
        watched = isinstance(self.stage, FinishStage) and len(errors) > _STALL_STEPS
        return watched and errors[-1] >= (1 - _STALL_GAIN) * errors[-1 - _STALL_STEPS]

    def _leave_stage(self, agreed: Agreement) -> None:
        """A stage keeps its best weights, so one that does not help is undone."""
        progress, stage, errors = self.progress, self.stage, self.progress.errors
        self.objective.load_state_dict(progress.best)
        stage.leave(min(errors))
        progress.stage += 1
        if not self.finished:
            self.enter_stage(agreed)
        elif errors[-1] > max(2 * errors[0], _POOR_ERROR):
            progress.failure = f"Training diverged: the error rose to {errors[-1]:.2g}. Lower learning_rate."
        elif is_hurried(stage) and min(errors) > max(self.tolerance, _POOR_ERROR):
            progress.failure = f"The error was still {min(errors):.2g} at the last step. Raise steps."


def _share(rows: Batch, rank: int, ranks: int) -> Batch:
    return {name: column[rank % len(column) :: ranks] for name, column in rows.items()} if ranks > 1 else rows
