"""The stages of training, each one run of the learning-rate schedule.

Their paces and penalties were measured on the systems of experiments/bases.py. A penalty on roughness starts
high, which makes a network use few directions, and is relaxed as the stage goes on.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor, nn

from torchioc.bases import MLP, Basis
from torchioc.errors import DataError
from torchioc.methods.sgd.conditions import FeedbackConditions, PlanConditions, PolicyConditions
from torchioc.methods.sgd.drift_network import DriftNetwork, unexplained
from torchioc.methods.sgd.minibatches import Batch, LossTerm, converted, mean_squares
from torchioc.methods.sgd.objective import TrainingObjective
from torchioc.methods.sgd.readouts import regress_readouts
from torchioc.methods.sgd.settings import TrainingSettings
from torchioc.methods.sgd.trainable import roughness
from torchioc.numerics.linalg import Randomness

_WARM_UP = 20  # steps, until the optimiser knows the size of the gradients
_RELAXED = 0.8  # the share of a stage after which its penalties are at their least
_SMALL_READOUT = 0.1  # of its usual start, where the first layer is expected to do most
_BENT = 3.0  # units that start nearly straight add nothing to the linear model, and the penalty removes them
_SETTLED = 0.02  # the costate equation then explains the inputs as well as an `ok` policy must
_REST = 0.7  # the share of the policy stage for which inherited units wait for the readouts
_REGRESSION_ROWS = 20_000  # forty for each hidden unit at a hundred states
_POLISH_PACE = 0.3  # after regression, whose answer a full rate would undo
_MANY_STATES = 48  # beyond them, the penalty removes units before they have found every direction of f
_DRIFT_PENALTY = 3e-4, 3e-6

Penalty = tuple[Basis, float, float]  # a network, and its penalty on roughness at first and at last


def scheduled_share(step: int, steps: float) -> float:
    """Of the peak rate: rising, in full for a third of the `steps`, and then falling to zero.

    Where there is no last step, it falls as the inverse root of the steps taken.
    """
    warmed = (step + 1) / _WARM_UP
    if not 0 < steps < math.inf:
        return min(warmed, warmed**-0.5)
    return min(1, warmed) * min(1, 1.5 * max(1 - step / steps, 0)) ** 1.5


class Stage:
    """Steps on some terms of the loss, over some of the weights."""

    name: str
    length = 1  # in units of the setting `steps`
    pace = 1.0  # times the learning rate

    def __init__(self, objective: TrainingObjective, steps: int) -> None:
        self.objective, self.planned = objective, self.length * steps
        self.parts: Sequence[Any] = objective.parts
        self.noisy = any(
            isinstance(part, PolicyConditions) and part.problem.errors.noisy for part in self.parts
        )

    @property
    def steps(self) -> int:
        """The most that it takes, which is known once it has been entered."""
        return self.planned

    @property
    def terms(self) -> Sequence[LossTerm]:
        return self.parts

    def trained(self) -> list[nn.Parameter]:
        return self.objective.weights(*(part.model.V for part in self.parts), self.objective.Q)

    @cached_property
    def weights(self) -> list[nn.Parameter]:
        return self.trained()

    def moving(self, done: float) -> list[nn.Parameter]:
        """The weights that the optimiser moves, when the share `done` of the stage has passed."""
        return self.weights

    def share(self, step: int) -> float:
        """The factor on the learning rate."""
        return self.pace * scheduled_share(step, self.steps)

    def batches(self, random: Randomness, count: int, size: int) -> list[list[Batch]]:
        """For each term, `count` batches of `size` rows."""
        return [term.batches(random, count, size) for term in self.terms]

    def validation(self) -> list[Batch]:
        return [self.objective.moved(term.validation()) for term in self.terms]

    def square(self, batch: list[Batch]) -> Tensor:
        """The sum of the conditions' mean squares, in which the cost's equation counts half."""
        squares = mean_squares(self.terms, batch)
        return reduce(torch.add, (each / 2 if name == "cost" else each for name, each in squares.items()))

    def penalties(self) -> list[Penalty]:
        return []

    def enter(self, tolerance: float) -> bool:
        """Prepare from the outcome of the stages before, and say whether there is anything to do."""
        return True

    def between_epochs(self, done: float, random: Randomness) -> None:
        """Called after each epoch's validation, while the stage goes on."""

    def leave(self, error: float) -> None:
        """Called with the stage's best weights in place."""

    @torch.no_grad()
    def error(self) -> Tensor:
        """The relative error on the validation rows."""
        return self.square(self.validation()).sqrt()

    def loss(self, batch: list[Batch], done: float) -> Tensor:
        # Beside a root, one penalty suits clean and noisy data: its pull grows with the error that remains.
        square = self.square(batch)
        loss = (square + torch.finfo(square.dtype).tiny).sqrt()
        for basis, first, last in self.penalties():
            if isinstance(basis, MLP):
                loss = loss + roughness(basis, first * (last / first) ** min(done / _RELAXED, 1))
        return loss


class FixedPolicyStage(Stage):
    name, pace = "policy", 5.0


class FinishStage(Stage):
    """Levenberg–Marquardt steps, on rows that the conditions hold."""

    name = "finish"

    def batches(self, random: Randomness, count: int, size: int) -> list[list[Batch]]:
        return [[{}] * count]

    def moving(self, done: float) -> list[nn.Parameter]:
        return []

    def loss(self, batch: list[Batch], done: float) -> Tensor:
        return self.error()


class DriftStage(Stage):
    """A network for each f that is neither given nor estimated already."""

    name, length, pace = "drift", 2, 7.0

    @property
    def terms(self) -> list[DriftNetwork]:
        return [part.drift for part in self.parts if part.drift is not None]

    def trained(self) -> list[nn.Parameter]:
        return list(nn.ModuleList(self.terms).parameters())

    def penalties(self) -> list[Penalty]:
        return [(drift.network, *_DRIFT_PENALTY) for drift in self.terms]

    def share(self, step: int) -> float:
        return super().share(step) * min(_MANY_STATES / len(self.terms[0].unit), 1)

    def between_epochs(self, done: float, random: Randomness) -> None:
        """With many states, units that have gone straight start afresh for as long as the rate is full."""
        for drift in self.terms:
            weight, n = drift.network.hidden[0].get_parameter("weight"), len(drift.unit)
            if n > _MANY_STATES and done < 1 / 3:
                fresh = _BENT / math.sqrt(n) * random.normal(*weight.shape).to(weight)
                weight.copy_(torch.where(weight.norm(dim=1, keepdim=True) < 1, fresh, weight))

    def enter(self, tolerance: float) -> bool:
        start = self.objective.saved()
        self._solve_readouts()
        if self.error() <= tolerance:
            return False
        self.objective.load_state_dict(start)  # steps do better from a small readout than from that one
        for drift in self.terms:
            drift.network.hidden[0].get_parameter("weight").mul_(_BENT)
        return True

    def leave(self, error: float) -> None:
        """V and Q often bend along the same directions as f. If the policy shows that, they start there."""
        self._solve_readouts()
        objective, part, pairs = self.objective, self.parts[0], _same_layers(self.objective)
        if objective.warm or part.drift is None or not pairs:
            return
        rows = objective.moved(part.validation())
        x, u = rows["x"], rows["u"] / objective.R.unit
        if unexplained(part.drift.network, x, u) < unexplained(pairs[0][1], x, u) / 2:
            objective.inherited.fill_(True)
            for drift, network in pairs:
                network.hidden.load_state_dict(drift.hidden.state_dict())
                network.readout.weight.mul_(_SMALL_READOUT)
            if len(pairs) == 2 and len(self.parts) == 1 and "g" not in rows:
                self._try_regression(part, rows)

    def _try_regression(self, part: FeedbackConditions, validation: Batch) -> None:
        """Keep the readouts that regression gives if they all but meet the conditions."""
        objective, start = self.objective, self.objective.saved()
        rows = part.fixed_batch(part.samples.training, _REGRESSION_ROWS)
        with suppress(torch.linalg.LinAlgError):  # no R ≻ 0 goes with these units
            regress_readouts(part.model, part.B, converted(rows, torch.float64))
            if torch.stack(list(part.squares(validation).values())).sum().sqrt() < _SETTLED / 2:
                objective.warm.fill_(True)
                return
        objective.load_state_dict(start)

    def _solve_readouts(self) -> None:
        for drift in self.terms:
            drift.solve_readout(_DRIFT_PENALTY[1])


class CostateStage(Stage):
    """Q and R from whole runs, with the costate in place of ∇V."""

    name, length, pace = "cost", 2, 2.5

    def trained(self) -> list[nn.Parameter]:
        return self.objective.weights(self.objective.Q)

    @property
    def terms(self) -> Sequence[LossTerm]:
        return [part.costate for part in self.parts]

    def penalties(self) -> list[Penalty]:
        return [(self.objective.Q.basis, 1e-3, 1e-4)]

    def enter(self, tolerance: float) -> bool:
        objective, network = self.objective, self.objective.Q.basis
        if objective.warm or objective.inherited or not all(self.terms):
            return False
        if isinstance(network, MLP):  # the log cosh features along the axes lead
            network.readout.weight.mul_(_SMALL_READOUT)
            network.gains[2 * len(network.state_scale) :] *= 2 * _SMALL_READOUT
        self.parts[0].scale_cost(objective.moved(self.parts[0].validation()))
        return True

    def leave(self, error: float) -> None:
        self.objective.settled.fill_(error < _SETTLED)


class LearnedPolicyStage(Stage):
    """All of each problem's conditions together."""

    name, length, pace = "policy", 6, 1.7

    # What the stages before decided is read once, since each read of a buffer would stall a GPU.
    @cached_property
    def inherited(self) -> bool:
        return bool(self.objective.inherited)

    @cached_property
    def regressed(self) -> bool:
        """Whether the readouts came from regression, so that a few small steps are all that is left."""
        return self.inherited and bool(self.objective.warm)

    @cached_property
    def settled(self) -> bool:
        return bool(self.objective.settled)

    @property
    def steps(self) -> int:
        return self.planned // self.length if self.regressed else self.planned

    @cached_property
    def weights(self) -> list[nn.Parameter]:
        settled = set(self.objective.weights(self.objective.Q) if self.settled else [])
        return [weight for weight in self.trained() if weight not in settled]

    @cached_property
    def readouts(self) -> list[nn.Parameter]:
        hidden = {
            weight for _, network in _same_layers(self.objective) for weight in network.hidden.parameters()
        }
        return [weight for weight in self.weights if weight not in hidden]

    def moving(self, done: float) -> list[nn.Parameter]:
        return self.readouts if self.inherited and done < _REST and not self.regressed else self.weights

    def share(self, step: int) -> float:
        # Inherited units leave only readouts to find, and their error is then the jitter of the steps.
        if self.regressed:
            return _POLISH_PACE * scheduled_share(step, self.steps)
        return super().share(step) * (1 - step / self.steps if self.inherited else 1)

    def penalties(self) -> list[Penalty]:
        value, cost = (1e-4, 1e-6), (1e-5, 1e-6)
        if self.noisy:  # or V would follow the noise of the inputs
            value, cost = (1e-2, 1e-3), (1e-4, 1e-5)
        elif self.regressed:
            value, cost = (value[1], value[1]), (cost[1], cost[1])
        elif self.inherited:
            # V first keeps to its log cosh features, which settles the directions that g hides.
            value, cost = (0.3, 1e-4), (1e-4, 1e-7)
        values = [part.model.V.basis for part in self.parts if not isinstance(part, PlanConditions)]
        costs = [] if self.settled else [self.objective.Q.basis]
        return [(basis, *cost) for basis in costs] + [(basis, *value) for basis in values]

    def enter(self, tolerance: float) -> bool:
        objective, part = self.objective, self.parts[0]
        if isinstance(part, FeedbackConditions) and not (objective.warm or objective.settled):
            part.scale_cost(objective.moved(part.validation()))
        return not (self.regressed and self.error() <= tolerance)


def is_hurried(stage: Stage) -> bool:
    """Whether a large error at its end is more likely due to few steps than to noise."""
    return (
        stage.name == "policy"
        and stage.planned < stage.length * _usual_steps(stage.objective)
        and not stage.noisy
    )


def _usual_steps(objective: TrainingObjective) -> int:
    n = len(objective.parts[0].model.state_scale)
    return min(max(80 * n, 200), 2800) if objective.learnable else 600


def stages_of(objective: TrainingObjective, settings: TrainingSettings) -> list[Stage]:
    parts, steps = objective.parts, _usual_steps(objective) if settings.steps is None else settings.steps
    if all(type(part) is PolicyConditions for part in parts):
        both = FixedPolicyStage(objective, steps), FinishStage(objective, settings.finish_steps)
        return [stage for stage in both if stage.planned]
    if not steps:
        raise DataError(
            "Learnable bases and plans are trained by minibatch steps alone. Raise steps above 0."
        )
    needed = {
        DriftStage: any(part.drift is not None for part in parts),
        # In a plane the runs lie so close together that V is as easy to learn as Q.
        CostateStage: all(isinstance(part, FeedbackConditions) and len(part.B) > 2 for part in parts),
        LearnedPolicyStage: True,
    }
    return [kind(objective, steps) for kind in needed if needed[kind]]


def _same_layers(objective: TrainingObjective) -> list[tuple[MLP, MLP]]:
    """Each drift network, with each network of its model that has the same hidden layers."""
    pairs = [
        *((part.drift, part.model.V.basis) for part in objective.parts),
        (objective.parts[0].drift, objective.Q.basis),
    ]
    return [
        (drift.network, basis)
        for drift, basis in pairs
        if drift is not None
        and isinstance(basis, MLP)
        and all(
            getattr(basis, name) == getattr(drift.network, name) for name in ("width", "depth", "activation")
        )
    ]
