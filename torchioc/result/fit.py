"""What `fit` returns."""

import copy
import math
import os
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchioc import __version__
from torchioc.bases.resolve import quadratic_matrix
from torchioc.data.arrays import as_tensor
from torchioc.data.trajectories import Trajectories
from torchioc.design import Design
from torchioc.diagnostics.equivalence import EquivalentCosts
from torchioc.diagnostics.evidence import Evidence
from torchioc.diagnostics.judgement import Judgement
from torchioc.diagnostics.new_plans import new_plans
from torchioc.errors import DataError
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.drifts import MatrixDrift
from torchioc.models.functions import Expansion, LinearPolicy
from torchioc.models.running_cost import Cost
from torchioc.models.solution import Solution
from torchioc.nn import CostModel
from torchioc.numerics.linalg import symmetric
from torchioc.problem import Problem
from torchioc.report import export, text
from torchioc.result.transfer import Transfer, transfer
from torchioc.storage import format as storage

Path = str | os.PathLike[str]


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A recovered cost ∫ Q(x) + uᵀRu dt, scaled so that R has trace m, with the verdict on it.

    Functions take states in the user's coordinates, batched over leading axes, and are differentiable.
    Matrices act on x − `setpoint` and u − `steady_input`.
    """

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
    # The stretches that the fit rests on, as (run, start, stop) in seconds from each run's start.
    used: list[tuple[int, float, float]] = field(default_factory=list)
    # What the expert's policy pays under this cost, over what the optimal policy pays, less one.
    suboptimality: float | None = None
    scenarios: list["Fit"] = field(default_factory=list)  # of a cost shared by several plants, one for each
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

    @property
    def model(self) -> CostModel:
        """V, Q and R as a trainable module of x − `setpoint`. It is a copy."""
        return self._solution.model(CostModel, self.discount)

    def Q(self, x: Any) -> Tensor:
        return self._solution.cost.Q(self._states(x) - self.setpoint)

    def V(self, x: Any) -> Tensor:
        return self._feedback("V").V(self._states(x) - self.setpoint)

    def g(self, x: Any) -> Tensor:
        return self._solution.g(self._states(x) - self.setpoint)

    def policy(self, x: Any) -> Tensor:
        """The expert's input at x, with the steady input and within the limits."""
        return self._feedback("policy")(self._states(x))

    def plan(self, start: Any, t: Any, end: Any = None) -> Trajectories:
        """The optimal runs from `start`, (n,) or (runs, n), at the times `t`, on the fit's own plant.

        A finite horizon ends at `t[-1]`. `end` fixes the last state; without it, that state pays Q once more
        if `design.terminal` is "running", and else nothing.
        """
        return new_plans(self, start, t, end)

    def transfer(self, g: Any = None, f: Any = None, setpoint: Any = None) -> Transfer:
        """The controller that this cost asks for on another plant, and how firmly the logs fix it.

        `g` and `f` are as in `fit`, and both are needed. `setpoint` defaults to the fit's.
        """
        return transfer(self, g, f, setpoint)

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

    def equation(self) -> str:
        """Q in the user's state names."""
        return text.state_cost(self._solution.cost, self.state_names, self.region)

    def summary(self) -> str:
        return text.summary(self)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with None for what does not exist."""
        names = (
            "status ok reason advice notes method state_names input_names R Q_matrix P_matrix K W_Q W_V W_g "
            "free_directions setpoint steady_input discount region residuals intervals used suboptimality"
        )
        missing = ["W_V"] * (self._solution.policy is None)
        values = {name: None if name in missing else getattr(self, name) for name in names.split()}
        values |= {"design": asdict(self.design), "scenarios": [part.to_dict() for part in self.scenarios]}
        return _plain(values | {"equation": self.equation(), "version": __version__})

    def save(self, path: Path) -> None:
        """Write the whole fit, for `load`. The write is atomic, and nothing is pickled."""
        storage.write(path, vars(self))

    def export(self, path: Path) -> None:
        """Write the matrices and names to a .mat or .npz file, for other programs."""
        export.write(path, self.to_dict())

    def plot(self) -> dict[str, Any]:
        """The report's Matplotlib figures, by name."""
        from torchioc.report.figures import figures

        return figures(self)

    def report(self, path: Path) -> None:
        """Write one self-contained HTML page."""
        from torchioc.report.page import write_report

        write_report(self, path)

    def __repr__(self) -> str:
        return f"Fit(status={self.status!r}, method={self.method!r}, {self.equation()})"


def load(
    path: Path,
    *,
    g: Any = None,
    f: Any = None,
    value_basis: Any = None,
    cost_basis: Any = None,
    input_basis: Any = None,
    device: torch.device | str | None = None,
) -> Fit:
    """A fit written by `Fit.save`.

    Your own callables and modules are not in the file: hand them back by the keywords that they had in `fit`.
    The trained weights of a module are restored into a copy of it. Keywords that are not needed are ignored.
    """
    given = {"g": g, "f": f, "value_basis": value_basis, "cost_basis": cost_basis, "input_basis": input_basis}
    with torch.inference_mode(False), torch.no_grad():
        return storage.read(path, given, device or "cpu", Fit)


def fit_of(problem: Problem, model: BaseCostModel, judgement: Judgement, method: str) -> Fit:
    """Takes the modules of `model` over."""
    V, Q = (Expansion(part.basis, part.weights.detach()) for part in (model.V, model.Q))
    sides = problem.limits or (-torch.inf, torch.inf)
    limits = torch.stack([torch.zeros_like(problem.steady_input) + side for side in sides])
    cost = Cost(Q, symmetric(model.R.detach()), problem.setpoint, problem.steady_input)
    scale, policy = problem.state_scale, judgement.policy
    # The drift is kept where it is needed to plan, so that loading asks for no f without need.
    needed = policy is None and problem.step is None
    f = problem.f if needed or (isinstance(problem.f, MatrixDrift) and problem.step is None) else None
    found = {
        "Q_matrix": quadratic_matrix(Q.basis, Q.weights, scale),
        "P_matrix": None if policy is None else quadratic_matrix(V.basis, V.weights, scale),
        "W_g": judgement.W_g,
    }
    return Fit(
        *judgement.verdict,
        notes=judgement.notes,
        method=method,
        state_names=problem.state_names,
        input_names=problem.input_names,
        discount=problem.discount,
        region=judgement.region,
        residuals=judgement.residuals,
        intervals=judgement.intervals,
        evidence=judgement.evidence,
        design=problem.design,
        used=judgement.used,
        suboptimality=judgement.suboptimality,
        _solution=Solution(cost, V, model.g, f, policy, limits, scale, problem.seed, problem.diagonal),
        _matrices={name: matrix for name, matrix in found.items() if matrix is not None},
        _equivalents=judgement.equivalents,
        _deviations={name: moves for name, moves in judgement.deviations.items() if name in ("R", "W_Q")},
    )


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Tensor):
        return value.tolist() if value.isfinite().all() else _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
