"""Optimal plans from given starts: discrete or continuous, with or without an end, within limits."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchioc.data.trajectories import Run
from torchioc.forward.control_problem import ControlProblem, WeightedCost
from torchioc.forward.derivatives import quadratic_part
from torchioc.forward.endless import endless_plans
from torchioc.forward.riccati import solve_riccati
from torchioc.forward.scaling import normalised
from torchioc.forward.shooting import PUSH, Grid
from torchioc.forward.sqp import Optimum, minimise
from torchioc.forward.transcription import Iterate, Solutions
from torchioc.models.terms import Terms
from torchioc.numerics.linalg import (
    Randomness,
    eye,
    lyapunov,
    pack,
    positive,
    ratio,
    spread_evenly,
    stein,
    unpack,
)
from torchioc.numerics.tolerances import ROUNDOFF, SOLVER_TOLERANCE, TINY

_TURN = 0.25  # the fastest pole times the step, at which a Runge-Kutta step errs by 1e-5
_MOST_NODES = 20_000  # finer grids take over a second for each Newton step
_MOST_PIECES = 32  # of one step of the log, which bounds the work on a stiff plant
_TAIL_DECAY = 4.0  # time constants, after which a quadratic value function is right to a part in a thousand
_FIRST_TAIL, _TAIL_GROWTH = 32, 1.05  # steps of a tail that is found by trial, and of each over the last
_POLISHING = 6  # iterations that find the multipliers of a known optimum again
_MOST_TAIL = 400  # steps
_TARGET_STIFFNESS = 1 / ROUNDOFF  # holds a last state to about 1e-9
_MISSED = 1e-5  # a target that is farther than this, in spite of that spring, is out of reach


class Asymptote:
    """The problem near the origin, whose value function ends an infinite horizon."""

    def __init__(self, task: ControlProblem, features: Callable[[Tensor], Tensor]) -> None:
        origin, m = torch.zeros_like(task.state_scale)[None], len(task.input_scale)
        self.task, self.units = task, unpack(eye(m * (m + 1) // 2, origin))
        self.A, self.B = task.at_origin
        count = features(origin).shape[-1]
        self.curvatures = quadratic_part(lambda x: features(x).diagonal(), origin.repeat(count, 1))
        random = Randomness(0, origin.device)
        x, u = (
            scale * (2 * random.uniform(20, len(scale)) - 1) for scale in (task.state_scale, task.input_scale)
        )
        residuals = [
            ratio(task.motion(x, u) - x @ self.A.T - u @ self.B.T, task.motion(x, u)),
            ratio(features(x) - features(origin) - (x @ self.curvatures * x).sum(-1).T, features(x)),
        ]
        # Linear-quadratic, but for round-off.
        self.exact = task.limits is None and not task.constraints and max(residuals) < SOLVER_TOLERANCE

    def gain(self, weights: Tensor) -> Tensor:
        R, Q = (
            unpack(weights[: len(self.units)]),
            torch.tensordot(weights[len(self.units) :], self.curvatures, 1),
        )
        return solve_riccati(self.A, self.B, Q, R, self.task.discount, self.task.period)[0]

    def forms(self, weights: Tensor) -> Tensor:
        """What each term costs under the optimal gain. That is stationary, so these are also ∂P/∂weights."""
        K, task = self.gain(weights), self.task
        F, terms = self.A - self.B @ K, torch.cat([K.T @ self.units @ K, self.curvatures])
        if task.period is None:
            return lyapunov(F - task.discount / 2 * eye(len(F), F), terms)
        return stein(math.exp(-task.discount * task.period / 2) * F, terms)

    def tail(self, weights: Tensor) -> Tensor | None:
        """Times past the last sample, over which the state nears the origin, if it needs to."""
        if self.exact:
            return None
        poles, period = torch.linalg.eigvals((self.A - self.B @ self.gain(weights)).cpu()), self.task.period
        rates = -poles.real if period is None else -poles.abs().log() / period
        step = period or _TURN / float(poles.abs().max())
        count = _TAIL_DECAY / (step * max(float(rates.min()) + self.task.discount / 2, ROUNDOFF))
        return step * torch.arange(1, min(math.ceil(count), _MOST_TAIL) + 2).to(weights)


def objective_for(task: ControlProblem, Q: Callable[[Tensor], Tensor], R: Tensor) -> WeightedCost:
    """One cost, with Q as its only feature, whose weight brings the whole to order one."""
    axes, inputs = task.state_scale.diag(), task.input_scale
    size = positive((Q(axes) + Q(-axes) - 2 * Q(0 * axes)).abs().sum() / 2 + inputs @ R.abs() @ inputs)
    return WeightedCost(lambda x: Q(x)[..., None], torch.cat([pack(R), R.new_ones(1)]) / size)


def grid_for(task: ControlProblem, runs: Sequence[Run], tail: Tensor | None = None) -> Grid:
    """A grid that is fine enough for the plant's own motion along these runs."""
    clocks = [run[0] for run in runs]
    pieces = _speed(task, runs) * max(float(clock.diff().max()) for clock in clocks) / _TURN
    return Grid(task, clocks, _affordable(pieces, clocks), tail)


def _speed(task: ControlProblem, runs: Sequence[Run]) -> float:
    """The fastest pole of a continuous plant along these runs. A discrete one needs no finer steps."""
    if task.period is not None:
        return 0.0
    x, u = (spread_evenly(torch.cat([run[k] for run in runs]), 100) for k in (1, 2))
    return float(torch.linalg.eigvals(task.linearised(x, u)[0].nan_to_num(0, 0, 0).cpu()).abs().max())


def grid_error(grid: Grid, w: Tensor) -> float:
    """The relative error of a continuous plan's inputs."""
    return float(grid.jumps(w).norm() / positive(w[:, -grid.m :].norm()))


def refined(grid: Grid, w: Tensor, tolerance: float) -> Grid:
    """The grid that should bring that error within `tolerance`, or `grid` if it is no finer."""
    pieces = _affordable(grid.pieces * (grid_error(grid, w) / tolerance) ** (1 / 3), grid.clocks)
    return Grid(grid.task, grid.clocks, pieces, grid.tail) if pieces > grid.pieces else grid


def _affordable(pieces: float, clocks: Sequence[Tensor]) -> int:
    return max(min(math.ceil(pieces), _MOST_PIECES, _MOST_NODES // sum(map(len, clocks))), 1)


@torch.inference_mode(False)
@torch.no_grad()
def plan(
    task: ControlProblem,
    Q: Callable[[Tensor], Tensor],
    R: Tensor,
    starts: Tensor,
    t: Tensor,
    ends: Tensor | None = None,
    guesses: Sequence[Sequence[Run]] = (),
    tolerance: float = 1e-5,
) -> Solutions:
    """The optimal x (runs, T, n) and u (runs, T, m) at the times `t`, from 0, and which runs were solved.

    `ends` (runs, n) are fixed last states. With a period, `t` holds multiples of it. Minima are local: each
    of `guesses` holds samples of one run for each start, and the cheapest result from those and from a
    straight line is returned. `tolerance` is the relative error of a continuous plan's inputs.
    """
    if task.end != "infinite":
        return plan_with(task, objective_for(task, Q, R), starts, t, ends, guesses, tolerance)
    if task.smooth and task.limits is None and not task.constraints and not guesses:
        return endless_plans(task, Q, R, starts, t, tolerance)
    cost = objective_for(task, Q, R)
    asymptote = Asymptote(task, cost.features)
    cost, lines = replace(cost, forms=asymptote.forms(cost.weights)), _lines(task, starts, 0 * starts, t)
    grid = grid_for(task, lines, asymptote.tail(cost.weights))
    return _sampled(*_refined(grid, cost, _cheapest(grid, cost, starts, [lines, *guesses]), tolerance))


def plan_with(
    task: ControlProblem,
    cost: WeightedCost,
    starts: Tensor,
    t: Tensor,
    ends: Tensor | None = None,
    guesses: Sequence[Sequence[Run]] = (),
    tolerance: float = 1e-5,
    margin: float = 0.0,
) -> Solutions:
    """`plan` for any cost. Its goal may be anywhere, so an endless horizon grows until the samples settle.

    `margin` is the share of the cost that a guess must save to displace the plan from the straight line.
    """
    n = 0 if ends is None else ends.shape[1]  # a previous input that follows the state stays free
    lines = _lines(task, starts, starts if ends is None else torch.cat([ends, starts[:, n:]], 1), t)
    grid = grid_for(task, lines)
    if task.rate or isinstance(cost.features, Terms):
        cost = normalised(grid, cost, grid.resting(starts))
    if ends is not None:
        cost = replace(cost, ends=ends / task.state_scale[:n], stiffness=_TARGET_STIFFNESS)
    if task.end != "infinite":
        grid, optimum = _refined(
            grid, cost, _cheapest(grid, cost, starts, [lines, *guesses], margin), tolerance
        )
        x, u, solved = _sampled(grid, optimum)
        reached = (
            True if ends is None else ((x[:, -1, :n] - ends) / task.state_scale[:n]).abs().amax(1) < _MISSED
        )
        return Solutions(x, u, solved & reached)
    step, longest = float(grid.h[-2]), task.period or _TURN / max(_speed(task, lines), TINY)
    candidates, before, count = [lines, *guesses], None, _FIRST_TAIL
    while True:
        steps = (step * _TAIL_GROWTH ** torch.arange(count, device=t.device).to(t)).clamp(
            max=max(longest, step)
        )
        grid = Grid(task, grid.clocks, grid.pieces, steps.cumsum(0))
        grid, optimum = _refined(grid, cost, _cheapest(grid, cost, starts, candidates, margin), tolerance)
        now = (grid.signals(optimum.path.w) / grid.scale[: grid.n + grid.m])[grid.samples].view(
            len(starts), -1
        )
        settled = (
            (now - before).abs().amax(1) < tolerance
            if before is not None
            else torch.zeros_like(optimum.solved)
        )
        if (settled | ~optimum.solved).all() or count > _MOST_NODES / 4:
            return _sampled(grid, optimum._replace(solved=optimum.solved & settled))
        # The end of a tail pays for nothing after it, so it makes a poor guess.
        candidates = [[Run(*(part[: -count // 2] for part in run)) for run in grid.runs(optimum.path.w)]]
        before, count = now, 2 * count


def _lines(task: ControlProblem, starts: Tensor, goals: Tensor, t: Tensor) -> list[Run]:
    share, push = (t / t[-1])[:, None], (PUSH * task.input_scale).expand(len(t), -1)
    return [Run(t, start.lerp(goal, share), push) for start, goal in zip(starts, goals, strict=True)]


def _refined(grid: Grid, cost: WeightedCost, optimum: Optimum, tolerance: float) -> tuple[Grid, Optimum]:
    while optimum.solved.any() and (finer := refined(grid, optimum.path.w, tolerance)) is not grid:
        grid, optimum = finer, minimise(finer, cost, finer.through(grid.runs(optimum.path.w)))
    return grid, optimum


def _sampled(grid: Grid, optimum: Optimum) -> Solutions:
    signals = grid.signals(optimum.path.w)[grid.samples].unflatten(0, (len(grid.first), -1))
    (x, u), limits = signals.split([grid.n, grid.m], -1), grid.task.limits
    return Solutions(x, u if limits is None else u.clamp(*limits), optimum.solved)


def _cheapest(
    grid: Grid, cost: WeightedCost, starts: Tensor, guesses: list[Sequence[Run]], margin: float = 0.0
) -> Optimum:
    paths = [grid.through(guess) for guess in guesses]
    for path in paths:
        path.w[grid.first, : grid.n] = starts / grid.task.state_scale
    optima = [minimise(grid, cost, path) for path in paths]
    if len(optima) == 1:
        return optima[0]
    costs = torch.stack([grid.evaluate(each.path.w, cost)[0] for each in optima])
    costs[0] -= margin * positive(costs[0].abs())
    costs = costs.where(torch.stack([each.solved for each in optima]), math.inf)
    choice = costs.argmin(0)[grid.run], torch.arange(len(grid.t), device=grid.t.device)
    best = Iterate(
        *(torch.stack(parts)[choice] for parts in zip(*(each.path for each in optima), strict=True))
    )
    return minimise(grid, cost, best, iterations=_POLISHING)
