"""Judging the cost of a receding horizon: its plans must begin with the logged inputs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchioc.diagnostics.equivalence import EquivalentCosts
from torchioc.diagnostics.evidence import shown_rows
from torchioc.diagnostics.excitation import MORE_RUNS
from torchioc.diagnostics.intervals import intervals
from torchioc.diagnostics.judgement import Judgement
from torchioc.diagnostics.rate import sampled_evidence
from torchioc.diagnostics.undeclared import undeclared
from torchioc.diagnostics.verdict import Finding, Measurements, Residual, Uncertainty, decide
from torchioc.models.cost_model import BaseCostModel
from torchioc.numerics.linalg import Randomness, positive, singular_directions
from torchioc.numerics.tolerances import INTERVAL_Z, LOG_RESOLUTION, SOLVER_TOLERANCE, TINY
from torchioc.optimality.analysis import GAP_TOLERANCE
from torchioc.optimality.horizon_search import RecedingProblem
from torchioc.optimality.input_match import FirstInputs
from torchioc.optimality.weight_cone import WeightCone

_PROBES = 200  # states off the runs, at which the policy's error is measured
_MOST_UNSOLVED = 0.01  # of the plans; a few may sit between two minima
_OTHER_DESIGN = (
    "Check that the model and the limits are the controller's own, and let the fit find the rest: "
    'Design(horizon="receding", terminal="free", rate="auto"). If the controller follows a reference, '
    "pass that as the context of named terms, and check design.preview."
)


class _Errors(NamedTuple):
    """Of the weights c, as columns that keep the fit's scale."""

    cone: WeightCone
    c: Tensor
    spread: Tensor  # a factor of the covariance
    free: Tensor  # directions that change no logged input
    uncertainty: float  # of the policy, off the runs
    blind: bool  # whether a free direction changes the policy there


def judge_receding(problems: Sequence[RecedingProblem], models: Sequence[BaseCostModel]) -> list[Judgement]:
    problem, match = problems[0], problems[0].match
    declared = _errors(problem, problem.diagonal)
    # Among equivalent costs the diagonal one was chosen, so the intervals are those of that choice.
    chosen = match.candidate.diagonal and not problem.diagonal and declared.free.shape[1]
    errors = _errors(problem, True) if chosen else declared
    cone, x = errors.cone, problem.demos.x + problem.setpoint
    rounding = SOLVER_TOLERANCE * (errors.c.abs() + errors.c.norm() / len(cone))
    centres, moves = cone.parts(errors.c), cone.parts(torch.vstack([INTERVAL_Z * errors.spread.T, rounding]))
    fitted = torch.full_like(problem.demos.u, torch.nan)
    fitted[match.rows] = match.inputs * problem.input_scale
    evidence, context = sampled_evidence(problem, fitted), problem.demos.context
    judgement = Judgement(
        verdict=decide(_measure(problem, errors)),
        notes=[*problem.demos.notes, *_notes(problem)],
        residuals={"policy": match.residual},
        evidence=evidence
        if context is None
        else replace(evidence, context=context[shown_rows(problem.last)]),
        used=[(i, 0.0, float(run.t[-1])) for i, run in enumerate(problem.demos)],
        region=(x.amin(0), x.amax(0)),
        intervals=intervals(centres, moves),
        deviations=moves,
        equivalents=_equivalents(declared),
    )
    return [judgement]


def _errors(problem: RecedingProblem, diagonal: bool) -> _Errors:
    match, n = problem.match, len(problem.state_scale)
    candidate = match.candidate._replace(diagonal=diagonal)
    plans = FirstInputs(problem, candidate, match.rows)
    cone = plans.cone
    c = cone.entries(match.cone.blocks(match.c))
    # Off the runs: each signal comes from a sample of its own, with either sign, at half of its size.
    random, probed = (
        Randomness(problem.seed, c.device),
        FirstInputs(problem, candidate, problem.lively_rows(_PROBES)),
    )
    centre = match.signals.mean(0)
    mixed = torch.stack([column[random.order(len(column))] for column in (match.signals - centre).T], 1)
    optimum = probed.solve(c, centre + mixed * random.normal(*mixed.shape).sign() / 2)
    beside = probed.horizon.slopes(optimum, cone.to_weights)[0][optimum.solved].flatten(0, 1)
    beside = beside / positive(probed.horizon.inputs(optimum)[optimum.solved].norm())
    slopes = plans.horizon.slopes(plans.solve(c, match.signals), cone.to_weights)[0]

    metric, logged = cone.metric(c), problem.signals[match.rows, n:]
    moves = metric[:, None] * singular_directions((c / metric)[None])[1][:, :-1]  # all but the scale
    s, turn = singular_directions(slopes.flatten(0, 1) @ moves / logged.norm())
    unseen = s < LOG_RESOLUTION / 10
    free, seen = moves @ turn[:, unseen], moves @ turn[:, ~unseen]
    strengths, axes = singular_directions(match.whiten(slopes) @ seen)
    # The weights may absorb as much of an error in the design as the residual shows of it.
    absorbed = seen / s[~unseen] * (match.lack_of_fit + SOLVER_TOLERANCE)
    spread = torch.cat([seen @ axes / strengths.clamp(min=TINY), absorbed], 1)
    blind = float((beside @ free).norm()) > GAP_TOLERANCE
    size = cone.gauge @ c
    uncertainty = float((beside @ spread).norm())
    spread, free = ((each - c[:, None] * (cone.gauge @ each) / size) / size for each in (spread, free))
    return _Errors(cone, c / size, spread, free, uncertainty, blind)


def _measure(problem: RecedingProblem, errors: _Errors) -> Measurements:
    match, steps, demos = problem.match, problem.match.candidate.steps, problem.demos
    unknown = []
    if problem.open_ended:
        reason = "Many lengths of horizon explain the log equally well, each with other weights."
        unknown.append(Finding(reason, "Declare design.horizon, or log runs that reach the limits."))
    if problem.terms is not None and errors.free.shape[1]:
        shares = errors.cone.blocks(errors.free.T)["weights"].diagonal(dim1=1, dim2=2).abs().amax(0)
        names = [
            name for name, share in zip(problem.terms.names, shares, strict=True) if share > shares.max() / 10
        ]
        reason = f"The log does not determine the weights of {', '.join(map(repr, names))}."
        unknown.append(Finding(reason, f"{MORE_RUNS}, or leave out a term."))
    elif errors.blind:
        unknown.append(
            Finding("Other weights give the same log, but another policy beside it.", f"{MORE_RUNS}.")
        )
    unsolved = Finding(
        f"With the best weights, {100 * match.unsolved:.2g} % of the plans have no clear minimum.",
        "Check that the terms are smooth, and that one of them weighs every input.",
    )
    return Measurements(
        claim=f"Plans of {steps} steps with this cost begin with the logged inputs.",
        stopped="" if match.converged else "The weights were still changing when the search ended.",
        of_best_cost=True,
        method_advice="Declare design.horizon, design.terminal and design.rate.",
        residuals=[
            Residual(
                "policy",
                f"The best cost for a horizon of {steps} steps misses the inputs",
                match.lack_of_fit,
                GAP_TOLERANCE,
                _OTHER_DESIGN,
            )
        ],
        identifiability=unknown,
        uncertainty=[Uncertainty(errors.uncertainty, f"{MORE_RUNS}.")],
        admissibility=[unsolved] * (match.unsolved > _MOST_UNSOLVED),
        causes=undeclared(problem, demos.with_values(*problem.task.as_given(demos.x, demos.u))),
    )


def _notes(problem: RecedingProblem) -> list[str]:
    match, notes = problem.match, []
    if problem.declared.terminal != problem.design.terminal:
        notes.append(
            f'No terminal cost was declared, and terminal="{problem.design.terminal}" is the simplest that '
            "explains the log. A controller with another one may have other weights."
        )
    if match.variances is not None:
        level = 100 * float(match.variances[:-3].max().sqrt())
        notes.append(
            f"The log is noisy, by up to {level:.2g} % of a signal's range, so the closed loop was matched."
        )
    if problem.terms is not None and problem.terms.own_parameters():
        notes.append(
            "Under a receding horizon, the terms' own parameters keep the values that they were given."
        )
    return notes


def _equivalents(errors: _Errors) -> EquivalentCosts:
    """To first order, since the costs that share a finite plan's first input form a curved set."""
    cone, free = errors.cone, errors.free / positive(errors.free.norm(dim=0)) * errors.c.norm()
    scales = {name: scale / errors.c.norm().sqrt() for name, scale in cone.scales.items()}
    if "weights" in scales:
        scales["weights"] = scales["weights"].square().diag()
    return EquivalentCosts(free.shape[1], cone.parts(free.T), cone.parts(errors.c), scales)
