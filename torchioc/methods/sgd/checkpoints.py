"""Finding a checkpoint, bringing it up to date, and telling whether it belongs to a fit."""

import math
import os
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import torch

from torchioc.errors import DataError
from torchioc.methods.sgd.curriculum import Curriculum
from torchioc.methods.sgd.stages import FinishStage
from torchioc.numerics.tolerances import LOG_RESOLUTION

LATEST = "last"
_DERIVED = ".cloud"  # random states that version 0.2 saved, and that follow from the seed
# Where the weights of a checkpoint of version 0.1 belong.
_RENAMED = {
    "objective.V.": ["parts.0.model.V."],
    "objective.Q.": ["parts.0.model.Q.", "Q."],
    "objective.R.": ["parts.0.model.input_weight.", "R."],
    "objective.input_unit": ["parts.0.model.input_weight.unit", "R.unit"],
    "objective.f.": ["parts.0.drift."],
}


def find_checkpoint(place: str | os.PathLike[str]) -> Path:
    path = Path(place).expanduser()
    found = [path] if path.is_file() else list(path.glob(f"**/{LATEST}*.ckpt"))
    if not found:
        raise DataError(f"There is no checkpoint at {path}. Set resume to the log_dir of an earlier fit.")
    newest = max(found, key=lambda file: file.stat().st_mtime_ns)
    try:
        readable = "optimizer_states" in torch.load(newest, map_location="cpu", weights_only=True)
    except (UnpicklingError, RuntimeError, OSError, EOFError, TypeError, KeyError, IndexError, ValueError):
        readable = False
    if not readable:
        raise DataError(f"{newest} is damaged or no checkpoint. Set resume to the log_dir of an earlier fit.")
    return newest


def prepare_resume(checkpoint: dict[str, Any], curriculum: Curriculum) -> None:
    """Make `checkpoint` ready to load, or refuse it."""
    if any(name.startswith("objective.") for name in checkpoint.get("state_dict", {})):
        _upgrade(checkpoint, curriculum)
    # Each fit writes its checkpoints to a new folder, or none at all.
    checkpoint["callbacks"] = {
        name: state
        for name, state in checkpoint.get("callbacks", {}).items()
        if not name.startswith("_Latest")
    }
    theirs = checkpoint.get("state_dict", {}).get("curriculum._extra_state", {}).get("signature", {})
    if curriculum.settings.steps is None:  # a run keeps the schedule that it began with
        for stage, steps in zip(curriculum.stages, theirs.get("steps", []), strict=False):
            stage.planned = stage.planned if isinstance(stage, FinishStage) else steps
    for name, value in curriculum.signature().items():
        other = theirs.get(name, 0)
        if not (math.isclose(other, value, rel_tol=LOG_RESOLUTION) if name == "data" else other == value):
            raise _mismatch(name)


def _upgrade(checkpoint: dict[str, Any], curriculum: Curriculum) -> None:
    """Versions 0.1 and 0.2 stepped an optimiser for each stage by hand."""
    saved, loop = checkpoint["state_dict"], checkpoint["loops"]["fit_loop"]
    if "objective.warm" in saved:
        for weights in (saved, saved["_extra_state"]["progress"]["best"]):
            for name in [name for name in weights if name.endswith(_DERIVED)]:
                del weights[name]
        checkpoint["optimizer_states"] = _one_optimizer(checkpoint, curriculum)
    else:
        saved = _warm_start(saved, curriculum.state_dict())
        checkpoint.update(optimizer_states=[], callbacks={})
    checkpoint["state_dict"] = {f"curriculum.{name}": values for name, values in saved.items()}
    steps = loop["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]["step"]
    steps["total"] = dict.fromkeys(steps["total"], checkpoint["global_step"])


def _one_optimizer(checkpoint: dict[str, Any], curriculum: Curriculum) -> list[dict[str, Any]]:
    """The state of the current stage's optimiser, as that of one over all weights."""
    index, states = (
        checkpoint["state_dict"]["_extra_state"]["progress"]["stage"],
        checkpoint["optimizer_states"],
    )
    if index >= min(len(states), len(curriculum.stages)) or isinstance(curriculum.stages[index], FinishStage):
        return []
    trained = [weight for weight in curriculum.parameters() if weight.requires_grad]
    place, own = (
        {weight: i for i, weight in enumerate(trained)},
        dict(enumerate(curriculum.stages[index].trained())),
    )
    group = states[index]["param_groups"][0] | {
        "params": list(place.values()),
        "peak_lr": curriculum.settings.learning_rate,
    }
    moments = {place[own[i]]: state for i, state in states[index]["state"].items() if i in own}
    return [{"state": moments, "param_groups": [group]}]


def _warm_start(saved: dict[str, Any], fresh: dict[str, Any]) -> dict[str, Any]:
    """The weights of version 0.1, under a whole new schedule."""
    for name, values in saved.items():
        for old in filter(name.startswith, _RENAMED):
            for key in (f"objective.{new}{name.removeprefix(old)}" for new in _RENAMED[old]):
                if key in fresh and fresh[key].shape == values.shape:
                    fresh[key] = values
                elif old != "objective.f.":
                    raise _mismatch("bases")
    return fresh | {"objective.warm": torch.tensor(True)}


def _mismatch(name: str) -> DataError:
    return DataError(
        f"The checkpoint is of a fit with other {name}. Resume with the data, bases and settings that it was "
        "made with, or leave out resume."
    )
