"""A cost on a known system, posed as its design says, to be solved for its optimal runs."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchioc.data.checks import as_positive, as_vector, as_weight, check_output
from torchioc.data.trajectories import Run
from torchioc.design import AUTO, Design, declared_integral
from torchioc.diagnostics.fitted_runs import FittedCost, closed_loop, within
from torchioc.errors import DataError
from torchioc.forward.control_problem import ControlProblem
from torchioc.forward.riccati import regulated_runs, solve_riccati
from torchioc.forward.transcription import Solutions
from torchioc.identification.completion import peak
from torchioc.models.dynamics import ConstantInput, MatrixDrift
from torchioc.models.given import given_plant
from torchioc.models.limits import Limits
from torchioc.models.plant import with_integrators
from torchioc.models.steps import LinearStep
from torchioc.models.terms import Terms
from torchioc.numerics.linalg import eye, positive
from torchioc.numerics.tolerances import SOLVER_TOLERANCE
from torchioc.systems.base import DiscreteSystem, Dynamics, System

_TRIED = 20  # states at which a system is tried, to see whether it is linear


class Trial:
    """States are x − `setpoint`, followed by any integrators, and inputs are u − `steady_input`.

    `cost` is a fit, or has `Q(x)` and `R`, and may have `Q_matrix`, `S`, `discount`, `setpoint` and
    `steady_input`. `visited` holds states that the runs will reach, in the user's coordinates.
    """

    def __init__(
        self, cost: Any, R: Tensor, system: Dynamics, design: Design, visited: Tensor | None, limits: Limits
    ) -> None:
        self.cost, self.R, self.design, self.period = cost, R, design, design.period
        self.weight = getattr(cost, "Q_matrix", None)
        self.terms, self.limits = terms_of(cost), limits
        S = None if isinstance(cost, Dynamics) else getattr(cost, "S", None)  # a system's S may be anything
        self.S = None if S is None else as_weight(S, "The fit's S", len(R)).to(R)
        self.discount = as_positive(getattr(cost, "discount", None) or 0.0, "discount", zero_allowed=True)
        n, m = system.n_states, system.n_inputs
        # A system may hold the integrators already.
        has_them = design.integral in (AUTO, None) or len(getattr(cost, "state_names", ())) == n
        self.C = (
            None
            if has_them
            else declared_integral(design, getattr(cost, "state_names", system.state_names)[:n])
        )
        self.n_states = n + (0 if self.C is None else len(self.C))
        if self.terms is None:
            self._check_cost(R.new_zeros(2, self.n_states))
        self.setpoint, self.steady_input = (
            self._offset("setpoint", self.n_states),
            self._offset("steady_input", m),
        )
        # An offset or an integrator belongs to the log or the controller. The plant keeps its own balance.
        self.trimmed = self.C is not None or design.offset not in (AUTO, None)
        x = system.sample_starts(_TRIED).to(R)
        if visited is not None:
            x = torch.cat([x, visited[:, :n].to(R) - self.setpoint[:n]])
        held = None if self.trimmed else self.steady_input
        plant = given_plant(
            system,
            None,
            x,
            self.setpoint[:n],
            m,
            period=self.period,
            discount=self.discount,
            steady_input=held,
        )
        if self.C is not None:
            self.C = self.C.to(R)
            plant = with_integrators(plant, self.C, x, self.discount)
        self.plant = plant
        self.system: Dynamics = (
            _Flow(plant.f, plant.g, self.n_states, m)
            if plant.step is None
            else DiscreteSystem(plant.step.advance, self.n_states, m, plant.step.period)
        ).to(R.device)
        end = design.terminal if design.horizon == "finite" else "infinite"
        scales = torch.ones_like(self.setpoint), torch.ones_like(self.steady_input)
        task = ControlProblem(self.system, *scales, self.period, end, self.discount)
        self.task = within(task, limits, self.setpoint, self.steady_input)

    def _offset(self, name: str, size: int) -> Tensor:
        value = getattr(self.cost, name, None)
        return as_vector(0.0 if value is None else value, f"The fit's {name}", size, self.R.device)

    def _check_cost(self, x: Tensor) -> None:
        try:
            values = self.cost.Q(x)
        except (RuntimeError, IndexError, ValueError) as error:
            raise DataError(
                f"The fit's Q failed on {x.shape[1]} states ({error}). Pass the system that the fit was "
                "made for."
            ) from error
        check_output(values, "The fit's Q", x, (len(x),))

    @property
    def is_lqr(self) -> bool:
        g, f, step, _ = self.plant
        linear = (
            isinstance(step, LinearStep)
            if step
            else isinstance(f, MatrixDrift) and isinstance(g, ConstantInput)
        )
        quadratic = self.weight is not None and self.S is None and not self.limits
        return linear and quadratic and self.design.horizon == "infinite"

    def Q(self, x: Tensor) -> Tensor:
        return self.cost.Q(x + self.setpoint)

    def gain(self) -> Tensor:
        return solve_riccati(*self.task.at_origin, self.weight, self.R, self.discount, self.period)[0]

    def rates(self, A: Tensor) -> Tensor:
        """The eigenvalues of `A` as complex rates of growth per second, less the discount's share."""
        poles = torch.linalg.eigvals(A.cpu().nan_to_num())
        # A pole at zero dies within a step, which a thousandth does as well.
        rates = poles if self.period is None else poles.where(poles.abs() > 1e-3, 1e-3).log() / self.period
        return rates - self.discount / 2

    def check_stabilisable(self) -> None:
        """The Popov-Belevitch-Hautus test."""
        A, B = (M.cpu() for M in self.task.at_origin)
        for pole, rate in zip(torch.linalg.eigvals(A), self.rates(A), strict=True):
            hautus = torch.cat([A - pole * eye(len(A), A), B * positive(A.norm()) / positive(B.norm())], 1)
            strengths = torch.linalg.svdvals(hautus)
            if rate.real >= 0 and strengths[-1] <= SOLVER_TOLERANCE * strengths[0]:
                raise DataError(
                    f"The plant cannot be stabilised: no input reaches its mode at {complex(pole):.3g}, "
                    "which does not decay, so no cost has a finite minimum. Check the system's f and g."
                )

    def optimal(
        self,
        starts: Tensor,
        t: Tensor,
        tolerance: float,
        like: list[Run] | None = None,
        held: bool = False,
        context: Tensor | None = None,
    ) -> Solutions:
        """`like` are the expert's runs. They guide a plan, and fix an end that the design leaves open.

        With a rate, each start ends with the previous input. `context` is (runs, rows, k).
        """
        if self.is_lqr:
            x, u = regulated_runs(*self.task.at_origin, self.gain(), starts, t, self.period)
            return Solutions(x, u, x.isfinite().all((1, 2)))
        if self.design.receding:
            return closed_loop(self.cost, self.task, starts, t, context)
        finite, cost = self.design.horizon == "finite", FittedCost(self.Q, self.R, self.S, self.terms)
        if self.period is None and not (finite or self.terms or self.limits or self.S is not None):
            return cost.runs(self.task, starts, t, None, [], tolerance)
        x = starts if like is None else torch.cat([run.x for run in like])
        scale = x.abs().amax(0).clamp(min=1e-3 * float(positive(x.abs().max())))
        if like and (self.terms or self.S is not None):
            inputs = peak(torch.cat([run.u for run in like]))
        else:  # inputs that cost about as much as the states do
            inputs = (positive(self.Q(scale.diag()).abs().sum()) / self.R.diagonal().abs()).sqrt()
        rows = None if context is None else context[:, : len(t)].flatten(0, 1)
        held = held and finite and self.S is None
        task = replace(self.task, state_scale=scale, input_scale=inputs, held=held, context=rows)
        open_end = task.end == "free" and not (self.terms and self.terms.terminal)
        ends = torch.stack([run.x[-1] for run in like]) if like and open_end else None
        # Named terms often have several minima, and the question is whether the expert's run is one.
        margin = -math.inf if self.terms else 0.0
        return cost.runs(task, starts, t, ends, [like] if like else [], 10 * tolerance, margin)


def terms_of(fit: Any) -> Terms | None:
    return fit.cost if isinstance(getattr(fit, "weights", None), dict) else None


class _Flow(System):
    def __init__(self, drift: Any, input_dynamics: Any, n: int, m: int) -> None:
        super().__init__(n, m)
        self.drift, self.input_dynamics = drift, input_dynamics

    def f(self, x: Tensor) -> Tensor:
        return self.drift(x)

    def g(self, x: Tensor) -> Tensor:
        return self.input_dynamics(x)
