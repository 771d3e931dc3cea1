"""Among designs that explain a log equally well: the one to report, and the others."""

from collections.abc import Callable
from dataclasses import replace

from torchioc.errors import DataError
from torchioc.methods.matching import Matching
from torchioc.methods.method import Method
from torchioc.pipeline.estimation import Convex
from torchioc.problem import Problem
from torchioc.result.fit import Fit


def with_alternatives(
    problem: Problem, method: Method | None, solve: Callable[[Problem, Method | None], Fit]
) -> Fit:
    """The fit of the first design that is `ok`, or else of the first, with the other `ok` ones beside it.

    A method that trains or writes files runs once, on the first design, and its fit is always the one reported.
    """
    repeatable = isinstance(method, Convex | Matching | None)
    fits = [solve(problem, method)]
    for pose in () if problem.learnable else problem.rivals:
        try:
            fits.append(solve(pose(), method if repeatable else None))
        except DataError:  # a design that cannot even be posed on this log is no alternative
            continue
    best = next((fit for fit in fits if fit.ok and repeatable), fits[0])
    return replace(best, alternatives=[fit for fit in fits if fit.ok and fit is not best])
