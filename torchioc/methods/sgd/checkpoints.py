"""Finding a checkpoint, and telling whether it belongs to a fit."""

import math
import os
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import torch

from torchioc.errors import DataError
from torchioc.methods.sgd.settings import TrainingSettings
from torchioc.methods.sgd.stages import Stage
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


def signature(stages: list[Stage], settings: TrainingSettings) -> dict[str, Any]:
    objective = stages[0].objective
    data, first = 0.0, objective.parts[0].problem
    for problem in (part.problem for part in objective.parts):
        x, u = problem.samples(1000)
        data += float(x.square().sum() + u.square().sum() + problem.g(x).abs().sum()) + problem.discount
    return {
        "data": data,
        "bases": [list(parameter.shape) for parameter in stages[-1].trained()],
        "settings": [first.diagonal, first.seed, str(objective.dtype), settings.optimizer_name],
        "steps": [stage.steps for stage in stages if stage.name != "finish"],
    }


def check_signature(checkpoint: dict[str, Any], ours: dict[str, Any]) -> None:
    theirs = checkpoint.get("state_dict", {}).get("_extra_state", {}).get("signature", {})
    for name, value in ours.items():
        other = theirs.get(name, 0)
        if not (math.isclose(other, value, rel_tol=LOG_RESOLUTION) if name == "data" else other == value):
            raise _mismatch(name)


def upgrade(checkpoint: dict[str, Any], fresh: dict[str, Any]) -> None:
    """Bring a checkpoint of an earlier version up to date.

    One of version 0.1 becomes a warm start: its weights, and a whole new schedule.
    """
    saved = checkpoint.get("state_dict", {})
    for weights in (saved, saved.get("_extra_state", {}).get("progress", {}).get("best", {})):
        for name in [name for name in weights if name.endswith(_DERIVED)]:
            del weights[name]
    if "objective.R.mask" not in saved or "objective.warm" in saved:
        return
    for name, values in saved.items():
        for old in filter(name.startswith, _RENAMED):
            for key in (f"objective.{new}{name.removeprefix(old)}" for new in _RENAMED[old]):
                if key in fresh and fresh[key].shape == values.shape:
                    fresh[key] = values
                elif old != "objective.f.":
                    raise _mismatch("bases")
    fresh["objective.warm"] = torch.tensor(True)
    checkpoint.update(state_dict=fresh, optimizer_states=[], callbacks={})


def _mismatch(name: str) -> DataError:
    return DataError(
        f"The checkpoint is of a fit with other {name}. Resume with the data, bases and settings that it was "
        "made with, or leave out resume."
    )
