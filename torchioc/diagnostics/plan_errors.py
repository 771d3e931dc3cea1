"""How well matched runs fix a cost: its equivalents, its covariance, and what that does to new plans."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from torchioc.diagnostics.intervals import Intervals
from torchioc.diagnostics.verdict import MOST_POLICY_ERROR
from torchioc.errors import DataError
from torchioc.forward.shooting import Grid
from torchioc.numerics.linalg import Randomness, positive, r_factor, singular_directions
from torchioc.numerics.tolerances import CONFIDENCE, CRITICAL_Z, INTERVAL_Z, LOG_RESOLUTION
from torchioc.optimality.plan_costs import CostFamily
from torchioc.optimality.replans import Replan, eliminate, resolved
from torchioc.optimality.trajectory_match import TrajectoryMatch

# New plans start this share of the range from the logged ones. The effect is extrapolated from a short way,
# over which the forward solve is sure to converge.
_NEW_START, _PROBE = 0.2, 2e-3
_MAGNIFIED = 10.0  # round-off, by that extrapolation
_DIAGONAL = 1e-4  # of a cost's size: smaller cross terms are no coincidence
_UNBOUNDED = 1e6  # stands for the standard error of what the log does not show, beside a cost of size one
_STILL = 1e-3  # of its range: a signal that moves less is judged on this scale
_NUDGE = 1e-5  # for the gain's difference quotients


class PlanErrors(NamedTuple):
    alike: Tensor  # orthonormal columns: the costs that plan alike
    hidden: Tensor  # and those that give the logged signals alike
    error: float  # of c, along the other directions
    draws: Tensor  # (k, ·): changes of c whose outer products sum to its covariance
    blind: int  # directions that change new plans, but not the logged signals
    assumed: int  # such directions that only add cross terms to a diagonal cost; they count as equivalents
    spare: int  # equations beyond the unknowns
    bounded: bool  # whether the sum that fixes the scale differs from zero, at 95 %
    uncertainty: float  # the relative standard error of new plans
    plant_share: float  # of its square, that comes from an estimated plant


def spread(values: Tensor) -> Tensor:
    """The scale on which each column, given over its range, is judged."""
    return values.std(0).clamp(min=_STILL)


def plan_errors(found: TrajectoryMatch, costs: CostFamily, c: Tensor) -> PlanErrors:
    shown, hidden = found.identifiable(costs.to_weights)
    rows = found.rows(costs.to_weights @ shown)
    U, s, Vh = torch.linalg.svd(rows[:, :-1], full_matrices=False)
    axes = shown @ Vh.T / s
    # A method may have stopped short of the best match, by this step.
    step, plant = axes @ (U.T @ rows[:, -1]), axes @ (U.T @ _plant_shifts(found, costs))
    draws = torch.cat([axes * found.inflation, plant, step[:, None]], 1)
    effects = [part for replan in found.replans for part in _effects(replan, costs)]
    effect, jumps = (r_factor(parts) for parts in zip(*effects, strict=True))
    # Costs plan alike if they differ by no more than the error of `c` itself would explain.
    explained = min(CRITICAL_Z * float((effect @ draws).norm()), MOST_POLICY_ERROR / 2)
    floor = _MAGNIFIED * found.precision * float(effect.norm()) + explained
    blind, alike = (hidden @ part for part in resolved(effect @ hidden, CRITICAL_Z * jumps @ hidden, floor))
    assumed = blind.shape[1] if _only_cross_terms(hidden, alike, costs, c) else 0
    if assumed:
        blind, alike = blind[:, :0], hidden
    draws = torch.cat([draws, _UNBOUNDED * blind], 1)
    uncertainty = (effect @ draws).norm()
    return PlanErrors(
        alike=alike,
        hidden=hidden,
        error=found.inflation * float(s.reciprocal().norm()),
        draws=draws,
        blind=blind.shape[1],
        assumed=assumed,
        spare=sum(map(_equations, found.replans)) - max(len(s), 1),
        bounded=bool(INTERVAL_Z * (costs.total @ draws).norm() < costs.total @ c),
        uncertainty=float(uncertainty),
        plant_share=float((effect @ plant).norm() / positive(uncertainty)) ** 2,
    )


def _effects(replan: Replan, costs: CostFamily) -> list[tuple[Tensor, Tensor]]:
    """Rows of all signals' relative change with c, and of its error: on the runs, and from new starts."""
    grid, count = replan.grid, len(costs.to_weights)
    places = tuple(index[grid.samples] for index in grid.places())
    sizes = spread(replan.optimum.path.w[places])
    _, by_start, by_end = replan.response.w[places].tensor_split([count, count + grid.n], -1)
    # A free end goes along with the start, so that the runs are disturbed no more than they must be.
    ridge = float(by_start.abs().max()) * _STILL
    follows = -eliminate(by_end, by_start, replan.problem.log.edges, ridge).own
    shift = _PROBE * Randomness(replan.problem.seed, sizes.device).normal(len(grid.first), grid.n, 1)
    probe = replan.moved(0 * replan.unknowns, torch.cat([shift, follows @ shift], 1)[..., 0]) or replan
    here, there = (each.net_response(costs.to_weights, places, starts_move=False) for each in (replan, probe))
    # A derivative jumps where a limit becomes active.
    switched = (_at_limit(probe) != _at_limit(replan)).any(1)
    usable = probe.optimum.solved & (grid.by_run(switched.to(sizes)) == 0)
    far = here + (there - here) * usable[grid.run, None, None] * (_NEW_START / _PROBE)
    sizes_there = sizes.hypot(by_start.square().mean((0, 2)).sqrt() * _NEW_START * grid.n**0.5)
    return [
        ((response[places] / size[:, None]).flatten(0, 1), grid.jumps(response) / size[grid.n :].min())
        for response, size in ((here, sizes), (far, sizes_there))
    ]


def _at_limit(replan: Replan) -> Tensor:
    return replan.optimum.local.multipliers > 0


def _only_cross_terms(hidden: Tensor, alike: Tensor, costs: CostFamily, c: Tensor) -> bool:
    """Whether `c` is diagonal, which chance would not allow, and `alike` holds all such in `hidden`."""
    cross = costs.cross_terms
    s, directions = singular_directions(cross @ hidden)
    diagonal = hidden @ directions[:, s < _DIAGONAL]
    return bool(
        (cross @ c).norm() < _DIAGONAL
        and (diagonal - alike @ (alike.T @ diagonal)).norm() < _DIAGONAL**0.5
        and (s >= _DIAGONAL).sum() < torch.linalg.matrix_rank(cross, atol=_DIAGONAL)
    )


def _plant_shifts(found: TrajectoryMatch, costs: CostFamily) -> Tensor:
    """How the weighted residuals move with each draw of each estimated plant, as columns."""
    blocks = []
    for replan, noise in found.pairs():
        shifts = [_shift(replan, variant) for variant in replan.problem.variants]
        targets = torch.stack(shifts, -1) / len(shifts) ** 0.5 if shifts else noise.new_zeros(*noise.shape, 0)
        blocks.append(replan.eliminate(noise, costs.to_weights[:, :0], targets).rows)
    return torch.block_diag(*blocks)


def _shift(replan: Replan, motion: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    grid, (path, _, local, kkt) = replan.grid, replan.optimum
    task = replace(grid.task, motion=motion, linear=False)
    if task.rate:
        task = replace(task, motion=replace(task, state_scale=replan.problem.state_scale).with_rate().motion)
    other = Grid(task, grid.clocks, grid.pieces, grid.tail).linearise(path, replan.cost)
    slope = (
        other.gradient - local.gradient + ((other.jacobian - local.jacobian) * path.costate[..., None]).sum(1)
    )
    return kkt.solve(slope, other.defect - local.defect)[0][replan.readout.places]


def _equations(replan: Replan) -> int:
    """The conditions of optimality that a log shows, after those that its runs' own unknowns use up."""
    grid, log = replan.grid, replan.problem.log
    free = (grid.m * grid.linked[:, 0] - _at_limit(replan).sum(1) / grid.q).sum()
    ends = len(log) * grid.n * (grid.task.end == "free")
    return int(min(free - ends, replan.readout.valid.sum() - len(log) * grid.n - ends))


def plan_intervals(
    errors: PlanErrors, costs: CostFamily, c: Tensor, replan: Replan
) -> tuple[Intervals, dict[str, Tensor]]:
    """95 % intervals, and joint moves whose norm is their half-width to first order.

    A weight is a ratio to the trace of R, or to the sum of the weights. So the intervals are Fieller's, and
    may be unbounded.
    """
    quantile = float(stdtrit(max(errors.spare, 1), (1 + CONFIDENCE) / 2))
    moves = costs.aligned(errors.alike, errors.error, errors.draws) * quantile
    moves = (moves - c[:, None] * (c @ moves)) / (costs.total @ c)
    growth, parts = costs.total @ moves, costs.reported(moves.T)
    # Solvers end beside a limit and not on it, and the weights absorb that without leaving a residual.
    resolution = LOG_RESOLUTION * bool(_at_limit(replan).any())
    room, intervals, deviations = 1 - growth.square().sum(), {}, {}
    for name, centre in costs.reported(c / (costs.total @ c)).items():
        change = parts[name].movedim(0, -1) - centre[..., None] * growth
        lean, deviations[name] = change @ growth, change.movedim(-1, 0)
        half = (lean.square() + room * change.square().sum(-1)).sqrt()
        low, high = ((side * half - lean) / room if room > 0 else side * torch.inf for side in (-1, 1))
        least = resolution * centre.abs().max()
        intervals[name] = centre + low - least, centre + high + least
    if (parameters := replan.cost.parameters) is not None:
        half = quantile * (costs.to_weights @ errors.draws)[-len(parameters) :].norm(dim=1)
        intervals["parameters"] = parameters - half, parameters + half
    if replan.asymptote is not None and replan.asymptote.exact:
        lengths = positive(errors.draws.norm(dim=0))
        nudged = [c, *(c + _NUDGE * (errors.draws / lengths).T)]
        try:
            K, *others = (replan.asymptote.gain(costs.to_weights @ each) for each in nudged)
        except DataError:  # the cost is at the edge of those that have a gain
            return intervals, deviations
        half = quantile * ((torch.stack(others, -1) - K[..., None]) * lengths / _NUDGE).norm(dim=-1)
        intervals["K"] = K - half, K + half
    return intervals, deviations
