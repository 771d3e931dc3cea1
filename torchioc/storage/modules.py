"""Descriptions from which a solution's modules are built again, with no code in the file."""

from collections.abc import Callable
from functools import partial
from inspect import signature
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchioc.bases import MLP, Basis, Context, Polynomial
from torchioc.bases.custom import Custom, probe, working_copy
from torchioc.errors import DataError
from torchioc.models.dynamics import (
    ConstantInput,
    ExpandedInput,
    InputDynamics,
    KnownDrift,
    KnownInput,
    MatrixDrift,
    NetworkDrift,
    PolynomialMap,
)
from torchioc.models.functions import Cost, Expansion, LinearPolicy, Policy
from torchioc.models.solution import Solution
from torchioc.models.steps import HeldStep, KnownStep, LinearStep
from torchioc.numerics.tolerances import SOLVER_TOLERANCE
from torchioc.systems import CartPole, DiscreteSystem, NonlinearExample, Pendulum, Quadrotor, System

# The package's own functions are saved by name. These names are part of the format.
_BUILT_IN: dict[str, Any] = {
    "NonlinearExample.f": NonlinearExample.f,
    "NonlinearExample.g": NonlinearExample.g,
    "NonlinearExample.input_basis": NonlinearExample.input_basis,
}
_SYSTEMS: dict[str, Any] = {"CartPole": CartPole, "Pendulum": Pendulum, "Quadrotor": Quadrotor}


class _Frame(NamedTuple):
    """What the parts of a plant are rebuilt in."""

    context: Context
    setpoint: Tensor
    steady_input: Tensor
    discount: float
    given: dict[str, Any]

    def handed_back(self, keyword: str) -> Any:
        """A whole model, given as either of g and f, stands for both."""
        models = [self.given[name] for name in (keyword, "g", "f") if self.given[name] is not None]
        whole = next((model for model in models if isinstance(model, System | DiscreteSystem)), None)
        if whole is None or (whole is not models[0] and self.given[keyword] is not None):
            return self.given[keyword]
        return getattr(
            working_copy(whole, self.setpoint), "step" if isinstance(whole, DiscreteSystem) else keyword
        )


def describe(solution: Solution, states: Tensor) -> dict[str, Any]:
    """`states` (N, n), in the user's coordinates, are where a user's callable leaves its fingerprint."""
    cost, policy, centred = solution.cost, solution.policy, states - solution.cost.setpoint
    return {
        "R": cost.R,
        "setpoint": cost.setpoint,
        "steady_input": cost.steady_input,
        "limits": solution.limits,
        "state_scale": solution.state_scale,
        "seed": solution.seed,
        "W_Q": cost.Q.weights,
        "W_V": solution.V.weights,
        "cost_basis": _describe_basis(cost.Q.basis, centred),
        "value_basis": _describe_basis(solution.V.basis, centred),
        "g": _describe_input(solution.g, states),
        "f": solution.f and _describe_drift(solution.f, states),
        "value_states": len(solution.centre),  # a rate penalty adds the previous input
        "diagonal": solution.diagonal,
        "policy": _describe_policy(policy),
    }


def rebuild(saved: dict[str, Any], names: list[str], discount: float, given: dict[str, Any]) -> Solution:
    scale, seed, matched = saved["state_scale"], saved["seed"], saved["policy"]
    contexts = {role: Context(role, scale, names, seed) for role in ("value", "cost", "input")}
    if inputs := saved.get("value_states", len(scale)) - len(scale):
        wider = [*names, *(f"previous {i}" for i in range(inputs))]
        contexts["value"] = Context("value", pad(scale, (0, inputs), value=1), wider, seed)
    V = Expansion(_rebuild_basis(saved["value_basis"], contexts["value"], given), saved["W_V"])
    Q = Expansion(_rebuild_basis(saved["cost_basis"], contexts["cost"], given), saved["W_Q"])
    frame = _Frame(contexts["input"], saved["setpoint"], saved["steady_input"], discount, given)
    g = _rebuild_input(saved["g"], frame)
    f = saved["f"] and _rebuild_drift(saved["f"], g, frame)
    policy = matched and (
        LinearPolicy(matched["K"])
        if "K" in matched
        else Policy(matched["R"], Expansion(V.basis, matched["W_V"]), g)
    )
    cost = Cost(Q, saved["R"], frame.setpoint, frame.steady_input)
    return Solution(cost, V, g, f, policy, saved["limits"], scale, seed, saved["diagonal"])


def _describe_policy(policy: nn.Module | None) -> dict[str, Tensor] | None:
    if isinstance(policy, Policy):
        return {"R": policy.R, "W_V": policy.V.weights}
    return {"K": policy.K} if isinstance(policy, LinearPolicy) else None


def _describe_basis(basis: Basis, states: Tensor) -> dict[str, Any]:
    if isinstance(basis, Polynomial):
        return {"kind": "polynomial", "degree": basis.degree, "terms": basis.terms}
    if isinstance(basis, MLP):
        settings = {name: getattr(basis, name) for name in ("width", "depth", "activation", "features")}
        return {"kind": "mlp", "settings": settings, "state": dict(basis.state_dict())}
    assert isinstance(basis, Custom)
    return _describe_callable(basis.function, states)


def _rebuild_basis(saved: dict[str, Any], context: Context, given: dict[str, Any]) -> Basis:
    if saved["kind"] == "polynomial":
        return Polynomial(saved["degree"], saved["terms"]).build(context)
    if saved["kind"] == "mlp":
        basis = MLP(**saved["settings"]).build(context)
        basis.load_state_dict(saved["state"])
        return basis
    keyword = f"{context.role}_basis"
    custom = Custom(_handed_back(saved, keyword, given[keyword])).build(context)
    _restore(custom.function, saved, keyword)
    return custom


def _describe_input(g: InputDynamics, states: Tensor) -> dict[str, Any]:
    if isinstance(g, ConstantInput):
        return {"kind": "constant", "B": g.B}
    if isinstance(g, ExpandedInput):
        return {"kind": "expansion", "W_g": g.weights, "basis": _describe_basis(g.basis, states)}
    if isinstance(g, LinearStep):
        return {"kind": "linear step", "period": g.period, "A": g.A, "B": g.B}
    if isinstance(g, HeldStep):
        return {
            "kind": "held step",
            "period": g.period,
            "f": _describe_drift(g.f, states),
            "g": _describe_input(g.g, states),
        }
    if isinstance(g, KnownStep):
        return _describe_callable(_of_states(g.function, g.steady_input), states) | {
            "kind": "step",
            "polynomial": _describe_polynomial(getattr(g.function, "__self__", None), "transition"),
            "period": g.period,
        }
    assert isinstance(g, KnownInput)
    return _describe_callable(g.function, states)


def _rebuild_input(saved: dict[str, Any], frame: _Frame) -> InputDynamics:
    kind, setpoint = saved["kind"], frame.setpoint
    if kind == "constant":
        return ConstantInput(saved["B"])
    if kind == "expansion":
        return ExpandedInput(
            _rebuild_basis(saved["basis"], frame.context, frame.given), saved["W_g"], setpoint
        )
    if kind == "linear step":
        return LinearStep(saved["A"], saved["B"], saved["period"], frame.discount)
    if kind == "held step":
        g = _rebuild_input(saved["g"], frame)
        return HeldStep(
            _rebuild_drift(saved["f"], g, frame), g, len(frame.steady_input), saved["period"], frame.discount
        )
    function: Any = working_copy(_handed_back(saved, "g", frame.handed_back("g")), setpoint)
    if kind == "step":
        _restore(_of_states(function, frame.steady_input), saved, "g")
        return KnownStep(function, setpoint, frame.steady_input, saved["period"], frame.discount)
    _restore(function, saved, "g")
    return KnownInput(function, setpoint)


def _of_states(step: Any, steady_input: Tensor) -> Any:
    """A step under inputs that vary with the state, so that its fingerprint shows what they do."""
    return lambda x: step(x, steady_input + 0.1 * x.sum(-1, keepdim=True).sin())


def _describe_drift(f: nn.Module, states: Tensor) -> dict[str, Any]:
    if isinstance(f, MatrixDrift):
        return {"kind": "matrix", "A": f.A}
    if isinstance(f, NetworkDrift):
        return {"kind": "network", **dict(f.named_buffers())}
    assert isinstance(f, KnownDrift)
    return _describe_callable(f.function, states) | {
        "steady_input": f.steady_input,
        "polynomial": _describe_polynomial(f, "function"),
    }


def _rebuild_drift(saved: dict[str, Any], g: InputDynamics, frame: _Frame) -> nn.Module:
    if saved["kind"] == "matrix":
        return MatrixDrift(saved["A"])
    if saved["kind"] == "network":
        return NetworkDrift(saved["A"], saved["inner"], saved["bias"], saved["outer"])
    function = working_copy(_handed_back(saved, "f", frame.handed_back("f")), frame.setpoint)
    _restore(function, saved, "f")
    return KnownDrift(function, g, frame.setpoint, saved["steady_input"])


def _describe_callable(function: Any, states: Tensor) -> dict[str, Any]:
    if isinstance(function, partial) and not function.args and not function.keywords:  # as Hydra passes one
        function = function.func
    return {
        "kind": "callable",
        "built_in": next((name for name, known in _BUILT_IN.items() if known is function), None),
        "system": _describe_system(function),
        "state": dict(function.state_dict()) if isinstance(function, nn.Module) else None,
        "states": states,
        "values": torch.as_tensor(function(states), dtype=states.dtype, device=states.device),
    }


def _describe_polynomial(owner: Any, name: str) -> dict[str, Tensor] | None:
    """A plant that was estimated from a learner."""
    fitted = getattr(owner, name, None)
    return dict(fitted.state_dict()) if isinstance(fitted, PolynomialMap) else None


def _describe_system(method: Any) -> dict[str, Any] | None:
    system = getattr(method, "__self__", None)
    if type(system) not in _SYSTEMS.values():
        return None
    arguments = {name: getattr(system, name) for name in signature(type(system)).parameters}
    return {"name": type(system).__name__, "arguments": arguments, "method": method.__name__}


def _handed_back(saved: dict[str, Any], keyword: str, given: Any) -> Any:
    if saved.get("polynomial"):
        return PolynomialMap(**saved["polynomial"])
    function = _BUILT_IN.get(saved["built_in"], given)
    if function is None and (system := saved.get("system")) and system["method"] in ("f", "g"):
        function = getattr(_SYSTEMS[system["name"]](**system["arguments"]), system["method"])
    if not callable(function):
        raise missing(keyword)
    return function


def _restore(function: Any, saved: dict[str, Any], keyword: str) -> None:
    shape = "(..., L)" if saved["values"].ndim == 2 else "(..., L, n)"
    evaluate = partial(probe, function, saved["states"], keyword, shape)
    check_unchanged(function, saved["state"], evaluate, saved["values"], keyword)


def missing(keyword: str) -> DataError:
    return DataError(
        f"This fit was made with your own {keyword}, and code is never saved. Hand it back: "
        f"load(path, {keyword}=...)."
    )


def check_unchanged(
    module: Any,
    state: dict[str, Tensor] | None,
    evaluate: Callable[[], Tensor],
    expected: Tensor,
    keyword: str,
) -> None:
    """Restores the `state` of a user's module, and refuses one that gives other values than at saving."""
    different = DataError(f"This {keyword} is not the one that the fit was made with. Pass that one to load.")
    if state and isinstance(module, nn.Module):
        try:
            module.load_state_dict(state)
        except RuntimeError as error:
            raise different from error
    values, tolerance = evaluate(), SOLVER_TOLERANCE * expected.nan_to_num().abs().max()
    if values.shape != expected.shape or ((values - expected).abs() > tolerance).any():
        raise different
