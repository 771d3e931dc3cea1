"""The LightningModule behind every training run."""

from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.optim import Optimizer

from torchioc.data.checks import as_positive
from torchioc.errors import DataError
from torchioc.methods.method import Method
from torchioc.methods.sgd.checkpoints import prepare_resume
from torchioc.methods.sgd.curriculum import Curriculum, TrainedMethod
from torchioc.methods.sgd.direct import policy_square, states_and_inputs, weight_units
from torchioc.methods.sgd.minibatches import mean_squares
from torchioc.methods.sgd.settings import precision_of
from torchioc.methods.sgd.soap import Soap
from torchioc.methods.sgd.stages import scheduled_share
from torchioc.models.cost_model import BaseCostModel


class PolicyMatching(LightningModule):
    """Trains the V and R of a `CostModel` until its policy gives the expert's inputs.

    A batch is a pair (x, u), measured from the setpoint and the steady input. The loss is the mean square of
    the policy's relative error. It is logged as `loss`, and its root as `validation_error` and `test_error`.
    Afterwards, `model.fit_head(demos)` gives Q, and `assess(model, demos)` the status.

    Optimisation is automatic. A subclass may add to the loss that `training_step` returns, or replace
    `configure_optimizers`. `fit(method="sgd")` and `lightning_module` make this module around a curriculum,
    which brings its own batches, stages and stop.

    Args:
        model: Trained in place, and kept as `self.model`.
        learning_rate: The peak rate of the default optimiser, SOAP. The rate falls to zero at the Trainer's
            `max_steps` or `max_epochs`.
    """

    model: BaseCostModel

    def __init__(self, model: BaseCostModel | Curriculum, learning_rate: float = 0.02) -> None:
        super().__init__()
        self.learning_rate = as_positive(learning_rate, "learning_rate")
        self.curriculum = model if isinstance(model, Curriculum) else None
        if isinstance(model, Curriculum):  # whose weights are saved once, under its own name
            vars(self)["model"] = model.objective.parts[0].model
        elif isinstance(model, BaseCostModel):
            self.model = model
        else:
            raise DataError(f"{type(model).__name__} is no CostModel. Pass torchioc.nn.CostModel(n, m, g).")

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets the name of the running hook thirty times a step, and a Module checks each at length.
        if (value is None or isinstance(value, str)) and name in self.__dict__:
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        # Spawned processes get the module by pickle, which cannot take a lambda as f, g or a basis.
        return _unpickled, (cloudpickle.dumps((type(self), self.__getstate__())),)

    def forward(self, x: Tensor) -> Tensor:
        """The policy's inputs (..., m) at the states `x` (..., n)."""
        if self.curriculum is None:
            return self.model.policy(x.to(self.model.state_scale.dtype))
        return self.curriculum.policy(x)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """The loss of one batch. No value is read back to the host."""
        if self.curriculum is None:
            x, u = states_and_inputs(self.model, batch)
            if self._trainer is None:  # a user's own loop
                return policy_square(self.model, x, u)
            self._scale_steps(x, u)
            self.log("loss", loss := policy_square(self.model, x, u), batch_size=len(x))
        else:
            loss = self.curriculum.loss(batch)
        if self.trainer.world_size > 1:  # DDP waits for a gradient of every parameter, in use or not
            loss = loss + 0 * sum(parameter.sum() for parameter in self.parameters())
        return loss

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._log_errors(batch, "validation")

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._log_errors(batch, "test")

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self(batch if isinstance(batch, Tensor) else batch[0])

    def configure_optimizers(self) -> Any:
        """One optimiser. It follows the module's schedule, unless a subclass returns it with a scheduler."""
        build = Soap if self.curriculum is None else self.curriculum.settings.build_optimizer
        optimizer = build(
            [weight for weight in self.parameters() if weight.requires_grad], self.learning_rate
        )
        for group in optimizer.param_groups:
            group["peak_lr"] = self.learning_rate
        return optimizer

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        if (curriculum := self.curriculum) is None:
            share = scheduled_share(self.global_step, self.trainer.estimated_stepping_batches)
        else:
            share = curriculum.stage.share(curriculum.progress.step)
        for group in optimizer.param_groups:
            if "peak_lr" in group and not self.trainer.lr_scheduler_configs:
                group["lr"] = group["peak_lr"] * share
        if curriculum is not None and not curriculum.progress.step:
            optimizer.state.clear()
        optimizer.step(closure=optimizer_closure)
        if curriculum is not None:
            curriculum.end_step()

    def backward(self, loss: Tensor) -> None:  # type: ignore[override]
        """A stage asks for no gradient of the weights that it leaves alone."""
        if self.curriculum is None or self.trainer.world_size > 1:
            loss.backward()
        elif moving := self.curriculum.moving():
            loss.backward(inputs=moving)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        if self.curriculum is not None and self.trainer.world_size > 1:
            for parameter in set(self.parameters()) - set(self.curriculum.moving()):
                parameter.grad = None

    @torch.no_grad()
    def _scale_steps(self, x: Tensor, u: Tensor) -> None:
        """The first batch shows how large W_V will be, whatever the units. SOAP steps in proportion."""
        optimizer, weights = self.trainer.optimizers[0], self.model.V.weights
        if not isinstance(optimizer, Soap) or not weights.requires_grad or "unit" in optimizer.state[weights]:
            return
        unit = optimizer.state[weights]["unit"] = self.trainer.strategy.reduce(weight_units(self.model, x, u))
        if self._agreed(policy_square(self.model, x, u)) > 1:  # worse than no input, as in the wrong units
            weights.clamp_(-unit, unit)

    def _log_errors(self, batch: Any, prefix: str) -> None:
        if self.curriculum is None:
            x, u = states_and_inputs(self.model, batch)
            squares, size = {"error": policy_square(self.model, x, u)}, len(x)
        else:
            named = mean_squares(self.curriculum.objective.parts, batch)
            squares, size = {f"{name}_error": square for name, square in named.items()}, 1
        errors = {f"{prefix}_{name}": square.sqrt() for name, square in squares.items()}
        self.log_dict(errors, batch_size=size, sync_dist=True)

    def on_fit_start(self) -> None:
        precision_of(self.trainer.precision)
        if self.curriculum is not None:
            if self.trainer.min_steps:
                raise DataError(
                    "The module takes no step beyond its schedule. Drop min_steps, and raise steps."
                )
            self.curriculum.begin(self._agreed)

    def on_train_epoch_start(self) -> None:
        if self.curriculum is not None and not self.curriculum.progress.step:
            for stopping in self.trainer.early_stopping_callbacks:  # each stage has an error of its own
                worst = torch.inf if stopping.mode == "min" else -torch.inf
                stopping.best_score, stopping.wait_count = torch.full_like(stopping.best_score, worst), 0

    def on_train_epoch_end(self) -> None:
        if self.curriculum is not None:
            if not self.curriculum.finished:
                figures = self.curriculum.end_epoch(self._agreed)
                with self.device:  # or Lightning would keep its counters on torch's default device
                    self.log_dict(figures)
            self.trainer.should_stop |= self.curriculum.finished

    def _agreed(self, figure: Tensor) -> float:
        return float(self.trainer.strategy.reduce(figure))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.curriculum is not None:
            prepare_resume(checkpoint, self.curriculum)

    def train_dataloader(self) -> Any:
        curriculum, trainer = self._own_curriculum(), self.trainer
        return _Loader(
            lambda: curriculum.epoch(trainer.global_rank, trainer.world_size, trainer.accumulate_grad_batches)
        )

    def val_dataloader(self) -> Any:
        curriculum = self.curriculum
        return [] if curriculum is None else _Loader(lambda: [curriculum.stages[-1].validation()])

    def test_dataloader(self) -> Any:
        curriculum = self._own_curriculum()
        return _Loader(lambda: [curriculum.held_out_batch()])

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        if self.curriculum is None or self.trainer.predicting:
            return super().transfer_batch_to_device(batch, device, dataloader_idx)
        if not all(isinstance(rows, dict) for rows in batch):
            raise DataError(
                "A lightning_module brings its own data. For a loader, use PolicyMatching(model)."
            )
        return list(map(self.curriculum.objective.moved, batch))  # far quicker than a search of any container

    def estimate(self) -> BaseCostModel:
        """Of a `lightning_module`: a float64 copy of the model as it stands, with W_Q from the head."""
        curriculum = self._own_curriculum()
        return curriculum.estimates(curriculum.problems)[0]

    def as_method(self) -> Method:
        """Of a `lightning_module`: the trained model as the `method` of `fit`."""
        return TrainedMethod(self._own_curriculum())

    def _own_curriculum(self) -> Curriculum:
        if self.curriculum is None:
            raise DataError(
                "This PolicyMatching holds no log. Give the Trainer a DataLoader of (x, u) or a "
                "DemonstrationData. Then call module.model.fit_head(demos) and assess(module.model, demos)."
            )
        return self.curriculum


def _unpickled(pickled: bytes) -> PolicyMatching:
    kind, state = cloudpickle.loads(pickled)
    module = kind.__new__(kind)
    module.__setstate__(state)
    return module


class _Loader:
    """Asks for its batches as each epoch begins. A list would pass for several loaders."""

    def __init__(self, batches: Callable[[], list[Any]]) -> None:
        self.batches = batches

    def __iter__(self) -> Iterator[Any]:
        with torch.no_grad():
            batches = self.batches()
        yield from batches
