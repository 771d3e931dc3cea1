"""What a solution may hold beside V, Q and R: named terms, S, limits and an observer.

Terms and path constraints are the user's code. Their values at a few samples are saved, to know them again.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchioc.errors import DataError
from torchioc.models.limits import Limits
from torchioc.models.observer import Observer
from torchioc.models.solution import Solution
from torchioc.models.terms import Terms
from torchioc.storage.modules import check_unchanged, missing


def describe(solution: Solution, x: Any, u: Any, context: Tensor | None) -> dict[str, Any]:
    terms: Any = solution.cost.terms
    samples: list[Any] = [x, u.nan_to_num(), context]
    limits = solution.constraints
    return {
        "S": solution.cost.S,
        "state_limits": limits.states,
        "observer": solution.observer and vars(solution.observer),
        "path": limits.path and {"samples": samples, "values": limits.path_values(*samples)},
        "terms": terms
        and {
            "names": terms.names,
            "state": terms.state_dict(),
            "samples": samples,
            "values": _values(terms, samples),
        },
    }


def restore(solution: Solution, saved: dict[str, Any], given: dict[str, Any]) -> None:
    terms = saved["terms"] and _terms(saved["terms"], given["cost"])
    solution.cost = replace(solution.cost, S=saved["S"], terms=terms)
    path = saved["path"] and _path(saved["path"], given["limits"])
    solution.constraints = Limits(None, saved["state_limits"], path)
    solution.observer = saved["observer"] and Observer(**saved["observer"])
    solution.requires_grad_(False)


def _terms(saved: dict[str, Any], given: Any) -> Terms:
    if not isinstance(given, Terms):
        raise missing("cost")
    if given.names != saved["names"]:
        raise DataError(f"This cost has the terms {given.names}. Pass the one with {saved['names']} to load.")
    terms = given.fitted(saved["state"]["weight"])
    check_unchanged(terms, saved["state"], lambda: _values(terms, saved["samples"]), saved["values"], "cost")
    return terms


def _values(terms: Terms, samples: list[Any]) -> Tensor:
    x, u, context = samples
    return torch.stack([terms(x, inputs, context, weighted=False) for inputs in (u, None)]).sum(0)


def _path(saved: dict[str, Any], given: Any) -> Any:
    if not isinstance(given, Limits) or given.path is None:
        raise missing("limits")
    check_unchanged(None, None, lambda: given.path_values(*saved["samples"]), saved["values"], "limits")
    return given.path
