"""The stages of training, each one run of the learning-rate schedule.

Their paces and penalties were measured on the systems of experiments/bases.py. A penalty on roughness starts
high, which makes a network use few directions, and is relaxed as the stage goes on.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchioc.bases import MLP, Basis
from torchioc.errors import DataError
from torchioc.methods.sgd.between import unexplained
from torchioc.methods.sgd.conditions import FeedbackConditions, PlanConditions, PolicyConditions
from torchioc.methods.sgd.minibatches import VALIDATION_ROWS, Batch
from torchioc.methods.sgd.objective import Objective, mean
from torchioc.methods.sgd.sgd_method import SGD
from torchioc.methods.sgd.trainable import roughness
from torchioc.numerics.linalg import Randomness

_RELAXED = 0.8  # the share of a stage after which its penalties are at their least
_SMALL_READOUT = 0.1  # of its usual start, where the first layer is expected to do most
_BENT = 3.0  # units that start nearly straight add nothing to the linear model, and the penalty removes them
_SAMPLES_PER_RUN = 64  # of batch_size, in the costate stage
_SETTLED = 0.02  # the costate equation then explains the inputs as well as an `ok` policy must
_REST = 0.7  # the share of the policy stage for which inherited units wait for the readouts


class Penalty(NamedTuple):
    basis: Basis
    first: float
    last: float


class Stage:
    name: str
    length = 1  # in units of the setting `steps`
    pace = 1.0  # times the learning rate

    def __init__(self, objective: Objective, steps: int) -> None:
        self.objective, self.steps = objective, self.length * steps
        self.parts: Sequence[Any] = objective.parts
        self.noisy = any(
            isinstance(part, PolicyConditions) and part.problem.errors.noisy for part in self.parts
        )

    def trained(self) -> list[nn.Parameter]:
        return self.objective.weights(*(part.model.V for part in self.parts), self.objective.Q)

    def resting(self, done: float) -> list[nn.Parameter]:
        """Those of them that wait, when the share `done` of the stage has passed."""
        return []

    def rate(self, done: float) -> float:
        """Times the learning rate: in full for a third of the stage, and then falling to zero."""
        return self.pace * min(1, 1.5 * (1 - done)) ** 1.5

    def batches(self, random: Randomness, count: int, size: int) -> list[list[Batch]]:
        """For each problem, `count` batches of `size` rows."""
        return [part.batches(random, count, size) for part in self.parts]

    def validation(self) -> list[Batch]:
        return [part.validation() for part in self.parts]

    def square(self, batch: list[Batch]) -> Tensor:
        return self.objective.squares(batch)["policy"]

    def penalties(self) -> list[Penalty]:
        return []

    def enter(self, tolerance: float) -> bool:
        """Prepare from the outcome of the stages before, and say whether there is anything to do."""
        return True

    def leave(self, error: float) -> None:
        """Called with the stage's best weights in place."""

    @torch.no_grad()
    def error(self) -> Tensor:
        """The relative error on the validation rows."""
        return self.square(list(map(self.objective.moved, self.validation()))).sqrt()

    def loss(self, batch: list[Batch], done: float) -> Tensor:
        # Beside a root, one penalty suits clean and noisy data: its pull grows with the error that remains.
        square = self.square(batch)
        loss = (square + torch.finfo(square.dtype).tiny).sqrt()
        for basis, first, last in self.penalties():
            if isinstance(basis, MLP):
                loss = loss + roughness(basis, first * (last / first) ** min(done / _RELAXED, 1))
        return loss


class FixedPolicy(Stage):
    name, pace = "policy", 5.0


class Finish(Stage):
    """Gauss–Newton steps, on rows that the conditions hold."""

    name = "finish"

    def batches(self, random: Randomness, count: int, size: int) -> list[list[Batch]]:
        return [[{}] * count]


class Drift(Stage):
    """A network for each f that is neither given nor estimated already."""

    name, length, pace = "drift", 2, 7.0
    penalty = (3e-4, 3e-6)

    def __init__(self, objective: Objective, steps: int) -> None:
        super().__init__(objective, steps)
        self.drifts = [part.drift for part in self.parts if part.drift is not None]

    def trained(self) -> list[nn.Parameter]:
        return list(nn.ModuleList(self.drifts).parameters())

    def batches(self, random: Randomness, count: int, size: int) -> list[list[Batch]]:
        return [drift.samples.training.draw(random, count, size) for drift in self.drifts]

    def validation(self) -> list[Batch]:
        random = Randomness(0, self.parts[0].problem.state_scale.device)
        return [drift.samples.validation.draw(random, 1, VALIDATION_ROWS)[0] for drift in self.drifts]

    def square(self, batch: list[Batch]) -> Tensor:
        return mean([drift.misses(rows) for drift, rows in zip(self.drifts, batch, strict=True)])

    def penalties(self) -> list[Penalty]:
        return [Penalty(drift.network, *self.penalty) for drift in self.drifts]

    def enter(self, tolerance: float) -> bool:
        start = self.objective.saved()
        self._solve_readouts()
        if self.error() <= tolerance:
            return False
        self.objective.load_state_dict(start)  # steps do better from a small readout than from that one
        for drift in self.drifts:
            drift.network.hidden[0].weight.mul_(_BENT)
        return True

    def leave(self, error: float) -> None:
        """V and Q often bend along the same directions as f. If the policy shows that, they start there."""
        self._solve_readouts()
        objective, part, heirs = self.objective, self.parts[0], _heirs(self.objective)
        if objective.warm or part.drift is None or not heirs:
            return
        rows = objective.moved(part.validation())
        x, u = rows["x"], rows["u"] / objective.R.unit
        if unexplained(part.drift.network, x, u) < unexplained(heirs[0][1], x, u) / 2:
            objective.inherited.fill_(True)
            for drift, network in heirs:
                network.hidden.load_state_dict(drift.hidden.state_dict())
                network.readout.weight.mul_(_SMALL_READOUT)

    def _solve_readouts(self) -> None:
        for drift in self.drifts:
            drift.solve_readout(self.penalty[1])


class Costate(Stage):
    """Q and R from whole runs, with the costate in place of ∇V."""

    name, length, pace = "cost", 2, 2.5

    def trained(self) -> list[nn.Parameter]:
        return self.objective.weights(self.objective.Q)

    def batches(self, random: Randomness, count: int, size: int) -> list[list[Batch]]:
        return [
            part.runs.training.draw(random, count, max(size // _SAMPLES_PER_RUN, 2)) for part in self.parts
        ]

    def validation(self) -> list[Batch]:
        return [part.runs.validation.columns for part in self.parts]

    def square(self, batch: list[Batch]) -> Tensor:
        return mean([part.run_misses(runs) for part, runs in zip(self.parts, batch, strict=True)])

    def penalties(self) -> list[Penalty]:
        return [Penalty(self.objective.Q.basis, 1e-3, 1e-4)]

    def enter(self, tolerance: float) -> bool:
        objective, network = self.objective, self.objective.Q.basis
        if objective.warm or objective.inherited or any(part.runs is None for part in self.parts):
            return False
        if isinstance(network, MLP):  # the bowls along the axes lead
            network.readout.weight.mul_(_SMALL_READOUT)
            network.gains[2 * len(network.state_scale) :] *= 2 * _SMALL_READOUT
        self.parts[0].scale_cost(objective.moved(self.parts[0].validation()))
        return True

    def leave(self, error: float) -> None:
        self.objective.settled.fill_(error < _SETTLED)


class LearnedPolicy(Stage):
    """All of each problem's conditions together."""

    name, length, pace = "policy", 6, 1.7

    def resting(self, done: float) -> list[nn.Parameter]:
        objective = self.objective
        if objective.settled:
            return objective.weights(objective.Q)
        heirs = _heirs(objective) if objective.inherited and done < _REST else []
        return [weight for _, network in heirs for weight in network.hidden.parameters()]

    def rate(self, done: float) -> float:
        # Inherited units leave only readouts to find, and their error is then the jitter of the steps.
        return super().rate(done) * (1 - done if self.objective.inherited else 1)

    def square(self, batch: list[Batch]) -> Tensor:
        squares = self.objective.squares(batch)
        return squares["cost"] / 2 + squares.get("policy", 0)

    def penalties(self) -> list[Penalty]:
        value, cost = (1e-4, 1e-6), (1e-5, 1e-6)
        if self.noisy:  # or V would follow the noise of the inputs
            value, cost = (1e-2, 1e-3), (1e-4, 1e-5)
        elif (
            self.objective.inherited
        ):  # V first keeps to its bowls, which settles the directions that g hides
            value, cost = (0.3, 1e-4), (1e-4, 1e-7)
        values = [part.model.V.basis for part in self.parts if not isinstance(part, PlanConditions)]
        return [
            Penalty(self.objective.Q.basis, *cost),
            *(Penalty(basis, *value) for basis in values),
        ]

    def enter(self, tolerance: float) -> bool:
        objective, part = self.objective, self.parts[0]
        if isinstance(part, FeedbackConditions) and not (objective.warm or objective.settled):
            part.scale_cost(objective.moved(part.validation()))
        return True


def is_hurried(stage: Stage) -> bool:
    """Whether a large error at its end is more likely due to few steps than to noise."""
    return (
        stage.name == "policy"
        and stage.steps < stage.length * _usual_steps(stage.objective)
        and not stage.noisy
    )


def _usual_steps(objective: Objective) -> int:
    n = len(objective.parts[0].model.state_scale)
    return min(max(80 * n, 200), 2800) if objective.learnable else 600


def stages_of(objective: Objective, settings: SGD) -> list[Stage]:
    parts, steps = objective.parts, _usual_steps(objective) if settings.steps is None else settings.steps
    if all(type(part) is PolicyConditions for part in parts):
        both = FixedPolicy(objective, steps), Finish(objective, settings.finish_steps)
        return [stage for stage in both if stage.steps]
    if not steps:
        raise DataError(
            "Learnable bases and plans are trained by minibatch steps alone. Raise steps above 0."
        )
    needed = {
        Drift: any(part.drift is not None for part in parts),
        # In a plane the runs lie so close together that V is as easy to learn as Q.
        Costate: all(isinstance(part, FeedbackConditions) and len(part.B) > 2 for part in parts),
        LearnedPolicy: True,
    }
    return [kind(objective, steps) for kind in needed if needed[kind]]


def _heirs(objective: Objective) -> list[tuple[MLP, MLP]]:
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
