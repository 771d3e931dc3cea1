"""The feedback law that a log shows: where it holds, and its delay, offset and integrators."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchioc.data.trajectories import Trajectories
from torchioc.design import AUTO, Design, declared_integral, declared_offset
from torchioc.errors import DataError
from torchioc.identification.policy import notes as law_notes
from torchioc.identification.policy.delay import LONGEST_BLURRED, with_delay
from torchioc.identification.policy.explanation import Explanation
from torchioc.identification.policy.integrators import Integrating, find_integrators, integrating
from torchioc.identification.policy.notes import Stretch
from torchioc.identification.policy.offset import Intercept, law_intercept, resting_input
from torchioc.identification.policy.outliers import find_spikes, mended
from torchioc.identification.policy.regression import Log, cubic
from torchioc.identification.policy.segments import explain, extended, other_laws, stretch_rows
from torchioc.identification.policy.updates import find_noisy_updates, find_updates, limit_sides, looks_held

Limits = tuple[Tensor, Tensor]
_EXCERPT = 50_000  # samples, which show a law as well as millions do
_MOST_CURVED_STATES = 5  # a cubic then has 55 terms


@dataclass(frozen=True)
class IdentifiedPolicy:
    """What the expert's log shows of its controller, in the user's coordinates."""

    record: Trajectories  # the stretches used, as runs: states, then integrators; inputs as they acted
    answers: Tensor  # like record.u: the input that answered each state, without steps of the offset
    rows: Tensor  # the samples of `record` whose answers show the law
    kinks: Tensor | None  # marks each step of `record` that no window may cross
    steady_input: Tensor | None  # (m,), the answer to the setpoint, where it was declared or read
    steady_error: Tensor | None  # (m,), a bound on its error
    integrated: Tensor | None  # C (p, n): the last p states of `record` are integrals of C(x − setpoint)
    design: Design  # with what was found in place of "auto"
    used: list[Stretch]
    notes: list[str]
    rivals: list[list[Stretch]] = field(default_factory=list)  # where other gains hold
    other_integrals: list[list[int]] = field(default_factory=list)  # states whose integrals fit as well

    def steady(self, balancing: Tensor | None) -> Tensor:
        """The input to measure `answers` from. `balancing` holds a given f at the setpoint."""
        if self.steady_input is None or self.steady_error is None:
            return self.answers.new_zeros(self.answers.shape[1]) if balancing is None else balancing
        if balancing is not None and ((self.steady_input - balancing).abs() <= self.steady_error).all():
            return balancing
        return self.steady_input


def identify_policy(
    demos: Trajectories, design: Design, limits: Limits | None, setpoint: Tensor | None
) -> IdentifiedPolicy:
    like = demos.x.new_tensor
    log = read_log(demos, limits, setpoint, design.period)
    law, sums = _explanation(log, design, declared_integral(design, demos.state_names))
    if law.delay and not log.held and looks_held(log):
        law = replace(law, log=(log := replace(log, held=True)))
    rivals = other_laws(law) if design.stretches == AUTO else []
    if design.stretches != AUTO and law.cut.any():
        law = replace(law, cut=np.zeros_like(law.cut))
    steady = _steady_input(law, design, sums is not None, setpoint is not None)
    x, u, answers, kinks = _signals(law, design, steady, sums is not None)
    if log.sides is not None and not log.held:
        kinks[:-1] |= (log.sides[1:] != log.sides[:-1]).any(1)

    bounds = stretch_rows(law) if design.stretches == AUTO else log.runs
    lengths, names = np.diff(bounds)[:, 0], demos.state_names
    is_cut = lengths.sum() < len(log.t)
    if sums is not None:
        names = [*names, *law_notes.integrator_names(sums.C, names)]
    if setpoint is not None:
        x = x + np.pad(setpoint.cpu().numpy(), (0, len(names) - len(setpoint)))
    shown = np.zeros(len(x), bool)
    shown[law.rows[law.kept]] = True
    taken = np.concatenate([np.arange(*bound) for bound in bounds]) if is_cut else slice(None)
    acted = torch.from_numpy(u[taken]).to(demos.x.device)
    record = demos.with_values(torch.from_numpy(x[taken]).to(acted.device), acted)
    record.held, record.state_names = log.held, names
    if is_cut:
        record.t = like(log.t[taken] - np.repeat(log.t[bounds[:, 0]], lengths))
        record.edges = [0, *lengths.cumsum().tolist()]
        record.origins = demos.origins[log.run[bounds[:, 0]]] + like(log.t[bounds[:, 0]])

    found = replace(design, delay=law.delay)
    if design.offset == AUTO:
        shows_offset = steady is not None and steady.significant.any()
        found = replace(
            found, offset=steady.value * steady.significant + 0.0 if steady and shows_offset else None
        )
    if design.integral == AUTO:
        found = replace(found, integral=None if sums is None else sums.C.argmax(1))
    return IdentifiedPolicy(
        record=record,
        answers=acted if answers is u else like(answers[taken]),
        rows=torch.from_numpy(np.flatnonzero(shown[taken])).to(acted.device),
        kinks=torch.from_numpy(kinks[taken]).to(acted.device) if kinks.any() else None,
        steady_input=steady and like(steady.value),
        steady_error=steady and like(steady.error),
        integrated=sums and like(sums.C),
        design=found,
        used=law_notes.timed(log, bounds),
        notes=law_notes.remarks(law, bounds, sums, design, found, demos, setpoint is not None),
        rivals=[law_notes.timed(log, stretch_rows(rival)) for rival in rivals],
        other_integrals=sums.alike if sums else [],
    )


def read_log(
    demos: Trajectories, limits: Limits | None, setpoint: Tensor | None, period: float | None
) -> Log:
    """The log without its spikes. A design with a `period` holds its inputs."""
    centred = demos.x if setpoint is None else demos.x - setpoint
    t, x, u = (values.detach().cpu().numpy() for values in (demos.t, centred, demos.u))
    edges, sides = np.array(demos.edges), None
    state_spikes, input_spikes = find_spikes(x, u, edges)
    updates = find_updates(u, edges)
    if updates is None:
        updates = find_noisy_updates(t, u, edges, period)
    x, u = mended(t, x, edges, *state_spikes), mended(t, u, edges, *input_spikes)
    shows, sound = np.ones((2, len(t)), bool)
    shows[edges[1:] - 1] = not demos.held
    shows[input_spikes[0]] = sound[state_spikes[0]] = False
    if updates is not None:
        shows &= updates
    if limits is not None:
        low, high = (side.cpu().expand(u.shape[1]).numpy() for side in limits)
        sides, u = limit_sides(u, low, high, edges), u.clip(low, high)
        shows &= ~sides.any(1)
    spikes = np.union1d(state_spikes[0], input_spikes[0])
    held = demos.held or period is not None or updates is not None
    return Log(t, x, u, edges, held, sides, updates, shows, sound, spikes)


def _explanation(log: Log, design: Design, C: Tensor | None) -> tuple[Explanation, Integrating | None]:
    """A linear law if that leaves only noise. Else one with integrators, or a curved one, if far better."""
    delay = None if design.delay == AUTO else design.delay
    n, discrete, count = log.x.shape[1], design.period is not None, len(log.answered(delay or 0))
    if count < 2 * n + 8:
        where = " within the input_limits" * (log.sides is not None and bool(log.sides.any()))
        raise DataError(
            f"There are too few samples{where}: {count}, where {n} states need at least {2 * n + 8}. "
            f"Record longer or more runs{', or shorten design.delay' * bool(delay)}."
        )
    if C is not None:
        declared = integrating(log, C.numpy(), delay, discrete)
        return declared.law, declared

    # A search of every row would take longer than the fit.
    if len(log.t) > 4 * _EXCERPT and count > len(log.t) / 20:
        part, found = _explanation(log.excerpt(_EXCERPT), design, None)
        plain = found is None and part.features.shape[1] == n and not (part.cut.any() or part.steps)
        if plain and not part.bad.any() and (whole := extended(part, log)) is not None:
            return whole, None
    prompt = explain(log, log.x, delay or 0)
    law = with_delay(prompt) if delay is None else prompt
    # An integrator can pass for a delay under noise, or for a level that steps or holds only in places.
    if law.sharp and (law.exact or prompt.sharp) and not (law.cut.any() or law.steps):
        return law, None
    sums = find_integrators(prompt, delay, discrete) if design.integral == AUTO else None
    if sums is not None and (sums.law.exact or not (law.sharp and 0 < law.delay <= LONGEST_BLURRED)):
        return sums.law, sums
    if not law.sharp and n <= _MOST_CURVED_STATES:
        curved = explain(log, cubic(log.x), delay or 0)
        if 2 * curved.misfit[0] < law.misfit[0] and curved.kept.sum() >= 0.5 * law.kept.sum():
            return with_delay(curved) if delay is None else curved, None
    return law, None


def _steady_input(law: Explanation, design: Design, integrates: bool, has_setpoint: bool) -> Intercept | None:
    given = declared_offset(design, law.log.u.shape[1])
    if given is not None:
        return Intercept(given.numpy(), 0 * given.numpy())
    if design.offset is None and not has_setpoint:
        return None
    found = resting_input(law) if integrates else law_intercept(law)
    levels = law.levels[list(dict.fromkeys(law.group[law.kept][:: 1 + len(law.rows) // 10_000].tolist()))]
    if integrates:  # as a rule an integrator starts from zero, and then the first level is the exact trim
        margin = np.clip(0.05 * np.abs(found.value), found.error, 10 * found.error)
        found = found._replace(
            value=np.where(np.abs(levels[0] - found.value) < margin, levels[0], found.value)
        )
    elif len(levels) > 1 and (np.abs(levels) <= found.error).all(1).any():
        found = found._replace(value=0 * found.value)  # the setpoint was the origin for a while
    if design.offset is None:  # a setpoint still needs its steady input, but a given f decides it
        return found._replace(error=found.error + np.inf)
    if has_setpoint:
        return found
    return found._replace(value=found.value * found.significant) if found.significant.any() else None


def _signals(
    law: Explanation, design: Design, steady: Intercept | None, integrates: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """States with any integrators, the inputs that acted, those that answered, and the steps to avoid."""
    log, (n, m) = law.log, (law.log.x.shape[1], law.log.u.shape[1])
    bad, kinks = law.rows[law.bad], np.zeros(len(log.t), bool)
    x = mended(log.t, log.x, log.edges, bad.repeat(n), np.tile(np.arange(n), len(bad)))
    u = mended(log.t, log.u, log.edges, bad.repeat(m) + law.delay, np.tile(np.arange(m), len(bad)))
    for rows in (bad, bad + law.delay, log.spikes):
        kinks[rows] = kinks[rows - 1] = True
    answers = np.roll(u, -law.delay, 0) if law.delay else u
    if integrates or (design.offset == AUTO and law.steps):
        group = law.group_at(np.arange(len(x)))
        surplus = law.levels - (0 if steady is None else steady.value)
        if integrates:
            x = np.concatenate([x, law.features[:, n:] + (surplus @ np.linalg.pinv(law.gain[n:]))[group]], 1)
        else:
            answers = answers - surplus[group]
        kinks[:-1] |= np.diff(group) != 0
    return x, u, answers, kinks
