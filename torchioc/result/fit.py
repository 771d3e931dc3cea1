"""What `fit` returns."""

import math
import os
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchioc import __version__
from torchioc.data.trajectories import Trajectories
from torchioc.diagnostics.controller import first_input
from torchioc.diagnostics.new_plans import new_plans, planned_input
from torchioc.errors import DataError
from torchioc.nn import CostModel
from torchioc.record import FitRecord
from torchioc.report import export, text
from torchioc.result.transfer import Transfer, transfer
from torchioc.storage import format as storage

Path = str | os.PathLike[str]
_OBSERVER_FIELDS = ("gain", "sensor_noise", "process_noise", "input_noise", "signal_noise")


class Fit(FitRecord):
    """A recovered cost, with the verdict on it.

    Functions take states in your own coordinates, batched over leading axes, and are differentiable.
    Matrices act on x − `setpoint` and u − `steady_input`. Finite-horizon and shared-cost fits have no single
    value function or policy: `V`, `W_V` and `policy` then raise `DataError`, and `K` and `P_matrix` are None.

    Attributes:
        status: "ok", "underdetermined", "poor_fit", "not_optimal" or "not_converged".
        reason: Why it has that status.
        advice: What to try next. It is empty for an `ok` fit.
        notes: Remarks on the data, which leave the status as it is.
        intervals: 95 % `(low, high)` by name: "R", "S", "Q_matrix", "W_Q", "K", "weights", "observer_gain",
            "sensor_noise" and "process_noise", where they exist. A neural cost has none.
        residuals: Relative, by name. A regulator has "policy" and "hjb", and a plan has "replanning".
        design: The `Design`, with what was found in place of "auto".
        alternatives: A `Fit` for each other design that explains the log as well. It is usually empty.
        scenarios: Of a shared cost, a `Fit` for each plant.
        used: The segments of the log that were used, as `(run, start, stop)` in seconds.
        suboptimality: What the expert pays under this cost, over what the optimum pays, less one.
        log_likelihood: That of the log, where the fit maximised it.
        region: `(low, high)` of each state in the data.
        method: The name of the method.
        state_names: The names of the states, and of any integrators.
        input_names: The names of the inputs.
        discount: The rate ρ in e^(−ρt).
    """

    @property
    def model(self) -> CostModel:
        """V, Q and R as a trainable module of x − `setpoint`. It is a copy."""
        if self._solution.cost.terms or self.S is not None:
            raise DataError("A CostModel holds V, Q and R alone, and this cost has more. Use fit.cost.")
        return self._solution.model(CostModel, self.discount)

    def policy(self, x: Any, context: Any = None, previous: Any = None) -> Tensor:
        """The expert's input (..., m) at the states x (..., n), with the steady input and within the limits.

        Args:
            context: For a model-predictive expert: the present one (..., k), or that of each step ahead
                (..., steps, k).
            previous: With a rate penalty, the last input. By default it is the steady one. In continuous time
                it is the present input, and the result is u̇.
        """
        planned = self.design.horizon == "infinite" and not self._solution.policy
        if (self.design.receding or planned) and not self.scenarios:
            states, ahead = self._states(x), None if context is None else self._tensor(context, "context")
            return (planned_input if planned else first_input)(
                self, states, ahead, self._previous(previous, states)
            )
        return self._feedback("policy")(self._argument(x, previous))

    def plan(self, start: Any, t: Any, end: Any = None, context: Any = None) -> Trajectories:
        """The optimal runs from `start`, (n,) or (runs, n), at the times `t`, on the fit's own plant.

        A finite horizon ends at `t[-1]`. `end` fixes the last state; without it, that state pays Q once more
        if `design.terminal` is "running", and else nothing. Named terms pay their terminal ones. `context`
        has the layouts of `Trajectories`. A receding horizon gives the runs of its closed loop.
        """
        return new_plans(self, start, t, end, context)

    def transfer(self, g: Any = None, f: Any = None, setpoint: Any = None) -> Transfer:
        """The controller that this cost asks for on another plant, and how firmly the logs fix it.

        `g` and `f` are as in `fit`, and both are needed. `setpoint` defaults to the fit's.
        """
        return transfer(self, g, f, setpoint)

    def equation(self) -> str:
        """Q in the user's state names, or the weighted sum of named terms."""
        return text.state_cost(self)

    def summary(self) -> str:
        """The verdict, the cost and its intervals, as text."""
        return text.summary(self)

    def to_dict(self) -> dict[str, Any]:
        """The fields of result.json, with None for what does not exist."""
        names = (
            "status ok reason advice notes method state_names input_names R Q_matrix P_matrix K W_Q W_V W_g "
            "free_directions setpoint steady_input discount region residuals intervals used suboptimality "
            "log_likelihood S weights"
        )
        missing = ["W_V"] * (self._solution.policy is None)
        values = {name: None if name in missing else getattr(self, name) for name in names.split()}
        values |= {
            name: [part.to_dict() for part in getattr(self, name)] for name in ("scenarios", "alternatives")
        }
        values |= {
            "design": asdict(self.design),
            "term_parameters": text.term_parameters(self),
            "limits": {"inputs": self.limits.inputs, "states": self.limits.states},
            "observer": self.observer and {name: getattr(self.observer, name) for name in _OBSERVER_FIELDS},
        }
        return _as_python(values | {"equation": self.equation(), "version": __version__})

    def save(self, path: Path) -> None:
        """Write the whole fit, for `load`. Every later release opens the file.

        It is an NPZ archive of plain arrays with a JSON header. The write is atomic, and nothing is pickled.
        The archive holds up to 2,000 samples of your log, for the figures.
        """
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
    cost: Any = None,
    limits: Any = None,
) -> Fit:
    """A fit written by `Fit.save`.

    Your own callables and modules are not in the file: hand them back by the keywords that they had in `fit`.
    The trained weights of a module are restored into a copy of it. Keywords that are not needed are ignored.
    A callable that gives other values than at saving is refused, as is a damaged file or one from a newer
    release. Every number is restored exactly, on the CPU unless you name a `device`.
    """
    given = {"g": g, "f": f, "value_basis": value_basis, "cost_basis": cost_basis, "input_basis": input_basis}
    given |= {"cost": cost, "limits": limits}
    with torch.inference_mode(False), torch.no_grad():
        return storage.read(path, given, device or "cpu", Fit)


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
