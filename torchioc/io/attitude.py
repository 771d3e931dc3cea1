"""Angles and quaternions, whose errors are not simple differences."""

from dataclasses import replace

import numpy as np

from torchioc.errors import DataError
from torchioc.io.contents import Tally
from torchioc.io.signals import Signal

_NORM_TOLERANCE = 0.05  # far above the rounding of any log, and far below a wrong selection


def unwrapped(signal: Signal, tally: Tally) -> Signal:
    finite = np.isfinite(signal.values)
    angle = signal.values[finite]
    # A reference may really step by more than half a turn, so only a jump of nearly a whole one is a wrap.
    threshold = (1.8 if signal.role == "reference" else 1.0) * np.pi
    wraps = int((np.abs(np.diff(angle)) > threshold).sum())
    if not wraps:
        return signal
    if np.ptp(angle) > 2.1 * np.pi:
        raise DataError(
            f"{signal.name!r} spans {np.ptp(angle):.4g}, so it is no wrapped angle in radians. Convert it "
            "with state_scales (0.017453292519943295 for degrees), or take it out of unwrap."
        )
    tally[f"Unwrapped {signal.name} in {{places}}."] += wraps
    values = signal.values.copy()
    values[finite] = np.unwrap(angle, discont=threshold)
    return replace(signal, values=values)


def without_flips(parts: list[Signal]) -> list[Signal]:
    """q and −q are one attitude, but a change between them cannot be interpolated."""
    names = ", ".join(part.name for part in parts)
    if len(parts) != 4 or not all(part.shares_clock(parts[0]) for part in parts):
        raise DataError(f"{names} are no quaternion. Select four signals that were logged together.")
    q = np.column_stack([part.values for part in parts])
    norms = np.linalg.norm(q, axis=1)
    unit = np.abs(norms - 1) < _NORM_TOLERANCE
    if unit.sum() < 0.5 * np.count_nonzero(norms > 0) or not unit.any():
        raise DataError(
            f"{names} have a norm of {np.nanmedian(norms):.3g}, so they are no unit quaternion. Check "
            "quaternion and state_scales."
        )
    signs = np.full(len(q), np.nan)  # estimators send zeros until they have started
    flipped = np.sum(q[unit][1:] * q[unit][:-1], axis=1) < 0
    signs[unit] = (-1.0) ** np.cumsum(np.append(False, flipped))
    return [replace(part, values=signs * part.values) for part in parts]


def attitude_error(q: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The rotation vector of reference⁻¹ ⊗ q, in radians about the body's axes. Both are (T, 4), w first."""
    from scipy.spatial.transform import Rotation

    actual, desired = (Rotation.from_quat(values, scalar_first=True) for values in (q, reference))
    return (desired.inv() * actual).as_rotvec()
