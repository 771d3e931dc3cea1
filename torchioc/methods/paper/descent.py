"""Stochastic gradient descent on single samples, and the rule that ends it."""

import copy

import numpy as np

from torchioc.methods.paper.gains import ExpertInputs, Gains, ScalarGains
from torchioc.methods.paper.iterates import Array, WeightIterate
from torchioc.models.cost_model import Outcome
from torchioc.numerics.tolerances import ROUNDOFF

_EXACT = 100 * ROUNDOFF  # an input error at which only rounding is left
_PROGRESS = 0.98  # an error that stays above this share of its last value has stalled
_HALVINGS = 6  # of the gains, which cut the scatter from single samples eightfold
_LONGEST = 8  # times the patience; smaller gains need longer to show progress
_RUNAWAY = 10**6  # times the least error; no transient of converging updates comes near it


def descend(
    iterate: WeightIterate,
    samples: ExpertInputs,
    gains: Gains,
    tolerance: float | None,
    iterations: int,
    random: np.random.Generator,
) -> tuple[WeightIterate, Outcome]:
    """Update `iterate` until the stopping rule holds, and return the best state that it reached.

    The outcome's history has the error and the norms at the start, and after each pass.
    """
    errors = [samples.error(iterate)]
    history = {"policy error": errors} | {name: [norm] for name, norm in iterate.norms().items()}
    best, lowest, halvings, left = copy.copy(iterate), errors[0], 0, iterations
    while halvings <= _HALVINGS:
        chances, before = gains.tune(iterate, lowest, halvings > 0), lowest
        # A slow descent is told from a stall by giving it time in proportion to what it has had.
        for _ in range(max(gains.patience * min(2**halvings, _LONGEST), len(errors) // (4 * (1 + halvings)))):
            if lowest < _EXACT if tolerance is None else samples.within(iterate, tolerance):
                return iterate, Outcome("", history)
            if left == 0:
                cure = "Raise Paper(iterations=...) or the tolerance, or change the gains."
                why = f"The input error was still {lowest:.1e} after {iterations:,} updates. {cure}"
                return best, Outcome(why, history)
            draws = random.choice(len(samples.u), min(gains.updates, left), p=chances)
            left -= len(draws)
            error = samples.error(iterate) if _update(iterate, gains, draws, 0.5**halvings) else np.inf
            if not error < _RUNAWAY * (1 + lowest):
                if isinstance(gains, ScalarGains):
                    why = "The updates diverged. Lower Paper(alpha_V=..., alpha_R=...), or leave them out."
                    return best, Outcome(why, history)
                iterate = copy.copy(best)
                break
            for name, value in {"policy error": error, **iterate.norms()}.items():
                history[name].append(value)
            if error < lowest:
                best, lowest = copy.copy(iterate), error
        halvings += lowest > _PROGRESS * before
    cure = "Raise Paper(tolerance=...), or use richer bases."
    why = f"The input error stalled at {lowest:.1e}, above the tolerance. {cure}"
    return best, Outcome("" if tolerance is None else why, history)


@np.errstate(over="raise", invalid="raise")
def _update(iterate: WeightIterate, gains: Gains, draws: Array, share: float) -> bool:
    """One update for each of `draws`. False if the numbers overflowed."""
    try:
        for sample in draws.tolist():
            R, (R_step, value_step) = iterate.R, gains.steps(iterate, sample)
            if R_step is not None:
                # No step may change R by more than half of itself, which keeps it positive definite.
                relative = iterate.R_inverse @ R_step
                limited = 0.5 / max(share * abs(np.vdot(relative, relative.T)) ** 0.5, 0.5)
                R, value_step = R + share * limited * R_step, limited * value_step
            iterate.move(R, iterate.W_V + share * value_step)
    except (FloatingPointError, np.linalg.LinAlgError):
        return False
    return True
