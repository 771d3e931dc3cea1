"""What was found of the policy, in words."""

from collections.abc import Sequence

import numpy as np

from torchioc.data.trajectories import Trajectories
from torchioc.design import AUTO, Design
from torchioc.identification.policy.regression import PolicyFit
from torchioc.identification.policy.samples import PolicyLog
from torchioc.identification.repairs import listed, listed_times

Segment = tuple[int, float, float]  # a run, and seconds from its start


def timed(log: PolicyLog, bounds: np.ndarray) -> list[Segment]:
    return list(
        zip(
            log.run[bounds[:, 0]].tolist(),
            log.t[bounds[:, 0]].tolist(),
            log.t[bounds[:, 1] - 1].tolist(),
            strict=True,
        )
    )


def integrator_names(C: np.ndarray, names: Sequence[str]) -> list[str]:
    single = (np.count_nonzero(C, axis=1) == 1) & (C.sum(1) == 1)
    return [f"int_{names[row.argmax()] if single[i] else i + 1}" for i, row in enumerate(C)]


def remarks(
    fit: PolicyFit,
    bounds: np.ndarray,
    declared: Design,
    found: Design,
    demos: Trajectories,
    has_setpoint: bool,
) -> list[str]:
    log, notes = fit.log, []
    if (share := np.diff(bounds).sum() / len(log.t)) < 1:
        notes.append(
            f"Only {int(100 * share)} % of the log obeys the policy, so the fit rests on that: see fit.used. "
            "To fit all of the log, pass design.stretches=null (in Python, None)."
        )
    if log.updates is not None:
        notes.append("The inputs change in regular steps, and were taken as held between them.")
    if log.sides is not None and (share := log.sides.any(1).mean()):
        notes.append(f"{share:.1%} of the samples are at an input limit and do not show the policy.")
    if count := len(log.spikes) + int(fit.outlier.sum()):
        notes.append(f"Isolated spikes were left out, in {count:,} of the samples.")
    if declared.delay == AUTO and fit.delay:
        seconds = fit.delay * float(np.median(np.diff(log.t[:10_000])))
        notes.append(
            f"The input answers the state with a delay of {fit.delay} sample{'s' * (fit.delay > 1)} "
            f"({seconds:.3g} s). The cost is that of the policy without it."
        )
    if declared.offset == AUTO and found.offset is not None and not has_setpoint:
        pairs = zip(demos.input_names, found.offset, strict=True)
        notes.append(
            f"There is an offset of {listed(f'{value:.6g} on {name}' for name, value in pairs if value)}. It "
            "was taken as a trim. If the controller steers to a state other than 0, pass that as setpoint."
        )
    if not fit.integrates and declared.offset == AUTO and fit.steps:
        notes.append(
            f"The offset of the inputs steps while the gain stays, at {_steps(fit, demos)}. That was taken "
            "as a setpoint which the log lacks."
        )
    if fit.integrates and declared.integral == AUTO:
        names = " and ".join(demos.state_names[i] for i in found.integral)
        notes.append(
            f"The controller integrates {names}. Q and K span the states, then these unlogged integrators."
        )
    if fit.candidate.rate and declared.rate == AUTO:
        notes.append(
            "The controller feeds back its previous input. That was taken as a penalty S on the change of "
            "input. A low-pass filter after the gain looks the same."
        )
    return notes


def _steps(fit: PolicyFit, demos: Trajectories) -> str:
    logged, rows = demos.mended_from or demos, fit.rows[fit.kept][1:][np.diff(fit.group[fit.kept]) != 0]
    inside = rows[~np.isin(rows, logged.edges)]
    return listed_times(logged, inside if len(inside) else rows)
