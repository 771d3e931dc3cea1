"""The layout of a saved fit.

Every release must open every version. A new layout raises `VERSION`, and `read` converts the older ones.
"""

import os
from dataclasses import asdict
from typing import Any, TypeVar

import torch

from torchioc import __version__
from torchioc.design import Design
from torchioc.diagnostics.equivalence import EquivalentCosts
from torchioc.diagnostics.evidence import Evidence
from torchioc.errors import DataError
from torchioc.numerics.linalg import spread_evenly
from torchioc.record import FitRecord
from torchioc.storage import archive, extras, modules

FORMAT = "torchioc fit"
VERSION = 3
_PLAIN = (
    "status", "reason", "advice", "notes", "method", "state_names", "input_names", "discount", "residuals",
    "suboptimality", "log_likelihood", "_deciding",
)  # fmt: skip
_FINGERPRINTS = 16  # states at which a user's callable is compared with the one that was saved
Record = TypeVar("Record", bound=FitRecord)


def write(path: str | os.PathLike[str], fit: FitRecord) -> None:
    with torch.no_grad():
        archive.write(
            path, {"format": FORMAT, "version": VERSION, "written_by": __version__} | _described(fit)
        )


def read(
    path: str | os.PathLike[str], given: dict[str, Any], device: torch.device | str, make: type[Record]
) -> Record:
    """`given` holds the callables that the user handed back, and `make` is the class to build."""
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
        return _rebuilt(_upgraded(saved, saved["version"]), given, make)
    except (KeyError, TypeError, AttributeError, RuntimeError, IndexError) as error:
        raise archive.damaged(path, f"{type(error).__name__}: {error}") from error


def _described(fit: FitRecord) -> dict[str, Any]:
    family, evidence = fit._equivalents, fit.evidence
    x, u = (spread_evenly(part, _FINGERPRINTS) for part in (evidence.x, evidence.u))
    context = None if evidence.context is None else spread_evenly(evidence.context, _FINGERPRINTS)
    return {name: getattr(fit, name) for name in (*_PLAIN, "region", "intervals", "used")} | {
        "design": asdict(fit.design),
        "solution": modules.describe(fit._solution, x) | extras.describe(fit._solution, x, u, context),
        "matrices": fit._matrices,
        "deviations": fit._deviations,
        "equivalents": family
        and {
            "count": family.count,
            "directions": family.directions,
            "centre": family._centre,
            "scales": family._scales,
        },
        "evidence": vars(evidence),
        "scenarios": [_described(part) for part in fit.scenarios],
        "alternatives": [_described(part) for part in fit.alternatives],
    }


def _rebuilt(saved: dict[str, Any], given: dict[str, Any], make: type[Record]) -> Record:
    family = saved["equivalents"]

    def own(index: int) -> dict[str, Any]:
        """Several plants are handed back as lists. The shared fit has the first."""
        return {
            key: value[index] if isinstance(value, list | tuple) and saved["scenarios"] else value
            for key, value in given.items()
        }

    solution = modules.rebuild(saved["solution"], saved["state_names"], saved["discount"], own(0))
    solution.continuous = saved["design"].get("period") is None
    extras.restore(solution, saved["solution"], own(0))
    return make(
        **{name: saved[name] for name in _PLAIN},
        region=tuple(saved["region"]),
        intervals={name: tuple(bounds) for name, bounds in saved["intervals"].items()},
        evidence=Evidence(**saved["evidence"]),
        design=Design(**saved["design"]),
        used=[tuple(segment) for segment in saved["used"]],
        scenarios=[_rebuilt(part, own(i), make) for i, part in enumerate(saved["scenarios"])],
        alternatives=[_rebuilt(part, given, make) for part in saved["alternatives"]],
        _solution=solution,
        _matrices=saved["matrices"],
        _deviations=saved["deviations"],
        _equivalents=family
        and EquivalentCosts(family["count"], family["directions"], family["centre"], family["scales"]),
    )


def _upgraded(saved: dict[str, Any], version: int) -> dict[str, Any]:
    """Version 3 added rate penalties, terms, observers, limits on the states and alternatives."""
    if version >= 3:
        return saved
    saved = _from_version_1(saved) if version == 1 else saved
    return saved | {
        "design": saved["design"] | {"rate": False, "compensated": False},
        "solution": saved["solution"] | dict.fromkeys(["S", "terms", "state_limits", "path", "observer"]),
        "scenarios": [_upgraded(part, version) for part in saved["scenarios"]],
        "alternatives": [],
        "log_likelihood": None,
        "_deciding": "",
    }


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
