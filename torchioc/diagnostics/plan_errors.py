"""How well matched runs fix a cost: its equivalents, its covariance, and what that does to new plans."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.forward.planning import grid_error
from torchioc.forward.transcription import Grid
from torchioc.linalg import Randomness, positive, singular_directions, triangle
from torchioc.optimality.family import Family
from torchioc.optimality.levenberg import Match
from torchioc.optimality.plan_costs import PlanCosts
from torchioc.optimality.replans import Replan, eliminate

_PROBE_DISTANCES = (0.2, 0.02)  # of the range: about a typical state, or less where that gives no plan
_UNBOUNDED = 1e6  # stands for the standard error of what the log does not show, beside a cost of size one
_STILL = 1e-3  # of its range: a signal that moves less is judged on this scale
_NUDGE = 1e-5  # for the gain's difference quotients


class PlanErrors(NamedTuple):
    family: Family  # the costs that plan alike from every start
    draws: Tensor  # (k, ·): changes of c whose outer products sum to its covariance
    step: Tensor  # (k,), to the cost that would match best, admissible or not
    remaining: float  # the share of the misfit which that step would leave
    blind: int  # directions that change new plans, but not the logged signals
    spare: int  # equations beyond the unknowns
    uncertainty: float  # the relative standard error of new plans
    plant_share: float  # of its square, that comes from an estimated plant


def spread(values: Tensor) -> Tensor:
    """The scale on which each column, given over its range, is judged."""
    return values.std(0).clamp(min=_STILL)


def plan_errors(found: Match, costs: PlanCosts, c: Tensor) -> PlanErrors:
    rows, precision = found.rows(costs.to_weights), found.precision
    effect = torch.cat([_effect(replan, costs) for replan in found.replans]) / len(found.replans) ** 0.5
    effect = effect - (effect @ c)[:, None] * c
    family = costs.family(effect, precision)
    distinct = singular_directions(family.basis.T @ costs.columns)[1][:, : len(c) - family.basis.shape[1]]
    U, s, Vh = torch.linalg.svd(rows[:, :-1] @ distinct, full_matrices=False)
    weight = torch.cat([1 / noise.flatten() for noise in found.noises]).norm()
    seen, axes = s > precision * weight * (effect @ distinct @ Vh.T).norm(dim=0), distinct @ Vh.T
    solve = axes[:, seen] / s[seen] @ U[:, seen].T
    left = rows[:, -1] - rows[:, :-1] @ (step := solve @ rows[:, -1])
    noisy = axes * torch.where(seen, _inflation(found, left, precision) / s, _UNBOUNDED)
    plant = solve @ _plant_shifts(found, costs)
    draws = torch.cat([noisy, plant, step[:, None]], 1)
    uncertainty = (effect @ draws).norm()
    return PlanErrors(
        family,
        draws,
        step,
        float(left.norm() / positive(rows[:, -1].norm())),
        int((~seen).sum()),
        sum(map(_equations, found.replans)) - max(len(s), 1),
        float(uncertainty),
        float((effect @ plant).norm() / positive(uncertainty)) ** 2,
    )


def _effect(replan: Replan, costs: PlanCosts) -> Tensor:
    """The R factor of the relative change of all signals with c, on the logged runs and from other starts."""
    grid, count, problem = replan.grid, len(costs.to_weights), replan.problem
    places = tuple(index[grid.samples] for index in grid.places())
    sizes = spread(replan.optimum.path.w[places])[:, None]
    _, by_start, by_end = (replan.response.w[places] / sizes).tensor_split([count, count + grid.n], -1)
    # A free end goes along with the start, so that the runs are disturbed no more than they must be.
    follows = -eliminate(by_end, by_start, problem.log.edges, float(by_start.abs().max()) * _STILL).own
    shift = Randomness(problem.seed, sizes.device).normal(len(grid.first), grid.n, 1)
    parts, probes = [], [replan]
    for distance in _PROBE_DISTANCES:
        probe = replan.attempt(
            0 * replan.objective.weights, distance * torch.cat([shift, follows @ shift], 1)[..., 0]
        )
        if probe is not None and probe.optimum.solved.any():
            probes.append(probe)
            break
    for each in probes:
        by_weights, _, by_end = (
            (each.response.w[places] / sizes).nan_to_num().tensor_split([count, count + grid.n], -1)
        )
        rows = eliminate(by_end, by_weights @ costs.to_weights, problem.log.edges).rows
        parts.append(
            rows.unflatten(0, places[0].shape)[each.optimum.solved[grid.run[grid.samples]]].flatten(0, 1)
        )
    return triangle(parts)


def _inflation(found: Match, residual: Tensor, precision: float) -> float:
    """The factor on standard errors for residuals that are not white, and for the grid's own error."""
    pieces = residual.split([noise.numel() for noise in found.noises])
    series = [piece.view_as(noise) for piece, noise in zip(pieces, found.noises, strict=True)]
    correlation = sum((each[1:] * each[:-1]).sum() for each in series) / positive(residual.square().sum())
    correlation = float(correlation.clamp(0, 1 - 1 / len(residual)))
    # An error of the grid is smooth, so the weights may have absorbed all of it.
    hidden = sum(
        float(
            (grid_error(each.grid, each.optimum.path.w) * spread(each.readout.values) / noise).square().sum()
        )
        for each, noise in zip(found.replans, found.noises, strict=True)
    )
    return ((1 + correlation) / (1 - correlation) + hidden) ** 0.5


def _plant_shifts(found: Match, costs: PlanCosts) -> Tensor:
    """How the weighed residuals move with each draw of each estimated plant, as columns."""
    blocks = []
    for replan, noise in zip(found.replans, found.noises, strict=True):
        shifts = [_shift(replan, variant) for variant in replan.problem.variants]
        targets = torch.stack(shifts, -1) / len(shifts) ** 0.5 if shifts else noise.new_zeros(*noise.shape, 0)
        blocks.append(replan.eliminate(noise, costs.to_weights[:, :0], targets).rows)
    return torch.block_diag(*blocks)


def _shift(replan: Replan, motion) -> Tensor:
    grid, (path, _, local, kkt) = replan.grid, replan.optimum
    other = Grid(replace(grid.task, motion=motion), grid.clocks, grid.pieces, grid.tail).linearise(
        path, replan.objective
    )
    slope = (
        other.gradient - local.gradient + ((other.jacobian - local.jacobian) * path.costate[..., None]).sum(1)
    )
    return kkt.solve(slope, other.defect - local.defect)[0][replan.readout.places]


def _equations(replan: Replan) -> int:
    """The conditions of optimality that a log shows, after those that its runs' own unknowns use up."""
    grid, log, (low, high) = replan.grid, replan.problem.log, replan.grid.bounds()
    w = replan.optimum.path.w
    free = ((w > low) & (w < high) & grid.linked)[:, grid.n : grid.n + grid.m].sum()
    ends = len(log) * grid.n * (grid.task.end == "free")
    return int(min(free - ends, replan.readout.valid.sum() - len(log) * grid.n - ends))


def plan_intervals(
    errors: PlanErrors, costs: PlanCosts, c: Tensor, replan: Replan
) -> dict[str, tuple[Tensor, Tensor]]:
    """95 % intervals. A weight is a ratio to the trace of R, so they are Fieller's, and may be unbounded."""
    from scipy.special import stdtrit

    quantile, member = float(stdtrit(max(errors.spare, 1), 0.975)), costs.columns @ c
    moves = errors.family.aligned(costs.columns @ errors.draws) * quantile
    moves = (moves - member[:, None] * (member @ moves)) * costs.m / costs.trace(member)
    growth, parts = costs.trace(moves) / costs.m, [costs.parts(move) for move in moves.T]
    room, intervals = 1 - growth.square().sum(), {}
    for name, centre in costs.parts(member * costs.m / costs.trace(member)).items():
        change = torch.stack([part[name] for part in parts], -1) - centre[..., None] * growth
        lean = change @ growth
        half = (lean.square() + room * change.square().sum(-1)).sqrt()
        low, high = ((side * half - lean) / room if room > 0 else side * torch.inf for side in (-1, 1))
        intervals[name] = centre + low, centre + high
    if replan.asymptote is not None and replan.asymptote.exact:
        gain, lengths = replan.asymptote.gain, positive(errors.draws.norm(dim=0))
        K = gain(costs.to_weights @ c)
        nudged = torch.stack(
            [gain(costs.to_weights @ (c + _NUDGE * axis)) for axis in (errors.draws / lengths).T], -1
        )
        half = quantile * ((nudged - K[..., None]) * lengths / _NUDGE).norm(dim=-1)
        intervals["K"] = K - half, K + half
    return intervals
