"""The `learner` of a fit: a log with excited inputs, or a plant to run."""

from torchioc.cli.logs import read_log
from torchioc.cli.sections import Section, build, call, check_keys
from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError
from torchioc.identification.learner.probing import Probing
from torchioc.systems import Plant, SimulatedPlant, System


def build_learner(section: Section, system: object, demos: Trajectories) -> Trajectories | Probing | None:
    if section["source"] == "none":
        check_keys("learner=none", section, ["source"])
        return None
    if section["source"] == "file":
        return read_log("learner", section)
    settings = {key: value for key, value in section.items() if key not in ("source", "dt")}
    settings["policy"] = build("learner.policy", settings["policy"])
    return call(Probing, "learner", _plant(system, section["dt"], demos), settings)


def _plant(system: object, dt: float | None, demos: Trajectories) -> Plant:
    if isinstance(system, System):
        return SimulatedPlant(system, float(next(iter(demos)).t.diff().median()) if dt is None else dt)
    if not isinstance(system, Plant):
        raise DataError(
            "learner=plant needs something to run. Choose a system, such as system=pendulum, or set "
            "system._target_ to a System or to a plant with dt, reset(state) and step(u)."
        )
    if dt is not None:
        raise DataError(f"{type(system).__name__} has its own time step. Leave out learner.dt.")
    return system
