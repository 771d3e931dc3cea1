"""Mistakes in a config that show before any work is done."""

from torchioc.cli.sections import Section, check_keys
from torchioc.errors import DataError, check_choice

GROUPS = ("system", "data", "learner", "basis", "method", "trainer")
_KEYS = (
    "dynamics",
    "design",
    "cost",
    "limits",
    "gain",
    "scenarios",
    "observed",
    "structure",
    "setpoint",
    "input_limits",
    "discount",
    "seed",
    "device",
    "verify",
    "export",
    "objective",
)


def check_config(config: Section, sweeping_in_place: bool) -> None:
    """`sweeping_in_place` is whether this is a job of a sweep that starts no processes for DDP itself."""
    check_keys("the config", config, [*GROUPS, *_KEYS])
    for group in GROUPS:
        if not isinstance(config[group], dict):
            raise DataError(f"{group}={config[group]!r} is no option. Choose one from torchioc --help.")
    check_keys("basis", config["basis"], ["value", "cost", "input"])
    check_choice(
        "data.source", config["data"].get("source"), ["simulated", "file", "mujoco_study", "reaching"]
    )
    check_choice("learner.source", config["learner"].get("source"), ["none", "plant", "file"])
    if config["export"] is not None:
        check_choice("export", config["export"], ["mat", "npz"])
    if not isinstance(config["objective"], str | None):
        raise DataError(f"objective={config['objective']!r} must name one figure, such as residuals.policy.")
    if not isinstance(config["verify"], bool):
        raise DataError(f"verify={config['verify']!r} must be true or false.")
    if type(config["seed"]) is not int or config["seed"] < 0:
        raise DataError(f"seed={config['seed']!r} must be a whole number of 0 or more.")
    if sweeping_in_place and config["trainer"].get("strategy") == "ddp":
        raise DataError(
            "trainer=ddp starts the whole command again for each process, which would repeat the sweep. "
            "Run each job as a command of its own, or sweep on Slurm with hydra/launcher=submitit_slurm."
        )
