"""The picture of logged against replanned runs."""

import numpy as np
from matplotlib.figure import Figure

from torchioc.record import FitRecord
from torchioc.report.drawing import FITTED, LOGGED, array, label, panels

_MAX_SIGNALS, _MAX_RUNS = 12, 6  # more are not legible on a page


def replanning(fit: FitRecord) -> Figure | None:
    """Each state and input over time; of many, the logged ones that fit worst."""
    evidence = fit.evidence
    recorded = evidence.logged
    if recorded is None or fit.observer is not None:
        return None
    logged = np.hstack([array(evidence.x), array(evidence.u)])
    planned = np.hstack([array(evidence.fitted_x), array(evidence.fitted_u)])
    run, t, names = array(evidence.run), array(evidence.t), [*fit.state_names, *fit.input_names]
    residual = np.nan_to_num((planned - logged).std(0) / logged.std(0).clip(np.finfo(float).tiny))
    shown = sorted(sorted(range(len(names)), key=lambda i: (i not in recorded, -residual[i]))[:_MAX_SIGNALS])
    figure, axes = panels(len(shown), 4 if len(shown) in (4, 7, 8) or len(shown) > 9 else 3, 2.2)
    for panel, i in zip(axes, shown, strict=True):
        for number in np.unique(run)[:_MAX_RUNS]:
            rows = run == number
            if i in recorded:
                panel.plot(t[rows], logged[rows, i], "o", color=LOGGED, markersize=3.5, rasterized=True)
            panel.plot(t[rows], planned[rows, i], color=FITTED, linewidth=1.1)
        panel.set_title(label(names[i]) + " (not logged)" * (i not in recorded), size=10)
        panel.set_xlabel("time")
    lines = next(panel for panel, i in zip(axes, shown, strict=True) if i in recorded).lines[:2]
    figure.legend(lines, ["logged", "replanned"], ncols=2, frameon=False, loc="outside upper right")
    return figure
