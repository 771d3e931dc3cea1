"""Inverse optimal control: recover ∫ Q(x) + uᵀRu dt from logs of x' = f(x) + g(x)u."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `torchioc --help` answers without importing torch.
_HOMES = {
    "DataError": "errors",
    "Fit": "result",
    "FitWarning": "errors",
    "MLP": "bases",
    "Paper": "inverse.paper.settings",
    "Polynomial": "bases",
    "Probing": "inverse.probing",
    "SGD": "inverse.training.settings",
    "Trajectories": "data.trajectories",
    "describe_file": "data.reading",
    "fit": "pipeline",
    "lightning_module": "pipeline",
    "load": "result",
    "read_trajectories": "data.reading",
    "verify": "diagnostics.verification",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("bases", "forward", "systems"):
        return import_module(f"torchioc.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'torchioc' has no attribute {name!r}")
    return getattr(import_module(f"torchioc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
