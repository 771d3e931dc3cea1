"""The LightningModule that learns R, V and the features of Q."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.optim import Optimizer

from torchioc.errors import DataError
from torchioc.methods.sgd.fixed import FixedObjective
from torchioc.methods.sgd.gauss_newton import GaussNewton
from torchioc.methods.sgd.learnable import LearnableObjective
from torchioc.methods.sgd.objective import Batch, Objective, Phase
from torchioc.methods.sgd.progress import Progress
from torchioc.methods.sgd.sgd_method import SGD
from torchioc.problem import Estimate, Problem


class CostModule(LightningModule):
    """Brings its own data and optimisers, and stops the Trainer when it is done: `Trainer(max_epochs=-1)`.

    An epoch is at most 100 minibatch steps, or one step of the finish. Each logs `loss` and
    `validation_error`. `predict` takes batches of states, measured from the setpoint, and gives the inputs.
    """

    def __init__(self, problem: Problem, settings: SGD, start: Estimate | None = None) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.settings = settings = settings.for_bases(problem.value_basis, problem.cost_basis)
        self.objective: Objective = (
            LearnableObjective(problem, settings, start)
            if problem.learnable
            else FixedObjective(problem, settings)
        )
        self.phases = [phase for phase in self.objective.phases if phase.steps]
        self.stages = list(dict.fromkeys(phase.stage for phase in self.phases))
        self.tolerance = settings.tolerance or self.objective.tolerance
        self.progress = Progress()
        self._losses: list[Tensor] = []

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets the name of the running hook thirty times a step, and a Module checks each at length.
        if (value is None or isinstance(value, str)) and name in self.__dict__:
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    @property
    def finished(self) -> bool:
        return self.progress.phase == len(self.phases)

    @property
    def phase(self) -> Phase:
        return self.phases[min(self.progress.phase, len(self.phases) - 1)]

    def estimate(self) -> Estimate:
        """The cost as it stands, with W_Q from the closed-form head where a basis is learnable."""
        stopped = self.progress.failure
        if not self.finished:
            stopped = stopped or (
                f"Training was stopped in its {self.phase.stage} stage. Resume it, or lift the Trainer's "
                "limit on time, steps or epochs."
            )
        stopped = stopped or self.objective.shortfall(self.tolerance)
        history = {name: list(values) for name, values in self.progress.history.items()}
        return replace(self.objective.estimate(), stopped=stopped, history=history)

    def configure_optimizers(self) -> list[Optimizer]:
        builders = {"finish": GaussNewton}
        return [
            builders.get(stage, self.settings.build_optimizer)(self.objective.trained(stage))
            for stage in self.stages
        ]

    def train_dataloader(self) -> "_Rounds":
        return _Rounds(self)

    def val_dataloader(self) -> "_Once":
        return _Once(self.objective.validation)

    def test_dataloader(self) -> "_Once":
        return _Once(self.objective.test_rows())

    def round(self, rank: int = 0, ranks: int = 1) -> Iterator[Batch]:
        """The next epoch's batches. They follow from the seed and the progress, so a resumed fit repeats."""
        phase, rows, size = self.phase, self.objective.rows, max(self.settings.batch_size, ranks)
        steps = 1 if self.finished else self.progress.round_steps(phase)
        if phase.stage == "finish" or (isinstance(self.objective, FixedObjective) and len(rows) <= size):
            return repeat(rows.columns, steps)
        seed = (self.objective.problem.seed * 1_000_003 + self.progress.rounds + 1) % 2**63
        batches = self.objective.batches(phase.stage, seed, steps, size)
        if ranks == 1:
            return batches
        return ({name: column[rank::ranks] for name, column in batch.items()} for batch in batches)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        if isinstance(batch, dict):  # far quicker than the search through any nested container
            dtype = next(self.parameters()).dtype
            return {name: column.to(device, dtype) for name, column in batch.items()}
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        if self.finished:
            return
        phase, objective = self.phase, self.objective
        optimizers: Any = self.optimizers()
        optimizer = optimizers[self.stages.index(phase.stage)] if len(self.stages) > 1 else optimizers
        if isinstance(objective, FixedObjective) and phase.stage == "finish":
            # Every rank holds all of these few rows, so there is nothing to exchange.
            optimizer.step(problem=objective.least_squares(batch))
            self._losses.append(objective.error(batch, phase.stage).detach())
        else:
            for group in optimizer.param_groups:
                group["lr"] = self.settings.learning_rate * self.progress.rate_share(phase)
            optimizer.step(closure=partial(self._backward, optimizer.optimizer, batch))
        self.progress.step += 1

    def _backward(self, optimizer: Optimizer, batch: Batch) -> Tensor:
        optimizer.zero_grad()
        loss = self.objective.loss(batch, self.phase)
        self._losses.append(loss.detach())
        if self.trainer.world_size > 1:  # DDP waits for a gradient of every parameter, in use or not
            loss = loss + 0 * sum(parameter.sum() for parameter in self.parameters())
        self.manual_backward(loss)
        for parameter in self.objective.resting(self.phase):
            parameter.grad = None
        return loss

    def on_train_start(self) -> None:
        if self.trainer.min_steps:
            raise DataError("The module takes no step beyond its schedule. Drop min_steps, and raise steps.")
        self._losses.clear()
        if not self.progress.best:
            self._keep_best()

    @torch.no_grad()
    def on_train_epoch_end(self) -> None:
        if self._losses:
            loss, error = map(self._agreed, (torch.stack(self._losses).mean(), self._validation_error()))
            self._losses.clear()
            with self.device:  # or Lightning would keep its counters on torch's default device
                self.log_dict({"loss": loss, "validation_error": error, "phase": float(self.progress.phase)})
            self._advance(loss, error)
        self.trainer.should_stop |= self.finished

    def _advance(self, loss: float, error: float) -> None:
        progress, phase = self.progress, self.phase
        progress.rounds += 1
        if not math.isfinite(loss + error):
            self.objective.load_state_dict(progress.best)
            progress.failure = (
                f"The loss became NaN or infinite in the {phase.stage} stage. Lower learning_rate, and "
                "check that the bases and their derivatives are finite at every state."
            )
            progress.phase = len(self.phases)
            return
        name = "policy" if phase.stage == "finish" else phase.stage
        progress.history.setdefault(f"{name} loss", []).append(loss)
        if self.objective.problem.learnable:
            progress.history.setdefault(f"{name} validation", []).append(error)
        if error < min(progress.errors, default=math.inf):
            self._keep_best()
        progress.errors.append(error)
        settled = progress.is_settled(phase, self.tolerance)
        if settled or progress.step == phase.steps:
            self._next_phase(skip_stage=settled)

    def _next_phase(self, skip_stage: bool) -> None:
        progress, stage = self.progress, self.phase.stage
        progress.phase, progress.step, progress.earlier = progress.phase + 1, 0, min(progress.errors)
        while skip_stage and not self.finished and self.phase.stage == stage:
            progress.phase += 1
        if self.finished or self.phase.stage != stage:
            self.objective.load_state_dict(progress.best)
        if self.phase.stage != stage:
            # A stage's outcome counts only if it beats the weights that the stage began with.
            self.objective.enter(self.phase.stage)
            self._keep_best()
            progress.earlier = self._agreed(self._validation_error())
            progress.errors = [progress.earlier]
            if progress.earlier <= self.tolerance:
                self._next_phase(skip_stage=True)

    def _keep_best(self) -> None:
        self.progress.best = {name: values.clone() for name, values in self.objective.state_dict().items()}

    def _validation_error(self) -> Tensor:
        batch = self.transfer_batch_to_device(self.objective.validation, self.device, 0)
        return self.objective.error(batch, self.phase.stage)

    def _agreed(self, figure: Tensor) -> float:
        """The mean over ranks, so that all of them take the same decisions."""
        return float(self.trainer.strategy.reduce(figure))

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self._log_errors(batch, "validation")

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self._log_errors(batch, "test")

    def _log_errors(self, batch: Batch, prefix: str) -> None:
        stages = ("policy", "cost") if self.objective.problem.learnable else ("policy",)
        errors = {f"{prefix}_{stage}_error": self.objective.error(batch, stage) for stage in stages}
        self.log_dict(errors, batch_size=len(batch["u"]), sync_dist=True)

    def forward(self, x: Tensor) -> Tensor:
        """The policy's inputs (..., m) at the states `x` (..., n), in float64."""
        return self.objective.policy()(x.to(self.objective.problem.state_scale))

    def predict_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self(batch if isinstance(batch, Tensor) else batch[0])

    def get_extra_state(self) -> dict[str, Any]:
        return {"progress": vars(self.progress), "signature": self._signature()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.progress = Progress(**state["progress"])

    def on_load_checkpoint(self, checkpoint: Mapping[str, Any]) -> None:
        theirs = checkpoint.get("state_dict", {}).get("_extra_state", {}).get("signature", {})
        ours = self._signature()
        for name, value in ours.items():
            same = (
                math.isclose(theirs.get(name, 0), value, rel_tol=1e-6)
                if name == "data"
                else theirs.get(name) == value
            )
            if not same:
                raise DataError(
                    f"The checkpoint is of a fit with other {name}. Resume with the data, bases and settings "
                    "that it was made with, or leave out resume."
                )

    def _signature(self) -> dict[str, Any]:
        problem = self.objective.problem
        x, u = problem.samples(1000)
        return {
            "data": float(x.square().sum() + u.square().sum() + problem.g(x).abs().sum()) + problem.discount,
            "bases": [list(parameter.shape) for parameter in self.parameters()],
            "settings": [
                problem.diagonal,
                problem.seed,
                self.settings.precision,
                self.settings.optimizer_name,
            ],
            "steps": [phase.steps for phase in self.phases if phase.stage != "finish"],
        }


class _Rounds:
    """Starts the module's next round each time that Lightning begins an epoch."""

    def __init__(self, module: CostModule) -> None:
        self.module = module

    def __iter__(self) -> Iterator[Batch]:
        return self.module.round(self.module.global_rank, self.module.trainer.world_size)


class _Once:
    """One batch. Lightning would take a list for several loaders."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def __iter__(self) -> Iterator[Batch]:
        yield self.batch
