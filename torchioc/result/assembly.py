"""From a judged model to the `Fit` that users get."""

from dataclasses import replace

import torch
from torch import Tensor

from torchioc.bases.quadratic import quadratic_matrix
from torchioc.design import Design
from torchioc.diagnostics.judgement import Judgement
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.dynamics import MatrixDrift
from torchioc.models.functions import Cost, Expansion
from torchioc.models.solution import Solution
from torchioc.models.terms import Terms
from torchioc.numerics.linalg import positive, symmetric
from torchioc.problem import Problem
from torchioc.result.fit import Fit


@torch.inference_mode(False)
@torch.no_grad()
def fit_of(problem: Problem, model: BaseCostModel, judgement: Judgement, method: str) -> Fit:
    """Takes the modules of `model` over."""
    design = judgement.design or problem.design
    solution = _solution(problem, model, judgement, design)
    Q, V, S, terms = solution.cost.Q, solution.V, solution.cost.S, model.terms
    scale = torch.cat([problem.state_scale, problem.input_scale])[: len(solution.centre)]
    has_value = (solution.policy and not terms) or (design.receding and design.terminal == "free")
    found = {
        "Q_matrix": None if terms else quadratic_matrix(Q.basis, Q.weights, problem.state_scale),
        "P_matrix": quadratic_matrix(V.basis, V.weights, scale) if has_value else None,
        "W_g": judgement.W_g,
        "shares": terms and _shares(problem, terms, S),
    }
    return Fit(
        *judgement.verdict,
        notes=judgement.notes,
        method=method,
        state_names=problem.state_names,
        input_names=problem.input_names,
        discount=problem.discount,
        region=judgement.region,
        residuals=judgement.residuals,
        intervals=judgement.intervals,
        evidence=judgement.evidence,
        design=replace(design, rate=S is not None, compensated=design.compensated is True),
        used=judgement.used,
        suboptimality=judgement.suboptimality,
        log_likelihood=judgement.log_likelihood,
        _deciding=problem.deciding,
        _solution=solution,
        _matrices={name: matrix for name, matrix in found.items() if matrix is not None},
        _equivalents=judgement.equivalents,
        _deviations={name: moves for name, moves in judgement.deviations.items() if name in ("R", "W_Q")},
    )


def _solution(problem: Problem, model: BaseCostModel, judgement: Judgement, design: Design) -> Solution:
    m, policy = len(model.R), judgement.policy
    S = 0 * model.R if model.S is None and design.rate is True else model.S
    # A model keeps trace R = m, and a fit trace(R + S) = m.
    factor = 1.0 if S is None or model.terms else m / float(m + S.trace())
    V, Q = (Expansion(part.basis, factor * part.weights.detach()) for part in (model.V, model.Q))
    S = None if S is None else factor * symmetric(S)
    cost = Cost(Q, factor * symmetric(model.R), problem.setpoint, problem.steady_input, S, model.terms)
    sides = problem.constraints.inputs or problem.limits or (-torch.inf, torch.inf)
    # The drift is kept where it is needed to plan, so that loading asks for no f without need.
    keeps_drift = problem.step is None and (policy is None or isinstance(problem.f, MatrixDrift))
    return Solution(
        cost=cost,
        V=V,
        g=model.g,
        f=problem.f if keeps_drift else None,
        policy=policy,
        limits=torch.stack([torch.zeros_like(cost.steady_input) + side for side in sides]),
        state_scale=problem.state_scale,
        seed=problem.seed,
        diagonal=problem.diagonal,
        continuous=design.period is None,
        constraints=problem.constraints,
        observer=model.observer,
    )


def _shares(problem: Problem, terms: Terms, S: Tensor | None) -> Tensor | None:
    """What the logged runs pay for each term, and last for any rate penalty, over what they pay in all."""
    log = problem.demos
    if log.n_inputs == 0:
        return None
    x, u, c = log.x + problem.setpoint, log.u + problem.steady_input, log.context
    last = torch.tensor(log.edges[1:], device=x.device) - 1
    step = log.t.diff(append=log.t[:1]).index_fill(0, last, 0)
    duration = step / (problem.design.period or 1)
    paid = duration @ terms(x, u, c, weighted=False)
    if problem.design.horizon == "finite":
        paid = paid + terms(x[last], None, None if c is None else c[last], weighted=False).sum(0)
    paid = paid * terms.vector
    if S is not None:
        change = u.diff(dim=0, append=u[:1]) / (1 if problem.design.period else positive(step)[:, None])
        paid = torch.cat([paid, (duration @ (change @ S * change).sum(1))[None]])
    return paid / positive(paid.abs().sum())
