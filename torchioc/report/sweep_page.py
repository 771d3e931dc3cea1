"""The jobs of a sweep as a CSV table, and as a page with that table and a plot."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

from matplotlib.figure import Figure

from torchioc.data.files import replacing
from torchioc.report.drawing import FITTED, LOGGED, decimal_ticks, grid, label
from torchioc.report.html import embedded, write_html

_MOST_PLOTTED = 40  # jobs whose labels are legible on one axis
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class SweepRow:
    job: int
    folder: str  # from the sweep's root
    settings: dict[str, str]  # the job's overrides, as text
    status: str  # that of the fit, or "failed" or "unfinished"
    figures: dict[str, float | None] = field(default_factory=dict)
    message: str = ""


def write_sweep(rows: Sequence[SweepRow], table: Path, page: Path) -> None:
    keys = dict.fromkeys(key for row in rows for key in row.settings)
    swept = [key for key in keys if len({row.settings.get(key) for row in rows}) > 1]
    figures = list(dict.fromkeys(["fit_seconds", *(name for row in rows for name in row.figures)]))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_as_text, ["job", *swept, "status", *figures, "message", "folder"]))
    for row in rows:
        settings = [_as_text(row.settings.get(key, "")) for key in swept]
        values = [row.figures.get(name) for name in figures]
        writer.writerow(
            [row.job, *settings, row.status, *values, _as_text(row.message), _as_text(row.folder)]
        )
    with replacing(table) as file:
        file.write(text.getvalue().encode("utf-8", "replace"))
    shown = {
        "rows": rows,
        "swept": swept,
        "figures": figures,
        "shared": {key: text for key, text in rows[0].settings.items() if key not in swept},
        "links": [f"./{quote(row.folder)}/report.html" for row in rows],
        "images": embedded(lambda: _comparison(rows, swept, figures)),
    }
    write_html(page, "sweep.html", shown)


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts as a formula does. A leading quote keeps it text."""
    try:
        float(cell)
    except ValueError:
        return "'" * cell.lstrip(" ").startswith(_FORMULA_STARTS) + cell
    return cell


def _comparison(rows: Sequence[SweepRow], swept: list[str], figures: list[str]) -> dict[str, Figure]:
    """Each job's time, and its last figure: the objective or the error, where these are known."""
    names = list(dict.fromkeys([figures[-1], "fit_seconds"]))
    done = [row for row in rows if row.figures]
    best = sorted(done, key=lambda row: row.figures.get(names[0]) or math.inf)[:_MOST_PLOTTED]
    shown = sorted(best, key=lambda row: row.job)
    if not shown:
        return {}
    figure, axes = grid(1, len(names), 1.1 + 0.28 * len(shown))
    for panel, name in zip(axes.flat, names, strict=True):
        for place, row in enumerate(shown):
            if 0 < (value := row.figures.get(name) or 0) < math.inf:
                fill = FITTED if row.status == "ok" else "white"
                panel.semilogx(value, place, "o", color=FITTED, markerfacecolor=fill, markersize=7)
        panel.set(xlabel=label(name, 40), ylim=(len(shown) - 0.5, -0.5))
        if panel.lines:
            decimal_ticks(panel, "x")
        panel.set_yticks(range(len(shown)), [""] * len(shown))
        panel.grid(axis="y", color=LOGGED, alpha=0.3)
    titles = [f"{row.job}: " + ", ".join(row.settings.get(key, "") for key in swept) for row in shown]
    axes[0, 0].set_yticklabels([label(title, 40) for title in titles])
    return {"comparison": figure}
