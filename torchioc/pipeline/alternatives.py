"""Among designs that explain a log equally well: the one to report, and the others."""

from collections.abc import Callable
from dataclasses import replace

import torch

from torchioc.errors import DataError
from torchioc.methods.matching import Matching
from torchioc.methods.method import Method
from torchioc.pipeline.estimation import Convex
from torchioc.problem import Problem
from torchioc.result.fit import Fit

_UNREFUTED = ("ok", "underdetermined")
_DECIDING = ("period", "rate", "integral", "delay", "compensated")  # fields of a Design


def with_alternatives(
    problem: Problem, method: Method | None, solve: Callable[[Problem, Method | None], Fit]
) -> Fit:
    """The fit of `problem`, with the fits of its rivals that the log does not contradict.

    Where the log contradicts `problem`, the first rival that is `ok` takes its place. A method that trains or
    writes files runs only once, so its fit always stays first.
    """
    repeatable = isinstance(method, Convex | Matching | None)
    best, others = solve(problem, method), []
    for pose in () if problem.learnable else problem.rivals:
        try:
            with torch.inference_mode(False), torch.no_grad():
                rival = pose()
            if rival is None:
                continue
            fit = solve(
                replace(rival, terms=rival.terms or problem.terms, constraints=problem.constraints),
                method if repeatable else None,
            )
        except DataError:  # a design that cannot even be posed on this log is no alternative
            continue
        # Of two designs that the log contradicts, the one without a rate invents no part.
        simpler = (
            fit.status not in _UNREFUTED and best.design.rate and not (fit.design.rate or fit.design.integral)
        )
        if best.status not in _UNREFUTED and repeatable and (simpler or (fit.ok and rival.may_lead)):
            best = fit
        elif fit.ok or (fit.status in _UNREFUTED and rival.may_lead):
            others.append(fit)
    if not others:
        return best
    best, *others = (_with_deciding(fit, [best, *others]) for fit in (best, *others))
    return replace(best, alternatives=others)


def _with_deciding(fit: Fit, among: list[Fit]) -> Fit:
    """With the arguments that select it, unless its problem has named them."""
    own = {name: getattr(fit.design, name) for name in _DECIDING}
    differing = [name for name in own if any(getattr(other.design, name) != own[name] for other in among)]
    texts = {name: f"{value:.6g}" if isinstance(value, float) else value for name, value in own.items()}
    declared = [f"design.{name}={texts[name]}" for name in differing if name != "period" or own[name]]
    sentences = [f"Pass {', '.join(declared)}."] if declared else []
    if "period" in differing and not own["period"]:
        sentences.append("It is continuous: leave design.period out.")
    return replace(fit, _deciding=fit._deciding or " ".join(sentences) or "It is the default.")
