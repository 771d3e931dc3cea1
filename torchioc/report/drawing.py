"""What the figures share: colours, safe labels, grids and the heat map."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator
from torch import Tensor

from torchioc.numerics.tolerances import LOG_RESOLUTION

WIDTH = 9.6  # inches
LOGGED, FITTED, USED = "#8a94a0", "#1763b8", "#e0f2e5"
# What stays legible in one panel: a matrix's rows with their numbers, its ticks, and a name's letters.
MAX_ANNOTATED = 8
_MAX_TICKS = 24
_MAX_LETTERS = 22


def array(values: Any) -> np.ndarray:
    return np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values, dtype=float)


def label(name: str, letters: int = _MAX_LETTERS) -> str:
    """A user's name as plain text: matplotlib would parse what stands between two dollar signs."""
    text = "".join(letter if letter.isprintable() else " " for letter in name)
    if len(text) > letters:
        # Long names tend to differ at either end.
        text = f"{text[: letters // 2]}…{text[1 - letters // 2 :]}"
    return text.replace("$", r"\$")


def grid(rows: int, columns: int, height: float, widths: Sequence[float] | None = None) -> tuple[Figure, Any]:
    """A figure that pyplot knows nothing of, and its (rows, columns) axes."""
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, width_ratios=widths)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    return figure, axes


def handed_to_pyplot(figure: Figure) -> Figure:
    """So that `pyplot.show()` and notebooks display it."""
    from matplotlib import pyplot

    # Before Matplotlib 3.11, pyplot.figure refuses a figure that it did not make.
    return pyplot.figure(FigureClass=lambda **_: figure)  # type: ignore[arg-type]


def panels(count: int, columns: int, row_height: float) -> tuple[Figure, list[Axes]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure, axes = grid(rows, columns, rows * row_height + 0.3)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def heat_map(
    axes: Axes, matrix: np.ndarray, scale: np.ndarray, names: Sequence[str], title: str, spread: Any = None
) -> None:
    """A small matrix gets its numbers, with ± `spread` where that shows, and a large one a colour bar.

    Round-off is printed as 0. It is told from a small weight by the typical `scale` of each signal.
    """
    size = len(matrix)
    limit = float(np.abs(matrix[np.isfinite(matrix)]).max(initial=0)) or 1.0
    image = axes.imshow(matrix, cmap="RdBu", vmin=-limit, vmax=limit, interpolation="none")
    ticks = range(0, size, -(-size // _MAX_TICKS))
    labels = [label(names[i]) for i in ticks]
    upright = size * max(map(len, labels)) <= 24
    axes.set_xticks(ticks, labels, rotation=0 if upright else 45, ha="center" if upright else "right")
    axes.set_yticks(ticks, labels)
    axes.tick_params(length=0, labelsize=9 if size <= 12 else 7)
    axes.spines[:].set(visible=True, color="#d5dae0")
    axes.set_title(title)
    if size > MAX_ANNOTATED:
        axes.figure.colorbar(image, ax=axes, shrink=0.7)
        return
    outer = np.outer(scale, scale)
    floors = LOG_RESOLUTION * np.nan_to_num(np.abs(matrix) * outer, posinf=0).max() / outer
    for (i, j), value in np.ndenumerate(matrix):
        floor = floors[i, j]
        text = "0" if abs(value) <= floor else f"{value:.{4 if size <= 4 else 3}g}"
        if spread is not None and spread[i, j] > 100 * floor:
            text += f"\n±{spread[i, j]:.2g}"
        colour = "white" if abs(value) > 0.6 * limit else "black"
        axes.text(j, i, text, ha="center", va="center", color=colour, fontsize=10 if size <= 4 else 7)


def decimal_ticks(axes: Axes, which: str) -> None:
    """The default labels go through mathtext and come with many minor ticks; both are slow to draw."""
    for letter in which:
        axis = axes.xaxis if letter == "x" else axes.yaxis
        low, high = axis.get_view_interval()
        decades = 10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high))
        if high < 100 * low:
            axes.set(**{f"{letter}lim": decades})
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_locator(NullLocator())
