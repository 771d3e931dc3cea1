"""A private observer's simulated runs beside the logged ones."""

import numpy as np
from matplotlib.figure import Figure

from torchioc.record import FitRecord
from torchioc.report.drawing import FITTED, LOGGED, array, grid, label, panels

_MAX_STATES = 6  # more are not legible on a page


def simulation(fit: FitRecord) -> Figure | None:
    """Each state in the first runs. States that no input reaches, such as a target, move as logged."""
    evidence = fit.evidence
    if fit.observer is None or evidence.fitted_x is None:
        return None
    run, t, names = array(evidence.run), array(evidence.t), fit.state_names[:_MAX_STATES]
    figure, axes = grid(len(names), len(np.unique(run)), 0.7 + 1.5 * len(names))
    for i, (row, name) in enumerate(zip(axes, names, strict=True)):
        row[0].set_ylabel(label(name))
        for panel, number in zip(row, np.unique(run), strict=True):
            panel.plot(t[run == number], array(evidence.x)[run == number, i], color=LOGGED, linewidth=2.5)
            panel.plot(
                t[run == number], array(evidence.fitted_x)[run == number, i], color=FITTED, linewidth=1
            )
            panel.set_xlabel(f"time, run {number:.0f}" * (i == len(names) - 1))
    figure.legend(
        axes[0, 0].lines, ["logged", "simulated"], ncols=2, frameon=False, loc="outside upper right"
    )
    return figure


def correlogram(fit: FitRecord) -> Figure | None:
    """The speed of each target against that of each steered state; without a target, of each with itself."""
    observer = fit.observer
    if observer is None or observer.correlograms is None:
        return None
    curves, outside = array(observer.correlograms), array(observer.exogenous) > 0
    pairs = np.argwhere(np.outer(outside, ~outside) if outside.any() else np.diag(~outside))[:_MAX_STATES]
    lags = observer.period * np.arange(1, curves.shape[1])
    figure, axes = panels(len(pairs), 3, 2.8)
    for panel, (i, j) in zip(axes, pairs, strict=True):
        panel.plot(lags, curves[0, 1:, i, j], color=LOGGED, linewidth=2.5)
        panel.plot(lags, curves[1, 1:, i, j], color=FITTED, linewidth=1.1)
        title = f"Speed of {label(fit.state_names[i])}, then of {label(fit.state_names[j])}"
        panel.set(title=title, xlabel="lag (s)", ylabel="correlation")
    figure.legend(axes[0].lines, ["logged", "simulated"], ncols=2, frameon=False, loc="outside upper right")
    return figure
