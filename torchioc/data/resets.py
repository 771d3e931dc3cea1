"""Samples that an environment's automatic reset leaves in the wrong episode."""

import numpy as np

from torchioc.data.trajectories import Trajectories
from torchioc.numerics.tolerances import TINY

_STEPS = 8  # at a run's end, with which its last step is compared
_LEAST_SHARE = 0.01  # of the states' ranges: a smaller jump may be one count of a sensor at rest
_CONTRAST = 10  # of a jump over those steps, which neither motion nor noise reaches


def without_resets(log: Trajectories, is_regulator: bool = False) -> Trajectories:
    """`log` less each run's last or first sample, where most of these belong to the neighbouring run.

    Stable-Baselines3 returns the next episode's first observation at an episode's end. Gymnasium's vector
    environments reset one step late, so that an episode seems to start with the end of the one before.
    A plan may make a large last step, but a regulator does not: there the jump alone is evidence enough.
    """
    edges = np.array(log.edges)
    bounds = np.column_stack([edges[:-1], edges[1:]])
    starts, stops = bounds[(long := np.diff(edges) > 3)].T
    if not len(starts):
        return log
    inward = np.minimum(np.arange(_STEPS + 2), (stops - starts - 1)[:, None])
    scale = (log.x.amax(0) - log.x.amin(0)).clamp(min=TINY)
    heads, tails = (
        (log.x[rows] / scale).cpu().numpy()
        for rows in (starts[:, None] + inward, stops[:, None] - 1 - inward)
    )
    last, first = _strays(tails, heads, is_regulator), _strays(heads[::-1], tails[::-1], False)[::-1]
    if not (last.any() or first.any()):
        return log
    bounds[long] += np.column_stack([first, -1 * last])
    trimmed = log.segments(bounds)
    causes = [
        (last, "last", "the reset for the next episode"),
        (first, "first", "the end of the episode before"),
    ]
    trimmed.notes += tuple(
        f"Dropped the {end} sample of {strays.sum()} of the {len(log)} runs, because it is {cause}."
        for strays, end, cause in causes
        if strays.any()
    )
    return trimmed


def _strays(own: np.ndarray, facing: np.ndarray, jump_suffices: bool) -> np.ndarray:
    """Which runs end in a stray sample. Both are (runs, samples, n), counted inward from the two ends."""
    miss = np.linalg.norm(own[:, 0] - 2 * own[:, 1] + own[:, 2], axis=1)
    usual = np.linalg.norm(np.diff(own[:, 1:], axis=1), axis=2).max(axis=1)
    # The next run has the sample too, or else goes on from it.
    guesses = np.stack([facing[1:, 0], 2 * facing[1:, 0] - facing[1:, 1]])
    distance = np.linalg.norm(own[:-1, 0] - guesses, axis=2).min(axis=0)
    matches = (miss > 2 * usual) & np.append(_CONTRAST * distance < miss[:-1], False)
    jumps = jump_suffices & (miss > np.maximum(_CONTRAST * usual, _LEAST_SHARE))
    # A recorder treats all episodes alike. Once most show it, a smaller break in the motion is enough.
    bend = np.linalg.norm(own[:, 1] - 2 * own[:, 2] + own[:, 3], axis=1)
    return (matches | jumps | (miss > 2 * bend)) & (2 * np.sum(matches | jumps) >= len(own))
