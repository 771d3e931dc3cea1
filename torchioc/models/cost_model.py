"""V, Q and R of one plant as a trainable module."""

from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchioc.bases import Basis, Polynomial
from torchioc.bases.resolve import build_bases
from torchioc.data.checks import as_count, as_positive, as_seed, as_vector
from torchioc.data.trajectories import as_names
from torchioc.errors import check_choice
from torchioc.models.dynamics import InputDynamics
from torchioc.models.functions import CholeskyWeight, Expansion
from torchioc.models.given import given_plant
from torchioc.models.steps import Step
from torchioc.numerics.linalg import Randomness, eye
from torchioc.numerics.tolerances import ROUNDOFF


@dataclass
class Outcome:
    """What a method may say of its own run."""

    stopped: str = ""  # why it did not converge, and the setting to change
    history: dict[str, list[float]] = field(default_factory=dict)  # curves for the report, by name
    # The expert's policy, from a method that matches it apart from the cost. `fit.policy` is then this one.
    matched_policy: Any = None


@dataclass(frozen=True)
class Origin:
    """The problem that a model was made for. Copies of the model share it."""

    problem: Any = None

    def __deepcopy__(self, memo: dict[int, Any]) -> "Origin":
        return self


class BaseCostModel(nn.Module):
    """V, Q and R, and their policy. `torchioc.nn.CostModel` adds the head, which reads a log."""

    state_scale: Tensor
    f: nn.Module | None
    # What some kinds of expert have besides. Fitted terms stand in place of Q and R.
    terms: Any
    S: Tensor | None
    observer: Any

    def __init__(
        self,
        n: int,
        m: int,
        g: Any,
        value_basis: Any = "polynomial",
        cost_basis: Any = "polynomial",
        structure: str = "full",
        seed: int = 0,
        *,
        discount: float = 0.0,
        state_scale: Any = 1.0,
    ) -> None:
        super().__init__()
        check_choice("structure", structure, ("full", "diagonal"))
        n, m, seed = as_count(n, "n"), as_count(m, "m"), as_seed(seed)
        scale = as_vector(state_scale, "state_scale", n).to(torch.get_default_device())
        discount = as_positive(discount, "discount", zero_allowed=True)
        tried = (2 * Randomness(seed, scale.device).uniform(100, n) - 1) * scale
        names, diagonal = as_names(None, n, "x", "state_names"), structure == "diagonal"
        values, costs = build_bases(value_basis, cost_basis, diagonal, tried, scale, names, seed)
        plant = given_plant(g, None, tried, torch.zeros_like(scale), m, discount=discount)
        self._assemble(values, costs, plant.step or plant.g, m, diagonal, discount, scale, seed)
        self.f = plant.f
        self.to(torch.get_default_dtype())

    @classmethod
    def of_parts(
        cls,
        values: Basis,
        costs: Basis,
        g: InputDynamics,
        m: int,
        diagonal: bool,
        discount: float,
        scale: Tensor,
        seed: int,
    ) -> Self:
        """A float64 model around built bases, which it does not copy."""
        model = cls.__new__(cls)
        nn.Module.__init__(model)
        model._assemble(values, costs, g, m, diagonal, discount, scale, seed)
        return model

    def _assemble(
        self,
        values: Basis,
        costs: Basis,
        g: InputDynamics,
        m: int,
        diagonal: bool,
        discount: float,
        scale: Tensor,
        seed: int,
    ) -> None:
        self.V, self.Q = (
            Expansion(basis, nn.Parameter(_first_weights(basis, scale))) for basis in (values, costs)
        )
        self.input_weight = CholeskyWeight(eye(m, scale), diagonal)
        self.g, self.diagonal, self.discount, self.seed = g, diagonal, discount, seed
        self.register_buffer("state_scale", scale.clone())
        self.terms = self.S = self.observer = None
        self.outcome, self.origin = Outcome(), Origin()
        self.f = None

    @property
    def R(self) -> Tensor:
        """(m, m), positive definite, with trace m."""
        return self.input_weight()

    @property
    def step(self) -> Step | None:
        """The plant of a discrete design."""
        return self.g if isinstance(self.g, Step) else None

    def policy(self, x: Tensor) -> Tensor:
        """The input (..., m) that is greedy for V at the states x (..., n)."""
        return self.g.greedy(self.R, self.V, x)

    def forward(self, x: Tensor) -> Tensor:
        return self.policy(x)

    @torch.no_grad()
    def assign(self, R: Tensor | None = None, W_V: Tensor | None = None, W_Q: Tensor | None = None) -> None:
        """Set weights in place. Given together, they are scaled as one so that R has trace m."""
        factor = 1.0 if R is None else len(R) / float(R.trace())
        if R is not None:
            self.input_weight.assign(R)
        for function, weights in ((self.V, W_V), (self.Q, W_Q)):
            if weights is not None:
                function.weights.copy_(factor * weights)


def _first_weights(basis: Basis, scale: Tensor) -> Tensor:
    """About ‖x/scale‖², so that an untrained model has a policy and an admissible cost."""
    features = basis(scale).detach()
    if isinstance(basis, Polynomial):
        squares = features.new_tensor([len(term) == 2 and term[0] == term[1] for term in basis.monomials])
        return squares / features
    return torch.ones_like(features) * min(len(scale) / max(float(features.abs().sum()), ROUNDOFF), 1.0)
