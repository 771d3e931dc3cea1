"""The conditions of optimality of one problem, as relative errors on minibatches."""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.plans import PlanProblem
from torchioc.methods.sgd.adjoint import CostateTerm, adjoint_runs
from torchioc.methods.sgd.drift_network import DriftNetwork
from torchioc.methods.sgd.minibatches import (
    MOST_ROWS,
    MOST_VALUES,
    VALIDATION_ROWS,
    Batch,
    LossTerm,
    SamplePool,
    SampleSplit,
    converted,
    split_by_run,
)
from torchioc.methods.sgd.trainable import ScaledExpansion, ScaledWeight, near_quadratic, whitened
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.dynamics import greedy_input
from torchioc.numerics.linalg import (
    Randomness,
    clip_eigenvalues,
    eye,
    positive,
    ratio,
    spread_evenly,
    symmetric,
)
from torchioc.optimality.hjb import effort, policy_features
from torchioc.optimality.pontryagin import CostateRows
from torchioc.optimality.quadratic_start import quadratic_start
from torchioc.problem import Problem

FLOOR = 0.02  # mean square of the normalised states below which a network gives a sample no extra weight
_FINISH_FLOPS, _FINISH_ROWS = 1e9, 50_000  # a second-order step then takes about a tenth of a second
_DISCRETE_BATCHES = 8  # of states between the runs in an epoch; each needs Newton's method for its input
_PLAN_SAMPLES = 4096  # the most that validate


class ModelConditions(nn.Module, LossTerm):
    """Holds the problem's `model` while it is trained."""

    def __init__(self, problem: Problem, weight: ScaledWeight) -> None:
        super().__init__()
        self.problem, self.model = problem, problem.new_model()
        self.model.input_weight = weight
        self.drift: DriftNetwork | None = None

    @property
    def input_weight(self) -> Any:
        return self.model.input_weight

    @torch.no_grad()
    def snapshot(self, problem: Problem) -> BaseCostModel:
        """A plain float64 copy of the model, on the plant and the device of `problem`."""
        model, like, weights = problem.new_model(), problem.state_scale, {}
        for name in ("V", "Q"):
            if isinstance(function := getattr(self.model, name), ScaledExpansion):
                function = function.copied(like)
                getattr(model, name).basis, weights[f"W_{name}"] = function.basis, function.weights
        model.assign(symmetric(self.model.R.to(like)), **weights)
        return model

    @abstractmethod
    def rows_of(self, other: Any) -> Batch:
        """A batch from the samples of another problem with the same plant."""


class PolicyConditions(ModelConditions):
    """The policy alone, as fixed bases need it: the cost is chosen afterwards. V starts at zero."""

    problem: FeedbackProblem
    B: Tensor

    def __init__(self, problem: FeedbackProblem, weight: ScaledWeight, dtype: torch.dtype) -> None:
        super().__init__(problem, weight)
        self.samples = policy_samples(problem, dtype)
        g = problem.actuation.leverage(*problem.samples(2))[1]
        self.register_buffer("B", g.reshape(-1, *g.shape[-2:])[0].clone())
        self._start()

    def _start(self) -> None:
        problem, unit = self.problem, self.input_weight.unit
        m, terms = len(unit), len(self.model.V.weights)
        x, u = problem.samples(max(min(int(_FINISH_FLOPS / m / terms**2), _FINISH_ROWS), 2 * terms // m))
        weight = problem.size(x).rsqrt()[:, None]
        features = policy_features(problem.value_basis, problem.actuation, x, u) * (unit * weight)[..., None]
        self.model.V = V = whitened(problem.value_basis, features.flatten(0, 1) * math.sqrt(m) / 2)
        self.whole = policy_columns(problem, x, u)
        # These samples in the scaled units, where the policy is −R⁻¹·features·coordinates.
        self.inputs, self.features = u / unit * weight, features @ V.axes / 2

    def validation(self) -> Batch:
        return self.whole

    def rows_of(self, other: FeedbackProblem) -> Batch:
        return policy_columns(other, *other.samples(_FINISH_ROWS))

    def squares(self, batch: Batch) -> dict[str, Tensor]:
        greedy = greedy_input(self.model.R, batch.get("g", self.B), self.model.V.gradient(batch["y"]))
        return {"policy": self._mismatch(greedy, batch)}

    def _mismatch(self, greedy: Tensor, batch: Batch) -> Tensor:
        return (((greedy - batch["u"]) / self.input_weight.unit).square().sum(1) / batch["size"]).mean()


class FeedbackConditions(PolicyConditions):
    """The policy on the runs, and the HJB or Bellman equation between them: half of each batch for each.

    The policy shows V only along g. The equation settles the rest of V, so that an admissible Q goes with it.
    """

    anywhere: Tensor  # states at which V and Q must not be negative

    def __init__(self, problem: FeedbackProblem, weight: ScaledWeight, dtype: torch.dtype) -> None:
        super().__init__(problem, weight, dtype)
        self.register_buffer("anywhere", problem.random_states(256), persistent=False)
        if problem.drift is None and problem.step is None:
            self.drift = DriftNetwork(problem, dtype)

    def _start(self) -> None:
        """From the best quadratic cost if that explains much of the input, and else from ‖x‖²."""
        problem, model, unit = self.problem, self.model, self.input_weight.unit
        scale, start = problem.state_scale, quadratic_start(problem)
        rows = converted(self.samples.training.fixed(problem.seed), scale)
        value = cost = eye(len(scale), scale)
        if start is not None and self._mismatch(start.policy(rows["x"]), rows) < 0.5:
            self.input_weight.assign(_definite(start.R * unit * unit[:, None]))
            value = _definite(start.V.gradient(scale.diag()) * scale)
        value, cost = (form / (scale * scale[:, None]) for form in (value, cost))
        u = greedy_input(model.R, rows.get("g", self.B), 2 * rows["y"] @ value)
        value = value / positive(self._mismatch(u + rows["u"], rows).sqrt())
        x = torch.cat([rows["x"], problem.random_states(1024)])
        model.V = near_quadratic(model.V.basis, value, x, problem.size(x))
        model.Q = near_quadratic(model.Q.basis, cost, x, problem.size(x))

    @cached_property
    def costate(self) -> CostateTerm | None:
        """Pontryagin's conditions on whole runs. They depend on the drift, so ask once that is learned."""
        runs = None if self.problem.step else adjoint_runs(self.problem, self._drift, self.B.dtype)
        return None if runs is None else CostateTerm(self.model, runs)

    def _drift(self, x: Tensor) -> Tensor:
        f: Any = self.problem.drift
        return f(x) if self.drift is None else self.drift(x.to(self.drift.unit)).to(x)

    def scale_cost(self, batch: Batch) -> None:
        """Give Q the size that the value equation implies."""
        Q, x = self.model.Q, batch["between"]
        implied = (self.implied(batch)[1] / batch["between_size"]).abs().mean()
        Q.get_buffer("unit").mul_(positive(implied) / positive((Q(x) / batch["between_size"]).abs().mean()))

    def batches(self, random: Randomness, count: int, size: int) -> list[Batch]:
        return self._with_between(self.samples.training, random, count, (size + 1) // 2)

    def validation(self) -> Batch:
        return self.fixed_batch(self.samples.validation)

    def rows_of(self, other: FeedbackProblem) -> Batch:
        return self.fixed_batch(policy_samples(other, self.B.dtype).training)

    def fixed_batch(self, rows: SamplePool, size: int = VALIDATION_ROWS) -> Batch:
        random = Randomness(self.problem.seed, self.problem.state_scale.device)
        return self._with_between(rows, random, 1, size)[0]

    def _with_between(self, rows: SamplePool, random: Randomness, count: int, size: int) -> list[Batch]:
        problem, logged = self.problem, rows.draw(random, count, size)
        fresh = max(MOST_VALUES // sum(map(torch.numel, logged[0].values())), 1)
        sources = logged[: fresh if problem.step is None else _DISCRETE_BATCHES]
        x, time = (torch.cat([batch[name] for batch in sources]) for name in ("x", "time"))
        x = _mixed_states(x, time, random).to(problem.state_scale)
        if problem.step is not None:
            u = self.snapshot(problem).policy(x)
            columns = {"after": problem.step.advance(x, u), "input": u}
        else:
            columns, g = {"drift": self._drift(x)}, problem.g.compact(x)
            columns |= {"between_g": g} if g.ndim > 2 else {}
        columns |= {"between": x, "between_size": problem.size(x)}
        parts = {name: column.to(time).split(size) for name, column in columns.items()}
        return [
            batch | {name: part[i % len(part)] for name, part in parts.items()}
            for i, batch in enumerate(logged)
        ]

    def implied(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The policy on the runs, and the Q that V implies between them.

        `hjb_terms` and `policy` would take three passes through V, which are most of a step. This takes one.
        """
        V, R, step = self.model.V, self.model.R, self.problem.step
        x, count = batch["between"], len(batch["u"])
        if step is not None:
            here, after = V(torch.cat([x, batch["after"]])).split(count)
            greedy = greedy_input(R, batch.get("g", self.B), V.gradient(batch["y"]))
            return greedy, here - step.fade * after - effort(R, batch["input"], batch["input"])
        slope = V.gradient(torch.cat([batch["y"], x]))
        g = torch.cat([batch["g"], batch["between_g"]]) if "g" in batch else self.B
        greedy, u = greedy_input(R, g, slope).split(count)
        # The HJB equation holds under any input. Under none, the velocity is the drift.
        cost = -effort(R, u, 0.0) - (slope[count:] * batch["drift"]).sum(1)
        return greedy, cost + self.problem.discount * V(x) if self.problem.discount else cost

    def squares(self, batch: Batch) -> dict[str, Tensor]:
        (greedy, implied), size = self.implied(batch), batch["between_size"]
        square = ((self.model.Q(batch["between"]) - implied) / size).square().mean()
        cost = square / (1 + (implied.detach() / size).square().mean())
        for function in (self.model.V, self.model.Q):
            if not function.basis.squared:  # its sign does not hold by construction
                values = function(self.anywhere) / (
                    0.1 * function.get_buffer("unit") * self.anywhere.shape[1]
                )
                cost = cost + values.clamp(max=0).square().mean()
        return {"policy": self._mismatch(greedy, batch), "cost": cost}


class PlanConditions(ModelConditions):
    """The costate equations, on minibatches of whole runs. They hold Q and R, and no V."""

    def __init__(self, problem: PlanProblem, weight: ScaledWeight, size: int) -> None:
        super().__init__(problem, weight)
        runs = list(range(len(problem.demos)))
        self.count = count = min(math.ceil(len(problem.demos.t) / size), len(runs))
        self.groups = [CostateRows(problem.subset(runs[i::count])) for i in range(count)]
        self.validated, x = min(max(_PLAN_SAMPLES // size, 1), count), problem.samples(_PLAN_SAMPLES)[0]
        self.model.Q = Q = near_quadratic(
            self.model.Q.basis, problem.state_scale.pow(-2).diag(), x, problem.size(x)
        )
        # Q starts at the size that balances the input's cost in these equations.
        unit, both = Q.unit.clone(), self.groups[0].residual(self.model)
        Q.unit.zero_()
        of_inputs = self.groups[0].residual(self.model)
        Q.unit.copy_(unit * ratio(of_inputs, both - of_inputs))

    def batches(self, random: Randomness, count: int, size: int) -> list[Batch]:
        order = random.order(self.count)
        return [{"groups": order[i % len(order)].expand(size, 1)} for i in range(count)]

    def validation(self) -> Batch:
        return {"groups": torch.arange(self.validated, device=self.problem.state_scale.device)[None]}

    def rows_of(self, other: PlanProblem) -> Batch:
        self.groups[self.count :] = [CostateRows(other)]
        return {"groups": other.state_scale.new_full((1, 1), self.count)}

    def squares(self, batch: Batch) -> dict[str, Tensor]:
        losses = [self.groups[int(i)].loss(self.model) for i in batch["groups"][0]]
        return {"cost": torch.stack(losses).mean()}


def as_trained(problem: Problem) -> Problem:
    """A network gives small states less weight, and would follow the noise of logged inputs."""
    if not (problem.learnable and isinstance(problem, FeedbackProblem)):
        return problem
    problem = problem.errors.with_fitted_inputs(problem)
    return replace(problem, floor=max(problem.floor, math.sqrt(FLOOR * len(problem.state_scale))))


def conditions_of(problem: Any, weight: ScaledWeight, dtype: torch.dtype, size: int) -> ModelConditions:
    if isinstance(problem, PlanProblem):
        return PlanConditions(problem, weight, size)
    return (FeedbackConditions if problem.learnable else PolicyConditions)(problem, weight, dtype)


def policy_columns(problem: FeedbackProblem, x: Tensor, u: Tensor) -> Batch:
    """The terms of 2Ru + gᵀ∇V(y) = 0. There is no column for a g that is constant."""
    y, g = problem.actuation.leverage(x, u)
    return {"y": y, "u": u, "size": problem.size(x)} | ({"g": g} if g.ndim > 2 else {})


def policy_samples(problem: FeedbackProblem, dtype: torch.dtype) -> SampleSplit:
    """Fixed bases cannot overfit, so they take all samples alike, and spare none for validation."""
    record, g = problem.demos, problem.actuation.leverage(*problem.samples(2))[1]
    rows = spread_evenly(problem.rows, min(MOST_ROWS, MOST_VALUES // g[0].numel()))
    x = record.x[rows]
    columns = converted(policy_columns(problem, x, record.u[rows]) | {"x": x, "time": record.t[rows]}, dtype)
    if problem.learnable:
        return split_by_run(problem, record, rows, columns)
    return SampleSplit(*[SamplePool(columns, torch.ones_like(x[:, 0]))] * 2)


def _mixed_states(x: Tensor, time: Tensor, random: Randomness) -> Tensor:
    """Each state turned by up to a right angle toward one as far into its run, within the range of all.

    On a linear plant that gives the states of runs from other starts, which is where the cost will be used.
    """
    shuffled = random.order(len(x))
    order = shuffled[time[shuffled].argsort(stable=True)]
    other, sine = order.roll(1)[order.argsort()], (2 * random.uniform(len(x), 1) - 1).to(x)
    return ((1 - sine.square()).sqrt() * x + sine * x[other]).clamp(x.amin(0), x.amax(0))


def _definite(matrix: Tensor) -> Tensor:
    """`matrix` with no eigenvalue below 0.1 % of the largest, or the identity where none is positive."""
    matrix = symmetric(matrix).nan_to_num(0, 0, 0)
    largest = float(torch.linalg.eigvalsh(matrix)[-1])
    return clip_eigenvalues(matrix, 1e-3 * largest) if largest > 0 else eye(len(matrix), matrix)
