"""From a gain to its cost, with no log."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchioc.data.arrays import as_finite
from torchioc.data.checks import as_linear_model, as_positive
from torchioc.data.trajectories import as_names
from torchioc.design import AUTO, Design, declared_integral
from torchioc.diagnostics.logless import judge_without_log
from torchioc.errors import DataError, check_choice
from torchioc.identification.loop import LinearLoop
from torchioc.identification.rate import RateProblem
from torchioc.models.dynamics import ConstantInput, MatrixDrift
from torchioc.models.given import period_of
from torchioc.models.plant import PlantModel, sampled, with_integrators
from torchioc.models.steps import LinearStep
from torchioc.numerics.linalg import Randomness
from torchioc.numerics.tolerances import TINY
from torchioc.optimality.analysis import analyse_loop
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.rate_reduction import analyse_rate
from torchioc.pipeline.fitting import announced
from torchioc.problem import Problem
from torchioc.request import checked_design
from torchioc.result.assembly import fit_of
from torchioc.result.fit import Fit

_FEWEST_DIGITS = 3  # a gain such as [1, 2] is taken to be exact to this many
_EXACT_DIGITS = 10  # rounding beyond this is lost in the solvers' own
_DRAWS = 16  # of the rounding, which fix its effect to a fifth
_MANY_ENTRIES = 200  # each draw then averages over so many entries that a quarter as many do


@torch.inference_mode(False)
@torch.no_grad()
def inverse_lqr(
    A: Any, B: Any, K: Any, structure: str = "full", discount: float = 0.0, design: Design | None = None
) -> Fit:
    """The simplest Q and R for which u = −Kx is the LQR gain of x' = Ax + Bu.

    Args:
        A, B: (n, n) and (n, m). With `design.period` they are discretised by a zero-order hold. A
            python-control or SciPy `StateSpace`, continuous or discrete, goes in as `A`, with `B=None`.
        K: (m, n). It may be rounded to three digits or more, and the intervals then cover the rounding.
        structure, discount: As in `fit`.
        design: Its `period` asks for the weights of `dlqr`. With `integral`, K spans the integrators too.
            With `rate=True`, K is (m, n + m) and ends with the previous input, as `lqr` and `dlqr` give it
            for a rate penalty S.

    >>> fit = inverse_lqr([[0, 1], [0, 0]], [[0], [1]], [[1, 3**0.5]], structure="diagonal")
    >>> fit.status, fit.equation()
    ('ok', 'Q(x) = x1² + x2²')
    """
    check_choice("structure", structure, ("full", "diagonal"))
    discount, design = as_positive(discount, "discount", zero_allowed=True), checked_design(design, A, B)
    if design.horizon != "infinite":
        raise DataError("A constant gain belongs to an endless horizon. Leave out design.horizon.")
    unseen: dict[str, Any] = {"delay": 0, "offset": None, "integral": None, "stretches": None, "rate": False}
    design = replace(design, **{key: none for key, none in unseen.items() if getattr(design, key) == AUTO})
    plant, names = _plant(A, B, design, discount)
    A, B = plant.linearised(len(names))
    loop = LinearLoop(A, B, _checked_gain(K, B, design.rate), design.period)
    problem = Problem.without_log(plant, *_scales(loop), structure == "diagonal", discount, design, names)
    draws, notes = _rounding(loop)
    if design.rate:
        problem = replace(RateProblem.around(problem, loop), draws={"rounding": draws})
        analysis = analyse_rate(problem)
    else:
        with torch.inference_mode():  # on small plants, autograd's bookkeeping is a fifth of the time
            analysis = analyse_loop(CostSpace(problem), loop, {"rounding": draws})
    model = analysis.model()
    judgement = judge_without_log(analysis, model, notes)
    if not (design.rate or analysis.reduction.stable(analysis.cost_vector)):
        judgement = replace(judgement, verdict=judgement.verdict._replace(advice=_why_unstable(plant, loop)))
    return announced(fit_of(problem, model, judgement, "convex"))


def _plant(A: Any, B: Any, design: Design, discount: float) -> tuple[PlantModel, list[str]]:
    whole = next((model for model in (A, B) if hasattr(model, "A") and hasattr(model, "B")), None)
    A, B = as_linear_model(*((A, B) if whole is None else (whole.A, whole.B)))
    f, g, m = MatrixDrift(A), ConstantInput(B), B.shape[1]
    period, names = period_of(whole), as_names(None, len(A), "x", "state_names")
    step = LinearStep(A, B, period, discount) if period else sampled(f, g, m, design.period, discount)
    plant, C = PlantModel(g, f, step, A.new_zeros(m)), declared_integral(design, names)
    if C is None:
        return plant, list(names)
    return with_integrators(plant, C.to(A), A, discount), [*names, *(f"z{i + 1}" for i in range(len(C)))]


def _checked_gain(K: Any, B: Tensor, rate: bool) -> Tensor:
    gain, m = as_finite(K, "K", B.device), B.shape[1]
    n = len(B) + m * rate
    if gain.shape != (m, n) and not (1 in (n, m) and gain.numel() == n * m):
        raise DataError(
            f"K has shape {tuple(gain.shape)}. Give it shape ({m}, {n}): a row for each input, and a column "
            f"for each state{' and previous input' * rate}. For a gain with integrators, pass "
            "design.integral. For one that feeds back the previous input, pass design.rate=True."
        )
    if not B.any(0).all():
        raise DataError("A column of B is zero, so that input does nothing. Correct B, or leave it out.")
    return gain.reshape(m, n)


def _scales(loop: LinearLoop) -> tuple[Tensor, Tensor]:
    """Units in which the loop is balanced, for want of a log that shows the signals' ranges."""
    from scipy.linalg import matrix_balance

    m, K = len(loop.K), loop.K[:, : len(loop.A)]
    couplings = torch.cat([torch.cat([loop.A, loop.B], 1), torch.nn.functional.pad(K, (0, m))])
    off_diagonal = couplings.fill_diagonal_(0).cpu().numpy()
    scale = loop.K.new_tensor(matrix_balance(off_diagonal, permute=False, separate=True)[1][0])
    scale = scale / scale[:-m].max()
    reach = (K * scale[:-m]).abs().amax(1)
    return scale[:-m], torch.where(reach > 0, reach, scale[-m:])


def _rounding(loop: LinearLoop) -> tuple[list[LinearLoop], list[str]]:
    """Gains that might have been rounded to this one, to so many digits or to so many decimals."""
    K = loop.K
    size, single = K.abs(), K.equal(K.float().double())
    noise = size * (2 * torch.finfo(torch.float32 if single else torch.float64).eps)
    lead = 10 ** torch.where(size > 0, size, size.max()).clamp(min=TINY).log10().floor()
    digits = torch.arange(_FEWEST_DIGITS - 1, _EXACT_DIGITS - 1, dtype=K.dtype, device=K.device)
    # Each candidate's step for every entry: by significant digits, and by decimals.
    steps = torch.stack([lead, lead.max().expand_as(lead)])[:, None] / 10 ** digits[:, None, None]
    fits = ((K - (K / steps).round() * steps).abs() <= noise).flatten(2).all(2)
    if not fits.any():
        return [], []
    by_digits, by_decimals = (steps * fits[..., None, None]).amax(1)
    step = torch.maximum(by_digits * (size > 0), by_decimals)
    random, count = Randomness(0, K.device), _DRAWS if K.numel() < _MANY_ENTRIES else _DRAWS // 4
    draws = [replace(loop, K=K + step * (random.uniform(*K.shape) - 0.5)) for _ in range(count)]
    return draws, [f"K was taken as rounded, by up to {float(step.max()) / 2:.1g}. The intervals cover that."]


def _why_unstable(plant: PlantModel, loop: LinearLoop) -> str:
    def poles(A: Tensor, B: Tensor, sign: int) -> Tensor:
        return torch.linalg.eigvals(A - sign * B @ loop.K)

    flipped = poles(loop.A, loop.B, -1)
    if flipped.real.max() < 0 if loop.period is None else flipped.abs().max() < 1:
        return "The opposite sign does. The convention is u = −Kx, so pass −K."
    if poles(*plant._replace(step=None).linearised(len(loop.A)), 1).abs().max() < 1:
        return (
            "It does if A and B are discrete matrices. Pass them as one discrete model: inverse_lqr("
            "scipy.signal.StateSpace(A, B, C, D, dt=period), None, K), or set dynamics.period."
        )
    return "Check A, B and K, and the order of the states. An unstable loop is optimal only with a discount."
