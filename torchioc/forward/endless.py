"""Endless plans in continuous time: from the LQR's runs, on ever finer and longer collocation meshes."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchioc.data.checks import check_output
from torchioc.errors import DataError
from torchioc.forward.collocation import STAGES, Collocation
from torchioc.forward.control_problem import ControlProblem, WeightedCost
from torchioc.forward.derivatives import quadratic_part
from torchioc.forward.riccati import solve_riccati
from torchioc.forward.sqp import minimise
from torchioc.forward.transcription import Iterate, Solutions
from torchioc.numerics.linalg import clip_eigenvalues, eye, pack, positive, smallest_eigenvalue

_ITERATIONS = 60  # a start that needs more does better from a nearer one
_STOPS = 5  # starts on the way out to such a one
_ROUNDS = 12  # of refinement; each can triple the tail and quarter the intervals
_MOST_INTERVALS = 400  # the Riccati recursion visits them one by one
_GROWTH = 1.5  # of each interval of the tail over the last
_TRACE = 1e-9  # of Q's largest curvature: the weight of a mode that Q does not see
# Runs are solved in groups whose collocation matrices have about this many entries on the first mesh.
_GROUP_ENTRIES = 1 << 21


def local_weight(Q: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The quadratic part (n, n) of `Q` at the state `x`, with its negative curvature removed."""
    weight = quadratic_part(Q, x[None])[0]
    if not weight.isfinite().all():
        raise DataError("Q has no finite second derivative at the origin. Use a smooth cost.")
    return clip_eigenvalues(weight)


def local_regulator(task: ControlProblem, weight: Tensor, R: Tensor) -> tuple[Tensor, Tensor]:
    """K and P of the LQR at the origin, with a trace of weight on any undamped mode that has none."""
    try:
        return solve_riccati(*task.at_origin, weight, R, task.discount, task.period)
    except DataError:
        weight = weight + _TRACE * positive(weight.abs().max()) * eye(len(weight), weight)
        return solve_riccati(*task.at_origin, weight, R, task.discount, task.period)


def endless_plans(
    task: ControlProblem,
    Q: Callable[[Tensor], Tensor],
    R: Tensor,
    starts: Tensor,
    t: Tensor,
    tolerance: float,
) -> Solutions:
    """The optimal runs at the times `t`, to a relative `tolerance`. A run that failed holds NaN."""
    _check_cost(Q, starts)
    task = replace(task, state_scale=torch.ones_like(starts[0]), input_scale=torch.ones_like(R[0]))
    (A, B), weight = task.at_origin, local_weight(Q, 0 * starts[0])
    K, P = tail = local_regulator(task, weight, R)
    # A cost that is flat at the origin would give a guess that hardly moves, so the guess also pays for what
    # the quadratic part misses at the starts.
    missed = (Q(starts) - Q(0 * starts) - (starts @ weight * starts).sum(-1)).sum() / starts.square().sum()
    if 0 < missed < torch.inf:
        K, P = local_regulator(task, weight + missed * eye(len(A), A), R)
    closed_loop = A - B @ K - task.discount / 2 * eye(len(A), A)
    mesh = _first_mesh(closed_loop, float(t[-1]))
    # On this scale the inputs of every node have a curvature of order one or more.
    weights = torch.cat([pack(R), R.new_ones(1)]) / (smallest_eigenvalue(R) * mesh[1] / STAGES)
    forms = torch.cat([P.new_zeros(len(weights) - 1, *P.shape), tail[1][None]])
    cost = WeightedCost(lambda x: Q(x)[..., None], weights, forms)

    def regulated(mesh: Tensor, starts: Tensor, stops: int) -> tuple[Collocation, Iterate]:
        """The LQR's runs, or with more `stops` a guess by continuation from ever farther starts."""
        grid = Collocation(task, mesh, starts / stops, t[-1])
        flow = torch.linalg.matrix_exp(grid.times[:, None, None] * closed_loop)
        x = torch.einsum("tij,rj->rti", flow, grid.starts).flatten(0, 1)
        path = Iterate(torch.cat([x, -x @ K.T], 1), 2 * weights[-1] * x @ P)
        for stop in range(1, stops):
            path = minimise(grid, cost, path, _ITERATIONS, tolerance=0.01).path
            path = Iterate(*(part * (stop + 1) / stop for part in path))
            grid = Collocation(task, mesh, starts * ((stop + 1) / stops), t[-1])
        return grid, path

    signals = starts.new_full((len(starts), len(t), len(A) + len(R)), torch.nan)
    group = max(1, _GROUP_ENTRIES // (len(mesh) * (STAGES * len(A)) ** 2))
    for pieces, stops in ((1, 1), (2, _STOPS)):
        for runs in filter(len, signals[:, 0, 0].isnan().nonzero()[:, 0].split(group)):
            grid, path = regulated(_split(mesh, [pieces] * (len(mesh) - 1)), starts[runs], stops)
            signals[runs] = _adapted(grid, cost, path, t, tolerance)
    x, u = signals.split([len(A), len(R)], -1)
    return Solutions(x, u, signals.isfinite().all((1, 2)))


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


def _adapted(grid: Collocation, cost: WeightedCost, path: Iterate, t: Tensor, tolerance: float) -> Tensor:
    """States and inputs at `t`, (runs, T, n + m), each run from the first mesh on which it is accurate."""
    signals = path.w.new_full((len(grid.starts), len(t), path.w.shape[1]), torch.nan)
    runs, previous = torch.arange(len(signals), device=t.device), signals[:, -1:].clone()
    long_enough, root = torch.zeros_like(runs, dtype=torch.bool), tolerance**0.5
    for _ in range(_ROUNDS):
        path, converged, *_ = minimise(grid, cost, path, _ITERATIONS, tolerance=root / 10)
        series, peaks = grid.series(path.w), grid.peaks(grid.by_interval(path.w))
        # Unsampled intervals matter only through their ends, where Radau's order is twice as high.
        highest = grid.relative(series[:, :, -1:], path.w)
        excess = torch.where(grid.mesh[:-1] < t[-1], highest / tolerance, highest / root)
        # The horizon will do if it ends near the origin, or if extending it did not move the last sample.
        last, size = grid.interpolate(series, t[-1:]), peaks.amax(1) * grid.fade(t[-1])
        long_enough |= peaks[:, -1, 0] <= root / 10 * size[:, 0]
        long_enough |= (grid.peaks((last - previous)[:, None])[:, 0] <= tolerance * size).all(1)
        done = converged & long_enough & (excess.amax(1) <= 1)
        signals[runs[done]] = grid.interpolate(series[done], t) / grid.fade(t)
        signals[runs[done], 0, : grid.n] = grid.starts[done]
        left = converged & ~done
        if not left.any():
            break
        runs, long_enough, previous = runs[left], long_enough[left], last[left]
        pieces = (_GROWTH * excess[left].amax(0)).pow(1 / (STAGES - 1)).ceil().clamp(1, 4).int().tolist()
        horizon = 0 if long_enough.all() else float(t[-1] + 3 * (grid.mesh[-1] - t[-1]))
        finer = Collocation(grid.task, _split(grid.mesh, pieces, horizon), grid.starts[left], t[-1])
        if len(finer.mesh) > _MOST_INTERVALS:
            break
        # Past the old horizon, the guess stays at the last state.
        fade = grid.fade((finer.times - grid.mesh[-1]).clamp_min(0))
        guess = (fade * grid.interpolate(grid.series(part)[left], finer.times) for part in path)
        grid, path = finer, Iterate(*(part.flatten(0, 1) for part in guess))
    return signals


def _first_mesh(closed_loop: Tensor, duration: float) -> Tensor:
    """Intervals that grow from the fastest time constant, to eight of the slowest past `duration`."""
    poles = torch.linalg.eigvals(closed_loop.cpu())
    speed, decay, edges = poles.abs(), -poles.real, [0.0]
    while edges[-1] < duration + 8 / float(decay.min()):
        # A mode needs resolving less and less as it decays.
        widths = torch.maximum(_GROWTH * (decay * edges[-1] / 6).exp(), speed * edges[-1] / 20) / speed
        edges.append(edges[-1] + min(float(widths.min()), 1 / float(speed.max()) + edges[-1]))
    return closed_loop.new_tensor(edges)


def _split(mesh: Tensor, pieces: list[int], horizon: float = 0) -> Tensor:
    """Each interval cut into its number of equal pieces, and growing ones added up to `horizon`."""
    edges = [0.0]
    for (start, stop), count in zip(pairwise(mesh.tolist()), pieces, strict=True):
        edges += np.linspace(start, stop, count + 1)[1:].tolist()
    while edges[-1] < horizon:
        edges.append(edges[-1] + _GROWTH * (edges[-1] - edges[-2]))
    return mesh.new_tensor(edges)
