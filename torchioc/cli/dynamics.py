"""The system of a run, and what the fit is told about its dynamics."""

from typing import Any

from torch import Tensor

from torchioc.arrays import as_finite
from torchioc.cli.sections import Section, build, check_keys
from torchioc.errors import DataError
from torchioc.io.reading import read_matrix
from torchioc.systems import LinearSystem, System


def build_system(section: Section) -> Any:
    """None where no system is chosen. The matrices A, B, Q and R may be given as file:name."""
    if section == {"_target_": None}:
        return None
    located = {key: section[key] for key in "ABQR" if isinstance(section.get(key), str)}
    return build("system", section | {key: read_matrix(place).tolist() for key, place in located.items()})


def as_system(system: Any, needed_by: str) -> System:
    if system is None:
        raise DataError(
            f"{needed_by} needs a system. Choose experiment=nonlinear, system=pendulum or your own "
            "system._target_, or fit a log with data.path=log.csv. torchioc --help lists the choices."
        )
    if not isinstance(system, System):
        raise DataError(f"{needed_by} needs a torchioc.systems.System, which {type(system).__name__} is not.")
    return system


def known_dynamics(section: Section, system: Any, has_learner: bool) -> tuple[Any, Any]:
    """The `f` and `g` of `fit`."""
    check_keys("dynamics", section, ["f", "g", "g_error"])
    own_g = section["g"] is None and system is not None and not has_learner
    f, g = _given("f", section["f"], system), _given("g", "system" if own_g else section["g"], system)
    error = as_finite(section["g_error"], "dynamics.g_error")
    if error.ndim or (error != 0 and g is None):
        raise DataError("dynamics.g_error is one number, such as 0.1, and needs a known g: set learner=none.")
    if error == 0:
        return f, g
    factor = 1 + float(error)
    return f, (lambda x: factor * g(x)) if callable(g) else factor * as_finite(g, "dynamics.g")


def _given(name: str, value: Any, system: Any) -> Any:
    if value == "system":
        return _part_of(as_system(system, f"dynamics.{name}=system"), name)
    return read_matrix(value) if isinstance(value, str) else build(f"dynamics.{name}", value)


def _part_of(system: System, name: str) -> Any:
    """A matrix where there is one, since a saved fit keeps matrices but not functions."""
    if name == "f":
        return system.A if type(system) is LinearSystem else system.f
    samples: Tensor = system.g(system.sample_starts(64) * 3)
    if samples.ndim == 3 and (samples == samples[0]).all():
        return samples[0]
    return system.g
