"""The linear loop of a controller that pays for changing its input, and so feeds back its previous one.

The previous input carries the noise of the log into the regressors. So the loop is found by instrumental
variables (two-stage least squares), with earlier samples as the instruments.
"""

import warnings
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchioc.bases import Context, Polynomial
from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError
from torchioc.identification.feedback import sampled_matrices
from torchioc.identification.least_squares import ROUNDING, LinearRegression, StageValues, span_of
from torchioc.identification.loop import LinearLoop
from torchioc.identification.policy.identify import IdentifiedPolicy
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.functions import Expansion
from torchioc.models.plant import PlantModel
from torchioc.numerics.linalg import Randomness, eye, ratio
from torchioc.numerics.tolerances import CRITICAL_Z, LOG_RESOLUTION, SOLVER_TOLERANCE
from torchioc.problem import Problem
from torchioc.systems.sampling import zero_order_hold

_DRAWS = 32  # they give a standard error to an eighth of itself
_PASSES = 3  # on an uneven clock. Each shrinks its error by (pole·step)² or more
_LAGS = 4  # of the instruments; each further one averages less noise away, and adds bias


@dataclass(frozen=True, eq=False, kw_only=True)
class RateProblem(Problem):
    """`loop` holds the plant, and a gain K on (x, previous u). It gives u, or in continuous time u'."""

    loop: LinearLoop
    draws: dict[str, list[LinearLoop]] = field(default_factory=dict)  # of its error, by source
    lack_of_fit: StageValues = StageValues(0.0, 0.0)  # beyond white noise  # noqa: RUF009
    coverage: float = 1.0  # of the weakest direction of (x, previous u), beside the strongest
    feedback: IdentifiedPolicy | None = None  # these three are there if a log is
    logged: Trajectories | None = None
    fitted: Tensor | None = None  # the input that the gain gives at each sample, or NaN

    @staticmethod
    def around(problem: Problem, loop: LinearLoop) -> "RateProblem":
        if not all(
            isinstance(basis, Polynomial) and basis.quadratic
            for basis in (problem.value_basis, problem.cost_basis)
        ):
            raise DataError(
                "On an endless horizon, a rate penalty goes with quadratic bases. Leave out value_basis and "
                "cost_basis, or declare a design.horizon, or pass Design(rate=False)."
            )
        return RateProblem(**{f.name: getattr(problem, f.name) for f in fields(Problem) if f.init}, loop=loop)

    @cached_property
    def wide_basis(self) -> Polynomial:
        """σ_V, which spans the previous input too."""
        names = [*self.state_names, *(f"previous {name}" for name in self.input_names)]
        return Polynomial(2).build(Context("value", torch.cat([self.state_scale, self.input_scale]), names))

    def new_model(self) -> BaseCostModel:
        model, zeros = super().new_model(), self.state_scale.new_zeros(len(self.wide_basis.monomials))
        model.V = Expansion(self.wide_basis, nn.Parameter(zeros))
        return model

    def with_bases_of(self, model: BaseCostModel) -> Self:
        return self


class _Slopes(NamedTuple):
    """Of targets ≈ features·slopesᵀ."""

    values: Tensor  # (1 + 2·_DRAWS, targets, features): the estimate, then under noise and under lack of fit
    lack_of_fit: float
    coverage: float


def follows_state_alone(problem: Problem, policy: IdentifiedPolicy) -> bool:
    """Whether the inputs are exactly linear in the states, so that the simplest S is zero."""
    x, u = problem.demos.x[policy.rows], problem.demos.u[policy.rows] / problem.input_scale
    return ratio(span_of(x).residuals(u), u) < LOG_RESOLUTION


def identify_rate(problem: Problem, policy: IdentifiedPolicy, acted: Tensor) -> RateProblem:
    """`problem.demos` has the inputs that answered each state, and `acted` those that moved the plant."""
    demos, period, (n, m) = problem.demos, problem.design.period, problem.g(problem.state_scale).shape
    t, w, gaps = demos.t, torch.cat([demos.x, demos.u], 1), demos.t.diff(prepend=demos.t[:1])
    linked = gaps > 0  # to the sample before
    linked[1:] &= True if policy.kinks is None else ~policy.kinks[:-1]
    rows, steps = policy.rows[linked[policy.rows]], linked.nonzero()[:, 0]
    h, scale = float(gaps[steps].cpu().median()), torch.cat([problem.state_scale, problem.input_scale])
    plant = PlantModel(problem.g, problem.f, problem.step, problem.steady_input)
    B, fitted = problem.g(0 * problem.state_scale), torch.full_like(demos.u, torch.nan)
    if policy.record.held or period is not None:
        seen = torch.cat([demos.x[rows], demos.u[rows - 1]], 1)
        gain = _regressed(seen, demos.u[rows] - demos.u[rows - 1], t[rows], 1, scale, problem.input_scale)
        fitted[rows] = demos.u[rows - 1] + seen @ gain.values[0].T
        between = t[rows].diff()
        gains = -gain.values / float(between[between > 0].cpu().median())
        gains = gains if period is None else -gain.values - pad(eye(m, w), (n, 0))
        drift = gain._replace(lack_of_fit=0.0) if problem.f else _held_drift(problem, policy, acted, steps, h)
    else:
        middle, rates = (w[rows] + w[rows - 1]) / 2, (w[rows] - w[rows - 1]) / gaps[rows, None]
        gain = _regressed(middle, rates, t[rows], 2, scale, scale)
        for _ in range(_PASSES * bool((gaps[rows] / h - 1).abs().max() > SOLVER_TOLERANCE)):
            uneven = _unevenness(_generators(gain.values[:1], h)[0], w[rows - 1], gaps[rows], h)
            gain = _regressed(middle, rates - uneven, t[rows], 2, scale, scale)
        fitted[rows] = demos.u[rows - 1] + gaps[rows, None] * middle @ gain.values[0, n:].T
        closed = _generators(gain.values, h)
        gains, wrong = -closed[:, n:], (closed[:, :n, n:] - B) * problem.input_scale / scale[:n, None]
        # The log shows g as well, and a given one that is wrong beyond its error is a lack of fit.
        spread = float((wrong[1 : 1 + _DRAWS] - wrong[0]).norm()) / _DRAWS**0.5
        size = float((B * problem.input_scale / scale[:n, None]).norm())
        excess = max(float(wrong[0].norm()) - CRITICAL_Z * spread, 0.0) / size
        drift = gain._replace(values=closed[:, :n, :n], lack_of_fit=excess * (problem.f is None))
    if problem.f is not None:
        plants = [plant.linearised(n)] * len(gains)
    else:
        C = policy.integrated
        plants = [(A, B) if period is None else sampled_matrices(A, B, period, C) for A in drift.values]
    loop, *others = (LinearLoop(*matrices, K, period) for matrices, K in zip(plants, gains, strict=True))
    return replace(
        RateProblem.around(problem, loop),
        draws={"noise": others[:_DRAWS], "lack of fit": others[_DRAWS:]},
        lack_of_fit=StageValues(gain.lack_of_fit, drift.lack_of_fit),
        coverage=gain.coverage,
        feedback=policy,
        fitted=fitted,
    )


def _held_drift(
    problem: Problem, policy: IdentifiedPolicy, acted: Tensor, steps: Tensor, h: float
) -> _Slopes:
    """A, from Δx/Δt = A_T·(mean of x) + B_T·u. That bilinear (Tustin) form is exact for even steps."""
    C, t = policy.integrated, problem.demos.t
    n = len(problem.state_scale) if C is None else C.shape[1]
    x, u, scale = problem.demos.x[:, :n], acted[steps - 1], problem.state_scale[:n]
    middle, rates = (
        (x[steps] + x[steps - 1]) / 2,
        (x[steps] - x[steps - 1]) / (t[steps] - t[steps - 1])[:, None],
    )
    # B_T depends on A only in the second order of h, so an estimate without g is good enough to give it.
    scales = torch.cat([scale, problem.input_scale])
    free = _regressed(torch.cat([middle, u], 1), rates, t[steps], 2, scales, scale).values[:1, :, :n]
    A, B = _generators(free, h)[0], problem.g(0 * problem.state_scale)[:n]
    (F, G), whole = zero_order_hold(A, B, h), pad(torch.cat([A, B], 1), (0, 0, 0, B.shape[1]))
    uneven = _unevenness(whole, torch.cat([x[steps - 1], u], 1), t[steps] - t[steps - 1], h)[:, :n]
    pushed = u @ torch.linalg.solve(F + eye(n, F), 2 / h * G).T + uneven
    found = _regressed(middle, rates - pushed, t[steps], 2, scale, scale, rates)
    A = _generators(found.values, h)
    return found._replace(
        values=A if C is None else pad(torch.cat([A, C.expand(len(A), -1, -1)], 1), (0, len(C)))
    )


def _unevenness(M: Tensor, before: Tensor, gaps: Tensor, h: float) -> Tensor:
    """What the bilinear form of w' = Mw at the step `h` misses of Δw/Δt over `gaps` from `before`."""
    flow, identity = torch.linalg.matrix_exp(M * h), eye(len(M), M)
    slopes = torch.linalg.solve_ex(flow + identity, 2 / h * (flow - identity)).result
    after = (torch.linalg.matrix_exp(M * gaps[:, None, None]) @ before[..., None])[..., 0]
    return ((after - before) / gaps[:, None] - (after + before) / 2 @ slopes.T).nan_to_num(0, 0, 0)


def _generators(slopes: Tensor, h: float) -> Tensor:
    """The matrices of the continuous systems whose bilinear forms at the step `h` are `slopes`."""
    identity = eye(slopes.shape[-1], slopes)
    flows = torch.linalg.solve_ex(identity - h / 2 * slopes, identity + h / 2 * slopes).result
    return torch.stack([matrix_logarithm(flow) for flow in flows.nan_to_num(1, 1, 1)]) / h


def matrix_logarithm(flow: Tensor) -> Tensor:
    """Its real part, which is all of it unless a mode changes its sign from one sample to the next."""
    from scipy.linalg import logm

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the residual of the fit tells of a poor logarithm
        return flow.new_tensor(np.real(logm(flow.cpu().numpy())))


def _resampled(residuals: Tensor, run: Tensor, random: Randomness) -> Tensor:
    """A bootstrap draw that keeps their autocorrelation, as the sum of two that each miss something.

    A circular shift misses the noise of a run's first sample, which meets the large states of a start. Whole
    runs in each other's places keep that, but the fit has absorbed much of it. On a cart with 1 % noise,
    either draw alone gave intervals that the gain's error exceeded in three logs of four.
    """
    lengths = torch.bincount(run)
    starts, donors = lengths.cumsum(0) - lengths, (len(lengths) * random.uniform(len(lengths))).long()[run]
    ages = torch.arange(len(run), device=run.device) - starts[run]
    swapped = residuals[starts[donors] + ages % lengths[donors]] * random.normal(len(lengths), 1).sign()[run]
    return residuals.roll(int(len(run) * random.uniform(1)), 0) + swapped


def _regressed(
    features: Tensor,
    targets: Tensor,
    t: Tensor,
    lag: int,
    scale: Tensor,
    units: Tensor,
    whole: Tensor | None = None,
) -> _Slopes:
    """`t` restarts with each run. Rows that are `lag` or more apart share no noise.

    `scale` and `units` normalise the features and the targets. The lack of fit is a share of `whole`.
    """
    X, Y = features / scale, targets / units
    regression, run = LinearRegression(X), (t.diff(prepend=t[:1]) <= 0).cumsum(0) - 1
    if ratio(regression.residuals(Y), Y) > LOG_RESOLUTION:
        earlier = [X.roll(k, 0) * (run.roll(k) == run)[:, None] for k in range(lag, lag + _LAGS)]
        regression = LinearRegression(X - span_of(torch.cat(earlier, 1)).residuals(X))
    slopes = regression.solve(Y)
    left = Y - X @ slopes
    # White noise correlates only neighbouring residuals. The standard error is Bartlett's for that case.
    chance = CRITICAL_Z * (1.5 * left.pow(4).sum(0)).sqrt() / 3**0.5
    lasting = ((left * left.roll(2, 0)).sum(0) - chance).clamp(min=0).sqrt() + ROUNDING * Y.norm(dim=0)
    random = Randomness(0, X.device)
    errors = [0 * slopes, *(regression.solve(_resampled(left, run, random)) for _ in range(_DRAWS))]
    errors += [regression.hidden_error(lasting, random) for _ in range(_DRAWS)]
    values = (slopes + torch.stack(errors)).mT * units[:, None] / scale
    return _Slopes(values, ratio(lasting, Y if whole is None else whole / units), regression.coverage)
