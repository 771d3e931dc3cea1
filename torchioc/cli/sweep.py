"""sweep.csv and sweep.html: a row for each job of a multirun.

Jobs may run in other processes or on other machines, and Hydra ends a sweep with a failed job before its last
callback. So each job leaves its row in its own folder, and then rebuilds the table from all rows.
"""

import json
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchioc.cli.arguments import unquoted
from torchioc.cli.folders import ROW, SWEEP_PAGE, SWEEP_TABLE
from torchioc.data.files import replacing
from torchioc.errors import DataError

_ERRORS = ("forward_error", "recovered_vs_expert")  # of `verify`, where the truth is known


@dataclass(frozen=True)
class SweepJob:
    root: Path
    folder: Path
    number: int
    overrides: list[str]

    def started(self) -> None:
        """The row that stays if the process is killed."""
        self._record({"status": "unfinished"})

    def failed(self, message: str) -> None:
        self._record({"status": "failed", "message": message})

    def finished(self, result: dict[str, Any], objective: str | None) -> None:
        figures = figures_of(result)
        if objective is not None:  # last, where the plot looks for it
            column = re.sub(r"^residuals\.(.*)", r"\1_residual", objective.removeprefix("verify."))
            figures.pop(column, None)
            figures[column] = objective_of(result, objective)
        message = "" if result["ok"] else result["reason"]
        self._record({"status": result["status"], "figures": figures, "message": message})

    def _record(self, outcome: dict[str, Any]) -> None:
        from torchioc.report.sweep_page import SweepRow, write_sweep

        settings = {
            key.lstrip("+"): unquoted(text) for key, _, text in (o.partition("=") for o in self.overrides)
        }
        row = {
            "job": self.number,
            "folder": self.folder.relative_to(self.root).as_posix(),
            "settings": settings,
        }
        with replacing(self.folder / ROW) as file:
            file.write(json.dumps(row | outcome).encode())
        written = None
        # Another job may finish meanwhile, and its newer table must not stay replaced by this one.
        while (rows := sorted(path.read_bytes() for path in self.root.rglob(ROW))) != written:
            table = sorted((SweepRow(**json.loads(text)) for text in rows), key=lambda each: each.job)
            write_sweep(table, self.root / SWEEP_TABLE, self.root / SWEEP_PAGE)
            written = rows


def figures_of(result: dict[str, Any]) -> dict[str, float | None]:
    """The figures of a result.json that the table shows, by the names of its columns."""
    residuals = {f"{name}_residual": value for name, value in result["residuals"].items()}
    errors = {name: value for name, value in (result["verify"] or {}).items() if name in _ERRORS}
    return {"fit_seconds": result["fit_seconds"]} | residuals | errors


def objective_of(result: dict[str, Any], name: str) -> float:
    """The figure `name`: a column of the table, or a dotted path into result.json. A null is infinite."""
    nested = {
        f"{part}.{key}": value
        for part in ("residuals", "verify")
        for key, value in (result[part] or {}).items()
    }
    known = figures_of(result) | nested | {key: result[key] for key in ("suboptimality", "log_likelihood")}
    if name not in known:
        raise DataError(
            f"objective={name} is no figure of this fit, whose files were kept. Choose among: "
            f"{', '.join(known)}."
        )
    return math.inf if (value := known[name]) is None else float(value)
