"""`method="paper"` and its settings."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from torchioc.checks import as_count, as_positive
from torchioc.errors import DataError, check_choice
from torchioc.methods.method import Method, require_fixed_bases
from torchioc.methods.paper.algorithm import run_paper
from torchioc.nn import CostModel
from torchioc.problem import FeedbackProblem, Problem


@dataclass(frozen=True)
class Paper(Method):
    """The per-sample updates of Jabbari Asl and Uchibe: Algorithm 2 with `g`, Algorithm 1 with `learner`.

    Args:
        alpha_V: The gain of the update of W_V, in the user's units. By default the gains are worked out from
            the data, so that they suit any units.
        alpha_R: The gain of the update of R. It needs `alpha_V`, which is also its default.
        sample_threshold: The updates draw on states larger than this share of the largest.
        window_threshold: W_Q is fitted on the expert's windows larger than this share of the largest.
        window: The length of those windows, in seconds.
        tolerance: Stop once the input error at every sample is below this share of the largest
            input. By default the gains are halved each time that the error stalls, until it is at its floor.
        iterations: The most updates from one start.
        restarts: The most new, random starts, each taken when Q came out indefinite.
        R: The first R, (m, m). By default each input is weighed by its range.
        Q: The first state cost, an (n, n) matrix. By default each state is weighed by its range.
        W_V: The first weights of σ_V, where `g` is given. By default, the value of the expert's own motion
            under the first cost. With a learner they come from the forward solve.
        hjb: "plain" fits W_Q on the expert's windows; "enhanced", the default with a learner, adds its own.
    """

    name = "paper"

    alpha_V: float | None = None
    alpha_R: float | None = None
    sample_threshold: float = 0.01
    window_threshold: float = 0.001
    window: float = 0.03
    tolerance: float | None = None
    iterations: int = 500_000
    restarts: int = 5
    R: Any = None
    Q: Any = None
    W_V: Any = None
    hjb: str | None = None

    def __post_init__(self) -> None:
        for name in ("alpha_V", "tolerance"):
            if getattr(self, name) is not None:
                as_positive(getattr(self, name), name)
        if self.alpha_R is not None:
            as_positive(self.alpha_R, "alpha_R", zero_allowed=True)
            if self.alpha_V is None:
                raise DataError("alpha_R is given without alpha_V. Give both gains, or neither.")
        for name in ("sample_threshold", "window_threshold"):
            if as_positive(getattr(self, name), name, zero_allowed=True) >= 1:
                raise DataError(
                    f"{name} is {getattr(self, name)!r}. Give a share of the largest state, below 1."
                )
        as_positive(self.window, "window")
        as_count(self.iterations, "iterations")
        if not isinstance(self.restarts, Integral) or self.restarts < 0:
            raise DataError(f"restarts is {self.restarts!r}. Give a whole number of 0 or more.")
        if self.hjb is not None:
            check_choice("hjb", self.hjb, ("plain", "enhanced"))

    def solve(self, problem: Problem) -> CostModel:
        require_fixed_bases(problem, self.name)
        if not isinstance(problem, FeedbackProblem) or problem.step is not None:
            raise DataError(
                'method="paper" is for continuous designs on an endless horizon, with all states and inputs '
                'logged. Use method="auto".'
            )
        return run_paper(problem, self)
