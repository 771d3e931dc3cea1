"""Pictures of how well the cost explains the data."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchioc.record import FitRecord
from torchioc.report.drawing import FITTED, LOGGED, USED, array, decimal_ticks, grid, label, panels

# What a figure of the page's width shows legibly.
_MAX_INPUTS = 4
_MAX_RUNS = 6
_MAX_DIRECTIONS = 12
_MAX_CURVES = 8  # two for each stage of a neural fit
_FLOOR = np.finfo(float).eps  # keeps zeros out of divisions and off logarithmic axes


def inputs(fit: FitRecord) -> Figure | None:
    """Logged against fitted inputs; of many inputs, those that fit worst."""
    evidence = fit.evidence
    if not len(evidence.t) or evidence.logged is not None:
        return None
    run, t, logged, fitted = map(array, (evidence.run, evidence.t, evidence.u, evidence.fitted_u))
    missed = np.nan_to_num(fitted - logged)
    residual = np.linalg.norm(missed, axis=0) / (np.linalg.norm(logged, axis=0) + _FLOOR)
    shown = np.sort(np.argsort(-residual)[:_MAX_INPUTS])
    runs = [run == number for number in np.unique(run)]
    figure, axes = grid(len(shown), 2, 0.9 + 1.6 * len(shown), [3.2, 1])
    for (timeline, scatter), i in zip(axes, shown, strict=True):
        _timeline(timeline, t, logged[:, i], fitted[:, i], runs[:_MAX_RUNS])
        timeline.set_ylabel(label(fit.input_names[i]))
        scatter.axline((float(logged[:, i].mean()),) * 2, slope=1, color=LOGGED, linewidth=1)
        scatter.plot(logged[:, i], fitted[:, i], ".", color=FITTED, markersize=3, rasterized=True)
        scatter.set_ylabel("fitted")
    which = f"{_MAX_RUNS} of the runs" if len(runs) > _MAX_RUNS else "runs"
    axes[-1, 0].set_xlabel("time" if len(runs) == 1 else f"time, {which} end to end")
    axes[-1, 1].set_xlabel("logged")
    first = axes[0, 0]
    handles = [*first.lines[:2], *first.patches[:1]]
    keys = ["logged", "fitted", "used"][: len(handles)]
    first.legend(handles, keys, ncols=3, frameon=False, loc="lower right", bbox_to_anchor=(1, 0.95))
    if len(shown) < len(residual):
        axes[0, 0].set_title(
            f"The {len(shown)} of {len(residual)} inputs that fit worst", loc="left", size=10
        )
    return figure


def _timeline(
    axes: Axes, t: np.ndarray, logged: np.ndarray, fitted: np.ndarray, runs: list[np.ndarray]
) -> None:
    """Where only part of the log was used, that part is shaded."""
    start, used = 0.0, np.isfinite(fitted)
    for rows in runs:
        time = start + t[rows]
        if not used.all():
            ends = np.flatnonzero(np.diff(used[rows], prepend=False, append=False)).reshape(-1, 2)
            for first, stop in ends:
                axes.axvspan(time[first], time[stop - 1], color=USED, linewidth=0)
        marker = "o" if rows.sum() < 20 else ""
        axes.plot(time, logged[rows], color=LOGGED, linewidth=3.5, alpha=0.6, marker=marker, markersize=5)
        axes.plot(time, fitted[rows], color=FITTED, linewidth=1.1, marker=marker, markersize=2)
        start = time[-1]


def residuals(fit: FitRecord) -> Figure | None:
    size, residual = array(fit.evidence.hjb_size), np.abs(array(fit.evidence.hjb_residual))
    usable = np.isfinite(residual) & (size > 0)
    if not usable.any():
        return None
    figure, axes = grid(1, 1, 2.6)
    panel = axes[0, 0]
    floored = (residual[usable] / size[usable]).clip(_FLOOR)
    panel.loglog(size[usable], floored, ".", color=FITTED, markersize=4, alpha=0.6, rasterized=True)
    panel.set(xlabel="running cost", ylabel="relative HJB residual")
    decimal_ticks(panel, "xy")
    return figure


def excitation(fit: FitRecord) -> Figure | None:
    """How far the data move in each principal direction; of many, the weakest."""
    strengths = np.nan_to_num(array(fit.evidence.excitation)).clip(_FLOOR)
    shown = strengths[:_MAX_DIRECTIONS]
    if not len(shown):
        return None
    names = [
        _combination(column, fit.state_names) for column in array(fit.evidence.directions).T[: len(shown)]
    ]
    figure, axes = grid(1, 1, 0.9 + 0.27 * len(shown))
    panel = axes[0, 0]
    bars = panel.barh(range(len(shown)), shown, color=FITTED, log=True, height=0.65)
    panel.bar_label(bars, [f"{value:.2g}" for value in shown], padding=3, fontsize=9)
    panel.set_yticks(range(len(shown)), names)
    panel.invert_yaxis()
    weakest = f" (the {len(shown)} weakest of {len(strengths)})" if len(shown) < len(strengths) else ""
    panel.set(
        xlim=(min(1e-4, shown[0] / 10), 2), xlabel=f"movement, relative to the strongest direction{weakest}"
    )
    decimal_ticks(panel, "x")
    return figure


def _combination(direction: np.ndarray, names: list[str]) -> str:
    """The two largest parts of a unit vector, as in 0.8 x1 − 0.6 x2."""
    order = np.argsort(-np.abs(direction))
    parts = direction[order] * np.sign(direction[order[0]])
    count = int((np.abs(parts) > 0.1).sum())
    text = f"{parts[0]:.2f} {label(names[order[0]])}"
    if count > 1:
        text += f" {'+' if parts[1] > 0 else '−'} {abs(parts[1]):.2f} {label(names[order[1]])}"
    return text + " + …" * (count > 2)


def training(fit: FitRecord) -> Figure | None:
    curves = [(name, array(values)) for name, values in fit.evidence.history.items() if len(values) > 1]
    if not curves:
        return None
    figure, axes = panels(min(len(curves), _MAX_CURVES), 3 if len(curves) % 4 else 4, 2.3)
    for panel, (name, values) in zip(axes, curves, strict=False):
        panel.plot(values, color=FITTED)
        panel.set_title(label(name.replace("_", " "), 30), size=10)
        panel.set_xlabel("epoch or iteration")
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        finite = values[np.isfinite(values)]
        if len(finite) and finite.min() >= 0 and finite.max() > 10 * finite.min():
            panel.set_yscale("log", nonpositive="mask")
            decimal_ticks(panel, "y")
    return figure
