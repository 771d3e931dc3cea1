"""The trajectory optimiser as a differentiable layer."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchioc.data.arrays import as_tensor
from torchioc.data.checks import as_count, as_positive, as_weight, check_dynamics
from torchioc.errors import DataError
from torchioc.forward.control_problem import ControlProblem, WeightedCost
from torchioc.forward.implicit import with_gradients
from torchioc.forward.quadratic_programme import ActiveSystem
from torchioc.forward.scaling import normalised, typical_sizes
from torchioc.forward.shooting import Grid, check_size
from torchioc.forward.sqp import minimise
from torchioc.forward.transcription import Iterate
from torchioc.models.limits import Limits
from torchioc.models.terms import Terms
from torchioc.numerics.linalg import pack, with_gradient
from torchioc.numerics.tolerances import LOG_RESOLUTION
from torchioc.systems.base import DiscreteSystem, Dynamics, check_system, converted
from torchioc.systems.differences import Differenced, Transition, twice_differentiable
from torchioc.systems.sampling import held_flow


class Plans(tuple[Tensor, Tensor]):
    """The pair `x, u`, and `converged` (runs,), which marks each run that is a minimum in its limits."""

    x: Tensor
    u: Tensor
    converged: Tensor

    def __new__(cls, x: Tensor, u: Tensor, converged: Tensor) -> Self:
        plans = super().__new__(cls, (x, u))
        plans.x, plans.u, plans.converged = x, u, converged
        return plans

    def __getnewargs__(self) -> tuple[Tensor, ...]:
        return *self, self.converged


class Planner(nn.Module):
    """The plans of `steps` steps that minimise `cost`, as a batched and differentiable layer.

    `x, u = planner(starts, context)` gives x (runs, steps + 1, n) and u (runs, steps, m). Gradients reach the
    starts, the context, and every tensor that the cost, the plant or a path limit uses. They come from the
    implicit function theorem, hold through active limits, and cost the memory of one iteration.

    The method is sequential quadratic programming, in float64 on the device of `starts`. A minimum is local.
    A run that does not converge keeps its last iterate and has no gradient. It is named in a warning and
    marked in the result's `converged`. If no run can meet the limits, `DataError` says so.

    Args:
        system: A `DiscreteSystem`, or a `System` with a `period`.
        cost: The `Terms` to minimise.
        steps: The number of inputs in a plan.
        limits: The `Limits` to keep to.
        S: A rate penalty (m, m), which adds (u_k − u_{k−1})ᵀS(u_k − u_{k−1}) to each step.
        period: How long a continuous system holds each input, in seconds.

    >>> system = DiscreteSystem(lambda x, u: x + u, 1, 1, period=1.0)
    >>> effort, miss = lambda x, u, c: u[:, 0] ** 2, lambda x, c: (x - c)[:, 0] ** 2
    >>> x, u = Planner(system, Terms({"effort": effort}, {"miss": miss}), 2)([[0.0]], [[3.0]])
    >>> x.detach().round(decimals=6).flatten().tolist()
    [0.0, 1.0, 2.0]
    """

    def __init__(
        self,
        system: Dynamics,
        cost: Terms,
        steps: int,
        limits: Limits | None = None,
        *,
        S: Any = None,
        period: float | None = None,
    ) -> None:
        super().__init__()
        check_system(system, discrete=True)
        if not isinstance(cost, Terms):
            raise DataError(f"cost is a {type(cost).__name__}. Pass ioc.nn.Terms, such as a fit's `cost`.")
        if not isinstance(limits, Limits | None) or (limits and "auto" in (limits.inputs, limits.states)):
            raise DataError('limits must be ioc.Limits with numbers, not "auto", such as a fit\'s `limits`.')
        if isinstance(system, DiscreteSystem) == (period is not None) and period != getattr(
            system, "period", 0
        ):
            raise DataError("Give `period` for a continuous System. A DiscreteSystem has its own.")
        self.system, self.cost, self.steps, self.limits = system, cost, as_count(steps, "steps"), limits
        self.period = as_positive(period or system.period, "period")
        self.path = limits and limits.path  # a module's parameters become the planner's
        self.S = S
        self._rate_weights(system.R)
        self._check_size(1)

    def _rate_weights(self, like: Tensor) -> Tensor:
        if self.S is None:
            return like.new_zeros(0)
        return pack(with_gradient(self.S, as_weight(self.S, "S", self.system.n_inputs).to(like)))

    def _check_size(self, runs: int) -> None:
        check_size(self.system.n_states + self.system.n_inputs, [self.steps] * runs)

    def forward(self, starts: Any, context: Any = None, guess: Any = None, previous: Any = None) -> Plans:
        """The plans from `starts` (runs, n).

        `context` is (runs, k), or (runs, steps + 1, k) for one that changes. `guess` is a first u. With
        a rate penalty, `previous` (runs, m) is the input before the first, by default zero.
        """
        wanted, n, m = torch.is_grad_enabled(), self.system.n_states, self.system.n_inputs
        dtype = starts.dtype if isinstance(starts, Tensor) and starts.is_floating_point() else torch.float64
        with torch.inference_mode(False), torch.set_grad_enabled(wanted):
            starts = _batch(starts, "starts", None, (n,))
            self._check_size(len(starts))
            context = None if context is None else self._contexts(context, starts)
            guess = None if guess is None else _batch(guess, "guess", starts, (self.steps, m)).detach()
            if self.S is not None:
                previous = starts.new_zeros(m) if previous is None else previous
                starts = torch.cat([starts, _batch(previous, "previous", starts, (m,))], 1)
            signals, converged = self._solved(starts, context, guess)
        return Plans(
            signals[..., :n].to(dtype).contiguous(), signals[:, :-1, -m:].to(dtype).contiguous(), converged
        )

    def _contexts(self, context: Any, starts: Tensor) -> Tensor:
        """(runs, steps + 1, k). Without terminal terms the last row is not needed."""
        shape, needed = as_tensor(context, "context").shape, self.steps + bool(self.cost.terminal)
        if len(shape) < 3:
            return _batch(context, "context", starts, shape[-1:] or (1,))[:, None].expand(
                -1, self.steps + 1, -1
            )
        if shape[1] < needed:
            raise DataError(
                f"The context is too short: each run has {shape[1]} rows, and a plan of {self.steps} steps "
                f"needs {needed}. For a constant context, give (runs, k)."
            )
        rows = torch.arange(self.steps + 1, device=starts.device).clamp(max=shape[1] - 1)
        return _batch(context, "context", starts, shape[-2:])[:, rows]

    def _solved(self, starts: Tensor, context: Tensor | None, guess: Tensor | None) -> tuple[Tensor, Tensor]:
        """States and inputs (runs, steps + 1, ·), and which runs converged."""
        n, m, x = self.system.n_states, self.system.n_inputs, starts[:, : self.system.n_states]
        terms = converted(Terms(self.cost.running, self.cost.terminal), starts)
        weights = torch.cat([self.cost.vector.to(starts), self._rate_weights(starts)])
        task, cost = self._task(x, context), WeightedCost(terms, weights.detach())
        with torch.no_grad():
            grid = self._grid(task, len(x))
            path = _first_guess(grid, starts, guess)
            terms.check(
                x, path.w[grid.first, -m:], None if context is None else context[:, 0], grid.run[grid.first]
            )
            sizes = typical_sizes(grid, cost, path)
        task = replace(task, state_scale=sizes[:n], input_scale=sizes[-m:])
        grid = self._grid(task, len(x))
        with torch.no_grad():
            path = grid.resting(starts) if guess is None else path._replace(w=path.w / grid.scale)
            cost = normalised(grid, cost, path)
            path, solved, local, _ = minimise(grid, cost, path, tolerance=LOG_RESOLUTION)
            _report(solved, grid.violation(local) > LOG_RESOLUTION)
        w, nodes = path.w, solved[grid.run]
        if torch.is_grad_enabled() and solved.any():
            system = ActiveSystem(grid, cost, local, local.multipliers > 0).select(solved)
            if isinstance(task.motion, Differenced):
                grid = self._grid(replace(task, motion=task.motion.tangent), len(x))
            cost = replace(cost, weights=weights * (cost.weights.norm() / weights.detach().norm()))
            optimum = Iterate(*(part[nodes] for part in path))
            w = w.index_put(
                (nodes,), with_gradients(grid.select(solved), cost, optimum, system, starts[solved])
            )
        return (w * grid.scale).view(len(starts), self.steps + 1, -1), solved

    def _motion(self, starts: Tensor) -> Transition:
        system = converted(self.system, starts)
        if isinstance(system, DiscreteSystem):
            return system.smooth_step(starts)
        check_dynamics(system, starts)
        return twice_differentiable(partial(held_flow, system, period=self.period), starts, system.n_inputs)

    def _task(self, starts: Tensor, context: Tensor | None) -> ControlProblem:
        n, m = self.system.n_states, self.system.n_inputs
        limits = (self.limits or Limits()).sized(n, m, starts.device)
        return ControlProblem(
            self._motion(starts),
            starts.new_ones(n),
            starts.new_ones(m),
            self.period,
            limits=limits.inputs,
            constraints=replace(limits, path=converted(limits.path, starts)),
            context=None if context is None else context.flatten(0, 1),
        )

    def _grid(self, task: ControlProblem, runs: int) -> Grid:
        clock = self.period * torch.arange(
            self.steps + 1, dtype=torch.float64, device=task.state_scale.device
        )
        return Grid(task if self.S is None else task.with_rate(), [clock] * runs)


def _batch(given: Any, name: str, starts: Tensor | None, shape: tuple[int, ...]) -> Tensor:
    """(runs, *shape) in float64, with its gradients. One value serves all the runs of `starts`."""
    values = with_gradient(given, as_tensor(given, name, None if starts is None else starts.device).clone())
    values = (
        values.reshape(1, *shape)
        if values.ndim <= len(shape) and values.numel() == torch.Size(shape).numel()
        else values
    )
    runs = len(values if starts is None else starts) if values.ndim else 0
    if values.shape[1:] != shape or len(values) not in (1, runs) or not runs:
        sizes = ", ".join(map(str, ("runs" if starts is None else runs, *shape)))
        raise DataError(f"{name} has shape {tuple(values.shape)}. Give ({sizes}).")
    if not values.isfinite().all():
        run = int((~values.isfinite()).flatten(1).any(1).int().argmax())
        raise DataError(f"{name} is NaN or infinite in run {run}. Give finite values, or leave that run out.")
    return values.expand(runs, *shape)


def _first_guess(grid: Grid, starts: Tensor, inputs: Tensor | None) -> Iterate:
    """At rest, or the runs under these `inputs` (runs, steps, m) for as long as they are finite."""
    path = grid.resting(starts)
    if inputs is not None:
        w, x = path.w.view(len(starts), -1, len(grid.scale)), starts
        for k, u in enumerate(
            (inputs if grid.task.limits is None else inputs.clamp(*grid.task.limits)).unbind(1)
        ):
            following = grid.task.motion(x, u)
            x = following.where(following.isfinite().all(1, keepdim=True), x)
            w[:, k, grid.n :], w[:, k + 1, : grid.n] = u / grid.task.input_scale, x / grid.task.state_scale
    return path


def _report(solved: Tensor, violated: Tensor) -> None:
    advice = "Check that the limits agree with each other, and that each start leaves room to keep to them."
    if violated.all():
        raise DataError(f"No plan was found that meets the limits, from any start. {advice}")
    if not solved.all():
        failed, infeasible = (runs.nonzero()[:, 0].tolist() for runs in (~solved, violated))
        warnings.warn(
            f"{len(failed)} of {len(solved)} plans did not converge (runs {str(failed[:10])[1:-1]}), and "
            "have no gradient. "
            + (
                f"{len(infeasible)} of them break the limits. {advice}"
                if infeasible
                else "Give a `guess`, and check that the cost has a minimum and weighs every input."
            ),
            stacklevel=6,
        )
