"""The layout of a saved fit.

Every release must open every version. A new layout raises `VERSION`, and `read` converts the older ones.
"""

import os
from typing import Any

import torch

from torchioc import __version__
from torchioc.diagnostics.equivalence import EquivalentCosts
from torchioc.diagnostics.evidence import Evidence
from torchioc.errors import DataError
from torchioc.linalg import spread_evenly
from torchioc.storage import archive, modules

FORMAT = "torchioc fit"
VERSION = 1
_PLAIN = (
    "status", "reason", "advice", "notes", "method", "state_names", "input_names", "discount", "residuals",
)  # fmt: skip


def write(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    """`fields` are those of a `Fit`."""
    family, evidence = fields["_equivalents"], fields["evidence"]
    content = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    content |= {name: fields[name] for name in (*_PLAIN, "region", "intervals")}
    with torch.no_grad():
        solution = modules.describe(fields["_solution"], spread_evenly(evidence.x, 16))
    equivalents = family and {
        "count": family.count,
        "directions": family.directions,
        "centre": family._centre,
        "scales": family._scales,
    }
    parts = {"solution": solution, "matrices": fields["_matrices"], "equivalents": equivalents}
    archive.write(path, content | parts | {"evidence": vars(evidence)})


def read(path: str | os.PathLike[str], given: dict[str, Any], device: torch.device | str) -> dict[str, Any]:
    """The fields of a `Fit`. `given` holds the callables that the user handed back."""
    saved = archive.read(path, device)
    if (
        not isinstance(saved, dict)
        or saved.get("format") != FORMAT
        or not isinstance(saved.get("version"), int)
    ):
        raise archive.damaged(path, "its header is not that of a fit")
    if saved["version"] > VERSION:
        raise DataError(
            f"{path} has format version {saved['version']}, from torchioc {saved.get('written_by')}. "
            f"This release reads up to version {VERSION}: upgrade torchioc."
        )
    try:
        family = saved["equivalents"]
        return {name: saved[name] for name in _PLAIN} | {
            "region": tuple(saved["region"]),
            "intervals": {name: tuple(bounds) for name, bounds in saved["intervals"].items()},
            "evidence": Evidence(**saved["evidence"]),
            "_solution": modules.rebuild(saved["solution"], saved["state_names"], given),
            "_matrices": saved["matrices"],
            "_equivalents": family
            and EquivalentCosts(family["count"], family["directions"], family["centre"], family["scales"]),
        }
    except (KeyError, TypeError, AttributeError, RuntimeError, IndexError) as error:
        raise archive.damaged(path, f"{type(error).__name__}: {error}") from error
