"""The gains K and L of a rig whose log holds the outputs that its observer saw, and its inputs.

Given L, the observer can be run on the log, and K follows by regression (variable projection). The closed loop
has n poles of the regulator and n of the observer. Any other split of them gives the same controller with
another K and L (Alazard and Apkarian), so the split that predicts the outputs best comes first.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations, islice, product

import numpy as np
import torch

from torchioc.design import AUTO
from torchioc.errors import DataError
from torchioc.identification.least_squares import ROUNDING, UNSEEN, LinearRegression
from torchioc.identification.limits import active_sides
from torchioc.identification.noise.colour import predictable_share
from torchioc.identification.noise.fields import DRAWS
from torchioc.identification.noise.samples import chi_square_limit
from torchioc.identification.observers import ObserverErrors, ObserverLog, ObserverProblem, differences
from torchioc.numerics.kalman import Array, linear_recursion, steady_gain
from torchioc.numerics.least_squares import minimise_residuals
from torchioc.numerics.linalg import Randomness, stein
from torchioc.numerics.tolerances import INTERVAL_Z, LOG_RESOLUTION, SOLVER_TOLERANCE, TINY
from torchioc.request import Request

_SEARCH_SAMPLES, _MOST_SAMPLES = 3000, 30_000  # from the starts of the runs; more add little but time
_TRIALS = 60  # of each descent
_MOST_SPLITS, _MOST_RIVALS = 1000, 40  # all splits of six states; each rival costs a whole fit


@dataclass(frozen=True)
class _RigSignals:
    """Outputs and inputs (channels, N) in units of their root mean square, and the plant in those units."""

    F: Array
    G: Array
    C: Array
    y: Array
    u: Array
    ages: Array
    shown: Array  # (N,), whether the input is the policy's, and not a limit or a filler
    delay: int
    compensated: bool

    def head(self, most: int) -> "_RigSignals":
        """About `most` samples from the starts of the first runs, which are long enough to show slow poles."""
        longest = max(np.sort(self.ages)[min(most, len(self.ages)) - 1] + 1, most // 6)
        rows = np.flatnonzero(self.ages < longest)[:most]
        return replace(
            self, y=self.y[:, rows], u=self.u[:, rows], ages=self.ages[rows], shown=self.shown[rows]
        )


@dataclass(frozen=True)
class _RigFit:
    """The observer with the gain `L`, run on a log."""

    log: _RigSignals
    L: Array
    predictor: bool | None = None  # None allows any direct term from the output, and so nests both forms
    free_start: bool = True  # whether the first estimate of each run is unknown, or else zero

    @cached_property
    def loop(self) -> Array:
        return np.asarray(self.log.F - self.log.F @ self.L @ self.log.C)

    @cached_property
    def stable(self) -> bool:
        return bool(np.isfinite(self.L).all() and np.abs(np.linalg.eigvals(self.loop)).max() < 1)

    @cached_property
    def prior(self) -> Array:
        log = self.log
        return linear_recursion(self.loop, log.F @ self.L @ log.y + log.G @ log.u, log.ages)

    @cached_property
    def innovations(self) -> Array:
        return np.asarray(self.log.y - self.log.C @ self.prior)

    @cached_property
    def states(self) -> Array:
        """What the gain acted on at each sample."""
        log, n = self.log, len(self.L)
        acted = self.prior + self.L @ self.innovations if self.predictor is False else self.prior.copy()
        acted = np.vstack([acted, self.innovations]) if self.predictor is None else acted
        for _ in range(log.delay):
            if log.compensated:
                acted[:n] = log.F @ acted[:n] + log.G @ log.u
            acted = np.roll(acted, 1, axis=1)
        return acted

    def without_start(self, signals: Array, kept: Array) -> Array:
        """The `kept` samples of `signals`, less whatever an unknown first estimate could add to each run."""
        ages, signals, span = self.log.ages, signals[:, kept], np.arange(self.log.ages.max() + 1)
        start = np.cos(np.arange(len(self.L)))[:, None]  # in general position, so it excites every mode
        modes = linear_recursion(self.loop, np.zeros((len(start), len(span))), span, start)
        edges = np.flatnonzero(np.diff(np.cumsum(ages == 0)[kept])) + 1
        for run, own in zip(np.split(signals, edges, 1), np.split(ages[kept], edges), strict=True):
            basis = np.linalg.qr(modes[:, own].T)[0]
            run -= run @ basis @ basis.T
        return signals

    @cached_property
    def rows(self) -> list[Array]:
        """The inputs and the states of the regression u = −Kx̂."""
        both = np.vstack([self.log.u, self.states])
        both = self.without_start(both, self.log.shown) if self.free_start else both[:, self.log.shown]
        return np.split(both / np.sqrt(both.shape[1] * len(self.log.u)), [len(self.log.u)])

    @cached_property
    def K(self) -> Array:
        return -np.linalg.lstsq(self.rows[1].T, self.rows[0].T, None)[0].T

    def residuals(self, K: Array | None = None) -> Array:
        """Their norm is relative to the inputs'."""
        return np.ravel(self.rows[0] + (self.K if K is None else K) @ self.rows[1])

    @cached_property
    def size(self) -> float:
        return float(np.linalg.norm(self.residuals())) if self.stable else np.inf

    def output_errors(self) -> Array:
        return self.without_start(self.innovations, self.log.ages >= 0) / np.sqrt(self.innovations.size)

    @cached_property
    def output_deviance(self) -> float:
        """log det of the innovations' covariance. Where there is no noise, the faster start decides."""
        errors, raw = self.output_errors(), self.innovations / np.sqrt(self.innovations.size)
        return float(np.linalg.slogdet(errors @ errors.T + LOG_RESOLUTION**2 * raw @ raw.T)[1])

    def at(self, entries: Array) -> "_RigFit":
        return replace(self, L=entries.reshape(self.L.shape))

    def descended(self, errors: Callable[["_RigFit"], Array] = residuals) -> "_RigFit":
        """With the L that minimises the `errors`."""
        if not self.stable or np.linalg.norm(first := errors(self)) < 10 * ROUNDING:
            return self

        def left(entries: Array) -> Array:
            return errors(trial) if (trial := self.at(entries)).stable else np.full_like(first, np.nan)

        found = minimise_residuals(
            lambda point: torch.from_numpy(left(point.numpy())),
            lambda point: torch.from_numpy(
                differences(left, point.numpy(), LOG_RESOLUTION / 10, left(point.numpy())).T
            ),
            torch.from_numpy(self.L.flatten()),
            damping=float(first @ first),
            trials=_TRIALS,
            tolerance=1 / len(first) / 10,
        )
        return self.at(found.point.numpy())

    def matches(self, best: "_RigFit", unknowns: int) -> bool:
        """Whether an F test finds no difference from `best`, which may have so many more `unknowns`."""
        allowed = best.size * np.sqrt(1 + chi_square_limit(unknowns) / best.rows[0].size)
        return bool(self.size <= max(allowed, SOLVER_TOLERANCE))

    @cached_property
    def white(self) -> bool:
        residuals = self.residuals().reshape(len(self.log.u), -1).T
        ages = self.log.ages[self.log.shown]
        return not predictable_share(residuals / (residuals.std(0) + TINY), ages, residuals[:, :0])

    @cached_property
    def diagonal_gap(self) -> float:
        """The relative residual of GᵀP(F − GK) = RK under the best diagonal cost, as a screen for the splits."""
        from scipy.optimize import nnls

        K, (m, n) = self.K, self.K.shape
        loop, roots = self.log.F - self.log.G @ K, np.vstack([np.eye(n), K])
        values = stein(torch.from_numpy(loop), torch.from_numpy(roots[:, :, None] * roots[:, None])).numpy()
        columns = self.log.G.T @ values @ loop - np.eye(n + m, m, -n)[..., None] * K
        columns = np.vstack([columns.reshape(n + m, -1).T, np.append(np.zeros(n), np.linalg.norm(K, axis=1))])
        return float(nnls(columns, np.eye(len(columns))[-1])[1]) if np.isfinite(columns).all() else np.inf

    def splits(self) -> Iterator["_RigFit"]:
        """Itself, and the same controller under each other split of the poles."""
        (F, G, C), n = (self.log.F, self.log.G, self.log.C), len(self.L)
        direct = -self.K @ self.L * (not self.predictor)
        from_state, from_output = -self.K - direct @ C, F @ self.L + G @ direct
        closed = np.block(
            [[F + G @ direct @ C, G @ from_state], [from_output @ C, self.loop + G @ from_state]]
        )
        poles, vectors = np.linalg.eig(closed)
        yield self
        for chosen in islice(combinations(np.argsort(-np.abs(poles)), n), _MOST_SPLITS):
            own, span = poles[list(chosen)], vectors[:, chosen]
            with suppress(np.linalg.LinAlgError):
                if np.isin(own.conj(), own).all():
                    inverse = (span[:n] @ np.linalg.inv(span[n:])).real
                    split = self.at(np.linalg.solve(F, inverse @ from_output - G @ direct))
                    if split.stable and not np.allclose(split.L, self.L, LOG_RESOLUTION, LOG_RESOLUTION):
                        yield split


def identify_logged(request: Request) -> ObserverProblem:
    source, demos, design = ObserverLog(request), request.demos, request.design
    if not demos.n_inputs or not demos.u.std(0).all():
        raise DataError(
            'observer="logged" needs inputs that vary in the log. For the states alone, use observer="private".'
        )
    if request.terms is not None:
        raise DataError('observer="logged" gives Q and R. Leave out cost, or use observer="private".')
    delay = 0 if design.delay == AUTO else design.delay
    shown = (source.ages >= delay) & ~(demos.held & (demos.t.roll(-1) == 0)).cpu().numpy()
    if request.limits is not None:
        shown &= ~active_sides(demos.u, *request.limits, demos.edges).any(1).cpu().numpy()
    if shown.sum() < len(shown) / 10:
        raise DataError(
            "Nearly every input is at a limit or within the delay. Check input_limits and design.delay."
        )
    acted = demos.u if request.limits is None else demos.u.clamp(*request.limits)
    u = (acted - source.plant.steady_input).T.contiguous().cpu().numpy()
    outputs, inputs = (
        np.sqrt(np.square(values).mean(1, keepdims=True)) + TINY**0.25 for values in (source.y, u)
    )
    states, (F, G, C) = _state_units(source, outputs), source.matrices
    plant = F * states.T / states, G * inputs.T / states, C * states.T / outputs
    log = _RigSignals(
        *plant, source.y / outputs, u / inputs, source.ages, shown, delay, design.compensated is True
    )
    best, *others = _equivalent_fits(log, request.diagonal and not request.discount)
    posed = partial(_problem, source, log, states, inputs, outputs)
    rivals = [lambda fit=fit: replace(posed(fit), is_rival=True) for fit in others[:_MOST_RIVALS]]
    if len(others) > _MOST_RIVALS:
        source.notes.append(
            f"Of {len(others)} other splits of the poles, the {_MOST_RIVALS} likeliest were tried."
        )
    return replace(posed(best), rivals=rivals)


def _state_units(source: ObserverLog, outputs: Array) -> Array:
    """(n, 1): how far each state must move for the outputs to show it. Refuses a plant that is unobservable."""
    F, _, C = source.matrices
    powers = [C / outputs]
    for _ in range(len(F) - 1):
        powers.append(powers[-1] @ (F - np.eye(len(F))))
    seen = np.vstack(powers)
    seen /= np.linalg.norm(seen, axis=1, keepdims=True) + TINY
    _, strengths, axes = np.linalg.svd(seen / (np.linalg.norm(seen, axis=0) + TINY))
    if (hidden := np.linalg.norm(axes[strengths < ROUNDING * 1000], axis=0) > UNSEEN**0.5).any():
        names = np.array(source.names[0])
        raise DataError(
            f"The plant is unobservable from {', '.join(names[source.observed])}: those outputs do not show "
            f"{', '.join(names[hidden])}. Check observed and f, or log another output."
        )
    # Over some tens of samples, as an observer would gather it.
    response = np.vstack([C / outputs @ np.linalg.matrix_power(F, k) for k in range(0, 8 * len(F), 4)])
    return np.asarray(
        1 / np.abs(response).max(0)[:, None].clip(min=SOLVER_TOLERANCE * np.abs(response).max())
    )


def _equivalent_fits(log: _RigSignals, diagonal: bool) -> list[_RigFit]:
    """The observers that explain the inputs best, the likeliest first. Only a `diagonal` cost may count."""
    head, best = log.head(_SEARCH_SAMPLES), None
    for start in _starts(head):
        fit = _simplest_form(start.descended())
        best = fit if best is None or not best.matches(fit, fit.L.size) else best
        if best.size < LOG_RESOLUTION or best.white:
            break
    assert best is not None
    best = replace(best, log=log.head(_MOST_SAMPLES)).descended()
    # Rounding in the logged input reaches each split's residual through a different filter.
    equal = [fit for fit in best.splits() if fit.size <= max(2 * best.size, SOLVER_TOLERANCE)]
    least, count = min(fit.output_deviance for fit in equal), len(best.log.ages)

    def is_simple(fit: _RigFit) -> bool:
        """Whether its cost is diagonal, where the outputs leave the choice open or no chance could make it so."""
        tied = count * (fit.output_deviance - least) < chi_square_limit(fit.L.size)
        return fit.diagonal_gap < 10 * (best.size + LOG_RESOLUTION) and (tied or len(fit.K) > 1)

    first, *others = sorted(equal, key=lambda fit: (not is_simple(fit), fit.output_deviance))
    return [
        first,
        *(fit for fit in others if not diagonal or fit.diagonal_gap < 100 * (best.size + LOG_RESOLUTION)),
    ]


def _starts(log: _RigSignals) -> Iterator[_RigFit]:
    """The gain that predicts the outputs best, and then Kalman gains for a range of noises."""
    n, pushes = len(log.F), log.G @ log.G.T
    shapes = pushes / pushes.trace() + LOG_RESOLUTION * np.eye(n), np.eye(n)
    gains = (
        steady_gain(log.F, log.C, 10.0**power * shape, np.eye(len(log.C)))[0]
        for power, shape in product((-2, 0, -4), shapes)
    )
    fits = sorted((_RigFit(log, L) for L in gains), key=lambda fit: fit.output_deviance)
    weights = 1 / (fits[0].output_errors().std(1, keepdims=True) + TINY) / np.sqrt(log.y.size)
    yield fits[0].descended(lambda fit: np.ravel(weights * fit.output_errors()))
    yield from fits


def _simplest_form(general: _RigFit) -> _RigFit:
    """The current or the predictor form, from a zero estimate if that explains the log as well."""
    forms = sorted((replace(general, predictor=form) for form in (False, True)), key=lambda fit: fit.size)
    unknowns, tried = general.K.size + len(general.L) * int((general.log.ages == 0).sum()), []
    for form, free_start in product(forms, (False, True)):
        fit = replace(form, free_start=free_start).descended()
        # A limit or a signal that is added to the input tells the splits apart.
        if fit.size > LOG_RESOLUTION:
            fit = min(fit.splits(), key=lambda split: split.size).descended()
        if fit.matches(general, unknowns) or fit.size < LOG_RESOLUTION:
            return fit
        tried.append(fit)
    return min(tried, key=lambda fit: fit.size)


def _problem(
    source: ObserverLog, log: _RigSignals, states: Array, inputs: Array, outputs: Array, fit: _RigFit
) -> ObserverProblem:
    K, L, residuals = fit.K, fit.L, torch.from_numpy(fit.residuals())
    by_gain = differences(lambda entries: fit.at(entries).residuals(K), L.ravel(), 10 * LOG_RESOLUTION, None)
    slopes = torch.from_numpy(np.vstack([by_gain, np.kron(np.eye(len(K)), fit.rows[1])]).T)
    sizes, random = slopes.norm(dim=0) + TINY, Randomness(source.request.seed)
    regression = LinearRegression(slopes / sizes)
    if fit.white:  # a wild bootstrap
        moves = regression.solve(residuals[:, None] * random.normal(len(residuals), DRAWS).sign())
    else:  # the parameters may have absorbed as much error as is left
        moves = (
            regression.solve(regression.basis @ random.normal(regression.basis.shape[1], DRAWS)) * fit.size
        )
    of_L, of_K = np.split((moves.T / sizes).numpy(), [L.size], 1)
    observer = source.observer(
        L * states / outputs.T, K * inputs / states.T, bool(fit.predictor), log.delay, log.compensated
    )
    spread = np.sqrt(np.square(of_L).mean(0)).reshape(L.shape) + SOLVER_TOLERANCE * np.abs(L).max()
    unseen = regression.coverage < LOG_RESOLUTION / 100
    width = source.tensor(np.where(unseen, np.inf, INTERVAL_Z * spread * states / outputs.T))
    errors = ObserverErrors(
        gains=observer.K + source.tensor(of_K.reshape(-1, *K.shape) * inputs / states.T),
        intervals={"observer_gain": (observer.gain - width, observer.gain + width)},
        residual=0.0 if fit.white else fit.size,
        uncertainty=float(np.linalg.norm(spread) / np.linalg.norm(L)),
        undetermined=["the observer's gain"] * unseen,
    )
    problem = source.problem(observer, errors, replace(fit, log=log).states * states, log.u * inputs)
    poles = ", ".join(f"{pole:.3g}" for pole in np.sort(np.abs(np.linalg.eigvals(fit.loop))))
    form = "predictor" if fit.predictor else "current"
    return replace(
        problem,
        notes=[
            *problem.notes,
            f"The observer is in the {form} form. Its estimate starts from {'an unknown value' if fit.free_start else 'zero'} in each run.",
        ],
        deciding=f'The observer\'s poles have the sizes {poles}. structure="diagonal" rules out most other splits.',
    )
