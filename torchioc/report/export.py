"""A fit's numbers as a MAT or NPZ file."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from torchioc.data.files import replacing
from torchioc.errors import DataError


def write(path: str | os.PathLike[str], values: dict[str, Any]) -> None:
    """Entries that do not exist are left out. Intervals become `<name>_low` and `<name>_high`."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".mat", ".npz"):
        raise DataError(f"Cannot export to {Path(path).name!r}. End the name in .mat or .npz.")
    flat = {
        name: value
        for name, value in values.items()
        if value is not None and not isinstance(value, dict) and name not in ("scenarios", "alternatives")
    }
    flat |= {
        name: value
        for name, value in values["design"].items()
        if name in ("period", "delay", "horizon") and isinstance(value, int | float)
    }
    flat |= {
        f"observer_{name}": value for name, value in (values["observer"] or {}).items() if value is not None
    }
    if values["weights"]:
        flat |= {"term_names": list(values["weights"]), "weights": list(values["weights"].values())}
    flat |= {f"{name}_residual": value for name, value in values["residuals"].items()}
    for name, (low, high) in [("region", flat.pop("region")), *values["intervals"].items()]:
        flat |= {f"{name}_low": low, f"{name}_high": high}
    texts = ("notes", "state_names", "input_names", "term_names")
    arrays: dict[str, Any] = {
        name: value if isinstance(value, str) else np.array(value, dtype=str if name in texts else float)
        for name, value in flat.items()
    }
    with replacing(path) as file:
        if suffix == ".npz":
            np.savez(file, **arrays)
        else:
            from scipy.io import savemat

            savemat(file, arrays | {name: arrays[name].astype(object) for name in texts if name in arrays})
