"""What `fit` returns."""

import math
import os
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchioc import __version__
from torchioc.bases.quadratic import quadratic_matrix
from torchioc.data.trajectories import Trajectories
from torchioc.design import SWITCHES
from torchioc.diagnostics.judgement import Judgement
from torchioc.diagnostics.new_plans import new_plans
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.dynamics import MatrixDrift
from torchioc.models.functions import Cost, Expansion
from torchioc.models.solution import Solution
from torchioc.nn import CostModel
from torchioc.numerics.linalg import symmetric
from torchioc.problem import Problem
from torchioc.record import FitRecord
from torchioc.report import export, text
from torchioc.result.transfer import Transfer, transfer
from torchioc.storage import format as storage

Path = str | os.PathLike[str]


class Fit(FitRecord):
    """A recovered cost ∫ Q(x) + uᵀRu dt, scaled so that R has trace m, with the verdict on it.

    Functions take states in the user's coordinates, batched over leading axes, and are differentiable.
    Matrices act on x − `setpoint` and u − `steady_input`.
    """

    @property
    def model(self) -> CostModel:
        """V, Q and R as a trainable module of x − `setpoint`. It is a copy."""
        return self._solution.model(CostModel, self.discount)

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

    def equation(self) -> str:
        """Q in the user's state names."""
        return text.state_cost(self)

    def summary(self) -> str:
        return text.summary(self)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with None for what does not exist."""
        names = (
            "status ok reason advice notes method state_names input_names R Q_matrix P_matrix K W_Q W_V W_g "
            "free_directions setpoint steady_input discount region residuals intervals used suboptimality "
            "log_likelihood"
        )
        missing = ["W_V"] * (self._solution.policy is None)
        values = {name: None if name in missing else getattr(self, name) for name in names.split()}
        values |= {"design": asdict(self.design), "scenarios": [part.to_dict() for part in self.scenarios]}
        return _as_python(values | {"equation": self.equation(), "version": __version__})

    def save(self, path: Path) -> None:
        """Write the whole fit, for `load`. The write is atomic, and nothing is pickled."""
        storage.write(path, self)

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


@torch.inference_mode(False)
@torch.no_grad()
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
    design = judgement.design or problem.design
    design = replace(design, **{name: getattr(design, name) is True for name in SWITCHES})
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
        design=design,
        log_likelihood=judgement.log_likelihood,
        _deciding=problem.deciding,
        used=judgement.used,
        suboptimality=judgement.suboptimality,
        _solution=Solution(cost, V, model.g, f, policy, limits, scale, problem.seed, problem.diagonal),
        _matrices={name: matrix for name, matrix in found.items() if matrix is not None},
        _equivalents=judgement.equivalents,
        _deviations={name: moves for name, moves in judgement.deviations.items() if name in ("R", "W_Q")},
    )


def _as_python(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return _as_python(value.tolist())
    if isinstance(value, Tensor):
        return value.tolist() if value.isfinite().all() else _as_python(value.tolist())
    if isinstance(value, dict):
        return {key: _as_python(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_python(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
