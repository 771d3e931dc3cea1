"""g from a learner's excited record: its increments are regressed on ∫σ_g u, beside a polynomial drift."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchioc.bases import Basis, Polynomial
from torchioc.data.trajectories import Trajectories
from torchioc.data.windows import Velocity, WindowPlan, plan_windows
from torchioc.errors import DataError
from torchioc.identification.learner import informativity
from torchioc.identification.learner.input_features import (
    INDEPENDENT,
    InputFeatures,
    check_input_basis,
    train_basis,
)
from torchioc.identification.learner.polynomials import ScaledMonomials, nested_polynomials
from torchioc.identification.learner.transitions import (
    ModulatingFunction,
    Transitions,
    inverse_bilinear,
    plan_panels,
    refined,
    transitions,
)
from torchioc.identification.least_squares import UNSEEN, CrossValidation, cross_validate
from torchioc.identification.search import early_stopping
from torchioc.models.dynamics import ConstantInput, ExpandedInput, InputDynamics
from torchioc.numerics.linalg import TINY, Randomness, least_squares, positive, ratio, spread_evenly

_MOST_PANELS = 30_000  # a longer record is thinned, which bounds the time and the memory
_MOST_TERMS = 500  # of the drift: admits a cubic in 12 states, and the work grows with their square
_ROWS = 4000  # of one trial regression: eight for each term of the largest drift
_FEWEST_ROWS = 24  # three for each fold
_SPANS = (2, 4, 8, 16, 32, 64, 128, 256)  # panels in a row; more average out more noise
_PATH_ROUNDS = 12  # bounds the iteration between the path and the model, if it does not settle
_TRUSTED = 0.4  # the share of rows, those predicted best, that count in full
_REACH = 8  # rows on each side: enough for a rough size of the residual, and still local
_LEAST_TRUST = INDEPENDENT  # a row's least weight; above zero, because residuals are divided by it
_APPROXIMATE = 0.01  # of the inputs' effect; beyond it σ_g only approximates g
_USELESS = 0.5  # a relative error beyond which g is no estimate


@dataclass(frozen=True)
class InputEstimate:
    g: InputDynamics
    weights: Tensor  # W_g, (m, L_g)
    windows: WindowPlan  # the learner's motion, with the span that its noise needs
    variants: list[InputDynamics]  # their deviations from g are draws of its error
    error: float  # relative, in normalised units
    lack_of_fit: float  # the share of the input's effect that σ_g cannot express
    drift_rows: Callable[
        [InputDynamics], tuple[ScaledMonomials, Tensor, Tensor]
    ]  # to fit the drift beside a g


@dataclass(frozen=True)
class _InputFit:
    combine: ModulatingFunction
    fit: CrossValidation
    weights: Tensor  # (1 + draws, m, L_g)
    values: Tensor  # (1 + draws, ...), the normalised g at some of the learner's states

    @property
    def spread(self) -> float:
        return ratio(self.values[1:] - self.values[0], self.values[0]) / (len(self.values) - 1) ** 0.5

    def distance(self, other: "_InputFit") -> float:
        return ratio(self.values[0] - other.values[0], self.values[0])


class _InputSearch:
    """The choices behind an estimate: the drift's terms, the filter on the rows, and the path in a step."""

    def __init__(
        self, record: Trajectories, g: ExpandedInput, scale: Tensor, seed: int, least_trust: float
    ) -> None:
        self.least_trust = least_trust
        self.g, self.scale, self.input_scale = g, scale, positive(record.u.abs().amax(0))
        self.visited = spread_evenly(record.x, 300)
        box = (2 * Randomness(seed, scale.device).uniform(3000, len(scale)) - 1) * scale
        self.region = torch.cat([spread_evenly(record.x, 3000), *([] if g.basis.learnable else [box])])
        check_input_basis(g, self.region)
        self.features = InputFeatures.spanning(g, self.region)
        self.plan = plan_panels(record, _MOST_PANELS)
        self.terms, self.span, self.pieces = next(nested_polynomials(record.x, 0)), 1, 1
        self.fewest = max(
            _FEWEST_ROWS, 2 * (len(self.terms) + self.features.mixing.shape[1] * record.n_inputs)
        )
        if len(self.plan) < self.fewest:
            raise DataError(
                f"The learner has too few samples: they make {len(self.plan)} windows, and this input_basis "
                f"needs {self.fewest}. Record for longer, or use an input_basis with fewer terms."
            )
        self.most = max(_ROWS, 4 * self.fewest)
        self.follow(None)
        self.trust = scale.new_ones(len(self.panels))

    def follow(self, velocity: Velocity | None) -> None:
        self.panels = transitions(self.plan, velocity, self.pieces)
        self.input_terms = self.panels.integrals(self.features)
        self.drift = _drift_rows(self.panels, self.terms)

    def trial(self, combine: ModulatingFunction) -> _InputFit:
        combine = combine.trusting(self.trust)
        fit = cross_validate(
            *map(combine, (self.input_terms, self.panels.increments / self.scale, self.drift))
        )
        weights = self.features.solve(fit, self.scale)
        values = torch.stack([self.g.reweighted(draw)(self.visited) for draw in weights])
        return _InputFit(combine, fit, weights, values * self.input_scale / self.scale[:, None])

    def choose_terms(self) -> None:
        """Add terms until the typical held-out residual stops falling, and set the trust in each row.

        A polynomial follows the drift well where states are dense, and badly on a few far excursions. Under
        feedback its errors there pass for an effect of the input, so poorly predicted rows count less.
        """
        whole = self.panels.taper(self.span, self.most)
        panels, combine = self.panels.restricted(whole)
        inputs, targets = combine(panels.integrals(self.features)), combine(panels.increments / self.scale)
        exact = UNSEEN * float(targets.square().sum(1).mean().sqrt())
        nested = nested_polynomials(
            self.plan.record.x, min(_MOST_TERMS, len(whole) // (4 * min(self.span, 4)))
        )

        def scored(trust: Tensor) -> Iterator[tuple[float, tuple[ScaledMonomials, Tensor]]]:
            for terms in chain([self.terms], (terms for terms in nested if len(terms) > len(self.terms))):
                drift = combine(_drift_rows(panels, terms))
                for _ in range(1 + (self.least_trust < 1)):
                    fit = cross_validate(*(trust[:, None] * rows for rows in (inputs, targets, drift)))
                    power = avg_pool1d(
                        fit.held_out.square().sum(1)[None], 2 * _REACH + 1, 1, _REACH, False, False
                    )
                    sizes = (power[0].sqrt() / trust).clamp(min=exact / 100 + TINY)
                    trust = (2 * sizes.quantile(_TRUSTED) / sizes).clamp(min=self.least_trust, max=1)
                yield float(sizes.log().mean().exp()), (terms, trust)

        self.terms, chosen = early_stopping(scored(whole.middle(self.trust)), 0.95, 2, exact)
        panel_numbers = torch.arange(len(self.panels), device=chosen.device)
        nearest = torch.searchsorted(whole.middle(panel_numbers), panel_numbers).clamp(max=len(whole) - 1)
        self.trust, self.drift = chosen[nearest], _drift_rows(self.panels, self.terms)

    def choose_filter(self) -> tuple[_InputFit, float]:
        """The trial of least error, and that error.

        Noise biases short filters without showing in their spread, above all where it was fed back into the
        input. That bias is taken to be their distance from longer filters, beyond what chance explains.
        """
        filters = [self.panels.contrast(self.most), self.panels.taper(1, self.most)]
        filters += [self.panels.taper(span, self.most) for span in _SPANS]
        trials: list[_InputFit] = []
        for combine in filters:
            span = len(combine.kernel)
            if span == 1 or len(combine) >= min(span, 4) * (self.fewest + len(self.terms)):
                trials.append(self.trial(combine))
                spreads = [trial.spread for trial in trials]
                if (span == 1 and spreads[-1] < UNSEEN) or spreads[-1] > 10 * min(spreads[1:], default=1):
                    break
        errors = []
        for k, trial in enumerate(trials):
            excess = [trial.distance(longer) ** 2 - (2.5 * longer.spread) ** 2 for longer in trials[k:]]
            # Noise that is absent from the residual cannot be the cause, so the longer filter is at fault.
            possible = ratio(trial.fit.residual, trial.fit.projections[0]) ** 2
            errors.append((trial.spread**2 + min(max(0.0, *excess), possible)) ** 0.5)
        error, chosen = min(zip(errors, trials, strict=True), key=lambda pair: pair[0])
        self.span = len(chosen.combine.kernel) if chosen.combine.kernel.min() > 0 else 1
        return chosen, error

    def drift_rows(self, g: InputDynamics) -> tuple[ScaledMonomials, Tensor, Tensor]:
        """The drift's terms, their integrals, and what `g` leaves of the increments for them to explain."""
        combine = self.panels.taper(self.span, self.most).trusting(self.trust.sqrt())
        unforced = self.panels.increments - self.panels.integrals(g.apply_to)
        return self.terms, combine(self.drift), combine(unforced)

    def model(self, trial: _InputFit) -> Velocity:
        g = self.g.reweighted(trial.weights[0])
        terms, columns, unforced = self.drift_rows(g)
        return partial(_velocity, terms.weighted(least_squares(columns, unforced, UNSEEN)), g)

    def resolve_fast_poles(self) -> None:
        """Start the path from a linear model where the step is long beside the fastest pole."""
        combine, record = self.panels.taper(self.span, self.most), self.plan.record
        rows = self.panels.integrals(lambda x, u: torch.cat([x, u, torch.ones_like(u[..., :1])], -1))
        chord = least_squares(combine(rows), combine(self.panels.increments))[:-1].T
        linear, self.pieces = inverse_bilinear(chord, float(record.t.diff()[self.plan.starts].median()))
        if self.pieces > 1:
            self.plan, before = plan_panels(record, max(_MOST_PANELS // self.pieces, self.most)), self.plan
            self.trust = self.trust[
                torch.searchsorted(before.starts, self.plan.starts).clamp(max=len(before) - 1)
            ]
        self.follow(lambda x, u: torch.cat([x, u], -1) @ linear.T)

    def settle_path(self, trial: _InputFit) -> float:
        """Let the path within held steps follow the fitted model until g stays put. Returns its last move."""
        for _ in range(_PATH_ROUNDS if self.plan.record.held else 0):
            self.follow(self.model(trial))
            previous, trial = trial, self.trial(trial.combine)
            if trial.distance(previous) < max(trial.spread, UNSEEN):
                break
        return trial.distance(previous) if self.plan.record.held else 0.0

    def train(self, trial: _InputFit) -> None:
        nodes = self.panels.x.shape[1] * min(len(trial.combine.kernel), 4)
        most = max(4 * self.most // nodes, 4 * len(self.terms)) if self.span == 1 else len(trial.combine)
        panels, combine = self.panels.restricted(trial.combine.thinned(most))
        train_basis(self.g, panels, combine, combine(_drift_rows(panels, self.terms)), self.scale)
        self.features = InputFeatures.spanning(self.g, self.region)
        self.input_terms = self.panels.integrals(self.features)

    def missed_share(self, trial: _InputFit) -> float:
        combine, g = trial.combine.trusting(torch.ones_like(self.trust)), self.g.reweighted(trial.weights[0])
        pushed, inputs = combine(self.panels.integrals(g.apply_to)), self.panels.integrals(lambda x, u: u)
        motion = torch.cat([combine(self.panels.increments) - pushed, pushed], 1) / self.scale.repeat(2)
        x = combine.middle(self.panels.x).mean(1)
        return informativity.missed_share(x, combine(inputs), combine(self.drift), *motion.chunk(2, 1))


def _velocity(f: torch.nn.Module, g: InputDynamics, x: Tensor, u: Tensor) -> Tensor:
    return f(x) + g.apply_to(x, u)


def _is_constant(basis: Basis) -> bool:
    return isinstance(basis, Polynomial) and basis.monomials == [()]


def _drift_rows(panels: Transitions, terms: ScaledMonomials) -> Tensor:
    return panels.integrals(lambda x, u: terms(x))


@torch.no_grad()
def estimate_input_dynamics(
    learner: Trajectories, basis: Basis, setpoint: Tensor, state_scale: Tensor, seed: int
) -> InputEstimate:
    """gᵀ = W_g σ_g from a `learner` measured from the setpoint. A learnable `basis` is trained on a copy."""
    g = ExpandedInput(copy.deepcopy(basis), state_scale.new_zeros(0), setpoint)
    estimate = _estimate(
        _InputSearch(learner, g, state_scale, seed, 1.0 if basis.learnable else _LEAST_TRUST)
    )
    if estimate.lack_of_fit > _APPROXIMATE and not basis.learnable and not _is_constant(basis):
        # A σ_g that only approximates g should do so everywhere, and not only where the drift is known best.
        # A constant is the exception: it goes with a quadratic cost, which needs g near the setpoint.
        even = _estimate(_InputSearch(learner, g, state_scale, seed, 1.0))
        estimate = min(estimate, even, key=lambda found: found.lack_of_fit)
    if not estimate.error < _USELESS:
        raise DataError(
            f"The learner's inputs are not excited enough: g is uncertain by {estimate.error:.0%}, because "
            f"what they do apart from feedback is lost in the noise or the drift. {informativity.CURE}"
        )
    return estimate


def _estimate(search: _InputSearch) -> InputEstimate:
    learner, g, basis = search.plan.record, search.g, search.g.basis
    informativity.check_inputs_are_probed(learner)
    search.choose_terms()
    search.choose_filter()
    if learner.held:
        search.resolve_fast_poles()
    if search.span > 1:
        search.choose_terms()
    trial, _ = search.choose_filter()
    if basis.learnable:
        search.settle_path(trial)
        search.train(search.trial(trial.combine))
        search.choose_terms()
        trial, _ = search.choose_filter()
    else:
        informativity.check_basis_is_excited(search.features, trial.fit, search.input_scale)
    g.requires_grad_(False)
    unsettled = search.settle_path(trial)
    if learner.held and search.trial(trial.combine).spread > INDEPENDENT:
        # Errors of the path hid those of the drift until now.
        search.choose_terms()
        unsettled = search.settle_path(search.trial(trial.combine))
    trial, error = search.choose_filter()
    error = max(error, unsettled, TINY)
    forms: list[InputDynamics] = [g.reweighted(weights) for weights in trial.weights]
    if _is_constant(basis):
        forms = [ConstantInput(weights.T) for weights in trial.weights]
    windows = plan_windows(learner, search.span)
    if learner.held:
        velocity = search.model(trial)
        record = refined(learner, velocity, search.pieces)[0] if search.pieces > 1 else learner
        windows = replace(plan_windows(record, search.span * search.pieces), velocity=velocity)
    return InputEstimate(
        forms[0], trial.weights[0], windows, forms[1:], error, search.missed_share(trial), search.drift_rows
    )
