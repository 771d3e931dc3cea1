"""What every method is given. States and inputs are in the user's units, from the setpoint."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchioc.bases import Basis, Polynomial
from torchioc.bases.resolve import build_bases
from torchioc.data.trajectories import Trajectories
from torchioc.design import Design
from torchioc.models.cost_model import BaseCostModel, Origin
from torchioc.models.dynamics import ConstantInput, InputDynamics
from torchioc.models.limits import Limits
from torchioc.models.plant import PlantModel
from torchioc.models.steps import Step
from torchioc.models.terms import Terms
from torchioc.numerics.linalg import Randomness, positive, spread_evenly
from torchioc.numerics.tolerances import ROUNDOFF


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
    terms: Terms | None = None  # in place of Q and R
    constraints: Limits = field(default_factory=Limits)  # all limits, in the user's coordinates
    floor: float = 0.01  # states smaller than this share of `state_scale` get no extra weight
    # Other designs that explain the log as well, best first. Each is posed late, and may give None.
    rivals: Sequence[Callable[[], "Problem | None"]] = ()
    may_lead: bool = True  # whether, as a rival, it may replace a design that has no admissible cost
    deciding: str = ""  # a sentence that names the argument which selects this design among its rivals
    # What `new_model` builds. `fit` names the public class, whose `fit_head` needs the layers above this one.
    model_class: type[BaseCostModel] = BaseCostModel
    # What several stages work out alike from this very problem. A changed copy starts with none.
    memo: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    @staticmethod
    def without_log(
        plant: PlantModel,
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

    def new_model(self) -> BaseCostModel:
        """An untrained float64 model with the fit's g, bases and structure."""
        values, costs = (copy.deepcopy(b) if b.learnable else b for b in (self.value_basis, self.cost_basis))
        m, g = len(self.input_scale), copy.deepcopy(self.actuation)
        model = self.model_class.of_parts(
            values, costs, g, m, self.diagonal, self.discount, self.state_scale, self.seed
        )
        model.origin = Origin(self)
        return model

    def with_bases_of(self, model: BaseCostModel) -> Self:
        """With the features of `model`, where these have been trained or are others altogether."""
        x = self.random_states(3)
        pairs = (model.V.basis, self.value_basis), (model.Q.basis, self.cost_basis)
        if all(
            ours.learnable == theirs.learnable and (ours.learnable or ours(x).equal(theirs(x)))
            for ours, theirs in pairs
        ):
            return self
        return replace(self, value_basis=model.V.basis, cost_basis=model.Q.basis)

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

    def random_states(self, count: int) -> Tensor:
        """States in every direction and of every size within the data's range, visited or not."""
        random = Randomness(self.seed, self.state_scale.device)
        box = 2 * random.uniform(count, len(self.state_scale)) - 1
        return box * random.uniform(count, 1).sqrt() * self.state_scale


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
    return torch.where(peak > ROUNDOFF * torch.maximum(largest, centre.abs()), peak, largest)
