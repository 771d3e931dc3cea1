"""What was found of the law, in words."""

from collections.abc import Iterable, Sequence

import numpy as np

from torchioc.data.trajectories import Trajectories
from torchioc.design import AUTO, Design
from torchioc.identification.policy.explanation import Explanation
from torchioc.identification.policy.integrators import Integrating
from torchioc.identification.policy.regression import Log
from torchioc.identification.repairs import in_logged_runs

Stretch = tuple[int, float, float]  # a run, and seconds from its start
_MOST_LISTED = 4  # so that a note stays one readable sentence


def timed(log: Log, bounds: np.ndarray) -> list[Stretch]:
    runs = np.searchsorted(log.edges, bounds[:, 0], side="right") - 1
    return list(
        zip(runs.tolist(), log.t[bounds[:, 0]].tolist(), log.t[bounds[:, 1] - 1].tolist(), strict=True)
    )


def listed(items: Iterable[str]) -> str:
    items = list(items)
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def integrator_names(C: np.ndarray, names: Sequence[str]) -> list[str]:
    single = (np.count_nonzero(C, axis=1) == 1) & (C.sum(1) == 1)
    return [f"int_{names[row.argmax()] if single[i] else i + 1}" for i, row in enumerate(C)]


def remarks(
    law: Explanation,
    bounds: np.ndarray,
    sums: Integrating | None,
    declared: Design,
    found: Design,
    demos: Trajectories,
    has_setpoint: bool,
) -> list[str]:
    log, notes = law.log, []
    if (share := np.diff(bounds).sum() / len(log.t)) < 1:
        notes.append(
            f"Only {int(100 * share)} % of the log obeys the law, and the fit rests on that: see fit.used. "
            "To fit all of the log, pass design.stretches=null (in Python, None)."
        )
    if log.updates is not None:
        notes.append("The inputs change in regular steps, and were taken as held between them.")
    if log.sides is not None and (share := log.sides.any(1).mean()):
        notes.append(f"{share:.1%} of the samples are at an input limit and do not show the policy.")
    if count := len(log.spikes) + int(law.bad.sum()):
        notes.append(f"Isolated spikes were left out, in {count:,} of the samples.")
    if declared.delay == AUTO and law.delay:
        seconds = law.delay * float(np.median(np.diff(log.t[:10_000])))
        notes.append(
            f"The input answers the state with a delay of {law.delay} sample{'s' * (law.delay > 1)} "
            f"({seconds:.3g} s). The cost is that of the law without it."
        )
    if declared.offset == AUTO and found.offset is not None and not has_setpoint:
        pairs = zip(demos.input_names, found.offset, strict=True)
        notes.append(
            f"There is an offset of {listed(f'{value:.6g} on {name}' for name, value in pairs if value)}. It "
            "was taken as a trim. If the controller steers to a state other than 0, pass that as setpoint."
        )
    if sums is None and declared.offset == AUTO and law.steps:
        notes.append(
            f"The offset of the inputs steps while the gain stays, at {_steps(law, demos)}. That was taken "
            "as a setpoint which the log lacks."
        )
    if sums is not None and declared.integral == AUTO:
        notes.append(_integrals([found.integral, *sums.alike], demos.state_names))
    return notes


def _steps(law: Explanation, demos: Trajectories) -> str:
    log, logged = law.log, demos.mended_from or demos
    rows = law.rows[law.kept][1:][np.diff(law.group[law.kept]) != 0]
    places = in_logged_runs(timed(log, np.stack([rows, rows + 1], 1)), demos, logged)
    inside = [place for place in places if place[1] > 0] or places
    return listed(f"{time:.4g} s" + f" of run {run}" * (len(logged) > 1) for run, time, _ in inside)


def _integrals(sets: list[list[int]], names: Sequence[str]) -> str:
    first, *others = (" and ".join(names[i] for i in states) for states in sets)
    note = f"The controller integrates {first}. Q and K span the states, then these unlogged integrators."
    if others:
        note += f" Integrals of {listed(others)} fit as well, with other weights: design.integral chooses."
    return note
