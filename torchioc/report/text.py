"""The summary that a terminal shows."""

import textwrap
from collections.abc import Sequence
from math import inf, isfinite

import torch
from torch import Tensor

from torchioc.record import FitRecord

# What a summary shows legibly in a terminal.
_WIDTH = 100
_INDENT = " " * 12
_MOST_TERMS = 24
_MOST_ROWS = 8
_NEGLIGIBLE = 1e-5  # of the largest term, within the data's range
_GRADES = ((1e-3, "optimal"), (0.02, "nearly optimal"), (0.2, "roughly optimal"), (inf, "far from optimal"))


def state_cost(fit: FitRecord) -> str:
    cost, names, region = fit._solution.cost, fit.state_names, fit.region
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


def summary(fit: FitRecord) -> str:
    lines = [("Status", f"{fit.status}. {fit.reason}")]
    lines += [("Next", fit.advice)] if fit.advice else []
    partial = [note for note in fit.notes if note.startswith("Only ")]
    lines += [("Used", note) for note in partial]
    lines += [("Cost", state_cost(fit)), ("", input_cost(fit.R, fit.input_names, fit.steady_input))]
    lines += [("Design", design(fit))]
    if fit.K is not None and max(fit.K.shape) <= _MOST_ROWS:
        rows = ["[" + ", ".join(f"{value:.5g}" for value in _tidied(row).tolist()) + "]" for row in fit.K]
        lines += [("Gain K" if i == 0 else "", row) for i, row in enumerate(rows)]
    if widths := _widths(fit):
        lines += [("Intervals", "95 %: " + ", ".join(widths))]
    if fit.free_directions is None:
        spans = zip(fit.state_names, *(side.tolist() for side in fit.region), strict=True)
        shown = [f"{name} from {low:.3g} to {high:.3g}" for name, low, high in spans]
        lines += [("Region", ", ".join(shown[:_MOST_TERMS]) + (", …" if len(shown) > _MOST_TERMS else ""))]
    else:
        lines += [("Uniqueness", _uniqueness(fit))]
    lines += [("Optimality", grade(fit.suboptimality))] if fit.suboptimality is not None else []
    residuals = ", ".join(
        f"{name.replace('hjb', 'HJB')} {value:.1e}" for name, value in fit.residuals.items()
    )
    held_out = ", held out" * bool(len(fit.evidence.hjb_residual))
    lines += [("Residuals", f"{residuals} (relative{held_out}; method {fit.method})")]
    for i, part in enumerate(fit.scenarios):
        lines += [(f"Scenario {i}", f"{part.status}." + f" {part.reason}" * (not part.ok))]
        lines += [("", note) for note in part.notes]
    lines += [("Note", note) for note in fit.notes if note not in partial]
    return "\n".join(
        textwrap.fill(body, _WIDTH, initial_indent=title.ljust(len(_INDENT)), subsequent_indent=_INDENT)
        for title, body in lines
    )


def design(fit: FitRecord) -> str:
    """The problem that the cost belongs to, and what lay between the policy and the log."""
    found = fit.design
    horizon = {"infinite": "an endless horizon", "finite": "a finite horizon"}[found.horizon]
    if found.horizon == "finite":
        horizon += " with a free end" if found.terminal == "free" else " whose last state pays Q"
    summed = "∫ Q(x) + uᵀRu dt" if found.period is None else f"Σ Q(x) + uᵀRu at steps of {found.period:.6g} s"
    parts = [f"{summed}, over {horizon}"]
    parts += [f"discounted at the rate {fit.discount:.4g}"] if fit.discount else []
    if fit.scenarios:
        return "; ".join([*parts, f"shared by {len(fit.scenarios)} scenarios"])
    if isinstance(found.delay, int) and found.delay:
        parts += [f"inputs {found.delay} sample{'s' * (found.delay > 1)} late"]
    if isinstance(found.offset, list):
        parts += [f"an input offset of {', '.join(f'{value:.5g}' for value in found.offset)}"]
    if isinstance(found.integral, list):
        parts += [f"with the integrators {', '.join(fit.state_names[-len(found.integral) :])}"]
    return "; ".join(parts)


def grade(suboptimality: float) -> str:
    word = next(word for bound, word in _GRADES if not suboptimality > bound)
    excess = share(suboptimality).replace("< ", "less than ").replace("> ", "over ")
    return f"The expert is {word}: it pays {excess} more than this cost's own optimum."


def share(value: float | None) -> str:
    if value is None or not isfinite(value):
        return "none"
    if value < 1e-5:
        return "< 0.001 %"
    if value > 100:
        return "> 10,000 %"
    return f"{100 * value:.2g} %" if value < 0.995 else f"{100 * value:,.0f} %"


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


def _widths(fit: FitRecord) -> list[str]:
    names = {"Q": "Q_matrix" if "Q_matrix" in fit.intervals else "W_Q", "R": "R", "K": "K"}
    widths = []
    for title, name in names.items():
        if name in fit.intervals and (name != "R" or len(fit.R) > 1):
            low, high = fit.intervals[name]
            width = float((high - low).norm() / (high + low).norm().clamp(min=1e-300))
            words = f"± {share(width)}" if width > 1e-5 else "within 0.001 %"
            widths.append(f"{title} {words if width < 1 else 'unknown'}")
    return widths


def _uniqueness(fit: FitRecord) -> str:
    count, plants = fit.free_directions or 0, "these plants" if fit.scenarios else "this plant"
    behaviour = "plans" if fit.design.horizon == "finite" else "policies" if fit.scenarios else "policy"
    if count == 0:
        return f"Within this structure, no other cost gives the same {behaviour}, apart from its multiples."
    return (
        f"{count:,} free direction{'s' * (count > 1)}: other costs give the same {behaviour} on {plants}, "
        "but need not on a different one."
    )
