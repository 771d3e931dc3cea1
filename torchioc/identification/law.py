"""The feedback law that a log shows: where it holds, and its delay, offset and integrators."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchioc.data.trajectories import Trajectories
from torchioc.design import AUTO, Design, declared_offset
from torchioc.identification.offset import Offset
from torchioc.identification.updates import find_updates, limit_sides

Limits = tuple[Tensor, Tensor]
Stretch = tuple[int, float, float]  # a run, and seconds from its start


@dataclass(frozen=True)
class Law:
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

    def steady(self, balancing: Tensor | None) -> Tensor:
        """The input to measure `answers` from. `balancing` holds a given f at the setpoint."""
        if self.steady_input is None or self.steady_error is None:
            return self.answers.new_zeros(self.answers.shape[1]) if balancing is None else balancing
        if balancing is not None and ((self.steady_input - balancing).abs() <= self.steady_error).all():
            return balancing
        return self.steady_input


def identify_law(demos: Trajectories, design: Design, limits: Limits | None, setpoint: Tensor | None) -> Law:
    u, edges, notes = demos.u.detach().cpu().numpy(), np.array(demos.edges), []
    record = demos.with_values(demos.x, demos.u if limits is None else demos.u.clamp(*limits))
    shows, kinks = find_updates(u, edges), None
    if shows is not None:
        record.held = True
        notes.append("The inputs change in regular steps, and were taken as held between them.")
    else:
        shows = np.ones(len(u), bool)
        shows[edges[1:] - 1] = not record.held
    if limits is not None:
        low, high = (side.cpu().expand(u.shape[1]).numpy() for side in limits)
        sides = limit_sides(u, low, high, edges)
        shows &= ~sides.any(1)
        if not record.held:
            kinks = torch.from_numpy(np.append((sides[1:] != sides[:-1]).any(1), False)).to(demos.x.device)
        if sides.any():
            share = sides.any(1).mean()
            notes.append(f"{share:.1%} of the samples are at an input limit and do not show the policy.")
    rows = torch.from_numpy(np.flatnonzero(shows)).to(demos.x.device)
    steady = declared_offset(design, demos.n_inputs)
    error = None if steady is None else 0 * steady
    if setpoint is not None and design.offset == AUTO and len(rows):
        x = demos.x - setpoint
        steady = Offset(x, record.u, rows, x.abs().amax(0).clamp(min=1e-300))(x, record.u)
        error = torch.full_like(steady, torch.inf)
    used = [(run, 0.0, float(demos.t[stop - 1])) for run, stop in enumerate(demos.edges[1:])]
    found = replace(design, delay=0, offset=None, integral=None)
    return Law(record, record.u, rows, kinks, steady, error, None, found, used, notes)
