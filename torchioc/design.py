"""How the controller was designed and wired."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchioc.data.arrays import as_finite
from torchioc.data.checks import as_positive
from torchioc.errors import DataError, check_choice

AUTO = "auto"
SWITCHES = ("rate", "compensated")  # the fields that are True, False or "auto"


@dataclass(frozen=True)
class Design:
    """The problem that the expert solved, and what lies between its policy and the log.

    A field left at "auto" is read from the log, and `fit.design` holds what was found. Arrays are kept as
    lists, so designs compare with == and go into JSON as they are.

    Args:
        period: The step of a discrete design in seconds. The cost is then Σ Q(x_k) + u_kᵀRu_k, as `dlqr`
            takes it. A discrete model sets it.
        horizon: "finite" says that each run is all or part of a plan with an end. A number N says that the
            expert is model-predictive: it plans N steps at each sample, and applies the first input.
            "receding" finds that number.
        terminal: What the last state of a plan pays. "running" is the state's cost once more. "free" assumes
            nothing of a finite horizon, and fits a quadratic to a receding one. A receding horizon may also
            end with "riccati", the infinite-horizon cost to go, or with "none".
        delay: Whole samples of the log from a state to the input that answers it.
        offset: A constant in the input, m values, or None.
        integral: The states that the controller integrates (indices or names), a matrix C for Cx, or None.
        stretches: "auto" fits only where one policy holds, if that is part of the log. None uses all of it.
        rate: Whether the cost has a term Δuᵀ S Δu on the change of input. In continuous time it is u̇ᵀ S u̇.
        compensated: Whether the gain makes up for the delay, as K(F − GK)^delay. The cost is then that of K.
        preview: Whether a receding horizon sees the context ahead. If not, it holds the present one.
        observer: The expert acts on an estimate of the state. "logged" says that the log holds the outputs
            that it saw, and its inputs. "private" says that the log holds the true states, as for a person.
        signal_noise: With a private observer, whether there is motor noise that grows with the input.
    """

    period: float | None = None
    horizon: Any = "infinite"
    terminal: str = "free"
    delay: Any = AUTO
    offset: Any = AUTO
    integral: Any = AUTO
    stretches: Any = AUTO
    rate: Any = AUTO
    compensated: Any = AUTO
    preview: bool = True
    observer: str | None = None
    signal_noise: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "horizon", _horizon(self.horizon))
        self._check_combination()
        readers: dict[str, Any] = {
            "delay": _delay,
            "offset": _offset,
            "integral": _integral,
            "stretches": _stretches,
        }
        readers |= {name: partial(_switch, name) for name in SWITCHES}
        for name, read in readers.items():
            value = getattr(self, name)
            if not (isinstance(value, str) and value == AUTO):
                object.__setattr__(self, name, read(value))
        if self.period is not None:
            object.__setattr__(self, "period", as_positive(self.period, "design.period"))

    def _check_combination(self) -> None:
        check_choice("design.terminal", self.terminal, ("free", "running", "riccati", "none"))
        if self.terminal == "running" and self.horizon == "infinite":
            raise DataError('design.terminal="running" describes the end of a plan. Add horizon="finite".')
        if self.terminal in ("riccati", "none") and not self.receding:
            raise DataError(
                f'design.terminal="{self.terminal}" ends a receding horizon. Add horizon="receding", or its '
                "number of steps."
            )
        for name in ("preview", "signal_noise"):
            if not isinstance(getattr(self, name), bool):
                raise DataError(f"design.{name} is {getattr(self, name)!r}. Give True or False.")
        if self.observer is not None:
            check_choice("design.observer", self.observer, ("logged", "private"))
            if self.horizon != "infinite":
                raise DataError(
                    "An observer is fitted on an infinite horizon only. Leave out design.horizon."
                )
        if self.signal_noise and self.observer != "private":
            raise DataError('design.signal_noise belongs to a model of a person. Add observer="private".')

    @property
    def receding(self) -> bool:
        """Whether the expert is model-predictive."""
        return self.horizon not in ("infinite", "finite")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and self._compared() == other._compared()

    def _compared(self) -> dict[str, Any]:
        """A design that leaves a switch at "auto" equals the fitted one that found it off."""
        return vars(self) | {name: getattr(self, name) is True for name in SWITCHES}

    def __hash__(self) -> int:
        return hash((self.period, self.horizon, self.terminal, self.delay))


def declared_offset(design: Design, n_inputs: int) -> Tensor | None:
    """The offset as (m,), if the design gives one. A single number stands for all inputs."""
    if design.offset in (AUTO, None):
        return None
    if len(design.offset) not in (1, n_inputs):
        raise DataError(
            f"design.offset has {len(design.offset)} values. Give one for each of the {n_inputs} inputs."
        )
    return as_finite(design.offset, "design.offset").expand(n_inputs).clone()


def declared_integral(design: Design, state_names: Sequence[str]) -> Tensor | None:
    """The matrix C (p, n) of the integrated outputs Cx, if the design gives any."""
    if design.integral in (AUTO, None):
        return None
    names, n = list(state_names), len(state_names)
    if isinstance(design.integral[0], list):
        C = as_finite(design.integral, "design.integral")
        if C.shape[1] != n:
            raise DataError(f"design.integral has {C.shape[1]} columns. Give one for each of the {n} states.")
    else:
        for state in design.integral:
            if state not in names and state not in range(n):
                raise DataError(
                    f"design.integral names {state!r}, which is not a state. Give indices from 0 to {n - 1}, "
                    f"or names among: {', '.join(names)}."
                )
        indices = [names.index(state) if state in names else state for state in design.integral]
        C = torch.eye(n, dtype=torch.float64)[indices]
    if torch.linalg.matrix_rank(C) < len(C):
        raise DataError("design.integral holds an output twice, or one that is zero. Give independent ones.")
    return C


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _as_python(value: Any) -> Any:
    """Arrays, tensors and other sequences as nested lists of Python values."""
    if hasattr(value, "tolist"):
        return value.tolist()
    is_sequence = isinstance(value, Iterable) and not isinstance(value, str | bytes | dict)
    return [_as_python(item) for item in value] if is_sequence else value


def _horizon(value: Any) -> str | int:
    steps = _as_python(value)
    if _is_whole(steps) and steps >= 1:
        return int(steps)
    if not isinstance(value, str) or value not in ("infinite", "finite", "receding"):
        raise DataError(
            f'design.horizon is {value!r}. Give "infinite", "finite", "receding", or the whole number of '
            "steps that a model-predictive controller plans."
        )
    return value


def _switch(name: str, value: Any) -> bool:
    if not isinstance(_as_python(value), bool | None):
        raise DataError(f'design.{name} is {value!r}. Give True, False or "auto".')
    return bool(value)


def _delay(value: Any) -> int:
    samples = 0 if value is None else _as_python(value)
    if isinstance(samples, float) and samples.is_integer():
        samples = int(samples)
    if not _is_whole(samples) or samples < 0:
        raise DataError(
            f'design.delay is {value!r}. Give whole samples (not seconds), zero or more, or "auto".'
        )
    return int(samples)


def _offset(value: Any) -> list[float] | None:
    if value is None:
        return None
    values = None if isinstance(value, str | bool) else as_finite(_as_python(value), "design.offset")
    if values is None or values.ndim > 1 or values.numel() == 0:
        raise DataError(f'design.offset is {value!r}. Give one number for each input, None or "auto".')
    return values.reshape(-1).tolist()


def _integral(value: Any) -> list[Any] | None:
    items = _as_python(value)
    if items is None or items == []:
        return None
    items = items if isinstance(items, list) else [items]
    if all(isinstance(item, str) or _is_whole(item) for item in items):
        return items
    if all(isinstance(item, list) for item in items):
        C = as_finite(items, "design.integral")
        if C.ndim == 2 and C.numel():
            return C.tolist()
    raise DataError(
        f"design.integral is {value!r}. Give the integrated states as indices or names, a matrix C with "
        'a row for each integrator, None or "auto".'
    )


def _stretches(value: Any) -> None:
    if value is not None and value is not False:
        raise DataError(
            f'design.stretches is {value!r}. Give "auto", or None to use the whole log. To choose a segment '
            "yourself, pass time_range to read_trajectories."
        )
