"""Inverse optimal control: recover ∫ Q(x) + uᵀRu dt from logs of x' = f(x) + g(x)u."""

from importlib import import_module
from types import SimpleNamespace
from typing import Any

__version__ = "0.3.0"

# Names load on first use, so that `torchioc --help` answers without importing torch.
_HOMES = {
    "DataError": "errors",
    "DemonstrationData": "methods.sgd.demonstration_data",
    "Design": "design",
    "Fit": "result.fit",
    "FitWarning": "errors",
    "Limits": "models.limits",
    "Matching": "methods.matching",
    "Method": "methods.method",
    "MLP": "bases",
    "Paper": "methods.paper.paper_method",
    "PolicyMatching": "methods.sgd.module",
    "Polynomial": "bases",
    "Probing": "identification.learner.probing",
    "SGD": "methods.sgd.sgd_method",
    "Scenario": "pipeline.scenarios",
    "Tracker": "online.tracker",
    "Trajectories": "data.trajectories",
    "assess": "pipeline.fitting",
    "describe_file": "io.reading",
    "fit": "pipeline.fitting",
    "inverse_lqr": "pipeline.inverse_lqr",
    "lightning_module": "pipeline.fitting",
    "load": "result.fit",
    "read_trajectories": "io.reading",
    "verify": "diagnostics.verification",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("bases", "errors", "forward", "nn", "systems"):
        return import_module(f"torchioc.{name}")
    if name == "inverse":  # Hydra configs of release 0.1 name torchioc.inverse.paper.quadrotor
        study = import_module("torchioc.methods.paper.attitude_study")
        return SimpleNamespace(paper=SimpleNamespace(quadrotor=study))
    if name not in _HOMES:
        raise AttributeError(f"module 'torchioc' has no attribute {name!r}")
    return getattr(import_module(f"torchioc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
