"""What a fit holds. The report shows it, the storage saves it, and `Fit` adds the actions."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchioc.data.arrays import as_tensor
from torchioc.design import Design
from torchioc.diagnostics.equivalence import EquivalentCosts
from torchioc.diagnostics.evidence import Evidence
from torchioc.errors import DataError
from torchioc.models.functions import LinearPolicy
from torchioc.models.limits import Limits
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
        """Whether `status` is "ok"."""
        return self.status == "ok"

    @property
    def free_directions(self) -> int | None:
        """The dimension of the equivalent costs, beside their overall scale. None for learnable bases."""
        return None if self._equivalents is None else self._equivalents.count

    @property
    def R(self) -> Any:
        """(m, m), with trace(R + S) = m. None for a cost of named terms."""
        return None if self._solution.cost.terms else self._solution.cost.R

    @property
    def S(self) -> Tensor | None:
        """(m, m): the weight on the change of input, on the scale of R or of the terms. None without one."""
        return self._solution.cost.S

    @property
    def weights(self) -> dict[str, float] | None:
        """The weights of named terms. With the trace of any S, they sum to 1."""
        terms: Any = self._solution.cost.terms
        return terms and terms.weights

    @property
    def limits(self) -> Limits:
        """The limits as they were used, with what was found in place of "auto"."""
        box = self._solution.limits
        return replace(self._solution.constraints, inputs=tuple(box) if box.isfinite().any() else None)

    @property
    def observer(self) -> Any:
        """The expert's state estimator, or None if it sees the state.

        It has the `gain` L and, of a private observer, `sensor_noise`, `process_noise` and `signal_noise`.
        Its `simulate` gives new runs of the expert.
        """
        return self._solution.observer

    @property
    def Q_matrix(self) -> Tensor | None:
        """(n, n), where Q is quadratic."""
        return self._matrices.get("Q_matrix")

    @property
    def P_matrix(self) -> Tensor | None:
        """(n, n), where V is quadratic. Of a receding horizon, it is the fitted terminal cost."""
        return self._matrices.get("P_matrix")

    @property
    def K(self) -> Tensor | None:
        """The expert's gain, where its policy is u = −Kx. With a rate penalty it spans (x, previous u)."""
        policy = self._solution.policy
        return policy.K if isinstance(policy, LinearPolicy) else None

    @property
    def W_Q(self) -> Any:
        """Q = W_Qᵀσ_Q. None for a cost of named terms."""
        return None if self._solution.cost.terms else self._solution.cost.Q.weights

    @property
    def W_V(self) -> Tensor:
        """V = W_Vᵀσ_V."""
        return self._feedback("W_V").V.weights

    @property
    def W_g(self) -> Tensor | None:
        """gᵀ = W_g σ_g, where g was estimated."""
        return self._matrices.get("W_g")

    @property
    def setpoint(self) -> Tensor:
        """(n,): the state from which the cost is measured."""
        return self._solution.cost.setpoint

    @property
    def steady_input(self) -> Tensor:
        """(m,): the input from which the cost is measured."""
        return self._solution.cost.steady_input

    @property
    def cost(self) -> Any:
        """The running cost as a module of (x, u), or the fitted `Terms`. It is a copy."""
        return copy.deepcopy(self._solution.cost.terms or self._solution.cost)

    def Q(self, x: Any) -> Tensor:
        """The cost of the states x (..., n), as (...,)."""
        if self._solution.cost.terms:
            raise DataError("A cost of named terms has no Q. Use fit.cost(x, u, context), or fit.weights.")
        return self._solution.cost.Q(self._states(x) - self.setpoint)

    def V(self, x: Any, previous: Any = None) -> Tensor:
        """The cost to go from x. With a rate penalty it depends on the `previous` input too."""
        return self._feedback("V").V(self._argument(x, previous) - self._solution.centre)

    def g(self, x: Any) -> Tensor:
        """The input dynamics at x, (..., n, m)."""
        return self._solution.g(self._states(x) - self.setpoint)

    def _feedback(self, name: str) -> Solution:
        if self._solution.policy is not None:
            return self._solution
        if self.scenarios:
            raise DataError(f"Each plant has its own {name}. Use fit.scenarios[i].{name}.")
        if self.design.receding:
            raise DataError(f"A model-predictive controller has no closed-form {name}. Use fit.policy(x).")
        raise DataError(
            f"A finite-horizon fit has no {name} that depends on the state alone. Use fit.plan(start, t)."
        )

    def _tensor(self, values: Any, name: str) -> Tensor:
        like = self.setpoint
        return values.to(like) if isinstance(values, Tensor) else as_tensor(values, name, like.device)

    def _states(self, x: Any) -> Tensor:
        states = self._tensor(x, "x")
        if states.shape[-1:] != self.setpoint.shape:
            raise DataError(
                f"x has shape {tuple(states.shape)}. Give states of shape (..., {len(self.setpoint)})."
            )
        return states

    def _previous(self, previous: Any, states: Tensor) -> Tensor:
        """The input before each of `states`. By default it is the steady one."""
        inputs = self.steady_input if previous is None else self._tensor(previous, "previous")
        try:
            return inputs.expand(*states.shape[:-1], len(self.steady_input))
        except RuntimeError as error:
            raise DataError(
                f"previous has shape {tuple(inputs.shape)}. Give the last input of each state, as "
                f"(..., {len(self.steady_input)})."
            ) from error

    def _argument(self, x: Any, previous: Any) -> Tensor:
        """x, or with a rate penalty (x, previous), which may also be given as one vector."""
        width, given = len(self._solution.centre), self._tensor(x, "x")
        if given.shape[-1:] == (width,) and (previous is None or width == len(self.setpoint)):
            return given
        return torch.cat([self._states(given), self._previous(previous, given)], -1)

    def equivalent_costs(self) -> EquivalentCosts | None:
        """The other costs that give the same policy on this plant. None for learnable bases.

        It has their `count`, the `directions` in which the cost can change, and `ranges()` of each entry.
        """
        return self._equivalents
