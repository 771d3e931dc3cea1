"""The feedback policy that a log shows: where it holds, and its delay, offset, integrators and rate."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchioc.data.trajectories import Trajectories
from torchioc.design import AUTO, Design, declared_integral, declared_offset
from torchioc.identification.jumps import find_spikes, interpolated
from torchioc.identification.limits import active_sides
from torchioc.identification.policy.notes import Segment, integrator_names, remarks, timed
from torchioc.identification.policy.offset import Intercept, policy_intercept, resting_input
from torchioc.identification.policy.regression import NEGLIGIBLE, Candidate, PolicyFit
from torchioc.identification.policy.samples import PolicyLog
from torchioc.identification.policy.segments import other_gains, segment_rows
from torchioc.identification.policy.selection import select_structure
from torchioc.identification.policy.updates import find_noisy_updates, find_updates, looks_held

Limits = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class IdentifiedPolicy:
    """What the expert's log shows of its controller, in the user's coordinates."""

    record: Trajectories  # the segments used, as runs: states, then integrators; inputs as they acted
    answers: Tensor  # like record.u: the input that answered each state, without steps of the offset
    rows: Tensor  # the samples of `record` whose answers show the policy
    kinks: Tensor | None  # marks each step of `record` that no window may cross
    steady_input: Tensor | None  # (m,), the answer to the setpoint, where it was declared or read
    steady_error: Tensor | None  # (m,), a bound on its error
    integrated: Tensor | None  # C (p, n): the last p states of `record` are integrals of C(x − setpoint)
    design: Design  # with what was found in place of "auto"
    used: list[Segment]
    notes: list[str]
    rivals: list[list[Segment]] = field(default_factory=list)  # where other gains hold
    equal: list[Design] = field(default_factory=list)  # other designs that explain the log as well
    unlikely: list[Design] = field(default_factory=list)  # those that do so only by a coincidence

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
    declared = declared_integral(design, demos.state_names)
    fit, equal, unlikely = select_structure(log, design, None if declared is None else declared.numpy())
    log, C = fit.log, fit.candidate.C
    if fit.delay and not log.held and looks_held(log):
        fit = replace(fit, log=(log := replace(log, held=True)))
    rivals = other_gains(fit) if design.stretches == AUTO else []
    if design.stretches != AUTO:
        fit = replace(fit, cut=np.zeros_like(fit.cut))
    steady = _steady_input(fit, design, setpoint is not None)
    x, u, answers, kinks = _signals(fit, design, steady)
    if log.sides is not None and not log.held:
        kinks[:-1] |= (log.sides[1:] != log.sides[:-1]).any(1)

    bounds = segment_rows(fit) if design.stretches == AUTO else log.runs
    names = demos.state_names
    if C is not None:
        names = [*names, *integrator_names(C, names)]
    if setpoint is not None:
        x = x + np.pad(setpoint.cpu().numpy(), (0, len(names) - len(setpoint)))
    shown = np.zeros(len(x), bool)
    shown[fit.rows[fit.kept]] = True
    whole = demos.with_values(
        *(torch.from_numpy(values).to(demos.x.device) for values in (x, u)),
        held=log.held,
        names=(names, demos.input_names),
    )
    is_cut = np.diff(bounds).sum() < len(log.t)
    record = whole.segments(bounds) if is_cut else whole
    taken, acted = (
        np.concatenate([np.arange(*bound) for bound in bounds]) if is_cut else slice(None),
        record.u,
    )

    found = _declaring(design, fit.candidate)
    if design.offset == AUTO:
        shows_offset = steady is not None and steady.significant.any()
        found = replace(
            found, offset=steady.value * steady.significant + 0.0 if steady and shows_offset else None
        )
    return IdentifiedPolicy(
        record=record,
        answers=acted if answers is u else like(answers[taken]),
        rows=torch.from_numpy(np.flatnonzero(shown[taken])).to(acted.device),
        kinks=torch.from_numpy(kinks[taken]).to(acted.device) if kinks.any() else None,
        steady_input=steady and like(steady.value),
        steady_error=steady and like(steady.error),
        integrated=None if C is None else like(C),
        design=found,
        used=timed(log, bounds),
        notes=remarks(fit, bounds, design, found, demos, setpoint is not None),
        rivals=[timed(log, segment_rows(rival)) for rival in rivals],
        equal=[_declaring(design, other) for other in equal],
        unlikely=[_declaring(design, other) for other in unlikely],
    )


def _declaring(design: Design, candidate: Candidate) -> Design:
    integral = None if candidate.C is None else candidate.C.argmax(1)
    integral = integral if design.integral == AUTO else design.integral
    return replace(design, delay=candidate.delay, integral=integral, rate=candidate.rate)


def read_log(
    demos: Trajectories, limits: Limits | None, setpoint: Tensor | None, period: float | None
) -> PolicyLog:
    """The log without its spikes. A design with a `period` holds its inputs."""
    centred = demos.x if setpoint is None else demos.x - setpoint
    t, x, u = (values.detach().cpu().numpy() for values in (demos.t, centred, demos.u))
    edges, sides = np.array(demos.edges), None
    state_spikes, input_spikes = find_spikes(x, u, edges)
    updates = find_updates(u, edges)
    if updates is None:
        updates = find_noisy_updates(t, u, edges, period)
    x, u = interpolated(t, x, edges, *state_spikes), interpolated(t, u, edges, *input_spikes)
    shows, sound = np.ones((2, len(t)), bool)
    shows[edges[1:] - 1] = not demos.held
    shows[input_spikes[0]] = sound[state_spikes[0]] = False
    if updates is not None:
        shows &= updates
    if limits is not None:
        low, high = (side.cpu().expand(u.shape[1]).numpy() for side in limits)
        # A logged limit may lie a few counts of the converter inside the declared one.
        inset = NEGLIGIBLE * np.ptp(u.clip(low, high), axis=0)
        bounds = torch.from_numpy(low + inset), torch.from_numpy(high - inset)
        sides, u = active_sides(torch.from_numpy(u), *bounds, demos.edges).numpy(), u.clip(low, high)
        shows &= ~sides.any(1)
    spikes = np.union1d(state_spikes[0], input_spikes[0])
    held = demos.held or period is not None or updates is not None
    return PolicyLog(t, x, u, edges, held, sides, updates, shows, sound, spikes)


def _steady_input(fit: PolicyFit, design: Design, has_setpoint: bool) -> Intercept | None:
    given = declared_offset(design, fit.log.u.shape[1])
    if given is not None:
        return Intercept(given.numpy(), 0 * given.numpy())
    if design.offset is None and not has_setpoint:
        return None
    found = resting_input(fit) if fit.integrates else policy_intercept(fit)
    groups = list(dict.fromkeys(fit.group[fit.kept][:: 1 + len(fit.rows) // 10_000].tolist()))
    levels = fit.levels[groups] @ fit.amplification
    if fit.integrates:  # as a rule an integrator starts from zero, and then the first level is the exact trim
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
    fit: PolicyFit, design: Design, steady: Intercept | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """States with any integrators, the inputs that acted, those that answered, and the steps to avoid."""
    log, (n, m) = fit.log, (fit.log.x.shape[1], fit.log.u.shape[1])
    bad, kinks = fit.rows[fit.outlier], np.zeros(len(log.t), bool)
    x = interpolated(log.t, log.x, log.edges, bad.repeat(n), np.tile(np.arange(n), len(bad)))
    u = interpolated(log.t, log.u, log.edges, bad.repeat(m) + fit.delay, np.tile(np.arange(m), len(bad)))
    for rows in (bad, bad + fit.delay, log.spikes):
        kinks[rows] = kinks[rows - 1] = True
    answers = np.roll(u, -fit.delay, 0) if fit.delay else u
    if fit.integrates or (design.offset == AUTO and fit.steps):
        group = fit.group_at(np.arange(len(x)))
        surplus = fit.levels @ fit.amplification - (0 if steady is None else steady.value)
        if fit.integrates:
            sums = slice(n, fit.features.shape[1] - m * fit.candidate.rate)
            starts = surplus @ np.linalg.pinv(fit.gain[sums] @ fit.amplification)
            x = np.c_[x, fit.features[:, sums] + starts[group]]
        else:
            answers = answers - surplus[group]
        kinks[:-1] |= np.diff(group) != 0
    return x, u, answers, kinks
