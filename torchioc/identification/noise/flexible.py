"""The drift and the policy behind a noisy log, linear or not: prediction errors, channel by channel."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from torchioc.identification.noise.fields import FieldEquations, FittedField, HiddenUnits, NormalEquations
from torchioc.identification.noise.samples import SampledLog, chi_square_limit
from torchioc.identification.noise.unit_training import trained
from torchioc.identification.noise.variances import SENSOR, ChannelNoise, ChannelResiduals, likeliest
from torchioc.identification.search import runge_kutta
from torchioc.numerics.kalman import Array, earlier

_SHARPNESS = (2.0, 0.7, 4.5)  # bends across a state's range; the first serves the test for linearity
_TEST_UNITS = 32  # of the test for linearity; each adds degrees of freedom, and so costs power
_UNITS_IN_A_PLANE = 64  # random ones, as many as an 8 × 8 grid
_SAMPLES_PER_UNIT = 8  # at the least, so that the units cannot interpolate the noise
_MOST_ROUNDS = 8  # of fitting the fields and the variances in turn, if they do not settle sooner
_LINEAR_SAMPLES = 12_000  # fix the variances well enough
_TRAINING_SAMPLES = 60_000  # and these, the units
_GRAM_SAMPLES = 250_000  # fix the curvature of the likelihood to a few per cent
_CHUNK_VALUES = 1 << 18  # stay within the processor's cache

# From a field, the variances (None for a first guess), and the number of steps that improve these.
Linearisation = Callable[[FittedField, Array | None, int], FieldEquations]


def _filtered(residuals: ChannelResiduals, variances: Array | None, tuning: int) -> ChannelNoise:
    start = residuals.first_variances if variances is None else variances
    return likeliest(ChannelNoise(residuals, start), tuning)


def _motion(log: SampledLog, drift: FittedField, variances: Array | None, tuning: int) -> FieldEquations:
    """No later state enters a prediction, or a disturbance would pass for drift."""
    before, first, steps, present = earlier(log.x), earlier(log.u), log.steps[None], log.steps > 0

    def velocity(x: Array, share: float) -> Array:
        x = x.clip(-2, 2)  # a poor first drift must not run away
        return np.asarray(drift(x) + log.effect(x, first if log.held else first + share * (log.u - first)))

    moved = runge_kutta(velocity, before, steps.T)
    sizes = np.ascontiguousarray(log.sizes[:, log.parts[0]].T)
    patterns = np.ones_like(steps), sizes, steps, steps * earlier(log.state_sizes)
    left = np.ascontiguousarray((log.x - before - moved).T * present)
    noise = _filtered(ChannelResiduals(left, present, patterns), variances, tuning)
    sensor = earlier(noise.by_channel(noise.filter.filtered_noise).T)
    return FieldEquations(log, drift, before - sensor + moved / 2, sensor, log.steps, noise)


def _policy(
    motion: FieldEquations, sensed: Array, policy: FittedField, variances: Array | None, tuning: int
) -> FieldEquations:
    """The residuals are those of the logged states, and the predicted states are the instruments.

    They replace the `sensed` states, since the noise of a sample is in its policy's residual too.
    """
    log, ones = motion.log, np.ones((1, len(motion.log)))
    x, present = np.hstack([log.x, log.integrals]), log.shows_policy
    left = np.ascontiguousarray((log.answers - policy(x)).T * present)
    patterns = 0 * ones, 0 * ones, ones, log.state_sizes[None]
    noise = _filtered(ChannelResiduals(left, present, patterns), variances, tuning)
    errors = np.hstack([(motion.noise.innovations * motion.noise.deviations).T * sensed, 0 * log.integrals])
    return FieldEquations(log, policy, x - errors, errors, present.astype(float), noise)


def _settled(make: Linearisation, rows: FieldEquations, units: HiddenUnits, rounds: int) -> FieldEquations:
    """Regressions on the instruments, in turn with the variances, until the gain is lost in the noise."""
    for _ in range(rounds):
        field, before = rows.normal(units).solved(), rows.noise
        # A variance that has died out would take many steps to come back.
        rows = make(field, before.variances + before.residuals.first_variances / 10_000, 4)
        gain = (rows.noise.log_likelihood - before.log_likelihood).sum()
        if abs(gain) < len(units.inner) * field.weights.shape[1]:
            break
    return rows


def _fitted(make: Linearisation, weights: Array, may_bend: bool, expects_linear: bool) -> FieldEquations:
    """A linear field, unless a test rejects it. Where one is expected, the test allows for coloured noise."""
    (n, channels), linear = weights.shape, HiddenUnits.none(len(weights))
    rows = _settled(make, make(FittedField(linear, weights), None, 4), linear, _MOST_ROUNDS)
    x = rows.states[rows.factor > 0]
    most = len(x) // _SAMPLES_PER_UNIT
    few = HiddenUnits.among(x, min(_TEST_UNITS, most), _SHARPNESS[0])
    if may_bend and rows.normal(few, expects_linear).evidence() > chi_square_limit(channels):
        rows = _settled(make, rows, few, 1)
        if n <= 2:
            choices = [HiddenUnits.among(x, min(most, _UNITS_IN_A_PLANE), value) for value in _SHARPNESS]
        else:
            choices = [trained(HiddenUnits.among(x, min(most // n + 1, 16 + 4 * n), _SHARPNESS[0]), rows)]
        field = max(map(rows.normal, choices), key=NormalEquations.evidence).solved()
        rows = _settled(make, make(field, rows.noise.variances, 4), field.units, 3)
    return make(rows.normal(rows.field.units).solved(), rows.noise.variances, 0)


@dataclass(frozen=True)
class ChannelFit:
    """The fit to some segments of a log."""

    motion: FieldEquations
    policy: FieldEquations
    sensed: Array  # (n,), the states that have sensor noise

    def pieces(
        self, log: SampledLog, fields: list[FittedField], stride: int = 1
    ) -> Iterator[tuple[FieldEquations, FieldEquations]]:
        """The equations of `fields` on every `stride`-th piece of the whole `log`, under these variances."""
        count = -(-len(log) // max(_CHUNK_VALUES // len(log.scale), 4096))
        for rows in np.array_split(np.arange(len(log)), count)[::stride]:
            motion = _motion(log.at(rows), fields[0], self.motion.noise.variances, 0)
            yield motion, _policy(motion, self.sensed, fields[1], self.policy.noise.variances, 0)

    def on_whole_log(self, log: SampledLog) -> tuple[list[FittedField], Array | None]:
        """The drift and the policy from all samples, and the sensor noise of the states if they have any."""
        fields, sensed = [self.motion.field, self.policy.field], self.sensed.any()
        if len(self.motion.log) == len(log):
            return fields, self.motion.smoothed_noise if sensed else None
        stride = -(-len(log) // _GRAM_SAMPLES)
        normals = [NormalEquations(field.units, field.weights.shape[1]) for field in fields]
        for parts in self.pieces(log, fields, stride):
            for normal, rows in zip(normals, parts, strict=True):
                normal.add(rows)
        fields = [normal.solved() for normal in normals]
        if stride == 1 and not sensed:
            return fields, None
        # The last step of a long log needs only the gradient, which costs a tenth of the curvature.
        sensor, done, gradients = np.empty(log.x.shape), 0, []
        for parts in self.pieces(log, fields):
            if sensed:
                sensor[done : done + len(parts[0].log)] = parts[0].smoothed_noise
            done += len(parts[0].log)
            gradients.append([(rows.gradient, np.count_nonzero(rows.factor)) for rows in parts])
        totals = zip(normals, fields, zip(*gradients, strict=True), strict=True)
        return [normal.extended(field, own) for normal, field, own in totals], sensor if sensed else None


def fit_channels(log: SampledLog, expects_linear: bool) -> ChannelFit:
    n, m = log.shape
    log = log.thinned(max(_LINEAR_SAMPLES if expects_linear or n <= 2 else _TRAINING_SAMPLES, 250 * n))
    # A controller with integrators is taken to be designed on a linear model.
    may_bend = not log.integrals.size
    motion = _fitted(partial(_motion, log), np.zeros((n, n)), may_bend, expects_linear)
    sensed, variances = motion.noise.shows(SENSOR), motion.noise.variances.copy()
    variances[SENSOR, ~sensed] = 0
    motion = _motion(log, motion.field, variances, 2)
    # From ordinary least squares, a policy that is exact in the logged states stays exact.
    x = np.hstack([log.x, log.integrals])[log.shows_policy]
    start = np.linalg.lstsq(x, log.answers[log.shows_policy], None)[0].reshape(-1, m)
    return ChannelFit(
        motion, _fitted(partial(_policy, motion, sensed), start, may_bend, expects_linear), sensed
    )
