"""The prediction-error method for a linear loop x' = Ax + Bu, u = −Kx, and the covariance of A and K."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from torchioc.identification.noise.colour import decoloured, memories
from torchioc.identification.noise.fields import orthogonal_draws
from torchioc.identification.noise.samples import SampledLog, chi_square_limit, inverse_root
from torchioc.identification.noise.variances import KINDS, RIDGE, LoopNoise, LoopVariances, likeliest
from torchioc.numerics.kalman import Array, StateEquations, applied, earlier

# An exact input beside noisy states would make the likelihood a spike, whose curvature understates the error.
# This share of added variance prevents that, and costs 1 % of the accuracy under action noise.
_INPUT_RIDGE = 0.02
_NODES = (0.5 - 12**-0.5, 0.5 + 12**-0.5)  # Gauss's rule, for the effect of A within a step
_NOISE_VALUES = 120_000  # samples × (n + m)², which fix the variances well enough to weigh with
_FEWEST_NOISE_SAMPLES = 1200  # however many channels there are; a sample variance from them errs by 4 %
_MOST_ROUNDS = 8  # bounds each iteration that does not settle; every round filters the samples again
_SETTLED = 0.1  # the mean square of a step, in standard errors, after which the next is negligible
_BLOCKS = 64  # of summed scores: enough for a variance, and long beside most correlations
_MOST_ENTRIES = 400  # of A and K; the work grows with their square
_MOST_FLOPS, _MOST_VALUES = 3 * 10**9, 2 * 10**7  # of one step: about a second, and 160 MB of slopes


@dataclass(frozen=True)
class SampledLoop:
    """A loop on the clock of `log`. `seen` says that the controller acted on the logged states."""

    log: SampledLog
    A: Array
    B: Array
    K: Array
    seen: bool = True

    def _flow(self, share: float) -> Array:
        """From the state and a held input; or from the state, the input's excess over −Kx, and its slope."""
        (n, m), (steps, index) = self.log.shape, self.log.clock
        generator = np.zeros((n + 2 * m, n + 2 * m))
        generator[:n, :n] = self.A if self.log.held else self.A - self.B @ self.K
        generator[:n, n : n + m], generator[n : n + m, n + m :] = self.B, np.eye(m)
        flows = torch.linalg.matrix_exp(torch.from_numpy(share * steps[:, None, None] * generator))
        return np.asarray(flows.numpy()[index, :n])

    @cached_property
    def equations(self) -> StateEquations:
        log, (n, m), (steps, index) = self.log, self.log.shape, self.log.clock
        flow, policy = self._flow(1.0), np.hstack([self.K, np.eye(m)])
        now, before = np.zeros((len(flow), n + m, n + m)), -flow[..., : n + m]
        now[:, :n, :n] = np.eye(n)
        if not log.held:
            ramp = flow[..., n + m :] / steps[index, None, None]
            now[:, :n] -= ramp @ policy
            before = (ramp - flow[..., n : n + m]) @ policy - flow[..., :n] @ np.eye(n, n + m)
        # A late input carries the sensor noise of another sample, which passes for action noise here.
        now[:, n:] = policy * np.repeat([not self.seen, not log.delayed], [n, m])
        values = np.hstack([log.x, log.u])
        motion = applied(now[:, :n], values) + applied(before, earlier(values))
        residuals = np.hstack([motion, log.answers + log.x @ self.K.T]) * log.present
        # Exact equations get a little noise, in the model and in fact, so that rounding shows no pattern.
        ridge = np.repeat([RIDGE, _INPUT_RIDGE], [n, m])
        return StateEquations(residuals, log.present, now, before, ridge, log.dither)

    def filtered(self, variances: LoopVariances) -> LoopNoise:
        return LoopNoise(self.log, self.equations, variances)

    def slopes(self, x: Array, axes: Array) -> Array:
        """How the residuals at the states `x` change with [A; K] along `axes` of the state, (p, N, n + m)."""
        log, (n, m) = self.log, self.log.shape
        start = earlier(np.hstack([x, log.u * log.held])) * log.steps[:, None] / 2
        flows = [self._flow(share) for share in _NODES]
        slopes = np.zeros((n + m, n, len(x), n + m))
        for flow, rest in zip(flows, reversed(flows), strict=True):
            states = applied(flow[..., : n + m], start) @ axes
            slopes[:n, ..., :n] -= rest[..., :n].transpose(2, 0, 1)[:, None] * states.T[..., None]
        inputs = np.arange(n, n + m)
        slopes[inputs, ..., inputs] = ((log.x if self.seen else x) @ axes).T * log.shows_policy
        return slopes.reshape(-1, len(x), n + m)

    @property
    def entries(self) -> Array:
        return np.vstack([self.A, self.K])

    def moved(self, change: Array) -> "SampledLoop":
        n = len(self.A)
        # The effect of A is far from linear once it turns the state by a radian within a step.
        change = change / max(float(np.abs(np.linalg.eigvals(change[:n])).max() * self.log.steps.max()), 1)
        return replace(self, A=self.A + change[:n], K=self.K + change[n:])


class _ScoringStep:
    """One step of Fisher scoring, with the filtered states as instrumental variables.

    At the logged states, sensor noise would bias the fit. The steps seek innovations that are orthogonal to
    the instruments, and minimise no sum of squares. Damping them by Levenberg-Marquardt on the score doubles
    the worst error of a cart under gusts, from 1.2 % to 2.5 %.
    """

    def __init__(self, loop: SampledLoop, noise: LoopNoise, decays: tuple[float, ...] = ()) -> None:
        x = noise.instruments()
        self.axes = inverse_root(x.T @ x / len(x))
        self.innovations = noise.filter.innovations
        self.slopes = noise.filter.whitened(loop.slopes(x, self.axes))
        if decays:
            both = decoloured(self.innovations, self.slopes.swapaxes(0, 1), decays, loop.log)
            self.innovations, self.slopes = both[:, 0], both[:, 1:].swapaxes(0, 1)
        flat = self.slopes.reshape(len(self.slopes), -1)
        self.root = inverse_root(flat @ flat.T).T
        score = self.root @ (flat @ self.innovations.ravel())
        self.size = float(np.mean(score**2))
        self.loop = loop.moved(self._in_states(-score @ self.root)[0])

    def _in_states(self, changes: Array) -> Array:
        return np.asarray(changes.reshape(-1, self.innovations.shape[1], len(self.axes)) @ self.axes.T)

    def error_draws(self) -> Array:
        """From a sandwich covariance: the model's, widened where the scores of long blocks vary by more."""
        scores = np.einsum("pkd,kd->kp", self.slopes, self.innovations)
        firsts = np.unique(np.arange(_BLOCKS) * len(scores) // _BLOCKS)
        blocks = np.add.reduceat(scores, firsts) @ self.root.T
        blocks -= blocks.mean(0)
        values, vectors = np.linalg.eigh(blocks.T @ blocks)
        # Chance alone spreads the eigenvalues up to the edge of Marchenko and Pastur.
        beyond = values > (1 + np.sqrt(len(values) / len(firsts))) ** 2
        # A step that has not died down is an error too.
        root = (vectors * np.sqrt(np.where(beyond, values, 1) * max(self.size / 10, 1))).T @ self.root
        return self._in_states(orthogonal_draws(root))


def affordable_samples(n: int, m: int) -> int:
    """How many samples `fit_loop` can take, or 0 for a loop that is too large for it."""
    entries = n * (n + m)
    most = int(min(_MOST_FLOPS / entries, _MOST_VALUES) / entries / (n + m))
    return max(most, _FEWEST_NOISE_SAMPLES) if entries <= _MOST_ENTRIES else 0


def fit_loop(
    start: SampledLoop, first: LoopVariances, decolour: bool
) -> tuple[SampledLoop, LoopNoise, dict[str, Array]]:
    """The kinds of noise and their variances from part of the log, then the loop from all of it.

    The last result holds draws (k, n + m, n) of the error of [A; K], by source.
    """
    part = start.log.thinned(max(_NOISE_VALUES // sum(start.log.shape) ** 2, _FEWEST_NOISE_SAMPLES))
    loop = replace(start, log=part)
    loop, noise = _alternated(loop, likeliest(loop.filtered(first), 2), _MOST_ROUNDS)
    if first.action.any() and noise.variances.sensor.any():
        loop, noise = _likelier(replace(loop, seen=not loop.seen), first, noise, 0) or (loop, noise)
    # A held input is a command, but one that varies freely was measured, and its noise is most likely there.
    for kind in KINDS if part.held else (*KINDS[1:], KINDS[0]):
        if count := noise.variances.count(kind):
            loop, noise = _likelier(loop, noise.variances.without(kind), noise, count) or (loop, noise)
    step = _settled(replace(loop, log=start.log), noise.variances, ())
    white = step.loop
    noise = white.filtered(noise.variances)
    if not (decays := memories(noise.filter.innovations, white.log) if decolour else ()):
        return white, noise, {"noise": step.error_draws()}
    last = _settled(white, noise.variances, decays)
    if last.size > 1:  # the model of the colour does not settle, and its first step is all that it tells
        shift = _ScoringStep(white, noise, decays).loop.entries - white.entries
        return white, noise, {"noise": step.error_draws(), "colour": shift[None]}
    # The model of the colour may be as wrong as none, so the 95 % interval spans the shift that it made.
    shift = (white.entries - last.loop.entries) / 2
    return last.loop, noise, {"noise": last.error_draws(), "colour": shift[None]}


def _likelier(
    rival: SampledLoop, variances: LoopVariances, best: LoopNoise, saved: int
) -> tuple[SampledLoop, LoopNoise] | None:
    """The `rival` refitted, unless a likelihood-ratio test rejects it. It has `saved` fewer parameters."""
    trial = rival.filtered(variances)
    limit = best.log_likelihood - (chi_square_limit(saved) / 2 if saved else 0)
    for _ in range(_MOST_ROUNDS // 2):
        # A loss of ten units for every equation is beyond what refitting wins back.
        if not limit - 10 * rival.log.present.size < trial.log_likelihood < limit:
            break
        before = trial.log_likelihood
        rival, trial = _alternated(rival, trial, 1)
        if not trial.log_likelihood + (trial.log_likelihood - before) / 2 > limit:  # gains shrink faster
            break
    return _alternated(rival, trial, 0 if saved else _MOST_ROUNDS) if trial.log_likelihood >= limit else None


def _alternated(loop: SampledLoop, noise: LoopNoise, rounds: int) -> tuple[SampledLoop, LoopNoise]:
    """Steps on the loop and on the variances in turn."""
    for _ in range(rounds):
        loop, before = _ScoringStep(loop, noise).loop, noise.log_likelihood
        noise = likeliest(loop.filtered(noise.variances), 4)
        if noise.log_likelihood - before < _SETTLED * loop.A.size + 1:
            break
    return loop, noise


def _settled(loop: SampledLoop, variances: LoopVariances, decays: tuple[float, ...]) -> _ScoringStep:
    """The last of the steps on the loop alone."""
    for _ in range(_MOST_ROUNDS):
        step = _ScoringStep(loop, loop.filtered(variances), decays)
        loop = step.loop
        if step.size < (_SETTLED if decays else 10 * _SETTLED):
            break
    return step
