"""The course of one training run: which stage it is in, what it draws, and when a stage ends."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchioc.errors import DataError
from torchioc.methods.method import Method
from torchioc.methods.sgd.conditions import as_trained
from torchioc.methods.sgd.gauss_newton import FIRST_DAMPING, improve, policy_matching
from torchioc.methods.sgd.minibatches import Batch
from torchioc.methods.sgd.objective import TrainingObjective
from torchioc.methods.sgd.settings import TrainingSettings
from torchioc.methods.sgd.stages import FinishStage, Stage, is_hurried, stages_of
from torchioc.models.cost_model import BaseCostModel, Outcome
from torchioc.numerics.linalg import Randomness
from torchioc.problem import Problem

Agreement = Callable[[Tensor], float]  # the mean over processes, so that all of them take the same decisions

_EPOCH_STEPS = 100  # between two looks at the validation error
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
    damping: float = FIRST_DAMPING  # of the finish


class Curriculum(nn.Module):
    """Takes a model for each problem through the stages. All that changes is in its `state_dict`.

    An epoch is at most 100 minibatch steps, or one step of the finish. `held_out` are the problems that test.
    """

    def __init__(
        self, problems: Sequence[Problem], settings: TrainingSettings, held_out: Sequence[Problem] = ()
    ) -> None:
        super().__init__()
        self.problems, self.settings, self.held_out = problems, settings, held_out or problems
        self.objective = TrainingObjective(problems, settings)
        self.stages, self.progress = stages_of(self.objective, settings), Progress()
        self.tolerance = settings.tolerance or (2e-4 if self.objective.learnable else 1e-10)
        self.losses: list[Tensor] = []  # of this epoch
        self.fingerprint = sum(map(_fingerprint, (part.problem for part in self.objective.parts)))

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

    def signature(self) -> dict[str, Any]:
        """What a checkpoint must share with the run that resumes it."""
        first, objective = self.problems[0], self.objective
        return {
            "data": self.fingerprint,
            "bases": [list(parameter.shape) for parameter in self.stages[-1].trained()],
            "settings": [first.diagonal, first.seed, str(objective.dtype), self.settings.optimizer_name],
            "steps": [stage.planned for stage in self.stages if not isinstance(stage, FinishStage)],
        }

    def get_extra_state(self) -> dict[str, Any]:
        return {"progress": vars(self.progress), "signature": self.signature()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.progress = Progress(**state["progress"])

    def loss(self, batch: list[Batch]) -> Tensor:
        if self.finished:
            return self.objective.R.unit.new_zeros(())
        loss = self.stage.loss(batch, self.done)
        self.losses.append(loss.detach())
        return loss

    def moving(self) -> list[nn.Parameter]:
        return [] if self.finished else self.stage.moving(self.done)

    def end_step(self) -> None:
        """The finish takes its step here. Every rank holds all of its few rows, so none is exchanged."""
        progress, stage = self.progress, self.stage
        if isinstance(stage, FinishStage) and not self.finished:
            progress.damping = improve(policy_matching(stage.parts), stage.weights, progress.damping)
            self.losses.clear()
        progress.step += 1

    @torch.inference_mode(False)
    @torch.no_grad()
    def policy(self, x: Tensor) -> Tensor:
        """In float64."""
        problem = self.problems[0]
        return self.objective.parts[0].snapshot(problem)(x.to(problem.state_scale).clone())

    def held_out_batch(self) -> list[Batch]:
        pairs = zip(self.objective.parts, self.held_out, strict=True)
        return [part.rows_of(as_trained(problem)) for part, problem in pairs]

    @torch.inference_mode(False)
    def estimates(self, problems: Sequence[Problem]) -> list[BaseCostModel]:
        # Lightning has moved the module to the CPU, and with it the fixed bases that the problems share.
        models = self.to(problems[0].state_scale.device).objective.estimates(problems)
        for model in models:
            model.outcome = self.outcome()
        return models

    def outcome(self) -> Outcome:
        stopped = self.progress.failure
        if not (stopped or self.finished):
            stopped = (
                f"Training was stopped in its {self.stage.name} stage. Resume it, or lift the Trainer's "
                "limit on time, steps or epochs, or its early stopping."
            )
        return Outcome(stopped, {name: list(curve) for name, curve in self.progress.history.items()})

    def epoch(self, rank: int, ranks: int, accumulated: int) -> list[list[Batch]]:
        """One rank's next batches. They follow from the seed and the progress, so a resumed fit repeats."""
        if self.finished:
            return [[]]
        stage, progress, parts = self.stage, self.progress, self.objective.parts
        count = min(1 if isinstance(stage, FinishStage) else _EPOCH_STEPS, stage.steps - progress.step)
        random = self._random(progress.epochs + 1)
        drawn = stage.batches(
            random, count * accumulated, max(self.settings.batch_size // len(parts), 2 * ranks)
        )
        return [[_share(rows, rank, ranks) for rows in batch] for batch in zip(*drawn, strict=True)]

    def _random(self, stream: int) -> Randomness:
        first = self.problems[0]
        return Randomness((first.seed * 1_000_003 + stream) % 2**63, first.state_scale.device)

    def begin(self, agreed: Agreement) -> None:
        self.losses.clear()
        if not self.progress.errors:
            self._enter_stage(agreed)

    @torch.no_grad()
    def _enter_stage(self, agreed: Agreement) -> None:
        """Begin the next stage that has anything to do."""
        progress = self.progress
        while not self.finished and not self.stage.enter(self.tolerance):
            progress.stage += 1
        progress.step, progress.errors = 0, [agreed(self.stage.error())]
        progress.best = self.objective.saved()

    @torch.no_grad()
    def end_epoch(self, agreed: Agreement) -> dict[str, float]:
        """Validate, end the stage if it is done, and give the figures to log."""
        progress, stage, phase = self.progress, self.stage, float(self.progress.stage)
        error = agreed(stage.error())
        loss = agreed(torch.stack(self.losses).mean()) if self.losses else error
        self.losses.clear()
        progress.epochs += 1
        if math.isfinite(loss + error):
            self._record(loss, error)
            if error <= self.tolerance or self._is_stalled() or progress.step >= stage.steps:
                self._leave_stage(agreed)
            else:
                stage.between_epochs(self.done, self._random(-progress.epochs))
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
            self._enter_stage(agreed)
        elif errors[-1] > max(2 * errors[0], _POOR_ERROR):
            progress.failure = f"Training diverged: the error rose to {errors[-1]:.2g}. Lower learning_rate."
        elif is_hurried(stage) and min(errors) > max(self.tolerance, _POOR_ERROR):
            progress.failure = f"The error was still {min(errors):.2g} at the last step. Raise steps."


class TrainedMethod(Method):
    """A curriculum that the user's own Trainer has gone through."""

    name = "sgd"

    def __init__(self, curriculum: Curriculum) -> None:
        self.curriculum = curriculum

    def solve(self, problem: Problem) -> BaseCostModel:
        if _shapes(self.curriculum.problems[0]) != _shapes(problem):
            raise DataError("The module was made for other bases or sizes. Give fit the same arguments.")
        return self.curriculum.estimates([problem])[0]


def _shapes(problem: Problem) -> tuple[Any, ...]:
    weights = [weight.shape for weight in problem.new_model().parameters()]
    return problem.diagonal, problem.learnable, len(problem.state_scale), weights


def _fingerprint(problem: Problem) -> float:
    x, u = problem.samples(1000)
    return float(x.square().sum() + u.square().sum() + problem.g(x).abs().sum()) + problem.discount


def _share(rows: Batch, rank: int, ranks: int) -> Batch:
    return {name: column[rank % len(column) :: ranks] for name, column in rows.items()} if ranks > 1 else rows
