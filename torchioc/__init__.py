"""Inverse optimal control: recover ∫ Q(x) + uᵀRu dt from logs of x' = f(x) + g(x)u."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `torchioc --help` answers without importing torch.
_HOMES = {
    "DataError": "errors",
    "Trajectories": "data.trajectories",
    "read_trajectories": "data.reading",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchioc' has no attribute {name!r}")
    return getattr(import_module(f"torchioc.{_HOMES[name]}"), name)
