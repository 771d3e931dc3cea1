"""The parameters of a private observer and its cost, and maximum likelihood by damped Fisher scoring."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchioc.identification.belief_filter import BeliefFilter, LoggedSteps
from torchioc.numerics.kalman import Array, steady_gain
from torchioc.numerics.least_squares import DampedStep, levenberg_marquardt
from torchioc.numerics.tolerances import CRITICAL_Z, INTERVAL_Z, LOG_RESOLUTION, ROUNDOFF

# The information of a prior about each parameter, so wide that it only keeps what the log cannot show finite.
PRIOR = 1 / 10**2
_SETTLED = 0.01  # a gain in log-likelihood that is a seventh of a standard error away
_TRIALS = 60
_LEAST_NOISE = 1e-3  # of a state's unexplained motion; less would lose the differences in rounding
_STEP = 10 * LOG_RESOLUTION  # of the differences


@dataclass(frozen=True)
class PrivateModel:
    """How a vector of parameters makes an expert. Each is about 0 at its natural size.

    The vector holds the cost, and the logarithms of the sensor, process, input and motor noises. The cost is
    the logarithms of the weights of `forms`, of which the first is held. Without forms it is the gain
    itself, since a full Q is not identifiable.
    """

    steps: LoggedSteps
    forms: Array | None  # (P, n + m, n + m), quadratic in (x, u), and each of mean 1 on the log
    gain_units: Array  # (m, n)
    sensor_units: Array  # (n,)
    process_units: Array
    input_units: Array  # (k, m): a row for each input with a noise of its own
    fade: float  # the discount over one step
    delay: int = 0
    compensated: bool = True
    effort: Array | None = None  # (m,), the mean square of each input, where there is motor noise

    def parts(self, vector: Array) -> list[Array]:
        """The cost, sensor, process, input and motor parts of `vector`, along its last axis."""
        m, n = self.gain_units.shape
        cost = m * n if self.forms is None else len(self.forms) - 1
        return np.split(vector, np.cumsum([cost, n, n, len(self.input_units)]), -1)

    def expert(self, point: Array) -> BeliefFilter:
        cost, sensor, process, force, motor = self.parts(point)
        shares = np.exp(motor) if len(motor) else np.zeros(len(self.gain_units))
        if self.forms is None:
            K = cost.reshape(self.gain_units.shape) * self.gain_units
        else:
            K = self.regulator(np.tensordot(np.exp(np.append(0, cost)), self.forms, 1))
        # A state that has no noise of its own keeps a little, or the likelihood would have no bound.
        least = _LEAST_NOISE * self.process_units + LOG_RESOLUTION * self.sensor_units
        noises = self.sensor_units * np.exp(sensor), np.hypot(self.process_units * np.exp(process), least)
        effort = 0 * shares if self.effort is None else self.effort
        pushes = np.exp(force) @ self.input_units
        return BeliefFilter(self.steps, K, *noises, pushes, shares, effort, self.delay, self.compensated)

    def regulator(self, form: Array) -> Array:
        """The gain that minimises the sum of (x, u)ᵀ·form·(x, u)."""
        n, root = len(self.steps.F), np.sqrt(self.fade)
        cross = np.linalg.solve(form[n:, n:], form[n:, :n])
        F, G = root * (self.steps.F - self.steps.G @ cross), root * self.steps.G
        dual = steady_gain(F.T, G.T, form[:n, :n] - form[:n, n:] @ cross, form[n:, n:])[0]
        return np.asarray(dual.T @ F + cross)


@dataclass(frozen=True)
class PrivateFit:
    model: PrivateModel
    point: Array
    held: Array | None = None  # a unit direction along which no step moves

    @cached_property
    def expert(self) -> BeliefFilter:
        return self.model.expert(self.point)

    @cached_property
    def score(self) -> float:
        """The log-likelihood with the prior; minus infinity where the filter breaks down."""
        try:
            value = self.expert.log_likelihood - PRIOR * float(self.point @ self.point) / 2
        except np.linalg.LinAlgError:
            return -np.inf
        return value if np.isfinite(value) else -np.inf

    @cached_property
    def neighbours(self) -> list[BeliefFilter]:
        return [self.model.expert(self.point + move) for move in _STEP * np.eye(len(self.point))]

    def slopes(self, of: Callable[[BeliefFilter], Array]) -> Array:
        """The derivative of something `of` the expert by each parameter, along a first axis."""
        return np.asarray((np.stack([of(other) for other in self.neighbours]) - of(self.expert)) / _STEP)

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        """Each step's gradient of the log-likelihood (p, N), and the Fisher information with the prior's."""
        expert, whitener = self.expert, self.expert.whitener
        errors, moves = (
            expert.whitened(expert.errors),
            expert.whitened(self.slopes(lambda other: other.errors)),
        )
        spreads = whitener @ self.slopes(lambda other: other.covariances) @ whitener.swapaxes(1, 2)
        spreads, moved = spreads.reshape(len(moves), len(whitener), -1), moves.reshape(len(moves), -1)
        excess = (errors[:, None] * errors - np.eye(len(errors))[..., None]).reshape(spreads.shape[2], -1)
        by_spread = spreads[:, 0] @ excess if len(whitener) == 1 else np.einsum("pka,ak->pk", spreads, excess)
        flat = spreads.reshape(len(moves), -1)
        information = moved @ moved.T + flat @ flat.T * (errors.shape[1] / len(whitener) / 2)
        return by_spread / 2 - np.einsum("pik,ik->pk", moves, errors), information + PRIOR * np.eye(
            len(moves)
        )

    @property
    def information(self) -> Array:
        return self._derivatives[1]

    def covariance_root(self) -> Array:
        """Rows whose Gram matrix is the sandwich covariance, which holds for any shape of noise."""
        scores, information = self._derivatives
        # The prior would narrow the interval of a noise that is near zero, so it is all but removed.
        ridge = np.diag(PRIOR**2 + ROUNDOFF * information.diagonal())
        root = np.linalg.cholesky(scores @ scores.T + ridge)
        return np.asarray(np.linalg.solve(information - PRIOR * np.eye(len(ridge)) + ridge, root).T)

    @cached_property
    def probes(self) -> list["PrivateFit"]:
        """Points of the profile likelihood of the two least certain sensor noises, on either side."""
        root, found = self.covariance_root(), []
        covariance, sensors = root.T @ root, self.model.parts(np.arange(len(root)))[1]
        for i in sensors[np.argsort(-covariance.diagonal()[sensors])[:2]]:
            reach = min(CRITICAL_Z * covariance[i, i] ** 0.5, 2)
            move, axis = (reach * covariance[i] / covariance[i, i]).clip(-2, 2), np.eye(len(root))[i]
            found += [PrivateFit(self.model, self.point + side * move, axis).maximised(3) for side in (1, -1)]
        return found

    def past_local_maxima(self) -> "PrivateFit":
        """Itself, or the maximum beyond a probe that is likelier."""
        best = max(self.probes, key=lambda probe: probe.score)
        return best.refitted(self.model) if best.score > self.score + 1 / 2 else self

    def profiled_root(self) -> Array:
        """The covariance's root, widened towards each probe that is likelier than it allows.

        Where the eye's lag can stand in for the hand's, the likelihood is far from quadratic.
        """
        root = self.covariance_root()
        for probe in self.probes:
            move, deviance = probe.point - self.point, max(2 * (self.score - probe.score), INTERVAL_Z**2)
            expected = np.square(np.linalg.lstsq(root.T, move, None)[0]).sum()
            if deviance < expected:
                root = np.linalg.qr(np.vstack([root, move * np.sqrt(1 / deviance - 1 / expected)]))[1]
        return root

    @property
    def converged(self) -> bool:
        """Whether the next step promises less than a standard error."""
        step = self._steps()(0.0)
        return step is None or step.predicted < 1 / 2

    def refitted(self, model: PrivateModel) -> "PrivateFit":
        return PrivateFit(model, self.point).maximised()

    def maximised(self, steps: int | None = None) -> "PrivateFit":
        return levenberg_marquardt(self, PrivateFit._steps, 1.0, _TRIALS, steps, growth=10).point

    def _steps(self) -> Callable[[float], DampedStep["PrivateFit"] | None]:
        if self.score == -np.inf:
            return lambda damping: None
        gradient, information = self._derivatives[0].sum(1) - PRIOR * self.point, self.information
        # A noise that sinks to its floor loses its information. Its long step must not hold back the others.
        information = information + np.diag((np.abs(gradient) / 2 - information.diagonal()).clip(min=0))
        if self.held is not None:
            information = information + information.trace() * np.outer(self.held, self.held)

        def propose(damping: float) -> DampedStep[PrivateFit] | None:
            step = np.linalg.solve(information + max(damping, PRIOR) * np.eye(len(gradient)), gradient)
            if not step @ gradient > 2 * _SETTLED:
                return None
            step /= max(np.abs(step).max() / 2, 1)  # the logarithms are far from linear beyond that
            trial = replace(self, point=self.point + step)
            predicted = float(step @ (gradient - information @ step / 2))
            return DampedStep(predicted, lambda: (trial, trial.score - self.score))

        return propose
