"""Algorithms 1 and 2 from start to end: the updates, W_Q from the HJB equation, and bounded restarts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchioc.bases import Basis, Context, Polynomial
from torchioc.data.windows import WindowPlan, plan_windows
from torchioc.errors import DataError
from torchioc.inverse.hjb import cost_head
from torchioc.inverse.paper.descent import descend
from torchioc.inverse.paper.gains import Gains, MatrixGains, PlainGains, Samples
from torchioc.inverse.paper.laws import Array, as_array
from torchioc.inverse.paper.settings import Paper
from torchioc.inverse.paper.starts import KnownStart, ModelFreeStart
from torchioc.inverse.problem import Estimate, Problem
from torchioc.linalg import Randomness, eye, positive, singular_directions, spread_evenly
from torchioc.model.dynamics import InputDynamics, KnownInput
from torchioc.model.functions import Expansion, Policy
from torchioc.systems.checks import as_vector, as_weight

_MOST_SAMPLES = 5000
_MOST_TERMS = 1000
_NEGATIVE = 1e-6  # of Q's largest value on states of one size
_UNMATCHED = 0.2  # an input error that no other start would mend


@torch.no_grad()
def run_paper(problem: Problem, settings: Paper) -> Estimate:
    """Algorithm 2 where g is known, and Algorithm 1 where there is a learner."""
    _check(problem, settings)
    x, samples = _samples(problem, settings.sample_threshold)
    known = problem.learner is None or isinstance(problem.g, KnownInput)
    start = KnownStart(problem, x) if known or problem.learner is None else ModelFreeStart(problem, problem.learner, x)
    learner = None if settings.hjb == "plain" else problem.learner
    head = replace(problem, windows=_windows(problem, settings), learner=learner)
    random, attempts = np.random.default_rng(problem.seed % 2**64), []
    for first in _first_costs(problem, settings):
        try:
            law = start.law(*first)
        except DataError:
            if not attempts:
                raise
            continue
        descent = descend(law, samples, _gains(problem, settings, samples, start.g, known), settings, random)
        R, W_V = (torch.from_numpy(values).to(x) for values in (descent.law.R, descent.law.W_V))
        V = Expansion(problem.value_basis, W_V)
        Q = _state_cost(head, Policy(R, V, start.g))
        estimate, lowest = Estimate(R, V, Q, start.g, descent.stopped, descent.history), _lowest(problem, Q)
        if descent.stopped or descent.error > _UNMATCHED or min(lowest, _lowest(problem, V)) >= -_NEGATIVE:
            return estimate
        attempts.append((lowest, estimate))
    stopped = (
        f"Q or V came out indefinite from each of {len(attempts)} starts. Raise Paper(restarts=...), or use "
        'method="convex", which finds an admissible cost where there is one.'
    )
    return replace(max(attempts, key=lambda attempt: attempt[0])[1], stopped=stopped)


def _check(problem: Problem, settings: Paper) -> None:
    if problem.learnable:
        raise DataError('method="paper" needs fixed bases for V and Q. Use polynomials or callables, or method="sgd".')
    if settings.hjb == "enhanced" and problem.learner is None:
        raise DataError('hjb="enhanced" uses the windows of a learner. Pass learner, or use hjb="plain".')
    if (terms := len(problem.value_basis(problem.state_scale))) > _MOST_TERMS:
        raise DataError(f'value_basis has {terms:,} terms; method="paper" takes {_MOST_TERMS:,}. Use method="auto".')


def _large(problem: Problem, x: Tensor, share: float) -> Tensor:
    sizes = (x / problem.state_scale).norm(dim=1)
    return sizes >= share * sizes.max()


def _samples(problem: Problem, threshold: float) -> tuple[Tensor, Samples]:
    rows = spread_evenly(problem.rows[_large(problem, problem.demos.x[problem.rows], threshold)], _MOST_SAMPLES)
    x, u = problem.demos.x[rows], problem.demos.u[rows]
    if not u.any():
        raise DataError("The inputs are zero at every sample above sample_threshold. Lower it, or check the log.")
    return x, Samples(as_array(u), as_array(1 / (problem.size(x)[:, None] * problem.input_scale**2)))


def _windows(problem: Problem, settings: Paper) -> WindowPlan:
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


def _first_costs(problem: Problem, settings: Paper) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
    """Q, R and perhaps W_V: those of the settings, then random ones."""
    states, inputs = problem.state_scale, problem.input_scale
    Q = states.pow(-2).diag() if settings.Q is None else as_weight(settings.Q, "Q", len(states)).to(states)
    R = inputs.pow(-2).diag() if settings.R is None else as_weight(settings.R, "R", len(inputs), True).to(states)
    if torch.linalg.eigvalsh(Q * states * states[:, None])[0] < -1e-12 * (Q.diagonal() * states**2).max():
        raise DataError("Paper's Q is not positive semidefinite. Give a first cost that is nowhere negative.")
    if problem.diagonal and (R != R.diagonal().diag()).any():
        raise DataError('With structure="diagonal", Paper\'s R must be diagonal too.')
    level = (R.diagonal() * inputs**2).mean()
    W_V = settings.W_V
    if W_V is not None:
        W_V = as_vector(W_V, "W_V", len(problem.value_basis(states)), states.device)
    yield (level * Q if settings.Q is None else Q), R, W_V
    random = Randomness(problem.seed, states.device)
    for _ in range(settings.restarts):
        Q, R = ((random.normal(len(scale)).exp() / scale**2).diag() for scale in (states, inputs))
        yield level * Q * (random.normal(1) - 1).exp(), level * R, None


def _gains(problem: Problem, settings: Paper, samples: Samples, g: InputDynamics, known: bool) -> Gains:
    m = len(problem.input_scale)
    mask = (np.eye(m) if problem.diagonal else np.ones((m, m))) * (m > 1)
    if settings.alpha_V is None:
        return MatrixGains(samples, mask, _visible(problem, g, 1e-9 if known else 0.02))
    alpha_R = settings.alpha_V if settings.alpha_R is None else settings.alpha_R
    return PlainGains(samples, mask, settings.alpha_V, alpha_R)


def _visible(problem: Problem, g: InputDynamics, cutoff: float) -> Array:
    """The directions of W_V that the policy depends on. An error in g must not make the others look so."""
    x = problem.cloud(len(problem.value_basis(problem.state_scale)) + 200)
    slopes = problem.value_basis.jacobian(x) * problem.state_scale
    sizes, pushes = positive(slopes.norm(dim=(0, 2))), g(x) / problem.state_scale[:, None]
    rows = (slopes @ (pushes / positive(pushes.norm(dim=(0, 1))))).mT.flatten(0, 1) / sizes
    strengths, directions = singular_directions(rows)
    hidden = strengths < cutoff * strengths[-1]
    return as_array((directions[:, ~hidden] if hidden.any() else eye(len(sizes), x)) / sizes[:, None])


def _state_cost(problem: Problem, policy: Policy) -> Expansion:
    basis: Basis = problem.cost_basis
    if not (problem.diagonal and isinstance(basis, Polynomial) and basis.quadratic):
        return cost_head(problem, policy, basis)
    n = len(problem.state_scale)
    terms = [[2 * (i == k) for k in range(n)] for i, j in basis.monomials if i == j]
    squares = Polynomial(terms=terms).build(Context("cost", problem.state_scale, problem.demos.state_names))
    return Expansion(basis, basis.weights(squares.matrix(cost_head(problem, policy, squares).weights)))


def _lowest(problem: Problem, function: Expansion) -> float:
    """The least value of `function` as a share of the largest, among states of one size."""
    basis, scale = function.basis, problem.state_scale
    if isinstance(basis, Polynomial) and basis.quadratic:
        values = torch.linalg.eigvalsh(basis.matrix(function.weights) * scale * scale[:, None])
    else:
        x = torch.cat([problem.cloud(2000), problem.samples(2000)[0]])
        values = function(x) / problem.size(x)
    return float(values.min() / positive(values.abs().max()))
