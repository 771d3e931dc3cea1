"""The LightningModule that trains a `BaseCostModel` for each problem."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import cloudpickle
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.optim import Optimizer

from torchioc.errors import DataError
from torchioc.methods.method import Method
from torchioc.methods.sgd.checkpoints import check_signature, signature, upgrade
from torchioc.methods.sgd.conditions import as_trained
from torchioc.methods.sgd.curriculum import Curriculum, Progress
from torchioc.methods.sgd.gauss_newton import GaussNewton, policy_matching
from torchioc.methods.sgd.minibatches import Batch, mean_squares
from torchioc.methods.sgd.objective import TrainingObjective
from torchioc.methods.sgd.settings import TrainingSettings
from torchioc.methods.sgd.stages import FinishStage
from torchioc.models.cost_model import BaseCostModel
from torchioc.problem import Problem


class CostModule(LightningModule):
    """Brings its own data and optimisers, and stops the Trainer when it is done: `Trainer(max_epochs=-1)`.

    An epoch is at most 100 minibatch steps, or one step of the finish. Each logs `loss` and
    `validation_error`. `predict` takes batches of states, measured from the setpoint, and gives the inputs.
    `test` uses the problems `held_out`.
    """

    def __init__(
        self, problems: Sequence[Problem], settings: TrainingSettings, held_out: Sequence[Problem] = ()
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.problems, self.settings, self.held_out = problems, settings, held_out or problems
        self.objective = TrainingObjective(problems, settings)
        self.curriculum = Curriculum(self.objective, settings)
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
        """The model in training. Its R has trace m for inputs of unit size; see `estimate` for a copy."""
        return self.objective.parts[0].model

    def estimate(self) -> BaseCostModel:
        """A float64 copy of the model as it stands, with W_Q from the closed-form head."""
        return self.estimates(self.problems)[0]

    @torch.inference_mode(False)
    def estimates(self, problems: Sequence[Problem]) -> list[BaseCostModel]:
        # Lightning has moved the module to the CPU, and with it the fixed bases that the problems share.
        self.to(problems[0].state_scale.device)
        models = self.objective.estimates(problems)
        for model in models:
            model.outcome = self.curriculum.outcome()
        return models

    def as_method(self) -> Method:
        return _Trained(self)

    def configure_optimizers(self) -> list[Optimizer]:
        return [
            (GaussNewton if isinstance(stage, FinishStage) else self.settings.build_optimizer)(
                stage.trained()
            )
            for stage in self.curriculum.stages
        ]

    def train_dataloader(self) -> "_Loader":
        return _Loader(lambda: self.curriculum.epoch(self.global_rank, self.trainer.world_size))

    def val_dataloader(self) -> "_Loader":
        return _Loader(lambda: [self.curriculum.stages[-1].validation()])

    def test_dataloader(self) -> "_Loader":
        pairs = list(zip(self.objective.parts, self.held_out, strict=True))
        return _Loader(lambda: [[part.rows_of(as_trained(problem)) for part, problem in pairs]])

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        if self.trainer.predicting:
            return super().transfer_batch_to_device(batch, device, dataloader_idx)
        return list(map(self.objective.moved, batch))  # far quicker than the search through any container

    def on_fit_start(self) -> None:
        if self.trainer.min_steps:
            raise DataError("The module takes no step beyond its schedule. Drop min_steps, and raise steps.")
        self._losses.clear()
        if not self.curriculum.progress.errors:
            self.curriculum.enter_stage(self._agreed)

    def training_step(self, batch: list[Batch], batch_idx: int) -> None:
        curriculum = self.curriculum
        if curriculum.finished:
            return
        optimizers: Any = self.optimizers()
        optimizer = optimizers[curriculum.progress.stage] if len(curriculum.stages) > 1 else optimizers
        if isinstance(curriculum.stage, FinishStage):  # every rank holds all of its few rows
            optimizer.step(problem=policy_matching(curriculum.stage.parts))
        else:
            for group in optimizer.param_groups:
                group["lr"] = curriculum.learning_rate
            optimizer.step(closure=partial(self._backward, optimizer.optimizer, batch))
        curriculum.progress.step += 1

    def _backward(self, optimizer: Optimizer, batch: list[Batch]) -> Tensor:
        stage, done = self.curriculum.stage, self.curriculum.done
        optimizer.zero_grad()
        loss, resting = stage.loss(batch, done), set(stage.resting(done))
        self._losses.append(loss.detach())
        if self.trainer.world_size > 1:  # DDP waits for a gradient of every parameter, in use or not
            self.manual_backward(loss + 0 * sum(parameter.sum() for parameter in self.parameters()))
            for parameter in resting:
                parameter.grad = None
        else:
            self.manual_backward(
                loss, inputs=[p for p in optimizer.param_groups[0]["params"] if p not in resting]
            )
        return loss

    def on_train_epoch_end(self) -> None:
        if not self.curriculum.finished:
            figures = self.curriculum.end_epoch(self._losses, self._agreed)
            self._losses.clear()
            with self.device:  # or Lightning would keep its counters on torch's default device
                self.log_dict(figures)
        self.trainer.should_stop |= self.curriculum.finished

    def _agreed(self, figure: Tensor) -> float:
        return float(self.trainer.strategy.reduce(figure))

    def validation_step(self, batch: list[Batch], batch_idx: int) -> None:
        self._log_errors(batch, "validation")

    def test_step(self, batch: list[Batch], batch_idx: int) -> None:
        self._log_errors(batch, "test")

    def _log_errors(self, batch: list[Batch], prefix: str) -> None:
        squares = mean_squares(self.objective.parts, batch)
        errors = {f"{prefix}_{name}_error": square.sqrt() for name, square in squares.items()}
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
        return {
            "progress": vars(self.curriculum.progress),
            "signature": signature(self.curriculum.stages, self.settings),
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.curriculum.progress = Progress(**state["progress"])

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        upgrade(checkpoint, self.state_dict())
        check_signature(checkpoint, signature(self.curriculum.stages, self.settings))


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
