"""Policy matching with a learnable basis, and then σ_Q's features on the HJB equation.

The policy shows V only along g. A hinge on the Q that the HJB equation implies settles the other directions
so that a cost exists. Last, V and Q are trained together on the equation between the runs, with the drift
learned for that purpose unless it is given. Each stage starts with a strong penalty on roughness, and
relaxes it until the validation runs clearly lose by it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchioc.bases import Polynomial
from torchioc.bases.contract import Basis, Context
from torchioc.errors import DataError
from torchioc.linalg import Randomness, clip_eigenvalues, eye, positive, symmetric
from torchioc.methods.sgd.between import DriftNetwork, Mixer
from torchioc.methods.sgd.heads import Head, make_head, network_roughness
from torchioc.methods.sgd.instants import training_rows
from torchioc.methods.sgd.objective import Batch, Objective, Phase, root
from torchioc.methods.sgd.sgd_method import SGD
from torchioc.nn.functions import CholeskyWeight, Expansion, Policy, greedy_input
from torchioc.optimality.hjb import cost_head
from torchioc.problem import Estimate, Problem

# For each phase of each stage: the penalties on the roughness of V (or of f) and of Q, and the hinge's
# margin as a share of the typical input cost.
_LEVELS: dict[str, list[tuple[float, float, float]]] = {
    "policy": [(0.3, 0, 0.05), (1e-3, 0, 0.02), (5e-5, 0, 0.01), (2e-6, 0, 0.005)],
    "cost": [(0, 2e-5, 0), (0, 5e-6, 0)],
    "drift": [(2e-5, 0, 0), (2e-6, 0, 0)],
    "joint": [(1e-6, 1e-5, 0), (5e-7, 2e-6, 0), (3e-7, 1e-6, 0), (2e-7, 5e-7, 0)],
}
_FLOOR = 0.02  # mean square of the normalised states below which a sample gets no extra weight
_FIXED_COST_WEIGHT, _JOINT_COST_WEIGHT = 0.1, 0.5
_HEAD_PANELS = 20_000
_POOR_ERROR, _WORSE_THAN_NO_INPUT = 0.03, 2.0


class LearnableObjective(Objective):
    """Inputs are divided by their typical size, and costs by the typical cost of the input."""

    tolerance = 1e-3
    input_unit: Tensor
    cloud: Tensor
    B: Tensor

    def __init__(self, problem: Problem, settings: SGD, start: Estimate | None) -> None:
        super().__init__()
        if settings.steps == 0:
            raise DataError("A learnable basis is trained by minibatch steps alone. Raise steps above 0.")
        n, m = len(problem.state_scale), len(problem.input_scale)
        floor = max(problem.floor, math.sqrt(_FLOOR * n))
        self.problem, self.judged = replace(problem, floor=floor).split()
        usual = min(300 + 100 * n, 2400)
        self.hurried = settings.steps is not None and settings.steps < usual
        stages = list(_LEVELS) if problem.cost_basis.learnable else ["policy"]
        stages = [name for name in stages if name != "drift" or problem.f is None]
        steps = settings.steps or usual
        self.phases = [Phase(name, steps, i) for name in stages for i in range(len(_LEVELS[name]))]
        self.rows, self.validation = training_rows(self.problem, settings.dtype)
        sample = self._sample(problem.state_scale)
        typical = (sample["u"].square() / sample["size"][:, None]).mean(0).sqrt()
        self.register_buffer("input_unit", math.sqrt(m) * typical.maximum(1e-3 * problem.input_scale))
        self.register_buffer("cloud", problem.cloud(256))
        self.register_buffer("B", problem.g(sample["x"][:1])[0].detach().clone())
        x = torch.cat([sample["x"], problem.cloud(1024)])
        self.V = make_head(problem.value_basis, x, self.problem.size(x))
        self.Q = make_head(_allowed_terms(problem), x, self.problem.size(x))
        R, form = self._quadratic_start(start, sample)
        self.R = CholeskyWeight(R, problem.diagonal)
        self.V.start_near(form, x, self.problem.size(x))
        self._start_cost()
        self.mixer = Mixer(self.problem, self.rows.columns["x"])
        self.f = DriftNetwork(self.problem, sample, self._drift(sample)) if "drift" in stages else None
        self.to(settings.dtype)

    def batches(self, stage: str, seed: int, count: int, size: int) -> Iterator[Batch]:
        random = Randomness(seed + 1, self.problem.state_scale.device)
        for batch in super().batches(stage, seed, count, size):
            yield batch | self.mixer.columns(batch, random) if stage == "joint" else batch

    def test_rows(self) -> Batch:
        rows = training_rows(self.judged, self.input_unit.dtype)[0]
        return next(rows.batches(self.problem.seed, 1, len(self.validation["u"])))

    def _sample(self, like: Tensor) -> Batch:
        batch = next(self.rows.batches(self.problem.seed, 1, 2048))
        return {name: column.to(like) for name, column in batch.items()}

    @torch.no_grad()
    def _quadratic_start(self, start: Estimate | None, sample: Batch) -> tuple[Tensor, Tensor]:
        """R and the matrix of V: from `start` if that explains much of the input, else isotropic."""
        scale, unit, m = self.problem.state_scale, self.input_unit, len(self.input_unit)
        R, form = eye(m, unit), eye(len(scale), scale)
        if start is not None and self._misses(start.policy(sample["x"]), sample) < 0.5:
            R = _definite(start.R * unit * unit[:, None], 1e-3)
            form = _definite(start.V.gradient(scale.diag()) * scale, 1e-3)
        R, form = R * (m / R.trace()), form / (scale * scale[:, None])
        u = greedy_input(R / (unit * unit[:, None]), sample.get("g", self.B), 2 * sample["x"] @ form)
        return R, form / positive(((u / unit).square().sum(1) / sample["size"]).mean().sqrt())

    @torch.no_grad()
    def _start_cost(self) -> None:
        sample = self._sample(self.input_unit)
        x, size = sample["x"], sample["size"]
        form = self.problem.state_scale.to(x).pow(-2).diag()
        level = self._terms(sample)[1].abs().mean() / ((x @ form * x).sum(1) / size).mean()
        self.Q.start_near(positive(level) * form, x, size)

    def trained(self, stage: str) -> list[nn.Parameter]:
        if stage == "drift" and self.f is not None:
            return list(self.f.parameters())
        parts: list[nn.Module] = [] if stage == "cost" else [self.V, self.R]
        parts += [self.Q] if self._cost_weight(stage) else []
        return [parameter for part in parts for parameter in part.parameters() if parameter.requires_grad]

    def _cost_weight(self, stage: str) -> float:
        """Of the HJB residual. A fixed σ_Q has no stage of its own, and V must suit it from the start."""
        if stage == "policy":
            return 0 if self.Q.basis.learnable else _FIXED_COST_WEIGHT
        return _JOINT_COST_WEIGHT

    def _shared_layers(self, ours: list[nn.Parameter]) -> list[tuple[nn.Parameter, nn.Parameter]]:
        """Hidden weights with those of V, if they match: Q and f bend along the same directions as V."""
        theirs = self.V.layers()
        matching = [w.shape for w in ours] == [w.shape for w in theirs]
        return list(zip(ours, theirs, strict=True)) if matching else []

    @torch.no_grad()
    def enter(self, stage: str) -> None:
        if stage == "cost":
            for ours, theirs in self._shared_layers(self.Q.layers()):
                ours.copy_(theirs)
            self._start_cost()
        if stage == "drift" and self.f is not None:
            for ours, theirs in self._shared_layers(list(self.f.network.hidden.parameters())):
                ours.copy_(theirs)

    def resting(self, phase: Phase) -> list[nn.Parameter]:
        opening = (phase.stage, phase.level) == ("cost", 0)
        return [ours for ours, _ in self._shared_layers(self.Q.layers())] if opening else []

    def _input_weight(self) -> Tensor:
        return self.R() / (self.input_unit * self.input_unit[:, None])

    def _drift(self, batch: Batch) -> Tensor:
        return batch["velocity"] - (batch.get("g", self.B) @ batch["u"][:, :, None])[:, :, 0]

    def _terms(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The policy's input, and the Q that the HJB equation implies over the state's size."""
        x, R = batch["x"], self._input_weight()
        slope = self.V.gradient(x)
        greedy = greedy_input(R, batch.get("g", self.B), slope)
        implied = (greedy @ R * (greedy - 2 * batch["u"])).sum(1) - (slope * batch["velocity"]).sum(1)
        if self.problem.discount:
            implied = implied + self.problem.discount * self.V(x)
        return greedy, implied / batch["size"]

    def _misses(self, greedy: Tensor, batch: Batch) -> Tensor:
        squares = ((greedy - batch["u"]) / self.input_unit).square().sum(1)
        return (squares * batch["shows_policy"] / batch["size"]).mean()

    def _cost_misses(self, implied: Tensor, batch: Batch) -> Tensor:
        misses = (self.Q(batch["x"]) / batch["size"] - implied).square().mean()
        return misses / (1 + implied.detach().square().mean()) + self._negative_part(self.Q)

    def _negative_part(self, head: Head) -> Tensor | float:
        """Where the sign does not hold by construction, it is asked for off the runs too."""
        if head.basis.squared:
            return 0.0
        return (head(self.cloud) / (0.1 * head.unit * len(self.cloud[0]))).clamp(max=0).square().mean()

    def _squared_error(self, batch: Batch, stage: str, margin: float) -> Tensor:
        if stage == "drift" and self.f is not None:
            return self.f.misses(batch, self._drift(batch))
        if "mixed_x" in batch:
            return self._joint_misses(batch)
        if stage == "cost":
            with torch.no_grad():
                implied = self._terms(batch)[1]
            return self._cost_misses(implied, batch)
        greedy, implied = self._terms(batch)
        least = margin - margin * self.problem.floor**2 / batch["size"]
        total = self._misses(greedy, batch) + (least - implied).relu().square().mean()
        if weight := self._cost_weight(stage):
            total = total + weight * self._cost_misses(implied, batch)
        return total + self._negative_part(self.V)

    def _joint_misses(self, batch: Batch) -> Tensor:
        """The policy's error on the runs, and the HJB residual between them, from one gradient of V."""
        x, count = batch["mixed_x"], len(batch["x"])
        with torch.no_grad():
            drift = batch["mixed_f"] if self.f is None else self.f(x)
        mixed = {"x": x, "u": torch.zeros_like(batch["u"]), "velocity": drift, "size": batch["mixed_size"]}
        mixed |= {"g": batch["mixed_g"]} if "g" in batch else {}
        greedy, implied = self._terms({name: torch.cat([batch[name], mixed[name]]) for name in mixed})
        cost = _JOINT_COST_WEIGHT * self._cost_misses(implied[count:], mixed)
        return self._misses(greedy[:count], batch) + cost + self._negative_part(self.V)

    def error(self, batch: Batch, stage: str) -> Tensor:
        return root(self._squared_error(batch, stage, 0.0))

    def loss(self, batch: Batch, phase: Phase) -> Tensor:
        # Beside a root, one penalty suits clean and noisy data: its pull grows with the error that remains.
        of_value, of_cost, margin = _LEVELS[phase.stage][phase.level]
        loss = root(self._squared_error(batch, phase.stage, margin))
        if phase.stage == "drift" and self.f is not None:
            return loss + network_roughness(self.f.network, of_value)
        for head, strength in ((self.V, of_value), (self.Q, of_cost)):
            if strength:
                loss = loss + head.roughness(strength)
        return loss

    @torch.no_grad()
    def shortfall(self, tolerance: float) -> str:
        sample = self._sample(self.input_unit)
        error = float(self.error(sample, "policy"))
        if error > _WORSE_THAN_NO_INPUT:
            return f"Training diverged: the policy's error is {error:.2g}. Lower learning_rate."
        if self.hurried and error > max(tolerance, _POOR_ERROR):
            return (
                f"The policy's error was still {error:.2g} at the last step. Raise steps, or leave it unset."
            )
        return ""

    @torch.no_grad()
    def policy(self) -> Policy:
        like = self.problem.state_scale
        return Policy(symmetric(self._input_weight().to(like)), self.V.frozen(like), self.problem.g)

    def estimate(self) -> Estimate:
        problem, policy = self.problem.thinned(_HEAD_PANELS), self.policy()
        Q = cost_head(problem, policy, self.Q.frozen(problem.state_scale).basis)
        if isinstance(Q.basis, Polynomial) and isinstance(basis := problem.cost_basis, Polynomial):
            Q = Expansion(basis, basis.weights(Q.basis.matrix(Q.weights)) if basis.quadratic else Q.weights)
        return Estimate(policy.R, policy.V, Q, policy.g)


def _allowed_terms(problem: Problem) -> Basis:
    """σ_Q, without the cross terms of a quadratic that is to be diagonal."""
    basis = problem.cost_basis
    if not (problem.diagonal and isinstance(basis, Polynomial) and basis.quadratic):
        return basis
    states = range(len(problem.state_scale))
    squares = [[2 * (i == j) for j in states] for i in states if (i, i) in basis.monomials]
    context = Context("cost", problem.state_scale, problem.demos.state_names)
    return Polynomial(terms=squares).build(context) if squares else basis


def _definite(matrix: Tensor, share: float) -> Tensor:
    """`matrix` with no eigenvalue below `share` of the largest, or the identity where none is positive."""
    matrix = symmetric(matrix).nan_to_num(0, 0, 0)
    largest = float(torch.linalg.eigvalsh(matrix)[-1])
    return clip_eigenvalues(matrix, share * largest) if largest > 0 else eye(len(matrix), matrix)
