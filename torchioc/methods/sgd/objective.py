"""What the Lightning module minimises: the conditions of each problem, with one Q and one R."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchioc.bases import MLP, Basis
from torchioc.errors import DataError
from torchioc.linalg import Randomness, symmetric
from torchioc.methods.sgd.between import DriftNetwork, unexplained
from torchioc.methods.sgd.conditions import (
    Conditions,
    FeedbackConditions,
    PlanConditions,
    PolicyConditions,
    as_weighed,
    conditions_of,
)
from torchioc.methods.sgd.minibatches import Batch
from torchioc.methods.sgd.sgd_method import SGD
from torchioc.methods.sgd.trainable import ScaledExpansion, ScaledWeight, roughness
from torchioc.nn import CostModel
from torchioc.problem import Problem

# All measured on the systems of experiments/bases.py.
_FIXED_STEPS = 600
_FIXED_PACE, _DRIFT_PACE, _PACE = 5.0, 7.0, 1.7  # plain regression takes longer steps than the HJB equation
_COST_PACE, _COST_LENGTH, _RUN_ROWS, _RUN_PENALTY, _SETTLED = 2.5, 2, 64, (1e-3, 1e-4), 0.02
_DRIFT_LENGTH, _LENGTH = 2, 6  # of the stages with a learnable basis, in units of `steps`
_WEIGHTS = {"policy": 1.0, "cost": 0.5}
_VALIDATION_ROWS = 2048
# The penalties on roughness, first and last. Starting high makes a network use few directions.
_DRIFT_PENALTY, _VALUE_PENALTY, _COST_PENALTY = (3e-4, 3e-6), (1e-4, 1e-6), (1e-5, 1e-6)
# With the drift's hidden units, V first keeps to their bowls, and the units wait for the readouts to settle.
_INHERITED_PENALTY, _INHERITED_READOUT, _INHERITED_REST = (0.3, 1e-4), 0.1, 0.6


class Stage(NamedTuple):
    """One run of the learning-rate schedule."""

    name: str  # "drift", "policy", or "finish" for Gauss–Newton steps
    steps: int
    pace: float = 1.0  # times the learning rate


def usual_steps(problem: Problem) -> int:
    return min(100 + 50 * len(problem.state_scale), 1200) if problem.learnable else _FIXED_STEPS


class Objective(nn.Module):
    """A batch is a list with an entry for each problem, or in the drift stage for each drift network."""

    shares_units: Tensor  # whether V and Q took over the hidden units of the drift
    cost_settled: Tensor  # whether the cost stage has found Q and R, so that V is only left to follow

    @torch.no_grad()
    def __init__(self, problems: Sequence[Problem], settings: SGD) -> None:
        super().__init__()
        problems, self.learnable = [as_weighed(problem) for problem in problems], problems[0].learnable
        self.dtype = settings.dtype_for(problems)
        weight = ScaledWeight(_input_unit(problems), problems[0].diagonal)
        self.parts: Sequence[Conditions] = nn.ModuleList(  # type: ignore[assignment]
            conditions_of(problem, weight, self.dtype, settings.batch_size) for problem in problems
        )
        for part in self.parts:
            part.model.Q = self.parts[0].model.Q
        self.register_buffer("shares_units", weight.unit.new_zeros((), dtype=torch.bool))
        self.register_buffer("cost_settled", self.shares_units.clone())
        self.to(self.dtype)
        self.matches_policy_only = all(type(part) is PolicyConditions for part in self.parts)
        steps = usual_steps(problems[0]) if settings.steps is None else settings.steps
        self.hurried = steps < usual_steps(problems[0])
        if not (steps or self.matches_policy_only):
            raise DataError(
                "Learnable bases and plans are trained by minibatch steps alone. Raise steps above 0."
            )
        # In a plane the runs lie so close together that V is as easy to learn as Q.
        thin = all(isinstance(part, FeedbackConditions) and len(part.B) > 2 for part in self.parts)
        stages = [
            Stage("drift", _DRIFT_LENGTH * steps * bool(self.drifts), _DRIFT_PACE),
            Stage("cost", _COST_LENGTH * steps * thin, _COST_PACE),
            Stage("policy", _LENGTH * steps, _PACE)
            if self.learnable
            else Stage("policy", steps, _FIXED_PACE),
            Stage("finish", settings.finish_steps * self.matches_policy_only),
        ]
        self.stages = [stage for stage in stages if stage.steps]

    @property
    def drifts(self) -> list[DriftNetwork]:
        return [part.drift for part in self.parts if part.drift is not None]

    def trained(self, stage: str) -> list[nn.Parameter]:
        """The parameters that `stage` changes: for the finish, each V's and then R's."""
        functions = [
            f for part in self.parts for f in (part.model.V, part.model.Q) if isinstance(f, ScaledExpansion)
        ]
        functions = [self.parts[0].model.Q] if stage == "cost" else functions
        modules = self.drifts if stage == "drift" else [*functions, self.parts[0].input_weight]
        return [parameter for parameter in nn.ModuleList(modules).parameters() if parameter.requires_grad]

    def resting(self, stage: str, done: float) -> list[nn.Parameter]:
        """Those that wait while the share `done` of the stage has passed."""
        if stage == "policy" and self.cost_settled:
            return self.trained("cost")
        if stage != "policy" or done >= _INHERITED_REST or not self.shares_units:
            return []
        return [weight for _, network in self._heirs() for weight in network.hidden.parameters()]

    @torch.no_grad()
    def batches(self, stage: str, seed: int, count: int, size: int) -> list[list[Batch]]:
        random = Randomness(seed, self.parts[0].problem.state_scale.device)
        if stage == "finish":
            return [[]] * count
        size = math.ceil(size / len(self.parts))
        if stage in ("drift", "cost"):
            size = size if stage == "drift" else max(size // _RUN_ROWS, 1)
            drawn = [samples.training.draw(random, count, size) for samples in self._samples(stage)]
        else:
            drawn = [part.batches(partial(self.snapshot, part), random, count, size) for part in self.parts]
        return list(map(list, zip(*drawn, strict=True)))

    @torch.no_grad()
    def validation(self, stage: str) -> list[Batch]:
        if stage == "cost":
            return [self.moved(runs.validation.columns) for runs in self._samples(stage)]
        if stage != "drift":
            return [self.moved(part.validation(partial(self.snapshot, part))) for part in self.parts]
        random = Randomness(0, self.parts[0].problem.state_scale.device)
        return [self.moved(f.samples.validation.draw(random, 1, _VALIDATION_ROWS)[0]) for f in self.drifts]

    @torch.no_grad()
    def rows_of(self, problems: Sequence[Problem]) -> list[Batch]:
        """A batch from other samples of the same plants."""
        return [
            part.rows_of(as_weighed(problem), partial(self.snapshot, part))
            for part, problem in zip(self.parts, problems, strict=True)
        ]

    def _samples(self, stage: str) -> list[Any]:
        return [drift.samples for drift in self.drifts] if stage == "drift" else [part.runs for part in self.parts]

    def moved(self, batch: Batch) -> Batch:
        like = self.parts[0].input_weight.unit
        return {name: column.to(like) for name, column in batch.items()}

    def squares(self, batch: list[Batch]) -> dict[str, Tensor]:
        """Of each condition, as the mean over the problems."""
        found = [part.squares(rows) for part, rows in zip(self.parts, batch, strict=True)]
        names = dict.fromkeys(name for squares in found for name in squares)
        return {name: _mean([squares[name] for squares in found if name in squares]) for name in names}

    def error(self, batch: list[Batch], stage: str) -> Tensor:
        """The relative error that `stage` is judged by."""
        if stage == "drift":
            square = _mean([drift.misses(rows) for drift, rows in zip(self.drifts, batch, strict=True)])
        elif stage == "cost":
            square = _mean([part.run_misses(runs) for part, runs in zip(self.parts, batch, strict=True)])
        else:
            squares = self.squares(batch)
            square = reduce(torch.add, (_WEIGHTS[name] * value for name, value in squares.items()))
        return (square + torch.finfo(square.dtype).tiny).sqrt()  # with a finite gradient at zero

    def loss(self, batch: list[Batch], stage: str, done: float) -> Tensor:
        # Beside a root, one penalty suits clean and noisy data: its pull grows with the error that remains.
        loss, of_value = self.error(batch, stage), _INHERITED_PENALTY if self.shares_units else _VALUE_PENALTY
        penalties: list[tuple[Basis, tuple[float, float], int]]
        if stage == "drift":
            penalties = [(drift.network, _DRIFT_PENALTY, len(self.drifts)) for drift in self.drifts]
        elif stage == "cost":
            penalties = [(self.parts[0].model.Q.basis, _RUN_PENALTY, 1)]
        else:
            values = [part.model.V.basis for part in self.parts if not isinstance(part, PlanConditions)]
            penalties = [(basis, of_value, len(values)) for basis in values]
            penalties.append((self.parts[0].model.Q.basis, _COST_PENALTY, 1))
        for network, (first, last), among in penalties:
            if isinstance(network, MLP):
                loss = loss + roughness(network, first * (last / first) ** min(done / 0.8, 1)) / among
        return loss

    @torch.no_grad()
    def solve_drifts(self) -> None:
        for drift in self.drifts:
            drift.solve_readout(_DRIFT_PENALTY[1])

    def needs(self, stage: str) -> bool:
        return stage != "cost" or not (self.shares_units or None in self._samples(stage))

    def leave_cost_stage(self, error: float) -> None:
        self.cost_settled.fill_(error < _SETTLED)

    @torch.no_grad()
    def prepare_policy_stage(self, drift_trained: bool) -> None:
        """V and Q often bend along the same directions as f. If the policy shows that, they start there."""
        part, heirs = self.parts[0], self._heirs()
        if not isinstance(part, FeedbackConditions):
            return
        rows = self.validation("policy")[0]
        if part.drift is not None and drift_trained and heirs:
            x, u = rows["x"], rows["u"] / part.input_weight.unit
            own, inherited = (unexplained(network, x, u) for network in (heirs[0][1], part.drift.network))
            self.shares_units.fill_(inherited < own / 2)
        for drift, network in heirs if self.shares_units else []:
            network.hidden.load_state_dict(drift.network.hidden.state_dict())
            network.readout.weight.mul_(_INHERITED_READOUT)
        if not self.shares_units and isinstance(Q := part.model.Q.basis, MLP) and len(self.stages) > 1 + bool(self.drifts):
            Q.readout.weight.mul_(_INHERITED_READOUT)
            Q.bowl_gains[2 * len(part.B) :] *= 0.2
        part.scale_cost(rows)

    def _heirs(self) -> list[tuple[DriftNetwork, MLP]]:
        """Each network of the model that has the shape of a drift network, with that one."""
        pairs = [(part.drift, part.model.V.basis) for part in self.parts]
        pairs.append((self.parts[0].drift, self.parts[0].model.Q.basis))
        return [
            (drift, basis)
            for drift, basis in pairs
            if drift is not None and isinstance(basis, MLP) and _shape(basis) == _shape(drift.network)
        ]

    @torch.no_grad()
    def snapshot(self, part: Conditions, problem: Problem | None = None) -> CostModel:
        """A plain float64 copy of a part's model, on the plant and device of its problem or of another."""
        problem = problem or part.problem
        model, like = problem.new_model(), problem.state_scale
        weights = {}
        for name in ("V", "Q"):
            if isinstance(function := getattr(part.model, name), ScaledExpansion):
                function = function.copied(like)
                getattr(model, name).basis, weights[f"W_{name}"] = function.basis, function.weights
        model.assign(symmetric(part.model.R.to(like)), **weights)
        return model


def _input_unit(problems: Sequence[Problem]) -> Tensor:
    """Of each input, such that the weighed inputs have a norm of about 1."""
    squares = []
    for problem in problems:
        x, u = problem.samples(20_000)
        typical = (u.square() / problem.size(x)[:, None]).mean(0)
        squares.append(typical.maximum((1e-3 * problem.input_scale) ** 2))
    return (len(squares[0]) * _mean(squares)).sqrt()


def _mean(values: list[Tensor]) -> Tensor:
    return values[0] if len(values) == 1 else torch.stack(values).mean(0)


def _shape(network: MLP) -> tuple[int | None, int, str]:
    return network.width, network.depth, network.activation
