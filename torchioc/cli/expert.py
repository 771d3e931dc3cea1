"""The expert of a run: its demonstrations, what it ran on, and how to check a cost against it."""

from collections.abc import Callable
from dataclasses import asdict, fields
from math import inf
from typing import Any, NamedTuple

from torchioc.cli.dynamics import as_system, build_system
from torchioc.cli.logs import read_log
from torchioc.cli.reaching import Reaching
from torchioc.cli.sections import Section, check_keys
from torchioc.cli.simulated import Simulation
from torchioc.data.trajectories import Trajectories
from torchioc.diagnostics.verification import verify
from torchioc.errors import DataError
from torchioc.methods.paper.mujoco_study import MujocoStudy
from torchioc.result.fit import Fit
from torchioc.systems.reaching import arm

Check = Callable[[Fit], dict[str, float]]


class Expert(NamedTuple):
    demos: Trajectories
    system: Any  # a System, a plant or None
    verify: Check | None  # None where the true cost is not known


def build_expert(config: Section) -> Expert:
    section, system = config["data"], build_system(config["system"])
    if section["source"] == "file":
        return Expert(read_log("data", section), system, None)
    if section["source"] == "mujoco_study":
        if system is not None:
            raise DataError("data=mujoco_study brings its own plant. Leave out the system.")
        return _mujoco_expert(section, config["seed"])
    if section["source"] == "reaching":
        check_keys("data", section, [field.name for field in fields(Reaching)])
        study, seed = Reaching(**section), config["seed"]
        return Expert(study.demonstrations(seed), arm(), lambda fit: study.verify(fit, seed))
    check_keys("data", section, [field.name for field in fields(Simulation)])
    demos = Simulation(**section).demonstrations(as_system(system, "data=simulated"), config["seed"])
    return Expert(demos, system, lambda fit: asdict(verify(fit, system)))


def _mujoco_expert(section: Section, seed: int) -> Expert:
    check_keys("data", section, ["source", "start", "duration"])
    study = MujocoStudy(seed=seed, start=section["start"], duration=section["duration"])

    def check(fit: Fit) -> dict[str, float]:
        try:
            return study.verify(fit.Q, fit.R) | {"failed_solves": 0}
        except DataError:  # a cost that has no stabilising policy
            return {"recovered_vs_expert": inf, "failed_solves": 1}

    return Expert(study.demos, study.plant, check)
