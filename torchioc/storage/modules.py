"""Descriptions from which a solution's modules are built again, with no code in the file."""

from typing import Any

import torch
from torch import Tensor, nn

from torchioc.bases import MLP, Basis, Context, Polynomial
from torchioc.bases.custom import Custom, probe, working_copy
from torchioc.errors import DataError
from torchioc.nn.functions import Expansion, LinearPolicy, Policy
from torchioc.nn.input_dynamics import ConstantInput, ExpandedInput, InputDynamics, KnownInput
from torchioc.nn.running_cost import Cost
from torchioc.nn.solution import Solution
from torchioc.systems import NonlinearExample, System

# The package's own functions are saved by name. These names are part of the format.
_BUILT_IN: dict[str, Any] = {
    "NonlinearExample.g": NonlinearExample.g,
    "NonlinearExample.input_basis": NonlinearExample.input_basis,
}


def describe(solution: Solution, states: Tensor) -> dict[str, Any]:
    """`states` (N, n), in the user's coordinates, are where a user's callable leaves its fingerprint."""
    cost, policy, centred = solution.cost, solution.policy, states - solution.cost.setpoint
    linear = isinstance(policy, LinearPolicy)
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
        "policy": {"K": policy.K} if linear else {"R": policy.R, "W_V": policy.V.weights},  # type: ignore[union-attr]
    }


def rebuild(saved: dict[str, Any], names: list[str], given: dict[str, Any]) -> Solution:
    setpoint, scale, seed = saved["setpoint"], saved["state_scale"], saved["seed"]
    contexts = {role: Context(role, scale, names, seed) for role in ("value", "cost", "input")}
    V = Expansion(_rebuild_basis(saved["value_basis"], contexts["value"], given), saved["W_V"])
    Q = Expansion(_rebuild_basis(saved["cost_basis"], contexts["cost"], given), saved["W_Q"])
    g, law = _rebuild_input(saved["g"], contexts["input"], setpoint, given), saved["policy"]
    policy = LinearPolicy(law["K"]) if "K" in law else Policy(law["R"], Expansion(V.basis, law["W_V"]), g)
    cost = Cost(Q, saved["R"], setpoint, saved["steady_input"])
    return Solution(cost, V, g, policy, saved["limits"], scale, seed).requires_grad_(False)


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
    assert isinstance(g, KnownInput)
    return _describe_callable(g.function, states)


def _rebuild_input(
    saved: dict[str, Any], context: Context, setpoint: Tensor, given: dict[str, Any]
) -> InputDynamics:
    if saved["kind"] == "constant":
        return ConstantInput(saved["B"])
    if saved["kind"] == "expansion":
        return ExpandedInput(_rebuild_basis(saved["basis"], context, given), saved["W_g"], setpoint)
    model = given["f"] if given["g"] is None and isinstance(given["f"], System) else given["g"]
    function = working_copy(
        _handed_back(saved, "g", model.g if isinstance(model, System) else model), setpoint
    )
    _restore(function, saved, "g")
    return KnownInput(function, setpoint)


def _describe_callable(function: Any, states: Tensor) -> dict[str, Any]:
    return {
        "kind": "callable",
        "built_in": next((name for name, known in _BUILT_IN.items() if known is function), None),
        "state": dict(function.state_dict()) if isinstance(function, nn.Module) else None,
        "states": states,
        "values": torch.as_tensor(function(states), dtype=states.dtype, device=states.device),
    }


def _handed_back(saved: dict[str, Any], keyword: str, given: Any) -> Any:
    function = _BUILT_IN.get(saved["built_in"], given)
    if not callable(function):
        raise DataError(
            f"This fit was made with your own {keyword}, and code is never saved. Hand it back: "
            f"load(path, {keyword}=...)."
        )
    return function


def _restore(function: Any, saved: dict[str, Any], keyword: str) -> None:
    different = DataError(f"This {keyword} is not the one that the fit was made with. Pass that one to load.")
    if saved["state"] and isinstance(function, nn.Module):
        try:
            function.load_state_dict(saved["state"])
        except RuntimeError as error:
            raise different from error
    expected = saved["values"]
    values = probe(function, saved["states"], keyword, "(..., L)" if expected.ndim == 2 else "(..., L, n)")
    if values.shape != expected.shape or (values - expected).abs().max() > 1e-9 * expected.abs().max():
        raise different
