"""One expert on several plants."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

from torchioc.data.trajectories import Trajectories
from torchioc.errors import DataError
from torchioc.experts import identify, without_rate
from torchioc.problem import Problem
from torchioc.request import Request


@dataclass(frozen=True, eq=False)
class Scenario:
    """The expert's runs on one plant. `fit` takes a list of these, and finds the one cost behind them all.

    The fields are those arguments of `fit` that may differ between plants. One that is left out takes the
    value given to `fit`. `name` is how messages and the report call the scenario.
    """

    demos: Trajectories
    g: Any = None
    learner: Any = None
    f: Any = None
    setpoint: Any = None
    input_limits: Any = None
    design: Any = None
    observed: Any = None
    name: str | None = None
    limits: Any = None


def is_scenarios(demos: Any) -> TypeGuard[Sequence[Scenario]]:
    return isinstance(demos, list | tuple) and any(isinstance(item, Scenario) for item in demos)


def titles(scenarios: Sequence[Scenario]) -> list[str]:
    """With the index into `fit.scenarios`."""
    return [f"scenario {i}" + (f" ({one.name})" if one.name else "") for i, one in enumerate(scenarios)]


def identify_scenarios(scenarios: Sequence[Scenario], read: Callable[..., Request]) -> list[Problem]:
    """`read` holds the arguments of `fit`, which a scenario's own replace. The problems share one σ_Q."""
    if not all(isinstance(scenario, Scenario) for scenario in scenarios):
        raise DataError("The list mixes Scenarios with other things. Wrap each log: Scenario(demos, g=...).")
    problems = []
    for scenario, title in zip(scenarios, titles(scenarios), strict=True):
        given = {key: value for key, value in vars(scenario).items() if value is not None}
        own = {key: value for key, value in given.items() if key not in ("demos", "name")}
        replaced = {"g": None, "learner": None} if own.keys() & {"g", "learner"} else {}
        replaced |= {"input_limits": None, "limits": None} if "limits" in own else {}
        with naming(title):
            problems.append(identify(without_rate(read(scenario.demos, **replaced | own))))
            _check_alike(problems[-1], problems[0])
    if not problems[0].cost_basis.learnable:
        return problems
    widest = max(problems, key=lambda problem: float(problem.state_scale.log().sum())).cost_basis
    return [replace(problem, cost_basis=widest) for problem in problems]


@contextmanager
def naming(title: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"In {title}: {error}") from error


def _check_alike(problem: Problem, first: Problem) -> None:
    ours, theirs = ((len(one.state_scale), len(one.input_scale)) for one in (problem, first))
    if ours != theirs:
        raise DataError(
            f"There are {ours[0]} states and {ours[1]} inputs, where scenario 0 has {theirs[0]} and "
            f"{theirs[1]}. One cost needs the same signals, in the same order, and the same design.integral."
        )
    if type(problem) is not type(first):
        raise DataError(
            "Plans and partial logs cannot be mixed with whole logs of a feedback policy. Fit the two kinds "
            'apart, or give every scenario design=Design(horizon="finite"), which assumes no fixed policy.'
        )
