"""The figures of `fit.plot()` and of the report."""

from matplotlib.figure import Figure

from torchioc.record import FitRecord
from torchioc.report import cost_figures, evidence_figures, limit_figures, observer_figures, replanned_runs
from torchioc.report.drawing import handed_to_pyplot

_DRAWINGS = (
    cost_figures.weights,
    cost_figures.slices,
    cost_figures.shares,
    limit_figures.active_limits,
    evidence_figures.inputs,
    replanned_runs.replanning,
    observer_figures.simulation,
    observer_figures.correlogram,
    evidence_figures.residuals,
    evidence_figures.excitation,
    cost_figures.equivalent_costs,
    evidence_figures.training,
)


def figures(fit: FitRecord) -> dict[str, Figure]:
    return {name: handed_to_pyplot(figure) for name, figure in drawings(fit).items()}


def drawings(fit: FitRecord) -> dict[str, Figure]:
    """Each figure that applies to this fit, by the name of its function."""
    drawn = {draw.__name__: draw(fit) for draw in _DRAWINGS}
    return {name: figure for name, figure in drawn.items() if figure is not None}
