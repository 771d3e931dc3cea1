"""What a config asks to have fitted: a log, several scenarios, or a gain."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

from torchioc.cli.dynamics import build_system, known_dynamics, matrix
from torchioc.cli.expert import Check, build_expert
from torchioc.cli.learner import build_learner
from torchioc.cli.sections import Section, build, check_keys
from torchioc.design import Design
from torchioc.errors import DataError
from torchioc.models.limits import Limits
from torchioc.pipeline.fitting import fit
from torchioc.pipeline.inverse_lqr import inverse_lqr
from torchioc.pipeline.scenarios import Scenario, naming
from torchioc.result.fit import Fit

_SHARED = ("structure", "discount", "seed", "device")
_OWN = ("system", "data", "learner", "dynamics", "design", "setpoint", "input_limits", "observed", "limits")


class ConfiguredFit(NamedTuple):
    solve: Callable[[], Fit]
    verify: Check | None  # None where the true cost is not known


def build_task(config: Section, choices: dict[str, Any]) -> ConfiguredFit:
    """`choices` are the method and the bases, as keywords of `fit`."""
    if config["gain"] is not None:
        return ConfiguredFit(_of_gain(config), None)
    shared = choices | {key: config[key] for key in _SHARED}
    shared["cost"] = None if config["cost"] == {"_target_": None} else build("cost", config["cost"])
    if config["scenarios"] is None:
        arguments, verify = _plant(config)
        return ConfiguredFit(partial(fit, **arguments, **shared), verify)
    if not isinstance(config["scenarios"], list) or not config["scenarios"]:
        raise DataError("scenarios must list what differs in each, as in [{data:{path:a.csv}},...].")
    scenarios, checks = [], []
    for i, changes in enumerate(config["scenarios"]):
        with naming(f"scenario {i}"):
            check_keys("a scenario", changes, [*_OWN, "name"], needed=False)
            arguments, verify = _plant(_merged(config, changes) | {"seed": config["seed"] + i})
        scenarios.append(Scenario(**arguments, name=changes.get("name")))
        checks.append(verify)
    return ConfiguredFit(partial(fit, scenarios, **shared), partial(_worst, checks) if all(checks) else None)


def _plant(config: Section) -> tuple[dict[str, Any], Check | None]:
    design = _design(config["design"])
    demos, system, verify = build_expert(config)
    learner = build_learner(config["learner"], system, demos)
    limits = _limits(config["limits"])
    regulator = design.horizon == "infinite" and not design.observer and config["cost"] == {"_target_": None}
    whole = not regulator or config["observed"] is not None or not demos.n_inputs or limits is not None
    f, g = known_dynamics(config["dynamics"], system, learner is not None, whole)
    passed = {key: config[key] for key in ("setpoint", "input_limits", "observed")} | {"limits": limits}
    return {"demos": demos, "g": g, "f": f, "learner": learner, "design": design} | passed, verify


def _of_gain(config: Section) -> Callable[[], Fit]:
    if config["scenarios"] is not None or config["data"]["source"] == "file":
        raise DataError("gain stands in place of a log. Leave out either gain, or data.path and scenarios.")
    f, g = known_dynamics(config["dynamics"], build_system(config["system"]), False, True)
    if g is None or (f is None and not hasattr(g, "A")) or callable(f) or callable(g):
        raise DataError("gain needs the matrices A and B. Add dynamics.f=... and dynamics.g=....")
    K, design = matrix(config["gain"]), _design(config["design"])
    return partial(inverse_lqr, f, g, K, config["structure"], config["discount"], design)


def _design(section: Section) -> Design:
    check_keys("design", section, [field.name for field in fields(Design)])
    return Design(**section)


def _limits(section: Section) -> Limits | None:
    check_keys("limits", section, [field.name for field in fields(Limits)])
    return Limits(section["inputs"], section["states"], build("limits.path", section["path"])) or None


def _merged(config: Section, changes: Section) -> Section:
    def merged(old: Any, new: Any) -> Any:
        if not (isinstance(old, dict) and isinstance(new, dict)) or "_target_" in new:
            return new
        return _merged(old, new)

    return config | {key: merged(config.get(key), value) for key, value in changes.items()}


def _worst(checks: list[Any], found: Fit) -> dict[str, float]:
    figures = [check(part) for check, part in zip(checks, found.scenarios, strict=True)]
    return {key: max(own[key] for own in figures) for key in figures[0]}
