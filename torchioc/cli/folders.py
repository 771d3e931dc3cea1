"""Keeping a run out of a folder that holds an earlier one."""

import sys
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

RESULT, FIT, REPORT = "result.json", "fit.npz", "report.html"
ROW, SWEEP_TABLE, SWEEP_PAGE = "sweep_row.json", "sweep.csv", "sweep.html"


class KeepEarlierRuns(Callback):
    """Checks before Hydra writes its own record of the config, which would replace the earlier one."""

    # The signatures are Hydra's.
    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        _stop_if_used("hydra.run.dir", config.hydra.run.dir, [RESULT, FIT, REPORT])

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        _stop_if_used(
            "hydra.sweep.dir",
            config.hydra.sweep.dir,
            [*(f"*/{name}" for name in (RESULT, FIT, REPORT)), SWEEP_TABLE, SWEEP_PAGE],
        )

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        if (page := Path(config.hydra.sweep.dir, SWEEP_PAGE)).exists():
            print(f"\nAll jobs: {page}, and {SWEEP_TABLE} beside it.")


def _stop_if_used(key: str, folder: object, patterns: list[str]) -> None:
    for pattern in patterns:
        for found in Path(str(folder)).glob(pattern):
            # Hydra turns any other exception in a callback into a warning.
            sys.exit(f"torchioc: {used(found, key)}")


def used(path: Path, key: str) -> str:
    return f"{path} exists, and nothing is overwritten. Choose another {key}, or move the earlier run away."
