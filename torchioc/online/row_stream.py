"""Any fixed bases, from the R factors of the policy rows and of the value rows."""

from dataclasses import dataclass

from torch import Tensor

from torchioc.data.point_rows import Instants, Motion, Steps
from torchioc.data.trajectories import Run, Trajectories
from torchioc.data.windows import PANEL_STEPS, WindowPlan
from torchioc.optimality.analysis import Analysis, analyse_rows
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.general_reduction import GeneralReduction
from torchioc.optimality.hjb import Function, policy_rows, value_rows
from torchioc.problem import Problem


class RowStream:
    def __init__(self, problem: Problem) -> None:
        self.reach = self.hop = PANEL_STEPS if problem.f is None else 1

    def rows(self, problem: Problem, run: Run, starts: Tensor) -> list[Tensor]:
        """The policy rows of each input, and the value rows."""
        motion = _motion(problem, run, starts)
        return [policy_rows(problem, run.x[starts], run.u[starts]), value_rows(problem, motion)[None]]

    def analyse(self, problem: Problem, factors: list[Tensor], count: float, step: float) -> Analysis:
        return analyse_rows(
            GeneralReduction(_StreamedRows(problem, factors[0], factors[1][0]), CostSpace(problem)), {}
        )


def _motion(problem: Problem, run: Run, starts: Tensor) -> Motion:
    x, u = run.x[starts, None], run.u[starts, None]
    if problem.step is not None:
        return Steps(x, u, problem.step.advance(x, u), problem.step.fade)
    if problem.f is not None:
        return Instants(x, u, problem.f(x) + problem.g.apply_to(x, u))
    return WindowPlan(Trajectories(*run), starts, PANEL_STEPS)._windows(starts)


@dataclass(frozen=True)
class _StreamedRows:
    """The `RowSource` of a stream. The logged inputs stand for the policy, which errs in the second order."""

    problem: Problem
    policy_factors: Tensor
    value_factor: Tensor
    g_error: float = 0.0
    nonlinearity: float = 1.0

    def policy_rows(self, width: int) -> list[Tensor]:
        return [self.policy_factors]

    def value_rows(self, policy: Function, width: int) -> list[list[Tensor]]:
        return [[self.value_factor]]
