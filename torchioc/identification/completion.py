"""The states and inputs that a log lacks, rebuilt from the plant's dynamics alone, with no cost."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.data.trajectories import Trajectories
from torchioc.forward.control_problem import ControlProblem
from torchioc.forward.kkt import KKT
from torchioc.forward.planning import grid_for
from torchioc.forward.shooting import Grid
from torchioc.numerics.linalg import positive
from torchioc.numerics.tolerances import ROUNDOFF

LEAST_NOISE = 1e-9  # relative; about what a planner's own tolerance leaves in a clean log
_ITERATIONS = 25  # a clean log takes about six
_VAGUE = 1e-4  # the weight of the guess at a start, beside that at an input: it only fixes what never shows
_RESPONSE_SHARE = 0.05  # of a run: an input that crosses the states' range this soon is a large one
_NEGLIGIBLE = 1e-7  # a signal this small beside the others holds only a solver's residue


def plant_signals(grid: Grid) -> list[int]:
    """Which of a grid's signals are the plant's states and inputs. A rate penalty adds others."""
    n = grid.n - grid.m * grid.task.rate
    first_input = n if grid.task.period is None else grid.n
    return [*range(n), *range(first_input, first_input + grid.m)]


class Readout:
    """A log as entries of a grid's variables: `values` (S, k) belongs at `w[places]`, where `valid`."""

    def __init__(self, grid: Grid, log: Trajectories, observed: Sequence[int]) -> None:
        signals = plant_signals(grid)
        self.channels = [*observed, *range(len(signals))[-grid.m :][: log.n_inputs]]  # of the plant's signals
        columns = [signals[channel] for channel in self.channels]
        self.places = tuple(index[grid.samples][:, columns] for index in grid.places())
        self.scale = grid.scale[columns]
        self.values = torch.cat([log.x, log.u], 1) / self.scale
        self.valid = torch.ones_like(self.values)
        if not grid.task.smooth:
            self.valid[[edge - 1 for edge in log.edges[1:]], len(observed) :] = 0

    def residual(self, w: Tensor) -> Tensor:
        return (self.values - w[self.places]) * self.valid


class Completion(NamedTuple):
    grid: Grid  # with the scales of the completed runs
    w: Tensor
    noise: float  # what the dynamics leave of the log, relative to its range


def peak(values: Tensor) -> Tensor:
    """The largest magnitude of each column, or of all columns for one that is negligible."""
    peaks = values.abs().amax(0)
    return torch.where(peaks > _NEGLIGIBLE * peaks.max(), peaks, positive(peaks.max()))


def padded(log: Trajectories, observed: Sequence[int], n: int, m: int) -> Trajectories:
    """`log` with zeros for what it lacks."""
    x = log.x.new_zeros(len(log.t), n)
    x[:, list(observed)] = log.x
    return log.with_values(x, log.u if log.n_inputs else x.new_zeros(len(x), m))


def complete(task: ControlProblem, log: Trajectories, observed: Sequence[int]) -> Completion:
    """The iterated Kalman smoother, for inputs that are white about the logged ones.

    The noise level is each iteration's residual. On a clean log it vanishes, and so does the smoothing.
    """
    guess = list(padded(log, observed, len(task.state_scale), len(task.input_scale)))
    grid = grid_for(task, guess)
    if not log.n_inputs:
        grid = grid_for(
            replace(task, input_scale=_large_inputs(grid, grid.through(guess).w, observed)), guess
        )
    readout, prior = Readout(grid, log, observed), grid.through(guess).w
    trust = torch.ones_like(prior)
    if grid.task.smooth:  # Simpson's weights, under which the least inputs are continuous
        trust[:, grid.n + grid.m : -grid.m] = 4
    trust[:, : grid.n], trust[grid.first, : grid.n] = 0, _VAGUE
    # Second differences hold the noise and more, so the level comes down from above.
    w, noise = prior, max(float(readout.values.diff(n=2, dim=0).abs().median(0).values.max()), LEAST_NOISE)
    for _ in range(_ITERATIONS):
        defect, jacobian = grid.dynamics(w)
        # The damping keeps round-off from deciding what the log leaves open.
        curvature = ((noise**2 + ROUNDOFF) * trust).index_put(readout.places, readout.valid, accumulate=True)
        slope = (noise**2 * trust * (w - prior)).index_put(
            readout.places, -readout.residual(w), accumulate=True
        )
        step = KKT(curvature.diag_embed(), jacobian, grid.edges).solve(slope, defect)[0]
        if not step.isfinite().all():
            break
        w = w + step
        noise = max(float(readout.residual(w).square().mean().sqrt()), LEAST_NOISE)
        if step.abs().max() < noise:
            break
    w = w.clamp(*grid.bounds())
    x, u = grid.signals(w).split([grid.n, grid.m], 1)
    rescaled = Grid(replace(task, state_scale=peak(x), input_scale=peak(u)), grid.clocks, grid.pieces)
    return Completion(rescaled, w * grid.scale / rescaled.scale, noise)


def _large_inputs(grid: Grid, w: Tensor, observed: Sequence[int]) -> Tensor:
    """For each input, the step that soon moves an observed state across its range."""
    A, B = grid.dynamics(w)[1][grid.first].mean(0).split([grid.n, grid.q * grid.m], 1)
    B = B.view(grid.n, grid.q, grid.m).sum(1)
    response, largest = B, torch.zeros_like(B[0])
    for _ in range(max(grid.n // grid.m, round(_RESPONSE_SHARE * len(w) / len(grid.first)), 2)):
        response, largest = A @ response + B, largest.maximum(response[list(observed)].abs().amax(0))
    return grid.task.input_scale / positive(largest)
