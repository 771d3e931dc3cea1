"""Which receding horizon gave a log: its length, its terminal cost, and whether it has a rate penalty.

Designs are tried from the simplest on. A richer one must win a likelihood-ratio test, and those that no test
tells from the best are its rivals.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial, reduce
from itertools import product
from typing import Any, cast

import torch
from scipy.special import chdtri

from torchioc.bases import Polynomial
from torchioc.design import AUTO, Design
from torchioc.errors import DataError
from torchioc.identification.receding import RecedingLog, pose_receding
from torchioc.models.cost_model import BaseCostModel
from torchioc.numerics.tolerances import LEVEL, LOG_RESOLUTION
from torchioc.optimality.analysis import GAP_TOLERANCE
from torchioc.optimality.closed_loop_match import match_closed_loop, plant_residual
from torchioc.optimality.input_match import HorizonCandidate, InputMatch, match_inputs
from torchioc.request import Request

_FIRST_STEPS, _MOST_STEPS = 10, 100  # of a horizon that is searched for
_MOST_RIVALS = 12  # horizons on either side of the best. If more fit as well, the log does not show it
_ROUNDS = 3  # of the search on a sample of the log, each with the samples that the last one missed
_SEARCH_ROWS = 100  # below this, the time of a solve is all overhead

Matcher = Callable[[HorizonCandidate, InputMatch | None], InputMatch]


@dataclass(frozen=True, eq=False, kw_only=True)
class RecedingProblem(RecedingLog):
    """The log with one design, and the weights that fit that design best."""

    match: InputMatch
    declared: Design  # as the user gave it
    open_ended: bool = False  # whether the horizons that fit as well have no end in sight


class _Search:
    """`match` fits one candidate, from another's match."""

    def __init__(self, log: RecedingLog, match: Matcher) -> None:
        self.log, self._match, self.found = log, match, dict[HorizonCandidate, InputMatch]()
        self.searching = log.design.horizon == "receding"

    def match(self, candidate: HorizonCandidate, near: InputMatch | None) -> InputMatch:
        if candidate not in self.found:
            self.found[candidate] = self._match(candidate, near)
        return self.found[candidate]

    def descend(self, best: InputMatch, stride: int) -> InputMatch:
        """The best length of horizon, by a pattern search."""
        while stride and self.searching and best.residual > LOG_RESOLUTION / 10:
            for steps in (best.candidate.steps + stride, best.candidate.steps - stride):
                if 1 <= steps <= _MOST_STEPS:
                    trial = self.match(best.candidate._replace(steps=steps), best)
                    if trial.deviance < best.deviance - stride:
                        best, stride = trial, stride if stride == 1 else max(stride, steps // 4)
                        break
            else:
                stride //= 2
        return best

    def best(self, near: InputMatch | None, explained: Callable[[InputMatch], bool]) -> InputMatch:
        """Once the log is `explained`, other designs are tried at that length of horizon only."""
        best, declared = None, self.log.design.horizon
        for design in _designs(self.log):
            near, done = best or near, best is not None and explained(best)
            steps = near.candidate.steps if near else _FIRST_STEPS if self.searching else declared
            candidate = HorizonCandidate(steps, *design)
            if best and best.exact and (candidate.terminal == "free" or design[1:] != best.candidate[2:]):
                continue
            if best and self.searching:  # without a last cost, one more step reaches the same state
                steps += (candidate.terminal == "none") - (best.candidate.terminal == "none")
            try:
                trial = self.match(candidate._replace(steps=max(steps, 1)), near)
            except DataError:
                if candidate.terminal != "riccati" or self.log.design.terminal == "riccati":
                    raise
                continue  # this plant has no infinite-horizon cost to go
            if not done and self.searching and steps > 2 * _FIRST_STEPS:
                # All long horizons are alike, so a search that starts among them would stay there.
                short = self.match(candidate._replace(steps=_FIRST_STEPS), trial)
                trial = trial if _beats(trial, short) else short
            if not done or (best and _beats(trial, best)):
                trial = self.descend(
                    trial, 1 if trial.variances is not None else max(trial.candidate.steps // 3, 2)
                )
            best = trial if best is None or _beats(trial, best) else best
        if best is None:
            raise ValueError("There is no design to try.")
        return self._simplified(best)

    def _simplified(self, best: InputMatch) -> InputMatch:
        """A simpler design may have failed only for its start, so it is tried again from the best weights."""
        allowed = set(_designs(self.log))
        for simpler in (lambda rich: rich._replace(rate=False), lambda rich: rich._replace(diagonal=True)):
            if (candidate := simpler(best.candidate)) != best.candidate and candidate[1:] in allowed:
                self.found[candidate] = trial = self._match(candidate, best)
                best = best if _beats(best, trial) else trial
        return best

    def ties(self, best: InputMatch) -> tuple[list[InputMatch], bool]:
        """The other designs that fit as well and are no richer, and whether such horizons go on further."""
        open_ended = False
        for sign in (-1, 1) if self.searching else ():
            near = best
            for count in range(1, _MOST_RIVALS + 1):
                if (steps := best.candidate.steps + sign * count) < 1:
                    break
                if _beats(best, near := self.match(best.candidate._replace(steps=steps), near)):
                    break
            else:
                open_ended = True
        others = [each for each in self.found.values() if each.candidate[2:] == best.candidate[2:]]
        others = [each for each in others if each is not best and len(each.c) <= len(best.c)]
        return [each for each in others if not _beats(best, each)], open_ended


def _beats(one: InputMatch, other: InputMatch) -> bool:
    """A likelihood-ratio test. A solver's own errors are no noise, so they must be halved to count."""
    if other.lack_of_fit and other.residual < min(GAP_TOLERANCE, 2 * one.residual):
        return False
    return bool(other.deviance - one.deviance > chdtri(max(len(one.c) - len(other.c), 1), LEVEL))


def _designs(log: RecedingLog) -> Iterator[tuple[str, bool, bool]]:
    """Each terminal cost, rate and structure that the declared design allows, from the simplest."""
    design, terms, m = log.design, log.terms, len(log.input_scale)
    special = ["running", "riccati", "none"] if terms is None else ["running", "none", "riccati"]
    if terms is not None:
        special = ["none", "running"] if terms.terminal else special[: 3 - (log.demos.context is not None)]
    rates = (False, True) if design.rate == AUTO else (design.rate,)
    for terminals in (special, ["free"]) if design.terminal == "free" else ([design.terminal],):
        for diagonal, rate, terminal in product((True, False)[: 2 - log.diagonal], rates, terminals):
            if diagonal or terms is None or (rate and m > 1):
                yield terminal, rate, diagonal


def identify_receding(request: Request) -> RecedingProblem:
    log = pose_receding(request)
    n, m = len(log.state_scale), len(log.input_scale)
    rows = log.lively_rows(max(_SEARCH_ROWS, 2 * (n + m) ** 2 // m))
    whole, near = _Search(log, partial(match_inputs, log, log.rows)), None
    for _ in range(_ROUNDS):
        rough = _Search(log, partial(match_inputs, log, rows))
        start = near = rough.best(near, lambda match: match.exact)
        best = whole.match(start.candidate, start)
        if best.exact or best.residual < 2 * start.residual:
            break
        # The samples that this design misses join the search.
        misses = (best.inputs - log.signals[log.rows, n:]).norm(dim=1)
        rows = torch.cat([rows, log.rows[misses.argsort()[-_SEARCH_ROWS // 4 :]]]).unique()
    noisy = plant_residual(log) > LOG_RESOLUTION and best.residual > 100 * LOG_RESOLUTION
    if noisy:
        whole = _Search(log, lambda candidate, near: match_closed_loop(log, candidate, near or start))
    if noisy or not (best.exact or best.lack_of_fit > best.residual / 2):
        # Only the whole log tells designs apart through noise.
        best = whole.best(best, lambda match: not match.lack_of_fit)
        ties, open_ended = ([], False) if best.lack_of_fit > GAP_TOLERANCE else whole.ties(best)
    else:
        ties, open_ended = rough.ties(start) if best.residual < GAP_TOLERANCE else ([], False)
        found = [whole.match(tie.candidate, tie) for tie in ties]
        best = reduce(lambda best, each: each if _beats(each, best) else best, found, first := best)
        ties = [each for each in (first, *found) if each is not best and not _beats(best, each)]
        open_ended &= len(ties) >= _MOST_RIVALS
    rivals = [partial(_problem, log, tie, open_ended) for tie in ties]
    return replace(_problem(log, best, open_ended), rivals=rivals)


def _problem(log: RecedingLog, match: InputMatch, open_ended: bool) -> RecedingProblem:
    steps, terminal, rate, _ = match.candidate
    shared: dict[str, Any] = {
        field.name: getattr(log, field.name) for field in fields(RecedingLog) if field.init
    }
    shared |= {
        "design": replace(log.design, horizon=steps, terminal=terminal, rate=rate),
        "deciding": f'Pass Design(horizon={steps}, terminal="{terminal}") for this reading.',
    }
    return RecedingProblem(**shared, match=match, declared=log.design, open_ended=open_ended)


def estimate_receding(problems: Sequence[RecedingProblem]) -> list[BaseCostModel]:
    if len(problems) > 1:
        raise DataError("Scenarios cannot share the cost of a receding horizon. Fit each alone.")
    match, model = problems[0].match, problems[0].new_model()
    parts = match.cone.parts(match.c / (match.cone.gauge @ match.c))
    # The model's R has trace m, and its other weights keep their proportion to R.
    factor = 1.0 if "weights" in parts else len(model.R) / float(parts["R"].trace())
    last = parts.get("P_matrix", 0 * problems[0].state_scale.diag())
    model.assign(W_V=factor * cast(Polynomial, model.V.basis).weights(last))
    if problems[0].terms is None:
        model.assign(factor * parts["R"], W_Q=factor * parts["W_Q"])
    else:
        model.terms = problems[0].terms.fitted(parts["weights"])
    model.S = factor * parts["S"] if "S" in parts else None
    return [model]
