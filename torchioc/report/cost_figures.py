"""Pictures of the recovered cost."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from torchioc.numerics.linalg import positive
from torchioc.record import FitRecord
from torchioc.report.drawing import (
    FITTED,
    MAX_ANNOTATED,
    WIDTH,
    array,
    grid,
    handed_to_pyplot,
    heat_map,
    label,
    panels,
)

# What a figure of the page's width shows legibly.
_MAX_SLICES = 12
_MAX_DIRECTIONS = 3
_POINTS = 41  # along an axis: enough for a smooth curve


def weights(fit: FitRecord) -> Figure | None:
    """Q, where it is a matrix, R and any S."""
    if fit.R is None:
        return None
    matrices = (
        ("Q_matrix", fit.Q_matrix, fit.state_names),
        ("R", fit.R, fit.input_names),
        ("S", fit.S, fit.input_names),
    )
    shown = [each for each in matrices if each[1] is not None]
    sizes = [min(len(names), 12) for _, _, names in shown]
    height = min(1.5 + 0.55 * max(sizes), 5.6)
    # Cells are as large in R as in Q.
    figure, axes = grid(1, len(shown), height, sizes)
    figure.set_figwidth(min(WIDTH, (height - 1) * sum(sizes) / max(sizes) + 1.3 * len(shown)))
    for panel, (key, matrix, names) in zip(axes.flat, shown, strict=True):
        bounds = fit.intervals.get(key)
        spread = None if bounds is None else (array(bounds[1]) - array(bounds[0])) / 2
        heat_map(panel, array(matrix), _scale(fit, key), names, key[0], spread)
    return figure


def _scale(fit: FitRecord, key: str) -> np.ndarray:
    """The range of each state, or inputs that all cost the same."""
    if key == "Q_matrix":
        return array(fit._solution.state_scale)
    return array(positive((fit.R if fit.S is None else fit.R + fit.S).diagonal()) ** -0.5)


@torch.no_grad()
def slices(fit: FitRecord) -> Figure | None:
    """A Q that is no matrix, along each state and over the first two, within the region of the data."""
    if fit.Q_matrix is not None or fit.weights is not None:
        return None
    centre = array(fit.setpoint)
    spans = np.linspace(array(fit.region[0]), array(fit.region[1]), _POINTS).T
    count = min(len(centre), _MAX_SLICES - 1 if len(centre) > _MAX_SLICES else _MAX_SLICES)
    has_plane = len(centre) > 1 and bool(np.ptp(spans[:2], axis=1).all())
    figure, axes = panels(count + has_plane, 5 if count in (4, 12) else 4, 2.6 if count < 4 else 2.1)
    for i, panel in enumerate(axes[:count]):
        panel.plot(spans[i], _cost(fit, centre, {i: spans[i]}), color=FITTED)
        panel.set_xlabel(label(fit.state_names[i]))
    axes[0].set_ylabel("Q")
    if has_plane:
        first, second = np.meshgrid(spans[0], spans[1])
        values = np.ma.masked_invalid(_cost(fit, centre, {0: first, 1: second}))
        figure.colorbar(axes[-1].contourf(first, second, values, 10, cmap="Blues"), label="Q")
        axes[-1].set(xlabel=label(fit.state_names[0]), ylabel=label(fit.state_names[1]))
    return figure


def _cost(fit: FitRecord, centre: np.ndarray, moved: dict[int, np.ndarray]) -> np.ndarray:
    states = np.tile(centre, (*next(iter(moved.values())).shape, 1))
    for i, values in moved.items():
        states[..., i] = values
    return array(fit.Q(torch.from_numpy(states).to(fit.setpoint)))


def shares(fit: FitRecord) -> Figure | None:
    """What the logged runs pay for each named term, as a share of all that they pay."""
    if fit.weights is None or "shares" not in fit._matrices:
        return None
    values = 100 * array(fit._matrices["shares"])
    figure, axes = grid(1, 1, 0.9 + 0.3 * len(values))
    bars = axes[0, 0].barh(range(len(values)), values, color=FITTED, height=0.65)
    axes[0, 0].bar_label(bars, [f"{value:.1f} %" for value in values], padding=3, fontsize=9)
    names = [*fit.weights, "change of input"][: len(values)]
    axes[0, 0].set_yticks(range(len(values)), [label(name) for name in names])
    axes[0, 0].set(xlabel="share of the cost, %", ylim=(len(values) - 0.5, -0.5))
    return figure


def equivalent_costs(fit: FitRecord) -> Figure | None:
    """The first few changes of Q and R that leave the policy as it is."""
    family = fit.equivalent_costs()
    if family is None or fit.weights is not None:
        return None
    changes = {key: array(value)[:_MAX_DIRECTIONS] for key, value in family.directions.items()}
    count = len(changes["R"])
    moves_R = len(fit.input_names) > 1 and bool(np.abs(changes["R"]).max(initial=0) > 1e-9)
    if count == 0:
        return None
    height = min(1.3 + 0.4 * len(fit.state_names), 3.2)
    figure, axes = grid(1 + moves_R, count, height * (1 + 0.8 * moves_R))
    for k in range(count):
        title = f"direction {k + 1}" if count > 1 else "the free direction"
        if "Q_matrix" in changes:
            heat_map(
                axes[0, k], changes["Q_matrix"][k], _scale(fit, "Q_matrix"), fit.state_names, f"Q, {title}"
            )
        else:
            _largest_terms(axes[0, k], changes["W_Q"][k], term_names(fit), f"Q, {title}")
        if moves_R:
            heat_map(axes[1, k], changes["R"][k], _scale(fit, "R"), fit.input_names, f"R, {title}")
    return figure


def _largest_terms(axes: Any, change: np.ndarray, names: list[str], title: str) -> None:
    largest = np.sort(np.argsort(-np.abs(change))[:MAX_ANNOTATED])
    axes.barh(range(len(largest)), change[largest], color=FITTED)
    axes.set_yticks(range(len(largest)), [label(names[i]) for i in largest])
    axes.invert_yaxis()
    axes.set_title(title)


def weights_over_time(fits: dict[float, FitRecord]) -> Figure:
    """The largest weights of Q and the diagonal of R, from a fit at each time."""
    clocks, last = np.array(list(fits)), list(fits.values())[-1]
    ok, names = np.array([fit.ok for fit in fits.values()]), term_names(last)
    curves = {
        "Q": (np.stack([array(fit.W_Q) for fit in fits.values()]), names),
        "R": (np.stack([array(fit.R.diagonal()) for fit in fits.values()]), last.input_names),
    }
    figure, axes = panels(1 + (len(last.R) > 1), 1, 2.8)
    for panel, (title, (values, names)) in zip(axes, curves.items(), strict=False):
        for i in np.sort(np.argsort(-np.abs(values[-1]))[:MAX_ANNOTATED]):
            trusted = np.where(ok, values[:, i], np.nan)
            (line,) = panel.plot(clocks, trusted, "o-", markersize=3, label=label(names[i]))
            # Estimates that are not `ok` can be wild, so they do not set the range.
            limits = panel.dataLim.frozen()
            panel.plot(clocks[~ok], values[~ok, i], "o", markersize=3, color=line.get_color(), mfc="none")
            if ok.any():
                panel.dataLim.set(limits)
        panel.set(ylabel=title, xlim=(0, clocks[-1] * 1.01))
        panel.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    axes[-1].set_xlabel("seconds of data")
    return handed_to_pyplot(figure)


def term_names(fit: FitRecord) -> list[str]:
    cost = fit.cost.Q
    return cost.basis.labels(fit.state_names) or [f"σ{i + 1}" for i in range(len(cost.weights))]
