"""Users' numbers, in whatever container, as float64 tensors."""

import warnings
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchioc.errors import DataError


def as_tensor(values: Any, name: str, device: torch.device | None = None) -> Tensor:
    """`values` in float64, on `device` or else where they are. Shares memory where it can."""
    if isinstance(values, list | tuple) and values and all(isinstance(item, Tensor) for item in values):
        if len({item.shape for item in values}) > 1:
            raise DataError(f"The rows of {name} differ in length. Give every row the same length.")
        values = torch.stack(list(values))
    if not isinstance(values, Tensor):
        values = _from_numpy(values, name)
    if values.is_complex():
        raise DataError(f"{name} holds complex numbers. Pass real values.")
    values = values.detach().to(device=device or values.device, dtype=torch.float64)
    return values.clone() if values.is_inference() else values


def _from_numpy(values: Any, name: str) -> Tensor:
    try:
        array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else np.asarray(values)
        if values is None or array.dtype.kind in "USMm":
            raise TypeError(f"got {'None' if values is None else array.dtype}")
        array = array.astype(complex if array.dtype.kind == "c" else float, order="C", copy=False)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name} is not an array of numbers ({error}). Pass a NumPy array, a tensor, or nested "
            "lists whose rows have equal length."
        ) from error
    with warnings.catch_warnings():
        # Read-only arrays are safe here: nothing in the package writes to a user's data.
        warnings.filterwarnings("ignore", message="The given NumPy array is not writable")
        return torch.from_numpy(array)


def depth(values: Any) -> int:
    """The number of axes, also of nested lists whose rows differ in length."""
    if isinstance(values, list | tuple):
        return 1 + depth(values[0]) if values else 1
    return getattr(values, "ndim", 0)


def as_seconds(t: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Times in seconds. Date-times count from the first one's midnight, which keeps their digits."""
    first = t
    while depth(first) and not isinstance(first, Tensor) and len(first):
        first = first[0] if isinstance(first, list | tuple) else np.asarray(first)[0]
    if isinstance(first, datetime | np.datetime64 | timedelta | np.timedelta64):
        import pandas as pd

        stamps = pd.Series(np.ravel(t))
        if isinstance(first, datetime | np.datetime64):
            stamps = pd.to_datetime(stamps, utc=True)
            stamps = stamps - stamps.dt.normalize().min()
        t = (pd.to_timedelta(stamps) / pd.Timedelta(seconds=1)).to_numpy(float).reshape(np.shape(t))
    return as_tensor(t, name, device)


def as_finite(values: Any, name: str, device: torch.device | None = None) -> Tensor:
    tensor = as_tensor(values, name, device)
    if not tensor.isfinite().all():
        raise DataError(f"{name} holds NaN or infinite values. Replace them with finite numbers.")
    return tensor
