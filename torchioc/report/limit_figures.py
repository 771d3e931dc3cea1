"""The picture of where each limit was active."""

import numpy as np
import torch
from matplotlib.figure import Figure

from torchioc.identification.limits import active_sides
from torchioc.record import FitRecord
from torchioc.report.drawing import FITTED, LOGGED, array, grid, label

_MAX_LIMITS = 24  # rows that stay legible


@torch.no_grad()
def active_limits(fit: FitRecord) -> Figure | None:
    """A row for each limit, with a mark at each sample that reaches it. The runs lie end to end."""
    evidence, limits = fit.evidence, fit.limits
    if not limits or not len(evidence.t):
        return None
    counts = evidence.run.unique_consecutive(return_counts=True)[1]
    edges, rows = [0, *counts.cumsum(0).tolist()], {}
    for values, names, box in (
        (evidence.u, fit.input_names, limits.inputs),
        (evidence.x, fit.state_names, limits.states),
    ):
        for sign, relation, side in zip((-1, 1), "≥≤", box or (), strict=False):
            sides = active_sides(values, box[0], box[1], edges)
            for i in side.isfinite().nonzero()[:, 0].tolist():
                rows[f"{label(names[i])} {relation} {float(side[i]):.4g}"] = sides[:, i] == sign
    if limits.path is not None:
        sides = active_sides(
            limits.path_values(evidence.x, evidence.u, evidence.context), -torch.inf, 0.0, edges
        )
        rows |= {f"path[{i}] ≤ 0": column == 1 for i, column in enumerate(sides.T)}
    shown = sorted(rows, key=lambda name: -int(rows[name].sum()))[:_MAX_LIMITS]
    t = array(evidence.t)
    ends = np.cumsum(t[np.array(edges[1:]) - 1])
    clock = t + np.repeat([0, *ends[:-1]], counts.tolist())
    figure, axes = grid(1, 1, 1 + 0.3 * len(shown))
    panel = axes[0, 0]
    panel.eventplot(
        [clock[array(rows[name]) > 0] for name in shown],
        colors=FITTED,
        linelengths=0.7,
        lineoffsets=range(len(shown)),
    )
    panel.vlines(ends[:-1], -0.5, len(shown) - 0.5, color=LOGGED, linewidth=0.6)
    panel.set_yticks(
        range(len(shown)), [f"{name} ({100 * array(rows[name]).mean():.0f} %)" for name in shown]
    )
    panel.set(xlabel="time, runs end to end", xlim=(0, ends[-1]), ylim=(len(shown) - 0.5, -0.5))
    return figure
