"""One cost for several scenarios, and the search for one that does not share it."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch

from torchioc.diagnostics.agreement import disagreeing, shared_verdict
from torchioc.diagnostics.judgement import Judgement
from torchioc.experts import judge
from torchioc.methods.method import Method
from torchioc.models.cost_model import BaseCostModel
from torchioc.pipeline.estimation import estimate
from torchioc.problem import Problem
from torchioc.result.assembly import fit_of
from torchioc.result.fit import Fit

Judged = dict[int, tuple[BaseCostModel, Judgement]]  # by scenario


@torch.inference_mode(False)
@torch.no_grad()
def shared_fit(
    problems: Sequence[Problem],
    models: Sequence[BaseCostModel],
    judgements: Sequence[Judgement],
    method: Method,
    titles: Sequence[str],
) -> Fit:
    """The fit of all scenarios. Where some contradict the shared cost, the odd one is found and named."""

    def solved(chosen: Sequence[int]) -> Judged:
        own = [problems[i] for i in chosen]
        found = estimate(method, own)
        return dict(zip(chosen, zip(found, judge(own, found), strict=True), strict=True))

    judged = dict(enumerate(zip(models, judgements, strict=True)))
    everyone = sharing = list(judged)
    stopped = any(model.outcome.stopped for model, _ in judged.values())
    # A network takes too long to train again for each guess, so there the residuals name the scenario.
    if _contradicted(judged) and len(problems) > 1 and not problems[0].learnable and not stopped:
        judged, sharing = _with_the_odd_one_out(problems, judged, solved)
        for i in _contradicted(judged):
            model, alone = judged[i][0], solved([i])
            verdict = alone[i][1].verdict if _contradicted(alone) else disagreeing(titles[i])
            judged[i] = model, replace(judged[i][1], verdict=verdict)

    fits = [fit_of(problems[i], *judged[i], method.name) for i in everyone]
    whole = judged[sharing[0]][1]
    solution = copy.deepcopy(fits[0]._solution)
    solution.policy = None
    notes = ["Q takes states from the setpoint of scenario 0. Each of fit.scenarios has its own."]
    return replace(
        fits[0],
        **shared_verdict([judged[i][1] for i in everyone], titles)._asdict(),
        notes=notes * any(not fit.setpoint.equal(fits[0].setpoint) for fit in fits),
        region=_covered(fits),
        residuals={name: max(fit.residuals[name] for fit in fits) for name in fits[0].residuals},
        intervals={name: bounds for name, bounds in whole.intervals.items() if name != "K"},
        used=[],
        suboptimality=max((fit.suboptimality for fit in fits if fit.suboptimality is not None), default=None),
        scenarios=fits,
        _solution=solution,
        _matrices={name: matrix for name, matrix in fits[0]._matrices.items() if name == "Q_matrix"},
        _equivalents=whole.equivalents,
        _deviations=whole.deviations,
    )


def _contradicted(judged: Judged) -> list[int]:
    return [i for i, (_, one) in judged.items() if one.verdict.status not in ("ok", "underdetermined")]


def _with_the_odd_one_out(
    problems: Sequence[Problem], judged: Judged, solved: Callable[[Sequence[int]], Judged]
) -> tuple[Judged, list[int]]:
    """The cost of all the others, if leaving out one scenario, and only that one, makes them agree."""
    trials = {odd: solved([i for i in judged if i != odd]) for odd in judged} if len(judged) > 2 else {}
    agreeing = [odd for odd, others in trials.items() if not _contradicted(others)]
    if len(agreeing) != 1:
        return judged, list(judged)
    odd, others = agreeing[0], trials[agreeing[0]]
    model, shared = judged[odd][0], next(iter(others.values()))[0]
    model.assign(R=shared.R, W_Q=shared.Q.weights)
    return others | {odd: (model, judge([problems[odd]], [model])[0])}, list(others)


def _covered(fits: list[Fit]) -> tuple[torch.Tensor, torch.Tensor]:
    sides = torch.cat([torch.stack(fit.region) - fit.setpoint for fit in fits]) + fits[0].setpoint
    return sides.amin(0), sides.amax(0)
