"""The cost and the noises of an expert whose log holds only the true states, such as a person's."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch

from torchioc.bases.quadratic import quadratic_forms
from torchioc.design import AUTO
from torchioc.errors import DataError
from torchioc.identification.belief_filter import BeliefFilter, LoggedSteps
from torchioc.identification.noise.colour import predictable_share, score_statistic
from torchioc.identification.noise.fields import DRAWS, orthogonal_draws
from torchioc.identification.noise.samples import chi_square_limit
from torchioc.identification.observers import ObserverErrors, ObserverLog, ObserverProblem
from torchioc.identification.private_likelihood import PrivateFit, PrivateModel
from torchioc.numerics.kalman import Array
from torchioc.numerics.linalg import Randomness, unpack
from torchioc.numerics.tolerances import CRITICAL_Z, INTERVAL_Z, LOG_RESOLUTION, SOLVER_TOLERANCE, TINY
from torchioc.request import Request

_SEARCH_STEPS = 10_000  # show where the maxima are
_MOST_DELAY = 64  # samples that "auto" tries
_OPEN_SHARE = 1 / 4  # of the whole cost: a term whose share is known no better than ± this is not determined


def identify_private(request: Request) -> ObserverProblem:
    if request.observed is not None or request.limits is not None:
        raise DataError(
            'observer="private" needs every state in the log, in the model\'s order, and takes no limits. '
            'Leave out observed and the limits. For the outputs and inputs of a rig, use observer="logged".'
        )
    source, design = ObserverLog(request), request.design
    if request.demos.n_inputs:
        source.notes.append(
            "A private observer is fitted to the states alone. The logged inputs were not used."
        )
    with np.errstate(all="ignore"):  # trial points may overflow, and are then rejected
        model, order, sizes, gain = _model(source)
        delay = 0 if design.delay == AUTO else design.delay
        if 2 * delay > source.ages.max():
            raise DataError(f"design.delay is {delay} samples, over half of the longest run. Check it.")
        best, *rivals = _maxima(
            replace(model, delay=delay, compensated=design.compensated is not False), gain
        )
        best, rivals = _without_idle_forces(best), list(map(_without_idle_forces, rivals))
        if design.signal_noise:
            best, rivals = _with_motor_noise(best), []
        if design.delay == AUTO and (late := _likeliest_delay(best)) is not best:
            # A delay must earn its place by a likelihood-ratio test.
            significant = 2 * (late.score - best.score) > chi_square_limit(1)
            best, rivals = (late, []) if significant else (best, [*rivals, late])
        if design.compensated == AUTO and best.model.delay:
            other = best.refitted(replace(best.model, compensated=False))
            other = _likeliest_delay(other) if design.delay == AUTO else other
            best, *rivals = _unrefuted([best, other, *rivals], lambda first, second: False)
        posed = partial(_problem, source, order, sizes)
        return replace(
            posed(best.past_local_maxima()),
            rivals=[lambda fit=fit: replace(posed(fit), is_rival=True) for fit in rivals],
        )


def _model(source: ObserverLog) -> tuple[PrivateModel, Array, Array, Array]:
    """The model; the order of its forms among the terms, and their sizes; and a first gain by regression."""
    (F, G, _), x, request = source.matrices, source.y, source.request
    rows = np.flatnonzero(source.ages[1:])
    before, moves = x[:, rows], x[:, rows + 1] - F @ x[:, rows]
    slopes = np.linalg.lstsq(before.T, moves.T, None)[0].T
    spread = np.diff(x)[:, rows].std(1) + LOG_RESOLUTION * np.abs(x).max(1) + TINY**0.25
    noise = np.hypot((moves - slopes @ before).std(1), SOLVER_TOLERANCE * spread)
    weights = 1 / np.maximum(noise, spread / 100)[:, None]
    gain = -np.linalg.lstsq(weights * G, weights * slopes, None)[0]
    scale = np.sqrt(np.square(before).mean(1)) + spread
    units = np.linalg.norm(gain * scale, axis=1, keepdims=True) / scale
    forms, order, sizes = None, np.zeros(0, int), np.zeros(0)
    if request.terms is not None or request.diagonal:
        signals = np.vstack([before, -gain @ before])
        forms = (
            _forms(source, signals)
            if request.terms is not None
            else np.stack([np.diag(axis) for axis in np.eye(len(signals))])
        )
        sizes = np.einsum("pij,ij->p", forms, signals @ signals.T / len(rows)) + TINY**0.25
        order = np.argsort(~forms[:, len(F) :].any((1, 2)), kind="stable")  # an input's term is held
        forms = (forms / sizes[:, None, None])[order]
    steps = LoggedSteps(F, G, np.vstack([before, moves]), source.ages[rows], 0)
    fade = float(np.exp(-request.discount * (request.design.period or 0)))
    # Noise in an input that moves a single state is that state's process noise.
    forces = np.diag(1 / np.abs(G / noise[:, None]).max(0) / 2)[np.count_nonzero(G, axis=0) > 1]
    return PrivateModel(steps, forms, units, spread, noise, forces, fade), order, sizes, gain


def _forms(source: ObserverLog, signals: Array) -> Array:
    """Each named term as a quadratic form in (x, u) about the setpoint."""
    terms, n, scale = source.request.terms, len(source.y), source.tensor(np.abs(signals).max(1) + TINY**0.25)
    if terms is None or terms.terminal or source.request.demos.context is not None:
        raise DataError(
            "A private observer takes no terminal terms and no context. Make a moving target a state."
        )
    origin = torch.cat([source.setpoint, source.plant.steady_input])

    def values(z: torch.Tensor) -> Any:
        return terms(*(z + origin).tensor_split([n], -1), None, weighted=False)

    tried = scale * Randomness(0, scale.device).normal(4 * len(scale) ** 2, len(scale))
    packed, exact = quadratic_forms(lambda z: values(z) - values(0 * z), tried, scale)  # type: ignore[arg-type]
    forms = unpack(packed.T)
    lowest = torch.linalg.eigvalsh(forms)
    for name, fine in zip(
        terms.names, exact & (lowest[:, 0] > -SOLVER_TOLERANCE * lowest[:, -1]), strict=True
    ):
        if not fine:
            raise DataError(
                f"The term {name!r} is not a sum of squares that is least at the setpoint, which a private "
                "observer needs. Write it as the square of linear functions of x and u."
            )
    if torch.linalg.matrix_rank(forms.sum(0)[n:, n:]) < len(scale) - n or not forms[:, :n].any():
        raise DataError(
            "The terms must weigh the state and every input. Add one for the effort or the error."
        )
    return np.asarray((forms / scale / scale[:, None]).cpu().numpy())


def _maxima(model: PrivateModel, gain: Array) -> list[PrivateFit]:
    """The likeliest expert, then any other maximum that the log does not refute.

    A sharp eye with a slow hand moves much like a poor eye with a quick one, so the search starts from both.
    """
    steps, n = model.steps, len(model.sensor_units)
    longest = int(np.median(steps.ages))  # half of a typical run
    head = replace(
        steps,
        signals=steps.signals[:, :_SEARCH_STEPS],
        ages=steps.ages[:_SEARCH_STEPS],
        burn_in=min(longest // 10, _SEARCH_STEPS // 100),
    )

    def start(boldness: float, blur: float) -> PrivateFit:
        if model.forms is None:
            cost = np.ravel(boldness * gain / model.gain_units)
        else:
            cost = 2 * np.log(boldness) * ~model.forms[1:, n:].any((1, 2))
        point = np.concatenate([cost, np.full(n, np.log(blur)), np.zeros(n + len(model.input_units))])
        return PrivateFit(replace(model, steps=head), point)

    def same(first: PrivateFit, second: PrivateFit) -> bool:
        apart = first.point - second.point
        return bool(
            apart @ first.information @ apart
            < chi_square_limit(len(apart)) * len(first.model.steps.ages) / len(steps.ages)
        )

    starts = (
        max((start(boldness, 3**k) for k in range(-1, 5)), key=lambda fit: fit.score)
        for boldness in (1, 3, 9)
    )
    found = _unrefuted([fit.maximised() for fit in starts], same)
    burn_in = min(max(found[0].expert.memory, head.burn_in), longest)
    return _unrefuted(
        [fit.refitted(replace(model, steps=replace(steps, burn_in=burn_in))) for fit in found], same
    )


def _unrefuted(fits: list[PrivateFit], same: Callable[[PrivateFit, PrivateFit], bool]) -> list[PrivateFit]:
    """The best of `fits`, and those others that differ from it and pass a likelihood-ratio test."""
    kept = [max(fits, key=lambda fit: fit.score)]
    if kept[0].score == -np.inf:
        raise DataError(
            "No expert with an observer gives this log a finite likelihood. Check f, g and the cost."
        )
    for fit in sorted(fits, key=lambda fit: -fit.score)[1:]:
        if 2 * (kept[0].score - fit.score) < chi_square_limit(1) and not any(
            same(each, fit) for each in kept
        ):
            kept.append(fit)
    return kept


def _without_idle_forces(fit: PrivateFit) -> PrivateFit:
    """`fit` without noise in the inputs, unless a Wald or a likelihood-ratio test finds some."""
    model, units = fit.model, fit.model.input_units
    if (
        not len(units)
        or 2 * CRITICAL_Z * np.linalg.norm(model.parts(fit.covariance_root())[3], axis=0).min() < 1
    ):
        return fit
    simpler = PrivateFit(replace(model, input_units=units[:0]), fit.point[: -len(units)]).maximised()
    return simpler if 2 * (fit.score - simpler.score) < chi_square_limit(len(units)) else fit


def _likeliest_delay(fit: PrivateFit) -> PrivateFit:
    """By a pattern search from `fit`, whose step doubles while the likelihood rises, and then halves."""
    most, best, step, growing = min(_MOST_DELAY, int(fit.model.steps.ages.max()) // 4), fit, 1, True

    @cache
    def at(delay: int) -> PrivateFit:
        return (
            fit
            if delay == fit.model.delay
            else PrivateFit(replace(fit.model, delay=delay), best.point).maximised()
        )

    while step:
        near = (
            at(delay) for delay in (best.model.delay + step, best.model.delay - step) if 0 <= delay <= most
        )
        better = next((trial for trial in near if trial.score > best.score), None)
        best, growing = better or best, growing and better is not None
        step = 2 * step if growing else step // 2
    return best


def _with_motor_noise(fit: PrivateFit) -> PrivateFit:
    """The expert's filter is tuned to the mean effort, which is taken from the fit before."""
    point = np.append(fit.point, np.full(len(fit.expert.K), -1.0))
    for _ in range(2):
        fit = PrivateFit(replace(fit.model, effort=fit.expert.squares.mean(0)), point).maximised()
        point = fit.point
    return fit


def _noise_bounds(kind: str, logarithms: Array, errors: Array) -> Array:
    """A Wald interval (2, k) as factors on each noise, on a scale where the likelihood is nearly quadratic.

    That is the variance. For a sensor it is a random walk's Kalman gain, which holds towards 0 and ∞ alike.
    """
    reach, ratio = INTERVAL_Z * errors * [[-1], [1]], np.exp(logarithms)
    if kind != "sensor_noise":
        return np.asarray(np.sqrt((1 + 2 * reach).clip(min=0)))
    gain = 2 / (1 + np.sqrt(1 + 4 * ratio**2))
    gains = (gain - reach * 2 * gain * (1 - gain) / (2 - gain)).clip(0, 1)
    return np.asarray(np.sqrt(1 - gains) / gains / ratio)


def _normalised(logarithms: Array, root: Array) -> tuple[Array, Array]:
    """Weights that sum to 1, and their intervals' half-widths, from a root of the logarithms' covariance."""
    weights = np.exp(logarithms - logarithms.max())
    weights /= weights.sum()
    return weights, INTERVAL_Z * weights * np.linalg.norm(root - (root @ weights)[:, None], axis=0)


@np.errstate(all="ignore")  # a rival is posed late; an open bound divides by zero
def _problem(source: ObserverLog, order: Array, sizes: Array, fit: PrivateFit) -> ObserverProblem:
    model, expert, root, terms = fit.model, fit.expert, fit.profiled_root(), source.request.terms
    (cost, *logarithms), (of_cost, *moves) = model.parts(fit.point), model.parts(root)
    width = INTERVAL_Z * np.linalg.norm(np.tensordot(root, fit.slopes(lambda other: other.L), 1), axis=0)
    bounds = {"observer_gain": np.stack([expert.L - width, expert.L + width])}
    noises: dict[str, Any] = {}
    notes, undetermined, weights = [], [], None
    kinds = {
        "sensor_noise": expert.sensor,
        "process_noise": expert.process,
        "input_noise": expert.force,
        "signal_noise": expert.motor,
    }
    driven = np.sign(model.input_units)
    if len(driven):
        logarithms[2], moves[2] = logarithms[2] @ driven, moves[2] @ driven
    for (kind, values), own, part in zip(kinds.items(), logarithms, moves, strict=True):
        if len(own):
            noises[kind] = source.tensor(values)
            bounds[kind] = values * _noise_bounds(kind, own, np.linalg.norm(part, axis=0))
            notes += _open_noises(source, kind, *bounds[kind])
    if terms is not None:
        back = np.argsort(order)
        cost, of_cost = np.append(0, cost)[back], np.pad(of_cost, ((0, 0), (1, 0)))[:, back]
        weights, width = _normalised(cost - np.log(sizes), of_cost)
        bounds["weights"] = np.stack([weights - width, weights + width]).clip(0, 1)
        open_terms = np.array(terms.names)[_normalised(cost, of_cost)[1] > _OPEN_SHARE]
        undetermined = [f"the weight of {name!r}" for name in open_terms.tolist()]
    residual, correlation, grows = _innovation_tests(expert)
    if grows and model.effort is None:
        notes.append("The motion is noisier where the input is large. Try design.signal_noise=True.")
    by_inputs = fit.slopes(lambda other: other.inputs) / (expert.inputs.std(1, keepdims=True) + TINY)
    gains = expert.K + np.tensordot(orthogonal_draws(root, DRAWS), fit.slopes(lambda other: other.K), 1)
    errors = ObserverErrors(
        gains=source.tensor(gains),
        intervals={name: (source.tensor(low), source.tensor(high)) for name, (low, high) in bounds.items()},
        residual=residual,
        uncertainty=float(np.sqrt(np.square(np.tensordot(root, by_inputs, 1)).sum(0).mean())),
        undetermined=undetermined,
        correlation=correlation,
        converged=fit.converged,
    )
    whole = replace(expert, steps=replace(model.steps, burn_in=0))  # so that all models count the same steps
    inputs = np.zeros((len(expert.K), len(source.ages)))
    inputs[:, np.flatnonzero(source.ages[1:])] = whole.inputs
    observer = replace(source.observer(expert.L, expert.K, False, model.delay, model.compensated), **noises)
    problem = source.problem(observer, errors, source.y, inputs)
    timing = f"design.delay={model.delay}" + f" and design.compensated={model.compensated}" * bool(
        model.delay
    )
    return replace(
        problem,
        notes=[*problem.notes, *notes],
        weights=None if weights is None else source.tensor(weights),
        log_likelihood=whole.log_likelihood,
        deciding=f"Its sensor noise is {', '.join(f'{value:.3g}' for value in expert.sensor)}, at {timing}.",
    )


def _innovation_tests(expert: BeliefFilter) -> tuple[float, float, bool]:
    """What the innovations show beyond chance.

    That is their predictable part beside the input's effect, their largest correlation between two states,
    and whether their size follows the input's.
    """
    steps, innovations = expert.steps, expert.whitened(expert.errors).T
    ages, states = steps.ages[steps.counted] - steps.burn_in, steps.signals[: len(steps.F), steps.counted].T
    signal = np.square(expert.whitened(steps.G @ expert.inputs)).sum(0).mean() + TINY
    correlation = (
        np.abs(np.triu(innovations.T @ innovations, 1)).max() / len(ages) - CRITICAL_Z / len(ages) ** 0.5
    )
    sizes, efforts = (values - values.mean(0) for values in (np.square(innovations), expert.squares))
    grows = score_statistic(efforts, sizes) > chi_square_limit(steps.G.size)
    return (predictable_share(innovations, ages, states) / signal) ** 0.5, max(float(correlation), 0.0), grows


def _open_noises(source: ObserverLog, kind: str, low: Array, high: Array) -> list[str]:
    return [
        f"The log cannot determine the {kind.replace('_', ' ')} of {name}."
        + f" It is above {least:.2g}." * bool(least)
        + f" It is below {most:.2g}." * bool(most < np.inf)
        for name, least, most in zip(
            source.names[kind in ("input_noise", "signal_noise")], low, high, strict=True
        )
        if most and not (least > 0 and most < np.inf)
    ]
