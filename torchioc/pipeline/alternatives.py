"""Among designs that explain a log equally well: the one to report, and the others."""

from collections.abc import Callable
from dataclasses import replace

from torchioc.errors import DataError
from torchioc.methods.matching import Matching
from torchioc.methods.method import Method
from torchioc.pipeline.estimation import Convex
from torchioc.problem import Problem
from torchioc.result.fit import Fit

_UNREFUTED = ("ok", "underdetermined")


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
            if (rival := pose()) is None:
                continue
            fit = solve(rival, method if repeatable else None)
        except DataError:  # a design that cannot even be posed on this log is no alternative
            continue
        if best.status not in _UNREFUTED and fit.ok and rival.may_lead and repeatable:
            best = fit
        elif fit.status in _UNREFUTED:
            others.append(fit)
    return replace(best, alternatives=others)
