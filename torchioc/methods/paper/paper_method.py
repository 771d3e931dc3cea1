"""`method="paper"`: the updates of Algorithms 1 and 2, W_Q from the HJB equation, and bounded restarts."""

from dataclasses import dataclass, fields, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchioc.data.checks import as_count, as_positive
from torchioc.data.windows import WindowPlan, plan_windows
from torchioc.errors import DataError, check_choice
from torchioc.identification.feedback import FeedbackProblem
from torchioc.methods.method import Method, require_fixed_bases
from torchioc.methods.paper.descent import descend
from torchioc.methods.paper.gains import ExpertInputs, Gains, MatrixGains, ScalarGains
from torchioc.methods.paper.iterates import Array, as_array
from torchioc.methods.paper.restarts import first_guess, lowest_share, random_guess
from torchioc.methods.paper.starts import ModelFreeStart, known_start
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.dynamics import InputDynamics
from torchioc.models.functions import Expansion, Policy
from torchioc.numerics.linalg import Randomness, positive, singular_directions, spread_evenly
from torchioc.numerics.tolerances import LOG_RESOLUTION, SOLVER_TOLERANCE
from torchioc.optimality.hjb import cost_head
from torchioc.problem import Problem

_MOST_SAMPLES = 5000  # every pass measures the error on all of them
_MOST_TERMS = 1000  # each update costs their square
_UNMATCHED = 0.2  # an input error that no other start would mend


@dataclass(frozen=True)
class Paper(Method):
    """The per-sample updates of Jabbari Asl and Uchibe: Algorithm 2 with `g`, Algorithm 1 with `learner`.

    Args:
        alpha_V: The gain of the update of W_V, in the user's units. By default the gains are worked out from
            the data, so that they suit any units.
        alpha_R: The gain of the update of R. It needs `alpha_V`, which is also its default.
        sample_threshold: The updates draw on states larger than this share of the largest.
        window_threshold: W_Q is fitted on the expert's windows larger than this share of the largest.
        window: The length of those windows, in seconds.
        tolerance: Stop once the input error at every sample is below this share of the largest
            input. By default the gains are halved each time that the error stalls, until it is at its floor.
        iterations: The most updates from one start.
        restarts: The most new, random starts, each taken when Q came out indefinite.
        R: The first R, (m, m). By default each input is weighed by its range.
        Q: The first state cost, an (n, n) matrix. By default each state is weighed by its range.
        W_V: The first weights of σ_V, where `g` is given. By default, the value of the expert's own motion
            under the first cost. With a learner they come from the forward solve.
        hjb: "plain" fits W_Q on the expert's windows; "enhanced", the default with a learner, adds its own.
    """

    name = "paper"

    alpha_V: float | None = None
    alpha_R: float | None = None
    sample_threshold: float = 0.01
    window_threshold: float = 0.001
    window: float = 0.03
    tolerance: float | None = None
    iterations: int = 500_000
    restarts: int = 5
    R: Any = None
    Q: Any = None
    W_V: Any = None
    hjb: str | None = None

    def __post_init__(self) -> None:
        for name in ("alpha_V", "tolerance"):
            if getattr(self, name) is not None:
                as_positive(getattr(self, name), name)
        if self.alpha_R is not None:
            as_positive(self.alpha_R, "alpha_R", zero_allowed=True)
            if self.alpha_V is None:
                raise DataError("alpha_R is given without alpha_V. Give both gains, or neither.")
        for name in ("sample_threshold", "window_threshold"):
            if as_positive(getattr(self, name), name, zero_allowed=True) >= 1:
                raise DataError(
                    f"{name} is {getattr(self, name)!r}. Give a share of the largest state, below 1."
                )
        as_positive(self.window, "window")
        as_count(self.iterations, "iterations")
        if not isinstance(self.restarts, Integral) or self.restarts < 0:
            raise DataError(f"restarts is {self.restarts!r}. Give a whole number of 0 or more.")
        if self.hjb is not None:
            check_choice("hjb", self.hjb, ("plain", "enhanced"))

    def solve(self, problem: Problem) -> BaseCostModel:
        require_fixed_bases(problem, self.name)
        if not isinstance(problem, FeedbackProblem) or problem.step is not None:
            raise DataError(
                'method="paper" is for continuous designs on an endless horizon, with all states and inputs '
                'logged. Use method="auto".'
            )
        if self.hjb == "enhanced" and problem.learner is None:
            raise DataError('hjb="enhanced" uses the windows of a learner. Pass learner, or use hjb="plain".')
        if (terms := len(problem.value_basis(problem.state_scale))) > _MOST_TERMS:
            raise DataError(
                f'value_basis has {terms:,} terms; method="paper" takes {_MOST_TERMS:,}. Use method="auto".'
            )
        return _run(problem, self)


class _LocallyWeightedProblem(FeedbackProblem):
    """Weighs HJB rows by ‖x‖⁻³, since what the bases miss of a smooth problem grows at least that fast.

    Only a learner's small runs cover enough directions to carry that weight.
    """

    def size(self, x: Tensor) -> Tensor:
        return super().size(x) ** 1.5


@torch.no_grad()
def _run(problem: FeedbackProblem, settings: Paper) -> BaseCostModel:
    """Algorithm 2 where g is known, and Algorithm 1 where there is a learner."""
    x, samples = _samples(problem, settings.sample_threshold)
    start = (
        partial(known_start, problem, x)
        if problem.learner is None
        else ModelFreeStart(problem, problem.learner, x)
    )
    learner = None if settings.hjb == "plain" else problem.learner
    head = replace(problem, windows=_windows(problem, settings), learner=learner)
    if learner is not None:
        head = _LocallyWeightedProblem(
            **{part.name: getattr(head, part.name) for part in fields(head) if part.init}
        )
    draws, random = np.random.default_rng(problem.seed), Randomness(problem.seed, x.device)
    first = first_guess(problem, settings.Q, settings.R, settings.W_V)
    attempts: list[tuple[float, BaseCostModel]] = []
    for restart in range(settings.restarts + 1):
        try:
            iterate, g = start(random_guess(problem, random) if restart else first)
        except DataError:
            if not restart:
                raise
            continue
        gains = _gains(problem, settings, samples, g)
        iterate, outcome = descend(iterate, samples, gains, settings.tolerance, settings.iterations, draws)
        R, W_V = (torch.from_numpy(values).to(x) for values in (iterate.R, iterate.W_V))
        V = Expansion(problem.value_basis, W_V)
        Q = cost_head(head, Policy(R, V, g), problem.cost_basis)
        model = problem.new_model()
        model.g, model.outcome = g, outcome
        model.assign(R, W_V, Q.weights)
        lowest = min(lowest_share(problem, Q), lowest_share(problem, V))
        matched = not outcome.stopped and samples.error(iterate) <= _UNMATCHED
        if (matched and lowest >= -LOG_RESOLUTION) or not (matched or restart):
            return model
        attempts.append((lowest if matched else -2.0, model))
    model = max(attempts, key=lambda attempt: attempt[0])[1]
    model.outcome.stopped = (
        f"Q or V came out indefinite from each of {len(attempts)} starts. Raise Paper(restarts=...), or use "
        'method="convex", which finds an admissible cost where there is one.'
    )
    return model


def _large(problem: FeedbackProblem, x: Tensor, share: float) -> Tensor:
    sizes = (x / problem.state_scale).norm(dim=1)
    return sizes >= share * sizes.max()


def _samples(problem: FeedbackProblem, threshold: float) -> tuple[Tensor, ExpertInputs]:
    rows = spread_evenly(
        problem.rows[_large(problem, problem.demos.x[problem.rows], threshold)], _MOST_SAMPLES
    )
    x, u = problem.demos.x[rows], problem.demos.u[rows]
    if not u.any():
        raise DataError(
            "The inputs are zero at every sample above sample_threshold. Lower it, or check the log."
        )
    return x, ExpertInputs(as_array(u), as_array(1 / (problem.size(x)[:, None] * problem.input_scale**2)))


def _windows(problem: FeedbackProblem, settings: Paper) -> WindowPlan:
    """Windows of the set length within the motion that the problem offers, while the state is large."""
    given, record = problem.windows, problem.windows.record
    if not len(given):
        return given
    panel = float((record.t[given.starts + given.steps] - record.t[given.starts]).median())
    marks = torch.zeros_like(record.t).index_add(0, given.starts, torch.ones_like(record.t[given.starts]))
    unused = (marks - marks.roll(given.steps * given.span)).cumsum(0) == 0
    plan = plan_windows(record, max(round(settings.window / panel), 1), given.steps, unused)
    plan = replace(plan, velocity=given.velocity) if 4 * len(plan) * plan.span >= len(given) else given
    return plan.subset(_large(problem, record.x[plan.starts], settings.window_threshold))


def _gains(problem: FeedbackProblem, settings: Paper, samples: ExpertInputs, g: InputDynamics) -> Gains:
    m = len(problem.input_scale)
    mask = (np.eye(m) if problem.diagonal else np.ones((m, m))) * (m > 1)
    if settings.alpha_V is None:
        # A known g is exact but for rounding, and a learner's is good to a per cent or so.
        return MatrixGains(
            samples, mask, _visible(problem, g, SOLVER_TOLERANCE if problem.learner is None else 0.02)
        )
    alpha_R = settings.alpha_V if settings.alpha_R is None else settings.alpha_R
    return ScalarGains(samples, mask, settings.alpha_V, alpha_R)


def _visible(problem: FeedbackProblem, g: InputDynamics, cutoff: float) -> Array:
    """The directions of W_V that the policy depends on. An error in g must not make the others look so."""
    x = problem.random_states(len(problem.value_basis(problem.state_scale)) + 200)
    slopes = problem.value_basis.jacobian(x) * problem.state_scale
    sizes, columns = positive(slopes.norm(dim=(0, 2))), g(x) / problem.state_scale[:, None]
    rows = (slopes @ (columns / positive(columns.norm(dim=(0, 1))))).mT.flatten(0, 1) / sizes
    strengths, directions = singular_directions(rows)
    return as_array(directions[:, strengths >= cutoff * strengths[-1]] / sizes[:, None])
