"""What every method is given, and what it returns. States are in user units, from the setpoint."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchioc.bases import Basis
from torchioc.data.trajectories import Trajectories
from torchioc.data.windows import WindowPlan, Windows
from torchioc.linalg import Randomness, spread_evenly
from torchioc.nn.functions import Expansion, Policy
from torchioc.nn.input_dynamics import InputDynamics

_FOLDS = 5
_CHUNK_VALUES = 1 << 20


@dataclass(frozen=True)
class Instants:
    """States with their velocities: windows of no length, with one node each."""

    x: Tensor  # (W, 1, n)
    u: Tensor  # (W, 1, m)
    velocity: Tensor  # (W, 1, n), x' under that u

    def mean(self, values: Tensor) -> Tensor:
        return values[:, 0]

    def whitened(self, rows: Tensor, scale: Tensor) -> Tensor:
        return rows / scale[:, None]


Motion = Windows | Instants


@dataclass(frozen=True)
class Problem:
    demos: Trajectories
    rows: Tensor  # the samples of `demos` that show the policy: unsaturated, and at its updates
    windows: WindowPlan  # the expert's motion
    learner: WindowPlan | None  # the learner's motion
    g: InputDynamics
    f: Callable[[Tensor], Tensor] | None  # the drift, the steady input's share included
    value_basis: Basis
    cost_basis: Basis
    diagonal: bool
    discount: float
    state_scale: Tensor  # (n,), the largest magnitude of each state
    input_scale: Tensor  # (m,)
    floor: float  # states smaller than this share of `state_scale` get no extra weight
    seed: int

    @property
    def learnable(self) -> bool:
        return self.value_basis.learnable or self.cost_basis.learnable

    def size(self, x: Tensor) -> Tensor:
        """‖x‖² in normalised units, floored. Inputs are weighed by its inverse root, costs by its inverse."""
        return (x / self.state_scale).square().sum(-1) + self.floor**2

    def samples(self, most: int) -> tuple[Tensor, Tensor]:
        """At most `most` states and the inputs that the policy gave them."""
        rows = spread_evenly(self.rows, most)
        return self.demos.x[rows], self.demos.u[rows]

    def sample_chunks(self, width: int) -> Iterator[tuple[Tensor, Tensor]]:
        """All samples, in pieces small enough for `width` values each."""
        for rows in self.rows.split(max(_CHUNK_VALUES // width, 256)):
            yield self.demos.x[rows], self.demos.u[rows]

    @property
    def plans(self) -> list[WindowPlan]:
        return [self.windows] if self.learner is None else [self.windows, self.learner]

    def motion(self, plan: WindowPlan, width: int) -> Iterator[Motion]:
        """The rows of the HJB equation in `plan`. Where f is known, it stands in for the logged motion."""
        if self.f is None:
            return plan.chunks(width)
        pieces = plan.starts.split(max(_CHUNK_VALUES // width, 256))
        return (self.instants(replace(plan, starts=starts)) for starts in pieces)

    def instants(self, plan: WindowPlan) -> Instants:
        """One sample of each window, with x' from f where that is known, and else from the samples."""
        if self.f is None:
            rows, velocity = plan.velocities()
            x, u = plan.record.x[rows], plan.record.u[rows]
        else:
            x, u = plan.record.x[plan.starts], plan.record.u[plan.starts]
            velocity = self.f(x) + self.g.apply_to(x, u)
        return Instants(x[:, None], u[:, None], velocity[:, None])

    def cloud(self, count: int) -> Tensor:
        """States in every direction and of every size within the data's range, visited or not."""
        random = Randomness(self.seed, self.state_scale.device)
        box = 2 * random.uniform(count, len(self.state_scale)) - 1
        return box * random.uniform(count, 1).sqrt() * self.state_scale

    def thinned(self, most: int) -> "Problem":
        learner = None if self.learner is None else self.learner.thinned(most)
        rows = spread_evenly(self.rows, most)
        return replace(self, rows=rows, windows=self.windows.thinned(most), learner=learner)

    def split(self, fold: int = 2) -> tuple["Problem", "Problem"]:
        """Four fifths to fit, and one to judge by: whole runs for learnable bases, else blocks of samples."""
        by_run = self.learnable and len(self.demos) >= 2 * _FOLDS
        rows = _held_out(self.demos, self.rows, by_run, fold)
        windows = _held_out(self.demos, self.windows.starts, by_run, fold)
        if self.windows.memory and not by_run:
            # Errors of neighbouring windows cancel, which a long gap would prevent.
            windows = torch.arange(len(windows), device=windows.device) % _FOLDS == fold
        fitted = replace(self, rows=self.rows[~rows], windows=self.windows.subset(~windows))
        return fitted, replace(self, rows=self.rows[rows], windows=self.windows.subset(windows), learner=None)


def _held_out(record: Trajectories, rows: Tensor, by_run: bool, fold: int) -> Tensor:
    if by_run:
        edges = torch.tensor(record.edges[1:], device=rows.device)
        run = torch.unique_consecutive(torch.bucketize(rows, edges, right=True), return_inverse=True)[1]
        if len(run) and int(run[-1]) >= _FOLDS - 1:
            return run % _FOLDS == fold
    # Blocks are short beside a run, so that no part of a transient is left out whole.
    block = max(len(rows) // (100 * len(record)), 1)
    return torch.arange(len(rows), device=rows.device) // block % _FOLDS == fold


@dataclass(frozen=True)
class Estimate:
    """A cost, at any overall scale, and the value function that goes with it."""

    R: Tensor
    V: Expansion
    Q: Expansion
    g: InputDynamics
    stopped: str = ""  # why the method did not converge, and the setting to change; empty if it did
    history: dict[str, list[float]] = field(default_factory=dict)  # training curves by name

    @property
    def policy(self) -> Policy:
        return Policy(self.R, self.V, self.g)
