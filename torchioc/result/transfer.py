"""The controller that a recovered cost asks for on another plant, and how firmly the cost fixes it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchioc.data.checks import as_vector
from torchioc.diagnostics.verdict import MOST_POLICY_ERROR
from torchioc.errors import DataError
from torchioc.forward.riccati import solve_riccati
from torchioc.models.given import given_plant, period_of
from torchioc.numerics.linalg import Randomness, eye, ratio, symmetric
from torchioc.numerics.tolerances import LOG_RESOLUTION, SOLVER_TOLERANCE
from torchioc.record import FitRecord

_TRIED_DIRECTIONS = 4  # those along which the equivalent costs move the gain most
_INSIDE = 0.99  # of the way to the last admissible cost, whose R may be singular


@dataclass(frozen=True)
class Transfer:
    """u = steady_input − K(x − setpoint), the optimal controller of a cost on a new plant.

    Unless the plant is linear and Q is quadratic, this is the optimal policy near the setpoint. For runs from
    further away, pass `fit.Q` and `fit.R` to `forward.optimal_trajectories`.

    equivalent_spread: How far K moves, relative to itself, among the admissible costs that explain the logs
        equally well. Only another scenario, or more structure, shrinks it. None for learnable bases.
    interval_spread: The same within the 95 % intervals of the cost. More or cleaner data shrink it.
    advice: Empty if the cost transfers.
    """

    K: Tensor
    setpoint: Tensor
    steady_input: Tensor
    equivalent_spread: float | None
    interval_spread: float | None
    advice: str

    @property
    def spread(self) -> float | None:
        if self.equivalent_spread is None or self.interval_spread is None:
            return None
        return self.equivalent_spread + self.interval_spread

    def policy(self, x: Any) -> Tensor:
        return self.steady_input - (torch.as_tensor(x).to(self.K) - self.setpoint) @ self.K.T


@torch.inference_mode(False)
@torch.no_grad()
def transfer(fit: FitRecord, g: Any, f: Any, setpoint: Any) -> Transfer:
    (A, B), centre, steady_input = _linearised(fit, g, f, setpoint)
    cost, period = fit.cost, period_of(g, f) or fit.design.period

    def gain(weights: Tensor) -> Tensor:
        R, W_Q = weights.tensor_split([fit.R.numel()])
        Q = torch.func.jacrev(lambda x: cost.Q.basis.gradient(x, W_Q))(0 * centre) / 2
        return solve_riccati(A, B, symmetric(Q), R.view_as(fit.R), fit.discount, period)[0]

    own = torch.cat([fit.R.flatten(), fit.W_Q])
    K, family = gain(own), fit.equivalent_costs()
    if family is None:
        unknown = "A learned cost has no known equivalents. Check it on a log of this plant, with verify."
        return Transfer(K, centre, steady_input, None, None, unknown if fit.ok else _advice(fit, 0, 0))
    slopes = torch.autograd.functional.jacobian(gain, own).flatten(0, 1) / K.norm()
    directions = _stacked(family.directions)
    equivalent = 0.0
    if len(directions) and (slopes @ directions.T).norm() > LOG_RESOLUTION * ratio(directions, own):
        _, s, Vh = torch.linalg.svd(slopes @ directions.T, full_matrices=False)
        leading = Vh[s > LOG_RESOLUTION * s[0]][:_TRIED_DIRECTIONS]
        listed = len(directions) == family.count
        for z in [family._furthest(slope) if listed else None for slope in torch.cat([leading, -leading])]:
            try:
                moved = torch.inf if z is None else ratio(gain(own + _INSIDE * z @ directions) - K, K)
            except DataError:
                moved = torch.inf
            equivalent = max(equivalent, moved)
    within = float((slopes @ _deviations(fit).T).norm().nan_to_num(torch.inf, torch.inf))
    return Transfer(K, centre, steady_input, equivalent, within, _advice(fit, equivalent, within))


def _linearised(
    fit: FitRecord, g: Any, f: Any, setpoint: Any
) -> tuple[tuple[Tensor, Tensor], Tensor, Tensor]:
    """A and B of the new plant, with its setpoint and steady input."""
    if fit.weights is not None or fit.S is not None or fit.design.receding:
        raise DataError(
            "transfer gives the infinite-horizon gain of Q and R, and this fit describes more. Pass "
            "fit.cost to nn.Planner, or fit.Q_matrix, fit.R and fit.S to forward.dlqr."
        )
    if fit.design.horizon == "finite" and fit.Q_matrix is None and setpoint is None:
        raise DataError("The goal of a plan is not a setpoint. Pass setpoint, or use fit.plan.")
    if fit.design.integral:
        raise DataError(
            "This cost spans integrators. Add them to the new plant's A and B, and pass fit.Q_matrix and "
            "fit.R to forward.lqr or forward.dlqr."
        )
    n, device = len(fit.setpoint), fit.R.device
    centre = fit.setpoint if setpoint is None else as_vector(setpoint, "setpoint", n, device)
    tried = (2 * Randomness(0, device).uniform(100, n) - 1) * (fit.region[1] - fit.region[0]).clamp(
        min=SOLVER_TOLERANCE
    )
    plant = given_plant(g, f, tried, centre, len(fit.R), period=fit.design.period, discount=fit.discount)
    if plant.f is None:
        raise DataError("A controller needs the whole new plant. Pass f too, or a System as g.")
    return plant.linearised(n), centre, plant.steady_input


def _stacked(parts: dict[str, Tensor]) -> Tensor:
    return torch.cat([parts["R"].flatten(1), parts["W_Q"]], 1)


def _deviations(fit: FitRecord) -> Tensor:
    """Where a fit has not kept how its weights err together, they count as independent."""
    if fit._deviations:
        return _stacked(fit._deviations)
    widths = torch.cat([(fit.intervals[name][1] - fit.intervals[name][0]).flatten() for name in ("R", "W_Q")])
    return eye(len(widths), widths) * widths / 2


def _advice(fit: FitRecord, equivalent: float, within: float) -> str:
    if not fit.ok:
        return f"The fit is {fit.status}, so its cost may not be the expert's. {fit.advice}"
    if equivalent + within <= MOST_POLICY_ERROR:
        return ""
    if equivalent > within:
        return (
            "Costs that explain the logs equally well disagree on this plant. Add a Scenario of the expert "
            'on a plant that differs as this one does, or use structure="diagonal" if that is known.'
        )
    return "The cost is too uncertain for this plant. Add runs, or a Scenario of the expert on another plant."
