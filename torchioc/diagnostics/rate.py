"""Judging a cost with a rate penalty against the log of its linear policy."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from torchioc.data.trajectories import Trajectories
from torchioc.diagnostics.evidence import Evidence, shown_rows
from torchioc.diagnostics.excitation import MORE_RUNS
from torchioc.diagnostics.feedback_measurements import admissibility
from torchioc.diagnostics.intervals import with_intervals
from torchioc.diagnostics.judgement import Judgement
from torchioc.diagnostics.undeclared import contradictions, undeclared
from torchioc.diagnostics.verdict import Finding, Measurements, Residual, Uncertainty, decide
from torchioc.identification.least_squares import UNSEEN
from torchioc.identification.policy.identify import IdentifiedPolicy
from torchioc.identification.rate import RateProblem
from torchioc.identification.repairs import in_logged_runs
from torchioc.models.cost_model import BaseCostModel
from torchioc.numerics.linalg import singular_directions
from torchioc.optimality.analysis import FIXED_TOLERANCE
from torchioc.optimality.rate_reduction import analyse_rate
from torchioc.problem import Problem

_UNEXCITED = Finding(
    "The runs cover too few directions of the state and the previous input to show the gain.",
    f"{MORE_RUNS}, or disturb the plant.",
)


def judge_rates(problems: Sequence[RateProblem], models: Sequence[BaseCostModel]) -> list[Judgement]:
    (problem,), (model,) = problems, models
    analysis, lack_of_fit = analyse_rate(problem), problem.lack_of_fit
    policy, logged = cast(IdentifiedPolicy, problem.feedback), cast(Trajectories, problem.logged)
    measured = Measurements(
        claim="The cost is admissible, and explains both the policy and the motion.",
        contradictions=contradictions(problem, logged, policy),
        excitation=[_UNEXCITED] * (problem.coverage < UNSEEN**0.5),
        residuals=[
            Residual(
                "policy",
                "A linear policy of the state and the previous input misses the input's changes",
                lack_of_fit.policy,
                FIXED_TOLERANCE.policy,
                "If the controller keeps to limits or plans ahead, pass limits and design.horizon. If it "
                "acts on an estimate, pass design.observer.",
            ),
            Residual(
                "hjb",
                "The policy is explained, but a linear plant with this g misses the logged motion",
                lack_of_fit.motion,
                FIXED_TOLERANCE.motion,
                "Check g, or pass the drift of the controller's own model as f.",
            ),
        ],
        uncertainty=[Uncertainty(analysis.uncertainty, f"{MORE_RUNS}.", bias=analysis.excess)],
        admissibility=admissibility(analysis, "design.horizon"),
        causes=undeclared(problem, logged),
    )
    x = problem.demos.x + problem.setpoint
    judgement = Judgement(
        verdict=decide(measured),
        notes=[*policy.notes, *logged.notes],
        residuals={"policy": lack_of_fit.policy, "hjb": lack_of_fit.motion},
        evidence=sampled_evidence(problem, cast(Tensor, problem.fitted)),
        used=in_logged_runs(policy.used, logged, logged.mended_from or logged),
        region=(x.amin(0), x.amax(0)),
        policy=model.outcome.matched_policy,
    )
    return [with_intervals(judgement, analysis, analysis.cost_vector, problem.loop.K)]


def sampled_evidence(problem: Problem, fitted: Tensor) -> Evidence:
    """Of a policy that gives the inputs `fitted` at the problem's samples, and has no value equation."""
    log, none = problem.demos, fitted.new_zeros(0)
    run = torch.repeat_interleave(torch.tensor(log.edges, device=log.t.device).diff())
    rows, (strengths, directions) = shown_rows(run), singular_directions(log.x / problem.state_scale)
    u, fitted = (inputs[rows] + problem.steady_input for inputs in (log.u, fitted))
    x = log.x[rows] + problem.setpoint
    return Evidence(
        run[rows], log.t[rows], x, u, fitted, none, none, strengths / strengths[-1], directions, {}
    )
