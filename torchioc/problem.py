"""What every method is given. States and inputs are in the user's units, from the setpoint."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from torchioc.bases import Basis, Polynomial
from torchioc.bases.structure import build_bases
from torchioc.data.point_rows import Instants, Motion, Steps
from torchioc.data.trajectories import Trajectories
from torchioc.data.windows import WindowPlan
from torchioc.design import Design
from torchioc.linalg import Randomness, positive, spread_evenly
from torchioc.nn import CostModel
from torchioc.nn.given import Dynamics
from torchioc.nn.input_dynamics import ConstantInput, InputDynamics
from torchioc.nn.steps import Step

if TYPE_CHECKING:
    from torchioc.identification.law import Law
    from torchioc.identification.uncertainty import Errors

_FOLDS = 5  # one is held out
_CHUNK_VALUES = 1 << 20  # 8 MiB of rows at a time


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """A log, the plant and the bases. A method needs `new_model`, `samples` and `demos`."""

    demos: Trajectories  # each state with the input that answered it
    g: InputDynamics
    f: nn.Module | None  # the drift, the steady input's share included
    step: Step | None  # the plant of a discrete design
    value_basis: Basis
    cost_basis: Basis
    diagonal: bool
    discount: float
    design: Design
    setpoint: Tensor
    steady_input: Tensor
    limits: tuple[Tensor, Tensor] | None  # in the user's coordinates
    state_scale: Tensor  # (n,), the largest magnitude of each state
    input_scale: Tensor  # (m,)
    seed: int
    floor: float = 0.01  # states smaller than this share of `state_scale` get no extra weight
    # What several stages work out alike from this very problem. A changed copy starts with none.
    memo: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    @staticmethod
    def without_log(
        plant: Dynamics,
        state_scale: Tensor,
        input_scale: Tensor,
        diagonal: bool,
        discount: float,
        design: Design,
        state_names: Sequence[str],
        bases: tuple[Basis, Basis] | None = None,
    ) -> "Problem":
        """About the origin, and by default with quadratic bases. Its `demos` hold the names alone."""
        ends = torch.stack([0 * state_scale, state_scale]), torch.stack([0 * input_scale, input_scale])
        values, costs = bases or build_bases(
            "polynomial", "polynomial", diagonal, ends[0], state_scale, state_names, 0
        )
        return Problem(
            demos=Trajectories(torch.arange(2, device=state_scale.device), *ends, state_names),
            **plant._asdict(),
            value_basis=values,
            cost_basis=costs,
            diagonal=diagonal,
            discount=discount,
            design=design,
            setpoint=0 * state_scale,
            limits=None,
            state_scale=state_scale,
            input_scale=input_scale,
            seed=0,
        )

    @property
    def learnable(self) -> bool:
        return self.value_basis.learnable or self.cost_basis.learnable

    @property
    def needs_matching(self) -> bool:
        """Whether the conditions of optimality give only a start, to be refined on the runs themselves."""
        return False

    @property
    def state_names(self) -> list[str]:
        return list(self.demos.state_names)

    @property
    def input_names(self) -> list[str]:
        return list(self.demos.input_names)

    @property
    def actuation(self) -> InputDynamics:
        """Through which the policy acts: g, or the step of a discrete design."""
        return self.step or self.g

    def new_model(self) -> CostModel:
        """An untrained float64 model with the fit's g, bases and structure."""
        values, costs = (copy.deepcopy(b) if b.learnable else b for b in (self.value_basis, self.cost_basis))
        m, g = len(self.input_scale), copy.deepcopy(self.actuation)
        return CostModel.of_parts(
            values, costs, g, m, self.diagonal, self.discount, self.state_scale, self.seed
        )

    def samples(self, most: int | None = None) -> tuple[Tensor, Tensor]:
        """States (N, n) and the inputs (N, m) that the expert gave them: all, or an even choice of `most`."""
        x, u = self.demos.x, self.demos.u
        return spread_evenly(x, most or len(x)), spread_evenly(u, most or len(x))

    def training_share(self) -> Self:
        """What a method gets to see."""
        return self

    def size(self, x: Tensor) -> Tensor:
        """‖x‖² in normalised units, floored. Inputs are weighed by its inverse root, costs by its inverse."""
        return (x / self.state_scale).square().sum(-1) + self.floor**2

    def cloud(self, count: int) -> Tensor:
        """States in every direction and of every size within the data's range, visited or not."""
        random = Randomness(self.seed, self.state_scale.device)
        box = 2 * random.uniform(count, len(self.state_scale)) - 1
        return box * random.uniform(count, 1).sqrt() * self.state_scale


@dataclass(frozen=True, eq=False, kw_only=True)
class FeedbackProblem(Problem):
    """One fixed law on an endless horizon, with every state and input logged."""

    logged: Trajectories  # as the user gave it
    declared: Design  # as the user gave it, with its "auto"s
    law: "Law"
    errors: "Errors"
    drift: nn.Module | None  # `f` if it is given, or else as fitted to a noisy log
    rows: Tensor  # the samples of `demos` that show the policy
    windows: WindowPlan  # the expert's motion, with the inputs as they acted
    learner: WindowPlan | None  # the learner's motion

    def samples(self, most: int | None = None) -> tuple[Tensor, Tensor]:
        rows = spread_evenly(self.rows, most or len(self.rows))
        return self.demos.x[rows], self.demos.u[rows]

    def sample_chunks(self, width: int) -> Iterator[tuple[Tensor, Tensor]]:
        """All samples, in pieces small enough for `width` values each."""
        for rows in self.rows.split(max(_CHUNK_VALUES // width, 256)):
            yield self.demos.x[rows], self.demos.u[rows]

    @property
    def plans(self) -> list[WindowPlan]:
        return [self.windows] if self.learner is None else [self.windows, self.learner]

    def velocity(self, x: Tensor, u: Tensor) -> Tensor:
        """x' by `drift`. A fitted drift goes with the g that it was fitted under, not with a draw of it."""
        estimate, drift = self.errors.estimate, self.f or self.drift
        if drift is None:
            raise ValueError("This problem has no drift: its motion is that of `windows`.")
        fitted = self.f is None and estimate is not None and self.law.integrated is None
        return drift(x) + (estimate.g if estimate and fitted else self.g).apply_to(x, u)

    def _is_modelled(self, plan: WindowPlan) -> bool:
        return self.f is not None or (self.drift is not None and plan.record is self.windows.record)

    def motion(self, plan: WindowPlan, width: int) -> Iterator[Motion]:
        """The logged motion in `plan`. Where a drift is known, it stands in for it."""
        if not self._is_modelled(plan):
            return plan.chunks(width)
        pieces = plan.starts.split(max(_CHUNK_VALUES // width, 256))
        return (self.instants(replace(plan, starts=starts)) for starts in pieces)

    def instants(self, plan: WindowPlan) -> Instants:
        """One sample of each window, with x' from the drift where that is known, else from the samples."""
        if not self._is_modelled(plan):
            rows, velocity = plan.velocities()
            x, u = plan.record.x[rows], plan.record.u[rows]
        else:
            x, u = plan.record.x[plan.starts], plan.record.u[plan.starts]
            velocity = self.velocity(x, u)
        return Instants(x[:, None], u[:, None], velocity[:, None])

    def value_rows(self, width: int) -> list[Iterator[Motion]]:
        """Where the value equation is asked for, by source: the expert, then any learner."""
        if self.step is None:
            return [self.motion(plan, width) for plan in self.plans]
        step, chunks, noise = self.step, self.sample_chunks(width), self.errors.noise
        if noise is not None and (policy := noise.best.policy) is not None:
            chunks = ((x, policy(x)) for x, _ in chunks)
        return [(Steps(x[:, None], u[:, None], step.advance(x, u)[:, None], step.fade) for x, u in chunks)]

    def thinned(self, most: int) -> Self:
        learner = None if self.learner is None else self.learner.thinned(most)
        return replace(
            self, rows=spread_evenly(self.rows, most), windows=self.windows.thinned(most), learner=learner
        )

    def training_share(self) -> Self:
        return self.split()[0]

    def split(self) -> tuple[Self, Self]:
        """Four fifths to fit, and one to judge by: whole runs for learnable bases, else blocks of samples."""
        if "split" not in self.memo:
            by_run = self.learnable and len(self.demos) >= 2 * _FOLDS
            rows, windows = (_held_out(self.demos, part, by_run) for part in (self.rows, self.windows.starts))
            self.memo["split"] = (
                replace(self, rows=self.rows[~rows], windows=self.windows.subset(~windows)),
                replace(self, rows=self.rows[rows], windows=self.windows.subset(windows), learner=None),
            )
        return self.memo["split"]


def is_linear_quadratic(problem: Problem) -> bool:
    """Whether g is constant and the bases are whole quadratics, so that the policy is any linear one."""
    n = len(problem.state_scale)
    counts = [
        len(basis.monomials) if isinstance(basis, Polynomial) and basis.quadratic else 0
        for basis in (problem.value_basis, problem.cost_basis)
    ]
    full = n * (n + 1) // 2
    return isinstance(problem.g, ConstantInput) and counts == [full, n if problem.diagonal else full]


def peaks(values: Tensor, centre: Tensor) -> Tensor:
    """The scale of each column of `values`: its largest distance from `centre`."""
    peak = torch.maximum(values.amax(0) - centre, centre - values.amin(0))
    # A channel that holds only the rounding errors of the others must not pass for an excited one.
    largest = positive(peak.max())
    return torch.where(peak > 1e-13 * torch.maximum(largest, centre.abs()), peak, largest)


def _middle_fold(groups: Tensor) -> Tensor:
    return groups % _FOLDS == _FOLDS // 2


def _held_out(record: Trajectories, rows: Tensor, by_run: bool) -> Tensor:
    if by_run:
        edges = torch.tensor(record.edges[1:], device=rows.device)
        run = torch.unique_consecutive(torch.bucketize(rows, edges, right=True), return_inverse=True)[1]
        if len(run) and int(run[-1]) >= _FOLDS - 1:
            return _middle_fold(run)
    # Blocks are short beside a run, so that no part of a transient is left out whole.
    block = max(len(rows) // (100 * len(record)), 1)
    return _middle_fold(torch.arange(len(rows), device=rows.device) // block)
