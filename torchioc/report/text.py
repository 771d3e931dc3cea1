"""The summary that a terminal shows."""

import textwrap
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchioc.nn.running_cost import Cost

_WIDTH = 100
_INDENT = " " * 12
_MOST_TERMS = 24
_MOST_ROWS = 8
_NEGLIGIBLE = 1e-5  # of the largest term, within the data's range


def state_cost(cost: Cost, names: Sequence[str], region: tuple[Tensor, Tensor]) -> str:
    basis, weights = cost.Q.basis, cost.Q.weights
    shifted = [_shifted(name, value) for name, value in zip(names, cost.setpoint.tolist(), strict=True)]
    labels = basis.labels(shifted)
    if (labels is None and len(weights) > _MOST_TERMS) or (
        labels is None and any(True for _ in basis.parameters())
    ):
        return f"Q(x) = a sum of {len(weights)} {'learned ' if list(basis.parameters()) else ''}features"
    labels = labels or [f"σ{i + 1}(x)" for i in range(len(weights))]
    low, high = (side - cost.setpoint for side in region)
    corner = torch.maximum(low.abs(), high.abs())
    probes = torch.stack([corner, 0.37 * corner, -0.61 * corner])
    return "Q(x) = " + _sum(weights, labels, (weights * basis(probes)).abs().amax(0))


def input_cost(R: Tensor, names: Sequence[str], steady_input: Tensor) -> str:
    names = [_shifted(name, value) for name, value in zip(names, steady_input.tolist(), strict=True)]
    i, j = torch.triu_indices(len(R), len(R), device=R.device)
    labels = [
        f"{names[a]}²" if a == b else f"{names[a]}·{names[b]}"
        for a, b in zip(i.tolist(), j.tolist(), strict=True)
    ]
    return "uᵀRu = " + _sum(R[i, j] * (1 + (i != j)), labels, R[i, j].abs() / (R[i, i] * R[j, j]).sqrt())


def summary(fit: Any) -> str:
    lines = [("Status", f"{fit.status}. {fit.reason}")]
    lines += [("Next", fit.advice)] if fit.advice else []
    lines += [("Cost", fit.equation()), ("", input_cost(fit.R, fit.input_names, fit.steady_input))]
    lines += [("", f"discounted at the rate {fit.discount:.4g}")] if fit.discount else []
    if fit.K is not None and max(fit.K.shape) <= _MOST_ROWS:
        rows = ["[" + ", ".join(f"{value:.5g}" for value in _tidied(row).tolist()) + "]" for row in fit.K]
        lines += [("Gain K" if i == 0 else "", row) for i, row in enumerate(rows)]
    if fit.intervals:
        lines += [("Intervals", "95 %: " + ", ".join(_widths(fit)))]
    if fit.free_directions is None:
        spans = zip(fit.state_names, *(side.tolist() for side in fit.region), strict=True)
        shown = [f"{name} from {low:.3g} to {high:.3g}" for name, low, high in spans]
        lines += [("Region", ", ".join(shown[:_MOST_TERMS]) + (", …" if len(shown) > _MOST_TERMS else ""))]
    else:
        lines += [("Uniqueness", _uniqueness(fit.free_directions))]
    residuals = f"policy {fit.residuals['policy']:.1e}, HJB {fit.residuals['hjb']:.1e}"
    lines += [("Residuals", f"{residuals} (relative, held out; method {fit.method})")]
    lines += [("Note", note) for note in fit.notes]
    return "\n".join(
        textwrap.fill(body, _WIDTH, initial_indent=title.ljust(len(_INDENT)), subsequent_indent=_INDENT)
        for title, body in lines
    )


def _shifted(name: str, offset: float) -> str:
    return name if abs(offset) < 1e-12 else f"({name} {'−' if offset > 0 else '+'} {abs(offset):.5g})"


def _tidied(values: Tensor) -> Tensor:
    return torch.where(values.abs() > 1e-10 * values.abs().max(), values, 0)


def _sum(weights: Tensor, labels: Sequence[str], sizes: Tensor) -> str:
    order = sizes.argsort(descending=True, stable=True).tolist()
    order = order[: int((sizes > _NEGLIGIBLE * sizes.max()).sum())]
    terms = ""
    for i in sorted(order[:_MOST_TERMS]):
        weight = float(weights[i])
        factor = f"{abs(weight):.5g}·".removeprefix("1·")
        terms += f" {'−' if weight < 0 else '+'} {factor}{labels[i]}"
    rest = f" + {len(order) - _MOST_TERMS:,} smaller terms" if len(order) > _MOST_TERMS else ""
    return (terms.removeprefix(" + ").replace(" − ", "−", terms.startswith(" − ")) or "0") + rest


def _widths(fit: Any) -> list[str]:
    names = {"Q": "Q_matrix" if "Q_matrix" in fit.intervals else "W_Q", "R": "R", "K": "K"}
    widths = []
    for title, name in names.items():
        if name in fit.intervals and (name != "R" or len(fit.R) > 1):
            low, high = fit.intervals[name]
            share = float((high - low).norm() / (high + low).norm().clamp(min=1e-300))
            width = f"± {100 * share:.2g} %" if share > 1e-5 else "within 0.001 %"
            widths.append(f"{title} {width if share < 1 else 'unknown'}")
    return widths


def _uniqueness(count: int) -> str:
    if count == 0:
        return "Within this structure, no other cost gives this policy, apart from its multiples."
    return (
        f"{count:,} free direction{'s' * (count > 1)}: other costs give the same policy on this plant, "
        "but need not on a different one."
    )
