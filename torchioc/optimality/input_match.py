"""The weights under which a receding horizon gives the logged inputs, by Gauss-Newton through its plans."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from scipy.special import ndtri
from torch import Tensor

from torchioc.errors import DataError
from torchioc.forward.derivatives import jacobians
from torchioc.forward.receding import RecedingHorizon
from torchioc.forward.sqp import Optimum
from torchioc.forward.transcription import Iterate
from torchioc.identification.receding import RecedingLog
from torchioc.numerics.least_squares import DampedStep, levenberg_marquardt
from torchioc.numerics.linalg import positive, ratio
from torchioc.numerics.tolerances import CRITICAL_Z, LEVEL, LOG_RESOLUTION, ROUNDOFF, SOLVER_TOLERANCE
from torchioc.optimality.weight_cone import WeightCone

_TRIALS = 30  # a design that can explain the log takes about eight
_SETTLED = 1e-3  # of the sum of squares: a step that promises less changes no comparison of designs
_PATIENCE = 6  # trials that may each gain little, as along the edge of an active set
_LIFT = 0.01  # of a typical weight, so that one which another design drove to zero can come back


class HorizonCandidate(NamedTuple):
    """One design of the controller."""

    steps: int
    terminal: str
    rate: bool
    diagonal: bool


class FirstInputs:
    """The plans of a `candidate` from the samples `rows` of a log."""

    def __init__(self, log: RecedingLog, candidate: HorizonCandidate, rows: Tensor) -> None:
        self.log, self.candidate, self.rows, self.n = log, candidate, rows, len(log.state_scale)
        steps, terminal, rate, diagonal = candidate
        self.cone = WeightCone(log, _term_sizes(log), rate, terminal == "free", diagonal)
        context = log.demos.context_ahead(steps * log.design.preview)
        context = None if context is None else context[rows].expand(-1, steps + 1, -1)
        task, features = log.task.with_rate() if rate else log.task, log.terms or log.cost_basis
        self.horizon = RecedingHorizon(task, features, steps, terminal, len(rows), context)

    def solve(self, c: Tensor, signals: Tensor, near: Optimum | None = None) -> Optimum:
        """From the states and previous inputs in `signals`. Without plans that are `near`, from the runs."""
        grid, n = self.horizon.grid, self.n
        ahead = self.rows[:, None] + torch.arange(self.candidate.steps + 1, device=c.device)
        ahead = ahead.minimum(self.log.last[self.rows, None]).flatten()
        previous = signals[ahead - 1, n : grid.n]
        w = torch.cat([signals[ahead, :n], previous, signals[ahead, n:]], 1)
        if near is None:
            return self.horizon.solve(self.cone.to_weights @ c, Iterate(w, 0 * w[:, : grid.n]))
        guess = near.path.w.nan_to_num(0, 0, 0)
        guess[grid.first, : grid.n] = w[grid.first, : grid.n]
        path = Iterate(guess, near.path.costate)
        return self.horizon.solve(self.cone.to_weights @ c, path, near.local.multipliers)

    def start(self, near: "InputMatch | None") -> Tensor:
        """The weights of another match, or else those that weigh all terms alike."""
        if near is None:
            return self.cone.entries({})
        return self.cone.entries(near.cone.blocks(near.c), _LIFT * (near.candidate != self.candidate))


@dataclass(frozen=True)
class InputMatch:
    """The best weights c of one candidate."""

    candidate: HorizonCandidate
    cone: WeightCone
    c: Tensor
    rows: Tensor
    signals: Tensor  # the log's, or an estimate of them without their noise
    inputs: Tensor  # (rows, m), of the plans
    unsolved: float  # the share of the plans that found no minimum
    deviance: float  # −2 log-likelihood, less a constant
    residual: float  # relative to the inputs, as logged
    lack_of_fit: float  # its part that no white noise explains
    converged: bool
    whiten: Callable[[Tensor], Tensor]  # from errors (rows, m, k) of the inputs to standard normals (·, k)
    variances: Tensor | None = None  # of the noise, where the closed loop was matched

    @property
    def exact(self) -> bool:
        return self.residual < 10 * LOG_RESOLUTION


def match_inputs(
    log: RecedingLog, rows: Tensor, candidate: HorizonCandidate, near: InputMatch | None
) -> InputMatch:
    """Least squares on single inputs. That is right wherever the controller saw the logged states."""
    plans = FirstInputs(log, candidate, rows)
    horizon, cone, logged = plans.horizon, plans.cone, log.signals[rows, plans.n :]
    whole = float(positive(logged.square().sum()))

    def left(optimum: Optimum) -> Tensor:
        return (horizon.inputs(optimum) - logged).nan_to_num(1, 1, 1)

    def linearise(point: tuple[Tensor, Optimum]) -> Callable[[float], DampedStep | None]:
        c, optimum = point
        r, J = left(optimum).flatten(), horizon.slopes(optimum, cone.to_weights)[0].flatten(0, 1)
        squares = float(r @ r)

        def propose(damping: float) -> DampedStep | None:
            # As the residual vanishes so does the damping, which keeps the convergence quadratic.
            step = cone.step(c, J, r, max(damping * min(squares / whole, 1.0) ** 0.5, ROUNDOFF**2))

            def take() -> tuple[tuple[Tensor, Optimum], float]:
                moved = (c + step) / (c + step).norm()
                try:
                    after = plans.solve(moved, log.signals, optimum)
                except DataError:  # these weights have no infinite-horizon cost to go
                    return point, 0.0
                return (moved, after), squares - float(left(after).square().sum())

            gain = squares - float((r + J @ step).square().sum())
            worthwhile = gain > _SETTLED * squares and squares > (SOLVER_TOLERANCE / 100) ** 2 * whole
            return DampedStep(gain, take) if worthwhile else None

        return propose

    c = plans.start(near)
    first = plans.solve(c, log.signals)

    def stalled(gains: list[float]) -> bool:
        remaining = float(left(first).square().sum()) - sum(gains)
        return len(gains) > _PATIENCE and sum(gains[-_PATIENCE:]) < _PATIENCE * 10 * _SETTLED * remaining

    found = levenberg_marquardt((c, first), linearise, _SETTLED, _TRIALS, stalled=stalled)
    c, optimum = found.point
    errors = left(optimum)
    share = float(errors.square().sum()) / whole
    deviation = math.sqrt((share + SOLVER_TOLERANCE**2) * whole / errors.numel())
    return InputMatch(
        candidate,
        cone,
        c,
        rows,
        log.signals,
        horizon.inputs(optimum),
        1 - float(optimum.solved.double().mean()),
        # What a solver's tolerance leaves is no evidence, and neighbouring samples share their errors.
        deviance=errors.numel() / 2 * math.log(share + LOG_RESOLUTION**2),
        residual=math.sqrt(share),
        lack_of_fit=max(lasting_share(errors, logged, rows), _outlying_share(errors, logged)),
        converged=found.converged,
        whiten=lambda moves: moves.flatten(0, 1) / deviation,
    )


def lasting_share(errors: Tensor, inputs: Tensor, rows: Tensor) -> float:
    """The share of `inputs` by which neighbouring `errors` agree, beyond what chance would give them."""
    products = (errors[1:] * errors[:-1]).sum(1)[rows.diff() == 1]
    lasting = products.sum().abs() - CRITICAL_Z * products.norm()
    return float((lasting.clamp(min=0) / positive(inputs.square().sum())).sqrt())


def _outlying_share(errors: Tensor, inputs: Tensor) -> float:
    """The share of `inputs` in errors too large for normal noise, as where a design misses a few samples."""
    sizes = errors.abs()
    # An input at its limit has no error, and says nothing of the noise.
    free = (inputs > inputs.amin(0)) & (inputs < inputs.amax(0))
    deviations = sizes.where(free, torch.nan).cpu().nanmedian(0).values.to(sizes).nan_to_num() / ndtri(3 / 4)
    return ratio(sizes.where(sizes > -ndtri(LEVEL / 2 / sizes.numel()) * deviations, 0), inputs)


@torch.enable_grad()
def _term_sizes(log: RecedingLog) -> Tensor | None:
    """How strongly each named term pulls on the logged states and inputs."""
    if log.terms is not None and "term sizes" not in log.memo:
        n, signals, context = len(log.state_scale), log.signals.clone().requires_grad_(), log.demos.context
        x, u = log.task.as_given(signals[:, :n] * log.state_scale, signals[:, n:] * log.input_scale)
        values = log.terms(x, u, context, False) + log.terms(x, None, context, False)
        pulls = jacobians(values, signals)[0].square().sum(2).mean(0).sqrt()
        log.memo["term sizes"] = pulls.where(pulls > ROUNDOFF * pulls.max(), positive(pulls.max()))
    return log.memo.get("term sizes")
