"""What a noisy log shows: the kinds of noise, the drift and the policy behind it, and draws of their error.

Every noisy log is first fitted channel by channel, which also tests the loop for linearity. A linear loop of
modest size is then refined by its full likelihood.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.least_squares import Misfit
from torchioc.identification.noise.channel_filter import SENSOR, WHITE
from torchioc.identification.noise.colour import inflation, lasting_power, remembers
from torchioc.identification.noise.fields import Field, Rows, Units
from torchioc.identification.noise.flexible import Flexible, fit_flexible, on_whole_log
from torchioc.identification.noise.kalman import Variances
from torchioc.identification.noise.likelihood import Fitted, Model, affordable_samples, fit_loop
from torchioc.identification.noise.roughness import NEGLIGIBLE
from torchioc.identification.noise.samples import RESOLUTION, Array, Log, Samples
from torchioc.identification.weighting import error_floor
from torchioc.models.drifts import MatrixDrift, NetworkDrift
from torchioc.models.input_dynamics import ConstantInput
from torchioc.problem import is_linear_quadratic

# A lasting residual passes for coloured noise up to these shares. Beyond them it is a misfit.
MOST_COLOUR = Misfit(policy=0.15, motion=0.3)
_WINDOW = 6  # steps, as in the quadrature that the drift would replace
_SLIGHT = 1e-3  # noise below this share harms less than the approximation of a nonlinear field would


class Draw(NamedTuple):
    """In the user's units. A part that is None is read from the log itself, as if that were clean."""

    drift: nn.Module | None
    policy: nn.Module | None


@dataclass(frozen=True)
class Noise:
    levels: dict[str, float]  # by kind, as shares of a signal's range; for "disturbance", per √s
    best: Draw
    draws: dict[str, list[Draw]]  # by source: "noise", and "colour" for the bias that it may leave
    lasting: Misfit  # the share of the inputs and of the motion that is neither explained nor white
    floor: float  # the size of state below which errors stop shrinking
    seen: bool  # whether the controller acted on the logged states, noise and all
    modelled: bool = False  # whether the draws allow for the `lasting` part
    coloured: bool = False

    @property
    def misfit(self) -> Misfit:
        """What `best` misses, and the draws do not allow for."""
        parts = zip(self.lasting, (self.best.policy, self.best.drift), strict=True)
        return Misfit(*(0.0 if self.modelled or used is None else share for share, used in parts))


class _Reading(NamedTuple):
    fields: dict[str, list[Field | None]]  # by source, the drift and the policy with those errors
    sensor: Array | None  # the noise in the states, then perhaps the inputs
    noise: Noise


def read_noise(problem: FeedbackProblem, log: Log) -> tuple[Noise, Array | None]:
    """Also the sensor noise of the log's first columns, in the user's units."""
    integrated, given_f = problem.feedback.integrated, problem.f is not None
    constant_g, needs_drift = isinstance(problem.g, ConstantInput), problem.design.period is not None
    found = fit_flexible(log, is_linear_quadratic(problem))
    reading = _by_channel(log, found, needs_drift)
    linear = constant_g and integrated is None and found.motion.field.linear and found.policy.field.linear
    most = affordable_samples(log.whole.x.shape[1], log.whole.u.shape[1]) if linear else 0
    # Where the drift is given and the law is exact, there is nothing left to refine.
    needed = not given_f or _input_misfit(found, found.samples.x) > NEGLIGIBLE
    if needed and most and (len(log) <= most or any(reading.noise.lasting)):
        # Where the joint filter diverges, the reading by channel stands, with its own wider errors.
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            reading = _by_likelihood(log, found, reading, most)
    scale, m = problem.state_scale.new_tensor(log.scale), log.whole.u.shape[1]
    draws = {
        source: _draws(fields[0], fields[1], scale[:-m], scale[-m:], integrated)
        for source, fields in reading.fields.items()
    }
    noise = replace(
        reading.noise, best=draws["noise"][0], draws={name: own[1:] for name, own in draws.items()}
    )
    if reading.sensor is not None:
        reading.sensor[:] *= log.scale[: reading.sensor.shape[1]]
    return noise, reading.sensor


def _by_channel(log: Log, found: Flexible, needs_drift: bool) -> _Reading:
    (drift, policy), sensor = on_whole_log(log, found)
    samples, motion, n = found.samples, found.motion, log.whole.x.shape[1]
    linked, shown, sizes = samples.steps > 0, samples.shows_policy, samples.sizes[:, :n].sum(1)
    steps, inputs = (rows.filter.residuals.values.T for rows in (motion, found.policy))
    floor = max(
        error_floor(sizes[rows], left[rows], signal[rows])
        for rows, left, signal in ((linked, steps, samples.x), (shown, inputs, samples.answers))
    )
    weights = (sizes + floor**2)[:, None] ** -0.5
    rates = steps / np.where(linked, samples.steps, 1)[:, None] * weights
    speed = _power(((drift(samples.x) + log.effect(samples.x, samples.u)) * weights)[linked])
    effort, inputs = _power((samples.answers * weights)[shown]), (inputs * weights)[shown]
    in_turn = np.diff(np.cumsum(~linked)[shown], prepend=-1) == 0
    lasting = Misfit(
        (lasting_power(inputs, in_turn) / effort) ** 0.5, (lasting_power(rates, linked) / speed) ** 0.5
    )
    windows = rates[: len(rates) // _WINDOW * _WINDOW].reshape(-1, _WINDOW, n).mean(1)
    whole = Misfit((_power(inputs) / effort) ** 0.5, (_power(windows) / speed) ** 0.5)

    def worthwhile(field: Field, rows: Rows, total: float, part: float, needed: bool = False) -> Field | None:
        """A field stands in for the log only where it errs less than the log does."""
        if not (field.linear or needed) and (total < _SLIGHT or 2 * part**2 > total**2):
            return None
        return replace(field, errors=field.errors * np.sqrt(inflation(rows.innovations[:, rows.factor > 0])))

    seen = _input_misfit(found, samples.x) <= _input_misfit(found, samples.x - motion.filter.smoothed_noise.T)
    noise = Noise(_levels(found, seen, whole), Draw(None, None), {}, lasting, floor, seen)
    fields = [
        worthwhile(drift, motion, whole.motion, lasting.motion, needs_drift),
        worthwhile(policy, found.policy, whole.policy, lasting.policy),
    ]
    return _Reading({"noise": fields}, sensor, noise)


def _power(values: Array) -> float:
    return float(np.square(values).sum() / max(len(values), 1)) + 1e-300


def _input_misfit(found: Flexible, x: Array) -> float:
    samples = found.samples
    left = samples.answers - found.policy.field(np.hstack([x, samples.integrals]))
    return float(_power(left[samples.shows_policy]) ** 0.5)


def _levels(found: Flexible, seen: bool, whole: Misfit) -> dict[str, float]:
    motion, samples = found.motion.filter, found.samples
    step, sensor = samples.steps.sum() / np.count_nonzero(samples.steps), motion.sensor.mean(1).max()
    hand, white = found.policy.filter.white.mean(1).max(), motion.white.mean(1)
    # Noise in the logged states and inputs enters a step through the plant, and looks like a disturbance.
    pace = step * (
        np.abs(found.motion.field.weights[: samples.x.shape[1]]).sum(0).max() + np.abs(samples.x).max()
    )
    pushed = motion.shows(WHITE) & (white > 4 * pace**2 * max(sensor, hand * (not seen)))
    slight = Misfit(*(NEGLIGIBLE if rows.field.linear else _SLIGHT for rows in (found.policy, found.motion)))
    levels = {
        "disturbance": (white * pushed).max() / step * (whole.motion > slight.motion),
        "action": hand * seen * (whole.policy > slight.policy),
        "sensor": sensor * (whole.motion > slight.motion),
    }
    return {kind: float(variance) ** 0.5 for kind, variance in levels.items() if variance > NEGLIGIBLE**2}


def _by_likelihood(log: Log, found: Flexible, first: _Reading, most: int) -> _Reading:
    samples, n, m = log.some(most), log.whole.x.shape[1], log.whole.u.shape[1]
    A, K = found.motion.field.weights[:n].T, -found.policy.field.weights[:n].T
    B = log.effect(np.zeros((m, n)), np.eye(m)).T
    # An expert with dynamics of its own, a person say, has no true gain. The best match is then the result.
    residuals = found.policy.filter.residuals.values.T
    memory = first.noise.lasting.policy > MOST_COLOUR.policy and remembers(residuals, found.samples)
    fitted = fit_loop(Model(samples, A, B, K, first.noise.seen), _first_variances(found), not memory)
    best = np.hstack([fitted.model.A.T, -fitted.model.K.T])

    def fields(changes: Array) -> list[Field | None]:
        errors = changes.swapaxes(1, 2) * np.repeat([1, -1], [n, m])
        return [Field(Units.none(n), best[:, part], errors[..., part]) for part in samples.parts]

    levels, sources = _kinds(fitted, samples), {name: fields(own) for name, own in fitted.errors.items()}
    sensor = first.sensor
    if len(samples) == len(log):
        sensor = fitted.filter.smoothed_noise() if "sensor" in levels else None
    noise = replace(
        first.noise,
        levels=levels,
        seen=fitted.model.seen,
        modelled=True,
        coloured=memory or "colour" in sources,
    )
    return _Reading(sources, sensor, noise)


def _first_variances(found: Flexible) -> Variances:
    """Those of the single channels, with every kind alive. The policy's residual is shared out evenly."""
    motion, policy, samples = found.motion.filter, found.policy.filter, found.samples
    revived = motion.variances + motion.residuals.first_variances / 1000
    exact = _input_misfit(found, samples.x) < NEGLIGIBLE
    inputs = policy.variances[WHITE] / 3 * (not exact)
    sizes = samples.sizes.mean(0) + RESOLUTION**2
    inputs[1] *= sizes[: len(motion.white)].sum() / sizes[len(motion.white) :]
    # The likelihood's disturbance is the same at every state, so it starts from a typical one.
    disturbance = revived[2] + revived[3] * np.median(samples.sizes[:, : len(motion.white)].sum(1))
    return Variances(
        revived[SENSOR],
        inputs,
        np.diag(disturbance),
        np.diag(np.median(policy.white, 1) / 3 * (not exact)),
    )


def _kinds(fitted: Fitted, samples: Samples) -> dict[str, float]:
    variances = fitted.filter.variances
    levels = variances.disturbance.diagonal(), variances.action.diagonal(), fitted.filter.sensor.mean(0)
    kinds = zip(("disturbance", "action", "sensor"), levels, strict=True)
    return {kind: float(level.max()) ** 0.5 for kind, level in kinds if level.max() > NEGLIGIBLE**2}


def _draws(
    drift: Field | None, policy: Field | None, states: Tensor, inputs: Tensor, C: Tensor | None
) -> list[Draw]:
    """The best estimate, and then the draws."""
    own = len(states) - (0 if C is None else len(C))
    drifts, policies = _modules(drift, states[:own], states[:own]), _modules(policy, states, inputs)
    if C is not None:
        drifts = [
            MatrixDrift(nn.functional.pad(torch.cat([f.A, C]), (0, len(C))))
            for f in drifts
            if isinstance(f, MatrixDrift)
        ]
    count = max(len(drifts), len(policies), 1)
    return [Draw(drifts[i] if drifts else None, policies[i] if policies else None) for i in range(count)]


def _modules(field: Field | None, states: Tensor, outputs: Tensor) -> list[nn.Module]:
    if field is None:
        return []
    n, stack = (
        len(states),
        states.new_tensor(np.concatenate([field.weights[None], field.weights + field.errors])),
    )
    matrices, bends = (stack[:, :n] * outputs / states[:, None]).mT, stack[:, n:] * outputs
    if field.linear:
        return [MatrixDrift(A) for A in matrices]
    inner, bias = states.new_tensor(field.units.inner) / states[:, None], states.new_tensor(field.units.bias)
    return [NetworkDrift(A, inner, bias, outer) for A, outer in zip(matrices, bends, strict=True)]
