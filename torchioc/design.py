"""How the controller was designed and wired."""

from dataclasses import dataclass
from typing import Any

from torchioc.checks import as_positive
from torchioc.errors import check_choice


@dataclass(frozen=True)
class Design:
    """The problem that the expert solved, and what lies between its law and the log.

    Args:
        period: The step of a discrete design in seconds. The cost is then Σ Q(x_k) + u_kᵀRu_k, as `dlqr`
            takes it. A discrete model sets it.
        horizon: "finite" says that each run is all or part of a plan with an end.
        terminal: With a finite horizon: "free" assumes nothing about the end, and "running" says that the
            last state pays Q once more.
        delay: Whole samples from a state to the input that answers it.
        offset: A constant in the input, m values, or None.
        integral: The states that the controller integrates (indices or names), a matrix C for Cx, or None.
        stretches: "auto" fits only where one law holds, if that is part of the log. None uses all of it.
    """

    period: float | None = None
    horizon: str = "infinite"
    terminal: str = "free"
    delay: Any = "auto"
    offset: Any = "auto"
    integral: Any = "auto"
    stretches: Any = "auto"

    def __post_init__(self) -> None:
        if self.period is not None:
            as_positive(self.period, "design.period")
        check_choice("design.horizon", self.horizon, ("infinite", "finite"))
        check_choice("design.terminal", self.terminal, ("free", "running"))
