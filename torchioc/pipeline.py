"""`fit`: the one pipeline that joins the stages."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchioc import solving
from torchioc.bases import Polynomial
from torchioc.bases.resolve import quadratic_forms
from torchioc.data.trajectories import Trajectories
from torchioc.diagnostics.equivalence import equivalent_costs
from torchioc.diagnostics.evidence import gather
from torchioc.diagnostics.excitation import Excitation, excitation
from torchioc.diagnostics.intervals import intervals
from torchioc.diagnostics.notes import notes
from torchioc.errors import DataError, FitWarning, check_choice
from torchioc.linalg import unpack
from torchioc.methods.paper.paper_method import Paper
from torchioc.methods.sgd.sgd_method import SGD, is_main_process
from torchioc.nn.functions import Expansion, LinearPolicy
from torchioc.nn.running_cost import Cost
from torchioc.nn.solution import Solution
from torchioc.posing import Stage, stage
from torchioc.problem import Estimate, Problem
from torchioc.result import Fit

_NAMED_METHODS = {"auto": None, "convex": None, "sgd": SGD, "paper": Paper}


def fit(
    demos: Trajectories,
    g: Any = None,
    learner: Any = None,
    f: Any = None,
    value_basis: Any = "polynomial",
    cost_basis: Any = "polynomial",
    input_basis: Any = "polynomial",
    structure: str = "full",
    method: Any = "auto",
    setpoint: Any = None,
    input_limits: Any = None,
    discount: float = 0.0,
    seed: int = 0,
    device: torch.device | str | None = None,
) -> Fit:
    """The cost ∫ Q(x) + uᵀRu dt that the controller behind `demos` behaves as if it minimised.

    Args:
        demos: The expert's states and inputs.
        g: The input dynamics: an (n, m) matrix or a callable (..., n) -> (..., n, m). A python-control
            `StateSpace` or a `System` gives both g and f.
        learner: In place of `g`: `Trajectories` with excited inputs, a plant to run, or `Probing`.
        f: The drift, if it is known: an (n, n) matrix or a callable (..., n) -> (..., n). The cost is then
            judged on this model instead of on the logged motion.
        value_basis: σ_V: "polynomial" (quadratic), "mlp", a basis module, or a callable (..., n) -> (..., L).
        cost_basis: σ_Q, with the same choices.
        input_basis: σ_g, used with `learner`: "polynomial" (a constant g), "mlp", a basis module, or a
            callable (..., n) -> (..., L_g, n).
        structure: "diagonal" makes R and a quadratic Q diagonal.
        method: "convex", "sgd", "paper", an `SGD` or `Paper` with its settings, or a trained
            `lightning_module`. "auto" is "convex" for fixed bases and "sgd" for learnable ones.
        setpoint: The state that the controller steers to, n values. The steady input is worked out.
        input_limits: `(low, high)`, scalars or m values each.
        discount: The rate ρ in e^(−ρt).
        seed: Fixes every random draw.
        device: Where to compute. By default, where the data are.

    Returns:
        The best estimate, whatever its status. One that is not `ok` also emits a `FitWarning`.

    Raises:
        DataError: The input cannot be used.
    """
    _check_method(method)
    with torch.inference_mode(False), torch.no_grad():
        bases = value_basis, cost_basis, input_basis
        staged = stage(
            demos, g, learner, f, *bases, structure, setpoint, input_limits, discount, seed, device
        )
        seen = excitation(staged)
        name, outcome = _solve(staged, seen, method)
        result = _result(staged, seen, name, outcome)
    if not result.ok and is_main_process():
        warnings.warn(f"{result.status}: {result.reason} {result.advice}", FitWarning, stacklevel=2)
    return result


def lightning_module(demos: Trajectories, *, method: SGD | None = None, **arguments: Any) -> Any:
    """The `LightningModule` that `fit` trains, for a `Trainer` of your own. It takes the arguments of `fit`.

    After training, pass it as `method` to `fit`, with the same other arguments, for the cost and its status.
    """
    from torchioc.methods.sgd.module import CostModule

    if not isinstance(method, SGD | None):
        raise DataError(f"method={method!r} holds no training settings. Pass SGD(...), or leave it out.")
    with torch.inference_mode(False):
        with torch.no_grad():
            staged = stage(demos, **arguments)
            start = solving.quadratic_start(staged) if staged.problem.learnable else None
        return CostModule(staged.problem, method or SGD(), start)


def _check_method(method: Any) -> None:
    if not isinstance(method, SGD | Paper) and not _is_trained_module(method):
        check_choice("method", method, _NAMED_METHODS)


def _is_trained_module(method: Any) -> bool:
    return isinstance(method, torch.nn.Module) and hasattr(method, "estimate")


def _solve(staged: Stage, seen: Excitation, method: Any) -> tuple[str, solving.Outcome]:
    learnable = staged.problem.learnable
    if isinstance(method, str):
        settings = _NAMED_METHODS["sgd" if method == "auto" and learnable else method]
        method = settings and settings()
    name = "convex" if method is None else "paper" if isinstance(method, Paper) else "sgd"
    if learnable and name != "sgd":
        raise DataError(
            f'method="{name}" needs fixed bases, and value_basis or cost_basis is learnable. '
            'Use method="sgd", or fixed bases.'
        )
    if method is None:
        return name, solving.solve_convex(staged, seen)
    if isinstance(method, Paper):
        from torchioc.methods.paper.algorithm import run_paper

        return name, solving.solve_as_published(staged, seen, lambda problem: run_paper(problem, method))

    def trained(problem: Problem) -> Estimate:
        if not isinstance(method, SGD):
            return method.estimate()
        from torchioc.methods.sgd.trainer import train

        start = solving.quadratic_start(staged) if learnable else None
        with torch.enable_grad():
            return train(problem, method, start)

    return name, (solving.solve_learned if learnable else solving.solve_by_matching)(staged, seen, trained)


def _result(staged: Stage, seen: Excitation, method: str, outcome: solving.Outcome) -> Fit:
    problem, estimate, analysis = staged.problem, outcome.estimate, outcome.analysis
    sides = staged.expert.limits or (-torch.inf, torch.inf)
    limits = torch.stack([torch.zeros_like(staged.steady_input) + side for side in sides])
    cost = Cost(estimate.Q, estimate.R, staged.setpoint, staged.steady_input)
    solution = Solution(
        cost, estimate.V, estimate.g, outcome.policy, limits, problem.state_scale, problem.seed
    )
    found = {
        "Q_matrix": _matrix(problem, estimate.Q),
        "P_matrix": _matrix(problem, estimate.V),
        "W_g": staged.estimate.weights if staged.estimate else None,
    }
    matrices = {name: matrix for name, matrix in found.items() if matrix is not None}
    centres = {"R": estimate.R, "W_Q": estimate.Q.weights}
    centres |= {"Q_matrix": matrices["Q_matrix"]} if "Q_matrix" in matrices else {}
    centres |= {"K": outcome.policy.K} if isinstance(outcome.policy, LinearPolicy) else {}
    solution.requires_grad_(False)
    x, misfit = staged.expert.smooth.x, outcome.held.residuals.misfit
    return Fit(
        *outcome.verdict,
        notes=notes(staged, "Q_matrix" in matrices, analysis is not None and analysis.linearised),
        method=method,
        state_names=list(problem.demos.state_names),
        input_names=list(problem.demos.input_names),
        discount=problem.discount,
        region=(x.amin(0), x.amax(0)),
        residuals={"policy": misfit.policy, "hjb": misfit.motion},
        intervals={} if analysis is None else intervals(analysis, centres),
        evidence=gather(staged, solution, outcome.held.residuals, seen, estimate.history),
        _solution=solution,
        _matrices=matrices,
        _equivalents=equivalent_costs(analysis.family, analysis.member) if analysis else None,
    )


def _matrix(problem: Problem, function: Expansion) -> Tensor | None:
    """M, if `function` is xᵀMx in a basis whose every term is quadratic."""
    basis, scale = function.basis, problem.state_scale
    if isinstance(basis, Polynomial):
        return basis.matrix(function.weights) if basis.quadratic else None
    if basis.learnable or len(scale) > 60:
        return None
    forms, exact = quadratic_forms(basis, problem.cloud(2 * len(scale) ** 2 + 50), scale)
    return unpack(forms @ function.weights) / (scale * scale[:, None]) if exact.all() else None
