"""V, Q and R of one plant as a trainable module."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchioc.bases import Basis, Polynomial
from torchioc.bases.structure import build_bases
from torchioc.checks import as_count, as_positive, as_seed, as_vector
from torchioc.data.trajectories import Trajectories, as_names
from torchioc.errors import check_choice
from torchioc.linalg import Randomness, eye
from torchioc.nn.functions import CholeskyWeight, Expansion
from torchioc.nn.given import given_plant
from torchioc.nn.input_dynamics import InputDynamics
from torchioc.nn.steps import Step


@dataclass
class Outcome:
    """What a method may say of its own run."""

    stopped: str = ""  # why it did not converge, and the setting to change
    history: dict[str, list[float]] = field(default_factory=dict)  # curves for the report, by name
    # The expert's policy, from a method that matches it apart from the cost. `fit.policy` is then this one.
    matched_policy: Any = None


class CostModel(nn.Module):
    """V = W_Vᵀσ_V, Q = W_Qᵀσ_Q and R = LLᵀ of trace m, with the policy u = −½R⁻¹gᵀ∇V.

    `V(x)` and `Q(x)` map (..., n) to (...,), and `policy(x)`, like calling the model, to (..., m). States are
    measured from the setpoint, and inputs from the steady input. On a discrete plant the policy minimises
    uᵀRu + V(x⁺).

    Args:
        n, m: The numbers of states and of inputs.
        g, value_basis, cost_basis, structure, seed, discount: As in `fit`.
        state_scale: The typical size of each state, to which an MLP scales its inputs.

    >>> model = CostModel(2, 1, [[0.0], [1.0]])
    >>> model.assign(W_V=torch.tensor([3.0, 2.0, 2.0]))  # V = 3x1² + 2x1x2 + 2x2²
    >>> model.policy(torch.tensor([1.0, 1.0])).tolist()
    [-3.0]
    """

    state_scale: Tensor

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
    ) -> "CostModel":
        """A float64 model around built bases, which it does not copy."""
        model = cls.__new__(cls)
        nn.Module.__init__(model)
        model._assemble(values, costs, g, m, diagonal, discount, scale, seed)
        model.f = None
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
        self.outcome = Outcome()

    @property
    def R(self) -> Tensor:
        return self.input_weight()

    @property
    def step(self) -> Step | None:
        """The plant of a discrete design."""
        return self.g if isinstance(self.g, Step) else None

    def policy(self, x: Tensor) -> Tensor:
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

    def fit_head(self, demos: Trajectories, **arguments: Any) -> None:
        """Set W_Q by least squares on the integral HJB equation, in float64. The policy stays as it is.

        The policy shows V only along g, and often not all of R. With fixed bases, V and R first become the
        plainest of those that give this policy and belong to an admissible cost. `arguments` are those of
        `assess`; none is needed with the `demos` of a method's problem.
        """
        # Imported late, since the head reads the log with the layers above this one.
        from torchioc.methods.head import fit_head

        fit_head(self, demos, arguments)


def _first_weights(basis: Basis, scale: Tensor) -> Tensor:
    """About ‖x/scale‖², so that an untrained model has a policy and an admissible cost."""
    features = basis(scale).detach()
    if isinstance(basis, Polynomial):
        squares = features.new_tensor([len(term) == 2 and term[0] == term[1] for term in basis.monomials])
        return squares / features
    return torch.ones_like(features) * min(len(scale) / max(float(features.abs().sum()), 1e-12), 1.0)
