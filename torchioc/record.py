"""What a fit holds. The report shows it, the storage saves it, and `Fit` adds the actions."""

import copy
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchioc.data.arrays import as_tensor
from torchioc.design import Design
from torchioc.diagnostics.equivalence import EquivalentCosts
from torchioc.diagnostics.evidence import Evidence
from torchioc.errors import DataError
from torchioc.models.functions import Cost, LinearPolicy
from torchioc.models.solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class FitRecord:
    """A recovered cost, with the verdict on it."""

    status: str  # "ok", "underdetermined", "not_optimal", "poor_fit" or "not_converged"
    reason: str
    advice: str  # what to try next; empty when `ok`
    notes: list[str]
    method: str
    state_names: list[str]
    input_names: list[str]
    discount: float
    region: tuple[Tensor, Tensor]  # the least and greatest value of each state in the data
    residuals: dict[str, float]  # relative, on held-out data: "policy" and "hjb"
    intervals: dict[str, tuple[Tensor, Tensor]]  # 95 %, for "R", "W_Q", "Q_matrix" and "K"; fixed bases only
    evidence: Evidence  # what the figures show
    _solution: Solution
    _matrices: dict[str, Tensor]
    _equivalents: EquivalentCosts | None
    design: Design = field(default_factory=Design)  # with what was found in place of "auto"
    # The segments that the fit rests on, as (run, start, stop) in seconds from each run's start.
    used: list[tuple[int, float, float]] = field(default_factory=list)
    # What the expert's policy pays under this cost, over what the optimal policy pays, less one.
    suboptimality: float | None = None
    scenarios: list[Any] = field(default_factory=list)  # of a shared cost, a `Fit` for each plant
    alternatives: list[Any] = field(default_factory=list)  # a `Fit` for each other design that fits as well
    log_likelihood: float | None = None  # of the log, where the fit maximised it
    _deciding: str = ""  # see `Problem.deciding`
    _deviations: dict[str, Tensor] = field(default_factory=dict)  # see `Judgement.deviations`

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    @property
    def free_directions(self) -> int | None:
        """The dimension of the equivalent costs, beside their overall scale. None for learnable bases."""
        return None if self._equivalents is None else self._equivalents.count

    @property
    def R(self) -> Tensor:
        return self._solution.cost.R

    @property
    def Q_matrix(self) -> Tensor | None:
        return self._matrices.get("Q_matrix")

    @property
    def P_matrix(self) -> Tensor | None:
        return self._matrices.get("P_matrix")

    @property
    def K(self) -> Tensor | None:
        """The expert's gain, with u = −Kx, where its policy is linear."""
        policy = self._solution.policy
        return policy.K if isinstance(policy, LinearPolicy) else None

    @property
    def W_Q(self) -> Tensor:
        return self._solution.cost.Q.weights

    @property
    def W_V(self) -> Tensor:
        return self._feedback("W_V").V.weights

    @property
    def W_g(self) -> Tensor | None:
        """gᵀ = W_g σ_g, where g was estimated."""
        return self._matrices.get("W_g")

    @property
    def setpoint(self) -> Tensor:
        return self._solution.cost.setpoint

    @property
    def steady_input(self) -> Tensor:
        return self._solution.cost.steady_input

    @property
    def cost(self) -> Cost:
        """The running cost as a module of (x, u). It is a copy, free to be moved to any device."""
        return copy.deepcopy(self._solution.cost)

    def Q(self, x: Any) -> Tensor:
        return self._solution.cost.Q(self._states(x) - self.setpoint)

    def V(self, x: Any) -> Tensor:
        return self._feedback("V").V(self._states(x) - self.setpoint)

    def g(self, x: Any) -> Tensor:
        return self._solution.g(self._states(x) - self.setpoint)

    def policy(self, x: Any) -> Tensor:
        """The expert's input at x, with the steady input and within the limits."""
        return self._feedback("policy")(self._states(x))

    def _feedback(self, name: str) -> Solution:
        if self._solution.policy is not None:
            return self._solution
        if self.scenarios:
            raise DataError(f"Each plant has its own {name}. Use fit.scenarios[i].{name}.")
        raise DataError(
            f"A plan with an end has no {name} that is a function of the state alone. Use fit.plan(start, t)."
        )

    def _states(self, x: Any) -> Tensor:
        states = x.to(self.R) if isinstance(x, Tensor) else as_tensor(x, "x", self.R.device)
        if states.shape[-1:] != self.setpoint.shape:
            raise DataError(
                f"x has shape {tuple(states.shape)}. Give states of shape (..., {len(self.setpoint)})."
            )
        return states

    def equivalent_costs(self) -> EquivalentCosts | None:
        """The other costs that give the same policy on this plant. None for learnable bases."""
        return self._equivalents
