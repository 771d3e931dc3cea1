"""The one door to the diagnostics, for every method and every kind of problem."""

from collections.abc import Sequence

import torch

from torchioc.diagnostics.agreement import pooled
from torchioc.diagnostics.feedback import judge_feedback
from torchioc.diagnostics.judgement import Judgement
from torchioc.diagnostics.replanning import judge_jointly
from torchioc.identification.feedback import FeedbackProblem
from torchioc.identification.plans import PlanProblem
from torchioc.identification.posing import with_bases_of
from torchioc.models.cost_model import BaseCostModel
from torchioc.problem import Problem


@torch.inference_mode(False)
@torch.no_grad()
def judge(problems: Sequence[Problem], models: Sequence[BaseCostModel]) -> list[Judgement]:
    """`models` share one cost, and `problems` are all of one kind."""
    problems = list(map(with_bases_of, models, problems))
    if plans := [problem for problem in problems if isinstance(problem, PlanProblem)]:
        return judge_jointly(plans, models)
    laws = [problem for problem in problems if isinstance(problem, FeedbackProblem)]
    alone = list(map(judge_feedback, laws, models))
    return alone if len(laws) == 1 or laws[0].learnable else pooled(alone, laws, models[0])
