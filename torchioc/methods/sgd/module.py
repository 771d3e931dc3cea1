"""The LightningModule that trains a `BaseCostModel` for each problem."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import cloudpickle
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.optim import Optimizer

from torchioc.errors import DataError
from torchioc.methods.head import fit_heads
from torchioc.methods.method import Method
from torchioc.methods.sgd.checkpoints import check_signature, signature, upgrade
from torchioc.methods.sgd.conditions import as_trained
from torchioc.methods.sgd.gauss_newton import GaussNewton, policy_matching
from torchioc.methods.sgd.minibatches import Batch
from torchioc.methods.sgd.objective import Objective
from torchioc.methods.sgd.sgd_method import SGD
from torchioc.methods.sgd.stages import Stage, is_hurried, stages_of
from torchioc.models.cost_model import BaseCostModel, Outcome
from torchioc.numerics.linalg import Randomness
from torchioc.problem import Problem

_EPOCH_STEPS = 100  # between two looks at the validation error
_WARM_UP = 20  # steps, until the optimiser knows the size of the gradients
_STALL_STEPS, _STALL_GAIN = 6, 1e-3  # of the finish, which otherwise gains a digit a step
_POOR_ERROR = 0.03  # no status is ok beyond this


@dataclass
class Progress:
    """Plain containers only, so that checkpoints need no pickle."""

    stage: int = 0
    step: int = 0  # within the stage
    epochs: int = 0
    errors: list[float] = field(default_factory=list)  # on validation: as the stage began, and each epoch
    best: dict[str, Tensor] = field(default_factory=dict)  # the weights that gave the least
    failure: str = ""
    history: dict[str, list[float]] = field(default_factory=dict)


class CostModule(LightningModule):
    """Brings its own data and optimisers, and stops the Trainer when it is done: `Trainer(max_epochs=-1)`.

    An epoch is at most 100 minibatch steps, or one step of the finish. Each logs `loss` and
    `validation_error`. `predict` takes batches of states, measured from the setpoint, and gives the inputs.
    `test` uses the problems `held_out`.
    """

    def __init__(self, problems: Sequence[Problem], settings: SGD, held_out: Sequence[Problem] = ()) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.problems, self.settings, self.held_out = problems, settings, held_out or problems
        self.objective = Objective(problems, settings)
        self.stages, self.progress = stages_of(self.objective, settings), Progress()
        self.tolerance = settings.tolerance or (2e-4 if self.objective.learnable else 1e-10)
        self._losses: list[Tensor] = []

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets the name of the running hook thirty times a step, and a Module checks each at length.
        if (value is None or isinstance(value, str)) and name in self.__dict__:
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        # Spawned processes get the module by pickle, which cannot take a lambda as f, g or a basis.
        return _unpickled, (cloudpickle.dumps(self.__getstate__()),)

    @property
    def model(self) -> BaseCostModel:
        """The model in training. Its R has trace m for inputs of unit size; `estimate` gives a plain copy."""
        return self.objective.parts[0].model

    @property
    def finished(self) -> bool:
        return self.progress.stage == len(self.stages)

    @property
    def stage(self) -> Stage:
        return self.stages[min(self.progress.stage, len(self.stages) - 1)]

    def estimate(self) -> BaseCostModel:
        """A float64 copy of the model as it stands, with W_Q from the closed-form head."""
        return self.estimates(self.problems)[0]

    @torch.inference_mode(False)
    def estimates(self, problems: Sequence[Problem]) -> list[BaseCostModel]:
        # Lightning has moved the module to the CPU, and with it the fixed bases that the problems share.
        self.to(problems[0].state_scale.device)
        stopped = self.progress.failure
        if not (stopped or self.finished):
            stopped = (
                f"Training was stopped in its {self.stage.name} stage. Resume it, or lift the Trainer's "
                "limit on time, steps or epochs."
            )
        models = [
            part.snapshot(problem) for part, problem in zip(self.objective.parts, problems, strict=True)
        ]
        if self.objective.settled:
            self.objective.fit_costate_head(models)
        else:
            fit_heads(models, problems)
        for model in models:
            model.outcome = Outcome(
                stopped, {name: list(curve) for name, curve in self.progress.history.items()}
            )
        return models

    def as_method(self) -> Method:
        return _Trained(self)

    def configure_optimizers(self) -> list[Optimizer]:
        builders = {"finish": GaussNewton}
        return [
            builders.get(stage.name, self.settings.build_optimizer)(stage.trained()) for stage in self.stages
        ]

    def train_dataloader(self) -> "_Loader":
        return _Loader(self._epoch)

    def val_dataloader(self) -> "_Loader":
        return _Loader(lambda: [self.stages[-1].validation()])

    def test_dataloader(self) -> "_Loader":
        pairs = list(zip(self.objective.parts, self.held_out, strict=True))
        return _Loader(lambda: [[part.rows_of(as_trained(problem)) for part, problem in pairs]])

    def _epoch(self) -> list[list[Batch]]:
        """The next batches. They follow from the seed and the progress, so a resumed fit repeats."""
        stage, step, rank, ranks = self.stage, self.progress.step, self.global_rank, self.trainer.world_size
        if self.finished:
            return [[]]
        count, first = (
            min(1 if stage.name == "finish" else _EPOCH_STEPS, stage.steps - step),
            self.problems[0],
        )
        random = Randomness(
            (first.seed * 1_000_003 + self.progress.epochs + 1) % 2**63, first.state_scale.device
        )
        drawn = stage.batches(random, count, max(self.settings.batch_size // len(self.problems), 2 * ranks))
        return [[_share(rows, rank, ranks) for rows in batch] for batch in zip(*drawn, strict=True)]

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        if self.trainer.predicting:
            return super().transfer_batch_to_device(batch, device, dataloader_idx)
        return list(map(self.objective.moved, batch))  # far quicker than the search through any container

    def on_fit_start(self) -> None:
        if self.trainer.min_steps:
            raise DataError("The module takes no step beyond its schedule. Drop min_steps, and raise steps.")
        self._losses.clear()
        if not self.progress.errors:
            self._enter_stage()

    def training_step(self, batch: list[Batch], batch_idx: int) -> None:
        if self.finished:
            return
        stage, step = self.stage, self.progress.step
        optimizers: Any = self.optimizers()
        optimizer = optimizers[self.progress.stage] if len(self.stages) > 1 else optimizers
        if stage.name == "finish":  # every rank holds all of these few rows, so there is nothing to exchange
            optimizer.step(problem=policy_matching(self.objective.parts))
        else:
            share = min(1, (step + 1) / _WARM_UP) * stage.rate(step / stage.steps)
            for group in optimizer.param_groups:
                group["lr"] = self.settings.learning_rate * share
            optimizer.step(closure=partial(self._backward, optimizer.optimizer, batch, step / stage.steps))
        self.progress.step += 1

    def _backward(self, optimizer: Optimizer, batch: list[Batch], done: float) -> Tensor:
        optimizer.zero_grad()
        loss = self.stage.loss(batch, done)
        self._losses.append(loss.detach())
        resting = set(self.stage.resting(done))
        if self.trainer.world_size > 1:  # DDP waits for a gradient of every parameter, in use or not
            self.manual_backward(loss + 0 * sum(parameter.sum() for parameter in self.parameters()))
            for parameter in resting:
                parameter.grad = None
        else:
            self.manual_backward(
                loss, inputs=[p for p in optimizer.param_groups[0]["params"] if p not in resting]
            )
        return loss

    @torch.no_grad()
    def on_train_epoch_end(self) -> None:
        if not self.finished:
            error = self._agreed(self.stage.error())
            loss = self._agreed(torch.stack(self._losses).mean()) if self._losses else error
            self._losses.clear()
            with self.device:  # or Lightning would keep its counters on torch's default device
                self.log_dict({"loss": loss, "validation_error": error, "phase": float(self.progress.stage)})
            self._advance(loss, error)
        self.trainer.should_stop |= self.finished

    def _advance(self, loss: float, error: float) -> None:
        progress, stage = self.progress, self.stage
        progress.epochs += 1
        if not math.isfinite(loss + error):
            self.objective.load_state_dict(progress.best)
            progress.failure = (
                f"The loss became NaN or infinite in the {stage.name} stage. Lower learning_rate, and "
                "check that the bases and their derivatives are finite at every state."
            )
            progress.stage = len(self.stages)
            return
        name = "policy" if stage.name == "finish" else stage.name
        progress.history.setdefault(f"{name} loss", []).append(loss)
        if self.objective.learnable:
            progress.history.setdefault(f"{name} validation", []).append(error)
        if error < min(progress.errors):
            progress.best = self.objective.saved()
        progress.errors.append(error)
        earlier = progress.errors[-1 - _STALL_STEPS : -_STALL_STEPS]
        stalled = stage.name == "finish" and earlier and error >= (1 - _STALL_GAIN) * earlier[0]
        if error <= self.tolerance or stalled or progress.step == stage.steps:
            self._leave_stage()

    @torch.no_grad()
    def _enter_stage(self) -> None:
        progress = self.progress
        while not self.finished and not self.stage.enter(self.tolerance):
            progress.stage += 1
        progress.step, progress.errors = 0, [self._agreed(self.stage.error())]
        progress.best = self.objective.saved()

    def _leave_stage(self) -> None:
        """A stage keeps its best weights, so one that does not help is undone."""
        progress, stage, errors = self.progress, self.stage, self.progress.errors
        self.objective.load_state_dict(progress.best)
        stage.leave(min(errors))
        progress.stage += 1
        if not self.finished:
            self._enter_stage()
        elif errors[-1] > max(2 * errors[0], _POOR_ERROR):
            progress.failure = f"Training diverged: the error rose to {errors[-1]:.2g}. Lower learning_rate."
        elif is_hurried(stage) and min(errors) > max(self.tolerance, _POOR_ERROR):
            progress.failure = f"The error was still {min(errors):.2g} at the last step. Raise steps."

    def _agreed(self, figure: Tensor) -> float:
        """The mean over ranks, so that all of them take the same decisions."""
        return float(self.trainer.strategy.reduce(figure))

    def validation_step(self, batch: list[Batch], batch_idx: int) -> None:
        self._log_errors(batch, "validation")

    def test_step(self, batch: list[Batch], batch_idx: int) -> None:
        self._log_errors(batch, "test")

    def _log_errors(self, batch: list[Batch], prefix: str) -> None:
        errors = {
            f"{prefix}_{name}_error": value.sqrt() for name, value in self.objective.squares(batch).items()
        }
        self.log_dict(errors, batch_size=1, sync_dist=True)

    def forward(self, x: Tensor) -> Tensor:
        """The policy's inputs (..., m) at the states `x` (..., n), in float64."""
        with torch.inference_mode(False), torch.no_grad():
            return self.objective.parts[0].snapshot(self.problems[0])(
                x.to(self.problems[0].state_scale).clone()
            )

    def predict_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self(batch if isinstance(batch, Tensor) else batch[0])

    def get_extra_state(self) -> dict[str, Any]:
        return {"progress": vars(self.progress), "signature": signature(self.stages, self.settings)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.progress = Progress(**state["progress"])

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        upgrade(checkpoint, self.state_dict())
        check_signature(checkpoint, signature(self.stages, self.settings))


def _share(rows: Batch, rank: int, ranks: int) -> Batch:
    return {name: column[rank % len(column) :: ranks] for name, column in rows.items()} if ranks > 1 else rows


def _unpickled(state: bytes) -> CostModule:
    module = CostModule.__new__(CostModule)
    module.__setstate__(cloudpickle.loads(state))
    return module


class _Loader:
    """Asks for its batches as each epoch begins. A list would pass for several loaders."""

    def __init__(self, batches: Callable[[], list[list[Batch]]]) -> None:
        self.batches = batches

    def __iter__(self) -> Iterator[list[Batch]]:
        with torch.no_grad():
            batches = self.batches()
        yield from batches


class _Trained(Method):
    """A module that the user's own Trainer has trained."""

    name = "sgd"

    def __init__(self, module: CostModule) -> None:
        self.module = module

    def solve(self, problem: Problem) -> BaseCostModel:
        ours, theirs = (
            (each.diagonal, each.learnable, [weight.shape for weight in each.new_model().parameters()])
            for each in (self.module.problems[0], problem)
        )
        if ours != theirs or len(problem.state_scale) != len(self.module.model.state_scale):
            raise DataError("The module was made for other bases or sizes. Give fit the same arguments.")
        return self.module.estimates([problem])[0]
