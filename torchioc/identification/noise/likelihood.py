"""The likeliest linear loop x' = Ax + Bu, u = −Kx behind a noisy log, and the covariance of A and K."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from torchioc.identification.noise.colour import decoloured, memories
from torchioc.identification.noise.fields import DRAWS
from torchioc.identification.noise.kalman import (
    KINDS,
    Equations,
    Filter,
    Variances,
    applied,
    likeliest,
)
from torchioc.identification.noise.samples import Array, Samples, chi_square_limit, earlier

_NODES = (0.5 - 12**-0.5, 0.5 + 12**-0.5)  # Gauss's rule, for the effect of A within a step
_NOISE_VALUES = 120_000  # samples × (n + m)², which fix the variances well enough to weigh with
_FEWEST_NOISE_SAMPLES = 1200  # however many channels there are; a plain variance from them errs by 4 %
_MOST_ROUNDS = 8  # bounds each iteration that does not settle; every round filters the samples again
_SETTLED = 0.1  # the mean square of a step, in standard errors, after which the next is negligible
_BLOCKS = 64  # of summed scores: enough for a variance, and long beside most correlations
_MOST_ENTRIES = 400  # of A and K; the work grows with their square
_MOST_FLOPS, _MOST_VALUES = 3e9, 2e7  # of one step: about a second, and 160 MB of slopes


@dataclass(frozen=True)
class Model:
    """A loop on the clock of `samples`. `seen` says that the controller acted on the logged states."""

    samples: Samples
    A: Array
    B: Array
    K: Array
    seen: bool = True

    @cached_property
    def _generator(self) -> Array:
        """Of the state and a held input; or of the state, the input's excess over the law, and its slope."""
        n, m = self.B.shape
        generator = np.zeros((n + 2 * m, n + 2 * m))
        generator[:n, :n] = self.A if self.samples.held else self.A - self.B @ self.K
        generator[:n, n : n + m], generator[n : n + m, n + m :] = self.B, np.eye(m)
        return generator

    def _flow(self, share: float) -> Array:
        steps, index = self.samples.clock
        flows = torch.linalg.matrix_exp(torch.from_numpy(share * steps[:, None, None] * self._generator))
        return np.asarray(flows.numpy()[index, : len(self.A)])

    @cached_property
    def equations(self) -> Equations:
        samples, (n, m) = self.samples, self.B.shape
        flow, law = self._flow(1.0), np.hstack([self.K, np.eye(m)])
        now, before = np.zeros((2, len(flow), n + m, n + m))
        now[:, :n, :n] = np.eye(n)
        if samples.held:
            before[:, :n] = -flow[..., : n + m]
        else:
            steps, index = samples.clock
            ramp = flow[..., n + m :] / steps[index, None, None]
            now[:, :n] -= ramp @ law
            before[:, :n] = (ramp - flow[..., n : n + m]) @ law
            before[:, :n, :n] -= flow[..., :n]
        values = np.hstack([samples.x, samples.u])
        residuals = applied(now, values) + applied(before, earlier(values))
        residuals[:, n:] = samples.answers + samples.x @ self.K.T
        # A late input carries the sensor noise of another sample, which passes for action noise here.
        now[:, n:] = law * np.repeat([not self.seen, not samples.delayed], [n, m])
        return Equations(samples, residuals * samples.present, now, before)

    def slopes(self, found: Filter, x: Array, axes: Array) -> Array:
        """How the innovations change with [A; K] along `axes` of the state, (p, N, n + m).

        They are taken at the filtered states `x`. At the logged ones, sensor noise would bias the fit.
        """
        samples, (n, m) = self.samples, self.B.shape
        start = earlier(np.hstack([x, samples.u * samples.held])) * samples.steps[:, None] / 2
        flows = [self._flow(share) for share in _NODES]
        slopes = np.zeros((n + m, n, len(x), n + m))
        for flow, rest in zip(flows, reversed(flows), strict=True):
            states = applied(flow[..., : n + m], start) @ axes
            slopes[:n, ..., :n] -= rest[..., :n].transpose(2, 0, 1)[:, None] * states.T[..., None]
        states = (samples.x if self.seen else x) @ axes * samples.shows_policy[:, None]
        for i in range(n, n + m):
            slopes[i, ..., i] = states.T
        return found.whitened(slopes.reshape(-1, len(x), n + m))

    @property
    def entries(self) -> Array:
        return np.vstack([self.A, self.K])

    def moved(self, change: Array) -> "Model":
        n = len(self.A)
        # The effect of A is far from linear once it turns the state by a radian within a step.
        change = change / max(
            float(np.abs(np.linalg.eigvals(change[:n])).max() * self.samples.steps.max()), 1
        )
        return replace(self, A=self.A + change[:n], K=self.K + change[n:])


@dataclass(frozen=True)
class Fitted:
    model: Model
    filter: Filter
    errors: dict[str, Array]  # by source, draws (k, n + m, n) of the error of [A; K]


class _Step:
    """One step of Gauss and Newton on the innovations."""

    def __init__(self, model: Model, found: Filter, decays: tuple[float, ...] = ()) -> None:
        x = found.states_from_smoothed_starts()
        strengths, axes = np.linalg.eigh(x.T @ x / len(x))
        self.axes = axes / np.sqrt(strengths.clip(min=1e-16 * strengths[-1]))
        self.innovations, self.slopes = found.innovations, model.slopes(found, x, self.axes)
        if decays:
            both = decoloured(self.innovations, self.slopes.swapaxes(0, 1), decays, model.samples)
            self.innovations, self.slopes = both[:, 0], both[:, 1:].swapaxes(0, 1)
        flat = self.slopes.reshape(len(self.slopes), -1)
        information = flat @ flat.T
        scale = np.sqrt(information.diagonal()) + np.finfo(float).tiny ** 0.25
        values, vectors = np.linalg.eigh(information / scale / scale[:, None])
        self.root = (vectors / np.sqrt(values.clip(min=1e-14))).T / scale
        score = self.root @ (flat @ self.innovations.ravel())
        self.size = float(np.mean(score**2))
        self.model = model.moved(self._in_states(-score @ self.root)[0])

    def _in_states(self, changes: Array) -> Array:
        return np.asarray(changes.reshape(-1, self.innovations.shape[1], len(self.axes)) @ self.axes.T)

    def robust_root(self) -> Array:
        """The model's covariance, widened where the scores of long blocks vary by more than it allows."""
        scores = np.einsum("pkd,kd->kp", self.slopes, self.innovations)
        firsts = np.unique(np.arange(_BLOCKS) * len(scores) // _BLOCKS)
        blocks = np.add.reduceat(scores, firsts) @ self.root.T
        blocks -= blocks.mean(0)
        values, vectors = np.linalg.eigh(blocks.T @ blocks)
        # Chance alone spreads the eigenvalues up to the edge of Marchenko and Pastur.
        beyond = values > (1 + np.sqrt(len(values) / len(firsts))) ** 2
        # A step that has not died down is an error too.
        return self._in_states(
            (vectors * np.sqrt(np.where(beyond, values, 1) * max(self.size / 10, 1))).T @ self.root
        )


def affordable_samples(n: int, m: int) -> int:
    """How many samples `fit_loop` can take, or 0 for a loop that is too large for it."""
    entries = n * (n + m)
    most = int(min(_MOST_FLOPS / entries, _MOST_VALUES) / entries / (n + m))
    return max(most, _FEWEST_NOISE_SAMPLES) if entries <= _MOST_ENTRIES else 0


def _drawn(root: Array) -> Array:
    """Normal draws with the covariance rootᵀroot. Orthogonal ones have exactly that, if they are enough."""
    count, size = max(DRAWS // 2, min(len(root), DRAWS)), len(root)
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(max(count, size),) * 2))[0][:count, :size]
    return np.tensordot(mixing * max(count, size) ** 0.5, root, 1)


def fit_loop(start: Model, first: Variances, decolour: bool) -> Fitted:
    """The kinds of noise and their variances from part of the log, then the loop from all of it."""
    part = start.samples.thinned(
        max(_NOISE_VALUES // start.samples.present.shape[1] ** 2, _FEWEST_NOISE_SAMPLES)
    )
    model = replace(start, samples=part)
    model, found = _alternated(model, likeliest(model.equations, first, 2), _MOST_ROUNDS)
    if first.action.any() and found.sensor.mean(0)[: len(model.A)].any():
        other = replace(model, seen=not model.seen)
        model, found = _likelier(model, found, other, first, 0.0)
    # A held input is a command, but one that varies freely was measured, and its noise is most likely there.
    for kind in KINDS if part.held else (*KINDS[1:], KINDS[0]):
        if count := found.variances.count(kind):
            model, found = _likelier(
                model, found, model, found.variances.without(kind), chi_square_limit(count) / 2
            )
    model, variances = replace(model, samples=start.samples), found.variances
    white, step = _settled(model, variances, ())
    found = Filter(white.equations, variances)
    if not (decays := memories(found.innovations, white.samples) if decolour else ()):
        return Fitted(white, found, {"noise": _drawn(step.robust_root())})
    model, last = _settled(white, variances, decays)
    if last.size > 1:  # the model of the colour does not settle, and its first step is all that it tells
        shift = _Step(white, found, decays).model.entries - white.entries
        return Fitted(white, found, {"noise": _drawn(step.robust_root()), "colour": shift[None]})
    # The model of the colour may be as wrong as none, so the 95 % interval spans the shift that it made.
    shift = (white.entries - model.entries) / 2
    return Fitted(model, found, {"noise": _drawn(last.robust_root()), "colour": shift[None]})


def _likelier(
    model: Model, found: Filter, rival: Model, variances: Variances, bonus: float
) -> tuple[Model, Filter]:
    """The `rival`, if once refitted its log-likelihood comes within `bonus` of that `found`."""
    trial, limit = Filter(rival.equations, variances), found.log_likelihood - bonus
    for _ in range(_MOST_ROUNDS // 2):
        # A loss of ten units for every equation is beyond what refitting wins back.
        if not limit - 10 * trial.innovations.size < trial.log_likelihood < limit:
            break
        before = trial.log_likelihood
        rival, trial = _alternated(rival, trial, 1)
        if not trial.log_likelihood + (trial.log_likelihood - before) / 2 > limit:  # gains shrink faster
            return model, found
    return (
        _alternated(rival, trial, _MOST_ROUNDS * (not bonus))
        if trial.log_likelihood >= limit
        else (model, found)
    )


def _alternated(model: Model, found: Filter, rounds: int) -> tuple[Model, Filter]:
    for _ in range(rounds):
        model, before = _Step(model, found).model, found.log_likelihood
        found = likeliest(model.equations, found.variances, 4)
        if found.log_likelihood - before < _SETTLED * model.A.size + 1:
            break
    return model, found


def _settled(model: Model, variances: Variances, decays: tuple[float, ...]) -> tuple[Model, _Step]:
    for _ in range(_MOST_ROUNDS):
        step = _Step(model, Filter(model.equations, variances), decays)
        model = step.model
        if step.size < (_SETTLED if decays else 10 * _SETTLED):
            break
    return model, step
