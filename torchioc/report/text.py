"""The summary that a terminal shows."""

import textwrap
from collections.abc import Collection, Sequence
from math import inf, isfinite

import torch
from torch import Tensor, nn

from torchioc.numerics.linalg import positive
from torchioc.numerics.tolerances import SOLVER_TOLERANCE
from torchioc.record import FitRecord

# What a summary shows legibly in a terminal.
_WIDTH = 100
_INDENT = " " * 12
_MOST_TERMS = 24
_MOST_ROWS = 8
MOST_ALTERNATIVES = 3
_NEGLIGIBLE = 1e-5  # of the largest term, within the data's range
_GRADES = ((1e-3, "optimal"), (0.02, "nearly optimal"), (0.2, "roughly optimal"), (inf, "far from optimal"))
_TERMINALS = {
    "free": "a fitted terminal cost",
    "running": "the state's cost once more at its end",
    "riccati": "the Riccati cost at its end",
    "none": "no terminal cost",
}
_OBSERVERS = {
    "logged": "acting on an observer of the logged outputs",
    "private": "acting on its own estimate",
}


def state_cost(fit: FitRecord) -> str:
    cost, names, region = fit._solution.cost, fit.state_names, fit.region
    if fit.weights is not None:
        return _named_terms(fit.weights, fit.cost.terminal)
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


def _named_terms(weights: dict[str, float], terminal: Collection[str]) -> str:
    """Every term is shown, since the weights of terms in different units cannot be compared."""
    running, last = (
        " + ".join(f"{weight:.5g}·{name}" for name, weight in weights.items() if (name in terminal) == at_end)
        for at_end in (False, True)
    )
    return f"cost = {running}" + f"; terminal cost = {last}" * bool(last)


def equations(fit: FitRecord) -> list[str]:
    """The whole cost: that of the state or the named terms, then that of the input and of its rate."""
    lines, inputs = [state_cost(fit)], zip(fit.input_names, fit.steady_input.tolist(), strict=True)
    if own := term_parameters(fit):
        lines.append(
            "with " + ", ".join(f"{name} = {_vector(value).strip('[]')}" for name, value in own.items())
        )
    if fit.R is not None:
        lines.append("uᵀRu = " + _quadratic_form(fit.R, [_shifted(name, value) for name, value in inputs]))
    if fit.S is not None:
        change = "Δ{}" if fit.design.period else "(d{}/dt)"
        names = [change.format(name) for name in fit.input_names]
        lines.append(f"{'ΔuᵀSΔu' if fit.design.period else 'u̇ᵀSu̇'} = {_quadratic_form(fit.S, names)}")
    return lines


def term_parameters(fit: FitRecord) -> dict[str, Tensor]:
    """The fitted parameters of each named term that has few enough to be read, as term.parameter."""
    terms = {} if fit.weights is None else fit.cost.running | fit.cost.terminal
    return {
        f"{name}.{key}": value.detach().flatten()
        for name, term in terms.items()
        if isinstance(term, nn.Module) and sum(value.numel() for value in term.parameters()) <= _MOST_ROWS
        for key, value in term.named_parameters()
    }


def _quadratic_form(M: Tensor, names: Sequence[str]) -> str:
    i, j = torch.triu_indices(len(M), len(M), device=M.device)
    labels = [
        f"{names[a]}²" if a == b else f"{names[a]}·{names[b]}"
        for a, b in zip(i.tolist(), j.tolist(), strict=True)
    ]
    return _sum(M[i, j] * (1 + (i != j)), labels, M[i, j].abs() / positive((M[i, i] * M[j, j]).abs().sqrt()))


def summary(fit: FitRecord) -> str:
    lines = [("Status", f"{fit.status}. {fit.reason}")]
    lines += [("Next", fit.advice)] if fit.advice else []
    if fit.alternatives:
        lines += [
            (
                "Ambiguous",
                f"The log fits {len(fit.alternatives) + 1} designs equally well. See fit.alternatives.",
            )
        ]
        for i, each in enumerate([fit, *fit.alternatives[:MOST_ALTERNATIVES]]):
            title = f"Or [{i - 1}]" if i else "Reported"
            lines += [(title, f"{design(each)}. {', '.join(equations(each))}. {deciding(each)}")]
    partial = [note for note in fit.notes if note.startswith("Only ")]
    lines += [("Used", note) for note in partial]
    lines += [("Cost" * (i == 0), line) for i, line in enumerate(equations(fit))]
    lines += [("Design", design(fit))]
    lines += [("Limits", text) for text in [limits(fit)] if text]
    lines += [("Observer" * (i == 0), line) for i, line in enumerate(observer(fit))]
    if fit.K is not None and max(fit.K.shape) <= _MOST_ROWS:
        lines += [("Gain K" * (i == 0), _vector(row)) for i, row in enumerate(fit.K)]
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
    if fit.log_likelihood is not None:
        lines += [("Likelihood", f"The log-likelihood is {fit.log_likelihood:.1f}.")]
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
    found, cost = fit.design, "Q(x) + uᵀRu" if fit.weights is None else "the terms"
    if found.period is None:
        summed = f"∫ {cost}{' + u̇ᵀSu̇' * (fit.S is not None)} dt"
    else:
        summed = f"Σ {cost}{' + ΔuᵀSΔu' * (fit.S is not None)} at steps of {found.period:.6g} s"
    parts = [f"{summed}, over {_horizon(fit)}"]
    parts += [_OBSERVERS[found.observer]] if found.observer else []
    parts += [f"discounted at the rate {fit.discount:.4g}"] if fit.discount else []
    if fit.scenarios:
        return "; ".join([*parts, f"shared by {len(fit.scenarios)} scenarios"])
    if isinstance(found.delay, int) and found.delay:
        parts += [f"inputs {found.delay} sample{'s' * (found.delay > 1)} late"]
        parts += ["a gain that makes up for that"] * (found.compensated is True)
    if isinstance(found.offset, list):
        parts += [f"an input offset of {', '.join(f'{value:.5g}' for value in found.offset)}"]
    if isinstance(found.integral, list):
        parts += [f"with the integrators {', '.join(fit.state_names[-len(found.integral) :])}"]
    return "; ".join(parts)


def _horizon(fit: FitRecord) -> str:
    found = fit.design
    if found.horizon == "infinite":
        return "an infinite horizon"
    if found.receding:
        return f"a receding horizon of {found.horizon} steps with {_TERMINALS[found.terminal]}"
    if fit.weights is not None and fit.cost.terminal:
        return "a finite horizon"
    return "a finite horizon " + (
        "with a free end" if found.terminal == "free" else "whose last state pays Q"
    )


def deciding(fit: FitRecord) -> str:
    """What to declare in order to get this design, and not one of its alternatives."""
    return fit._deciding + f" It is {fit.status}." * (not fit.ok)


def limits(fit: FitRecord) -> str:
    parts, found = [], fit.limits
    for names, box in ((fit.input_names, found.inputs), (fit.state_names, found.states)):
        for name, low, high in zip(names, *(side.tolist() for side in box), strict=False) if box else ():
            sides = f"{low:.5g} ≤ " * isfinite(low), f" ≤ {high:.5g}" * isfinite(high)
            parts += [name.join(sides)] * any(sides)
    return ", ".join(parts + ["path(x, u, c) ≤ 0"] * (found.path is not None))


def observer(fit: FitRecord) -> list[str]:
    """Its noises by state, and its gain where that is small enough to read."""
    lines = []
    for name in ("sensor_noise", "process_noise", "input_noise", "signal_noise"):
        if (values := getattr(fit.observer, name, None)) is not None:
            lines.append(f"{name.replace('_', ' ')} {_vector(values.flatten())}")
    if fit.observer is not None and max(fit.observer.gain.shape) <= _MOST_ROWS:
        lines.append("gain L = [" + ", ".join(map(_vector, fit.observer.gain)) + "]")
    return lines


def _vector(values: Tensor) -> str:
    return "[" + ", ".join(f"{value:.5g}" for value in _tidied(values).tolist()) + "]"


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
    return torch.where(values.abs() > SOLVER_TOLERANCE * values.nan_to_num(0, 0, 0).abs().max(), values, 0)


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
    names = {"Q": "Q_matrix" if "Q_matrix" in fit.intervals else "W_Q", "R": "R"}
    names |= {name.replace("_", " "): name for name in fit.intervals if name not in ("Q_matrix", "W_Q", "R")}
    widths = []
    for title, name in names.items():
        if name in fit.intervals and (name != "R" or len(fit.input_names) > 1 or fit.S is not None):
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
