"""`method="convex"`: linear solves, then the simplest admissible cost."""

from collections.abc import Sequence

import torch

from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.plans import PlanProblem
from torchioc.methods.method import Method, require_fixed_bases
from torchioc.models.cost_model import BaseCostModel
from torchioc.optimality.analysis import analyse
from torchioc.optimality.costate import solve_rows
from torchioc.optimality.joint import sharing_one_cost
from torchioc.problem import Problem


class Convex(Method):
    name = "convex"

    def solve(self, problem: Problem) -> BaseCostModel:
        return self.solve_jointly([problem])[0]

    @torch.no_grad()
    def solve_jointly(self, problems: Sequence[Problem]) -> list[BaseCostModel]:
        require_fixed_bases(problems[0], self.name)
        if plans := [problem for problem in problems if isinstance(problem, PlanProblem)]:
            return solve_rows(plans)
        analyses = [analyse(problem) for problem in problems if isinstance(problem, FeedbackProblem)]
        return [analysis.model() for analysis in sharing_one_cost(analyses)]
