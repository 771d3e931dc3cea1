"""The loop over single samples, and the rule that ends it."""

import copy
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from torchioc.methods.paper.gains import Gains, PlainGains, Samples
from torchioc.methods.paper.laws import Array, Law

_EXACT = 1e-10  # an input error at which only rounding is left
_PROGRESS = 0.98  # an error that stays above this share of its last value has stalled
_HALVINGS = 6  # of the gains, which cut the scatter from single samples eightfold
_LONGEST = 8  # times the patience; smaller gains need longer to show progress
_RUNAWAY = 1e6  # times the least error; no transient of converging updates comes near it


@dataclass(frozen=True)
class Descent:
    law: Law
    error: float
    stopped: str
    history: dict[str, list[float]]  # at the start, and after each pass


def descend(
    law: Law,
    samples: Samples,
    gains: Gains,
    tolerance: float | None,
    iterations: int,
    random: np.random.Generator,
) -> Descent:
    """Update `law` until the stopping rule holds, and return the best state that it reached."""
    history: dict[str, list[float]] = defaultdict(list)

    def record() -> float:
        for name, value in {"policy error": samples.error(law), **law.norms()}.items():
            history[name].append(value)
        return history["policy error"][-1]

    def ended(stopped: str) -> Descent:
        return Descent(best, lowest, stopped, dict(history))

    best, lowest, halvings, left = copy.copy(law), record(), 0, iterations
    while True:
        chances, before = gains.tune(law, lowest, halvings > 0), lowest
        # A slow descent is told from a stall by giving it time in proportion to what it has had.
        granted = len(history["policy error"]) // (4 * (1 + halvings))
        for _ in range(max(gains.patience * min(2**halvings, _LONGEST), granted)):
            if _within_tolerance(law, samples, tolerance):
                return Descent(law, samples.error(law), "", dict(history))
            if left == 0:
                return ended(
                    f"The input error was still {lowest:.1e} after {iterations:,} updates. Raise "
                    "Paper(iterations=...) or the tolerance, or change the gains."
                )
            draws = random.choice(len(samples.u), min(gains.updates, left), p=chances)
            left -= len(draws)
            if not (
                _update(law, gains, draws, 0.5**halvings) and samples.error(law) < _RUNAWAY * (1 + lowest)
            ):
                if isinstance(gains, PlainGains):
                    return ended(
                        "The updates diverged. Lower Paper(alpha_V=..., alpha_R=...), or leave them out."
                    )
                law = copy.copy(best)
                break
            if record() < lowest:
                best, lowest = copy.copy(law), history["policy error"][-1]
        if lowest > _PROGRESS * before:
            halvings += 1
        if halvings > _HALVINGS:
            if tolerance is None:
                return ended("")
            return ended(
                f"The input error stalled at {lowest:.1e}, above the tolerance. Raise "
                "Paper(tolerance=...), or use richer bases."
            )


def _within_tolerance(law: Law, samples: Samples, tolerance: float | None) -> bool:
    if tolerance is None:
        return samples.error(law) < _EXACT
    return bool((np.abs(law.inputs() - samples.u) <= tolerance * np.abs(samples.u).max(0)).all())


def _update(law: Law, gains: Gains, draws: Array, share: float) -> bool:
    """One update for each of `draws`. False if the numbers overflowed."""
    with np.errstate(over="raise", invalid="raise"):
        try:
            for sample in draws.tolist():
                R_step, value_step = gains.steps(law, sample)
                R = law.R
                if R_step is not None:
                    # No step may change R by more than half of itself, which keeps it positive definite.
                    relative = law.R_inverse @ R_step
                    size = share * abs(np.vdot(relative, relative.T)) ** 0.5
                    limited = min(1.0, 0.5 / max(size, 0.5))
                    R, value_step = R + share * limited * R_step, limited * value_step
                law.move(R, law.W_V + share * value_step)
        except (FloatingPointError, np.linalg.LinAlgError):
            return False
    return True
