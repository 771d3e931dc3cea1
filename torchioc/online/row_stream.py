"""Any fixed bases, from the R factors of the policy rows and of the value rows."""

from torch import Tensor

from torchioc.data.point_rows import Instants, Motion, Steps
from torchioc.data.trajectories import Run, Trajectories
from torchioc.data.windows import PANEL_STEPS, WindowPlan
from torchioc.optimality.analysis import Analysis, analyse_rows
from torchioc.optimality.cost_space import CostSpace
from torchioc.optimality.general_reduction import GeneralReduction
from torchioc.optimality.hjb import policy_rows, value_rows
from torchioc.optimality.row_source import RowSource
from torchioc.problem import Problem


class RowStream:
    def __init__(self, problem: Problem) -> None:
        self.reach = self.hop = PANEL_STEPS if problem.f is None else 1

    def rows(self, problem: Problem, run: Run, starts: Tensor) -> list[Tensor]:
        """The policy rows of each input, and the value rows."""
        motion = _motion(problem, run, starts)
        return [policy_rows(problem, run.x[starts], run.u[starts]), value_rows(problem, motion)[None]]

    def analyse(self, problem: Problem, factors: list[Tensor], count: float, step: float) -> Analysis:
        """The logged inputs stand for the policy in the value rows, which errs in the second order only."""
        rows = RowSource(problem, lambda width: [factors[0]], lambda policy, width: [[factors[1][0]]])
        return analyse_rows(GeneralReduction(rows, CostSpace(problem)), {})


def _motion(problem: Problem, run: Run, starts: Tensor) -> Motion:
    x, u = run.x[starts, None], run.u[starts, None]
    if problem.step is not None:
        return Steps(x, u, problem.step.advance(x, u), problem.step.fade)
    if problem.f is not None:
        return Instants(x, u, problem.f(x) + problem.g.apply_to(x, u))
    return WindowPlan(Trajectories(*run), starts, PANEL_STEPS)._windows(starts)
