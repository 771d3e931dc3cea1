"""`fit`: read the arguments, identify the problem, estimate and refine the cost, and judge it."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from torchioc.data.trajectories import Trajectories
from torchioc.design import Design
from torchioc.diagnostics.judgement import Judgement
from torchioc.errors import DataError, FitWarning
from torchioc.experts import identify, judge, pose, pose_for, without_rate
from torchioc.methods.method import Method, in_float64
from torchioc.methods.sgd.sgd_method import SGD, is_main_process
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.limits import Limits
from torchioc.models.terms import Terms
from torchioc.nn import CostModel
from torchioc.pipeline.alternatives import with_alternatives
from torchioc.pipeline.estimation import Convex, checked_method, estimate, suited_method
from torchioc.pipeline.scenarios import Scenario, identify_scenarios, is_scenarios, titles
from torchioc.pipeline.shared_cost import shared_fit
from torchioc.problem import Problem
from torchioc.request import check_request
from torchioc.result.assembly import fit_of
from torchioc.result.fit import Fit


def fit(
    demos: Trajectories | Sequence[Scenario],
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
    design: Design | None = None,
    observed: Any = None,
    cost: Terms | None = None,
    limits: Limits | None = None,
) -> Fit:
    """The cost ∫ Q(x) + uᵀRu dt that the controller behind `demos` behaves as if it minimised.

    Callables receive float64 tensors and must use torch operations. `g`, `f`, `input_basis`, terms and limits
    take states in your own coordinates. `value_basis` and `cost_basis` take x − setpoint. Your modules are
    copied, never changed.

    Args:
        demos: The expert's states and inputs; or a list of `Scenario`s, which bring their own plants.
        g: The input dynamics: an (n, m) matrix or a callable (..., n) -> (..., n, m). A `System`, a
            `DiscreteSystem` or a python-control or SciPy `StateSpace` gives all of the dynamics.
        learner: In place of `g`: `Trajectories` with excited inputs, a plant to run, or `Probing`.
        f: The drift, if it is known: an (n, n) matrix or a callable (..., n) -> (..., n). The cost is then
            judged on this model instead of on the logged motion.
        value_basis: σ_V: "polynomial" (quadratic), "mlp", a basis module, or a callable (..., n) -> (..., L).
        cost_basis: σ_Q, with the same choices.
        input_basis: σ_g, used with `learner`: "polynomial" (a constant g), "mlp", a basis module, or a
            callable (..., n) -> (..., L_g, n).
        structure: "diagonal" makes R and a quadratic Q diagonal.
        method: "convex", "sgd", "paper", "matching", any `Method`, or a trained `lightning_module`. "auto"
            is "sgd" for learnable bases, "matching" for plans that are noisy or incomplete, else "convex".
        setpoint: The state that the controller steers to, n values. The steady input is worked out.
        input_limits: `(low, high)`, scalars or m values each.
        discount: The rate ρ in e^(−ρt).
        seed: Fixes every random draw.
        device: Where to compute. By default, where the data are. It must support float64.
        design: How the controller was designed: its period, horizon, delay, integrators, observer and more.
        observed: The model's states that `demos` holds, where it does not hold all.
        cost: Named `nn.Terms`, whose weights are fitted in place of Q and R. They need the whole plant.
        limits: The `Limits` that the expert kept to. `input_limits` is short for `Limits(inputs=...)`.

    Returns:
        The best estimate, whatever its status. One that is not `ok` also emits a `FitWarning`.

    Raises:
        DataError: The input cannot be used.
    """
    read = partial(
        check_request,
        g=g,
        learner=learner,
        f=f,
        value_basis=value_basis,
        cost_basis=cost_basis,
        input_basis=input_basis,
        structure=structure,
        setpoint=setpoint,
        input_limits=input_limits,
        discount=discount,
        seed=seed,
        device=device,
        design=design,
        observed=observed,
        cost=cost,
        limits=limits,
    )
    chosen = checked_method(method)
    if not is_scenarios(demos):
        request = read(demos) if isinstance(chosen, Convex | None) else without_rate(read(demos))
        return announced(with_alternatives(identify(request), chosen, _fit_alone))
    problems = identify_scenarios(demos, read)
    return announced(shared_fit(*_solved(problems, chosen), titles(demos)))


def _solved(
    problems: Sequence[Problem], method: Method | None
) -> tuple[list[Problem], list[BaseCostModel], list[Judgement], Method]:
    """Estimates and refines one cost for `problems`, and judges it on each."""
    public = [replace(problem, model_class=CostModel) for problem in problems]
    method = suited_method(method, public)
    models = estimate(method, public)
    return public, models, judge(public, models), method


def _fit_alone(problem: Problem, method: Method | None) -> Fit:
    (problem,), (model,), (judgement,), used = _solved([problem], method)
    return fit_of(problem, model, judgement, used.name)


def assess(model: CostModel, demos: Trajectories, **arguments: Any) -> Fit:
    """The `Fit` of a model that you trained yourself. It is judged as it is, and is not changed.

    The model brings its g, bases, structure and discount. `arguments` are `f`, `setpoint`, `input_limits`,
    `design` and `observed`, as in `fit`. The residuals are held out only if `demos` are new to the model.
    """
    exact = in_float64(model)
    problem = pose_for(exact, demos, arguments)
    return announced(fit_of(problem, exact, judge([problem], [exact])[0], "assess"))


def lightning_module(demos: Trajectories, *, method: SGD | None = None, **arguments: Any) -> Any:
    """The `LightningModule` that `fit` trains, for a `Trainer` of your own. It takes the arguments of `fit`.

    After training, pass it as `method` to `fit`, with the same other arguments, for the cost and its status.
    """
    from torchioc.methods.sgd.curriculum import Curriculum
    from torchioc.methods.sgd.module import PolicyMatching  # Lightning takes seconds to import

    if not isinstance(method, SGD | None):
        raise DataError(f"method={method!r} holds no training settings. Pass SGD(...), or leave it out.")
    with torch.inference_mode(False):
        problem: Any = replace(pose(demos, **arguments), model_class=CostModel)
        training, held_out = problem.split()
        settings = method or SGD()
        return PolicyMatching(Curriculum([training], settings, [held_out]), settings.learning_rate)


def announced(result: Fit) -> Fit:
    if not result.ok and is_main_process():
        warnings.warn(f"{result.status}: {result.reason} {result.advice}", FitWarning, stacklevel=3)
    return result
