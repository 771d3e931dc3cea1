"""Optimal runs for any smooth cost on a known system."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchioc.data.checks import (
    as_elapsed,
    as_positive,
    as_starts,
    as_weight,
    check_dynamics,
    check_output,
)
from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError
from torchioc.forward.collocation import Path, Problem
from torchioc.forward.newton import minimise
from torchioc.forward.radau import STAGES, Mesh
from torchioc.forward.regulator import Regulator
from torchioc.systems.base import System, check_system

_ROUNDS = 12  # of refinement; each can triple the tail and quarter the intervals
_MAX_INTERVALS = 400  # the Riccati sweep visits them one by one
# Runs are solved in groups whose collocation matrices have about this many entries on the first mesh.
_GROUP_ENTRIES = 1 << 21


class Solutions(NamedTuple):
    x: Tensor  # (runs, T, n), NaN for a run that failed
    u: Tensor  # (runs, T, m)
    solved: Tensor  # (runs,)


def optimal_trajectories(
    system: System,
    Q: Callable[[Tensor], Tensor],
    R: Any,
    starts: Any,
    t: Any,
    discount: float = 0.0,
    *,
    tolerance: float = 1e-6,
) -> Trajectories:
    """The runs that minimise ∫₀^∞ e^(−ρt)(Q(x) + uᵀRu) dt from each start, sampled at the times `t` (T,).

    `Q` maps float64 states (..., n) to (...,) and is twice differentiable by autograd; it need not be
    convex. `R` is (m, m), `starts` is (runs, n) or (n,), and ρ is `discount`. The work is done on the device
    of `starts`.

    The method is Newton's on a Radau collocation, from the LQR solution. The mesh is refined and the horizon
    extended until the estimated relative error of x and u is below `tolerance`. Each result is checked to be
    a local minimum; far from the origin another may be cheaper. `DataError` names the starts that did not
    converge.
    """
    check_system(system)
    states = as_starts(starts, system.n_states)
    times = as_elapsed(t, states.device)
    x, u, solved = solve_each(system, Q, R, states, times, discount, tolerance)
    if not solved.all():
        failed = (~solved).nonzero()[:, 0].tolist()
        listed = ", ".join(map(str, failed[:10])) + (", ..." if len(failed) > 10 else "")
        raise DataError(
            f"The trajectory optimiser did not converge from {len(failed)} of {len(states)} starts (runs "
            f"{listed}). Check that Q is smooth and nowhere negative along the way, start nearer the origin, "
            "ask for fewer oscillations with a shorter t, or raise the tolerance."
        )
    return Trajectories(times, x, u, system.state_names, system.input_names)


@torch.inference_mode(False)
@torch.no_grad()
def solve_each(
    system: System,
    Q: Callable[[Tensor], Tensor],
    R: Any,
    starts: Tensor,
    times: Tensor,
    discount: float,
    tolerance: float,
) -> Solutions:
    """As `optimal_trajectories`, for checked `starts` and `times`, with failures marked and not raised."""
    R = as_weight(R, "R", system.n_inputs, definite=True).to(starts)
    discount = as_positive(discount, "discount", zero_allowed=True)
    tolerance = as_positive(tolerance, "tolerance")
    check_dynamics(system, starts)
    _check_cost(Q, starts)
    regulator = Regulator(system, Q, R, discount, starts)
    problem = Problem(system, Q, R, discount, regulator.terminal, float(times[-1]))
    x, u = (starts.new_full((len(starts), len(times), k), torch.nan) for k in (system.n_states, len(R)))
    solutions = Solutions(x, u, torch.zeros_like(starts[:, 0], dtype=torch.bool))
    mesh = regulator.mesh(problem.duration)
    group_size = max(1, _GROUP_ENTRIES // (len(mesh) * (STAGES * system.n_states) ** 2))
    for runs in torch.arange(len(starts), device=starts.device).split(group_size):
        _adapt(problem, mesh, regulator.guess(mesh, starts[runs]), runs, times, tolerance, solutions)
    failed = (~solutions.solved).nonzero()[:, 0]
    if len(failed):
        mesh = mesh.split([2] * len(mesh))
        for runs in failed.split(group_size):
            guess = _walk_out(problem, mesh, regulator, starts[runs])
            _adapt(problem, mesh, guess, runs, times, tolerance, solutions)
    return solutions


@torch.enable_grad()
def _check_cost(Q: Callable[[Tensor], Tensor], starts: Tensor) -> None:
    if not callable(Q):
        raise DataError(
            "Q must be a function (..., n) -> (...,). For a matrix M, pass x ↦ (x @ M * x).sum(-1)."
        )
    cost = Q(starts.clone().requires_grad_())
    check_output(cost, "Q", starts, (len(starts),))
    if not cost.requires_grad:
        raise DataError("Q is not differentiable by autograd. Write it in torch operations, without detach.")


def _walk_out(problem: Problem, mesh: Mesh, regulator: Regulator, starts: Tensor) -> Path:
    """A guess found by solving from ever farther starts, for where the LQR is too poor a one."""
    stops = 5
    path = regulator.guess(mesh, starts / stops)
    for stop in range(1, stops):
        path, _ = minimise(problem, mesh, path, 1e-2)
        path = Path(*(part * (stop + 1) / stop for part in path))
    return path._replace(start=starts)


def _adapt(
    problem: Problem, mesh: Mesh, path: Path, runs: Tensor, times: Tensor, tolerance: float, out: Solutions
) -> None:
    """Solve on ever better meshes, and write each run to `out` once it is accurate."""
    long_enough = torch.zeros_like(runs, dtype=torch.bool)
    previous = None
    for _ in range(_ROUNDS):
        # Convergence is quadratic, so the last step leaves about its own square.
        path, converged = minimise(problem, mesh, path, 0.1 * tolerance**0.5)
        x_series, u_series = mesh.state_series(path.start, path.x), mesh.input_series(path.u)
        excess = _mesh_error(problem, mesh, path, x_series, u_series, tolerance)
        last = mesh.evaluate(torch.cat([x_series[:, :, :-1], u_series], -1), times[-1:])[:, 0]
        long_enough |= _has_decayed(problem, mesh, path, tolerance)
        if previous is not None:
            long_enough |= _is_unmoved(problem, path, last, previous, tolerance)
        done = converged & long_enough & (excess.amax(1) <= 1)
        out.x[runs[done]] = mesh.evaluate(x_series[done], times) / problem.fade(times)
        out.u[runs[done]] = mesh.evaluate(u_series[done], times) / problem.fade(times)
        out.x[runs[done], 0] = path.start[done]
        out.solved[runs[done]] = True
        left = converged & ~done
        if not left.any():
            return
        runs, long_enough, previous = runs[left], long_enough[left], last[left]
        finer = mesh.split(
            (1.5 * excess[left].amax(0)).pow(1 / (STAGES - 1)).ceil().clamp(1, 4).int().tolist()
        )
        if not long_enough.all():
            finer = finer.extended(problem.duration + 3 * (mesh.horizon - problem.duration))
        if len(finer) > _MAX_INTERVALS:
            return
        series = (x_series[left], u_series[left], mesh.input_series(path.costate[left]))
        # Past the old horizon, the guess stays at the last state.
        fade = problem.fade((finer.times - mesh.horizon).clamp_min(0))
        path = Path(path.start[left], *(fade * mesh.evaluate(part, finer.times) for part in series))
        mesh = finer


def _mesh_error(
    problem: Problem, mesh: Mesh, path: Path, x_series: Tensor, u_series: Tensor, tolerance: float
) -> Tensor:
    """Each interval's error over what it is allowed, (runs, N)."""
    highest = torch.maximum(
        problem.relative(mesh, x_series[:, :, -1:], path.x),
        problem.relative(mesh, u_series[:, :, -1:], path.u),
    )
    # Unsampled intervals matter only through their ends, where Radau's order is twice as high.
    return torch.where(mesh.edges[:-1] < problem.duration, highest / tolerance, highest / tolerance**0.5)


def _has_decayed(problem: Problem, mesh: Mesh, path: Path, tolerance: float) -> Tensor:
    """Whether the last interval is so near the origin that the terminal cost's error does not matter."""
    peak = path.x.abs().amax((1, 2, 3)) * problem.fade(mesh.edges.new_tensor(problem.duration))
    return path.x[:, -1].abs().amax((1, 2)) <= 0.1 * tolerance**0.5 * peak


def _is_unmoved(problem: Problem, path: Path, last: Tensor, previous: Tensor, tolerance: float) -> Tensor:
    """Whether a longer horizon left the last sample, which feels it most, where it was."""
    n = path.x.shape[-1]
    change = (last - previous).abs() / problem.fade(last.new_tensor(problem.duration))
    x_still = change[:, :n].amax(1) <= tolerance * path.x.abs().amax((1, 2, 3))
    return x_still & (change[:, n:].amax(1) <= tolerance * path.u.abs().amax((1, 2, 3)))
