"""The system of a run, and what the fit is told about its dynamics."""

from typing import Any

import numpy as np
from torch import Tensor

from torchioc.cli.sections import Section, build, check_keys
from torchioc.data.arrays import as_finite
from torchioc.data.checks import as_linear_model, as_positive
from torchioc.errors import DataError
from torchioc.io.reading import read_matrix
from torchioc.systems import DiscreteSystem, LinearSystem, System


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


def known_dynamics(section: Section, system: Any, has_learner: bool, whole: bool = False) -> tuple[Any, Any]:
    """The `f` and `g` of `fit`. Where the `whole` model is needed, a system gives its f unasked too."""
    check_keys("dynamics", section, ["f", "g", "g_error", "period"])
    own = "system" if system is not None and not has_learner else None
    f = _given("f", own if section["f"] is None and whole else section["f"], system)
    g = _given("g", own if section["g"] is None else section["g"], system)
    error = as_finite(section["g_error"], "dynamics.g_error")
    if error.ndim or (error != 0 and g is None):
        raise DataError("dynamics.g_error is one number, such as 0.1, and needs a known g: set learner=none.")
    if error != 0:
        factor, exact = 1 + float(error), g
        g = (lambda x: factor * exact(x)) if callable(g) else factor * as_finite(g, "dynamics.g")
    return (f, g) if section["period"] is None else (None, _discrete(f, g, matrix(section["period"])))


def _discrete(f: Any, g: Any, period: Any) -> Any:
    from scipy.signal import StateSpace

    if f is None or g is None or callable(f) or callable(g):
        raise DataError(
            "dynamics.period says that dynamics.f and dynamics.g are the matrices of a discrete model. Give "
            "both. For a discrete design on a continuous model, set design.period instead."
        )
    A, B = (part.numpy() for part in as_linear_model(f, g))
    step = as_positive(as_finite(period, "dynamics.period"), "dynamics.period")
    return StateSpace(A, B, np.eye(len(A)), 0 * B, dt=step)


def matrix(value: Any) -> Any:
    """A literal, or what file:name holds."""
    return read_matrix(value) if isinstance(value, str) else value


def _given(name: str, value: Any, system: Any) -> Any:
    if value == "system" and isinstance(system, DiscreteSystem):
        return system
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
