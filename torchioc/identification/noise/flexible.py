"""The drift and the policy behind a noisy log, linear or not, by prediction errors channel by channel."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from torchioc.identification.noise.channel_filter import SENSOR, Residuals, likeliest_channels
from torchioc.identification.noise.fields import Field, Normal, Rows, Units
from torchioc.identification.noise.samples import Array, Log, Samples, chi_square_limit, earlier
from torchioc.identification.noise.unit_training import trained

_SHARPNESS = (2.0, 0.7, 4.5)  # bends across a state's range; the first serves the test for linearity
_TEST_UNITS = 32  # of the test for linearity; each adds degrees of freedom, and so costs power
_UNITS_IN_A_PLANE = 64  # random ones, as many as an 8 × 8 grid
_SAMPLES_PER_UNIT = 8  # at the least, so that the units cannot interpolate the noise
_MOST_ROUNDS = 8  # of fitting the fields and the variances in turn, if they do not settle sooner
_LINEAR_SAMPLES = 12_000  # fix the variances well enough
_TRAINING_SAMPLES = 60_000  # and these, the units
_GRAM_SAMPLES = 250_000  # fix the curvature of the likelihood to a few per cent
_CHUNK_VALUES = 1 << 18  # stay within the processor's cache

RowMaker = Callable[
    [Field, Array | None, int], Rows
]  # from a field, variances, and the steps to improve them


def _increments(log: Log, samples: Samples, drift: Field) -> Array:
    """The move to each sample from the one before, by a step of Runge and Kutta."""
    x, steps, first = earlier(samples.x), samples.steps[:, None], earlier(samples.u)
    last = first if samples.held else samples.u
    slope = drift(x) + log.effect(x, first)
    mean = slope / 6
    for share, weight in ((0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
        stage = (x + share * steps * slope).clip(-2, 2)  # a poor first drift must not run away
        slope = drift(stage) + log.effect(stage, first + share * (last - first))
        mean += weight * slope
    return np.asarray(steps * mean)


def motion_rows(log: Log, samples: Samples, drift: Field, variances: Array | None, tuning: int) -> Rows:
    """No later state enters a prediction, or a disturbance would pass for drift."""
    x, steps, present = samples.x, samples.steps[None], samples.steps > 0
    sizes = np.ascontiguousarray(samples.sizes[:, : x.shape[1]].T)
    patterns = np.ones_like(steps), sizes, steps, steps * earlier(sizes.sum(0))
    moved = _increments(log, samples, drift)
    left = np.ascontiguousarray((x - earlier(x) - moved).T * present)
    found = likeliest_channels(Residuals(left, present, patterns), variances, tuning)
    noise = earlier(found.filtered_noise.T)
    return Rows(samples, drift, earlier(x) - noise + moved / 2, noise, samples.steps, found)


def policy_rows(samples: Samples, known: Array, policy: Field, variances: Array | None, tuning: int) -> Rows:
    """The residuals are those of the logged states, and `known` stands in for these as regressors."""
    present = samples.shows_policy
    left = (samples.answers - policy(np.hstack([samples.x, samples.integrals]))).T * present
    ones, size = np.ones((1, len(samples))), samples.sizes[None, :, : samples.x.shape[1]].sum(2)
    found = likeliest_channels(
        Residuals(np.ascontiguousarray(left), present, (0 * ones, 0 * ones, ones, size)), variances, tuning
    )
    noise = np.hstack([samples.x - known, 0 * samples.integrals])
    return Rows(samples, policy, np.hstack([known, samples.integrals]), noise, present.astype(float), found)


def _known_states(samples: Samples, motion: Rows, sensed: Array) -> Array:
    """The `sensed` states as predicted, since the noise of a sample is in its policy's residual too."""
    return np.asarray(samples.x - motion.filter.surprises.T * sensed)


def _settled(make: RowMaker, rows: Rows, units: Units, rounds: int) -> tuple[Rows, Normal]:
    """Steps of Gauss and Newton, in turn with the variances, until they are lost in the noise."""
    for _ in range(rounds):
        normal = Normal(units, rows.field.weights.shape[1]).add(rows)
        before = rows.filter.log_likelihood.sum()
        # A variance that has died out would take many steps to come back.
        revived = rows.filter.variances + rows.filter.residuals.first_variances * 1e-4
        rows = make(normal.solved(), revived, 4)
        if abs(rows.filter.log_likelihood.sum() - before) < len(units.inner) * len(normal.gram):
            break
    return rows, Normal(units, rows.field.weights.shape[1]).add(rows)


def _fitted(make: RowMaker, start: Field, may_bend: bool, expects_linear: bool) -> Rows:
    """A linear field, unless a test rejects it. Where one is expected, the test allows for coloured noise."""
    rows, normal = _settled(make, make(start, None, 4), start.units, _MOST_ROUNDS)
    x, channels = rows.states[rows.factor > 0], len(normal.gram)
    most, limit = len(x) // _SAMPLES_PER_UNIT, chi_square_limit(channels)
    few = Units.among(x, min(_TEST_UNITS, most), _SHARPNESS[0])
    if may_bend and Normal(few, channels).add(rows, expects_linear).evidence() > limit:
        rows, n = _settled(make, rows, few, 1)[0], x.shape[1]
        if n <= 2:
            choices = [Units.among(x, min(most, _UNITS_IN_A_PLANE), value) for value in _SHARPNESS]
        else:
            choices = [trained(Units.among(x, min(most // n + 1, 16 + 4 * n), _SHARPNESS[0]), rows)]
        normal = max((Normal(units, channels).add(rows) for units in choices), key=Normal.evidence)
        rows, normal = _settled(make, make(normal.solved(), rows.filter.variances, 4), normal.units, 3)
    return make(normal.solved(), rows.filter.variances, 0)


@dataclass(frozen=True)
class Flexible:
    """The fit to some stretches of a log."""

    samples: Samples
    motion: Rows
    policy: Rows
    sensed: Array  # (n,), the states that have sensor noise


def fit_flexible(log: Log, expects_linear: bool) -> Flexible:
    n, m = log.whole.x.shape[1], log.whole.u.shape[1]
    samples = log.some(max(_LINEAR_SAMPLES if expects_linear or n <= 2 else _TRAINING_SAMPLES, 250 * n))
    # A controller with integrators is taken to be designed on a linear model.
    may_bend = not samples.integrals.size
    motion = _fitted(
        partial(motion_rows, log, samples), Field(Units.none(n), np.zeros((n, n))), may_bend, expects_linear
    )
    sensed = motion.filter.shows(SENSOR)
    motion = motion_rows(log, samples, motion.field, _without_sensor(motion.filter.variances, ~sensed), 2)
    # From plain regression, a law that is exact in the logged states stays exact.
    x = np.hstack([samples.x, samples.integrals])[samples.shows_policy]
    start = Field(
        Units.none(x.shape[1]),
        np.linalg.lstsq(x, samples.answers[samples.shows_policy], None)[0].reshape(-1, m),
    )
    policy = _fitted(
        partial(policy_rows, samples, _known_states(samples, motion, sensed)), start, may_bend, expects_linear
    )
    return Flexible(samples, motion, policy, sensed)


def _without_sensor(variances: Array, channels: Array) -> Array:
    variances = variances.copy()
    variances[SENSOR, channels] = 0
    return variances


def _pieces(
    log: Log, found: Flexible, fields: list[Field], stride: int = 1
) -> Iterator[tuple[slice, tuple[Rows, Rows]]]:
    """The rows of every `stride`-th piece of the log, under the variances that were `found`."""
    size = max(_CHUNK_VALUES // len(log.scale), 4096)
    count = -(-len(log) // size)
    for index in range(0, count, stride):
        span = slice(index * len(log) // count, (index + 1) * len(log) // count)
        samples = log.at(span)
        motion = motion_rows(log, samples, fields[0], found.motion.filter.variances, 0)
        known = _known_states(samples, motion, found.sensed)
        yield span, (motion, policy_rows(samples, known, fields[1], found.policy.filter.variances, 0))


def on_whole_log(log: Log, found: Flexible) -> tuple[list[Field], Array | None]:
    """The drift and the policy from all samples, and the sensor noise of the states where they have any."""
    fields = [found.motion.field, found.policy.field]
    if len(found.samples) == len(log):
        return fields, found.motion.filter.smoothed_noise.T if found.sensed.any() else None
    stride = -(-len(log) // _GRAM_SAMPLES)
    normals = [Normal(field.units, field.weights.shape[1]) for field in fields]
    for _, parts in _pieces(log, found, fields, stride):
        for normal, rows in zip(normals, parts, strict=True):
            normal.add(rows)
    fields = [normal.solved() for normal in normals]
    if stride == 1 and not found.sensed.any():
        return fields, None
    # The last step of a long log needs only the gradient, which costs a tenth of the curvature.
    noise, counts = np.empty(log.whole.x.shape) if found.sensed.any() else None, [0, 0]
    gradients = [np.zeros_like(field.weights) for field in fields]
    for span, parts in _pieces(log, found, fields):
        if noise is not None:
            noise[span] = parts[0].filter.smoothed_noise.T
        for i, rows in enumerate(parts):
            gradients[i] += rows.field.units(rows.states).T @ (rows.filter.multipliers * rows.factor).T
            counts[i] += int(np.count_nonzero(rows.factor))
    return [_extended(*each) for each in zip(normals, fields, gradients, counts, strict=True)], noise


def _extended(normal: Normal, field: Field, gradient: Array, count: int) -> Field:
    """The solution for `count` samples, of which `normal` holds a fair share and `gradient` the score."""
    growth = count / normal.count
    gram = growth * normal.gram
    sides = (gram[:, :-1, :-1] @ field.weights.T[..., None])[..., 0] + gradient.T
    gram[:, -1, :-1] = gram[:, :-1, -1] = sides
    gram[:, -1, -1] = count + ((sides + gradient.T) * field.weights.T).sum(1)
    normal.blur *= growth
    normal.gram, normal.scores, normal.count = gram, np.sqrt(growth) * normal.scores, count
    return normal.solved()
