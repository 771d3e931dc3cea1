"""The gains K and L of a rig whose log holds the outputs that its observer saw, and its inputs."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import torch

from torchioc.design import AUTO
from torchioc.errors import DataError
from torchioc.identification.least_squares import ROUNDING, UNSEEN, LinearRegression
from torchioc.identification.limits import active_sides
from torchioc.identification.noise.fields import DRAWS
from torchioc.identification.noise.samples import chi_square_limit
from torchioc.identification.observers import ObserverErrors, ObserverLog, ObserverProblem, differences
from torchioc.identification.rig_fit import RigFit, RigSignals
from torchioc.numerics.kalman import Array, steady_gain
from torchioc.numerics.linalg import Randomness
from torchioc.numerics.tolerances import INTERVAL_Z, LOG_RESOLUTION, SOLVER_TOLERANCE, TINY
from torchioc.request import Request

_SEARCH_SAMPLES, _MOST_SAMPLES = 3000, 30_000  # from the starts of the runs; more add little but time
_MOST_RIVALS = 40  # each costs a whole fit


def identify_logged(request: Request) -> ObserverProblem:
    source, demos, design = ObserverLog(request), request.demos, request.design
    if not demos.n_inputs or not demos.u.std(0).all():
        raise DataError(
            'observer="logged" needs inputs that vary in the log. For states alone, use observer="private".'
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
    log = RigSignals(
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
    """(n, 1): how far each state must move for the outputs to show it. Refuses an unobservable plant."""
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


def _equivalent_fits(log: RigSignals, diagonal: bool) -> list[RigFit]:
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

    def is_simple(fit: RigFit) -> bool:
        """Whether its cost is diagonal, where the outputs leave the choice open or chance is no cause."""
        tied = count * (fit.output_deviance - least) < chi_square_limit(fit.L.size)
        return fit.diagonal_gap < 10 * (best.size + LOG_RESOLUTION) and (tied or len(fit.K) > 1)

    first, *others = sorted(equal, key=lambda fit: (not is_simple(fit), fit.output_deviance))
    return [
        first,
        *(fit for fit in others if not diagonal or fit.diagonal_gap < 100 * (best.size + LOG_RESOLUTION)),
    ]


def _starts(log: RigSignals) -> Iterator[RigFit]:
    """The gain that predicts the outputs best, and then Kalman gains for a range of noises."""
    n, pushes = len(log.F), log.G @ log.G.T
    shapes = pushes / pushes.trace() + LOG_RESOLUTION * np.eye(n), np.eye(n)
    gains = (
        steady_gain(log.F, log.C, 10.0**power * shape, np.eye(len(log.C)))[0]
        for power, shape in product((-2, 0, -4), shapes)
    )
    fits = sorted((RigFit(log, L) for L in gains), key=lambda fit: fit.output_deviance)
    weights = 1 / (fits[0].output_errors().std(1, keepdims=True) + TINY) / np.sqrt(log.y.size)
    yield fits[0].descended(lambda fit: np.ravel(weights * fit.output_errors()))
    yield from fits


def _simplest_form(general: RigFit) -> RigFit:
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
    source: ObserverLog, log: RigSignals, states: Array, inputs: Array, outputs: Array, fit: RigFit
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
    start = "an unknown value" if fit.free_start else "zero"
    return replace(
        problem,
        notes=[
            *problem.notes,
            f"The observer is in the {form} form. Each run's estimate starts from {start}.",
        ],
        deciding=f'The observer has poles of the sizes {poles}. structure="diagonal" rules out most splits.',
    )
