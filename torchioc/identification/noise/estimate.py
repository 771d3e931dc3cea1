"""What a noisy log shows: the kinds of noise, the drift and the policy behind it, and draws of their error.

Every noisy log is first fitted channel by channel, which also tests the loop for linearity. A linear loop of
modest size is then refined by its full likelihood, which cuts a cart's error in gusts from 14 % to 0.8 %.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchioc.identification.least_squares import StageValues
from torchioc.identification.noise.colour import inflation, lasting_power, remembers
from torchioc.identification.noise.fields import FieldEquations, FittedField, HiddenUnits
from torchioc.identification.noise.flexible import ChannelFit, fit_channels
from torchioc.identification.noise.likelihood import SampledLoop, affordable_samples, fit_loop
from torchioc.identification.noise.roughness import NEGLIGIBLE
from torchioc.identification.noise.samples import SampledLog
from torchioc.identification.noise.variances import SENSOR, WHITE, LoopVariances
from torchioc.identification.weighting import error_floor
from torchioc.models.dynamics import ConstantInput, MatrixDrift, NetworkDrift
from torchioc.numerics.kalman import LEAST_VARIANCE, Array
from torchioc.numerics.tolerances import TINY
from torchioc.problem import Problem, is_linear_quadratic

# A lasting residual passes for coloured noise up to these shares. Beyond them the model is wrong.
MOST_COLOUR = StageValues(policy=0.15, motion=0.3)
_WINDOW = 6  # steps, as in the quadrature that the drift would replace
_SLIGHT = 1e-3  # noise below this share harms less than the approximation of a nonlinear field would


class FieldDraw(NamedTuple):
    """In the user's units. A part that is None is read from the log itself, as if that were clean."""

    drift: nn.Module | None
    policy: nn.Module | None


@dataclass(frozen=True)
class Noise:
    levels: dict[str, float]  # by kind, as shares of a signal's range; for "disturbance", per √s
    best: FieldDraw
    draws: dict[str, list[FieldDraw]]  # by source: "noise", and "colour" for the bias that it may leave
    lasting: StageValues  # the share of the inputs and of the motion that is neither explained nor white
    floor: float  # the size of state below which errors stop shrinking
    seen: bool  # whether the controller acted on the logged states, noise and all
    modelled: bool = False  # whether the draws allow for the `lasting` part
    coloured: bool = False


def read_noise(problem: Problem, log: SampledLog, integrated: Tensor | None) -> tuple[Noise, Array | None]:
    """Also the sensor noise of the log's first columns, in the user's units."""
    fit = fit_channels(log, is_linear_quadratic(problem))
    fields, sensor = fit.on_whole_log(log)
    noise, used = _by_channel(fit, fields, problem.design.period is not None)
    sources, (n, m) = {"noise": used}, log.shape
    linear = fit.motion.field.linear and fit.policy.field.linear and isinstance(problem.g, ConstantInput)
    most = affordable_samples(n, m) if linear and integrated is None else 0
    # Where the drift is given and the policy is exact, there is nothing left to refine.
    needed = problem.f is None or _input_residual(fit) > NEGLIGIBLE
    if needed and most and (len(log) <= most or any(noise.lasting)):
        # Where the joint filter diverges, the reading by channel stands, with its own wider errors.
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            noise, sources, smoothed = _by_likelihood(log.thinned(most), fit, noise)
            if len(smoothed) == len(log):
                sensor = smoothed if "sensor" in noise.levels else None
    scale = problem.state_scale.new_tensor(log.scale)
    draws = {name: _draws(own, scale[:-m], scale[-m:], integrated) for name, own in sources.items()}
    if sensor is not None:
        sensor *= log.scale[: sensor.shape[1]]
    return replace(
        noise, best=draws["noise"][0], draws={name: own[1:] for name, own in draws.items()}
    ), sensor


def _by_channel(
    fit: ChannelFit, fields: list[FittedField], needs_drift: bool
) -> tuple[Noise, list[FittedField | None]]:
    """The noise, and those of the drift and the policy that should stand in for the log."""
    log, (drift, policy) = fit.motion.log, fields
    linked, shown, sizes = log.steps > 0, log.shows_policy, log.state_sizes
    steps, inputs = (rows.noise.residuals.values.T for rows in (fit.motion, fit.policy))
    floor = max(
        error_floor(sizes[rows], left[rows], signal[rows])
        for rows, left, signal in ((linked, steps, log.x), (shown, inputs, log.answers))
    )
    weights = (sizes + floor**2)[:, None] ** -0.5
    rates = steps / np.where(linked, log.steps, 1)[:, None] * weights
    speed = _power(((drift(log.x) + log.effect(log.x, log.u)) * weights)[linked])
    effort, inputs = _power((log.answers * weights)[shown]), (inputs * weights)[shown]
    in_turn = np.diff(np.cumsum(~linked)[shown], prepend=-1) == 0
    lasting = StageValues(
        (lasting_power(inputs, in_turn) / effort) ** 0.5, (lasting_power(rates, linked) / speed) ** 0.5
    )
    windows = rates[: len(rates) // _WINDOW * _WINDOW].reshape(-1, _WINDOW, rates.shape[1]).mean(1)
    whole = StageValues((_power(inputs) / effort) ** 0.5, (_power(windows) / speed) ** 0.5)

    def worthwhile(
        field: FittedField, rows: FieldEquations, total: float, part: float, needed: bool = False
    ) -> FittedField | None:
        """A field stands in for the log only where it errs less than the log does."""
        if not (field.linear or needed) and (total < _SLIGHT or 2 * part**2 > total**2):
            return None
        factors = inflation(rows.noise.innovations[:, rows.factor > 0])
        return replace(field, errors=field.errors * np.sqrt(factors))

    seen = _input_residual(fit) <= _input_residual(fit, fit.motion.smoothed_noise)
    return Noise(_levels(fit, seen, whole), FieldDraw(None, None), {}, lasting, floor, seen), [
        worthwhile(drift, fit.motion, whole.motion, lasting.motion, needs_drift),
        worthwhile(policy, fit.policy, whole.policy, lasting.policy),
    ]


def _power(values: Array) -> float:
    return float(np.square(values).sum() / max(len(values), 1)) + TINY


def _input_residual(fit: ChannelFit, sensor: Array | float = 0.0) -> float:
    """The root mean square that the policy leaves of the inputs, at the states less `sensor`."""
    log = fit.policy.log
    left = log.answers - fit.policy.field(np.hstack([log.x - sensor, log.integrals]))
    return float(_power(left[log.shows_policy]) ** 0.5)


def _levels(fit: ChannelFit, seen: bool, whole: StageValues) -> dict[str, float]:
    motion, log = fit.motion.noise, fit.motion.log
    step, sensor = log.steps.sum() / np.count_nonzero(log.steps), motion.sensor.mean(1).max()
    action, white = fit.policy.noise.white.mean(1).max(), motion.white.mean(1)
    # Noise in the logged states and inputs enters a step through the plant, and looks like a disturbance.
    pace = step * (np.abs(fit.motion.field.weights[log.parts[0]]).sum(0).max() + np.abs(log.x).max())
    pushed = motion.shows(WHITE) & (white > 4 * pace**2 * max(sensor, action * (not seen)))
    slight = StageValues(*(NEGLIGIBLE if rows.field.linear else _SLIGHT for rows in (fit.policy, fit.motion)))
    return _named(
        (white * pushed).max() / step * (whole.motion > slight.motion),
        action * seen * (whole.policy > slight.policy),
        sensor * (whole.motion > slight.motion),
    )


def _named(disturbance: float, action: float, sensor: float) -> dict[str, float]:
    """The standard deviation of each kind whose variance matters."""
    variances = {"disturbance": disturbance, "action": action, "sensor": sensor}
    return {kind: float(variance) ** 0.5 for kind, variance in variances.items() if variance > NEGLIGIBLE**2}


def _by_likelihood(
    log: SampledLog, fit: ChannelFit, first: Noise
) -> tuple[Noise, dict[str, list[FittedField | None]], Array]:
    """The noise; the drift and the policy with the errors of each source; and the smoothed sensor noise."""
    n, m = log.shape
    A, K = fit.motion.field.weights[:n].T, -fit.policy.field.weights[:n].T
    start = SampledLoop(log, A, log.effect(np.zeros((m, n)), np.eye(m)).T, K, first.seen)
    # An expert with dynamics of its own, a person say, has no true gain. The best match is then the result.
    residuals = fit.policy.noise.residuals.values.T
    memory = first.lasting.policy > MOST_COLOUR.policy and remembers(residuals, fit.policy.log)
    loop, found, errors = fit_loop(start, _first_variances(fit), not memory)
    signs, units = np.repeat([1, -1], [n, m]), HiddenUnits.none(n)
    sources: dict[str, list[FittedField | None]] = {
        name: [
            FittedField(units, (loop.entries.T * signs)[:, part], (own.swapaxes(1, 2) * signs)[..., part])
            for part in log.parts
        ]
        for name, own in errors.items()
    }
    variances = found.variances
    levels = _named(variances.disturbance.max(), variances.action.max(), found.filter.sensor.mean(0).max())
    noise = replace(
        first, levels=levels, seen=loop.seen, modelled=True, coloured=memory or "colour" in errors
    )
    return noise, sources, found.filter.smoothed_noise


def _first_variances(fit: ChannelFit) -> LoopVariances:
    """Those of the single channels, with every kind alive. The policy's residual is shared out evenly."""
    motion, policy, log = fit.motion.noise, fit.policy.noise, fit.motion.log
    revived = motion.variances + motion.residuals.first_variances / 1000
    share = (_input_residual(fit) >= NEGLIGIBLE) / 3
    inputs, sizes = share * policy.variances[WHITE], log.sizes.mean(0) + LEAST_VARIANCE
    inputs[1] *= sizes[log.parts[0]].sum() / sizes[log.parts[1]]
    # The likelihood's disturbance is the same at every state, so it starts from a typical one.
    disturbance = np.diag(revived[2] + revived[3] * np.median(log.state_sizes))
    return LoopVariances(revived[SENSOR], inputs, disturbance, np.diag(share * np.median(policy.white, 1)))


def _draws(
    fields: list[FittedField | None], states: Tensor, inputs: Tensor, C: Tensor | None
) -> list[FieldDraw]:
    """The best estimate, and then the draws. The states end with the integrals of Cx."""
    own = states if C is None else states[: C.shape[1]]
    drifts, policies = _modules(fields[0], own, own), _modules(fields[1], states, inputs)
    if C is not None:
        matrices = (torch.cat([f.A, C]) for f in drifts if isinstance(f, MatrixDrift))
        drifts = [MatrixDrift(nn.functional.pad(A, (0, len(C)))) for A in matrices]
    return [FieldDraw(*pair) for pair in zip_longest(drifts, policies)] or [FieldDraw(None, None)]


def _modules(field: FittedField | None, states: Tensor, outputs: Tensor) -> list[nn.Module]:
    if field is None:
        return []
    stack = states.new_tensor(np.concatenate([field.weights[None], field.weights + field.errors])) * outputs
    matrices, bends = (stack[:, : len(states)] / states[:, None]).mT, stack[:, len(states) :]
    if field.linear:
        return [MatrixDrift(A) for A in matrices]
    inner, bias = states.new_tensor(field.units.inner) / states[:, None], states.new_tensor(field.units.bias)
    return [NetworkDrift(A, inner, bias, outer) for A, outer in zip(matrices, bends, strict=True)]
