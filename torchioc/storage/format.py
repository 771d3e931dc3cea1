"""The layout of a saved fit.

Every release must open every version. A new layout raises `VERSION`, and `read` converts the older ones.
"""

import os
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, TypeVar

import torch

from torchioc import __version__
from torchioc.design import Design
from torchioc.diagnostics.equivalence import EquivalentCosts
from torchioc.diagnostics.evidence import Evidence
from torchioc.errors import DataError
from torchioc.numerics.linalg import spread_evenly
from torchioc.storage import archive, modules

FORMAT = "torchioc fit"
VERSION = 2
_PLAIN = (
    "status", "reason", "advice", "notes", "method", "state_names", "input_names", "discount", "residuals",
    "suboptimality",
)  # fmt: skip
_FINGERPRINTS = 16  # states at which a user's callable is compared with the one that was saved
Fit = TypeVar("Fit")


def write(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    """`fields` are those of a `Fit`."""
    with torch.no_grad():
        archive.write(
            path, {"format": FORMAT, "version": VERSION, "written_by": __version__} | _described(fields)
        )


def read(
    path: str | os.PathLike[str], given: dict[str, Any], device: torch.device | str, make: Callable[..., Fit]
) -> Fit:
    """`given` holds the callables that the user handed back, and `make` takes the fields of a `Fit`."""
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
        return _rebuilt(_from_version_1(saved) if saved["version"] == 1 else saved, given, make)
    except (KeyError, TypeError, AttributeError, RuntimeError, IndexError) as error:
        raise archive.damaged(path, f"{type(error).__name__}: {error}") from error


def _described(fields: dict[str, Any]) -> dict[str, Any]:
    family, evidence = fields["_equivalents"], fields["evidence"]
    return {name: fields[name] for name in (*_PLAIN, "region", "intervals", "used")} | {
        "design": asdict(fields["design"]),
        "solution": modules.describe(fields["_solution"], spread_evenly(evidence.x, _FINGERPRINTS)),
        "matrices": fields["_matrices"],
        "deviations": fields["_deviations"],
        "equivalents": family
        and {
            "count": family.count,
            "directions": family.directions,
            "centre": family._centre,
            "scales": family._scales,
        },
        "evidence": vars(evidence),
        "scenarios": [_described(vars(part)) for part in fields["scenarios"]],
    }


def _rebuilt(saved: dict[str, Any], given: dict[str, Any], make: Callable[..., Fit]) -> Fit:
    family = saved["equivalents"]

    def own(index: int) -> dict[str, Any]:
        """Several plants are handed back as lists. The shared fit has the first."""
        return {
            key: value[index] if isinstance(value, list | tuple) and saved["scenarios"] else value
            for key, value in given.items()
        }

    return make(
        **{name: saved[name] for name in _PLAIN},
        region=tuple(saved["region"]),
        intervals={name: tuple(bounds) for name, bounds in saved["intervals"].items()},
        evidence=Evidence(**saved["evidence"]),
        design=Design(**saved["design"]),
        used=[tuple(stretch) for stretch in saved["used"]],
        scenarios=[_rebuilt(part, own(i), make) for i, part in enumerate(saved["scenarios"])],
        _solution=modules.rebuild(saved["solution"], saved["state_names"], saved["discount"], own(0)),
        _matrices=saved["matrices"],
        _deviations=saved["deviations"],
        _equivalents=family
        and EquivalentCosts(family["count"], family["directions"], family["centre"], family["scales"]),
    )


def _from_version_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Its fits were continuous, took the log as it came, and did not record their structure."""
    design = {"delay": 0, "offset": None, "integral": None, "stretches": None}
    solution = saved["solution"] | {"f": None, "diagonal": False}
    return saved | {
        "design": design,
        "used": [],
        "suboptimality": None,
        "scenarios": [],
        "deviations": {},
        "solution": solution,
    }
