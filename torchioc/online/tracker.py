"""The cost behind a live stream, in constant time and memory."""

import copy
import math
from dataclasses import replace
from typing import Any

import torch

from torchioc.bases.resolve import build_bases
from torchioc.data.arrays import as_finite
from torchioc.data.checks import as_limits, as_positive, as_vector
from torchioc.data.trajectories import Run, as_names
from torchioc.design import AUTO, Design, declared_offset
from torchioc.diagnostics.logless import judge_without_log
from torchioc.errors import DataError, check_choice
from torchioc.models.given import given_plant
from torchioc.numerics.linalg import Randomness, positive
from torchioc.online.summary import StreamSummary, stream_of, thinned
from torchioc.pipeline.fitting import announced
from torchioc.problem import Problem, is_linear_quadratic
from torchioc.request import checked_design
from torchioc.result.assembly import fit_of
from torchioc.result.fit import Fit

_SNAPSHOTS = 48  # points of the plot


class Tracker:
    """Recovers a cost while the samples arrive. It keeps R factors of the rows, and none of the log.

    Args:
        g, f, structure, value_basis, cost_basis, setpoint, input_limits, discount: As in `fit`. The bases
            must be fixed.
        memory: The seconds of data over which a sample's weight fades by a factor of e. None keeps all.
        design: Its `period`, which must be the stream's time step, and its `offset`. Neither is searched for.
        held: Whether each input is held until the next sample, as it is under a `period`.
    """

    def __init__(
        self,
        g: Any = None,
        structure: str = "full",
        memory: float | None = None,
        *,
        f: Any = None,
        value_basis: Any = "polynomial",
        cost_basis: Any = "polynomial",
        setpoint: Any = None,
        input_limits: Any = None,
        discount: float = 0.0,
        design: Design | None = None,
        held: bool = False,
    ) -> None:
        check_choice("structure", structure, ("full", "diagonal"))
        if g is None:
            raise DataError("A Tracker needs g: the matrix B, a function g(x), or a whole model.")
        design = checked_design(design, g, f)
        if (
            design.horizon != "infinite"
            or design.delay not in (AUTO, 0)
            or design.integral not in (AUTO, None)
        ):
            raise DataError(
                "A Tracker follows a policy without an end, a delay or integrators. Use fit for those."
            )
        offset = None if design.offset == AUTO else design.offset
        self._design = replace(design, delay=0, offset=offset, integral=None, stretches=None)
        self._given, self._bases = (g, f, setpoint, input_limits), (value_basis, cost_basis)
        self._settings: dict[str, Any] = {
            "structure": structure,
            "memory": None if memory is None else as_positive(memory, "memory"),
            "discount": as_positive(discount, "discount", zero_allowed=True),
            "period": design.period,
            "held": bool(held or design.period),
        }
        self._problem: Problem | None = None
        self._tail: Run | None = None  # the samples that no row has used up yet
        self._history: list[StreamSummary] = []  # snapshots at even times, and last the present

    @torch.inference_mode(False)
    @torch.no_grad()
    def update(self, t: Any, x: Any, u: Any, new_run: bool = False) -> None:
        """Take in the next samples: `t` (T,), `x` (T, n) and `u` (T, m) or (T,), or a single one.

        `new_run` says that they do not continue the last ones. A `DataError` leaves the tracker as it was.
        """
        chunk = _checked(t, x, u, self._problem)
        problem = self._problem or self._posed(chunk)
        run = Run(chunk.t, chunk.x - problem.setpoint, chunk.u - problem.steady_input)
        tail = None if new_run else self._tail
        if tail is not None:
            run = Run(*(torch.cat(pair) for pair in zip(tail, run, strict=True)))
        if (run.t.diff() <= 0).any():
            raise DataError(
                "t must increase, also from the last update on. After a reset, pass new_run=True."
            )
        elapsed = float(run.t[-1] - (run.t[0] if tail is None else tail.t[-1]))
        history = self._history or [StreamSummary.empty(problem)] * _SNAPSHOTS
        summary, rest = history[-1].absorbed(problem, run, elapsed, self._settings["memory"] or math.inf)
        self._problem, self._tail, self._history = problem, rest, thinned([*history, summary])

    def fit(self) -> Fit:
        """The cost that the remembered samples show. One that is not `ok` also emits a `FitWarning`."""
        self._check_started()
        return announced(self._fit(self._history[-1]))

    def plot(self) -> Any:
        """A Matplotlib figure of the weights over the seconds of data. Hollow marks were not `ok`."""
        from torchioc.report.cost_figures import weights_over_time

        self._check_started()
        summaries = {summary.clock: summary for summary in self._history if summary.count}
        return weights_over_time({clock: self._fit(summary) for clock, summary in summaries.items()})

    def state_dict(self) -> dict[str, Any]:
        """Tensors and numbers, for `torch.save`. The model and the bases are not among them."""
        tail = None if self._tail is None else list(self._tail)
        return copy.deepcopy(
            {"settings": self._settings, "tail": tail, "history": [*map(vars, self._history)]}
        )

    @torch.inference_mode(False)
    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from the `state_dict` of a tracker that was made with the same arguments."""
        if not isinstance(state, dict) or state.keys() != {"settings", "tail", "history"}:
            raise DataError("This is no state of a Tracker. Pass what state_dict returned.")
        if state["settings"] != self._settings:
            raise DataError(f"This state is that of a Tracker with {state['settings']}. Make this one alike.")
        state = copy.deepcopy(state)
        tail, history = (
            state["tail"] and Run(*state["tail"]),
            [StreamSummary(**one) for one in state["history"]],
        )
        problem = tail and self._posed(tail)
        if problem:
            ours, theirs = (
                [part.shape for part in one.factors] for one in (StreamSummary.empty(problem), history[-1])
            )
            if ours != theirs:
                raise DataError("This state is that of a Tracker with other bases or f. Make this one alike.")
        self._problem, self._tail, self._history = problem, tail, history

    def _check_started(self) -> None:
        if not self._history or not self._history[-1].count:
            raise DataError("The tracker has too few samples, within any input_limits. Call update first.")

    def _posed(self, chunk: Run) -> Problem:
        (g, f, setpoint, limits), design, discount = self._given, self._design, self._settings["discount"]
        (n, m), device = (chunk.x.shape[1], chunk.u.shape[1]), chunk.x.device
        diagonal, names = self._settings["structure"] == "diagonal", as_names(None, n, "x", "state_names")
        centre, ones = (
            as_vector(0.0 if setpoint is None else setpoint, "setpoint", n, device),
            chunk.x.new_ones(n),
        )
        tried, offset = 2 * Randomness(0, device).uniform(100, n) - 1, declared_offset(design, m)
        plant = given_plant(g, f, tried, centre, m, period=design.period, discount=discount)
        plant = plant if offset is None else plant._replace(steady_input=offset.to(device))
        bases = build_bases(*self._bases, diagonal, tried, ones, names, 0)
        problem = Problem.without_log(
            plant, ones, chunk.u.new_ones(m), diagonal, discount, design, names, bases
        )
        problem.demos.held = self._settings["held"]
        if problem.learnable:
            raise DataError("A Tracker needs fixed bases. Use fit for learnable ones.")
        if problem.demos.held and problem.f is None and not is_linear_quadratic(problem):
            raise DataError(
                "With held inputs and these bases, a Tracker needs the drift. Pass f, or use fit."
            )
        return replace(
            problem, setpoint=centre, limits=None if limits is None else as_limits(limits, m, device)
        )

    @torch.inference_mode(False)
    @torch.no_grad()
    def _fit(self, summary: StreamSummary) -> Fit:
        assert self._problem is not None
        states, inputs = positive(summary.peaks).tensor_split([len(self._problem.setpoint)])
        problem = replace(self._problem, state_scale=states, input_scale=inputs)
        analysis = stream_of(problem).analyse(problem, summary.factors, summary.count, summary.step)
        model, memory = analysis.model(), self._settings["memory"]
        fading = f", with a memory of {memory:g} s" if memory else ""
        note = f"The fit was tracked over {summary.clock:.4g} s of data{fading}."
        return fit_of(problem, model, judge_without_log(analysis, model, [note]), "tracker")


def _checked(t: Any, x: Any, u: Any, problem: Problem | None) -> Run:
    x = as_finite(x, "x", problem.setpoint.device if problem else None)
    t, u = as_finite(t, "t", x.device).reshape(-1), as_finite(u, "u", x.device)
    x, u = (part if part.ndim > 1 else part.reshape((1, -1) if len(t) == 1 else (-1, 1)) for part in (x, u))
    n, m = (len(problem.setpoint), len(problem.steady_input)) if problem else (x.shape[-1], u.shape[-1])
    if not len(t) or x.shape != (len(t), n) or u.shape != (len(t), m):
        raise DataError(
            f"t, x and u have the shapes {tuple(t.shape)}, {tuple(x.shape)} and {tuple(u.shape)}. Give (T,), "
            f"(T, {n}) and (T, {m}), with at least one sample."
        )
    return Run(t, x, u)
