"""The whole plant from a learner's excited log, for problems that are fitted by planning again."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchioc.bases import Context, Polynomial
from torchioc.bases.resolve import build_basis
from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError
from torchioc.identification.completion import peak
from torchioc.identification.learner import informativity
from torchioc.identification.learner.input_regression import estimate_input_dynamics
from torchioc.identification.learner.polynomials import ScaledMonomials, nested_polynomials
from torchioc.identification.learner.probing import learner_log
from torchioc.identification.least_squares import FOLDS, cross_validate
from torchioc.identification.search import early_stopping
from torchioc.models.dynamics import InputDynamics, PolynomialMap
from torchioc.models.plant import PlantModel
from torchioc.numerics.linalg import least_squares, spread_evenly
from torchioc.numerics.tolerances import ROUNDOFF
from torchioc.request import Request
from torchioc.systems import DiscreteSystem

_MOST_ROWS, _MOST_TERMS = 6000, 500  # a regression of this size takes about a second
_ROWS_PER_TERM = 4  # with fewer, a polynomial swings between the samples
_GAIN = 0.9  # each richer model must cut the held-out residual to this share, or chance could explain it
_EXACT = 100 * ROUNDOFF  # of the states' range: rounding
_SIGNIFICANT = 3.5  # standard errors: Student's quantile at 1 %, for the jackknife's seven degrees of freedom


class LearnedPlant(NamedTuple):
    plant: PlantModel
    variants: list[PlantModel]  # their deviations from `plant` are draws of its error
    W_g: Tensor | None = None


def learn_plant(
    request: Request, setpoint: Tensor, steady: Tensor | None, pose: Callable[..., PlantModel]
) -> LearnedPlant:
    """`pose(g, f, steady_input=)` checks and centres a model. No `steady` asks for an equilibrium."""
    trim = setpoint.new_zeros(request.n_inputs) if steady is None else steady
    log, period = learner_log(request, request.demos, setpoint, trim), request.design.period
    inputs: list[Any] = [None] * (1 + FOLDS)
    steps = log.t.diff()
    stepped = period and ((steps[steps > 0] / period - 1).abs() < 1e-3).all()
    if request.g is None and request.f is None and stepped:
        W_g, maps = None, _step_maps(log)
    else:
        centred, scale = log.with_values(log.x - setpoint, log.u), peak(log.x - setpoint)
        known = None if request.g is None else pose(request.g, None).g
        choice = request.input_basis if known is None else lambda x: known(x - setpoint).mT
        basis = build_basis(choice, Context("input", scale, log.state_names, request.seed))
        estimate = estimate_input_dynamics(centred, basis, setpoint, scale, request.seed)
        inputs = [estimate.g, *estimate.variants] if known is None else [known] * len(inputs)
        W_g = estimate.weights if known is None else None
        if request.f is not None:
            first = pose(inputs[0], request.f, steady_input=steady, g_error=estimate.error)
            return LearnedPlant(
                first, [pose(g, request.f, steady_input=first.steady_input) for g in inputs[1:]], W_g
            )
        maps = [_fitted_maps(*estimate.drift_rows(g), setpoint)[draw] for draw, g in enumerate(inputs)]
    held = _settled(maps, inputs, setpoint, steady, len(log.input_names))
    plants = [
        pose(g, f, steady_input=held)
        if g is not None
        else pose(DiscreteSystem(f, log.n_states, log.n_inputs, period or 0.0), None, steady_input=held)
        for g, f in zip(inputs, maps, strict=True)
    ]
    return LearnedPlant(plants[0], plants[1:], W_g)


def _step_maps(log: Trajectories) -> list[PolynomialMap]:
    """x⁺ as a polynomial in x and u, which assumes neither a hold nor any other rule of integration."""
    informativity.check_inputs_are_probed(log)
    rows = spread_evenly((log.t.diff() > 0).nonzero()[:, 0], _MOST_ROWS)
    z, after, scale = torch.cat([log.x, log.u], 1)[rows], log.x[rows + 1], peak(log.x)
    if len(rows) < (fewest := FOLDS * _ROWS_PER_TERM + z.shape[1]):
        raise DataError(f"The learner has {len(rows)} steps, and needs at least {fewest}. Record for longer.")
    n, most = log.n_states, min(_MOST_TERMS, len(rows) // _ROWS_PER_TERM)
    joint = list(nested_polynomials(z, most // 2))

    def best(pairs: Iterable[tuple[ScaledMonomials, ScaledMonomials]]) -> ScaledMonomials:
        """Each pair gives the terms that hold only states, and those that hold an input."""
        unions = (
            [e for e in drift.exponents if not any(e[n:])] + [e for e in both.exponents if any(e[n:])]
            for drift, both in pairs
        )
        padded = ([e + [0] * (z.shape[1] - len(e)) for e in union] for union in unions)
        models = (ScaledMonomials(Polynomial(terms=exponents), z) for exponents in padded)
        errors = ((cross_validate(terms(z), after / scale).held_out, terms) for terms in models)
        # An odd function gains nothing from one even degree.
        return early_stopping(
            ((float(e.square().mean().sqrt()), terms) for e, terms in errors), _GAIN, 3, _EXACT
        )

    # Plants are far more nonlinear in their states than in their inputs, so the two degrees rise in turn.
    chosen = joint[0]
    for _ in range(2):
        drift = best((terms, chosen) for terms in nested_polynomials(z[:, :n], most))
        chosen = best((drift, terms) for terms in joint)
    return _fitted_maps(chosen, chosen(z), after, 0 * z[0])


def _fitted_maps(
    terms: ScaledMonomials, columns: Tensor, targets: Tensor, origin: Tensor
) -> list[PolynomialMap]:
    """The least-squares fit, and then the jackknife's draws. `terms` start at `origin`."""
    fit = cross_validate(columns, targets)
    weights = least_squares(fit.factor, torch.cat(list(fit.projections), 1)).chunk(1 + FOLDS, 1)
    return [terms.weighted(own.clone(), origin) for own in weights]


def _settled(
    maps: list[PolynomialMap],
    inputs: list[InputDynamics | None],
    setpoint: Tensor,
    steady: Tensor | None,
    m: int,
) -> Tensor:
    """The steady input. If the setpoint is an equilibrium under it, `maps` are shifted to make it exact."""

    def imbalance(draw: int, u: Tensor) -> Tensor:
        f, g = maps[draw], inputs[draw]
        return f(setpoint, u) - setpoint if g is None else f(setpoint) + g.apply_to(0 * setpoint, u)

    def is_chance(u: Tensor) -> bool:
        first, *others = (imbalance(draw, u) for draw in range(len(maps)))
        error = (torch.stack(others) - first).square().mean(0).sqrt()
        return bool((first.abs() <= _SIGNIFICANT * error + _EXACT * maps[0].weights.norm(dim=0)).all())

    u = setpoint.new_zeros(m) if steady is None else steady
    if steady is None and setpoint.any():
        for _ in range(3):  # one is exact where the plant is affine in u
            slopes = torch.autograd.functional.jacobian(lambda u: imbalance(0, u), u)
            u = u - least_squares(slopes, imbalance(0, u)[:, None])[:, 0]
    if steady is None or is_chance(u):
        for draw, fitted in enumerate(maps):
            fitted.weights[0] -= imbalance(draw, u)
    return u
