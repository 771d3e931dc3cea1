"""A linear policy on a linear plant, from the R factor of consecutive samples.

Both regressions use instrumental variables, with the state one sample earlier as the instrument. So white
noise on the sensors, in the inputs or on the plant adds no bias.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchioc.data.trajectories import Run
from torchioc.identification.least_squares import ROUNDING, StageValues
from torchioc.identification.loop import LinearLoop
from torchioc.identification.rate import matrix_logarithm
from torchioc.models.plant import PlantModel
from torchioc.numerics.linalg import Randomness, eye, least_squares, ratio, singular_directions
from torchioc.numerics.tolerances import CRITICAL_Z, TINY
from torchioc.optimality.analysis import Analysis, analyse_loop
from torchioc.optimality.cost_space import CostSpace
from torchioc.problem import Problem
from torchioc.systems.sampling import zero_order_hold

_DRAWS = 16  # they give a standard error to about a sixth of itself
_FASTEST_MODE = 2.0  # |pole|·step, beyond which a mode dies or turns between two samples
_HOLD_ITERATIONS = 60  # each shrinks the error by about ‖BK‖·step/2


class LoopStream:
    reach, hop = 2, 1  # steps that a row spans, and from one row to the next

    def rows(self, problem: Problem, run: Run, starts: Tensor) -> list[Tensor]:
        """[x, u, Δx/Δt] at two samples in turn; then the same weighed by ‖x‖, to measure uneven noise."""
        samples = torch.cat([run.x[:-1], run.u[:-1], run.x.diff(dim=0) / run.t.diff()[:, None]], 1)
        rows = torch.cat([samples[starts], samples[starts + 1]], 1)
        return [torch.stack([rows, rows * run.x[starts].norm(dim=1, keepdim=True)])]

    def analyse(self, problem: Problem, factors: list[Tensor], count: float, step: float) -> Analysis:
        """`count` rows, `step` seconds apart, went into `factors`."""
        n, m, scale = len(problem.state_scale), len(problem.input_scale), problem.state_scale
        earlier, later = factors[0].chunk(2, -1)
        regressors = later[0, :n, :n] / scale
        s, directions = singular_directions(regressors)
        slopes = least_squares(regressors, later[0, :n, n:]) / scale[:, None]
        before, left = (part[..., n:] - part[..., :n] @ slopes for part in (earlier, later))
        white = (left[1].norm(dim=0) / earlier[1, :, :n].norm().clamp(min=TINY)) * later[0, :, :n].norm()
        white = torch.maximum(white, left[0].norm(dim=0)) / max(count, 1) ** 0.5
        lasting = (before[0] * left[0]).sum(0) - CRITICAL_Z * left[0].norm(dim=0) * white
        lasting = lasting.clamp(min=0).sqrt() + ROUNDING * later[0, :, n:].norm(dim=0)

        loop, readable = _loop(problem, -slopes[:, :m].T, slopes[:, m:].T, step)
        response = (
            directions
            / s.clamp(min=torch.finfo(s.dtype).eps * float(s[-1]) + TINY ** (1 / 3))
            / scale[:, None]
        )
        random = Randomness(0, scale.device)
        draws = {
            source: [_moved(problem, loop, response @ random.normal(n, n + m) * size) for _ in range(_DRAWS)]
            for source, size in (("noise", white), ("lack of fit", lasting / n**0.5))
        }
        units = torch.cat([problem.input_scale, scale])
        parts = zip((lasting / units).split([m, n]), (later[0, :, n:] / units).split([m, n], 1), strict=True)
        policy, motion = (ratio(part, whole) for part, whole in parts)
        return replace(
            analyse_loop(CostSpace(problem), loop, draws),
            lack_of_fit=StageValues(policy, motion * (problem.f is None)),
            coverage=StageValues(float(s[0] / s[-1].clamp(min=TINY)), float(readable)),
        )


def _loop(problem: Problem, K: Tensor, rates: Tensor, step: float) -> tuple[LinearLoop, bool]:
    """The loop in which Δx/Δt = rates·x, and whether the samples can show its plant."""
    n, period = len(rates), problem.design.period
    if problem.f is not None:
        plant = PlantModel(problem.g, problem.f, problem.step, problem.steady_input)
        return LinearLoop(*plant.linearised(n), K, period), True
    B, closed = problem.g.compact(problem.state_scale), eye(n, K) + step * rates
    A = rates + B @ K
    for _ in range(_HOLD_ITERATIONS if problem.demos.held else 1):
        flow = closed + zero_order_hold(A, B, step)[1] @ K if problem.demos.held else closed
        if not torch.linalg.eigvals(flow).log().abs().max() < _FASTEST_MODE:
            return LinearLoop(rates + B @ K, B, K), False
        earlier, A = A, matrix_logarithm(flow) / step + B @ K * (not problem.demos.held)
        if ratio(A - earlier, rates) < 10 * ROUNDING:
            break
    settled = not problem.demos.held or ratio(A - earlier, rates) < ROUNDING**0.5
    return LinearLoop(*((A, B) if period is None else zero_order_hold(A, B, period)), K, period), settled


def _moved(problem: Problem, loop: LinearLoop, slopes: Tensor) -> LinearLoop:
    """To first order in an error of the regressions' `slopes`."""
    K, rates = -slopes[:, : len(loop.K)].T, slopes[:, len(loop.K) :].T
    A = loop.A if problem.f is not None else loop.A + rates * (loop.period or 1.0) + loop.B @ K
    return replace(loop, A=A, K=loop.K + K)
