"""The arguments of `fit`, checked as far as they can be before the log is read."""

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchioc.bases import Polynomial
from torchioc.data.checks import as_limits, as_positive, as_seed, as_vector
from torchioc.data.trajectories import Trajectories
from torchioc.design import Design
from torchioc.errors import DataError, check_choice
from torchioc.models.given import period_of, sizes_of, split_models
from torchioc.models.limits import Limits
from torchioc.models.terms import Terms
from torchioc.numerics.tolerances import LOG_RESOLUTION, SOLVER_TOLERANCE


@dataclass(frozen=True)
class Request:
    """In the user's coordinates. `g`, `f` and the bases are still as the user gave them."""

    demos: Trajectories
    g: Any
    f: Any
    learner: Any
    value_basis: Any
    cost_basis: Any
    input_basis: Any
    diagonal: bool
    setpoint: Tensor | None
    limits: tuple[Tensor, Tensor] | None
    discount: float
    seed: int
    design: Design
    observed: list[int] | None  # the model's states that `demos` holds, where it does not hold all
    n_states: int  # of the model
    n_inputs: int
    terms: Terms | None = None  # in place of Q and R
    constraints: Limits = field(default_factory=Limits)  # all limits. `limits` is their box on the inputs

    @property
    def shows_feedback(self) -> bool:
        """Whether the log pairs every state with the input of a regulator whose cost is Q(x) + uᵀRu."""
        whole = self.observed is None and self.demos.n_inputs > 0
        extras = self.terms, self.constraints.states, self.constraints.path, self.design.observer
        return self.design.horizon == "infinite" and whole and all(extra is None for extra in extras)


def check_request(
    demos: Any,
    g: Any = None,
    learner: Any = None,
    f: Any = None,
    value_basis: Any = "polynomial",
    cost_basis: Any = "polynomial",
    input_basis: Any = "polynomial",
    structure: str = "full",
    setpoint: Any = None,
    input_limits: Any = None,
    discount: float = 0.0,
    seed: int = 0,
    device: torch.device | str | None = None,
    design: Design | None = None,
    observed: Any = None,
    cost: Any = None,
    limits: Any = None,
) -> Request:
    """Takes the arguments of `fit`."""
    demos = _on_device(demos, device)
    check_choice("structure", structure, ("full", "diagonal"))
    design = checked_design(design, g, f)
    _check_period(design.period, demos)
    n, m = demos.n_states, demos.n_inputs
    incomplete = observed is not None or m == 0
    if incomplete and isinstance(learner, Trajectories):
        n, m = learner.n_states if observed is not None else n, m or learner.n_inputs
    elif incomplete:
        n, m = sizes_of(g, f, n if observed is None else None, m or None)
    # Planning again needs f, which a learner may supply beside a given g.
    replanned = incomplete or design.horizon != "infinite" or cost is not None
    g, f = split_models(g, f, None if replanned and g is not None else learner)
    return Request(
        demos=demos,
        g=g,
        f=f,
        learner=learner,
        value_basis=value_basis,
        cost_basis=cost_basis,
        input_basis=input_basis,
        diagonal=structure == "diagonal",
        setpoint=None if setpoint is None else as_vector(setpoint, "setpoint", n, demos.x.device),
        limits=None if input_limits is None else as_limits(input_limits, m, demos.x.device),
        discount=as_positive(discount, "discount", zero_allowed=True),
        seed=as_seed(seed),
        design=design,
        observed=_checked_observed(observed, demos.n_states, n),
        n_states=n,
        n_inputs=m,
        terms=_checked_terms(cost, cost_basis, demos.x),
        constraints=_checked_limits(limits, input_limits).sized(n, m, demos.x.device),
    )


def checked_design(design: Any, *models: Any) -> Design:
    """`design`, with the period of whichever of `models` is discrete."""
    design = Design() if design is None else design
    if not isinstance(design, Design):
        raise DataError(
            f"design is a {type(design).__name__}. Pass Design(period=..., ...), or leave it out."
        )
    period = period_of(*models)
    if period is None:
        if design.period is None and (design.receding or design.observer):
            expert = "A model-predictive controller" if design.receding else "An observer"
            raise DataError(f"{expert} works in steps. Give their length in seconds as design.period.")
        return design
    if design.period is not None and abs(design.period - period) > SOLVER_TOLERANCE * period:
        raise DataError(
            f"design.period is {design.period:g} s, but the discrete model steps by {period:g} s. Leave out "
            "design.period, or pass the continuous model."
        )
    return replace(design, period=period)


def _check_period(period: float | None, demos: Trajectories) -> None:
    """A period that is lost in the log's step, or that outlasts its runs, is likely in other units."""
    longest, step = float(demos.t.max()), float(demos.t[1])
    if period is not None and not LOG_RESOLUTION * step < period <= longest * (1 + LOG_RESOLUTION):
        raise DataError(
            f"design.period is {period:g} s, but the log has a step of {step:.3g} s and runs of up to "
            f"{longest:.3g} s. Give the controller's period in seconds."
        )


def _checked_terms(cost: Any, cost_basis: Any, like: Tensor) -> Terms | None:
    """A working copy, so that the user's own is never changed."""
    if cost is None:
        return None
    if not isinstance(cost, Terms):
        raise DataError(
            f'cost is a {type(cost).__name__}. Pass torchioc.nn.Terms({{"name": function, ...}}).'
        )
    default = isinstance(cost_basis, Polynomial) and cost_basis.degree in (None, 2) and not cost_basis.terms
    if not default and cost_basis != "polynomial":
        raise DataError("cost and cost_basis both describe the cost. Leave one of them out.")
    return cost.fitted(cost.vector.detach().to(like))


def _checked_limits(limits: Any, input_limits: Any) -> Limits:
    if not isinstance(limits, Limits | None):
        raise DataError(f"limits is a {type(limits).__name__}. Pass Limits(inputs=(low, high), states=...).")
    if limits is not None and limits.inputs is not None and input_limits is not None:
        raise DataError("input_limits and limits.inputs both limit the inputs. Leave one of them out.")
    return Limits() if limits is None else limits


def _checked_observed(observed: Any, logged: int, n: int) -> list[int] | None:
    if observed is None:
        return None
    listed = observed.tolist() if hasattr(observed, "tolist") else observed
    listed = list(listed) if isinstance(listed, list | tuple | range) else [listed]
    if not all(isinstance(i, Integral) and 0 <= int(i) < n for i in listed) or len(set(listed)) != logged:
        raise DataError(
            f"observed is {observed!r}. For each of the {logged} logged states, give a different one of the "
            f"model's {n} states, counted from 0."
        )
    return None if listed == list(range(n)) else listed


def _on_device(demos: Any, device: torch.device | str | None) -> Trajectories:
    if not isinstance(demos, Trajectories):
        raise DataError(
            f"demos is a {type(demos).__name__}. Pass Trajectories(t, x, u), or read_trajectories(path, ...)."
        )
    try:
        return demos if device is None else demos.with_values(demos.x.to(device), demos.u.to(device))
    except (RuntimeError, AssertionError, TypeError) as error:
        raise DataError(
            f"device={device!r} cannot hold float64 data here ({str(error).splitlines()[0]}). Use another "
            'device, such as "cpu".'
        ) from error
