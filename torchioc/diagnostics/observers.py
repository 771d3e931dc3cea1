"""The judgement on the cost of an expert that acts on an estimate."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchioc.diagnostics.evidence import Evidence, shown_rows
from torchioc.diagnostics.feedback_measurements import admissibility, lag
from torchioc.diagnostics.intervals import intervals, with_intervals
from torchioc.diagnostics.judgement import Judgement
from torchioc.diagnostics.undeclared import undeclared
from torchioc.diagnostics.verdict import (
    MOST_POLICY_ERROR,
    Finding,
    Measurements,
    Residual,
    Uncertainty,
    decide,
)
from torchioc.identification.observers import ObserverProblem
from torchioc.models.cost_model import BaseCostModel
from torchioc.models.functions import LinearPolicy
from torchioc.numerics.linalg import positive, ratio
from torchioc.numerics.tolerances import INTERVAL_Z
from torchioc.optimality.analysis import FIXED_TOLERANCE, GAP_TOLERANCE, Analysis
from torchioc.optimality.observer_cost import analyse_observer

_MOST_STEPS, _MOST_RUNS = 1200, 60  # of the simulation beside a log: a correlation to 0.004
_LAGS = 120  # of a correlogram: two seconds on a screen
_MORE = "Record more or longer runs."


def judge_observer(problems: Sequence[ObserverProblem], models: Sequence[BaseCostModel]) -> list[Judgement]:
    (problem,), (model,) = problems, models
    analysis, errors, K = analyse_observer(problem), problem.errors, problem.observer.K
    private, x = problem.design.observer == "private", problem.demos.x + problem.setpoint
    cost = analysis.family.space.cost_vector(model.R, model.Q.weights)
    measured = _measure_private(problem) if private else _measure_logged(problem, analysis)
    if problem.terms is None:  # the weights of terms are admissible as they are fitted
        measured = replace(
            measured,
            admissibility=admissibility(analysis, "named terms as cost" * private),
            convergence=[
                lag(analysis.policy_error(cost) - analysis.excess, GAP_TOLERANCE + analysis.uncertainty)
            ],
        )
    judgement = Judgement(
        verdict=decide(replace(measured, stopped=model.outcome.stopped or measured.stopped)),
        notes=[*problem.log.notes, *problem.notes],
        residuals={"policy": errors.residual},
        evidence=_evidence(problem, model),
        used=[(i, 0.0, float(run.t[-1])) for i, run in enumerate(problem.log)],
        region=(x.amin(0), x.amax(0)),
        policy=LinearPolicy(K),
        intervals=errors.intervals,
        log_likelihood=problem.log_likelihood,
    )
    if problem.terms is None:
        unknown = ("R", "Q_matrix", "W_Q", "K") if errors.undetermined else ()
        return [with_intervals(judgement, analysis, cost, K, unknown)]
    moves = INTERVAL_Z * (errors.gains - K) / len(errors.gains) ** 0.5
    return [replace(judgement, intervals=errors.intervals | intervals({"K": K}, {"K": moves}))]


def _measure_logged(problem: ObserverProblem, analysis: Analysis) -> Measurements:
    errors = problem.errors
    model = (
        "Check f, g and observed against the controller's own model, and that the log holds exactly the "
        "outputs that it read. Declare any input_limits, setpoint or design.delay."
    )
    rich = "Record runs in which noise or a disturbance moves the outputs, with more digits in the log."
    return Measurements(
        claim="The cost is admissible, and its gain and the observer give the logged inputs back.",
        causes=undeclared(problem, problem.log),
        residuals=[
            Residual(
                "policy",
                "The best observer misses the inputs",
                errors.residual,
                FIXED_TOLERANCE.policy,
                model,
            )
        ],
        identifiability=[
            Finding(f"The log does not determine {what}.", rich) for what in errors.undetermined
        ],
        uncertainty=[
            Uncertainty(errors.uncertainty, model if errors.residual else rich, what="The observer's gain"),
            Uncertainty(analysis.uncertainty, model if errors.residual else rich, bias=analysis.excess),
        ],
    )


def _measure_private(problem: ObserverProblem) -> Measurements:
    errors, K = problem.errors, problem.observer.K
    units = problem.state_scale / problem.input_scale[:, None]
    of_gain = ratio((errors.gains - K) * units, K * units) / len(errors.gains) ** 0.5
    richer = (
        "Try "
        + 'structure="full", ' * problem.diagonal
        + "other terms, a design.delay, or a plant with more "
        "states, such as the hand's speed. fit.log_likelihood compares the models."
    )
    shared = "Check f and g, and add a state or an input for whatever moves both."
    return Measurements(
        claim="The cost is admissible, and with these noises it leaves white innovations.",
        stopped="The likelihood did not reach its maximum." * (not errors.converged),
        of_best_cost=True,
        method_advice="Leave out terms or states that the log does not need, or declare design.delay.",
        residuals=[
            Residual(
                "policy",
                "The model misses the predictable part of the motion",
                errors.residual,
                MOST_POLICY_ERROR,
                richer,
            ),
            Residual(
                "noise",
                "The process noises of two states are correlated",
                errors.correlation,
                MOST_POLICY_ERROR,
                shared,
            ),
        ],
        identifiability=[
            Finding(
                f"The log does not determine {what}.", f"Leave out a term that another can replace. {_MORE}"
            )
            for what in errors.undetermined
        ],
        # The input is unseen, and a small part of each step: an hour of tracking fixes the gain only to 2 %.
        # So these are bounds on the standard errors, of 5 % and 10 %, and the intervals carry the rest.
        uncertainty=[
            Uncertainty(errors.uncertainty, _MORE, what="The expert's input", z=1.0),
            Uncertainty(of_gain, _MORE, what="The expert's gain", z=0.5),
        ],
    )


def _evidence(problem: ObserverProblem, model: BaseCostModel) -> Evidence:
    """A rig's estimated states with its inputs; or a private observer's first runs beside simulated ones."""
    log, demos, none = problem.log, problem.demos, problem.setpoint[:0]
    run = torch.repeat_interleave(torch.tensor(log.edges, device=log.t.device).diff())
    x, u = demos.x + problem.setpoint, demos.u + problem.steady_input
    if problem.design.observer == "logged":
        fitted = (problem.steady_input - demos.x @ problem.observer.K.T).clamp(*problem.observer.limits)
        rows = shown_rows(run)
        return Evidence(run[rows], log.t[rows], x[rows], u[rows], fitted[rows], none, none, none, none, {})
    lengths = torch.tensor(log.edges, device="cpu").diff()
    length = min(int(lengths.median()) if lengths.median() > 2 else int(lengths.max()), _MOST_STEPS)
    firsts = [edge for edge, own in zip(log.edges, lengths, strict=False) if own >= length][:_MOST_RUNS]
    rows = run.new_tensor(firsts)[:, None] + torch.arange(length, device=run.device)
    runs = problem.observer.simulate(x[rows[:, 0]], length - 1, replay=x[rows], seed=problem.seed)
    simulated = runs.x.view(len(rows), length, -1)
    both = torch.stack([correlogram(x[rows]), correlogram(simulated)])
    model.observer = replace(problem.observer, correlograms=both)
    rows = rows[:2].flatten()
    fitted = runs.x[: len(rows)]
    return Evidence(
        run[rows],
        log.t[rows],
        x[rows],
        u[rows],
        u[rows],
        none,
        none,
        none,
        none,
        {},
        fitted,
        [*range(x.shape[1])],
    )


def correlogram(x: Tensor) -> Tensor:
    """(lags, n, n) of runs (runs, T, n): the correlation of state i's speed with state j's later one."""
    speeds = x.diff(dim=1)
    speeds = (speeds - speeds.mean((0, 1))) / positive(speeds.std((0, 1)))
    lags = range(min(_LAGS, (speeds.shape[1] + 1) // 2))
    return torch.stack(
        [
            (speeds[:, : speeds.shape[1] - lag].mT @ speeds[:, lag:]).mean(0) / (speeds.shape[1] - lag)
            for lag in lags
        ]
    )
