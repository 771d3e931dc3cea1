"""Whether inputs that were logged on a clock of their own were held from one sample to the next."""

import numpy as np

from torchioc.io.contents import Tally
from torchioc.io.signals import Recording, Signal

_ORDER = 4  # of the differences that remove the smooth motion, and leave the ripple
_SIGMAS = 8  # four standard errors, since such differences of noise have up to four times the variance
_LEAST_DRIFT = 0.1  # of an input's step in each step of a state: with less, the ripple is as smooth as motion
_MOST_SAMPLES = 20_000  # far more than the test needs


def shows_hold(recording: Recording, tally: Tally) -> bool:
    """False also where the log cannot show it: in noise, or where the two clocks keep in step."""
    if all(
        state.shares_clock(signal)
        for state in recording.of("states")
        for signal in recording.of("inputs")[:1]
    ):
        return False
    states, inputs = ([_samples(signal) for signal in recording.of(role)] for role in ("states", "inputs"))
    held = any(_is_staircase(u) or any(_ripples_with(t, x, at, u) for t, x in states) for at, u in inputs)
    tally[
        "The log shows that each input was held until its next sample, so it was read as with held=True."
        if held
        else "Took the inputs to change smoothly between their samples. If a digital controller held each "
        "one, pass held=True: the weights depend on it."
    ] = 1
    return held


def _samples(signal: Signal) -> tuple[np.ndarray, np.ndarray]:
    """Those of the first that are known, and later than all before them."""
    t, values = signal.t[:_MOST_SAMPLES], signal.values[:_MOST_SAMPLES]
    known = np.isfinite(t) & np.isfinite(values)
    rising = np.diff(np.maximum.accumulate(t[known]), prepend=-np.inf) > 0
    return t[known][rising], values[known][rising]


def _is_staircase(u: np.ndarray) -> bool:
    """Whether it changes at every second sample or less often, and regularly, as no coarse sensor does."""
    gaps = np.diff(np.flatnonzero(np.diff(u)))
    return len(gaps) > 10 and gaps.min() > 1 and bool(np.mean(gaps <= gaps.min() + 1) > 0.9)


def _ripples_with(t: np.ndarray, x: np.ndarray, stamps: np.ndarray, u: np.ndarray) -> bool:
    """An input that is held for h adds g·u'·τ(h − τ)/2 to the state, at the time τ after its update."""
    if len(stamps) < 2 * _SIGMAS:
        return False
    inside = (stamps[0] <= t) & (t < stamps[-1])
    t, x = t[inside], x[inside]
    if len(t) < _SIGMAS**2:
        return False
    ratio = np.median(np.diff(t)) / np.median(np.diff(stamps))
    if ratio > 0.5 and abs(ratio - round(ratio)) < _LEAST_DRIFT:
        return False
    k = np.searchsorted(stamps, t, side="right") - 1
    both = np.stack([x, np.gradient(u, stamps)[k] * (t - stamps[k]) * (stamps[k + 1] - t)])
    for order in range(1, _ORDER + 1):
        both = np.diff(both) / (t[order:] - t[:-order])
    # Signs weigh the late, small motion like the first, and an outlier like any sample.
    agreement = np.sign(both).prod(axis=0)
    return bool(abs(agreement.sum()) > _SIGMAS * np.sqrt(np.count_nonzero(agreement)))
