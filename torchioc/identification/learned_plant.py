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
from torchioc.identification.learner.ladder import Terms, ladder
from torchioc.identification.learner.probing import Probing, record_learner
from torchioc.identification.learner.regression import FOLDS, leave_out, orthonormal, unexplained, without
from torchioc.models.given import PlantModel
from torchioc.models.input_dynamics import InputDynamics
from torchioc.models.polynomial_map import PolynomialMap
from torchioc.numerics.linalg import least_squares, spread_evenly
from torchioc.request import Request
from torchioc.systems import DiscreteSystem

_MOST_ROWS, _MOST_TERMS = 6000, 500  # a regression of this size takes about a second
_ROWS_PER_TERM = 4  # with fewer, a polynomial swings between the samples
_GAIN = 0.9  # each richer rung must cut the held-out residual to this share, or chance could explain it
_EXACT = 1e-10  # of the states' range: rounding
_SIGNIFICANT = 3.5  # standard errors: Student's quantile at 1 %, for the jackknife's seven degrees of freedom


class LearnedPlant(NamedTuple):
    plant: PlantModel
    variants: list[PlantModel]  # their deviations from `plant` are draws of its error
    W_g: Tensor | None = None


def learn_plant(
    request: Request, setpoint: Tensor, steady: Tensor | None, pose: Callable[..., PlantModel]
) -> LearnedPlant:
    """`pose(g, f, steady_input=)` checks and centres a model. No `steady` asks for an equilibrium."""
    log, period = _excited_log(request, setpoint, steady), request.design.period
    inputs: list[Any] = [None] * (1 + FOLDS)
    if request.g is None and request.f is None and period and _steps_by(log, period):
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
        maps = [_polynomial(*estimate.drift_rows(g), setpoint, draw) for draw, g in enumerate(inputs)]
    held = _settled(maps, inputs, setpoint, steady, len(log.input_names))
    plants = [
        pose(g, f, steady_input=held)
        if g is not None
        else pose(DiscreteSystem(f, log.n_states, log.n_inputs, period or 0.0), None, steady_input=held)
        for g, f in zip(inputs, maps, strict=True)
    ]
    return LearnedPlant(plants[0], plants[1:], W_g)


def _excited_log(request: Request, setpoint: Tensor, steady: Tensor | None) -> Trajectories:
    learner, demos, sizes = request.learner, request.demos, (request.n_states, request.n_inputs)
    if not isinstance(learner, Trajectories):
        if request.observed is not None or not demos.n_inputs:
            raise DataError(
                "A plant is probed about the expert's states and inputs, and this log lacks some of them. "
                "Record an excited run yourself, and pass those Trajectories as learner."
            )
        probing = learner if isinstance(learner, Probing) else Probing(learner)
        trim = 0 * demos.u[0] if steady is None else steady
        learner = record_learner(probing, demos, setpoint, trim, request.limits, request.seed)
    if (learner.n_states, learner.n_inputs) != sizes:
        raise DataError(
            f"The learner has {learner.n_states} states and {learner.n_inputs} inputs, but the model has "
            f"{sizes[0]} and {sizes[1]}. Log all of them in the learner, in the model's order."
        )
    x, u = learner.x.to(setpoint.device), learner.u.to(setpoint.device)
    return learner.with_values(x, u if request.limits is None else torch.clamp(u, *request.limits))


def _steps_by(log: Trajectories, period: float) -> bool:
    steps = log.t.diff()
    return bool(((steps[steps > 0] / period - 1).abs() < 1e-3).all())


def _step_maps(log: Trajectories) -> list[PolynomialMap]:
    """x⁺ as a polynomial in x and u, which assumes neither a hold nor any other rule of integration."""
    informativity.check_inputs_are_probed(log)
    rows = spread_evenly((log.t.diff() > 0).nonzero()[:, 0], _MOST_ROWS)
    z, after, scale = torch.cat([log.x, log.u], 1)[rows], log.x[rows + 1], peak(log.x)
    if len(rows) < (fewest := FOLDS * _ROWS_PER_TERM + z.shape[1]):
        raise DataError(f"The learner has {len(rows)} steps, and needs at least {fewest}. Record for longer.")
    n, most = log.n_states, min(_MOST_TERMS, len(rows) // _ROWS_PER_TERM)
    joint = list(ladder(z, most // 2))

    def best(candidates: Iterable[Terms]) -> Terms:
        scored: list[tuple[float, Terms]] = []
        for terms in candidates:
            error = float(unexplained(terms(z), after / scale).square().mean().sqrt())
            scored.append((error / _GAIN ** len(scored), terms))
            least = min(range(len(scored)), key=lambda i: scored[i][0])
            # An odd function gains nothing from one even degree.
            if error < _EXACT or len(scored) - least > 2:
                break
        return scored[least][1]

    # Plants are far more nonlinear in their states than in their inputs, so the two degrees climb in turn.
    chosen = joint[0]
    for _ in range(2):
        drift = best(_union(terms, chosen, n) for terms in ladder(z[:, :n], most))
        chosen = best(_union(drift, terms, n) for terms in joint)
    return [_polynomial(chosen, chosen(z), after, 0 * z[0], draw) for draw in range(1 + FOLDS)]


def _union(drift: Terms, joint: Terms, n: int) -> Terms:
    """The terms of `drift` that hold only the `n` states, and those of `joint` that hold an input."""
    monomials = [term for term in drift.monomials.monomials if all(i < n for i in term)]
    monomials += [term for term in joint.monomials.monomials if any(i >= n for i in term)]
    size = len(joint.centre)
    context = Context("input", joint.radius, [str(i) for i in range(size)])
    return Terms(Polynomial(terms=_exponents(monomials, size)).build(context), joint.centre, joint.radius)


def _exponents(monomials: list[tuple[int, ...]], size: int) -> list[list[int]]:
    return [[term.count(i) for i in range(size)] for term in monomials]


def _polynomial(terms: Terms, columns: Tensor, targets: Tensor, origin: Tensor, draw: int) -> PolynomialMap:
    """The least-squares fit, or for `draw` ≥ 1 that draw of the jackknife. `terms` start at `origin`."""
    basis = orthonormal(columns)
    along = basis.T @ targets
    if draw:
        shifts = leave_out(basis, without(basis, targets))[1]
        along = along + (FOLDS - 1) ** 0.5 * (shifts[draw - 1] - shifts.mean(0))
    exponents = _exponents(terms.monomials.monomials, len(origin))
    weights = least_squares(basis.T @ columns, along)
    return PolynomialMap(
        torch.tensor(exponents, device=origin.device), terms.centre + origin, terms.radius, weights
    )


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
