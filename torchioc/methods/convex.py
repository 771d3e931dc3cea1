"""`method="convex"`: linear solves, then the plainest admissible cost."""

from torchioc.identification.plans import PlanProblem
from torchioc.methods.method import Method, require_fixed_bases
from torchioc.nn import CostModel
from torchioc.optimality.analysis import analyse
from torchioc.optimality.costate import solve_rows
from torchioc.problem import FeedbackProblem, Problem


class Convex(Method):
    name = "convex"

    def solve(self, problem: Problem) -> CostModel:
        require_fixed_bases(problem, self.name)
        if isinstance(problem, PlanProblem):
            return solve_rows([problem])[0]
        assert isinstance(problem, FeedbackProblem)
        return analyse(problem).model()
