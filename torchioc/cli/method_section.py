"""The `method` of a fit, from the method and trainer groups."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from torch import nn

from torchioc.bases import Basis
from torchioc.cli.sections import Section, build, check_keys
from torchioc.errors import DataError, check_choice
from torchioc.methods.matching import Matching
from torchioc.methods.method import Method
from torchioc.methods.paper.paper_method import Paper
from torchioc.methods.sgd.sgd_method import SGD

_SGD_KEYS = [field.name for field in fields(SGD) if field.name != "trainer"]
_CLASSES: dict[str, Any] = {"paper": Paper, "matching": Matching}
_KEYS = {"auto": _SGD_KEYS, "sgd": _SGD_KEYS, "convex": []}
_KEYS |= {name: [field.name for field in fields(kind)] for name, kind in _CLASSES.items()}


def build_method(config: Section, bases: list[Any], folder: Path) -> tuple[Method | str, list[str]]:
    """The method for the `bases` of V and Q, and the keys that were set but that it has no use for."""
    section = config["method"]
    settings, trainer = _chosen(section), _chosen(config["trainer"])
    name, unused = settings.pop("name", None), [f"trainer.{key}" for key in trainer]
    if "_target_" in settings:
        method = build("method", settings)
        if not isinstance(method, Method):
            raise DataError(f"method._target_={settings['_target_']} is no subclass of torchioc.Method.")
        return method, unused
    check_choice("method.name", name, _KEYS)
    check_keys("method", section, ["name", "_target_", *_KEYS[name]], needed=False)
    if name == "sgd" or (name == "auto" and any(map(_is_learnable, bases))):
        built = {key: build(f"method.{key}", value) for key, value in settings.items()}
        trainer = {key: _built(f"trainer.{key}", value) for key, value in trainer.items()}
        return SGD(**{"log_dir": folder, **built, "trainer": trainer}), []
    if name in _CLASSES:
        return _CLASSES[name](**settings), unused
    return name, [f"method.{key}" for key in settings] + unused


def _chosen(section: Section) -> Section:
    return {key: value for key, value in section.items() if value is not None}


def _is_learnable(basis: Any) -> bool:
    if isinstance(basis, Basis):
        return basis.learnable
    return isinstance(basis, nn.Module) and any(weight.requires_grad for weight in basis.parameters())


def _built(name: str, value: Any) -> Any:
    """Callbacks, loggers and strategies are sections with a _target_; max_time may be one without."""
    if isinstance(value, list):
        return [_built(name, item) for item in value]
    return build(name, value) if isinstance(value, dict) and "_target_" in value else value
